"""Contrasts between conditions or groups."""
