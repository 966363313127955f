"""Each limit as a constraint on a quantile, priced by an augmented Lagrangian."""

import dataclasses

import numpy as np

from gdsoc_jax.closed_loop.simulate import Batches, Loop
from gdsoc_jax.optimum.direction import limit_of_row
from gdsoc_jax.optimum.nominal import Nominal
from gdsoc_jax.optimum.rollout import Rollout

_LEARNING = 0.05
_TAIL = 256


@dataclasses.dataclass
class Chance:
    """Holds each limit's quantile, with its own share of batches above it, at or below zero."""

    nominal: Nominal
    shares: np.ndarray
    prices: np.ndarray
    rigidity: np.ndarray
    """The price added for each unit by which a quantile is broken."""
    spread: np.ndarray
    """About one standard deviation of each limit, from its upper tail."""

    @classmethod
    def of(cls, nominal: Nominal, shares: np.ndarray) -> "Chance":
        prices = np.bincount(limit_of_row(nominal.model), nominal.optima.multipliers[0])
        return cls(nominal, shares, prices, np.zeros_like(prices), np.zeros_like(prices))

    @property
    def batch(self) -> int:
        """Batches that put enough in the tail to place the quantile."""
        return int(np.clip(2 ** np.ceil(np.log2(8 / self.shares.min())), 1024, 8192))

    def stiffness(
        self, loop: Loop, batches: Batches, run: Rollout, steps: int, response: np.ndarray
    ) -> np.ndarray:
        """The curvature (m, m) that the limits add in the commands; it also sets `rigidity`.

        A quantile is the mean plus a few standard deviations σ, so at price λ it curves by about
        λ/σ along the limit's normal; where λ is zero, the cost's curvature gives the scale.
        Normals come from the batches in the tail, with their own feedback and clipping. Those of
        the nominal batch (whose inputs move by `response` · commands) cover the moments that are
        not the worst yet, but would be after a careless step.
        """
        model, best = loop.model, self.nominal.optima
        loop = dataclasses.replace(loop, attempts=run.attempts.max())
        scale, good = model.signals.move_scale, np.flatnonzero(np.isfinite(run.cost))
        nominal = (
            self.nominal.problem.expand(best.v[:1], best.multipliers[:1], steps).normals[0]
            / scale
            @ response
        )
        total = np.zeros((len(scale), len(scale)))
        for index in range(len(self.prices) if len(good) else 0):
            worst, rows = run.worst[good, index], limit_of_row(model) == index
            tail = np.argsort(-worst)[: min(_TAIL, max(len(good) // 8, 1))]
            weights = self._blame(run.limits[good[tail]], index)
            normals = loop.sensitivity(batches.take(good[tail]), weights, steps)
            normals = np.where(np.isfinite(normals), normals, 0)
            steepness = max(
                ((normals * scale) ** 2).sum() / len(tail),
                1e-2 * ((nominal[rows] * scale) ** 2).sum(1).max(),
            )
            if not steepness:
                continue
            spread = self.spread[index] = max(2 * worst[tail].std(), 1e-5 * np.sqrt(steepness))
            self.rigidity[index] = self.prices[index] / spread + 0.3 * best.curvature[0] / steepness
            gaps = np.maximum(-run.limits[good][:, rows].max(0), 0) / (3 * spread)
            near = 1 / (1 + gaps**2) / np.sqrt(rows.sum())
            moments = normals.T @ normals / len(tail) * near.max() * np.sqrt(rows.sum())
            total += 2 * self.rigidity[index] * (moments + (nominal[rows].T * near) @ nominal[rows])
        return total

    def quantiles(self, worst: np.ndarray) -> np.ndarray:
        """Each limit's quantile over finite `worst` (batch, limit)."""
        return np.diag(np.quantile(worst, 1 - self.shares, axis=0, method="weibull"))

    def slope_weights(self, run: Rollout, index: int) -> np.ndarray:
        """Weights whose gradient estimates a quantile's: the mean over the batches around it."""
        good = np.flatnonzero(np.isfinite(run.cost))
        place = self.shares[index] * len(good)
        half = min(1.35 * place, 0.1 * len(good))
        first = max(round(place - half), 0)
        rows = good[np.argsort(-run.worst[good, index])[first : first + max(round(2 * half), 16)]]
        weights = np.zeros((len(run.cost), 1 + run.limits.shape[1]))
        weights[rows] = self._blame(run.limits[rows], index) / len(rows)
        return weights

    def _blame(self, limits: np.ndarray, index: int) -> np.ndarray:
        """Weights (batch, 1 + limit rows) that sum to one over this limit's worst moments.

        A soft maximum: pressing on the single worst moment would only make the next one the worst.
        """
        values = np.where(limit_of_row(self.nominal.model) == index, limits, -np.inf)
        weights = np.exp(
            (values - values.max(1, keepdims=True)) / (0.4 * self.spread[index] + 1e-150)
        )
        return np.column_stack([np.zeros(len(weights)), weights / weights.sum(1, keepdims=True)])

    def penalty(self, worst: np.ndarray) -> float:
        """The augmented Lagrangian's addition to the cost."""
        pressure = np.maximum(self.prices + self.rigidity * self.quantiles(worst), 0)
        return float(((pressure**2 - self.prices**2) / (2 * self.rigidity + 1e-300)).sum())

    def pressure(self, quantiles: np.ndarray, pace: float) -> np.ndarray:
        """Each quantile's weight in this step's gradient. Prices follow it at the law's pace."""
        # Bounded, or a limit that cannot be met would raise its price without end.
        rise = np.maximum(self.rigidity * np.minimum(quantiles, 2 * self.spread), -self.prices)
        pressure = self.prices + rise
        self.prices = self.prices + pace * _LEARNING * np.minimum(
            rise, 0.25 * self.rigidity * self.spread
        )
        return pressure
