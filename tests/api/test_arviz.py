"""ArviZ's own functions on our fits."""

import arviz
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from numpyro.infer import MCMC
from numpyro.infer.util import log_density
from scipy import stats

import mfdlm_jax as mf
from tests.support.handmade import handmade
from tests.support.simulators import TAU, small_data, small_model

OLD = arviz.__version__.startswith("0.")
small = pytest.mark.xdist_group("small")
pytestmark = pytest.mark.filterwarnings("ignore:Estimated shape parameter")


@small
def test_loo_compare_and_predictive_checks_run_with_a_curve_as_the_unit():
    fits = [
        mf.fit(small_model(), small_data(), chains=2, warmup=200, draws=300, seed=seed, progress=False)
        for seed in (0, 1)
    ]
    trees = {
        str(at): fit.to_arviz(log_likelihood=True, posterior_predictive=True) for at, fit in enumerate(fits)
    }
    result = arviz.loo(trees["0"])
    assert result.n_data_points == 80
    assert result["elpd_loo" if OLD else "elpd"] == pytest.approx(float(fits[0].loo()["elpd"]), abs=0.3)
    assert len(arviz.compare(trees)) == 2
    assert trees["0"].posterior_predictive["curves"].to_numpy().std() == pytest.approx(
        small_data().to_xarray().to_numpy().std(), rel=0.02
    )
    (arviz.plot_ppc if OLD else arviz.plot_ppc_dist)(
        trees["0"], **{"num_pp_samples" if OLD else "num_samples": 5}
    )


def test_empty_curves_are_left_out_of_the_log_likelihood():
    values = small_data().to_xarray()
    values[3, 0] = np.nan
    tree = handmade(small_model(), mf.Curves.from_xarray(values), draws=2).to_arviz(True, True)
    assert tree.log_likelihood["curves"].shape == (1, 2, 79) and tree.log_likelihood["curves"].notnull().all()
    assert tree.posterior_predictive["curves"].isnull().sum() == 2 * len(TAU)


@pytest.mark.parametrize("dynamics", [mf.AR(mean=False), mf.LaggedVAR((1, 2), mean=False)], ids=["ar", "var"])
def test_a_curve_with_persistent_noise_has_its_conditional_density_under_the_model(dynamics, rng, x64):
    from mfdlm_jax.analysis.evidence.pointwise import log_likelihood

    model = mf.MFDLM(mf.SplineLoadings(2, knots=4), dynamics, mf.ComposedNoise(0.2, persistent=True))
    values = {"noise_persistence_waves": 0.7, "factors": rng.normal(size=(1, 8, 2, 2))}
    values |= (
        {"lagged_transition": 0.2 * rng.normal(size=(2, 4, 4))} if isinstance(dynamics, mf.LaggedVAR) else {}
    )
    fit = handmade(model, small_data(n_times=8), **values)
    params, problem = {name: x[0] for name, x in fit.states()[0].items()}, jax.device_put(fit.bound.problem)

    def joint(change, time):
        """In the curve of outcome b and its factors, it is normal."""
        cells = problem.observations._replace(
            values=problem.observations.values.at[0, time, 1].add(change[2:])
        )
        moved = params | {"factors": jax.numpy.asarray(params["factors"]).at[0, time, 1].add(change[:2])}
        return log_density(fit.model, (problem._replace(observations=cells),), {}, moved)[0]

    derivatives = jax.jit(lambda *at: (jax.grad(joint)(*at), jax.hessian(joint)(*at)))
    for time in (0, 4, 7):
        gradient, hessian = derivatives(np.zeros(2 + len(TAU)), time)
        covariance = np.linalg.inv(-hessian)
        expected = stats.multivariate_normal((covariance @ gradient)[2:], covariance[2:, 2:]).logpdf(0)
        assert_allclose(log_likelihood(fit, 1)[0, 0, time, 1], expected, rtol=1e-6)


@small
@pytest.mark.slow
@pytest.mark.ci
def test_through_numpyro_a_curve_is_one_observation(x64):
    mcmc = MCMC(
        mf.GibbsKernel(small_model(), small_data()), num_warmup=50, num_samples=100, progress_bar=False
    )
    with pytest.raises(mf.InputError, match="cannot use the arguments"):
        mcmc.run(jax.random.key(0), small_data(seed=1))
    mcmc.run(jax.random.key(0), small_data())
    tree = arviz.from_numpyro(mcmc, log_likelihood=True)
    assert arviz.loo(tree, var_name="likelihood").n_data_points == 80
