"""Optima and losses against a separate CasADi and IPOPT implementation."""

import numpy as np
import pytest
from cases import CASES, REFERENCE, STRUCTURES, facts, relative_error, solved, table

import gdsoc_jax as gd


@pytest.mark.parametrize("case", CASES)
def test_optima(case):
    for part in ("design", "test"):
        assert solved(case, part).converged.all()
        np.testing.assert_allclose(solved(case, part).cost, table(case, part)[1], rtol=1e-6)
    optima, expected = solved(case), np.load(REFERENCE / f"{case}_first3.npz")
    for name in ("inputs", "hessian", "gain"):
        for row in range(3):
            assert relative_error(getattr(optima, name)[row], expected[name][row]) < 1e-3
    assert optima.nominal_cost == pytest.approx(facts(case)["nominal_cost"], rel=1e-6)
    open_loop = gd.evaluate(gd.design(optima, method="open_loop"), solved(case, "test"))
    assert open_loop.mean == pytest.approx(facts(case)["open_loop_simulated"], rel=0.06)


@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize("case", CASES)
def test_losses(case, structure):
    for method, expected in facts(case)["losses"][structure].items():
        law = gd.design(solved(case), structure, method)
        assert law.warnings == ()
        predicted = gd.quadratic_loss(law, solved(case)).mean()
        assert predicted == pytest.approx(expected["predicted"], rel=0.01)
        simulated = gd.evaluate(law, solved(case, "test"), repeats=20).mean
        assert simulated == pytest.approx(expected["simulated"], rel=0.06)


def test_a_large_study_starts_from_a_fit_and_reaches_the_same_optima():
    scenarios, costs = table("fed_batch_40", "test")
    many = {name: np.tile(values, 30) for name, values in scenarios.items()}
    with pytest.warns(gd.GdsocWarning, match="bounds are active"):
        optima = gd.optimize(gd.processes.fed_batch(), many)
    np.testing.assert_allclose(optima.cost, np.tile(costs, 30), rtol=1e-6)
    on_bound = (optima.inputs == 0).any((1, 2)) | (optima.inputs == 0.005).any((1, 2))
    assert on_bound.any()
    assert np.array_equal(optima.status == "bounds active", on_bound)
    few = solved("fed_batch_40", "test")
    whole, part = (gd.design(each, "varying").predicted.total for each in (optima, few))
    assert whole == pytest.approx(part, rel=1e-4)
