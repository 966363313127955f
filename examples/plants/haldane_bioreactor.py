"""A fed-batch bioreactor with Haldane growth and a ceiling on biomass.

Equations and figures: do-mpc's batch_reactor example, here posed over the whole batch. The source
also penalises moves, which is left out. S can go below zero in this model.
"""

from typing import Any

import jax.numpy as jnp

import gdsoc_jax as gd


def process() -> gd.BatchProcess:
    return gd.BatchProcess(name="haldane_bioreactor", **build(jnp))


def build(xp: Any) -> dict[str, Any]:
    """The arguments of `gd.BatchProcess`, with `xp` as `jax.numpy`, or as `casadi` for a peer."""

    def dynamics(t: Any, x: Any, u: Any, p: Any) -> dict[str, Any]:
        growth = 0.02 * x["S"] / (0.05 + x["S"] + x["S"] ** 2 / 5.0)
        dilution = u["F"] / x["V"]
        return {
            "X": (growth - dilution) * x["X"],
            "S": dilution * (p["Sin"] - x["S"]) - (growth / p["Yx"] + 0.004 / 1.2) * x["X"],
            "P": 0.004 * x["X"] - dilution * x["P"],
            "V": u["F"],
        }

    return {
        "parameters": {"Yx": 0.4, "Sin": 200.0},
        "inputs": {"F": (0.0, 0.2)},
        "initial_state": lambda p: {"X": 1.0, "S": 0.5, "P": 0.0, "V": 120.0},
        "dynamics": dynamics,
        "measure": lambda t, x, p: {"X": x["X"], "S": x["S"], "V": x["V"]},
        "terminal_cost": lambda x, p: -x["P"],
        "path_constraints": lambda t, x, u, p: {
            "X_max": x["X"] - 3.7,
            "P_max": x["P"] - 3.0,
            "S_min": -0.01 - x["S"],
        },
        "noise": {"X": 0.02, "S": 0.01, "V": 0.1, "F": 0.0005},
        "duration": 150.0,
        "intervals": 20,
    }
