"""Integrate a chunk of jets with an explicit Diffrax solver, on an even mesh.

A Runge–Kutta method applied to the sensitivity equations gives the exact derivatives of the same
method applied to the states. So the solver carries jets as its state, and nothing is differentiated
through it, which is about five times faster. The mesh is fixed so that the cost is smooth in the
inputs, and the number of steps is an ordinary argument, so that changing it does not recompile.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import diffrax
import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array

from gdsoc_jax.model.equations import EDGE, Model
from gdsoc_jax.simulation.jets import Jet
from gdsoc_jax.simulation.solvers import solver_of

Jets = TypeVar("Jets")


def integrate(
    model: Model,
    rates: Callable[[Array, Jets], Jets],
    watch: Callable[[Array, Jets], Jet],
    state: Jets,
    begin: Array,
    length: float,
    steps: Array,
) -> tuple[Jets, Array]:
    """The state after `length`, and the largest value that `watch` took on the mesh."""
    solver = solver_of(model)

    # A model that switches exactly at a sampling instant must be read on this side of it.
    def inside(t: ArrayLike) -> Array:
        return begin + jnp.clip(t, EDGE * length, (1 - EDGE) * length)

    def mesh(index: Array | int) -> Array:
        return length * (index / steps.astype(float))

    term = diffrax.ODETerm(lambda t, y, args: rates(inside(t), y))

    def step(index: Array, carry: tuple[Jets, Any, Array]) -> tuple[Jets, Any, Array]:
        y, memory, worst = carry
        y, _, _, memory, _ = solver.step(term, mesh(index), mesh(index + 1), y, None, memory, False)
        return y, memory, jnp.maximum(worst, watch(inside(mesh(index + 1)), y)[:, 0])

    memory = solver.init(term, mesh(0), mesh(1), state, None)
    first = (state, memory, watch(inside(mesh(0)), state)[:, 0])
    state, _, worst = jax.lax.fori_loop(0, steps, step, first)
    return state, worst
