"""The first step of `design`: the method's own law, on the quadratic model of the loss."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gdsoc_jax.closed_loop.loop import Batches
from gdsoc_jax.closed_loop.pool import Pool, stream
from gdsoc_jax.law.law import Law
from gdsoc_jax.law.structure import Structure
from gdsoc_jax.methods import METHODS
from gdsoc_jax.optimum.results.optima import Optima
from gdsoc_jax.quadratic.design import quadratic_design
from gdsoc_jax.quadratic.prediction import mean_loss
from gdsoc_jax.quadratic.samples import Samples, samples_of
from gdsoc_jax.quadratic.space import Space, space_of
from gdsoc_jax.quadratic.task import Settings
from gdsoc_jax.runtime.records import take
from gdsoc_jax.simulation.rollout import broken_from_start
from gdsoc_jax.training.budget import Budget
from gdsoc_jax.training.chance import Chance
from gdsoc_jax.training.coarse import CoarseModel
from gdsoc_jax.training.metric import Damping

# A quadratic design that only starts the training gains nothing from more steps than these.
_STEPS_TO_START = 60
# Batches of the recipe from which the penalty on the limits is sized.
_SURVEYED = 2048
# A start is damped as training would damp a law with this fraction of the recipe's loss. Undamped,
# its gains on noise-free sensors trapped `haldane_bioreactor` at thirty times the loss.
_EXPECTED = 0.1


class Request(NamedTuple):
    """The arguments of `design`, once they are checked."""

    structure: Structure
    method: str
    measurements: Sequence[str]
    settings: Settings
    train: bool
    risk: float | None
    """None where the process has no limits."""


@dataclasses.dataclass(frozen=True)
class Start:
    law: Law
    samples: Samples
    infeasible: np.ndarray
    """For each limit, the fraction of scenarios in which no inputs can keep it."""

    def space(self) -> Space:
        """The set of H to train in. Only gdSOC may change its gains."""
        law = self.law
        assert law.structure is not None
        space = space_of(law.signals, law.structure, law.measurements)
        return space if METHODS[law.method].trains_gains else space.setpoints_about(law.H)


def quadratic_start(optima: Optima, request: Request, pool: Pool) -> Start:
    """With limits, the curvature of a quadratic penalty on them is added to every Hessian."""
    structure, method, measurements, settings, train, risk = request
    curvature, infeasible = _penalty(optima, request, pool) if risk else (None, np.zeros(0))
    samples, first = samples_of(optima, curvature), structure
    designed_on = samples
    if only_a_start := bool(risk) and train and METHODS[method].trains_gains:
        settings = dataclasses.replace(settings, max_steps=min(settings.max_steps, _STEPS_TO_START))
        designed_on = _damped(optima, samples)
        # With gains on the past, the quadratic design overfits the penalty, and starts worse.
        if structure.plain and structure.base == "history":
            first = Structure("varying")
    law = quadratic_design(
        optima,
        designed_on,
        first,
        method,
        measurements,
        settings,
        against_open_loop=not risk,
        only_a_start=only_a_start,
    )
    if only_a_start:
        law = dataclasses.replace(law, structure=structure)
    return Start(law, samples, infeasible)


def _damped(optima: Optima, samples: Samples) -> Samples:
    """With noise that stands for how training will shift the measurements."""
    loss = _EXPECTED * mean_loss(samples.open_loop, samples).total
    if not loss > 0:
        return samples
    shifts = Damping.of(optima.nominal, np.abs(samples.nominal_hessian), loss).variances
    noise = samples.noise._replace(white=samples.noise.white + shifts)
    firm = samples.firm and dataclasses.replace(samples.firm, noise=noise)
    return dataclasses.replace(samples, noise=noise, firm=firm)


def _penalty(optima: Optima, request: Request, pool: Pool) -> tuple[np.ndarray, np.ndarray]:
    """Its curvature (m, m) in the inputs, from batches of the recipe, and `Start.infeasible`."""
    nominal, settings = optima.nominal, request.settings
    recipe = quadratic_design(
        optima, samples_of(optima), request.structure, "open_loop", (), settings
    )
    batches = pool.draw(Budget.of(nominal).batch(_SURVEYED), stream(settings.seed, "start"))
    coarse = CoarseModel.coarsest(nominal)
    coarse, run = coarse.confirmed(recipe, batches, coarse.run(recipe, batches))
    run, aims = take(run, np.isfinite(run.cost)), np.full(len(nominal.model.limits), request.risk)
    chance = Chance.of(coarse, run, aims).fitted(coarse, run)
    return chance.recipe_curvature(coarse, run), _infeasible(optima, coarse, recipe)


def _infeasible(optima: Optima, coarse: CoarseModel, recipe: Law) -> np.ndarray:
    """Scenarios whose initial state breaks a limit do not count, since training excuses them."""
    broken = optima.columns.read("broken")[:, : len(coarse.model.limits)]
    if not len(rows := np.flatnonzero(broken.any(1))):
        return broken.mean(0)
    table, signals = optima.scenarios.take(rows).table(optima.process), recipe.signals
    no_noise = np.zeros((len(rows), signals.intervals, len(signals.names)))
    at_start = broken_from_start(coarse.model, coarse.run(recipe, Batches(table, no_noise)).limits)
    return broken[rows[~at_start.any(1)]].sum(0) / len(broken)
