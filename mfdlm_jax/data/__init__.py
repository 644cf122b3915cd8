"""Curves and their readers. Nothing here imports JAX."""

from mfdlm_jax.data.covariates import align_covariates
from mfdlm_jax.data.curves import Curves
from mfdlm_jax.data.description import describe, mixed_scales
from mfdlm_jax.data.io.reading import read_covariates, read_curves
from mfdlm_jax.data.io.writing import write_csv

__all__ = [
    "Curves",
    "align_covariates",
    "describe",
    "mixed_scales",
    "read_covariates",
    "read_curves",
    "write_csv",
]
