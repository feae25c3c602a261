"""Observation tables of any format, with their known columns named and typed alike, and one row for each value."""

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd
import xarray as xr

from hybridvar.errors import InputError, concerning, suggest, warn
from hybridvar.io import cells
from hybridvar.io.csv import read_cells
from hybridvar.io.formats import READERS, format_of
from hybridvar.io.names import lookup, quantity
from hybridvar.io.text import read_text
from hybridvar.units import conversion

NUMBERS = ("value", "error", "latitude", "longitude", "x", "y", "pressure")
TEXTS = ("variable", "units", "station", "type")
_STANDARD = (*NUMBERS, *TEXTS, "time", "elevation")
_ALIASES = {"lat": "latitude", "lon": "longitude", "long": "longitude", "unit": "units"}
_ALIASES |= dict.fromkeys(["elev", "station_elevation", "station_height"], "elevation")
_HEADER = re.compile(
    r"(.*?)(?:\s*[(\[]\s*([^()\[\]]*?)\s*[)\]]|(?<=pressure)[_ ](hpa|pa|mb|mbar|kpa))?", re.IGNORECASE | re.DOTALL
)
_WIDE_BRACKETS = str.maketrans("（）［］", "()[]")
_OF_TIME = re.compile(r"date|(date|valid|obs)[_ ]?time|timestamp|hour", re.IGNORECASE)
_ERROR_OF = re.compile(r"error[_ ](.+)|(.+)[_ ]error", re.IGNORECASE)


@dataclass(frozen=True)
class Reading:
    """What the user said about the files."""

    units: Mapping[str, str] = field(default_factory=dict)  # of columns or variables, where the file gives none
    encoding: str | None = None


def _split(text: object) -> tuple[str, str]:
    """A column's name, and the unit in its header."""
    match = _HEADER.fullmatch(str(text).strip().translate(_WIDE_BRACKETS))
    assert match is not None
    return match[1], match[2] or match[3] or ""


def _heading(text: object) -> tuple[str, str]:
    """In its standard form, if it has one."""
    name, unit = _split(text)
    name = _ALIASES.get(name.lower().replace(" ", "_"), name.lower())
    return (name, unit) if name in _STANDARD else (str(text).strip(), "")


def _has_positions(names: Sequence[str]) -> bool:
    return {"latitude", "longitude"} <= set(names) or "x" in names


def _as_header(row: Sequence[str]) -> int:
    """How well a line would do as the header: a long table's is surer than a wide one's, and that than a comment."""
    names = [_heading(cell[:200])[0] for cell in row]
    if {"variable", "value"} <= set(names):
        return 3
    return (len(names) > 1 and _has_positions(names)) * (1 if row[0].startswith("#") else 2)


def _one_decimal_mark(table: pd.DataFrame, names: Sequence[str]) -> None:
    if all(any(mark in "".join(table[name].tolist()) for name in names) for mark in ",."):
        raise InputError("the numbers have both commas and points. Use one decimal mark and no thousands separator.")


def _apply_header_units(table: pd.DataFrame, units: Mapping[str, str]) -> None:
    """Pressures become Pa and positions degrees. The units of x and y wait for the grid, in columns of their own."""
    for name, unit in units.items():
        with concerning(f"the column '{name} ({unit})'"):
            if name in ("pressure", "elevation", "latitude", "longitude", "error") and table[name].dtype.kind == "f":
                table[name] = table[name].mask(cells.is_fill(table[name].to_numpy()))  # a conversion would hide them
            if name == "pressure":
                table[name] *= conversion(unit, "Pa")[0]
            elif name == "elevation":
                try:
                    table[name] *= conversion(re.sub(r"\s*(a\.?m?\.?s\.?l\.?|msl)$", "", unit.lower()), "m")[0]
                except (InputError, TypeError):  # then it is the user's own text
                    table[name] = cells.text(table[name]) + f" {unit}"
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


