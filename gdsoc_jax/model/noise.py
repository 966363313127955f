"""The errors of a process's sensors and actuators: to draw, to apply, and as a covariance."""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from gdsoc_jax.model.process import Process
from gdsoc_jax.runtime.arrays import A, AnyArray

Normal = Callable[[int, tuple[int, int]], AnyArray]
"""Standard normal draws (batch, *shape), from one of several independent streams."""


class Noise(NamedTuple):
    """Standard deviations. A kind of error that no sensor has is None, and costs nothing."""

    white: Float[AnyArray, " name"]
    """Of one interval's measurements and inputs."""
    bias: Float[AnyArray, " measurement"] | None
    relative: Float[AnyArray, " measurement"] | None

    @classmethod
    def of(cls, process: Process) -> "Noise":
        def each(kind: str) -> np.ndarray | None:
            sensors = map(process.sensors.get, process.measurements)
            values = np.array([getattr(sensor, kind, 0.0) for sensor in sensors])
            return values if values.any() else None

        return cls(process.deviations, each("bias"), each("relative"))

    def errors(
        self, xp: ModuleType, intervals: int, normal: Normal
    ) -> Float[AnyArray, "batch interval error"]:
        """What is added to each measurement and input; then any relative errors."""
        errors = normal(0, (intervals, len(self.white))) * self.white
        if self.bias is not None:
            offsets = normal(1, (1, len(self.bias))) * self.bias
            errors += xp.pad(offsets, [(0, 0), (0, 0), (0, len(self.white) - len(self.bias))])
        if self.relative is not None:
            shares = normal(2, (intervals, len(self.relative))) * self.relative
            errors = xp.concatenate([errors, shares], axis=-1)
        return errors


def readings(true: A, errors: A, inputs: int) -> A:
    """What the sensors show, from (…, n_y) and `Noise.errors` with so many inputs."""
    count = true.shape[-1]
    if errors.shape[-1] > count + inputs:
        true = true * (1 + errors[..., count + inputs :])
    return true + errors[..., :count]
