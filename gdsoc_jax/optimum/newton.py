"""Newton's method for many scenarios at once, as SQP where bounds or limits are in the way.

Each round works on the unfinished scenarios only, gathered into full chunks, so a straggler
costs nothing to the others. Steps are kept in a box that adapts, and are cut back until a merit
function falls, which also backs away from where the model is NaN.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from gdsoc_jax.model.equations import Model
from gdsoc_jax.optimum import stopping
from gdsoc_jax.optimum.direction import (
    Region,
    direction,
    predicted_limits,
    scaled_prices,
    units_of,
)
from gdsoc_jax.optimum.merit import Moved, line_search, merit_of, weights_for
from gdsoc_jax.optimum.moves import admissible, on_equal_intervals
from gdsoc_jax.optimum.problem import Course, Expansion, Problem, by_name, lost_from_start
from gdsoc_jax.optimum.status import Outcome
from gdsoc_jax.optimum.subproblem import FLAT, PENALTY, SADDLE, QpStep
from gdsoc_jax.runtime.records import put, take

# The box for the first step, and the least that it shrinks to, as shares of the inputs' ranges.
_FIRST_RADIUS, _LEAST_RADIUS = 0.25, 1e-8
# An excess that counts as breaking a limit, as a share of what one move can do to it.
_BROKEN = 1e-7
# A price this near the penalty says that the step cannot meet its limit.
_AT_PENALTY = 0.99
# A step that ends within this share of its way from a bound was meant to land on it.
_ROUNDING = 1e-14


@dataclasses.dataclass(frozen=True)
class Effort:
    """How hard to try."""

    rounds: int = 200
    slack: float = 1.0
    """A factor on the tolerance."""
    go_on: Callable[[int, float], bool] = lambda rounds, unfinished: True
    """Asked after each round, with the rounds so far and the share of scenarios still open."""


class Solution(NamedTuple):
    """`v` holds the scaled inputs. `hessian` and `gain` are packed, in the user's units."""

    v: Float[np.ndarray, "scenario move"]
    multipliers: Float[np.ndarray, "scenario row"]
    hessian: Float[np.ndarray, "scenario packed"]
    gain: Float[np.ndarray, "scenario packed_gain"]
    curvature: Float[np.ndarray, " scenario"]
    definite: Bool[np.ndarray, " scenario"]
    """True only where the Newton step has shown that the whole Hessian is positive definite."""
    strict: Bool[np.ndarray, " scenario"]
    """Whether the Hessian is positive definite along the directions that are free to move."""
    broken: Bool[np.ndarray, "scenario limit"]
    """For each named limit, whether no step could meet it."""
    outcome: Int[np.ndarray, " scenario"]


class _Search(NamedTuple):
    """What each unfinished scenario carries from round to round."""

    row: Int[np.ndarray, " scenario"]
    v: Float[np.ndarray, "scenario move"]
    previous: Float[np.ndarray, "scenario move"]
    """The last point with finite derivatives."""
    multipliers: Float[np.ndarray, "scenario row"]
    weights: Float[np.ndarray, "scenario limit"]
    radius: Float[np.ndarray, " scenario"]
    ceiling: Float[np.ndarray, " scenario"]
    """On the cost's scale. While a limit is out of reach its multipliers are the penalty, and a
    scale taken from their curvature would raise that penalty without end."""
    settled: Bool[np.ndarray, " scenario"]
    """Whether the last round was stationary too."""
    stalls: Int[np.ndarray, " scenario"]


def minimise(
    problem: Problem, v: np.ndarray, multipliers: np.ndarray, steps: int, effort: Effort
) -> Solution:
    """Each scenario's local optimum from its own start, with the Hessian and gain there."""
    count = len(v)
    v = admissible(problem.model.signals, v)
    search = _Search(
        row=np.arange(count),
        v=v,
        previous=v,
        multipliers=multipliers,
        weights=np.zeros((count, len(problem.model.constraints))),
        radius=np.full(count, _FIRST_RADIUS),
        ceiling=np.full(count, np.inf),
        settled=np.zeros(count, bool),
        stalls=np.zeros(count, int),
    )
    solution, course = None, None
    for rounds in range(1, effort.rounds + 1):
        with np.errstate(all="ignore"):
            here = problem.take(search.row)
            at = here.expand(
                search.v, search.multipliers, steps, _completed(here, search.v, steps, course)
            )
            search, found, ended, course = _round(here, search, at, steps, effort.slack)
        ended |= not effort.go_on(rounds, (~ended).sum() / count) or rounds == effort.rounds
        if solution is None:
            solution = found
        else:
            put(solution, search.row[ended], take(found, ended))
        if ended.all():
            break
        search, course = take(search, ~ended), course and take(course, ~ended)
    assert solution is not None
    return solution


