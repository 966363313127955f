"""`design`: the quadratic design, checked on the closed loop and trained there if need be."""

from collections.abc import Sequence
from typing import Any

from gdsoc_jax.errors import GdsocError, unknown_name, warn, whole_number
from gdsoc_jax.laws.gdsoc import Settings
from gdsoc_jax.laws.law import Law
from gdsoc_jax.laws.quadratic_design import METHODS
from gdsoc_jax.laws.space import chosen_measurements
from gdsoc_jax.laws.structure import Structure, as_structure
from gdsoc_jax.optimum.optima import Optima, require_optima


def design(
    optima: Optima,
    structure: str | Structure = "constant",
    method: str = "gdsoc",
    *,
    measurements: Sequence[str] | None = None,
    risk: float | None = None,
    optimizer: Any = None,
    max_steps: int = 1000,
    restarts: int = 0,
    seed: int = 0,
    train: bool = True,
) -> Law:
    """Design a feedback law from the optima of some scenarios.

    `structure` is "constant", "scheduled", "varying", "history" or a `Structure`.
    `method` is "gdsoc", "shortcut" (gdSOCsc), "local" (ldSOC) or "open_loop".
    `measurements` names the ones to use; by default, all.
    `risk` is the share of batches that may break each limit of the process; by default, 0.01.
    `optimizer` (any from Optax; L-BFGS by default), `max_steps` and random `restarts` steer
    "gdsoc" and "local". The optimizer sees whitened coordinates and a loss that starts at 1.

    The law is simulated briefly beside the recipe. Where that contradicts the prediction, a "gdsoc"
    law is trained on the closed loop, as every law is where there are limits. `train=False` gives
    the quadratic design as it is.
    """
    signals = require_optima(optima).process.signals
    if method not in METHODS:
        raise unknown_name("method", method, METHODS)
    if method in ("shortcut", "open_loop") and (optimizer is not None or restarts):
        raise GdsocError(
            f"Method {method!r} does not iterate. Leave out `optimizer` and `restarts`."
        )
    if not isinstance(train, bool):
        raise GdsocError(f"`train` must be True or False, not {train!r}.")
    settings = Settings(
        optimizer,
        whole_number("max_steps", max_steps, 1),
        whole_number("restarts", restarts, 0),
        whole_number("seed", seed, 0),
    )
    choices = (
        as_structure(structure),
        method,
        chosen_measurements(signals, measurements),
        settings,
    )
    if risk is None and not optima._nominal.model.limits:
        from gdsoc_jax.closed_loop.checked_design import checked_design

        law = checked_design(optima, *choices, train)
    else:
        from gdsoc_jax.closed_loop.risk import design_at_risk

        law = design_at_risk(optima, risk, *choices, train)
    warn(law.warnings)
    return law
