"""Run whole batches, with given inputs or under a law, and judge the integration error."""

import functools
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from gdsoc_jax.model.equations import Mesh, Model
from gdsoc_jax.runtime.arrays import A, Rows
from gdsoc_jax.runtime.chunks import chunk_width, on_cpu
from gdsoc_jax.simulation import stage
from gdsoc_jax.simulation.lanes import Lanes

# These bound the coarse run, and the fine one is reported. Even where a kink leaves only second
# order, its error is a third of the difference, so costs are right to 1e-6.
COST_TOLERANCE = 2.5e-6
STATE_TOLERANCE = 1e-4
_LIBRARY_CALLS = frozenset(
    ["dot_general", "lu", "cholesky", "triangular_solve", "eigh", "qr", "svd", "sort"]
)

Parameters = Float[Array, "interval parameter scenario"]
Memory = TypeVar("Memory")
Policy = Callable[[Memory, Array, Lanes | None, Lanes], tuple[Memory, Lanes, Array | None]]
Tree = TypeVar("Tree")


class Rollout(NamedTuple, Generic[A]):
    """Whole batches. The shapes are those in NumPy: compiled code has the scenario last."""

    cost: Float[A, " scenario"]
    magnitude: Float[A, " scenario"]
    """The sum of the sizes of the cost's parts, which cancellation cannot shrink."""
    running: Float[A, " scenario"]
    states: Float[A, "scenario instant state"]
    reach: Float[A, "scenario state"]
    """The largest size of each state."""
    measurements: Float[A, "scenario interval measurement"]
    inputs: Float[A, "scenario interval input"]
    limits: Float[A, "scenario row"]
    worst: Float[A, "scenario limit"]
    """The largest value of each named limit."""
    sides: Int[A, "scenario interval input"]
    """Under a law, 1 where a move was clipped from above and −1 from below; else None."""
    attempts: Float[A, "scenario interval"]
    """The integration steps tried in each interval."""

    @property
    def clipped(self) -> Bool[A, "scenario interval input"]:
        return self.sides != 0


def rollout(
    model: Model, policy: Policy[Memory], memory: Memory, p: Parameters, mesh: Mesh
) -> Rollout:
    """Simulate; `policy(memory, k, measured, p)` gives (memory, scaled inputs, `Rollout.sides`).

    A steady process is measured after its inputs act, so its policy gets None as `measured`.
    """

    def interval(
        carry: tuple[Lanes, Lanes, Memory], now: tuple[Array, Lanes]
    ) -> tuple[tuple[Lanes, Lanes, Memory], tuple]:
        (state, held, memory), (k, p) = carry, now

        def observed(inputs: Lanes) -> Lanes:
            return stage.observe(model, 0, k, jnp.concatenate([state, inputs]), p)[:, 0]

        before = None if model.kind == "steady" else observed(held)
        memory, inputs, sides = policy(memory, k, before, p)
        step = _advance(model, k, jnp.concatenate([state, inputs]), p, mesh)
        measured = observed(inputs) if before is None else before
        return (step.state, inputs, memory), (step, measured, inputs, sides)

    first, held = stage.start(model, p[0]), stage.held_at_start(model, p.shape[-1])
    (last, _, _), (path, measured, inputs, sides) = jax.lax.scan(
        interval, (first, held, memory), (jnp.arange(len(p)), p)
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
    magnitude = jnp.abs(ends[0]) + jnp.abs(path.cost).sum((0, 1))
    if model.move_cost:
        moving = cost_of_moves(model, inputs)
        cost, magnitude = cost + moving, magnitude + moving
    return Rollout(
        cost=jnp.where(sound & jnp.isfinite(cost), cost, jnp.nan),
        magnitude=magnitude,
        running=path.cost.sum((0, 1)),
        states=states,
        reach=jnp.abs(states).max(0),
        measurements=measured,
        inputs=inputs,
        limits=jnp.concatenate([ends[1:], path.limits.reshape(-1, p.shape[-1])]),
        worst=worst,
        sides=sides,
        attempts=path.attempts,
    )


def cost_of_moves(model: Model, inputs: Float[Array, "interval input scenario"]) -> Array:
    """The `move_cost` of these scaled inputs."""
    weights = np.multiply(model.move_cost, np.square(model.signals.scale))
    return (weights[:, None] * jnp.diff(inputs, axis=0) ** 2).sum((0, 1))


def broken_from_start(
    model: Model, limits: Float[A, "scenario row"], margin: np.ndarray | float = 0.0
) -> Bool[A, "scenario limit"]:
    """For each named limit, whether the initial state breaks it, which no input can mend."""
    fixed = np.append(np.zeros(len(model.terminal_limits.names), bool), model.on_states_alone)
    return (limits[:, : len(fixed)] > margin) & fixed


def settle(
    model: Model,
    run: Callable[[Rows, int], Rollout],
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


def lane_widths(model: Model, order: int) -> tuple[int, int]:
    """Scenarios in a chunk and in one of its tiles, for work with derivatives of this order."""
    terms = stage.jets_of(model, min(order, 1) if model.adaptive else order).terms
    moves, columns = model.signals.shape
    dense = moves * (columns + model.constraint_rows) // 4 if order == 2 else columns
    # A scenario with values alone takes so little that more of them must share a call.
    most = 64 if model.adaptive else 256 if order else 512
    width = chunk_width(8 * terms * (len(model.states) + 1) + dense, most)
    return width, min(_tile(model), width) if on_cpu() else width


def _tile(model: Model) -> int:
    """Narrow where the integration compiles to one function; elsewhere each operation is a call."""
    if model.kind == "continuous" and _LIBRARY_CALLS.isdisjoint(model.advance.contents):
        return 8 if model.adaptive else 16
    return 16 if model.adaptive else 128


def per_interval(model: Model, table: np.ndarray) -> np.ndarray:
    """A view of the parameter table with a row for every interval, so that one shape compiles."""
    return np.broadcast_to(table, (len(table), model.signals.intervals, table.shape[2]))


def lanes_last(array: Array) -> Array:
    return jnp.moveaxis(array, 0, -1)


def lanes_first(tree: Tree) -> Tree:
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
    from gdsoc_jax.simulation.sweeps import interval_gradient

    k, z, p, mesh = kept
    return None, interval_gradient(model, k, z, p, mesh, jnp.concatenate(weights[:3])), None, None


_advance.defvjp(_advance_forward, _advance_backward)
