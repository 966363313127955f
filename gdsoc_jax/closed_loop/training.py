"""Minimise the simulated closed-loop cost with Optax, in rounds that each whiten anew.

In whitened coordinates the gradient is a Newton step, so a fixed share of it suits every process,
and the user has no learning rate to tune.
"""

import copy
import dataclasses
import functools
from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg import solve_triangular

from gdsoc_jax.closed_loop.budget import Budget
from gdsoc_jax.closed_loop.chance import Chance
from gdsoc_jax.closed_loop.draft import Draft
from gdsoc_jax.closed_loop.neural import Neural, neural_term
from gdsoc_jax.closed_loop.pool import Pool
from gdsoc_jax.closed_loop.simulate import Batches, Loop
from gdsoc_jax.closed_loop.starts import Starts, as_recipe, best_of
from gdsoc_jax.closed_loop.statistics import mean_and_stderr
from gdsoc_jax.closed_loop.walk import (
    STRETCH,
    WALKERS,
    Coordinates,
    Course,
    Trail,
    Walker,
    at_rest,
    walk,
)
from gdsoc_jax.laws.law import Law
from gdsoc_jax.laws.policy import open_columns
from gdsoc_jax.laws.samples import nominal_curvature
from gdsoc_jax.laws.space import Space
from gdsoc_jax.laws.whitening import Basis, whiten
from gdsoc_jax.optimum.nominal import Nominal
from gdsoc_jax.optimum.rollout import Rollout
from gdsoc_jax.runtime.progress import task

_BATCH = 256
_SURVEY = 2048
_RATE = 0.2
_SPREAD_SHARE = 0.08
_OUTER_RATE = 0.5
_INNER_RATE = 0.03
_COMPARED, _FEW = 1024, 64
# A move counts as free in at least this share of batches, so that its steps stay bounded.
_LEAST_FREE = 0.1
_NORMAL_PEAK = 1 / np.sqrt(2 * np.pi)


