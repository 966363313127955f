"""How many batches training may simulate: fewer for a plant whose batches are expensive.

The cost of a batch is counted from its integration steps and never timed, so that a machine's
speed does not change the law.
"""

import dataclasses

import numpy as np

from gdsoc_jax.model.equations import Model
from gdsoc_jax.model.solver_check import is_implicit
from gdsoc_jax.optimum.search.nominal import Nominal
from gdsoc_jax.simulation.rollout import Rollout

# What one state costs over one step, in units of a fixed explicit step.
_ADAPTIVE, _IMPLICIT = 8, 22
# What each algebraic unknown adds to a step, in units of that step. One unknown made
# `haldane_bioreactor` 2 to 3 times as slow. The four of `dow_reactor` cost far more than this.
_UNKNOWN = 2
# A batch up to this cost gets the full budget: about four states over 300 fixed steps.
_CHEAP = 1200
# With less of the budget, training would achieve little, so costlier plants take longer instead.
_LEAST_FRACTION = 0.025
# The fewest and the most broken limits that a check expects to see. With fewer, a law must back off
# further to show its risk.
_FEWEST_EVENTS, _EVENTS = 100, 1000
# Below this cheapness, a check gets fewer in proportion.
_FULL_CHECK = 0.1
_MOST_BATCHES = 400_000


@dataclasses.dataclass(frozen=True)
class Budget:
    cheapness: float
    """1 where a batch costs as much as the full budget allows."""

    @classmethod
    def of(cls, nominal: Nominal) -> "Budget":
        """For accurate batches."""
        run = nominal.problem.run(nominal.optima.v[:1], nominal.steps)
        return cls.for_steps(nominal.model, run)

    @classmethod
    def for_steps(cls, model: Model, run: Rollout) -> "Budget":
        """For batches that take as many steps as these."""
        each = _IMPLICIT if is_implicit(model.solver) else _ADAPTIVE if model.adaptive else 1
        each *= 1 + _UNKNOWN * len(model.unknowns)
        work = each * np.median(run.attempts.sum(1)) * model.integrated
        return cls(float(_CHEAP / max(work, 1)))

    @property
    def fraction(self) -> float:
        """Of the full budget."""
        return min(max(self.cheapness, _LEAST_FRACTION), 1)

    def rounds(self, limits: bool) -> int:
        """In a cycle. Without limits there is only one."""
        return 20 if limits else 8 if self.fraction > 0.25 else 5

    @property
    def cycles(self) -> int:
        """The most, with limits."""
        return 4 if self.fraction > 0.5 else 3

    def steps(self, limits: bool, neural: bool) -> int:
        """In one round. Multipliers move only between rounds, so with limits those are short."""
        if limits:
            return 20 if self.fraction > 0.04 else 14
        linear = 2 * round(240 * np.sqrt(self.fraction) / self.rounds(limits))
        return linear * (1 if not neural else 3 if self.fraction > 0.1 else 2)

    @property
    def attempts(self) -> float:
        """How often a law may be trained, with wider aims each time, while it breaks a limit."""
        return np.inf if self.fraction == 1 else 2 if self.fraction > 0.1 else 1

    def batch(self, full: int) -> int:
        """The batches of one step or survey, which are `full` at the full budget."""
        return 32 * max(round(full * np.sqrt(self.fraction) / 32), 1)

    def for_risk(self, risk: float) -> int:
        """The batches on which a risk is set, and those on which it is checked."""
        events = np.clip(_EVENTS * self.cheapness / _FULL_CHECK, _FEWEST_EVENTS, _EVENTS)
        return int(min(events / risk, _MOST_BATCHES))
