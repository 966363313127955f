"""Newton's method for many scenarios at once, as SQP where bounds or limits are in the way.

Each round works on the unfinished scenarios only, gathered into full chunks, so a straggler
costs nothing to the others. Steps are kept in a box that adapts, and are cut back until an
ℓ1 merit function falls, which also backs away from where the model is NaN.
"""

from typing import Any, NamedTuple

import numpy as np

from gdsoc_jax.model.equations import Model
from gdsoc_jax.optimum.packing import packing_of
from gdsoc_jax.optimum.problem import Expansion, Problem, put, take
from gdsoc_jax.optimum.qp import PENALTY, QpStep, Subproblem, solve_subproblems
from gdsoc_jax.optimum.status import Outcome
from gdsoc_jax.runtime.chunks import chunk_width, map_rows

# What one more step may promise, as a share of the cost. Derivatives are those before that step,
# so they are right to about its square root: as good as integration makes them, or else better.
TOLERANCE = {"continuous": 1e-10, "discrete": 1e-13, "steady": 1e-13}
MAX_ROUNDS = 200


class Solution(NamedTuple):
    v: Any
    multipliers: Any
    hessian: Any
    gain: Any
    curvature: Any
    definite: Any
    """True only where the Newton step has shown that the whole Hessian is positive definite."""
    broken: Any
    """For each named limit, whether no step could meet it."""
    outcome: Any


class _Search(NamedTuple):
    """What each unfinished scenario carries from round to round."""

    row: Any
    v: Any
    previous: Any
    multipliers: Any
    weights: Any
    radius: Any
    settled: Any


class _Direction(NamedTuple):
    step: Any
    multipliers: Any
    curvature: Any
    saddle: Any
    unit: Any
    """For each limit row, the change that a move over an input's whole range makes."""


def minimise(problem: Problem, v: np.ndarray, multipliers: np.ndarray, steps: int) -> Solution:
    """Each scenario's local optimum from its own start, with the Hessian and gain there."""
    count = len(v)
    v = np.clip(v, *problem.model.signals.scaled_bounds)
    search = _Search(
        np.arange(count),
        v,
        v,
        multipliers,
        0 * multipliers,
        np.full(count, 0.25),
        np.zeros(count, bool),
    )
    solution = None
    for round_ in range(MAX_ROUNDS):
        here = problem.take(search.row)
        expansion = here.expand(search.v, search.multipliers, steps)
        with np.errstate(all="ignore"):
            search, broken, outcome, ended = _advance(here, search, expansion, steps)
        ended |= round_ == MAX_ROUNDS - 1
        definite = np.isfinite(expansion.step[:, 0]) & ~expansion.held.any(1)
        derivatives = (expansion.hessian, expansion.gain, expansion.curvature)
        found = Solution(search.v, search.multipliers, *derivatives, definite, broken, outcome)
        if solution is None:
            solution = found
        else:
            put(solution, search.row[ended], take(found, ended))
        if ended.all():
            break
        search = take(search, ~ended)
    assert solution is not None
    return solution


def _advance(
    problem: Problem, search: _Search, at: Expansion, steps: int
) -> tuple[_Search, np.ndarray, np.ndarray, np.ndarray]:
    """One round: the new state, the broken limits, the outcome so far, and whether it is final."""
    curvature = at.curvature + 1e-300
    direction = _direction(problem.model, search, at)
    step, multipliers, _, saddle, unit = direction
    prices = multipliers * unit / curvature[:, None]
    wanted = np.minimum(
        1.5 * prices + 0.1 * prices.max(1, initial=0, keepdims=True) + 1e-3, PENALTY
    )
    wanted *= curvature[:, None] / unit
    weights = np.where(
        prices > 0.99 * PENALTY, wanted, np.maximum(wanted, (wanted + search.weights) / 2)
    )
    after = at.limits + np.einsum("slm,sm->sl", at.normals, step)
    penalty = _penalty(weights, at.limits)
    promised = (
        penalty
        - _penalty(weights, after)
        - np.einsum("sm,sm->s", at.gradient, step)
        - direction.curvature / 2
    )

    size = problem.cost_scale or np.minimum(curvature, np.abs(at.cost))
    tolerance = (
        TOLERANCE[problem.model.kind] * size + 1e-23 * curvature + 1e-9 * _penalty(weights, after)
    )
    length = np.abs(step).max(1)
    # A step that the box cut short promises less than the whole way would.
    reach = np.where(length > 0.99 * search.radius, np.minimum(search.radius, 1), 1)
    stationary = at.finite & ((np.abs(promised) <= tolerance * reach) | (length <= 1e-12 * reach))
    priced = np.abs((multipliers - search.multipliers) * unit).sum(1) <= 1e-5 * (
        multipliers * unit
    ).sum(1)
    done = stationary & (priced | search.settled)

    moving = at.finite & ~stationary
    noise = 1e-14 * (np.abs(at.cost) + penalty + np.minimum(curvature, 1e6 * np.abs(at.cost)))
    share, step = _line_search(
        problem, search, at, direction, moving, weights, promised, noise, steps
    )
    lower, upper = problem.model.signals.scaled_bounds
    v = search.v + share[:, None] * step
    v = np.where(
        v - lower < 1e-14 * np.abs(search.v - lower),
        lower,
        np.where(upper - v < 1e-14 * np.abs(upper - search.v), upper, v),
    )
    # Values were finite here but derivatives were not, as at a square root's zero: step back.
    v = np.where(at.finite[:, None], np.clip(v, lower, upper), (search.v + search.previous) / 2)
    stuck = np.where(at.finite, share == 0, np.abs(v - search.previous).max(1) < 1e-10)
    # Rounding in the user's cost can hide a last, tiny improvement.
    done |= stuck & at.finite & (np.abs(promised) <= 1e3 * tolerance * reach)

    broken = (after > 1e-7 * unit) @ np.eye(len(problem.model.limits), dtype=bool)[
        limit_of_row(problem.model)
    ]
    outcome = np.select(
        [~at.finite, broken.any(1), ~done, saddle],
        [Outcome.NAN, Outcome.INFEASIBLE, Outcome.UNFINISHED, Outcome.SADDLE],
    ).astype(np.int8)
    radius = np.where(
        share < 1, np.maximum(2 * share * length, 1e-8), np.maximum(search.radius, 2 * length)
    )
    updated = _Search(
        search.row,
        v,
        np.where(at.finite[:, None], search.v, search.previous),
        np.where(at.finite[:, None], multipliers, search.multipliers),
        np.where(at.finite[:, None], weights, search.weights),
        np.where(at.finite, radius, search.radius / 2),
        stationary,
    )
    return updated, broken, outcome, done | stuck


