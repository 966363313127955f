"""Gradient, Hessian and gains of a whole batch, condensed from each interval's derivatives.

A backward sweep carries the adjoint λ and the curvature P of the cost-to-go:
Q = Σ λ·∂²f + FᵀPF, with F = ∂f/∂z. A forward sweep carries S = ∂x/∂ū, and row k of J_ūū is
Q_ux S + Q_uu. That is O(L²).
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gdsoc_jax.model.equations import Mesh, Model
from gdsoc_jax.simulation import stage
from gdsoc_jax.simulation.jets import Jets
from gdsoc_jax.simulation.lanes import Lanes, product
from gdsoc_jax.simulation.riccati import Stages
from gdsoc_jax.simulation.rollout import Parameters

Scratch = TypeVar("Scratch")
"""Room that `weigh` reuses from one interval to the next."""
Given = TypeVar("Given")
"""What it needs to know of each interval."""
Pair = tuple[Array, Array]
Triple = tuple[Array, Array, Array]
Kept = tuple[Array, Array, Array, Array]
"""Four arrays for each interval, which one sweep leaves for the next."""


class Derivatives(NamedTuple):
    """In scaled inputs, with the scenario last."""

    cost: Float[Array, " scenario"]
    gradient: Float[Array, "move scenario"]
    hessian: Float[Array, "move move scenario"]
    """Of the Lagrangian."""
    gain: Float[Array, "measurement move scenario"]
    limits: Float[Array, "limit scenario"]
    normals: Float[Array, "limit move scenario"]
    stages: Stages


def by_jets(model: Model, v: Lanes, multipliers: Lanes, p: Parameters, mesh: Mesh) -> Derivatives:
    """All derivatives at scaled inputs `v`, from one pass of second-order jets."""
    jets = stage.jets_of(model, 2)

    def forward(state: Lanes, now: tuple) -> tuple[Lanes, Pair]:
        k, inputs, held, p = now
        step = stage.advance(model, 2, k, jnp.concatenate([state, inputs]), p, mesh)
        observed = stage.observe(model, 1, k, jnp.concatenate([state, held]), p)
        return step.state[:, 0], (jnp.concatenate(step[:3]), observed)

    def weigh(_: None, outputs: Array, weights: Lanes) -> tuple[None, stage.Curved]:
        weighted = (weights[:, None] * outputs).sum(0)
        slope, hessian = jets.jacobian(weighted), jets.hessian(weighted)
        return None, stage.Curved(outputs[:, 0], jets.jacobian(outputs), slope, hessian)

    inputs = v.reshape(len(p), -1, v.shape[-1])
    each = (np.arange(len(p)), inputs, _held(model, inputs), p)
    last, jets_by_interval = jax.lax.scan(forward, stage.start(model, p[0]), each)
    outputs, observed = jets_by_interval
    return _condense(model, multipliers, p[-1], last, observed, weigh, None, outputs)


def by_sweeps(
    model: Model,
    v: Lanes,
    multipliers: Lanes,
    p: Parameters,
    mesh: Mesh,
    states: Float[Array, "instant state scenario"],
) -> Derivatives:
    """The same on an adaptive mesh, from the `states` of a run that fits the model's tape."""
    from gdsoc_jax.simulation.sweeps import blank_tapes, interval_derivatives

    def weigh(tapes: tuple, now: tuple, weights: Lanes) -> tuple[tuple, stage.Curved]:
        k, z, p = now
        return interval_derivatives(model, k, z, p, mesh, weights, tapes)

    inputs, times = v.reshape(len(p), -1, v.shape[-1]), np.arange(len(p))
    each = (times, jnp.concatenate([states[:-1], inputs], axis=1), p)
    seen = (times, jnp.concatenate([states[:-1], _held(model, inputs)], axis=1), p)
    observed = jax.lax.map(lambda now: stage.observe(model, 1, *now), seen)
    tapes = blank_tapes(model, v.shape[-1])
    return _condense(model, multipliers, p[-1], states[-1], observed, weigh, tapes, each)


