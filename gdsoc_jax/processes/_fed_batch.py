"""The fed-batch reactor of Zhou, Su, Tang, Cao and Yang."""

from typing import Any

import jax.numpy as jnp

from gdsoc_jax.model.batch_process import BatchProcess

Values = dict[str, Any]


def fed_batch() -> BatchProcess:
    """A + B → C and 2B → D. Choose the feed of B to make much C and little D."""
    return BatchProcess(
        name="fed_batch",
        parameters={"cA0": 0.72, "cB0": 0.0614, "V0": 1.0, "k1": 0.053, "k2": 0.128, "cBin": 5.0},
        inputs={"feed": (0.0, 0.005)},
        initial_state=lambda p: {"cA": p["cA0"], "cB": p["cB0"], "V": p["V0"]},
        dynamics=rates,
        measure=lambda t, x, p: {"cA": x["cA"], "cB": x["cB"], "V": x["V"]},
        terminal_cost=_byproduct_less_product,
        noise={"cA": 0.03, "cB": 0.03, "V": 0.1, "feed": 2.5e-5},
        duration=250.0,
        intervals=20,
        units={
            "time": "min",
            "cost": "mol",
            "cA": "mol/l",
            "cB": "mol/l",
            "V": "l",
            "feed": "l/min",
        },
    )


def rates(t: Any, x: Values, u: Values, p: Values) -> Values:
    main = p["k1"] * x["cA"] * x["cB"]
    dilution = u["feed"] / x["V"]
    return {
        "cA": -main - dilution * x["cA"],
        "cB": -main - 2 * p["k2"] * x["cB"] ** 2 + dilution * (p["cBin"] - x["cB"]),
        "V": u["feed"],
    }


def at_temperature(p: Values, temperature: Any) -> Values:
    """The parameters with Arrhenius rate constants, which equal k1 and k2 at 330 K."""
    z = 1 / 330 - 1 / temperature
    return {**p, "k1": p["k1"] * jnp.exp(3000 * z), "k2": p["k2"] * jnp.exp(5000 * z)}


def _byproduct_less_product(x: Values, p: Values) -> Any:
    product = p["cA0"] * p["V0"] - x["cA"] * x["V"]
    # The paper omits V0 from the second term; the mass balance needs it once V0 varies.
    twice_byproduct = (x["cA"] + p["cBin"] - x["cB"]) * x["V"] - (
        p["cA0"] + p["cBin"] - p["cB0"]
    ) * p["V0"]
    return twice_byproduct / 2 - product
