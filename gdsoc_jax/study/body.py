"""The rows under a table's header: which are scenarios, and what numbers they hold."""

import array
import datetime
import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from gdsoc_jax.errors import GdsocError
from gdsoc_jax.study.header import Column, Header
from gdsoc_jax.study.numerals import is_number, readings

_SUMMARY = re.compile(
    r"((grand |sub)?totals?|sum|mean|average|avg|median|st(d|andard)?\.? ?dev(iation)?|std"
    r"|summe|gesamt|mittelwert|moyenne|somme)\W*",
    re.IGNORECASE,
)
_EXTREME = re.compile(r"(min|max)(imum)?\W*", re.IGNORECASE)
_MISSING = re.compile(r"#.*|n/?a|nan|null|none|[-+]?inf.*|[-+]?[\d.,]+\s*[^/]*", re.IGNORECASE)


class Body:
    """Reads the rows once. Every row that is left out, other than an empty one, gets a warning."""

    def __init__(self, header: Header, columns: Sequence[Column], decimal: str | None) -> None:
        self.header, self.columns, self.decimal = header, columns, decimal
        self.filled: set[int] = set()
        """The columns with no title that hold something."""
        self._notes: dict[str, list[int]] = {}
        self._used = {column.index for column in columns}
        self._rows, self._readings = array.array("q"), array.array("d")
        self._first_of_length: dict[int, int] = {}
        self._ambiguous: tuple[int, Column, Any] | None = None
        self._read()

    @property
    def warnings(self) -> list[str]:
        return [
            f"Row {rows[0]}{f' (and {len(rows) - 1} more)' if rows[1:] else ''} {text}"
            for text, rows in self._notes.items()
        ]

    def values(self) -> np.ndarray:
        """(scenario, column). A number such as 1,234 is read as the others are written."""
        both = np.frombuffer(self._readings).reshape(len(self._rows), -1, 2)
        point, comma = both[:, :, 0], both[:, :, 1]
        if self.decimal is not None:
            return point if self.decimal == "." else comma
        points, commas = np.isnan(comma).any(), np.isnan(point).any()
        if self._ambiguous and points == commas:
            number, column, cell = self._ambiguous
            low, high = sorted(readings(cell), key=abs)
            raise _at(
                number,
                column,
                f"{cell!r} could be {low:g} or {high:g}, and the other numbers do not settle "
                'which. Set `decimal` to "." or ",".',
            )
        first, second = (comma, point) if commas and not points else (point, comma)
        return np.where(np.isnan(first), second, first)

    def _read(self) -> None:
        footer: list[tuple[int, Sequence[Any]]] = []
        under_header = True
        for number, cells in self.header.grid.rows():
            if number < self.header.row:
                if any(map(is_number, self._ours(cells))):
                    self._note(number, "has numbers above the header, and was left out.")
            elif number > self.header.row:
                if self._is_remark(cells):
                    footer.append((number, cells))
                elif not self._is_skipped(number, cells, under_header):
                    # Text between scenarios is no footer, but a batch without its values.
                    for row in (*footer, (number, cells)):
                        self._take(*row)
                under_header = False
        for number, _ in footer:
            self._note(number, "was taken for a footnote, and left out.")
        if not self._rows:
            raise GdsocError(
                f"There are no scenarios under row {self.header.row}. Add a row for each batch."
            )
        self._check_lengths()

    def _ours(self, cells: Sequence[Any]) -> list[Any]:
        return [cells[c.index] if c.index < len(cells) else "" for c in self.columns]

    def _is_remark(self, cells: Sequence[Any]) -> bool:
        """Words and no values. A lone word is more likely the name of a batch, or "n/a"."""
        first = next(cell for cell in cells if cell != "")
        words = isinstance(first, str) and first[0] != "#" and re.match(r"\D\S*\s+\S", first)
        return (
            bool(words)
            and not any(map(is_number, self._ours(cells)))
            and sum(cell != "" for cell in cells) == 1
        )

    def _is_skipped(self, number: int, cells: Sequence[Any], under_header: bool) -> bool:
        ours, index = self._ours(cells), next(i for i, cell in enumerate(cells) if cell != "")
        label = str(cells[index])
        if index not in self._used and _SUMMARY.fullmatch(label):
            return self._note(number, "is labelled as a total or a statistic, and was left out.")
        if index not in self._used and _EXTREME.fullmatch(label):
            self._note(number, "is labelled min or max, and was kept. Delete it if it is no batch.")
        if any(map(is_number, ours)):
            return False
        if ours == [column.title for column in self.columns]:
            return True
        if re.match(r"#(\s|#|$)|```", label):
            return self._note(number, "is a comment, and was left out.")
        texts = [str(cell) for cell in ours if cell != ""]
        units = texts and not any(map(_MISSING.fullmatch, texts)) and not any(map(is_number, cells))
        if under_header and units:
            listed = ", ".join(texts)[:80]
            return self._note(number, f"was taken for units ({listed}), and left out.")
        return False

    def _take(self, number: int, cells: Sequence[Any]) -> None:
        header = self.header
        if header.grid.delimiter:
            self._first_of_length.setdefault(len(cells), number)
            if any(cells[header.width :]) or (
                header.grid.delimiter == " " and len(cells) != header.width
            ):
                raise self._ragged(number, len(cells))
        self.filled.update(
            i
            for i, cell in enumerate(cells)
            if cell != "" and not (i < header.width and header.titles[i])
        )
        for column, cell in zip(self.columns, self._ours(cells), strict=True):
            point, comma = both = readings(cell)
            allowed = both if self.decimal is None else (point if self.decimal == "." else comma,)
            if not any(map(math.isfinite, allowed)):
                raise _at(number, column, self._cause(cell))
            if self._ambiguous is None and abs(point - comma) > 0 and not self._is_plain(cell):
                self._ambiguous = (number, column, cell)
            self._readings.extend(both)
        self._rows.append(number)
        if header.grid.delimiter and len(cells) < header.width:
            self._note(number, "has fewer cells than the header. Check that none has shifted left.")

    def _is_plain(self, cell: str) -> bool:
        """Where commas part the cells, or nothing does, a point is taken at its word."""
        delimiter = self.header.grid.delimiter
        return (
            "." in cell and delimiter is not None and (delimiter == "," or self.header.width == 1)
        )

    def _check_lengths(self) -> None:
        """A delimiter may end every row. On some rows only, it means that cells have shifted."""
        longest = max(self._first_of_length, default=0)
        if longest > len(self.header.titles) and len(self._first_of_length) > 1:
            raise self._ragged(self._first_of_length[longest], longest)

    def _ragged(self, number: int, length: int) -> GdsocError:
        return GdsocError(
            f"Row {number} has {length} cells, and the header in row {self.header.row} has "
            f"{self.header.width}. Give every column a title, and put quotes around each cell "
            f"that holds {self.header.grid.delimiter!r}."
        )

    def _cause(self, cell: Any) -> str:
        if cell == "":
            formula = " (or is merged, or has a formula that was never calculated)" * bool(
                self.header.grid.sheet
            )
            return f"the cell is empty{formula}. Fill in the value, or delete the row."
        if isinstance(cell, datetime.date | datetime.time | datetime.timedelta):
            return f"the cell is a date or time ({cell}). Format it as a number, and type it again."
        if is_number(cell):
            return (
                f"{cell!r} is not a number with `decimal` set to {self.decimal!r}. Correct either."
            )
        if str(cell).endswith("%"):
            return f"{cell!r} is a percentage. Write the value itself, in the model's units."
        return (
            f"{str(cell)[:60]!r} is not a finite number. Give the value alone, with one row for "
            "each batch and one column for each parameter."
        )

    def _note(self, number: int, text: str) -> bool:
        self._notes.setdefault(text, []).append(number)
        return True


def _at(number: int, column: Column, cause: str) -> GdsocError:
    return GdsocError(f"Row {number}, column {column.index + 1} ({column.title!r}): {cause}")
