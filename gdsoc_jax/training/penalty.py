"""The quadratic penalty on a batch's limits: ½ρ·(g + margin)₊², summed over its check points."""

from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from gdsoc_jax.model.equations import Model
from gdsoc_jax.runtime.arrays import A, AnyArray
from gdsoc_jax.simulation.rollout import broken_from_start

Limits = Float[AnyArray, "*batch row"]


class Penalty(NamedTuple):
    stiffness: Float[AnyArray, " limit"]
    """ρ."""
    margin: Float[AnyArray, " limit"]
    excused: Bool[AnyArray, " limit"]
    """Whether batches that break the limit in their initial state are left out."""

    @classmethod
    def none(cls, model: Model) -> "Penalty":
        zero = np.zeros(len(model.limits))
        return cls(zero, zero, zero > 0)

    def of_batches(self, xp: ModuleType, model: Model, limits: Limits) -> AnyArray:
        return self.excess(xp, model, limits) ** 2 @ self.stiffness[model.limit_of_row] / 2

    def excess(self, xp: ModuleType, model: Model, limits: Limits) -> Limits:
        excess = xp.maximum(limits + self.margin[model.limit_of_row], 0)
        return xp.where(self.left_out(model, xp.asarray(limits)), 0, excess)

    def left_out(self, model: Model, limits: Float[A, "*batch row"]) -> Bool[A, "*batch row"]:
        """What is excused, and the rows that the initial state alone decides."""
        excused = broken_from_start(model, limits) & self.excused
        decided = np.zeros(model.limit_rows, bool)
        decided[: len(model.limits)] = broken_from_start(model, np.ones(model.limit_rows))
        return excused[..., model.limit_of_row] | decided
