"""Go through a traced function one operation at a time, to look at the values inside it."""

from collections.abc import Generator, Iterator, Sequence
from typing import Any, NamedTuple

from jax.extend import core, source_info_util
from jax.extend.core import ClosedJaxpr, JaxprEqn

from gdsoc_jax.model.tracing import Equations

# These only call the function that they hold.
_CALLS = (
    "jit",
    "pjit",
    "closed_call",
    "custom_jvp_call",
    "custom_vjp_call",
    "checkpoint",
    "remat2",
)


class Known(NamedTuple):
    value: Any
    sources: frozenset[str] = frozenset()
    """The labels of the arguments that it depends on."""


class Operation(NamedTuple):
    equation: JaxprEqn
    inputs: list[Known]
    outputs: list[Known]

    @property
    def name(self) -> str:
        return self.equation.primitive.name


def operations(function: Equations, arguments: Sequence[Known | None]) -> Iterator[Operation]:
    """Each operation that needs none of the `arguments` that are None, inside calls too."""
    return _through(function.jaxpr, arguments)


def line_of(equation: JaxprEqn) -> str:
    """Where the user wrote this operation, as "model.py:12"."""
    return source_info_util.summarize(equation.source_info).split(" (")[0]


def _through(
    closed: ClosedJaxpr, arguments: Sequence[Known | None]
) -> Generator[Operation, None, list[Known | None]]:
    jaxpr, constants = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
    given = [*map(Known, constants), *arguments]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

    def read(variables: Sequence[Any]) -> list[Known | None]:
        return [Known(v.val) if isinstance(v, core.Literal) else known.get(v) for v in variables]

    for equation in jaxpr.eqns:
        inputs, settings = read(equation.invars), equation.params
        if equation.primitive.name in _CALLS:
            outputs = yield from _through(settings.get("jaxpr") or settings["call_jaxpr"], inputs)
            known.update(zip(equation.outvars, outputs, strict=True))
            continue
        for branch in settings.get("branches", ()):
            yield from _through(branch, inputs[1:])
        if len(ready := [each for each in inputs if each is not None]) == len(inputs):
            yield (operation := _applied(equation, ready))
            known.update(zip(equation.outvars, operation.outputs, strict=True))
    return read(jaxpr.outvars)


def _applied(equation: JaxprEqn, inputs: list[Known]) -> Operation:
    values = equation.primitive.bind(*(each.value for each in inputs), **equation.params)
    sources = frozenset().union(*(each.sources for each in inputs))
    values = values if equation.primitive.multiple_results else [values]
    return Operation(equation, inputs, [Known(value, sources) for value in values])
