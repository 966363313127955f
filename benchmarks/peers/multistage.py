"""do-mpc's multi-stage NMPC (Lucia, Finkler and Engell, 2013), on a shrinking horizon."""

import itertools
import warnings
from typing import Any

import casadi as ca
import numpy as np

from .predictive import Estimate, Setting
from .shrinking import COLD, HARSHNESS

# The tree branches at the estimate and this many of its deviations to each side, within the prior.
_REACH = 3.0
# As in do-mpc's examples of both plants.
_DEGREE, _ELEMENTS = 2, 2
# The weight on changes of an interval's length, without which the problem is nearly singular.
_STEADY_LENGTH = 0.1
# With IPOPT's default barrier, the first moves of `haldane_bioreactor` reach the iteration limit.
_IPOPT = COLD | {"tol": 1e-5, "mumps_pivot_order": 0}
# Far from the last plan, IPOPT finds spurious roots of that plant's collocation equations. From a
# start as close as this, it does not solve the first moves of `polymerisation`.
_CLOSE = {"mu_strategy": "monotone", "mu_init": 1e-5, "bound_mult_init_method": "mu-based"}
_CLOSE |= dict.fromkeys(["bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac"], 1e-6)


class MultiStage:
    """The tree has three values of each uncertain parameter, and branches once, as in the examples.

    Those keep the prior's extremes throughout. Here the tree narrows as the filter learns, which
    costs less. Time is counted in intervals, whose length is a last input. With `close`, IPOPT
    starts close to the last plan.
    """

    def __init__(self, setting: Setting, close: bool = False) -> None:
        self._ipopt = _IPOPT | _CLOSE if close else _IPOPT
        self._setting, recipe = setting, setting.recipe
        uncertain = np.ptp(setting.ranges, axis=0) > 0
        self._tree = np.array([*itertools.product(*([0, -1, 1][: 1 + 2 * u] for u in uncertain))])
        self._parameters = setting.ranges.mean(0) + 0 * self._tree
        self._back_offs = np.zeros((len(recipe), len(setting.equations.limits)))
        # do-mpc warns of its optional parts, and CasADi of how do-mpc calls NumPy.
        with warnings.catch_warnings(action="ignore"):
            self._controllers = [self._controller(left) for left in range(len(recipe), 0, -1)]
        self._first: dict[bytes, list[np.ndarray]] = {}
        self._plan: list[np.ndarray] = []

    def move(
        self, k: int, estimate: Estimate, before: np.ndarray, back_offs: np.ndarray
    ) -> tuple[np.ndarray, bool]:
        """Where IPOPT fails, it follows the last plan's central branch."""
        mpc, setting = self._controllers[k], self._setting
        branches = estimate.parameters + _REACH * estimate.deviations * self._tree
        self._parameters, self._back_offs = branches.clip(*setting.ranges), back_offs
        if k == 0:
            self._plan = self._first.get(back_offs.tobytes()) or self._recipe()
        mpc.u0 = self._scaled(before)
        mpc.opt_x_num.master = ca.DM(np.concatenate([each.ravel() for each in self._plan]))
        mpc.make_step(estimate.state)
        mpc.reset_history()
        if solved := mpc.solver_stats["success"]:
            parts = np.split(
                mpc.opt_x_num.master.full(), np.cumsum([each.size for each in self._plan[:-1]])
            )
            self._plan = [a.reshape(b.shape) for a, b in zip(parts, self._plan, strict=True)]
            if k == 0:
                self._first.setdefault(back_offs.tobytes(), self._plan)
        move, self._plan = self._plan[1][0, 0], [each[1:] for each in self._plan]
        return np.append(move[:-1], move[-1] * setting.recipe[0, -1]), solved

    def _scaled(self, moves: np.ndarray) -> np.ndarray:
        return moves / np.append(np.ones(moves.shape[-1] - 1), self._setting.recipe[0, -1])

    def _recipe(self) -> list[np.ndarray]:
        """do-mpc's states, inputs and slacks, each by (interval, branch, …)."""
        setting, equations = self._setting, self._setting.equations
        nodes = np.arange(_ELEMENTS)[:, None] + [0, *ca.collocation_points(_DEGREE, "radau")]
        states = setting.states([*nodes.ravel()[1:] / _ELEMENTS, 1.0, 1.0])
        first = equations.first(0, 0, equations.nominal).full().T + 0 * states[:1]
        states = np.concatenate([first, states]) / setting.scales.states
        slacks = np.zeros((len(setting.recipe), equations.path.size1_out(0)))
        parts = (states, self._scaled(setting.recipe), slacks)
        return [each[:, None].repeat(len(self._tree), 1) for each in parts]

    def _controller(self, left: int) -> Any:
        import do_mpc

        setting, equations, scales = self._setting, self._setting.equations, self._setting.scales
        ends, inputs = equations.end.size1_out(1), len(equations.span)
        model = do_mpc.model.Model("continuous")
        x = model.set_variable("_x", "x", (len(scales.states), 1))
        u = model.set_variable("_u", "u", (inputs + 1, 1))
        p = model.set_variable("_p", "p", (len(equations.nominal), 1))
        back_offs = model.set_variable("_tvp", "back_offs", (len(equations.limits), 1))
        model.set_rhs("x", u[-1] * setting.recipe[0, -1] * equations.rates(x, u[:-1], p)[0])
        model.setup()
        v, length = u[:-1], u[-1] * setting.recipe[0, -1]
        running = equations.rates(x, v, p)[1]

        def path(x: Any, v: Any, p: Any, back_offs: Any) -> Any:
            return (equations.path(x, v, p) + back_offs[ends:]) / scales.limits[ends:]

        mpc = do_mpc.controller.MPC(model)
        mpc.set_param(
            n_horizon=left,
            n_robust=1,
            t_step=1.0,
            collocation_deg=_DEGREE,
            collocation_ni=_ELEMENTS,
            nl_cons_check_colloc_points=True,
            store_lagr_multiplier=False,
            nlpsol_opts={"ipopt": self._ipopt, "print_time": False, "show_eval_warnings": False},
        )
        mpc.set_objective(equations.end(x, v, p)[0] / scales.cost, length * running / scales.cost)
        move_cost = equations.by_input("move_cost") * equations.span**2 / scales.cost
        mpc.set_rterm(u=np.append(move_cost, _STEADY_LENGTH))
        mpc.set_nl_cons("path", path(x, v, p, back_offs), 0, True, HARSHNESS / len(self._tree))
        shortest, longest = setting.lengths / setting.recipe[0, -1]
        mpc.bounds["lower", "_u", "u"] = [0] * inputs + [shortest]
        mpc.bounds["upper", "_u", "u"] = [1] * inputs + [longest]
        mpc.bounds["lower", "_x", "x"] = scales.floor
        mpc.scaling["_x", "x"] = scales.states
        branches, margins = mpc.get_p_template(len(self._tree)), mpc.get_tvp_template()

        def branches_now(_: float) -> Any:
            branches.master = ca.DM(self._parameters.ravel())
            return branches

        def margins_now(_: float) -> Any:
            margins.master = ca.DM(np.append(self._back_offs[-left:], self._back_offs[-1]))
            return margins

        mpc.set_p_fun(branches_now)
        mpc.set_tvp_fun(margins_now)
        mpc.prepare_nlp()
        # In the first interval, do-mpc checks the collocation points of the first branch alone.
        w, given, rows = mpc.opt_x, mpc.opt_p, []
        for branch in range(len(self._tree)):
            p, back_offs, slack = given["_p", branch], given["_tvp", 0], w["_eps", 0, branch]
            if branch:
                mpc.nlp_obj += HARSHNESS / len(self._tree) * ca.sum1(slack)
                v, points = w["_u", 0, 0][:-1], w["_x", 1, branch][:-1]
                rows += [path(x * scales.states, v, p, back_offs) - slack for x in points]
            terminal = equations.end(w["_x", left, branch, -1] * scales.states, 0, p)[1]
            rows.append((terminal + back_offs[:ends, :]) / ca.DM(scales.limits[:ends]))
        mpc.nlp_cons.append(rows := ca.vertcat(*rows))
        mpc.nlp_cons_lb.append(np.full(rows.shape, -np.inf))
        mpc.nlp_cons_ub.append(np.zeros(rows.shape))
        mpc.create_nlp()
        mpc.set_initial_guess()
        return mpc
