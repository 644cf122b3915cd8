"""Fitting many data sets: packed into one compiled program, here or on a Dask cluster."""
