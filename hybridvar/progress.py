"""Let any layer say what it is working on, without knowing whether anyone watches.

The work only keeps a list of what is under way. A watcher, such as the terminal, looks at that list when it likes.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field


@dataclass(eq=False)
class Activity:
    """An Activity is a piece of work that is under way. It may count its parts, with or without knowing their total."""

    name: str
    total: int | None = None
    done: int = 0
    started: float = field(default_factory=time.monotonic)

    @property
    def seconds(self) -> float:
        """Return how long it has been under way."""
        return time.monotonic() - self.started

    def reach(self, done: int, total: int) -> None:
        """Note how many parts are done, out of a total that may have changed."""
        self.done = done
        self.total = total


_under_way: ContextVar[list[Activity] | None] = ContextVar("under_way", default=None)


@contextmanager
def watching() -> Iterator[list[Activity]]:
    """Yield a list that holds, at any moment, what this thread is working on inside. The outermost comes first."""
    under_way: list[Activity] = []
    token = _under_way.set(under_way)
    try:
        yield under_way
    finally:
        _under_way.reset(token)


@contextmanager
def working_on(name: str, total: int | None = None) -> Iterator[Activity]:
    """Name the work inside, or that of a function which this decorates. It costs a few microseconds."""
    activity = Activity(name, total)
    under_way = _under_way.get()
    if under_way is None:
        yield activity
        return
    under_way.append(activity)
    try:
        yield activity
    finally:
        under_way.remove(activity)
