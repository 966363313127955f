"""The quadratic program for a scenario whose plain Newton step is blocked, indefinite or limited.

    minimise  g·d + ½ dᵀHd + PENALTY · Σ e    with    c + A d ≤ e,  e ≥ 0,  lower ≤ d ≤ upper

Each named limit has one excess e for all its rows. So there is always a step, and where the limits
cannot be met, it breaks them least.
"""

from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from gdsoc_jax.runtime.arrays import A

# The price of an excess: far above any multiplier of a scaled problem that is feasible.
PENALTY = 1e5
# Curvature, as a share of the typical one, that is taken for none, and for a saddle point.
FLAT, SADDLE = 1e-9, -1e-4

Moves = Float[Array, " move"]
Rows = Float[Array, " row"]


class Subproblem(NamedTuple, Generic[A]):
    """In compiled code, one scenario, scaled so that curvature and normals are of order one."""

    hessian: Float[A, "*scenario move move"]
    gradient: Float[A, "*scenario move"]
    normals: Float[A, "*scenario row move"]
    limits: Float[A, "*scenario row"]
    lower: Float[A, "*scenario move"]
    upper: Float[A, "*scenario move"]
    held_moves: Bool[A, "*scenario move"]
    held_limits: Bool[A, "*scenario row"]
    """With `held_moves`, the active set as it is believed to be."""


class QpStep(NamedTuple, Generic[A]):
    step: Float[A, "*scenario move"]
    multipliers: Float[A, "*scenario row"]
    curvature: Float[A, "*scenario"]
    """dᵀHd, with the convexified H."""
    least: Float[A, "*scenario"]
    """The least curvature of the true Hessian along the active set, or 1 if surely positive."""


def largest(scores: Array, count: int) -> Array:
    """The rows of the highest scores. XLA's selection is fast in single precision only."""
    return jax.lax.top_k(scores.astype(jnp.float32), count)[1]
