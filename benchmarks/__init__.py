"""Measurements of speed and memory, and long statistical studies. See docs/performance.md."""
