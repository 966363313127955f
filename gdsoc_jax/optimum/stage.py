"""One interval of any kind of process, as jets in z = (state, scaled input)."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from gdsoc_jax.model.equations import EDGE, Mesh, Model
from gdsoc_jax.model.tracing import Equations
from gdsoc_jax.optimum.jets import Apart, Jet, Jets
from gdsoc_jax.optimum.lanes import Lanes, Matrices
from gdsoc_jax.optimum.roots import find_root


class Step(NamedTuple):
    state: Jet
    cost: Jet
    limits: Jet
    """Path limits at each check point, by point and then by name."""
    worst: Lanes
    """The largest value of each path limit over all integration steps."""
    attempts: Array
    """The integration steps that each scenario tried."""


class Curved(NamedTuple):
    """An interval's outputs (next state, cost, path limits) with their derivatives in z."""

    values: Lanes
    jacobian: Matrices
    slope: Lanes
    """Of a weighted sum of the outputs, as is the Hessian."""
    hessian: Matrices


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


def advance(model: Model, order: int, k: Array, z: Lanes, p: Lanes, mesh: Mesh) -> Step:
    """Hold the input over interval k. An adaptive mesh gives values only: see `sweeps`."""
    jets, size = jets_of(model, order), carried(model)
    seeded = jets.seed(z)
    inputs, zero = list(seeded[size:]), jnp.zeros_like(seeded[:1])
    attempts = jnp.full(z.shape[1], model.checks * mesh.steps, float)

    def of(equations: Equations, t: Any, state: Jet) -> Jet:
        return jets.push(_on_scaled(model, equations, t), [*state[:size], *inputs], p)

    if model.kind != "continuous":
        state = of(model.advance, k, seeded) if size else seeded[:0]
        cost = of(model.running, k, seeded) if model.running else zero
        limits = of(model.path_limits, k, seeded)
        return Step(state, cost, limits, limits[:, 0], attempts)

    # Importing Diffrax takes longer than a small study whose compiled code is cached.
    from gdsoc_jax.optimum.adaptive import Field, follow
    from gdsoc_jax.optimum.integrate import integrate

    def rates(t: Array, state: Apart) -> Apart:
        parts = [_on_scaled(model, part, t) for part in (model.advance, model.running) if part]
        return jets.push_apart(
            lambda z, p: [r for part in parts for r in part(z, p)],
            [*state[:size], *jets.apart(inputs)],
            p,
        )

    def watch(t: Array, state: Jet) -> Jet:
        return of(model.path_limits, t, state)

    length = model.signals.duration / model.signals.intervals / model.checks

    def segment(state: Jet, index: Array) -> tuple[Jet, Any]:
        begin = time_of(model, k) + index * length
        rows, worst = integrate(
            model,
            rates,
            lambda t, y: watch(t, jets.together(y)),
            jets.apart(state),
            begin,
            length,
            mesh.steps,
        )
        state = jets.together(rows)
        return state, (watch(begin + (1 - EDGE) * length, state), worst)

    first = jnp.concatenate([seeded[:size], zero]) if model.running else seeded[:size]
    opening = opening_limits(model, order, k, z, p)
    if model.adaptive:
        found = follow(Field(model, z[size:], p), k, first[:, 0], mesh)
        last, points, attempts = found.y[:, None], found.limits[:, :, None], found.attempts
        worst = jnp.maximum(found.worst, opening[:, 0])
    else:
        last, (points, worsts) = jax.lax.scan(segment, first, jnp.arange(model.checks))
        worst = worsts.max(0)
    limits = jnp.concatenate([opening, *points])
    cost = last[size:] if model.running else zero
    return Step(last[:size], cost, limits, worst, attempts.astype(float))


def opening_limits(model: Model, order: int, k: Array, z: Lanes, p: Lanes) -> Jet:
    """The path limits as interval k opens.

    One on states alone is −∞ there, since it was checked as the previous interval ended.
    """
    jets, size = jets_of(model, order), carried(model)
    t = time_of(model, k) + EDGE * time_of(model, 1) / model.checks
    limits = jets.push(_on_scaled(model, model.path_limits, t), list(jets.seed(z)), p)
    repeated = ~np.array(model.path_limits.depends_on(slice(1 + size, 1 + jets.size)), dtype=bool)
    never = jnp.zeros_like(limits).at[:, 0].set(-jnp.inf)
    return jnp.where(repeated[:, None, None] & (k > 0), never, limits)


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
