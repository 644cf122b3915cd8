"""From trials of raw multichannel signals to curves over frequency (section 4.2 of the paper). No JAX here."""

from mfdlm_jax.data.signals.curves import spectra

__all__ = ["spectra"]
