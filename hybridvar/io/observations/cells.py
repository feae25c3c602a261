"""Read columns of cells as text, numbers or times. Each distinct cell is parsed once."""

import re
import unicodedata
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import pandas as pd

from hybridvar.arrays import Array
from hybridvar.errors import InputError
from hybridvar.io.observations.notation import HEMISPHERES, AmbiguousNumber, Notation, angle, decimal_marks
from hybridvar.io.times import is_time, parse_times

_ABSENT = re.compile(
    r"|nan|n\.?/?a\.?|#n/?[av]|#(value!|div/0!|num!|ref!)|<na>|null|\\n|none|nil|nat|mm?|miss(ing)?|[-–—/*?.]+",
    re.IGNORECASE,
)
_FILL_VALUES = [-999, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -99999.9, -999999, -888888, -32767, -32768]
_FILL_VALUES += [999999, 2147483647, -2147483647, -2147483648, 1e11, 99999997952]  # the last is 1e11 in 32 bits
HUGE = 1e19  # any value of this size or more is taken for a fill value
# An empty cell, or a number without leading zeros whose digits a float can hold.
_LOSSLESS_NUMBER = re.compile(r"(-?(0|[1-9]\d{0,14})(\.\d+)?([eE][-+]\d+)?)?")


def _trimmed(cell: object) -> str:
    """Return a cell as text, without the white space around it, and with its accents in one form."""
    decoded = cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)
    return unicodedata.normalize("NFC", decoded.strip())


def _distinct(column: pd.Series) -> tuple[Array, list[str]]:
    """Return the code of each cell, and the trimmed text of each code.

    A missing cell has the code −1, and so the last text, which is always empty.
    """
    try:
        codes, distinct = pd.factorize(column.to_numpy(object))
    except TypeError:  # cells that hold lists
        codes, distinct = pd.factorize(column.map(str).to_numpy(object))
    return codes, [*map(_trimmed, distinct), ""]


def _first_row_name(column: pd.Series, codes: Array, code: int) -> str:
    """Name the first row of a column whose cell has this code, for a message."""
    return row_name(column, int((codes == code).argmax()))


def _parsed(column: pd.Series, parse: Callable[[str], float]) -> pd.Series:
    """Turn a column into numbers, with one call of `parse` for each distinct cell. An InputError gains its row."""
    codes, texts = _distinct(column)
    values = np.empty(len(texts))
    for code, cell in enumerate(texts):
        try:
            values[code] = parse(cell)
        except InputError as error:
            raise InputError(f"{_first_row_name(column, codes, code)}: {error}") from None
    return pd.Series(values[codes], column.index)


def row_name(column: pd.Series, row: int) -> str:
    """Name the row at this position of a column, for a message, as in 'line 12' or 'row 3'."""
    return f"{column.index.name or 'row'} {column.index[row]}"


def text(column: pd.Series) -> pd.Series:
    """Return a column as trimmed text, in which a missing cell is empty."""
    codes, texts = _distinct(column)
    return pd.Series(pd.array(texts, dtype=str).take(codes), column.index)


def is_absent(cell: str) -> bool:
    """Tell whether a cell is empty, or is one of the usual words or signs for a missing value."""
    return bool(_ABSENT.fullmatch(cell))


def _numbers(column: pd.Series, notation: Notation, of_other: Callable[[str, ValueError], float]) -> pd.Series:
    """Return a column as floats, with NaN for absent cells. `of_other` gives the value of a cell that is no number."""
    if pd.api.types.is_numeric_dtype(column):
        return column.astype(float)
    if "," not in notation.marks:
        with suppress(ValueError, TypeError):  # the quick way, if every cell is a plain number
            return pd.Series(column.to_numpy(object).astype(float), column.index)
    _, texts = _distinct(column)
    column_marks = decimal_marks(texts)
    name = str(column.name)

    def parse(cell: str) -> float:
        if is_absent(cell):
            return np.nan
        try:
            return angle(cell, name) if name in HEMISPHERES else notation.number(cell, column_marks)
        except ValueError as error:
            return of_other(cell, error)

    return _parsed(column, parse)


