"""`read_scenarios`: scenarios from a CSV file or a workbook, as people really save them."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from gdsoc_jax.errors import GdsocError, warn, whole_number
from gdsoc_jax.model.process import Process, require_process
from gdsoc_jax.model.scenarios import Scenarios, as_scenarios
from gdsoc_jax.study.body import Body
from gdsoc_jax.study.grids import open_grids, read_table_file
from gdsoc_jax.study.header import Column, columns_of, find_header, ignored_columns

_FAR = 30.0


def read_scenarios(
    path: str | os.PathLike[str],
    process: Process,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
    ignore: Sequence[str] = (),
) -> Scenarios:
    """Read a CSV or xlsx table with a row for each scenario and a column for each parameter.

    Columns `k1[0]` to `k1[L-1]` give a value for each interval. Parameters with no column stay
    nominal. Other columns are named in a warning, unless `ignore` lists their titles.
    The other options settle what a file leaves ambiguous: `decimal` is "." or ",", and
    `header_row` counts from 1.
    """
    require_process(process)
    if not isinstance(path, str | os.PathLike):
        raise GdsocError(
            f"`path` must be the path of a CSV or xlsx file, not {type(path).__name__}."
        )
    if decimal not in (None, ".", ","):
        raise GdsocError(f'`decimal` must be "." or ",", not {decimal!r}.')
    if header_row is not None:
        whole_number("header_row", header_row, 1)
    ignore = [ignore] if isinstance(ignore, str) else ignore
    content, place = read_table_file(Path(path)), os.fspath(path)
    try:
        with open_grids(content, process.parameters, sheet, encoding, delimiter) as grids:
            header = find_header(grids, process, header_row)
            place += f", sheet {header.grid.sheet!r}" if header.grid.sheet else ""
            columns = columns_of(header, process, ignore)
            body = Body(header, columns, decimal)
        values = _by_parameter(columns, body.values())
    except GdsocError as error:
        raise GdsocError(f"{place}: {error}") from None
    doubts = [
        *ignored_columns(header, columns, process, ignore, body.filled),
        *body.warnings,
        *_doubts(process, columns, values),
    ]
    if header.grid.code_page and not "".join(process.parameters).isascii():
        doubts.append(
            f"It is not Unicode, and was read as {header.grid.code_page}. `encoding` sets another."
        )
    scenarios = dataclasses.replace(
        as_scenarios(process, values), warnings=tuple(f"{place}: {text}" for text in doubts)
    )
    warn(scenarios.warnings)
    return scenarios


def _by_parameter(columns: Sequence[Column], table: np.ndarray) -> dict[str, np.ndarray]:
    names = np.array([column.parameter for column in columns])
    return {
        column.parameter: table[:, index if column.interval is None else names == column.parameter]
        for index, column in enumerate(columns)
        if not column.interval
    }


def _doubts(
    process: Process, columns: Sequence[Column], values: Mapping[str, np.ndarray]
) -> list[str]:
    """Signs of other units, or of a row that is no batch."""
    doubts = []
    units = {
        column.parameter: repr(column.title)
        for column in columns
        if column.unit and column.unit != process.units.get(column.parameter)
    }
    if units:
        doubts.append(
            f"Nothing is converted, so {', '.join(units.values())} must be in the model's units."
        )
    for name, column in values.items():
        typical, nominal = float(np.median(np.abs(column))), abs(process.parameters[name])
        if typical and nominal and not 1 / _FAR < typical / nominal < _FAR:
            doubts.append(
                f"{name!r} is typically {typical:.4g}, far from its nominal value of "
                f"{process.parameters[name]:.4g}. Check its unit and its decimal mark."
            )
    if all(
        len(v) > 3 and v[-1].all() and np.allclose(v[:-1].sum(0), v[-1], rtol=1e-3, atol=0)
        for v in values.values()
    ):
        doubts.append(
            "The last row is the sum of the others, and was kept. Delete it if it is no batch."
        )
    return doubts
