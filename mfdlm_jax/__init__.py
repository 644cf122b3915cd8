"""The Bayesian Multivariate Functional Dynamic Linear Model.

Names are imported when first used, so importing the package starts no JAX backend and changes no setting.
"""

import importlib
from typing import Any

_EXPORTS = {
    "data": ("Curves", "read_covariates", "read_curves"),
    "errors": ("ConvergenceWarning", "DataWarning", "InputError", "SamplingError"),
    "components": ("factor_range",),
    "model": ("MFDLM",),
    "blocks.loadings": ("SplineLoadings",),
    "blocks.nelson_siegel": ("NelsonSiegel", "Svensson"),
    "blocks.dynamics": ("Dynamics", "RandomWalk"),
    "blocks.ar": ("AR",),
    "blocks.var": ("VAR",),
    "blocks.common_trend": ("CommonTrend",),
    "blocks.regime_switching": ("RegimeSwitching",),
    "blocks.regression": ("Regression",),
    "blocks.volatility": ("ConstantVolatility", "Volatility", "Wishart"),
    "blocks.stochastic_volatility": ("StochasticVolatility",),
    "blocks.noise": ("GaussianNoise", "Noise", "VolatileNoise"),
    "blocks.cell_noise": ("CorrelatedNoise", "StudentNoise"),
    "fitting": ("find_map", "fit"),
    "batch": ("fit_batch",),
    "analysis.comparison": ("compare",),
    "result": ("Fit", "load"),
    "analysis.bands": ("band",),
    "analysis.backtest": ("backtest",),
    "analysis.contrast": ("Contrast",),
    "signals": ("spectra",),
    "inference.adapters": ("GibbsAlgorithm", "GibbsKernel"),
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
