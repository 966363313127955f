"""Each limit as a chance constraint, P(g > 0) ≤ risk, by the method of multipliers.

That constraint says that a quantile of the batches' peak of g is at most zero (Peña-Ordieres,
Luedtke and Wächter, 2020). It is held by a penalty whose weight is updated between rounds, as in
the augmented Lagrangian method: Nocedal and Wright (2006), section 17.3.

The penalty begins a margin inside the limit, which takes in many more batches than may break it.
For a normal g, its gradient is then nearly that of the quantile, with far less noise.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from gdsoc_jax.model.equations import Model
from gdsoc_jax.simulation.rollout import Rollout, broken_from_start
from gdsoc_jax.training.coarse import CoarseModel
from gdsoc_jax.training.penalty import Penalty
from gdsoc_jax.training.survey import Survey

# The margin takes in at least this fraction of the batches. At 0.04 the gradient is so noisy that
# `polymerisation` lost 10 to 23 % more. At 0.5, it lost a tenth more.
_TAIL = 0.25
# Setpoints alone suffer little from that noise. With this margin, the best recipe of
# `haldane_bioreactor` loses 2 % less than with 0.15. At 0.06 it does not converge.
_TAIL_FOR_SETPOINTS = 0.1
# The largest factor by which a round may change a multiplier. With no cap, `phycocyanin` lost up to
# twice as much.
_MOST_UPDATE = 1.5
# The least ρ, as a multiple of the cost's curvature along the limit's gradient. It starts a limit
# whose nominal multiplier is zero. At 0, `phycocyanin` lost up to 5 % more, and at 2, one of its
# limits stayed slack.
_SOFTEST = 0.2
# The least margin, as the effect of this fraction of the inputs' ranges, for a noise-free batch.
_THINNEST = 1e-4
# The batches whose gradients estimate the penalty's curvature in a round.
_JACOBIAN_BATCHES = 160


class Spread(NamedTuple):
    """How the limits' values are distributed over some batches."""

    peaks: np.ndarray
    """(batch, limit), as the penalty sees them."""
    quantiles: np.ndarray
    margins: np.ndarray

    @property
    def broken(self) -> np.ndarray:
        """For each limit, whether far too many batches break it."""
        return self.quantiles > self.margins / 2


