"""Time and memory of a whole study as the scenarios and the horizon grow, each in a new process."""

import sys
import tempfile
from typing import Any

import gdsoc_jax as gd

from .measuring import REACTOR, Section, digits, in_new_process, report, timed

STAGES = ("optimize", "design", "evaluate")


def scenarios(rounds: int, small: bool) -> Section:
    counts = (10**3, 10**4) if small else (10**4, 10**5, 10**6)
    data = [in_new_process(__name__, count, 20, "varying", 1, "store") for count in counts]
    rows = [
        [
            f"{count:,}",
            *(digits(1e6 * each[key] / count) for key in (*STAGES, "total")),
            digits(each["peak"]),
        ]
        for count, each in zip(counts, data, strict=True)
    ]
    header = [
        "N",
        *(f"{stage}, µs per scenario" for stage in (*STAGES, "total")),
        "peak memory, GiB",
    ]
    return Section("More scenarios: `varying`, through a store", header, rows, data)


def horizons(rounds: int, small: bool) -> Section:
    cases = [(20, "varying"), (50, "varying"), (100, "varying"), (200, "varying"), (100, "history")]
    cases = cases[:2] if small else cases
    data = [
        in_new_process(__name__, 100, length, structure, 20, "memory")
        for length, structure in cases
    ]
    rows = [
        [str(length), structure, *(digits(each[key]) for key in (*STAGES, "peak"))]
        for (length, structure), each in zip(cases, data, strict=True)
    ]
    header = ["L", "structure", *(f"{stage}, s" for stage in STAGES), "peak memory, GiB"]
    return Section("Longer horizons: N = 100", header, rows, data)


def _study(
    count: int, length: int, structure: str, repeats: int, stored: bool, **settings: Any
) -> dict[str, float]:
    process = gd.processes.fed_batch().replace(intervals=length)
    drawn = gd.sample(process, dict.fromkeys(REACTOR, 0.1), count)
    seconds = {}
    with tempfile.TemporaryDirectory() as folder:
        seconds["optimize"], optima = timed(
            lambda: gd.optimize(process, drawn, store=folder if stored else None)
        )
        seconds["design"], law = timed(lambda: gd.design(optima, structure, **settings))
        seconds["evaluate"], result = timed(lambda: gd.evaluate(law, optima, repeats))
    if result.failed or not (law.converged or settings):
        raise RuntimeError(f"The study failed: {law.warnings + result.warnings}")
    return {**seconds, "total": sum(seconds.values())}


if __name__ == "__main__":
    shape = (int(sys.argv[2]), sys.argv[3], int(sys.argv[4]), sys.argv[5] == "store")
    # Compile everything, and for a large study also start the threads and the pilot's code.
    _study(4 if int(sys.argv[1]) < 2048 else 2048, *shape, max_steps=1)
    report(
        count=int(sys.argv[1]),
        intervals=shape[0],
        structure=shape[1],
        **_study(int(sys.argv[1]), *shape),
    )
