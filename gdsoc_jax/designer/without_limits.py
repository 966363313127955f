"""The design for a process without limits: quadratic if that holds, and trained if it does not."""

import dataclasses
from collections.abc import Sequence

from gdsoc_jax.closed_loop.pool import Pool
from gdsoc_jax.closed_loop.self_check import self_check
from gdsoc_jax.law.law import Law
from gdsoc_jax.law.structure import Structure
from gdsoc_jax.methods import METHODS
from gdsoc_jax.optimum.optima import Optima
from gdsoc_jax.quadratic.design import NOT_UNIQUE, left_out, quadratic_design
from gdsoc_jax.quadratic.prediction import mean_loss
from gdsoc_jax.quadratic.samples import samples_of
from gdsoc_jax.quadratic.space import space_of
from gdsoc_jax.quadratic.task import Settings
from gdsoc_jax.training.refine import train_without_limits

_UNBEATEN = "Training on the closed loop found no better law. Trust the simulated loss."


def checked_design(
    optima: Optima,
    structure: Structure,
    method: str,
    measurements: Sequence[str],
    settings: Settings,
    train: bool,
) -> Law:
    """The law, with its doubts in `.warnings` but not yet issued."""
    samples, signals, seed = samples_of(optima), optima.process.signals, settings.seed
    law = quadratic_design(optima, samples, structure, method, measurements, settings)
    check = self_check(law, optima, seed)
    if not check.failed:
        return law
    untrained = dataclasses.replace(law, warnings=(*law.warnings, *check.doubts(law)))
    if not train or not METHODS[method].trains_gains or signals.steady:
        return untrained
    space = space_of(signals, structure, measurements)
    pool = Pool.widest(optima.process, optima.scenarios)
    trained = (
        train_without_limits(law, optima.nominal, space, pool, 0, seed) if space.size else None
    )
    if trained is None:
        return dataclasses.replace(law, warnings=(*law.warnings, f"{check.finding} {_UNBEATEN}"))
    after = self_check(trained, optima, seed)
    note = (
        f"{check.finding} So the law was trained on the closed loop, where it loses "
        f"{after.simulated:.3g}. Trust `evaluate`, not `predicted`."
    )
    lasting = [*left_out(optima, samples), *[NOT_UNIQUE] * (NOT_UNIQUE in law.warnings)]
    doubts = (*lasting, note, *trained.warnings, *after.doubts(trained))
    return dataclasses.replace(
        trained, predicted=mean_loss(trained.H, samples), converged=True, warnings=doubts
    )