@dataclasses.dataclass(frozen=True)
class Chance:
    """Holds each limit's quantile, with its own fraction of batches above it, at or below zero."""

    fractions: np.ndarray
    tails: np.ndarray
    """The fraction of batches that each margin takes in."""
    multipliers: np.ndarray
    """The cost of tightening each limit by a unit: the penalty's mean derivative, if it binds."""
    penalty: Penalty
    seen: Spread
    """That which the penalty was fitted to."""
    relaxation: np.ndarray
    """How far each quantile may stay above zero for now."""

    @classmethod
    def of(
        cls, coarse: CoarseModel, run: Rollout, fractions: np.ndarray, gains: bool = True
    ) -> "Chance":
        """With the nominal multipliers and no penalty yet. `gains` is whether any are trained."""
        model, zero = coarse.nominal.model, np.zeros(len(fractions))
        rows = coarse.nominal.optima.multipliers[0, : model.limit_rows]
        multipliers = np.bincount(model.limit_of_row, rows)
        tails = np.clip(3 * fractions, _TAIL if gains else _TAIL_FOR_SETPOINTS, (1 + fractions) / 2)
        excused = broken_from_start(model, run.limits).mean(0) > fractions
        penalty = Penalty.none(model)._replace(excused=excused)
        return cls(fractions, tails, multipliers, penalty, Spread(zero[None], zero, zero), zero)

    def worst(self, model: Model, run: Rollout) -> np.ndarray:
        """Each batch's largest value of each limit at any step.

        What is excused does not count, nor does an initial state within the limit. A quantile that
        it sets cannot fall, and would keep a multiplier up for nothing.
        """
        broken = broken_from_start(model, run.limits)
        at_start = (run.worst <= run.limits[:, : len(model.limits)]) & ~broken
        peaks = self.penalty.peaks(np, model, run.limits)
        return np.where(at_start | (broken & self.penalty.excused), peaks, run.worst)

    def spread(self, coarse: CoarseModel, run: Rollout) -> Spread:
        """Of batches of which none failed."""
        peaks = np.asarray(self.penalty.peaks(np, coarse.model, run.limits))
        worst = self.worst(coarse.model, run)
        quantiles, inner = (upper_quantiles(worst, each) for each in (self.fractions, self.tails))
        thinnest = _THINNEST * np.sqrt(coarse.steepness) + 1e-150
        return Spread(peaks, quantiles, np.maximum(quantiles - np.maximum(inner, -1e50), thinnest))

    def cost_to_meet(self, spread: Spread) -> float:
        """That of bringing its quantiles to zero, and of backing off by its margins."""
        return float(self.multipliers @ np.maximum(spread.quantiles + spread.margins, 0))

    def costs(self, model: Model, run: Rollout, penalty: Penalty) -> np.ndarray:
        """Each batch's cost and penalty, for comparing laws.

        The penalty is capped in as many batches as may break a limit, or they would swamp the rest.
        """
        values = np.nan_to_num(penalty.of_batches(np, model, run.limits))
        return np.asarray(
            run.cost + np.minimum(values, np.quantile(values, 1 - self.fractions.min()))
        )

    def fitted(self, coarse: CoarseModel, run: Rollout) -> "Chance":
        """With the penalty fitted to these batches."""
        new = self.updated(coarse, self.spread(coarse, run), loss=0.0, rate=0.0, relaxed=0.0)
        return dataclasses.replace(new, relaxation=self.relaxation)

    def giving_up(self, limits: np.ndarray) -> "Chance":
        """With these limits relaxed until they have a margin to spare."""
        slack = self.seen.quantiles + self.seen.margins
        return dataclasses.replace(self, relaxation=np.where(limits, slack, 0))

    def updated(
        self, coarse: CoarseModel, spread: Spread, loss: float, rate: float, relaxed: float
    ) -> "Chance":
        """Also after a step of the method of multipliers, shortened by the factor `rate`.

        A broken limit is then relaxed by the fraction `relaxed` of its quantile.
        """
        peaks, quantiles, margins = spread
        binding, present = (
            self._holding(spread, level).excess(np, peaks).mean(0)
            for level in (quantiles, self.relaxation)
        )
        binding = np.maximum(binding, self.fractions * margins)
        factor = np.clip((present / binding) ** rate, 1 / _MOST_UPDATE, _MOST_UPDATE)
        # Steps by factors cannot leave zero, and are slow to leave a small multiplier. So it has a
        # floor, and meeting a broken limit is worth at least its share of the loss.
        size, steepness = coarse.nominal.optima.cost_size[0], coarse.steepness
        softest = _SOFTEST * binding * size / np.where(steepness, steepness, np.inf)
        to_go = np.where(spread.broken, quantiles + margins, np.inf)
        least = np.maximum(softest, loss / len(to_go) / to_go)
        multipliers = np.maximum(self.multipliers * factor, least)
        relaxation = relaxed * np.maximum(quantiles, 0)
        penalty = self._holding(spread, relaxation)._replace(stiffness=multipliers / binding)
        return dataclasses.replace(
            self, multipliers=multipliers, penalty=penalty, seen=spread, relaxation=relaxation
        )

    def quantile_gradients(self, coarse: CoarseModel, survey: Survey) -> list[np.ndarray]:
        """For each limit, in H. The penalty is fitted to this `survey`."""
        penalty, gradients = self._holding(self.seen, self.seen.quantiles), []
        excess = penalty.excess(np, self.seen.peaks)
        for own, stiffness in zip(excess.T, np.diag(1 / (excess.sum(0) + 1e-300)), strict=True):
            tail = survey.take((own > 0) | (np.arange(len(own)) == 0))
            each = tail.limit_gradients(coarse, 0.0, penalty._replace(stiffness=stiffness))
            gradients.append(each.T @ tail.seen @ tail.lift)
        return gradients

    def curvature(
        self, coarse: CoarseModel, survey: Survey, random: np.random.Generator
    ) -> np.ndarray:
        """The penalty's Gauss–Newton curvature (m, m) in the controlled variables.

        It is a mean over batches near a limit, with their own feedback and clipping. One gradient
        serves all the check points of a batch, which get random signs (Hutchinson, 1989).
        """
        # A slack limit counts as binding, or a step would run into it.
        model, level = coarse.model, np.minimum(self.seen.quantiles, self.relaxation)
        near = _nearness((level - self.seen.peaks) / self.seen.margins).max(1)
        chances = np.minimum(near * _JACOBIAN_BATCHES / (near.sum() + 1e-300), 1)
        if not len(rows := np.flatnonzero(random.random(len(chances)) < chances)):
            return np.zeros((len(survey.law.H),) * 2)
        chosen = survey.take(rows)
        weights = self._curvatures(model, chosen.run, level)
        signed = random.choice([-1, 1], weights.shape) * np.sqrt(weights)
        roots = chosen.limit_gradients(coarse, signed, Penalty.none(model))
        return np.asarray((roots.T / chances[rows]) @ roots / len(chances))

    def recipe_curvature(self, coarse: CoarseModel, run: Rollout) -> np.ndarray:
        """The same in the inputs of the nominal batch, once the limits bind."""
        weights = self._curvatures(coarse.model, run, self.seen.quantiles).mean(0)
        return np.asarray((coarse.limit_jacobian.T * weights) @ coarse.limit_jacobian)

    def _holding(self, spread: Spread, level: np.ndarray) -> Penalty:
        """The penalty that holds each quantile at this level."""
        knee = np.maximum(level, spread.quantiles)
        return self.penalty._replace(threshold=level - spread.margins, knee=knee)

    def _curvatures(self, model: Model, run: Rollout, level: np.ndarray) -> np.ndarray:
        """ρ for each inequality (batch, row), shared among those near the peak."""
        owner, peaks = model.limit_of_row, self.penalty.peaks(np, model, run.limits)
        limits = np.minimum(run.limits, peaks[:, owner])
        near = _nearness((level[owner] - limits) / self.seen.margins[owner])
        totals = near @ np.eye(len(level))[owner]
        return np.asarray(near * (self.penalty.stiffness / np.maximum(totals, 1))[:, owner])


def upper_quantiles(values: np.ndarray, fractions: np.ndarray) -> np.ndarray:
    """For each column of finite `values`, that which its own fraction of them exceed."""
    return np.diag(np.quantile(values, 1 - fractions, axis=0, method="weibull"))


def _nearness(slack: np.ndarray) -> np.ndarray:
    """1 where the penalty acts, and fading with the `slack`, in margins, from the level."""
    return np.asarray(1 / (1 + 4 * np.clip(slack - 1, 0, 1e20) ** 2) ** 2)
