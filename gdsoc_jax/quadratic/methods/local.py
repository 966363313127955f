"""ldSOC: the same loss as gdSOC's, on optima that are linear in the parameters."""

from gdsoc_jax.quadratic.linearised import local_samples
from gdsoc_jax.quadratic.methods.gdsoc import least_loss
from gdsoc_jax.quadratic.task import Fit, Task


def fit(task: Task) -> Fit:
    space = task.space()
    return least_loss(local_samples(task.optima, task.samples), space, task.settings)
