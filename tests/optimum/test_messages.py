"""What a user is told when a model or a solver cannot work, and that the advice does work."""

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import tank
from scipy.integrate import solve_ivp
from scipy.optimize import minimize

import gdsoc_jax as gd


def from_zero(rate):
    return gd.BatchProcess(
        parameters={"n": 1.0},
        inputs={"u": (0.0, 3.0)},
        initial_state=lambda p: {"x": 0.0, "P": 0.0},
        dynamics=lambda t, x, u, p: {"x": u["u"] - rate(x["x"], p), "P": rate(x["x"], p)},
        measure=lambda t, x, p: {"x": x["x"]},
        terminal_cost=lambda x, p: -3 * x["P"],
        running_cost=lambda t, x, u, p: u["u"] ** 2,
        duration=1.0,
        intervals=1,
    )


@pytest.mark.parametrize("rate", [lambda c, p: c ** p["n"], lambda c, p: jnp.sqrt(c)])
def test_a_power_of_a_state_that_starts_at_zero_is_named_with_a_guard(rate):
    with pytest.raises(gd.GdsocError, match=r"power.* at .*test_messages.py:\d+.*jnp.maximum"):
        gd.optimize(from_zero(rate), {})


def test_the_guard_gives_the_right_optimum_at_any_order():
    def cost(u, n):
        run = solve_ivp(lambda t, x: u - np.abs(x) ** n, (0, 1), [0.0], rtol=1e-11, atol=1e-13)
        return u[0] ** 2 - 3 * (u[0] - run.y[0, -1])

    orders = [0.5, 1.0, 1.5]
    optima = gd.optimize(from_zero(lambda c, p: jnp.maximum(c, 1e-12) ** p["n"]), {"n": orders})
    expected = [minimize(cost, [0.5], (n,), "Nelder-Mead", tol=1e-7).fun for n in orders]
    np.testing.assert_allclose(optima.cost, expected, rtol=1e-5)


@pytest.mark.parametrize(
    "solver",
    [
        diffrax.KenCarp4(),
        diffrax.Sil3(),
        diffrax.HalfSolver(diffrax.Kvaerno3()),
        diffrax.SemiImplicitEuler(),
        diffrax.EulerHeun(),
        diffrax.ShARK(),
    ],
)
def test_a_solver_that_cannot_be_used_is_refused_by_name(solver):
    with pytest.raises(gd.GdsocError, match=f"`solver` {type(solver).__name__} cannot be used"):
        tank(solver=solver)


def test_a_solver_that_is_too_coarse_is_said_to_be_so():
    process = from_zero(lambda c, p: c).replace(solver=diffrax.Euler())
    with pytest.raises(gd.GdsocError, match="`solver` Euler is too coarse"):
        gd.optimize(process, {})
