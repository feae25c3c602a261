"""The cells of a CSV file, however it was saved."""

import csv
import io
import re
from collections.abc import Callable, Sequence

import pandas as pd

from hybridvar.errors import InputError

_TITLE_ROWS = 50


def read_cells(text: str, as_header: Callable[[Sequence[str]], int]) -> tuple[pd.DataFrame, bool]:
    """The cells as text, indexed by line, and whether a comma may be a decimal mark."""
    if not text.strip():
        return pd.DataFrame(columns=["variable", "value"]), False
    lines = enumerate(text.split("\n", _TITLE_ROWS)[:_TITLE_ROWS])
    tried = [
        (as_header([cell.strip(' "') for cell in line.split(mark)]), at, mark) for at, line in lines for mark in ",;\t|"
    ]
    fit, skipped, delimiter = max(tried, key=lambda each: each[0])
    if fit:
        return _cells(text.split("\n", skipped)[-1], delimiter, skipped), delimiter != ","
    raise InputError(
        "found no header with the columns 'variable' and 'value', or a position and one for each variable, "
        f"separated by commas, semicolons or tabs. The file starts with {text.strip()[:60]!r}."
    )


def _cells(text: str, delimiter: str, skipped: int) -> pd.DataFrame:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    cells: list[str] = []  # one flat list: a million lists would keep the garbage collector busy
    lines = []
    try:
        first = next(reader)
        header = [cell.strip() for cell in first]
        while header and not header[-1]:
            header.pop()
        width = len(header)
        for row in reader:
            if len(row) != width or row[0][:1] in "# \t" or row[0] == first[0]:
                if row == first or not "".join(row).strip() or re.match(r"#(?!N/A)", row[0]):
                    continue
                if len(row) < width or "".join(row[width:]).strip():
                    raise csv.Error(f"{len(row)} cells, where the header has {width}")
                del row[width:]
            cells += row
            lines.append(skipped + reader.line_num)
    except csv.Error as error:
        raise InputError(f"line {skipped + reader.line_num}: {error}. Mend or remove that line.") from None
    table = pd.DataFrame(
        {column: cells[column::width] for column in range(width)}, pd.Index(lines, name="line"), dtype=object
    )
    return table.set_axis(header, axis="columns")
