"""Numbers with their sampling error."""

import dataclasses
from typing import Self

import numpy as np
from scipy.special import stdtrit


@dataclasses.dataclass(frozen=True)
class Estimate:
    """A mean, its standard error and its 95 % interval."""

    mean: float
    stderr: float
    interval: tuple[float, float]

    @classmethod
    def of(cls, values: np.ndarray) -> Self:
        """From independent values, such as one for each scenario. NaN marks a missing one."""
        known = values[np.isfinite(values)]
        if len(known) < 2:
            return cls(float(known[0]) if len(known) else np.nan, np.nan, (np.nan, np.nan))
        mean, stderr = float(known.mean()), float(known.std(ddof=1) / np.sqrt(len(known)))
        half = float(stdtrit(len(known) - 1, 0.975)) * stderr
        return cls(mean, stderr, (mean - half, mean + half))

    def __str__(self) -> str:
        return f"{self.mean:.3e} ± {self.stderr:.1e}"


class Gap(Estimate):
    """A paired difference, where what matters is whether the interval holds zero."""

    def __str__(self) -> str:
        return f"{self.mean:+.2e} [{self.interval[0]:+.2e}, {self.interval[1]:+.2e}]"
