"""Shrinking-horizon control: the rest of the batch by Radau collocation and IPOPT, at each move."""

from typing import Any

import casadi as ca
import numpy as np

from .predictive import Estimate, Setting

_DEGREE = 3
# Limits are soft, since an estimate may be past one. Breaking a limit by its range in one interval
# costs the first times the nominal cost, and at the end the second. Both exceed the multipliers.
HARSHNESS, _AT_THE_END = 10.0, 1000.0
_QUIET = {"print_level": 0, "sb": "yes", "mumps_scaling": 0, "mumps_permuting_scaling": 0}
COLD = _QUIET | {"max_iter": 200, "mu_strategy": "adaptive"}
_WARM = _QUIET | {
    "max_iter": 50,
    "tol": 1e-7,
    "mu_init": 1e-6,
    "warm_start_init_point": "yes",
    "warm_start_bound_push": 1e-6,
    "warm_start_mult_bound_push": 1e-6,
}


class ShrinkingHorizon:
    """It takes the estimate for the truth. Path limits are imposed at every collocation point.

    A plan has a block for each interval left: its inputs, slacks and states. After those come the
    terminal slacks, and the length that all the intervals share. Each plan starts the next.
    """

    def __init__(self, setting: Setting, elements: int) -> None:
        self._setting, self._elements = setting, elements
        equations, scales, recipe = setting.equations, setting.scales, setting.recipe
        self._ends, self._paths = equations.end.size1_out(1), equations.path.size1_out(0)
        nodes = np.arange(elements)[:, None] + ca.collocation_points(_DEGREE, "radau")
        states = (setting.states(nodes.ravel() / elements) / scales.states).reshape(len(recipe), -1)
        blocks = np.column_stack([recipe[:, :-1], np.zeros((len(recipe), self._paths)), states])
        self._inputs, self._width = recipe.shape[1] - 1, blocks.shape[1]
        self._interval = self._interval_function()
        self._problems = [self._problem(left) for left in range(len(recipe), 0, -1)]
        self._recipe = {"x0": np.concatenate([blocks.ravel(), np.zeros(self._ends), [1.0]])}
        self._first: dict[bytes, dict[str, np.ndarray]] = {}
        self._plan: dict[str, np.ndarray] = {}

    def move(
        self, k: int, estimate: Estimate, before: np.ndarray, back_offs: np.ndarray
    ) -> tuple[np.ndarray, bool]:
        """Where IPOPT fails from a warm start and from a cold one, it follows the last plan."""
        if k == 0:
            self._plan = self._first.get(back_offs.tobytes(), self._recipe)
        solvers, bounds = self._problems[k]
        given = [estimate.state, estimate.parameters, before[:-1], back_offs[k:].ravel()]
        for solver in solvers:
            found = solver(p=np.concatenate(given), **self._plan, **bounds)
            if solved := solver.stats()["success"]:
                break
        if solved:
            self._plan = {
                f"{name}0": found[name].full().ravel() for name in ("x", "lam_x", "lam_g")
            }
            self._first.setdefault(back_offs.tobytes(), self._plan if k == 0 else self._recipe)
        plan, rows = self._plan["x0"], self._interval.size1_out(1)
        self._plan = {
            name: values[rows if name == "lam_g0" else self._width :]
            for name, values in self._plan.items()
        }
        return np.append(plan[: self._inputs], plan[-1] * self._setting.recipe[0, -1]), solved

    def _interval_function(self) -> ca.Function:
        """(scaled state, block, length, parameters, back-offs) → its end, rows and cost."""
        equations, scales = self._setting.equations, self._setting.scales
        slopes, _, weights = ca.collocation_coeff(ca.collocation_points(_DEGREE, "radau"))
        sizes = (len(scales.states), self._width, 1, len(equations.nominal), self._paths)
        arguments = x, block, length, p, back_offs = [ca.SX.sym("s", size) for size in sizes]
        first = self._inputs + self._paths
        v, slacks, points = ca.vertsplit(block, [0, self._inputs, first, self._width])
        points = ca.vertsplit(points, len(scales.states))
        h, gaps, limits, cost = length / self._elements, [], [], HARSHNESS * ca.sum1(slacks)
        for element in range(self._elements):
            own = points[_DEGREE * element : _DEGREE * (element + 1)]
            polynomial = ca.horzcat(x, *own) @ slopes
            for j, x in enumerate(own):
                rate, running = equations.rates(x * scales.states, v, p)
                gaps.append(polynomial[:, j] - h * rate / scales.states)
                path = equations.path(x * scales.states, v, p) + back_offs
                limits.append(path / scales.limits[self._ends :] - slacks)
                cost += h * weights[j] * running / scales.cost
        return ca.Function("interval", arguments, [x, ca.vertcat(*gaps, *limits), cost])

    def _problem(self, left: int) -> tuple[list[ca.Function], dict[str, Any]]:
        setting, ends = self._setting, self._ends
        equations, scales, length = setting.equations, setting.scales, setting.recipe[0, -1]
        sizes = (len(scales.states), len(equations.nominal), self._inputs)
        given = state, p, before = [ca.SX.sym("s", size) for size in sizes]
        back_offs = ca.SX.sym("back_offs", len(equations.limits), left)
        blocks = [ca.SX.sym("block", self._width) for _ in range(left)]
        slacks, stretch = ca.SX.sym("slack", ends), ca.SX.sym("stretch")
        move_cost = equations.by_input("move_cost") * equations.span**2 / scales.cost
        x, rows, cost = state / scales.states, [], _AT_THE_END * ca.sum1(slacks)
        for k, block in enumerate(blocks):
            x, own, running = self._interval(x, block, stretch * length, p, back_offs[ends:, k])
            change, before = block[: self._inputs] - before, block[: self._inputs]
            # The first move of a batch is free.
            cost += running + (k > 0 or left < len(setting.recipe)) * ca.dot(move_cost, change**2)
            rows.append(own)
        last, terminal = equations.end(x * scales.states, 0, p)
        rows.append((terminal + back_offs[:ends, -1]) / ca.DM(scales.limits[:ends]) - slacks)
        problem = {
            "x": ca.vertcat(*blocks, slacks, stretch),
            "p": ca.vertcat(*given, ca.vec(back_offs)),
            "f": cost + last / scales.cost,
            "g": ca.vertcat(*rows),
        }
        options = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
        points, (shortest, longest) = _DEGREE * self._elements, setting.lengths / length
        lower = [0.0] * (self._inputs + self._paths) + [*scales.floor] * points
        upper = [1.0] * self._inputs + [np.inf] * (self._width - self._inputs)
        least = [0.0] * points * len(scales.states) + [-np.inf] * points * self._paths
        bounds = {
            "lbx": lower * left + [0.0] * ends + [shortest],
            "ubx": upper * left + [np.inf] * ends + [longest],
            "lbg": least * left + [-np.inf] * ends,
            "ubg": 0,
        }
        solvers = [
            ca.nlpsol("rest", "ipopt", problem, options | {"ipopt": o}) for o in (_WARM, COLD)
        ]
        return solvers, {name: ca.DM(values) for name, values in bounds.items()}
