"""A law for a plant that has no JAX: a gain table, a C file and a Python file."""

import csv
import io
import keyword
import os
import re
import sys
import textwrap
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from gdsoc_jax import __version__
from gdsoc_jax.errors import GdsocError
from gdsoc_jax.laws.controller import trusted_range
from gdsoc_jax.laws.law import Law, require_law
from gdsoc_jax.runtime.files import write_atomically
from gdsoc_jax.study.templating import render

_OURS = re.compile(rb'(\xef\xbb\xbf)?("?(interval|equation)\b|(/\* |""")Exported by gdsoc-jax)')


def export_law(law: Law, folder: str | os.PathLike[str], name: str = "law") -> list[Path]:
    """Write `name`.csv into `folder`, and for a batch law `name`.c and a Python module."""
    require_law(law)
    if not isinstance(name, str) or not name.isprintable() or not re.fullmatch(r"[^/\\:]+", name):
        raise GdsocError(f"`name` must be a file name with no folder, such as 'law', not {name!r}.")
    if not all(np.isfinite(array).all() for array in (law.H, *(law.network or ()))):
        raise GdsocError("This law holds NaN or infinity, and cannot be exported. Design it anew.")
    files = {Path(folder, f"{name}.csv"): _table(law)}
    if not law.signals.steady:
        prefix = _identifier(name)
        values = _tables(law) | {"law": law, "version": __version__, "prefix": prefix}
        filters = {
            "c_text": _c_text,
            "c_comment": _c_comment,
            "python": _python_text,
            "numbers": _numbers,
        }
        files[Path(folder, f"{name}.c")] = render("law.c", filters, **values)
        files[Path(folder, f"{prefix}.py")] = render("law.py", filters, **values)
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


def _forms(law: Law) -> tuple[np.ndarray, np.ndarray]:
    """Rows on [1, y(0), …] by (L, n_u, 1 + hidden), the linear one first; and their weights."""
    forms, weights = np.asarray(law.gains)[:, :, None], np.ones((*law.gains.shape[:2], 1))
    if law.network is None:
        return forms, weights
    return np.append(forms, law.network.inner, 2), np.append(weights, law.network.outer, 2)


def _tables(law: Law) -> dict[str, Any]:
    """The forms as compressed sparse rows, so that a simple law is a small file."""
    forms, weights = _forms(law)
    forms = forms.reshape(-1, forms.shape[-1])
    # Keeping every constant means no array is empty, which C forbids.
    rows, columns = np.nonzero((forms != 0) | (np.arange(forms.shape[1]) == 0))
    return {
        "first": np.searchsorted(rows, np.arange(len(forms) + 1)),
        "columns": columns,
        "gains": forms[rows, columns],
        "outer": weights[:, :, 1:],
        "used": np.isin(law.signals.measurements, law.measurements).astype(int),
        "trusted": trusted_range(law),
    }


def _table(law: Law) -> str:
    text = io.StringIO()
    rows = _steady_rows(law) if law.signals.steady else _batch_rows(law)
    csv.writer(text, quoting=csv.QUOTE_NONNUMERIC).writerows(rows)
    # Without the mark, Excel reads UTF-8 as a local code page.
    return text.getvalue() if text.getvalue().isascii() else "\ufeff" + text.getvalue()


def _steady_rows(law: Law) -> Iterable[list[Any]]:
    yield ["equation", "constant", *(f"gain on {name}" for name in law.signals.names)]
    for index, row in enumerate(np.asarray(law.H).tolist()):
        yield [index, *row]


def _batch_rows(law: Law) -> Iterable[list[Any]]:
    signals, (forms, weights) = law.signals, _forms(law)
    count, used = signals.intervals, np.isin(signals.measurements, law.measurements)
    gains = forms[..., 1:].reshape(*forms.shape[:3], count, len(used))[..., used]
    now, then = np.nonzero(gains.any((1, 2, 4)))
    lags = range(int((now - then).max(initial=0)) + 1)
    yield [
        *("interval", "time", "input", "lower", "upper"),
        *(("part", "weight") if law.hidden else ()),
        "offset",
        *(f"gain on {name}(k{-lag or ''})" for lag in lags for name in law.measurements),
    ]
    for k, i, h in np.ndindex(weights.shape):
        by_lag = np.zeros((len(lags), len(law.measurements)))
        by_lag[: k + 1] = gains[k, i, h, k::-1][: len(lags)]
        part = (f"tanh {h}" if h else "linear", float(weights[k, i, h]))
        yield [
            *(k, k * signals.duration / count, _cell(signals.inputs[i])),
            *(signals.lower[i], signals.upper[i]),
            *(part if law.hidden else ()),
            float(forms[k, i, h, 0]),
            *by_lag.ravel().tolist(),
        ]


def _cell(name: str) -> str:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first."""
    return f"'{name}" if re.match(r"[\s=+\-@'＝＋－＠]", name) else name


def _identifier(name: str) -> str:
    word = re.sub(r"[^0-9A-Za-z]+", "_", name).strip("_") or "law"
    taken = keyword.iskeyword(word) or word in sys.stdlib_module_names
    return f"law_{word}" if taken or word[0].isdigit() else word


def _c_text(text: str, legible: bool = False) -> str:
    """A UTF-8 string literal with no `*` to end a comment, and no `?` to start a trigraph."""

    def spelt(character: str) -> str:
        if (
            character.isprintable()
            and character not in '"\\*?'
            and (legible or character.isascii())
        ):
            return character
        return "".join(f"\\{byte:03o}" for byte in character.encode(errors="replace"))

    return '"' + "".join(map(spelt, str(text))) + '"'


def _c_comment(text: str) -> str:
    """In a comment, "°C" can stand as it is: no compiler's code page changes what the file does."""
    return _c_text(text, legible=True)


def _python_text(text: str) -> str:
    """An ASCII string literal. `str` first, since a NumPy string prints as a call."""
    return ascii(str(text))


def _numbers(values: Any) -> str:
    """Exact literals, each with its comma, as both languages read them."""
    text = " ".join(f"{value!r}," for value in np.ravel(values).tolist())
    return textwrap.fill(
        text, 96, initial_indent="    ", subsequent_indent="    ", break_on_hyphens=False
    )
