"""Read reports from NetCDF: a table along one dimension, or any of CF's discrete sampling geometries.

Each variable becomes a column, with its units in its heading. What its other attributes say becomes a Statement.
"""

import re
from collections.abc import Hashable
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from hybridvar.errors import InputError, warn
from hybridvar.io.fields.missing import with_gaps
from hybridvar.io.observations.formats import sampling
from hybridvar.io.observations.formats.attributes import POSITIONS, VERTICAL, coordinates_of, statements_of, text_of
from hybridvar.io.observations.headings import headings
from hybridvar.io.observations.statements import STATEMENTS
from hybridvar.io.observations.vertical_columns import coordinate_kind
from hybridvar.io.text import reading_as
from hybridvar.quantities import quantity

_LARGEST = 2e9  # bytes
_NO_TABLE = "is NetCDF, but neither IODA nor a table of reports. Fields go under 'input'."
_MESH_DIMENSION = re.compile(r"n?_?(col|cell|gridcell|node?2?|face|elem|vert(ex|ices))s?|values", re.IGNORECASE)
_MADIS_DIMENSION = "recNum"
_IDENTIFIERS = "timeseries_id", "trajectory_id", "profile_id"  # CF's roles, of which the first names a station best
_MADIS_IDENTIFIERS = "stationId", "stationName"
_MOST_SHOWN = 8  # variables, in a warning

_Kind = tuple[tuple[Hashable, ...], frozenset[str]]  # the dimensions of some values, and the levels that are not theirs


