"""Steps of stochastic gradient descent on the closed loop.

A step simulates new batches, takes each one's gradient in its commands by an adjoint pass, and
hands their mean to Optax. What is whitened takes a Newton step, or Polyak's step if that is
shorter: SPS_max of Loizou et al. (2021). A neural term's input weights take Adam's.
"""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gdsoc_jax.closed_loop.loop import Batches, Loop
from gdsoc_jax.law.law import Law
from gdsoc_jax.law.policy import Network, Policy, command, gains_of
from gdsoc_jax.model.signals import Signals
from gdsoc_jax.quadratic.whitening import Basis
from gdsoc_jax.runtime import kernels
from gdsoc_jax.runtime.arrays import AnyArray
from gdsoc_jax.training.coarse import CoarseModel
from gdsoc_jax.training.neural import Neural
from gdsoc_jax.training.penalty import Penalty
from gdsoc_jax.training.survey import Survey

if TYPE_CHECKING:
    from optax import GradientTransformationExtraArgs


class Rule(NamedTuple):
    """How long a step is."""

    newton: float = 1.0
    """The fraction of a Newton step."""
    polyak: float = 0.4
    """The most that it may promise to gain, as a fraction of the loss.

    So a huge gradient, as near a pole of the model, gives a short step. With no such cap,
    `haldane_bioreactor` lost up to 8 % more.
    """
    radius: float = 0.06
    """The trust radius: the root mean square change of a command, as a fraction of its range.

    It shortens most steps on `polymerisation`, which lost up to 10 % more without it.
    """
    inner: float = 0.03
    """Adam's rate for a neural term's input weights."""
    inner_cost: float = 0.02
    """The most that their step may cost by the curvature, as a fraction of the loss."""


_RULE = Rule()
# The fraction of its input's gradient that a clipped command may get, as in a leaky ReLU. With
# none, a move that is always clipped stays so, and `phycocyanin` missed its risk with every seed.
_LEAK = 0.3

Weights = tuple[Float[AnyArray, "move signal"], Network | None]
Point = dict[str, Array]
"""A change of a law: "whitened" in H and a neural term's output weights, and "inner"."""


class Descent(NamedTuple):
    """A round of steps."""

    loss: float
    neural: Neural | None
    memory: list[AnyArray]
    """The optimizer's."""

    @classmethod
    def of(cls, loss: float, neural: Neural | None) -> "Descent":
        inner = np.zeros(neural.sizes[0] if neural else 0)
        return cls(loss, neural, kernels.call(_no_memory, None, inner))

    def step(
        self, sample: Survey, gradients: np.ndarray, basis: Basis, rate: float
    ) -> tuple[Law, "Descent"]:
        """From the sample's law. `rate` is a factor on the step."""
        law, scalars = sample.law, np.array([rate, *_RULE])
        weights, memory = kernels.call(
            _step, law.signals, self, (law.H, law.network), basis, scalars, sample.seen, gradients
        )
        H, network = jax.tree.map(np.array, weights)
        return dataclasses.replace(law, H=H, network=network), self._replace(memory=memory)


@np.errstate(all="ignore")
def gradients_of(
    law: Law, coarse: CoarseModel, penalty: Penalty | None, batches: Batches, leaky: bool
) -> tuple[Survey, np.ndarray]:
    """The batches, and gradients of their mean cost and penalty in the commands.

    A batch with no gradient has a NaN cost.
    """
    model = coarse.model
    weights = np.tile(np.eye(1, 1 + model.limit_rows), (len(batches), 1))
    gradients, run = Loop.of(model, law).sensitivity(
        batches, weights, coarse.mesh, penalty or Penalty.none(model)
    )
    good = np.isfinite(run.cost + gradients.sum((1, 2)))
    gradients[~good], run.cost[~good] = 0, np.nan
    gradients = _in_commands(gradients, run.sides, _LEAK * leaky)
    return Survey(law, batches, run), gradients / len(batches)


def _optimizer(rule: Rule) -> "GradientTransformationExtraArgs":
    import optax

    transforms = {
        "whitened": optax.scale_by_polyak(max_learning_rate=rule.newton),
        "inner": optax.scale_by_adam(b1=0.8, b2=0.98),
    }
    return optax.partition(transforms, {name: name for name in transforms})


def _no_memory(_: None, inner: Array) -> list[Array]:
    return jax.tree.leaves(_optimizer(_RULE).init({"whitened": jnp.zeros(0), "inner": inner}))


def _step(
    signals: Signals,
    descent: Descent,
    weights: Weights,
    basis: Basis,
    scalars: Array,
    seen: Float[Array, "batch seen"],
    gradients: Float[Array, "batch interval input"],
) -> tuple[Weights, list[Array]]:
    """The law and the optimizer's memory after a step.

    `gradients` are in the commands. They include what feedback does afterwards, so the chain rule
    here takes the measurements as given.
    """
    (loss, neural, memory), (rate, *numbers) = descent, scalars
    rule, size, (inner, outer) = Rule(*numbers), len(basis.kept), neural.sizes if neural else (0, 0)
    here: Point = {"whitened": jnp.zeros(size + outer), "inner": jnp.zeros(inner)}

    def weights_at(point: Point) -> Weights:
        # In these units the loss is one, so that Optax's ε meets none of the user's.
        (H, network), (z, outer) = weights, jnp.split(point["whitened"] * jnp.sqrt(loss), [size])
        if neural and network:
            network, added = neural.changed(network, rule.inner * point["inner"], outer)
            z -= jax.linear_transpose(basis.expand, z)(added)[0]
        return H + basis.expand(z), network

    def commands_at(point: Point) -> Float[Array, "batch interval input"]:
        def of_interval(policy: Policy) -> Array:
            alone = jax.tree.map(lambda each: each[None], policy)
            return jax.vmap(lambda seen: command(jnp, alone, 0, seen))(seen)

        H, network = weights_at(point)
        return jax.vmap(of_interval, out_axes=1)(Policy(gains_of(signals, jnp.asarray(H)), network))

    commands, pull = jax.vjp(commands_at, here)
    optimizer = _optimizer(rule)
    state = jax.tree.unflatten(jax.tree.structure(optimizer.init(here)), memory)
    step, state = optimizer.update(pull(gradients / loss)[0], state, value=rule.polyak)
    if neural:
        moved = (commands_at(here | {"inner": -step["inner"]}) - commands).reshape(len(seen), -1)
        cost = ((moved @ neural.stiffness) * moved).sum(1).mean() / (2 * loss)
        step["inner"] /= jnp.sqrt(jnp.maximum(1, cost / rule.inner_cost))

    def after(length: Array | float) -> Point:
        return {name: -length * each for name, each in step.items()}

    change = (commands_at(after(1.0)) - commands) / np.array(signals.scale)
    length = rate * jnp.minimum(1, rule.radius / jnp.sqrt((change**2).mean(0).max()))
    return weights_at(after(length)), jax.tree.leaves(state)


def _in_commands(gradients: np.ndarray, sides: np.ndarray, leak: float) -> np.ndarray:
    """Gradients in the commands, from those in the inputs. `sides` is ±1 where those are clipped.

    A command past its bound has no effect, so it would stay there even where the input is better
    off inside. So where the inward gradient of a move's clipped batches outweighs the gradients of
    all its free ones, a fraction of it is let through.
    """
    inward, felt = (gradients * sides).sum(0), np.abs(gradients * (sides == 0)).sum(0)
    return gradients * np.where(sides == 0, 1, leak * (inward > felt))
