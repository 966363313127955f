"""Atomic writes: a reader sees the old file or the whole new one."""

import os
import uuid
from pathlib import Path

from gdsoc_jax.errors import GdsocError


def write_atomically(path: str | os.PathLike[str], content: str | bytes) -> Path:
    """Write `content` (text as UTF-8) to `path`, making its folder if need be."""
    target = Path(path)
    draft = target.parent / f".{uuid.uuid4().hex}.partial"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("wb") as file:
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise GdsocError(
            f"Cannot write {target}: {error.strerror or error}. Check the folder, its permissions "
            "and the free space. Any earlier file there is unchanged."
        ) from error
    return target
