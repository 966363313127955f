"""Laws that break each limit in at most a stated fraction of batches."""

import dataclasses
import functools
import numbers

import numpy as np

from gdsoc_jax.closed_loop.pool import Pool, stream
from gdsoc_jax.errors import GdsocError
from gdsoc_jax.law.law import Law
from gdsoc_jax.model.fingerprints import also_seen
from gdsoc_jax.optimum.search.nominal import Nominal
from gdsoc_jax.quadratic.space import Space
from gdsoc_jax.training.budget import Budget
from gdsoc_jax.training.cycles import train_in_cycles
from gdsoc_jax.training.trainer import Trainer

DEFAULT_RISK = 0.01
# The fraction of a table's rows that is kept for confirming the risk.
HELD_OUT = 0.4
# Training aims this far below the risk, so that the check's first look mostly shows it. That leaves
# room for the bound, and for the errors of setting the back-off and of checking it.
_STANDARD_ERRORS = 5.5


def checked_risk(nominal: Nominal, risk: float | None) -> float:
    if not nominal.model.limits:
        raise GdsocError(
            "`risk` is the fraction of batches that may break a limit, and this process has none. "
            "Give it `terminal_constraints` or `path_constraints`, or leave `risk` out."
        )
    if risk is not None and not (isinstance(risk, numbers.Real) and 0 < risk <= 0.5):
        raise GdsocError(
            f"`risk` must be above 0 and at most 0.5, such as 0.01 for 1 %, not {risk!r}."
        )
    return DEFAULT_RISK if risk is None else float(risk)


def train_at_risk(
    law: Law,
    nominal: Nominal,
    space: Space,
    training: Pool,
    unseen: Pool,
    risk: float,
    hidden: int,
    seed: int,
    infeasible: np.ndarray | float = 0.0,
) -> tuple[Law, tuple[str, ...]]:
    """Train, and set the back-off on a large sample. Of `unseen`, only the size is used.

    A limit that misses its aim is given wider ones until it meets one. `infeasible` is the
    fraction of scenarios known to be infeasible for each. The warnings are to follow those of the
    check, whose findings matter more.
    """
    seen = law.seen if training.endless else also_seen(law.seen, training.scenarios, most=None)
    marked = functools.partial(dataclasses.replace, predicted=None, trained=True, seen=seen)
    if not space.size:
        return marked(law, history=(), converged=True), ()
    budget = Budget.of(nominal)
    count = budget.for_risk(risk)
    margin = _STANDARD_ERRORS / np.sqrt(unseen.shape(count)[0] if unseen.scenarios else count)
    aim = max(((np.sqrt(margin**2 + 4 * risk) - margin) / 2) ** 2, risk / 3)
    infeasible = np.broadcast_to(infeasible, len(nominal.model.limits))
    aims, attempts = np.minimum(aim + infeasible * (infeasible > risk), 0.5), []
    while True:
        trainer = Trainer(law, nominal, space, training, stream(seed, "training"), aims, hidden)
        attempts.append(found := train_in_cycles(trainer, count, seed + 1))
        missed = (found.fractions > np.maximum(1.3 * aims, risk)) & (aims < 0.5)
        if not missed.any() or len(attempts) >= budget.attempts:
            break
        # An expensive plant has only one more attempt, so that aims at what this one reached.
        wider = np.maximum(2.5 * aims, found.fractions * (budget.fraction < 1))
        aims = np.where(missed, np.minimum(wider, 0.5), aims)
    best = min(attempts, key=lambda attempt: attempt.fractions.sum())
    best.law.H.flags.writeable = False
    return marked(best.law), best.warnings
