"""Closed-loop batches, with noise and clipping."""

import dataclasses
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gdsoc_jax.law.law import Law
from gdsoc_jax.law.policy import Policy, command
from gdsoc_jax.model.equations import MOST_ATTEMPTS, Mesh, Model
from gdsoc_jax.runtime.arrays import A, AnyArray, Rows
from gdsoc_jax.runtime.chunks import map_rows
from gdsoc_jax.runtime.linalg import inverse
from gdsoc_jax.simulation import stage
from gdsoc_jax.simulation.rollout import (
    Rollout,
    lane_width,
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


_Shared = tuple[Policy | _Held, Array, Mesh]
"""For every batch: the law, its bounds and the mesh."""


@dataclasses.dataclass(frozen=True)
class Batches:
    """Parameters (B, L or 1, n_p) and noise (B, L, n_y + n_u) for each batch."""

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
    bounds: np.ndarray
    """The law's, as the controller clips, within the plant's. In the user's units: (2, n_u)."""

    @classmethod
    def of(cls, model: Model, law: Law) -> "Loop":
        policy = _Held(law.H, law.nominal_inputs[0]) if model.kind == "steady" else law.policy
        ours, plant = law.signals, model.signals
        bounds = np.clip([ours.lower, ours.upper], plant.lower, plant.upper)
        return cls(model, policy, bounds)

    def run(self, batches: Batches, steps: int, attempts: int = MOST_ATTEMPTS) -> Rollout:
        shared, rows = (
            (self.policy, self.bounds, self.model.mesh(steps, attempts)),
            (per_interval(self.model, batches.table), batches.noise),
        )
        return map_rows(_run, self.model, shared, rows, lane_width(self.model, 0, many=True))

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
        shared = (self.policy, self.bounds, self.model.mesh(steps))
        rows = (per_interval(self.model, batches.table), batches.noise, weights)
        return map_rows(
            _sensitivity, self.model, shared, rows, lane_width(self.model, 1, many=True)
        )


def _run(model: Model, shared: _Shared, rows: tuple[Array, Array]) -> Rollout:
    (policy, bounds, mesh), (table, noise) = shared, rows
    return lanes_first(closed_loop(model, policy, bounds, mesh, table, noise))


def _sensitivity(model: Model, shared: _Shared, rows: tuple[Array, Array, Array]) -> Array:
    slopes, run = sensitivity(model, *shared, *rows)
    return jnp.where(lanes_first(run.clipped), 0, slopes).reshape(len(slopes), -1)


def sensitivity(
    model: Model,
    policy: Policy | _Held,
    bounds: AnyArray,
    mesh: Mesh,
    table: Array,
    noise: Array,
    weights: Array,
) -> tuple[Float[Array, "batch interval input"], Rollout]:
    """The gradient of weights · (cost, limits) in each batch's inputs, with feedback acting.

    For a move that is not clipped, that is also the gradient in its command.
    """

    def total(nudge: Array) -> tuple[Array, Rollout]:
        run = closed_loop(model, policy, bounds, mesh, table, noise, lanes_last(nudge))
        return (weights * jnp.concatenate([run.cost[None], run.limits]).T).sum(), run

    return jax.grad(total, has_aux=True)(jnp.zeros((*noise.shape[:2], len(model.signals.inputs))))


def closed_loop(
    model: Model,
    policy: Policy | _Held,
    bounds: AnyArray,
    mesh: Mesh,
    table: Array,
    noise: Array,
    nudge: Float[Array, "interval input batch"] | None = None,
) -> Rollout:
    """One chunk, in compiled code. `table` and `noise` have the batch first.

    `nudge` is added to the inputs after they are clipped.
    """
    noise, count = lanes_last(noise), len(model.signals.measurements)
    scale = np.array(model.signals.scale)[:, None]
    lower, upper = bounds[:, :, None] / scale

    def decide(seen: Array, k: Array, state: Array, p: Array) -> tuple[Array, Array, Array]:
        if isinstance(policy, _Held):
            wanted = (
                jax.vmap(lambda p, n: _hold(model, policy, bounds, p, n), -1, -1)(p, noise[0])
                / scale
            )
        else:
            z = jnp.concatenate([state, jnp.zeros((len(scale), state.shape[1]))])
            measured = stage.observe(model, 0, k, z, p)[:, 0] + noise[k, :count]
            seen = jax.lax.dynamic_update_slice_in_dim(seen, measured, 1 + k * count, 0)
            wanted = (command(jnp, policy, k, seen) - noise[k, count:]) / scale
        inputs = jnp.clip(wanted, lower, upper)
        if nudge is not None:
            inputs += nudge[k] / scale
        return seen, inputs, (wanted < lower) | (wanted > upper)

    nothing_yet = jnp.zeros((1 + count * len(noise), noise.shape[-1])).at[0].set(1)
    return rollout(model, decide, nothing_yet, lanes_last(table), mesh)


def _hold(model: Model, law: _Held, bounds: AnyArray, p: Array, noise: Array) -> Array:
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
