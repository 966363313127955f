"""Which Diffrax solver a model gets."""

from typing import Any, ClassVar

import diffrax
import numpy as np

from gdsoc_jax.model.equations import Model


class _ImplicitEuler(diffrax.AbstractESDIRK):
    """Diffrax's ImplicitEuler as a tableau, with the trapezoidal rule for its error."""

    tableau: ClassVar[diffrax.ButcherTableau] = diffrax.ButcherTableau(
        a_lower=(np.array([0.0]),),
        a_predictor=(np.array([1.0]),),
        a_diagonal=np.array([0.0, 1.0]),
        b_sol=np.array([0.0, 1.0]),
        b_error=np.array([-0.5, 0.5]),
        c=np.array([1.0]),
    )
    interpolation_cls: ClassVar[Any] = diffrax.ThirdOrderHermitePolynomialInterpolation.from_k
    # Diffrax declares these as abstract fields, which mypy takes for class variables.
    root_finder: Any = 0  # type: ignore[misc]
    root_find_max_steps: int = 10  # type: ignore[misc]

    def order(self, terms: diffrax.AbstractTerm | None) -> int:
        return 1


def solver_of(model: Model) -> diffrax.AbstractRungeKutta:
    if model.solver is None:
        return diffrax.Tsit5(scan_kind="lax")
    if isinstance(model.solver, diffrax.ImplicitEuler):
        return _ImplicitEuler(scan_kind="lax")
    return diffrax.Kvaerno5(scan_kind="lax") if model.solver == "implicit" else model.solver
