"""The one place where imports point up: convenience methods such as `law.save` go through here.

Each door imports its target when it is called, and does nothing else.
"""

import os
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure as Figure

    from gdsoc_jax.law.controller import Controller as Controller
    from gdsoc_jax.law.law import Law
    from gdsoc_jax.runtime.summary import Summarised, Table


def controller(law: "Law") -> "Controller":
    from gdsoc_jax.law.controller import Controller

    return Controller(law)


def describe(law: "Law") -> "Table":
    from gdsoc_jax.law.printing import describe

    return describe(law)


def save(law: "Law", path: str | os.PathLike[str]) -> Path:
    from gdsoc_jax.formats.law_file import save_law

    return save_law(law, path)


def plot(result: "Summarised") -> "Figure":
    from gdsoc_jax.report.plots import plot

    return plot(result)
