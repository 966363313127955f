"""Hessians and gains are kept without their mirror half and their structural zeros."""

import functools
from typing import Any

import numpy as np

from gdsoc_jax.model.signals import Signals
from gdsoc_jax.optimum.jets import symmetric_index


class Packing:
    """Index tables between dense matrices and packed rows, for NumPy and JAX arrays alike."""

    def __init__(self, signals: Signals) -> None:
        moves, columns = signals.shape
        self.upper = np.ravel_multi_index(np.triu_indices(moves), (moves, moves))
        self.symmetric = symmetric_index(moves)
        measured = signals.measurement_columns.ravel()
        # A batch measurement is taken before its interval's input acts; a steady one, after.
        moved = signals.column_time[measured, None] + signals.steady > signals.row_time
        self.moved = np.flatnonzero(moved)
        self.response = np.where(moved, np.cumsum(moved).reshape(moved.shape) + 1, 0).astype(
            np.int32
        )
        self.gain = np.zeros((columns, moves), dtype=np.int32)
        self.gain[measured] = self.response
        self.gain[signals.input_columns, np.arange(moves)] = 1

    def pack(self, xp: Any, hessian: Any, response: Any) -> tuple[Any, Any]:
        """From dense arrays with the scenario last. A packed gain starts with a 0 and a 1."""
        lanes = hessian.shape[-1]
        constants = xp.broadcast_to(xp.arange(2.0)[:, None], (2, lanes))
        gain = xp.concatenate([constants, response.reshape(-1, lanes)[self.moved]])
        return hessian.reshape(-1, lanes)[self.upper].T, gain.T


@functools.lru_cache(maxsize=8)
def packing_of(signals: Signals) -> Packing:
    return Packing(signals)
