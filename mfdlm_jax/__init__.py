"""The Bayesian Multivariate Functional Dynamic Linear Model.

Names are imported when first used, so importing the package starts no JAX backend and changes no setting.
They are listed in `__init__.pyi`.
"""

import importlib
from typing import Any

import lazy_loader

from mfdlm_jax.runtime.collection import importing as _importing

_exported, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


@_importing()
def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("mfdlm-jax")
    return _exported(name)
