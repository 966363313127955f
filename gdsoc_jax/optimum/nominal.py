"""The nominal optimum: many starts explored roughly, and the best few solved in full."""

import collections
import dataclasses
import functools
import time
from collections.abc import Callable

import numpy as np

from gdsoc_jax.errors import SolveError
from gdsoc_jax.model.equations import Model
from gdsoc_jax.model.process import Process
from gdsoc_jax.optimum import meshing
from gdsoc_jax.optimum.diagnose import (
    remedy_for_inaccuracy,
    remedy_for_no_convergence,
    where_it_fails,
)
from gdsoc_jax.optimum.direction import prepare_subproblem
from gdsoc_jax.optimum.newton import Effort
from gdsoc_jax.optimum.packing import in_user_units, packing_of
from gdsoc_jax.optimum.predictor import Branch, fit_branch, from_nominal
from gdsoc_jax.optimum.problem import Expansion, Problem, joined, take
from gdsoc_jax.optimum.solve import Found, solve
from gdsoc_jax.optimum.starts import candidates, hops
from gdsoc_jax.optimum.status import LABELS, Outcome
from gdsoc_jax.runtime.chunks import agreed, one_blas_thread
from gdsoc_jax.runtime.progress import task

STARTS = 16
RIVALS = 3
# Exploring stops at a cost right to about 1e-6, which is enough to rank the optima.
_EXPLORING = Effort(rounds=80, slack=1e3)
_GRACE = 15
# The search goes on near the best optimum until this many starts have ended there.
_CONFIRMATIONS = 3
_MOST_HOPS = 4
# Scenarios that are tried beside the nominal one, to choose a mesh that suits them too.
_PROBES = 16


@dataclasses.dataclass(frozen=True)
class Nominal:
    problem: Problem
    steps: int
    optima: Found
    """Distinct local optima, best first. Only a search that ran out of time has any other."""
    starts: np.ndarray
    """Inputs to try where a scenario fails from the optimum."""
    timed_out: bool = False
    probed: Branch | None = None
    """The best optimum across a study, if some of its scenarios were solved to choose the mesh."""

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

    @functools.cached_property
    def expansion(self) -> Expansion:
        """The derivatives at the best optimum."""
        return self.problem.expand(self.optima.v[:1], self.optima.multipliers[:1], self.steps)

    def on(self, table: np.ndarray) -> Problem:
        return self.problem.on(table)


class Clock:
    """A time limit that every process of a cluster reads alike."""

    def __init__(self, seconds: float | None, tick: Callable[[int], object] = int) -> None:
        self._end = None if seconds is None else time.monotonic() + seconds
        self._tick, self.expired = tick, False

    def running(self) -> bool:
        if self._end is not None and not self.expired:
            self.expired = agreed(time.monotonic() > self._end)
        return not self.expired

    def go_on(self, rounds: int, unfinished: float) -> bool:
        self._tick(1)
        return self.running()


_known: collections.OrderedDict[object, Nominal] = collections.OrderedDict()


def nominal_of(
    process: Process, table: np.ndarray | None = None, checks: int | None = None
) -> Nominal:
    """Solve the nominal case, on a mesh that also suits the extreme scenarios of `table`.

    `checks` fixes the check points in an interval, as a store that is reopened needs.
    """
    model = process.trace()
    if checks is not None and model.more_checks:
        model = model.replace(checks=checks, more_checks=False)
    settings = [getattr(process, name, None) for name in _SETTINGS]
    key = (repr(model), model.more_checks, process.nominal.tobytes(), *settings)
    key += (process.guessed_inputs().tobytes(),)
    with task("Nominal optimum", None, "steps", unasked=True) as tick, one_blas_thread():
        clock = Clock(process.time_limit, tick)
        nominal = _remembered(key, lambda: _search(process, model, clock))
        if table is None or not table.size or model.kind != "continuous" or nominal.timed_out:
            return nominal
        probes = _probes(table)
        for _ in range(2):
            needed, probed = _model_for(nominal, probes, clock)
            if repr(needed) == repr(nominal.model):
                return dataclasses.replace(nominal, probed=probed)
            moved = dataclasses.replace(nominal, problem=_with(nominal.problem, needed))
            polish = functools.partial(_polish, process, moved, clock)
            nominal = _remembered((*key, repr(needed)), polish)
        return nominal


