"""Transforms go there and back, and name the cell that they cannot take."""

import numpy as np
import pytest

import mfdlm_jax as mf
from mfdlm_jax.data.transforms import LINKS, Transform


def shares(rng):
    values = {"a": rng.uniform(0.1, 0.9, (6, 4)), "b": rng.uniform(0.01, 0.02, (6, 4))}
    values["a"][2, 1] = np.nan
    return values


@pytest.mark.parametrize("name", LINKS)
def test_the_inverse_gives_the_data_back(name, rng):
    data = mf.Curves.from_arrays(shares(rng), [1, 2, 3, 4])
    transform = Transform.of(name, data)
    for place, values in enumerate(transform.apply(data).values):
        assert not np.allclose(values, data.values[place], equal_nan=True)
        back = transform.inverse(values, place, transform.place(data))
        np.testing.assert_allclose(back, data.values[place])


def test_changes_become_changes_of_the_logs(rng):
    values = shares(rng)
    changes = mf.Curves.from_arrays(values, [1, 2, 3, 4]).diff()
    logged = Transform.of("log", changes).apply(changes)
    np.testing.assert_allclose(logged.values[1][0], np.diff(np.log(values["b"]), axis=0))


def test_past_the_data_asinh_goes_on_as_its_tangent(rng):
    values = rng.standard_t(2, (50, 4))
    transform = Transform.of("spikes", mf.Curves.from_arrays(values, np.arange(4)))
    standard = (values - transform.centre) / transform.scale
    np.testing.assert_allclose(transform.forward(values, 0), np.arcsinh(standard))
    end, beyond = np.arcsinh(np.abs(standard).max()), np.array([0.0, 1.0, 30.0])
    tangent = transform.centre + transform.scale * (np.sinh(end) + np.cosh(end) * beyond)
    np.testing.assert_allclose(transform.inverse(end + beyond, 0), tangent)
    np.testing.assert_allclose(transform.forward(tangent, 0), end + beyond)


def test_asinh_does_not_depend_on_the_units(rng):
    values = shares(rng)["a"]
    both = mf.Curves.from_arrays({"a": values, "b": 1000 * values - 7}, [1, 2, 3, 4])
    np.testing.assert_allclose(*Transform.of("asinh", both).apply(both).values, atol=1e-9)


@pytest.mark.parametrize(
    ("name", "value", "remedy"), [("log", 0, "sqrt"), ("sqrt", -1, "asinh"), ("logit", 1, "100")]
)
def test_an_impossible_value_is_named_with_a_remedy(name, value, remedy, rng):
    values = shares(rng)
    values["b"][3, 2] = value
    data = mf.Curves.from_arrays(values, [1, 2, 3, 4], np.arange(2000, 2006))
    with pytest.raises(mf.InputError, match=f"'b' at 2003, tau = 3, is {value}, .*{remedy}"):
        mf.fit(mf.MFDLM(mf.SplineLoadings(1), transform=name), data)
