"""Say what is understood of files of fields."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from hybridvar.arrays import Array
from hybridvar.commands.auto.guesses import first_guess, guessed_length, written
from hybridvar.commands.inspecting.described import Described, period, span
from hybridvar.commands.reading.inputs import Inputs
from hybridvar.errors import InputError, concerning, warn
from hybridvar.geometry import Grid, Mesh, Plane, Space, Variable, vertical
from hybridvar.io.fields import conventions, wrf
from hybridvar.io.fields.contents import OTHER_LEVELS, Contents, contents_of
from hybridvar.io.fields.datasets import by_valid_time, open_fields, time_of
from hybridvar.io.fields.identities import identity_of, quantity_of
from hybridvar.io.fields.layout import Layout
from hybridvar.io.fields.mesh_points import describes_cells, points_in
from hybridvar.io.fields.meshes import EDGES
from hybridvar.io.fields.positions import horizontal_dimensions, is_placed
from hybridvar.io.fields.slicing import reserved_meaning, selected
from hybridvar.io.fields.state import read_contents
from hybridvar.io.observations.defaults import has_default
from hybridvar.io.observations.formats import format_of
from hybridvar.io.observations.terrain import find_orography
from hybridvar.io.paths import expand
from hybridvar.io.times import model_time, show_time
from hybridvar.quantities import POTENTIAL, TABLE

_NAME_OF_LEVELS = re.compile(r"lev|depth|height|sigma|layer|^z", re.IGNORECASE)
_MOST_VARIABLES = 12  # that get a static entry in the configuration


def _mesh_facts(mesh: Mesh) -> dict[str, str]:
    """Word the size, spacing and extent of a mesh."""
    origin = "Delaunay's" if mesh.corners is None else "the file's"
    return {
        "grid": f"{mesh.shape[1]} points, with {len(mesh.triangles.corners)} triangles, {origin}",
        "spacing": f"about {mesh.spacing[0] / 1e3:.3g} km",
        "latitude": span(mesh.nodes[0]),
        "longitude": span(mesh.nodes[1]),
    }


def _grid_facts(grid: Grid) -> dict[str, str]:
    """Word the size and kind of a grid, and its spacing and extent where it has them."""
    if isinstance(grid, Mesh):
        return _mesh_facts(grid)
    if not grid.earth:
        kind = "plain"
    elif isinstance(grid, Plane):
        kind = "projected, taken as flat"
    else:
        kind = "latitude-longitude"
    if grid.is_turned and not isinstance(grid, Plane):
        kind += ", rotated"
    if grid.x.periodic:
        kind += ", periodic in x"
    ny, nx = grid.shape
    facts = {"grid": f"{nx} by {ny} points, {kind}"}
    if grid.units:
        facts["spacing"] = f"{grid.spacing[1] * grid.row_scale.mean() / 1e3:.4g} by {grid.spacing[0] / 1e3:.4g} km"
    if grid.earth:
        facts |= {"latitude": span(grid.earth.latitude), "longitude": span(grid.earth.longitude)}
    return facts


def _winds_fact(space: Space) -> str:
    """Word the pairs of wind components, and say which are along a grid that is turned from north."""
    winds = []
    for wind in space.winds:
        frame = ", along the grid" if wind.grid_relative and space.grid.is_turned else ""
        winds.append(f"{wind.u} and {wind.v}{frame}")
    return "; ".join(winds) or "none"


def _field_names(dataset: xr.Dataset) -> list[str]:
    """Return the variables that may be fields: those with more than two values that do not describe the grid."""
    names = [str(name) for name, array in dataset.data_vars.items() if array.size > 2 and "cf_role" not in array.attrs]
    names = [name for name in names if not name.startswith(wrf.NATIVE)]
    if not names:
        raise InputError("holds no field.")
    return names


def _is_on_ring(dataset: xr.Dataset, name: str) -> bool:
    """Return whether a field lies along one axis without positions or units. Refuse one along what is no axis."""
    dims = horizontal_dimensions(dataset[name])
    if len(dims) != 1 or is_placed(dataset[name]) or conventions.attribute(dataset[dims[0]], "units") not in ("", "1"):
        return False
    if not conventions.axis_of(dataset[name], dims[0]):
        raise InputError(
            f"'{name}' lies along '{dims[0]}', and no grid was found: there are no latitudes and longitudes, and no "
            "x and y. Add the file that has the mesh. For a ring, set input.periodic: true."
        )
    return True


def _largest_field(dataset: xr.Dataset) -> str:
    """Return the largest field among those with the most horizontal dimensions, and of a known quantity if any is.

    A mesh's cells go before its edges.
    """

    def rank(name: str) -> tuple[int, bool, bool, int]:
        array = dataset[name]
        return len(horizontal_dimensions(array)), EDGES not in array.dims, bool(quantity_of(array)), array.size

    return max(_field_names(dataset), key=rank)


def _obstacles(contents: Contents) -> dict[str, str]:
    """Return why each field cannot be analysed with the others, or "" if it can.

    The first field of a known quantity whose levels are in the way gets a warning.
    """
    fields = contents.fields
    rank = len(horizontal_dimensions(fields[contents.leading]))
    names = [name for name in _field_names(fields) if len(horizontal_dimensions(fields[name])) == rank]
    obstacles = contents.obstacles(names)
    if len(obstacles) == len(names):
        contents.levels(contents.leading)  # nothing can be analysed, so let its error say why
    for name, obstacle in obstacles.items():
        if obstacle.label == OTHER_LEVELS and quantity_of(fields[name]):
            warn(obstacle.message)
            break
    return {name: obstacles[name].label if name in obstacles else "" for name in names}


def _first_value(coordinate: xr.DataArray) -> Any:
    """Return a coordinate's first value as a plain number, or else as text."""
    if coordinate.dtype.kind in "fiu":
        return coordinate.values[0].item()
    return str(coordinate.values[:1].astype(str)[0])


