"""Where each scenario steps next: the plain Newton step if it breaks nothing, or else a QP's."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gdsoc_jax.model.equations import Model
from gdsoc_jax.optimum.active_set import from_active_set
from gdsoc_jax.optimum.interior_point import from_inside
from gdsoc_jax.optimum.moves import evened, evened_hessian
from gdsoc_jax.optimum.packing import packing_of
from gdsoc_jax.optimum.problem import Expansion, by_name
from gdsoc_jax.optimum.subproblem import QpStep, Subproblem
from gdsoc_jax.runtime.chunks import chunk_width, compile_ahead, map_rows
from gdsoc_jax.runtime.linalg import each
from gdsoc_jax.runtime.records import put, take

# A multiplier below this share of its neighbour's in time is only that one's echo.
_FAINT = 1e-3


class Region(NamedTuple):
    """Where a step starts and how far it may go. `v` holds the scaled inputs."""

    v: Float[np.ndarray, "scenario move"]
    radius: Float[np.ndarray, " scenario"]
    multipliers: Float[np.ndarray, "scenario row"]
    scale: Float[np.ndarray, " scenario"]
    """A typical change of the cost."""
    unit: Float[np.ndarray, "scenario limit"]
    """For each named limit, the most that one move over its whole range changes it."""


def units_of(model: Model, at: Expansion) -> np.ndarray:
    return np.where(at.steepness > 0, at.steepness, np.abs(by_name(model, at.limits)) + 1e-300)


def scaled_prices(model: Model, region: Region, multipliers: np.ndarray) -> np.ndarray:
    """Each named limit's total multiplier, as the QP sees it."""
    return by_name(model, multipliers, "sum") * region.unit / region.scale[:, None]


def predicted_limits(at: Expansion, step: np.ndarray) -> np.ndarray:
    return at.limits + (at.normals @ step[:, :, None])[:, :, 0]


def direction(model: Model, region: Region, at: Expansion) -> QpStep:
    lower, upper = model.signals.scaled_bounds
    target = region.v + at.step
    inside = (target >= lower) & (target <= upper) & (np.abs(at.step) <= region.radius[:, None])
    plain = inside.all(1) & (predicted_limits(at, at.step) <= 0).all(1)
    curvature = -np.einsum("sm,sm->s", at.gradient, at.step)
    found = QpStep(at.step.copy(), np.zeros_like(at.limits), curvature, np.ones(len(plain)))
    if len(rows := np.flatnonzero(at.finite & ~plain)):
        put(found, rows, subproblem(model, take(region, rows), take(at, rows)))
    return found


def subproblem(model: Model, region: Region, at: Expansion) -> QpStep:
    """The QP's step, with its multipliers and curvature in the units of the cost."""
    signals, names = model.signals, model.constraint_of_row
    lower, upper = signals.scaled_bounds
    radius = region.radius[:, None]
    unscaled = Subproblem(
        hessian=evened_hessian(signals, packing_of(signals).scaled(at.hessian)),
        gradient=evened(signals, at.gradient),
        normals=evened(signals, at.normals),
        limits=at.limits,
        lower=np.maximum(lower - region.v, -radius),
        upper=np.minimum(upper - region.v, radius),
        held_moves=at.held,
        held_limits=_peaks(model, region.multipliers),
    )
    rows = (unscaled, region.scale, region.unit[:, names], np.arange(len(radius)))
    return map_rows(_solve_all, None, _layout(model), rows, _width(model))


def prepare_subproblem(model: Model) -> None:
    """Have it compiled on another core while the derivatives are."""
    moves, limits = np.zeros((1, model.signals.shape[0])), np.zeros((1, model.constraint_rows))
    hessian, normals = moves[:, :, None] * moves, limits[:, :, None] * moves
    blank = Subproblem(hessian, moves, normals, limits, moves, moves, moves > 0, limits > 0)
    rows = (blank, np.ones(1), limits, np.arange(1))
    compile_ahead(_solve_all, None, _layout(model), rows, _width(model))


def _layout(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """The named limit that each row belongs to, and its neighbours in time."""
    return np.eye(len(model.constraints))[model.constraint_of_row], _neighbours(model)


def _width(model: Model) -> int:
    moves = model.signals.shape[0]
    return chunk_width(8 * moves * (moves + model.constraint_rows), 8)


def _neighbours(model: Model) -> np.ndarray:
    """For each row, the same limit's rows just before and after it; itself where there is none."""
    rows, along = np.arange(model.constraint_rows), len(model.path_limits.names)
    both, ending = np.stack([rows - along, rows + along]), len(model.terminal_limits.names)
    on_path = (np.minimum(rows, both) >= ending) & (np.maximum(rows, both) < model.limit_rows)
    return np.where(on_path, both, rows)


def _peaks(model: Model, multipliers: np.ndarray) -> np.ndarray:
    """The rows believed to bind. Predicted multipliers have faint ones around each true one."""
    return multipliers > _FAINT * multipliers[:, _neighbours(model)].max(1)


def _solve_all(
    static: None, shared: tuple[Array, Array], rows: tuple[Subproblem, Array, Array, Array]
) -> QpStep:
    (members, neighbours), numbers = shared, rows[-1]

    def one(given: Subproblem, scale: Array, unit: Array, padding: Array) -> QpStep:
        out_of_reach = -2.0 * len(given.lower) * (given.upper - given.lower).max()
        problem = given._replace(
            hessian=given.hessian / scale,
            gradient=given.gradient / scale,
            normals=given.normals / unit[:, None],
            limits=jnp.maximum(given.limits / unit, out_of_reach),
        )
        found, solved = from_active_set(problem, neighbours)
        found = jax.lax.cond(solved | padding, lambda: found, lambda: from_inside(problem, members))
        return found._replace(
            multipliers=found.multipliers * scale / unit, curvature=found.curvature * scale
        )

    return each(one, *rows[:-1], numbers == jnp.append(-1, numbers[:-1]))
