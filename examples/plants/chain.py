"""A made-up jacketed semi-batch of any size: A1 + B -> A2, A2 + B -> A3, and so on.

The middle of the chain is the product. `states` counts the chain, B, the volume and the
temperature.
"""

import math
from typing import Any

import jax.numpy as jnp

import gdsoc_jax as gd


def process() -> gd.BatchProcess:
    return gd.BatchProcess(name="chain", **build(jnp))


def build(xp: Any, states: int = 24) -> dict[str, Any]:
    """The arguments of `gd.BatchProcess`, with `xp` as `jax.numpy`, or as `casadi` for a peer."""
    count = states - 3
    names = [f"A{i + 1}" for i in range(count)]
    worth = [math.exp(-(((i / (count - 1) - 0.5) / 0.25) ** 2)) for i in range(count)]

    def dynamics(t: Any, x: Any, u: Any, p: Any) -> dict[str, Any]:
        dilution, cold = u["feed"] / x["V"], 1 / x["T"] - 1 / 330
        k = p["k"] * xp.exp(-4000 * cold) * count / 3
        steps = [k * (1 + 0.5 * i / count) * x[name] * x["B"] for i, name in enumerate(names[:-1])]
        used = sum(steps) * 3 / count
        return {
            **{
                name: made - lost - dilution * x[name]
                for name, made, lost in zip(names, [0, *steps], [*steps, 0], strict=True)
            },
            "B": dilution * (5 - x["B"]) - used - p["ks"] * xp.exp(-8000 * cold) * x["B"] ** 2,
            "V": u["feed"],
            "T": 25 * used + p["UA"] * (u["Tj"] - x["T"]) / x["V"] + dilution * (310 - x["T"]),
        }

    return {
        "parameters": {"A0": 1.0, "k": 0.6, "ks": 0.3, "UA": 3.0},
        "inputs": {"feed": (0.0, 0.4), "Tj": (290.0, 370.0)},
        "initial_state": lambda p: {
            **dict.fromkeys(names, 0.0),
            "A1": p["A0"],
            "B": 0.0,
            "V": 1.0,
            "T": 320.0,
        },
        "dynamics": dynamics,
        "measure": lambda t, x, p: {"A1": x["A1"], "B": x["B"], "T": x["T"]},
        "running_cost": lambda t, x, u, p: 0.3 * u["feed"] ** 2 + 2e-5 * (u["Tj"] - 320) ** 2,
        "terminal_cost": lambda x, p: (
            x["V"] * (0.2 * x["B"] - sum(w * x[name] for w, name in zip(worth, names, strict=True)))
        ),
        "noise": {"A1": 0.01, "B": 0.01, "T": 0.3, "feed": 0.002, "Tj": 0.2},
        "duration": 4.0,
        "intervals": 20,
    }