_SETTINGS = ("steps", "cost_scale", "starts", "time_limit")


def _with(problem: Problem, model: Model) -> Problem:
    return dataclasses.replace(problem, model=model)


def _remembered(key: object, search: Callable[[], Nominal]) -> Nominal:
    if (nominal := _known.get(key)) is None:
        nominal = _known[key] = search()
        if len(_known) > 64:
            _known.popitem(last=False)
    return nominal


def _probes(table: np.ndarray) -> np.ndarray:
    """The scenarios with each parameter's extremes, and then the farthest from the middle."""
    extremes = np.unique([table.min(1).argmin(0), table.max(1).argmax(0)])
    some = table[:1024].mean(1)
    distance = (np.abs(some - some.mean(0)) / (np.ptp(some, axis=0) + 1e-300)).sum(1)
    rows = list(dict.fromkeys([*extremes, *np.argsort(-distance)[:_PROBES]]))
    return table[rows[: max(_PROBES, len(extremes))]]


def _model_for(nominal: Nominal, probes: np.ndarray, clock: Clock) -> tuple[Model, Branch | None]:
    """The nominal model, with the mesh, solver and check points that these scenarios need."""
    v = np.repeat(nominal.optima.v[:1], len(probes), 0)
    model = meshing.suited(nominal.on(probes), v, nominal.steps).model
    if repr(model) != repr(nominal.model) or not model.more_checks:
        return model, None
    best = from_nominal(nominal.problem, nominal.optima, nominal.steps, probes).branches[0]
    effort = _patient_with_most(clock, grace=0)
    found = solve(
        nominal.on(probes), *best.starts(model, probes), nominal.steps, effort, rough=True
    )
    good = take(found, found.outcome == Outcome.CONVERGED)
    # These are few, so leave a margin for the others.
    allowed = meshing.OVERSHOOT * (0.8 if model.adaptive else 1)
    checks = meshing.checks_needed(model, good, allowed)
    worthwhile = model.adaptive and len(good.v) >= _PROBES // 2
    probed = fit_branch(nominal.on(probes), found) if worthwhile else None
    return meshing.with_checks(nominal.on(probes), checks, v).model, probed


