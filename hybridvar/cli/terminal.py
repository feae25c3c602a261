"""What the user sees: results on standard output, everything else on standard error."""

import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import typer

from hybridvar.errors import DivergenceError, HybridvarWarning, InputError
from hybridvar.progress import watching, working_on
from hybridvar.report.messages import said_once

_BURST = 1.0  # s, for which a warning waits for others like it


def _printable(text: object) -> str:
    """Replace the control characters by which a name in a file could steer the terminal."""
    return "".join(letter if letter.isprintable() or letter == "\n" else "?" for letter in str(text))


class _HeldWarnings:
    """_HeldWarnings wait a moment before they are printed, so that like ones which come together are said once."""

    def __init__(self) -> None:
        self._messages: list[str] = []
        self._lock = threading.RLock()
        self._timer: threading.Timer | None = None

    def add(self, message: object, *_: Any, **__: Any) -> None:
        """Hold a warning. This takes the arguments of `warnings.showwarning`."""
        with self._lock:
            self._messages.append(str(message))
            if self._timer is None:
                self._timer = threading.Timer(_BURST, self.release)
                self._timer.start()

    def release(self) -> None:
        """Print the warnings that are held."""
        with self._lock:
            if self._timer is not None:
                self._timer.cancel()
                self._timer = None
            messages = self._messages
            self._messages = []
            for message in said_once(messages):
                print(_printable(f"warning: {message}"), file=sys.stderr)


_held_warnings = _HeldWarnings()


def tell(text: object) -> None:
    """Print a line to standard error, after any warnings that came before it."""
    _held_warnings.release()
    print(_printable(text), file=sys.stderr)


@contextmanager
def reporting() -> Iterator[None]:
    """Show warnings as plain lines, and end with a message in place of a traceback."""
    with warnings.catch_warnings():
        warnings.simplefilter("always", HybridvarWarning)
        warnings.showwarning = _held_warnings.add
        try:
            yield
        except (InputError, DivergenceError) as error:
            tell(f"error: {error}")
            raise typer.Exit(2 if isinstance(error, InputError) else 1) from None
        except MemoryError:
            tell("error: this needs more memory than the machine has. Use fewer members, variables or levels.")
            raise typer.Exit(1) from None
        finally:
            _held_warnings.release()


@contextmanager
def showing_progress() -> Iterator[None]:
    """Show any work inside that takes a while, if standard error is a terminal."""
    if not sys.stderr.isatty():
        yield
        return
    from hybridvar.cli.bars import live_bars

    with watching() as under_way, live_bars(under_way):
        yield


@contextmanager
def counting_runs() -> Iterator[Callable[[int, int], None]]:
    """Yield the `progress` of a command with cycles or trials. Away from a terminal it prints a line for each fifth."""
    with working_on("Running") as running:

        def update(done: int, total: int) -> None:
            fifth = max(total // 5, 1)
            if not sys.stderr.isatty() and done // fifth != running.done // fifth:
                tell(f"{done} of {total} done")
            running.reach(done, total)

        yield update


def show(summary: Mapping[str, Any], written: Path | None) -> None:
    """Print the tables of a summary, and say where the results were written."""
    from hybridvar.report.tables import summary_tables

    _held_warnings.release()
    for table in summary_tables(summary):
        rows = [[_printable(cell) for cell in row] for row in (table.header, *table.cells) if any(row)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        print(table.title)
        for first, *rest in rows:
            print("  " + "  ".join([first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]))
        print()
    if written is not None:
        tell(f"Written to {written}")
