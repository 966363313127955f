"""The rules by which Newton's method leaves a scenario: converged, or stuck."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from gdsoc_jax.model.equations import Model
from gdsoc_jax.optimum.direction import Region, scaled_prices
from gdsoc_jax.optimum.merit import SUFFICIENT, Merit, Moved
from gdsoc_jax.optimum.problem import Expansion, Problem
from gdsoc_jax.optimum.subproblem import QpStep

# What one more step may promise, as a share of the cost. Derivatives are those before that step,
# so they are right to about its square root: as good as integration makes them, or else better.
_TOLERANCE = {"adaptive": 1e-9, "continuous": 1e-10, "discrete": 1e-13, "steady": 1e-13}
# Where the cost is zero, this share of its curvature stands in for that.
_LEAST_TOLERANCE = 1e-23
# How far a limit that cannot be met is missed need only be known to this share.
_MISS_TOLERANCE = 1e-6
# In a flat, curved valley, or under rounding in the user's cost, the last digits never come. A
# step is slight if it promises this many tolerances, and its slope would give these over the range.
_SLIGHT, _GENTLE = 1e3, 3e4
# So is one that promises this share of what a change of mesh can do.
_WITHIN_JUMP = 0.1
# After a few slight steps, or ones that only noise let through, the point is as good as it gets.
_FEW_STALLS, _MOST_STALLS = 3, 10
# A step of this share of the box was cut short by it.
_AT_THE_BOX = 0.99
# As shares of the inputs' ranges: a step that is only rounding, and a retreat that has ended.
_NO_STEP, _NO_RETREAT = 1e-12, 1e-10
# The relative change at which multipliers have settled, on an even and on an adaptive mesh.
_SETTLED, _SETTLED_ADAPTIVE = 1e-5, 1e-4

Mask = Bool[np.ndarray, " scenario"]
Counts = Int[np.ndarray, " scenario"]


class Promise(NamedTuple):
    """What the quadratic model expects of the next step."""

    stationary: Mask
    """Nothing beyond the tolerance."""
    slight: Mask
    """So little that a few such steps end the search."""


def promise_of(
    problem: Problem, region: Region, at: Expansion, qp: QpStep, merit: Merit, slack: float
) -> Promise:
    tolerance, promised = _tolerance(problem, region, at, merit, slack), np.abs(merit.promised)
    length = np.abs(qp.step).max(1)
    # A step that the box cut short promises less than the whole way would.
    reach = np.where(length > _AT_THE_BOX * region.radius, np.minimum(region.radius, 1), 1)
    stationary = (promised <= tolerance * reach) | (length <= _NO_STEP * reach)
    small = promised <= np.maximum(max(_SLIGHT / slack, 1) * tolerance, _WITHIN_JUMP * merit.jump)
    gentle = promised <= np.maximum(_GENTLE / slack * tolerance, merit.jump) * reach
    return Promise(at.finite & stationary, at.finite & small & gentle)


def prices_settled(model: Model, region: Region, qp: QpStep, slack: float) -> Mask:
    """The Hessian is the Lagrangian's, so it is right only once the multipliers are."""
    prices = scaled_prices(model, region, qp.multipliers)
    shift = scaled_prices(model, region, np.abs(qp.multipliers - region.multipliers))
    allowed = (_SETTLED_ADAPTIVE if model.adaptive else _SETTLED) * np.sqrt(slack)
    return shift.sum(1) <= allowed * prices.sum(1)


def stalled(promise: Promise, merit: Merit, moved: Moved) -> Mask:
    """The step was slight, or passed the line search only by the allowance for noise."""
    return promise.slight | (moved.fallen < SUFFICIENT * moved.share * merit.promised)


def stuck(
    at: Expansion, moved: Moved, stalls: Counts, from_sound: Float[np.ndarray, "scenario move"]
) -> Mask:
    """No step helps; or derivatives are NaN all the way back to the last sound point."""
    cornered = np.abs(from_sound).max(1) < _NO_RETREAT
    return np.where(at.finite, (moved.share == 0) | (stalls >= _MOST_STALLS), cornered)


def converged(promise: Promise, priced: Mask, stuck: Mask, stalls: Counts) -> Mask:
    as_good_as_it_gets = promise.slight & (stuck | (stalls >= _FEW_STALLS))
    return (promise.stationary & priced) | as_good_as_it_gets


def _tolerance(
    problem: Problem, region: Region, at: Expansion, merit: Merit, slack: float
) -> Float[np.ndarray, " scenario"]:
    """The promise below which a step is not worth checking."""
    size = problem.cost_scale or np.minimum(region.scale, np.abs(at.cost))
    kind = "adaptive" if problem.model.adaptive else problem.model.kind
    tolerance = slack * _TOLERANCE[kind] * size + _LEAST_TOLERANCE * region.scale
    return tolerance + _MISS_TOLERANCE * merit.left
