"""From a law's commands to the inputs that the plant gets."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from gdsoc_jax.model.signals import Signals
from gdsoc_jax.runtime.arrays import AnyArray
from gdsoc_jax.simulation.derivatives import Vector

Before = Float[Array, "2 input"]
"""The last interval's scaled inputs: as the controller sent them, and as the plant got them."""


class Actuators(NamedTuple):
    """In the user's units."""

    bounds: Float[AnyArray, "2 input"]
    """The law's, as its controller clips, within the plant's."""
    own_bounds: Float[AnyArray, "2 input"]
    """The law's."""
    rates: Float[AnyArray, "2 input"] | None
    """The law's and the plant's, if either has any."""
    before_noise: Float[AnyArray, "2 input"] | None = None
    """What a command is clipped to before the input noise is added, if anything."""

    @classmethod
    def of(cls, law: Signals, plant: Signals) -> "Actuators":
        own = np.array([law.lower, law.upper])
        rates = np.array([law.rate_limits, plant.rate_limits]) if law.rates or plant.rates else None
        return cls(np.clip(own, plant.lower, plant.upper), own, rates)

    def noisy_at_bounds(self) -> "Actuators":
        """Those whose noise moves an input off its bound, however far past it the command is."""
        return self._replace(before_noise=self.own_bounds)

    def move(
        self, scale: np.ndarray, k: Array, command: Vector, error: Vector | float, before: Before
    ) -> tuple[Before, Int[Array, " input"]]:
        """Interval k's inputs, and the side from which each was clipped.

        The controller limits the rate of its own commands. The plant gets command − error, clipped
        to its own rates and the bounds. So a command far past a bound gives exactly that bound.
        """
        if self.before_noise is not None:
            command = jnp.clip(command, *self.before_noise)
        lower, upper = self.bounds / scale
        wanted = limited = (command - error) / scale
        sent = before[0]
        if self.rates is not None:
            most = jnp.where(k > 0, self.rates, np.inf) / scale
            sent = jnp.clip(command / scale, before[0] - most[0], before[0] + most[0])
            limited = jnp.clip(sent - error / scale, before[1] - most[1], before[1] + most[1])
            sent = jnp.clip(sent, *self.own_bounds / scale)
        inputs = jnp.clip(limited, lower, upper)
        return jnp.stack([sent, inputs]), _side(wanted, limited, lower, upper)


def _side(wanted: Vector, limited: Vector, lower: AnyArray, upper: AnyArray) -> Array:
    # Compiled code may round two equal expressions differently, which must not count as clipping.
    slack = 1e-12 * jnp.minimum(upper - lower, 1 + jnp.abs(limited))
    above = (limited > upper) | (wanted > limited + slack)
    return above.astype(np.int8) - ((limited < lower) | (wanted < limited - slack))
