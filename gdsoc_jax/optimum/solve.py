"""Optimise scenarios with enough integration steps for each, and from other starts if need be."""

import dataclasses
from typing import NamedTuple

import numpy as np

from gdsoc_jax.optimum.newton import Effort, broken_from_the_start, minimise
from gdsoc_jax.optimum.problem import Problem, put, take
from gdsoc_jax.optimum.status import Outcome

FULL = Effort()
_RETRIES = 3
_RETRY_ROUNDS = 100
# Costs this close, relative to their size, are a tie.
TIE = 1e-7


class Found(NamedTuple):
    """A `Solution` followed by its `Checked` values."""

    v: np.ndarray
    multipliers: np.ndarray
    hessian: np.ndarray
    gain: np.ndarray
    curvature: np.ndarray
    definite: np.ndarray
    strict: np.ndarray
    broken: np.ndarray
    outcome: np.ndarray
    steps: np.ndarray
    taken: np.ndarray
    cost: np.ndarray
    measurements: np.ndarray
    limits: np.ndarray
    worst: np.ndarray


def solve(
    problem: Problem,
    v: np.ndarray,
    multipliers: np.ndarray,
    steps: int,
    effort: Effort = FULL,
    rough: bool = False,
) -> Found:
    """Optimise, then repeat with more steps wherever the error estimate asks for them.

    A `rough` solve stays on its mesh, and only takes its values from a finer one.
    """
    solution = minimise(problem, v, multipliers, steps, effort)
    checked = problem.check(solution.v, solution.multipliers, steps, 4 * steps if rough else None)
    found = Found(**solution._asdict(), **checked._asdict())
    if rough:
        found.outcome[np.isnan(found.cost)] = Outcome.NAN
        return found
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
        starts = (found.v[rows], found.multipliers[rows])
        put(found, rows, solve(problem.take(rows), *starts, int(level), effort))
    return found


def keep_better(found: Found, rows: np.ndarray, other: Found) -> None:
    """Take each of `other`'s answers, which is for that one of `rows`, where it is the better."""
    rank = np.zeros(len(Outcome))
    rank[[Outcome.CONVERGED, Outcome.INFEASIBLE, Outcome.NAN]] = 3, 1, -1
    waiting = np.arange(len(rows))
    while len(waiting):
        # Several answers may be for one row, so each pass takes the first for each.
        firsts = np.unique(rows[waiting], return_index=True)[1]
        now, waiting = waiting[firsts], np.delete(waiting, firsts)
        ours, theirs = rank[found.outcome[rows[now]]], rank[other.outcome[now]]
        lower = other.cost[now] < found.cost[rows[now]] - TIE * np.abs(other.cost[now])
        converged = other.outcome[now] == Outcome.CONVERGED
        better = now[(theirs > ours) | (converged & lower)]
        put(found, rows[better], take(other, better))


def retry(problem: Problem, found: Found, starts: np.ndarray, steps: int, effort: Effort) -> None:
    """Solve the failed scenarios again, from the best few of `starts` at which each is finite.

    All the attempts share their chunks, so a few stragglers cost little more than one.
    """
    doomed = (found.broken & broken_from_the_start(problem.model, found.limits, 0)).any(1)
    failed = np.flatnonzero((found.outcome != Outcome.CONVERGED) & ~doomed)
    if not len(failed):
        return
    pairs = problem.take(np.repeat(failed, len(starts)))
    run = pairs.run(np.tile(starts, (len(failed), 1)), (2 if problem.model.adaptive else 4) * steps)
    costs = run.cost.reshape(len(failed), -1)
    # Starts that keep the limits come first.
    breaks = (run.worst > 0).any(1).reshape(costs.shape) | np.isnan(costs)
    choices = np.lexsort((costs, breaks))[:, :_RETRIES]
    wanted = np.isfinite(np.take_along_axis(costs, choices, 1))
    wanted[found.outcome[failed] == Outcome.INFEASIBLE, 1:] = False
    if wanted.any():
        rows = failed[np.nonzero(wanted)[0]]
        unpriced = np.zeros_like(found.multipliers[rows])
        brief = dataclasses.replace(effort, rounds=min(effort.rounds, _RETRY_ROUNDS))
        again = solve(problem.take(rows), starts[choices[wanted]], unpriced, 2 * steps, brief)
        keep_better(found, rows, again)
