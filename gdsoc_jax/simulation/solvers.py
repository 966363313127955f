"""Which Diffrax solver a model gets, and its coefficients."""

from typing import Any, ClassVar, NamedTuple

import diffrax
import numpy as np

from gdsoc_jax.model.equations import Model


class Tableau(NamedTuple):
    """A Runge–Kutta method, without a last stage that serves only the error estimate."""

    lower: np.ndarray
    diagonal: np.ndarray
    b: np.ndarray
    c: np.ndarray
    order: int

    @property
    def implicit(self) -> bool:
        return bool(self.diagonal.any())


class _FixedStepTsit5(diffrax.AbstractERK):
    """Diffrax's Tsit5 without its last stage, which only serves to choose step sizes."""

    tableau: ClassVar[diffrax.ButcherTableau] = diffrax.ButcherTableau(
        a_lower=diffrax.Tsit5.tableau.a_lower[:-1],
        b_sol=diffrax.Tsit5.tableau.b_sol[:-1],
        b_error=np.zeros(6),
        c=diffrax.Tsit5.tableau.c[:-1],
    )
    interpolation_cls: ClassVar[Any] = diffrax.ThirdOrderHermitePolynomialInterpolation.from_k

    def order(self, terms: diffrax.AbstractTerm | None) -> int:
        return 5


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
        return (diffrax.Tsit5 if model.adaptive else _FixedStepTsit5)(scan_kind="lax")
    if isinstance(model.solver, diffrax.ImplicitEuler):
        return _ImplicitEuler(scan_kind="lax")
    return diffrax.Kvaerno5(scan_kind="lax") if model.solver == "implicit" else model.solver


def tableau_of(model: Model) -> Tableau:
    solver = solver_of(model)
    given = solver.tableau
    assert isinstance(given, diffrax.ButcherTableau)
    stages = len(given.b_sol)
    lower = np.zeros((stages, stages))
    lower[np.tril_indices(stages, -1)] = np.concatenate(given.a_lower)
    diagonal = np.zeros(stages) if given.a_diagonal is None else given.a_diagonal
    used = stages - (given.b_sol[-1] == 0)
    c = np.append(given.c1 or 0.0, given.c)
    order = max(solver.order(None) or 0, 2)
    return Tableau(lower[:used, :used], diagonal[:used], given.b_sol[:used], c[:used], order)
