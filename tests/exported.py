"""Exported laws, behind the interface of the controller."""

import ctypes
import runpy
import shutil
import subprocess

import numpy as np
import pytest

import gdsoc_jax as gd
from gdsoc_jax.law.controller import Status

COMPILER = shutil.which("cc") or shutil.which("gcc") or shutil.which("clang")
STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-Wconversion", "-O2"]
needs_compiler = pytest.mark.skipif(COMPILER is None, reason="there is no C compiler")


def exported_python(law, folder):
    return runpy.run_path(str(gd.export_law(law, folder)[2]))["Controller"]()


class CompiledC:
    def __init__(self, law, folder):
        self.source, library = gd.export_law(law, folder)[1], folder / "law.so"
        command = [COMPILER, *STRICT, "-shared", "-fPIC", self.source, "-o", library]
        subprocess.run(command + ["-lm"] * bool(law.hidden), check=True)
        self.signals, self.library = law.signals, ctypes.CDLL(str(library))
        size = (
            2 + law.nominal_measurements.size + len(law.signals.rates) + 2 * law.signals.free_time
        )
        self.state = np.full(size, np.nan)

    def reset(self):
        self.library.law_reset(self.state.ctypes)

    def __call__(self, measurements):
        y = np.array([measurements.get(name, np.nan) for name in self.signals.measurements])
        u = np.empty(len(self.signals.plant_inputs))
        self.flags = self.library.law_step(self.state.ctypes, y.ctypes, u.ctypes)
        self.status = Status(*(("some",) * (self.flags >> bit & 1) for bit in range(3)))
        return dict(zip(self.signals.plant_inputs, u, strict=True))

    @property
    def until(self):
        return self.state[-1]

    @property
    def finished(self):
        return ctypes.c_long.from_buffer(self.state).value == self.signals.intervals
