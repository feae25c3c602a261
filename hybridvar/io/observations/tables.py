"""Observation tables of any format, with their known columns named and typed alike, and one row for each value."""

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from hybridvar.errors import InputError, concerning, suggest, warn
from hybridvar.io.names import lookup, quantity
from hybridvar.io.observations import cells
from hybridvar.io.observations.clock import with_time
from hybridvar.io.observations.csv import read_cells
from hybridvar.io.observations.formats import FORMATS, format_of
from hybridvar.io.observations.formats.columns import SOURCE
from hybridvar.io.observations.formats.packed import sheet_as_text, unpacked
from hybridvar.io.observations.headings import (
    NUMBERS,
    STANDARD,
    TEXTS,
    as_header,
    has_positions,
    headings,
    split,
    with_row_of_units,
)
from hybridvar.io.observations.notation import HEMISPHERES, Notation
from hybridvar.io.observations.vertical import kind_of, with_vertical
from hybridvar.io.text import read_text
from hybridvar.units import conversion

_ERROR_OF = re.compile(r"error[_ ](.+)|(.+)[_ ]error", re.IGNORECASE)
_NO_TABLES = {
    "Zarr": "is a folder, not a table.",
    "GRIB": "is GRIB, which holds fields. Give it under 'input'.",
    "compressed": "is compressed twice. Unpack it.",
}


@dataclass(frozen=True)
class Reading:
    """What the user said about the files."""

    units: Mapping[str, str] = field(default_factory=dict)  # of columns or variables, where the file gives none
    encoding: str | None = None
    reader: Callable[[Path], pd.DataFrame] | None = None  # the user's own, for every file


def _apply_header_units(table: pd.DataFrame, units: Mapping[str, str]) -> None:
    """Pressures become Pa and positions degrees. The units of x and y wait for the grid, in columns of their own."""
    for name, unit in units.items():
        with concerning(f"the column '{name} ({unit})'"):
            if name in ("pressure", "elevation", "latitude", "longitude", "error") and table[name].dtype.kind == "f":
                table[name] = table[name].mask(
                    cells.is_fill(table[name].to_numpy()), np.inf
                )  # unconverted, and no number
            if name == "pressure":
                table[name] *= conversion(unit, "Pa")[0]
            elif name == "elevation":
                try:
                    table[name] *= conversion(re.sub(r"\s*(a\.?m?\.?s\.?l\.?|msl)$", "", unit.lower()), "m")[0]
                except (InputError, TypeError):  # then it is the user's own text
                    table[name] = cells.text(table[name]) + f" {unit}"
            elif name in HEMISPHERES:
                side = re.fullmatch(r"(.*?)[ _]?(s|south|w|west|n|north|e|east)?", unit.lower().replace("degrees", "°"))
                assert side is not None
                scale = conversion(unit if unit.lower().startswith("rad") else side[1] or "degree", "degree")[0]
                table[name] *= -scale if scale == 1 and (side[2] or "n")[0] in "sw" else scale
            elif name in ("x", "y"):
                table[f"{name}_units"] = unit
            elif name == "value" and "units" not in table:
                table["units"] = unit
            elif name == "error" and "value" in units:
                table[name] *= conversion(unit, units["value"])[0]
            elif name != "time":
                raise InputError("this unit would be ignored. Give units in the header of 'value', or in one column.")


