"""Steps of stochastic gradient descent on the closed loop, in compiled code.

XLA keeps work this small on one core, so two walkers each take a stretch of steps on half the
batches, and then meet at their mean. Only that crosses to the host.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from gdsoc_jax.closed_loop.chance import Pricing, blame
from gdsoc_jax.closed_loop.neural import Neural
from gdsoc_jax.closed_loop.simulate import closed_loop, sensitivity
from gdsoc_jax.laws.policy import Network, Policy, command, gains_of
from gdsoc_jax.laws.whitening import Basis
from gdsoc_jax.model.equations import Mesh, Model
from gdsoc_jax.optimum.rollout import lane_width, lanes_first, lanes_last
from gdsoc_jax.runtime import kernels
from gdsoc_jax.runtime.arrays import AnyArray
from gdsoc_jax.runtime.chunks import map_rows

WALKERS = 2
STRETCH = 10
# Batches that give the cost's gradient, at the least, beside those in the limits' tails.
_FOR_COST = 32

Point = Float[AnyArray, " coordinate"]


class Coordinates(NamedTuple):
    """The laws about `H`: first a whitened change of it, and then the neural weights."""

    H: Float[AnyArray, "move signal"]
    basis: Basis
    neural: Neural | None

    @property
    def linear(self) -> int:
        return len(self.basis.kept)

    def at(self, point: Point) -> tuple[AnyArray, Network | None]:
        network = self.neural.network(point[self.linear :]) if self.neural else None
        return self.H + self.basis.expand(point[: self.linear]), network


class Course(NamedTuple):
    """What stays the same for a round of steps."""

    coordinates: Coordinates
    bounds: Float[AnyArray, "2 input"]
    mesh: Mesh
    deviations: Float[AnyArray, " signal"]
    pricing: Pricing | None
    weights: Point
    """They bring the gradient to unit size."""
    rates: Point
    """The step for such a gradient."""


class Walker(NamedTuple):
    point: Point
    memory: list[AnyArray]
    """The optimizer's."""
    prices: Float[AnyArray, " limit"]


class Trail(NamedTuple):
    """What each step found."""

    points: Float[AnyArray, "step coordinate"]
    gradients: Float[AnyArray, "step coordinate"]
    failures: Int[AnyArray, " step"]
    """Batches that went NaN and gave no gradient."""


def at_rest(coordinates: Coordinates, point: Point, prices: np.ndarray) -> Walker:
    return Walker(point, kernels.call(_no_memory, coordinates.linear, point), prices)


def walk(
    model: Model,
    course: Course,
    walker: Walker,
    paces: np.ndarray,
    table: Float[np.ndarray, "walker step batch interval parameter"],
    seeds: Int[np.ndarray, " walker"],
) -> tuple[Walker, Trail]:
    """Take a step at each of `paces`, which are shares of the full rate, and at most `STRETCH`.

    Gives the walkers' mean, and their trails with the walker first.
    """
    count = len(paces)
    shared = (course, walker, np.pad(paces, (0, STRETCH - count)), np.int64(count))
    table = np.pad(table, [(0, 0), (0, STRETCH - count), (0, 0), (0, 0), (0, 0)])
    walkers, trail = map_rows(_walk, model, shared, (table, seeds), 1)
    mean = jax.tree.map(lambda each: each.mean(0).astype(each.dtype), walkers)
    return mean, jax.tree.map(lambda each: each[:, :count], trail)


def _optimizer() -> Any:
    """Momentum for the linear part, whose whitening Adam would undo, and Adam for the network."""
    import optax

    transforms = {
        "linear": optax.chain(optax.clip_by_global_norm(2.0), optax.ema(0.5)),
        "neural": optax.scale_by_adam(b1=0.8, b2=0.98),
    }
    return optax.partition(transforms, {name: name for name in transforms})


def _parts(linear: int, point: Point) -> dict[str, Point]:
    return {"linear": point[:linear], "neural": point[linear:]}


def _no_memory(linear: int, point: Point) -> list[Array]:
    return jax.tree.leaves(_optimizer().init(_parts(linear, point)))


@kernels.long_to_compile
def _walk(model: Model, shared: Any, rows: Any) -> tuple[Walker, Trail]:
    (course, first, paces, count), (tables, seed) = shared, jax.tree.map(lambda a: a[0], rows)
    optimizer, linear = _optimizer(), course.coordinates.linear
    memory_tree = jax.tree.structure(optimizer.init(_parts(linear, first.point)))
    shape = (tables.shape[1], model.signals.intervals)

    def step(index: Array, carry: tuple[Walker, Trail]) -> tuple[Walker, Trail]:
        walker, trail = carry
        key = jax.random.fold_in(jax.random.key(seed), index)
        draws = jax.random.normal(key, (*shape, len(course.deviations)), jnp.float32)
        table = jnp.broadcast_to(tables[index], (*shape, tables.shape[-1]))
        gradient, prices, failures = _gradient(
            model, course, walker, paces[index], table, draws * course.deviations
        )
        parts, memory = optimizer.update(
            _parts(linear, gradient * course.weights),
            jax.tree.unflatten(memory_tree, walker.memory),
        )
        direction = jnp.concatenate([parts["linear"], parts["neural"]])
        point = walker.point - paces[index] * course.rates * direction
        found = Trail(point, gradient, failures)
        trail = jax.tree.map(lambda old, new: old.at[index].set(new), trail, found)
        return Walker(point, jax.tree.leaves(memory), prices), trail

    blank = jnp.zeros((STRETCH, len(first.point)))
    last = jax.lax.fori_loop(0, count, step, (first, Trail(blank, blank, jnp.zeros(STRETCH, int))))
    return jax.tree.map(lambda a: a[None], last)