def _least_steps(process: Process, model: Model) -> int:
    return -(-(getattr(process, "steps", None) or 1) // model.checks)


def _at_nominal(problem: Problem, count: int) -> Problem:
    return problem.take(np.zeros(count, int))


def _search(process: Process, model: Model, clock: Clock) -> Nominal:
    count = process.starts or STARTS
    pool = candidates(process, 4 * max(count, STARTS))
    problem = Problem(model, np.tile(process.nominal, (len(pool), 1, 1)), process.cost_scale)
    problem = meshing.suited(problem, pool, _least_steps(process, model))
    if problem.model.adaptive:
        prepare_subproblem(problem.model)
    starts, steps = _best_starts(process, problem, pool, count)
    found = _explore(problem, starts, steps, clock)
    if not problem.model.adaptive and meshing.outgrown(found, steps) and clock.running():
        finer = meshing.suited(meshing.adaptive(problem), pool, steps)
        if finer.model.adaptive:
            problem, steps = meshing.sized(finer, pool), _least_steps(process, finer.model)
            found = _explore(problem, starts, steps, clock)
    random = np.random.default_rng(0)
    for _ in range(0 if process.starts else _MOST_HOPS):
        leaders = _leaders(found, _same_roughly)
        if not (len(leaders) > 1 and _unconfirmed(found, leaders[0]) and clock.running()):
            break
        near = hops(model.signals, found.v[leaders], count, random)
        found = joined(found, _explore(problem, near, steps, clock))
    best = take(found, _worth_polishing(found))
    rough = Nominal(problem.take([0]), steps, best, starts)
    if not clock.running():
        return _settled(process, rough, best, clock)
    at_best = meshing.sized(problem.take([0]), best.v[:1])
    problem = meshing.suited(at_best, best.v[:1], steps)
    return _polish(process, dataclasses.replace(rough, problem=problem), clock)


def _best_starts(
    process: Process, problem: Problem, pool: np.ndarray, count: int
) -> tuple[np.ndarray, int]:
    """Up to `count` of `pool` that can be integrated, and the steps to explore them with."""
    model, least = problem.model, _least_steps(process, problem.model)
    if model.adaptive:
        costs = problem.run(pool, least).cost
        needed = least * np.isfinite(costs)
    else:
        needed = meshing.steps_needed(problem, pool, least, meshing.EVEN_STEPS)
        if (needed > 0).mean() < 0.5:
            needed = meshing.steps_needed(problem, pool, least, None)
        costs = problem.run(pool, int(np.quantile(np.maximum(needed, least), 0.9))).cost
    if not len(usable := np.flatnonzero(needed)):
        if np.isfinite(costs).any() and not isinstance(model.solver, str | None):
            raise SolveError(remedy_for_inaccuracy(model))
        where = where_it_fails(model, process.guessed_inputs(), problem.table[0])
        raise SolveError(
            f"The nominal batch is NaN or cannot be integrated at all {len(pool)} inputs tried. "
            f"At the first, {where}. Check the model and the bounds, or give an `input_guess` that "
            "works."
        )
    # The first few are the guess and constant inputs; the others must earn their place.
    order = dict.fromkeys([*usable[: -(-count // 2)], *usable[np.argsort(costs[usable])]])
    return pool[list(order)[:count]], int(np.median(needed[usable]))


def _patient_with_most(clock: Clock, grace: int) -> Effort:
    """Once half have ended, the others get half as many rounds again, and `grace` more."""
    last_round = _EXPLORING.rounds

    def go_on(rounds: int, unfinished: float) -> bool:
        nonlocal last_round
        if unfinished <= 0.5:
            last_round = min(last_round, 3 * rounds // 2 + grace)
        return clock.go_on(rounds, unfinished) and rounds < last_round

    return dataclasses.replace(_EXPLORING, go_on=go_on)


def _explore(problem: Problem, starts: np.ndarray, steps: int, clock: Clock) -> Found:
    """Rough optima, on the mesh of `steps` where that will do. Laggards are left unfinished."""
    effort = _patient_with_most(clock, _GRACE)
    unpriced = np.zeros((len(starts), problem.model.limit_rows))
    return solve(_at_nominal(problem, len(starts)), starts, unpriced, steps, effort, rough=True)


def _same_roughly(found: Found, row: int, others: np.ndarray) -> np.ndarray:
    size = np.minimum(found.curvature[row], np.abs(found.cost[row]))
    tie = np.abs(found.cost[row] - found.cost[others]) <= 1e-5 * size
    return tie | (np.abs(found.v[row] - found.v[others]).max(1) <= 1e-2)


def _same(found: Found, row: int, others: np.ndarray) -> np.ndarray:
    """Equal costs at different inputs are a flat direction, not a rival."""
    tie = np.abs(found.cost[row] - found.cost[others]) <= 1e-9 * found.curvature[row]
    tie |= np.abs(found.cost[row] - found.cost[others]) <= 1e-7 * np.abs(found.cost[row])
    return tie | (np.abs(found.v[row] - found.v[others]).max(1) <= 1e-3)


def _leaders(found: Found, same: Callable[[Found, int, np.ndarray], np.ndarray]) -> list[int]:
    """The rows of the optima that differ, best first."""
    kept: list[int] = []
    for row in np.argsort(found.cost, kind="stable"):
        if (
            found.outcome[row] == Outcome.CONVERGED
            and not same(found, row, np.array(kept, int)).any()
        ):
            kept.append(int(row))
    return kept


def _unconfirmed(found: Found, best: int) -> bool:
    return bool(_same_roughly(found, best, np.arange(len(found.v))).sum() < _CONFIRMATIONS)


def _nearest_first(found: Found) -> np.ndarray:
    """All rows, by how far they break the limits and then by cost, with NaN last."""
    with np.errstate(all="ignore"):
        excess = np.maximum(found.worst, 0)
        misses = (excess / (np.nan_to_num(np.abs(found.worst)).max(0) + 1e-300)).sum(1)
    return np.lexsort((found.cost, np.round(misses, 3), np.isnan(found.cost)))


def _worth_polishing(found: Found) -> list[int]:
    """The best few optima, and the unfinished starts that may yet beat them."""
    leaders = _leaders(found, _same_roughly)[: 2 + RIVALS]
    order = _nearest_first(found)
    if not leaders:
        return list(order[:STARTS])
    hopeful = np.isin(found.outcome, (Outcome.UNFINISHED, Outcome.SADDLE))
    hopeful &= found.cost < found.cost[leaders[0]]
    return leaders + list(order[hopeful[order]][:RIVALS])


def _polish(process: Process, rough: Nominal, clock: Clock) -> Nominal:
    """Solve in full from the `rough` optima, on the mesh that the best of them needs."""
    known, effort = rough.optima, Effort(go_on=clock.go_on)
    floor = 1e-16 * float(np.nan_to_num(process.cost_scale or known.curvature[0]))
    problem = dataclasses.replace(rough.problem, cost_floor=floor)

    def solved(steps: int) -> Found:
        multipliers = known.multipliers
        if multipliers.shape[1] != problem.model.limit_rows:
            multipliers = np.zeros((len(known.v), problem.model.limit_rows))
        found = solve(_at_nominal(problem, len(known.v)), known.v, multipliers, steps, effort)
        rows = _leaders(found, _same)[: 1 + RIVALS]
        return take(found, rows or _nearest_first(found))

    steps = _least_steps(process, problem.model)
    known = solved(steps if problem.model.adaptive else max(steps, rough.steps))
    while known.outcome[0] == Outcome.CONVERGED and clock.running():
        checks = meshing.checks_needed(problem.model, take(known, [0]))
        if checks == problem.model.checks:
            least = _least_steps(process, problem.model)
            steps = meshing.fewest_steps(problem, take(known, [0]), least)
            known = solved(steps) if steps > known.steps[0] else known
            break
        problem = meshing.with_checks(problem, checks, known.v[:1])
        known = solved(steps := _least_steps(process, problem.model))
    return _settled(process, Nominal(problem, steps, known, rough.starts), known, clock)


def _settled(process: Process, nominal: Nominal, found: Found, clock: Clock) -> Nominal:
    """The result: the optima found, or the best point when time ran out, or else an error."""
    rows = np.flatnonzero(found.outcome == Outcome.CONVERGED)[: 1 + RIVALS]
    if not len(rows):
        if not (clock.expired and np.isfinite(found.cost[0])):
            raise _failure(nominal.problem, found)
        rows = np.array([0])
    best = take(found, rows)
    starts = np.concatenate([best.v, nominal.starts[-STARTS:]])
    return dataclasses.replace(nominal, optima=best, starts=starts, timed_out=clock.expired)


def _failure(problem: Problem, found: Found) -> SolveError:
    model = problem.model
    if len(rows := np.flatnonzero(found.outcome == Outcome.INFEASIBLE)):
        worst, shown = found.worst[rows[0]], found.broken[rows[0]]
        broken = " and ".join(
            f"{model.limits[i]!r} (by {worst[i]:.3g})" for i in np.flatnonzero(shown)
        )
        return SolveError(
            f"The nominal batch is infeasible: the limits cannot be met with any inputs found, and "
            f"the nearest miss breaks {broken}. Loosen the limit or widen the input bounds."
        )
    counts = collections.Counter(LABELS[Outcome(code)] for code in found.outcome)
    inaccurate = (found.outcome == Outcome.INACCURATE).any()
    where, remedy = "", remedy_for_inaccuracy if inaccurate else remedy_for_no_convergence
    if len(rows := np.flatnonzero(found.outcome == Outcome.NAN)):
        inputs = in_user_units(model, found.v)[rows[0]]
        where = f" In one, {where_it_fails(model, inputs, problem.table[0])}."
    return SolveError(
        f"No nominal optimum was found from {len(found.v)} starts "
        f"({', '.join(f'{n} {label}' for label, n in counts.items())}).{where} "
        f"{remedy(model)}"
    )
