"""Find the times at which something happens in a model, so that a mesh can stop at each.

A stop on a jump keeps every step smooth. A stop in the middle of a narrow pulse shows the pulse to
the error estimate, which then resolves it. Each scenario finds its own, as they may move with it.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from gdsoc_jax.model.equations import EDGE, Model
from gdsoc_jax.model.marks import Mark, marks_of
from gdsoc_jax.model.tracing import Equations
from gdsoc_jax.runtime.arrays import Scalars
from gdsoc_jax.runtime.chunks import map_rows
from gdsoc_jax.simulation.lanes import Lanes

# The stretch ahead is cut into this many cells, and then the first cell with a change, and so on.
CELLS, _LEVELS = 256, 6
# More events than this in one interval are not followed one by one.
MOST_EVENTS = 1000
# A limit that jumps is read on its far side too, this many edges later.
_BEYOND = 8

Times = Float[Array, " scenario"]


def next_event(
    model: Model, p: Lanes, t: Times, end: Times
) -> tuple[Times, Bool[Array, " scenario"]]:
    """The first event after t, or else `end`, and whether it is an event."""
    edge = EDGE * model.signals.duration / model.signals.intervals
    changed = functools.partial(_changed, _functions(model), model.events, p, t + edge)
    shares = (np.arange(1, CELLS + 1) / CELLS)[:, None]

    def narrowed(state: tuple) -> tuple:
        low, high, _, level = state
        times = jnp.where(shares < 1, low + shares * (high - low), high)
        differs = changed(times)
        after = jnp.where(differs, times, high).min(0)
        return jnp.where(times < after, times, low).max(0), after, differs.any(0), level + 1

    first = (t + edge, jnp.maximum(end - edge, t + edge), jnp.ones(len(t), bool), 0)
    _, when, found, _ = jax.lax.while_loop(lambda s: s[2].any() & (s[3] < _LEVELS), narrowed, first)
    beyond = t + _BEYOND * edge
    jumped = _changed([model.path_limits], (), p, t - edge, (t + edge)[None])[0] & (beyond < end)
    return jnp.where(jumped, beyond, jnp.where(found, when, end)), jumped | found


def most_events(model: Model, table: np.ndarray) -> int | None:
    """The most events inside one interval, in any of these scenarios; None if none has any.

    It is 0 where they have none, but another scenario might.
    """
    if model.kind != "continuous":
        return None
    moving: list[bool] = []

    def look(t: Array, p: Scalars) -> None:
        moving.extend(mark.moves for mark in _marks(_functions(model), model.events, t, p))

    if model.events or any(any(each.depends_on(slice(1))) for each in _functions(model)):
        jax.eval_shape(look, 0.0, (0.0,) * len(model.parameters))
    if not moving:
        return None
    p = np.broadcast_to(table, (len(table), model.signals.intervals, table.shape[2]))
    count = int(map_rows(_count, model.replace(adaptive=False), None, p, 16).max())
    return count if count or any(moving) else None


def _count(model: Model, shared: None, table: Array) -> Array:
    span, width = model.signals.duration / model.signals.intervals, len(table)

    def in_interval(now: tuple[Array, Lanes]) -> Array:
        k, p = now

        def onward(state: tuple[Array, ...]) -> tuple[Array, Array, Array]:
            t, found = next_event(model, p, state[0], jnp.full(width, (k + 1) * span))
            return t, found, state[2] + found

        first = (jnp.full(width, k * span), jnp.ones(width, bool), jnp.zeros(width, int))
        return jax.lax.while_loop(lambda s: (s[1] & (s[2] <= MOST_EVENTS)).any(), onward, first)[2]

    each = (np.arange(model.signals.intervals, dtype=float), jnp.moveaxis(table, 0, -1))
    return jax.lax.map(in_interval, each).T


def _functions(model: Model) -> list[Equations]:
    return [each for each in (model.advance, model.running, model.path_limits) if each]


def _marks(
    functions: Sequence[Equations], named: Sequence[float], t: Array, p: Scalars
) -> list[Mark]:
    marks = [mark for function in functions for mark in marks_of(function, t, p)]
    return marks + [Mark(t >= np.array(named), False)] * bool(named)


def _changed(
    functions: Sequence[Equations],
    named: Sequence[float],
    p: Lanes,
    since: Times,
    times: Float[Array, "time scenario"],
) -> Bool[Array, "time scenario"]:
    """Whether any mark at each of `times` differs from what it was at `since`."""

    def at(t: Array, p: Scalars) -> list[Array]:
        marks = _marks(functions, named, t, p)
        return [jnp.nan_to_num(jnp.asarray(mark.value, float)) for mark in marks]

    def one(p: Scalars, since: Array, times: Array) -> Array:
        differs = jnp.zeros(len(times), bool)
        for now, before in zip(jax.vmap(at, (0, None))(times, p), at(since, p), strict=True):
            differs |= (now != before).reshape(len(times), -1).any(1)
        return differs

    return jax.vmap(one, (0, 0, 1), 1)(tuple(p), since, times)
