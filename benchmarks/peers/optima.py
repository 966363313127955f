"""What every optimising peer returns."""

from typing import NamedTuple, Self

import numpy as np

from .models import Model


class Optima(NamedTuple):
    """Each scenario's optimum, in the user's units.

    The Lagrangian is the cost plus the sum of multiplier times limit, so multipliers are >= 0.
    """

    cost: np.ndarray  # (N,)
    inputs: np.ndarray  # (N, L, n_u)
    measurements: np.ndarray  # (N, L, n_y)
    hessian: np.ndarray  # (N, m, m), of the Lagrangian, over all inputs, at a bound or not
    gain: np.ndarray  # (N, w, m)
    multipliers: dict[str, np.ndarray]  # (N,) if terminal, (N, L, path_checks) if along the path
    success: np.ndarray  # (N,)

    @classmethod
    def from_rows(
        cls,
        model: Model,
        cost: np.ndarray,
        inputs: np.ndarray,
        measurements: np.ndarray,
        hessian: np.ndarray,
        gain: np.ndarray,
        multipliers: dict[str, np.ndarray],
        success: np.ndarray,
    ) -> Self:
        """Give their shapes to arrays that hold one flat row per scenario."""
        n, m = inputs.shape
        return cls(
            cost.reshape(n),
            inputs.reshape(n, model.intervals, -1),
            measurements.reshape(n, model.intervals, -1),
            hessian.reshape(n, m, m),
            gain.reshape(n, -1, m),
            multipliers,
            success,
        )

    @property
    def xi(self) -> np.ndarray:
        """[1, y(0), u(0), ...] at the optimum, (N, w)."""
        n = len(self.cost)
        stacked = np.concatenate([self.measurements, self.inputs], axis=2).reshape(n, -1)
        return np.column_stack([np.ones(n), stacked])
