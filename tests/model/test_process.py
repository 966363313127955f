"""Writing a process down and drawing its scenarios, including what goes wrong."""

import math

import numpy as np
import pytest
from cases import linear_quadratic, tank
from scipy import stats

import gdsoc_jax as gd


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"dynamics": lambda t, x, u, p: {"level": p["drian"]}}, "`dynamics`.*'drian'.*'drain'"),
        ({"dynamics": lambda t, x, u, p: {}}, "no value for state 'level'"),
        (
            {"dynamics": lambda t, x, u, p: {"level": np.exp(x["level"])}},
            "`dynamics`.*NumPy.*np.exp",
        ),
        ({"dynamics": lambda t, x, u, p: {"level": math.exp(x["level"])}}, "`dynamics`.*jax.numpy"),
        ({"dynamics": lambda t, x, u, p: {"level": max(x["level"], 0)}}, "jnp.where"),
        ({"dynamics": lambda x, u, p: x}, r"dynamics\(t, x, u, p\)"),
        ({"measure": lambda t, x, p: x["level"]}, "`measure` must return a dict"),
        ({"measure": lambda t, x, p: {"flow": x["level"]}}, "both an input and a measurement"),
        ({"running_cost": lambda t, x, u, p: x["level"] * np.ones(2)}, "one real number"),
        ({"running_cost": None}, "nothing to minimise"),
        ({"inputs": {"flow": (2.0, 0.0)}}, "'flow' are reversed"),
        ({"inputs": {"flow": (0.0, math.inf)}}, "'flow' must be one finite"),
        ({"noise": {"level": -1.0}}, "'level' is negative"),
        ({"noise": {"levle": 1.0}}, "'levle'.*'level'"),
        ({"parameters": {"start": math.nan, "drain": 1}}, "'start'"),
        ({"intervals": 0}, "`intervals`"),
        ({"intervals": 10**6}, "limit is 2,000"),
        ({"duration": -1.0}, "`duration`"),
        ({"transition": lambda k, x, u, p: x}, "not both"),
        ({"input_guess": {"flow": 7.0}}, "`input_guess` of 'flow'"),
        ({"solver": "rk4"}, "Diffrax solver"),
        ({"intervalls": 3}, "'intervals'"),
    ],
)
def test_a_bad_process_is_refused_by_name(changes, message):
    with pytest.raises(gd.GdsocError, match=message):
        tank(**changes)


@pytest.mark.parametrize(
    ("scenarios", "message"),
    [
        ({"strat": [1.0]}, "'strat'.*'start'"),
        ({"start": [1.0, math.nan]}, "'start' is NaN or infinite in scenario 1"),
        ({"start": [1.0], "drain": [1.0, 2.0]}, "lengths"),
        ({"start": np.ones((3, 4))}, r"\(N, 5\)"),
        ({"start": []}, "at least 1"),
        ({"start": ["high"]}, "must be numbers"),
        ([1.0], "must map parameter names"),
    ],
)
def test_bad_scenarios_are_refused_by_name(scenarios, message):
    with pytest.raises(gd.GdsocError, match=message):
        gd.optimize(tank(), scenarios)


@pytest.mark.parametrize(
    ("uncertainty", "message"),
    [
        ({"s3": 0.1}, "Unknown parameter 's3'"),
        ({"s1": -0.1}, "negative"),
        ({"s1": 20}, "as 0.2"),
        ({"s1": (2, 1)}, "reversed"),
        ({"w": 0.1}, "nominally zero"),
        ({"s1": gd.Normal()}, "`std` or `relative`"),
        ({"s1": "wide"}, "relative range"),
    ],
)
def test_bad_uncertainty_is_refused_by_name(uncertainty, message):
    with pytest.raises(gd.GdsocError, match=message):
        gd.sample(linear_quadratic(), uncertainty, 5)


def test_what_would_not_fit_in_memory_is_refused_with_the_remedy(monkeypatch):
    process = gd.processes.fed_batch()
    with pytest.raises(gd.GdsocError, match="GiB.*Draw fewer"):
        gd.sample(process, {"k1": 0.1}, 10**12)
    monkeypatch.setenv("GDSOC_MEMORY_GIB", "0.1")
    with pytest.raises(gd.GdsocError, match="GiB.*store="):
        gd.optimize(process, gd.sample(process, {"k1": 0.1}, 10**5))


def test_the_declared_order_survives():
    assert linear_quadratic().signals.names == ("z", "b", "v", "a")


@pytest.mark.parametrize("method", ["random", "lhs", "sobol"])
@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (0.2, stats.uniform(-0.6, 0.2)),
        ((1, 4), stats.uniform(1, 3)),
        (gd.Normal(relative=0.2), stats.norm(-0.5, 0.1)),
        (gd.Normal(mean=3, std=2), stats.norm(3, 2)),
        (gd.LogNormal(0.4, median=2), stats.lognorm(0.4, scale=2)),
    ],
)
def test_draws_follow_their_distribution(method, given, expected):
    values = gd.sample(linear_quadratic(), {"s2": given}, 2000, seed=1, method=method)["s2"]
    assert stats.kstest(values, expected.cdf).statistic < (0.04 if method == "random" else 0.003)


def test_draws_are_seeded_and_may_change_each_interval():
    process, uncertainty = linear_quadratic(), {"s1": 0.1, "w": gd.Normal(std=1, per_interval=True)}
    first, other = (gd.sample(process, uncertainty, 500, seed) for seed in (4, 5))
    again = gd.sample(process, dict(reversed(uncertainty.items())), 500, 4)
    assert first["w"].shape == (500, 4)
    assert np.array_equal(first["w"], again["w"])
    assert not np.array_equal(first["w"], other["w"])
    assert abs(np.corrcoef(first["w"].T)[0, 1]) < 0.15
