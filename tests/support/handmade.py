"""Fits made from given parameter values, so that tests of the analyses need no sampler."""

import jax
import numpy as np
import xarray as xr

import mfdlm_jax as mf
from mfdlm_jax.inference.driver import setup
from mfdlm_jax.inference.settings import Settings
from mfdlm_jax.model import coordinates, sites, specification
from mfdlm_jax.posterior.runs import constant_data
from mfdlm_jax.runtime.compiler import compile_program
from tests.support.simulators import waves


def handmade(model, data, chains=1, draws=1, loadings=None, **values):
    """A fit whose latent sites have these `values`; any other takes a central value of its prior.

    A value broadcasts to (chains * draws, the site's own axes): the factors' are (series, time, outcome, factor).
    `loadings` are spline curves ([outcome,] point, factor) on the data's grid, `waves` by default. They are projected
    on the basis and orthonormalised, so read the exact ones from the fit.
    """
    with jax.enable_x64(True):
        bound = model.bind(data)
        layout, frame, grid = setup.describe(bound), bound.problem.frame, bound.data.grid
        if bound.model.loadings.orthonormal and "loading_coefficients" not in values:
            unit = (grid - grid[0]) / np.ptp(grid)
            curves = waves(unit, frame.n_factors) if loadings is None else loadings
            values["loading_coefficients"] = np.linalg.pinv(bound.basis(grid)) @ curves
        latent = [name for name, site in layout.items() if site.latent]
        assert set(values) <= set(latent), f"The latent sites are {latent}"
        given = {
            name: np.broadcast_to(np.asarray(value, float), (chains * draws, *layout[name].shape))
            for name, value in ({"factors": 0.0} | values).items()
        }

        def stored(given, problem):
            def one(params):
                return sites.reported_values(
                    bound.model, problem, sites.complete(bound.model, problem, params)
                )

            return jax.vmap(one)(given)

        arrays = compile_program(stored, given, bound.problem, once=True)(given, bound.problem)
    arrays = {
        name: np.array(value).reshape(chains, draws, *value.shape[1:]) for name, value in arrays.items()
    }
    leading = {"chain": np.arange(chains), "draw": np.arange(draws)}
    posterior = coordinates.to_dataset(arrays, layout, bound, leading).assign_attrs(sampling_time=0.0)
    return mf.Fit(
        {"posterior": posterior, "sample_stats": xr.Dataset(coords=leading)} | constant_data(bound),
        bound.observed,
        Settings(chains=chains, warmup=0, draws=draws),
        bound.basis,
        specification.encode(bound.model),
        bound.model,
    )


def motionless(**settings):
    """A model whose curves, on the fitted scale, are its mean curve and next to nothing else."""
    dynamics = mf.AR(0, mean=False, volatility=mf.ConstantVolatility(1e-8))
    return mf.MFDLM(
        mf.SplineLoadings(1, knots=2), dynamics, mf.GaussianNoise(1e-8), mean=mf.MeanCurve(), **settings
    )
