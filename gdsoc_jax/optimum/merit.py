"""Judge a step by the cost plus a weight on each limit's worst excess, and cut it back to suit."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from gdsoc_jax.model.equations import Model
from gdsoc_jax.optimum.direction import Region, predicted_limits, subproblem
from gdsoc_jax.optimum.problem import Course, Expansion, Problem, by_name
from gdsoc_jax.optimum.subproblem import PENALTY, QpStep
from gdsoc_jax.runtime.records import put, take

# A step must deliver this share of what it promised.
SUFFICIENT = 0.01
# A step that fails is cut to this share of itself, until it is too short to tell from none.
_CUT, _LEAST_SHARE = 0.3, 1e-7
# A weight must exceed its price for the optimum to be a minimum of the merit. It also gets a share
# of the highest price and a floor, so that a limit with no price yet is not broken freely.
_ABOVE_PRICE, _OF_HIGHEST, _LEAST_WEIGHT = 1.5, 0.1, 1e-3
# The merit jumps by up to this share of the integration tolerance where an adaptive mesh changes.
_MESH_JUMP = 0.3


class Merit(NamedTuple):
    weights: Float[np.ndarray, "scenario limit"]
    value: Float[np.ndarray, " scenario"]
    promised: Float[np.ndarray, " scenario"]
    """The fall that the quadratic model expects of the whole step."""
    left: Float[np.ndarray, " scenario"]
    """The penalty that it expects after the step."""
    rounding: Float[np.ndarray, " scenario"]
    jump: Float[np.ndarray, " scenario"]
    """What a change of mesh can add."""


class Moved(NamedTuple):
    share: Float[np.ndarray, " scenario"]
    """Of the step; 0 if none helps."""
    move: Float[np.ndarray, "scenario move"]
    fallen: Float[np.ndarray, " scenario"]
    course: Course | None
    """On an adaptive mesh, that of the last trial; NaN for a scenario with none."""


def excess(model: Model, limits: np.ndarray) -> np.ndarray:
    return np.maximum(by_name(model, limits), 0)


def weights_for(region: Region, prices: np.ndarray, before: np.ndarray) -> np.ndarray:
    """Weights somewhat above the limits' scaled `prices`. They rise at once, and fall by halves."""
    wanted = (
        _ABOVE_PRICE * prices
        + _OF_HIGHEST * prices.max(1, initial=0, keepdims=True)
        + _LEAST_WEIGHT
    )
    wanted = np.minimum(wanted, PENALTY) * region.scale[:, None] / region.unit
    return np.maximum(wanted, (wanted + before) / 2)


def merit_of(
    model: Model, region: Region, at: Expansion, qp: QpStep, weights: np.ndarray, steps: int
) -> Merit:
    penalty = (weights * excess(model, at.limits)).sum(1)
    left = (weights * excess(model, predicted_limits(at, qp.step))).sum(1)
    change = np.einsum("sm,sm->s", at.gradient, qp.step) + qp.curvature / 2
    size = np.abs(at.cost)
    rounding = 1e-14 * (size + penalty + np.minimum(region.scale, 1e6 * size))
    jump = model.adaptive * _MESH_JUMP * model.mesh(steps).tolerance * size
    return Merit(weights, at.cost + penalty, penalty - left - change, left, rounding, jump)


def line_search(
    problem: Problem,
    region: Region,
    at: Expansion,
    merit: Merit,
    step: np.ndarray,
    moving: np.ndarray,
    steps: int,
) -> Moved:
    """Search the `moving` scenarios along share·step + share²·bend. The others take their step."""
    model, count = problem.model, len(step)
    share, fallen, bend = np.ones(count), np.zeros(count), np.zeros_like(step)
    # A trial that is far harder to integrate than the present point has gone too far.
    patience = int(3 * at.attempts.max() + 30)

    course = None
    if model.adaptive:
        shape = (count, model.signals.intervals + 1, len(model.states))
        course = Course(np.full(shape, np.nan), 0 * at.attempts)

    def move(rows: np.ndarray) -> np.ndarray:
        return share[rows, None] * step[rows] + share[rows, None] ** 2 * bend[rows]

    def rejected(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those of `rows` whose move is not good enough, and their limits there."""
        if not len(rows):
            return rows, at.limits[rows]
        v = np.clip(region.v[rows] + move(rows), *model.signals.scaled_bounds)
        run, known = problem.take(rows).run(v, steps, patience), take(merit, rows)
        fallen[rows] = known.value - run.cost - (known.weights * excess(model, run.limits)).sum(1)
        if course is not None:
            put(course, rows, Course.of(run))
        noise = known.rounding + known.jump * (run.attempts != at.attempts[rows]).any(1)
        bad = ~(fallen[rows] + noise >= SUFFICIENT * share[rows] * known.promised)
        return rows[bad], run.limits[bad]

    rows, limits = rejected(np.flatnonzero(moving))
    if model.constraint_rows and len(rows):
        bend[rows] = _correction(model, take(region, rows), take(at, rows), step[rows], limits)
        rows, _ = rejected(rows)
        # A bend longer than the step is no small correction, and says nothing of short steps.
        bend[rows] *= np.abs(bend[rows]).max(1, keepdims=True) <= np.abs(step[rows]).max(1)[:, None]
    while len(rows):
        share[rows] = np.where(_CUT * share[rows] < _LEAST_SHARE, 0, _CUT * share[rows])
        rows, _ = rejected(rows[share[rows] > 0])
    return Moved(share, move(np.arange(count)), fallen, course)


def _correction(
    model: Model, region: Region, at: Expansion, step: np.ndarray, limits: np.ndarray
) -> np.ndarray:
    """The second-order correction, since a curved limit can make a good full step look bad."""
    curved = limits - predicted_limits(at, step)
    shifted = at._replace(limits=at.limits + np.where(np.isfinite(curved), curved, 0))
    return subproblem(model, region, shifted).step - step
