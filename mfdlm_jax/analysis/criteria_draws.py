"""Evaluating a function of the model at each of many draws."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mfdlm_jax.errors import InputError
from mfdlm_jax.model import MFDLM, Problem
from mfdlm_jax.posterior import Posterior
from mfdlm_jax.programs import cached, compile_program, signature
from mfdlm_jax.specification import fingerprint


def require_draws(fit: Posterior) -> None:
    if not fit.posterior.sizes["draw"]:
        raise InputError("The fit was interrupted before its first draw. Resume it first.")


def per_draw(function: Callable[[MFDLM, Any, Problem], Any], fit: Posterior, draws: Any) -> Any:
    """`function(model, draw, problem)` for each draw along the first axis of a tree of arrays, stacked.

    One program serves any number of draws, and all fits of this model to data of this shape.
    """
    model, (leaves, structure) = fit.model, jax.tree.flatten(draws)
    with jax.enable_x64(True):
        problem, first = (
            jax.device_put(fit._bound.problem),
            jax.tree.unflatten(structure, [leaf[0] for leaf in leaves]),
        )
        program = cached(
            (function, fingerprint(model), signature((first, problem))),
            lambda: compile_program(lambda *arguments: function(model, *arguments), first, problem),
        )
        results = [
            jax.tree.map(np.asarray, program(jax.tree.unflatten(structure, draw), problem))
            for draw in zip(*leaves, strict=True)
        ]
    return jax.tree.map(lambda *parts: np.stack(parts), *results)
