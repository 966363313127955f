"""Design a law on the quadratic model, by any of the methods, and check what came out."""

from collections.abc import Sequence

import numpy as np

from gdsoc_jax.errors import SolveError
from gdsoc_jax.laws.gdsoc import Fit, Settings, gdsoc
from gdsoc_jax.laws.law import Law, PredictedLoss, law_for
from gdsoc_jax.laws.local import local_samples
from gdsoc_jax.laws.loss import Loss
from gdsoc_jax.laws.prediction import mean_loss
from gdsoc_jax.laws.samples import Samples
from gdsoc_jax.laws.shortcut import shortcut
from gdsoc_jax.laws.space import space_of
from gdsoc_jax.laws.steady import solved_for_inputs, steady_space
from gdsoc_jax.laws.structure import Structure
from gdsoc_jax.model.fingerprints import also_seen
from gdsoc_jax.optimum.optima import Optima

_NOISELESS = "With a noise-free measurement the best gain may be infinite: give each some noise."
METHODS = ("gdsoc", "shortcut", "local", "open_loop")


def quadratic_design(
    optima: Optima,
    samples: Samples,
    structure: Structure,
    method: str,
    measurements: Sequence[str],
    settings: Settings,
    against_open_loop: bool = True,
    only_a_start: bool = False,
) -> Law:
    """The law, with its doubts in `.warnings` but not yet issued.

    A law that is `only_a_start` for training need not have converged, nor be unique.
    """
    if not samples.count:
        raise SolveError(
            f"None of the {len(optima)} scenarios has an optimum to design on. "
            f"{' '.join(optima.warnings)}"
        )
    if method == "open_loop":
        structure, measurements = Structure("scheduled"), ()
        fit = Fit(samples.open_loop, [], True, True)
    else:
        fit = _fit(optima, samples.firm or samples, structure, method, measurements, settings)
    if only_a_start:
        fit = fit._replace(converged=True, unique=True)
    predicted = mean_loss(fit.H, samples)
    if not np.isfinite(predicted.total):
        raise SolveError(
            f"The {method!r} design has no finite loss: H·Ḡ is singular or the loop is unstable. "
            + ("Use another structure." if method == "gdsoc" else "Use method='gdsoc'.")
        )
    doubts = left_out(optima, samples)
    if not fit.unique:
        doubts.append(
            "H is not unique: some gains change nothing on these scenarios, as happens with zero "
            "noise, few scenarios or no uncertainty. They were kept at zero. Add noise or "
            "scenarios, or use a simpler structure."
        )
    if not fit.converged:
        noisy = samples.variances[samples.signals.measurement_columns].all()
        remedy = "Raise `max_steps`, or use the default optimizer." if noisy else _NOISELESS
        doubts.append(
            f"The design did not converge in {max(len(fit.history) - 1, 1)} steps, so a better "
            f"law may exist. {remedy}"
        )
    if against_open_loop and method != "open_loop":
        doubts += _worse_than_open_loop(predicted, samples, method)
    return law_for(
        optima.process,
        optima._nominal,
        H=fit.H,
        measurements=tuple(measurements),
        method=method,
        structure=structure,
        scenarios=samples.count,
        seen=() if method == "open_loop" else also_seen((), optima.scenarios),
        predicted=predicted,
        history=tuple(fit.history),
        converged=fit.converged,
        warnings=tuple(doubts),
    )


def left_out(optima: Optima, samples: Samples) -> list[str]:
    if samples.count == len(optima):
        return []
    return [
        f"{len(optima) - samples.count} of {len(optima)} scenarios have no optimum and were left "
        "out of the design. See the optima's `status` and `warnings`."
    ]


def _worse_than_open_loop(predicted: PredictedLoss, samples: Samples, method: str) -> list[str]:
    baseline, recipe = mean_loss(samples.open_loop, samples), np.abs(samples.open_loop[:, 0])
    rounding = 1e-16 * recipe @ np.abs(samples.nominal_hessian) @ recipe
    if not predicted.total > baseline.total * (1 + 1e-9) + rounding:
        return []
    other = "a" if method == "gdsoc" else "method='gdsoc' with a"
    return [
        f"This law is predicted to lose more than open loop: {predicted.total:.3g} against "
        f"{baseline.total:.3g}. Use {other} structure that has a setpoint for "
        "each interval, or keep the fixed recipe."
    ]


def _fit(
    optima: Optima,
    samples: Samples,
    structure: Structure,
    method: str,
    measurements: Sequence[str],
    settings: Settings,
) -> Fit:
    steady = samples.signals.steady
    if steady:
        space = steady_space(samples, structure, measurements, convex=method == "shortcut")
    else:
        space = space_of(samples.signals, structure, measurements)
    if method == "shortcut":
        fit = shortcut(samples, space)
    else:
        seen = local_samples(optima, samples) if method == "local" else samples
        # A steady structure may rule out open loop and all near it; the shortcut is always sound.
        fit = gdsoc(Loss(seen), space, settings, shortcut(seen, space).H if steady else None)
    return fit._replace(H=solved_for_inputs(samples, fit.H)) if steady and structure.plain else fit
