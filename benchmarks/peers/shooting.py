"""The multiple-shooting problem over the last intervals of a batch, solved by IPOPT."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from .discrete import Discrete

_OPTIONS = {
    "print_time": False,
    "show_eval_warnings": False,
    "calc_lam_p": False,
    "no_nlp_grad": True,
    "oracle_options": {"cse": True},
    "ipopt.print_level": 0,
    "ipopt.sb": "yes",
    # Relaxed limits would move the cost by their multiplier times the relaxation.
    "ipopt.bound_relax_factor": 0.0,
    # The problem is scaled already and its linear systems are small and benign.
    "ipopt.nlp_scaling_method": "none",
    "ipopt.mumps_permuting_scaling": 0,
    "ipopt.mumps_scaling": 0,
    "ipopt.mumps_pivot_order": 0,
    "ipopt.mumps_mem_percent": 50,
    "ipopt.fast_step_computation": "yes",
}
_WARM_OPTIONS = {
    "ipopt.warm_start_init_point": "yes",
    "ipopt.mu_init": 1e-9,
    "ipopt.warm_start_bound_push": 1e-5,
    "ipopt.warm_start_slack_bound_push": 1e-5,
    "ipopt.warm_start_mult_bound_push": 1e-5,
    "ipopt.max_iter": 200,
}


class Point(NamedTuple):
    """A scaled primal-dual point, ordered by interval."""

    variables: np.ndarray
    bound_multipliers: np.ndarray
    constraint_multipliers: np.ndarray


class Shooting:
    """The optimal control problem over `horizon` intervals, from a given state.

    Each interval has the variables [input, next state] and the constraints [gap, path limits].
    Inputs are scaled by their ranges; states and cost by their size under the model's guess.
    """

    def __init__(self, discrete: Discrete, horizon: int, tolerance: float) -> None:
        model = discrete.model
        self._discrete, self._horizon = discrete, horizon
        n_u, n_x = len(model.inputs), len(model.states)
        lower, upper = model.bounds[:, :n_u]
        self._guess = model.stacked_guess[:n_u]
        nominal = model.table({})[0]
        states, cost = self._follow_guess(discrete.start(nominal), nominal, model.intervals)
        self._cost_scale = abs(cost)
        self._offset = np.r_[lower, np.zeros(n_x)]
        self._scale = np.r_[upper - lower, np.abs(states).max(axis=0)]

        variables = ca.SX.sym("variables", n_u + n_x, horizon)
        first, _, p = discrete.stage.sx_in()
        state, cost, constraints = first, 0, []
        for scaled in ca.horzsplit(variables):
            unscaled = self._offset + self._scale * scaled
            reached, running, limits = discrete.stage(state, unscaled[:n_u], p)
            state, cost = unscaled[n_u:], cost + running
            constraints += [reached / self._scale[n_u:] - scaled[n_u:], limits]
        terminal_cost, end_limits = discrete.end(state, p)
        self._problem = {
            "x": ca.vec(variables),
            "p": ca.vertcat(first, p),
            "f": (cost + terminal_cost) / self._cost_scale,
            "g": ca.vertcat(*constraints, end_limits),
        }
        gaps = np.tile(np.arange(n_x + limits.numel()) < n_x, horizon)
        self._is_limit = np.r_[~gaps, np.ones(end_limits.numel(), bool)]
        self._constraints_per_interval = n_x + limits.numel()

        self._options = {**_OPTIONS, "ipopt.tol": tolerance}
        self._warm = ca.nlpsol("warm", "ipopt", self._problem, self._options | _WARM_OPTIONS)
        self._cold: ca.Function | None = None
        self._bounds = {
            "lbx": ca.DM(np.tile(np.r_[np.zeros(n_u), np.full(n_x, -np.inf)], horizon)),
            "ubx": ca.DM(np.tile(np.r_[np.ones(n_u), np.full(n_x, np.inf)], horizon)),
            "lbg": ca.DM(np.where(self._is_limit, -np.inf, 0.0)),
            "ubg": ca.DM.zeros(len(self._is_limit)),
        }

    def solve(
        self, state: np.ndarray, p: np.ndarray, start: Point | None = None
    ) -> tuple[Point, bool]:
        """The optimum and whether it was found: from `start`, and failing that from the guess."""
        if start is not None:
            point, success = self._run(self._warm, state, p, start)
            if success:
                return point, True
        if self._cold is None:
            derived = {name: self._warm.get_function(name) for name in self._warm.get_function()}
            options = {**self._options, "cache": derived}
            self._cold = ca.nlpsol("cold", "ipopt", self._problem, options)
        states, _ = self._follow_guess(state, p, self._horizon)
        guess = np.column_stack([np.tile(self._guess, (self._horizon, 1)), states])
        variables = ((guess - self._offset) / self._scale).ravel()
        start = Point(variables, np.zeros_like(variables), np.zeros(len(self._is_limit)))
        return self._run(self._cold, state, p, start)

    def inputs(self, point: Point) -> np.ndarray:
        """The inputs in the user's units, (horizon, n_u)."""
        unscaled = self._offset + self._scale * point.variables.reshape(self._horizon, -1)
        return unscaled[:, : len(self._guess)]

    def multipliers(self, point: Point) -> np.ndarray:
        """The multipliers in the user's units: each interval's path limits, then terminal ones."""
        return self._cost_scale * point.constraint_multipliers[self._is_limit]

    def tail(self, point: Point) -> Point:
        """The point without its first interval: a start for the next shorter horizon."""
        n = len(self._scale)
        return Point(
            point.variables[n:],
            point.bound_multipliers[n:],
            point.constraint_multipliers[self._constraints_per_interval :],
        )

    def _run(
        self, solver: ca.Function, state: np.ndarray, p: np.ndarray, start: Point
    ) -> tuple[Point, bool]:
        x0, lam_x0, lam_g0 = start
        found = solver(p=np.r_[state, p], x0=x0, lam_x0=lam_x0, lam_g0=lam_g0, **self._bounds)
        point = Point(*(np.array(found[name].nonzeros()) for name in ("x", "lam_x", "lam_g")))
        return point, solver.stats()["success"]

    def _follow_guess(self, state: np.ndarray, p: np.ndarray, n: int) -> tuple[np.ndarray, float]:
        states, running, _ = self._discrete.stage.mapaccum(n)(state, self._guess, p)
        cost = ca.sum2(running) + self._discrete.end(states[:, -1], p)[0]
        return states.full().T, float(cost)
