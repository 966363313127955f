"""Constrained optima against IPOPT, and laws that keep their limits at a stated risk."""

import dataclasses
import functools
import re

import numpy as np
import pytest
from cases import relative_error, solved
from scipy import integrate, stats

import gdsoc_jax as gd
from benchmarks.peers.ipopt import Ipopt
from benchmarks.peers.models import MODELS
from examples.limits import UNCERTAINTY, study
from gdsoc_jax.closed_loop.pool import Pool
from gdsoc_jax.quadratic.space import space_of
from gdsoc_jax.training import calibration, cycles, refine
from gdsoc_jax.training.budget import Budget
from gdsoc_jax.training.calibration import calibrate
from gdsoc_jax.training.risk_check import with_risk_check
from gdsoc_jax.training.trainer import Trainer


@functools.cache
def limited(name):
    process = getattr(gd.processes, name)()
    return gd.optimize(process, gd.sample(process, UNCERTAINTY[name], 50))


def test_diketenes_nominal_optimum():
    assert limited("diketene").nominal_cost == pytest.approx(-0.50810041, rel=1e-6)


@pytest.mark.parametrize("name", UNCERTAINTY)
def test_optima_agree_with_ipopt(name):
    optima = limited(name)
    checks = 1 if name == "diketene" else optima.multipliers["T_max"].shape[2] - 1
    expected = Ipopt(MODELS[name], steps=12, path_checks=checks, tolerance=1e-11).solve(
        dict(optima.scenarios)
    )
    assert expected.success.all()
    np.testing.assert_allclose(optima.cost, expected.cost, rtol=1e-6)
    for limit, theirs in expected.multipliers.items():
        ours = (
            optima.multipliers[limit] if theirs.ndim == 1 else optima.multipliers[limit][:, :, 1:]
        )
        assert max(map(relative_error, ours, theirs)) < 1e-3
        assert optima.active[limit].reshape(50, -1).any(1).all()
    assert max(map(relative_error, optima.hessian, expected.hessian)) < 1e-3


@pytest.mark.parametrize(("name", "most"), [("diketene", 2.6e-3), ("exothermic_fed_batch", np.inf)])
def test_the_risk_is_met_on_fresh_batches(name, most):
    result = study(name, ["history"], fresh=4000)["history"]
    assert result.law.risk.met
    assert all(0.002 < share <= 0.015 for share in result.violations.values())
    assert 0 < result.mean <= most
    assert all(f"{limit} broken" in repr(result) for limit in result.violations)


def dosing(**changes):
    """Dose as much as dose + offset ≤ 1 allows. The best recipe is a quantile of the offset."""
    return gd.BatchProcess(
        parameters={"offset": 0.0},
        inputs={"dose": (0.0, 2.0)},
        initial_state=lambda p: {"x": p["offset"]},
        transition=lambda k, x, u, p: {"x": x["x"] + u["dose"]},
        measure=lambda k, x, p: {"x": x["x"]},
        running_cost=lambda k, x, u, p: (u["dose"] - 2) ** 2,
        terminal_constraints=lambda x, p: {"purity": x["x"] - 1},
        noise={"x": 0.05},
        intervals=1,
    ).replace(**changes)


def dosing_optima(offset, count=100):
    return gd.optimize(dosing(), gd.sample(dosing(), {"offset": offset}, count))


def test_the_back_off_is_the_quantile_and_feedback_shrinks_it():
    optima = dosing_optima(gd.Normal(std=0.1))
    np.testing.assert_allclose(
        optima.multipliers["purity"], 2 * (1 + optima.scenarios["offset"]), rtol=1e-6
    )
    recipe = gd.design(optima, method="open_loop")
    assert recipe.risk.asked == 0.01
    assert 0.007 < stats.norm(0, 0.1).sf(1 - recipe.H[0, 0]) <= 0.01
    setpoint, gain, _ = gd.design(optima, risk=0.05).H[0]
    assert gain == pytest.approx(-0.8, abs=0.05)
    assert 0.04 < stats.norm(0, np.hypot(0.1 * (1 + gain), 0.05 * gain)).sf(1 - setpoint) <= 0.05


