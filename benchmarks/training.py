"""Whether training at a risk converges, and what each of its safeguards is worth."""

import contextlib
import functools
import sys
from collections.abc import Sequence
from typing import Any
from unittest import mock

import numpy as np

import gdsoc_jax as gd
from gdsoc_jax.training import chance, cycles, metric, sgd, trainer
from gdsoc_jax.training.budget import Budget

from .gallery import LIMITED, Plant
from .measuring import Section, digits

SEEDS, ABLATED, DESIGN, TEST, REPEATS = 4, 3, 128, 256, 16
OFF = 1e9

Patch = tuple[Any, str, Any]


def _rule(**changes: float) -> Patch:
    return sgd, "_RULE", sgd._RULE._replace(**changes)


def _without_knee(*arguments: Any, holding: Any = chance.Chance._holding) -> Any:
    penalty = holding(*arguments)
    return penalty._replace(knee=penalty.knee + np.inf)


WITHOUT: dict[str, Patch] = {
    "the choice of start": (trainer, "best_start", lambda law, *_: law),
    "damping the curvature": (metric, "_FAR", OFF),
    "damping the moments": (metric, "_SHIFT", 0.0),
    "the trust radius": _rule(radius=OFF),
    "rejecting rounds": (trainer, "_HARM", np.inf),
    "Polyak's step": _rule(polyak=OFF),
    "the cooldown": (trainer, "_COOLDOWN", 1 / OFF),
    "the leak": (sgd, "_LEAK", 0.0),
    "the broad margin": (chance, "_TAIL", 0.04),
    "the knee": (chance.Chance, "_holding", _without_knee),
    "the least stiffness": (chance, "_SOFTEST", 1 / OFF),
    "tightening limits gradually": (trainer, "_TIGHTENING", 1),
    "averaging the curvature": (trainer, "_MEMORY", 0.0),
    "the cap on a multiplier's step": (chance, "_MOST_UPDATE", 100.0),
}


def seeds(rounds: int, small: bool, names: Sequence[str] = ()) -> Section:
    """Each seed has its own design scenarios. The longer run has no test of convergence."""
    data, rows = {}, []
    for name in names or (["phycocyanin"] if small else LIMITED):
        runs = [_trained(name, seed) for seed in range(2 if small else SEEDS)]
        # Each cycle doubles the effort.
        more = runs[0]["cycles"] + 2
        patches = (cycles, "_ENOUGH", -np.inf), (Budget, "cycles", more)
        data[name] = {"seeds": runs, "longer": (longer := _trained(name, 0, *patches))}
        losses = [run["loss"] for run in runs]
        rows.append(
            [
                f"`{name}`",
                ", ".join(map(digits, losses)),
                f"{100 * (max(losses) / min(losses) - 1):.1f}",
                ", ".join(str(run["cycles"]) for run in runs),
                *(
                    f"{sum(run[key] for run in runs)} of {len(runs)}"
                    for key in ("converged", "met")
                ),
                f"{100 * (1 - longer['loss'] / losses[0]):.1f}",
            ]
        )
    header = ["plant", "loss by seed", "apart, %", "cycles", "converged", "risk shown"]
    title = f"`history` at a risk of 1 %, on {TEST} common scenarios with {REPEATS} batches each"
    return Section(title, [*header, "gain from 4 times the effort, %"], rows, data)


def heuristics(rounds: int, small: bool, names: Sequence[str] = ()) -> Section:
    """One seed is too few: several safeguards guard against what happens in only some runs."""
    names = names or (["phycocyanin"] if small else [*LIMITED, "lee_ramirez"])
    variants = {"nothing": (), **{label: (patch,) for label, patch in WITHOUT.items()}}
    each = range(1 if small else ABLATED)
    return ablation(
        {
            label: {name: [_trained(name, seed, *patches) for seed in each] for name in names}
            for label, patches in list(variants.items())[: 2 if small else None]
        }
    )


def ablation(data: dict[str, dict[str, list[dict[str, Any]]]]) -> Section:
    def cell(runs: list[dict[str, Any]], usual: list[dict[str, Any]]) -> str:
        ratios = [run["loss"] / other["loss"] for run, other in zip(runs, usual, strict=True)]
        missed = ", risk missed" * (not all(run["met"] for run in runs))
        return f"{min(ratios):.2f}–{max(ratios):.2f}{missed}"

    (_, usual), *others = data.items()
    rows = [[label, *map(cell, runs.values(), usual.values())] for label, runs in others]
    title = "The loss of `history` without each safeguard over that with all: its range over seeds"
    return Section(title, ["without", *(f"`{name}`" for name in usual)], rows, data)


@functools.cache
def _optima(name: str, count: int, seed: int) -> gd.Optima:
    plant = Plant(name)
    process = plant.module.process()
    return gd.optimize(process, gd.sample(process, plant.controllable, count, seed))


def _trained(name: str, seed: int, *patches: Patch) -> dict[str, Any]:
    with contextlib.ExitStack() as stack:
        for patch in patches:
            stack.enter_context(mock.patch.object(*patch))
        try:
            law = gd.design(_optima(name, DESIGN, seed), "history", seed=seed)
        except gd.SolveError:
            return {"loss": np.inf, "met": False, "converged": False, "cycles": 0}
    figures = {
        "loss": gd.evaluate(law, _optima(name, TEST, SEEDS), REPEATS).mean,
        "broken": max(law.risk.shares.values()) if law.risk else 0.0,
        "met": law.risk is None or law.risk.met,
        "converged": law.converged,
        "cycles": len(law.history) // Budget(1).rounds(limits=True),
    }
    print(name, seed, [patch[1] for patch in patches], figures, file=sys.stderr, flush=True)
    return figures
