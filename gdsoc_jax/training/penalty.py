"""The penalty on a batch's limits: Huber's function of each one's peak, from a threshold up.

Only the peak over the check points decides whether a batch breaks a limit, and it does not matter
by how much. So the penalty is on the peak alone, and grows linearly beyond a knee. A quadratic
penalty on every check point gave a few batches most of the gradient's variance. Without the
knee, `polymerisation` lost up to 6 % more. The trust radius stands in for it: without both,
`phycocyanin` lost four times as much.
"""

from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from gdsoc_jax.model.equations import Model
from gdsoc_jax.runtime.arrays import AnyArray
from gdsoc_jax.simulation.rollout import broken_from_start

Limits = Float[AnyArray, "*batch row"]
Peaks = Float[AnyArray, "*batch limit"]

# The value of an inequality that does not count.
_SLACK = -1e100


class Penalty(NamedTuple):
    stiffness: Float[AnyArray, " limit"]
    """ρ, the curvature between the threshold and the knee."""
    threshold: Float[AnyArray, " limit"]
    knee: Float[AnyArray, " limit"]
    excused: Bool[AnyArray, " limit"]
    """Whether batches that break the limit in their initial state are left out."""

    @classmethod
    def none(cls, model: Model) -> "Penalty":
        zero = np.zeros(len(model.limits))
        return cls(zero, zero, zero, zero > 0)

    def of_batches(self, xp: ModuleType, model: Model, limits: Limits) -> AnyArray:
        peaks = self.peaks(xp, model, limits)
        excess = self.excess(xp, peaks)
        return (excess * (peaks - self.threshold - excess / 2)) @ self.stiffness

    def excess(self, xp: ModuleType, peaks: Peaks) -> Peaks:
        """The penalty's derivative, over ρ."""
        return xp.clip(peaks, self.threshold, self.knee) - self.threshold

    def peaks(self, xp: ModuleType, model: Model, limits: Limits) -> Peaks:
        """Without what is excused, and the rows that the initial state alone decides."""
        decided = broken_from_start(model, np.ones(model.limit_rows))
        excused = broken_from_start(model, xp.asarray(limits)) & self.excused
        return xp.where(excused, _SLACK, peaks_of(xp, model, limits, decided))


def peaks_of(xp: ModuleType, model: Model, limits: Limits, skip: np.ndarray | int = 0) -> Peaks:
    """The largest value of each limit, from one for each inequality. Some may `skip` the first."""
    ending, names = len(model.terminal_limits.names), len(model.path_limits.names)
    firsts = (np.arange(ending + names) + names * skip)[ending:]
    path = [limits[..., first::names].max(-1, keepdims=True, initial=_SLACK) for first in firsts]
    return xp.concatenate([limits[..., :ending], *path], axis=-1)
