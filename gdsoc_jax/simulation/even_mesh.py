"""Integrate a chunk of jets with an explicit Runge–Kutta method, on an even mesh.

Such a method applied to the sensitivity equations gives the exact derivatives of the same method
applied to the states. So the jets are the state, and nothing is differentiated through the steps,
which is about five times faster. The mesh is fixed so that the cost is smooth in the inputs, and
the number of steps is an ordinary argument, so that changing it does not recompile.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from gdsoc_jax.model.equations import EDGE, Mesh, Model
from gdsoc_jax.runtime.arrays import Scalars, Time
from gdsoc_jax.simulation.hoisting import hoisted
from gdsoc_jax.simulation.jets import Apart, Jet, Jets
from gdsoc_jax.simulation.lanes import Lanes
from gdsoc_jax.simulation.tableau import Tableau, tableau_of


def integrate(
    model: Model, jets: Jets, begin: Time, first: Jet, inputs: Jet, p: Lanes, mesh: Mesh
) -> tuple[Jet, Array, Lanes]:
    """The jets at the end of an interval, its path limits at each check point, and their worst.

    `first` has the states, and then the running cost if there is one.
    """
    size, functions = len(model.states), [part for part in (model.advance, model.running) if part]
    length = model.signals.duration / model.signals.intervals / model.checks
    # A rate that is constant over the interval, as a volume's is, needs no steps.
    varies = [each for part in functions for each in part.depends_on(slice(1 + size))]
    # Something must be stepped, or there would be no array to step.
    varies[0] |= not any(varies)
    stepped, held = np.flatnonzero(varies), jets.apart(inputs)

    def pushed(parts: Sequence, t: Time, rows: Apart, jets: Jets = jets) -> Apart:
        def function(z: Scalars, p: Scalars) -> list[Array]:
            u = [v * scale for v, scale in zip(z[size:], model.signals.scale, strict=True)]
            return [value for part in parts for value in part(t, z[:size], u, p)]

        return jets.push_apart(function, [row[: jets.order + 1] for row in rows[:size] + held], p)

    opening = jets.apart(first)
    slopes = pushed(functions, begin, opening)

    def all_rows(since: Array, y: Jet) -> Apart:
        rows = iter(jets.apart(y))
        return [
            next(rows) if own else tuple(a + since * b for a, b in zip(start, slope, strict=True))
            for own, start, slope in zip(varies, opening, slopes, strict=True)
        ]

    def time(segment: Array, within: Array) -> Array:
        # A model that switches exactly at a sampling instant must be read on this side of it.
        return begin + segment * length + jnp.clip(within, EDGE * length, (1 - EDGE) * length)

    def rates(segment: Array, within: Array, y: Jet) -> Apart:
        rows = pushed(functions, time(segment, within), all_rows(segment * length + within, y))
        return [rows[index] for index in stepped]

    def limits(segment: Array, within: Array, y: Jet, jets: Jets) -> Jet:
        rows = all_rows(segment * length + within, y)
        found = pushed([model.path_limits], time(segment, within), rows, jets)
        return jets.together(found) if found else jnp.zeros((0, jets.terms, p.shape[1]))

    zero, h = jnp.zeros(()), length / mesh.steps.astype(float)
    rates = hoisted(rates, zero, zero, first[stepped])

    def cross(carry: tuple[Jet, Any], segment: Array) -> tuple[tuple[Jet, Any], tuple]:
        (y, room), here = carry, functools.partial(rates, segment)

        def worst_at(within: Array, y: Jet) -> Lanes:
            return limits(segment, within, y, Jets(0, 0))[:, 0]

        def step(index: Array, carry: tuple[Jet, Any, Lanes]) -> tuple[Jet, Any, Lanes]:
            y, memory = advance(index * h, *carry[:2])
            return y, memory, jnp.maximum(carry[2], worst_at((index + 1) * h, y))

        advance: Callable[[Array, Jet, Any], tuple[Jet, Any]]
        if model.solver is None:
            advance, memory = functools.partial(_step, tableau_of(model), here, h), room
        else:
            advance, memory = _by_diffrax(model, lambda t, y: jets.together(here(t, y)), h, y)
        y, memory, worst = jax.lax.fori_loop(0, mesh.steps, step, (y, memory, worst_at(zero, y)))
        at_end = limits(segment, zero + length, y, jets)
        return (y, room if room is None else memory), (at_end, worst)

    y = first[stepped]
    room = jnp.zeros((len(tableau_of(model).b), *y.shape)) if model.solver is None else None
    segments = jnp.arange(model.checks, dtype=float)
    (y, _), (points, worsts) = jax.lax.scan(cross, (y, room), segments)
    return jets.together(all_rows(zero + model.checks * length, y)), points, worsts.max(0)


def _by_diffrax(
    model: Model, rates: Callable[[Array, Jet], Jet], h: Array, y: Jet
) -> tuple[Callable[[Array, Jet, Any], tuple[Jet, Any]], Any]:
    """A step of the user's own solver, of any kind, and its memory at the start."""
    import diffrax

    solver, term = model.solver, diffrax.ODETerm(lambda t, y, args: rates(jnp.asarray(t), y))

    def step(t: Array, y: Jet, memory: Any) -> tuple[Jet, Any]:
        y, _, _, memory, _ = solver.step(term, t, t + h, y, None, memory, False)
        return y, memory

    return step, solver.init(term, 0 * h, h, y, None)


def _step(
    tableau: Tableau,
    rates: Callable[[Array, Jet], Apart],
    h: Array,
    t: Array,
    y: Jet,
    stages: Array,
) -> tuple[Jet, Array]:
    """One step. `stages` is room for the rates, and what it holds from before gets no weight."""
    onward, nodes = h * np.vstack([tableau.lower[1:], tableau.b]), t + h * tableau.c

    def stage(index: Array, carry: tuple[Jet, Array]) -> tuple[Jet, Array]:
        point, stages = carry
        # Part by part, since XLA does not vectorise arithmetic that ends up stacked.
        for row, parts in enumerate(rates(_at(nodes, index), point)):
            for term, part in zip(np.cumsum([0, *map(len, parts)]), parts, strict=False):
                stages = jax.lax.dynamic_update_slice(
                    stages, part[None, None], (index, row, term, 0), allow_negative_indices=False
                )
        weights = _at(onward, index)
        return y + sum(weights[j] * stages[j] for j in range(len(stages))), stages

    return jax.lax.fori_loop(0, len(stages), stage, (y, stages))


def _at(array: Array, index: Array) -> Array:
    return jax.lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)