def _completed(problem: Problem, v: np.ndarray, steps: int, course: Course | None) -> Course | None:
    """The line search has run most scenarios at `v` already. This runs the others."""
    if course is not None and len(rows := np.flatnonzero(np.isnan(course.states[:, 0, 0]))):
        put(course, rows, Course.of(problem.take(rows).run(v[rows], steps)))
    return course


def _round(
    problem: Problem, search: _Search, at: Expansion, steps: int, slack: float
) -> tuple[_Search, Solution, np.ndarray, Course | None]:
    """One step: the new state, the solution so far, where that is final, and the new course."""
    model = problem.model
    scale = np.minimum(at.curvature, search.ceiling) + 1e-300
    region = Region(search.v, search.radius, search.multipliers, scale, units_of(model, at))
    qp = direction(model, region, at)
    weights, ceiling = _weights_and_ceiling(model, search, region, qp)
    merit = merit_of(model, region, at, qp, weights, steps)

    promise = stopping.promise_of(problem, region, at, qp, merit, slack)
    doomed = lost_from_start(model, at.limits, _BROKEN * region.unit).any(1)
    moving = at.finite & ~promise.stationary & ~doomed
    moved = line_search(problem, region, at, merit, qp.step, moving, steps)
    v = _next_point(model, search, at, moved.move)

    stalls = search.stalls + (moving & stopping.stalled(promise, merit, moved))
    stuck = doomed | stopping.stuck(at, moved, stalls, v - search.previous)
    priced = search.settled | stopping.prices_settled(model, region, qp, slack)
    done = stopping.converged(promise, priced, stuck, stalls)

    sound = at.finite[:, None]
    after = _Search(
        row=search.row,
        v=v,
        previous=np.where(sound, search.v, search.previous),
        multipliers=np.where(sound, qp.multipliers, search.multipliers),
        weights=np.where(sound, weights, search.weights),
        radius=np.where(at.finite, _next_radius(search.radius, qp, moved), search.radius / 2),
        ceiling=ceiling,
        settled=promise.stationary,
        stalls=stalls,
    )
    return after, _solution(model, after, region, at, qp, done, stuck), done | stuck, moved.course


def _weights_and_ceiling(
    model: Model, search: _Search, region: Region, qp: QpStep
) -> tuple[np.ndarray, np.ndarray]:
    """The merit's weights forget their past while a limit is out of reach, and just after."""
    prices = scaled_prices(model, region, qp.multipliers)
    out_of_reach = (prices > _AT_PENALTY * PENALTY).any(1)
    anew = out_of_reach | np.isfinite(search.ceiling)
    weights = weights_for(region, prices, np.where(anew[:, None], 0, search.weights))
    return weights, np.where(out_of_reach, region.scale, np.inf)


def _next_point(model: Model, search: _Search, at: Expansion, move: np.ndarray) -> np.ndarray:
    lower, upper = model.signals.scaled_bounds
    v = on_equal_intervals(model.signals, search.v + move)
    # A step to a bound must land on it, whatever the rounding.
    v = np.where(v - lower < _ROUNDING * np.abs(search.v - lower), lower, v)
    v = np.where(upper - v < _ROUNDING * np.abs(upper - search.v), upper, v)
    # Values were finite here but derivatives were not, as at a square root's zero: step back.
    return np.where(at.finite[:, None], np.clip(v, lower, upper), (search.v + search.previous) / 2)


def _next_radius(radius: np.ndarray, qp: QpStep, moved: Moved) -> np.ndarray:
    """Twice the step taken, and no less than before if that step was whole."""
    taken = moved.share * np.abs(qp.step).max(1)
    return np.maximum(2 * taken, np.where(moved.share < 1, _LEAST_RADIUS, radius))


def _solution(
    model: Model,
    search: _Search,
    region: Region,
    at: Expansion,
    qp: QpStep,
    done: np.ndarray,
    stuck: np.ndarray,
) -> Solution:
    broken = by_name(model, predicted_limits(at, qp.step)) > _BROKEN * region.unit
    from_the_start = lost_from_start(model, at.limits, _BROKEN * region.unit)
    broken = np.where(from_the_start.any(1, keepdims=True), from_the_start, broken)
    outcome = np.select(
        [~at.finite, broken.any(1) & (done | stuck), ~done, qp.least < SADDLE],
        [Outcome.NAN, Outcome.INFEASIBLE, Outcome.UNFINISHED, Outcome.SADDLE],
    )
    return Solution(
        v=search.v,
        multipliers=search.multipliers,
        hessian=at.hessian,
        gain=at.gain,
        curvature=at.curvature,
        definite=np.isfinite(at.step[:, 0]) & ~at.held.any(1),
        strict=qp.least > FLAT,
        broken=broken,
        outcome=outcome.astype(np.int8),
    )
