"""The preconditioner of training: the cost's curvature in H, from a survey of batches.

It is a Kronecker product of the curvature in the controlled variables and the second moments of
the signals, as in K-FAC (Martens and Grosse, 2015). Levenberg's damping is in proportion to the
loss, as in Yamashita and Fukushima (2001), so that it fades as the law gets better.
"""

import dataclasses

import numpy as np

from gdsoc_jax.quadratic.space import Space
from gdsoc_jax.quadratic.whitening import Basis, inverse_root, whiten
from gdsoc_jax.training.survey import Survey

# With the damping, changing a move by this fraction of its range costs at least half of the loss.
# With none, `phycocyanin` lost nine times as much or more, and missed its risk.
_FAR = 0.2
# The moments are stale when new signals, whitened by them, have a mean square above this. Renewed
# only between rounds, they cost `haldane_bioreactor` and `phycocyanin` 1 to 9 %.
_STALE = 2.0


@dataclasses.dataclass(frozen=True)
class Metric:
    """A change ΔH costs about ½ tr(ΔHᵀ J ΔH C)."""

    curvature: np.ndarray
    """J."""
    moments: np.ndarray
    """Those of `Survey.seen`, which give C."""
    root: np.ndarray
    """It whitens `Survey.seen`."""
    basis: Basis

    @classmethod
    def of(cls, space: Space, survey: Survey, curvature: np.ndarray, loss: float) -> "Metric":
        damping = np.diag(loss / (_FAR * survey.law.signals.move_scale) ** 2)
        return cls._whitened(space, survey, curvature + damping, _moments(survey))

    def renewed_for(self, sample: Survey) -> "Metric":
        """This metric, or one that also fits these batches.

        A step shifts the signals, even along directions in which they hardly varied. Whitened by
        the old moments those are huge, and the next step would throw commands onto their bounds.
        """
        size = np.square(sample.seen @ self.root).sum(1).mean()
        if size <= _STALE * np.count_nonzero(np.diag(self.root)):
            return self
        moments = (self.moments + _moments(sample)) / 2
        return self._whitened(self.basis.space, sample, self.curvature, moments)

    @classmethod
    def _whitened(
        cls, space: Space, survey: Survey, curvature: np.ndarray, moments: np.ndarray
    ) -> "Metric":
        lift = survey.lift
        basis = whiten(space, curvature, lift.T @ moments @ lift)
        return cls(curvature, moments, inverse_root(moments), basis)


def _moments(survey: Survey) -> np.ndarray:
    return np.asarray(survey.seen.T @ survey.seen / len(survey.seen))
