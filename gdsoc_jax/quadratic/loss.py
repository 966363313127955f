"""The quadratic loss, written once for every method and report.

With V = (H Ḡ)⁻¹ and J_cc = Vᵀ J_ūū V, one scenario loses
½ (Hξ̄*)ᵀ J_cc (Hξ̄*) to the disturbance and ½ tr(J_cc H W² Hᵀ) to noise.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gdsoc_jax.model.signals import Signals
from gdsoc_jax.optimum.packing import packing_of
from gdsoc_jax.quadratic.covariance import Covariance
from gdsoc_jax.quadratic.samples import Block, Samples
from gdsoc_jax.runtime import linalg
from gdsoc_jax.runtime.chunks import chunk_width, map_rows, sum_rows

Stack = Float[Array, "scenario move move"]
Shared = tuple[Array, Covariance, Array | None]
"""For every scenario: H, the noise, and the constant in place of V, if there is one."""
Weighted = tuple[Array, ...]
"""Each scenario's weight in the mean, and then the fields of its `Block`."""


@dataclasses.dataclass(frozen=True)
class Loss:
    """The loss over some samples. The shortcut gives a constant in place of V."""

    samples: Samples
    constant: np.ndarray | None = None

    def parts(self, H: np.ndarray) -> np.ndarray:
        """Disturbance and noise loss of each scenario, (N, 2)."""
        shared = (H, self.samples.noise, self.constant)
        parts = [
            map_rows(_parts, self.samples.signals, shared, b, self._width)
            for b in self.samples.blocks()
        ]
        return np.concatenate([np.zeros((0, 2)), *parts])

    def value_and_gradient(self, H: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = self.mean(_value_and_gradient, H)
        return float(value), gradient

    def metric(self, H: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Mean J_cc, and the second moments of the signals with the loop closed by H."""
        curvature, moments, feedback = self.mean(_moments, H)
        through = np.eye(len(moments)) - feedback @ H
        return curvature, moments + self.samples.noise.after(
            through, self.samples.nominal.signals[0]
        ) @ through.T

    def mean(self, kernel: Callable[..., Any], H: np.ndarray, *more: np.ndarray) -> Any:
        """The mean over all samples of what `kernel` sums over a chunk."""
        total, shared = None, (H, self.samples.noise, self.constant, *more)
        for block in self.samples.blocks():
            weight = np.full(len(block.signals), 1 / self.samples.count)
            part = sum_rows(kernel, self.samples.signals, shared, (weight, *block), self._width)
            total = part if total is None else jax.tree.map(np.add, total, part)
        return total

    @property
    def _width(self) -> int:
        moves, columns = self.samples.signals.shape
        return chunk_width(2 * moves * (columns + 4 * moves))


def closed(
    signals: Signals, H: Array, constant: Array | None, block: Block
) -> tuple[Stack, Stack, Array]:
    """J_cc, V and Ḡᵀ for each scenario."""
    packing = packing_of(signals)
    hessian, gain = block.hessian[:, packing.symmetric], block.gain[:, packing.gain.T]
    if constant is None:
        inverse = _inverses(signals.steady, (gain @ H.T).swapaxes(1, 2))
    else:
        inverse, gain = jnp.broadcast_to(constant, hessian.shape), jnp.zeros_like(gain)
    return inverse.swapaxes(1, 2) @ hessian @ inverse, inverse, gain


def _parts(signals: Signals, shared: Shared, block: Block) -> Float[Array, "scenario 2"]:
    H, noise, constant = shared
    return _halves(H, noise, block, closed(signals, H, constant, block)[0])


def _halves(
    H: Array, noise: Covariance, block: Block, curvature: Stack
) -> Float[Array, "scenario 2"]:
    error = block.signals @ H.T
    disturbance = (curvature * error[:, :, None] * error[:, None]).sum((1, 2))
    from_noise = (curvature * (noise.after(H, block.signals) @ H.T)).sum((1, 2))
    return jnp.stack([disturbance, from_noise], axis=1) / 2


def _value_and_gradient(signals: Signals, shared: Shared, rows: Weighted) -> tuple[Array, Array]:
    """With E = H(ξ̄*ξ̄*ᵀ + W²)Hᵀ the loss is ½ tr(J_cc E), and its gradient is
    J_cc H(ξ̄*ξ̄*ᵀ + W²) − J_cc E VᵀḠᵀ. Written out, that takes half the products of reverse mode."""
    (H, noise, constant), weight, block = shared, rows[0], Block(*rows[1:])
    curvature, inverse, gain = closed(signals, H, constant, block)
    value = weight @ _halves(H, noise, block, curvature).sum(1)
    curvature, error = curvature * weight[:, None, None], block.signals @ H.T
    spread = noise.after(H, block.signals)
    direct = (curvature * error[:, None]).sum(2).T @ block.signals
    direct += curvature.sum(0) @ spread if spread.ndim == 2 else (curvature @ spread).sum(0)
    moments = error[:, :, None] * error[:, None] + spread @ H.T
    through = inverse @ (moments @ curvature)
    gradient = direct - through.reshape(-1, len(H)).T @ gain.reshape(-1, H.shape[1])
    return value[None], gradient[None]


def _moments(signals: Signals, shared: Shared, rows: Weighted) -> tuple[Array, Array, Array]:
    (H, _, constant), weight, block = shared, rows[0], Block(*rows[1:])
    curvature, inverse, gain = closed(signals, H, constant, block)
    feedback = gain.swapaxes(1, 2) @ inverse
    seen = block.signals - (feedback * (block.signals @ H.T)[:, None]).sum(2)
    sums = (
        jnp.tensordot(weight, curvature, 1),
        (seen.T * weight) @ seen,
        jnp.tensordot(weight, feedback, 1),
    )
    return jax.tree.map(lambda a: a[None], sums)


def _inverses(steady: bool, matrices: Stack) -> Stack:
    """For a batch, H Ḡ is lower triangular, so this is forward substitution."""
    if steady:
        return jax.vmap(linalg.inverse)(matrices)
    identity = jnp.eye(matrices.shape[1])
    return linalg.each(
        lambda matrix: jax.scipy.linalg.solve_triangular(matrix, identity, lower=True), matrices
    )
