"""Exact derivatives of the Runge–Kutta steps on a tape, with respect to z = (y, inputs).

A backward sweep finds the weight w that each stage's rates f have in the cost. A forward sweep
carries S = ∂(stage)/∂z, and adds up the Hessian as Σ Sᵀ ∇²(w·f) S. That takes one pass through the
model for each entry of z, where jets of second order take one for each pair.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gdsoc_jax.model.equations import Mesh, Model
from gdsoc_jax.simulation import lanes, stage
from gdsoc_jax.simulation.adaptive import Field, Tape, blank_tape, follow
from gdsoc_jax.simulation.lanes import Lanes, Matrices
from gdsoc_jax.simulation.tableau import tableau_of

Prices = Float[Array, "check limit scenario"]
Weights = Float[Array, "step stage state scenario"]
Function = Callable[..., list[Array]]
"""The rates or the limits of a `Field`, at (t, *z)."""


class Tangents(NamedTuple):
    y: Matrices
    """∂(y at the end)/∂z."""
    limits: list[Float[Array, "check direction scenario"]]
    hessian: Matrices


class _Stages(NamedTuple):
    """The derivatives in z at the stages of one step, and at its end if there are limits."""

    increments: Float[Array, "stage state direction scenario"]
    tangents: Float[Array, "slot state direction scenario"]
    bends: Float[Array, "slot direction direction scenario"]
    """∇²(w·f) S."""


def blank_tapes(model: Model, width: int) -> tuple[Tape, Weights]:
    tape = blank_tape(model, width)
    return tape, jnp.zeros_like(tape.points[:, 1:])


def interval_derivatives(
    model: Model,
    k: Array,
    z: Lanes,
    p: Lanes,
    mesh: Mesh,
    weights: Lanes,
    tapes: tuple[Tape, Weights],
) -> tuple[tuple[Tape, Weights], stage.Curved]:
    """Interval k's outputs and their Jacobian, and the derivatives of weights·outputs."""
    field, y, adjoint, at_opening, prices = _posed(model, z, p, weights)
    found = follow(field, k, y, mesh, tapes[0])
    assert found.tape is not None
    count, size, jets = found.attempts.max(), len(model.states), stage.jets_of(model, 2)
    _, used = _backward(field, found.tape, count, adjoint, prices, tapes[1])
    assert used is not None
    tangents = _forward(field, found.tape, count, used, prices)
    opening = stage.opening_limits(model, 2, k, z, p)
    # Without a running cost, its row of the outputs is zero.
    values, slopes = (
        jnp.concatenate([part, 0 * part[:1]])[: size + 1] for part in (found.y, tangents.y)
    )
    along = jnp.stack(tangents.limits, 1) if tangents.limits else ()
    jacobian = jnp.concatenate([slopes, jets.jacobian(opening), *along])
    return (found.tape, used), stage.Curved(
        jnp.concatenate([values, opening[:, 0], *found.limits]),
        jacobian,
        (weights[:, None] * jacobian).sum(0),
        tangents.hessian + jets.hessian((at_opening[:, None] * opening).sum(0)),
    )


def interval_gradient(
    model: Model, k: Array, z: Lanes, p: Lanes, mesh: Mesh, weights: Lanes
) -> Lanes:
    """The gradient of weights·outputs alone, which needs no forward sweep."""
    field, y, adjoint, at_opening, prices = _posed(model, z, p, weights)
    found = follow(field, k, y, mesh, blank_tape(model, z.shape[1]))
    assert found.tape is not None
    slope, _ = _backward(field, found.tape, found.attempts.max(), adjoint, prices, None)
    opening = stage.opening_limits(model, 1, k, z, p)[:, 1:]
    slope = jnp.concatenate([slope[: len(model.states)], slope[len(y) :]])
    return slope + (at_opening[:, None] * opening).sum(0) + 0 * found.y[0]


