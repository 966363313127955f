"""Which entries of H each structure leaves free, and which of them it ties together."""

import numpy as np

STRUCTURES = ("constant", "scheduled", "varying", "history")


class Structure:
    """H as `fixed` plus the free value number `slots[e]` at each (`rows[e]`, `columns[e]`).

    `open_loop` holds the free values of the recipe `nominal_inputs` (L, n_u), or of its mean
    where the setpoint cannot change.
    """

    def __init__(self, name: str, nominal_inputs: np.ndarray, width: int) -> None:
        if name not in STRUCTURES:
            raise ValueError(f"The structure {name!r} is not among {STRUCTURES}.")
        intervals, n_u = nominal_inputs.shape
        block = (width - 1) // intervals
        n_y = block - n_u
        self.fixed = np.zeros((intervals * n_u, width))
        entries, slots = [], {}
        for row, (k, i) in enumerate(np.ndindex(intervals, n_u)):
            self.fixed[row, 1 + k * block + n_y + i] = -1.0
            keys = {0: ("setpoint", i if name == "constant" else row)}
            for seen in range(0 if name == "history" else k, k + 1):
                owner = i if name in ("constant", "scheduled") else row
                keys |= {1 + seen * block + j: (owner, k - seen, j) for j in range(n_y)}
            entries += [(row, c, slots.setdefault(key, len(slots))) for c, key in keys.items()]
        self.rows, self.columns, self.slots = np.array(entries).T

        recipe = np.zeros_like(self.fixed)
        recipe[:, 0] = nominal_inputs.ravel()
        self.open_loop = self.gather(recipe) / np.bincount(self.slots)

    def matrix(self, free: np.ndarray) -> np.ndarray:
        """H, (m, w), from its free values."""
        H = self.fixed.copy()
        H[self.rows, self.columns] = free[self.slots]
        return H

    def gather(self, gradient: np.ndarray) -> np.ndarray:
        """A gradient by the free values, from one by all of H."""
        return np.bincount(self.slots, gradient[self.rows, self.columns])
