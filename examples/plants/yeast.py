"""Baker's yeast with a respiratory bottleneck: glucose beyond it overflows to ethanol.

After Sonnleitner and Käppeli (1986); the figures were not checked against a source, and the aim is
made up. The optimum sits on the kink of the `fmin`, so this model is not smooth.
"""

from typing import Any

import jax.numpy as jnp

import gdsoc_jax as gd


def process() -> gd.BatchProcess:
    return gd.BatchProcess(name="yeast", **build(jnp))


def build(xp: Any) -> dict[str, Any]:
    """The arguments of `gd.BatchProcess`, with `xp` as `jax.numpy`, or as `casadi` for a peer."""

    def dynamics(t: Any, x: Any, u: Any, p: Any) -> dict[str, Any]:
        uptake = p["qS"] * x["S"] / (x["S"] + 0.1)
        capacity = p["qO"] / 0.3968 * 10.0 / (10.0 + x["E"])
        respired = xp.fmin(uptake, capacity)
        fermented = uptake - respired
        burnt = 0.3968 / 1.104 * (capacity - respired) * x["E"] / (x["E"] + 0.1)
        dilution = u["feed"] / x["V"]
        return {
            "X": (0.49 * respired + 0.05 * fermented + 0.72 * burnt - dilution) * x["X"],
            "S": dilution * (350.0 - x["S"]) - uptake * x["X"],
            "E": (0.48 * fermented - burnt) * x["X"] - dilution * x["E"],
            "V": u["feed"],
        }

    return {
        "parameters": {"qO": 0.256, "qS": 3.5, "X0": 0.4},
        "inputs": {"feed": (0.0, 0.6)},
        "initial_state": lambda p: {"X": p["X0"], "S": 0.012, "E": 0.8, "V": 6.8},
        "dynamics": dynamics,
        "measure": lambda t, x, p: {"E": x["E"], "V": x["V"]},
        "terminal_cost": lambda x, p: -x["X"] * x["V"],
        "noise": {"E": 0.02, "V": 0.005, "feed": 0.0002},
        "duration": 16.0,
        "intervals": 16,
    }
