"""The names, bounds and horizon that a process and its laws share, and the layout of H."""

import dataclasses
import functools

import numpy as np

from gdsoc_jax.errors import GdsocError, unknown_name, whole_number


@dataclasses.dataclass(frozen=True)
class Signals:
    """Layout of ξ̄ = [1, y(0), u(0), …, y(L−1), u(L−1)]: by time, then by name as declared."""

    measurements: tuple[str, ...]
    inputs: tuple[str, ...]
    lower: tuple[float, ...]
    upper: tuple[float, ...]
    scale: tuple[float, ...]
    intervals: int
    duration: float
    steady: bool = False

    @property
    def names(self) -> tuple[str, ...]:
        """The signals of one interval."""
        return self.measurements + self.inputs

    @property
    def shape(self) -> tuple[int, int]:
        """The shape (m, w) of H."""
        return len(self.inputs) * self.intervals, 1 + len(self.names) * self.intervals

    @functools.cached_property
    def move_scale(self) -> np.ndarray:
        """The unit that each of the m input moves is scaled by: by default, its range."""
        return np.tile(self.scale, self.intervals)

    @functools.cached_property
    def scaled_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Lower and upper bounds of the m moves, in units of `move_scale`."""
        lower, upper = np.tile([self.lower, self.upper], self.intervals) / self.move_scale
        return lower, upper

    @functools.cached_property
    def measurement_columns(self) -> np.ndarray:
        """Columns of H that multiply measurements, (L, n_y)."""
        return self._columns[:, : len(self.measurements)]

    @functools.cached_property
    def input_columns(self) -> np.ndarray:
        """Columns of H that multiply inputs, (m,)."""
        return self._columns[:, len(self.measurements) :].ravel()

    @functools.cached_property
    def row_time(self) -> np.ndarray:
        """The interval of each row of H."""
        return np.repeat(np.arange(self.intervals), len(self.inputs))

    @functools.cached_property
    def column_time(self) -> np.ndarray:
        """The interval of each column of H; −1 for the constant."""
        return np.append(-1, np.repeat(np.arange(self.intervals), len(self.names)))

    @property
    def causal(self) -> np.ndarray:
        """Entries of H that look at the present or the past, (m, w)."""
        return self.column_time <= self.row_time[:, None]

    @property
    def _columns(self) -> np.ndarray:
        return np.arange(1, self.shape[1]).reshape(self.intervals, -1)

    def row(self, name: str, k: int = 0) -> int:
        """The row of H that sets an input.

        Args:
            name: The input.
            k: The interval, from 0.

        Returns:
            The row number.

        Raises:
            GdsocError: If the name or the interval does not exist.
        """
        if name not in self.inputs:
            raise unknown_name("input", name, self.inputs)
        return self._interval(k) * len(self.inputs) + self.inputs.index(name)

    def column(self, name: str, k: int = 0) -> int:
        """The column of H that multiplies a signal. Column 0 is the setpoint.

        Args:
            name: A measurement or an input.
            k: The interval, from 0.

        Returns:
            The column number.

        Raises:
            GdsocError: If the name or the interval does not exist.
        """
        if name not in self.names:
            raise unknown_name("measurement or input", name, self.names)
        return int(self._columns[self._interval(k), self.names.index(name)])

    def describe(self, row: int, column: int) -> str:
        """An entry of H in words."""
        target = f"{self.inputs[row % len(self.inputs)]}({self.row_time[row]})"
        if column == 0:
            return f"H[{row}, 0], the setpoint of {target}"
        source = f"{self.names[(column - 1) % len(self.names)]}({self.column_time[column]})"
        return f"H[{row}, {column}], the gain of {target} on {source}"

    def stack(self, measurements: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """Stack signals in the order of the columns of H.

        Args:
            measurements: (..., L, n_y).
            inputs: (..., L, n_u).

        Returns:
            ξ̄, (..., w).
        """
        lead = inputs.shape[:-2]
        rest = np.concatenate([measurements, inputs], axis=-1).reshape(*lead, self.shape[1] - 1)
        return np.concatenate([np.ones((*lead, 1)), rest], axis=-1)

    def require_match(self, plant: "Signals") -> None:
        """Refuse to run a law with these signals on a plant that has others."""
        for what in ("measurements", "inputs", "intervals", "steady", "duration"):
            ours, theirs = getattr(self, what), getattr(plant, what)
            if ours != theirs:
                raise GdsocError(
                    f"The law does not fit this process: its `{what}` is {ours!r}, and the "
                    f"process has {theirs!r}. Use a process with the same names, in the same "
                    "order, and the same horizon, or design a law for this one."
                )

    def _interval(self, k: int) -> int:
        if whole_number("k", k, 0) >= self.intervals:
            raise GdsocError(
                f"Interval {k} is past the end: they run from 0 to {self.intervals - 1}."
            )
        return int(k)
