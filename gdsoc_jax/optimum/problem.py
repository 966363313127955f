"""The compiled questions that the optimizer asks about many scenarios, from NumPy's side."""

import dataclasses
from typing import Any, Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from gdsoc_jax.model.equations import MOST_ATTEMPTS, Mesh, Model
from gdsoc_jax.optimum.moves import evened, with_moves, with_rates
from gdsoc_jax.optimum.packing import packing_of
from gdsoc_jax.runtime.arrays import A, Rows
from gdsoc_jax.runtime.tiles import map_tiles
from gdsoc_jax.simulation import riccati
from gdsoc_jax.simulation.condense import Derivatives, by_jets, by_sweeps
from gdsoc_jax.simulation.lanes import Lanes
from gdsoc_jax.simulation.rollout import (
    Rollout,
    broken_from_start,
    lane_widths,
    lanes_first,
    lanes_last,
    per_interval,
    rollout,
    settle,
    tape_capacity,
)


class Expansion(NamedTuple, Generic[A]):
    """The derivatives at a point. `hessian` and `gain` are packed, in the user's units.

    The rest is in scaled inputs. A `row` is one inequality, and a `limit` is all those of one name.
    """

    cost: Float[A, " scenario"]
    gradient: Float[A, "scenario move"]
    hessian: Float[A, "scenario packed"]
    gain: Float[A, "scenario packed_gain"]
    limits: Float[A, "scenario row"]
    normals: Float[A, "scenario row move"]
    step: Float[A, "scenario move"]
    """The Newton step with `held` moves fixed: NaN unless the rest is positive definite, and
    always with move costs or a free time."""
    held: Bool[A, "scenario move"]
    curvature: Float[A, " scenario"]
    """A typical change of the cost over an input's whole range."""
    finite: Bool[A, " scenario"]
    steepness: Float[A, "scenario limit"]
    """For each named limit, its largest slope in any move."""
    attempts: Float[A, "scenario interval"]
    """The steps that an adaptive mesh tried in each interval."""


def by_name(model: Model, rows: Any, combine: str = "max") -> Any:
    """One value for each named constraint (N, names), from one for each inequality (N, rows)."""
    xp = jnp if isinstance(rows, jax.Array) else np
    ending, along = len(model.terminal_limits.names), len(model.path_limits.names)
    paths = [rows[:, ending + index : model.limit_rows : along] for index in range(along)]
    rates = xp.split(rows[:, model.limit_rows :], len(model.rated), 1) if model.rated else []
    named = [getattr(part, combine)(1) for part in (*paths, *rates)]
    return xp.column_stack([rows[:, :ending], *named])


def lost_from_start(
    model: Model, limits: np.ndarray, margin: np.ndarray
) -> Bool[np.ndarray, "scenario name"]:
    """For each named constraint, whether the initial state breaks it by more than `margin`."""
    broken = broken_from_start(model, limits, margin[:, : len(model.limits)])
    return np.pad(broken, [(0, 0), (0, len(model.rated))]) if model.rated else broken


def lagrangian_slope(at: Expansion, multipliers: np.ndarray) -> Float[np.ndarray, "scenario move"]:
    """The gradient of cost + multipliers · limits."""
    return at.gradient + np.einsum("sr,srm->sm", multipliers, at.normals)


class Course(NamedTuple):
    """What an adaptive run leaves for the derivatives there. One that failed has NaN states."""

    states: Float[np.ndarray, "scenario instant state"]
    attempts: Float[np.ndarray, "scenario interval"]

    @classmethod
    def of(cls, run: Rollout) -> "Course":
        failed = np.isnan(run.cost)[:, None]
        return cls(np.where(failed[:, None], np.nan, run.states), run.attempts * ~failed)


class Checked(NamedTuple):
    """Values from twice the steps, and the steps that were enough: 0 if none were."""

    steps: Int[np.ndarray, " scenario"]
    taken: Float[np.ndarray, " scenario"]
    """Those steps for a whole interval; on an adaptive mesh, for the hardest one."""
    cost: Float[np.ndarray, " scenario"]
    measurements: Float[np.ndarray, "scenario interval measurement"]
    limits: Float[np.ndarray, "scenario row"]
    worst: Float[np.ndarray, "scenario limit"]