def _direction(model: Model, search: _Search, at: Expansion) -> _Direction:
    """The plain Newton step where it breaks nothing, and the subproblem's step elsewhere."""
    lower, upper = model.signals.scaled_bounds
    target = search.v + at.step
    plain = (
        (target >= lower) & (target <= upper) & (np.abs(at.step) <= search.radius[:, None])
    ).all(1)
    plain &= (at.limits + np.einsum("slm,sm->sl", at.normals, at.step) <= 0).all(1)
    steepest = np.abs(at.normals).max(2)
    unit, names = np.ones_like(steepest), limit_of_row(model)
    for name in range(len(model.limits)):
        rows = names == name
        size = steepest[:, rows].max(1)
        unit[:, rows] = np.where(size > 0, size, np.abs(at.limits[:, rows].max(1)) + 1e-300)[
            :, None
        ]
    curvature = -np.einsum("sm,sm->s", at.gradient, at.step)
    direction = _Direction(at.step, np.zeros_like(unit), curvature, np.zeros_like(plain), unit)
    if len(rows := np.flatnonzero(at.finite & ~plain)):
        put(direction[:4], rows, _subproblem(model, take(search, rows), take(at, rows), unit[rows]))
    return direction


def _subproblem(model: Model, search: _Search, at: Expansion, unit: np.ndarray) -> QpStep:
    lower, upper = model.signals.scaled_bounds
    scale, size = model.signals.move_scale, at.curvature[:, None] + 1e-300
    problems = Subproblem(
        hessian=packing_of(model.signals).scaled(at.hessian) / size[:, None],
        gradient=at.gradient / size,
        normals=at.normals / unit[:, :, None],
        limits=np.maximum(at.limits / unit, -2.0 * len(scale) * search.radius[:, None]),
        lower=np.maximum(lower - search.v, -search.radius[:, None]),
        upper=np.minimum(upper - search.v, search.radius[:, None]),
        held_moves=at.held,
        held_limits=search.multipliers > 0,
    )
    width = chunk_width(16 * len(scale) * (len(scale) + model.limit_rows), 8)
    found = map_rows(solve_subproblems, None, None, problems, width)
    return QpStep(
        found.step, found.multipliers * size / unit, found.curvature * size[:, 0], found.saddle
    )


def _line_search(
    problem: Problem,
    search: _Search,
    at: Expansion,
    direction: _Direction,
    moving: np.ndarray,
    weights: np.ndarray,
    promised: np.ndarray,
    noise: np.ndarray,
    steps: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The share of each step to take (0 if none helps), and the steps, some corrected."""
    merit = at.cost + _penalty(weights, at.limits) + noise
    share, step = np.ones(len(moving)), direction.step.copy()

    def rejected(rows: np.ndarray, trial: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        run = problem.take(rows).run(
            np.clip(search.v[rows] + trial, *problem.model.signals.scaled_bounds), steps
        )
        fallen = merit[rows] - run.cost - _penalty(weights[rows], run.limits)
        return ~(fallen >= 0.01 * share[rows] * promised[rows]), run.limits

    rows = np.flatnonzero(moving)
    while len(rows):
        bad, limits = rejected(rows, share[rows, None] * step[rows])
        rows, limits = rows[bad], limits[bad]
        if problem.model.limit_rows and len(rows) and share[rows[0]] == 1:
            # Second-order correction: a curved limit can make a good full step look bad.
            shifted = take(at, rows)
            shifted = shifted._replace(
                limits=limits - np.einsum("slm,sm->sl", shifted.normals, step[rows])
            )
            corrected = _subproblem(
                problem.model, take(search, rows), shifted, direction.unit[rows]
            ).step
            bad, _ = rejected(rows, corrected)
            step[rows[~bad]] = corrected[~bad]
            rows = rows[bad]
        share[rows] *= 0.3
        hopeless = share[rows] < 1e-7
        share[rows[hopeless]] = 0
        rows = rows[~hopeless]
    return share, step


def _penalty(weights: np.ndarray, limits: np.ndarray) -> np.ndarray:
    return (weights * np.maximum(limits, 0)).sum(1)


def limit_of_row(model: Model) -> np.ndarray:
    """For each inequality, its index in `model.limits`."""
    ending = len(model.terminal_limits.names)
    along = np.arange(ending, len(model.limits))
    return np.concatenate(
        [np.arange(ending), np.tile(along, model.signals.intervals * model.path_points)]
    )
