"""Integrate one interval on a mesh that follows each scenario's own solution.

Diffrax takes one step size for its whole state. So each step is posed on τ from 0 to 1, with the
rates multiplied by each scenario's own step. A step always divides what is left before the next
stop into equal parts: the mesh then stays put under a small change of the inputs, the cost is
smooth there, and `sweeps` can give its exact derivatives.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from gdsoc_jax.model.equations import EDGE, Mesh, Model
from gdsoc_jax.model.tracing import Equations
from gdsoc_jax.runtime.arrays import Scalars
from gdsoc_jax.simulation import lanes
from gdsoc_jax.simulation.events import next_event
from gdsoc_jax.simulation.implicit import FAILED, MOST_ITERATIONS, LaneChord
from gdsoc_jax.simulation.lanes import Lanes, Matrices
from gdsoc_jax.simulation.solvers import solver_of
from gdsoc_jax.simulation.tableau import Tableau, tableau_of

# A state is followed relative to its value, down to this share of its typical size.
_SMALLEST_SHARE = 1e-2
# The share of a step's error that is left to the iteration for an implicit stage.
_STAGE_SHARE = 3e-2
# A new step aims a little inside the tolerance, and changes by a bounded factor.
_SAFETY, _MOST_SHRINKING, _MOST_GROWTH = 0.85, 0.15, 6.0
# A step this short, as a share of the interval, has met a NaN or a blow-up.
_SHORTEST = 1e-11


@dataclasses.dataclass(frozen=True)
class Field:
    """The equations of a chunk over one interval. y is the states, then the running cost if any."""

    model: Model
    inputs: Lanes
    """Scaled."""
    p: Lanes

    def rates(self, t: Array, *z: Array) -> list[Array]:
        """dy/dt at z = (*y, *inputs)."""
        parts = [part for part in (self.model.advance, self.model.running) if part]
        return self._of(parts, t, z)

    def limits(self, t: Array, *z: Array) -> list[Array]:
        return self._of([self.model.path_limits], t, z)

    def jacobian(self, t: Array, y: Lanes, columns: int) -> Matrices:
        """∂rates/∂z, in the first `columns` entries of z."""
        point = (*y, *self.inputs)
        seeds = lanes.identity(len(point), columns, len(t))
        return jnp.stack(lanes.along(functools.partial(self.rates, t), point, list(seeds)))

    def _of(self, parts: Sequence[Equations], t: Array, z: Sequence[Array]) -> list[Array]:
        size, scale = len(self.model.states), self.model.signals.scale

        def one(t: Array, z: Scalars, p: Scalars) -> list[Array]:
            u = [v * unit for v, unit in zip(z[-len(scale) :], scale, strict=True)]
            return [value for part in parts for value in part(t, z[:size], u, p)]

        return jax.vmap(one)(t, tuple(z), tuple(self.p))


class Tape(NamedTuple):
    """Every attempted step of an interval. One that was rejected, or not needed, has length 0."""

    length: Float[Array, "step scenario"]
    times: Float[Array, "step stage scenario"]
    """Of each stage, and then of the step's end."""
    points: Float[Array, "step stage state scenario"]
    """The same, for y."""
    check: Int[Array, "step scenario"]
    """The check point that the step arrived at, or −1."""


class Followed(NamedTuple):
    y: Lanes
    """NaN where the interval could not be finished."""
    limits: Float[Array, "check limit scenario"]
    worst: Lanes
    attempts: Int[Array, " scenario"]
    tape: Tape | None


class _Leg(NamedTuple):
    """The stretch that a scenario is on, from one stop to the next."""

    begin: Array
    end: Array
    to_event: Array
    """Whether it ends at an event, or else at an even check point."""
    checks: Array
    events: Array
    """How many of each are behind."""


class _Walk(NamedTuple):
    t: Array
    wanted: Array
    """The step that the error estimate asks for."""
    leg: _Leg
    found: Followed
    attempt: Array


def blank_tape(model: Model, width: int) -> Tape:
    capacity, stages = model.tape, len(tableau_of(model).b) + 1
    return Tape(
        jnp.zeros((capacity, width)),
        jnp.zeros((capacity, stages, width)),
        jnp.zeros((capacity, stages, model.integrated, width)),
        jnp.zeros((capacity, width), int),
    )


