"""Minimise the simulated closed-loop cost with Adam, in rounds that each whiten anew.

In whitened coordinates the size of the gradient is the size of a Newton step, so it sets the
learning rate, and the user has none to tune.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from gdsoc_jax.closed_loop.chance import Chance
from gdsoc_jax.closed_loop.neural import Neural, neural_term
from gdsoc_jax.closed_loop.pool import Pool
from gdsoc_jax.closed_loop.simulate import Batches, Loop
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

ROUNDS = 8
_STEPS = 60
_BATCH = 256
_SURVEY = 2048
_RATE = 0.1
_INNER_RATE = 0.03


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

    def rounds(self) -> Iterator[Law]:
        """Train, and give the law after each round. The rate falls to zero over all of them."""
        count = _STEPS * (4 if self.hidden else 1)
        weights, state = np.zeros(0), None
        with task("Training", ROUNDS * count, "steps") as advance:
            for round_ in range(ROUNDS):
                basis, H, z = self.survey(), self.law.H, np.zeros(self.space.size)
                if self._neural and not len(weights):
                    weights = np.zeros(sum(self._neural.sizes))
                size = np.median(
                    [np.sqrt(np.mean(self._gradient(basis)[: len(z)] ** 2)) for _ in range(3)]
                )
                rates = np.full(len(z) + len(weights), _RATE * size)
                if self._neural:
                    rates[len(z) : len(z) + self._neural.sizes[0]] = _INNER_RATE
                state = kernels.call(_adam_state, None, rates)
                mean = np.zeros_like(rates)
                for step in range(count):
                    # In units of its own step, a gradient is a cost, whatever the coordinate.
                    gradient = self._gradient(basis) * rates / (size**2 + 1e-300)
                    direction, state = kernels.call(_adam, None, state, gradient)
                    progress = (round_ * count + step) / (ROUNDS * count)
                    change = (
                        rates
                        * direction
                        * min((step + 1) / 5, 1)
                        * (1 + np.cos(np.pi * progress))
                        / 2
                    )
                    z, weights = z - change[: len(z)], weights - change[len(z) :]
                    self._move(H, basis, z, weights)
                    mean += np.append(z, weights) * (step >= count // 2) / (count - count // 2)
                    advance(1)
                # The mean of the later steps has less of the gradient's noise than the last one.
                weights = mean[len(z) :]
                self._move(H, basis, mean[: len(z)], weights)
                yield self.law

    def survey(self) -> Basis:
        """Simulate a sample under the present law, and whiten for what it saw."""
        signals, batches = (
            self.law.signals,
            self.pool.draw(max(_SURVEY, 4 * self.law.signals.shape[1]), self.random),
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
        self.costs.append(float(run.cost[good].mean()))
        measured = (run.measurements + batches.noise[:, :, : len(signals.measurements)])[good]
        signal = (
            np.column_stack([np.ones(good.sum()), measured.reshape(good.sum(), -1)])
            @ self._signals().T
        )
        curvature = nominal_curvature(self.nominal)
        if self.chance:
            curvature = curvature + self.chance.stiffness(run, curvature)
        curvature = self._closed(curvature)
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
        return whiten(self.space, curvature, signal.T @ signal / len(signal))

    @property
    def loop(self) -> Loop:
        return Loop.of(self.nominal.model, self.law)

    def run(self, batches: Batches) -> Rollout:
        return self.loop.run(batches, self._steps)

    def slope(self, batches: Batches, weights: np.ndarray, basis: Basis) -> np.ndarray:
        """The gradient of Σ weights · (cost, limits), in the coordinates being trained."""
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

    def _gradient(self, basis: Basis) -> np.ndarray:
        batches = self.pool.draw(self.chance.batch if self.chance else _BATCH, self.random)
        weights = np.zeros((len(batches), 1 + len(self.nominal.model.limits)))
        if not self.chance:
            return self.slope(batches, weights + 1 / _BATCH, basis)
        # Values are cheap and place the quantile; gradients are taken only where they count.
        run = self.run(batches)
        good = np.flatnonzero(np.isfinite(run.cost))
        self.failures += len(batches) - len(good)
        weights[good[: _BATCH // 2], 0] = 2 / _BATCH
        if len(good):
            quantiles, near = self.chance.quantiles(
                run.worst[good], 2 * max(round(self.chance.share * len(good)), 4)
            )
            weights[good[near], 1 + np.arange(len(quantiles))] = self.chance.pressure(
                quantiles
            ) / len(near)
        counted = weights.any(1) if len(good) else slice(1)
        return self.slope(batches.take(counted), weights[counted], basis)

    def _move(self, H: np.ndarray, basis: Basis, z: np.ndarray, weights: np.ndarray) -> None:
        network = self._neural.network(weights) if self._neural else self.law.network
        self.law = dataclasses.replace(self.law, H=H + basis.expand(z), network=network)

    def _signals(self) -> np.ndarray:
        """The matrix that takes [1, y(0), …] to ξ̄ with the linear part's commands in it."""
        signals = self.law.signals
        matrix = np.eye(signals.shape[1])[:, open_columns(signals)]
        matrix[signals.input_columns] = self.law.gains.reshape(signals.shape[0], -1)
        return matrix

    def _closed(self, curvature: np.ndarray) -> np.ndarray:
        """J_cc at the nominal point: feedback changes what a change of the law does."""
        inverse = np.linalg.inv(self.law.H @ self.nominal.gain)
        return inverse.T @ curvature @ inverse


def _adam_state(static: None, like: Any) -> Any:
    import optax

    return tuple(optax.scale_by_adam().init(like))


def _adam(static: None, state: Any, gradient: Any) -> Any:
    import optax

    direction, state = optax.scale_by_adam(b1=0.8, b2=0.98).update(
        gradient, optax.ScaleByAdamState(*state)
    )
    return direction, tuple(state)
