"""Good starts for a large study: polynomials fitted to the optima of a few of its scenarios."""

import dataclasses
import itertools
import math

import numpy as np

from gdsoc_jax.model.equations import Model
from gdsoc_jax.optimum.newton import Effort
from gdsoc_jax.optimum.nominal import Nominal
from gdsoc_jax.optimum.solve import TIE, Found, solve
from gdsoc_jax.optimum.status import Outcome

PILOT = 256
# On an adaptive mesh a Newton step is dear. A pilot pays sooner there, and has a pilot of its own.
_SMALL_PILOT = 32
_MOST_DEGREE = 7
# A rival is solved where it is predicted to lose by less than this many standard errors.
_DOUBT = 3.0
# A pilot's optima need only be good starts, and its stragglers are not waited for.
_PILOTING = Effort(
    rounds=60, slack=1e2, go_on=lambda rounds, unfinished: rounds < 8 or unfinished > 0.1
)


@dataclasses.dataclass(frozen=True)
class Polynomial:
    """Of the parameters in these `columns` of the flattened table."""

    coefficients: np.ndarray
    columns: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0, int))
    centre: np.ndarray | float = 0.0
    spread: np.ndarray | float = 1.0
    degree: int = 0

    def features(self, table: np.ndarray) -> np.ndarray:
        flat = table.reshape(len(table), -1)
        z = np.clip((flat[:, self.columns] - self.centre) / self.spread, -4, 4).T
        terms: dict[tuple[int, ...], np.ndarray] = {(): np.ones(len(table))}
        for degree in range(1, self.degree + 1):
            for powers in itertools.combinations_with_replacement(range(len(z)), degree):
                terms[powers] = terms[powers[:-1]] * z[powers[-1]]
        return np.array(list(terms.values())).T

    def __call__(self, table: np.ndarray) -> np.ndarray:
        return self.features(table) @ self.coefficients


@dataclasses.dataclass(frozen=True)
class Branch:
    """One nominal optimum, followed across the scenarios."""

    optimum: Polynomial
    """Scaled inputs, and then multipliers."""
    handicap: Polynomial = dataclasses.field(default_factory=lambda: Polynomial(np.zeros((1, 1))))
    """Above zero where an earlier branch is all but sure to be better."""

    def starts(self, model: Model, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        v, multipliers = np.hsplit(self.optimum(table), [model.signals.shape[0]])
        return v, np.maximum(multipliers, 0)


@dataclasses.dataclass(frozen=True)
class Predictor:
    steps: int
    branches: list[Branch]


def fit_predictor(nominal: Nominal, table: np.ndarray) -> Predictor:
    """Starts from the pilot's optima; for a small study, the nominal optima themselves."""
    optima = np.concatenate([nominal.optima.v, nominal.optima.multipliers], axis=1)
    predictor = Predictor(nominal.steps, [Branch(Polynomial(row[None])) for row in optima])
    sizes = [PILOT] * (len(table) >= 4 * PILOT and len(optima) == 1)
    if nominal.model.adaptive:
        second = min(len(table) // 8 // _SMALL_PILOT * _SMALL_PILOT, PILOT)
        sizes = [_SMALL_PILOT] * (len(table) >= 4 * _SMALL_PILOT)
        sizes += [second] * (second > _SMALL_PILOT)
    for size in sizes * (not nominal.timed_out):
        predictor = _piloted(nominal, predictor, table[:: len(table) // size][:size])
    return predictor


def _piloted(nominal: Nominal, predictor: Predictor, pilot: np.ndarray) -> Predictor:
    model, branches, steps = nominal.model, [], predictor.steps
    effort = _PILOTING if model.adaptive else Effort()
    best = np.full(len(pilot), np.inf)
    for branch in predictor.branches:
        found = solve(nominal.on(pilot), *branch.starts(model, pilot), predictor.steps, effort)
        good = found.outcome == Outcome.CONVERGED
        if good.mean() < 0.5:
            branches.append(branch)
            continue
        if not branches:
            steps = _usual_steps(found.steps[good], predictor.steps)
        fitted = Branch(_fit_optimum(model, branch.optimum, pilot, found))
        if (compared := good & np.isfinite(best)).mean() > 0.5:
            gaps = (found.cost - best)[compared]
            tie = 10 * TIE * np.abs(best[compared])
            if (gaps >= -tie).all() and (gaps <= tie).any():
                # It runs into an earlier branch, and never beats it.
                continue
            fitted = dataclasses.replace(fitted, handicap=_fit_handicap(pilot[compared], gaps))
        branches.append(fitted)
        best = np.where(good, np.minimum(best, found.cost), best)
    return Predictor(steps, branches)


def _usual_steps(needed: np.ndarray, steps: int) -> int:
    """Solving a scenario twice costs more than a step too many for the others."""
    if (needed > steps).mean() <= 0.25:
        return steps
    return max(int(0.75 * np.quantile(needed, 0.8)), steps + 1)


def _fit_optimum(model: Model, before: Polynomial, pilot: np.ndarray, found: Found) -> Polynomial:
    # The optimum has a kink wherever the active set changes, so fit the usual set if there is one.
    (lower, upper), good = model.signals.scaled_bounds, found.outcome == Outcome.CONVERGED
    active = np.concatenate([found.v <= lower, found.v >= upper, found.multipliers > 0], axis=1)
    if (usual := good & (active == (active.mean(0) > 0.5)).all(1)).mean() > 0.75:
        good = usual
    targets, moves = np.concatenate([found.v, found.multipliers], axis=1)[good], len(lower)
    fitted, missed = _fit(pilot[good], targets, moves)
    missed_before = before(pilot[good])[:, :moves] - targets[:, :moves]
    return (
        before
        if before.degree == 0 and np.abs(missed_before).mean() <= np.abs(missed).mean()
        else fitted
    )


def _fit_handicap(pilot: np.ndarray, gaps: np.ndarray) -> Polynomial:
    fitted, missed = _fit(pilot, gaps[:, None], 1)
    fitted.coefficients[0] -= _DOUBT * np.sqrt((missed**2).mean())
    return fitted


def _fit(pilot: np.ndarray, targets: np.ndarray, judged: int) -> tuple[Polynomial, np.ndarray]:
    """The degree with the least leave-one-out errors in the first `judged` targets, and those."""
    flat = pilot.reshape(len(pilot), -1)
    columns = np.flatnonzero(np.ptp(flat, axis=0) > 0)
    centre, spread, fits = flat[:, columns].mean(0), flat[:, columns].std(0), []
    for degree in range(1 + _MOST_DEGREE * bool(len(columns))):
        if math.comb(len(columns) + degree, degree) > 0.6 * len(pilot):
            break
        blank = Polynomial(np.zeros(0), columns, centre, spread, degree)
        features = blank.features(pilot)
        normal = features.T @ features + 1e-10 * np.eye(features.shape[1])
        solver = np.linalg.solve(normal, features.T)
        coefficients, leverage = solver @ targets, np.einsum("sf,fs->s", features, solver)
        missed = features @ coefficients[:, :judged] - targets[:, :judged]
        missed /= np.maximum(1 - leverage, 1e-6)[:, None]
        fits.append((dataclasses.replace(blank, coefficients=coefficients), missed))
    return min(fits, key=lambda fit: np.abs(fit[1]).mean())
