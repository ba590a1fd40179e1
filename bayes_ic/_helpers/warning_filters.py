"""Ignoring warnings: any in one thread for a while, and one notice of ArviZ's for good.

`warnings.catch_warnings` saves and restores the filters of the whole process. Two threads that overlap in it restore
each other's, which can leave a filter behind that ignores every later warning. So the library does not use it.
"""

from __future__ import annotations

import contextlib
import re
import threading
import warnings
from collections.abc import Iterator
from typing import Any

# ArviZ 0.23 announces its successor when it is first imported. Any import of PyMC or nutpie may be that first one.
warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing a major refactor", FutureWarning, "arviz")


class _ThreadPattern(threading.local):
    """A filter's pattern for messages. It matches nothing, except in a thread that has given it another `match`.

    scikit-learn and others rebuild the filters from each `pattern`, or pickle them. Such a copy may outlive
    `ignoring`, so it matches nothing.
    """

    pattern = "(?!)"
    match: Any = re.compile(pattern).match

    def __reduce__(self) -> tuple[Any, ...]:
        return re.compile, (self.pattern,)


@contextlib.contextmanager
def ignoring(category: type[Warning], message: str = "") -> Iterator[None]:
    """Ignore this thread's warnings of a category, or only those that begin with `message`."""
    pattern = _ThreadPattern()
    pattern.match = re.compile(re.escape(message)).match
    entry = ("ignore", pattern, category, None, 0)
    filters: Any = warnings.filters
    filters.insert(0, entry)
    try:
        yield
    finally:
        del pattern.match  # another library may have copied the filters, and its copy must now match nothing
        current: Any = warnings.filters
        for entries in (filters, current):
            with contextlib.suppress(ValueError):
                entries.remove(entry)
