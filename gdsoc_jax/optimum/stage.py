"""One interval of any kind of process, as jets in z = (state, scaled input)."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from gdsoc_jax.model.equations import Model
from gdsoc_jax.model.tracing import Equations
from gdsoc_jax.optimum.jets import Jet, Jets, Lanes
from gdsoc_jax.optimum.roots import find_root


class Step(NamedTuple):
    state: Jet
    cost: Jet
    limits: Jet
    """Path limits at each check point, by point and then by name."""
    worst: Jet
    """The largest value of each path limit over all integration steps."""


def carried(model: Model) -> int:
    """States that pass from one interval to the next."""
    return 0 if model.kind == "steady" else len(model.states)


def jets_of(model: Model, order: int) -> Jets:
    return Jets(order, carried(model) + len(model.signals.inputs))


def start(model: Model, p: Lanes) -> Lanes:
    """The initial state."""
    return Jets(0, 0).push(lambda z, p: model.initial(0, (), (), p), (), p)[: carried(model), 0]


def observe(model: Model, order: int, k: Array, z: Lanes, p: Lanes) -> Jet:
    """The measurements of interval k."""
    jets = jets_of(model, order)
    return jets.push(_on_scaled(model, model.measure, time_of(model, k)), list(jets.seed(z)), p)


def finish(model: Model, order: int, state: Lanes, p: Lanes) -> Jet:
    """The terminal cost, then the terminal limits."""
    jets = Jets(order, len(state))

    def ends(x: Any, p: Any) -> list[Any]:
        return model.terminal(0, x, (), p) + model.terminal_limits(0, x, (), p)

    if model.kind == "steady":
        return jnp.zeros((1, jets.terms, p.shape[1]))
    return jets.push(ends, list(jets.seed(state)), p)


def advance(model: Model, order: int, k: Array, z: Lanes, p: Lanes, steps: Array) -> Step:
    """Hold the input over interval k, with `steps` integration steps between check points."""
    jets, size = jets_of(model, order), carried(model)
    seeded = jets.seed(z)
    inputs, zero = list(seeded[size:]), jnp.zeros_like(seeded[:1])

    def of(equations: Equations, t: Any, state: Jet) -> Jet:
        return jets.push(_on_scaled(model, equations, t), [*state[:size], *inputs], p)

    if model.kind != "continuous":
        state = of(model.advance, k, seeded) if size else seeded[:0]
        limits = of(model.path_limits, k, seeded)
        return Step(state, of(model.running, k, seeded) if model.running else zero, limits, limits)

    # Importing Diffrax takes longer than a small study whose compiled code is cached.
    from gdsoc_jax.optimum.integrate import integrate

    def rates(t: Array, state: Jet) -> Jet:
        parts = [_on_scaled(model, part, t) for part in (model.advance, model.running) if part]
        return jets.push(
            lambda z, p: [r for part in parts for r in part(z, p)], [*state[:size], *inputs], p
        )

    def watch(t: Array, state: Jet) -> Jet:
        return of(model.path_limits, t, state)

    length = model.signals.duration / model.signals.intervals / model.checks

    def segment(state: Jet, index: Array) -> tuple[Jet, Any]:
        begin = time_of(model, k) + index * length
        state, worst = integrate(model.solver, order, rates, watch, state, begin, length, steps)
        return state, (watch(begin + (1 - 1e-11) * length, state), worst)

    first = jnp.concatenate([seeded[:size], zero]) if model.running else seeded[:size]
    last, watched = jax.lax.scan(segment, first, jnp.arange(model.checks))
    points, worsts = watched
    opening = watch(time_of(model, k) + 1e-11 * length, first)
    # A limit on states alone was checked at this instant already, as the previous interval ended.
    repeated = ~np.array(model.path_limits.depends_on(slice(1 + size, 1 + jets.size)), dtype=bool)
    never = jnp.zeros_like(opening).at[:, 0].set(-jnp.inf)
    opening = jnp.where(repeated[:, None, None] & (k > 0), never, opening)
    limits = jnp.concatenate([opening, *points])
    worst = jnp.take_along_axis(worsts, jnp.argmax(worsts[:, :, :1], 0, keepdims=True), 0)[0]
    return Step(last[:size], last[size:] if model.running else zero, limits, worst)


def time_of(model: Model, k: Any) -> Any:
    """The time that the model's functions get at the start of interval k."""
    if model.kind == "continuous":
        return k * model.signals.duration / model.signals.intervals
    return k


def steady_state(model: Model, u: Sequence[Any], p: Sequence[Any]) -> Sequence[Any]:
    """The states of one scenario of a steady process."""
    if not model.states:
        return ()
    guess = jnp.stack(model.initial(0, (), (), p))
    return tuple(
        find_root(
            lambda x: jnp.stack(model.advance(0, tuple(x), u, p)), guess, 1e-3 * jnp.abs(guess)
        )
    )


def _on_scaled(model: Model, equations: Equations, t: Any) -> Callable[[Any, Any], list[Any]]:
    def function(z: Any, p: Any) -> list[Any]:
        u = [v * scale for v, scale in zip(z[carried(model) :], model.signals.scale, strict=True)]
        x = steady_state(model, u, p) if model.kind == "steady" else z[: carried(model)]
        return equations(t, x, u, p)

    return function