def _time_from_another_name(label: str, table: pd.DataFrame) -> None:
    """A column such as `date` gives the time, if nothing else has a part of it."""
    found = [name for name in table.columns if _OF_TIME.fullmatch(name)]
    if len(found) == 1 and "hour" not in found[0].lower():
        with suppress(InputError):
            table["time"] = cells.times(table[found[0]])
    if found and "time" not in table:
        warn(f"{label}: the reports count as simultaneous. Give {' and '.join(found)} as one column, 'time'.")


@dataclass(frozen=True)
class Table:
    """One source. A wide one has a column for each variable, and which those are depends on the fields."""

    label: str
    rows: pd.DataFrame
    decimal_comma: bool
    units: Mapping[str, str]

    @classmethod
    def of(cls, label: str, table: pd.DataFrame, decimal_comma: bool, given: Mapping[str, str]) -> "Table":
        headings = [_heading(name if str(name).strip() else f"column{i + 1}") for i, name in enumerate(table.columns)]
        names = [name for name, _ in headings]
        if twice := [name for name in names if names.count(name) > 1]:
            raise InputError(f"there are two columns for '{twice[0]}'. Keep one.")
        table = table.set_axis(names, axis="columns")
        if len(lacking := {"variable", "value"} - set(names)) == 1:
            raise InputError(f"there is no header for the column '{lacking.pop()}'.")
        if len(table) and not _has_positions(names):
            raise InputError("positions need the columns 'latitude' and 'longitude', or 'x' and 'y'.")
        if decimal_comma:
            _one_decimal_mark(table, [name for name in NUMBERS if name in names])
        for name in names:
            if name in NUMBERS:
                table[name] = cells.numbers(table[name], decimal_comma)
            elif name == "time":
                table[name] = cells.times(table[name])
            elif name == "elevation":
                with suppress(InputError):  # then it is the user's own text
                    table[name] = cells.numbers(table[name], decimal_comma)
        if "time" not in names:
            _time_from_another_name(label, table)
        units = {name: unit or (lookup(given, name, "") if name in _STANDARD else "") for name, unit in headings}
        _apply_header_units(table, {name: unit for name, unit in units.items() if unit})
        return cls(label, table, decimal_comma, given)

    @property
    def names(self) -> list[str]:
        """Of what may have been observed."""
        if "variable" in self.rows:
            return cells.text(self.rows["variable"]).unique().tolist()
        return [_split(name)[0] for name in self.rows.columns if name not in _STANDARD]

    def _stacked(self, is_variable: Callable[[str], bool]) -> pd.DataFrame:
        """Row by row, without the empty cells. A column such as t_error gives the errors of t."""
        rows, split = self.rows, {name: _split(name) for name in self.rows.columns if name not in _STANDARD}
        # Without a pressure, a height is the station's.
        chosen = [
            name
            for name, (bare, _) in split.items()
            if is_variable(bare) and ("pressure" in rows or bare.lower() not in ("height", "z"))
        ]
        if not chosen:
            raise InputError(
                f"has no header for the column 'variable', and none of {', '.join(self.names) or 'its columns'} "
                "names a variable. Rename one, or map it under observations.names."
            )
        errors = {
            (found[1] or found[2]).lower(): name for name in split if (found := _ERROR_OF.fullmatch(split[name][0]))
        }
        errors = {bare: name for bare, name in errors.items() if bare in {split[own][0].lower() for own in chosen}}
        if self.decimal_comma:
            _one_decimal_mark(rows, [*chosen, *errors.values()])
        common, parts = rows.drop(columns=[*chosen, *errors.values()]).reset_index(drop=True), []
        for name in chosen:
            bare, unit = split[name]
            part = common.assign(variable=bare, value=cells.numbers(rows[name], self.decimal_comma).to_numpy())
            part["units"] = unit or common.get("units", "")
            if error := errors.get(bare.lower()):
                scale = conversion(split[error][1], unit or lookup(self.units, bare, ""))[0] if split[error][1] else 1
                part["error"] = scale * cells.numbers(rows[error], self.decimal_comma).to_numpy()
            parts.append(part[part["value"].notna()])
        if bare_names := [
            split[name][0]
            for name in chosen
            if not (split[name][1] or lookup(self.units, split[name][0], "") or "units" in rows)
        ]:
            warn(
                f"{self.label}: {', '.join(bare_names)} have no units, and are taken to have the fields'. Give them "
                "in the header, as in 't (degC)', or under observations.units."
            )
        return pd.concat(parts).sort_index(kind="stable")

    def long(self, is_variable: Callable[[str], bool]) -> pd.DataFrame:
        with concerning(self.label):
            table = self.rows if "variable" in self.rows else self._stacked(is_variable)
        given = {name: lookup(self.units, name, "") for name in self.names if name.lower() not in _STANDARD}
        if any(given.values()):
            own = cells.text(table["units"]) if "units" in table else pd.Series("", table.index)
            table = table.assign(units=own.where(own != "", cells.text(table["variable"]).map(given).fillna("")))
        return table


