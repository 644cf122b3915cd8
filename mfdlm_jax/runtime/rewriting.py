"""Tracing a function and running it again with some primitives replaced. That reaches a user's own blocks too.

Derivatives that the function takes are already written out by then, so a replacement need not have any.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend import core

#: From a primitive's name, the shapes of its inputs and its parameters to a function that stands in for it, or None.
Rule = Callable[[str, list[tuple[int, ...]], dict[str, Any]], Callable[..., Any] | None]

#: Calls, and the parameter that holds their body. What they add is a name, or a rule for derivatives.
_CALLS = {"closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}
#: These keep their place, with new bodies.
_CONTROL = {
    "jit": ("jaxpr",),
    "scan": ("jaxpr",),
    "while": ("cond_jaxpr", "body_jaxpr"),
    "cond": ("branches",),
}


def bodies(equation: Any) -> list[Any]:
    """The programs that a call, a loop or a branch runs."""
    name, params = equation.primitive.name, equation.params
    if name == "custom_linear_solve":
        return [params["jaxprs"].solve]
    keys = (_CALLS[name],) if name in _CALLS else _CONTROL.get(name, ())
    return [body for key in keys for body in (params[key] if key == "branches" else [params[key]])]


def _replacement(equation: Any, rule: Rule) -> Callable[..., Any] | None:
    shapes = [getattr(variable.aval, "shape", ()) for variable in equation.invars]
    return rule(equation.primitive.name, shapes, equation.params)


def _affected(equation: Any, rule: Rule) -> bool:
    inner = (each for body in bodies(equation) for each in body.jaxpr.eqns)
    return _replacement(equation, rule) is not None or any(_affected(each, rule) for each in inner)


def _retraced(body: Any, rule: Rule) -> Any:
    if isinstance(body, tuple):
        return tuple(_retraced(branch, rule) for branch in body)
    return jax.make_jaxpr(lambda *inputs: _evaluate(body, inputs, rule))(*body.in_avals)


def _apply(equation: Any, inputs: list[Any], rule: Rule) -> Sequence[Any]:
    primitive, params = equation.primitive, equation.params
    if (replacement := _replacement(equation, rule)) is not None:
        return jax.tree.leaves(replacement(*inputs))
    if _affected(equation, rule):
        if primitive.name == "custom_linear_solve":
            sizes = params["const_lengths"]
            inputs = inputs[sizes.matvec + sizes.vecmat :][: sizes.solve] + inputs[sum(sizes) :]
        if primitive.name not in _CONTROL:
            return _evaluate(bodies(equation)[0], inputs, rule)
        equation = equation.replace(
            params=params | {key: _retraced(params[key], rule) for key in _CONTROL[primitive.name]}
        )
    bound = primitive.get_bind_params(equation.params)
    with equation.ctx.manager:
        outputs = primitive.bind(*inputs, **bound)
    return outputs if primitive.multiple_results else [outputs]


def _evaluate(body: Any, inputs: Sequence[Any], rule: Rule) -> list[Any]:
    jaxpr = body.jaxpr
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*body.consts, *inputs), strict=True))

    def read(variables: Sequence[Any]) -> list[Any]:
        return [each.val if isinstance(each, core.Literal) else values[each] for each in variables]

    for equation in jaxpr.eqns:
        values.update(zip(equation.outvars, _apply(equation, read(equation.invars), rule), strict=True))
    return read(jaxpr.outvars)


def rewritten(function: Callable[..., Any], rule: Rule) -> Callable[..., Any]:
    """`function`, of trees of arrays, with the `rule` applied throughout."""

    def run(*arguments: Any) -> Any:
        # A new function each time, so that no trace made under other settings is reused.
        body, shapes = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*arguments)
        inputs = jax.tree.leaves(arguments)
        if any(_affected(equation, rule) for equation in body.jaxpr.eqns):
            return jax.tree.unflatten(jax.tree.structure(shapes), _evaluate(body, inputs, rule))
        return jax.tree.unflatten(jax.tree.structure(shapes), jax.jit(core.jaxpr_as_fun(body))(*inputs))

    return run
