"""A law for a plant that has no JAX: a gain table, a C file and a Python file."""

import os
import re
from pathlib import Path

import numpy as np

from gdsoc_jax.errors import GdsocError
from gdsoc_jax.export import c, python, table
from gdsoc_jax.law.law import Law, require_law
from gdsoc_jax.runtime.files import write_atomically

TARGETS = (table.files, c.files, python.files)
"""Each gives a law's files, as text by file name."""
# How an earlier export begins.
_OURS = re.compile(rb'(\xef\xbb\xbf)?("?(interval|equation)\b|(/\* |""")Exported by gdsoc-jax)')


def export_law(law: Law, folder: str | os.PathLike[str], name: str = "law") -> list[Path]:
    """Write a law as a CSV table and, for a batch, as a C file and a Python module.

    Args:
        law: The law.
        folder: Where the files go. An earlier export there is replaced.
        name: The name of the files, and the prefix of the C symbols.

    Returns:
        The paths, in that order.

    Raises:
        GdsocError: If the law is not finite, `name` is no file name, or another file is in the way.
    """
    require_law(law)
    if not isinstance(name, str) or not name.isprintable() or not re.fullmatch(r"[^/\\:]+", name):
        raise GdsocError(f"`name` must be a file name with no folder, such as 'law', not {name!r}.")
    if not all(np.isfinite(array).all() for array in (law.H, *(law.network or ()))):
        raise GdsocError("This law holds NaN or infinity, and cannot be exported. Design it anew.")
    files = {
        Path(folder, file): text for target in TARGETS for file, text in target(law, name).items()
    }
    for path in files:
        _require_ours(path)
    return [write_atomically(path, content) for path, content in files.items()]


def _require_ours(path: Path) -> None:
    """A law called "model" must not replace the user's model.py."""
    try:
        with path.open("rb") as file:
            opening = file.read(40)
    except OSError:
        return
    if opening and not _OURS.match(opening):
        raise GdsocError(
            f"{path} exists and is not an earlier export, so nothing was written. Move it, or "
            "export to another folder or under another name."
        )