def test_refining_at_a_tighter_risk():
    optima = dosing_optima(gd.Normal(std=0.1))
    law = gd.refine(gd.design(optima, risk=0.2), optima.scenarios, risk=0.02)
    setpoint, gain, _ = law.H[0]
    assert law.risk.met
    assert 0.014 < stats.norm(0, np.hypot(0.1 * (1 + gain), 0.05 * gain)).sf(1 - setpoint) <= 0.02


def test_refining_says_when_a_cheaper_law_is_dropped_for_its_risk(monkeypatch):
    optima = dosing_optima(gd.Normal(std=0.1))
    start = gd.design(optima, risk=0.05)
    bolder = dataclasses.replace(start, H=start.H + [0.02, 0, 0])
    monkeypatch.setattr(refine, "train_at_risk", lambda *_: (bolder, ()))
    with pytest.warns(gd.GdsocWarning, match="cost less, but could show a risk of only"):
        assert np.array_equal(gd.refine(start, optima.scenarios).H, start.H)


def test_infeasible_scenarios_name_their_limit_and_the_risk_that_can_be_met():
    with pytest.warns(gd.GdsocWarning, match="infeasible.*'purity'"):
        optima = dosing_optima((-0.75, 1.25))
    assert np.array_equal(optima.status == "infeasible: purity", optima.scenarios["offset"] > 1)
    with pytest.warns(gd.GdsocWarning) as caught:
        law = gd.design(optima)
    assert "cannot be met for limit 'purity'" in str(caught[-1].message)
    assert not law.risk.met
    assert law.risk.bounds["purity"] < 0.25
    assert law.risk.shares["purity"] > 0.12


def test_a_limit_that_the_initial_state_breaks_is_kept_in_the_other_batches():
    # A tenth of the batches start above the limit. In the others, the dose may break it too.
    process = dosing(
        terminal_constraints=lambda x, p: {"end": x["x"] - 1},
        path_constraints=lambda k, x, u, p: {"start": x["x"] - 0.08},
    )
    law = gd.design(gd.optimize(process, gd.sample(process, {"offset": (-0.1, 0.1)}, 100)))
    assert 0.095 < law.risk.shares["start"] < 0.1 + 0.01
    assert law.risk.bounds["end"] <= 0.01
    (text,) = [text for text in law.warnings if "cannot be met" in text]
    assert "'start' by any law or recipe" in text and "by the initial state" in text


def recipe_trainer(dose, aim=0.05, **changes):
    """Without `changes`, the best dose at the usual aim is 1 − 0.1·1.645."""
    process = dosing(**changes)
    pool = Pool.widest(process, gd.sample(process, {"offset": gd.Normal(std=0.1)}, 100))
    law = gd.Law.from_matrix(process, [[dose, 0.0, -1.0]])
    space = space_of(process.signals, gd.Structure("scheduled"), ())
    nominal = gd.optimize(process, {}).nominal
    return Trainer(law, nominal, space, pool, np.random.default_rng(0), np.array([aim]))


def test_a_move_that_is_always_clipped_is_drawn_back_inside():
    *_, law = recipe_trainer(0.96, inputs={"dose": (0.0, 0.95)}).cycle()
    assert law.H[0, 0] == pytest.approx(1 - stats.norm(0, 0.1).isf(0.05), abs=0.01)


def test_a_limit_that_the_nominal_batch_cannot_meet():
    with pytest.raises(gd.SolveError, match=r"infeasible.*'purity' \(by 0.5\)"):
        gd.optimize(dosing(parameters={"offset": 1.5}), {})


def test_a_limit_that_the_nominal_batch_starts_beyond():
    process = dosing(path_constraints=lambda k, x, u, p: {"level": x["x"] + 0.25})
    with pytest.raises(gd.SolveError, match=r"initial state breaks 'level' \(by 0.25\)") as caught:
        gd.optimize(process, {})
    assert "widen" not in str(caught.value)


def test_a_short_table_cannot_show_a_small_risk():
    optima = gd.optimize(dosing(), {"offset": np.linspace(-0.1, 0.1, 40)})
    with pytest.warns(gd.GdsocWarning, match="too few scenarios"):
        assert not gd.design(optima, method="open_loop").risk.met


