"""Minimise the mean simulated cost of the closed loop, by preconditioned stochastic gradients.

The steps come in rounds. A round begins with a survey of batches under the present law, from which
it estimates the cost's curvature (`metric`). That gives whitened coordinates, in which the gradient
is a Newton step. So a fixed step length suits every process, and the user has no learning rate to
tune. The round then takes its steps (`sgd`), whose later batches are the next survey. As in a
trust-region method, a round that does much harm is rejected, and its cycle goes on more slowly.

With limits, the cost includes a penalty whose multipliers are updated between rounds (`chance`).
See Bottou, Curtis and Nocedal (2018), section 6, for stochastic methods of second order.
"""

import collections
import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gdsoc_jax.closed_loop.pool import Pool
from gdsoc_jax.law.law import Law, as_recipe
from gdsoc_jax.optimum.search.nominal import Nominal
from gdsoc_jax.quadratic.space import Space
from gdsoc_jax.runtime.chunks import ahead, one_blas_thread
from gdsoc_jax.runtime.progress import task
from gdsoc_jax.training.budget import Budget
from gdsoc_jax.training.chance import Chance, Spread
from gdsoc_jax.training.coarse import FEW_FAILURES, CoarseModel
from gdsoc_jax.training.gauge import Gauge
from gdsoc_jax.training.metric import Damping, Metric
from gdsoc_jax.training.neural import Neural, with_neural_term
from gdsoc_jax.training.sgd import Descent, gradients_of
from gdsoc_jax.training.starts import best_start
from gdsoc_jax.training.survey import Survey

# The batches of one step and of one survey at the full budget, and the fewest of a step. With
# limits a survey does not shrink with the budget, since only its tail counts.
_BATCH, _SURVEY, _FEW = 256, 2048, 64
# The rate falls to zero over this last fraction of a cycle, as in Zhai et al. (2022).
# At a constant rate, every plant lost more, and `phycocyanin` up to twice as much.
_COOLDOWN = 0.7
# The weight of earlier rounds in the penalty's curvature. At 0, `phycocyanin` lost up to 10 % more.
_MEMORY = 0.6
# Broken limits are relaxed at first, and tightened over these rounds. With them enforced at once,
# `polymerisation` lost 7 to 9 % more.
_TIGHTENING = 6
# The coarse model is confirmed once in these rounds, and whenever batches fail on it.
_CONFIRMING = 3
# A round that multiplies the loss by more than this is rejected. Such rounds are rare, but with
# them kept, `haldane_bioreactor` lost up to 8 % more.
_HARM = 2.0
# The factor on the pace for a rejected round, and for a law that is trained already.
_SLOWER = 0.5
# After more rejected rounds, steps are so short that a small gain says nothing of convergence.
_MOST_REJECTED = 4
_STALLED = (
    "Training stalled: {} of its rounds more than doubled the loss and were undone, which left its "
    "steps too short to converge. Look for a jump or a pole of the model near the batches, or try "
    "another `seed`."
)


class _Measured(NamedTuple):
    survey: Survey
    loss: float
    spread: Spread | None


