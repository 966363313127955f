"""Fed-batch penicillin. It is very stiff where the substrate runs out.

Equations and figures: Banga et al. (2005), as in the DTQP project. The final time is free there.
"""

from typing import Any

import jax.numpy as jnp

import gdsoc_jax as gd


def process() -> gd.BatchProcess:
    return gd.BatchProcess(name="penicillin", **build(jnp))


def build(xp: Any) -> dict[str, Any]:
    """The arguments of `gd.BatchProcess`, with `xp` as `jax.numpy`, or as `casadi` for a peer."""

    def dynamics(t: Any, x: Any, u: Any, p: Any) -> dict[str, Any]:
        X, S = x["X"], x["S"]
        growth = p["mu"] * S / (0.006 * X + S)
        making = 0.0055 * S / (1e-4 + S + 10.0 * S**2)
        upkeep = 0.029 * S / (1e-4 + S)
        dilution = u["feed"] / (500.0 * x["V"])
        return {
            "X": (growth - dilution) * X,
            "P": making * X - (0.01 + dilution) * x["P"],
            "S": dilution * (500.0 - S) - (growth / p["Yx"] + making / 1.2 + upkeep) * X,
            "V": u["feed"] / 500.0,
        }

    return {
        "parameters": {"mu": 0.11, "Yx": 0.47, "X0": 1.5},
        "inputs": {"feed": (0.0, 50.0)},
        "initial_state": lambda p: {"X": p["X0"], "P": 0.0, "S": 0.0, "V": 7.0},
        "dynamics": dynamics,
        "measure": lambda t, x, p: {"X": x["X"], "S": x["S"], "V": x["V"]},
        "terminal_cost": lambda x, p: -x["P"] * x["V"],
        "terminal_constraints": lambda x, p: {"V_max": x["V"] - 10.0},
        "path_constraints": lambda t, x, u, p: {"X_max": x["X"] - 40.0, "S_max": x["S"] - 25.0},
        "noise": {"X": 0.2, "S": 0.05, "V": 0.01, "feed": 0.1},
        "duration": 132.0,
        "intervals": 20,
    }
