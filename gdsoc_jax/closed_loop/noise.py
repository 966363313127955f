"""Seeded noise that depends on the batch alone, so that laws are compared on the same draws."""

import numpy as np

GROUP = 1024


def standard_noise(seed: int, batches: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Standard normal draws (len(batches), *shape) for these batch numbers, in rising order."""
    noise = np.empty((len(batches), *shape))
    groups, firsts = np.unique(batches // GROUP, return_index=True)
    for group, first, last in zip(groups, firsts, [*firsts[1:], len(batches)], strict=True):
        within = batches[first:last] % GROUP
        noise[first:last] = np.random.default_rng([seed, group]).standard_normal(
            (within[-1] + 1, *shape)
        )[within]
    return noise
