"""Integrate a chunk of jets with a Diffrax solver, on a fixed mesh.

A Runge–Kutta method applied to the sensitivity equations gives the exact derivatives of the same
method applied to the states. So the solver carries jets as its state, and nothing is differentiated
through it, which is about five times faster. The mesh is fixed so that the cost is smooth in the
inputs, and the number of steps is an ordinary argument, so that changing it does not recompile.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from gdsoc_jax.optimum.implicit import TOLERANCE, LaneNewton
from gdsoc_jax.optimum.jets import Jet


class _FixedStepTsit5(diffrax.AbstractERK):
    """Diffrax's Tsit5 without its last stage, which only serves to choose step sizes."""

    tableau: ClassVar[diffrax.ButcherTableau] = diffrax.ButcherTableau(
        a_lower=diffrax.Tsit5.tableau.a_lower[:-1],
        b_sol=diffrax.Tsit5.tableau.b_sol[:-1],
        b_error=np.zeros(6),
        c=diffrax.Tsit5.tableau.c[:-1],
    )
    interpolation_cls: ClassVar[Any] = diffrax.ThirdOrderHermitePolynomialInterpolation.from_k

    def order(self, terms: Any) -> int:
        return 5


def integrate(
    choice: Any,
    order: int,
    rates: Callable[[Array, Jet], Jet],
    watch: Callable[[Array, Jet], Jet],
    state: Jet,
    begin: Array,
    length: float,
    steps: Array,
) -> tuple[Jet, Jet]:
    """The state after `length`, and the largest value that `watch` took on the mesh."""
    solver = _solver(choice)
    # Stiff transients follow each jump of the input, so implicit steps start small.
    grading = 2 if isinstance(solver, diffrax.AbstractImplicitSolver) else 1
    if grading == 2:
        finder = LaneNewton(
            order=order, atol=TOLERANCE * jnp.abs(state[:, 0]) / length, rtol=TOLERANCE, norm=None
        )
        solver = eqx.tree_at(lambda s: (s.root_finder, s.root_find_max_steps), solver, (finder, 25))

    # A model that switches exactly at a sampling instant must be read on this side of it.
    def inside(t: Any) -> Array:
        return begin + jnp.clip(t, 1e-11 * length, (1 - 1e-11) * length)

    def mesh(index: Any) -> Array:
        return length * (index / steps.astype(float)) ** grading

    term = diffrax.ODETerm(lambda t, y, args: rates(inside(t), y))

    def step(index: Array, carry: tuple[Jet, Any, Jet]) -> tuple[Jet, Any, Jet]:
        y, memory, worst = carry
        y, _, _, memory, _ = solver.step(term, mesh(index), mesh(index + 1), y, None, memory, False)
        now = watch(inside(mesh(index + 1)), y)
        return y, memory, jnp.where((now[:, :1] > worst[:, :1]) | jnp.isnan(now[:, :1]), now, worst)

    memory = solver.init(term, mesh(0), mesh(1), state, None)
    state, _, worst = jax.lax.fori_loop(
        0, steps, step, (state, memory, watch(inside(mesh(0)), state))
    )
    return state, worst


def _solver(choice: Any) -> Any:
    if choice is None:
        return _FixedStepTsit5(scan_kind="lax")
    return diffrax.Kvaerno5(scan_kind="lax") if isinstance(choice, str) else choice
