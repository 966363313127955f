"""Minimise the simulated closed-loop cost with Optax, in rounds that each whiten anew.

In whitened coordinates the gradient is a Newton step, so a fixed share of it suits every process,
and the user has no learning rate to tune.
"""

import copy
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import solve_triangular

from gdsoc_jax.closed_loop.budget import Budget
from gdsoc_jax.closed_loop.chance import Chance
from gdsoc_jax.closed_loop.neural import Neural, neural_term
from gdsoc_jax.closed_loop.pool import Pool
from gdsoc_jax.closed_loop.simulate import Batches, Loop
from gdsoc_jax.closed_loop.starts import Starts, best_of
from gdsoc_jax.closed_loop.statistics import mean_and_stderr
from gdsoc_jax.errors import SolveError
from gdsoc_jax.laws.law import Law
from gdsoc_jax.laws.policy import Policy, open_columns
from gdsoc_jax.laws.samples import nominal_curvature
from gdsoc_jax.laws.space import Space
from gdsoc_jax.laws.whitening import Basis, whiten
from gdsoc_jax.optimum.nominal import Nominal
from gdsoc_jax.optimum.rollout import Rollout
from gdsoc_jax.runtime import kernels
from gdsoc_jax.runtime.progress import task

_BATCH = 256
_SURVEY = 2048
_RATE = 0.2
_SPREAD_SHARE = 0.08
_OUTER_RATE = 0.5
_INNER_RATE = 0.03
_COMPARED = 1024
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
    _steps: int = 1
    _attempts: float = 0.0
    _weights: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0))
    _surveyed: tuple[Batches, Rollout] = dataclasses.field(init=False)

    @functools.cached_property
    def budget(self) -> Budget:
        return Budget.of(self.nominal)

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
            starts, given = Starts.of(self.law, self.nominal, self.space, sample), self.law
            self.law = best_of(starts.around(given), self._merit_on(sample, starts.recipe))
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

    def _merit_on(self, sample: Batches, recipe: Law | None = None) -> Callable[[Law], np.ndarray]:
        """Each batch's cost with the price of the limits, which `recipe` sets before a survey."""
        model, steps, chance = self.nominal.model, self.nominal.steps, self.chance
        if chance and recipe:
            loop = Loop.of(model, recipe)
            chance.stiffness(loop, sample, loop.run(sample, steps), steps, np.eye(len(recipe.H)))

        def merits(law: Law) -> np.ndarray:
            run = Loop.of(model, law).run(sample, steps)
            good = np.isfinite(run.cost)
            return run.cost + (chance.penalty(run.worst[good]) if chance and good.any() else 0)

        return merits

    def _round(self, basis: Basis, shares: np.ndarray) -> None:
        H, linear = self.law.H, self.space.size
        point = np.append(np.zeros(linear), self._weights)
        weights, rates = self._rates(np.array([self._gradient(basis)[:linear] for _ in range(3)]))
        state, total = kernels.call(_direction, linear, None, point)[1], np.zeros_like(point)
        for step, share in enumerate(shares):
            direction, state = kernels.call(
                _direction, linear, state, self._gradient(basis, share) * weights
            )
            point = point - share * rates * direction
            self._move(H, basis, point)
            total += point * (2 * step >= len(shares))
        # The mean of the later steps has less of the gradient's noise than the last one.
        self._move(H, basis, total / (len(shares) // 2))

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
        after = self.loop.run(batches, 2 * self._steps)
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
        needed, run = self.loop.run_accurately(
            batches, self.nominal.steps, self.nominal.problem.cost_floor
        )
        if (good := needed > 0).mean() < 0.5:
            raise SolveError(
                f"{(~good).sum()} of {len(good)} batches go NaN under the law being trained. "
                "`evaluate` the starting law to see where, and guard the model there."
            )
        self._steps = int(np.quantile(needed[good], 0.75))
        self._surveyed, self._attempts = (batches, run), run.attempts[good].max()
        self.costs.append(float(run.cost[good].mean()))
        measured = (run.measurements + batches.noise[:, :, : len(signals.measurements)])[good]
        signal = (
            np.column_stack([np.ones(good.sum()), measured.reshape(good.sum(), -1)])
            @ self._signals().T
        )
        response, curvature = self._curvature(~run.notes[good].reshape(good.sum(), -1), signal)
        if self.chance:
            curvature += self.chance.stiffness(self.loop, batches, run, self._steps, response)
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

    @property
    def loop(self) -> Loop:
        return Loop.of(self.nominal.model, self.law, self._attempts)

    def run(self, batches: Batches) -> Rollout:
        return self.loop.run(batches, self._steps)

    def slope(self, batches: Batches, weights: np.ndarray, basis: Basis) -> np.ndarray:
        """The gradient of Σ weights · (cost, limits), in the coordinates being trained."""
        counted = weights.any(1) if weights.any() else slice(1)
        batches, weights = batches.take(counted), weights[counted]
        gradient: Policy = self.loop.gradient(batches, weights, self._steps)
        if not np.isfinite(gradient.gains).all():
            # One NaN spoils the sum. Leave out the batches whose values show it, or else the step.
            good = np.isfinite(self.run(batches).cost)
            if good.any() and not good.all():
                self.failures += int((~good).sum())
                return self.slope(batches.take(good), weights[good], basis)
            self.failures += len(good)
            return np.zeros(self.space.size + (sum(self._neural.sizes) if self._neural else 0))
        H, columns = self.law.H, self.law.signals.input_columns
        in_gains = gradient.gains.reshape(len(H), -1)
        if np.tril(H[:, columns], -1).any():
            in_gains = np.linalg.solve(-H[:, columns].T, in_gains)
        linear = basis.pull(in_gains @ self._signals().T)
        return np.append(
            linear, self._neural.pull(gradient.network) if self._neural and gradient.network else []
        )

    def _gradient(self, basis: Basis, pace: float = 0.0) -> np.ndarray:
        count = self.budget.batch(self.chance.batch if self.chance else _BATCH)
        batches = self.pool.draw(count, self.random)
        weights = np.zeros((len(batches), 1 + self.nominal.model.limit_rows))
        if not self.chance:
            return self.slope(batches, weights + 1 / count, basis)
        # Values are cheap and place the quantile; gradients are taken only where they count.
        run = self.run(batches)
        good = np.flatnonzero(np.isfinite(run.cost))
        self.failures += len(batches) - len(good)
        for_cost = self.budget.batch(_BATCH // 2)
        weights[good[:for_cost], 0] = 1 / for_cost
        if len(good):
            pressures = self.chance.pressure(self.chance.quantiles(run.worst[good]), pace)
            for index, pressure in enumerate(pressures):
                weights += pressure * self.chance.slope_weights(run, index)
        return self.slope(batches, weights, basis)

    def _move(self, H: np.ndarray, basis: Basis, point: np.ndarray) -> None:
        z, self._weights = np.split(point, [self.space.size])
        network = self._neural.network(self._weights) if self._neural else self.law.network
        self.law = dataclasses.replace(self.law, H=H + basis.expand(z), network=network)

    def _signals(self) -> np.ndarray:
        """The matrix that takes [1, y(0), …] to ξ̄ with the linear part's commands in it."""
        signals = self.law.signals
        matrix = np.eye(signals.shape[1])[:, open_columns(signals)]
        matrix[signals.input_columns] = self.law.gains.reshape(signals.shape[0], -1)
        return matrix


def _direction(linear: int, state: Any, gradient: Any) -> tuple[Any, Any]:
    """Momentum for the linear part, whose whitening Adam would undo, and Adam for the network.

    With no state, this gives the first one.
    """
    import optax

    parts = {"linear": gradient[:linear], "neural": gradient[linear:]}
    transforms = {
        "linear": optax.chain(optax.clip_by_global_norm(2.0), optax.ema(0.5)),
        "neural": optax.scale_by_adam(b1=0.8, b2=0.98),
    }
    optimizer = optax.partition(transforms, {name: name for name in parts})
    first, tree = jax.tree.flatten(optimizer.init(parts))
    if state is None:
        return gradient, first
    parts, state = optimizer.update(parts, jax.tree.unflatten(tree, state))
    return jnp.concatenate([parts["linear"], parts["neural"]]), jax.tree.leaves(state)
