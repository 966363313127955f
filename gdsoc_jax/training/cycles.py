"""Train at a risk in cycles, until twice the effort no longer changes the loss.

Each cycle takes twice the batches of the last in each step (Byrd et al., 2012). If the excess loss
falls as 1 / effort, what is left is as small as the last gain. Two cycles of one size would agree
at any level of noise.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from gdsoc_jax.closed_loop.statistics import mean_and_stderr
from gdsoc_jax.law.law import Law
from gdsoc_jax.training.calibration import calibrate
from gdsoc_jax.training.coarse import FEW_FAILURES
from gdsoc_jax.training.trainer import Trainer

# Training has converged if the last cycle changed the loss by less than the first fraction: four
# times the effort should then gain under 3 %. While the budget lasts it goes on to the second.
_CONVERGED, _ENOUGH = 0.04, 0.005
# The batches on which two cycles are compared.
_COMPARED = 4096
_UNFINISHED = (
    "Training ended with its budget, and had not converged: its last cycle still changed the loss "
    "by {:.0f} %. The law's risk is checked all the same. If it is met, `refine` trains it further."
)
_INFEASIBLE = (
    "Training stopped early and set no back-offs, since a limit stayed broken however much it was "
    "penalised."
)


class Trained(NamedTuple):
    law: Law
    fractions: np.ndarray
    """The fraction of batches that break each limit."""
    warnings: tuple[str, ...]


def train_in_cycles(trainer: Trainer, count: int, seed: int) -> Trained:
    """The best law of any cycle, with its back-offs set on `count` batches."""
    trainer.start()
    *_, best = trainer.cycle()
    gain, left = np.inf, 0.0
    for doublings in range(1, trainer.budget.cycles):
        # Multipliers that grow through a whole cycle with no effect are a sign of infeasibility.
        if np.all([trainer.spread.broken for _ in trainer.cycle(2**doublings)], axis=0).any():
            fractions = (trainer.spread.peaks > 0).mean(0)
            return _ended(trainer, trainer.law, fractions, (_INFEASIBLE,))
        new = trainer.law
        gain = _gain(trainer, best, new)
        best = new if gain > 0 else best
        # A gain under half of the last may be luck: on `phycocyanin`, 3.6 % was left after one.
        if (left := max(abs(gain), left / 2)) <= _ENOUGH:
            break
    trainer.law = best
    unfinished = (_UNFINISHED.format(100 * min(abs(gain), 1)),) * (abs(gain) > _CONVERGED)
    return _ended(trainer, *calibrate(trainer, count, seed), unfinished)


def _ended(trainer: Trainer, law: Law, fractions: np.ndarray, why: tuple[str, ...]) -> Trained:
    messages = trainer.warnings or why
    law = dataclasses.replace(law, history=tuple(trainer.costs), converged=not messages)
    return Trained(law, fractions, messages)


def _gain(trainer: Trainer, old: Law, new: Law) -> float:
    """The fall of the penalised cost on the same batches, as a fraction of the loss."""
    chance, coarse = trainer.chance, trainer.coarse
    assert chance is not None
    batches = trainer.pool.draw(_COMPARED, trainer.random)
    runs = (coarse.run(law, batches) for law in (old, new))
    before, after = (chance.costs(coarse.model, run, chance.penalty) for run in runs)
    if np.isnan(after).mean() > np.isnan(before).mean() + FEW_FAILURES:
        return -np.inf
    loss = trainer.gauge.loss(new) + chance.multipliers @ np.maximum(chance.seen.quantiles, 0)
    return float(mean_and_stderr((before - after)[:, None])[0] / loss)
