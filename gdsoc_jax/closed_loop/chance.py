"""Each limit as a constraint on a quantile, priced by an augmented Lagrangian."""

import dataclasses

import numpy as np

from gdsoc_jax.optimum.newton import limit_of_row
from gdsoc_jax.optimum.nominal import Nominal
from gdsoc_jax.optimum.rollout import Rollout

_NEAR = 64
_LEARNING = 0.1


@dataclasses.dataclass
class Chance:
    """Holds each limit's upper `share` quantile at or below zero."""

    nominal: Nominal
    share: float
    prices: np.ndarray
    rigidity: np.ndarray
    """The price added for each unit by which a quantile is broken."""

    @classmethod
    def of(cls, nominal: Nominal, share: float) -> "Chance":
        prices = np.bincount(limit_of_row(nominal.model), nominal.optima.multipliers[0])
        return cls(nominal, share, prices, np.zeros_like(prices))

    @property
    def batch(self) -> int:
        """Batches that put enough in the tail to place the quantile."""
        return int(np.clip(2 ** np.ceil(np.log2(8 / self.share)), 1024, 8192))

    def stiffness(self, run: Rollout, hessian: np.ndarray) -> np.ndarray:
        """The curvature (m, m) that the limits add to the cost's; it also sets `rigidity`.

        A quantile is the mean plus a few standard deviations σ, so at price λ it curves by about
        λ/σ along the limit's normal. Where λ is zero, the cost's own curvature gives the scale.
        """
        model, best = self.nominal.model, self.nominal.optima
        scale = model.signals.move_scale
        normals = self.nominal.problem.expand(
            best.v[:1], best.multipliers[:1], self.nominal.steps
        ).normals[0]
        typical = np.diag(hessian) @ scale**2 / len(scale) + 1e-3 * best.curvature[0]
        good, total = np.isfinite(run.cost), np.zeros_like(hessian)
        for index in range(len(model.limits)):
            rows = limit_of_row(model) == index
            values, worst = run.limits[good][:, rows], run.worst[good, index]
            tail = worst >= np.quantile(worst, 0.8)
            often = np.bincount(values[tail].argmax(1), minlength=rows.sum()) / tail.sum()
            steepness = often @ (normals[rows] ** 2).sum(1)
            if steepness > 0:
                spread = max(worst[tail].std() * 2, 1e-4 * np.sqrt(steepness))
                self.rigidity[index] = self.prices[index] / spread + typical / steepness
                in_play = self.prices[index] > 0 or np.quantile(worst, 1 - self.share) > -spread
                total += (
                    3 * in_play * self.rigidity[index] * (normals[rows].T * often) @ normals[rows]
                )
        return total / np.outer(scale, scale)

    def quantiles(self, worst: np.ndarray, near: int = _NEAR) -> tuple[np.ndarray, np.ndarray]:
        """Each limit's quantile over finite `worst` (batch, limit), and the rows (near, limit) about it.

        The mean gradient of those rows estimates the quantile's.
        """
        order, place = np.argsort(-worst, axis=0), self.share * (len(worst) + 1) - 1
        first = max(round(place) - near // 2, 0)
        return np.quantile(worst, 1 - self.share, axis=0, method="weibull"), order[
            first : first + near
        ]

    def pressure(self, quantiles: np.ndarray) -> np.ndarray:
        """The weight of each quantile in this step's gradient. Prices learn from it, within reason."""
        pressure = np.maximum(self.prices + self.rigidity * quantiles, 0)
        rise = _LEARNING * (pressure - self.prices)
        # A limit that cannot be met would raise its price without end.
        self.prices += np.minimum(
            rise, 0.02 * self.prices + 0.2 * rise * (self.prices < pressure / 50)
        )
        return pressure
