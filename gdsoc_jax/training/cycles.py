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
_INFEASIBLE = "Training stopped early, since a limit stayed broken however much it was penalised."


class Trained(NamedTuple):
    law: Law
    fractions: np.ndarray
    """The fraction of batches that break each limit."""
    warnings: tuple[str, ...]


def train_in_cycles(trainer: Trainer, count: int, seed: int) -> Trained:
    """The best law of any cycle, with its back-offs set on `count` batches."""
    unfinished = _run_cycles(trainer)
    law, fractions = calibrate(trainer, count, seed)
    messages = trainer.warnings or unfinished
    law = dataclasses.replace(law, history=tuple(trainer.costs), converged=not messages)
    return Trained(law, fractions, messages)


def _run_cycles(trainer: Trainer) -> tuple[str, ...]:
    """Leave the trainer at its best law, and say why if that has not converged."""
    assert trainer.chance is not None
    trainer.start()
    *_, best = trainer.cycle()
    gain, left = np.inf, 0.0
    for doublings in range(1, trainer.budget.cycles):
        # A multiplier that grows through a whole cycle with no effect is a sign of infeasibility.
        broken = np.all([trainer.chance.seen.broken for _ in trainer.cycle(2**doublings)], axis=0)
        if broken.any():
            trainer.chance = trainer.chance.giving_up(broken)
            return (_INFEASIBLE,)
        gain = _gain(trainer, best, trainer.law)
        best = trainer.law if gain > 0 else best
        # A gain under half of the last may be luck: on `phycocyanin`, 3.6 % was left after one.
        if (left := max(abs(gain), left / 2)) <= _ENOUGH:
            break
    trainer.law = best
    return (_UNFINISHED.format(100 * min(abs(gain), 1)),) * (abs(gain) > _CONVERGED)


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
