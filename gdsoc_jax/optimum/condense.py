"""Gradient, Hessian and gains of a whole batch, condensed from each interval's derivatives.

A backward sweep carries the adjoint λ and the curvature P of the cost-to-go:
Q = Σ λ·∂²f + FᵀPF, with F = ∂f/∂z. A forward sweep carries S = ∂x/∂ū, and row k of J_ūū is
Q_ux S + Q_uu. That is O(L²). Tiny products are written as multiply and sum, which XLA fuses.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gdsoc_jax.model.equations import Model
from gdsoc_jax.optimum import stage
from gdsoc_jax.optimum.jets import Jets, Lanes
from gdsoc_jax.optimum.rollout import Parameters


class Derivatives(NamedTuple):
    """In scaled inputs, with the scenario last."""

    cost: Float[Array, " scenario"]
    gradient: Float[Array, "move scenario"]
    hessian: Float[Array, "move move scenario"]
    """Of the Lagrangian."""
    gain: Float[Array, "measurement move scenario"]
    limits: Float[Array, "limit scenario"]
    normals: Float[Array, "limit move scenario"]


def condense(
    model: Model, v: Lanes, multipliers: Lanes, p: Parameters, steps: Array
) -> Derivatives:
    """All derivatives at scaled inputs `v`."""
    jets, size = stage.jets_of(model, 2), stage.carried(model)
    intervals, (moves, lanes) = len(p), v.shape
    ending = len(model.terminal_limits.names)

    def forward(state: Lanes, now: Any) -> tuple[Lanes, Any]:
        k, inputs, p = now
        z = jnp.concatenate([state, inputs])
        step = stage.advance(model, 2, k, z, p, steps)
        outputs = jnp.concatenate([step.state, step.cost, step.limits])
        return step.state[:, 0], (outputs, stage.observe(model, 1, k, z, p)[:, 1:])

    def backward(carry: tuple[Array, Array], now: Any) -> tuple[Any, Any]:
        (adjoint, curvature), (outputs, prices) = carry, now
        weighted = (
            jnp.concatenate([adjoint, jnp.ones((1, lanes)), prices])[:, None] * outputs
        ).sum(0)
        jacobian = jets.jacobian(outputs[:size])
        total = jets.hessian(weighted) + _product(
            jacobian.swapaxes(0, 1), _product(curvature, jacobian)
        )
        slope = jets.jacobian(weighted)
        return (slope[:size], total[:size, :size]), (slope[size:], total[size:])

    def spread(sensitivity: Array, now: Any) -> tuple[Array, Any]:
        jacobian, observed, row, selector = now

        def of_moves(matrix: Array, share: float = 1.0) -> Array:
            return _product(matrix[:, :size], sensitivity) + share * _product(
                matrix[:, size:], selector[..., None]
            )

        return of_moves(jacobian[:size]), (
            of_moves(row, 0.5),
            of_moves(observed),
            of_moves(jacobian[size + 1 :]),
        )

    each = (np.arange(intervals), v.reshape(intervals, -1, lanes), p)
    last, (outputs, observed) = jax.lax.scan(forward, stage.start(model, p[0]), each)
    ends, end_jets = stage.finish(model, 2, last, p[-1]), Jets(2, size)
    weighted = ends[0] + (multipliers[:ending, None] * ends[1:]).sum(0)
    prices = multipliers[ending:].reshape(intervals, outputs.shape[1] - size - 1, lanes)
    at_end = (end_jets.jacobian(weighted), end_jets.hessian(weighted))
    _, (slope, rows) = jax.lax.scan(backward, at_end, (outputs, prices), reverse=True)
    selectors = jnp.eye(moves).reshape(intervals, -1, moves)
    sensitivity, (half, gain, normals) = jax.lax.scan(
        spread, jnp.zeros((size, moves, lanes)), (jets.jacobian(outputs), observed, rows, selectors)
    )
    half = half.reshape(moves, moves, lanes)
    normals = jnp.concatenate(
        [_product(end_jets.jacobian(ends[1:]), sensitivity), normals.reshape(-1, moves, lanes)]
    )
    return Derivatives(
        cost=ends[0, 0] + outputs[:, size, 0].sum(0),
        gradient=slope.reshape(moves, lanes) - (multipliers[:, None] * normals).sum(0),
        hessian=half + half.swapaxes(0, 1),
        gain=gain.reshape(-1, moves, lanes),
        limits=jnp.concatenate([ends[1:, 0], outputs[:, size + 1 :, 0].reshape(-1, lanes)]),
        normals=normals,
    )


def _product(left: Array, right: Array) -> Array:
    """A matrix product for each scenario."""
    return (left[:, :, None] * right).sum(1)
