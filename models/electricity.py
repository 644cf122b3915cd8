"""Daily load profiles, with holidays and weekdays as covariates.

    mfdlm fit demand.csv --model models/electricity.py --covariates holidays.csv --out fit.nc

The table of covariates has a row for each day. Rows past the data serve forecasts; so does a table of later days:

    mfdlm forecast fit.nc --horizon 7 --model models/electricity.py --covariates next_week.csv
"""

import pandas as pd

import mfdlm_jax as mf

WEEKDAYS = ("Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")


def model(covariates: pd.DataFrame) -> mf.MFDLM:
    weekdays = {day: (covariates.index.day_name() == day).astype(float) for day in WEEKDAYS}
    return mf.MFDLM(
        loadings=mf.SplineLoadings(n_factors=4),
        dynamics=mf.AR(order=2, mean=False),
        regression=mf.Regression(covariates.assign(**weekdays)),
    )
