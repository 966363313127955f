"""Each scenario's optimum by Radau collocation, with IPOPT or Fatrop warm-started, on one core."""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from .equations import Equations

_DEGREE = 3
# The barrier to start from. Which is fastest depends on the plant, so the benchmark tries each.
BARRIERS = (1e-3, 1e-4, 1e-6)


def _options(solver: str, barrier: float) -> dict[str, Any]:
    shared = {"print_level": 0, "tol": 1e-8, "max_iter": 300, "mu_init": barrier}
    if solver == "fatrop":
        return {"structure_detection": "auto", "fatrop": shared}
    pushes = dict.fromkeys(("warm_start_bound_push", "warm_start_mult_bound_push"), barrier)
    unscaled = {"mumps_scaling": 0, "mumps_permuting_scaling": 0}
    return {"ipopt": {**shared, **pushes, **unscaled, "warm_start_init_point": "yes", "sb": "yes"}}


class Answers(NamedTuple):
    inputs: np.ndarray
    """(N, L, n_u)."""
    duration: np.ndarray
    cost: np.ndarray
    success: np.ndarray


class Collocation:
    """`spec` is a plant's `build(casadi)`. `recipe` (L, n_u) starts the nominal solve, and the
    nominal solution starts each scenario. Path limits are imposed at the elements' ends.

    States are divided by their size under the recipe, and inputs lie in (0, 1). A free batch time
    starts from `duration`, and is cut into equal intervals.
    """

    def __init__(
        self,
        spec: dict[str, Any],
        recipe: Any,
        elements: int,
        solver: str,
        barrier: float,
        duration: float | None = None,
    ) -> None:
        self._spec, self._elements = spec, elements
        self._free, self._duration = np.ndim(spec["duration"]), duration or spec["duration"]
        self._equations = equations = Equations(spec)
        self._lower, self._span, self._nominal = equations.lower, equations.span, equations.nominal
        shares = (np.array(recipe) - self._lower) / self._span
        self._pose(shares, solver, barrier)
        nominal = self._solver(p=self._nominal, **self._given)
        if not self._solver.stats()["success"]:
            raise RuntimeError(f"{solver} did not solve the nominal case.")
        self._given |= {"x0": nominal["x"], "lam_x0": nominal["lam_x"], "lam_g0": nominal["lam_g"]}

    def solve(self, scenarios: Any) -> Answers:
        """No `scenarios` give the nominal optimum."""
        points, costs, success = [], [], []
        for row in zip(*scenarios.values(), strict=True) if scenarios else [()]:
            p = {**self._spec["parameters"], **dict(zip(scenarios, row, strict=True))}
            found = self._solver(p=list(p.values()), **self._given)
            points.append(found["x"].full().ravel())
            costs.append(float(found["f"]) * self._unit)
            success.append(self._solver.stats()["success"])
        points = np.array(points)
        inputs = self._lower + self._span * np.clip(points[:, self._input_index], 0, 1)
        stretch = points[:, self._stretch_index] if self._free else np.ones(len(points))
        return Answers(inputs, self._duration * stretch, np.array(costs), np.array(success))

    def _pose(self, shares: np.ndarray, solver: str, barrier: float) -> None:
        """Fatrop needs each element as a stage, with the state and the held input passed on."""
        staged, nodes = solver == "fatrop", ca.collocation_points(_DEGREE, "radau")
        slopes, _, weights = ca.collocation_coeff(nodes)
        h = self._duration / self._spec["intervals"] / self._elements
        equations, times = self._equations, (np.arange(self._elements)[:, None] + nodes).ravel()
        guess = equations.simulated(shares, h * self._elements, times / self._elements)
        size, floor = np.abs(guess).max((0, 1)) + 1e-9, equations.floor(guess)
        p = ca.SX.sym("p", len(self._nominal))
        variables, rows, inputs = [], [], []

        def variable(start: Any, lower: Any = -np.inf, upper: Any = np.inf) -> Any:
            symbol = ca.SX.sym("w", len(start))
            variables.append((symbol, *np.broadcast_arrays(start, lower, upper)))
            return symbol

        def taken() -> int:
            return sum(len(each[1]) for each in variables)

        def passed_on(value: Any, start: Any) -> Any:
            return (copy := variable(start)), copy - value

        x, cost, own = equations.first(0, 0, p) / size, 0, []
        if staged:
            x, gap = passed_on(x, equations.first(0, 0, self._nominal).full().ravel() / size)
            own = [(gap, 0)]
        stretch, v, self._stretch_index = 1, None, taken()
        if self._free:
            stretch = variable([1.0], *np.divide(self._spec["duration"], self._duration))
        costly, rated = (
            [(i, value) for i, value in enumerate(equations.by_input(key)) if value]
            for key in ("move_cost", "input_rates")
        )
        for k, element in np.ndindex(len(shares), self._elements):
            if element == 0:
                inputs.append(taken() + np.arange(shares.shape[1]))
                before, v = v, variable(shares[k], 0, 1)
            if element == 0 and k > 0:
                change = (v - before) * self._span
                cost += sum(weight * change[i] ** 2 for i, weight in costly)
                own += [(s * change[i] / rate - 1, -np.inf) for i, rate in rated for s in (1, -1)]
            starts = guess[k, _DEGREE * element : _DEGREE * (element + 1)] / size
            points = [variable(start, floor) for start in starts]
            polynomial = ca.horzcat(x, *points) @ slopes
            for j, point in enumerate(points):
                rate, running = equations.rates(point * size, v, p)
                own.append((polynomial[:, j] - h * stretch * rate / size, 0))
                cost += h * stretch * weights[j] * running
            x = points[-1]
            own.append((equations.path(x * size, v, p), -np.inf))
            if staged:
                x, gap = passed_on(x, starts[-1])
                rows.append((gap, 0))
                if self._free:
                    stretch, gap = passed_on(stretch, [1.0])
                    rows.append((gap, 0))
                if element + 1 < self._elements or costly or rated:
                    v, gap = passed_on(v, shares[k])
                    rows.append((gap, 0))
            rows, own = rows + own, []
        last, ends = equations.end(x * size, 0, p)
        rows.append((ends, -np.inf))
        w, *bounds = zip(*variables, strict=True)
        w, (start, lower, upper) = ca.vertcat(*w), map(np.concatenate, bounds)
        cost, g = cost + last, ca.vertcat(*(row for row, _ in rows))
        least = np.concatenate([np.full(row.numel(), low) for row, low in rows])
        self._unit = unit = abs(float(ca.Function("cost", [w, p], [cost])(start, self._nominal)))
        options = {**_options(solver, barrier), "print_time": False, "show_eval_warnings": False}
        options |= {"equality": list(map(bool, least == 0)), "calc_lam_p": False}
        self._solver = ca.nlpsol("nlp", solver, {"x": w, "p": p, "f": cost / unit, "g": g}, options)
        self._given = {"x0": start, "lbx": lower, "ubx": upper, "lbg": least, "ubg": 0}
        self._input_index = np.array(inputs)
