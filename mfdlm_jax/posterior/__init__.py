"""Labelled draws, their storage and its migrations."""
