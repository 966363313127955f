"""A blend of two catalysts along a tube, A <-> B -> C. The optimum is bang, singular arc, bang.

Equations and figures: Gunn and Thomas (1965).
"""

from typing import Any

import jax.numpy as jnp

import gdsoc_jax as gd


def process() -> gd.BatchProcess:
    return gd.BatchProcess(name="catalyst_mixing", **build(jnp))


def build(xp: Any) -> dict[str, Any]:
    """The arguments of `gd.BatchProcess`, with `xp` as `jax.numpy`, or as `casadi` for a peer."""

    def dynamics(t: Any, x: Any, u: Any, p: Any) -> dict[str, Any]:
        forward = u["blend"] * (p["k1"] * x["A"] - p["k2"] * x["B"])
        return {"A": -forward, "B": forward - (1 - u["blend"]) * p["k3"] * x["B"]}

    return {
        "parameters": {"k1": 1.0, "k2": 10.0, "k3": 1.0},
        "inputs": {"blend": (0.0, 1.0)},
        "initial_state": lambda p: {"A": 1.0, "B": 0.0},
        "dynamics": dynamics,
        "measure": lambda t, x, p: {"A": x["A"], "B": x["B"]},
        "terminal_cost": lambda x, p: x["A"] + x["B"] - 1.0,
        "noise": {"A": 0.002, "B": 0.001, "blend": 0.005},
        "duration": 1.0,
        "intervals": 20,
    }
