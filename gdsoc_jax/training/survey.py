"""Simulated batches under a law, and what training estimates from them."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from gdsoc_jax.closed_loop.loop import Batches, Loop
from gdsoc_jax.law.law import Law
from gdsoc_jax.law.policy import open_columns
from gdsoc_jax.model.noise import readings
from gdsoc_jax.optimum.search.nominal import Nominal
from gdsoc_jax.quadratic.samples import nominal_curvature
from gdsoc_jax.runtime.arrays import Rows
from gdsoc_jax.runtime.records import joined, take
from gdsoc_jax.simulation.rollout import Rollout
from gdsoc_jax.training.coarse import CoarseModel
from gdsoc_jax.training.penalty import Penalty


@dataclasses.dataclass(frozen=True)
class Survey:
    law: Law
    batches: Batches
    run: Rollout

    @classmethod
    def joined(cls, law: Law, parts: Sequence["Survey"]) -> "Survey":
        """Batches under laws that are near `law`."""
        batches = Batches.joined([part.batches for part in parts])
        return cls(law, batches, joined(*(part.run for part in parts)))

    def take(self, rows: Rows) -> "Survey":
        return Survey(self.law, self.batches.take(rows), take(self.run, rows))

    def sound(self) -> "Survey":
        """Without the batches that went NaN."""
        good = np.isfinite(self.run.cost)
        return self if good.all() else self.take(good)

    @functools.cached_property
    def seen(self) -> np.ndarray:
        """Each batch's [1, y(0), …, y(L−1)] as read, or zeros if it went NaN."""
        measured = readings(self.run.measurements, self.batches.noise, len(self.law.signals.inputs))
        seen = np.column_stack([np.ones(len(measured)), measured.reshape(len(measured), -1)])
        return np.where(np.isfinite(self.run.cost)[:, None], seen, 0)

    @property
    def lift(self) -> np.ndarray:
        """ξ̄ = `seen` @ lift, with the linear part's commands in it."""
        signals, columns = self.law.signals, open_columns(self.law.signals)
        lift = np.zeros((len(columns), signals.shape[1]))
        lift[np.arange(len(columns)), columns] = 1
        lift[:, signals.input_columns] = self.law.gains.reshape(signals.shape[0], -1).T
        return lift

    def curvature(self, nominal: Nominal) -> np.ndarray:
        """The cost's curvature (m, m) in the controlled variables.

        Feedback changes what a change of the law does, so it is J_cc, not J_ūū. A move acts only in
        the batches in which it is free of its bounds.
        """
        from scipy.linalg import solve_triangular

        free = ~self.run.clipped.reshape(len(self.batches), -1)
        pairs, unit = free.T.astype(float) @ free / len(free), np.eye(free.shape[1])
        loop = (self.law.H @ nominal.gain + unit) * np.diag(pairs) - unit
        response = solve_triangular(loop, unit, lower=True)
        return np.asarray(response.T @ nominal_curvature(nominal, pairs) @ response)

    def limit_gradients(
        self, coarse: CoarseModel, weights: np.ndarray | float, penalty: Penalty
    ) -> np.ndarray:
        """Each batch's gradient of weights · limits + penalty, in the controlled variables."""
        law, loop = self.law, Loop.of(coarse.model, self.law)
        weights = np.pad(np.broadcast_to(weights, self.run.limits.shape), [(0, 0), (1, 0)])
        gradient, run = loop.sensitivity(self.batches, weights, coarse.mesh, penalty)
        gradient = np.where(np.isfinite(gradient) & ~run.clipped, gradient, 0)
        on_commands = -law.H[:, law.signals.input_columns]
        return np.linalg.solve(on_commands.T, gradient.reshape(len(weights), -1).T).T
