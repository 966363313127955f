"""The compiled questions that the optimizer asks about many scenarios, from NumPy's side."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gdsoc_jax.model.equations import Model
from gdsoc_jax.optimum.condense import condense
from gdsoc_jax.optimum.packing import packing_of
from gdsoc_jax.optimum.rollout import (
    Rollout,
    lane_width,
    lanes_first,
    lanes_last,
    per_interval,
    rollout,
    settle,
)
from gdsoc_jax.runtime.chunks import map_rows
from gdsoc_jax.runtime.linalg import each


class Expansion(NamedTuple):
    """Scenario first. `hessian` and `gain` are packed, in the user's units; the rest is scaled."""

    cost: Any
    gradient: Any
    hessian: Any
    gain: Any
    limits: Any
    normals: Any
    step: Any
    """The Newton step with `held` moves fixed: NaN unless the rest is positive definite."""
    held: Any
    curvature: Any
    """A typical change of the cost over an input's whole range."""
    finite: Any


class Checked(NamedTuple):
    """Values from twice the steps, and the steps that were enough: 0 if none were."""

    steps: Any
    cost: Any
    measurements: Any
    limits: Any
    worst: Any


@dataclasses.dataclass(frozen=True)
class Problem:
    """A model and a table of parameters, one row for each scenario."""

    model: Model
    table: np.ndarray
    cost_scale: float | None = None
    cost_floor: float = 0.0

    def take(self, rows: Any) -> "Problem":
        return dataclasses.replace(self, table=self.table[rows])

    def expand(self, v: np.ndarray, multipliers: np.ndarray, steps: int) -> Expansion:
        rows = (v, multipliers, per_interval(self.model, self.table))
        return map_rows(_expand, self.model, np.int64(steps), rows, lane_width(self.model, 2))

    def run(self, v: np.ndarray, steps: int) -> Rollout:
        """Open-loop batches, scenario first."""
        rows = (v, per_interval(self.model, self.table))
        return map_rows(_run, self.model, np.int64(steps), rows, lane_width(self.model, 0))

    def check(
        self, v: np.ndarray, multipliers: np.ndarray, steps: int, most: int | None = None
    ) -> Checked:
        """Accurate values at `v`. The cost is the Lagrangian, which the optimum moves with."""

        def priced(rows: Any, steps: int) -> Rollout:
            run, prices = self.take(rows).run(v[rows], steps), multipliers[rows]
            with np.errstate(all="ignore"):
                return run._replace(
                    cost=run.cost + (prices * np.where(prices > 0, run.limits, 0)).sum(1)
                )

        needed, fine = settle(self.model, priced, steps, self.cost_floor, most)
        return Checked(needed, fine.cost, fine.measurements, fine.limits, fine.worst)


def put(whole: Any, rows: np.ndarray, part: Any) -> None:
    """Write each array of `part` into these rows of its match in `whole`."""
    for target, source in zip(whole, part, strict=True):
        target[rows] = source


def take(whole: Any, rows: Any) -> Any:
    return type(whole)(*(array[rows] for array in whole))


def _run(model: Model, steps: Any, rows: Any) -> Rollout:
    v, p = map(lanes_last, rows)
    inputs = v.reshape(len(p), -1, v.shape[-1])
    return lanes_first(
        rollout(model, lambda _, k, state, p: (None, inputs[k], None), None, p, steps)
    )


def _solve_definite(matrix: Any, right: Any) -> Any:
    return jax.scipy.linalg.cho_solve(
        (jnp.linalg.cholesky(matrix, symmetrize_input=False), True), right
    )


def _expand(model: Model, steps: Any, rows: Any) -> Expansion:
    v, multipliers, p = map(lanes_last, rows)
    cost, gradient, hessian, gain, limits, normals = condense(model, v, multipliers, p, steps)
    lower, upper = (bound[:, None] for bound in model.signals.scaled_bounds)
    slope = gradient + (multipliers[:, None] * normals).sum(0)
    held = ((v <= lower) & (slope > 0)) | ((v >= upper) & (slope < 0))
    free = jnp.where(held[:, None] | held, jnp.eye(len(v))[:, :, None], hessian)
    step = each(_solve_definite, lanes_first(free), jnp.where(held, 0, -gradient).T)
    packed = packing_of(model.signals).pack(hessian, gain)
    total = cost + gradient.sum(0) + hessian.sum((0, 1)) + gain.sum((0, 1)) + normals.sum((0, 1))
    return Expansion(
        cost,
        gradient.T,
        *packed,
        limits.T,
        lanes_first(normals),
        step,
        held.T,
        jnp.abs(jnp.diagonal(hessian)).mean(1) + jnp.abs(gradient).mean(0),
        jnp.isfinite(total) & (limits < jnp.inf).all(0),
    )
