"""Steps of stochastic gradient descent on the closed loop, in compiled code.

XLA keeps work this small on one core, so two walkers each take a stretch of steps on half the
batches, and then meet at their mean. Only that crosses to the host.
"""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from gdsoc_jax.closed_loop.actuators import Actuators
from gdsoc_jax.closed_loop.loop import closed_loop, sensitivity
from gdsoc_jax.law.policy import Network, Policy, command, gains_of
from gdsoc_jax.model.equations import Mesh, Model
from gdsoc_jax.model.noise import Noise, readings
from gdsoc_jax.quadratic.whitening import Basis
from gdsoc_jax.runtime import kernels
from gdsoc_jax.runtime.arrays import AnyArray
from gdsoc_jax.runtime.chunks import map_rows
from gdsoc_jax.simulation.rollout import lane_widths, lanes_first, lanes_last
from gdsoc_jax.training.chance import Penalty
from gdsoc_jax.training.neural import Neural

if TYPE_CHECKING:
    from optax import GradientTransformation

WALKERS = 2
STRETCH = 10
# With limits, a step takes gradients of this many of its batches, chosen by their penalty.
GRADIENTS = 64
# The weight of a batch with no penalty in that choice, where the mean penalty adds one.
_FOR_COST = 0.4
# A batch's gradient is wild at this many times the least of the longest sixteenth.
_WILD = 4.0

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
    actuators: Actuators
    mesh: Mesh
    noise: Noise
    penalty: Penalty | None
    on_cost: Float[AnyArray, ""]
    """The cost's weight beside the penalty."""
    leak: Float[AnyArray, ""]
    """The share of its input's gradient that a stuck move gets, if that leads off the bound."""
    weights: Point
    """They bring the gradient to unit size."""
    rates: Point
    """The step for such a gradient."""

    def of(self, penalty: Penalty) -> "Course":
        """For the gradient of this penalty alone."""
        return self._replace(penalty=penalty, on_cost=np.array(0.0), leak=np.array(0.0))


class Walker(NamedTuple):
    point: Point
    memory: list[AnyArray]
    """The optimizer's."""


class Trail(NamedTuple):
    """What each step found."""

    points: Float[AnyArray, "step coordinate"]
    gradients: Float[AnyArray, "step move signal"]
    """In H."""
    failures: Int[AnyArray, " step"]
    """Batches that went NaN and gave no gradient."""


def at_rest(coordinates: Coordinates, point: Point) -> Walker:
    return Walker(point, kernels.call(_no_memory, coordinates.linear, point))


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


def _optimizer() -> "GradientTransformation":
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


def _walk(
    model: Model, shared: tuple[Course, Walker, Array, Array], rows: tuple[Array, Array]
) -> tuple[Walker, Trail]:
    (course, first, paces, count), (tables, seed) = shared, jax.tree.map(lambda a: a[0], rows)
    optimizer, linear = _optimizer(), course.coordinates.linear
    memory_tree = jax.tree.structure(optimizer.init(_parts(linear, first.point)))
    shape = (tables.shape[1], model.signals.intervals)

    def step(index: Array, carry: tuple[Walker, Trail]) -> tuple[Walker, Trail]:
        walker, trail = carry
        key, choice = jax.random.split(jax.random.fold_in(jax.random.key(seed), index))

        def normal(stream: int, size: tuple[int, int]) -> Array:
            own = jax.random.fold_in(key, stream) if stream else key
            return jax.random.normal(own, (shape[0], *size), jnp.float32)

        table = jnp.broadcast_to(tables[index], (*shape, tables.shape[-1]))
        noise = jnp.asarray(course.noise.errors(jnp, shape[1], normal))
        (H, network), pull = jax.vjp(course.coordinates.at, walker.point)
        in_law, failures = _gradient(model, course, H, network, table, noise, choice)
        parts, memory = optimizer.update(
            _parts(linear, pull(in_law)[0] * course.weights),
            jax.tree.unflatten(memory_tree, walker.memory),
        )
        direction = jnp.concatenate([parts["linear"], parts["neural"]])
        point = walker.point - paces[index] * course.rates * direction
        found = Trail(point, in_law[0], failures)
        trail = jax.tree.map(lambda old, new: old.at[index].set(new), trail, found)
        return Walker(point, jax.tree.leaves(memory)), trail

    blank = Trail(
        jnp.zeros((STRETCH, *first.point.shape)),
        jnp.zeros((STRETCH, *course.coordinates.H.shape)),
        jnp.zeros(STRETCH, int),
    )
    last = jax.lax.fori_loop(0, count, step, (first, blank))
    return jax.tree.map(lambda a: a[None], last)


