"""Curves and their readers. Nothing here imports JAX."""

from mfdlm_jax.data.curves import Curves

__all__ = ["Curves"]
