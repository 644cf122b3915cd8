"""What runs a fit or fronts one: fit, Fit, fit_batch, backtest, compare, and the NumPyro and BlackJAX adapters."""
