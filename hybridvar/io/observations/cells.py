"""Columns of cells, as text, numbers or times. Each distinct cell is parsed once."""

import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from hybridvar.arrays import Array
from hybridvar.errors import InputError
from hybridvar.io.observations.notation import HEMISPHERES, Notation, angle, decimal_marks
from hybridvar.io.times import parse_times

_ABSENT = re.compile(
    r"|nan|n\.?/?a\.?|#n/?[av]|#(value!|div/0!|num!|ref!)|<na>|null|\\n|none|nil|nat|mm?|miss(ing)?|[-–—/*?.]+",
    re.IGNORECASE,
)
_FILL_VALUES = [-999, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -99999.9, -999999, -888888, -32767, -32768]
_FILL_VALUES += [999999, 2147483647, -2147483647, -2147483648, 1e11, 99999997952]  # the last is 1e11 in 32 bits
_NUMBER = re.compile(r"(-?(0|[1-9]\d{0,14})(\.\d+)?([eE][-+]\d+)?)?")


def _distinct(column: pd.Series) -> tuple[Any, list[str]]:
    """The code of each cell, and the trimmed text of each code."""
    try:
        codes, values = pd.factorize(column.to_numpy(object))
    except TypeError:  # cells that hold lists
        codes, values = pd.factorize(column.map(str).to_numpy(object))
    return codes, [
        (each.decode(errors="replace") if isinstance(each, bytes) else str(each)).strip() for each in values
    ] + [""]


def _parsed(column: pd.Series, parse: Callable[[str], Any], dtype: Any) -> pd.Series:
    codes, texts = _distinct(column)
    values = np.empty(len(texts), dtype)
    for code, cell in enumerate(texts):
        try:
            values[code] = parse(cell)
        except InputError as error:
            raise InputError(f"{place(column, (codes == code).argmax())}: {error}") from None
    return pd.Series(values[codes], column.index)


def place(column: pd.Series, row: int) -> str:
    return f"{column.index.name or 'row'} {column.index[row]}"


def text(column: pd.Series) -> pd.Series:
    codes, texts = _distinct(column)
    return pd.Series(pd.array(texts, dtype=str).take(codes), column.index)


def is_absent(cell: str) -> bool:
    return bool(_ABSENT.fullmatch(cell))


def numbers(column: pd.Series, notation: Notation) -> pd.Series:
    if pd.api.types.is_numeric_dtype(column):
        return column.astype(float)
    if "," not in notation.marks:
        with suppress(ValueError, TypeError):
            return pd.Series(column.to_numpy(object).astype(float), column.index)
    own, name = decimal_marks(_distinct(column)[1]), str(column.name)

    def parse(cell: str) -> float:
        if is_absent(cell):
            return np.nan
        try:
            return angle(cell, name) if name in HEMISPHERES else notation.number(cell, own)
        except ValueError as error:
            cause = error if isinstance(error, InputError) else "is not a number. Mend it, or leave the cell empty."
            raise InputError(f"'{cell}' in the column '{name}' {cause}") from None

    return _parsed(column, parse, float)


def times(column: pd.Series) -> pd.Series:
    if pd.api.types.is_datetime64_any_dtype(column):
        return pd.to_datetime(column, utc=True).dt.tz_localize(None).astype("datetime64[us]")
    codes, texts = _distinct(column)
    given = [code for code, cell in enumerate(texts) if not is_absent(cell)]
    values = np.full(len(texts), "NaT", "datetime64[us]")
    values[given] = parse_times([texts[code] for code in given], lambda i: place(column, (codes == given[i]).argmax()))
    return pd.Series(values[codes], column.index)


def typed(column: pd.Series) -> pd.Series:
    """A user's own column as numbers, if that loses nothing: 01001 stays text."""
    if pd.api.types.is_numeric_dtype(column) or pd.api.types.is_datetime64_any_dtype(column):
        return column
    codes, texts = _distinct(column)
    if not any(texts) or not all(map(_NUMBER.fullmatch, texts)):
        return text(column)
    used = texts if (codes < 0).any() else texts[:-1]
    return pd.Series(pd.to_numeric(pd.Series([each or None for each in used])).to_numpy()[codes], column.index)


def is_fill(values: Array) -> Array:
    return np.isin(np.round(values, 3), _FILL_VALUES)


def column_of(table: pd.DataFrame, name: str) -> Array:
    """Numbers, with NaN for fill values and for a column that is not there."""
    if name not in table:
        return np.full(len(table), np.nan)
    values = table[name].to_numpy(float, copy=True)
    if name not in ("x", "y"):
        values[is_fill(values)] = np.nan
    values[~(np.abs(values) < 1e19)] = np.nan
    return values
