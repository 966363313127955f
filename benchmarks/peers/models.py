"""The built-in processes, written for CasADi."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

Named = Mapping[str, ca.SX]
Scenarios = Mapping[str, ArrayLike]


@dataclass(frozen=True)
class Model:
    """A time-invariant batch process whose measurements are states.

    The functions take dicts of scalars: states `x`, inputs `u` and parameters `p`.
    `steps` is the fewest RK4 steps per interval that give optimal costs to 1e-6 relative.
    It holds for these `intervals`: longer intervals need more.
    """

    parameters: Mapping[str, float]
    inputs: Mapping[str, tuple[float, float]]
    guess: Mapping[str, float]
    initial_state: Callable[[Named], Named]
    dynamics: Callable[[Named, Named, Named], Named]
    terminal_cost: Callable[[Named, Named], ca.SX]
    measurement_noise: Mapping[str, float]
    input_noise: Mapping[str, float]
    duration: float
    intervals: int
    steps: int
    running_cost: Callable[[Named, Named, Named], ca.SX] = lambda x, u, p: 0.0
    terminal_limits: Mapping[str, Callable[[Named, Named], ca.SX]] = field(default_factory=dict)
    path_limits: Mapping[str, Callable[[Named, Named, Named], ca.SX]] = field(default_factory=dict)

    @property
    def states(self) -> list[str]:
        """The names of the states, in order."""
        return list(self.initial_state(self.parameters))

    @property
    def measured(self) -> list[int]:
        """The position of each measurement among the states."""
        return [self.states.index(name) for name in self.measurement_noise]

    @property
    def bounds(self) -> np.ndarray:
        """Lower and upper bounds of the stacked inputs, (2, m)."""
        return np.tile(np.array(list(self.inputs.values()), float).T, self.intervals)

    @property
    def stacked_guess(self) -> np.ndarray:
        """The constant recipe that cold starts begin from, (m,)."""
        return np.tile([self.guess[name] for name in self.inputs], self.intervals)

    @property
    def noise(self) -> np.ndarray:
        """Standard deviations in one interval: measurements, then inputs."""
        return np.array([*self.measurement_noise.values(), *map(self.input_noise.get, self.inputs)])

    @property
    def stacked_noise(self) -> np.ndarray:
        """Standard deviations of [1, y(0), u(0), ...], (w,)."""
        return np.r_[0.0, np.tile(self.noise, self.intervals)]

    def table(self, scenarios: Scenarios) -> np.ndarray:
        """Every parameter of every scenario, (N, n_p). No scenarios means the nominal one."""
        if unknown := set(scenarios) - set(self.parameters):
            raise ValueError(f"{sorted(unknown)} are not among {list(self.parameters)}.")
        columns = {**self.parameters, **scenarios}.values()
        return np.column_stack(np.broadcast_arrays(*columns)).astype(float)

    def require_no_limits(self) -> None:
        """Refuse a process whose limits a solver would ignore."""
        if limits := [*self.terminal_limits, *self.path_limits]:
            raise ValueError(f"This peer cannot impose the limits {limits}: use the IPOPT peer.")


def _arrhenius(p: Named, temperature: ca.SX) -> Named:
    z = 1 / 330 - 1 / temperature
    return {**p, "k1": p["k1"] * ca.exp(3000 * z), "k2": p["k2"] * ca.exp(5000 * z)}


def _main_rate(x: Named, p: Named) -> ca.SX:
    return p["k1"] * x["cA"] * x["cB"]


def _reactor_start(p: Named) -> Named:
    return {"cA": p["cA0"], "cB": p["cB0"], "V": p["V0"]}


def _reactor(x: Named, u: Named, p: Named) -> Named:
    rate, dilution = _main_rate(x, p), u["feed"] / x["V"]
    return {
        "cA": -rate - dilution * x["cA"],
        "cB": -rate - 2 * p["k2"] * x["cB"] ** 2 + dilution * (p["cBin"] - x["cB"]),
        "V": u["feed"],
    }


def _reactor_cost(x: Named, p: Named) -> ca.SX:
    product = p["cA0"] * p["V0"] - x["cA"] * x["V"]
    supplied = p["cB0"] * p["V0"] + p["cBin"] * (x["V"] - p["V0"])
    byproduct = (supplied - x["cB"] * x["V"] - product) / 2
    return byproduct - product


def _exothermic(x: Named, u: Named, p: Named) -> Named:
    p = _arrhenius(p, x["T"])
    cooling = (p["UA"] + u["feed"]) * (x["T"] - p["Tj"]) / x["V"]
    return {**_reactor(x, u, p), "T": p["heat"] * _main_rate(x, p) - cooling}


def _consecutive(x: Named, u: Named, p: Named) -> Named:
    rate = p["a1"] * ca.exp(-2500 / u["T"]) * x["cA"] ** 2
    return {"cA": -rate, "cB": rate - p["a2"] * ca.exp(-5000 / u["T"]) * x["cB"]}


def _park_ramirez(x: Named, u: Named, p: Named) -> Named:
    s, dilution = x["S"], u["feed"] / x["V"]
    growth = p["mu_max"] * s / ((0.4 + s) * (62.5 + s))
    return {
        "Ps": 4.75 * growth / (0.12 + growth) * (x["Pt"] - x["Ps"]) - dilution * x["Ps"],
        "Pt": s * ca.exp(-5 * s) / (0.1 + s) * x["X"] - dilution * x["Pt"],
        "X": (growth - dilution) * x["X"],
        "S": -p["Y"] * growth * x["X"] + dilution * (p["Sin"] - s),
        "V": u["feed"],
    }


def _diketene(x: Named, u: Named, p: Named) -> Named:
    dilution = u["feed"] / x["V"]
    r1, r2, r4 = _main_rate(x, p), p["k2"] * x["cB"] ** 2, p["k4"] * x["cB"] * x["cC"]
    return {
        "cA": -r1 - dilution * x["cA"],
        "cB": -r1 - 2 * r2 - p["k3"] * x["cB"] - r4 + dilution * (p["cBin"] - x["cB"]),
        "cC": r1 - r4 - dilution * x["cC"],
        "cD": r2 - dilution * x["cD"],
        "V": u["feed"],
    }


_FED_BATCH = Model(
    parameters={"cA0": 0.72, "cB0": 0.0614, "V0": 1.0, "k1": 0.053, "k2": 0.128, "cBin": 5.0},
    inputs={"feed": (0.0, 0.005)},
    guess={"feed": 5e-4},
    initial_state=_reactor_start,
    dynamics=_reactor,
    terminal_cost=_reactor_cost,
    measurement_noise={"cA": 0.03, "cB": 0.03, "V": 0.1},
    input_noise={"feed": 2.5e-5},
    duration=250.0,
    intervals=20,
    steps=5,  # set by the ±40 % case; ±10 % needs only 3
)

MODELS: dict[str, Model] = {
    "fed_batch": _FED_BATCH,
    "consecutive": Model(
        parameters={"cA0": 1.0, "a1": 4000.0, "a2": 620000.0},
        inputs={"T": (298.0, 398.0)},
        guess={"T": 340.0},
        initial_state=lambda p: {"cA": p["cA0"], "cB": 0.0},
        dynamics=_consecutive,
        terminal_cost=lambda x, p: -x["cB"],
        measurement_noise={"cA": 0.005, "cB": 0.005},
        input_noise={"T": 0.2},
        duration=1.0,
        intervals=20,
        steps=3,
    ),
    "heated_fed_batch": replace(
        _FED_BATCH,
        inputs={"feed": (0.0, 0.005), "T": (300.0, 370.0)},
        guess={"feed": 5e-4, "T": 325.0},
        dynamics=lambda x, u, p: _reactor(x, u, _arrhenius(p, u["T"])),
        running_cost=lambda x, u, p: 2e-7 * (u["T"] - 320) ** 2,
        measurement_noise={"cA": 0.01, "cB": 0.003, "V": 0.02},
        input_noise={"feed": 2.5e-5, "T": 0.3},
        intervals=10,
        steps=6,
    ),
    "park_ramirez": Model(
        parameters={"X0": 1.0, "S0": 5.0, "mu_max": 21.87, "Y": 7.3, "Sin": 20.0},
        inputs={"feed": (0.0, 2.0)},
        guess={"feed": 0.5},
        initial_state=lambda p: {"Ps": 0.0, "Pt": 0.0, "X": p["X0"], "S": p["S0"], "V": 1.0},
        dynamics=_park_ramirez,
        terminal_cost=lambda x, p: -x["Ps"] * x["V"],
        measurement_noise={"X": 0.02, "S": 0.02, "V": 0.02},
        input_noise={"feed": 0.005},
        duration=15.0,
        intervals=15,
        steps=36,
    ),
    "diketene": Model(
        parameters={"cA0": 0.72, "k1": 0.053, "k2": 0.128, "k3": 0.028, "k4": 0.001, "cBin": 5.0},
        inputs={"feed": (0.0, 0.002)},
        guess={"feed": 1e-3},
        initial_state=lambda p: {"cA": p["cA0"], "cB": 0.05, "cC": 0.08, "cD": 0.01, "V": 1.0},
        dynamics=_diketene,
        terminal_cost=lambda x, p: -x["cC"] * x["V"],
        terminal_limits={
            "cB_end": lambda x, p: x["cB"] - 0.025,
            "cD_end": lambda x, p: x["cD"] - 0.15,
        },
        measurement_noise={"cA": 0.005, "cB": 0.002, "cD": 0.002, "V": 0.005},
        input_noise={"feed": 1e-5},
        duration=250.0,
        intervals=25,
        steps=4,
    ),
    "exothermic_fed_batch": replace(
        _FED_BATCH,
        parameters={**_FED_BATCH.parameters, "heat": 200.0, "UA": 0.05, "Tj": 325.0},
        initial_state=lambda p: {**_reactor_start(p), "T": p["Tj"]},
        dynamics=_exothermic,
        path_limits={"T_max": lambda x, u, p: x["T"] - 330},
        measurement_noise={"cA": 0.01, "cB": 0.003, "V": 0.02, "T": 0.1},
        steps=4,
    ),
}
