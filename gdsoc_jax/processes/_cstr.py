"""A stirred tank at steady state."""

from typing import Any

import jax.numpy as jnp

from gdsoc_jax.model.steady_process import SteadyProcess


def cstr() -> SteadyProcess:
    """A ⇌ B, exothermic. Choose the inlet temperature to trade product against heating."""
    return SteadyProcess(
        name="cstr",
        parameters={"cAin": 1.0, "cBin": 0.0},
        inputs={"Tin": (350.0, 500.0)},
        balance=_residuals,
        guess={"cA": 0.5, "cB": 0.5, "T": 425.0},
        cost=lambda x, u, p: (1.657e-3 * u["Tin"]) ** 2 - 2.009 * x["cB"],
        measure=lambda x, u, p: dict(x),
        noise={"cA": 0.01, "cB": 0.01, "T": 0.5, "Tin": 0.5},
        units={"cA": "mol/l", "cB": "mol/l", "T": "K", "Tin": "K"},
    )


def _residuals(x: dict[str, Any], u: dict[str, Any], p: dict[str, Any]) -> dict[str, Any]:
    thermal = 1.987 * x["T"]
    rate = 5000 * jnp.exp(-10000 / thermal) * x["cA"] - 1e6 * jnp.exp(-15000 / thermal) * x["cB"]
    return {
        "cA": (p["cAin"] - x["cA"]) / 60 - rate,
        "cB": (p["cBin"] - x["cB"]) / 60 + rate,
        "T": (u["Tin"] - x["T"]) / 60 + 5 * rate,
    }