def _from_netcdf(path: Path) -> pd.DataFrame:
    try:
        dataset = xr.load_dataset(path, engine="netcdf4", decode_timedelta=False) if path.stat().st_size < 2e9 else None
    except (OSError, ValueError) as error:
        raise InputError(f"cannot be read as NetCDF ({error}).") from None
    if dataset is None or len(dataset.dims) != 1:
        raise InputError("is NetCDF, but neither IODA nor a table along one dimension. Fields go under 'input'.")
    units = {name: f"{name} ({own.attrs['units']})" for name, own in dataset.variables.items() if "units" in own.attrs}
    return dataset.to_dataframe().reset_index(drop=not dataset.indexes).rename(columns=units)


def is_table(path: Path) -> bool:
    """Whether a NetCDF file holds observations along one dimension, and not a field."""
    with suppress(OSError, ValueError), xr.open_dataset(path, engine="netcdf4", decode_times=False) as dataset:
        names = [_heading(name)[0] for name in dataset.variables]
        return len(dataset.dims) == 1 and ({"latitude", "longitude"} <= set(names) or "value" in names)
    return False


def open_table(source: Path | pd.DataFrame, reading: Reading) -> Table:
    with concerning(label := str(source) if isinstance(source, Path) else "observations"):
        if not isinstance(source, Path):
            return Table.of(label, source, False, reading.units)
        if (kind := format_of(source)) == "CSV":
            return Table.of(label, *read_cells(read_text(source, reading.encoding), _as_header), reading.units)
        if kind in ("GRIB", "Zarr"):
            raise InputError(
                "is a folder, not a table." if kind == "Zarr" else "is GRIB, which holds fields. Give it under 'input'."
            )
        own = reading.units if kind in ("Parquet", "NetCDF") else {}  # the other formats fix their units
        return Table.of(label, READERS.get(kind, _from_netcdf)(source), False, own)


def joined(
    tables: Sequence[Table], is_variable: Callable[[str], bool] = lambda name: bool(quantity(name))
) -> pd.DataFrame:
    """All rows in order. Pressures are in Pa and times in UTC."""
    known = {name.lower() for each in tables for name in (*each.names, *each.rows.columns)}
    for key in dict.fromkeys(key for each in tables if len(each.rows) for key in each.units):
        if key.lower() not in known:
            warn(f"observations.units: no column or variable is called '{key}'. {suggest(key, sorted(known))}")
    empty = Table.of("", pd.DataFrame(columns=["variable", "value"]), False, {})
    table = pd.concat([each.long(is_variable) for each in tables or [empty]], ignore_index=True)
    for name in table.columns:
        table[name] = cells.text(table[name]) if name in TEXTS else cells.typed(table[name])
    return table
