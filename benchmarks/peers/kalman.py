"""An extended Kalman filter over the states and the uncertain parameters, for many batches."""

from collections.abc import Mapping
from typing import NamedTuple

import casadi as ca
import numpy as np

from .discrete import Discrete
from .mapped import Mapped


class Belief(NamedTuple):
    """One Gaussian per batch, over the states followed by all the parameters."""

    mean: np.ndarray
    covariance: np.ndarray


class KalmanFilter:
    """`covariance` is that of the parameters named in `mean`; the others are known and nominal."""

    def __init__(
        self, discrete: Discrete, mean: Mapping[str, float], covariance: np.ndarray
    ) -> None:
        model = discrete.model
        self._measured = model.measured
        self._measurement_variance, input_variance = np.split(model.noise**2, [len(self._measured)])

        x, u, p = discrete.stage.sx_in()
        z = ca.vertcat(x, p)
        uncertain = [list(model.parameters).index(name) for name in mean]
        # The initial state is a function of the parameters, which correlates the two.
        first = ca.vertcat(discrete.start(p), p)
        lift = ca.Function("lift", [p], [first, ca.jacobian(first, p)[:, uncertain]])
        centre, spread = (value.full() for value in lift(model.table(mean)[0]))
        self.prior = Belief(centre.T, (spread @ np.atleast_2d(covariance) @ spread.T)[None])

        # Known parameters have no variance, and leaving them structurally zero saves the work.
        varies = [*range(x.numel()), *(x.numel() + i for i in uncertain)]
        before = ca.SX.sym("covariance", z.numel(), z.numel())
        following = ca.vertcat(discrete.stage(x, u, p)[0], p)
        a, b = ca.jacobian(following, z)[:, varies], ca.jacobian(following, u)
        after = a @ before[varies, varies] @ a.T + b @ ca.diag(input_variance) @ b.T
        outputs = [following, ca.densify(after)]
        self._predict = Mapped(ca.Function("predict", [z, before, u], outputs), threads=1)

    def update(self, belief: Belief, measurements: np.ndarray) -> Belief:
        """The belief given the measurements, (batches, n_y)."""
        mean, covariance = belief
        # Independent noises can be taken one at a time, with no matrix to invert.
        for i, variance, y in zip(
            self._measured, self._measurement_variance, measurements.T, strict=True
        ):
            column = covariance[:, i]
            gain = column / (column[:, [i]] + variance)
            mean = mean + gain * (y - mean[:, i])[:, None]
            covariance = covariance - gain[:, :, None] * column[:, None, :]
        return Belief(mean, covariance)

    def predict(self, belief: Belief, commands: np.ndarray) -> Belief:
        """The belief one interval later, under the commands (batches, n_u)."""
        mean, covariance = self._predict(*belief, commands)
        return Belief(mean, covariance.reshape(belief.covariance.shape))