def _posed(
    model: Model, z: Lanes, p: Lanes, weights: Lanes
) -> tuple[Field, Lanes, Lanes, Lanes, Prices]:
    """The field, the first y, and the weights of the last y, the opening limits and the others."""
    size, width = len(model.states), z.shape[1]
    y = jnp.concatenate([z[:size], jnp.zeros((model.integrated - size, width))])
    prices = weights[size + 1 :].reshape(model.checks + 1, len(model.path_limits.names), width)
    return Field(model, z[size:], p), y, weights[: len(y)], prices[0], prices[1:]


def _backward(
    field: Field, tape: Tape, count: Array, adjoint: Lanes, prices: Prices, weights: Weights | None
) -> tuple[Lanes, Weights | None]:
    """The gradient in z of adjoint·y + prices·limits. The stages' weights go over `weights`."""
    tableau, size = tableau_of(field.model), len(adjoint)
    stages = len(tableau.b)

    def step(done: Array, carry: tuple[Lanes, Weights | None]) -> tuple[Lanes, Weights | None]:
        (slope, weights), index = carry, count - 1 - done
        length, times, points, check = (part[index] for part in tape)
        if prices.size:
            point = (*points[-1], *field.inputs)
            pulled = _pulled(field.limits, times[-1], _priced(prices, check), *point)
            slope += jnp.where(check >= 0, jnp.stack(pulled), 0)

        if tableau.implicit:
            inverses, _ = _implicit_parts(field, length, times, points)

        def at_stage(done: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            (slopes, used), i = carry, stages - 1 - done
            later = _combined(tableau.lower.T, i, slopes[:, :size])
            weight = length * (jnp.asarray(tableau.b)[i] * slope[:size] + later)
            if tableau.implicit:
                weight = (inverses[i] * weight[:, None]).sum(0)
            pulled = _pulled(field.rates, times[i], weight, *points[i], *field.inputs)
            return lanes.written(slopes, i, pulled), used.at[i].set(weight)

        blank = (jnp.zeros((stages, *slope.shape)), jnp.zeros((stages, *adjoint.shape)))
        slopes, used = jax.lax.fori_loop(0, stages, at_stage, blank)
        slope += jnp.where(length > 0, sum(slopes), 0)
        return slope, None if weights is None else weights.at[index].set(used)

    first = jnp.concatenate([adjoint, jnp.zeros_like(field.inputs)])
    return jax.lax.fori_loop(0, count, step, (first, weights))


def _forward(field: Field, tape: Tape, count: Array, weights: Weights, prices: Prices) -> Tangents:
    """The Jacobians, and the Hessian of the sum that `backward` found these weights for."""
    tableau, (stages, size, width) = tableau_of(field.model), weights.shape[1:]
    states = len(field.model.states)
    directions = states + len(field.inputs)
    held = lanes.identity(len(field.inputs), directions, width, states)

    def curved(
        function: Function, t: Array, weight: Lanes, y: Lanes, tangent: Matrices
    ) -> tuple[list[Array], tuple[Array, ...]]:
        """The Jacobian of `function`, and ∇²(weight·function) times that of its arguments."""

        def both(*z: Array) -> tuple[list[Array], tuple[Array, ...]]:
            return function(t, *z), _pulled(function, t, weight, *z)

        slopes, bends = lanes.along(both, (*y, *field.inputs), (*tangent, *held))
        return slopes, bends[:states] + bends[size:]

    def step(index: Array, carry: tuple[Tangents, _Stages]) -> tuple[Tangents, _Stages]:
        (found, kept), (length, times, points, check) = carry, (part[index] for part in tape)
        used = weights[index]
        if tableau.implicit:
            inverses, pushed = _implicit_parts(field, length, times, points)

        def tangent_at(i: Array, increments: Array) -> Matrices:
            tangent = found.y + _combined(tableau.lower, i, increments)
            if not tableau.implicit:
                return tangent
            return lanes.product(
                inverses[i], tangent + jnp.pad(pushed[i], ((0, 0), (states, 0), (0, 0)))
            )

        def at_stage(i: Array, carry: tuple[Matrices, _Stages]) -> tuple[Matrices, _Stages]:
            tangent, kept = carry
            slopes, bends = curved(field.rates, times[i], used[i], points[i], tangent)
            kept = _Stages(
                lanes.written(
                    kept.increments, i, [jnp.where(length > 0, length * s, 0) for s in slopes]
                ),
                kept.tangents.at[i].set(tangent),
                lanes.written(kept.bends, i, [jnp.where(length > 0, bend, 0) for bend in bends]),
            )
            return tangent_at(jnp.minimum(i + 1, stages - 1), kept.increments), kept

        _, kept = jax.lax.fori_loop(0, stages, at_stage, (found.y, kept))
        y = found.y + sum(b * kept.increments[i] for i, b in enumerate(tableau.b))
        limits = found.limits
        if prices.size:
            slopes, bends = curved(field.limits, times[-1], _priced(prices, check), points[-1], y)
            here = np.arange(len(prices))[:, None, None] == check
            limits = [
                jnp.where(here, slope, old) for slope, old in zip(slopes, limits, strict=True)
            ]
            kept = kept._replace(
                tangents=kept.tangents.at[stages].set(y),
                bends=lanes.written(
                    kept.bends, stages, [jnp.where(check >= 0, b, 0) for b in bends]
                ),
            )
        left, right = (part[:, :states].reshape(-1, directions, width) for part in kept[1:])
        through = lanes.product(left.swapaxes(0, 1), right)
        direct = jnp.pad(kept.bends[:, states:].sum(0), ((states, 0), (0, 0), (0, 0)))
        return Tangents(y, limits, found.hessian + through + direct), kept

    first = Tangents(
        jnp.pad(lanes.identity(states, directions, width), ((0, size - states), (0, 0), (0, 0))),
        [jnp.zeros((len(prices), directions, width))] * prices.shape[1],
        jnp.zeros((directions, directions, width)),
    )
    slots = stages + bool(prices.size)
    shapes = ((stages, size), (slots, size), (slots, directions))
    blank = _Stages(*(jnp.zeros((*shape, directions, width)) for shape in shapes))
    return jax.lax.fori_loop(0, count, step, (first, blank))[0]


def _implicit_parts(
    field: Field, length: Array, times: Array, points: Array
) -> tuple[Array, Array]:
    """(I − hγ ∂f/∂y)⁻¹ and hγ ∂f/∂inputs at each stage. All the stages go through as one chunk."""
    diagonal, size = tableau_of(field.model).diagonal, points.shape[1]
    stages = len(diagonal)
    wide = Field(field.model, jnp.tile(field.inputs, stages), jnp.tile(field.p, stages))
    y = points[:stages].swapaxes(0, 1).reshape(size, -1)
    jacobian = wide.jacobian(times[:stages].ravel(), y, size + len(field.inputs))
    jacobian *= (diagonal[:, None] * length).ravel()
    inverses = lanes.inverse(lanes.identity(size, size, y.shape[1]) - jacobian[:, :size])

    def by_stage(matrices: Matrices) -> Array:
        return jnp.moveaxis(matrices.reshape(size, -1, stages, len(length)), 2, 0)

    return by_stage(inverses), by_stage(jacobian[:, size:])


def _pulled(function: Function, t: Array, weight: Lanes, *z: Array) -> tuple[Array, ...]:
    """∇(weight·function) at z."""
    at_t = functools.partial(function, t)
    try:
        return jax.vjp(at_t, *z)[1](list(weight))
    except (ValueError, NotImplementedError):
        # JAX cannot go backwards through some models, such as one with a `while_loop`.
        slopes = lanes.along(at_t, z, list(lanes.identity(len(z), len(z), len(t))))
        return tuple((weight[:, None] * jnp.stack(slopes)).sum(0))


def _priced(prices: Prices, check: Array) -> Lanes:
    """The prices of the check point that each scenario is at."""
    return jnp.where(np.arange(len(prices))[:, None, None] == check, prices, 0).sum(0)


def _combined(matrix: np.ndarray, row: Array, stack: Array) -> Any:
    shares = jnp.asarray(matrix)[row]
    return sum(shares[j] * stack[j] for j in np.flatnonzero(matrix.any(0)))
