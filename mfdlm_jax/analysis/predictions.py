"""Fitted curves and forecasts, as methods of a fit."""

from mfdlm_jax.posterior import Posterior


class Predictions(Posterior):
    """Fitted curves and forecasts."""
