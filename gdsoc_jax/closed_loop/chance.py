"""Each limit as a constraint on a quantile, priced by an augmented Lagrangian."""

import dataclasses
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gdsoc_jax.closed_loop.draft import Draft
from gdsoc_jax.closed_loop.simulate import Batches, Loop
from gdsoc_jax.laws.law import Law
from gdsoc_jax.model.equations import Model
from gdsoc_jax.optimum.nominal import Nominal
from gdsoc_jax.optimum.rollout import Rollout
from gdsoc_jax.runtime.arrays import AnyArray

_LEARNING = 0.05
_TAIL = 256


class Pricing(NamedTuple):
    """What compiled code needs of a `Chance`, for a fixed number of batches."""

    rigidity: Float[AnyArray, " limit"]
    spread: Float[AnyArray, " limit"]
    at_quantile: Float[AnyArray, "rank limit"]
    """Weights on the batches, worst first, that give the quantile."""
    near_quantile: Float[AnyArray, "rank limit"]
    """Weights whose gradient estimates the quantile's: the mean over the batches around it."""
    on_cost: Float[AnyArray, ""]

    def pressure(self, prices: Array, worst: Array, pace: Array) -> tuple[Array, Array]:
        """Each (batch, limit)'s weight in this step, and prices that follow at the law's pace."""
        order = jnp.argsort(-worst, axis=0)
        ranked = jnp.take_along_axis(worst, order, axis=0)
        quantiles = jnp.nansum(self.at_quantile * ranked, axis=0)
        # Bounded, or a limit that cannot be met would raise its price without end.
        rise = jnp.maximum(self.rigidity * jnp.minimum(quantiles, 2 * self.spread), -prices)
        weights = (prices + rise) * self.near_quantile * jnp.isfinite(ranked)
        weights = jnp.zeros_like(worst).at[order, np.arange(len(prices))].set(weights)
        learnt = _LEARNING * jnp.minimum(rise, 0.25 * self.rigidity * self.spread)
        return weights, prices + pace * learnt


def blame(xp: ModuleType, model: Model, limits: AnyArray, spread: AnyArray) -> AnyArray:
    """Weights on `limits` (batch, row) that sum to one over each limit's worst moments.

    A soft maximum: pressing on the single worst moment would only make the next one the worst.
    """
    owner = model.limit_of_row
    rows = [np.flatnonzero(owner == index) for index in range(len(model.limits))]
    worst = xp.stack([limits[:, each].max(1) for each in rows], axis=1)
    weights = xp.exp((limits - worst[:, owner]) / (0.4 * spread[owner] + 1e-150))
    return weights / xp.stack([weights[:, each].sum(1) for each in rows], axis=1)[:, owner]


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
        prices = np.bincount(nominal.model.limit_of_row, nominal.optima.multipliers[0])
        return cls(nominal, shares, prices, np.zeros_like(prices), np.zeros_like(prices))

    @property
    def batch(self) -> int:
        """Batches that put enough in the tail to place the quantile."""
        return int(np.clip(2 ** np.ceil(np.log2(8 / self.shares.min())), 1024, 8192))

    def stiffness(
        self, draft: Draft, law: Law, batches: Batches, run: Rollout, response: np.ndarray
    ) -> np.ndarray:
        """The curvature (m, m) that the limits add in the commands; it also sets `rigidity`.

        A quantile is the mean plus a few standard deviations σ, so at price λ it curves by about
        λ/σ along the limit's normal; where λ is zero, the cost's curvature gives the scale.
        Normals come from the batches in the tail, with their own feedback and clipping. Those of
        the nominal batch (whose inputs move by `response` · commands) cover the moments that are
        not the worst yet, but would be after a careless step.
        """
        draft, best = draft.with_room_for(run), self.nominal.optima
        model, loop = draft.model, Loop.of(draft.model, law)
        scale, good = model.signals.move_scale, np.flatnonzero(np.isfinite(run.cost))
        at_optimum = self.nominal.problem.expand(
            best.v[:1], best.multipliers[:1], self.nominal.steps
        )
        nominal = at_optimum.normals[0, draft.accurate_rows] / scale @ response
        total = np.zeros((len(scale), len(scale)))
        for index in range(len(self.prices) if len(good) else 0):
            worst, rows = run.worst[good, index], model.limit_of_row == index
            tail = np.argsort(-worst)[: min(_TAIL, max(len(good) // 8, 1))]
            self.spread[index] = 2 * worst[tail].std()
            weights = blame(np, model, run.limits[good[tail]], self.spread) * rows
            weights = np.column_stack([np.zeros(len(tail)), weights])
            normals = loop.sensitivity(batches.take(good[tail]), weights, draft.steps)
            normals = np.where(np.isfinite(normals), normals, 0)
            steepness = max(
                ((normals * scale) ** 2).sum() / len(tail),
                1e-2 * ((nominal[rows] * scale) ** 2).sum(1).max(),
            )
            if not steepness:
                continue
            spread = self.spread[index] = max(self.spread[index], 1e-5 * np.sqrt(steepness))
            self.rigidity[index] = self.prices[index] / spread + 0.3 * best.curvature[0] / steepness
            gaps = np.maximum(-run.limits[good][:, rows].max(0), 0) / (3 * spread)
            near = 1 / (1 + gaps**2) / np.sqrt(rows.sum())
            moments = normals.T @ normals / len(tail) * near.max() * np.sqrt(rows.sum())
            total += 2 * self.rigidity[index] * (moments + (nominal[rows].T * near) @ nominal[rows])
        return total

    def quantiles(self, worst: np.ndarray) -> np.ndarray:
        """Each limit's quantile over finite `worst` (batch, limit)."""
        return np.diag(np.quantile(worst, 1 - self.shares, axis=0, method="weibull"))

    def pricing(self, count: int) -> Pricing:
        """For steps of `count` batches."""
        rank, place = np.arange(count)[:, None], self.shares * count
        at = np.maximum(1 - np.abs(rank - np.maximum(self.shares * (count + 1) - 1, 0)), 0)
        half = np.minimum(1.35 * place, 0.1 * count)
        first = np.maximum(np.round(place - half), 0)
        near = (rank >= first) & (rank < first + np.maximum(np.round(2 * half), 8))
        return Pricing(self.rigidity, self.spread, at, near / near.sum(0), np.array(1.0))

    def penalty(self, worst: np.ndarray) -> float:
        """The augmented Lagrangian's addition to the cost."""
        pressure = np.maximum(self.prices + self.rigidity * self.quantiles(worst), 0)
        return float(((pressure**2 - self.prices**2) / (2 * self.rigidity + 1e-300)).sum())
