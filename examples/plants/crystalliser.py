"""Seeded cooling crystallisation of potassium sulphate, by four moments and the concentration.

Equations and figures: PC-Gym's crystallisation model. The aim is a mean size of 15 and a
coefficient of variation of 1. The source also limits the temperature to 1 K a minute, which is left
out here.
"""

from typing import Any

import jax.numpy as jnp

import gdsoc_jax as gd


def process() -> gd.BatchProcess:
    return gd.BatchProcess(name="crystalliser", **build(jnp))


def build(xp: Any) -> dict[str, Any]:
    """The arguments of `gd.BatchProcess`, with `xp` as `jax.numpy`, or as `casadi` for a peer."""

    def dynamics(t: Any, x: Any, u: Any, p: Any) -> dict[str, Any]:
        T = u["T"] + 273.15
        excess = 1e3 * x["c"] + 686.2686 - 3.579165 * T + 0.00292874 * T**2
        on = excess > 0
        drive = on * excess + (1 - on * 1.0)
        birth = (
            on * p["ka"] * xp.exp(-6754.878558 / T) * drive**0.92229965554 * x["m3"] ** 1.341205945
        )
        growth = on * 1e4 * p["kg"] * xp.exp(-4921.261419 / T) * drive**1.871281405
        spread = [
            growth * (0.50523693 * x[f"m{i}"] + 7.271241375e-4 * x[f"m{i + 1}"]) for i in range(3)
        ]
        return {
            "m0": birth,
            "m1": spread[0],
            "m2": 2 * spread[1],
            "m3": 3 * spread[2],
            "c": -0.5 * 2.658 * 7.510905767e-12 * spread[2],
        }

    def size(x: Any) -> Any:
        return x["m1"] / x["m0"]

    def variation(x: Any) -> Any:
        return xp.sqrt(x["m2"] * x["m0"] / x["m1"] ** 2 - 1)

    return {
        "parameters": {"ka": 0.923714966, "kg": 48.07514464, "c0": 0.15861523304},
        "inputs": {"T": (10.0, 40.0)},
        "initial_state": lambda p: {
            "m0": 1478.00986667,
            "m1": 22995.8230591,
            "m2": 1800863.2408,
            "m3": 248516167.94,
            "c": p["c0"],
        },
        "dynamics": dynamics,
        "measure": lambda t, x, p: {"c": x["c"], "size": size(x), "CV": variation(x)},
        "running_cost": lambda t, x, u, p: (variation(x) - 1) ** 2 + ((size(x) - 15) / 10) ** 2,
        "noise": {"c": 2e-4, "size": 0.1, "CV": 0.01, "T": 0.1},
        "duration": 30.0,
        "intervals": 15,
    }
