"""Observation tables, from CSV or pandas, with their known columns named and typed alike."""

import csv
import io
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from hybridvar.errors import InputError, concerning
from hybridvar.io.text import read_text
from hybridvar.io.times import parse_time
from hybridvar.units import conversion

NUMBERS = ("value", "error", "latitude", "longitude", "x", "y", "pressure")
TEXTS = ("variable", "units", "station", "type")
_ALIASES = {"lat": "latitude", "lon": "longitude", "long": "longitude", "unit": "units"}
_HEADER = re.compile(r"([a-z]+)(?:\s*[(\[]\s*(.*?)\s*[)\]]|[_ ](hpa|pa|mb|mbar|kpa))?", re.IGNORECASE)
_ABSENT = {"", "nan", "na", "n/a", "#n/a", "null", "none", "nat", "-", "--"}


def _heading(text: object) -> tuple[str, str]:
    """A column's name, in its standard form if it has one, and the unit in its header."""
    text = str(text).strip()
    if match := _HEADER.fullmatch(text):
        name = _ALIASES.get(match[1].lower(), match[1].lower())
        if name in (*NUMBERS, *TEXTS, "time"):
            return name, match[2] or match[3] or ""
    return text, ""


def _read_csv(path: Path) -> tuple[pd.DataFrame, bool]:
    """The cells as text, indexed by line, and whether a comma may be a decimal mark."""
    text = read_text(path)
    if not text.strip():
        return pd.DataFrame(columns=["variable", "value"]), False
    lines = text.split("\n", 50)[:50]
    for skipped, line in enumerate(lines):
        for delimiter in ",;\t|":
            if {"variable", "value"} <= {_heading(cell.strip(' "'))[0] for cell in line.split(delimiter)}:
                return _cells(text.split("\n", skipped)[-1], delimiter, skipped), delimiter != ","
    raise InputError(
        "found no header with the columns 'variable' and 'value', separated by commas, semicolons or tabs. "
        f"The file starts with {text.strip()[:60]!r}."
    )


def _cells(text: str, delimiter: str, skipped: int) -> pd.DataFrame:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    rows, lines = [], []
    try:
        first = next(reader)
        header = [cell.strip() for cell in first]
        while not header[-1]:
            header.pop()
        for row in reader:
            if row == first or not "".join(row).strip() or re.match(r"#(?!N/A)", row[0]):
                continue
            if len(row) < len(header) or "".join(row[len(header) :]).strip():
                raise csv.Error(f"{len(row)} cells, where the header has {len(header)}")
            rows.append(row[: len(header)])
            lines.append(skipped + reader.line_num)
    except csv.Error as error:
        raise InputError(f"line {skipped + reader.line_num}: {error}. Mend or remove that line.") from None
    return pd.DataFrame(rows, index=pd.Index(lines, name="line"), columns=header, dtype=str)


def _place(column: pd.Series, row: int) -> str:
    return f"{column.index.name or 'row'} {column.index[row]}"


def _text(column: pd.Series) -> pd.Series:
    return column.astype(object).where(column.notna(), "").astype(str).str.strip()


def _numbers(column: pd.Series, decimal_comma: bool) -> pd.Series:
    if pd.api.types.is_numeric_dtype(column):
        return column.astype(float)
    text = _text(column)
    plain = text.str.replace("\u2212", "-").str.replace(",", ".") if decimal_comma else text.str.replace("\u2212", "-")
    plain = plain.mask(plain.str.lower().isin(_ABSENT), "nan")
    try:
        return pd.Series(plain.to_numpy(object).astype(float), column.index)
    except ValueError:
        row = (pd.to_numeric(plain, errors="coerce").isna() & (plain != "nan")).argmax()
        raise InputError(
            f"{_place(column, row)}: '{text.iloc[row]}' in the column '{column.name}' is not a number. "
            "Write numbers with a decimal point and no thousands separator, or leave the cell empty."
        ) from None


