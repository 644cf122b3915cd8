"""The collector of cycles is paused for a while, and always left as the user had it."""

import gc

import pytest

from mfdlm_jax.runtime.collection import uncollected


@pytest.mark.parametrize("before", [gc.disable, gc.enable])
def test_the_collector_is_left_as_it_was_even_after_an_error(before):
    before()
    try:
        with pytest.raises(ZeroDivisionError), uncollected():
            assert not gc.isenabled()
            raise ZeroDivisionError
        assert gc.isenabled() == (before is gc.enable)
    finally:
        gc.enable()
