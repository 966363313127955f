"""The published plants: a cold start, accuracy, and each scenario's time beside collocation."""

import contextlib
import functools
import subprocess
from typing import Any

import casadi
import jax.numpy as jnp
import numpy as np

import gdsoc_jax as gd

from .gallery import NAMES, Plant, by_scipy
from .measuring import Section, alternate, digits, in_new_process, report, spread, timed
from .peers.collocation import BARRIERS, Answers, Collocation

OURS = "gdsoc-jax"
COUNT = 1000
# These are slow. With fewer scenarios the pilot weighs more, which is to our disadvantage.
FEWER = {"penicillin": 256, "polymerisation": 256}
# The peers' time is linear in the scenarios, so they are timed on the first few.
PEER_COUNT = 24
PEERS = {"IPOPT": "ipopt", "Fatrop": "fatrop"}
OVERSHOOT = 1e-3
# Seconds for a peer to be built and to solve the nominal case and eight more.
_PATIENCE = 60


def cold(rounds: int, small: bool) -> Section:
    """`optimize` on the 12 reference scenarios, in a new process with no cache."""
    data = {name: in_new_process(__name__, "cold", name) for name in NAMES[: 1 if small else None]}
    rows = [
        [
            f"`{name}`",
            found["integration"],
            digits(found["seconds"]),
            str(found["converged"]),
            *(f"{found[key]:.0e}" for key in ("above", "cost_error", "excess")),
        ]
        for name, found in data.items()
    ]
    header = ["plant", "integration", "s", "converged of 12", "most above the reference"]
    header += ["cost differs from SciPy's", "limits broken, share of range"]
    return Section("Published plants, from an empty cache", header, rows, data)


def race(rounds: int, small: bool) -> Section:
    data = {name: _race(Plant(name), rounds) for name in NAMES[: 1 if small else None]}
    rows, leads = [], {peer: [] for peer in PEERS}
    for name, found in data.items():
        row = [f"`{name}`", spread(1e3 * np.array(found[OURS]["seconds"])), found[OURS]["note"]]
        for peer in PEERS:
            if "seconds" in found[peer]:
                leads[peer].append(np.divide(found[peer]["seconds"], found[OURS]["seconds"]))
            row += [
                spread(leads[peer][-1]) if "seconds" in found[peer] else "",
                found[peer]["note"],
            ]
        rows.append(row)
    means = [spread(np.exp(np.log(each).mean(0))) if each else "" for each in leads.values()]
    rows.append(["geometric mean", "", "", means[0], "", means[1], ""])
    header = ["plant", "ms per scenario", "scenarios"]
    header += [text for peer in PEERS for text in (f"{peer}, times slower", "its cost less ours")]
    return Section("Published plants, after compiling", header, rows, data)


def states(rounds: int, small: bool) -> Section:
    sizes = (12, 24) if small else (12, 24, 48)
    expanders = {str(size): _expander(size) for size in sizes}
    seconds = alternate(expanders, 3 * rounds)
    peaks = {str(size): in_new_process(__name__, "chain", size)["peak"] for size in sizes}
    rows, before = [], None
    for size, each in seconds.items():
        growth = "" if before is None else spread(each / before)
        rows.append([size, spread(1e3 * each / 64), growth, digits(peaks[size])])
        before = each
    header = ["states", "ms per Hessian", "times the row above", "peak memory of `optimize`, GiB"]
    data = {"seconds": {size: list(each) for size, each in seconds.items()}, "peaks": peaks}
    return Section("More states: `chain`", header, rows, data)


def _chain(size: int) -> gd.BatchProcess:
    return gd.BatchProcess(**Plant("chain").module.build(jnp, size))


def _expander(size: int) -> Any:
    """64 Hessians and gains at the nominal optimum, on the mesh that it was given."""
    nominal = gd.optimize(_chain(size), {}).nominal
    v, multipliers = (np.repeat(each[:1], 64, 0) for each in nominal.optima[:2])
    problem = nominal.problem.take(np.zeros(64, int))
    return functools.partial(problem.expand, v, multipliers, nominal.steps)


def _race(plant: Plant, rounds: int) -> dict[str, Any]:
    process = plant.module.process()
    count = FEWER.get(plant.name, COUNT)
    scenarios, solved = gd.sample(process, plant.uncertainty, count, seed=0), []
    # Other scenarios, so that only compiled code and the nominal optimum are left over from this.
    gd.optimize(process, gd.sample(process, plant.uncertainty, 64, seed=1))
    contestants = {OURS: lambda: solved.append(gd.optimize(process, scenarios))}
    few, answers, results = _first_few(plant), {}, {OURS: {"count": count}}
    for peer, solver in PEERS.items():
        if (barrier := _best_barrier(plant, solver)) is None:
            results[peer] = {"note": "does not converge"}
            continue
        built = _peer(plant, solver, barrier)
        answers[peer] = built.solve(few)
        success = answers[peer].success
        # Its failures are not charged to it.
        easy = {name: values[success] for name, values in few.items()}
        results[peer] = {"count": int(success.sum()), "barrier": barrier}
        contestants[peer] = functools.partial(built.solve, easy)
    for contestant, seconds in alternate(contestants, rounds).items():
        results[contestant]["seconds"] = list(seconds / results[contestant]["count"])
    optima = solved[-1]
    infeasible = sum(status.startswith("infeasible") for status in optima.status)
    results[OURS]["note"] = f"{optima.converged.sum()} of {count} converged"
    results[OURS]["note"] += f", {infeasible} infeasible" * bool(infeasible)
    for peer, found in answers.items():
        results[peer]["note"] = _compared(plant, optima, found)
    return results