def _refusal(column: pd.Series, cell: str, error: ValueError) -> InputError:
    """Return the error for a cell of a column that could not be read as a number."""
    cause = error if isinstance(error, InputError) else "is not a number. Mend it, or leave the cell empty."
    return InputError(f"'{cell}' in the column '{column.name}' {cause}")


def numbers(column: pd.Series, notation: Notation) -> pd.Series:
    """Return a column as floats, with NaN for absent cells, or raise an InputError at a cell that is no number.

    A column called 'latitude' or 'longitude' may hold angles in degrees and minutes.
    """

    def refuse(cell: str, error: ValueError) -> float:
        raise _refusal(column, cell, error)

    return _numbers(column, notation, refuse)


def numbers_and_others(column: pd.Series, notation: Notation) -> tuple[pd.Series, Array]:
    """Return a column as `numbers` does, but with NaN for the cells that are no numbers, and which cells those are.

    A number that can be read in two ways is still refused, since the doubt falls on its whole column.
    """
    others = []

    def note(cell: str, error: ValueError) -> float:
        if isinstance(error, AmbiguousNumber):
            raise _refusal(column, cell, error)
        others.append(cell)
        return np.nan

    values = _numbers(column, notation, note)
    return values, text(column).isin(others).to_numpy() if others else np.zeros(len(column), bool)


def times(column: pd.Series) -> pd.Series:
    """Return a column as times in UTC, to the microsecond and without a zone, with NaT for absent cells."""
    if pd.api.types.is_datetime64_any_dtype(column):
        return pd.to_datetime(column, utc=True).dt.tz_localize(None).astype("datetime64[us]")
    codes, texts = _distinct(column)
    filled_codes = [code for code, cell in enumerate(texts) if not is_absent(cell)]
    filled_texts = [texts[code] for code in filled_codes]
    values = np.full(len(texts), "NaT", "datetime64[us]")
    values[filled_codes] = parse_times(filled_texts, lambda index: _first_row_name(column, codes, filled_codes[index]))
    return pd.Series(values[codes], column.index)


def is_no_time(column: pd.Series) -> Array:
    """Tell which cells of a column are filled, and yet are no time in any order of day and month."""
    codes, texts = _distinct(column)
    return np.array([not (is_absent(cell) or is_time(cell)) for cell in texts])[codes]


def typed(column: pd.Series) -> pd.Series:
    """Return a user's own column as numbers if that loses nothing, and else as text: 01001 stays text."""
    if pd.api.types.is_numeric_dtype(column) or pd.api.types.is_datetime64_any_dtype(column):
        return column
    codes, texts = _distinct(column)
    if not any(texts) or not all(_LOSSLESS_NUMBER.fullmatch(cell) for cell in texts):
        return text(column)
    if not (codes < 0).any():
        texts = texts[:-1]  # no cell is missing, so integers need not become floats
    values = pd.to_numeric(pd.Series([cell or None for cell in texts])).to_numpy()
    return pd.Series(values[codes], column.index)


def is_fill(values: Array) -> Array:
    """Tell which values are among the numbers that commonly stand for a missing one, such as −999."""
    return np.isin(np.round(values, 3), _FILL_VALUES)


def texts_of(table: pd.DataFrame, name: str) -> pd.Series:
    """Return a column of text, or empty texts if the table has no such column."""
    return table[name] if name in table else pd.Series("", table.index, dtype=str)


def column_of(table: pd.DataFrame, name: str) -> Array:
    """Return a copy of a numeric column, with NaN for fill values, and all NaN if the column is not there."""
    if name not in table:
        return np.full(len(table), np.nan)
    values = table[name].to_numpy(float, copy=True)
    if name not in ("x", "y"):  # there, −999 may be a true position
        values[is_fill(values)] = np.nan
    values[~(np.abs(values) < HUGE)] = np.nan
    return values
