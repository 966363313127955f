"""The published plants: a cold start, accuracy, and each scenario's time beside collocation."""

import functools
from typing import Any

import casadi
import jax.numpy as jnp
import numpy as np

import gdsoc_jax as gd

from .gallery import NAMES, Plant, by_scipy
from .measuring import Section, alternate, digits, in_new_process, report, spread, timed
from .peers.collocation import Collocation

OURS = "gdsoc-jax"
COUNT = 1000
# The peers' time is linear in the scenarios, so they are timed on the first few.
PEER_COUNT = 24
PEERS = {"IPOPT": "ipopt", "Fatrop": "fatrop"}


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
    header = ["plant", "ms per scenario", f"of {COUNT}"]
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
    nominal = gd.optimize(_chain(size), {})._nominal
    v, multipliers = (np.repeat(each[:1], 64, 0) for each in nominal.optima[:2])
    problem = nominal.problem.take(np.zeros(64, int))
    return functools.partial(problem.expand, v, multipliers, nominal.steps)


def _race(plant: Plant, rounds: int) -> dict[str, Any]:
    process, reference = plant.module.process(), plant.reference
    scenarios = gd.sample(process, plant.uncertainty, COUNT, seed=0)
    optima, few = gd.optimize(process, scenarios), dict(scenarios.take(slice(PEER_COUNT)))
    infeasible = sum(status.startswith("infeasible") for status in optima.status)
    note = f"{optima.converged.sum()} converged" + f", {infeasible} infeasible" * bool(infeasible)
    contestants = {OURS: lambda: gd.optimize(process, scenarios).hessian}
    results: dict[str, Any] = {OURS: {"count": COUNT, "note": note}}
    for peer, solver in PEERS.items():
        arguments = (reference["nominal_inputs"], reference["elements"]["timed"], solver)
        try:
            built = Collocation(plant.module.build(casadi), *arguments)
        except RuntimeError:
            results[peer] = {"note": "no nominal optimum"}
            continue
        inputs, success = built.solve(few)
        if success.mean() < 0.8:
            results[peer] = {"note": f"{(~success).sum()} of {PEER_COUNT} fail"}
            continue
        rows = np.flatnonzero(success & optima.converged[:PEER_COUNT])
        costs, excess = _confirmed(plant, inputs, few, rows)
        gaps = (costs - optima.cost[rows]) / np.abs(costs)
        note = f"{gaps.min():.0e} to {gaps.max():.0e}"
        note += f"; limits broken by {excess.max():.0e}" * bool(excess.max() > 1e-3)
        note += f"; {(~success).sum()} of {PEER_COUNT} fail" * (not success.all())
        # Its failures are not charged to it.
        solved = {name: values[success] for name, values in few.items()}
        results[peer] = {"count": int(success.sum()), "note": note}
        contestants[peer] = functools.partial(built.solve, solved)
    for contestant, seconds in alternate(contestants, rounds).items():
        results[contestant]["seconds"] = list(seconds / results[contestant]["count"])
    return results


def _confirmed(plant: Plant, inputs: np.ndarray, scenarios: Any, rows: Any) -> np.ndarray:
    """SciPy's costs and excesses for these rows' inputs."""
    spec = plant.module.build(np)
    return np.transpose(
        [by_scipy(spec, inputs[row], {n: v[row] for n, v in scenarios.items()}) for row in rows]
    )


def _report_cold(plant: Plant) -> None:
    reference = plant.reference
    seconds, optima = timed(lambda: gd.optimize(plant.module.process(), reference["scenarios"]))
    costs, excess = _confirmed(plant, optima.inputs, reference["scenarios"], range(len(optima)))
    known = np.append(reference["costs"], reference["nominal_cost"])
    mesh = "adaptive" if optima._nominal.model.adaptive else "even"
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
    else:
        long = _chain(int(sys.argv[2]))
        solved = gd.optimize(long, gd.sample(long, Plant("chain").uncertainty, 128))
        report(converged=int(solved.converged.sum()))