def _default_selection(dataset: xr.Dataset) -> dict[str, Any]:
    """Return the first value along each dimension, such as a month, that all fields have and that is no level."""
    arrays = dataset.data_vars.values()
    fields = [array for array in arrays if len(horizontal_dimensions(array)) == 2 or is_placed(array)]
    selection = {}
    for dim in fields[0].dims if fields else ():
        is_shared = dim in dataset.coords and dataset.sizes[dim] > 1 and all(dim in field.dims for field in fields)
        if not is_shared:
            continue
        if reserved_meaning(dataset, dim) or "positive" in dataset[dim].attrs or _NAME_OF_LEVELS.search(str(dim)):
            continue
        value = _first_value(dataset[dim])
        warn(f"The fields vary along '{dim}', and are shown at {value}. input.select chooses another value.")
        selection[str(dim)] = value
    return selection


def _first_time_of(path: Path) -> xr.Dataset:
    """Open the fields of a file at its first valid time."""
    time = next(iter(by_valid_time([path])))
    with concerning(path):
        return open_fields(path, time, raw=True)


def _has_positions(path: Path) -> bool:
    """Return whether a file has a coordinate of latitudes, or the points of a mesh in another form."""
    dataset = _first_time_of(path)
    has_latitudes = any(conventions.is_position(name, coord, "latitude") for name, coord in dataset.coords.items())
    return has_latitudes or bool(points_in(dataset))


def _grid_file_among(paths: list[Path]) -> Path | None:
    """Return the one file that has other variables than the rest, and alone has a mesh's cells or alone has no time."""
    datasets = {path: _first_time_of(path) for path in paths if format_of(path) != "GRIB"}
    with_cells = [path for path, dataset in datasets.items() if describes_cells(dataset)]
    timeless = [path for path, dataset in datasets.items() if time_of(dataset) is None]
    for candidates in with_cells, timeless:
        if len(candidates) == 1 and _has_positions(candidates[0]):
            names = set(datasets.pop(candidates[0]))
            return None if any(names == set(dataset) for dataset in datasets.values()) else candidates[0]
    return None


def _mesh_among(paths: list[Path]) -> Path | None:
    """Return the one file that has positions, if the others have none, or else the grid file beside the fields."""
    if len(paths) < 2:
        return None
    if not _has_positions(paths[0]) or not _has_positions(paths[1]):
        placed = [path for path in paths if _has_positions(path)]
        if len(placed) == 1:
            return placed[0]
    return _grid_file_among(paths)


