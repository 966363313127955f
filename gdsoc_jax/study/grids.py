"""A table file as rows of cells, in each way that it could be read."""

import contextlib
import csv
import dataclasses
import functools
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Collection, Iterator, Sequence
from pathlib import Path
from typing import Any

from gdsoc_jax.errors import GdsocError, unknown_name
from gdsoc_jax.study.text import read_bytes, unicode_text

MAX_BYTES = 256 * 2**20
MAX_CELLS = 30_000_000
TOO_LARGE = "Remove rows or unused columns, or pass NumPy arrays to `optimize`."

_DELIMITERS = (";", "\t", ",", "|")
_CODE_PAGES = [
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp932",
    "gb18030",
    "cp949",
    "cp950",
    "mac_roman",
    "cp850",
]
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"

Row = tuple[int, Sequence[Any]]
"""The number that a spreadsheet or an editor shows, and the cells. An empty cell is ""."""


@dataclasses.dataclass(frozen=True)
class Grid:
    """One sheet of a workbook, or a text file split at one delimiter."""

    read: Callable[[], Iterator[Row]]
    sheet: str | None = None
    delimiter: str | None = None
    code_page: str | None = None
    """The encoding, if it had to be guessed."""

    def rows(self) -> Iterator[Row]:
        """The rows that are not empty."""
        count = 0
        for number, cells in self.read():
            if (count := count + max(len(cells), 1)) > MAX_CELLS:
                raise GdsocError(
                    f"By row {number:,} it has passed the limit of {MAX_CELLS:,} cells. {TOO_LARGE}"
                )
            if any(cell != "" for cell in cells):
                yield number, cells


def read_table_file(path: Path) -> bytes:
    return read_bytes(path, "scenario table", MAX_BYTES, TOO_LARGE)


@contextlib.contextmanager
def open_grids(
    content: bytes,
    names: Collection[str],
    sheet: str | None,
    encoding: str | None,
    delimiter: str | None,
) -> Iterator[list[Grid]]:
    """The content decides the format, not the name. `names` help to tell code pages apart."""
    if content.startswith(_OLD_EXCEL):
        raise GdsocError(
            "It is an old .xls workbook, or one with a password. Save it as plain .xlsx or as CSV."
        )
    if not content.startswith(b"PK\x03\x04"):
        if sheet is not None:
            raise GdsocError("It is a text file, which has no sheets. Leave out `sheet`.")
        yield _text_grids(*_decoded(content, names, encoding), delimiter)
        return
    with warnings.catch_warnings():
        # They are about styles and extensions, of which none is read.
        warnings.filterwarnings("ignore", module="openpyxl")
        with contextlib.closing(_workbook(content)) as book:
            sheets = {each.title: each for each in book.worksheets}
            if sheet is not None and sheet not in sheets:
                raise unknown_name("sheet", sheet, sheets)
            yield [
                Grid(functools.partial(_sheet_rows, each), sheet=title)
                for title, each in sheets.items()
                if title == sheet or (sheet is None and each.sheet_state == "visible")
            ]


def _decoded(
    content: bytes, names: Collection[str], encoding: str | None
) -> tuple[str, str | None]:
    if encoding is not None:
        try:
            return content.decode(encoding).lstrip("\ufeff"), None
        except (LookupError, UnicodeError) as error:
            raise GdsocError(
                f"It cannot be read as {encoding!r}: {error}. Check `encoding`."
            ) from None
    if (text := unicode_text(content)) is not None:
        return text, None
    import charset_normalizer

    # Digits are the same in every code page, so only the header can be misread.
    opening = b"\n".join(content[: 2**16].splitlines()[:200])
    guesses = charset_normalizer.from_bytes(opening, cp_isolation=_CODE_PAGES)
    pages = dict.fromkeys([*(guess.encoding for guess in guesses), *_CODE_PAGES])

    def names_seen(page: str) -> int:
        seen = opening.decode(page, "replace").casefold()
        return sum(name.casefold() in seen for name in names)

    page = max(pages, key=names_seen)
    return content.decode(page, "replace"), page


def _text_grids(text: str, code_page: str | None, delimiter: str | None) -> list[Grid]:
    # Only in the first line: some exports pad their text cells with zero bytes.
    if re.match(r"[^\r\n\0]*\0", text):
        raise GdsocError("It is neither text nor an .xlsx workbook. Save it as CSV or as .xlsx.")
    if delimiter is not None and not (
        isinstance(delimiter, str) and re.fullmatch(r'[^\w"\r\n]', delimiter)
    ):
        raise GdsocError(
            f'`delimiter` must be one character, such as ";" or "\\t", not {delimiter!r}.'
        )
    # Excel's own way to state the delimiter.
    if delimiter is None and (stated := re.match(r'"?sep=([;,|\t])', text, re.IGNORECASE)):
        delimiter = stated[1]
    # Ctrl-Z ends the files of old DOS programs.
    text = text.removesuffix("\x1a")
    return [
        Grid(functools.partial(_text_rows, text, each), delimiter=each, code_page=code_page)
        for each in ([delimiter] if delimiter else [*_DELIMITERS, " "])
    ]


def _text_rows(text: str, delimiter: str) -> Iterator[Row]:
    ended = False

    def lines() -> Iterator[str]:
        # Not `io.StringIO`, which would copy a large file at four bytes a character.
        nonlocal ended
        for line in re.finditer(r"[^\r\n]*(?:\r*\n|\r)|[^\r\n]+", text):
            yield line[0].strip() + "\n" if delimiter == " " else line[0]
        ended = True

    reader, number = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True), 1
    try:
        for cells in reader:
            if ended:
                raise csv.Error("a quotation mark is never closed")
            yield number, [cell.strip() for cell in cells]
            number = reader.line_num + 1
    except csv.Error as error:
        raise GdsocError(f"Row {number} is not valid CSV: {error}. Check its quotes.") from None


def _workbook(content: bytes) -> Any:
    import openpyxl

    with _damage():
        # The stated sizes can be trusted: `zipfile` never unpacks a member beyond its own.
        unpacked = sum(each.file_size for each in zipfile.ZipFile(io.BytesIO(content)).infolist())
    if unpacked > MAX_BYTES:
        raise GdsocError(
            f"It unpacks to {unpacked / 2**20:,.0f} MiB, and the limit is "
            f"{MAX_BYTES / 2**20:,.0f} MiB. Save the sheet as CSV, which is smaller."
        )
    with _damage():
        return openpyxl.load_workbook(
            io.BytesIO(content), read_only=True, data_only=True, keep_links=False
        )


def _sheet_rows(sheet: Any) -> Iterator[Row]:
    # Some programs state too small a size, which would cut the table short.
    sheet.reset_dimensions()
    with _damage():
        for number, cells in enumerate(sheet.iter_rows(values_only=True), 1):
            yield (
                number,
                ["" if c is None else c.strip() if isinstance(c, str) else c for c in cells],
            )


@contextlib.contextmanager
def _damage() -> Iterator[None]:
    """openpyxl has no exception of its own for a damaged file; a dozen kinds come through."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        raise GdsocError(
            f"It is damaged, or is not an .xlsx workbook ({type(error).__name__}: {error}). Open "
            "it in a spreadsheet and save it as .xlsx or as CSV."
        ) from None
