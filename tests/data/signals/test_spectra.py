"""Signals to curves: against SciPy, from every source, and on faulty recordings."""

import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, signal
from scipy.special import ndtr

import mfdlm_jax as mf

pytestmark = pytest.mark.filterwarnings("error")
FS = 200.0


def noise(trials=3, channels=2, samples=600):
    random = np.random.default_rng(0)
    return random.normal(size=(trials, channels, samples)) + random.normal(size=(trials, 1, samples))


def same(first, second):
    assert first.outcomes == second.outcomes
    assert_allclose(first.time, second.time)
    assert_allclose(first.values, second.values, atol=1e-10)


def transforms(x, size, overlap, window="boxcar", nfft=None):
    """SciPy's two-sided coefficients, (trial, channel, bin, frequency)."""
    options = {"nfft": nfft, "detrend": "linear", "mode": "complex", "return_onesided": False}
    return signal.spectrogram(x, FS, window, size, overlap, **options)[2].swapaxes(-1, -2)


def assert_matches(data, first, second, cross):
    assert_allclose(np.exp(data.values[0]), first, rtol=1e-9)
    assert_allclose(np.exp(data.values[1]), second, rtol=1e-9)
    assert_allclose(ndtr(data.values[2]), abs(cross) ** 2 / first / second, rtol=1e-8)


@pytest.mark.parametrize(
    "fs, extra", [(200, 0), (250, 0), (256, 1), (500, 0), (1000, 0), (1000, 1), (1526, 0)]
)
def test_three_seconds_give_the_papers_15_bins_of_30_points(fs, extra):
    data = mf.spectra(noise(2, 2, 3 * fs + extra), fs)
    assert [values.shape for values in data.values] == [(2, 15, 30)] * 3


@pytest.mark.parametrize("taper", [None, "hann"])
def test_unsmoothed_spectra_are_scipys_spectrogram(taper):
    x = noise()
    data = mf.spectra(x, FS, bin_seconds=0.5, width=1, cross="none", taper=taper, band=(None, None))
    frequencies, times, power = signal.spectrogram(x, FS, taper or "boxcar", 100, 50, detrend="linear")
    assert_allclose(data.grid, frequencies[1:-1])
    assert_allclose(data.time, times)
    assert_allclose(np.exp(data.values), power[:, :, 1:-1].transpose(1, 0, 3, 2), rtol=1e-9)


def test_two_segments_are_scipys_welch_coherence_and_cross_spectrum():
    x, options = noise(), {"bin_seconds": 0.5, "smoothing": "segments", "width": 2, "taper": "hann"}
    data, crossed = mf.spectra(x, FS, **options), mf.spectra(x, FS, cross="spectrum", **options)
    a, b = x[:, 0, 150:250], x[:, 1, 150:250]
    welch = {"fs": FS, "nperseg": 50, "noverlap": 0, "nfft": 100, "detrend": "linear"}
    assert_allclose(np.exp(data.values[0][:, 3]), signal.welch(a, **welch)[1][:, 1:41], rtol=1e-9)
    assert_allclose(ndtr(data.values[2][:, 3]), signal.coherence(a, b, **welch)[1][:, 1:41], rtol=1e-8)
    assert_allclose(
        np.exp(crossed.values[2][:, 3] / 2), abs(signal.csd(a, b, **welch)[1][:, 1:41]), rtol=1e-9
    )
    assert (data.attrs["probit"], crossed.attrs["probit"]) == (["coherence 0 & 1"], [])


def test_frequencies_are_smoothed_by_the_modified_daniell_kernel():
    def smooth(periodogram):
        kernel, counted = np.array([1.0, 2, 2, 2, 1]), 1.0 * (np.arange(100) > 0)
        sums, weights = (ndimage.convolve1d(y, kernel, mode="wrap") for y in (periodogram * counted, counted))
        return 2 * (sums / weights)[..., 1:41]

    a, b = transforms(noise(), 100, 50).swapaxes(0, 1)
    assert_matches(
        mf.spectra(noise(), FS, bin_seconds=0.5), *map(smooth, (abs(a) ** 2, abs(b) ** 2, a * b.conj()))
    )


