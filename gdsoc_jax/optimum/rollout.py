"""Run whole batches, with given inputs or under a law, and judge the integration error."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gdsoc_jax.model.equations import Mesh, Model
from gdsoc_jax.optimum import stage
from gdsoc_jax.optimum.lanes import Lanes
from gdsoc_jax.runtime.chunks import chunk_width

# These bound the coarse run, and the fine one is reported. Even where a kink leaves only second
# order, its error is a third of the difference, so costs are right to 1e-6.
COST_TOLERANCE = 2.5e-6
STATE_TOLERANCE = 1e-4

Parameters = Float[Array, "interval parameter scenario"]


class Rollout(NamedTuple):
    """The scenario is the last axis inside compiled code, and the first in NumPy."""

    cost: Any
    magnitude: Any
    """The sum of the sizes of the cost's parts, which cancellation cannot shrink."""
    running: Any
    states: Any
    reach: Any
    """The largest size of each state."""
    measurements: Any
    inputs: Any
    limits: Any
    worst: Any
    """The largest value of each named limit."""
    notes: Any
    """What the policy recorded at each interval."""
    attempts: Any
    """The integration steps tried in each interval."""


def rollout(
    model: Model, policy: Callable[..., Any], memory: Any, p: Parameters, mesh: Mesh
) -> Rollout:
    """Simulate; `policy(memory, k, state, p)` gives (memory, scaled inputs, a note to record)."""

    def interval(carry: Any, now: tuple[Array, Lanes]) -> tuple[Any, Any]:
        (state, memory), (k, p) = carry, now
        memory, inputs, note = policy(memory, k, state, p)
        z = jnp.concatenate([state, inputs])
        step = _advance(model, k, z, p, mesh)
        measured = stage.observe(model, 0, k, z, p)[:, 0]
        return (step.state, memory), (step, measured, inputs, note)

    first = stage.start(model, p[0])
    (last, _), (path, measured, inputs, notes) = jax.lax.scan(
        interval, (first, memory), (jnp.arange(len(p)), p)
    )
    ends = stage.finish(model, 0, last, p[-1])[:, 0]
    states = jnp.concatenate([first[None], path.state])
    worst = jnp.concatenate([ends[1:], path.worst.max(0)])
    sound = (
        jnp.isfinite(states).all((0, 1))
        & jnp.isfinite(measured).all((0, 1))
        & jnp.isfinite(worst).all(0)
    )
    cost = ends[0] + path.cost.sum((0, 1))
    return Rollout(
        cost=jnp.where(sound & jnp.isfinite(cost), cost, jnp.nan),
        magnitude=jnp.abs(ends[0]) + jnp.abs(path.cost).sum((0, 1)),
        running=path.cost.sum((0, 1)),
        states=states,
        reach=jnp.abs(states).max(0),
        measurements=measured,
        inputs=inputs,
        limits=jnp.concatenate([ends[1:], path.limits.reshape(-1, p.shape[-1])]),
        worst=worst,
        notes=notes,
        attempts=path.attempts,
    )


def settle(
    model: Model,
    run: Callable[[Any, int], Rollout],
    steps: int,
    floor: float,
    most: int | None = None,
) -> tuple[np.ndarray, Rollout]:
    """Double the steps, for the rows that need it, until doubling again changes nothing.

    `run(rows, steps)` simulates, scenario first. Returns the steps that were enough for each row
    (0 if none up to `most` were), and the values from twice as many.
    """
    coarse = run(slice(None), steps)
    if model.kind != "continuous":
        return steps * np.isfinite(coarse.cost), coarse
    whole = fine = run(slice(None), 2 * steps)
    rows, needed = np.arange(len(fine.cost)), np.zeros(len(fine.cost), dtype=int)
    while True:
        enough = _agree(coarse, fine, floor)
        needed[rows[enough]] = steps
        rows, steps = rows[~enough], 2 * steps
        if not len(rows) or steps > (most or most_steps(model)):
            return needed, whole
        coarse, fine = jax.tree.map(lambda a, open_=~enough: a[open_], fine), run(rows, 2 * steps)
        for target, source in zip(jax.tree.leaves(whole), jax.tree.leaves(fine), strict=True):
            target[rows] = source


