"""Polynomials in the scenarios' parameters, fitted by least squares."""

import dataclasses
import itertools
import math

import numpy as np

_MOST_DEGREE = 7
# A curved fit is not trusted beyond this many standard deviations of its own points.
_REACH = 4.0


@dataclasses.dataclass(frozen=True)
class Polynomial:
    """Of the parameters in these `columns` of the flattened table."""

    coefficients: np.ndarray
    columns: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0, int))
    centre: np.ndarray | float = 0.0
    spread: np.ndarray | float = 1.0
    degree: int = 0

    def standardised(self, table: np.ndarray) -> np.ndarray:
        return (table.reshape(len(table), -1)[:, self.columns] - self.centre) / self.spread

    def features(self, table: np.ndarray) -> np.ndarray:
        z = self.standardised(table).T
        z = np.clip(z, -_REACH, _REACH) if self.degree > 1 else z
        terms: dict[tuple[int, ...], np.ndarray] = {(): np.ones(len(table))}
        for degree in range(1, self.degree + 1):
            for powers in itertools.combinations_with_replacement(range(len(z)), degree):
                terms[powers] = terms[powers[:-1]] * z[powers[-1]]
        return np.array(list(terms.values())).T

    def __call__(self, table: np.ndarray) -> np.ndarray:
        return self.features(table) @ self.coefficients


def fit(
    pilot: np.ndarray, targets: np.ndarray, judged: int, most: int = _MOST_DEGREE
) -> tuple[Polynomial, np.ndarray]:
    """The degree with the least leave-one-out errors in the first `judged` targets, and those."""
    flat = pilot.reshape(len(pilot), -1)
    columns = np.flatnonzero(np.ptp(flat, axis=0) > 0)
    centre, spread, fits = flat[:, columns].mean(0), flat[:, columns].std(0), []
    for degree in range(1 + most * bool(len(columns))):
        if math.comb(len(columns) + degree, degree) > max(0.6 * len(pilot), 1):
            break
        blank = Polynomial(np.zeros(0), columns, centre, spread, degree)
        features = blank.features(pilot)
        normal = features.T @ features + 1e-10 * np.eye(features.shape[1])
        solver = np.linalg.solve(normal, features.T)
        coefficients, leverage = solver @ targets, np.einsum("sf,fs->s", features, solver)
        missed = features @ coefficients[:, :judged] - targets[:, :judged]
        missed /= np.maximum(1 - leverage, 1e-6)[:, None]
        fits.append((dataclasses.replace(blank, coefficients=coefficients), missed))
    return min(fits, key=lambda each: np.abs(each[1]).mean())
