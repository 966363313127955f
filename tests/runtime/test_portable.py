"""Results travel between processes, and nothing in the package needs POSIX."""

import ast
import copy
import pickle
import subprocess
import sys
import threading
from pathlib import Path

import jax
import numpy as np
import pytest
from small_cases import aimed, one_move

import gdsoc_jax as gd

COPIES = {"pickle": lambda value: pickle.loads(pickle.dumps(value)), "deepcopy": copy.deepcopy}
every_copy = pytest.mark.parametrize("copied", COPIES.values(), ids=COPIES)


def results(store=None):
    scenarios = gd.sample(aimed(), {"a": 0.1}, 10)
    optima = gd.optimize(aimed(), scenarios, store=store)
    law = gd.design(optima)
    return scenarios, optima, law, gd.evaluate(law, optima)


@every_copy
@pytest.mark.parametrize("stored", [False, True])
def test_every_result_survives(copied, stored, tmp_path):
    scenarios, optima, law, evaluation = copied(results(tmp_path if stored else None))
    assert scenarios.redraw(3, np.random.default_rng(0)).count == 3
    assert optima.inputs.ravel() == pytest.approx(3 * scenarios["a"])
    assert law.process is optima.process is evaluation.optima.process
    assert np.array_equal(gd.design(optima).H, law.H)
    assert np.array_equal(gd.evaluate(law, optima).loss, evaluation.loss)
    assert gd.optimize(law.process, {"a": [2.0]}).inputs.item() == pytest.approx(6)


@every_copy
@pytest.mark.parametrize("name", ["fed_batch", "diketene", "cstr"])
def test_built_in_models_survive(copied, name):
    process = getattr(gd.processes, name)()
    assert (
        copied(process).trace().digest == copied(process.trace()).digest == process.trace().digest
    )


@every_copy
def test_a_model_travels_as_it_was_traced(copied):
    weights, settings = np.array([2.0, 3.0]), {"offset": 1.0}
    model = one_move(lambda u, a: jax.nn.relu((weights * u).sum() + settings["offset"])).trace()
    weights[0], settings["offset"] = 7, 8.0
    assert copied(model).terminal(0, [10.0], [], [1.0]) == [51]


def test_what_cannot_travel_is_named():
    lock, shape = threading.Lock(), {"power": 2}
    with pytest.raises(gd.GdsocError, match="cannot be pickled.*lock"):
        pickle.dumps(one_move(lambda u, a: u * (lock is not None)))
    model = one_move(lambda u, a: u ** shape["power"]).trace()
    shape["power"] = 3
    with pytest.raises(gd.GdsocError, match="`terminal_cost` has changed"):
        pickle.dumps(model)


WITHOUT_POSIX = """
import os, pickle, sys
for name in ("fork", "getuid", "sched_getaffinity"):
    vars(os).pop(name, None)
scenarios, optima, law, evaluation = pickle.load(sys.stdin.buffer)
print(evaluation.trajectories().inputs.mean(), optima.process.terminal_cost({"x": 5.0}, {"a": 1.0}))
"""


def test_results_work_in_a_program_that_cannot_import_the_model(tmp_path):
    sent = results()
    command = [sys.executable, "-c", WITHOUT_POSIX]
    out = subprocess.check_output(
        command, input=pickle.dumps(sent), cwd=Path(gd.__file__).parents[1]
    )
    assert list(map(float, out.split())) == [sent[3].trajectories().inputs.mean(), (5 - 3) ** 2 + 1]


def test_no_source_needs_posix():
    modules = {"fcntl", "grp", "posix", "pty", "pwd", "resource", "termios", "tty"}
    names = {
        "fork",
        "getuid",
        "killpg",
        "sysconf",
        "uname",
        "statvfs",
        "SIGKILL",
        "SIGPIPE",
        "alarm",
    }
    for source in Path(gd.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(source.read_bytes())):
            imported = (
                {alias.name for alias in node.names} if isinstance(node, ast.Import) else set()
            )
            assert not {*imported, getattr(node, "module", "")} & modules, source
            assert getattr(node, "attr", "") not in names, source
