"""Forecasts, updates, and their scores beside simple methods."""