def _gradient(
    model: Model, course: Course, walker: Walker, pace: Array, table: Array, noise: Array
) -> tuple[Point, Array, Array]:
    """The Lagrangian's gradient on these batches, the next prices, and the batches that failed."""

    def policy_at(point: Point) -> Policy:
        H, network = course.coordinates.at(point)
        return Policy(gains_of(model.signals, H), network)

    policy, pull = jax.vjp(policy_at, walker.point)
    plant, count, pricing = (model, policy, course.bounds, course.mesh), len(table), course.pricing
    width = min(lane_width(model, 1, many=True), count)
    prices, chunks = jnp.asarray(walker.prices), jnp.array(count // width)
    if pricing:
        # Values are cheap and place the quantiles; gradients are taken only where they count.
        cost, limits, worst = _values(plant, table, noise)
        pressure, prices = pricing.pressure(prices, worst, pace)
        in_tail, failures = (pressure > 0).any(1), jnp.isnan(cost).sum()
        chunks = jnp.minimum(-(-(in_tail.sum() + _FOR_COST) // width), chunks)
        for_cost = jnp.arange(count) < jnp.maximum(chunks * width - in_tail.sum(), _FOR_COST)
        order = jnp.nonzero(in_tail | for_cost, size=count, fill_value=-1)[0]
        on_cost = pricing.on_cost * for_cost / for_cost.sum()
        chunks = jnp.minimum(chunks, -(-(order >= 0).sum() // width))
    else:
        order, on_cost, failures = jnp.arange(count), jnp.full(count, 1 / count), jnp.array(0)

    def add_chunk(index: Array, carry: tuple[Policy, Array]) -> tuple[Policy, Array]:
        rows = jax.lax.dynamic_slice_in_dim(order, index * width, width)
        weights, counted = on_cost[rows, None], rows >= 0
        if pricing:
            on_limits = blame(jnp, model, limits[rows], pricing.spread)
            weights = jnp.column_stack([weights, on_limits * pressure[rows][:, model.limit_of_row]])
            counted &= jnp.isfinite(cost[rows])
        slopes, run = sensitivity(*plant, table[rows], noise[rows], weights)
        good = counted & jnp.isfinite(run.cost) & jnp.isfinite(slopes).all((1, 2))
        measured = lanes_first(run.measurements) + noise[rows, :, : run.measurements.shape[1]]
        slopes, measured = (jnp.where(good[:, None, None], a, 0) for a in (slopes, measured))
        total = jax.tree.map(jnp.add, carry[0], _in_policy(policy, measured, slopes))
        return total, carry[1] + (counted & ~good).sum()

    nothing = jax.tree.map(jnp.zeros_like, policy)
    total, failures = jax.lax.fori_loop(0, chunks, add_chunk, (nothing, failures))
    return pull(total)[0], prices, failures


def _values(
    plant: tuple[Model, Policy, AnyArray, Mesh], table: Array, noise: Array
) -> tuple[Array, Array, Array]:
    """Each batch's cost, its limits at the check points, and their worst: NaN if it failed."""
    width = min(lane_width(plant[0], 0, many=True), len(table))

    def chunk(rows: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        run = closed_loop(*plant, *rows)
        return lanes_first((run.cost, run.limits, run.worst + 0 * run.cost))

    chunks = tuple(each.reshape(-1, width, *each.shape[1:]) for each in (table, noise))
    return jax.tree.map(lambda a: a.reshape(len(table), *a.shape[2:]), jax.lax.map(chunk, chunks))


def _in_policy(policy: Policy, measured: Array, slopes: Array) -> Policy:
    """A gradient in the policy, from the `slopes` (batch, interval, input) in its commands.

    Those include what feedback does afterwards, so the measurements count as given.
    """
    seen = jnp.column_stack([jnp.ones(len(measured)), measured.reshape(len(measured), -1)]).T

    def commands(policy: Policy) -> Array:
        return jax.vmap(lambda k: command(jnp, policy, k, seen))(jnp.arange(measured.shape[1]))

    return jax.vjp(commands, policy)[1](lanes_last(slopes))[0]
