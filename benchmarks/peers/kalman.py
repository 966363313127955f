"""An extended Kalman filter over the states and the uncertain parameters, for many batches."""

from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from .mapped import Mapped


class Belief(NamedTuple):
    """One Gaussian per batch, over the states followed by all the parameters."""

    mean: np.ndarray
    covariance: np.ndarray


class KalmanFilter:
    """`start(p)` is the first state, and the first result of `stage(x, u, p)` the next one.

    The `measured` states have noise of these `deviations`. `mean` and `covariance` are those of all
    the parameters.
    """

    def __init__(
        self,
        start: ca.Function,
        stage: ca.Function,
        measured: Sequence[int],
        deviations: np.ndarray,
        mean: np.ndarray,
        covariance: np.ndarray,
    ) -> None:
        self._measured, self._variances = measured, deviations**2
        symbol = ca.SX.sym if stage.is_a("SXFunction") else ca.MX.sym
        count, uncertain = stage.size1_in(0), np.flatnonzero(np.diag(covariance))
        z, u = symbol("z", count + len(mean)), symbol("u", stage.size1_in(1))
        x, p = z[:count], z[count:]
        # The initial state is a function of the parameters, which correlates the two.
        first = ca.vertcat(start(p), p)
        lift = ca.Function("lift", [z], [first, ca.jacobian(first, z)[:, count:]])
        centre, spread = (value.full() for value in lift(np.append(np.zeros(count), mean)))
        self.prior = Belief(centre.T, (spread @ covariance @ spread.T)[None])

        # Known parameters have no variance, and leaving them structurally zero saves the work.
        varies = [*range(count), *map(int, count + uncertain)]
        before, noise = symbol("covariance", z.numel(), z.numel()), symbol("noise", u.numel())
        following = ca.vertcat(stage.call([x, u, p])[0], p)
        jacobian = ca.jacobian(following, ca.vertcat(z, u), {"allow_reverse": False})
        a, b = jacobian[:, varies], jacobian[:, z.numel() :]
        after = a @ before[varies, varies] @ a.T + b @ ca.diag(noise**2) @ b.T
        predict = ca.Function("predict", [z, before, u, noise], [following, ca.densify(after)])
        self._predict = Mapped(predict, threads=1)

    def update(self, belief: Belief, measurements: np.ndarray) -> Belief:
        """The belief given the measurements, (batches, n_y)."""
        mean, covariance = belief
        # Independent noises can be taken one at a time, with no matrix to invert.
        for i, variance, y in zip(self._measured, self._variances, measurements.T, strict=True):
            column = covariance[:, i]
            gain = column / (column[:, [i]] + variance)
            mean = mean + gain * (y - mean[:, i])[:, None]
            covariance = covariance - gain[:, :, None] * column[:, None, :]
        return Belief(mean, covariance)

    def predict(self, belief: Belief, commands: np.ndarray, deviations: np.ndarray) -> Belief:
        """The belief one interval later, under the commands (batches, n_u) with that much noise."""
        noise = np.broadcast_to(deviations, commands.shape)
        mean, covariance = self._predict(*belief, commands, noise)
        return Belief(mean, covariance.reshape(belief.covariance.shape))
