"""Take out of a function what is the same in every call. XLA leaves that inside its loops."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core


def hoisted(function: Callable[..., Any], *like: jax.Array) -> Callable[..., Any]:
    """`function`, with all that needs no argument, such as an Arrhenius factor, done now."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*like)
    jaxpr, later = closed.jaxpr, []
    fixed = dict(zip(jaxpr.constvars, closed.consts, strict=True))
    for equation in jaxpr.eqns:
        if all(isinstance(each, core.Literal) or each in fixed for each in equation.invars):
            _apply(jaxpr, equation, fixed)
        else:
            later.append(equation)

    def rest(*arguments: jax.Array) -> Any:
        known = fixed | dict(zip(jaxpr.invars, arguments, strict=True))
        for equation in later:
            _apply(jaxpr, equation, known)
        return jax.tree.unflatten(jax.tree.structure(shapes), _read(jaxpr.outvars, known))

    return rest


def _read(variables: Any, known: dict[Any, Any]) -> list[Any]:
    return [each.val if isinstance(each, core.Literal) else known[each] for each in variables]


def _apply(whole: core.Jaxpr, equation: core.JaxprEqn, known: dict[Any, Any]) -> None:
    primitive, operands = equation.primitive, _read(equation.invars, known)
    if primitive.name == "div" and _shares_divisor(equation):
        values = [operands[0] * (1 / operands[1])]
    else:
        # JAX binds an operation that holds functions in a way that differs between releases.
        sources = list(dict.fromkeys(v for v in equation.invars if not isinstance(v, core.Literal)))
        alone = whole.replace(
            constvars=[],
            invars=sources,
            outvars=equation.outvars,
            eqns=[equation],
            debug_info=whole.debug_info.with_unknown_names(),
        )
        values = jax.core.eval_jaxpr(alone, [], *_read(sources, known))
    known.update(zip(equation.outvars, values, strict=True))


def _shares_divisor(equation: Any) -> bool:
    """As the terms of a jet do. Dividing is slow, so it is then done once."""
    divisor, result = equation.invars[1].aval, equation.outvars[0].aval
    return bool(1 < divisor.size < result.size and result.dtype == float)