def test_five_segments_have_the_modified_daniell_weights():
    def smooth(periodogram):
        return 2 * np.average(periodogram.reshape(3, 6, 5, 100), 2, [1, 2, 2, 2, 1])[..., 1:41]

    a, b = transforms(noise(), 20, 0, nfft=100).swapaxes(0, 1)
    data = mf.spectra(noise(), FS, bin_seconds=0.5, overlap=0, smoothing="segments")
    assert_matches(data, *map(smooth, (abs(a) ** 2, abs(b) ** 2, a * b.conj())))


def test_multitaper_spectra_average_over_slepian_tapers():
    tapered = np.array([transforms(noise(), 100, 50, taper) for taper in signal.windows.dpss(100, 3, 5)])
    a, b = tapered[:, :, 0, :, 1:41], tapered[:, :, 1, :, 1:41]
    data = mf.spectra(noise(), FS, bin_seconds=0.5, smoothing="multitaper")
    assert_matches(data, *(2 * y.mean(0) for y in (abs(a) ** 2, abs(b) ** 2, a * b.conj())))


def test_units_shift_log_power_and_leave_coherence():
    microvolts, volts = mf.spectra(noise(), FS), mf.spectra(noise() * 1e-15, FS)
    assert_allclose(volts.values[0], microvolts.values[0] + np.log(1e-30))
    assert_allclose(volts.values[2], microvolts.values[2], atol=1e-9)


def test_a_file_brings_its_labels_and_times(tmp_path):
    x, path = noise(channels=3), tmp_path / "signals.npz"
    labels = {"condition": np.array([b"x", b"y", b"x"]), "subject": "s", "use": [1, 0, 1], "block": [4, 5, 6]}
    np.savez(path, signals=x, fs=[[FS]], times=np.arange(600) / FS - 1, channels=["a", "b", "c"], **labels)
    data = mf.spectra(path, channels=["c", 0], window=(-0.5, 1.5), labels={"group": ["g", "h", "g"]})
    same(data, mf.spectra(x[:, [2, 0], 100:500], FS, start=-0.5, channel_names=["c", "a"]))
    assert data.outcomes == ("power c", "power a", "coherence c & a")
    assert data.attrs["event_time"] == 0
    stored = mf.Curves.from_dataset(data.to_dataset()).series_info
    assert stored.to_numpy().tolist()[1] == ["y", "s", False, 5, "h"]


def test_epochs_bring_their_events_and_metadata_but_no_bad_or_stimulus_channel():
    x = noise(channels=4)
    epochs = SimpleNamespace(
        get_data=lambda: x,
        get_channel_types=lambda: ["eeg", "eeg", "eeg", "stim"],
        ch_names=["a", "b", "c", "STI"],
        info={"sfreq": FS, "bads": ["b"]},
        times=np.arange(600) / FS - 1,
        events=np.array([[0, 0, 7], [900, 0, 2], [1800, 0, 7]]),
        event_id={"left": 2, "right": 7},
        metadata=pd.DataFrame({"subject": ["p", "p", "q"], "event": [1, 2, 3]}, index=[2, 5, 9]),
    )
    data = mf.spectra(epochs)
    same(data, mf.spectra(x[:, [0, 2]], FS, start=-1, channel_names=["a", "c"]))
    assert data.series_info.to_numpy().tolist() == [["right", "p", 1], ["left", "p", 2], ["right", "q", 3]]
    with pytest.raises(mf.InputError, match="concatenate_epochs"):
        mf.spectra([epochs, epochs])
    with pytest.raises(mf.InputError, match="not a set of trials"):
        mf.spectra(SimpleNamespace(**vars(epochs), freqs=[10.0]))


def test_a_shorter_trial_has_fewer_bins():
    x = noise()
    whole, ragged = np.array(mf.spectra(x, FS).values), mf.spectra([x[0], x[1, :, :300], x[2]], FS)
    whole[:, 1, 7:] = np.nan  # Bin 6 ends at sample 6 * 37 + 75.
    assert_allclose(ragged.values, whole)


