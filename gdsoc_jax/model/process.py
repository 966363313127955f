"""The processes that users write down, and the checks on them."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np

from gdsoc_jax.errors import GdsocError, unknown_name, whole_number
from gdsoc_jax.model.equations import Model
from gdsoc_jax.model.signals import Signals
from gdsoc_jax.model.solver_check import require_usable
from gdsoc_jax.model.tracing import trace
from gdsoc_jax.runtime import capacity
from gdsoc_jax.runtime.pickling import HoldsFunctions

Function = Callable[..., Any]


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Process(HoldsFunctions):
    """What batch and steady processes have in common."""

    parameters: Mapping[str, float]
    inputs: Mapping[str, tuple[float, float]]
    noise: Mapping[str, float] = dataclasses.field(default_factory=dict)
    name: str = "process"
    units: Mapping[str, str] = dataclasses.field(default_factory=dict)
    input_guess: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    input_scale: Mapping[str, float] = dataclasses.field(default_factory=dict)
    cost_scale: float | None = None
    starts: int | None = None
    time_limit: float | None = None
    signals: Signals = dataclasses.field(init=False)
    """Where things stand in H and ξ̄."""

    def __post_init__(self) -> None:
        for field in ("parameters", "inputs", "noise", "units", "input_guess", "input_scale"):
            value = getattr(self, field)
            if not isinstance(value, Mapping) or not all(isinstance(key, str) for key in value):
                raise GdsocError(f"`{field}` must be a dict keyed by name, not {value!r}.")
            self._set(field, dict(value))
        self._set(
            "parameters", {n: _number(f"Parameter {n!r}", v) for n, v in self.parameters.items()}
        )
        self._set("inputs", {name: _bounds(name, pair) for name, pair in self.inputs.items()})
        self._set("noise", {n: _number(f"The noise of {n!r}", v) for n, v in self.noise.items()})
        if not self.inputs:
            raise GdsocError('`inputs` is empty. Give at least one, such as {"feed": (0.0, 1.0)}.')
        self._set("signals", self.trace().signals)
        for name in self.signals.measurements:
            if name in self.inputs:
                raise GdsocError(
                    f"{name!r} is both an input and a measurement. Rename the measurement: "
                    "inputs are known to the law already."
                )
        for name, deviation in self.noise.items():
            if name not in self.signals.names:
                raise unknown_name("measurement or input in `noise`:", name, self.signals.names)
            if deviation < 0:
                raise GdsocError(
                    f"The noise of {name!r} is negative ({deviation}). Give a standard deviation, "
                    "zero or more."
                )
        for name in (*self.input_guess, *self.input_scale):
            if name not in self.inputs:
                raise unknown_name("input in `input_guess` or `input_scale`:", name, self.inputs)
        for name, scale in self.input_scale.items():
            _positive(f"The `input_scale` of {name!r}", scale)
        for field in ("cost_scale", "time_limit"):
            if getattr(self, field) is not None:
                _positive(f"`{field}`", getattr(self, field))
        if self.starts is not None:
            self._set("starts", whole_number("starts", self.starts, 1))
        self.guessed_inputs()

    def trace(self) -> Model:
        """The equations as they are now. Tracing anew catches a global that a notebook changed."""
        raise NotImplementedError

    def replace(self, **changes: Any) -> Self:
        """A changed copy, such as `process.replace(intervals=40)`.

        Args:
            **changes: Arguments of the constructor, with their new values.

        Returns:
            The new process, checked as any other.

        Raises:
            GdsocError: If a name is unknown, or the new process is malformed.
        """
        known = [field.name for field in dataclasses.fields(self) if field.init]
        for name in changes:
            if name not in known:
                raise unknown_name("argument", name, known)
        return dataclasses.replace(self, **changes)

    @property
    def measurements(self) -> tuple[str, ...]:
        """Names of the measurements, in the order declared."""
        return self.signals.measurements

    @property
    def nominal(self) -> np.ndarray:
        """Nominal parameter values, in the order declared."""
        return np.array(list(self.parameters.values()), dtype=float)

    @property
    def deviations(self) -> np.ndarray:
        """Noise standard deviations of one interval's measurements and inputs."""
        return np.array([self.noise.get(name, 0.0) for name in self.signals.names])

    def guessed_inputs(self) -> np.ndarray:
        """The first start of the nominal solve, (L, n_u): `input_guess`, or else mid-range."""
        columns = []
        for name, (lower, upper) in self.inputs.items():
            try:
                guess = np.asarray(self.input_guess.get(name, (lower + upper) / 2), dtype=float)
                columns.append(np.broadcast_to(guess, self.signals.intervals))
            except (TypeError, ValueError):
                guess = np.array(np.nan)
            if not np.all((guess >= lower) & (guess <= upper)):
                raise GdsocError(
                    f"The `input_guess` of {name!r} must be a number, or one for each interval, "
                    f"between {lower} and {upper}."
                )
        return np.stack(columns, axis=1)

    def __repr__(self) -> str:
        horizon = "" if self.signals.steady else f", intervals={self.signals.intervals}"
        return (
            f"{type(self).__name__}({self.name!r}, parameters={list(self.parameters)}, "
            f"inputs={list(self.inputs)}, measurements={list(self.measurements)}{horizon})"
        )

    def _set(self, field: str, value: Any) -> None:
        object.__setattr__(self, field, value)

    def _signals(self, measurements: tuple[str, ...], *horizon: Any) -> Signals:
        lower, upper = zip(*self.inputs.values(), strict=True)
        scale = tuple(float(self.input_scale.get(n, b - a)) for n, (a, b) in self.inputs.items())
        return Signals(measurements, tuple(self.inputs), lower, upper, scale, *horizon)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class BatchProcess(Process):
    """A batch process, written with `jax.numpy` on dicts of scalars, in your own units.

    In the functions, `x`, `u` and `p` map names to the states, inputs and parameters of one batch.
    Give `dynamics` and `duration`, or else `transition`, and at least one of the two costs.
    The arguments from `input_guess` on override what is otherwise found for you.

    Args:
        parameters: Each name's nominal value. Put everything that is uncertain here.
        inputs: Each name's finite bounds, (lower, upper). Their distance sets its scale.
        initial_state: `f(p)`, a dict with each state's first value.
        measure: `f(t, x, p)`, a dict of the measurements at the start of an interval.
        intervals: How often the law acts. Inputs are held over each interval.
        dynamics: `f(t, x, u, p)`, dx/dt keyed like the states.
        duration: The length of the batch.
        transition: `f(k, x, u, p)`, the next state of a model in discrete time. The other
            functions then get the step k as their time too.
        terminal_cost: `f(x, p)`, the cost at the end, which is minimised.
        running_cost: `f(t, x, u, p)`, integrated over the batch, or summed over its steps.
        terminal_constraints: `f(x, p)`, a dict of values that are to be ≤ 0 at the end.
        path_constraints: `f(t, x, u, p)`, a dict of values that are to be ≤ 0 throughout.
        noise: The standard deviation of each measurement or input; zero if left out.
        name: A label for tables and plots.
        units: Labels by name. The keys "time" and "cost" are allowed too.
        input_guess: For each input a number, or one for each interval: the first start of the
            nominal solve. By default, mid-range.
        starts: How many starts the nominal solve explores. By default 16, and more near the
            best optimum while others compete with it.
        time_limit: Seconds for the nominal solve, after which the best point so far is used,
            with a warning. The clock is read between steps, so compiling can overrun it.
        events: Times at which something happens. By default they are found from the model.
        input_scale: A typical change of each input. By default, its range.
        cost_scale: A typical change of the cost, which convergence is judged against. By
            default it comes from each scenario's cost and curvature.
        solver: A Diffrax solver, explicit or ESDIRK. By default Tsit5, or Kvaerno5 if stiff.
        steps: The least integration steps in an interval. An error estimate may add more.
        path_checks: Points in an interval at which path limits are imposed. By default, as
            many from 4 to 32 as the optima need.

    Raises:
        GdsocError: If an argument is malformed, or JAX cannot trace a function.

    Example:
        >>> tank = gd.BatchProcess(
        ...     parameters={"drain": 0.5},
        ...     inputs={"flow": (0.0, 2.0)},
        ...     initial_state=lambda p: {"level": 1.0},
        ...     dynamics=lambda t, x, u, p: {"level": u["flow"] - p["drain"] * x["level"]},
        ...     measure=lambda t, x, p: {"level": x["level"]},
        ...     running_cost=lambda t, x, u, p: (x["level"] - 1.5) ** 2 + u["flow"] ** 2,
        ...     noise={"level": 0.02},
        ...     duration=2.0,
        ...     intervals=5,
        ... )
        >>> tank.measurements
        ('level',)
    """

    initial_state: Function
    measure: Function
    intervals: int
    duration: float | None = None
    dynamics: Function | None = None
    transition: Function | None = None
    terminal_cost: Function | None = None
    running_cost: Function | None = None
    terminal_constraints: Function | None = None
    path_constraints: Function | None = None
    solver: Any = None
    steps: int | None = None
    path_checks: int | None = None
    events: Sequence[float] = ()

    def __post_init__(self) -> None:
        self._set("intervals", whole_number("intervals", self.intervals, 1))
        if (self.dynamics is None) == (self.transition is None):
            raise GdsocError(
                "Give either `dynamics` (continuous time) or `transition` (discrete time), "
                "and not both."
            )
        if self.terminal_cost is None and self.running_cost is None:
            raise GdsocError(
                "There is nothing to minimise. Give `terminal_cost` or `running_cost`."
            )
        if self.dynamics is not None or self.duration is not None:
            _positive("`duration`", self.duration)
        for field in ("steps", "path_checks"):
            if getattr(self, field) is not None:
                whole_number(field, getattr(self, field), 1)
        if self.solver is not None:
            require_usable(self.solver)
        self._set("events", self._checked_events())
        moves = self.intervals * (len(self.inputs) if isinstance(self.inputs, Mapping) else 1)
        if moves > capacity.MAX_MOVES:
            raise GdsocError(
                f"{self.intervals:,} `intervals` make {moves:,} input moves, and the limit is "
                f"{capacity.MAX_MOVES:,}: one scenario's Hessian alone would take "
                f"{8 * moves**2 / 2**20:,.0f} MiB. Use fewer intervals; the integration accuracy "
                "does not depend on them."
            )
        super().__post_init__()

    def _checked_events(self) -> tuple[float, ...]:
        if isinstance(self.events, str | Mapping) or not isinstance(self.events, Iterable):
            raise GdsocError(f"`events` must be a list of times, not {self.events!r}.")
        times = sorted({_number("Each of `events`", time) for time in self.events})
        if times and self.dynamics is None:
            raise GdsocError("`events` are for continuous time. Leave them out with `transition`.")
        for time in times:
            if not 0 <= time <= (self.duration or 0):
                raise GdsocError(
                    f"The event at {time:g} is outside the batch. Give `events` between 0 and the "
                    f"`duration`, {self.duration:g}."
                )
        return tuple(times)

    def trace(self) -> Model:
        names = {"x": (), "u": (), "p": tuple(self.parameters)}
        initial = trace("initial_state", self.initial_state, "p", names)
        if not initial.names:
            raise GdsocError("`initial_state` returns no states. Return a dict of at least one.")
        of_state = functools.partial(trace, names={**names, "x": initial.names})
        of_move = functools.partial(
            trace, names={**names, "x": initial.names, "u": tuple(self.inputs)}
        )
        continuous = self.dynamics is not None
        role, time = ("dynamics", "t") if continuous else ("transition", "k")
        measure = of_move("measure", self.measure, time + "xp")
        running = of_move("running_cost", self.running_cost, time + "xup", returns="number")
        ends = of_state("terminal_constraints", self.terminal_constraints, "xp")
        paths = of_move("path_constraints", self.path_constraints, time + "xup")
        for name in set(ends.names) & set(paths.names):
            raise GdsocError(
                f"{name!r} names both a terminal and a path limit. Rename one of them."
            )
        return Model(
            kind="continuous" if continuous else "discrete",
            signals=self._signals(
                measure.names, self.intervals, float(self.duration or self.intervals)
            ),
            parameters=names["p"],
            initial=initial,
            advance=of_move(role, getattr(self, role), time + "xup", returns=initial.names),
            measure=measure,
            running=running if self.running_cost else None,
            terminal=of_state("terminal_cost", self.terminal_cost, "xp", returns="number"),
            terminal_limits=ends,
            path_limits=paths,
            solver=self.solver,
            events=tuple(self.events),
            checks=(self.path_checks or 4) if paths.names and continuous else 1,
            more_checks=bool(paths.names) and continuous and self.path_checks is None,
        )


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class SteadyProcess(Process):
    """A process at steady state, written with `jax.numpy` on dicts of scalars.

    It also takes `name`, `units`, `input_guess`, `starts`, `time_limit`, `input_scale` and
    `cost_scale`, as `BatchProcess` does.

    Args:
        parameters: Each name's nominal value.
        inputs: Each name's finite bounds, (lower, upper).
        cost: `f(x, u, p)`, one number, which is minimised.
        measure: `f(x, u, p)`, a dict of measurements.
        balance: `f(x, u, p)`, residuals that are zero at steady state, keyed like `guess`.
        guess: The states from which the balances are solved. A model with no states leaves out
            both this and `balance`.
        noise: The standard deviation of each measurement or input; zero if left out.

    Raises:
        GdsocError: If an argument is malformed, or JAX cannot trace a function.
    """

    cost: Function
    measure: Function
    balance: Function | None = None
    guess: Mapping[str, float] | None = None

    def trace(self) -> Model:
        if (self.balance is None) != (not self.guess) or not isinstance(self.guess, Mapping | None):
            raise GdsocError(
                "`balance` and `guess` go together: give both, with `guess` a dict of starting "
                "values for the states, or neither for a model with no states."
            )
        guess = {n: _number(f"The `guess` for {n!r}", v) for n, v in (self.guess or {}).items()}
        names = {"x": tuple(guess), "u": tuple(self.inputs), "p": tuple(self.parameters)}
        measure = trace("measure", self.measure, "xup", names)
        return Model(
            kind="steady",
            signals=self._signals(measure.names, 1, 1.0, True),
            parameters=names["p"],
            initial=trace("guess", lambda p: guess, "p", {**names, "x": (), "u": ()}),
            advance=trace("balance", self.balance, "xup", names, returns=names["x"]),
            measure=measure,
            running=trace("cost", self.cost, "xup", names, returns="number"),
            terminal=trace("terminal_cost", None, "", {**names, "u": ()}, returns="number"),
            terminal_limits=trace("terminal_constraints", None, "", {**names, "u": ()}),
            path_limits=trace("path_constraints", None, "", names),
        )


def require_process(value: object) -> Process:
    """`value`, refused unless it is a process."""
    if not isinstance(value, Process):
        hint = " Call it: add ()." if callable(value) else ""
        raise GdsocError(
            f"Expected a BatchProcess or a SteadyProcess, not {type(value).__name__}.{hint}"
        )
    return value


def _number(label: str, value: Any) -> float:
    try:
        number = math.nan if isinstance(value, str) else float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise GdsocError(f"{label} must be one finite number, not {value!r}.")
    return number


def _positive(label: str, value: Any) -> None:
    if _number(label, value) <= 0:
        raise GdsocError(f"{label} must be above zero, not {value!r}.")


def _bounds(name: str, pair: Any) -> tuple[float, float]:
    try:
        lower, upper = pair
    except (TypeError, ValueError):
        raise GdsocError(
            f"Input {name!r} needs its bounds as (lower, upper), not {pair!r}."
        ) from None
    lower, upper = (_number(f"Each bound of input {name!r}", bound) for bound in (lower, upper))
    if lower >= upper:
        raise GdsocError(
            f"The bounds of input {name!r} are reversed or equal: ({lower}, {upper}). Give "
            "(lower, upper); an input that cannot move belongs in `parameters`."
        )
    return lower, upper
