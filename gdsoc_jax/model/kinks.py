"""Find the lines of a model where a function of its states or inputs is not smooth."""

from collections.abc import Iterator, Sequence
from typing import Any

from jax.extend import core
from jax.extend.core import Jaxpr, JaxprEqn

from gdsoc_jax.model.equations import Model
from gdsoc_jax.model.operations import line_of

_KINKED = frozenset(
    ("abs", "ceil", "clamp", "floor", "ge", "gt", "le", "lt", "max", "min", "rem", "round", "sign")
)


def kinks_of(model: Model) -> list[str]:
    """Phrases such as "`dynamics` (model.py:12 (rates))", one for each line with a kink or jump."""
    places = []
    for function in (
        model.advance,
        model.running,
        model.terminal,
        model.terminal_limits,
        model.path_limits,
    ):
        if function is not None:
            jaxpr = function.jaxpr.jaxpr
            varying = jaxpr.invars[1 : len(jaxpr.invars) - len(model.parameters)]
            for equation in _kinked(jaxpr, varying):
                places.append(f"`{function.role}` at {line_of(equation)}")
    return list(dict.fromkeys(places))


def _kinked(jaxpr: Jaxpr, varying: Sequence[Any]) -> Iterator[JaxprEqn]:
    """The equations that put a kink into something that depends on `varying`."""
    reached = {id(variable) for variable in varying}
    for equation in jaxpr.eqns:
        touched = [id(variable) in reached for variable in equation.invars]
        if any(touched):
            reached.update(id(variable) for variable in equation.outvars)
            if equation.primitive.name in _KINKED or _kinked_inside(equation, touched):
                yield equation


def _kinked_inside(equation: JaxprEqn, touched: Sequence[bool]) -> bool:
    if equation.primitive.name.startswith("custom_"):
        # Smooth functions such as `softplus` guard their rounding with `max`, under a smooth rule.
        return "relu" in str(equation.params.get("call_jaxpr"))[:80]
    for inner in core.jaxprs_in_params(equation.params):
        varying = inner.invars
        if len(varying) == len(touched):
            varying = [variable for variable, hit in zip(varying, touched, strict=True) if hit]
        if any(_kinked(inner, varying)):
            return True
    return False