class _ReportFile:
    """A _ReportFile holds a NetCDF file of reports, and knows which of its variables belong in the same rows."""

    def __init__(self, dataset: xr.Dataset) -> None:
        """Identify the variables of a dataset, and the links between its dimensions."""
        self.coordinates = coordinates_of(dataset)
        self.statements = statements_of(dataset, self.coordinates)
        self.variables = {str(name): variable for name, variable in dataset.variables.items()}
        self.sizes = dataset.sizes
        times = [self.variables[name] for name, heading in self.coordinates.items() if heading == "time"]
        bounds = [text_of(time, "bounds") for time in times]
        dimensions = {dim for name, variable in self.variables.items() if name not in bounds for dim in variable.dims}
        self.is_flat = len(dimensions) == 1  # whether it has one dimension, but for the bounds of its times
        self.is_declared = bool(text_of(dataset, "featureType")) or _MADIS_DIMENSION in dataset.sizes
        self.is_one_place = set(POSITIONS) <= set(self.coordinates.values()) and not self._dimensions_of(*POSITIONS)
        self.links = sampling.ragged_links(dataset)
        self.links += self._links_to_positions()

    def _dimensions_of(self, *kinds: str) -> set[Hashable]:
        """Return the dimensions, longer than 1, of the first variable for each of these coordinates."""
        first = {heading: name for name, heading in reversed(self.coordinates.items())}
        variables = [self.variables[first[kind]] for kind in kinds if kind in first]
        return {dimension for variable in variables for dimension in variable.dims if self.sizes[dimension] != 1}

    def _links_to_positions(self) -> list[sampling.DimensionLink]:
        """Return links from the times to positions that have dimensions of their own, as OceanSITES writes them."""
        times = self._dimensions_of("time")
        others = [variable for name, variable in self.variables.items() if name not in self.coordinates]
        unused = self._dimensions_of(*POSITIONS) - times - {dim for variable in others for dim in variable.dims}
        pairs = [(time, dimension) for time in times for dimension in unused]
        alike = [pair for pair in pairs if len({self.sizes[dimension] for dimension in pair}) == 1]
        return [sampling.DimensionLink(time, position, np.arange(self.sizes[time])) for time, position in alike]

    def _reach(self, name: str) -> set[Hashable]:
        """Return the dimensions on which each value of a variable has one place."""
        return sampling.reach(self.variables[name].dims, self.links)

    def _fits(self, name: str, reached: set[Hashable]) -> bool:
        """Tell whether a variable has one value for each row that reaches these dimensions."""
        is_level = self.coordinates.get(name) in VERTICAL  # one level along a dimension is only of what lies along it
        dimensions = self.variables[name].dims
        return all(dim in reached or (self.sizes[dim] == 1 and not is_level) for dim in dimensions)

    def is_observed(self, name: str) -> bool:
        """Tell whether a variable is of a known quantity."""
        return name in self.statements and bool(quantity(self.statements[name].meaning or name))

    def is_placed(self, name: str) -> bool:
        """Tell whether every value of a variable has one position, and coordinates that tell it from the others."""
        if self.is_flat:
            return True
        reached = self._reach(name)
        levels = [other for other in self.variables if other in self.coordinates or coordinate_kind(other)]
        told_apart = {dimension for other in levels for dimension in self.variables[other].dims}
        told_apart |= {link.source for link in self.links}
        is_told_apart = all(dimension in told_apart or self.sizes[dimension] == 1 for dimension in reached)
        listed = [other for other in self._listed(name) if other in self.coordinates]
        has_its_coordinates = all(self._fits(other, reached) or not self.links for other in listed)
        return is_told_apart and has_its_coordinates and self._dimensions_of(*POSITIONS) <= reached

    def is_a_grid(self) -> bool:
        """Tell whether the positions span a grid, or are lacking, so that the file holds no reports."""
        if self.is_flat:
            return False
        if not set(POSITIONS) <= set(self.coordinates.values()):
            return True
        dimensions = self._dimensions_of(*POSITIONS) - {link.target for link in self.links}
        is_crossed = self._dimensions_of("latitude") != self._dimensions_of("longitude")
        return len(dimensions) > 1 and (is_crossed or not self.is_declared)

    def _listed(self, name: str) -> list[str]:
        """Return the names that a variable lists as its coordinates."""
        return text_of(self.variables[name], "coordinates").split()

    def numeric_names(self) -> list[str]:
        """Return the names of the variables that may hold observed values: all numbers but coordinates and marks."""
        if "variable" in self.variables and "value" in self.variables:
            return ["value"]
        aside = {*self.coordinates, *self.sizes}
        for variable in self.variables.values():
            for key in "ancillary_variables", "bounds", "climatology":
                aside.update(text_of(variable, key).split())
        names = []
        for name, variable in self.variables.items():
            is_structure = any(key in variable.attrs for key in (*sampling.RAGGED_ATTRIBUTES, "flag_meanings"))
            is_companion = name.lower().endswith("error") or (coordinate_kind(name) and not self.is_observed(name))
            if variable.dtype.kind in "fiu" and not (name in aside or is_structure or is_companion):
                names.append(name)
        return names

    def kinds(self) -> dict[_Kind, list[str]]:
        """Return the variables that are measured, by the kind of rows that they need.

        Any other variable only describes the rows that reach it, as the number of a station does its reports.
        """
        placed = [name for name in self.numeric_names() if self.is_placed(name)]
        reaches = [self._reach(name) for name in placed]
        levels = {name for name, heading in self.coordinates.items() if heading in VERTICAL}
        listed_levels = levels & {other for name in placed for other in self._listed(name)}
        times = self._dimensions_of("time")
        kinds: dict[_Kind, list[str]] = {}
        for name, reached in zip(placed, reaches, strict=True):
            is_series = bool(times) and times <= reached and "units" in self.variables[name].attrs
            if self.is_observed(name) or is_series or not any(reached < other for other in reaches):
                foreign = listed_levels - set(self._listed(name) or listed_levels)
                kinds.setdefault((self.variables[name].dims, frozenset(foreign)), []).append(name)
        return kinds

    def _new_names(self, names: list[str]) -> dict[str, str]:
        """Return other names for the variables whose own would not say, or would belie, what they are."""
        new_names: dict[str, str] = {}
        taken = set()
        for name, heading in self.coordinates.items():
            if name in names and heading not in taken:
                taken.add(heading)
                new_names[name] = name if headings([name])[0][0] == heading else heading
        for name in names:
            by_name, _ = headings([name])[0]
            standard_name = text_of(self.variables[name], "standard_name")
            seems_a_coordinate = coordinate_kind(name) or by_name in ("time", "elevation")
            is_lone_value = by_name == "value" and "variable" not in self.variables
            is_belied = standard_name and "level_" not in standard_name and quantity(name) != standard_name
            if name not in self.coordinates and is_belied and (seems_a_coordinate or is_lone_value):
                new_names[name] = standard_name.replace(" ", "_")
                self.statements[new_names[name]] = self.statements[name]
        return new_names

    def _stations(self, names: list[str]) -> str | None:
        """Return the name of the variable that identifies the stations, unless a column 'station' does already."""
        if "station" in map(str.lower, names):
            return None
        by_role = {text_of(self.variables[name], "cf_role"): name for name in names}
        candidates = [by_role.get(role) for role in _IDENTIFIERS] + list(_MADIS_IDENTIFIERS)
        return next((name for name in candidates if name in names), None)

    def rows(self, kind: _Kind, left_out: set[str]) -> pd.DataFrame:
        """Return a row for each value of a kind, with every variable that fits them and is not `left_out`."""
        dimensions, foreign_levels = kind
        places = sampling.places_of_rows({dimension: self.sizes[dimension] for dimension in dimensions}, self.links)
        names = [name for name in self.variables if self._fits(name, set(places))]
        names = [name for name in names if name not in left_out and name not in foreign_levels]
        new_names = self._new_names(names)
        columns = {}
        for name in names:
            variable = self.variables[name]
            values = sampling.column(variable, places)
            heading = new_names.get(name, name)
            direction = text_of(variable, "positive").lower()
            is_reversed = heading in ("depth", "altitude") and direction == ("up" if heading == "depth" else "down")
            if is_reversed and not (heading == "depth" and (values > 0).any()):
                values = -values
            columns[f"{heading} ({variable.attrs['units']})" if "units" in variable.attrs else heading] = values
        if identifier := self._stations(names):
            columns["station"] = sampling.column(self.variables[identifier], places)
        return pd.DataFrame(columns)


