"""Loops over small arrays, each compiled as one function. That serves a trajectory of any sampler on a small model.

XLA's CPU runtime spends about 60 ns on each operation, which is more than the arithmetic on a few dozen numbers takes.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain, islice
from typing import Any

from jax import lax
from jax.extend import core

from mfdlm_jax.runtime import hints, plain_algebra
from mfdlm_jax.runtime.rewriting import bodies, rewritten

#: A shorter loop gains little, and the time to compile a longer one grows faster than its length.
_FEWEST_OPERATIONS, _MOST_OPERATIONS = 600, 2000
#: Beyond this many numbers in the average result, the barriers of `once` gain more, and one function can hold none.
_SMALL_RESULT = 100
#: Up to this many columns, plain array operations keep up with LAPACK, which such a function cannot call.
_SMALL_MATRIX = 3
_FACTORISATIONS = ("cholesky", "triangular_solve")
#: The plain forms of these may choose other signs than LAPACK does outside the loop.
_UP_TO_SIGNS = ("qr", "eigh")
_HINTS = ("optimization_barrier", "xla_metadata_value")
#: What XLA is known to emit inside a function. A loop with anything else is left as it is.
_KNOWN = frozenset(
    """
    abs add add_any and argmax argmin atanh bitcast_convert_type broadcast_in_dim clamp closed_call concatenate cond
    convert_element_type copy cos cumsum custom_jvp_call custom_linear_solve custom_vjp_call custom_vmap_call div
    dot_general dynamic_slice dynamic_update_slice empty2 eq erf_inv exp expm1 floor gather ge gt integer_pow iota
    is_finite jit le lgamma log log1p logistic lt max min mul ne neg not or pad population_count pow random_bits
    random_fold_in random_split random_unwrap random_wrap reduce_and reduce_max reduce_min reduce_or reduce_prod
    reduce_sum rem reshape rev round rsqrt scan scatter scatter-add select_n shift_left shift_right_arithmetic
    shift_right_logical sign sin slice split sqrt square squeeze stack stop_gradient sub tanh transpose unstack
    while xor
    """.split()  # noqa: SIM905
) | frozenset(_HINTS)


def _operations(body: Any, any_signs: bool = False) -> Iterator[tuple[Any, bool]]:
    """Each equation on which the results depend, at any depth, and whether it is inside `hints.any_signs`."""
    needed = {each for each in body.jaxpr.outvars if isinstance(each, core.Var)}
    for equation in reversed(body.jaxpr.eqns):
        if equation.effects or needed.intersection(equation.outvars):
            needed.update(each for each in equation.invars if isinstance(each, core.Var))
            yield equation, any_signs
            for inner in bodies(equation):
                yield from _operations(inner, any_signs or equation.params.get("name") == hints.ANY_SIGNS)


def _fits_inside(equation: Any, any_signs: bool) -> bool:
    name = equation.primitive.name
    if name in _FACTORISATIONS or (name in _UP_TO_SIGNS and any_signs):
        return equation.invars[0].aval.shape[-1] <= _SMALL_MATRIX
    return name in _KNOWN and not equation.effects


def _suits(params: dict[str, Any]) -> bool:
    needed = chain(_operations(params["cond_jaxpr"]), _operations(params["body_jaxpr"]))
    operations = list(islice(needed, _MOST_OPERATIONS + 1))
    if not _FEWEST_OPERATIONS <= len(operations) <= _MOST_OPERATIONS:
        return False
    if not all(_fits_inside(*each) for each in operations):
        return False
    numbers = sum(math.prod(result.aval.shape) for equation, _ in operations for result in equation.outvars)
    return numbers <= _SMALL_RESULT * len(operations)


def _inside(name: str, shapes: list[tuple[int, ...]], params: dict[str, Any]) -> Callable[..., Any] | None:
    if name in _HINTS:
        return lambda *arrays: arrays
    if name in _FACTORISATIONS + _UP_TO_SIGNS and shapes[0][-1] <= _SMALL_MATRIX:
        return partial(getattr(plain_algebra, name), **params)
    return None


def as_one_function(params: dict[str, Any]) -> Callable[..., Any] | None:
    """What stands in for the `while` loop with these parameters, if it is a small one."""
    if not hints.all_native() or not _suits(params):
        return None
    return hints.native_with_any_arguments(rewritten(partial(lax.while_p.bind, **params), _inside))
