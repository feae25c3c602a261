"""Build the observing networks of a twin experiment, from the keys under `observations.networks`."""

import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from hybridvar.arrays import Array
from hybridvar.config.networks import Area, NetworkKeys, SiteKeys
from hybridvar.config.observations import ObservationKeys
from hybridvar.config.values import as_list, metres, number, pascals
from hybridvar.errors import InputError, concerning, suggest
from hybridvar.geometry import Grid
from hybridvar.geometry.axis import Axis
from hybridvar.io.names import lookup
from hybridvar.observations import Observables
from hybridvar.observations.batch import CHANNEL
from hybridvar.observations.networks import HEIGHT_COLUMN, Network, points_within
from hybridvar.observations.platforms import Orbit, Radars
from hybridvar.quantities import RELATIVE

_NUMBER_AND_UNIT = re.compile(r"\s*[-+]?[.\d]+\s+\S+\s*")
_LABELS = CHANNEL, "instrument", "satellite"  # columns that name a bias or a correlation, even without an operator


def assumed_errors(keys: ObservationKeys, groups: list[tuple[str, str]]) -> Array:
    """Return the error that the analysis assumes for each pair of a network and a variable. It need not be true.

    Where the errors are a list, it is their mean.
    """
    errors = []
    for network, variable in groups:
        true_error = np.mean(keys.networks[network].errors[variable])
        errors.append(lookup(keys.errors, variable, true_error) * lookup(keys.error_factors, network, 1))
    return np.array(errors)


def are_transformed(keys: ObservationKeys, groups: list[tuple[str, str]]) -> Array:
    """Return which of the `assumed_errors` are from `observations.errors`, and so in the units of any transform."""
    return np.array([lookup(keys.errors, variable, None) is not None for _, variable in groups])


def _cell(value: object) -> float | str:
    """Read one value of a column as a number, as a length in m, or else as a text."""
    with suppress(InputError):
        return number(value)
    return metres(value) if _NUMBER_AND_UNIT.fullmatch(str(value)) else str(value)


def _columns(entry: NetworkKeys) -> dict[str, Array]:
    """Return each of a network's columns, with a value for every entry."""
    columns = {}
    for name, values in entry.columns.items():
        with concerning(f"columns.{name}"):
            cells = [_cell(value) for value in as_list(values)]
            if len(set(map(type, cells))) > 1:
                raise InputError("has both numbers and texts.")
            if name == HEIGHT_COLUMN and isinstance(cells[0], str):
                raise InputError(f"'{cells[0]}' is no height. Write one as in '2 km'.")
        columns[name] = np.resize(cells, entry.entries)
    return columns


def _platform(entry: NetworkKeys, observables: Observables, window: float) -> Orbit | Radars | None:
    """Build the scanning instrument of a network, if it has one. `window` is the length of a cycle in s."""
    if entry.placement not in ("orbit", "radar"):
        return None
    if observables.space.grid.earth is None:
        raise InputError(f"placement: {entry.placement} needs a model whose grid has latitudes and longitudes.")
    if entry.placement == "radar":
        radar = entry.radar
        return Radars(sites=radar.sites, range=metres(radar.range), elevations=tuple(radar.elevations))
    arguments: dict[str, Any] = {**dict(entry.orbit), "altitude": metres(entry.orbit.altitude)}
    orbit = Orbit(**arguments, window=window)
    if orbit.scan_angle >= orbit.horizon:
        raise InputError(f"orbit.scan_angle: from this altitude the Earth ends {orbit.horizon:.1f}° from the nadir.")
    return orbit


def _index_along(axis: Axis, coordinates: Array) -> Array:
    """Return the index of each coordinate, or NaN beyond the axis. A periodic one does not wrap a mistaken unit."""
    offset = coordinates - axis.coordinates[0]
    is_beyond = axis.periodic & ((offset < 0) | (offset > axis.size * axis.step))
    return np.where(is_beyond, np.nan, axis.index(coordinates))


def _places(sites: SiteKeys, grid: Grid) -> tuple[Array, Array]:
    """Return the positions (y, x) on the grid of the stations that are given. Refuse one that is outside it."""
    off_the_earth = ["x"] if grid.is_line else ["x", "y"]
    needed = ["latitude", "longitude"] if grid.earth else off_the_earth
    if sites.changed() != needed:
        raise InputError(f"sites: this model's grid takes {' and '.join(needed)}.")
    if grid.earth:
        y, x = grid.locate(np.array(sites.latitude), np.array(sites.longitude))
    else:
        scale = 1000 if grid.units else 1
        x = _index_along(grid.x, scale * np.array(sites.x))
        y = np.zeros(len(x)) if grid.is_line else _index_along(grid.y, scale * np.array(sites.y))
    outside = np.flatnonzero(np.isnan(y + x))
    if len(outside):
        place = ", ".join(f"{name} {getattr(sites, name)[outside[0]]:g}" for name in needed)
        raise InputError(f"sites: the model's grid leaves out {len(outside)} of them. The first is at {place}.")
    return y, x


