import pandas as pd
import pytest

from mfdlm_jax.data import align_covariates, read_covariates
from mfdlm_jax.errors import InputError

TEXT = "Weather\nDatum;holiday;heat\n14.01.2024;no;-1,5\n13.01.2024;TRUE;2\n15.01.2024;0;NA\n"
DAYS = pd.date_range("2024-01-13", periods=4)


def test_covariates_are_read_like_curves_and_aligned(write):
    frame = read_covariates(write(TEXT.encode("utf-16")))
    assert list(frame) == ["holiday", "heat"]
    assert align_covariates(frame, DAYS[:2]).tolist() == [[1, 2], [0, -1.5]]


def test_frames_and_series_in_memory():
    assert align_covariates(pd.DataFrame({"on": [True, False]}), pd.Index([1])).tolist() == [[0]]
    assert align_covariates(pd.Series([1, 2], [0.1, 0.1 + 0.2]), pd.Index([0.3])).tolist() == [[2]]
    dated = pd.DataFrame({"date": ["2024-01-14", "2024-01-13"], "x": [1, 2]})
    assert align_covariates(dated, DAYS[:2]).tolist() == [[2], [1]]
    calendar = pd.DataFrame({"day": [5, 6], "month": [1, 1]}, DAYS[:2])
    assert align_covariates(calendar, DAYS[:2]).tolist() == [[5, 1], [6, 1]]


def test_faults_are_named(write):
    frame = read_covariates(write(TEXT))
    with pytest.raises(InputError, match="no row for 2024-01-16"):
        align_covariates(frame, DAYS)
    with pytest.raises(InputError, match="'heat' is missing at 2024-01-15"):
        align_covariates(frame, DAYS[:3])
    with pytest.raises(InputError, match="numbers for times"):
        align_covariates(frame, pd.RangeIndex(2))
    with pytest.raises(InputError, match="column 'sky': 'grey' is not a number"):
        align_covariates(frame.assign(sky="grey"), DAYS[:2])
    with pytest.raises(InputError, match="line 5, column 'heat': 'mild' is not a number"):
        read_covariates(write(TEXT.replace("NA", "mild")))
    with pytest.raises(InputError, match="2024-01-14 twice"):
        read_covariates(write(TEXT.replace("15.", "14.")))


def test_a_covariate_called_month_is_not_taken_for_the_time():
    assert align_covariates(pd.DataFrame({"month": [1, 0], "x": [5, 6]}), pd.Index([0])).tolist() == [[1, 5]]
