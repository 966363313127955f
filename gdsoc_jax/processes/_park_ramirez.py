"""Park and Ramirez's protein bioreactor, which has several local optima and active bounds."""

from typing import Any

import jax.numpy as jnp

from gdsoc_jax.model.batch_process import BatchProcess


def park_ramirez() -> BatchProcess:
    """Choose the glucose feed to end with the most secreted protein."""
    return BatchProcess(
        name="park_ramirez",
        parameters={"X0": 1.0, "S0": 5.0, "mu_max": 21.87, "Y": 7.3, "Sin": 20.0},
        inputs={"feed": (0.0, 2.0)},
        initial_state=lambda p: {"Ps": 0.0, "Pt": 0.0, "X": p["X0"], "S": p["S0"], "V": 1.0},
        dynamics=_rates,
        measure=lambda t, x, p: {"X": x["X"], "S": x["S"], "V": x["V"]},
        terminal_cost=lambda x, p: -x["Ps"] * x["V"],
        noise={"X": 0.02, "S": 0.02, "V": 0.02, "feed": 0.005},
        duration=15.0,
        intervals=15,
        units={"time": "h", "X": "g/l", "S": "g/l", "V": "l", "feed": "l/h"},
    )


def _rates(t: Any, x: dict[str, Any], u: dict[str, Any], p: dict[str, Any]) -> dict[str, Any]:
    glucose, dilution = x["S"], u["feed"] / x["V"]
    growth = p["mu_max"] * glucose / ((0.4 + glucose) * (62.5 + glucose))
    return {
        "Ps": 4.75 * growth / (0.12 + growth) * (x["Pt"] - x["Ps"]) - dilution * x["Ps"],
        "Pt": glucose * jnp.exp(-5 * glucose) / (0.1 + glucose) * x["X"] - dilution * x["Pt"],
        "X": (growth - dilution) * x["X"],
        "S": -p["Y"] * growth * x["X"] + dilution * (p["Sin"] - glucose),
        "V": u["feed"],
    }
