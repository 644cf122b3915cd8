"""Exposures and weights: how they are read, matched to the cells, carried along and refused."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mfdlm_jax as mf


@pytest.fixture
def table(rng):
    keys = {"year": range(2000, 2006), "state": ["North", "South"], "sex": ["f", "m"], "age": range(3)}
    table = pd.MultiIndex.from_product(keys.values(), names=keys).to_frame(index=False)
    return table.assign(deaths=rng.poisson(2, len(table)) / 2, exposure=rng.uniform(50, 99, len(table)))


def read(table, path, **options):
    table.to_csv(path / "a.csv", index=False)
    return mf.read_curves(path / "a.csv", outcome_column=["state", "sex"], **options)


def test_counts_become_rates_in_which_a_zero_is_data_and_no_exposure_is_missing(table, tmp_path):
    table.loc[1, "exposure"], table.loc[2, "deaths"] = 0, 0
    data = read(table, tmp_path, exposure_column="exposure")
    assert data.outcomes == ("North f", "North m", "South f", "South m")
    rates = (table["deaths"] / table["exposure"].replace(0, np.nan)).to_numpy().reshape(6, 4, 3)
    assert_allclose(np.stack(data.values, 2)[0], rates)
    assert np.isnan(rates[0, 0, 1]) and rates[0, 0, 2] == 0


def test_exposures_from_a_file_are_matched_by_label_and_follow_the_curves(table, tmp_path):
    table.drop(columns="deaths").sample(frac=1, random_state=0).to_csv(tmp_path / "e.csv", index=False)
    data = read(table.drop(columns="exposure"), tmp_path, exposures=tmp_path / "e.csv")
    expected = table["exposure"].to_numpy().reshape(6, 4, 3)[:, 3]
    parts = [data.select(outcomes="South m", **ends) for ends in ({"end": 2002}, {"start": 2003})]
    for curves in (data, parts[0].append(parts[1]), mf.Curves.from_dataset(data.to_dataset())):
        assert_allclose(curves.select(outcomes="South m").beside["exposures"].values[0][0], expected)


def test_a_standard_error_is_a_weight(table, tmp_path):
    data = read(table, tmp_path, standard_error_column="exposure")
    assert_allclose(data.beside["weights"].values[0][0, 0], table["exposure"][:3] ** -2)


@pytest.mark.parametrize(
    "column, option, message",
    [
        ("deaths", "exposure_column", "count of outcome 'North m' at 2001, tau = 1, is -1"),
        ("exposure", "exposure_column", "exposure of outcome 'North m' at 2001, tau = 1, is -1"),
        ("exposure", "weight_column", "weight of outcome 'North m' at 2001, tau = 1, is -1"),
    ],
)
def test_a_negative_number_is_named_by_its_cell(table, tmp_path, column, option, message):
    table.loc[16, column] = -1
    with pytest.raises(mf.InputError, match=message):
        read(table, tmp_path, **{option: "exposure"})
