"""Every kind of law beside an online re-optimiser, on the same scenarios and noise."""

import functools
import json
from typing import Any

import numpy as np
from scipy import stats

import gdsoc_jax as gd

from .measuring import ROOT, Section, timed
from .peers.models import MODELS
from .peers.reoptimiser import Reoptimiser

REFERENCE = ROOT / "tests" / "data" / "reference"
CASES = ("fed_batch_40", "consecutive_40", "heated_fed_batch_20")
TRAINING, REPEATS, HIDDEN = 8000, 4, 16
ONLINE = "re-optimiser"


def run(rounds: int, small: bool) -> Section:
    data = {case: _compare(case, small) for case in (CASES[:1] if small else CASES)}
    rows = []
    for name in data[CASES[0]]:
        cells = [
            f"{1e3 * each[name]['loss']:.3f}"
            + (
                ""
                if name == ONLINE
                else " ({:+.3f} to {:+.3f})".format(*1e3 * np.array(each[name]["gap"]))
            )
            for each in data.values()
        ]
        rows.append(
            [name, *cells, f"{1e6 * np.mean([each[name]['move'] for each in data.values()]):.0f}"]
        )
    names = [" ±".join(case.rsplit("_", 1)) + " %" for case in data]
    title = "Laws: loss × 1000, with the paired 95 % interval on its excess over the re-optimiser"
    return Section(title, ["`history` law", *names, "µs per move"], rows, data)


def _compare(case: str, small: bool) -> dict[str, Any]:
    facts = json.loads((REFERENCE / f"{case}.json").read_text())
    process, uncertainty = (
        getattr(gd.processes, facts["process"])(),
        dict.fromkeys(facts["uncertain"], facts["spread"]),
    )
    optima, test = (
        gd.optimize(process, _table(f"{case}_{part}.csv", 20 if small else None))
        for part in ("design", "test")
    )
    training = gd.sample(process, uncertainty, TRAINING, seed=7)
    start = gd.design(optima, "history")
    laws = {
        "open loop": gd.design(optima, method="open_loop"),
        "ldSOC": gd.design(optima, "history", "local"),
        "gdSOCsc": gd.design(optima, "history", "shortcut"),
        "gdSOC": start,
        f"gdSOC on all {TRAINING}": gd.design(gd.optimize(process, training), "history"),
        "refined": gd.refine(start, training),
        "neural": gd.refine(start, training, HIDDEN),
    }
    results = {name: gd.evaluate(law, test, REPEATS) for name, law in laws.items()}
    paths = results["gdSOC"].trajectories()
    mean = {name: process.parameters[name] for name in uncertainty}
    covariance = np.diag((facts["spread"] * np.array(list(mean.values()))) ** 2 / 3)
    online = Reoptimiser(MODELS[facts["process"]], mean, covariance).run(
        dict(test.scenarios), paths.noise
    )
    if online.failures or any(result.failed for result in results.values()):
        raise RuntimeError(f"Some batches of {case} failed.")
    theirs = (online.cost - test.cost[:, None]).mean(1)
    figures = {
        name: {
            "loss": result.mean,
            "gap": list(stats.ttest_rel(result.loss.mean(1), theirs).confidence_interval()),
            "move": seconds_per_move(result.law, paths.measurements[:20, 0]),
        }
        for name, result in results.items()
    }
    return {**figures, ONLINE: {"loss": theirs.mean(), "move": online.seconds_per_move}}


def _table(file: str, count: int | None) -> dict[str, np.ndarray]:
    rows = np.genfromtxt(REFERENCE / file, delimiter=",", names=True)[:count]
    return {name: rows[name] for name in rows.dtype.names[:-1]}


def seconds_per_move(law: gd.Law, batches: np.ndarray) -> float:
    seconds = []
    for batch in batches:
        readings = [dict(zip(law.signals.measurements, y, strict=True)) for y in batch]
        seconds.append(timed(functools.partial(list, map(law.controller(), readings)))[0])
    return float(np.median(seconds)) / batches.shape[1]