def _gradient(
    model: Model,
    course: Course,
    H: AnyArray,
    network: Network | None,
    table: Array,
    noise: Array,
    key: Array,
) -> tuple[tuple[Array, Network | None], Array]:
    """The gradient of the mean cost and penalty on these batches, and the number that failed."""
    policy, pull = jax.vjp(
        lambda H, network: Policy(gains_of(model.signals, H), network), H, network
    )
    plant, count, penalty = (
        (model, policy, course.actuators, course.mesh),
        len(table),
        course.penalty,
    )
    weights, failures = jnp.full((count, 1), course.on_cost / count), jnp.array(0)
    if penalty:
        # Values are cheap, and show which batches are worth a gradient.
        limits, sound = _limits(plant, table, noise)
        sizes = jnp.sqrt(jnp.where(sound, penalty.of_batches(jnp, model, limits), 0))
        rows, shares = _priority_sample(sizes / (sizes.mean() + 1e-300) + _FOR_COST, key)
        pressure = penalty.excess(jnp, model, limits[rows]) * penalty.stiffness[model.limit_of_row]
        weights = jnp.column_stack([weights[rows], pressure / count]) * shares[:, None]
        table, noise = table[rows], noise[rows]
        failures = (~sound).sum() - (~sound[rows]).sum()

    def of_chunk(rows: tuple[Array, Array, Array]) -> tuple[Array, ...]:
        slopes, run = sensitivity(*plant, *rows)
        return slopes, *lanes_first((run.cost, run.measurements, run.sides))

    width = lane_widths(model, 1)[1]
    slopes, cost, measured, sides = _by_chunks(of_chunk, (table, noise, weights), width)
    good = jnp.isfinite(cost) & jnp.isfinite(slopes).all((1, 2))
    measured = readings(measured, noise, len(model.signals.inputs))
    slopes, measured = (jnp.where(good[:, None, None], a, 0) for a in (slopes, measured))
    scale = np.array(model.signals.scale)
    slopes = _in_commands(_tamed(slopes * scale) / scale, sides, course.leak)
    return pull(_in_policy(policy, measured, slopes)), failures + (~good).sum()


def _tamed(slopes: Array) -> Array:
    """Shorten the few that are wild, as near a pole of the model, lest they drown the rest."""
    lengths = jnp.sqrt((slopes**2).sum((1, 2), keepdims=True))
    most = _WILD * jnp.sort(lengths.ravel())[-1 - len(slopes) // 16]
    return slopes * jnp.where((lengths > most) & (most > 0), most / lengths, 1)


def _in_commands(slopes: Array, sides: Array, leak: AnyArray) -> Array:
    """Slopes in the commands, from those in the inputs. `sides` is −1 or 1 where those are clipped.

    A command past its bound has no effect, so it would stay there even where the input is better
    off inside. A move is stuck if that pull outweighs all that its free batches feel, and is then
    drawn back.
    """
    inward, felt = (slopes * sides).sum(0), jnp.abs(slopes * (sides == 0)).sum(0)
    return slopes * jnp.where(sides == 0, 1, leak * (inward > felt))


def _priority_sample(sizes: Array, key: Array) -> tuple[Array, Array]:
    """`GRADIENTS` rows, likelier as they are larger, and weights that make their sum unbiased.

    After Duffield, Lund and Thorup (2007).
    """
    priorities, rows = jax.lax.top_k(
        sizes / (1 - jax.random.uniform(key, sizes.shape)), GRADIENTS + 1
    )
    return rows[:-1], jnp.maximum(priorities[-1] / sizes[rows[:-1]], 1)


def _limits(
    plant: tuple[Model, Policy, Actuators, Mesh], table: Array, noise: Array
) -> tuple[Array, Array]:
    """Each batch's limits at the check points, and whether it is free of NaN."""

    def chunk(rows: tuple[Array, Array]) -> tuple[Array, Array]:
        run = closed_loop(*plant, *rows)
        return lanes_first((run.limits, jnp.isfinite(run.cost)))

    return _by_chunks(chunk, (table, noise), lane_widths(plant[0], 0)[1])


def _by_chunks(function: Callable[[Any], Any], arrays: tuple[Array, ...], width: int) -> Any:
    """`function` of the arrays' rows, `width` at a time."""
    count = len(arrays[0])
    chunks = tuple(each.reshape(-1, math.gcd(width, count), *each.shape[1:]) for each in arrays)
    return jax.tree.map(lambda a: a.reshape(count, *a.shape[2:]), jax.lax.map(function, chunks))


def _in_policy(policy: Policy, measured: Array, slopes: Array) -> Policy:
    """A gradient in the policy, from the `slopes` (batch, interval, input) in its commands.

    Those include what feedback does afterwards, so the measurements count as given.
    """
    seen = jnp.column_stack([jnp.ones(len(measured)), measured.reshape(len(measured), -1)]).T

    def commands(policy: Policy) -> Array:
        return jax.vmap(lambda k: command(jnp, policy, k, seen))(jnp.arange(measured.shape[1]))

    return jax.vjp(commands, policy)[1](lanes_last(slopes))[0]
