"""The stages of an implicit Diffrax solver, found scenario by scenario.

A general root finder would see a chunk as one system and factor a huge matrix. The true Jacobian
is one small block for each scenario, and the block from the start of a step serves all its stages.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import optimistix as optx
from jaxtyping import Array, Bool, Int

from gdsoc_jax.simulation.lanes import Lanes

# With a good step, a few are enough. A stage that needs more gets a shorter step.
MOST_ITERATIONS = 8
# Optimistix stops the whole chunk at the first NaN. So a scenario whose stage fails is given this
# value instead, which makes the error estimate reject its step.
FAILED = 1e100

Residual = Callable[[Lanes, object], tuple[Lanes, object]]


class _Progress(NamedTuple):
    iterations: Int[Array, ""]
    moving: Bool[Array, " scenario"]


class LaneChord(optx.AbstractRootFinder):
    """Newton's method with a fixed `inverse` of I − hγJ, until each change is within `atol`."""

    inverse: Any = None
    atol: Any = None
    rtol: float = 0.0
    norm: Any = None

    def init(
        self, fn: Residual, y: Lanes, args: object, *unused: object, **named: object
    ) -> _Progress:
        return _Progress(jnp.array(0), jnp.ones(y.shape[-1], bool))

    def step(
        self, fn: Residual, y: Lanes, args: object, options: object, state: _Progress, tags: object
    ) -> tuple[Lanes, _Progress, object]:
        residual, extra = fn(y, args)
        change = sum(self.inverse[:, i] * row for i, row in enumerate(residual))
        size = jnp.abs(change / self.atol).sum(0)
        failed = ~(size < FAILED) | ((size > 1) & (state.iterations + 1 == MOST_ITERATIONS))
        y = jnp.where(state.moving, jnp.where(failed, FAILED, y - change), y)
        return y, _Progress(state.iterations + 1, state.moving & ~failed & (size > 1)), extra

    def terminate(
        self, fn: Residual, y: Lanes, args: object, options: object, state: _Progress, tags: object
    ) -> tuple[Array, Any]:
        return ~state.moving.any(), optx.RESULTS.successful

    def postprocess(
        self, fn: Residual, y: Lanes, aux: object, *unused: object, **named: object
    ) -> tuple[Lanes, object, dict]:
        return y, aux, {}
