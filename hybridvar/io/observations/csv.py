"""Read the cells of a table that is text, however it was saved: separated by a mark, or in aligned columns."""

import csv
import io
import re
from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from hybridvar.errors import InputError, warn
from hybridvar.io.observations.headings import are_units
from hybridvar.io.observations.notation import Notation, decimal_marks

_MOST_TITLE_LINES = 200  # the header is looked for among these first lines
_LONGEST_HEADER = 20_000  # characters, of one that is separated by spaces
_DELIMITERS = ",;\t|"
_WORD = re.compile(r"\"[^\"]*\"|[^\s(\[]+(?: ?[(\[][^()\[\]]*[)\]])?|\S+")  # a heading keeps its unit
_RULE = re.compile(r"[-=+|:_ \t]*(---|===|___)[-=+|:_ \t]*|```")  # a line that is drawn across a table
_COMMENT = re.compile(r"#(?!N/A)")
_COMMENT_MARK = re.compile(r"^[#%] *")
_TOTAL = re.compile(r"(grand )?totals?:?|sum|average|mean", re.IGNORECASE)
_FORMULA_START = re.compile(r"\s*[-+=@＝＋－＠]|[\t\r]")
_SIGNED_NUMBER = re.compile(r"[-+]?[\d.]+([eE][-+]?\d+)?")
Header = Callable[[Sequence[str]], int]  # how well some cells would do as the header; 0 for not at all


def _words(line: str) -> list[str]:
    """Split a line at its spaces, but keep a quoted text whole, and a heading together with its unit."""
    return [word.strip('"') for word in _WORD.findall(line)]


def find_header(text: str, as_header: Header) -> tuple[int, str] | None:
    """Return the number of lines before a table's header, and its delimiter; or None if no line would do.

    The header is the first of the lines that `as_header` scores best.
    """
    lines = text.split("\n", _MOST_TITLE_LINES)[:_MOST_TITLE_LINES]
    scores = {}
    for number, line in enumerate(lines):
        for delimiter in _DELIMITERS:
            scores[number, delimiter] = as_header([cell.strip(' "') for cell in line.split(delimiter)])
    if not any(scores.values()):  # spaces are tried only then, since a title may have the same words
        for number, line in enumerate(lines):
            scores[number, " "] = as_header(_words(line[:_LONGEST_HEADER]) or [""])
    best = max(scores, key=lambda candidate: scores[candidate])
    return best if scores[best] else None


def read_cells(text: str, as_header: Header) -> tuple[pd.DataFrame, Notation]:
    """Return the cells of a table as text, indexed by their line in the file, and how its numbers are written."""
    if not text.strip():
        return pd.DataFrame(columns=["variable", "value"]), Notation()
    header = find_header(text, as_header)
    if header is None:
        raise InputError(
            "found no header with the columns 'variable' and 'value', or a position and one for each variable, "
            f"separated by commas, semicolons, tabs or spaces. The file starts with {text.strip()[:60]!r}."
        )
    skipped, delimiter = header
    text = text.split("\n", skipped)[-1]
    text = _uncommented(text, delimiter)
    if delimiter == " ":
        table = _split_cells(_spaces_to_tabs(text), "\t", skipped)
    else:
        table = _split_cells(text, delimiter, skipped)
    table = _without_total(table)
    return table, _notation(table, text, delimiter)


def _uncommented(text: str, delimiter: str) -> str:
    """Take the mark of a comment off a table's header, and off a row of units under it.

    Between spaces, blanks take the place of the mark, to keep the columns aligned.
    """
    *top, rest = text.split("\n", 2) if text.count("\n") > 1 else (*text.split("\n"), "")
    bare = [_COMMENT_MARK.sub(lambda mark: " " * len(mark[0]) * (delimiter == " "), line) for line in top]
    header, *below = (_words(line) if delimiter == " " else line.split(delimiter) for line in bare)
    has_units = bool(below) and len(below[0]) == len(header) and are_units([cell.strip() for cell in below[0]])
    return "\n".join([bare[0], *(bare if has_units else top)[1:], rest])


def _without_total(table: pd.DataFrame) -> pd.DataFrame:
    """Drop the last row with a warning, if it starts with a word such as 'total' or 'mean'."""
    if not len(table) or not _TOTAL.fullmatch(table.iloc[-1, 0].strip()):
        return table
    warn(f"The last line of a table starts with '{table.iloc[-1, 0]}', and is not taken for a report.")
    return table.iloc[:-1].copy()


