"""A stiff process: one state is 250 000 times faster than the batch."""

from gdsoc_jax.model.batch_process import BatchProcess
from gdsoc_jax.processes._fed_batch import fed_batch, rates


def lagged_fed_batch() -> BatchProcess:
    """`fed_batch` with cB read through a sensor that lags it by `lag`, 0.001 min."""
    plain = fed_batch()
    return plain.replace(
        name="lagged_fed_batch",
        parameters={**plain.parameters, "lag": 0.001},
        initial_state=lambda p: {**plain.initial_state(p), "sensor": p["cB0"]},
        dynamics=lambda t, x, u, p: {
            **rates(t, x, u, p),
            "sensor": (x["cB"] - x["sensor"]) / p["lag"],
        },
        measure=lambda t, x, p: {"cA": x["cA"], "cB": x["sensor"], "V": x["V"]},
    )