def _levels_text(space: Space, variable: Variable) -> str:
    """Word the number, kind and range of a variable's levels."""
    if not variable.pressure:
        return "single"
    coordinate = variable.coordinate
    kind = "hybrid or sigma" if variable.sigma else f"of {coordinate.name}"
    if variable.name in space.own_levels:
        kind += " that follow the terrain"
    return f"{variable.levels} {kind}, {span(coordinate.shown(np.array(variable.pressure)), coordinate.units)}"


def _variable_rows(
    obstacles: dict[str, str], layout: Layout, state: Array, perturbations: Array | None
) -> tuple[list[dict[str, Any]], dict[str, Any]]:
    """Return a row that describes each field, and a first guess of σ for those that can be analysed and that vary.

    `obstacles` says why each field passes through, and is "" for those in the layout's space.
    """
    space = layout.space
    rows = []
    sigmas = {}
    for name, obstacle in obstacles.items():
        array = layout.background[name]
        identity = identity_of(array) if obstacle else space.identity(name)
        row = {
            "variable": name,
            "quantity": identity.name,
            "evidence": identity.evidence,
            "units": conventions.attribute(array, "units"),
        }
        if obstacle:
            rows.append(row | {"levels": f"passes through: {obstacle}", "values": "", "masked_%": None, "spread": None})
            continue
        variable = space.variable(name)
        fields = space.fields(name)
        values = np.ma.masked_array(state[fields], mask=False if layout.mask is None else layout.mask[fields])
        members = None if perturbations is None else perturbations[:, fields]
        spread = None
        if members is not None:
            variance = np.ma.masked_array(members.var(axis=0, ddof=1), values.mask)
            spread = float(np.sqrt(variance.mean()))
        row |= {"levels": _levels_text(space, variable), "values": span(values.compressed())}
        rows.append(row | {"masked_%": 100 * np.ma.getmaskarray(values).mean(), "spread": spread})
        sigma = first_guess(variable, values, members)
        if sigma.any():
            sigmas[name] = written(variable, sigma)
    return rows, sigmas


def _static_settings(space: Space, sigmas: dict[str, Any], orography: str, reported: Sequence[str]) -> dict[str, Any]:
    """Return the keys under `static`, for the variables that are most likely to be analysed.

    Those are the ones with a role, such as the temperature; then those that are `reported`, or whose reports have a
    default error; or else those of any known quantity; or else all. `orography` names a field to leave out.
    """
    with_role = list(space.roles.values())
    if "t" not in space.roles or not space.variable(space.roles["t"]).pressure:  # θ stands in for the temperature
        with_role += [variable.name for variable in space.variables if variable.quantity == POTENTIAL]
    names = [name for name in sigmas if name != orography] or list(sigmas)
    known = [name for name in names if space.variable(name).quantity in TABLE]
    usual = [
        name for name in names if name in with_role or name in reported or has_default(space.variable(name).quantity)
    ]
    usual.sort(key=lambda name: (name not in with_role, name not in reported))
    chosen = (usual or known or names)[:_MOST_VARIABLES]
    length = guessed_length(space.grid)
    settings: dict[str, Any] = {"variables": {name: {"sigma": sigmas[name], "length": length} for name in chosen}}
    other_coordinates = {space.variable(name).coordinate for name in chosen} - {vertical.PRESSURE}
    if other_coordinates:
        settings["vertical_length"] = "100 m" if vertical.DEPTH in other_coordinates else "1000 m"
    return settings


