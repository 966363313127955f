"""Solve a subproblem from no guess at all: an interior point method on a convexified Hessian.

A path limit has far more rows than can bind, so only the most critical ones are imposed, and they
are exchanged until the step meets the rest too.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from gdsoc_jax.optimum.subproblem import (
    FLAT,
    PENALTY,
    SADDLE,
    Moves,
    QpStep,
    Rows,
    Subproblem,
    largest,
)

# At most one row for each move can bind. The others are its neighbours, and rows that may come to.
_ROWS_FOR_EACH_MOVE = 2.5
_MOST_EXCHANGES = 6
_MOST_ITERATIONS = 60
_FINAL_GAP = 1e-17
# Only a step this short can be the last, whose curvature is reported.
_NEARLY_THERE = 0.02

# The step, its multipliers, the rows to keep, whether a row is broken, and the exchanges so far.
_Exchange = tuple[Moves, Rows, Array, Array, Array]


def from_inside(problem: Subproblem, members: Float[Array, "row name"]) -> QpStep:
    """`members` marks the named limit that each row belongs to."""
    room = min(len(members), int(_ROWS_FOR_EACH_MOVE * len(problem.gradient)) + 8)
    definite = jnp.isfinite(jnp.linalg.cholesky(problem.hessian)).all()
    hessian, least = jax.lax.cond(
        definite, lambda p: (p.hessian, 1.0), lambda p: _convexified(p, room), problem
    )
    convex = problem._replace(hessian=hessian)
    if room == len(members):
        step, multipliers = _interior_point(convex, members)
    else:
        step, multipliers = _exchanging(convex, members, room)
    if room:
        doubtful = (least <= FLAT) & (jnp.abs(step).max() < _NEARLY_THERE)
        found = (problem, step, multipliers)
        least = jax.lax.cond(doubtful, lambda: _least_that_counts(*found, room), lambda: least)
    return QpStep(step, multipliers, step @ hessian @ step, least)


def _convexified(problem: Subproblem, room: int) -> tuple[Array, Array]:
    """Flip negative curvature, along and across the active set apart.

    At a strict minimum the part along the active set is positive definite already, and it is all
    that decides the step, so the fast final convergence is kept.
    """
    values, vectors = _along_active_set(problem, room)
    return (vectors * jnp.maximum(jnp.abs(values), FLAT)) @ vectors.T, values[0]


def _along_active_set(problem: Subproblem, room: int) -> tuple[Array, Array]:
    """The eigenvalues and vectors of the Hessian there, with a typical stiffness across it."""
    across = jnp.diag(problem.held_moves.astype(float))
    if room:
        rows = largest(problem.held_limits, room)
        held = problem.normals[rows] * problem.held_limits[rows, None]
        values, vectors = jnp.linalg.eigh(across + held.T @ held)
        across = (vectors * (values > 1e-12)) @ vectors.T
    along = jnp.eye(len(across)) - across
    stiffness = jnp.abs(jnp.diag(problem.hessian)).mean() + 1e-6
    return jnp.linalg.eigh(along @ problem.hessian @ along + stiffness * across)


def _least_that_counts(problem: Subproblem, step: Moves, multipliers: Rows, room: int) -> Array:
    """The least curvature along the active set that was found, rather than the one believed.

    Along a limit that binds for a while, a direction may be free only for the short way to the
    next check point's row. Negative curvature that can gain nothing on that way is passed over.
    """
    pinned = (step == 0) & ((problem.lower == 0) | (problem.upper == 0))
    found = problem._replace(held_moves=pinned, held_limits=multipliers > 0)
    values, vectors = _along_active_set(found, room)
    slack = jnp.maximum(-problem.limits - problem.normals @ step, 1e-300)
    rates = jnp.where(found.held_limits, 0, problem.normals @ vectors[:, 0] / slack)
    way = 1 / jnp.maximum(jnp.minimum(rates.max(), -rates.min()), 1)
    boxed = (values[0] < 0) & (values[0] * way**2 > SADDLE)
    return values[jnp.minimum(boxed, len(values) - 1)]


def _exchanging(problem: Subproblem, members: Array, room: int) -> tuple[Moves, Rows]:
    """Solve on `room` rows at a time: those that have bound, and the most critical others."""
    sway = jnp.abs(problem.normals) @ (problem.upper - problem.lower) + 1e-12

    def exchange(state: _Exchange) -> _Exchange:
        step, _, kept, _, count = state
        values = problem.limits + problem.normals @ step
        rows = largest(jnp.where(kept, jnp.inf, values / sway), room)
        few = problem._replace(normals=problem.normals[rows], limits=problem.limits[rows])
        step, prices = _interior_point(few, members[rows])
        multipliers = jnp.zeros_like(values).at[rows].set(prices)
        values = problem.limits + problem.normals @ step
        excess = (jnp.maximum(values[rows], 0)[:, None] * members[rows]).max(0)
        missed = (values > members @ excess + 1e-12).any()
        return step, multipliers, kept | (multipliers > 0), missed, count + 1

    first = (0 * problem.gradient, 0 * sway, problem.held_limits, jnp.array(True), jnp.array(0))
    return jax.lax.while_loop(lambda s: s[3] & (s[4] < _MOST_EXCHANGES), exchange, first)[:2]


class _Point(NamedTuple):
    """Each slack pairs with a dual: the lower bounds and excesses, the upper bounds, the rows."""

    x: Array
    """The step, and then the excesses."""
    slack: Array
    dual: Array
    iterations: Array


def _interior_point(problem: Subproblem, members: Array) -> tuple[Moves, Rows]:
    """Mehrotra's predictor–corrector, from a start that is strictly inside."""
    moves, names = len(problem.gradient), members.shape[1]
    hessian = jnp.pad(problem.hessian, (0, names))
    gradient = jnp.append(problem.gradient, jnp.full(names, PENALTY))
    normals = jnp.concatenate([problem.normals, -members], axis=1)
    cuts = [moves + names, 2 * moves + names]

    def pulled(paired: Array) -> Array:
        low, high, rows = jnp.split(paired, cuts)
        return low - jnp.pad(high, (0, names)) - rows @ normals

    def iterate(point: _Point) -> _Point:
        x, slack, dual, count = point
        low, high, rows = jnp.split(dual / slack, cuts)
        matrix = hessian + jnp.diag(low + jnp.pad(high, (0, names))) + (normals.T * rows) @ normals
        factor = jnp.linalg.cholesky(matrix * (1 + 1e-14 * jnp.eye(len(x))), symmetrize_input=False)
        slope = hessian @ x + gradient

        def direction(target: Array) -> tuple[Array, Array, Array, Array]:
            move = jax.scipy.linalg.cho_solve((factor, True), pulled(target / slack) - slope)
            slacks = jnp.concatenate([move, -move[:moves], -normals @ move])
            duals = (target - dual * slacks) / slack - dual
            room = 1 / jnp.maximum(jnp.max(jnp.maximum(-slacks / slack, -duals / dual)), 1e-9)
            return move, slacks, duals, room

        _, slacks, duals, room = direction(jnp.zeros_like(slack))
        reach, gap = jnp.minimum(room, 1.0), jnp.mean(slack * dual)
        centring = (jnp.mean((slack + reach * slacks) * (dual + reach * duals)) / gap) ** 3
        move, slacks, duals, room = direction(centring * gap - reach**2 * slacks * duals)
        share = jnp.minimum(0.995 * room, 1.0)
        moved = _Point(x + share * move, slack + share * slacks, dual + share * duals, count + 1)
        sound = jnp.isfinite(move).all() & jnp.isfinite(share)
        stopped = point._replace(iterations=jnp.array(_MOST_ITERATIONS))
        return jax.tree.map(lambda new, old: jnp.where(sound, new, old), moved, stopped)

    step = (problem.lower + problem.upper) / 2
    values = problem.limits + problem.normals @ step
    excess = (jnp.maximum(values, 0)[:, None] * members).max(0, initial=0) + 0.1
    room = jnp.concatenate([step - problem.lower, excess, problem.upper - step])
    slack = jnp.concatenate([room, members @ excess - values])
    # Well centred, at the size that the largest dual will have.
    dual = 0.1 * (PENALTY if names else 1.0) / slack
    x, slack, dual, _ = jax.lax.while_loop(
        lambda point: (
            (jnp.max(point.slack * point.dual) > _FINAL_GAP) & (point.iterations < _MOST_ITERATIONS)
        ),
        iterate,
        _Point(jnp.append(step, excess), slack, dual, jnp.array(0)),
    )
    on_low, on_high, binding = jnp.split(dual > slack, cuts)
    step = jnp.where(on_low[:moves], problem.lower, jnp.where(on_high, problem.upper, x[:moves]))
    return step, jnp.split(dual, cuts)[2] * binding
