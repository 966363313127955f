"""Minimise a loss that streams from the host, in whitened coordinates, with Optax."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from gdsoc_jax.errors import GdsocError
from gdsoc_jax.runtime import kernels

if TYPE_CHECKING:
    from optax import GradientTransformation, OptState

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]


class Descent(NamedTuple):
    point: np.ndarray
    values: list[float]
    converged: bool


def lbfgs(
    objective: Objective, first: tuple[float, np.ndarray], steps: int, tolerance: float
) -> Descent:
    """From zero, where `objective` is `first`, until |gradient|² ≤ `tolerance` · value.

    Whitening makes the full step right nearly always, so plain backtracking is enough.
    """
    value, gradient = first
    point, values, state = np.zeros_like(gradient), list[float](), None
    for _ in range(steps):
        if gradient @ gradient <= tolerance * value:
            return Descent(point, values, True)
        direction, state = kernels.call(
            _lbfgs_direction, None, state or _no_memory(point), gradient, point
        )
        if not direction @ gradient > 0:
            direction, state = gradient, None
        for share in 0.3 ** np.arange(12):
            trial, slope = objective(point - share * direction)
            if trial <= value - 1e-4 * share * (direction @ gradient):
                break
            # What is left to gain is below the rounding of the loss.
            if gradient @ gradient <= 1e-9 * value:
                return Descent(point, values, True)
        else:
            break
        point, value, gradient = point - share * direction, trial, slope
        values.append(value)
    return Descent(point, values, bool(gradient @ gradient <= tolerance * value))


def with_optimizer(
    optimizer: "GradientTransformation",
    objective: Objective,
    first: tuple[float, np.ndarray],
    steps: int,
) -> Descent:
    """The best point that the user's Optax optimizer visits."""
    import optax

    if not isinstance(optimizer, optax.GradientTransformation):
        raise GdsocError(
            f"`optimizer` must be an Optax optimizer such as optax.adam(0.05), not {optimizer!r}."
        )

    # A line search asks for the loss from inside compiled code, which must not start more compiled
    # code. So it is answered from a table, and run again after each point that the table lacked.
    known: dict[bytes, tuple[float, np.ndarray]] = {}
    asked: list[np.ndarray] = []

    def look_up(given: Array) -> tuple[np.float64, np.ndarray]:
        z = np.array(given)
        if z.tobytes() not in known:
            asked.append(z)
        value, gradient = known.get(z.tobytes(), (np.nan, np.full_like(z, np.nan)))
        return np.float64(value), gradient

    def on_host(z: Array) -> tuple[Array, Array]:
        return jax.pure_callback(look_up, (jax.ShapeDtypeStruct((), z.dtype), z), z)

    @jax.custom_jvp
    def value_fn(z: Array) -> Array:
        return on_host(z)[0]

    @value_fn.defjvp
    def _(values: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        value, gradient = on_host(values[0])
        return value, gradient @ tangents[0]

    optimizer = optax.with_extra_args_support(optimizer)

    @jax.jit
    def step(
        value: Array, slope: Array, state: "OptState", point: Array
    ) -> tuple[Array, "OptState"]:
        return optimizer.update(slope, state, point, value=value, grad=slope, value_fn=value_fn)

    value, gradient = first
    point = jnp.zeros_like(gradient)
    state, values, best = optimizer.init(point), [], (value, np.asarray(point), gradient)
    for _step in range(steps):
        if not gradient @ gradient > 1e-10 * value:
            break
        known.clear()
        while True:
            update, after = jax.block_until_ready(step(np.float64(value), gradient, state, point))
            if not asked:
                break
            known[asked[0].tobytes()] = objective(asked[0])
            asked.clear()
        point, state = point + update, after
        value, gradient = objective(np.asarray(point))
        values.append(value)
        if value < best[0]:
            best = (value, np.asarray(point), gradient)
    return Descent(best[1], values, bool(best[2] @ best[2] <= 1e-3 * best[0]))


def _no_memory(point: np.ndarray) -> tuple[np.ndarray, ...]:
    return kernels.call(_lbfgs_state, None, point)


def _lbfgs_state(static: None, point: Array) -> tuple[Array, ...]:
    import optax

    return tuple(optax.scale_by_lbfgs().init(point))


def _lbfgs_direction(
    static: None, state: tuple[Array, ...], gradient: Array, point: Array
) -> tuple[Array, tuple[Array, ...]]:
    import optax

    direction, after = optax.scale_by_lbfgs().update(
        gradient, optax.ScaleByLBFGSState(*state), point
    )
    return direction, tuple(after)