def _times(column: pd.Series) -> pd.Series:
    if pd.api.types.is_datetime64_any_dtype(column):
        return pd.to_datetime(column, utc=True).dt.tz_localize(None).astype("datetime64[us]")
    codes, texts = pd.factorize(_text(column))
    times = np.full(len(texts), "NaT", "datetime64[us]")
    for code, text in enumerate(texts):
        try:
            times[code] = times[code] if text.lower() in _ABSENT else parse_time(text)
        except InputError as error:
            raise InputError(f"{_place(column, (codes == code).argmax())}: {error}") from None
    return pd.Series(times[codes], column.index)


def _standardise(table: pd.DataFrame, decimal_comma: bool) -> pd.DataFrame:
    headings = [_heading(name if str(name).strip() else f"column{i + 1}") for i, name in enumerate(table.columns)]
    names, units = [name for name, _ in headings], dict(headings)
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"there are two columns for '{twice[0]}'. Keep one.")
    table = table.set_axis(names, axis="columns")
    if lacking := {"variable", "value"} - set(names):
        raise InputError(f"the column '{lacking.pop()}' is missing.")
    if len(table) and not ({"latitude", "longitude"} <= set(names) or "x" in names):
        raise InputError("positions need the columns 'latitude' and 'longitude', or 'x' and 'y'.")
    numeric = [name for name in NUMBERS if name in names]
    if decimal_comma:
        marks = [mark for mark in ",." if any(table[name].str.contains(mark, regex=False).any() for name in numeric)]
        if len(marks) == 2:
            raise InputError(
                "the numbers have both commas and points. Use one decimal mark and no thousands separator."
            )

    for name in names:
        if name in NUMBERS:
            table[name] = _numbers(table[name], decimal_comma)
        elif name in TEXTS or table[name].dtype.kind not in "fiubM":
            table[name] = _text(table[name])
    if "time" in names:
        table["time"] = _times(table["time"])
    _apply_header_units(table, {name: unit for name, unit in units.items() if unit})
    return table


def _apply_header_units(table: pd.DataFrame, units: dict[str, str]) -> None:
    """Pressures become Pa and positions degrees. The units of x and y wait for the grid, in columns of their own."""
    for name, unit in units.items():
        with concerning(f"the column '{name} ({unit})'"):
            if name == "pressure":
                table[name] *= conversion(unit, "Pa")[0]
            elif name in ("latitude", "longitude"):
                if not re.fullmatch(r"(°|deg(rees?)?)[ _]?(n|north|e|east)?", unit.lower()):
                    table[name] *= conversion(unit, "degree")[0]
            elif name in ("x", "y"):
                table[f"{name}_units"] = unit
            elif name == "value" and "units" not in table:
                table["units"] = unit
            elif name == "error" and "value" in units:
                table[name] *= conversion(unit, units["value"])[0]
            elif not (name == "time" and unit.upper() in ("UTC", "Z", "GMT")):
                raise InputError("this unit would be ignored. Give units in the header of 'value', or in one column.")


def _typed(column: pd.Series) -> pd.Series:
    """A user's own column as numbers, if that loses nothing: 01001 stays text."""
    if pd.api.types.is_numeric_dtype(column) or pd.api.types.is_datetime64_any_dtype(column):
        return column
    text = _text(column)
    if not text.ne("").any() or not text.str.fullmatch(r"(-?(0|[1-9]\d{0,14})(\.\d+)?([eE][-+]\d+)?)?").all():
        return text
    return pd.to_numeric(text.mask(text == ""))


def read_tables(sources: Sequence[Path | pd.DataFrame]) -> pd.DataFrame:
    """All rows in order. Pressures are in Pa and times in UTC."""
    tables = []
    for source in sources:
        with concerning(source if isinstance(source, Path) else "observations"):
            tables.append(_standardise(*(_read_csv(source) if isinstance(source, Path) else (source, False))))
    table = pd.concat(tables or [_standardise(pd.DataFrame(columns=["variable", "value"]), False)], ignore_index=True)
    for name in table.columns:
        table[name] = _text(table[name]) if name in TEXTS else _typed(table[name])
    return table
