"""The coefficients of a model's Runge–Kutta method."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gdsoc_jax.model.equations import Model

# Tsitouras (2011), as in Diffrax. They stand here since importing Diffrax takes longer than a small
# study does. The last row is the solution's.
_TSIT5 = (
    (0.161,),
    (-0.008480655492356989, 0.335480655492357),
    (2.8971530571054935, -6.359448489975075, 4.3622954328695815),
    (5.325864828439257, -11.748883564062828, 7.4955393428898365, -0.09249506636175525),
    (
        5.86145544294642,
        -12.92096931784711,
        8.159367898576159,
        -0.071584973281401,
        -0.028269050394068383,
    ),
    (
        0.09646076681806523,
        0.01,
        0.4798896504144996,
        1.379008574103742,
        -3.290069515436081,
        2.324710524099774,
    ),
)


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


def tableau_of(model: Model) -> Tableau:
    if model.solver is None:
        lower = _square(_TSIT5)
        return Tableau(
            lower[:-1, :-1],
            np.zeros(6),
            lower[-1, :-1],
            np.array([0, 0.161, 0.327, 0.9, 0.9800255409045097, 1]),
            5,
        )
    import diffrax

    from gdsoc_jax.simulation.solvers import solver_of

    solver = solver_of(model)
    given, order = solver.tableau, max(solver.order(None) or 0, 2)
    assert isinstance(given, diffrax.ButcherTableau)
    lower = _square(given.a_lower)
    diagonal = np.zeros(len(lower)) if given.a_diagonal is None else given.a_diagonal
    used = len(lower) - (given.b_sol[-1] == 0)
    c = np.append(given.c1 or 0.0, given.c)
    return Tableau(lower[:used, :used], diagonal[:used], given.b_sol[:used], c[:used], order)


def _square(rows: Sequence[Sequence[float] | np.ndarray]) -> np.ndarray:
    lower = np.zeros((len(rows) + 1, len(rows) + 1))
    lower[np.tril_indices(len(lower), -1)] = np.concatenate(rows)
    return lower
