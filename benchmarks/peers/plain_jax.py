"""Each scenario's optimum the plain JAX way: `vmap(jax.hessian)` through the whole batch."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .iteration import AT_BOUND, ProjectedNewton
from .models import MODELS, Model


class _Equations(NamedTuple):
    """Functions of vectors, in the order of the names in `MODELS`. Every state is measured."""

    start: Callable[[Array], Array]
    dynamics: Callable[[Array, Array, Array], Array]
    cost: Callable[[Array, Array], Array]
    input_cost: Callable[[Array], Array] = lambda u: 0.0


def _reactor(x: Array, u: Array, p: Array, f1: Array = 1.0, f2: Array = 1.0) -> Array:
    (a, b, volume), feed, (k1, k2, b_in) = x, u[0], p[3:]
    rate, dilution = f1 * k1 * a * b, feed / volume
    side = 2 * f2 * k2 * b**2
    return jnp.stack([-rate - dilution * a, -rate - side + dilution * (b_in - b), feed])


def _heated_reactor(x: Array, u: Array, p: Array) -> Array:
    z = 1 / 330 - 1 / u[1]
    return _reactor(x, u, p, jnp.exp(3000 * z), jnp.exp(5000 * z))


def _reactor_cost(x: Array, p: Array) -> Array:
    (a, b, volume), (a0, b0, volume0, _, _, b_in) = x, p
    byproduct = ((a + b_in - b) * volume - (a0 + b_in - b0) * volume0) / 2
    return byproduct - (a0 * volume0 - a * volume)


def _consecutive(x: Array, u: Array, p: Array) -> Array:
    rate = p[1] * jnp.exp(-2500 / u[0]) * x[0] ** 2
    return jnp.stack([-rate, rate - p[2] * jnp.exp(-5000 / u[0]) * x[1]])


EQUATIONS = {
    "fed_batch": _Equations(lambda p: p[:3], _reactor, _reactor_cost),
    "consecutive": _Equations(lambda p: jnp.array([p[0], 0.0]), _consecutive, lambda x, p: -x[1]),
    "heated_fed_batch": _Equations(
        lambda p: p[:3], _heated_reactor, _reactor_cost, lambda u: 2e-7 * (u[1] - 320) ** 2
    ),
}


class PlainJax(ProjectedNewton):
    """Compiles once, for `chunk` scenarios at a time, and leaves JAX's global settings alone."""

    def __init__(
        self,
        name: str,
        steps: int | None = None,
        intervals: int | None = None,
        chunk: int = 32,
        tolerance: float = 1e-9,
    ) -> None:
        model = MODELS[name]
        model = replace(model, steps=steps or model.steps, intervals=intervals or model.intervals)
        step = jax.jit(jax.vmap(partial(_newton_step, EQUATIONS[name], model)))
        super().__init__(model, partial(_in_chunks, step, chunk), tolerance)


def _in_chunks(
    step: Callable, chunk: int, inputs: np.ndarray, table: np.ndarray
) -> list[np.ndarray]:
    n = len(inputs)
    # Repeating the last row keeps the shape fixed, so fewer stragglers never recompile.
    chunks = np.arange(n + -n % chunk).clip(max=n - 1).reshape(-1, chunk)
    with jax.enable_x64(True):
        results = [step(inputs[rows], table[rows]) for rows in chunks]
    return [np.concatenate(parts)[:n] for parts in zip(*results, strict=True)]


def _simulate(equations: _Equations, model: Model, inputs: Array, p: Array) -> tuple[Array, Array]:
    """The cost and [1, y(0), u(0), ...]."""
    length = model.duration / model.intervals
    h = length / model.steps

    def interval(x: Array, u: Array) -> tuple[Array, Array]:
        def rk4(x: Array, _: None) -> tuple[Array, None]:
            k1 = equations.dynamics(x, u, p)
            k2 = equations.dynamics(x + h / 2 * k1, u, p)
            k3 = equations.dynamics(x + h / 2 * k2, u, p)
            k4 = equations.dynamics(x + h * k3, u, p)
            return x + h / 6 * (k1 + k4 + 2 * (k2 + k3)), None

        return jax.lax.scan(rk4, x, length=model.steps)[0], x

    u = inputs.reshape(model.intervals, -1)
    end, states = jax.lax.scan(interval, equations.start(p), u)
    cost = equations.cost(end, p) + length * jax.vmap(equations.input_cost)(u).sum()
    return cost, jnp.append(1.0, jnp.hstack([states, u]))


def _newton_step(equations: _Equations, model: Model, inputs: Array, p: Array) -> tuple[Array, ...]:
    simulate = jax.value_and_grad(partial(_simulate, equations, model, p=p), has_aux=True)

    def slopes(inputs: Array) -> tuple[tuple[Array, Array], tuple[Array, Array, Array]]:
        (cost, xi), gradient = simulate(inputs)
        return (gradient, xi), (cost, gradient, xi)

    # This is jax.hessian, forward over reverse, spelt out so that one pass gives the rest too.
    (hessian, gain), (cost, gradient, xi) = jax.jacfwd(slopes, has_aux=True)(inputs)

    lower, upper = model.bounds
    position = (inputs - lower) / (upper - lower)
    free = jnp.where(gradient > 0, position > AT_BOUND, position < 1 - AT_BOUND)
    # Scaling to a unit diagonal takes the inputs' units out of the eigenvalues.
    scale = free / jnp.sqrt(jnp.abs(jnp.diag(hessian)))
    values, vectors = jnp.linalg.eigh(hessian * jnp.outer(scale, scale) + jnp.diag(1.0 - free))
    # Positive eigenvalues make the step go downhill where the Hessian is indefinite.
    step = -scale * (vectors @ (vectors.T @ (scale * gradient) / jnp.abs(values)))
    measurements = xi[1:].reshape(model.intervals, -1)[:, : -len(model.inputs)]
    return cost, -gradient @ step, step, measurements, hessian, gain
