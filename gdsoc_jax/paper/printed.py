"""The numbers printed by Zhou, Su, Tang, Cao and Yang. No design or simulation is tuned to them."""

import numpy as np

import gdsoc_jax as gd

COEFFICIENTS = {
    "local": (6.4777e-5, -1.1177e-3, 8.4840e-3, -4.9812e-4),
    "gdsoc": (-1.8894e-4, 7.4750e-4, -3.1080e-4, 3.4359e-4),
    "shortcut": (6.6631e-5, 5.9681e-4, 8.3775e-5, 1.4724e-4),
}
"""Case 1: the setpoint, then the gains on cA, cB and V."""

CASE_1 = {"local": 0.01018, "gdsoc": 0.00730, "shortcut": 0.00743}

ERRORS = {
    "local": (0.006212, 0.001090),
    "gdsoc": (0.005816, 0.001024),
    "shortcut": (0.005447, 0.001411),
}
"""The mean and standard deviation of each method's absolute approximation error."""

CASE_2 = {
    5: {"local": 0.009996, "gdsoc": 0.006835, "shortcut": 0.006842},
    10: {"local": 0.010177, "gdsoc": 0.007304, "shortcut": 0.007426},
    20: {"local": 0.010855, "gdsoc": 0.007735, "shortcut": 0.007821},
    40: {"local": 0.013546, "gdsoc": 0.011245, "shortcut": 0.012125},
}
"""By the range in percent."""

CASE_3 = {
    "greater": {"history": 0.007945, "varying": 0.007832, "constant": 0.007959},
    "unaccounted": {"history": 0.007194, "varying": 0.007082, "constant": 0.007111},
}

FIRST_MOVES = {
    ("history", 0): (-6.8228e-4, 1.6249e-3, -1.9691e-4, 1.6716e-4),
    ("history", 1): (-2.7810e-4, 5.1044e-4, 6.0853e-5, 1.3657e-4, 3.8392e-4, 5.8668e-5, 1.3982e-4),
    ("varying", 0): (-6.7069e-4, 1.6123e-3, -1.9709e-4, 1.6506e-4),
    ("varying", 1): (-2.9678e-5, 7.1019e-4, 8.4467e-5, 1.7298e-4),
}
"""Case 3, by structure and interval: the setpoint, then the gains on the measurements in use."""


def laws(process: gd.BatchProcess) -> dict[str, gd.Law]:
    """Case 1's printed matrices as laws, and ldSOC's again with its four coefficients negated."""
    signals = process.signals
    rows = {name: np.array(values) for name, values in COEFFICIENTS.items()}
    found = {}
    for name, row in {"local": rows["local"], "negated": -rows["local"], **rows}.items():
        H = np.kron(np.eye(signals.intervals), np.append(row[1:], -1.0))
        found[name] = gd.Law.from_matrix(process, np.insert(H, 0, row[0], axis=1))
    return found