def test_a_check_in_doubt_takes_a_second_look_and_shares_its_confidence(monkeypatch):
    monkeypatch.setattr(Budget, "for_risk", lambda *_: 2000)
    made = recipe_trainer(1 - stats.norm(0, 0.1).isf(0.043))
    laws = [with_risk_check(made.law, made.nominal, made.pool, 0.05, seed)[0] for seed in range(30)]
    for law in laws:
        count, share = law.risk.batches, law.risk.shares["purity"]
        confidence, broken = {2000: 0.96, 8000: 0.99}[count], round(share * count)
        assert law.risk.bounds["purity"] == pytest.approx(
            stats.beta.ppf(confidence, broken + 1, count - broken)
        )
        assert law.risk.met or count == 8000 or share >= 0.05
        assert law.risk.met != any("too near to tell" in text for text in law.warnings)
    kinds = {(law.risk.batches, law.risk.met) for law in laws}
    assert kinds >= {(2000, True), (8000, True), (8000, False)}


@pytest.mark.parametrize("margin", [0.18, 0.4])
def test_a_risk_that_needs_a_valve_to_shut_tight_says_so(margin):
    process = dosing(
        inputs={"dose": (0.0, 2.0), "spill": (0.0, 2.0)},
        transition=lambda k, x, u, p: {"x": x["x"] + u["dose"] + u["spill"]},
        noise={"spill": 0.2},
    )
    pool = Pool.widest(process, gd.sample(process, {"offset": gd.Normal(std=0.1)}, 10))
    law = gd.Law.from_matrix(process, [[1 - margin, 0, -1, 0], [-2, 0, 0, -1]])
    law = with_risk_check(law, gd.optimize(process, {}).nominal, pool, 0.05, 0)[0]
    offset, spill = stats.norm(0, 0.1), stats.norm(0, 0.2)
    assert law.risk.met
    assert law.risk.shares["purity"] == pytest.approx(offset.sf(margin), abs=0.004)
    leaking = integrate.quad(lambda u: spill.pdf(u) * offset.sf(margin - u), 0, 2)[0]
    expected = 100 * (offset.sf(margin) / 2 + leaking)
    said = re.findall(r"exactly on it.*'purity' in (\S+) %", " ".join(law.warnings))
    assert list(map(float, said)) == pytest.approx([expected] * int(expected > 5), abs=2)


def test_a_bad_risk_is_refused():
    with pytest.raises(gd.GdsocError, match="0.01 for 1 %"):
        gd.design(dosing_optima((-0.1, 0.1)), risk=5)
    with pytest.raises(gd.GdsocError, match="has none"):
        gd.design(solved("fed_batch_10"), risk=0.01)


def peaking():
    # x = a·u·sin(π t/0.9) is near zero at both sampling instants and peaks off the first check
    # points.
    return gd.BatchProcess(
        parameters={"a": 1.0},
        inputs={"u": (0.0, 5.0)},
        initial_state=lambda p: {"x": 0.0, "clock": 1.0, "lag": 0.0},
        dynamics=lambda t, x, u, p: {
            "x": p["a"] * u["u"] * x["clock"] * np.pi / 0.9,
            "clock": -x["lag"] * np.pi / 0.9,
            "lag": x["clock"] * np.pi / 0.9,
        },
        measure=lambda t, x, p: {"x": x["x"]},
        running_cost=lambda t, x, u, p: -u["u"],
        path_constraints=lambda t, x, u, p: {"peak": x["x"] - 1},
        duration=1.0,
        intervals=1,
    )


def test_a_path_limit_holds_between_the_sampling_instants():
    process = peaking()
    optima = gd.optimize(process, gd.sample(process, {"a": gd.Normal(std=0.1)}, 20))
    assert optima.inputs.ravel() * optima.scenarios["a"] == pytest.approx(1, abs=3e-3)
    u = gd.design(optima, method="open_loop", risk=0.05).H[0, 0]
    assert 0.04 < stats.norm(1, 0.1).sf(1 / u) <= 0.05


def test_a_limit_that_does_not_bind_is_left_slack():
    process = dosing(
        running_cost=lambda k, x, u, p: (u["dose"] - 0.5) ** 2,
        terminal_constraints=lambda x, p: {"purity": x["x"] - 0.79},
    )
    optima = gd.optimize(process, gd.sample(process, {"offset": gd.Normal(std=0.1)}, 100))
    assert gd.design(optima, method="open_loop").H[0, 0] == pytest.approx(0.5, abs=0.01)


