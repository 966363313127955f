"""Solve a subproblem from a guess of its active set: the primal–dual active set method.

Near an optimum the last round's set is right, or nearly so, and then a factorisation or two give
the exact step. Where a few changes of the set do not, the interior point method takes over.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from gdsoc_jax.optimum.subproblem import PENALTY, Moves, QpStep, Rows, Subproblem, largest

_MOST_CHANGES = 6
# Curvature added across the active limits. It changes no step, and makes the matrix positive
# definite if the Hessian is so along them.
_ACROSS = 1e3
# A smaller pivot is a flat direction, or two limits that are nearly one.
_LEAST_PIVOT = 1e-7
_ROUNDING = 1e-12


class _Guess(NamedTuple):
    side: Moves
    """−1 for a move on its lower bound, 1 on its upper bound, and 0 for a free one."""
    binding: Bool[Array, " row"]
    step: Moves
    multipliers: Rows
    sound: Array
    settled: Array
    changes: Array


def from_active_set(problem: Subproblem, neighbours: Array) -> tuple[QpStep, Array]:
    """The step, and whether it is the solution. `neighbours` (2, rows) are adjacent in time."""

    def change(guess: _Guess) -> _Guess:
        step, multipliers, sound = _on_active_set(problem, guess.side, guess.binding)
        slope = problem.hessian @ step + problem.gradient + multipliers @ problem.normals
        beyond = 1.0 * (step > problem.upper + _ROUNDING) - (step < problem.lower - _ROUNDING)
        side = jnp.where(guess.side == 0, beyond, guess.side * (guess.side * slope <= 0))
        values = problem.limits + problem.normals @ step
        # The rows around one peak in time are nearly alike, so only the peak itself is added.
        entering = ~guess.binding & (values > _ROUNDING) & (values >= values[neighbours].max(0))
        binding = (guess.binding & (multipliers > 0)) | entering
        settled = (side == guess.side).all() & (binding == guess.binding).all()
        sound &= ~settled | ((values <= 1e3 * _ROUNDING).all() & (multipliers.sum() < PENALTY / 2))
        return _Guess(side, binding, step, multipliers, sound, settled, guess.changes + 1)

    def open_(guess: _Guess) -> Array:
        return guess.sound & ~guess.settled & (guess.changes < _MOST_CHANGES)

    side = problem.held_moves * jnp.where(problem.lower < 0, 1.0, -1.0)
    yes, blank = jnp.array(True), (0 * problem.gradient, 0 * problem.limits)
    last = jax.lax.while_loop(
        open_, change, _Guess(side, problem.held_limits, *blank, yes, ~yes, jnp.array(0))
    )
    step = jnp.clip(last.step, problem.lower, problem.upper)
    curvature = step @ problem.hessian @ step
    return QpStep(step, last.multipliers, curvature, jnp.array(1.0)), last.sound & last.settled


def _on_active_set(problem: Subproblem, side: Moves, binding: Array) -> tuple[Moves, Rows, Array]:
    """The minimum with these bounds and rows as equalities, its multipliers, and its health."""
    free, moves = side == 0, len(side)
    fixed = jnp.where(free, 0, jnp.where(side < 0, problem.lower, problem.upper))
    matrix = jnp.where(free[:, None] & free, problem.hessian, jnp.eye(moves))
    slope = free * (problem.gradient + problem.hessian @ fixed)
    if not len(binding):
        factor, sound = _factor(matrix)
        return fixed - _solved(factor, slope), problem.limits, sound
    rows = largest(binding, min(moves, len(binding)))
    used, normals = binding[rows], problem.normals[rows]
    gaps = used * (problem.limits[rows] + normals @ fixed)
    normals = normals * used[:, None] * free
    lengths = jnp.linalg.norm(normals, axis=1) + 1e-300 + ~used
    normals, gaps = normals / lengths[:, None], gaps / lengths
    factor, sound = _factor(matrix + _ACROSS * normals.T @ normals)
    slope += _ACROSS * gaps @ normals
    responses = _solved(factor, jnp.column_stack([slope, normals.T]))
    coupling, independent = _factor(_ACROSS * normals @ responses[:, 1:] + jnp.diag(1.0 * ~used))
    prices = _ACROSS * _solved(coupling, gaps - normals @ responses[:, 0])
    step = fixed - responses[:, 0] - responses[:, 1:] @ prices
    multipliers = jnp.zeros_like(problem.limits).at[rows].set(prices / lengths)
    return step, multipliers, sound & independent & (binding.sum() <= moves)


def _factor(matrix: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Array]:
    factor = jnp.linalg.cholesky(matrix, symmetrize_input=False)
    return factor, (jnp.diag(factor) ** 2 > _LEAST_PIVOT).all()


def _solved(factor: Float[Array, "n n"], right: Array) -> Array:
    return jax.scipy.linalg.cho_solve((factor, True), right)
