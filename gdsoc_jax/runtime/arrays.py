"""For code that runs both in NumPy and inside compiled kernels."""

import jax
import numpy as np

AnyArray = jax.Array | np.ndarray
