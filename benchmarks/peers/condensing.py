"""Single-shooting derivatives, condensed from those of each interval.

Differentiating twice through the whole batch takes m sweeps over it. Here an interval is
differentiated only by its own state and input, and small matrix products do the rest.
"""

from typing import NamedTuple

import casadi as ca

from .discrete import Discrete


class Derivatives(NamedTuple):
    """SX expressions in the user's units. Derivatives are the Lagrangian's, by the inputs."""

    cost: ca.SX
    gradient: ca.SX
    measurements: ca.SX
    hessian: ca.SX
    gain: ca.SX  # transposed, because CasADi stores by columns and NumPy by rows


def condense(
    discrete: Discrete, inputs: ca.SX, p: ca.SX, multipliers: ca.SX, flat: bool
) -> Derivatives:
    """Derivatives at the stacked `inputs`.

    `multipliers` holds those of each interval's path limits, then those of the terminal limits.
    A `flat` graph runs fastest in CasADi's virtual machine. The other kind calls one copy of
    an interval's code L times, and is far quicker to build and to compile.
    """
    model = discrete.model
    n_u, n_path = len(model.inputs), discrete.stage.numel_out(2)
    u = ca.vertsplit(inputs, n_u)
    *path, terminal = ca.vertsplit(
        multipliers, [*(k * n_path for k in range(model.intervals + 1)), multipliers.numel()]
    )
    advance, stage_derivatives, end_derivatives = _pieces(discrete, flat)

    states, cost = [discrete.start(p)], 0
    for u_k in u:
        state, running = advance(states[-1], u_k, p)
        states.append(state)
        cost += running

    # `curvature` is the Hessian of the cost to go by the state, with later inputs held.
    terminal_cost, adjoint, curvature = end_derivatives(states.pop(), p, terminal)
    n_x, stages = adjoint.numel(), []
    for x_k, u_k, path_k in reversed(list(zip(states, u, path, strict=True))):
        slope, jacobian, second = stage_derivatives(x_k, u_k, p, adjoint, path_k)
        second = ca.tril2symm(second + ca.tril(jacobian.T @ (curvature @ jacobian)))
        adjoint, curvature = slope[:n_x], second[:n_x, :n_x]
        stages.insert(0, (slope[n_x:], jacobian, second[n_x:, :]))

    sensitivity = ca.SX(n_x, inputs.numel())
    hessian_rows, gain_rows = [], [ca.SX(1, inputs.numel())]
    identity = ca.vertsplit(ca.SX.eye(inputs.numel()), n_u)
    for (_, jacobian, second), own_input in zip(stages, identity, strict=True):
        gain_rows += [sensitivity[model.measured, :], own_input]
        both = ca.vertcat(sensitivity, own_input)
        hessian_rows.append(second @ both)
        sensitivity = jacobian @ both

    return Derivatives(
        cost + terminal_cost,
        ca.vertcat(*(slope for slope, _, _ in stages)),
        ca.vertcat(*(state[model.measured] for state in states)),
        ca.densify(ca.tril2symm(ca.tril(ca.vertcat(*hessian_rows)))),
        ca.densify(ca.vertcat(*gain_rows).T),
    )


def _pieces(discrete: Discrete, flat: bool) -> tuple[ca.Function, ca.Function, ca.Function]:
    x, u, p = discrete.stage.sx_in()
    following, running, limits = discrete.stage(x, u, p)
    adjoint, path = ca.SX.sym("adjoint", x.numel()), ca.SX.sym("path", limits.numel())
    both = ca.vertcat(x, u)
    second, slope = ca.hessian(running + ca.dot(adjoint, following) + ca.dot(path, limits), both)
    # The Hessian's forward sweeps pass through the Jacobian, so in this mode it costs nothing.
    jacobian = ca.jacobian(following, both, {"allow_reverse": False})
    derivatives = [slope, jacobian, ca.tril(second)]

    cost, end_limits = discrete.end(x, p)
    terminal = ca.SX.sym("terminal", end_limits.numel())
    curvature, end_slope = ca.hessian(cost + ca.dot(terminal, end_limits), x)
    options = {"cse": True, "never_inline": not flat}
    return (
        ca.Function("advance", [x, u, p], [following, running], options),
        ca.Function("stage_derivatives", [x, u, p, adjoint, path], derivatives, options),
        ca.Function("end_derivatives", [x, p, terminal], [cost, end_slope, curvature]),
    )
