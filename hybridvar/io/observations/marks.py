"""Read the quality marks that a table has in columns beside its values.

A mark is understood if it is a word, or if its file or network gives it one. A bare code is not: 1 is good in some
networks, and bad in others.
"""

import re
from collections.abc import Collection, Iterable, Mapping

import numpy as np
import pandas as pd

from hybridvar.arrays import Array
from hybridvar.errors import warn
from hybridvar.io.observations import cells
from hybridvar.io.observations.formats.columns import SOURCE_STATUS
from hybridvar.io.observations.headings import key_of, split
from hybridvar.io.observations.statements import Statement

_MARK = r"(?:qc|qa|quality|q|status)?_?flags?|(?:qc|qa|quality)(?:_?(?:code|mark|level|control|indicator))?"
_HEADING = re.compile(rf"(?:{_MARK})(?:_(?P<after>.+))?|(?P<before>.+?)_(?:{_MARK})")
# A mark on any of these is on all the values of its row.
_OF_A_ROW = {"", "value", "obs", "data", "report", "position", "location", "time", "lat", "latitude", "lon"}
_OF_A_ROW |= {"longitude", "pressure", "pres", "depth", "deph", "height", "altitude"}

_CONDEMNING = re.compile(
    r"\b(bad|suspect\w*|suspicious|fail\w*|erroneous|wrong|reject\w*|doubt\w*|dubious|question\w*|invalid|unfit|poor"
    r"|worst|unusable|unreliable|implausible|blacklist\w*|spike|outlier|malfunction\w*|out of \w+|outside \w+"
    r"|(not|do not) (good|valid|usable|use|acceptable))\b"
)
_DENIED = re.compile(r"\b(not|no|non) (bad|suspect\w*|fail\w*|reject\w*|doubt\w*|question\w*|spike)\b")
_HARMLESS = re.compile(
    r"\b(good|pass\w*|ok|valid\w*|accept\w*|correct\w*|verified|approved|best|excellent|nominal|changed|adjusted"
    r"|estimated|interpolated|missing|unknown|unchecked|raw|preliminary|provisional|no (qc|quality|data)"
    r"|not (evaluated|checked|applied|used))\b"
)
_MOST_SHOWN = 6  # marks, in a warning


def _marked_name(heading: str) -> str | None:
    """Return the name that a heading such as t_qc or flag_t marks, '' if it names none, or None if it is no mark's."""
    match = _HEADING.fullmatch(key_of(heading))
    return None if match is None else match["before"] or match["after"] or ""


def headings_of_marks(headings: Iterable[str], spellings: Collection[str], statement: Statement) -> list[str]:
    """Return the headings of the columns that mark a variable, which has these spellings, or its whole row."""
    marked = {key_of(spelling) for spelling in spellings} | _OF_A_ROW
    return [heading for heading in headings if split(heading)[0] in statement.marks or _marked_name(heading) in marked]


def _condemns(meaning: str) -> bool | None:
    """Tell whether the words for a mark condemn its value, or return None if they do not settle that."""
    words = _DENIED.sub("good", re.sub(r"[\W_]+", " ", meaning.lower()))
    if _CONDEMNING.search(words):
        return True
    return False if not meaning or _HARMLESS.search(words) else None


def _in_words(mark: str, statement: Statement) -> str:
    """Return what a mark means by the legend of its column, or else the mark itself. An empty cell means ''."""
    if statement.legend is not None and mark:
        return statement.legend(mark)
    return "" if cells.is_absent(mark) else mark.removesuffix(".0")


def is_condemned(label: str, column: pd.Series, statements: Mapping[str, Statement]) -> Array:
    """Tell which cells of a column of marks condemn their value. A warning names the marks that are not understood."""
    name, _ = split(column.name)
    marks = cells.text(column)
    meanings = {mark: _in_words(mark, statements.get(name, Statement())) for mark in marks.unique()}
    verdicts = {mark: _condemns(meaning) for mark, meaning in meanings.items()}
    unknown = sorted({meanings[mark] for mark, verdict in verdicts.items() if verdict is None})
    if unknown and unknown != ["0"]:
        listed = ", ".join(unknown[:_MOST_SHOWN])
        warn(
            f"{label}: the column '{name}' has quality marks whose meaning is not known ({listed}), so their values "
            f"are used. To leave some out, list their marks under observations.exclude, as in {{{name}: [4]}}."
        )
    return np.asarray(marks.isin([mark for mark, verdict in verdicts.items() if verdict]))


def with_status(table: pd.DataFrame, rows: Array, status: str | Array) -> pd.DataFrame:
    """Return a table whose chosen rows have this `SOURCE_STATUS`. It gains that column only if some rows are chosen."""
    if not rows.any():
        return table
    earlier = cells.text(table[SOURCE_STATUS]) if SOURCE_STATUS in table else ""
    return table.assign(**{SOURCE_STATUS: np.where(rows, status, earlier)})