@dataclasses.dataclass
class Trainer:
    """Trains `law` within `space`. With `aims`, it lets those fractions break the limits."""

    law: Law
    nominal: Nominal
    space: Space
    pool: Pool
    random: np.random.Generator
    aims: np.ndarray | None = None
    hidden: int = 0
    failures: int = 0
    """Training batches that went NaN and gave no gradient."""
    rejected: int = 0
    """Rounds of the last cycle that were undone."""
    costs: list[float] = dataclasses.field(default_factory=list)
    """The mean of each round's survey."""
    coarse: CoarseModel = dataclasses.field(init=False)
    budget: Budget = dataclasses.field(init=False)
    gauge: Gauge = dataclasses.field(init=False)
    chance: Chance | None = dataclasses.field(init=False, default=None)
    _recipe: Survey = dataclasses.field(init=False)
    _resumed: bool = dataclasses.field(init=False, default=False)
    """Whether it started from a law that is trained already."""
    _limits_curvature: np.ndarray | None = dataclasses.field(init=False, default=None)

    def __post_init__(self) -> None:
        self.coarse = CoarseModel.coarsest(self.nominal)
        self.gauge = Gauge.of(self.nominal, self.pool, self.random)
        self.budget = Budget.of(self.nominal)
        self._recipe = self.survey(as_recipe(self.law))
        if self.aims is not None:
            gains = self.space.setpoints < self.space.size
            self.chance = Chance.of(self.coarse, self._recipe.run, self.aims, gains)

    @property
    def warnings(self) -> tuple[str, ...]:
        return (_STALLED.format(self.rejected),) * (self.rejected > _MOST_REJECTED)

    def start(self) -> Law:
        """Go to the best start, which may be the law itself."""
        self.law = best_start(self.law, self.space, self.coarse, self._recipe, self.chance)
        self._resumed = self.law.trained
        return self.law

    def cycle(self, size: int = 1) -> Iterator[Law]:
        """Give the law after each round. Each step has `size` times the usual batches.

        The rate, of the law and of the multipliers, falls to zero towards the last round.
        """
        # A law that is better trained often needs a coarser mesh than its start did.
        self.coarse, self.rejected = CoarseModel.coarsest(self.nominal), 0
        here = self._measured(self.survey(self.law))
        rounds = self.budget.rounds(bool(self.chance))
        steps = self.budget.steps(bool(self.chance), bool(self.hidden))
        left = np.linspace(1, 0, rounds * steps, endpoint=False).reshape(rounds, steps)
        self._update_limits(here, 0.0)
        with task("Training", rounds, "rounds", unasked=True) as advance, one_blas_thread():
            for done, rates in enumerate(np.minimum(left / _COOLDOWN, 1), 1):
                self.costs.append(float(here.survey.run.cost.mean()))
                merit, pace = self._merit(here), _SLOWER ** (self.rejected + self._resumed)
                survey = self._round(here.survey, merit, pace * rates, size)
                new = self._measured(survey.sound())
                if self._merit(new) > _HARM * merit:
                    # A survey from a round's steps may flatter the law that they ended with.
                    here = self._measured(self.survey(self.law), here.loss)
                    self.rejected += 1
                    self._update_limits(here, 0.0)
                else:
                    failing = len(new.survey.batches) < (1 - FEW_FAILURES) * len(survey.batches)
                    if failing or not done % _CONFIRMING:
                        new = self._measured(self._confirmed(survey), new.loss)
                    self.law, here = survey.law, new
                    self._update_limits(here, rates[-1])
                advance(1)
                yield self.law

    def survey(self, law: Law) -> Survey:
        """New batches under a law, on a coarse model that they confirm."""
        batches = self.pool.draw(self._surveyed, self.random)
        return self._confirmed(Survey(law, batches, self.coarse.run(law, batches)))

    def metric(self, survey: Survey, loss: float) -> Metric:
        """With limits, the penalty is fitted to this `survey`."""
        curvature = survey.curvature(self.nominal)
        if self.chance:
            new = self.chance.curvature(self.coarse, survey, self.random)
            old = new if self._limits_curvature is None else self._limits_curvature
            self._limits_curvature = _MEMORY * old + (1 - _MEMORY) * new
            curvature += self._limits_curvature
        return Metric.of(self.space, survey, curvature, Damping.of(self.nominal, curvature, loss))

    @property
    def _surveyed(self) -> int:
        usual = self.budget.batch(_SURVEY) if self.aims is None else _SURVEY
        return max(usual, 4 * self.law.signals.shape[1])

    def _measured(self, survey: Survey, loss: float | None = None) -> _Measured:
        """`loss` is that of the survey's law, if it is known."""
        if not len(survey.batches):
            return _Measured(survey, np.inf, None)
        spread = self.chance.spread(self.coarse, survey.run) if self.chance else None
        return _Measured(survey, loss or self.gauge.loss(survey.law), spread)

    def _merit(self, at: _Measured) -> float:
        """The loss, and the cost of meeting the limits at the present multipliers."""
        return at.loss + (self.chance.cost_to_meet(at.spread) if self.chance and at.spread else 0)

    def _update_limits(self, at: _Measured, rate: float) -> None:
        if self.chance and at.spread:
            rounds_to_go = max(_TIGHTENING - len(self.costs), 1)
            relaxed = 1 - 1 / rounds_to_go
            self.chance = self.chance.updated(self.coarse, at.spread, at.loss, rate, relaxed)

    def _confirmed(self, survey: Survey) -> Survey:
        coarse, run = self.coarse.confirmed(survey.law, survey.batches, survey.run)
        survey = Survey(survey.law, survey.batches, run).sound()
        self.coarse = coarse.with_room_for(survey.run)
        self.budget = Budget.for_steps(self.coarse.model, survey.run)
        return survey

    def _round(self, survey: Survey, loss: float, rates: np.ndarray, size: int) -> Survey:
        """Take a step for each factor on the rate. It gives the new law and the later batches."""
        metric = self.metric(survey, loss)
        neural = None
        if self.hidden:
            survey = with_neural_term(survey, metric, self.hidden, self.random)
            neural = Neural.of(survey, metric, self.random)
        law, descent = survey.law, Descent.of(loss, neural)
        count = max(self.budget.batch(_BATCH), _FEW)
        draws = self.pool.draws(len(rates), size * count, self.random.spawn(1)[0])
        samples = collections.deque[Survey](maxlen=math.ceil(self._surveyed / count))
        penalty = self.chance.penalty if self.chance else None
        # The best setpoint that moves share may well clip some of them, so only own ones leak.
        leaky = self.space.setpoints == len(law.H)
        for rate, batches in zip(rates, ahead(draws), strict=True):
            sample, gradients = gradients_of(law, self.coarse, penalty, batches, leaky)
            self.failures += int(np.isnan(sample.run.cost).sum())
            law, descent = descent.step(sample, gradients, metric.basis, rate)
            samples.append(sample)
        return Survey.joined(law, samples)
