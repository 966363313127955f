"""The gdSOC design against SciPy's L-BFGS-B on the raw entries of H, with exact gradients."""

import numpy as np

import gdsoc_jax as gd

from .measuring import REACTOR, Section, alternate, spread
from .peers import scipy_design

_PATIENCE = 20.0


def run(rounds: int, small: bool) -> Section:
    process = gd.processes.fed_batch()
    optima = gd.optimize(
        process, gd.sample(process, dict.fromkeys(REACTOR, 0.1), 100 if small else 1000)
    )
    arrays = (
        process.signals.stack(optima.measurements, optima.inputs),
        optima.hessian,
        optima.gain,
        np.append(0, np.tile(process.deviations, process.intervals)),
        optima.nominal_inputs,
    )
    losses = {"gdsoc-jax": gd.design(optima, "history").predicted.total}

    def scipy() -> None:
        # SciPy may stop as soon as it is within 0.01 % of our loss.
        target = 1.0001 * losses["gdsoc-jax"]
        losses["SciPy"] = scipy_design.design(
            *arrays, "history", time_limit=_PATIENCE, target=target
        ).loss

    seconds = alternate(
        {"gdsoc-jax": lambda: gd.design(optima, "history"), "SciPy": scipy}, min(rounds, 3)
    )
    rows = [
        [name, spread(times), f"{losses[name]:.6e}", spread(times / seconds["gdsoc-jax"])]
        for name, times in seconds.items()
    ]
    data = {name: {"seconds": list(times), "loss": losses[name]} for name, times in seconds.items()}
    return Section(
        f"Design: `history`, N = {len(optima)}",
        ["contestant", "s", "loss", "times slower"],
        rows,
        data,
    )
