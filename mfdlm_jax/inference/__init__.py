"""Samplers for a composed model, and the machinery that runs them."""
