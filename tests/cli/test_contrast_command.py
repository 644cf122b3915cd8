"""From signals through a fit to a contrast, its table and its figure."""

import runpy
import sys
from dataclasses import replace
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.special import ndtr

import mfdlm_jax as mf
from mfdlm_jax.cli import main
from mfdlm_jax.plots import spectrogram

pytestmark = pytest.mark.xdist_group("signals")
LFP = runpy.run_path(str(Path(__file__).parents[2] / "models" / "lfp.py"))["model"]
MODEL = replace(LFP, loadings=mf.SplineLoadings(6))
COHERENCE = "coherence 0 & 1"
TRACK = {"burst": mf.Contrast("task", "rest"), "paper": mf.Contrast("task", "rest", variation="none")}


def burst():
    """White noise. In the task, the channels have the same 30 to 50 Hz from 0.5 to 1.25 s: no power changes."""
    random = np.random.default_rng(0)
    signals, times = random.normal(size=(48, 2, 600)), np.arange(600) / 200 - 1
    condition, during = np.tile(["task", "rest"], 24), (times >= 0.5) & (times < 1.25)
    spectrum, frequencies = np.fft.rfft(signals[::2][..., during]), np.fft.rfftfreq(during.sum(), 1 / 200)
    shared = (frequencies >= 30) & (frequencies <= 50)
    spectrum[:, 1, shared] = 0.95 * spectrum[:, 0, shared] + np.sqrt(1 - 0.95**2) * spectrum[:, 1, shared]
    signals[::2, :, during] = np.fft.irfft(spectrum)
    return {
        "signals": signals,
        "fs": 200,
        "times": times,
        "condition": condition,
        "subject": np.arange(48) // 24,
    }


def sample(draws=100, **options):
    return mf.fit(MODEL, mf.spectra(burst()), chains=1, warmup=40, draws=draws, progress=False, **options)


@pytest.fixture(scope="module")
def fit():
    return sample(track=TRACK)


@pytest.fixture(scope="module")
def result(fit):
    return fit.contrast(TRACK["burst"])


def found(result):
    return (result.simultaneous_lower > 0) | (result.simultaneous_upper < 0)


def test_a_burst_of_coherence_is_found_where_it_was_planted(result):
    assert (
        result.simultaneous_lower.sel(outcome=COHERENCE, time=slice(0.65, 1.1), tau=slice(35, 45)) > 0
    ).all()
    # Half a bin, and half the kernel with a frequency's leakage, beyond the burst.
    near = (abs(result.time - 0.875) < 0.375 + 0.19) & (abs(result.tau - 40) < 10 + 8)
    assert not (found(result) & ~(near & (result.outcome == COHERENCE))).any()


def test_tracked_draws_are_the_contrast_of_the_fitted_curves(fit):
    fitted = xr.dot(fit["factors"], fit["loadings"], dim="factor")
    fitted = fitted.where(fitted.outcome != COHERENCE, ndtr(fitted))
    expected = fitted[:, :, ::2].mean("series") - fitted[:, :, 1::2].mean("series")
    for name in TRACK:
        assert_allclose(fit.groups[f"tracked_{name}"]["value"].sel(part="none"), expected, atol=1e-10)
    xr.testing.assert_allclose(fit.contrast("paper"), fit.contrast(TRACK["paper"]), atol=1e-10)


def test_tracked_and_later_contrasts_agree_on_the_variation_between_trials(fit, result):
    tracked = fit.contrast("burst")
    assert_allclose(tracked["mean"], result["mean"], atol=1e-10)
    # An sd from 100 draws has a relative error of 0.07.
    assert abs(np.log(tracked.sd / result.sd)).max() < 5 * 0.07
    assert (result.sd > fit.contrast("paper").sd).all()


def test_a_tracked_contrast_survives_storage_and_extension(fit, tmp_path):
    sample(60, track=TRACK, store="thinned").save(tmp_path / "fit.nc")
    stored = mf.load(tmp_path / "fit.nc")
    with pytest.warns(mf.ConvergenceWarning, match="Too few draws"):
        assert stored.contrast("burst").attrs["event_time"] == 0
    xr.testing.assert_allclose(
        stored.extend(40, track=TRACK, progress=False).contrast("burst"), fit.contrast("burst")
    )
    with pytest.raises(mf.InputError, match="same `track`"):
        stored.extend(40, track=TRACK | {"burst": mf.Contrast("rest", "task")}, progress=False)
    with pytest.raises(mf.InputError, match=r"there are \['burst', 'paper'\]"):
        stored.contrast("task")