def follow(field: Field, k: Array, y: Lanes, mesh: Mesh, tape: Tape | None = None) -> Followed:
    """Integrate interval k from y, and write the steps over those on `tape`, if one is given."""
    model, width, tableau = field.model, y.shape[1], tableau_of(field.model)
    span = model.signals.duration / model.signals.intervals
    longest = span / model.even_checks / mesh.steps
    most = mesh.attempts if tape is None else len(tape.length)

    def unfinished(walk: _Walk) -> Array:
        return (walk.leg.checks < model.even_checks) & (walk.wanted > _SHORTEST * span)

    def attempt(walk: _Walk) -> _Walk:
        found, active, leg = walk.found, unfinished(walk), walk.leg
        left = leg.end - walk.t
        parts = jnp.maximum(jnp.ceil(left / jnp.minimum(walk.wanted, longest) - 1e-6), 1)
        length = jnp.where(active, left / parts, 0)

        def time(share: ArrayLike) -> Array:
            # A model that switches exactly at a stop must be read on this side of it.
            edge = EDGE * span
            return jnp.clip(walk.t + share * length, leg.begin + edge, leg.end - edge)

        after, increments, excess = _trial(field, mesh, time, length, found.y)
        accepted = active & (excess <= 1)
        arrived = accepted & (parts == 1)
        wanted = _next_length(tableau, length, excess, accepted, walk.wanted)
        y = jnp.where(accepted, after, found.y)
        check = jnp.where(arrived, _check_at_end(model, leg), -1)
        if found.tape is not None:
            shares = np.append(tableau.c, 1)[:, None]
            points = jnp.where(accepted, _points(tableau, found.y, increments, y), found.y)
            entry = Tape(jnp.where(accepted, length, 0), time(shares), points, check)
            written = (
                old.at[walk.attempt].set(new) for old, new in zip(found.tape, entry, strict=True)
            )
            found = found._replace(tape=Tape(*written))
        if model.path_limits.names:
            now = jnp.stack(field.limits(time(1), *y, *field.inputs))
            here = np.arange(model.checks)[:, None, None] == check
            found = found._replace(
                limits=jnp.where(here, now, found.limits),
                worst=jnp.where(accepted, jnp.maximum(found.worst, now), found.worst),
            )
        return _Walk(
            jnp.where(arrived, leg.end, walk.t + accepted * length),
            jnp.where(active, wanted, walk.wanted),
            _next_leg(field, k, leg, arrived),
            found._replace(y=y, attempts=found.attempts + active),
            walk.attempt + 1,
        )

    nothing = jnp.full((model.checks, len(model.path_limits.names), width), -jnp.inf)
    opening, none = jnp.full(width, k * span, float), jnp.zeros(width, int)
    everyone = jnp.ones(width, bool)
    first = _Walk(
        opening,
        jnp.where(jnp.isfinite(y).all(0), longest, 0),
        _next_leg(field, k, _Leg(opening, opening, ~everyone, none - 1, none), everyone),
        Followed(y, nothing, nothing[0], jnp.zeros(width, int), tape),
        jnp.array(0),
    )
    walk = jax.lax.while_loop(lambda w: unfinished(w).any() & (w.attempt < most), attempt, first)
    finished = walk.leg.checks == model.even_checks
    return walk.found._replace(y=jnp.where(finished, walk.found.y, jnp.nan))


def _trial(
    field: Field, mesh: Mesh, time: Callable[[ArrayLike], Array], length: Array, y: Lanes
) -> tuple[Lanes, Float[Array, "stage state scenario"], Float[Array, " scenario"]]:
    """A step's end and stages, and its error over what is allowed: infinite if it is no good."""
    floor = _SMALLEST_SHARE * mesh.sizes[:, None]
    allowed = mesh.tolerance * (floor + jnp.abs(y))
    after, error, increments = _step(field, time, length, y, _STAGE_SHARE * allowed)
    allowed = jnp.maximum(allowed, mesh.tolerance * jnp.abs(after))
    excess = jnp.sqrt(((error / allowed) ** 2).sum(0))
    jumped = _jumped_zero(field, time(1), y, after, mesh.tolerance * floor)
    solved = (jnp.abs(increments) < FAILED / 2).all((0, 1))
    return after, increments, jnp.where(solved, jnp.where(jumped, jnp.inf, excess), jnp.inf)


