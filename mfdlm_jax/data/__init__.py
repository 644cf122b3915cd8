"""Curves and their readers. Nothing here imports JAX."""

from mfdlm_jax.data.covariates import align_covariates, read_covariates
from mfdlm_jax.data.curves import Curves
from mfdlm_jax.data.reader import read_curves
from mfdlm_jax.data.report import describe, mixed_scales
from mfdlm_jax.data.writing import write_csv

__all__ = [
    "Curves",
    "align_covariates",
    "describe",
    "mixed_scales",
    "read_covariates",
    "read_curves",
    "write_csv",
]
