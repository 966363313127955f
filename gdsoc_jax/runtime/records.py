"""Pick, write and join the rows of a named tuple whose arrays all have the scenario first."""

from typing import TypeVar

import numpy as np

from gdsoc_jax.runtime.arrays import Rows

Record = TypeVar("Record", bound=tuple)


def take(whole: Record, rows: Rows) -> Record:
    return type(whole)(*(array[rows] for array in whole))


def put(whole: Record, rows: Rows, part: Record) -> None:
    """Write each array of `part` into these rows of its match in `whole`."""
    for target, source in zip(whole, part, strict=True):
        target[rows] = source


def joined(*parts: Record) -> Record:
    return type(parts[0])(*map(np.concatenate, zip(*parts, strict=True)))
