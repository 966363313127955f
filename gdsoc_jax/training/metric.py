"""The preconditioner of training: the cost's curvature in H, from a survey of batches.

It is a Kronecker product of the curvature in the controlled variables and the second moments of
the signals, and both factors are damped, as in K-FAC (Martens and Grosse, 2015, section 6.3). The
damping is in proportion to the loss, as in Yamashita and Fukushima (2001), so that it fades as the
law gets better.
"""

from typing import NamedTuple

import numpy as np

from gdsoc_jax.law.policy import open_columns
from gdsoc_jax.optimum.search.nominal import Nominal
from gdsoc_jax.quadratic.space import Space
from gdsoc_jax.quadratic.whitening import Basis, whiten
from gdsoc_jax.training.survey import Survey

# With the damping, changing a move by this fraction of its range costs at least half of the loss.
# With none, `polymerisation` missed its risk. At 0.7, early steps took `phycocyanin` to optima that
# lose 5 % more, as a mean of four seeds.
_FAR = 0.35
# A measurement counts as varying by the effect of changes of the moves that each cost half this
# fraction of the loss. With none, `polymerisation` lost up to a third more, and noise-free sensors
# made `haldane_bioreactor` diverge. At 0.25, that lost an eighth more with its own sensors.
_SHIFT = 0.02


class Damping(NamedTuple):
    """What is added to the diagonals of the two factors.

    A step shifts the measurements, even along directions in which they hardly vary. Whitened by
    their own moments, those would get huge gains, and the next step would throw the loop off.
    """

    curvatures: np.ndarray
    """For each move."""
    variances: np.ndarray
    """For each signal of ξ̄, and zero but for the measurements."""

    @classmethod
    def of(cls, nominal: Nominal, curvature: np.ndarray, loss: float) -> "Damping":
        signals = nominal.model.signals
        curvatures = loss / (_FAR * signals.move_scale) ** 2
        variances = nominal.gain**2 @ (_SHIFT * loss / (np.diag(curvature) + curvatures))
        variances[signals.input_columns] = 0
        return cls(curvatures, variances)


class Metric(NamedTuple):
    """A change ΔH costs about ½ tr(ΔHᵀ J ΔH C)."""

    curvature: np.ndarray
    """J."""
    moments: np.ndarray
    """C."""
    basis: Basis

    @classmethod
    def of(cls, space: Space, survey: Survey, curvature: np.ndarray, damping: Damping) -> "Metric":
        seen, lift = survey.seen, survey.lift
        shifts = np.diag(damping.variances[open_columns(survey.law.signals)])
        moments = lift.T @ (seen.T @ seen / len(seen) + shifts) @ lift
        curvature = curvature + np.diag(damping.curvatures)
        return cls(curvature, moments, whiten(space, curvature, moments))
