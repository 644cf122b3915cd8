import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def write(tmp_path):
    """Write text or bytes to a file and return its path."""

    def write(content, name="rates.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture(scope="session")
def assert_same():
    """Assert that two Curves hold the same data."""

    def assert_same(found, expected):
        assert found.outcomes == expected.outcomes
        assert found.tau_unit == expected.tau_unit
        pd.testing.assert_index_equal(found.time, expected.time, exact="equiv")
        assert (found.series is None) == (expected.series is None)
        if expected.series is not None:
            assert list(found.series) == list(expected.series)
        for a, b in zip(found.tau + found.values, expected.tau + expected.values, strict=True):
            np.testing.assert_array_equal(a, b, strict=True)
        assert (found.levels is None) == (expected.levels is None)
        if expected.levels is not None:
            assert_same(found.levels, expected.levels)

    return assert_same
