"""Minimise a loss that streams from the host, in whitened coordinates."""

import collections
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from gdsoc_jax.errors import GdsocError

if TYPE_CHECKING:
    from optax import GradientTransformation, OptState

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]
Pair = tuple[np.ndarray, np.ndarray]
"""A step, and the change of the gradient over it."""
_REMEMBERED = 10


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
    point, values = np.zeros_like(gradient), list[float]()
    pairs: collections.deque[Pair] = collections.deque(maxlen=_REMEMBERED)
    for _ in range(steps):
        if gradient @ gradient <= tolerance * value:
            return Descent(point, values, True)
        direction = _direction(gradient, pairs)
        for share in 0.3 ** np.arange(12):
            trial, slope = objective(point - share * direction)
            if trial <= value - 1e-4 * share * (direction @ gradient):
                break
            # What is left to gain is below the rounding of the loss.
            if gradient @ gradient <= 1e-9 * value:
                return Descent(point, values, True)
        else:
            break
        if direction @ (gradient - slope) > 0:
            pairs.append((-share * direction, slope - gradient))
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


def _direction(gradient: np.ndarray, pairs: Sequence[Pair]) -> np.ndarray:
    """Nocedal's two loops. Optax's would have to be imported, compiled and called on the device."""
    if not pairs:
        return gradient / max(float(np.linalg.norm(gradient)), 1)
    direction, shares = gradient, []
    for step, change in reversed(pairs):
        shares.append(step @ direction / (step @ change))
        direction = direction - shares[-1] * change
    step, change = pairs[-1]
    direction = direction * (step @ change) / (change @ change)
    for (step, change), share in zip(pairs, reversed(shares), strict=True):
        direction = direction + (share - change @ direction / (step @ change)) * step
    return direction
