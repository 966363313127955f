"""Set each limit's back-off: move the setpoints until its quantile on a large sample is zero.

That is a small constrained problem, solved by SQP with Broyden's update of the Jacobian: Nocedal
and Wright (2006), sections 18.1 and 11.1.
"""

import dataclasses
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from gdsoc_jax.closed_loop.loop import Batches
from gdsoc_jax.law.law import Law
from gdsoc_jax.quadratic.whitening import Basis
from gdsoc_jax.training.chance import Chance, upper_quantiles
from gdsoc_jax.training.coarse import CoarseModel
from gdsoc_jax.training.trainer import Trainer

# The fraction that breaks a limit may end this many of its standard errors from its aim.
_CLOSE = 0.25
# From this many margins away, a limit cannot be met, and a step would only add loss.
_UNATTAINABLE = 3
# Batches are kept down to this multiple of a limit's fraction.
_KEPT = 5
# A step aims this fraction of a margin inside the limit.
_INSIDE = 0.005
# It keeps a step finite where limits oppose each other, or are nearly the same.
_RIDGE = 1e-6
# The most steps of Broyden's method.
_TRIES = 6
# Batches outside the kept ones that are watched, and how often the problem may be posed. On
# `phycocyanin`, one step took 0.9 % of all batches from outside them to beyond a limit.
_WATCHED, _PASSES = 2048, 3
# A sample in which this many batches should break a limit will show a tail that was missed.
_TELLING = 10
# The value of a limit in a batch that went NaN, which so counts as breaking it.
_FAILED = 1e100


class _Try(NamedTuple):
    z: np.ndarray
    law: Law
    quantiles: np.ndarray
    fractions: np.ndarray


def calibrate(trainer: Trainer, count: int, seed: int) -> tuple[Law, np.ndarray]:
    """The law whose binding quantiles are zero on `count` batches, and `Trained.fractions`.

    A limit that training gave up is only kept within its relaxation.
    """
    start, law, nominal = trainer.law, trainer.law, trainer.nominal
    accurate = CoarseModel(nominal, nominal.model, nominal.steps)
    for again in range(_PASSES):
        chance, basis, jacobian = _linearised(trainer, law)
        # Training can hide a peak from the coarse model. So that ranks the batches only at first,
        # and only if the watched ones are enough to show it.
        trusted = not again and _WATCHED * chance.fractions.min() >= _TELLING
        ranking = trainer.coarse if trusted else accurate
        tail = _Tail.of(chance, accurate, ranking, law, trainer.pool.sweep(count, seed))
        z, law, _, fractions = _broyden(tail, law, basis, jacobian)
        if not ((z.any() and tail.errors(fractions).max() > 1) or tail.missed(law).any()):
            break
    else:
        # Where limits oppose each other, steps can mend the kept batches and break far more others.
        ends = [(end, (tail.worst(end) > 0).mean(0) + tail.missed(end)) for end in (law, start)]
        law, fractions = min(ends, key=lambda end: tail.errors(end[1]).max())
    return law, np.where(chance.relaxation > 0, (chance.seen.peaks > 0).mean(0), fractions)


def _linearised(trainer: Trainer, law: Law) -> tuple[Chance, Basis, np.ndarray]:
    """The limits under `law`, whitened coordinates about it, and the quantiles' Jacobian."""
    assert trainer.chance is not None
    survey = trainer.survey(law)
    chance = trainer.chance = trainer.chance.fitted(trainer.coarse, survey.run)
    basis = trainer.metric(survey, trainer.gauge.loss(law) + chance.cost_to_meet(chance.seen)).basis
    jacobian = np.array([*map(basis.pull, chance.quantile_gradients(trainer.coarse, survey))])
    jacobian[chance.relaxation > 0] = 0
    # Setpoints shift a limit without widening its spread, so they do the work if there are enough.
    if (setpoints := trainer.space.setpoints) >= len(jacobian):
        jacobian[:, setpoints:] = 0
    return chance, basis, jacobian


