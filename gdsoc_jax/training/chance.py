"""Each limit as a chance constraint, P(g > 0) ≤ risk, by the method of multipliers.

That constraint says that a quantile of the batches' worst g is at most zero. It is held by a
penalty whose weight is updated between rounds, as in the augmented Lagrangian method: Nocedal and
Wright (2006), section 17.3.

The penalty is ½ρ·(g + margin)₊², the second-moment risk measure of Krokhmal (2007), summed over the
check points of a batch. It is smooth and convex in g. The margin takes in many more batches than
may break the limit. For a normal g, the penalty's gradient is then nearly that of the quantile,
with far less noise.
"""

import dataclasses

import numpy as np

from gdsoc_jax.model.equations import Model
from gdsoc_jax.optimum.search.nominal import Nominal
from gdsoc_jax.simulation.rollout import Rollout, broken_from_start
from gdsoc_jax.training.coarse import CoarseModel, largest_by_limit
from gdsoc_jax.training.penalty import Penalty
from gdsoc_jax.training.survey import Survey

# The margin takes in at least this fraction of the batches. At 0.04 the gradient is so noisy that
# `haldane_bioreactor` does not converge, and `phycocyanin` loses more.
_TAIL = 0.15
# Setpoints alone suffer little from that noise. With this margin, the best recipe of
# `haldane_bioreactor` loses 2 % less. At 0.06 it does not converge.
_TAIL_FOR_SETPOINTS = 0.1
# The fraction of a step of the method of multipliers that is taken, and the largest factor by which
# that may change a multiplier. With whole steps, the noise of a quantile swings it by a quarter.
_UPDATE, _MOST_UPDATE = 0.5, 1.5
# The method wants the law to settle before multipliers rise, so none does while the cost of the
# broken limits falls by this factor in a round. In one seed of `polymerisation`, one otherwise ran
# seventy times too high, and the law lost a quarter more.
_SETTLING = 0.97
# The least ρ, as a multiple of the cost's curvature along the limit's gradient. It starts a limit
# whose nominal multiplier is zero. At 2, it kept a limit of `phycocyanin` slack.
_SOFTEST = 0.2
# The least margin, as the effect of this fraction of the inputs' ranges, for a noise-free batch.
_THINNEST = 1e-4
# The batches whose gradients estimate the penalty's curvature.
_JACOBIAN_BATCHES = 512