def test_a_limit_that_only_the_tail_meets_gets_its_back_off():
    process = dosing(running_cost=lambda k, x, u, p: 1e4 + (u["dose"] - 0.95) ** 2)
    optima = gd.optimize(process, gd.sample(process, {"offset": gd.Normal(std=0.1)}, 100))
    law = gd.design(optima, method="open_loop")
    assert law.converged and 0.007 < stats.norm(0, 0.1).sf(1 - law.H[0, 0]) <= 0.01


@pytest.mark.parametrize(
    ("gains", "converged"),
    [([0.004], True), ([0.1, 0.004, 0.001], True), ([0.1, 0.1, 0.1], False)],
    ids=["a small gain", "a small gain after a large one", "large gains"],
)
def test_training_ends_on_small_gains_or_says_that_it_did_not(monkeypatch, gains, converged):
    left = list(gains)
    monkeypatch.setattr(cycles, "_gain", lambda *_: left.pop(0))
    monkeypatch.setattr(Budget, "steps", lambda *_: 4)
    law = gd.design(dosing_optima(gd.Normal(std=0.1)), "varying", risk=0.05)
    assert not left and law.risk.met and law.converged == converged
    assert any("ended with its budget" in text for text in law.warnings) != converged


def test_training_that_did_not_converge_says_so_after_why_its_risk_is_missed(monkeypatch):
    monkeypatch.setattr(cycles, "_CONVERGED", -np.inf)
    process = dosing(path_constraints=lambda k, x, u, p: {"start": x["x"] - 0.08})
    law = gd.design(gd.optimize(process, gd.sample(process, {"offset": (-0.1, 0.1)}, 100)))
    assert "by the initial state" in law.warnings[-2] and "had not converged" in law.warnings[-1]


def test_training_gives_up_on_limits_that_no_multiplier_meets_and_keeps_the_others(monkeypatch):
    monkeypatch.setattr(Budget, "attempts", 1)
    # The band on x is two standard deviations wide, and y has nothing to do with it.
    process = dosing(
        inputs={"dose": (0.0, 2.0), "heat": (0.0, 2.0)},
        initial_state=lambda p: {"x": p["offset"], "y": p["offset"]},
        transition=lambda k, x, u, p: {"x": x["x"] + u["dose"], "y": x["y"] + u["heat"]},
        running_cost=lambda k, x, u, p: (u["dose"] - 2) ** 2 + (u["heat"] - 2) ** 2,
        terminal_constraints=lambda x, p: {
            "over": x["x"] - 1,
            "under": 0.8 - x["x"],
            "hot": x["y"] - 1,
        },
    )
    optima = gd.optimize(process, gd.sample(process, {"offset": gd.Normal(std=0.1)}, 100))
    law = gd.design(optima, method="open_loop")
    assert len(law.history) == 2 * Budget(1).rounds(limits=True)
    assert not law.converged and "stopped early" in law.warnings[-1]
    least = 2 * stats.norm.sf(1)
    assert 0.98 * least < law.risk.shares["over"] + law.risk.shares["under"] < 1.2 * least
    assert 0.007 < stats.norm(0, 0.1).sf(1 - law.H[1, 0]) <= 0.01


def test_calibrating_leaves_a_law_no_worse_than_it_was(monkeypatch):
    def astray(tail, start, *_):
        law = dataclasses.replace(start, H=start.H + [0.2, 0, 0])
        return np.ones(1), law, None, np.zeros(1)

    monkeypatch.setattr(calibration, "_broyden", astray)
    law, (found,) = calibrate(recipe_trainer(0.8, 0.01), 100_000, 0)
    assert law.H[0, 0] == 0.8 and found == pytest.approx(stats.norm.sf(2), abs=0.01)


def test_a_broken_limit_is_tightened_in_equal_steps():
    best = 1 - stats.norm(0, 0.1).isf(0.05)
    doses = [law.H[0, 0] for law in recipe_trainer(best + 0.6).cycle()]
    assert doses[:6] == pytest.approx(best + np.linspace(0.5, 0, 6), abs=0.07)
    assert doses[-1] == pytest.approx(best, abs=0.01)


