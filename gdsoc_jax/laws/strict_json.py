"""JSON that a person can read, and reading it back with no value taken on trust."""

import collections
import dataclasses
import json
import sys
from typing import Any

import numpy as np

from gdsoc_jax.errors import GdsocError


def layout(value: Any, indent: str = "") -> str:
    """Indented JSON with each row of numbers on one line, in ASCII to survive any code page."""
    deeper = indent + "  "
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict) and value:
        lines = [f"{deeper}{json.dumps(key)}: {layout(v, deeper)}" for key, v in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list | tuple) and value and isinstance(value[0], list | tuple | dict):
        return "[\n" + ",\n".join(deeper + layout(v, deeper) for v in value) + f"\n{indent}]"
    return json.dumps(value, default=lambda scalar: scalar.item())


def parse(content: bytes | str) -> Any:
    """The document in UTF-8, UTF-16 or UTF-32, with or without a byte-order mark."""
    try:
        return json.loads(content, object_pairs_hook=_without_repeats)
    except GdsocError:
        raise
    except UnicodeDecodeError:
        raise GdsocError("it is not text in UTF-8 or UTF-16.") from None
    except (ValueError, RecursionError) as error:
        raise GdsocError(f"it is cut short, or is not JSON ({error}).") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    for key, count in collections.Counter(key for key, _ in pairs).items():
        if count > 1:
            raise GdsocError(f"the key {key!r} appears {count} times in one object.")
    return dict(pairs)


@dataclasses.dataclass(frozen=True)
class Node:
    """A value in a document, with the path that errors name it by."""

    value: Any
    path: str = ""

    def wrong(self, expected: str) -> GdsocError:
        return GdsocError(f"`{self.path}` must be {expected}, not {json.dumps(self.value):.60}.")

    def members(self) -> dict[str, "Node"]:
        if not isinstance(self.value, dict):
            raise self.wrong("an object")
        return {key: Node(value, self._below(key)) for key, value in self.value.items()}

    def fields(self, *keys: str) -> dict[str, "Node"]:
        """The members of an object that has these keys and no others."""
        members = self.members()
        for key in keys:
            if key not in members:
                raise GdsocError(f"`{self._below(key)}` is missing.")
        for key in members:
            if key not in keys:
                raise GdsocError(f"`{self._below(key)}` is no part of the format.")
        return members

    def items(self, length: int | None = None) -> list["Node"]:
        if not isinstance(self.value, list) or length not in (None, len(self.value)):
            raise self.wrong("a list" if length is None else f"a list of {length}")
        return [Node(value, f"{self.path}[{i}]") for i, value in enumerate(self.value)]

    def text(self) -> str:
        if not isinstance(self.value, str):
            raise self.wrong("text")
        return self.value

    def names(self) -> tuple[str, ...]:
        names = tuple(item.text() for item in self.items())
        if len(set(names)) < len(names):
            raise self.wrong("a list of distinct names")
        return names

    def flag(self) -> bool:
        if not isinstance(self.value, bool):
            raise self.wrong("true or false")
        return self.value

    def whole(self, least: int = 0, below: int | None = None) -> int:
        value = self.number()
        if value != int(value) or value < least or (below is not None and value >= below):
            most = "" if below is None else f" and below {below}"
            raise self.wrong(f"a whole number of at least {least}{most}")
        return int(value)

    def number(self) -> float:
        if not _is_number(self.value):
            raise self.wrong("a finite number")
        return float(self.value)

    def share(self) -> float:
        if not 0 <= self.number() <= 1:
            raise self.wrong("between 0 and 1")
        return self.number()

    def array(self, *shape: int) -> np.ndarray:
        """Finite numbers, nested to exactly this shape."""
        if len(shape) > 1:
            array = np.array([row.array(*shape[1:]) for row in self.items(shape[0])]).reshape(shape)
        elif (
            isinstance(self.value, list)
            and len(self.value) == shape[0]
            and all(map(_is_number, self.value))
        ):
            array = np.array(self.value, dtype=float)
        else:
            # Several times slower, but it names the entry at fault.
            array = np.array([item.number() for item in self.items(shape[0])])
        array.flags.writeable = False
        return array

    def _below(self, key: str) -> str:
        return f"{self.path}.{key}" if self.path else key


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) <= sys.float_info.max