def test_a_name_that_could_not_be_stored_is_refused_before_sampling():
    with pytest.raises(mf.InputError, match="without '/'"):
        sample(track={"task/rest": TRACK["burst"]})


def test_thinned_factors_meet_the_curves_of_their_own_draw(fit):
    paths = fit.posterior[["factors"]].isel(draw=slice(None, None, 4))
    thinned = replace(
        fit, groups=fit.groups | {"posterior": fit.posterior.drop_vars("factors"), "paths": paths}
    )
    expected = fit.groups["tracked_paper"]["value"][0, ::4, 0].mean("draw").transpose("outcome", ...)
    assert_allclose(thinned.contrast(TRACK["burst"])["mean"], expected, atol=1e-10)


def test_the_figure_shows_the_limits_and_the_mean_and_marks_the_event(result):
    renamed = result.assign_coords(outcome=["a", "b", "$x_$"])
    axes = spectrogram.contrast(renamed, "$x_$")
    axes.flat[0].figure.canvas.draw()
    for ax, name in zip(axes.flat, ("lower", "mean", "upper"), strict=True):
        assert_allclose(ax.collections[0].get_array(), result[name].sel(outcome=COHERENCE).T)
        assert list(ax.lines[0].get_xdata()) == [0, 0]
    assert axes.flat[1].get_title() == "$x_$"
    with pytest.raises(mf.InputError, match="outcome"):
        spectrogram.contrast(result, "power 9")
    plt.close("all")


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.savez("burst.npz", **burst())

    def run(arguments):
        monkeypatch.setattr(sys, "argv", ["mfdlm", "contrast", *arguments.split()])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return run


def test_the_command_writes_the_table_and_the_figure(command, fit):
    sampling = "--factors 6 --chains 1 --warmup 40 --draws 100"
    code, out, _ = command(f"burst.npz --compare task rest {sampling} --out c.csv --save fit.nc")
    assert code == 0 and f"{COHERENCE}: higher in" in out and "power 0: nowhere" in out
    table = pd.read_csv("c.csv", index_col=["outcome", "time", "tau"])
    assert_allclose(table, fit.contrast("burst").to_dataframe(), atol=1e-10)
    assert plt.imread("c.png").std() > 0.1
    assert command("fit.nc --variation none --out again.csv --figure f.svg")[0] == 0
    assert_allclose(pd.read_csv("again.csv")["mean"], -table["mean"], atol=1e-10)


@pytest.mark.parametrize(
    "arguments, message",
    [
        ("--out burst.npz", "one of the input files"),
        ("--out c.png", "its own name"),
        ("--out absent/c.csv", "does not exist"),
        ("--out c.csv --figure c.doc", "format"),
        ("--out c.csv --compare task sleep --factors 6", "No trial has condition 'sleep'"),
        ("--out c.csv --pairs 0-1", "--pairs Fz:Cz"),
        ("--out c.csv --pairs 0:0", "paired with itself"),
        ("--out c.csv --seed-channel 0 --cross none", "Leave out one"),
        ("--out c.csv --condition task", "--baseline FROM TO"),
        ("--out c.csv --average-band alpha", "NAME=FROM:TO"),
        ("--out c.csv --by group", "no label 'group'"),
        ("--out c.csv --where subject", "NAME=LABEL"),
        ("--out c.csv --probability 95", "between 0 and 1"),
        ("--out c.csv --channels 0,Cz", "no channel 'Cz'"),
    ],
)
def test_the_command_refuses_a_mistake_before_it_fits(command, arguments, message):
    code, _, error = command(f"burst.npz {arguments}")
    assert code == 2 and message in error
    assert [path.name for path in Path().iterdir()] == ["burst.npz"]


def test_averages_over_bands_and_windows_against_a_baseline(command, fit):
    fit.save("fit.nc")
    asked = "fit.nc --condition task --baseline -1 0 --out c.csv"
    bands, windows = "--average-band low=5:20 --average-band gamma=33:47", "--average-window during=0.65:1.1"
    code, out, _ = command(f"{asked} {bands} {windows}")
    table = pd.read_csv("c.csv", index_col=["outcome", "window", "band"])
    assert code == 0 and "most at during and gamma" in out
    assert list(table.index[table["simultaneous_lower"] > 0]) == [(COHERENCE, "during", "gamma")]
    assert command(f"{asked} {bands}")[0] == command(f"{asked} {windows}")[0] == 0


def cap(kinds):
    import mne

    names = [f"{kind.upper()}{at}" for at, kind in enumerate(kinds)]
    signals = np.random.default_rng(0).normal(size=(12, len(kinds), 256))
    events = np.column_stack([300 * np.arange(12), np.zeros(12, int), 1 + np.arange(12) % 3])
    codes = {"left/loud": 1, "left/quiet": 2, "right/loud": 3}
    return mne.EpochsArray(signals, mne.create_info(names, 128, kinds), events, event_id=codes, verbose=False)


