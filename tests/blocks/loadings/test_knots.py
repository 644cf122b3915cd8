"""Which knots a model gets, and which parts of its curves the data then cannot see."""

import numpy as np
import pytest

import mfdlm_jax as mf
from tests.support.catalogue import CASES, MATURITIES
from tests.support.simulators import small_data


def bound(tau, **settings):
    return mf.MFDLM(mf.SplineLoadings(2, **settings)).bind(small_data(tau=np.asarray(tau, float)))


def least_seen(bound):
    design = bound.basis(bound.data.grid)
    return np.linalg.eigvalsh(design.T @ design / len(design))[0]


@pytest.mark.parametrize("tau", [np.arange(30), np.arange(48), np.r_[1:61, 66:301:6]])
def test_dense_points_get_the_papers_twenty_knots_at_quantiles(tau):
    knots = np.unique(bound(tau).basis.knots)[1:-1] * np.ptp(tau) + tau[0]
    np.testing.assert_allclose(knots, np.quantile(tau, np.arange(1, 21) / 21))


def test_no_spline_can_hide_between_sparse_maturities_unless_knots_are_given():
    chosen, given = bound(MATURITIES), bound(MATURITIES, knots=np.quantile(MATURITIES, np.arange(1, 8) / 8))
    assert least_seen(given) < 0.001 < 0.05 < least_seen(chosen)
    assert chosen.problem.frame.domain.n_basis >= 9


def test_the_catalogue_checks_the_move_of_unseen_parts():
    model, data, _ = CASES["var_by_outcome"]()
    gappy = model.bind(data)
    (unseen,) = gappy.problem.frame.domain.weak_directions
    assert unseen.shape[1] > 0
    assert ((gappy.basis(data.grid) @ unseen) ** 2).mean(0).max() < 0.3


def test_what_only_a_noisy_outcome_sees_counts_as_unseen():
    random, tau = np.random.default_rng(0), np.linspace(0, 1, 41)
    signal = random.normal(size=(200, 2)) @ np.stack([np.ones(41), tau * (tau < 0.5) + 0.5 * (tau >= 0.5)])
    noise, short = random.normal(size=(2, *signal.shape)), tau <= 0.7

    def unseen(sd):
        values = {"long": signal + sd * noise[0], "short": (signal + 0.01 * noise[1])[:, short]}
        bound = mf.MFDLM(mf.SplineLoadings(2, knots=5)).bind(
            mf.Curves.from_arrays(values, {"long": tau, "short": tau[short]})
        )
        return bound.basis(tau) @ bound.problem.frame.domain.weak_directions[0]

    assert unseen(0.01).size == 0
    squares = unseen(0.2) ** 2
    assert squares.size and squares[short].sum() < 0.1 * squares.sum()


def test_knots_by_curvature_follow_a_sharp_bend(rng):
    tau = np.arange(100.0)
    bend = np.exp(-tau / 3)
    data = mf.Curves.from_arrays(rng.normal(size=(60, 1)) * bend + 0.01 * rng.normal(size=(60, 100)), tau)

    def misfit(placement):
        design = mf.MFDLM(mf.SplineLoadings(1, knots=6, placement=placement)).bind(data).basis(tau)
        return np.linalg.lstsq(design, bend)[1].item()

    assert misfit("curvature") < 0.5 * misfit("quantile")
