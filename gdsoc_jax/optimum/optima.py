"""The result of `optimize`."""

import collections
import dataclasses
import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from gdsoc_jax.errors import GdsocError
from gdsoc_jax.model.process import Process
from gdsoc_jax.model.scenarios import Scenarios
from gdsoc_jax.optimum.nominal import Nominal
from gdsoc_jax.optimum.packing import packing_of
from gdsoc_jax.optimum.status import LABELS, Outcome
from gdsoc_jax.runtime.capacity import require_memory
from gdsoc_jax.runtime.chunks import in_order
from gdsoc_jax.summary import Summarised, Table


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Optima(Summarised):
    """Each scenario's optimum, with the derivatives that a design needs, in the user's units.

    Large arrays are read from `_columns`, in memory or in a store, when they are first asked for.
    """

    process: Process
    scenarios: Scenarios
    warnings: tuple[str, ...]
    _nominal: Nominal
    _columns: Mapping[str, Any]
    _block: int

    def __len__(self) -> int:
        return self.scenarios.count

    @functools.cached_property
    def inputs(self) -> np.ndarray:
        """Optimal inputs, (N, L, n_u)."""
        return self._read("inputs")

    @functools.cached_property
    def measurements(self) -> np.ndarray:
        """Noise-free measurements at the optimum, (N, L, n_y)."""
        return self._read("measurements")

    @functools.cached_property
    def cost(self) -> np.ndarray:
        """Optimal cost, (N,); NaN where there is no optimum."""
        return self._read("cost")

    @functools.cached_property
    def hessian(self) -> np.ndarray:
        """J_ūū, (N, m, m). With limits, it is the Hessian of the Lagrangian."""
        return self._read("hessian", packing_of(self.process.signals).symmetric)

    @functools.cached_property
    def gain(self) -> np.ndarray:
        """Ḡ_ξ = dξ̄/dū, (N, w, m)."""
        return self._read("gain", packing_of(self.process.signals).gain)

    @property
    def converged(self) -> np.ndarray:
        """Whether each scenario has an optimum, (N,)."""
        return self._outcome == Outcome.CONVERGED

    @functools.cached_property
    def bounds_active(self) -> np.ndarray:
        """Whether any optimal input is on a bound, (N,)."""
        return self._read("bounds_active")

    @functools.cached_property
    def positive_definite(self) -> np.ndarray:
        """Whether each Hessian is positive definite, (N,)."""
        return self._read("positive_definite")

    @functools.cached_property
    def steps(self) -> np.ndarray:
        """Integration steps in each interval that each scenario needed, (N,)."""
        return self._read("steps")

    @property
    def status(self) -> np.ndarray:
        """One phrase for each scenario, such as "converged", "bounds active" or "NaN"."""
        labels = np.array([LABELS[outcome] for outcome in Outcome], dtype=object)[self._outcome]
        labels[self.converged & self.bounds_active] = "bounds active"
        labels[self.converged & ~self._strict] = "Hessian not positive definite"
        infeasible = np.flatnonzero(self._outcome == Outcome.INFEASIBLE)
        for row, broken in zip(infeasible, self._read("broken")[infeasible], strict=True):
            labels[row] = f"infeasible: {', '.join(np.array(self._nominal.model.limits)[broken])}"
        return labels

    @functools.cached_property
    def multipliers(self) -> dict[str, np.ndarray]:
        """By limit: (N,) at the end, or (N, L, points) on the path, from each interval's start."""
        model, values = self._nominal.model, self._read("multipliers")
        path = (len(self), model.signals.intervals, model.path_points)
        return {
            name: values[:, model.limit_of_row == index].reshape(
                path if name in model.path_limits.names else -1
            )
            for index, name in enumerate(model.limits)
        }

    @property
    def active(self) -> dict[str, np.ndarray]:
        """The active set: where each limit binds, shaped like `multipliers`."""
        return {name: values > 0 for name, values in self.multipliers.items()}

    @property
    def limits(self) -> dict[str, np.ndarray]:
        """The largest value of each limit over the optimal batch, (N,)."""
        return dict(zip(self._nominal.model.limits, self._read("worst").T, strict=True))

    @property
    def nominal_inputs(self) -> np.ndarray:
        """The optimal recipe for the nominal parameters, (L, n_u)."""
        return self._nominal.inputs

    @property
    def nominal_cost(self) -> float:
        return float(self._nominal.optima.cost[0])

    @property
    def nominal_status(self) -> str:
        """Either "converged", or what the best point was when the `time_limit` ran out."""
        label = LABELS[Outcome(self._nominal.optima.outcome[0])]
        return f"time limit: {label}" if self._nominal.timed_out else label

    @property
    def solver(self) -> str:
        """The name of the Diffrax solver in use, or "none"."""
        model = self._nominal.model
        if model.solver is None:
            return "Tsit5" if model.kind == "continuous" else "none"
        return "Kvaerno5" if model.solver == "implicit" else type(model.solver).__name__

    def inputs_of(self, scenarios: Sequence[int] | np.ndarray) -> np.ndarray:
        """`inputs[scenarios]`, without reading the rest of a store."""
        return np.array([self._columns["inputs"][int(row)] for row in scenarios])

    def summary(self) -> Table:
        rows = [
            (label, str(count)) for label, count in collections.Counter(self.status).most_common()
        ]
        rows.append(("nominal cost", f"{self.nominal_cost:.8g}"))
        if self.converged.any():
            rows.append(
                ("optimal costs", f"{np.nanmin(self.cost):.6g} to {np.nanmax(self.cost):.6g}")
            )
        return Table(
            f"Optima of {len(self)} scenarios of {self.process.name}", (), rows, self.warnings
        )

    @functools.cached_property
    def _outcome(self) -> np.ndarray:
        return self._read("outcome")

    @property
    def _strict(self) -> np.ndarray:
        """Whether each Hessian is positive definite along the directions that are free to move."""
        return self._read("strict") if "strict" in self._columns else self.positive_definite

    def _blocks(self, *names: str) -> Iterator[tuple[slice, list[np.ndarray]]]:
        """These columns, a block of scenarios at a time."""
        for start in range(0, len(self), self._block):
            rows = slice(start, min(start + self._block, len(self)))
            yield rows, [self._columns[name][rows] for name in names]

    def _read(self, name: str, unpack: np.ndarray | None = None) -> np.ndarray:
        column = self._columns[name]
        shape = column.shape if unpack is None else (len(self), *unpack.shape)
        remedy = "`design` and `evaluate` stream it and do not need it whole."
        require_memory(np.prod(shape, dtype=float), f"`{name}` of {len(self):,} scenarios", remedy)
        if unpack is None:
            whole = column[:]
        else:
            whole = np.empty(shape)

            def fill(start: int) -> None:
                rows = slice(start, start + self._block)
                np.take(column[rows], unpack, axis=1, out=whole[rows], mode="clip")

            list(in_order(fill, range(0, len(self), self._block)))
        whole.flags.writeable = False
        return whole


def require_optima(value: object) -> Optima:
    """`value`, refused unless it is the result of `optimize`."""
    if not isinstance(value, Optima):
        raise GdsocError(
            f"Expected the result of `optimize(process, scenarios)`, not {type(value).__name__}."
        )
    return value
