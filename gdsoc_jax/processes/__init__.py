"""Built-in processes. Each function returns a new process."""

from gdsoc_jax.processes._consecutive import consecutive
from gdsoc_jax.processes._cstr import cstr
from gdsoc_jax.processes._diketene import diketene
from gdsoc_jax.processes._exothermic_fed_batch import exothermic_fed_batch
from gdsoc_jax.processes._fed_batch import fed_batch
from gdsoc_jax.processes._heated_fed_batch import heated_fed_batch
from gdsoc_jax.processes._lagged_fed_batch import lagged_fed_batch
from gdsoc_jax.processes._park_ramirez import park_ramirez

__all__ = [
    "consecutive",
    "cstr",
    "diketene",
    "exothermic_fed_batch",
    "fed_batch",
    "heated_fed_batch",
    "lagged_fed_batch",
    "park_ramirez",
]
