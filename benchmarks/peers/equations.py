"""A published plant's `build(casadi)` as CasADi functions."""

from typing import Any

import casadi as ca
import numpy as np


class Equations:
    """Each function takes states, inputs as fractions of their ranges, and parameters."""

    def __init__(self, spec: dict[str, Any]) -> None:
        self.spec, self.nominal = spec, np.array(list(spec["parameters"].values()))
        self.lower, upper = np.array(list(spec["inputs"].values())).T
        self.span = upper - self.lower
        p = {name: ca.SX.sym(name) for name in spec["parameters"]}
        first = spec["initial_state"](p)
        x, v = {name: ca.SX.sym(name) for name in first}, ca.SX.sym("v", len(self.span))
        u = dict(zip(spec["inputs"], ca.vertsplit(self.lower + self.span * v), strict=True))

        def function(*outputs: Any) -> ca.Function:
            arguments = [ca.vertcat(*x.values()), v, ca.vertcat(*p.values())]
            return ca.Function("f", arguments, [ca.SX(ca.vertcat(*each)) for each in outputs])

        def optional(name: str, default: Any, *arguments: Any) -> Any:
            return spec[name](*arguments) if name in spec else default

        rates, path = spec["dynamics"](0, x, u, p), optional("path_constraints", {}, 0, x, u, p)
        ends = optional("terminal_constraints", {}, x, p)
        self.states, self.limits = list(x), [*ends, *path]
        self.first = function(first.values())
        self.rates = function(map(rates.get, x), [optional("running_cost", 0, 0, x, u, p)])
        """And the running cost."""
        self.path = function(path.values())
        self.end = function([optional("terminal_cost", 0, x, p)], ends.values())
        """The terminal cost and limits."""

    def by_input(self, key: str) -> np.ndarray:
        """The spec's values under `key`, with 0 for the inputs that it does not name."""
        return np.array([self.spec.get(key, {}).get(name, 0.0) for name in self.spec["inputs"]])

    def integrator(self, fractions: Any, tolerance: float) -> ca.Function:
        """CVODES to these fractions of an interval. Its `p` is [inputs, length, parameters]."""
        x, v, p = (ca.SX.sym("s", self.rates.size1_in(i)) for i in range(3))
        length, (rates, running) = ca.SX.sym("length"), self.rates(x, v, p)
        problem = {"x": x, "p": ca.vertcat(v, length, p), "ode": length * rates}
        options = {
            "abstol": tolerance / 100,
            "reltol": tolerance,
            "disable_internal_warnings": True,
        }
        return ca.integrator(
            "run", "cvodes", problem | {"quad": length * running}, 0, fractions, options
        )

    def simulated(self, inputs: np.ndarray, length: float, fractions: Any) -> np.ndarray:
        """The nominal states (interval, fraction, state) under these inputs."""
        run, states = self.integrator(fractions, 1e-9), [self.first(0, 0, self.nominal).full().T]
        for row in inputs:
            states.append(run(x0=states[-1][-1], p=[*row, length, *self.nominal])["xf"].full().T)
        return np.array(states[1:])

    def floor(self, states: np.ndarray) -> np.ndarray:
        """0 for each state whose rate at zero is not negative near these `states`, and else −∞."""
        seen = states.reshape(-1, states.shape[-1]).T

        def rate_at_zero(i: int, v: float) -> float:
            zeroed = seen * (np.arange(len(seen)) != i)[:, None]
            return self.rates(zeroed, v, self.nominal)[0].full()[i].min()

        positive = [all(rate_at_zero(i, v) >= 0 for v in (0, 1)) for i in range(len(seen))]
        return np.where(positive, 0, -np.inf)