def _next_length(
    tableau: Tableau, length: Array, excess: Array, accepted: Array, before: Array
) -> Array:
    """The step that the error asks for, where `before` was asked for last time."""
    factor = jnp.fmax(_SAFETY * excess ** (-1 / tableau.order), _MOST_SHRINKING)
    wanted = length * jnp.minimum(factor, _MOST_GROWTH)
    # A step that a stop cut short says nothing against a longer one.
    return jnp.where(accepted & (factor > 1), jnp.maximum(wanted, before), wanted)


def _next_leg(field: Field, k: Array, leg: _Leg, arrived: Array) -> _Leg:
    """The leg after this one for the scenarios that have `arrived`, in interval k."""
    model, signals = field.model, field.model.signals
    checks = leg.checks + (arrived & ~leg.to_event)
    begin = jnp.where(arrived, leg.end, leg.begin)
    share = jnp.minimum(checks + 1, model.even_checks).astype(float) / model.even_checks
    end, to_event = (k + share) * signals.duration / signals.intervals, leg.to_event
    if model.most_events is not None:
        looking = arrived & (checks < model.even_checks)
        old = (leg.end, leg.to_event)
        new = jax.lax.cond(
            looking.any(), lambda: next_event(model, field.p, begin, end), lambda: old
        )
        end, to_event = (jnp.where(looking, *pair) for pair in zip(new, old, strict=True))
    return _Leg(begin, end, to_event, checks, leg.events + (arrived & leg.to_event))


def _check_at_end(model: Model, leg: _Leg) -> Array:
    """The even check points come first, and then the events, for as many as there is room."""
    index = jnp.where(leg.to_event, model.even_checks + leg.events, leg.checks)
    return jnp.where(index < model.checks, index, -1)


def _step(
    field: Field, time: Callable[[ArrayLike], Array], length: Array, y: Lanes, atol: Lanes
) -> tuple[Lanes, Lanes, Float[Array, "stage state scenario"]]:
    """One Diffrax step: the next y, its estimated error, and each stage's increment."""
    solver, tableau = solver_of(field.model), tableau_of(field.model)

    def increment(share: ArrayLike, y: Lanes, args: None = None) -> Lanes:
        return length * jnp.stack(field.rates(time(share), *y, *field.inputs))

    term, zero, one = diffrax.ODETerm(increment), jnp.array(0.0), jnp.array(1.0)
    if not tableau.implicit:
        memory = solver.init(term, zero, one, y, None)
    else:
        unit = lanes.identity(len(y), len(y), len(length))
        matrix = unit - tableau.diagonal[-1] * length * field.jacobian(time(0), y, len(y))
        finder = LaneChord(inverse=lanes.inverse(matrix), atol=atol / tableau.diagonal[-1])
        solver = eqx.tree_at(
            lambda s: (s.root_finder, s.root_find_max_steps), solver, (finder, MOST_ITERATIONS + 1)
        )
        # The first stage is explicit. Handing it over keeps it away from the root finder.
        opening = increment(0, y)
        memory = (jnp.array(False), jnp.where(jnp.abs(opening) < FAILED, opening, FAILED))
    after, error, dense, _, _ = solver.step(term, zero, one, y, None, memory, False)
    return after, error, dense["k"]


def _jumped_zero(field: Field, t: Array, before: Lanes, after: Lanes, margin: Lanes) -> Array:
    """Whether a step took a state below zero, though its rate at zero does not lead there.

    A rate such as S/(K + S) turns within a tiny K of zero and is smooth again beyond, so the error
    estimate cannot see that a step has leapt the corner where a substrate runs out.
    """
    crossed = (before >= -margin) & (after < -margin)

    def turns_back() -> Array:
        rates = jnp.stack(field.rates(t, *jnp.where(crossed, 0, after), *field.inputs))
        return (crossed & (rates >= 0)).any(0)

    return jax.lax.cond(crossed.any(), turns_back, lambda: jnp.zeros(len(t), bool))


def _points(tableau: Tableau, y: Lanes, increments: Array, after: Lanes) -> Array:
    weights = (tableau.lower + np.diag(tableau.diagonal))[:, :, None, None]
    stages = y + sum(weights[:, j] * each for j, each in enumerate(increments[: len(weights)]))
    return jnp.concatenate([stages, after[None]])
