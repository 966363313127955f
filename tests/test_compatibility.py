"""The names of the first release keep working."""

import functools
import pkgutil

import pytest
from cases import solved

import gdsoc_jax as gd
from gdsoc_jax import paper

RELEASED = {
    "gd": """BatchProcess SteadyProcess sample Uniform Normal LogNormal read_scenarios Scenarios
        optimize Optima design Structure.constraints refine Law.from_matrix quadratic_loss
        loss_approximations select_measurements load_law export_law evaluate Evaluation
        show_progress cache_compilations GdsocError SolveError GdsocWarning processes.fed_batch""",
    "paper": "run tables write",
    "optima": """inputs measurements cost hessian gain converged bounds_active positive_definite
        status steps multipliers active limits nominal_inputs nominal_cost solver inputs_of warnings
        plot scenarios.count scenarios.take process.replace process.measurements process.deviations
        process.signals.row process.signals.column process.signals.shape process.signals.stack""",
    "law": """H gains command controller save predicted.total predicted.disturbance predicted.noise
        history converged risk method structure measurements hidden scenarios process warnings
        plot""",
    "evaluation": """loss cost failed mean stderr interval quantiles clipped predicted violations
        violation_intervals violation_sizes limits compare trajectories warnings plot""",
}


@functools.cache
def owners():
    optima = solved("fed_batch_10")
    law = gd.design(optima)
    evaluation = gd.evaluate(law, optima, 1)
    return {"gd": gd, "paper": paper, "optima": optima, "law": law, "evaluation": evaluation}


@pytest.mark.parametrize("owner", RELEASED)
def test_released_names_exist(owner):
    absent = object()

    def found(path):
        return functools.reduce(
            lambda a, b: getattr(a, b, absent), path.split("."), owners()[owner]
        )

    assert [path for path in RELEASED[owner].split() if found(path) is absent] == []


def test_no_folder_hides_a_public_name():
    folders = {module.name for module in pkgutil.iter_modules(gd.__path__)}
    assert folders & set(gd.__all__) == {"processes"}
