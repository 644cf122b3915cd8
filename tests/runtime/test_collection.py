"""The collector of cycles is paused for a while, and always left as the user had it."""

import gc
import sys

import pytest

from mfdlm_jax.runtime.collection import importing, uncollected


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


def is_oldest(thing):
    return any(each is thing for each in gc.get_objects(2))


@pytest.mark.skipif(sys.version_info >= (3, 14), reason="Later collectors have other generations.")
@pytest.mark.parametrize(("count", "old"), [(50_000, True), (10, False)])
def test_only_a_large_import_makes_its_objects_old(count, old):
    gc.unfreeze()
    gc.collect()
    with importing():
        made = [[] for _ in range(count)]
    assert is_oldest(made) == old
    assert gc.isenabled()
    assert not gc.get_freeze_count()


def test_what_the_user_froze_stays_frozen():
    gc.freeze()
    try:
        with importing():
            made = [[] for _ in range(50_000)]
        assert gc.get_freeze_count()
        assert not is_oldest(made)
    finally:
        gc.unfreeze()
