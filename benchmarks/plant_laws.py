"""The recipe and every kind of law on the published plants without limits, with design times."""

import functools
import sys
import threading
from collections.abc import Callable
from typing import Any
from unittest import mock

import gdsoc_jax as gd
from gdsoc_jax.runtime import kernels
from gdsoc_jax.vector import kernel

from .gallery import LIMITED, NAMES, Plant
from .measuring import Section, timed

DESIGN, TEST, REPEATS, HIDDEN = 128, 256, 8, 8
PLANTS = [name for name in NAMES if name not in LIMITED]


def run(rounds: int, small: bool) -> Section:
    """Each law is designed once, since the slowest take minutes."""
    data = {name: _laws(Plant(name)) for name in (["catalyst_mixing"] if small else PLANTS)}
    rows = [[f"`{name}`", *map(_cell, laws.values())] for name, laws in data.items()]
    title = "Laws on the plants without limits: loss ± standard error; seconds to design"
    return Section(title, ["plant", *data["catalyst_mixing"]], rows, data)


def designs_on(process: gd.BatchProcess, uncertainty: Any) -> dict[str, Callable[[], gd.Law]]:
    """To be called in their order, since the neural law starts from `history`."""
    optima = gd.optimize(process, gd.sample(process, uncertainty, DESIGN))
    many = gd.sample(process, uncertainty, 4000, seed=2)
    history = functools.cache(lambda: gd.design(optima, "history"))
    return {
        "recipe": lambda: gd.design(optima, method="open_loop", train=False),
        "best recipe": lambda: gd.design(optima, "scheduled", measurements=[]),
        "`varying`": lambda: gd.design(optima, "varying"),
        "`history`": history,
        "neural": lambda: gd.refine(history(), many, HIDDEN),
    }


def _laws(plant: Plant) -> dict[str, dict[str, Any]]:
    process, figures = plant.module.process(), {}
    test = gd.optimize(process, gd.sample(process, plant.uncertainty, TEST, seed=1))
    for name, design in designs_on(process, plant.uncertainty).items():
        seconds, compiling, law = timed_apart_from_compiling(design)
        result = gd.evaluate(law, test, REPEATS)
        figures[name] = {
            "loss": result.mean,
            "stderr": result.stderr,
            "failed": result.failed,
            "seconds": seconds,
            "compiling": compiling,
        }
        print(plant.name, name, figures[name], file=sys.stderr, flush=True)
    return figures


def timed_apart_from_compiling(design: Callable[[], gd.Law]) -> tuple[float, float, gd.Law]:
    spent: list[float] = []

    def counted(build: Callable[..., Any]) -> Callable[..., Any]:
        def timed_build(*arguments: Any) -> Any:
            seconds, built = timed(lambda: build(*arguments))
            # What compiles on another core meanwhile does not add to the time.
            spent.append(seconds * (threading.current_thread() is threading.main_thread()))
            return built

        return timed_build

    with (
        mock.patch.object(kernels, "_build", counted(kernels._build)),
        mock.patch.object(kernel, "vectorised", counted(kernel.vectorised)),
    ):
        seconds, law = timed(design)
    return seconds - sum(spent), sum(spent), law


def _cell(figures: dict[str, Any]) -> str:
    return f"{figures['loss']:.3g} ± {figures['stderr']:.1g}; {figures['seconds']:.0f} s"
