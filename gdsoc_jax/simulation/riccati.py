"""Solve with a batch's Hessian, interval by interval, for all scenarios of a chunk at once.

A Cholesky factor of the whole matrix would take O(L³) work, and on a CPU a call for each scenario.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from gdsoc_jax.runtime.arrays import AnyArray
from gdsoc_jax.simulation.lanes import Lanes, Matrices, product


class Stages(NamedTuple):
    """The Hessian in the form that it was condensed from. z is the states and then the inputs."""

    onward: Float[Array, "interval state z scenario"]
    """∂(next state)/∂z."""
    rows: Float[Array, "interval input z scenario"]
    """The inputs' rows of the curvature in z, with the later inputs held."""


def solve(stages: Stages, right: Lanes, held: Bool[AnyArray, "move scenario"]) -> Lanes:
    """d with Hd = `right` and `held` moves at zero; NaN unless the rest is positive definite."""
    intervals, size, width, lanes = stages.onward.shape
    inputs = width - size

    def backward(saved: Matrices, now: tuple) -> tuple[Matrices, Matrices]:
        """`saved` is what moving the later inputs adds to the curvature, and in a last column, to
        the slope, of the cost from here on."""
        onward, rows, pull, fixed = now
        carried = jnp.concatenate([product(saved[:, :size], onward), saved[:, size:]], axis=1)
        own = jnp.concatenate([rows, -pull[:, None]], axis=1)
        mirrored = jnp.pad(rows[:, :size].swapaxes(0, 1), ((0, 0), (size, 1), (0, 0)))
        matrix = product(onward.swapaxes(0, 1), carried) + jnp.concatenate([mirrored, own])
        for index in range(size, width):
            pivot = matrix[index, index]
            share = jnp.where(fixed[index - size], 0, jnp.where(pivot > 0, 1 / pivot, jnp.nan))
            row = matrix[index] * share
            # Gauss–Jordan: the pivot's row then gives that input from the state alone.
            here = (jnp.arange(width) == index)[:, None, None]
            matrix = jnp.where(here, row, matrix - matrix[:, index, None] * row)
        matrix = jnp.concatenate([matrix[:, :size], matrix[:, width:]], axis=1)
        return matrix[:size], matrix[size:]

    def forward(state: Lanes, now: tuple) -> tuple[Lanes, Lanes]:
        onward, feedback = now
        moves = -product(feedback[:, :size], state[:, None])[:, 0] - feedback[:, size]
        return product(onward, jnp.concatenate([state, moves])[:, None])[:, 0], moves

    given = (*stages, *(each.reshape(intervals, inputs, lanes) for each in (right, held)))
    _, feedback = jax.lax.scan(backward, jnp.zeros((size, size + 1, lanes)), given, reverse=True)
    _, moves = jax.lax.scan(forward, jnp.zeros((size, lanes)), (stages.onward, feedback))
    moves = moves.reshape(-1, lanes)
    return jnp.where(jnp.isnan(moves).any(0), jnp.nan, moves)
