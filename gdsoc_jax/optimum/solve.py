"""Optimise scenarios with enough integration steps for each, and from other starts if need be."""

from typing import Any, NamedTuple

import numpy as np

from gdsoc_jax.optimum.newton import Solution, minimise
from gdsoc_jax.optimum.problem import Problem, put, take
from gdsoc_jax.optimum.status import Outcome


class Found(NamedTuple):
    """A `Solution` followed by its `Checked` values."""

    v: Any
    multipliers: Any
    hessian: Any
    gain: Any
    curvature: Any
    definite: Any
    broken: Any
    outcome: Any
    steps: Any
    cost: Any
    measurements: Any
    limits: Any
    worst: Any


def solve(problem: Problem, v: np.ndarray, multipliers: np.ndarray, steps: int) -> Found:
    """Optimise, then repeat with more steps wherever the error estimate asks for them."""
    solution: Solution = minimise(problem, v, multipliers, steps)
    found = Found(*solution, *problem.check(solution.v, solution.multipliers, steps))
    lost = np.flatnonzero(found.steps == 0)
    found.outcome[lost] = np.where(np.isfinite(found.cost[lost]), Outcome.INACCURATE, Outcome.NAN)
    needed = found.steps.copy()
    # A search on too coarse a mesh can run off to where no mesh works.
    if len(lost := lost[(found.v[lost] != v[lost]).any(1)]):
        at_start = problem.take(lost).check(v[lost], multipliers[lost], steps).steps
        needed[lost] = np.where(at_start > steps, at_start, 0)
        found.v[lost] = np.where(needed[lost, None] > 0, v[lost], found.v[lost])
    for level in np.unique(needed[needed > steps]):
        rows = np.flatnonzero(needed == level)
        put(
            found,
            rows,
            solve(problem.take(rows), found.v[rows], found.multipliers[rows], int(level)),
        )
    return found


def keep_better(found: Found, rows: np.ndarray, other: Found) -> None:
    """Take `other`'s answer for these rows where it is the better one."""
    rank = np.zeros(len(Outcome))
    rank[[Outcome.CONVERGED, Outcome.INFEASIBLE, Outcome.NAN]] = 3, 1, -1
    ours, theirs = rank[found.outcome[rows]], rank[other.outcome]
    lower = other.cost < found.cost[rows] - 1e-7 * np.abs(other.cost)
    better = (theirs > ours) | ((theirs == ours) & (other.outcome == Outcome.CONVERGED) & lower)
    put(found, rows[better], take(other, better))


def retry(
    problem: Problem, found: Found, starts: np.ndarray, steps: int, attempts: int = 3
) -> None:
    """Solve the failed scenarios again, from the best of `starts` at which each is finite."""
    rows = np.flatnonzero(found.outcome != Outcome.CONVERGED)
    if not len(rows):
        return
    failed = problem.take(rows)
    runs = [failed.run(np.tile(start, (len(rows), 1)), 4 * steps) for start in starts]
    costs = np.stack([run.cost for run in runs], axis=1)
    # Starts that keep the limits come first.
    breaks = np.stack([(run.worst > 0).any(1) | np.isnan(run.cost) for run in runs], axis=1)
    order = np.lexsort((costs, breaks))
    for attempt, choice in enumerate(order.T[:attempts]):
        again = np.isfinite(costs[np.arange(len(rows)), choice]) & (
            found.outcome[rows] != Outcome.CONVERGED
        )
        if attempt:
            again &= found.outcome[rows] != Outcome.INFEASIBLE
        if again.any():
            unpriced = np.zeros_like(found.multipliers[rows[again]])
            other = solve(problem.take(rows[again]), starts[choice[again]], unpriced, 2 * steps)
            keep_better(found, rows[again], other)
