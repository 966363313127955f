"""What ties the moves of different intervals: rate limits, move costs and a free batch time.

With a free time every interval has its own length, so that a law can use the derivatives in each.
But an optimum keeps them all equal. Left free, they would trade against each other wherever an
input is flat, and the optimum would not be unique.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from gdsoc_jax.model.equations import Model
from gdsoc_jax.model.signals import Signals
from gdsoc_jax.runtime.arrays import A
from gdsoc_jax.simulation.condense import Derivatives
from gdsoc_jax.simulation.lanes import Lanes
from gdsoc_jax.simulation.rollout import Rollout, cost_of_moves


def admissible(signals: Signals, v: np.ndarray) -> Float[np.ndarray, "scenario move"]:
    """Scaled inputs near `v` that keep their bounds and rates, on equal intervals."""
    v = on_equal_intervals(signals, np.clip(v, *signals.scaled_bounds))
    if signals.rates:
        inputs, most = v.reshape(len(v), signals.intervals, -1), signals.rate_limits / signals.scale
        for k in range(1, signals.intervals):
            inputs[:, k] = np.clip(inputs[:, k], inputs[:, k - 1] - most, inputs[:, k - 1] + most)
    return v


def on_equal_intervals(signals: Signals, v: np.ndarray) -> Float[np.ndarray, "scenario move"]:
    if signals.free_time:
        v, lengths = v.copy(), _lengths(signals)
        # Unlike a mean, this leaves lengths that are on a bound exactly there.
        v[:, lengths] = np.median(v[:, lengths], axis=1, keepdims=True)
    return v


def evened(signals: Signals, slopes: A) -> A:
    """Slopes (…, m) for steps that change all lengths alike."""
    return slopes @ _averaging(signals) if signals.free_time else slopes


def evened_hessian(signals: Signals, hessian: np.ndarray) -> np.ndarray:
    """The same for Hessians (…, m, m), with a typical stiffness against any other step."""
    if not signals.free_time:
        return hessian
    averaging = _averaging(signals)
    typical = np.abs(np.diagonal(hessian, axis1=-2, axis2=-1)).mean(-1)[..., None, None]
    return averaging @ hessian @ averaging + typical * (np.eye(len(averaging)) - averaging)


def with_rates(model: Model, v: Lanes, run: Rollout) -> Rollout:
    """A run of a chunk, with the rate limits after the other ones."""
    if not model.rated:
        return run
    values = _rate_values(model, v)
    worst = values.reshape(len(model.rated), -1, v.shape[-1]).max(1)
    return run._replace(
        limits=jnp.concatenate([run.limits, values]), worst=jnp.concatenate([run.worst, worst])
    )


def with_moves(model: Model, v: Lanes, found: Derivatives) -> Derivatives:
    """A chunk's derivatives, with those of the move costs and the rate limits."""
    if model.move_cost:

        def cost(v: Lanes) -> jax.Array:
            return cost_of_moves(model, v.reshape(model.signals.intervals, -1, v.shape[-1]))

        hessian = jax.hessian(lambda v: cost(v[:, None])[0])(np.zeros(len(v)))
        found = found._replace(
            cost=found.cost + cost(v),
            gradient=found.gradient + jax.grad(lambda v: cost(v).sum())(v),
            hessian=found.hessian + hessian[:, :, None],
        )
    if model.rated:
        normals = _rate_normals(model)[:, :, None] * jnp.ones(v.shape[-1])
        found = found._replace(
            limits=jnp.concatenate([found.limits, _rate_values(model, v)]),
            normals=jnp.concatenate([found.normals, normals]),
        )
    return found


def _rate_normals(model: Model) -> Float[np.ndarray, "row move"]:
    """For each rated input, its rises and then its falls, in the user's units."""
    signals = model.signals
    moves = np.diag(signals.move_scale).reshape(signals.intervals, len(signals.inputs), -1)
    changes = np.diff(moves, axis=0)
    return np.concatenate([sign * changes[:, i] for i in model.rated for sign in (1, -1)])


def _rate_values(model: Model, v: Lanes) -> Lanes:
    most = np.repeat(model.signals.rate_limits[model.rated], 2 * (model.signals.intervals - 1))
    return jnp.asarray(_rate_normals(model)) @ v - most[:, None]


def _lengths(signals: Signals) -> slice:
    return slice(len(signals.inputs) - 1, None, len(signals.inputs))


def _averaging(signals: Signals) -> np.ndarray:
    matrix, lengths = np.eye(signals.shape[0]), _lengths(signals)
    matrix[lengths, lengths] = 1 / signals.intervals
    return matrix