@dataclasses.dataclass
class Chance:
    """Holds each limit's quantile, with its own fraction of batches above it, at or below zero."""

    nominal: Nominal
    fractions: np.ndarray
    tails: np.ndarray
    """The fraction of batches that each margin takes in."""
    multipliers: np.ndarray
    """The cost of tightening each limit by a unit: the penalty's mean derivative, if it binds."""
    penalty: Penalty
    quantiles: np.ndarray
    """As last seen."""

    @classmethod
    def of(cls, nominal: Nominal, fractions: np.ndarray, gains: bool = True) -> "Chance":
        """`gains` is whether any are trained, beside the setpoints."""
        model, zero = nominal.model, np.zeros(len(fractions))
        rows = nominal.optima.multipliers[0, : model.limit_rows]
        multipliers = np.bincount(model.limit_of_row, rows)
        tails = np.clip(3 * fractions, _TAIL if gains else _TAIL_FOR_SETPOINTS, (1 + fractions) / 2)
        return cls(nominal, fractions, tails, multipliers, Penalty.none(model), zero + np.inf)

    @property
    def margins(self) -> np.ndarray:
        return np.asarray(self.penalty.margin)

    @property
    def cost_to_come(self) -> float:
        """That of meeting the limits, and of backing off by a margin."""
        return float(self.multipliers @ np.maximum(self.quantiles + self.margins, 0))

    def costs(self, model: Model, run: Rollout, penalty: Penalty) -> np.ndarray:
        """Each batch's cost and penalty, for comparing laws.

        The penalty is capped in as many batches as may break a limit, or they would swamp the rest.
        """
        values = np.nan_to_num(penalty.of_batches(np, model, run.limits))
        return np.asarray(
            run.cost + np.minimum(values, np.quantile(values, 1 - self.fractions.min()))
        )

    def worst(self, model: Model, run: Rollout) -> np.ndarray:
        """Each batch's largest value of each limit, but for what is excused.

        An initial state within the limit does not count either. A quantile that it sets cannot
        fall, and would keep a multiplier up for nothing.
        """
        limits, broken = run.limits, broken_from_start(model, run.limits)
        later = largest_by_limit(
            model, np.where(self.penalty.left_out(model, limits), -1e100, limits)
        )
        at_start = (run.worst <= limits[:, : len(model.limits)]) & ~broken
        return np.where(at_start | (broken & self.penalty.excused), later.T, run.worst)

    def quantiles_of(self, worst: np.ndarray, fractions: np.ndarray | None = None) -> np.ndarray:
        """Over finite `worst` (batch, limit)."""
        levels = 1 - (self.fractions if fractions is None else fractions)
        return np.diag(np.quantile(worst, levels, axis=0, method="weibull"))

    def fit(self, coarse: CoarseModel, run: Rollout) -> None:
        """Fit the penalty to how these batches spread, none of which failed."""
        self._set_multipliers(coarse, self.multipliers, self._measure(coarse, run))

    def update(self, coarse: CoarseModel, run: Rollout, loss: float, rate: float) -> None:
        """Also take a step of the method of multipliers, shortened by the factor `rate`."""
        before, binding = self.quantiles, self._measure(coarse, run)
        ratio = (_mean_excess(coarse.model, run, self.penalty) / binding) ** (_UPDATE * rate)
        broken = self.quantiles > self.margins / 2
        now, then = (self.multipliers[broken] @ each[broken] for each in (self.quantiles, before))
        most = np.where(broken & (now < _SETTLING * then), 1, _MOST_UPDATE)
        factor = np.clip(ratio, 1 / _MOST_UPDATE, most)
        # A limit that was slack has next to no multiplier, and held there it would never be met.
        # So meeting a broken one is worth at least its share of the loss.
        reach = np.maximum(self.quantiles + self.margins, self.margins)
        least = broken * loss / len(reach) / reach
        self._set_multipliers(coarse, np.maximum(self.multipliers * factor, least), binding)

    def _measure(self, coarse: CoarseModel, run: Rollout) -> np.ndarray:
        """Set the quantiles and margins. It gives each limit's mean excess, were it to bind."""
        model = coarse.model
        if np.isinf(self.quantiles).all():
            infeasible_at_start = broken_from_start(model, run.limits).mean(0)
            self.penalty = self.penalty._replace(excused=infeasible_at_start > self.fractions)
        worst = self.worst(model, run)
        self.quantiles = self.quantiles_of(worst)
        margins = self.quantiles - np.maximum(self.quantiles_of(worst, self.tails), -1e50)
        margins = np.maximum(margins, _THINNEST * np.sqrt(coarse.steepness) + 1e-150)
        self.penalty = self.penalty._replace(margin=margins)
        return np.asarray(
            np.maximum(_mean_excess(model, run, self.binding), self.fractions * margins)
        )

    def _set_multipliers(
        self, coarse: CoarseModel, wanted: np.ndarray, binding: np.ndarray
    ) -> None:
        size, steepness = self.nominal.optima.cost_size[0], coarse.steepness
        softest = _SOFTEST * size / np.where(steepness, steepness, np.inf)
        self.multipliers = np.maximum(wanted, softest * binding)
        self.penalty = self.penalty._replace(stiffness=self.multipliers / binding)

    @property
    def binding(self) -> Penalty:
        """The penalty as if each limit were moved onto its quantile."""
        return self.penalty._replace(margin=self.margins - self.quantiles)

    def quantile_gradients(self, coarse: CoarseModel, survey: Survey) -> list[np.ndarray]:
        """For each limit, in H."""
        model, gradients = coarse.model, []
        excess = self.binding.excess(np, model, survey.run.limits)
        for index in range(len(self.fractions)):
            weights = excess * (model.limit_of_row == index)
            rows = np.flatnonzero(weights.any(1) | (np.arange(len(weights)) == 0))
            tail = survey.take(rows)
            found = tail.limit_gradients(coarse, weights[rows] / (weights.sum() + 1e-300))
            gradients.append(found.T @ tail.seen @ tail.lift)
        return gradients

    def curvature(
        self, coarse: CoarseModel, survey: Survey, random: np.random.Generator
    ) -> np.ndarray:
        """The penalty's Gauss–Newton curvature (m, m) in the controlled variables.

        It comes from batches near a limit, with their own feedback and clipping. One gradient
        serves all the check points of a batch, which get random signs (Hutchinson, 1989).
        """
        # A slack limit counts as binding, or a step would run into it.
        engaged = self.penalty._replace(margin=self.margins - np.minimum(self.quantiles, 0))
        weights = self._pressures(coarse.model, survey.run, engaged)
        near = (weights / (self.penalty.stiffness[coarse.model.limit_of_row] + 1e-300)).max(1)
        chances = np.minimum(near * _JACOBIAN_BATCHES / (near.sum() + 1e-300), 1)
        if not len(rows := np.flatnonzero(random.random(len(chances)) < chances)):
            return np.zeros((len(survey.law.H),) * 2)
        signed = random.choice([-1, 1], weights[rows].shape) * np.sqrt(weights[rows])
        roots = survey.take(rows).limit_gradients(coarse, signed)
        return np.asarray((roots.T / chances[rows]) @ roots / len(chances))

    def recipe_curvature(self, coarse: CoarseModel, run: Rollout) -> np.ndarray:
        """The same in the inputs of the nominal batch, once the limits bind."""
        model, jacobian = coarse.model, coarse.limit_jacobian
        weights = self._pressures(model, run, self.binding).mean(0)
        return np.asarray((jacobian.T * weights) @ jacobian)

    def _pressures(self, model: Model, run: Rollout, penalty: Penalty) -> np.ndarray:
        """ρ for each inequality (batch, row), fading with its distance from the penalty's edge.

        A step can bring in what is near that edge.
        """
        owner = model.limit_of_row
        gaps = np.clip(-(penalty.margin[owner] + run.limits) / self.margins[owner], 0, 1e20)
        near = np.where(penalty.left_out(model, run.limits), 0, 1 / (1 + 4 * gaps**2) ** 2)
        return np.asarray(near * penalty.stiffness[owner])


def _mean_excess(model: Model, run: Rollout, penalty: Penalty) -> np.ndarray:
    return np.bincount(model.limit_of_row, penalty.excess(np, model, run.limits).mean(0))