def test_a_fif_file_is_read_without_the_channels_that_are_not_data_unless_they_are_named(tmp_path):
    cap(["eeg", "eog", "eeg", "ecg", "stim"]).save(path := tmp_path / "a-epo.fif", verbose=False)
    with pytest.warns(mf.DataWarning, match="'EOG1', 'ECG3' are not data"):
        assert mf.spectra(path).outcomes == ("power EEG0", "power EEG2", "coherence EEG0 & EEG2")
    with pytest.warns(mf.DataWarning, match="channels 'ECG3' are"):
        assert mf.spectra(path, seed_channel="EOG1").outcomes[3:] == (
            "coherence EOG1 & EEG0",
            "coherence EOG1 & EEG2",
        )
    assert len(mf.spectra(cap(["misc", "misc"])).outcomes) == 3
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(mf.InputError, match="no epochs that MNE can read"):
        mf.spectra(path)


def test_too_many_pairs_are_one_message_before_any_work(command):
    cap(["eeg"] * 30).save("cap-epo.fif", verbose=False)
    code, out, error = command("cap-epo.fif --cross coherence --compare left right --out c.csv")
    assert (
        code == 2
        and "435 pairs" in error
        and "--seed-channel" in error
        and len((out + error).splitlines()) == 1
    )


@pytest.mark.slow
@pytest.mark.ci
def test_a_whole_cap_is_contrasted_in_power(command):
    cap(["eeg"] * 30).save("cap-epo.fif", verbose=False)
    code, out, error = command(
        "cap-epo.fif --compare left right --chains 1 --warmup 50 --draws 100 --out c.csv"
    )
    assert code == 0 and "Power only" in error and "nowhere in 30 of the 30" in out


@pytest.mark.slow
def test_macaque_gamma_moves_up_and_grows_more_coherent_with_contrast(real_data):
    data = mf.spectra(real_data / "signals" / "macaque_v1_lfp.npz", window=(-1, 2))
    fit = mf.fit(LFP, data, method="paper", chains=1, warmup=50, draws=10, thin=5, progress=False)
    # Welch estimates of the rise in squared coherence at 52 Hz, from narrower frequency bands than these.
    for subject, rise in {"alpa": 0.15, "kesari": 0.07}.items():
        result = fit.contrast(mf.Contrast("contrast100", "contrast25", where={"subject": subject}))
        late = result.sel(time=slice(0.65, 2))
        gamma = late.sel(tau=52, method="nearest")
        assert (gamma.simultaneous_lower[:2] > 0).all() and (gamma.lower[2] > 0).all()
        assert float(gamma["mean"][2].mean()) == pytest.approx(rise, abs=2 * float(gamma.sd[2].mean()))
        assert (abs(late["mean"][:2].mean("time").idxmax("tau") - 52) < 2 * 2.66).all()
        if subject == "alpa":  # The peak leaves 42 Hz, so the rise is much smaller there.
            assert (late.simultaneous_upper[:2].sel(tau=42, method="nearest") < gamma["mean"][:2]).all()


def test_the_flat_eeg_channel_is_missing_in_three_trials(real_data):
    with pytest.warns(mf.DataWarning, match="'CZ' is flat"):
        data = mf.spectra(real_data / "signals" / "uci_eeg_alcohol.npz", channels=["CZ", "PZ"])
    assert np.isnan(data.values).all((2, 3)).sum(1).tolist() == [3, 0, 3]
    assert not np.isinf(data.values).any()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Channel 'CZ' is flat")
def test_eeg_groups_differ_as_their_subjects_raw_means_do(real_data):
    path = real_data / "signals" / "uci_eeg_alcohol.npz"
    data = mf.spectra(path, channels=["CZ", "PZ"], bin_seconds=0.25, band=(1, 48))
    fit = mf.fit(MODEL, data, chains=1, warmup=50, draws=100, progress=False)
    result, info = fit.contrast(mf.Contrast("alcoholic", "control")), data.series_info
    assert (result.attrs["variation"], result.attrs["n_subjects"]) == ("subjects", 20)
    means = pd.DataFrame(data.values[0].reshape(99, -1)).groupby([info.condition, info.subject]).mean()
    raw = means.loc["alcoholic"].mean() - means.loc["control"].mean()
    assert (abs(result["mean"][0].data.ravel() - raw) < result.sd[0].data.ravel()).all()
