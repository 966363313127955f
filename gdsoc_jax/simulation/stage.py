"""One interval of any kind of process, as jets in z = (state, scaled input)."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from gdsoc_jax.model.equations import EDGE, Mesh, Model
from gdsoc_jax.model.tracing import Equations
from gdsoc_jax.runtime.arrays import Scalars, Time
from gdsoc_jax.simulation.even_mesh import integrate
from gdsoc_jax.simulation.jets import Jet, Jets
from gdsoc_jax.simulation.lanes import Lanes, Matrices
from gdsoc_jax.simulation.roots import find_root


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


def held_at_start(model: Model, lanes: int) -> Lanes:
    """The scaled inputs that the first measurement sees: their lower bounds."""
    lower = model.signals.scaled_bounds[0][: len(model.signals.inputs)]
    return jnp.broadcast_to(lower[:, None], (len(lower), lanes))


def observe(model: Model, order: int, k: Array, z: Lanes, p: Lanes) -> Jet:
    """The measurements of interval k. A batch's z has the inputs that were held up to then."""
    jets = jets_of(model, order)
    return jets.push(_on_scaled(model, model.measure, time_of(model, k)), list(jets.seed(z)), p)


def finish(model: Model, order: int, state: Lanes, p: Lanes) -> Jet:
    """The terminal cost, then the terminal limits."""
    jets = Jets(order, len(state))

    def ends(x: Scalars, p: Scalars) -> list[Array]:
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

    def of(equations: Equations, t: Time, state: Jet) -> Jet:
        return jets.push(_on_scaled(model, equations, t), [*state[:size], *inputs], p)

    if model.kind != "continuous":
        state = of(model.advance, k, seeded) if size else seeded[:0]
        cost = of(model.running, k, seeded) if model.running else zero
        limits = of(model.path_limits, k, seeded)
        return Step(state, cost, limits, limits[:, 0], attempts)

    first = jnp.concatenate([seeded[:size], zero]) if model.running else seeded[:size]
    opening = opening_limits(model, order, k, z, p)
    if model.adaptive:
        # Importing Diffrax takes longer than a small study whose compiled code is cached.
        from gdsoc_jax.simulation.adaptive import Field, follow

        found = follow(Field(model, z[size:], p), k, first[:, 0], mesh)
        last, points, attempts = found.y[:, None], found.limits[:, :, None], found.attempts
        worst = jnp.maximum(found.worst, opening[:, 0])
    else:
        last, points, worst = integrate(
            model, jets, time_of(model, k), first, seeded[size:], p, mesh
        )
    limits = jnp.concatenate([opening, *points])
    cost = last[size:] if model.running else zero
    return Step(last[:size], cost, limits, worst, attempts.astype(float))


def opening_limits(model: Model, order: int, k: Array, z: Lanes, p: Lanes) -> Jet:
    """The path limits as interval k opens.

    One on states alone is −∞ there, since it was checked as the previous interval ended.
    """
    jets = jets_of(model, order)
    t = time_of(model, k) + EDGE * time_of(model, 1) / model.checks
    limits = jets.push(_on_scaled(model, model.path_limits, t), list(jets.seed(z)), p)
    never = jnp.zeros_like(limits).at[:, 0].set(-jnp.inf)
    return jnp.where(model.on_states_alone[:, None, None] & (k > 0), never, limits)


def time_of(model: Model, k: Time) -> Time:
    """The time that the model's functions get at the start of interval k."""
    if model.kind == "continuous":
        return k * model.signals.duration / model.signals.intervals
    return k


def steady_state(model: Model, u: Scalars, p: Scalars) -> Scalars:
    """The states of one scenario of a steady process."""
    if not model.states:
        return ()
    guess = jnp.stack(model.initial(0, (), (), p))
    return tuple(
        find_root(
            lambda x: jnp.stack(model.advance(0, tuple(x), u, p)), guess, 1e-3 * jnp.abs(guess)
        )
    )


def _on_scaled(
    model: Model, equations: Equations, t: Time
) -> Callable[[Scalars, Scalars], list[Array]]:
    def function(z: Scalars, p: Scalars) -> list[Array]:
        u = [v * scale for v, scale in zip(z[carried(model) :], model.signals.scale, strict=True)]
        x = steady_state(model, u, p) if model.kind == "steady" else z[: carried(model)]
        return equations(t, x, u, p)

    return function
