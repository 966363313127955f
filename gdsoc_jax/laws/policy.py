"""A law in the form that runs: inputs as a function of the measurements so far."""

from typing import Any, NamedTuple

import jax
import numpy as np

from gdsoc_jax.model.signals import Signals


class Network(NamedTuple):
    """A neural term: Σ_h `outer`[k, i, h] · tanh(`inner`[k, i, h] · [1, y(0), …, y(L−1)]).

    It never exceeds Σ_h |outer|. `low` and `high`, (L, n_y), are the measurements it was trained
    on.
    """

    inner: Any
    outer: Any
    low: Any
    high: Any


class Policy(NamedTuple):
    gains: Any
    """(L, n_u, 1 + L·n_y), on [1, y(0), …, y(L−1)]."""
    network: Network | None


def command(xp: Any, policy: Policy, k: Any, seen: Any) -> Any:
    """Inputs (n_u, scenario) from columns [1, y(0), …], which are zero after interval k."""
    inputs = xp.asarray(policy.gains)[k] @ seen
    if policy.network is None:
        return inputs
    inner, outer = (xp.asarray(weights)[k] for weights in policy.network[:2])
    return inputs + (outer[:, :, None] * xp.tanh(inner @ seen)).sum(1)


def open_columns(signals: Signals) -> np.ndarray:
    """The columns of H that multiply [1, y(0), …, y(L−1)]."""
    return np.append(0, signals.measurement_columns)


def gains_of(signals: Signals, H: Any) -> Any:
    """`Policy.gains`. Past commands are functions of past measurements, and are substituted."""
    gains, on_inputs = H[:, open_columns(signals)], H[:, signals.input_columns]
    if isinstance(H, jax.Array):
        gains = jax.scipy.linalg.solve_triangular(-on_inputs, gains, lower=True)
    elif np.tril(on_inputs, -1).any():
        from scipy.linalg import solve_triangular

        gains = solve_triangular(-on_inputs, gains, lower=True)
    return gains.reshape(signals.intervals, len(signals.inputs), -1)
