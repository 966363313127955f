"""The classic optimal temperature profile for consecutive reactions."""

from typing import Any

import jax.numpy as jnp

from gdsoc_jax.model.batch_process import BatchProcess


def consecutive() -> BatchProcess:
    """A → B → C. Choose the temperature to end with the most B."""
    return BatchProcess(
        name="consecutive",
        parameters={"cA0": 1.0, "a1": 4000.0, "a2": 620000.0},
        inputs={"T": (298.0, 398.0)},
        initial_state=lambda p: {"cA": p["cA0"], "cB": 0.0},
        dynamics=_rates,
        measure=lambda t, x, p: {"cA": x["cA"], "cB": x["cB"]},
        terminal_cost=lambda x, p: -x["cB"],
        noise={"cA": 0.005, "cB": 0.005, "T": 0.2},
        duration=1.0,
        intervals=20,
        units={"T": "K"},
    )


def _rates(t: Any, x: dict[str, Any], u: dict[str, Any], p: dict[str, Any]) -> dict[str, Any]:
    first = p["a1"] * jnp.exp(-2500 / u["T"]) * x["cA"] ** 2
    second = p["a2"] * jnp.exp(-5000 / u["T"]) * x["cB"]
    return {"cA": -first, "cB": first - second}
