"""Choose starts for the nominal batch, and follow each roughly to its optimum."""

import dataclasses
import math

import numpy as np

from gdsoc_jax.errors import SolveError
from gdsoc_jax.model.equations import Model
from gdsoc_jax.model.process import Process
from gdsoc_jax.optimum import meshing
from gdsoc_jax.optimum.clock import Clock
from gdsoc_jax.optimum.newton import Effort
from gdsoc_jax.optimum.problem import Problem
from gdsoc_jax.optimum.solve import Found, solve
from gdsoc_jax.simulation.diagnose import (
    remedy_for_inaccuracy,
    where_it_fails,
)

# Exploring stops at a cost right to about 1e-6, which is enough to rank the optima.
_EXPLORING = Effort(rounds=80, slack=1e3)
# Rounds that the slower starts get beyond their share.
_GRACE = 15


def least_steps(process: Process, model: Model) -> int:
    """Steps between check points that give at least the user's `steps` in an interval."""
    return math.ceil((getattr(process, "steps", None) or 1) / model.checks)


def best_starts(
    process: Process, problem: Problem, pool: np.ndarray, count: int
) -> tuple[np.ndarray, int]:
    """Up to `count` of `pool` that can be integrated, and the steps to explore them with."""
    model, least = problem.model, least_steps(process, problem.model)
    if model.adaptive:
        costs = problem.run(pool, least).cost
        needed = least * np.isfinite(costs)
    else:
        needed = meshing.steps_needed(problem, pool, least, meshing.EVEN_STEPS)
        if (needed > 0).mean() < 0.5:
            needed = meshing.steps_needed(problem, pool, least, None)
        costs = problem.run(pool, int(np.quantile(np.maximum(needed, least), 0.9))).cost
    if not len(usable := np.flatnonzero(needed)):
        if np.isfinite(costs).any() and not isinstance(model.solver, str | None):
            raise SolveError(remedy_for_inaccuracy(model))
        where = where_it_fails(model, process.guessed_inputs(), problem.table[0])
        raise SolveError(
            f"The nominal batch is NaN or cannot be integrated at all {len(pool)} inputs tried. "
            f"At the first, {where}. Check the model and the bounds, or give an `input_guess` that "
            "works."
        )
    # The first few are the guess and constant inputs; the others must earn their place.
    order = dict.fromkeys([*usable[: -(-count // 2)], *usable[np.argsort(costs[usable])]])
    return pool[list(order)[:count]], int(np.median(needed[usable]))


def patient_with_most(clock: Clock, grace: int) -> Effort:
    """Once half have ended, the others get half as many rounds again, and `grace` more."""
    last_round = _EXPLORING.rounds

    def go_on(rounds: int, unfinished: float) -> bool:
        nonlocal last_round
        if unfinished <= 0.5:
            last_round = min(last_round, 3 * rounds // 2 + grace)
        return clock.go_on(rounds, unfinished) and rounds < last_round

    return dataclasses.replace(_EXPLORING, go_on=go_on)


def explore(problem: Problem, starts: np.ndarray, steps: int, clock: Clock) -> Found:
    """Rough optima, on the mesh of `steps` where that will do. Laggards are left unfinished."""
    effort = patient_with_most(clock, _GRACE)
    unpriced = np.zeros((len(starts), problem.model.constraint_rows))
    return solve(problem.repeated(len(starts)), starts, unpriced, steps, effort, rough=True)
