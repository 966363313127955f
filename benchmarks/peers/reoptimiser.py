"""Online re-optimisation: an extended Kalman filter and shrinking-horizon CasADi + IPOPT."""

import time
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .discrete import discretise
from .kalman import Belief, KalmanFilter
from .models import Model, Scenarios
from .plant import Plant
from .shooting import Shooting

_PLANT_REFINEMENT = 4


class Outcome(NamedTuple):
    """How the re-optimiser did."""

    cost: np.ndarray  # (N, repeats)
    seconds_per_move: float  # filter and optimiser, on one core
    failures: int  # moves for which IPOPT failed, and the previous plan was followed


class Reoptimiser:
    """Before each move, optimises the rest of the batch for the estimated state and parameters.

    The prior has the given `mean` of the uncertain parameters and `covariance`, in that order.
    """

    def __init__(
        self,
        model: Model,
        mean: Mapping[str, float],
        covariance: np.ndarray,
        steps: int | None = None,
        tolerance: float = 1e-6,
    ) -> None:
        model.require_no_limits()
        discrete = discretise(model, steps)
        self._n_x = len(model.states)
        on_sensors, self._input_noise = np.split(model.noise, [len(model.measured)])
        among = np.eye(len(model.parameters))[[list(model.parameters).index(n) for n in mean]]
        prior = model.table(mean)[0], among.T @ np.atleast_2d(covariance) @ among
        self._filter = KalmanFilter(
            discrete.start, discrete.stage, model.measured, on_sensors, *prior
        )
        self._plant = Plant(model, _PLANT_REFINEMENT * model.steps)
        self._problems = [Shooting(discrete, n, tolerance) for n in range(model.intervals, 0, -1)]
        expected = np.split(self._filter.prior.mean[0], [self._n_x])
        self._first_plan, success = self._problems[0].solve(*expected)
        if not success:
            raise RuntimeError("IPOPT did not solve the case of the prior mean: try more steps.")

    def run(self, scenarios: Scenarios, noise: np.ndarray) -> Outcome:
        """Control each true scenario under each draw of the noise, as in `Plant.run`."""
        batches = noise.shape[0] * noise.shape[1]
        belief = Belief(*(part.repeat(batches, axis=0) for part in self._filter.prior))
        plans = [self._first_plan] * batches
        seconds, failures = 0.0, 0

        def move(k: int, measurements: np.ndarray) -> np.ndarray:
            nonlocal belief, seconds, failures
            began = time.perf_counter()
            problem, commands = self._problems[k], []
            belief = self._filter.update(belief, measurements)
            for i, estimate in enumerate(belief.mean):
                found, success = problem.solve(*np.split(estimate, [self._n_x]), plans[i])
                failures += not success
                plan = found if success else plans[i]
                commands.append(problem.inputs(plan)[0])
                plans[i] = problem.tail(plan)
            belief = self._filter.predict(belief, np.array(commands), self._input_noise)
            seconds += time.perf_counter() - began
            return np.array(commands)

        cost = self._plant.run(move, scenarios, noise)
        return Outcome(cost, seconds / (batches * len(self._problems)), failures)
