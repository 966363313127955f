"""The optima of some of the scenarios, without reading a store whole."""

import dataclasses
from typing import Any

import numpy as np

from gdsoc_jax.optimum.optima import Optima


def optima_in(optima: Optima, rows: np.ndarray) -> Optima:
    """The optima in these rows, in their own order."""
    if len(rows) == len(optima):
        return optima
    rows = np.sort(rows)
    columns = {name: _Rows(column, rows) for name, column in optima._columns.items()}
    return dataclasses.replace(optima, scenarios=optima.scenarios.take(rows), _columns=columns)


@dataclasses.dataclass(frozen=True)
class _Rows:
    column: Any
    rows: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.rows), *self.column.shape[1:]

    def __getitem__(self, index: int | slice) -> np.ndarray:
        wanted = self.rows[index]
        first, last = int(wanted.min()), int(wanted.max())
        return self.column[first : last + 1][wanted - first]