def holds_reports(dataset: xr.Dataset) -> bool:
    """Tell whether a dataset, which may be one of fields, is of reports.

    It is if it has positions along one dimension that is no mesh's. With more dimensions it must place each value of
    a quantity, and either be laid out as reports are or have a single position.
    """
    if len(dataset.sizes) == 1 and "value" in [name for name, _ in headings(list(dataset.variables))]:
        return True
    reports = _ReportFile(dataset)
    if reports.is_flat:
        is_mesh = any(_MESH_DIMENSION.fullmatch(str(dimension)) for dimension in dataset.sizes)
        has_values = len(dataset.variables) > len(POSITIONS)
        return set(POSITIONS) <= set(reports.coordinates.values()) and has_values and not is_mesh
    if not (reports.is_declared or reports.is_one_place or sampling.ragged_links(dataset)) or reports.is_a_grid():
        return False
    observed = [name for name in reports.numeric_names() if reports.is_observed(name)]
    return any(map(reports.is_placed, observed or reports.numeric_names()))


def read_netcdf(path: Path) -> pd.DataFrame:
    """Read a NetCDF file of reports as a table. Variables on different dimensions or levels get different rows."""
    if path.stat().st_size >= _LARGEST:
        raise InputError(_NO_TABLE)
    with reading_as("NetCDF", OverflowError):
        dataset = with_gaps(xr.load_dataset(path, engine="netcdf4", decode_timedelta=False))
    reports = _ReportFile(dataset)
    kinds = {} if reports.is_a_grid() else reports.kinds()
    if not kinds and len(dataset.sizes) == 1:  # its header will show what it lacks
        kinds = {(tuple(dataset.sizes), frozenset()): []}
    if not kinds:
        raise InputError(_NO_TABLE)

    unplaced = [name for name in reports.numeric_names() if not reports.is_placed(name)]
    unplaced = [name for name in unplaced if reports.is_observed(name) or "units" in reports.variables[name].attrs]
    if unplaced:
        warn(f"{path}: {', '.join(unplaced[:_MOST_SHOWN])} are not read, since no coordinates place each value.")
    measured = {name for names in kinds.values() for name in names}
    measured = {name for name in measured if reports.is_observed(name) or "units" in reports.variables[name].attrs}
    parts = [reports.rows(kind, left_out=measured - set(names)) for kind, names in kinds.items()]
    table = pd.concat(parts, ignore_index=True)
    table.attrs[STATEMENTS] = reports.statements
    return table
