"""Optima on disk, as a Zarr group with one chunk of each column for each block of scenarios.

A block is finished once all its chunks are there at their full size, so a run that is killed or
meets a full disk loses only the block that it was writing. Each chunk carries a checksum.
"""

import contextlib
import dataclasses
import hashlib
import os
import shutil
import uuid
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import filelock
import jax
import numpy as np
import zarr
from zarr.codecs import Crc32cCodec

from gdsoc_jax.errors import GdsocError
from gdsoc_jax.model.tracing import digest, trace
from gdsoc_jax.optimum.nominal import Nominal

FORMAT = "gdsoc-jax optima"
VERSION = 1
_CHECKSUM_BYTES = 4

Layout = Mapping[str, tuple[tuple[int, ...], type]]


@dataclasses.dataclass(frozen=True)
class _Column:
    """A stored array that reports damage in the user's terms."""

    array: Any
    folder: Path

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    def __getitem__(self, rows: Any) -> np.ndarray:
        block = self.array.chunks[0]
        span = range(self.shape[0])[rows if isinstance(rows, slice) else slice(rows, rows + 1)]
        for start in range(span.start - span.start % block, span.stop, block):
            # Zarr reads a missing chunk as zeros.
            if not self.has(start):
                raise GdsocError(
                    f"{self.file(start)} is missing from the store. Call `optimize` again to "
                    "remake it."
                )
        try:
            return self.array[rows]
        except (ValueError, OSError) as error:
            raise GdsocError(
                f"The store is damaged in {self.folder} ({error}). Delete that column's folder `c` "
                "and call `optimize` again to remake it."
            ) from error

    def file(self, start: int) -> Path:
        index = (start // self.array.chunks[0], *[0] * (len(self.shape) - 1))
        return self.folder / self.array.metadata.encode_chunk_key(index)

    @property
    def chunk_bytes(self) -> int:
        return int(np.prod(self.array.chunks)) * self.array.dtype.itemsize + _CHECKSUM_BYTES

    def has(self, start: int) -> bool:
        return self.file(start).is_file() and self.file(start).stat().st_size == self.chunk_bytes


@dataclasses.dataclass(frozen=True)
class Store:
    path: Path
    block: int
    columns: dict[str, Any]

    def missing(self) -> list[int]:
        """The first row of each block that is still to be made."""
        starts = range(0, self.columns["cost"].shape[0], self.block)
        return [
            start
            for start in starts
            if not all(column.has(start) for column in self._stored.values())
        ]

    def write(self, start: int, values: Mapping[str, np.ndarray]) -> None:
        if jax.process_index() > 0:
            return
        try:
            for name, column in self._stored.items():
                # A last, short block is merged with what is there, which may be a torn chunk.
                column.file(start).unlink(missing_ok=True)
                column.array.with_config({"write_empty_chunks": True})[
                    start : start + len(values[name])
                ] = values[name]
        except OSError as error:
            raise GdsocError(
                f"Cannot write to the store {self.path}: {error.strerror or error}. The finished "
                "blocks are kept: make room, and the same call resumes."
            ) from error

    @property
    def _stored(self) -> dict[str, _Column]:
        return {
            name: column for name, column in self.columns.items() if isinstance(column, _Column)
        }


@contextlib.contextmanager
def open_store(
    where: str | os.PathLike[str], nominal: Nominal, table: np.ndarray, layout: Layout, block: int
) -> Iterator[Store]:
    """Make or reopen the store of this model and these scenarios. Only the first process writes."""
    path, identity = Path(where).absolute(), _identity(nominal, table)
    with contextlib.ExitStack() as stack:
        try:
            if jax.process_index() == 0 and not (
                path.exists() and (path.is_file() or any(path.iterdir()))
            ):
                _create(path, identity, layout, block)
            _together("created")
            store = _open(path, identity, layout)
            if jax.process_index() == 0 and (missing := store.missing()):
                stack.enter_context(filelock.FileLock(path / "lock", timeout=0))
                _require_room(store, len(missing))
        except filelock.Timeout:
            raise GdsocError(
                f"Another run is writing to the store {path}. Wait for it, or use another path."
            ) from None
        except OSError as error:
            raise GdsocError(
                f"Cannot use {path} as a store: {error.strerror or error}. Check the path and the "
                "free space."
            ) from error
        yield store
        _together("written")


def _create(path: Path, identity: dict[str, Any], layout: Layout, block: int) -> None:
    draft, count = path.with_name(f".{uuid.uuid4().hex}.partial"), identity["count"]
    block = min(block, count)
    try:
        group = zarr.open_group(
            draft,
            mode="w-",
            attributes={"format": FORMAT, "version": VERSION, "block": block, **identity},
        )
        for name, (shape, kind) in layout.items():
            if all(shape):
                group.create_array(
                    name,
                    shape=(count, *shape),
                    chunks=(block, *shape),
                    dtype=kind,
                    compressors=[Crc32cCodec()],
                )
        if path.exists():
            path.rmdir()
        draft.rename(path)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _open(path: Path, identity: dict[str, Any], layout: Layout) -> Store:
    remedy = "Give a new or empty folder, or delete this one if you no longer need it."
    try:
        if not (path / "zarr.json").is_file():
            raise ValueError("it has no zarr.json")
        group = zarr.open_group(path, mode="r+")
        stored: Any = dict(group.attrs)
        if stored.get("format") != FORMAT:
            raise ValueError("it holds other data")
        if stored["version"] > VERSION:
            remedy = "Upgrade gdsoc-jax."
            raise ValueError(
                f"it has format version {stored['version']}, and this release reads up to {VERSION}"
            )
        if difference := _difference(stored, identity):
            raise ValueError(f"it was made for {difference}")
        columns = {
            name: _Column(group[name], path / name)
            if all(shape)
            else np.empty((stored["count"], *shape), kind)
            for name, (shape, kind) in layout.items()
        }
        return Store(path, stored["block"], columns)
    except (ValueError, KeyError, TypeError) as error:
        raise GdsocError(
            f"Cannot use {path} as the store of these optima: {error}. {remedy}"
        ) from error


def _identity(nominal: Nominal, table: np.ndarray) -> dict[str, Any]:
    model, signals = nominal.model, nominal.model.signals
    lower, upper = signals.scaled_bounds
    shares = np.outer([0.03, 0.1, 0.3, 0.7], 1 + 0.3 * np.sin(np.arange(len(lower))))
    probe = nominal.on(table[np.linspace(0, len(table) - 1, len(shares)).astype(int)])
    checked = probe.check(
        lower + shares * (upper - lower), np.zeros((len(shares), model.limit_rows)), nominal.steps
    )
    values = np.column_stack([checked.cost, np.abs(checked.measurements).mean(1), checked.worst])
    return {
        "count": len(table),
        "scenarios": hashlib.sha256(np.ascontiguousarray(table, "<f8").data).hexdigest(),
        "names": [
            list(names)
            for names in (model.parameters, signals.inputs, signals.measurements, model.limits)
        ],
        "shape": [
            model.kind,
            signals.intervals,
            signals.duration,
            model.checks,
            *signals.lower,
            *signals.upper,
        ],
        "equations": model.digest,
        "digest_method": jax.__version__
        + digest(
            [
                trace(
                    "", lambda p: p["a"] * 2, "p", {"x": (), "u": (), "p": ("a",)}, returns="number"
                )
            ]
        ),
        "probes": np.where(checked.steps[:, None] > 0, values, 0).tolist(),
    }


def _difference(stored: Mapping[str, Any], now: Mapping[str, Any]) -> str:
    """Digests of equations change with JAX, so across upgrades the model is known by its values."""
    if stored["names"] != now["names"] or stored["shape"] != now["shape"]:
        return "another model, with other names, bounds or horizon"
    if stored["count"] != now["count"] or stored["scenarios"] != now["scenarios"]:
        return "other scenarios"
    edited = (
        stored["digest_method"] == now["digest_method"] and stored["equations"] != now["equations"]
    )
    before, after = np.array(stored["probes"]), np.array(now["probes"])
    if edited or (np.abs(before - after) > 1e-5 * np.abs(before).max(0) + 1e-300).any():
        return "another model, with other equations"
    return ""


def _require_room(store: Store, blocks: int) -> None:
    needed = blocks * sum(column.chunk_bytes for column in store._stored.values())
    if needed > (free := shutil.disk_usage(store.path).free):
        raise GdsocError(
            f"The store {store.path} needs {needed / 2**30:,.3g} GiB more, and "
            f"{free / 2**30:,.3g} GiB are free. Make room and the same call resumes, or use fewer "
            "scenarios."
        )


def _together(moment: str) -> None:
    if jax.process_count() > 1:
        from jax.experimental import multihost_utils

        multihost_utils.sync_global_devices(moment)