def _notation(table: pd.DataFrame, text: str, delimiter: str) -> Notation:
    """Find how a table writes its numbers. Its cells are searched only if its `text` may have a comma in a number."""
    marks: frozenset[str] = frozenset()
    cells_may_hold_commas = delimiter != "," or '"' in text
    if cells_may_hold_commas and re.search(r"\d,\d", text):
        columns = [table.iloc[:, index].unique() for index in range(table.shape[1])]
        if any("," in "".join(column) for column in columns):
            marks = marks.union(*map(decimal_marks, columns))
    return Notation(marks, separated_by_commas=delimiter == ",")


def as_text(rows: Sequence[Sequence[str]], delimiter: str) -> str:
    """Join rows of cells into lines with this delimiter, and with quotes where they are needed."""
    buffer = io.StringIO()
    csv.writer(buffer, delimiter=delimiter, lineterminator="\n").writerows(rows)
    return buffer.getvalue()


def _column_starts(lines: Sequence[str]) -> list[int] | None:
    """Return the position at which each aligned column begins, or None if the columns are not aligned.

    They are if, between each pair of headings in the first line, one widest gap runs through all the lines.
    """
    is_filled = np.zeros(max(map(len, lines)), bool)
    for line in lines:
        characters = np.frombuffer(line.encode("utf-32-le"), np.uint32)
        is_filled[: len(line)] |= characters != ord(" ")
    starts = [0]
    for left, right in pairwise(_WORD.finditer(lines[0])):
        between = "".join("x" if filled else " " for filled in is_filled[left.end() : right.start()])
        gaps = sorted(re.finditer(" +", between), key=lambda gap: -len(gap[0]))
        is_tied = len(gaps) > 1 and len(gaps[0][0]) == len(gaps[1][0])
        if not gaps or is_tied:
            return None
        starts.append(left.end() + gaps[0].start())
    return starts


def _spaces_to_tabs(text: str) -> str:
    """Rewrite columns between spaces as columns between tabs. If they are aligned, a cell may be empty or hold a space.

    Comments and rules become empty lines, so that every line keeps its number.
    """
    lines = ["" if line.startswith("#") or _RULE.fullmatch(line) else line for line in text.expandtabs().split("\n")]
    starts = _column_starts(lines)
    if starts is None:
        return as_text([_words(line) for line in lines], "\t")
    spans = list(pairwise([*starts, None]))
    rows = []
    for line in lines:
        rows.append([line[start:end].strip().strip('"') for start, end in spans])
    return as_text(rows, "\t")


def _holds_no_data(row: list[str], header_row: list[str]) -> bool:
    """Tell whether a row is the header once more, or is blank, a comment or a rule."""
    content = "".join(row)
    return bool(row == header_row or not content.strip() or _COMMENT.match(row[0]) or _RULE.fullmatch(content))


def _split_cells(text: str, delimiter: str, skipped: int) -> pd.DataFrame:
    """Split delimited text, whose first line is the header, into a table of texts.

    The table is indexed by line in the file, which has `skipped` lines before this text.
    """
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    cells: list[str] = []  # one flat list: a million lists would keep the garbage collector busy
    line_numbers = []
    try:
        header_row = next(reader)
        header = [cell.strip() for cell in header_row]
        while header and not header[-1]:
            header.pop()
        width = len(header)
        for row in reader:
            # This quick test spares ordinary rows the slower ones.
            is_unusual = len(row) != width or row[0][:1] in "# \t-=" or row[0] == header_row[0]
            if is_unusual:
                if _holds_no_data(row, header_row):
                    continue
                if len(row) < width or "".join(row[width:]).strip():
                    raise csv.Error(f"{len(row)} cells, where the header has {width}")
                del row[width:]
            cells += row
            line_numbers.append(skipped + reader.line_num)
    except csv.Error as error:
        raise InputError(f"line {skipped + reader.line_num}: {error}. Mend or remove that line.") from None
    columns = {column: cells[column::width] for column in range(width)}
    table = pd.DataFrame(columns, index=pd.Index(line_numbers, name="line"), dtype=object)
    return table.set_axis(header, axis="columns")


def _inert(cell: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run as a formula, which keeps it text."""
    if isinstance(cell, str) and _FORMULA_START.match(cell) and not _SIGNED_NUMBER.fullmatch(cell):
        return f"'{cell}"
    return cell


def as_csv(table: pd.DataFrame) -> str:
    """Return a table as CSV, in which no cell and no heading can run as a formula in a spreadsheet."""
    return table.map(_inert).rename(columns=_inert).to_csv(index=False)
