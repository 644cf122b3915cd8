"""Bands and windows."""

import numpy as np
import pytest

import mfdlm_jax as mf
from mfdlm_jax.analysis.contrast.averages import averages


def test_bands_that_the_frequencies_cannot_tell_apart_are_named():
    data = mf.Curves.from_arrays(np.arange(12.0).reshape(4, 3), [8, 16, 24])
    bands = {"theta": (4, 8), "beta": (13, 30), "alpha": (8, 13)}
    with pytest.warns(mf.DataWarning, match=r"'theta' and 'alpha' hold the same values \(8\)") as caught:
        averages(data, np.ones((1, 4, 1)), data.grid, None, None, bands)
    assert len(caught) == 1
