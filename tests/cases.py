"""Processes and reference cases that several test files share, each solved once."""

import functools
import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import gdsoc_jax as gd

REFERENCE = Path(__file__).parent / "data" / "reference"
CASES = ("fed_batch_10", "fed_batch_40", "consecutive_40", "heated_fed_batch_20")
STRUCTURES = ("constant", "scheduled", "varying", "history")

A = np.array([[0.9, 0.3], [-0.2, 0.8]])
B = np.array([[0.0, 0.4], [1.0, 0.1]])
E = np.array([[1.0], [0.5]])
C = np.array([[1.0, 0.0], [0.3, 1.0]])
Q, R = np.diag([2.0, 1.0]), np.diag([0.5, 0.8])


def facts(case):
    return json.loads((REFERENCE / f"{case}.json").read_text())


def table(case, part):
    """The scenarios and their optimal costs."""
    rows = np.genfromtxt(REFERENCE / f"{case}_{part}.csv", delimiter=",", names=True)
    return {name: rows[name] for name in rows.dtype.names[:-1]}, rows["optimal_cost"]


@functools.cache
def solved(case, part="design"):
    return gd.optimize(getattr(gd.processes, facts(case)["process"])(), table(case, part)[0])


def linear_quadratic(intervals=4, **changes):
    """x⁺ = Ax + Bu + Ew with y = Cx. Its names are out of alphabetical order on purpose."""

    def state(x):
        return jnp.array([x["x1"], x["x2"]])

    def move(u):
        return jnp.array([u["v"], u["a"]])

    def transition(k, x, u, p):
        after = A @ state(x) + B @ move(u) + E[:, 0] * p["w"]
        return {"x2": after[1], "x1": after[0]}

    return gd.BatchProcess(
        parameters={"s1": 1.0, "s2": -0.5, "w": 0.0},
        inputs={"v": (-50.0, 50.0), "a": (-20.0, 30.0)},
        initial_state=lambda p: {"x1": p["s1"], "x2": p["s2"]},
        transition=transition,
        measure=lambda k, x, p: dict(zip(("z", "b"), C @ state(x), strict=True)),
        running_cost=lambda k, x, u, p: (state(x) @ Q @ state(x) + move(u) @ R @ move(u)) / 2,
        terminal_cost=lambda x, p: state(x) @ Q @ state(x) / 2,
        noise={"z": 0.2, "b": 0.1, "v": 0.05, "a": 0.02},
        intervals=intervals,
    ).replace(**changes)


@functools.cache
def linear_quadratic_optima(count=40):
    process = linear_quadratic()
    uncertainty = {"s1": 0.5, "s2": 0.8, "w": gd.Normal(std=0.3, per_interval=True)}
    return gd.optimize(process, gd.sample(process, uncertainty, count, seed=3))


def tank(**changes):
    """Fill a tank that drains as √level: cheap to compile, and NaN if the level goes negative."""
    return gd.BatchProcess(
        parameters={"start": 1.0, "drain": 0.5},
        inputs={"flow": (0.0, 2.0)},
        initial_state=lambda p: {"level": p["start"]},
        dynamics=lambda t, x, u, p: {"level": u["flow"] - p["drain"] * jnp.sqrt(x["level"])},
        measure=lambda t, x, p: {"level": x["level"]},
        running_cost=lambda t, x, u, p: (x["level"] - 1.5) ** 2 + 0.3 * u["flow"] ** 2,
        noise={"level": 0.02, "flow": 0.01},
        duration=2.0,
        intervals=5,
    ).replace(**changes)


def relative_error(found, expected):
    return np.linalg.norm(np.ravel(found) - np.ravel(expected)) / np.linalg.norm(expected)