@pytest.mark.parametrize(
    "fault, message",
    [(0.0, "flat"), (3e4, "flat"), (np.linspace(5, 9, 150), "flat"), (np.nan, "NaN"), (np.inf, "infinite")],
)
def test_a_faulty_stretch_is_missing_and_harms_nothing_else(fault, message):
    x = noise().astype(np.float32)
    clean = np.array(mf.spectra(x, FS, overlap=0).values)
    x[1, 0, 150:300] = fault
    with pytest.warns(mf.DataWarning, match=rf"Channel '0' .*{message}.*trial 1\)"):
        data = mf.spectra(x, FS, overlap=0)
    clean[[0, 2], 1, 2:4] = np.nan
    assert_allclose(data.values, clean, atol=1e-10)


def test_masked_samples_are_missing():
    x = np.ma.masked_array(noise())
    x[0, 1, 0] = np.ma.masked
    with pytest.warns(mf.DataWarning, match="Channel '1' has NaN"):
        assert np.isnan(mf.spectra(x, FS).values[1]).any(-1).nonzero() == ([0], [0])


def test_a_coherence_of_one_is_missing():
    x = noise()
    x[2, 1] = 3 * x[2, 0]
    with pytest.warns(mf.DataWarning, match="coherence of 1"):
        values = np.array(mf.spectra(x, FS).values)
    assert_array_equal(np.argwhere(~np.isfinite(values).all((2, 3))), [[2, 2]])
    assert np.isnan(values[2, 2]).all()


def test_a_dead_channel_is_left_out():
    x = noise(channels=3)
    x[:, 1] = 0
    with pytest.warns(mf.DataWarning, match="Nothing is left of 'power 1'"):
        assert mf.spectra(x, FS).outcomes == ("power 0", "power 2", "coherence 0 & 2")


@pytest.mark.parametrize(
    "change, message",
    [
        ({"fs": None}, "sampling rate is unknown"),
        ({"fs": -1}, "above 0"),
        ({"source": noise()[0]}, r"shape \(2, 600\)"),
        ({"source": noise().swapaxes(1, 2)}, "transposed"),
        ({"source": noise() * 1j}, "real numbers"),
        ({"source": noise() * 0}, "No bin holds"),
        ({"source": [noise()[0], noise()[0, :1]]}, "Trial 1"),
        ({"source": {"lfp": noise()}}, "no array named 'signals', only 'lfp'"),
        ({"source": {"signals": noise(), "times": np.arange(600) * 5.0}}, "times in seconds"),
        ({"source": "absent.npz"}, "no file"),
        ({"source": __file__}, "not an .npz"),
        ({"condition": ["a", "b"]}, "2 entries for 3 trials"),
        ({"use": ["yes", "no", "no"]}, "True or False"),
        ({"channels": ["Cz"]}, "no channel 'Cz'"),
        ({"channel_names": ["a", "a"]}, "More than one"),
        ({"window": (500, 2000)}, "from 0 to 3 s"),
        ({"band": (80, 4)}, "lower first"),
        ({"band": (200, 300)}, "below 100 Hz"),
        ({"bin_seconds": 375}, "do not fit"),
        ({"bin_seconds": 0.01}, "too few"),
        ({"overlap": 50}, "fraction"),
        ({"width": 4}, "odd"),
        ({"width": 1}, "every coherence is 1"),
        ({"taper": "hanning2"}, "get_window"),
        ({"smoothing": "welch"}, "multitaper"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(mf.InputError, match=message):
        mf.spectra(**{"source": noise(), "fs": FS} | change)


def test_pickled_arrays_are_refused(tmp_path):
    np.savez(tmp_path / "a.npz", signals=noise(), fs=FS, condition=np.array(["a", "b", "a"], object))
    with pytest.raises(mf.InputError, match=r"'condition' .* Python objects"):
        mf.spectra(tmp_path / "a.npz")


def test_spectra_need_no_jax():
    code = "import sys, mfdlm_jax; mfdlm_jax.spectra; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