def _first_few(plant: Plant) -> dict[str, np.ndarray]:
    scenarios = gd.sample(plant.module.process(), plant.uncertainty, COUNT, seed=0)
    return dict(scenarios.take(slice(PEER_COUNT)))


def _peer(plant: Plant, solver: str, barrier: float) -> Collocation:
    recipe, elements = plant.reference["nominal_inputs"], plant.reference["elements"]["timed"]
    duration = plant.reference.get("nominal_duration")
    return Collocation(plant.module.build(casadi), recipe, elements, solver, barrier, duration)


def _best_barrier(plant: Plant, solver: str) -> float | None:
    """The fastest start that solves most scenarios. Fatrop can hang, so each runs apart."""
    trials = {}
    for barrier in BARRIERS:
        with contextlib.suppress(subprocess.SubprocessError):
            arguments = ("peer", plant.name, solver, barrier)
            trial = in_new_process(__name__, *arguments, timeout=_PATIENCE)
            if trial["solved"] > 0.5:
                trials[barrier] = trial["seconds"]
    return min(trials, key=trials.__getitem__, default=None)


def _report_peer(plant: Plant, solver: str, barrier: float) -> None:
    try:
        built = _peer(plant, solver, barrier)
    except RuntimeError:
        return report(solved=0)
    rows = [{name: values[[row]] for name, values in _first_few(plant).items()} for row in range(8)]
    runs = [timed(functools.partial(built.solve, row)) for row in rows]
    seconds = [each for each, found in runs if found.success.all()]
    return report(solved=len(seconds) / len(runs), seconds=np.mean(seconds or [0.0]))


def _compared(plant: Plant, optima: gd.Optima, found: Answers) -> str:
    """How a peer's answers stand beside ours, by SciPy."""
    success = found.success
    rows, ours = np.flatnonzero(success), optima.converged[:PEER_COUNT]
    costs, excess = _confirmed(plant, found, optima.scenarios, rows)
    gaps = ((costs - optima.cost[rows]) / np.abs(costs))[ours[rows]]
    notes = [f"{gaps.min():.0e} to {gaps.max():.0e}"]
    if excess[ours[rows]].max() > OVERSHOOT:
        notes.append(f"limits broken by {excess[ours[rows]].max():.0e}")
    if not success.all():
        notes.append(f"{(~success).sum()} of {PEER_COUNT} fail")
    if alone := (~ours[rows] & (excess <= OVERSHOOT)).sum():
        notes.append(f"{alone} solved by it alone")
    return "; ".join(notes)


def _confirmed(plant: Plant, found: Answers | gd.Optima, scenarios: Any, rows: Any) -> np.ndarray:
    """SciPy's costs and excesses for these rows' inputs."""
    spec = plant.module.build(np)
    return np.transpose(
        [
            by_scipy(
                spec,
                found.inputs[row],
                {n: v[row] for n, v in scenarios.items()},
                found.duration[row],
            )
            for row in rows
        ]
    )


def _report_cold(plant: Plant) -> None:
    reference = plant.reference
    seconds, optima = timed(lambda: gd.optimize(plant.module.process(), reference["scenarios"]))
    costs, excess = _confirmed(plant, optima, reference["scenarios"], range(len(optima)))
    known = np.append(reference["costs"], reference["nominal_cost"])
    mesh = "adaptive" if optima.nominal.model.adaptive else "even"
    report(
        seconds=seconds,
        integration=f"{optima.solver}, {mesh}",
        converged=int(optima.converged.sum()),
        above=((np.append(optima.cost, optima.nominal_cost) - known) / np.abs(known)).max(),
        cost_error=np.abs(optima.cost / costs - 1).max(),
        excess=excess.max(),
    )


if __name__ == "__main__":
    import sys

    if sys.argv[1] == "cold":
        _report_cold(Plant(sys.argv[2]))
    elif sys.argv[1] == "peer":
        _report_peer(Plant(sys.argv[2]), sys.argv[3], float(sys.argv[4]))
    else:
        long = _chain(int(sys.argv[2]))
        solved = gd.optimize(long, gd.sample(long, Plant("chain").uncertainty, 128))
        report(converged=int(solved.converged.sum()))
