"""Means and shares over batches, where the repeats of one scenario are not independent."""

import numpy as np


def mean_and_stderr(values: np.ndarray) -> tuple[float, float]:
    """Of the finite entries of (N, repeats). The error comes from the spread between scenarios.

    With one scenario it comes from the repeats, and with one batch there is none (NaN).
    """
    good = np.isfinite(values)
    if not good.any():
        return np.nan, np.nan
    counts, sums = good.sum(1), values.sum(1, where=good)
    if np.count_nonzero(counts) == 1:
        sums = values[good]
        counts = np.ones(len(sums))
    groups, mean = np.count_nonzero(counts), sums.sum() / counts.sum()
    if groups == 1:
        return float(mean), np.nan
    return float(mean), float(
        np.sqrt(((sums - mean * counts) ** 2).sum() * groups / (groups - 1)) / counts.sum()
    )


def mean_interval(values: np.ndarray) -> tuple[float, float]:
    """Student's 95 % interval on the mean of `values` (N, repeats)."""
    from scipy.special import stdtrit

    mean, stderr = mean_and_stderr(values)
    good = np.isfinite(values)
    groups = good.any(1).sum()
    half = float(stdtrit(max((groups if groups > 1 else good.sum()) - 1, 1), 0.975)) * stderr
    return mean - half, mean + half


def share_interval(events: np.ndarray, tail: float = 0.025) -> tuple[float, float]:
    """Clopper–Pearson bounds on the share of `events` (N, repeats), at the effective sample size.

    That size lies between N and N·repeats. With too few events to estimate it, it is N.
    """
    from scipy.special import betaincinv

    share, stderr = mean_and_stderr(events.astype(float))
    size = float(len(events) if len(events) > 1 else events.size)
    if stderr > 0 and min(events.any(1).sum(), (~events).any(1).sum()) >= 10:
        size = float(np.clip(share * (1 - share) / stderr**2, size, events.size))
    hits = share * size
    low = betaincinv(hits, size - hits + 1, tail) if share > 0 else 0.0
    high = betaincinv(hits + 1, size - hits, 1 - tail) if share < 1 else 1.0
    return float(low), float(high)
