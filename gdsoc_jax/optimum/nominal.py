"""The nominal optimum from several starts, and the solver, steps and check points that it needs."""

import collections
import dataclasses

import numpy as np

from gdsoc_jax.errors import SolveError
from gdsoc_jax.model.equations import Model
from gdsoc_jax.model.process import Process
from gdsoc_jax.optimum.diagnose import where_it_fails
from gdsoc_jax.optimum.newton import limit_of_row
from gdsoc_jax.optimum.packing import packing_of
from gdsoc_jax.optimum.problem import Problem, take
from gdsoc_jax.optimum.rollout import most_steps
from gdsoc_jax.optimum.solve import Found, solve
from gdsoc_jax.optimum.status import LABELS, Outcome

STARTS = 16
RIVALS = 3
STIFF_STEPS = 128
DERIVATIVE_TOLERANCE = 1e-4
OVERSHOOT = 1e-3


@dataclasses.dataclass(frozen=True)
class Nominal:
    problem: Problem
    steps: int
    optima: Found
    """Distinct local optima, best first."""
    starts: np.ndarray
    """Inputs to try where a scenario fails from the optimum."""

    @property
    def model(self) -> Model:
        return self.problem.model

    @property
    def inputs(self) -> np.ndarray:
        """The nominal recipe, (L, n_u)."""
        return in_user_units(self.model, self.optima.v)[0]

    @property
    def measurements(self) -> np.ndarray:
        return self.optima.measurements[0]

    @property
    def gain(self) -> np.ndarray:
        return self.optima.gain[0, packing_of(self.model.signals).gain]

    def on(self, table: np.ndarray) -> Problem:
        return dataclasses.replace(self.problem, table=table)


_known: collections.OrderedDict[object, Nominal] = collections.OrderedDict()


def nominal_of(process: Process, table: np.ndarray | None = None) -> Nominal:
    """Solve the nominal case, with a solver that also suits the extreme scenarios of `table`."""
    nominal = _remembered(process, process.trace())
    if table is not None and table.size and _may_switch(nominal.model):
        extremes = np.unique([table.min(1).argmin(0), table.max(1).argmax(0)])
        probe = nominal.on(table[extremes])
        v = np.tile(nominal.optima.v[0], (len(extremes), 1))
        unresolved = _needed(probe, v, nominal.steps, 4 * STIFF_STEPS) == 0
        if (
            unresolved.any()
            and _needed(_implicit(probe.take(unresolved)), v[unresolved], 2, 32).any()
        ):
            return _remembered(process, _implicit(probe).model)
    return nominal


def in_user_units(model: Model, v: np.ndarray) -> np.ndarray:
    """Inputs (N, L, n_u) from scaled moves (N, m), exactly on the bounds that they touch."""
    signals, (lower, upper) = model.signals, model.signals.scaled_bounds
    shape = (len(v), signals.intervals, -1)
    inputs = np.clip((v * signals.move_scale).reshape(shape), signals.lower, signals.upper)
    inputs = np.where((v <= lower).reshape(shape), signals.lower, inputs)
    return np.where((v >= upper).reshape(shape), signals.upper, inputs)


def _remembered(process: Process, model: Model) -> Nominal:
    settings = [getattr(process, name, None) for name in ("steps", "path_checks", "cost_scale")]
    key = (repr(model), process.nominal.tobytes(), process.guessed_inputs().tobytes(), *settings)
    if key not in _known:
        _known[key] = _solve_nominal(process, model)
        if len(_known) > 64:
            _known.popitem(last=False)
    return _known[key]