@dataclass(frozen=True)
class Table:
    """One source. A wide one has a column for each variable, and which those are depends on the fields."""

    label: str
    rows: pd.DataFrame
    notation: Notation
    units: Mapping[str, str]
    is_open: bool = True  # whether its columns are the user's, and not a reader's

    @classmethod
    def of(cls, label: str, table: pd.DataFrame, notation: Notation, given: Mapping[str, str]) -> "Table":
        table = with_row_of_units(table)
        header = headings([name if str(name).strip() else f"column{i + 1}" for i, name in enumerate(table.columns)])
        names = [name for name, _ in header]
        if twice := [name for name in names if names.count(name) > 1]:
            raise InputError(f"there are two columns for '{twice[0]}'. Keep one.")
        table = table.set_axis(names, axis="columns")
        if len(lacking := {"variable", "value"} - set(names)) == 1:
            raise InputError(f"there is no header for the column '{lacking.pop()}'.")
        if len(table) and not has_positions(names):
            raise InputError("positions need the columns 'latitude' and 'longitude', or 'x' and 'y'.")
        for name in names:
            if name in NUMBERS:
                table[name] = cells.numbers(table[name], notation)
            elif name == "elevation":
                with suppress(InputError):  # then it is the user's own text
                    table[name] = cells.numbers(table[name], notation)
        units = {name: unit or (lookup(given, name, "") if name in STANDARD else "") for name, unit in header}
        table = with_time(label, table, units.get("time", ""))
        _apply_header_units(table, {name: unit for name, unit in units.items() if unit})
        return cls(label, table, notation, given)

    @property
    def names(self) -> list[str]:
        """Of what may have been observed."""
        if "variable" in self.rows:
            return cells.text(self.rows["variable"]).unique().tolist()
        return [split(name)[0] for name in self.rows.columns if name not in STANDARD]

    def _stacked(self, placed: pd.DataFrame, is_variable: Callable[[str], bool]) -> pd.DataFrame:
        """Row by row, without the empty cells. A column such as t_error gives the errors of t."""
        rows, parted = self.rows, {name: split(name) for name in self.rows.columns if name not in STANDARD}
        # Without a pressure, a height is not what was observed, but where.
        chosen = [
            name
            for name, (bare, _) in parted.items()
            if is_variable(bare) and ("pressure" in placed or bare.lower() not in ("height", "z"))
        ]
        if not chosen:
            raise InputError(
                f"has no header for the column 'variable', and none of {', '.join(self.names) or 'its columns'} "
                "names a variable. Rename one, or map it under observations.names."
            )
        errors = {
            (found[1] or found[2]).lower(): name for name in parted if (found := _ERROR_OF.fullmatch(parted[name][0]))
        }
        errors = {bare: name for bare, name in errors.items() if bare in {parted[own][0].lower() for own in chosen}}
        moved = [name for name in (*chosen, *errors.values()) if name != "height"]
        common, parts = placed.drop(columns=moved).reset_index(drop=True), []
        for name in chosen:
            bare, unit = parted[name]
            part = common.assign(variable=bare, value=cells.numbers(rows[name], self.notation).to_numpy())
            part["units"] = unit or common.get("units", "")
            if error := errors.get(bare.lower()):
                scale = conversion(parted[error][1], unit or lookup(self.units, bare, ""))[0] if parted[error][1] else 1
                part["error"] = scale * cells.numbers(rows[error], self.notation).to_numpy()
            parts.append(part[part["value"].notna()])
        if bare_names := [
            parted[name][0]
            for name in chosen
            if not (parted[name][1] or lookup(self.units, parted[name][0], "") or "units" in rows)
        ]:
            warn(
                f"{self.label}: {', '.join(bare_names)} have no units, and are taken to have the fields'. Give them "
                "in the header, as in 't (degC)', or under observations.units."
            )
        return pd.concat(parts).sort_index(kind="stable")

    def long(self, is_variable: Callable[[str], bool]) -> pd.DataFrame:
        with concerning(self.label):
            table = with_vertical(self.rows, is_variable, self.units, self.notation) if self.is_open else self.rows
            table = table if "variable" in table else self._stacked(table, is_variable)
        given = {name: lookup(self.units, name, "") for name in self.names if name.lower() not in STANDARD}
        if any(given.values()):
            own = cells.text(table["units"]) if "units" in table else pd.Series("", table.index)
            table = table.assign(units=own.where(own != "", cells.text(table["variable"]).map(given).fillna("")))
        return table


_OF_A_MESH = re.compile(r"n?_?(col|cell|gridcell|node?2?|face|elem|vert(ex|ices))s?|values", re.IGNORECASE)


def is_table(path: Path) -> bool:
    """Whether a NetCDF file holds observations along one dimension, and not a field."""
    with suppress(OSError, ValueError), xr.open_dataset(path, engine="netcdf4", decode_times=False) as dataset:
        names = [name for name, _ in headings(list(dataset.variables))]
        is_mesh = any(_OF_A_MESH.fullmatch(str(dim)) for dim in dataset.dims) or len(names) <= 2
        return len(dataset.dims) == 1 and (
            "value" in names or ({"latitude", "longitude"} <= set(names) and not is_mesh)
        )
    return False


def _open(label: str, path: Path, reading: Reading) -> Table:
    if (kind := format_of(path)) in ("CSV", "Excel"):
        text = read_text(path, reading.encoding) if kind == "CSV" else sheet_as_text(path, as_header)
        return Table.of(label, *read_cells(text, as_header), reading.units)
    if kind in _NO_TABLES:
        raise InputError(_NO_TABLES[kind])
    own = FORMATS[kind]
    table = Table.of(label, own.read(path, reading.units), Notation(), reading.units if own.has_users_columns else {})
    return replace(table, is_open=own.has_users_columns)


def open_table(source: Path | pd.DataFrame, reading: Reading) -> Table:
    with concerning(label := str(source) if isinstance(source, Path) else "observations"):
        if not isinstance(source, Path) or reading.reader:
            rows = reading.reader(source) if reading.reader and isinstance(source, Path) else source
            if not isinstance(rows, pd.DataFrame):
                raise InputError(f"a pandas table is needed, and not {type(rows).__name__}.")
            return Table.of(label, rows, Notation(), reading.units)
        with unpacked(source) if format_of(source) == "compressed" else nullcontext(source) as path:
            return _open(label, path, reading)


def joined(
    tables: Sequence[Table], is_variable: Callable[[str], bool] = lambda name: bool(quantity(name))
) -> pd.DataFrame:
    """All rows in order. Pressures are in Pa and times in UTC."""
    known = {name.lower() for each in tables for name in (*each.names, *each.rows.columns)}
    known |= {kind for each in tables for kind in map(kind_of, each.rows.columns) if kind}
    for key in dict.fromkeys(key for each in tables if len(each.rows) for key in each.units):
        if key.lower() not in known:
            warn(f"observations.units: no column or variable is called '{key}'. {suggest(key, sorted(known))}")
    empty = Table.of("", pd.DataFrame(columns=["variable", "value"]), Notation(), {})
    table = pd.concat(
        [each.long(is_variable).assign(**{SOURCE: number}) for number, each in enumerate(tables or [empty])],
        ignore_index=True,
    )
    for name in table.columns:
        table[name] = cells.text(table[name]) if name in TEXTS else cells.typed(table[name])
    return table
