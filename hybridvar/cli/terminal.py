"""What the user sees: results on standard output, everything else on standard error."""

import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import typer

from hybridvar.errors import DivergenceError, HybridvarWarning, InputError


def _printable(text: object) -> str:
    """Replace the control characters by which a name in a file could steer the terminal."""
    return "".join(letter if letter.isprintable() or letter == "\n" else "?" for letter in str(text))


def tell(text: object) -> None:
    """Print a line to standard error."""
    print(_printable(text), file=sys.stderr)


@contextmanager
def reporting() -> Iterator[None]:
    """Show warnings as plain lines, and end with a message in place of a traceback."""
    with warnings.catch_warnings():
        warnings.simplefilter("always", HybridvarWarning)
        warnings.showwarning = lambda message, *_, **__: tell(f"warning: {message}")
        try:
            yield
        except (InputError, DivergenceError) as error:
            tell(f"error: {error}")
            raise typer.Exit(2 if isinstance(error, InputError) else 1) from None
        except MemoryError:
            tell("error: this needs more memory than the machine has. Use fewer members, variables or levels.")
            raise typer.Exit(1) from None


@contextmanager
def progress_bar() -> Iterator[Callable[[int, int], None]]:
    """Yield a function that shows the progress: as a bar on a terminal, and elsewhere as a line for each fifth."""
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    console = Console(stderr=True)
    with Progress(*Progress.get_default_columns(), MofNCompleteColumn(), console=console, transient=True) as bar:
        task = bar.add_task("running", total=None)

        def update(done: int, total: int) -> None:
            before = int(bar.tasks[task].completed)
            step = max(total // 5, 1)
            bar.update(task, completed=done, total=total)
            if not console.is_terminal and done // step != before // step:
                tell(f"{done} of {total} done")

        yield update


def show(summary: Mapping[str, Any], written: Path | None) -> None:
    """Print the tables of a summary, and say where the results were written."""
    from hybridvar.report.tables import summary_tables

    for table in summary_tables(summary):
        rows = [[_printable(cell) for cell in row] for row in (table.header, *table.cells) if any(row)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        print(table.title)
        for first, *rest in rows:
            print("  " + "  ".join([first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]))
        print()
    if written is not None:
        tell(f"Written to {written}")
