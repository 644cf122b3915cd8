import math

import pytest

from mfdlm_jax.kernels import generator


@pytest.fixture(autouse=True)
def _double_precision(x64):
    """Kernels are specified in 64 bits."""


@pytest.fixture
def noise_as_key(monkeypatch):
    """Kernels read their normals from the vector passed as their key, so a draw is a map of known noise."""
    monkeypatch.setattr(generator, "normal", lambda noise, shape: noise[: math.prod(shape)].reshape(shape))
