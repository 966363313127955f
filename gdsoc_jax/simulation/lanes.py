"""Small dense algebra for a chunk of scenarios, which lie on the last axis of every array."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Lanes = Float[Array, "name scenario"]
Matrices = Float[Array, "row column scenario"]

# From this size on, a library's matrix product repays moving the scenarios to the front.
_LARGE = 8


def product(left: Matrices, right: Matrices) -> Matrices:
    """A matrix product for each scenario. A small one is a multiply and a sum, which XLA fuses."""
    if min(*left.shape[:2], right.shape[1]) >= _LARGE:
        return jnp.einsum("iks,kjs->ijs", left, right)
    if 0 < len(right) < _LARGE:
        return functools.reduce(jnp.add, [left[:, k, None] * row for k, row in enumerate(right)])
    return (left[:, :, None] * right).sum(1)


def inverse(matrix: Matrices) -> Matrices:
    """Gauss–Jordan with no pivoting, for matrices such as I − hγJ that have a strong diagonal."""
    index = jnp.arange(len(matrix))[:, None]

    def eliminate(k: Array, matrix: Matrices) -> Matrices:
        # In place: column k of the inverse takes the room of the column that is eliminated.
        row = jnp.where(index == k, 1, matrix[k]) / matrix[k, k]
        rest = jnp.where(index == k, 0, matrix) - matrix[:, k][:, None] * row
        return jnp.where(index[:, None] == k, row, rest)

    return jax.lax.fori_loop(0, len(matrix), eliminate, matrix)


def identity(rows: int, columns: int, lanes: int, offset: int = 0) -> Matrices:
    return jnp.broadcast_to(jnp.eye(rows, columns, offset)[:, :, None], (rows, columns, lanes))


def written(stack: Array, index: Array | int, rows: Sequence[Array]) -> Array:
    """`stack` with these rows at `index`. Row by row, since XLA cannot vectorise them stacked."""
    for row, values in enumerate(rows):
        stack = jax.lax.dynamic_update_slice(
            stack,
            values[None, None],
            (index, row, *[0] * values.ndim),
            allow_negative_indices=False,
        )
    return stack


def along(function: Callable[..., Any], point: Sequence[Array], directions: Sequence[Array]) -> Any:
    """The derivatives of `function(*point)`, each (direction, scenario), like `directions`."""
    return jax.vmap(lambda each: jax.jvp(function, tuple(point), each)[1])(tuple(directions))
