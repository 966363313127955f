"""Acetoacetylation of pyrrole with diketene, whose optimum sits on two end-point limits."""

from typing import Any

from gdsoc_jax.model.batch_process import BatchProcess


def diketene() -> BatchProcess:
    """Choose the feed of diketene (B) to make the most C, with little B and D left at the end."""
    concentrations = dict.fromkeys(("cA", "cB", "cD", "cB_end", "cD_end"), "mol/l")
    return BatchProcess(
        name="diketene",
        parameters={"cA0": 0.72, "k1": 0.053, "k2": 0.128, "k3": 0.028, "k4": 0.001, "cBin": 5.0},
        inputs={"feed": (0.0, 0.002)},
        initial_state=lambda p: {"cA": p["cA0"], "cB": 0.05, "cC": 0.08, "cD": 0.01, "V": 1.0},
        dynamics=_rates,
        measure=lambda t, x, p: {name: x[name] for name in ("cA", "cB", "cD", "V")},
        terminal_cost=lambda x, p: -x["cC"] * x["V"],
        terminal_constraints=lambda x, p: {"cB_end": x["cB"] - 0.025, "cD_end": x["cD"] - 0.15},
        noise={"cA": 0.005, "cB": 0.002, "cD": 0.002, "V": 0.005, "feed": 1e-5},
        duration=250.0,
        intervals=25,
        units={"time": "min", "cost": "mol", "V": "l", "feed": "l/min", **concentrations},
    )


def _rates(t: Any, x: dict[str, Any], u: dict[str, Any], p: dict[str, Any]) -> dict[str, Any]:
    dilution = u["feed"] / x["V"]
    main, dimer, onward = (
        p["k1"] * x["cA"] * x["cB"],
        p["k2"] * x["cB"] ** 2,
        p["k4"] * x["cB"] * x["cC"],
    )
    return {
        "cA": -main - dilution * x["cA"],
        "cB": -main - 2 * dimer - p["k3"] * x["cB"] - onward + dilution * (p["cBin"] - x["cB"]),
        "cC": main - onward - dilution * x["cC"],
        "cD": dimer - dilution * x["cD"],
        "V": u["feed"],
    }
