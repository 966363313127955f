"""Phycocyanin from a cyanobacterium, steered by light and a nitrate feed.

Kinetics: PC-Gym's photoproduction model, after Bradford et al. (2020). The horizon, bounds and
limits were not checked against that paper, and its penalty on moves is left out.
"""

from typing import Any

import jax.numpy as jnp

import gdsoc_jax as gd


def process() -> gd.BatchProcess:
    return gd.BatchProcess(name="phycocyanin", **build(jnp))


def build(xp: Any) -> dict[str, Any]:
    """The arguments of `gd.BatchProcess`, with `xp` as `jax.numpy`, or as `casadi` for a peer."""

    def dynamics(t: Any, x: Any, u: Any, p: Any) -> dict[str, Any]:
        light = u["light"]
        growth = (
            0.0572
            * light
            / (light + p["ks"] + light**2 / p["ki"])
            * x["X"]
            * x["N"]
            / (x["N"] + p["kN"])
        )
        making = 0.00016 * light / (light + 23.51 + light**2 / 800.0) * x["X"]
        return {
            "X": growth,
            "N": u["nitrate"] - 504.5 * growth,
            "q": making - 0.281 * x["q"] / (x["N"] + 16.89),
        }

    return {
        "parameters": {"ks": 178.9, "ki": 447.1, "kN": 393.1},
        "inputs": {"light": (120.0, 400.0), "nitrate": (0.0, 40.0)},
        "initial_state": lambda p: {"X": 1.0, "N": 150.0, "q": 0.0},
        "dynamics": dynamics,
        "measure": lambda t, x, p: {"X": x["X"], "N": x["N"], "q": x["q"]},
        "terminal_cost": lambda x, p: -x["q"],
        "path_constraints": lambda t, x, u, p: {
            "N_max": x["N"] - 800.0,
            "ratio": x["q"] - 0.011 * x["X"],
        },
        "terminal_constraints": lambda x, p: {"N_end": x["N"] - 150.0},
        "noise": {"X": 0.02, "N": 0.32, "q": 1e-4, "light": 1.0, "nitrate": 0.05},
        "duration": 240.0,
        "intervals": 12,
    }
