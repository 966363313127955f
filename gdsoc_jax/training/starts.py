"""Where training starts: at the given law if it is clearly sound, and otherwise at the recipe.

A poor start is a trap: steps are short, and a move that is always clipped has no gradient. From the
quadratic design alone, the best recipe of `chain` lost five times as much.
"""

import dataclasses

import numpy as np
from jaxtyping import Float

from gdsoc_jax.law.law import Law
from gdsoc_jax.optimum.search.nominal import Nominal
from gdsoc_jax.quadratic.space import Space
from gdsoc_jax.quadratic.whitening import whiten
from gdsoc_jax.simulation.rollout import Rollout
from gdsoc_jax.training.chance import Chance
from gdsoc_jax.training.coarse import FEW_FAILURES, CoarseModel
from gdsoc_jax.training.survey import Survey

# A law that does better with this fraction of its feedback is not sound. Started from there and not
# from the recipe, `phycocyanin` lost 5 % more, and `polymerisation` up to a quarter more.
_WEAKER = 0.5


def best_start(
    law: Law, space: Space, coarse: CoarseModel, recipe: Survey, chance: Chance | None
) -> Law:
    """On the batches of the `recipe`."""
    chance = chance and chance.fitted(coarse, recipe.run)

    def merit(run: Rollout) -> np.ndarray:
        if not chance:
            return np.asarray(run.cost)
        # The recipe's margins are too wide for the others.
        zero = 0 * chance.multipliers
        penalty = chance.penalty._replace(threshold=zero, knee=zero + np.inf)
        return chance.costs(coarse.model, run, penalty)

    plain = _nearest_to(recipe, space, coarse.nominal)
    fixed, weaker = (
        dataclasses.replace(law, H=H, network=None, trained=False)
        for H in (plain, plain + _WEAKER * (law.H - plain))
    )
    laws = (law, fixed, weaker)
    own, of_recipe, of_weaker = (merit(coarse.run(each, recipe.batches)) for each in laws)
    best = laws[_best_of(np.array([own, of_recipe, of_weaker]))]
    return fixed if best is weaker and np.isnan(of_recipe).mean() <= FEW_FAILURES else best


def _nearest_to(recipe: Survey, space: Space, nominal: Nominal) -> np.ndarray:
    """The H whose commands are nearest to the recipe's, in a space that may not hold it."""
    seen = np.vstack([np.append(1, nominal.measurements), recipe.seen]) @ recipe.lift
    moments, weights = seen.T @ seen / len(seen), recipe.law.signals.move_scale**-2.0
    basis = whiten(space, np.diag(weights), moments)
    pulled = basis.pull(weights[:, None] * (recipe.law.H - space.origin) @ moments)
    return np.asarray(space.origin + basis.expand(pulled))


def _best_of(values: Float[np.ndarray, "law batch"]) -> int:
    """The row of least mean among those that fail least; the first, unless clearly beaten."""
    failed = np.isnan(values).mean(1)
    failed = np.where(failed > FEW_FAILURES, failed, 0)
    gaps = np.ma.masked_invalid(values - values[failed.argmin()])
    means = np.ma.filled(gaps.mean(1), np.inf)
    best = np.lexsort((means, failed))[0]
    stderr = np.ma.filled((gaps[0] - gaps[best]).std(), 0) / np.sqrt(values.shape[1])
    kept = failed[0] == failed[best] and means[0] <= means[best] + stderr
    return 0 if kept else int(best)
