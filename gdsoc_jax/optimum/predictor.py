"""Good starts for a large study: a polynomial fitted to the optima of a few of its scenarios."""

import dataclasses
import itertools

import numpy as np

from gdsoc_jax.optimum.nominal import Nominal
from gdsoc_jax.optimum.solve import solve
from gdsoc_jax.optimum.status import Outcome

PILOT = 256


@dataclasses.dataclass(frozen=True)
class Predictor:
    steps: int
    coefficients: np.ndarray
    columns: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0, int))
    centre: np.ndarray | float = 0.0
    spread: np.ndarray | float = 1.0
    degree: int = 0

    def features(self, table: np.ndarray) -> np.ndarray:
        z = np.clip(
            (table.reshape(len(table), -1)[:, self.columns] - self.centre) / self.spread, -4, 4
        ).T
        terms = {(): np.ones(len(table))}
        for degree in range(1, self.degree + 1):
            for powers in itertools.combinations_with_replacement(range(len(z)), degree):
                terms[powers] = terms[powers[:-1]] * z[powers[-1]]  # type: ignore[index]
        return np.array(list(terms.values())).T

    def starts(self, table: np.ndarray, moves: int) -> tuple[np.ndarray, np.ndarray]:
        """Scaled inputs and multipliers."""
        both = self.features(table) @ self.coefficients
        return both[:, :moves], np.maximum(both[:, moves:], 0)


def fit_predictor(nominal: Nominal, table: np.ndarray) -> Predictor:
    """The degree with the least leave-one-out error; for a small study, the nominal optimum."""
    optimum = np.concatenate([nominal.optima.v[:1], nominal.optima.multipliers[:1]], axis=1)
    best = Predictor(nominal.steps, optimum)
    if len(table) < 4 * PILOT or len(nominal.optima.v) > 1:
        return best
    pilot, moves = table[:: len(table) // PILOT][:PILOT], nominal.optima.v.shape[1]
    found = solve(nominal.on(pilot), *best.starts(pilot, moves), nominal.steps)
    good = found.outcome == Outcome.CONVERGED
    if good.sum() < PILOT // 2:
        return best
    # Solving a scenario twice costs more than a step too many for the others.
    steps = nominal.steps
    if (found.steps[good] > steps).mean() > 0.25:
        steps = max(int(0.75 * np.quantile(found.steps[good], 0.8)), steps + 1)
    best = dataclasses.replace(best, steps=steps)
    # The optimum has a kink wherever the active set changes, so fit the usual set if there is one.
    lower, upper = nominal.model.signals.scaled_bounds
    active = np.concatenate([found.v <= lower, found.v >= upper, found.multipliers > 0], axis=1)
    if (usual := good & (active == (active.mean(0) > 0.5)).all(1)).mean() > 0.75:
        good = usual
    pilot, targets = pilot[good], np.concatenate([found.v, found.multipliers], axis=1)[good]
    flat = pilot.reshape(len(pilot), -1)
    columns = np.flatnonzero(np.ptp(flat, axis=0) > 0)
    error = np.abs(targets - optimum)[:, :moves].mean()
    for degree in range(1, 8):
        if not len(columns) or np.prod(1 + len(columns) / np.arange(1, degree + 1)) > 0.6 * len(
            pilot
        ):
            break
        trial = Predictor(
            steps, optimum, columns, flat[:, columns].mean(0), flat[:, columns].std(0), degree
        )
        features = trial.features(pilot)
        solver = np.linalg.solve(
            features.T @ features + 1e-10 * np.eye(features.shape[1]), features.T
        )
        coefficients, leverage = solver @ targets, np.einsum("sf,fs->s", features, solver)
        missed = (features @ coefficients - targets)[:, :moves] / np.maximum(1 - leverage, 1e-6)[
            :, None
        ]
        if np.abs(missed).mean() < error:
            best, error = (
                dataclasses.replace(trial, coefficients=coefficients),
                np.abs(missed).mean(),
            )
    return best
