"""The Bayesian Multivariate Functional Dynamic Linear Model.

Names are imported when first used, so importing the package starts no JAX backend and changes no setting.
"""

import importlib
from typing import Any

_EXPORTS = {
    "data": ("Curves", "read_covariates", "read_curves"),
    "errors": ("ConvergenceWarning", "DataWarning", "InputError", "SamplingError"),
    "data.components": ("factor_range",),
    "model.mfdlm": ("MFDLM",),
    "blocks.loadings.splines": ("SplineLoadings",),
    "blocks.loadings.nelson_siegel": ("NelsonSiegel", "Svensson"),
    "blocks.dynamics.base": ("Dynamics",),
    "blocks.dynamics.random_walk": ("RandomWalk",),
    "blocks.dynamics.ar": ("AR",),
    "blocks.dynamics.var": ("VAR",),
    "blocks.dynamics.common_trend": ("CommonTrend",),
    "blocks.dynamics.regime_switching": ("RegimeSwitching",),
    "blocks.regression": ("Regression",),
    "blocks.volatility.base": ("Volatility",),
    "blocks.volatility.constant": ("ConstantVolatility",),
    "blocks.volatility.wishart": ("Wishart",),
    "blocks.volatility.stochastic": ("StochasticVolatility",),
    "blocks.noise.base": ("Noise",),
    "blocks.noise.gaussian": ("GaussianNoise",),
    "blocks.noise.volatile": ("VolatileNoise",),
    "blocks.noise.correlated": ("CorrelatedNoise",),
    "blocks.noise.student": ("StudentNoise",),
    "api.fitting": ("find_map", "fit"),
    "api.batch": ("fit_batch",),
    "api.comparison": ("compare",),
    "api.result": ("Fit", "load"),
    "analysis.bands": ("band",),
    "api.backtesting": ("backtest",),
    "analysis.contrast.definition": ("Contrast",),
    "data.signals": ("spectra",),
    "api.adapters": ("GibbsAlgorithm", "GibbsKernel"),
}
_MODULES = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted([*_MODULES, "plots"])


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("mfdlm-jax")
    if name == "plots":
        return importlib.import_module(f"{__name__}.plots")
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
