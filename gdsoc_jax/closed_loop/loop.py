"""Closed-loop batches, with noise and clipping."""

import dataclasses
import functools
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gdsoc_jax.closed_loop.actuators import Actuators, Before
from gdsoc_jax.law.law import Law
from gdsoc_jax.law.policy import Policy, command
from gdsoc_jax.model.equations import MOST_ATTEMPTS, Mesh, Model
from gdsoc_jax.model.noise import readings
from gdsoc_jax.runtime.arrays import A, AnyArray, Rows
from gdsoc_jax.runtime.linalg import inverse
from gdsoc_jax.runtime.tiles import map_tiles
from gdsoc_jax.simulation import stage
from gdsoc_jax.simulation.rollout import (
    Rollout,
    lane_widths,
    lanes_first,
    lanes_last,
    per_interval,
    rollout,
    settle,
)
from gdsoc_jax.simulation.roots import find_root


class _Held(NamedTuple, Generic[A]):
    """A steady law, and the inputs that its controller starts from."""

    H: Float[A, "input signal"]
    start: Float[A, " input"]


_Shared = tuple[Policy | _Held, Actuators, Mesh]
"""For every batch: the law, its actuators and the mesh."""


@dataclasses.dataclass(frozen=True)
class Batches:
    """Parameters (B, L or 1, n_p) and `Noise.errors` for each batch."""

    table: np.ndarray
    noise: np.ndarray

    def __len__(self) -> int:
        return len(self.table)

    def take(self, rows: Rows) -> "Batches":
        return Batches(self.table[rows], self.noise[rows])


@dataclasses.dataclass(frozen=True)
class Loop:
    """A plant under a law."""

    model: Model
    policy: Policy | _Held
    actuators: Actuators

    @classmethod
    def of(cls, model: Model, law: Law) -> "Loop":
        policy = _Held(law.H, law.nominal_inputs[0]) if model.kind == "steady" else law.policy
        return cls(model, policy, Actuators.of(law.signals, model.signals))

    def run(self, batches: Batches, steps: int, attempts: int = MOST_ATTEMPTS) -> Rollout:
        shared, rows = (
            (self.policy, self.actuators, self.model.mesh(steps, attempts)),
            (per_interval(self.model, batches.table), batches.noise),
        )
        return map_tiles(_run, self.model, shared, rows, *lane_widths(self.model, 0))

    def run_accurately(
        self, batches: Batches, steps: int, floor: float
    ) -> tuple[np.ndarray, Rollout]:
        """The steps that each batch needed, and its values from twice as many, or NaN."""
        needed, fine = settle(
            self.model, lambda rows, n: self.run(batches.take(rows), n), steps, floor
        )
        fine.cost[needed == 0] = np.nan
        return needed, fine

    def sensitivity(self, batches: Batches, weights: np.ndarray, steps: int) -> np.ndarray:
        """For each batch, the gradient (m,) of weights · (cost, limits) in its commands.

        An adaptive model needs a `tape`.
        """
        shared = (self.policy, self.actuators, self.model.mesh(steps))
        rows = (per_interval(self.model, batches.table), batches.noise, weights)
        return map_tiles(_sensitivity, self.model, shared, rows, *lane_widths(self.model, 1))


def _run(model: Model, shared: _Shared, rows: tuple[Array, Array]) -> Rollout:
    (policy, actuators, mesh), (table, noise) = shared, rows
    return lanes_first(closed_loop(model, policy, actuators, mesh, table, noise))


def _sensitivity(model: Model, shared: _Shared, rows: tuple[Array, Array, Array]) -> Array:
    slopes, run = sensitivity(model, *shared, *rows)
    return jnp.where(lanes_first(run.clipped), 0, slopes).reshape(len(slopes), -1)


def sensitivity(
    model: Model,
    policy: Policy | _Held,
    actuators: Actuators,
    mesh: Mesh,
    table: Array,
    noise: Array,
    weights: Array,
) -> tuple[Float[Array, "batch interval input"], Rollout]:
    """The gradient of weights · (cost, limits) in each batch's inputs, with feedback acting.

    For a move that is not clipped, that is also the gradient in its command.
    """

    def total(nudge: Array) -> tuple[Array, Rollout]:
        run = closed_loop(model, policy, actuators, mesh, table, noise, lanes_last(nudge))
        return (weights * jnp.concatenate([run.cost[None], run.limits]).T).sum(), run

    return jax.grad(total, has_aux=True)(jnp.zeros((*noise.shape[:2], len(model.signals.inputs))))


def closed_loop(
    model: Model,
    policy: Policy | _Held,
    actuators: Actuators,
    mesh: Mesh,
    table: Array,
    noise: Array,
    nudge: Float[Array, "interval input batch"] | None = None,
) -> Rollout:
    """One chunk, in compiled code. `table` and `noise` have the batch first.

    `nudge` is added to the inputs after they are clipped.
    """
    signals, noise = model.signals, lanes_last(noise)
    count, scale, lanes = len(signals.measurements), np.array(signals.scale), noise.shape[-1]

    def decide(
        memory: tuple[Array, Before], k: Array, true: Array | None, p: Array
    ) -> tuple[tuple[Array, Before], Array, Array]:
        seen, before = memory
        error: Array | float = 0.0
        if isinstance(policy, _Held):
            hold = functools.partial(_hold, model, policy, actuators.bounds)
            wanted = jax.vmap(hold, -1, -1)(p, noise[0])
        else:
            assert true is not None
            measured = readings(true.T, noise[k].T, len(scale)).T
            seen = jax.lax.dynamic_update_slice_in_dim(seen, measured, 1 + k * count, 0)
            wanted, error = command(jnp, policy, k, seen), noise[k, count : count + len(scale)]
        now, sides = actuators.move(scale, k, wanted, error, before)
        if nudge is not None:
            now += nudge[k] / scale[:, None]
        return (seen, now), now[1], sides

    nothing_yet = jnp.zeros((1 + count * len(noise), lanes)).at[0].set(1)
    at_rest = jnp.zeros((2, len(scale), lanes))
    return rollout(model, decide, (nothing_yet, at_rest), lanes_last(table), mesh)


def _hold(model: Model, law: _Held, bounds: AnyArray, p: Array, noise: Array) -> Array:
    """The inputs at which H·[1, y + noise, u + noise] = 0; past a bound if the loop saturates."""

    def error(u: Array) -> Array:
        y = model.measure(0, stage.steady_state(model, tuple(u), tuple(p)), tuple(u), tuple(p))
        seen = readings(jnp.array(y), noise, len(u)), u + noise[len(y) : len(y) + len(u)]
        return law.H @ jnp.append(1.0, jnp.append(*seen))

    # Decoupled, each equation belongs to one input, and is given up when that input saturates.
    decouple = inverse(jax.jacfwd(error)(law.start))

    def residual(wanted: Array) -> Array:
        u = jnp.where(
            wanted < bounds[0], bounds[0], jnp.where(wanted > bounds[1], bounds[1], wanted)
        )
        return decouple @ error(u) + wanted - u

    return find_root(residual, law.start, 1e-3 * np.array(model.signals.scale))
