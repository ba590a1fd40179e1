"""A progress bar for whatever turns out to be slow. Quick work prints nothing, and `TQDM_DISABLE=1` silences all.

A log file or a pipe cannot redraw a bar, so it gets a few plain lines.
"""

from __future__ import annotations

import contextlib
import contextvars
import datetime
import os
import sys
import time
from collections.abc import Iterable, Iterator, Sized
from typing import Any, TypeVar

from .warning_filters import ignoring

Item = TypeVar("Item")
_SECONDS_BEFORE_BAR = 3.0
_SECONDS_TO_SECOND_LINE = 30.0
_quiet = contextvars.ContextVar("quiet", default=False)


class _Lines:
    """Progress as plain lines: one at the start, one whenever the time taken has doubled, and one at the end.

    It has the part of tqdm's interface that the library uses.
    """

    def __init__(
        self,
        iterable: Iterable[Any] = (),
        desc: str = "Progress",
        total: int | None = None,
        initial: int = 0,
        unit: str = "",
        disable: bool = False,
        leave: bool = True,
    ) -> None:
        self._items = iterable
        self._doing = desc
        self._out_of = unit if total is None else f" of {total:,}{unit}"
        self._done = initial
        self._silent = disable or bool(os.environ.get("TQDM_DISABLE")) or sys.stderr is None
        self._began = time.monotonic()
        self._next_line = _SECONDS_TO_SECOND_LINE
        self._written: int | None = None
        self._write()

    def _write(self) -> None:
        if self._silent or self._done == self._written:
            return
        elapsed = datetime.timedelta(seconds=round(time.monotonic() - self._began))
        after = "" if self._written is None else f" after {elapsed}"
        print(f"{self._doing}: {self._done:,}{self._out_of}{after}", file=sys.stderr, flush=True)
        self._written = self._done

    def update(self, steps: int = 1) -> None:
        self._done += steps
        if (elapsed := time.monotonic() - self._began) >= self._next_line:
            self._next_line = 2 * elapsed
            self._write()

    def close(self) -> None:
        self._write()

    def __enter__(self) -> _Lines:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def __iter__(self) -> Iterator[Any]:
        with self:
            for item in self._items:
                yield item
                self.update()


def _can_redraw() -> bool:
    """Return whether the standard error stream is a terminal or a notebook's cell."""
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())


def bar(**options: Any) -> Any:
    """Return a progress bar that suits the terminal, the notebook or the log. The options are tqdm's."""
    if not _can_redraw():
        return _Lines(**options)
    with ignoring(Warning, "IProgress not found"):  # a notebook without widgets gets a text bar
        from tqdm.auto import tqdm

    return tqdm(**options)


def with_progress(items: Iterable[Item], doing: str, total: int | None = None) -> Iterator[Item]:
    """The items, with a bar from when they have taken some seconds until they end."""
    began = time.monotonic()
    display = None
    total = len(items) if isinstance(items, Sized) else total
    try:
        for done, item in enumerate(items, 1):
            yield item
            if display is not None:
                display.update()
            elif time.monotonic() - began > _SECONDS_BEFORE_BAR and done != total and not _quiet.get():
                display = bar(desc=doing, initial=done, total=total, leave=False, unit=" steps")
    finally:
        if display is not None:
            display.close()


@contextlib.contextmanager
def quiet(wanted: bool = True) -> Iterator[None]:
    """A context in which `with_progress` displays no bar, if that is `wanted` here or by an enclosing context."""
    token = _quiet.set(wanted or _quiet.get())
    try:
        yield
    finally:
        _quiet.reset(token)
