"""Every signal of some batches, in the user's names and units."""

import dataclasses
from typing import Any

import numpy as np

from gdsoc_jax.model.equations import Model
from gdsoc_jax.model.noise import readings
from gdsoc_jax.model.signals import Signals
from gdsoc_jax.simulation.rollout import Rollout


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Course:
    """Each array starts with the axes of the batches."""

    time: np.ndarray
    """The L + 1 sampling instants. Only with a free time does each batch have its own."""
    states: dict[str, np.ndarray]
    """At each of those, with an array's own shape last; empty for a steady process."""
    measurements: np.ndarray
    """As a law sees them, by the interval of sampling: (…, L, n_y). NaN where none was taken."""
    inputs: np.ndarray
    """As the plant got them: (…, L, n_u)."""


@dataclasses.dataclass(frozen=True, eq=False)
class Trajectories(Course):
    """The axes of the batches are (scenario, repeat)."""

    noise: np.ndarray
    """The standard normal draws behind the process's `noise`, (…, L, n_y + n_u)."""


def course_of(
    model: Model, signals: Signals, run: Rollout, errors: np.ndarray, moves: np.ndarray
) -> dict[str, Any]:
    """The fields of a `Course`. `moves` are the run's inputs, in the user's units."""
    seen = readings(run.measurements, errors, len(signals.inputs))
    return {
        "time": signals.instants(moves if signals.free_time else np.zeros(moves.shape[-2:])),
        "states": model.named_states(run.states),
        "measurements": np.where(signals.sampled, seen, np.nan),
        "inputs": moves[..., : len(signals.plant_inputs)],
    }
