"""Factorisations for a stack of matrices, safe to call from several threads.

On a CPU, jaxlib hands a batched LAPACK call to XLA's thread pool and blocks until it is done.
When every thread of the pool is inside such a call, the program hangs. So no kernel batches LAPACK
there: it loops over the stack, or uses `inverse`, which is plain array code.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


def each(function: Callable[..., Any], *stacks: Any) -> Any:
    """`jax.vmap(function)(*stacks)`, for a function that factors a matrix."""
    if jax.default_backend() == "cpu":
        return jax.lax.map(lambda arguments: function(*arguments), stacks)
    return jax.vmap(function)(*stacks)


def inverse(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Gauss–Jordan with scaled partial pivoting, for small matrices under `vmap`."""
    size = len(matrix)

    def eliminate(k: Array, both: Array) -> Array:
        strength = jnp.abs(both[:, k]) / (jnp.abs(both[:, :size]).max(1) + 1e-300)
        pivot = jnp.argmax(jnp.where(jnp.arange(size) >= k, strength, -1))
        row = both[pivot] / both[pivot, k]
        both = both.at[pivot].set(both[k])
        return (both - jnp.outer(both[:, k], row)).at[k].set(row)

    return jax.lax.fori_loop(0, size, eliminate, jnp.concatenate([matrix, jnp.eye(size)], 1))[
        :, size:
    ]