def _held(model: Model, inputs: Float[Array, "interval input scenario"]) -> Array:
    """The inputs that each interval's measurements see."""
    if model.kind == "steady":
        return inputs
    return jnp.concatenate([stage.held_at_start(model, inputs.shape[-1])[None], inputs[:-1]])


def _condense(
    model: Model,
    multipliers: Lanes,
    final_p: Lanes,
    last: Lanes,
    observed: Float[Array, "interval measurement term scenario"],
    weigh: Callable[[Scratch, Given, Lanes], tuple[Scratch, stage.Curved]],
    scratch: Scratch,
    each: Given,
) -> Derivatives:
    """`weigh(scratch, each[k], weights)` gives the derivatives of interval k."""
    (size, lanes), intervals, moves = last.shape, len(observed), model.signals.shape[0]
    ending = len(model.terminal_limits.names)

    def backward(
        carry: tuple[Lanes, Array, Scratch], now: tuple[Given, Lanes]
    ) -> tuple[tuple[Lanes, Array, Scratch], Kept]:
        (adjoint, curvature, scratch), (given, prices) = carry, now
        weights = jnp.concatenate([adjoint, jnp.ones((1, lanes)), prices])
        scratch, (values, jacobian, slope, hessian) = weigh(scratch, given, weights)
        onward = jacobian[:size]
        total = hessian + product(onward.swapaxes(0, 1), product(curvature, onward))
        kept = (values[size:], jacobian, slope[size:], total[size:])
        return (slope[:size], total[:size, :size], scratch), kept

    def spread(sensitivity: Array, now: tuple[Array, ...]) -> tuple[Array, Triple]:
        jacobian, observed, row, selector, held = now

        def of_moves(matrix: Array, selector: Array = selector) -> Array:
            direct = product(matrix[:, size:], selector[..., None])
            return product(matrix[:, :size], sensitivity) + direct

        rows = (of_moves(row, selector / 2), of_moves(observed, held))
        return of_moves(jacobian[:size]), (*rows, of_moves(jacobian[size + 1 :]))

    ends, end_jets = stage.finish(model, 2, last, final_p), Jets(2, size)
    weighted = ends[0] + (multipliers[:ending, None] * ends[1:]).sum(0)
    prices = multipliers[ending:].reshape(
        intervals, (len(multipliers) - ending) // intervals, lanes
    )
    at_end: tuple[Lanes, Array, Scratch] = (
        end_jets.jacobian(weighted),
        end_jets.hessian(weighted),
        scratch,
    )
    _, kept = jax.lax.scan(backward, at_end, (each, prices), reverse=True)
    values, jacobians, slope, rows = kept
    selectors = jnp.eye(moves).reshape(intervals, -1, moves)
    lag = 0 if model.kind == "steady" else selectors.shape[1]
    held = jnp.eye(moves, k=-lag).reshape(selectors.shape)
    by_interval = (jacobians, observed[:, :, 1:], rows, selectors, held)
    sensitivity, by_move = jax.lax.scan(spread, jnp.zeros((size, moves, lanes)), by_interval)
    half, gain, normals = by_move
    half = half.reshape(moves, moves, lanes)
    normals = jnp.concatenate(
        [product(end_jets.jacobian(ends[1:]), sensitivity), normals.reshape(-1, moves, lanes)]
    )
    return Derivatives(
        cost=ends[0, 0] + values[:, 0].sum(0),
        gradient=slope.reshape(moves, lanes) - (multipliers[:, None] * normals).sum(0),
        hessian=half + half.swapaxes(0, 1),
        gain=gain.reshape(-1, moves, lanes),
        limits=jnp.concatenate([ends[1:, 0], values[:, 1:].reshape(-1, lanes)]),
        normals=normals,
        stages=Stages(jacobians[:, :size], rows),
    )
