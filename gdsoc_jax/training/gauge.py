"""A rough measure of a law's loss, which gives training its scale in any units."""

import dataclasses

import numpy as np

from gdsoc_jax.closed_loop.loop import Batches, Loop
from gdsoc_jax.closed_loop.pool import Pool
from gdsoc_jax.law.law import Law
from gdsoc_jax.optimum.search.nominal import Nominal
from gdsoc_jax.optimum.search.solve import solve
from gdsoc_jax.optimum.sqp.driver import Effort
from gdsoc_jax.optimum.sqp.status import Outcome

_SOLVED = 48
_ROUGHLY = Effort(iterations=20, slack=1e3)
# No loss is taken to be below this fraction of the cost's size, which is near rounding.
_LEAST = 1e-14


@dataclasses.dataclass(frozen=True)
class Gauge:
    """A few batches, with their optimal costs: NaN where none was found."""

    nominal: Nominal
    batches: Batches
    optimal: np.ndarray

    @classmethod
    def of(cls, nominal: Nominal, pool: Pool, random: np.random.Generator) -> "Gauge":
        batches = pool.draw(_SOLVED, random)
        v, multipliers = (np.repeat(each[:1], _SOLVED, 0) for each in nominal.optima[:2])
        problem = nominal.on(batches.table)
        found = solve(problem, v, multipliers, nominal.steps, _ROUGHLY, rough=True)
        optimal = np.where(found.outcome == Outcome.CONVERGED, found.cost, np.nan)
        return cls(nominal, batches, optimal)

    def loss(self, law: Law) -> float:
        """The mean distance from the optimal cost, or else from the nominal one."""
        nominal = self.nominal
        cost = Loop.of(nominal.model, law).run(self.batches, nominal.steps).cost
        size = float(nominal.optima.cost_size[0])
        for best in (self.optimal, nominal.optima.cost[0]):
            if np.isfinite(gaps := np.abs(cost - best)).any():
                return max(float(np.nanmean(gaps)), _LEAST * size, 1e-300)
        return size