@dataclasses.dataclass(frozen=True)
class Problem:
    """A model and a table of parameters, one row for each scenario."""

    model: Model
    table: Float[np.ndarray, "scenario interval parameter"]
    """With one interval, if no parameter changes during the batch."""
    cost_scale: float | None = None
    cost_floor: float = 0.0
    """A cost too small to matter."""

    def on(self, table: np.ndarray) -> "Problem":
        return dataclasses.replace(self, table=table)

    def take(self, rows: Rows) -> "Problem":
        return self.on(self.table[rows])

    def repeated(self, count: int) -> "Problem":
        """The first scenario, so many times."""
        return self.take(np.zeros(count, int))

    def expand(
        self, v: np.ndarray, multipliers: np.ndarray, steps: int, course: Course | None = None
    ) -> Expansion:
        """The derivatives at `v`. An adaptive mesh uses the `course` there, if it is known."""
        model, widths = self.model, lane_widths(self.model, 2)
        rows = (v, multipliers, per_interval(model, self.table))
        if not model.adaptive:
            return map_tiles(_expand, model, model.mesh(steps), rows, *widths)
        states, attempts = course or Course.of(self.run(v, steps))
        taped = model.replace(tape=tape_capacity(attempts.max()))
        found = map_tiles(_expand_adaptive, taped, model.mesh(steps), (*rows, states), *widths)
        return found._replace(attempts=attempts)

    def run(self, v: np.ndarray, steps: int, attempts: int = MOST_ATTEMPTS) -> Rollout:
        """Open-loop batches, scenario first."""
        rows, mesh = (v, per_interval(self.model, self.table)), self.model.mesh(steps, attempts)
        return map_tiles(_run, self.model, mesh, rows, *lane_widths(self.model, 0))

    def check(
        self, v: np.ndarray, multipliers: np.ndarray, steps: int, most: int | None = None
    ) -> Checked:
        """Accurate values at `v`. The cost is the Lagrangian, which the optimum moves with."""

        def priced(rows: Rows, steps: int) -> Rollout:
            run, prices = self.take(rows).run(v[rows], steps), multipliers[rows]
            with np.errstate(all="ignore"):
                return run._replace(
                    cost=run.cost + (prices * np.where(prices > 0, run.limits, 0)).sum(1)
                )

        needed, fine = settle(self.model, priced, steps, self.cost_floor, most)
        # The finer run takes about twice the steps.
        taken = np.ceil(fine.attempts.max(1) / 2) * (needed > 0)
        taken = taken if self.model.adaptive else needed * self.model.checks
        return Checked(needed, taken, fine.cost, fine.measurements, fine.limits, fine.worst)


def _run(model: Model, mesh: Mesh, rows: tuple[Array, ...]) -> Rollout:
    v, p = map(lanes_last, rows)
    inputs = v.reshape(len(p), -1, v.shape[-1])
    run = rollout(model, lambda _, k, measured, p: (None, inputs[k], None), None, p, mesh)
    return lanes_first(with_rates(model, v, run))


def _expand(model: Model, mesh: Mesh, rows: tuple[Array, ...]) -> Expansion:
    v, multipliers, p = map(lanes_last, rows)
    found = by_jets(model, v, multipliers[: model.limit_rows], p, mesh)
    return _expansion(model, v, multipliers, found)


def _expand_adaptive(model: Model, mesh: Mesh, rows: tuple[Array, ...]) -> Expansion:
    v, multipliers, p, states = map(lanes_last, rows)
    found = by_sweeps(model, v, multipliers[: model.limit_rows], p, mesh, states)
    return _expansion(model, v, multipliers, found)


def _expansion(model: Model, v: Lanes, multipliers: Lanes, found: Derivatives) -> Expansion:
    signals = model.signals
    cost, gradient, hessian, gain, limits, normals, stages = with_moves(model, v, found)
    lower, upper = signals.scaled_bounds
    slope = evened(signals, (gradient + (multipliers[:, None] * normals).sum(0)).T)
    held = ((lower >= v.T) & (slope > 0)) | ((upper <= v.T) & (slope < 0))
    if signals.free_time or model.move_cost:
        # These tie the intervals together, so the step is left to the subproblem.
        step = jnp.full_like(v.T, jnp.nan)
    else:
        step = riccati.solve(stages, -gradient, held.T).T
    packed = packing_of(signals).pack(hessian, gain)
    # Each row is a dense product, so a NaN or an infinity anywhere shows in any one of its entries.
    total = cost + gradient.sum(0) + hessian[0].sum(0) + gain[:, 0].sum(0) + normals[:, 0].sum(0)
    return Expansion(
        cost,
        gradient.T,
        packed[0],
        packed[1],
        limits.T,
        lanes_first(normals),
        step,
        held,
        jnp.abs(jnp.diagonal(hessian)).mean(1) + jnp.abs(gradient).mean(0),
        jnp.isfinite(total) & (limits < jnp.inf).all(0),
        by_name(model, jnp.abs(normals).max(1).T),
        jnp.zeros((len(cost), 1)),
    )
