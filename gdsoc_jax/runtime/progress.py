"""Progress of long work. The core only counts; nothing shows outside `show_progress()`."""

import contextlib
import contextvars
import sys
from collections.abc import Callable, Iterator

_showing = contextvars.ContextVar("showing", default=False)


@contextlib.contextmanager
def show_progress(enabled: bool = True) -> Iterator[None]:
    """Inside this block, work that lasts over a second shows a bar and the time left on stderr."""
    token = _showing.set(enabled)
    try:
        yield
    finally:
        _showing.reset(token)


@contextlib.contextmanager
def task(
    label: str, total: int | None, unit: str, done: int = 0
) -> Iterator[Callable[[int], object]]:
    """Give a function to call with each amount of work finished. Tasks inside a task stay quiet."""
    if not _showing.get():
        yield lambda amount: None
        return
    from tqdm import tqdm

    # A log file gets a line now and then, not ten a second.
    pause = 0.1 if sys.stderr.isatty() else 10.0
    bar = tqdm(
        desc=label,
        total=total,
        initial=done,
        unit=f" {unit}",
        delay=1.0,
        mininterval=pause,
        leave=False,
    )
    with bar, show_progress(False):
        yield bar.update
