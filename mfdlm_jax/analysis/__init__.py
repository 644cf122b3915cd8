"""What is computed from a fit: curves, bands, forecasts, criteria, residuals and contrasts."""
