"""Closed-loop batches, with noise and clipping."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from gdsoc_jax.laws.law import Law
from gdsoc_jax.laws.policy import Policy, command
from gdsoc_jax.model.equations import Mesh, Model
from gdsoc_jax.optimum import stage
from gdsoc_jax.optimum.rollout import (
    Rollout,
    lane_width,
    lanes_first,
    lanes_last,
    per_interval,
    rollout,
    settle,
    tape_capacity,
)
from gdsoc_jax.optimum.roots import find_root
from gdsoc_jax.runtime.chunks import each_chunk, map_rows, sum_rows
from gdsoc_jax.runtime.linalg import inverse


class _Held(NamedTuple):
    """A steady law, and the inputs that its controller starts from."""

    H: Any
    start: Any


@dataclasses.dataclass(frozen=True)
class Batches:
    """Parameters (B, L or 1, n_p) and noise (B, L, n_y + n_u) for each batch."""

    table: np.ndarray
    noise: np.ndarray

    def __len__(self) -> int:
        return len(self.table)

    def take(self, rows: Any) -> "Batches":
        return Batches(self.table[rows], self.noise[rows])


@dataclasses.dataclass(frozen=True)
class Loop:
    """A plant under a law. In its rollouts, `notes` marks the moves that were clipped."""

    model: Model
    policy: Policy | _Held
    bounds: np.ndarray
    """The law's, as the controller clips, within the plant's. In the user's units: (2, n_u)."""
    attempts: float = 0.0
    """The most adaptive steps in an interval that a gradient has to allow for."""

    @classmethod
    def of(cls, model: Model, law: Law, attempts: float = 0.0) -> "Loop":
        policy = _Held(law.H, law.nominal_inputs[0]) if model.kind == "steady" else law._policy
        ours, plant = law.signals, model.signals
        bounds = np.clip([ours.lower, ours.upper], plant.lower, plant.upper)
        return cls(model, policy, bounds, attempts)

    def run(self, batches: Batches, steps: int) -> Rollout:
        shared, rows = (
            (self.policy, self.bounds, self.model.mesh(steps)),
            (per_interval(self.model, batches.table), batches.noise),
        )
        return map_rows(_run, self.model, shared, rows, lane_width(self.model, 0))

    def run_accurately(
        self, batches: Batches, steps: int, floor: float
    ) -> tuple[np.ndarray, Rollout]:
        """The steps that each batch needed, and its values from twice as many, or NaN."""
        needed, fine = settle(
            self.model, lambda rows, n: self.run(batches.take(rows), n), steps, floor
        )
        fine.cost[needed == 0] = np.nan
        return needed, fine

    def gradient(self, batches: Batches, weights: np.ndarray, steps: int) -> Policy:
        """The gradient of Σ weights · (cost, limits at each check point) in the policy."""
        return sum_rows(*self._differentiating(batches, weights, steps))[0]

    def sensitivity(self, batches: Batches, weights: np.ndarray, steps: int) -> np.ndarray:
        """For each batch, the gradient (m,) of the same sum in its commands."""
        chunks = each_chunk(*self._differentiating(batches, weights, steps))
        return np.concatenate([part[1][0] for part in chunks])[: len(batches)]

    def _differentiating(
        self, batches: Batches, weights: np.ndarray, steps: int
    ) -> tuple[Any, ...]:
        rows = (
            np.ones(len(batches)),
            per_interval(self.model, batches.table),
            batches.noise,
            weights,
        )
        shared = (self.policy, self.bounds, self.model.mesh(steps))
        model = self.model.replace(tape=tape_capacity(self.attempts) * self.model.adaptive)
        return _gradient, model, shared, rows, lane_width(self.model, 1)


def _run(model: Model, shared: Any, rows: Any) -> Rollout:
    (policy, bounds, mesh), (table, noise) = shared, rows
    return lanes_first(_closed(model, policy, bounds, mesh, table, noise))


def _gradient(model: Model, shared: Any, rows: Any) -> Any:
    (policy, bounds, mesh), (real, table, noise, weights) = shared, rows

    def total(policy: Policy, noise: Array) -> Array:
        run = _closed(model, policy, bounds, mesh, table, noise)
        return real @ (weights * jnp.concatenate([run.cost[None], run.limits]).T).sum(1)

    in_policy, in_noise = jax.grad(total, (0, 1))(policy, noise)
    in_commands = -in_noise[:, :, len(model.signals.measurements) :].reshape(len(noise), -1)
    return jax.tree.map(lambda a: a[None], (in_policy, in_commands))


def _closed(
    model: Model, policy: Any, bounds: Array, mesh: Mesh, table: Array, noise: Array
) -> Rollout:
    noise, count = lanes_last(noise), len(model.signals.measurements)
    scale = np.array(model.signals.scale)[:, None]
    lower, upper = bounds[:, :, None] / scale

    def decide(seen: Any, k: Array, state: Array, p: Array) -> tuple[Any, Array, Array]:
        if model.kind == "steady":
            wanted = (
                jax.vmap(lambda p, n: _hold(model, policy, bounds, p, n), -1, -1)(p, noise[0])
                / scale
            )
        else:
            z = jnp.concatenate([state, jnp.zeros((len(scale), state.shape[1]))])
            measured = stage.observe(model, 0, k, z, p)[:, 0] + noise[k, :count]
            seen = jax.lax.dynamic_update_slice_in_dim(seen, measured, 1 + k * count, 0)
            wanted = (command(jnp, policy, k, seen) - noise[k, count:]) / scale
        return seen, jnp.clip(wanted, lower, upper), (wanted < lower) | (wanted > upper)

    nothing_yet = jnp.zeros((1 + count * len(noise), noise.shape[-1])).at[0].set(1)
    return rollout(model, decide, nothing_yet, lanes_last(table), mesh)


def _hold(model: Model, law: _Held, bounds: Array, p: Array, noise: Array) -> Array:
    """The inputs at which H·[1, y + noise, u + noise] = 0; past a bound if the loop saturates."""

    def error(u: Array) -> Array:
        y = model.measure(0, stage.steady_state(model, tuple(u), tuple(p)), tuple(u), tuple(p))
        return law.H @ jnp.append(1.0, jnp.append(jnp.array(y), u) + noise)

    # Decoupled, each equation belongs to one input, and is given up when that input saturates.
    decouple = inverse(jax.jacfwd(error)(law.start))

    def residual(wanted: Array) -> Array:
        u = jnp.where(
            wanted < bounds[0], bounds[0], jnp.where(wanted > bounds[1], bounds[1], wanted)
        )
        return decouple @ error(u) + wanted - u

    return find_root(residual, law.start, 1e-3 * np.array(model.signals.scale))
