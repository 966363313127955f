"""What the user must be told about a set of optima."""

import numpy as np

from gdsoc_jax.optimum.diagnose import where_it_fails
from gdsoc_jax.optimum.optima import Optima
from gdsoc_jax.optimum.status import Outcome

_FAILURES = {
    Outcome.UNFINISHED: (
        "did not converge",
        "The model must be smooth near each optimum: round off kinks, or narrow the uncertainty.",
    ),
    Outcome.SADDLE: (
        "stopped at a saddle point, where the Hessian is not positive definite",
        "Give an `input_guess` nearer to a minimum.",
    ),
    Outcome.INACCURATE: (
        "could not be integrated accurately",
        "Smooth any jumps in `dynamics`, or pass an implicit `solver` such as diffrax.Kvaerno5().",
    ),
}


def doubts_about(optima: Optima) -> tuple[str, ...]:
    """One message for each kind of failure, and for each broken assumption of the method."""
    return (*_failures(optima), *_assumptions(optima))


def _failures(optima: Optima) -> list[str]:
    model, messages = optima._nominal.model, []
    for outcome in list(Outcome)[1:]:
        if not len(rows := np.flatnonzero(optima._outcome == outcome)):
            continue
        first = f"first: scenario {rows[0]}"
        if outcome == Outcome.NAN:
            table = optima.scenarios.take(rows[:1]).table(optima.process)[0]
            what = "went NaN"
            first += f", where {where_it_fails(model, optima.inputs_of(rows[:1])[0], table)}"
            remedy = "Guard that expression, or narrow the uncertainty or the bounds."
        elif outcome == Outcome.INFEASIBLE:
            counts = optima._read("broken")[rows].sum(0)
            limits = ", ".join(
                f"{name!r} in {n}" for name, n in zip(model.limits, counts, strict=True) if n
            )
            what = f"are infeasible: no inputs were found that meet {limits}"
            remedy = (
                "No law can keep those batches within the limits: loosen them or widen the bounds."
            )
        else:
            what, remedy = _FAILURES[outcome]
        messages.append(f"{len(rows)} of {len(optima)} scenarios {what} ({first}). {remedy}")
    return messages


def _assumptions(optima: Optima) -> list[str]:
    messages, total = [], len(optima)
    if count := int((optima.converged & optima.bounds_active).sum()):
        messages.append(
            f"Input bounds are active at the optimum in {count} of {total} scenarios. The "
            "quadratic model ignores bounds, so trust simulated losses over predicted ones; "
            "`refine` trains with the bounds in place."
        )
    if (
        count := int((optima.converged & ~optima.positive_definite).sum())
    ) and not optima._nominal.model.limits:
        messages.append(
            f"The Hessian is not positive definite in {count} of {total} scenarios: the cost is "
            "flat or curves down in some direction of the inputs. Predicted losses count nothing "
            "in those directions, so trust the simulated ones."
        )
    if len(costs := optima._nominal.optima.cost) > 1:
        messages.append(
            "The nominal batch has competing local optima, with costs "
            f"{', '.join(f'{c:.7g}' for c in costs)}. Each scenario was solved from all of them "
            "and keeps its best, but a better one may exist, and one quadratic model does not "
            "describe scenarios that switch between them."
        )
    return messages