def spoil_rounds(monkeypatch, spoilt):
    """These rounds end with a dose that breaks the limit in every batch."""
    take_round = Trainer._round

    def round_(trainer, *arguments):
        survey = take_round(trainer, *arguments)
        if len(trainer.costs) not in spoilt:
            return survey
        return trainer.survey(dataclasses.replace(survey.law, H=survey.law.H + [1, 0, 0]))

    monkeypatch.setattr(Trainer, "_round", round_)


def test_a_round_that_does_much_harm_is_undone(monkeypatch):
    spoil_rounds(monkeypatch, [19])
    trainer = recipe_trainer(0.8)
    laws = list(trainer.cycle())
    assert laws[18] is laws[17] and trainer.rejected == 1
    assert laws[-1].H[0, 0] == pytest.approx(1 - stats.norm(0, 0.1).isf(0.05), abs=0.01)


def test_a_cycle_that_stalls_does_not_slow_the_next(monkeypatch):
    spoil_rounds(monkeypatch, range(1, 21))
    trainer = recipe_trainer(0.6)
    *_, law = trainer.cycle()
    assert law.H[0, 0] == 0.6 and trainer.warnings
    *_, law = trainer.cycle()
    assert law.H[0, 0] == pytest.approx(1 - stats.norm(0, 0.1).isf(0.05), abs=0.01)
    assert not trainer.warnings


def test_training_whose_rounds_are_all_undone_has_not_converged(monkeypatch):
    spoil_rounds(monkeypatch, range(10, 1000))
    law = gd.design(dosing_optima(gd.Normal(std=0.1)), "varying", risk=0.05)
    assert not law.converged and "Training stalled" in law.warnings[-1]


@pytest.mark.parametrize("first_spoilt", [1, 3])
def test_training_without_limits_says_when_it_stalls(monkeypatch, first_spoilt):
    """The best dose is 0.5 − offset. With no good round, the start comes back."""
    process = dosing(
        terminal_constraints=None,
        running_cost=lambda k, x, u, p: (x["x"] + u["dose"] - 0.5) ** 2,
    )
    scenarios = gd.sample(process, {"offset": gd.Normal(std=0.1)}, 500)
    start = gd.Law.from_matrix(process, [[0.5, -0.6, -1.0]])
    spoil_rounds(monkeypatch, range(first_spoilt, 1000))
    with pytest.warns(gd.GdsocWarning, match="Training stalled"):
        law = gd.refine(start, scenarios)
    assert np.array_equal(law.H, start.H) == (first_spoilt == 1)
    assert law.converged == (first_spoilt == 1)


def test_calibrating_counts_batches_that_its_step_takes_to_another_side_of_a_limit():
    trainer = recipe_trainer(
        0.97, 0.06, terminal_constraints=lambda x, p: {"band": abs(x["x"] - 0.8) - 0.2}
    )
    law, (found,) = calibrate(trainer, 100_000, 0)
    dose = law.H[0, 0]
    assert found == pytest.approx(
        stats.norm.sf(1, dose, 0.1) + stats.norm.cdf(0.6, dose, 0.1), abs=0.003
    )
    assert found == pytest.approx(0.06, abs=0.005)


@pytest.mark.parametrize("aim", [0.05, 0.002])
@pytest.mark.parametrize("fault", ["hides the tail", "fails"])
def test_calibrating_is_not_misled_by_the_coarse_model(monkeypatch, fault, aim):
    trainer, right = recipe_trainer(1.02 - stats.norm(0, 0.1).isf(aim), aim), calibration._worst

    def worst(chance, on, law, batches):
        values = right(chance, on, law, batches)
        if on is trainer.coarse and fault == "fails":
            values[::2] = calibration._FAILED
        return -values if on is trainer.coarse and fault == "hides the tail" else values

    monkeypatch.setattr(calibration, "_worst", worst)
    dose = calibrate(trainer, 100_000, 0)[0].H[0, 0]
    assert stats.norm.sf(1, dose, 0.1) == pytest.approx(aim, abs=3.5 * np.sqrt(aim / 100_000))
