"""Copy the arrays out of a traced function: they are the user's own, and can be edited later."""

import copy
from typing import Any

from jax.extend import core


def with_own_constants(value: Any) -> Any:
    """A jaxpr, or a part of one, with a copy of every array in it, at any depth."""
    if isinstance(value, core.ClosedJaxpr):
        return core.ClosedJaxpr(_rebuilt(value.jaxpr), list(map(_copied, value.consts)))
    if isinstance(value, core.Jaxpr):
        return _rebuilt(value)
    if isinstance(value, core.Literal):
        return core.Literal(_copied(value.val), value.aval)
    if isinstance(value, tuple | list):
        items = list(map(with_own_constants, value))
        if any(new is not old for new, old in zip(items, value, strict=True)):
            return getattr(value, "_make", type(value))(items)
    return value


def _rebuilt(jaxpr: Any) -> Any:
    equations = [
        equation.replace(
            invars=with_own_constants(equation.invars),
            params={name: with_own_constants(each) for name, each in equation.params.items()},
        )
        for equation in jaxpr.eqns
    ]
    return jaxpr.replace(eqns=equations, outvars=with_own_constants(jaxpr.outvars))


def _copied(constant: Any) -> Any:
    # Not `np.array`, which would lose a weak type.
    return constant if isinstance(constant, int | float | complex) else copy.deepcopy(constant)