@dataclasses.dataclass
class Trainer:
    """Trains `law` within `space`. With `chance`, it also holds the limits at their quantiles."""

    law: Law
    nominal: Nominal
    space: Space
    pool: Pool
    random: np.random.Generator
    chance: Chance | None = None
    hidden: int = 0
    failures: int = 0
    """Training batches that went NaN and gave no gradient."""
    costs: list[float] = dataclasses.field(default_factory=list)
    _neural: Neural | None = None
    _weights: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0))
    draft: Draft = dataclasses.field(init=False)
    budget: Budget = dataclasses.field(init=False)
    _surveyed: tuple[Batches, Rollout] = dataclasses.field(init=False)

    def __post_init__(self) -> None:
        sample = self.pool.draw(_FEW, self.random)
        self.draft = Draft.coarsest(self.nominal).confirmed(as_recipe(self.law), sample)
        run = self.draft.run(as_recipe(self.law), sample)
        self.budget = Budget.for_steps(self.draft.model, run)

    def rounds(self) -> Iterator[Law]:
        """Give the best start if that is another law, and then the law after each round.

        The rate falls to zero over all the rounds.
        """
        rounds, count = self.budget.rounds, self.budget.steps * (3 if self.hidden else 1)
        schedule, caution = (
            (1 + np.cos(np.pi * np.arange(rounds * count) / (rounds * count))) / 2,
            1.0,
        )
        with task("Training", rounds * count, "steps", unasked=True) as advance:
            sample = self.pool.draw(self.budget.batch(_COMPARED), self.random)
            starts, given = Starts.of(self.law, self.draft, self.space, sample), self.law
            if self.chance:
                unit = np.eye(len(given.H))
                self.chance.stiffness(self.draft, starts.recipe, sample, starts.run, unit)
            self.law = best_of(starts.around(given), self._merit_on(sample))
            if self.law is not given:
                yield self.law
            for shares in schedule.reshape(rounds, count):
                basis = self.survey()
                if released := starts.released(self.law, self._surveyed[1]):
                    self.law = best_of([self.law, released], self._merit_on(sample))
                    basis = self.survey() if self.law is released else basis
                before = (self.law, self._weights, copy.copy(self.chance))
                self._round(basis, caution * shares * np.minimum(np.arange(1, count + 1) / 5, 1))
                if self._clearly_worse():
                    (self.law, self._weights, self.chance), caution = before, caution / 3
                advance(count)
                yield self.law

    def _merit_on(self, sample: Batches) -> Callable[[Law], np.ndarray]:
        """Each batch's cost with the price of the limits."""
        chance = self.chance

        def merits(law: Law) -> np.ndarray:
            run = self.draft.run(law, sample)
            good = np.isfinite(run.cost)
            return run.cost + (chance.penalty(run.worst[good]) if chance and good.any() else 0)

        return merits

    def _round(self, basis: Basis, paces: np.ndarray) -> None:
        course, walker = self._course(basis)
        gradients = self._walk(course, walker, np.zeros(2))[1].gradients
        weights, rates = self._rates(np.concatenate(gradients)[:, : self.space.size])
        course, points = course._replace(weights=weights, rates=rates), list[np.ndarray]()
        for start in range(0, len(paces), STRETCH):
            walker, trail = self._walk(course, walker, paces[start : start + STRETCH])
            points.extend(trail.points.mean(0))
        # The mean of the later steps has less of the gradient's noise than the last one.
        point = np.mean(points[len(points) // 2 :], axis=0)
        H, network = course.coordinates.at(point)
        self.law = dataclasses.replace(self.law, H=np.asarray(H), network=network)
        self._weights = point[self.space.size :]
        if self.chance:
            self.chance.prices = np.asarray(walker.prices)

    def quantile_slopes(self, basis: Basis) -> np.ndarray:
        """The gradient (limit, coordinate) of each quantile in the linear part."""
        course, walker = self._course(basis)
        assert course.pricing is not None
        alone = course.pricing._replace(rigidity=0 * walker.prices, on_cost=np.array(0.0))
        trails = (
            self._walk(course._replace(pricing=alone), walker._replace(prices=unit), np.zeros(6))[1]
            for unit in np.eye(len(walker.prices))
        )
        return np.array([trail.gradients.mean((0, 1))[: self.space.size] for trail in trails])

    @property
    def _batch(self) -> int:
        """The batches of one walker's step."""
        return self.budget.chunks((self.chance.batch if self.chance else _BATCH) // WALKERS)

    def _course(self, basis: Basis) -> tuple[Course, Walker]:
        """A course with no rates yet, and a walker at the present law."""
        coordinates, chance = Coordinates(self.law.H, basis, self._neural), self.chance
        point, model = np.append(np.zeros(self.space.size), self._weights), self.draft.model
        course = Course(
            coordinates,
            Loop.of(model, self.law).bounds,
            model.mesh(self.draft.steps),
            self.pool.process.deviations,
            chance.pricing(self._batch) if chance else None,
            np.zeros_like(point),
            np.zeros_like(point),
        )
        return course, at_rest(coordinates, point, chance.prices if chance else np.zeros(0))

    def _walk(self, course: Course, walker: Walker, paces: np.ndarray) -> tuple[Walker, Trail]:
        shape = (WALKERS, len(paces), self._batch)
        table = self.pool.table(int(np.prod(shape)), self.random)
        table, seeds = (
            table.reshape(*shape, *table.shape[1:]),
            self.random.integers(2**31, size=WALKERS),
        )
        walker, trail = walk(self.draft.model, course, walker, paces, table, seeds)
        self.failures += int(trail.failures.sum())
        return walker, trail

    def _rates(self, gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By coordinate: a weight that brings the gradient to unit size, and the step for that."""

        def norm(vectors: np.ndarray) -> float:
            return float(np.median(np.linalg.norm(vectors, axis=1))) + 1e-150

        shares = np.full(self.space.size, _RATE)
        if self.chance and (room := np.sqrt(self.chance.rigidity @ self.chance.spread**2)):
            # A few batches in the tail give a noisy gradient for the gains, and each such step
            # widens the very spread that it is meant to narrow. Setpoints have no such trouble.
            setpoints = self.space.setpoints_about(self.law.H).size
            shares[:setpoints] *= 2
            shares[setpoints:] = min(_RATE, _SPREAD_SHARE * room / norm(gradients[:, setpoints:]))
        length = norm(gradients * shares)
        weights, rates = shares / length, np.full(len(shares), length)
        if self._neural is None:
            return weights, rates
        outer = _OUTER_RATE * shares[-1] * norm(gradients) / np.sqrt(len(shares))
        neural = np.repeat([_INNER_RATE, outer], self._neural.sizes)
        # Times its own step, each gradient is a cost, so Adam's ε meets no units.
        return np.append(weights, neural / (length * norm(gradients))), np.append(rates, neural)

    def _clearly_worse(self) -> bool:
        """On the batches of the last survey."""
        batches, before = self._surveyed
        after = self.draft.run(self.law, batches)
        good = np.isfinite(before.cost + after.cost)
        if good.sum() < 0.98 * np.isfinite(before.cost).sum():
            return True
        rise, stderr = mean_and_stderr((after.cost - before.cost)[good, None])
        if self.chance:
            rise += self.chance.penalty(after.worst[good]) - self.chance.penalty(before.worst[good])
            stderr += 0.2 * self.chance.prices @ self.chance.spread
        return rise > 2 * stderr

    def survey(self) -> Basis:
        """Simulate a sample under the present law, and whiten for what it saw."""
        signals, batches = (
            self.law.signals,
            self.pool.draw(
                max(self.budget.batch(_SURVEY), 4 * self.law.signals.shape[1]), self.random
            ),
        )
        self.draft = self.draft.confirmed(self.law, batches)
        run = self.draft.run(self.law, batches)
        self.draft, self._surveyed = self.draft.with_room_for(run), (batches, run)
        good = np.isfinite(run.cost)
        self.costs.append(float(run.cost[good].mean()))
        measured = (run.measurements + batches.noise[:, :, : len(signals.measurements)])[good]
        signal = (
            np.column_stack([np.ones(good.sum()), measured.reshape(good.sum(), -1)])
            @ self._signals().T
        )
        response, curvature = self._curvature(~run.notes[good].reshape(good.sum(), -1), signal)
        if self.chance:
            curvature += self.chance.stiffness(self.draft, self.law, batches, run, response)
        if self.hidden and self._neural is None:
            in_time = self.law.structure is not None and self.law.structure.base in (
                "constant",
                "scheduled",
            )
            sample = (signal, batches.table[good], curvature, self.random)
            self._neural = neural_term(
                signals, self.space, in_time, self.law.network, self.hidden, *sample
            )
            self.law = dataclasses.replace(self.law, network=self._neural.start)
            self._weights = np.zeros(sum(self._neural.sizes))
        return whiten(self.space, curvature, signal.T @ signal / len(signal))

    def _curvature(self, free: np.ndarray, signal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How the inputs answer a change of the commands, and the cost's curvature in those.

        Feedback changes what a change of the law does, so the metric is J_cc, not J_ūū. A move acts
        only in the batches in which it is `free` of its bounds.
        """
        signals, nominal, unit = self.law.signals, self.nominal, np.eye(free.shape[1])
        pairs = free.T.astype(float) @ free / len(free)
        share = np.diag(pairs).copy()
        np.fill_diagonal(pairs, np.maximum(share, _LEAST_FREE))
        loop = (self.law.H @ nominal.gain + unit) * share - unit
        response = solve_triangular(loop, unit, lower=True)
        # At a bound the cost has a corner, which the spread of the commands rounds into a curve.
        noise = self.pool.process.deviations[len(signals.measurements) :]
        spread = np.hypot(
            signal[:, signals.input_columns].std(0), np.tile(noise, signals.intervals)
        )
        density = _NORMAL_PEAK * 4 * share * (1 - share) / (spread + 1e-6 * signals.move_scale)
        corner = np.diag(self._slopes * density)
        return response, response.T @ (nominal_curvature(nominal, pairs) + corner) @ response

    @functools.cached_property
    def _slopes(self) -> np.ndarray:
        """How hard the nominal optimum presses on the bound of each move, in the user's units."""
        nominal, best = self.nominal, self.nominal.optima
        at = nominal.problem.expand(best.v[:1], best.multipliers[:1], nominal.steps)
        slopes = at.gradient[0] + best.multipliers[0] @ at.normals[0]
        return np.abs(slopes) / self.law.signals.move_scale

    def _signals(self) -> np.ndarray:
        """The matrix that takes [1, y(0), …] to ξ̄ with the linear part's commands in it."""
        signals = self.law.signals
        matrix = np.eye(signals.shape[1])[:, open_columns(signals)]
        matrix[signals.input_columns] = self.law.gains.reshape(signals.shape[0], -1)
        return matrix
