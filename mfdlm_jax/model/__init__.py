"""Blocks composed: their sites, simulation, and the model as JSON."""
