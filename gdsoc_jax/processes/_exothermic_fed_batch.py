"""A path limit that is active. Made up for this project."""

from typing import Any

from gdsoc_jax.model.batch_process import BatchProcess
from gdsoc_jax.processes._fed_batch import Values, at_temperature, fed_batch, rates


def exothermic_fed_batch() -> BatchProcess:
    """`fed_batch` with heat of reaction and a jacket at `Tj`. It must stay at or below 330 K."""
    plain = fed_batch()
    return plain.replace(
        name="exothermic_fed_batch",
        parameters={**plain.parameters, "heat": 200.0, "UA": 0.05, "Tj": 325.0},
        initial_state=lambda p: {**plain.initial_state(p), "T": p["Tj"]},
        dynamics=_rates,
        measure=lambda t, x, p: dict(x),
        path_checks=4,
        path_constraints=lambda t, x, u, p: {"T_max": x["T"] - 330.0},
        noise={"cA": 0.01, "cB": 0.003, "V": 0.02, "T": 0.1, "feed": 2.5e-5},
        units={**plain.units, "T": "K", "T_max": "K"},
    )


def _rates(t: Any, x: Values, u: Values, p: Values) -> Values:
    warm = at_temperature(p, x["T"])
    released = p["heat"] * warm["k1"] * x["cA"] * x["cB"]
    removed = (p["UA"] + u["feed"]) * (x["T"] - p["Tj"]) / x["V"]
    return {**rates(t, x, u, warm), "T": released - removed}
