"""An enzyme reactor. Heat speeds up the reaction, and also destroys the enzyme."""

from typing import Any

import jax.numpy as jnp

import gdsoc_jax as gd

Values = dict[str, Any]


def dynamics(t: Any, x: Values, u: Values, p: Values) -> Values:
    warmth = 1 / 323.15 - 1 / (u["T"] + 273.15)
    rate = p["kcat"] * jnp.exp(5000 * warmth) * x["E"] * x["S"] / (p["Km"] + x["S"])
    decay = p["kd"] * jnp.exp(20000 * warmth) * x["E"]
    return {"S": -rate, "E": -decay}


def enzyme_reactor() -> gd.BatchProcess:
    """Choose the temperature to leave the least substrate, with a price on heating."""
    return gd.BatchProcess(
        parameters={"S0": 100.0, "E0": 1.0, "kcat": 25.0, "Km": 40.0, "kd": 0.06},
        inputs={"T": (30.0, 70.0)},
        initial_state=lambda p: {"S": p["S0"], "E": p["E0"]},
        dynamics=dynamics,
        measure=lambda t, x, p: {"substrate": x["S"], "activity": x["E"]},
        terminal_cost=lambda x, p: x["S"],
        running_cost=lambda t, x, u, p: 0.001 * (u["T"] - 25.0) ** 2,
        noise={"substrate": 0.5, "activity": 0.01, "T": 0.1},
        duration=8.0,
        intervals=8,
        units={"time": "h", "cost": "g/l", "substrate": "g/l", "activity": "kU/l", "T": "°C"},
    )
