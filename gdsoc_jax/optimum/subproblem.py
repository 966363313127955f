"""The quadratic program for a scenario whose plain Newton step is blocked, indefinite or limited.

    minimise  g·d + ½ dᵀHd + PENALTY · Σ e    with    c + A d ≤ e,  e ≥ 0,  lower ≤ d ≤ upper

Each named limit has one excess e for all its rows. So there is always a step, and where the limits
cannot be met, it breaks them least.
"""

from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

PENALTY = 1e5
# Curvature, as a share of the typical one, that is taken for none, and for a saddle point.
FLAT, SADDLE = 1e-9, -1e-4

# These records serve one scenario in compiled code, and many in NumPy, with the scenario first.
Moves = Annotated[Any, "move"]
Rows = Annotated[Any, "row"]


class Subproblem(NamedTuple):
    """One scenario, scaled so that curvature and normals are of order one."""

    hessian: Annotated[Any, "move move"]
    gradient: Moves
    normals: Annotated[Any, "row move"]
    limits: Rows
    lower: Moves
    upper: Moves
    held_moves: Annotated[Any, "move"]
    held_limits: Annotated[Any, "row"]
    """With `held_moves`, the active set as it is believed to be."""


class QpStep(NamedTuple):
    step: Moves
    multipliers: Rows
    curvature: Any
    """dᵀHd, with the convexified H."""
    least: Any
    """The least curvature of the true Hessian along the active set, or 1 if surely positive."""


def largest(scores: Array, count: int) -> Array:
    """The rows of the highest scores. XLA's selection is fast in single precision only."""
    return jax.lax.top_k(scores.astype(jnp.float32), count)[1]
