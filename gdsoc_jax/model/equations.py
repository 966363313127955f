"""A process frozen into equations: all that the compiled code knows of it."""

import dataclasses
import functools
from typing import Any, Literal

from gdsoc_jax.model.signals import Signals
from gdsoc_jax.model.tracing import Equations, digest


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Model:
    """One form for continuous, discrete and steady processes.

    `advance` is the rates, the next state or the balance residuals. A steady process has one
    interval, its guess as `initial`, and its cost as `running`.
    """

    kind: Literal["continuous", "discrete", "steady"]
    signals: Signals
    parameters: tuple[str, ...]
    initial: Equations
    advance: Equations
    measure: Equations
    running: Equations | None
    terminal: Equations
    terminal_limits: Equations
    path_limits: Equations
    solver: Any = None
    """A Diffrax solver, "implicit" for the built-in stiff one, or None for Tsit5."""
    checks: int = 1
    """Points in each interval, after its start, at which path limits are checked."""

    @property
    def states(self) -> tuple[str, ...]:
        return self.initial.names

    @property
    def limits(self) -> tuple[str, ...]:
        return self.terminal_limits.names + self.path_limits.names

    @property
    def path_points(self) -> int:
        """Values of each path limit in one interval."""
        return self.checks + 1 if self.kind == "continuous" else 1

    @property
    def limit_rows(self) -> int:
        """Inequalities of one scenario: terminal limits, then path limits by time and name."""
        path = self.signals.intervals * self.path_points * len(self.path_limits.names)
        return len(self.terminal_limits.names) + path

    def replace(self, **changes: Any) -> "Model":
        return dataclasses.replace(self, **changes)

    @functools.cached_property
    def digest(self) -> str:
        """A hash of the equations."""
        return digest(self._functions)

    @property
    def _functions(self) -> list[Equations]:
        return [value for value in vars(self).values() if isinstance(value, Equations)]

    @functools.cached_property
    def _identity(self) -> str:
        roles = [(function.role, function.names) for function in self._functions]
        solver = self.solver
        if not isinstance(solver, str | None):
            import equinox

            solver = equinox.tree_pformat(solver, short_arrays=False), type(solver).__module__
        return f"Model{(self.kind, self.signals, roles, solver, self.checks, self.digest)}"

    def __repr__(self) -> str:
        """Equal for equal equations, so compiled code is shared and never stale."""
        return self._identity