@np.errstate(all="ignore")
def _agree(coarse: Rollout, fine: Rollout, floor: float) -> np.ndarray:
    """Where the cost is zero by cancellation, it is enough that the states agree to nine digits.

    `floor` is a cost too small to matter.
    """
    drift = np.abs(coarse.states - fine.states)
    drift /= (fine.reach + 1e-10 * fine.reach.max(1, keepdims=True) + 1e-300)[:, None]
    drift = drift.reshape(len(drift), -1).max(1)
    change = np.abs(coarse.cost - fine.cost)
    exact = (
        (drift <= 1e-9)
        & np.isfinite(change)
        & (np.abs(coarse.running - fine.running) <= 1e-9 * fine.magnitude + floor)
    )
    return (drift <= STATE_TOLERANCE) & (
        (change <= COST_TOLERANCE * fine.magnitude + floor) | exact
    )


def most_steps(model: Model) -> int:
    """Steps between check points beyond which refining is given up."""
    if model.kind != "continuous":
        return 1
    return 32 if model.adaptive else max(1024 // model.checks, 32)


def tape_capacity(attempts: float, least: int = 160) -> int:
    """Room for the steps of one interval. It has few values, since each is compiled for."""
    capacity = least
    while capacity < attempts + 8:
        capacity *= 6
    return capacity


def lane_width(model: Model, order: int, many: bool = False) -> int:
    """Scenarios in a chunk, for work with derivatives of this order.

    On an adaptive mesh a chunk waits for its slowest scenario, so it is wide only for `many`.
    """
    terms = stage.jets_of(model, min(order, 1) if model.adaptive else order).terms
    moves, columns = model.signals.shape
    dense = moves * (columns + model.limit_rows) // 4 if order == 2 else columns
    return chunk_width(
        8 * terms * (len(model.states) + 1) + dense,
        128 if not model.adaptive else 64 // (1 + order) if many else 16,
    )


def per_interval(model: Model, table: np.ndarray) -> np.ndarray:
    """A view of the parameter table with a row for every interval, so that one shape compiles."""
    return np.broadcast_to(table, (len(table), model.signals.intervals, table.shape[2]))


def lanes_last(array: Array) -> Array:
    return jnp.moveaxis(array, 0, -1)


def lanes_first(tree: Any) -> Any:
    return jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0), tree)


def _values(step: stage.Step) -> stage.Step:
    return step._replace(state=step.state[:, 0], cost=step.cost[:, 0], limits=step.limits[:, 0])


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _advance(model: Model, k: Array, z: Lanes, p: Lanes, mesh: Mesh) -> stage.Step:
    """Values only. Its gradient in z is found without differentiating through the solver."""
    return _values(stage.advance(model, 0, k, z, p, mesh))


def _advance_forward(model: Model, *arguments: Any) -> tuple[stage.Step, Any]:
    if model.adaptive:
        return _advance(model, *arguments), arguments
    step = stage.advance(model, 1, *arguments)
    return _values(step), jnp.concatenate(step[:3])[:, 1:]


def _advance_backward(model: Model, kept: Any, weights: stage.Step) -> tuple[Any, ...]:
    if not model.adaptive:
        return None, (kept * jnp.concatenate(weights[:3])[:, None]).sum(0), None, None
    from gdsoc_jax.optimum.sweeps import interval_gradient

    k, z, p, mesh = kept
    return None, interval_gradient(model, k, z, p, mesh, jnp.concatenate(weights[:3])), None, None


_advance.defvjp(_advance_forward, _advance_backward)