def _solve_nominal(process: Process, model: Model) -> Nominal:
    starts = _candidates(process)
    problem = Problem(model, np.tile(process.nominal, (len(starts), 1, 1)), process.cost_scale)
    least = -(-(getattr(process, "steps", None) or 1) // model.checks)
    problem, needed = _integrable(problem, starts, least)
    if not needed.any():
        where = where_it_fails(model, process.guessed_inputs(), problem.table[0])
        raise SolveError(
            f"The nominal batch is NaN or cannot be integrated at all {len(starts)} inputs tried. "
            f"At the first, {where}. Check the model and the bounds, or give an `input_guess` that "
            "works."
        )
    starts, needed = starts[needed > 0], needed[needed > 0]
    steps = int(np.median(needed))
    # The first few are the guess and constant inputs; the others must earn their place.
    by_cost = np.argsort(
        problem.take(slice(len(starts))).run(starts, int(np.quantile(needed, 0.9))).cost
    )
    starts = starts[list(dict.fromkeys([*range(min(STARTS // 2, len(starts))), *by_cost]))[:STARTS]]
    problem = problem.take(slice(len(starts)))
    found = solve(problem, starts, np.zeros((len(starts), model.limit_rows)), max(steps, least))
    best = take(found, _distinct(problem, found))
    if _may_switch(model) and best.steps[0] * model.checks > STIFF_STEPS:
        stiff = _implicit(problem.take([0]))
        if _needed(stiff, best.v[:1], 1, 16).all():
            return _solve_nominal(process, stiff.model)

    floor = 1e-16 * float(process.cost_scale or best.curvature[0])
    problem = dataclasses.replace(problem.take(slice(len(best.v))), cost_floor=floor)
    while getattr(process, "path_checks", None) is None and _overshoots(problem.model, best):
        problem = dataclasses.replace(
            problem, model=problem.model.replace(checks=2 * problem.model.checks)
        )
        unpriced = np.zeros((len(best.v), problem.model.limit_rows))
        best = solve(problem, best.v, unpriced, max(int(best.steps[0]) // 2, 1))
    steps = _fewest_steps(problem.take([0]), take(best, [0]), least)
    best = solve(problem, best.v, best.multipliers, max(steps, int(best.steps[0])))
    best = take(best, _distinct(problem, best))
    return Nominal(problem.take([0]), steps, best, np.concatenate([best.v, starts]))


def _candidates(process: Process) -> np.ndarray:
    """The guess, constant inputs across the range and near its ends, and seeded ramps."""
    signals = process.signals
    lower, upper = signals.scaled_bounds
    levels = np.array(
        [0.1, 0.25, 0.75, 0.02, 0.9, 0.003, 0.98, 0.4, 0.6, 0.05, 1e-4, 0.999, 0.0, 1.0]
    )
    random = np.random.default_rng(0)
    corners = random.beta(0.4, 0.4, (3, 49, 1, len(signals.inputs)))
    corners[:, :16] = corners[:1, :16]
    time = np.linspace(0, 1, signals.intervals)[:, None]
    ramps = (1 - time) ** 2 * corners[0] + 2 * time * (1 - time) * corners[1] + time**2 * corners[2]
    shares = np.concatenate([np.outer(levels, np.ones(len(lower))), ramps.reshape(len(ramps), -1)])
    guess = process.guessed_inputs().ravel() / signals.move_scale
    return np.concatenate([guess[None], np.clip(lower + shares * (upper - lower), lower, upper)])


def _integrable(problem: Problem, starts: np.ndarray, least: int) -> tuple[Problem, np.ndarray]:
    """The steps that each start needs (0 if none will do), with an implicit solver if stiff."""
    for most in (16, 2 * STIFF_STEPS):
        needed = _needed(problem, starts, least, most)
        if (needed > 0).mean() > 0.5:
            return problem, needed
    if _may_switch(problem.model):
        implicit = _needed(_implicit(problem), starts, least, 32)
        if (implicit > 0).sum() > 2 * (needed > 0).sum():
            return _implicit(problem), implicit
    return problem, needed if needed.any() else _needed(problem, starts, least, None)


def _needed(problem: Problem, v: np.ndarray, steps: int, most: int | None) -> np.ndarray:
    most = most and min(max(most // problem.model.checks, 4), most_steps(problem.model))
    return problem.check(v, np.zeros((len(v), problem.model.limit_rows)), steps, most).steps


def _may_switch(model: Model) -> bool:
    return model.kind == "continuous" and model.solver is None


def _implicit(problem: Problem) -> Problem:
    return dataclasses.replace(problem, model=problem.model.replace(solver="implicit"))


def _distinct(problem: Problem, found: Found) -> list[int]:
    """Rows of the best few optima that differ; an error if there is none."""
    model = problem.model
    kept: list[int] = []
    for row in np.argsort(found.cost):
        gaps = np.abs(found.cost[row] - found.cost[kept]) / (found.curvature[row] + 1e-300)
        apart = np.abs(found.v[row] - found.v[kept]).max(1)
        # Equal costs at different inputs are a flat direction, not a rival.
        if found.outcome[row] == Outcome.CONVERGED and (apart > 1e-3).all() and (gaps > 1e-9).all():
            kept.append(int(row))
    if kept:
        return kept[: 1 + RIVALS]
    if len(rows := np.flatnonzero(found.outcome == Outcome.INFEASIBLE)):
        nearest = rows[np.maximum(found.worst[rows], 0).sum(1).argmin()]
        worst, shown = found.worst[nearest], found.broken[nearest]
        broken = " and ".join(
            f"{model.limits[i]!r} (by {worst[i]:.3g})" for i in np.flatnonzero(shown)
        )
        raise SolveError(
            f"The nominal batch is infeasible: the limits cannot be met with any inputs found, and "
            f"the nearest miss breaks {broken}. Loosen the limit or widen the input bounds."
        )
    counts = collections.Counter(LABELS[Outcome(code)] for code in found.outcome)
    where = ""
    if len(rows := np.flatnonzero(found.outcome == Outcome.NAN)):
        inputs = in_user_units(model, found.v)[rows[0]]
        where = f" In one, {where_it_fails(model, inputs, problem.table[0])}."
    raise SolveError(
        f"No nominal optimum was found from {len(found.v)} starts "
        f"({', '.join(f'{n} {label}' for label, n in counts.items())}).{where} The model must be "
        "smooth and finite near its optimum: round off kinks, tighten the bounds, or give an "
        "`input_guess`."
    )


def _overshoots(model: Model, best: Found) -> bool:
    """Whether a path limit is broken between its check points by more than a trace of its range."""
    if model.kind != "continuous" or model.checks >= 32:
        return False
    for index in range(len(model.terminal_limits.names), len(model.limits)):
        values = best.limits[0, limit_of_row(model) == index]
        if best.worst[0, index] - max(values.max(), 0) > OVERSHOOT * np.ptp(
            values[np.isfinite(values)]
        ):
            return True
    return False


def _fewest_steps(problem: Problem, best: Found, least: int) -> int:
    """The fewest steps at which values, the Hessian and the gain all survive a doubling."""
    model, steps = problem.model, least
    if model.kind != "continuous":
        return 1
    packing, scale = packing_of(model.signals), model.signals.move_scale
    while steps < most_steps(model):
        if problem.check(best.v, best.multipliers, steps, steps).steps[0]:
            both = [problem.expand(best.v, best.multipliers, n) for n in (steps, 2 * steps)]
            hessians = [packing.scaled(at.hessian[0]) for at in both]
            gains = [
                at.gain[0, packing.response].reshape(model.signals.intervals, -1, len(scale))
                * scale
                for at in both
            ]
            reach = np.abs(best.measurements[0]).max(0)
            changes = np.append(
                np.abs(gains[0] - gains[1]).max((0, 2)), np.abs(hessians[0] - hessians[1]).max()
            )
            sizes = np.append(
                np.abs(gains[1]).max((0, 2)) + 1e-6 * reach + 1e-12,
                np.abs(hessians[1]).max() + 1e-6 * best.curvature,
            )
            if (changes <= DERIVATIVE_TOLERANCE * sizes).all():
                return steps
        steps += max(steps // 2, 1)
    return max(int(best.steps[0]), least)
