"""The cells of a table that is text, however it was saved: separated by a mark, or in aligned columns."""

import csv
import io
import re
from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from hybridvar.errors import InputError, warn
from hybridvar.io.observations.notation import Notation, decimal_marks

_TITLE_ROWS = 200
_WORD = re.compile(r"\"[^\"]*\"|[^\s(\[]+(?: ?[(\[][^()\[\]]*[)\]])?|\S+")  # a heading keeps its unit
_RULE = re.compile(r"[-=+|:_ \t]*(---|===|___)[-=+|:_ \t]*|```")
Header = Callable[[Sequence[str]], int]  # how well some cells would do as the header; 0 for not at all


def _words(line: str) -> list[str]:
    return [word.strip('"') for word in _WORD.findall(line)]


def find_header(text: str, as_header: Header) -> tuple[int, str] | None:
    """The number of lines before it, and its separator."""
    lines = list(enumerate(text.split("\n", _TITLE_ROWS)[:_TITLE_ROWS]))
    tried = [
        (as_header([cell.strip(' "') for cell in line.split(mark)]), at, mark) for at, line in lines for mark in ",;\t|"
    ]
    if not max(tried)[0]:  # only then, since a title may have the same words
        tried = [(as_header(_words(line[:20_000]) or [""]), at, " ") for at, line in lines]
    fit, skipped, delimiter = max(tried, key=lambda each: each[0])
    return (skipped, delimiter) if fit else None


def read_cells(text: str, as_header: Header) -> tuple[pd.DataFrame, Notation]:
    """The cells as text, indexed by line, and how its numbers are written."""
    if not text.strip():
        return pd.DataFrame(columns=["variable", "value"]), Notation()
    if (found := find_header(text, as_header)) is None:
        raise InputError(
            "found no header with the columns 'variable' and 'value', or a position and one for each variable, "
            f"separated by commas, semicolons, tabs or spaces. The file starts with {text.strip()[:60]!r}."
        )
    skipped, delimiter = found
    text = text.split("\n", skipped)[-1]
    text = re.sub(r"^[#%] *", lambda mark: " " * len(mark[0]) * (delimiter == " "), text)
    table = _cells(_separated(text), "\t", skipped) if delimiter == " " else _cells(text, delimiter, skipped)
    if len(table) and re.fullmatch(r"(grand )?totals?:?|sum|average|mean", table.iloc[-1, 0].strip(), re.IGNORECASE):
        warn(f"The last line of a table starts with '{table.iloc[-1, 0]}', and is not taken for a report.")
        table = table.iloc[:-1].copy()
    marks: frozenset[str] = frozenset()
    if (delimiter != "," or '"' in text) and re.search(r"\d,\d", text):
        columns = [table.iloc[:, at].unique() for at in range(table.shape[1])]
        if any("," in "".join(column) for column in columns):
            marks = marks.union(*map(decimal_marks, columns))
    return table, Notation(marks, delimiter == ",")


def as_text(rows: Sequence[Sequence[str]], delimiter: str) -> str:
    csv.writer(text := io.StringIO(), delimiter=delimiter, lineterminator="\n").writerows(rows)
    return text.getvalue()


def _edges(lines: Sequence[str]) -> list[int] | None:
    """Where aligned columns begin, if a gap runs through all lines between each pair of headings."""
    filled = np.zeros(max(map(len, lines)), bool)
    for line in lines:
        filled[: len(line)] |= np.frombuffer(line.encode("utf-32-le"), np.uint32) != ord(" ")
    edges = [0]
    for left, right in pairwise(_WORD.finditer(lines[0])):
        between = "".join("x" if own else " " for own in filled[left.end() : right.start()])
        gaps = sorted(re.finditer(" +", between), key=lambda gap: -len(gap[0]))
        if not gaps or (len(gaps) > 1 and len(gaps[0][0]) == len(gaps[1][0])):
            return None
        edges.append(left.end() + gaps[0].start())
    return edges


def _separated(text: str) -> str:
    """Columns between spaces, as columns between tabs. If they are aligned, a cell may be empty or hold a space."""
    lines = ["" if line.startswith("#") or _RULE.fullmatch(line) else line for line in text.expandtabs().split("\n")]
    if (edges := _edges(lines)) is None:
        return as_text([_words(line) for line in lines], "\t")
    spans = list(pairwise([*edges, None]))
    return as_text([[line[start:end].strip().strip('"') for start, end in spans] for line in lines], "\t")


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
            if len(row) != width or row[0][:1] in "# \t-=" or row[0] == first[0]:
                joined = "".join(row)
                if row == first or not joined.strip() or re.match(r"#(?!N/A)", row[0]) or _RULE.fullmatch(joined):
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


def as_csv(table: pd.DataFrame) -> str:
    """Text that a spreadsheet would run as a formula gets an apostrophe before it, which keeps it text."""

    def inert(cell: object) -> object:
        is_formula = isinstance(cell, str) and re.match(r"\s*[-+=@＝＋－＠]|[\t\r]", cell)
        return f"'{cell}" if is_formula and not re.fullmatch(r"[-+]?[\d.]+([eE][-+]?\d+)?", str(cell)) else cell

    return table.map(inert).rename(columns=inert).to_csv(index=False)