def _input_settings(
    sources: list[Path], given: list[str], now: np.datetime64 | None, mesh: Path | None
) -> tuple[dict[str, Any], str]:
    """Return the keys under `input` that read these files of one time, and the name of their largest field.

    The files keep the names that the user has `given`, unless those match other files too.
    """
    with concerning(sources[0]):
        first = open_fields(sources[0], now, mesh=mesh)
        selection = _default_selection(first)
        first = selected(first, selection)
        member_dim = conventions.member_name(first)
        is_single = len(sources) == 1 and first.sizes.get(member_dim, 1) == 1
        one_member = first.isel({member_dim: 0}) if member_dim in first.dims else first
        largest = _largest_field(one_member)
        is_ring = _is_on_ring(one_member, largest)
    files = given if expand([Path(name) for name in given]) == sources else list(map(str, sources))
    settings: dict[str, Any] = {"background": files[0]} if is_single else {"ensemble": files}
    optional = {"periodic": is_ring, "select": selection, "mesh": mesh and str(mesh)}
    return settings | {key: value for key, value in optional.items() if value}, largest


def _describe_at(
    given: list[str], by_time: dict[Any, list[Any]], now: np.datetime64 | None, mesh: Path | None, observed: list[str]
) -> Described:
    """Build a configuration for the fields that are valid `now`, and describe what an analysis would read with it.

    `by_time` sorts the files by their valid times, and `given` are their names as the user gave them. `observed` are
    the names in the reports, which choose among several grids.
    """
    times = [time for time in by_time if time is not None]
    sources = next(files for valid, files in by_time.items() if valid is None or valid == now)
    input_settings, largest = _input_settings(sources, given, now, mesh)
    shown_time = show_time(now) if now and len(times) > 1 else None
    if shown_time:
        input_settings["time"] = shown_time
    method = "hybrid" if "ensemble" in input_settings else "3dvar"
    inputs = Inputs.gather({"method": method, "input": input_settings}, ())
    ensemble, background = inputs.open()
    with concerning(sources[0]):
        request = replace(inputs.request(observed), static=[largest])
        contents = contents_of(ensemble, background, request)
        obstacles = _obstacles(contents)
        analysable = [name for name, obstacle in obstacles.items() if not obstacle]
        layout, state, perturbations = read_contents(contents, replace(request, variables=analysable))
    space = layout.space
    rows, sigmas = _variable_rows(obstacles, layout, state, perturbations)

    facts = {"times": period(times)}
    if shown_time:
        facts["shown"] = shown_time
    facts["members"] = str(len(ensemble.labels) if ensemble else 1)
    facts |= _grid_facts(space.grid)
    facts["winds"] = _winds_fact(space)
    facts["orography"] = find_orography(layout.background) or "none"

    reported = [*contents.observed, *contents.of_observed_quantity]
    config: dict[str, Any] = {
        "method": method,
        "input": input_settings,
        "observations": {"files": []},
        "static": _static_settings(space, sigmas, facts["orography"], reported),
    }
    if ensemble:
        config["localization"] = {"length": guessed_length(space.grid, localization=True)}
    return Described(facts, rows, config)


def _default_time(times: list[Any], near: np.datetime64 | None) -> Any:
    """Return the time that is nearest to `near`, if that is given and they are real dates, and else the middle one."""
    if not times:
        return None
    middle = times[len(times) // 2]
    if near is not None and isinstance(middle, np.datetime64):
        return min(times, key=lambda time: abs(time - near))
    return middle


def of_fields(
    paths: list[Path], given: list[str], time: str | None, near: np.datetime64 | None, observed: list[str]
) -> Described:
    """Describe the fields in these files, whose names for the configuration are `given`.

    They are taken at `time`; or else at the time that is nearest to `near`, or in the middle. If that default cannot
    be analysed, the first time is described, with a warning. `observed` are the names in any reports.
    """
    mesh = _mesh_among(paths)
    paths = [path for path in paths if path != mesh]
    given = [name for name in given if name != str(mesh)]
    by_time = by_valid_time(paths)
    times = [valid for valid in by_time if valid is not None]
    if time is not None and model_time(time) not in times:
        raise InputError(f"nothing is valid at {time}. The times are: {period(times)}.")
    default_time = _default_time(times, near)
    try:
        return _describe_at(given, by_time, model_time(time) if time else default_time, mesh, observed)
    except InputError as error:
        if time or len(times) < 2:
            raise
        description = _describe_at(given, by_time, times[0], mesh, observed)
        warn(f"{show_time(default_time)} cannot be analysed: {error}")
        return description