def _check_columns(network: Network, keys: ObservationKeys, observables: Observables) -> None:
    """Refuse a network that lacks a column which an operator needs, or has one that nothing takes."""
    given = network.columns or {}
    taken = {*_LABELS, *(keys.bias.predictors if keys.bias else ())}
    if any(observables.variable(name).pressure for name in network.errors):
        taken.add(HEIGHT_COLUMN)
    operators = [operator for operator in observables.derived if operator.name in network.errors]
    for operator in operators:
        taken.update(operator.table_columns)
    for name in given:
        if network.platform and name in network.platform.columns:
            raise InputError(f"columns.{name}: placement: {network.placement} gives that column itself.")
        if name not in taken:
            raise InputError(f"columns.{name}: no operator of this network takes it. {suggest(name, sorted(taken))}")
    for operator in operators:
        for name in operator.required_columns:
            if name not in network.column_names:
                raise InputError(
                    f"the operator '{operator.name}' takes the column '{name}', which synthetic reports lack "
                    "unless it is given under 'columns'."
                )
        if operator.channels and len(unknown := np.setdiff1d(given[CHANNEL], operator.channels)):
            raise InputError(f"columns.{CHANNEL}: the operator '{operator.name}' has no channel {unknown[0]}.")
    if network.pressure and HEIGHT_COLUMN in network.column_names:
        raise InputError("its reports are placed by their height, so it takes no 'pressure'.")


def _network(name: str, keys: ObservationKeys, observables: Observables, window: float) -> Network:
    """Build one network of synthetic reports, and check its levels, columns and errors against its variables."""
    entry = keys.networks[name]
    pressure = entry.pressure and [pascals(level) for level in entry.pressure]
    variables = [observables.variable(variable_name) for variable_name in entry.errors]
    if pressure and not any(variable.pressure for variable in variables):
        raise InputError("gives pressures, but none of its variables has levels.")
    for variable in variables:
        largest_error = max(np.max(entry.errors[variable.name]), lookup(keys.errors, variable.name, 0))
        if variable.quantity == RELATIVE and variable.units == "1" and largest_error > 1:
            raise InputError(f"{variable.name} is a fraction here, so give its error as 0.1, and not as 10.")
    if entry.air_mass_bias and "t" not in observables.space.roles:
        raise InputError("air_mass_bias needs a model with a temperature.")

    grid = observables.space.grid
    if entry.placement == "tracks":
        grid.require_regular("placement: tracks")
    if {"x", "y"} & set(entry.changed()):
        grid.require_regular("a part of the domain")

    listed_errors = {key: np.array(errors) for key, errors in entry.errors.items() if isinstance(errors, list)}
    arguments = {key: value for key, value in entry if key not in ("orbit", "radar", "sites")}
    arguments |= {
        "errors": {key: float(np.mean(errors)) for key, errors in entry.errors.items()},
        "error_scales": {key: errors / errors.mean() for key, errors in listed_errors.items()} or None,
        "pressure": pressure,
        "gross": entry.gross and (entry.gross.share, entry.gross.size),
        "air_mass_bias": entry.air_mass_bias or None,
        "places": _places(entry.sites, grid) if entry.sites else None,
        "columns": _columns(entry) or None,
        "platform": _platform(entry, observables, window),
    }
    network = Network(name, **arguments)
    _check_columns(network, keys, observables)
    return network


def networks_of(keys: ObservationKeys, observables: Observables, window: float) -> list[Network]:
    """Build the networks of a twin experiment, which needs at least one. `window` is the length of a cycle in s."""
    if not keys.networks:
        raise InputError(
            "observations.networks: give at least one, as in {all: {placement: grid, errors: {state: 1}}}."
        )
    networks = []
    for name in keys.networks:
        with concerning(f"observations.networks.{name}"):
            networks.append(_network(name, keys, observables, window))
    return networks


def regions_of(areas: Mapping[str, Area], grid: Grid) -> dict[str, Array]:
    """Return whether each point of the grid lies in each of the regions that are scored."""
    regions = {}
    for name, area in areas.items():
        with concerning(f"cycling.regions.{name}"):
            grid.require_regular("a region")
            regions[name] = points_within(grid, area.y, area.x)
            if not regions[name].any():
                raise InputError("holds no point of the grid.")
    return regions
