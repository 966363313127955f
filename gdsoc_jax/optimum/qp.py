"""The step for a scenario whose plain Newton step is blocked, indefinite or limited.

It solves   min g·d + ½ dᵀHd + PENALTY · Σ max(c + A d, 0)   with   lower ≤ d ≤ upper.
The limits are elastic, so there is always a step: where they cannot be met, it breaks them least.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from gdsoc_jax.runtime.linalg import each

PENALTY = 1e5


class Subproblem(NamedTuple):
    """One scenario, scaled so that curvature and normals are of order one."""

    hessian: Any
    gradient: Any
    normals: Any
    limits: Any
    lower: Any
    upper: Any
    held_moves: Any
    held_limits: Any
    """With `held_moves`, the active set as it is believed to be."""


class QpStep(NamedTuple):
    step: Any
    multipliers: Any
    curvature: Any
    """dᵀHd, with the convexified H."""
    saddle: Any
    """Whether the true Hessian curves down along the active set."""


def solve_subproblems(static: None, shared: None, problems: Subproblem) -> QpStep:
    return each(_solve, problems)


def _solve(problem: Subproblem) -> QpStep:
    definite = jnp.isfinite(jnp.linalg.cholesky(problem.hessian)).all()
    hessian, saddle = jax.lax.cond(
        definite, lambda p: (p.hessian, ~definite), _convexified, problem
    )
    step, multipliers = _interior_point(problem._replace(hessian=hessian))
    return QpStep(step, multipliers, step @ hessian @ step, saddle)


def _convexified(problem: Subproblem) -> tuple[Array, Array]:
    """Flip negative curvature, along and across the active set apart.

    At a strict minimum the part along the active set is positive definite already, and it is all
    that decides the step, so the fast final convergence is kept.
    """
    across = jnp.diag(problem.held_moves.astype(float))
    if len(problem.limits):
        held = problem.normals * problem.held_limits[:, None]
        values, vectors = jnp.linalg.eigh(across + held.T @ held)
        across = (vectors * (values > 1e-12)) @ vectors.T
    along = jnp.eye(len(across)) - across
    stiffness = jnp.abs(jnp.diag(problem.hessian)).mean() + 1e-8
    values, vectors = jnp.linalg.eigh(along @ problem.hessian @ along + stiffness * across)
    return (vectors * jnp.maximum(jnp.abs(values), 1e-9)) @ vectors.T, values[0] < -1e-6


def _interior_point(problem: Subproblem) -> tuple[Array, Array]:
    """Mehrotra's predictor–corrector. Each slack pairs with a dual: the two bounds, each limit's
    margin (with its multiplier λ), and each limit's excess (with PENALTY − λ)."""
    hessian, gradient, normals, limits, lower, upper = problem[:6]
    moves, rows = len(gradient), len(limits)
    cuts = [moves, 2 * moves, 2 * moves + rows]

    def iterate(state: tuple[Array, ...]) -> Any:
        d, slack, dual, count = state
        low, high, margin, excess = jnp.split(slack, cuts)
        on_low, on_high, price, rest = jnp.split(dual, cuts)
        weight = 1 / (margin / price + excess / rest)
        matrix = hessian + jnp.diag(on_low / low + on_high / high) + (normals.T * weight) @ normals
        ridge = 1e-14 * jnp.diag(jnp.diag(matrix))
        factor = jnp.linalg.cholesky(matrix + ridge, symmetrize_input=False)
        stationarity = hessian @ d + gradient - on_low + on_high + normals.T @ price
        feasibility = limits + normals @ d + margin - excess

        def direction(target: Array) -> tuple[Array, Array, Array, Array]:
            gap = target - slack * dual
            at_low, at_high, at_margin, at_excess = jnp.split(gap, cuts)
            shift = feasibility + at_margin / price - at_excess / rest
            right = at_low / low - at_high / high - stationarity - normals.T @ (weight * shift)
            move = jax.scipy.linalg.cho_solve((factor, True), right)
            rise = weight * (normals @ move + shift)
            slacks = jnp.concatenate(
                [
                    move,
                    -move,
                    (at_margin - margin * rise) / price,
                    (at_excess + excess * rise) / rest,
                ]
            )
            duals = jnp.concatenate(
                [(at_low - on_low * move) / low, (at_high + on_high * move) / high, rise, -rise]
            )
            room = 1 / jnp.maximum(jnp.max(jnp.maximum(-slacks / slack, -duals / dual)), 1e-9)
            return move, slacks, duals, room

        _, slacks, duals, room = direction(jnp.zeros_like(slack))
        reach, gap = jnp.minimum(room, 1.0), jnp.mean(slack * dual)
        centring = (jnp.mean((slack + reach * slacks) * (dual + reach * duals)) / gap) ** 3
        move, slacks, duals, room = direction(centring * gap - reach**2 * slacks * duals)
        share = jnp.minimum(0.995 * room, 1.0)
        sound = jnp.isfinite(move).all() & jnp.isfinite(share)
        moved = (d + share * move, slack + share * slacks, dual + share * duals)
        return (
            *jax.tree.map(lambda new, old: jnp.where(sound, new, old), moved, state[:3]),
            jnp.where(sound, count + 1, 99),
        )

    d = (lower + upper) / 2
    value = limits + normals @ d
    excess = jnp.maximum(value, 0) + 1 / PENALTY
    margin = jnp.maximum(excess - value, 1e-2)
    slack = jnp.concatenate([d - lower, upper - d, margin, jnp.full(rows, 1 / PENALTY)])
    price = jnp.minimum(1 / margin, PENALTY / 2)
    dual = jnp.concatenate([jnp.ones(2 * moves), price, PENALTY - price])
    d, slack, dual, _ = jax.lax.while_loop(
        lambda s: (jnp.max(s[1] * s[2]) > 1e-17) & (s[3] < 70),
        iterate,
        (d, slack, dual, jnp.array(0)),
    )
    on_low, on_high, binding, _ = jnp.split(dual > slack, cuts)
    return jnp.where(on_low, lower, jnp.where(on_high, upper, d)), jnp.split(dual, cuts)[
        2
    ] * binding
