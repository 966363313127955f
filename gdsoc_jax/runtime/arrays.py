"""Types for code and records that serve both in NumPy and inside compiled kernels."""

from collections.abc import Sequence
from typing import TypeVar

import jax
import numpy as np

AnyArray = jax.Array | np.ndarray
A = TypeVar("A", jax.Array, np.ndarray)
"""The kind of array that a record holds: JAX's inside a kernel, and NumPy's once it is out."""
Rows = slice | list[int] | np.ndarray
"""Some of the scenarios: by number, or as a mask."""


Scalars = Sequence[jax.Array]
"""One scenario's states, inputs or parameters, in the order declared."""
Time = jax.Array | float
