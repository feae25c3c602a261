"""Write values, names and tables as text, in the same way for the terminal and the page."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

Summary = Mapping[str, Any]  # the content of summary.json, or a part of it
_MISSING = "–"


@dataclass(frozen=True)
class Table:
    """A Table holds rows of values under a title and a header."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    note: str = ""  # what the figures mean, for the page
    is_detail: bool = False  # whether a page shows it only after the figures

    @property
    def cells(self) -> list[list[str]]:
        """Return the rows with every value as text."""
        return [[text(value) for value in row] for row in self.rows]

    def without_blank_columns(self) -> "Table":
        """Return the table without the columns in which no row has a value."""
        kept = [number for number, cells in enumerate(zip(*self.cells, strict=True)) if set(cells) - {"", _MISSING}]
        rows = [[row[number] for number in kept] for row in self.rows]
        return replace(self, header=[self.header[number] for number in kept], rows=rows)


def text(value: Any) -> str:
    """Return a value as a table shows it: a flag as yes or no, None and NaN as a dash, and a float to four digits.

    A float from ten thousand up to a thousand million is shown as a whole number.
    """
    if value is None:
        return _MISSING
    if isinstance(value, bool):
        return "yes" if value else "no"
    if not isinstance(value, float):
        return str(value)
    if math.isnan(value):
        return _MISSING
    return f"{value:.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:.4g}"


def with_units(name: str, units: str) -> str:
    """Return a name with its units in brackets, if it has any."""
    return f"{name} ({units})" if units else name


def scored_cycles(summary: Summary) -> str:
    """Return the cycles after the spin-up in words, such as "cycles 21 to 100" or "cycles 21 to 100 of 3 seeds"."""
    cycles = f"cycles {summary['spin_up'] + 1} to {summary['cycles']}"
    seeds = len(summary.get("seeds", ()))
    return f"{cycles} of {seeds} seeds" if seeds > 1 else cycles
