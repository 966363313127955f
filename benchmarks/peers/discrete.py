"""A model as CasADi functions over one interval."""

from collections.abc import Iterable
from typing import NamedTuple

import casadi as ca

from .models import Model, Named


class Discrete(NamedTuple):
    """A process discretised by RK4, in the user's units."""

    model: Model
    start: ca.Function  # p -> x(0)
    stage: ca.Function  # x, u, p -> next x, running cost, path limits by check and then by name
    end: ca.Function  # x, p -> terminal cost, terminal limits


def _named(names: Iterable[str], vector: ca.SX) -> Named:
    return {name: vector[i] for i, name in enumerate(names)}


def _column(values: Iterable[ca.SX]) -> ca.SX:
    return ca.vertcat(ca.SX(0, 1), *values)


def discretise(model: Model, steps: int | None = None, path_checks: int = 1) -> Discrete:
    """Discretise with `steps` RK4 steps per interval, by default the model's.

    Where there are path limits, `steps` is rounded up to a multiple of `path_checks`.
    """
    checks = path_checks if model.path_limits else 1
    steps_per_check = -(-(steps or model.steps) // checks)
    h = model.duration / (model.intervals * checks * steps_per_check)
    x = ca.SX.sym("x", len(model.states))
    u = ca.SX.sym("u", len(model.inputs))
    p = ca.SX.sym("p", len(model.parameters))
    at = _named(model.states, x), _named(model.inputs, u), _named(model.parameters, p)
    at_end = at[0], at[2]

    rates = model.dynamics(*at)
    slope = ca.Function("slope", [x, u, p], [_column(map(rates.get, model.states))])
    running = ca.Function("running", [x, u, p], [ca.SX(model.running_cost(*at))])
    path = ca.Function("path", [x, u, p], [_column(g(*at) for g in model.path_limits.values())])
    # A running cost that ignores the state has an exact integral, which saves the quadrature.
    needs_quadrature = ca.depends_on(running(x, u, p), x)

    state, limits = x, []
    cost = 0 if needs_quadrature else model.duration / model.intervals * running(x, u, p)
    for _ in range(checks):
        for _ in range(steps_per_check):
            points, slopes = [state], [slope(state, u, p)]
            for advance in (h / 2, h / 2, h):
                points.append(state + advance * slopes[-1])
                slopes.append(slope(points[-1], u, p))
            state = state + _rk4_increment(h, slopes)
            if needs_quadrature:
                cost += _rk4_increment(h, [running(point, u, p) for point in points])
        limits.append(path(state, u, p))

    terminal_limits = _column(g(*at_end) for g in model.terminal_limits.values())
    return Discrete(
        model,
        ca.Function("start", [p], [_column(model.initial_state(at[2]).values())]),
        # Eliminating common subexpressions computes each Arrhenius factor once per interval.
        ca.Function("stage", [x, u, p], [state, cost, _column(limits)], {"cse": True}),
        ca.Function("end", [x, p], [model.terminal_cost(*at_end), terminal_limits]),
    )


def _rk4_increment(h: float, k: list[ca.SX]) -> ca.SX:
    return h / 6 * (k[0] + k[3] + 2 * (k[1] + k[2]))
