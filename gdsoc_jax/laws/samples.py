"""The optima as a design sees them: a stream of (ξ̄*, J_ūū, Ḡ), with the noise."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from gdsoc_jax.model.signals import Signals
from gdsoc_jax.optimum.nominal import Nominal
from gdsoc_jax.optimum.optima import Optima
from gdsoc_jax.optimum.packing import packing_of

_KEPT_FLOATS = 2**24


class Block(NamedTuple):
    """Hessians and gains are packed."""

    signals: Any
    hessian: Any
    gain: Any


@dataclasses.dataclass(frozen=True)
class Samples:
    signals: Signals
    variances: np.ndarray
    """The diagonal of W̄², (w,)."""
    count: int
    nominal: Block
    blocks: Callable[[], Iterable[Block]]

    @property
    def nominal_hessian(self) -> np.ndarray:
        return self.nominal.hessian[0, packing_of(self.signals).symmetric]

    @property
    def nominal_gain(self) -> np.ndarray:
        return self.nominal.gain[0, packing_of(self.signals).gain]

    @property
    def open_loop(self) -> np.ndarray:
        """The H of the nominal recipe."""
        matrix = np.zeros(self.signals.shape)
        matrix[:, 0] = self.nominal.signals[0, self.signals.input_columns]
        matrix[:, self.signals.input_columns] = -np.eye(len(matrix))
        return matrix

    def frozen(self, *fields: str) -> "Samples":
        """With these fields of each scenario held at their nominal values."""

        def blocks() -> Iterator[Block]:
            for block in self.blocks():
                yield block._replace(
                    **{
                        f: np.broadcast_to(getattr(self.nominal, f), getattr(block, f).shape)
                        for f in fields
                    }
                )

        return dataclasses.replace(self, blocks=blocks)

    def at(self, signals: np.ndarray) -> "Samples":
        """Other values of ξ̄*, each with the nominal Hessian and gain."""
        shared = (np.broadcast_to(row, (len(signals), row.shape[1])) for row in self.nominal[1:])
        block = Block(signals, *shared)
        return dataclasses.replace(self, count=len(signals), blocks=lambda: [block])

    def head(self, blocks: int) -> "Samples":
        """The first few blocks, in memory."""
        kept = list(itertools.islice(self.blocks(), blocks))
        return dataclasses.replace(
            self, count=sum(len(b.signals) for b in kept), blocks=lambda: kept
        )


def samples_of(optima: Optima, stiffness: np.ndarray | None = None) -> Samples:
    """The scenarios that have an optimum. `stiffness` (m, m) is added to every Hessian."""
    signals, best = optima.process.signals, optima._nominal.optima
    extra = None if stiffness is None else stiffness.ravel()[packing_of(signals).upper]

    def block(
        y: np.ndarray, u: np.ndarray, hessian: np.ndarray, gain: np.ndarray, definite: np.ndarray
    ) -> Block:
        hessian = hessian if extra is None else hessian + extra
        return Block(
            signals.stack(y, u), _without_negative_curvature(signals, hessian, definite), gain
        )

    converged = optima.converged

    def blocks() -> Iterator[Block]:
        for rows, columns in optima._blocks(
            "measurements", "inputs", "hessian", "gain", "positive_definite"
        ):
            if (good := converged[rows]).any():
                yield block(*(columns if good.all() else [column[good] for column in columns]))

    nominal = block(
        best.measurements[:1],
        optima.nominal_inputs[None],
        best.hessian[:1],
        best.gain[:1],
        best.definite[:1],
    )
    small = len(optima) * sum(row.size for row in nominal) <= _KEPT_FLOATS
    variances = np.append(0, np.tile(optima.process.deviations**2, signals.intervals))
    stream = functools.cache(lambda: list(blocks())) if small else blocks
    return Samples(signals, variances, int(converged.sum()), nominal, stream)


def nominal_curvature(nominal: Nominal) -> np.ndarray:
    """The nominal Hessian, made positive definite so that it can serve as a metric."""
    signals, best = nominal.model.signals, nominal.optima
    scale = np.outer(signals.move_scale, signals.move_scale)
    values, vectors = np.linalg.eigh(best.hessian[0, packing_of(signals).symmetric] * scale)
    return (
        (vectors * np.maximum(np.abs(values), 1e-3 * best.curvature[0] + 1e-300))
        @ vectors.T
        / scale
    )


def _without_negative_curvature(
    signals: Signals, packed: np.ndarray, definite: np.ndarray
) -> np.ndarray:
    """A loss that falls without end along some direction would have no best law."""
    if definite.all():
        return packed
    packing, scale = packing_of(signals), np.outer(signals.move_scale, signals.move_scale)
    values, vectors = np.linalg.eigh(packed[~definite][:, packing.symmetric] * scale)
    clipped = (vectors * np.maximum(values, 0)[:, None]) @ vectors.swapaxes(1, 2) / scale
    packed = packed.copy()
    packed[~definite] = clipped.reshape(len(clipped), -1)[:, packing.upper]
    return packed