def _broyden(tail: "_Tail", start: Law, basis: Basis, jacobian: np.ndarray) -> _Try:
    """It starts from the quantiles' `jacobian`, and halves its steps after one that fails."""
    chance, margins = tail.chance, tail.chance.seen.margins
    cost_gradient = -chance.multipliers @ jacobian

    def tried(z: np.ndarray) -> _Try:
        law = dataclasses.replace(start, H=start.H + basis.expand(z))
        worst = tail.worst(law)
        return _Try(z, law, upper_quantiles(worst, chance.fractions), (worst > 0).mean(0))

    def miss(found: _Try, binding: np.ndarray) -> float:
        errors = tail.errors(found.fractions)
        return float(np.maximum(errors, -errors * binding).max())

    best, length = tried(np.zeros(jacobian.shape[1])), 1.0
    for _ in range(_TRIES):
        values = best.quantiles + _INSIDE * margins
        step, binding = _sqp_step(cost_gradient + best.z, values, jacobian)
        step *= length
        # A shorter step would teach the Jacobian nothing but noise.
        negligible = (np.abs(jacobian @ step) < _INSIDE * margins / 4).all()
        if negligible or miss(best, binding) < _CLOSE or (values > _UNATTAINABLE * margins).any():
            break
        new = tried(best.z + step)
        error = np.clip(new.quantiles - best.quantiles - jacobian @ step, -margins, margins)
        jacobian += np.outer(error * binding, step) / (step @ step)
        better = miss(new, binding) < miss(best, binding)
        best, length = (new, length) if better else (best, length / 2)
    return best


def _sqp_step(
    gradient: np.ndarray, values: np.ndarray, jacobian: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The least of ½|d|² + gradient·d with values + jacobian·d ≤ 0, and which of those bind.

    So a slack limit is used up only as far as that pays. It is solved in its dual.
    """
    from scipy.optimize import nnls

    lengths = np.linalg.norm(jacobian, axis=1)
    scale = np.where(lengths > 0, 1 / (lengths + 1e-300), 0)
    rows = jacobian * scale[:, None]
    root = np.linalg.cholesky(rows @ rows.T + _RIDGE * np.eye(len(rows)))
    multipliers = nnls(root.T, np.linalg.solve(root, values * scale - rows @ gradient))[0]
    return -gradient - multipliers @ rows, multipliers > 0


@dataclasses.dataclass(frozen=True)
class _Tail:
    """Those of `count` batches that come nearest to a limit under a law."""

    chance: Chance
    accurate: CoarseModel
    batches: Batches
    watched: Batches
    """Some of the others, which should stay within the limits."""
    count: int

    @classmethod
    def of(
        cls,
        chance: Chance,
        accurate: CoarseModel,
        ranking: CoarseModel,
        law: Law,
        blocks: Iterable[Batches],
    ) -> "_Tail":
        kept, watched, seen = [], [], 0
        for batches in blocks:
            worst = _worst(chance, ranking, law, batches)
            # Batches that failed are kept beside the others, not in their place.
            sound = np.where(worst < _FAILED, worst, -_FAILED)
            lowest = upper_quantiles(sound, np.minimum(_KEPT * chance.fractions, 1))
            kept.append(batches.take(near := np.asarray((worst >= lowest).any(1))))
            if not seen:
                watched.append(batches.take(np.flatnonzero(~near)[:_WATCHED]))
            seen += len(batches)
        return cls(chance, accurate, Batches.joined(kept), watched[0], seen)

    def errors(self, fractions: np.ndarray) -> np.ndarray:
        """How far these are above their aims, in standard errors."""
        aims = self.chance.fractions
        return np.asarray((fractions - aims) / np.sqrt(aims / self.count))

    def missed(self, law: Law) -> np.ndarray:
        """About the fraction of all batches that were left out and break each limit under `law`."""
        if not len(self.watched):
            return np.zeros_like(self.chance.fractions)
        broken = _worst(self.chance, self.accurate, law, self.watched) > 0
        return np.asarray(broken.mean(0) * (1 - len(self.batches) / self.count))

    def worst(self, law: Law) -> np.ndarray:
        """Each of all the batches' worst limits. Those left out count as far within them."""
        as_checked = dataclasses.replace(self.accurate, steps=2 * self.accurate.steps)
        worst = np.full((self.count, len(self.chance.fractions)), -_FAILED)
        worst[: len(self.batches)] = _worst(self.chance, as_checked, law, self.batches)
        return worst


def _worst(chance: Chance, on: CoarseModel, law: Law, batches: Batches) -> np.ndarray:
    run = on.run(law, batches)
    worst = chance.worst(on.model, run) - chance.relaxation
    return np.where(np.isfinite(run.cost)[:, None], worst, _FAILED)
