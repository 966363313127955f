"""Newton's method for many scenarios at once, as SQP where bounds or limits are in the way.

Each round works on the unfinished scenarios only, gathered into full chunks, so a straggler
costs nothing to the others. Steps are kept in a box that adapts, and are cut back until a merit
function falls, which also backs away from where the model is NaN.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gdsoc_jax.model.equations import Model
from gdsoc_jax.optimum.direction import Region, by_name, direction, predicted_limits, units_of
from gdsoc_jax.optimum.merit import SUFFICIENT, Merit, Moved, line_search, merit_of, weights_for
from gdsoc_jax.optimum.problem import Course, Expansion, Problem, put, take
from gdsoc_jax.optimum.status import Outcome
from gdsoc_jax.optimum.subproblem import FLAT, PENALTY, SADDLE, QpStep

# What one more step may promise, as a share of the cost. Derivatives are those before that step,
# so they are right to about its square root: as good as integration makes them, or else better.
TOLERANCE = {"adaptive": 1e-9, "continuous": 1e-10, "discrete": 1e-13, "steady": 1e-13}
# In a flat, curved valley, or under rounding in the user's cost, the last digits never come. A
# step is slight if it promises this many tolerances, and its slope would give these over the range.
_SLIGHT, _GENTLE = 1e3, 3e4
_FIRST_RADIUS, _LEAST_RADIUS = 0.25, 1e-8
# After a few slight steps, or ones that only noise let through, the point is as good as it gets.
_FEW_STALLS, _MOST_STALLS = 3, 10
# An excess that counts as breaking a limit, as a share of what one move can do to it.
_BROKEN = 1e-7


@dataclasses.dataclass(frozen=True)
class Effort:
    """How hard to try."""

    rounds: int = 200
    slack: float = 1.0
    """A factor on the tolerance."""
    go_on: Callable[[int, float], bool] = lambda rounds, unfinished: True
    """Asked after each round, with the rounds so far and the share of scenarios still open."""


class Solution(NamedTuple):
    """Each array has the scenario first. `hessian` and `gain` are packed."""

    v: np.ndarray
    multipliers: np.ndarray
    hessian: np.ndarray
    gain: np.ndarray
    curvature: np.ndarray
    definite: np.ndarray
    """True only where the Newton step has shown that the whole Hessian is positive definite."""
    strict: np.ndarray
    """Whether the Hessian is positive definite along the directions that are free to move."""
    broken: np.ndarray
    """For each named limit, whether no step could meet it."""
    outcome: np.ndarray


class _Search(NamedTuple):
    """What each unfinished scenario carries from round to round."""

    row: np.ndarray
    v: np.ndarray
    previous: np.ndarray
    """The last point with finite derivatives."""
    multipliers: np.ndarray
    weights: np.ndarray
    radius: np.ndarray
    ceiling: np.ndarray
    """On the cost's scale. While a limit is out of reach its multipliers are the penalty, and a
    scale taken from their curvature would raise that penalty without end."""
    settled: np.ndarray
    """Whether the last round was stationary too."""
    stalls: np.ndarray


def minimise(
    problem: Problem, v: np.ndarray, multipliers: np.ndarray, steps: int, effort: Effort
) -> Solution:
    """Each scenario's local optimum from its own start, with the Hessian and gain there."""
    count = len(v)
    v = np.clip(v, *problem.model.signals.scaled_bounds)
    search = _Search(
        row=np.arange(count),
        v=v,
        previous=v,
        multipliers=multipliers,
        weights=np.zeros((count, len(problem.model.limits))),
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
    prices = _scaled_prices(model, region, qp.multipliers)
    out_of_reach = (prices > 0.99 * PENALTY).any(1)
    anew = out_of_reach | np.isfinite(search.ceiling)
    weights = weights_for(region, prices, np.where(anew[:, None], 0, search.weights))
    merit = merit_of(model, region, at, qp, weights, steps)

    tolerance, promised = _tolerance(problem, region, at, merit, slack), np.abs(merit.promised)
    length = np.abs(qp.step).max(1)
    # A step that the box cut short promises less than the whole way would.
    reach = np.where(length > 0.99 * region.radius, np.minimum(region.radius, 1), 1)
    stationary = at.finite & ((promised <= tolerance * reach) | (length <= 1e-12 * reach))
    slight = promised <= np.maximum(max(_SLIGHT / slack, 1) * tolerance, 0.1 * merit.jump)
    slight &= at.finite & (promised <= np.maximum(_GENTLE / slack * tolerance, merit.jump) * reach)
    shift = _scaled_prices(model, region, np.abs(qp.multipliers - search.multipliers))
    priced = shift.sum(1) <= (1e-4 if model.adaptive else 1e-5) * np.sqrt(slack) * prices.sum(1)
    doomed = broken_from_the_start(model, at.limits, _BROKEN * region.unit).any(1)
    moving = at.finite & ~stationary & ~doomed
    moved = line_search(problem, region, at, merit, qp.step, moving, steps)

    v = _next_point(model, search, at, moved.move)
    wasted = moved.fallen < SUFFICIENT * moved.share * merit.promised
    stalls = search.stalls + (moving & (wasted | slight))
    cornered = np.abs(v - search.previous).max(1) < 1e-10
    stuck = np.where(at.finite, (moved.share == 0) | (stalls >= _MOST_STALLS), cornered) | doomed
    done = stationary & (priced | search.settled)
    done |= slight & (stuck | (stalls >= _FEW_STALLS))

    sound = at.finite[:, None]
    after = _Search(
        row=search.row,
        v=v,
        previous=np.where(sound, search.v, search.previous),
        multipliers=np.where(sound, qp.multipliers, search.multipliers),
        weights=np.where(sound, weights, search.weights),
        radius=np.where(at.finite, _next_radius(search.radius, qp, moved), search.radius / 2),
        ceiling=np.where(out_of_reach, scale, np.inf),
        settled=stationary,
        stalls=stalls,
    )
    return after, _solution(model, after, region, at, qp, done, stuck), done | stuck, moved.course


def broken_from_the_start(
    model: Model, limits: np.ndarray, margin: np.ndarray | float
) -> np.ndarray:
    """For each named limit, whether the initial state breaks it, which no input can mend."""
    states, names = len(model.states), len(model.limits)
    inputs = slice(1 + states, 1 + states + len(model.signals.inputs))
    fixed = [False] * len(model.terminal_limits.names)
    fixed += [not moved for moved in model.path_limits.depends_on(inputs)]
    return np.array(fixed, bool) & (limits[:, :names] > margin)


def _scaled_prices(model: Model, region: Region, multipliers: np.ndarray) -> np.ndarray:
    """Each named limit's total multiplier, as the QP sees it."""
    return by_name(model, multipliers, np.add) * region.unit / region.scale[:, None]


def _tolerance(
    problem: Problem, region: Region, at: Expansion, merit: Merit, slack: float
) -> np.ndarray:
    """The promise below which a step is not worth checking."""
    size = problem.cost_scale or np.minimum(region.scale, np.abs(at.cost))
    kind = "adaptive" if problem.model.adaptive else problem.model.kind
    tolerance = slack * TOLERANCE[kind] * size + 1e-23 * region.scale
    # How far a limit that cannot be met is missed need not be known to ten digits.
    return tolerance + 1e-6 * merit.left


def _next_point(model: Model, search: _Search, at: Expansion, move: np.ndarray) -> np.ndarray:
    lower, upper = model.signals.scaled_bounds
    v = search.v + move
    # A step to a bound must land on it, whatever the rounding.
    v = np.where(v - lower < 1e-14 * np.abs(search.v - lower), lower, v)
    v = np.where(upper - v < 1e-14 * np.abs(upper - search.v), upper, v)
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
    from_the_start = broken_from_the_start(model, at.limits, _BROKEN * region.unit)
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
