"""Criteria, residuals and the report, as methods of a fit."""

from mfdlm_jax.posterior import Posterior


class Assessment(Posterior):
    """Criteria, residuals and the report."""
