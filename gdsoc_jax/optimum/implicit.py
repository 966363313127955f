"""Newton's method for the stages of an implicit Diffrax solver, scenario by scenario.

A general root finder would see a chunk as one system and factor a huge matrix. The true Jacobian
is one small block per scenario, and the same block serves every term of a jet.
"""

from typing import Any

import jax
import jax.numpy as jnp
import optimistix as optx
from jaxtyping import Array, Float

TOLERANCE = 1e-9


class LaneNewton(optx.AbstractRootFinder):
    """Once the values have settled, each further iteration makes one more order exact.

    A stage that does not settle is not flagged here: it fails the comparison with twice the steps.
    """

    order: int
    atol: Any
    rtol: float
    norm: Any

    def init(self, fn: Any, y: Array, args: Any, *unused: Any, **named: Any) -> Array:
        return jnp.array(0)

    def step(self, fn: Any, y: Array, args: Any, options: Any, state: Array, tags: Any) -> Any:
        residual, extra = fn(y, args)

        def column(direction: Array) -> Array:
            tangent = jnp.zeros_like(y).at[:, 0].set(direction[:, None])
            return jax.jvp(lambda y: fn(y, args)[0][:, 0], (y,), (tangent,))[1]

        inverse = _invert(jax.vmap(column, out_axes=1)(jnp.eye(len(y))))
        change = (inverse[:, :, None] * residual).sum(1)
        moving = jnp.abs(change[:, 0]) > self.atol + self.rtol * jnp.abs(y[:, 0])
        return y - change, jnp.where(moving.any(), 0, state + 1), extra

    def terminate(self, fn: Any, y: Array, args: Any, options: Any, state: Array, tags: Any) -> Any:
        return state >= max(self.order, 1), optx.RESULTS.successful

    def postprocess(self, fn: Any, y: Array, aux: Any, *unused: Any, **named: Any) -> Any:
        return y, aux, {}


def _invert(matrix: Float[Array, "n n scenario"]) -> Float[Array, "n n scenario"]:
    """Gauss–Jordan with no pivoting: I − hγJ has a strong diagonal, and Newton mends the rest."""
    size = len(matrix)

    def eliminate(k: Array, both: Array) -> Array:
        row = both[k] / both[k, k]
        return (both - both[:, k][:, None] * row).at[k].set(row)

    identity = jnp.broadcast_to(jnp.eye(size)[:, :, None], matrix.shape)
    return jax.lax.fori_loop(0, size, eliminate, jnp.concatenate([matrix, identity], 1))[:, size:]
