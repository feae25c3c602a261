"""What is understood of files of fields."""

import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from hybridvar.commands.common.guesses import first_guess, guessed_length, written
from hybridvar.commands.inspecting.described import Described, period, span
from hybridvar.errors import InputError, concerning, warn
from hybridvar.geometry import Mesh, Plane, Space, vertical
from hybridvar.io.fields import conventions, wrf
from hybridvar.io.fields.datasets import by_valid_time, open_fields
from hybridvar.io.fields.frame import horizontal_dimensions, is_placed, read_frame
from hybridvar.io.fields.levels import beside_pressure_levels, read_levels
from hybridvar.io.fields.members import open_ensemble
from hybridvar.io.fields.quantities import cannot_be_averaged
from hybridvar.io.fields.slicing import own_meaning, selected
from hybridvar.io.fields.state import Request, read_fields
from hybridvar.io.names import (
    quantity_of,
)
from hybridvar.io.observations.terrain import find_orography
from hybridvar.io.times import model_time, show_time

_LEVEL = re.compile(r"lev|depth|height|sigma|layer|^z", re.IGNORECASE)
_MOST_VARIABLES = 12


def _grid(space: Space) -> dict[str, str]:
    grid, (ny, nx) = space.grid, space.grid.shape
    if isinstance(grid, Mesh):
        kind = "Delaunay's" if grid.corners is None else "the file's"
        facts = {"grid": f"{nx} points, with {len(grid.triangles.corners)} triangles, {kind}"}
        facts["spacing"] = f"about {grid.spacing[0] / 1e3:.3g} km"
        return facts | {"latitude": span(grid.nodes[0]), "longitude": span(grid.nodes[1])}
    kind = "projected, taken as flat" if isinstance(grid, Plane) else "latitude-longitude"
    kind = kind if grid.earth else "plain"
    kind += ", rotated" * (grid.is_turned and not isinstance(grid, Plane)) + ", periodic in x" * grid.x.periodic
    facts = {"grid": f"{nx} by {ny} points, {kind}"}
    if grid.units:
        facts["spacing"] = f"{grid.spacing[1] * grid.row_scale.mean() / 1e3:.4g} by {grid.spacing[0] / 1e3:.4g} km"
    if grid.earth:
        facts |= {"latitude": span(grid.earth.latitude), "longitude": span(grid.earth.longitude)}
    return facts


def _candidates(dataset: xr.Dataset) -> tuple[dict[str, str], bool]:
    """Why each field cannot be analysed with the largest, if it cannot; and whether the grid is a ring."""
    fields = [str(name) for name, own in dataset.data_vars.items() if own.size > 2 and "cf_role" not in own.attrs]
    fields = [name for name in fields if not name.startswith(wrf.NATIVE)]
    if not fields:
        raise InputError("holds no field.")
    planes = {name: horizontal_dimensions(dataset[name]) for name in fields}
    largest = max(fields, key=lambda name: (len(planes[name]), bool(quantity_of(dataset[name])), dataset[name].size))
    ring = len(dims := planes[largest]) == 1 and not is_placed(dataset[largest])
    ring = ring and conventions.attribute(dataset[dims[0]], "units") in ("", "1")
    if ring and not conventions.axis_of(dataset[largest], dims[0]):
        raise InputError(
            f"'{largest}' lies along '{dims[0]}', and no grid was found: there are no latitudes and longitudes, and no "
            "x and y. Add the file that has the mesh. For a ring, set input.periodic: true."
        )
    frame, reasons = read_frame(dataset, largest, ring, None), {}
    explained, levels = False, {}
    for name in (name for name in fields if len(planes[name]) == len(dims)):
        try:
            levels[name] = read_levels(dataset, name, frame)
            reasons[name] = cannot_be_averaged(dataset[name]) or ""
        except InputError as error:
            reasons[name] = "on other levels" if set(dims) <= set(dataset[name].dims) else "on another grid"
            if quantity_of(dataset[name]) and "on other levels" in reasons[name] and not explained:
                warn(str(error))
                explained = True
    reasons |= dict.fromkeys(beside_pressure_levels(levels), "on other levels")
    if all(reasons.values()):
        read_levels(dataset, largest, frame)
    return reasons, ring


def _further(dataset: xr.Dataset) -> dict[str, Any]:
    """The first value along each dimension, such as a month, that all fields have and that is no level of theirs."""
    fields = [own for own in dataset.data_vars.values() if len(horizontal_dimensions(own)) == 2 or is_placed(own)]
    select = {
        str(dim): dataset[dim].values[0].item()
        if dataset[dim].dtype.kind in "fiu"
        else str(dataset[dim].values[:1].astype(str)[0])
        for dim in (fields[0].dims if fields else ())
        if dim in dataset.coords and dataset.sizes[dim] > 1 and all(dim in own.dims for own in fields)
        if not (own_meaning(dataset, dim) or "positive" in dataset[dim].attrs or _LEVEL.search(str(dim)))
    }
    for dim, value in select.items():
        warn(f"The fields vary along '{dim}', and are shown at {value}. input.select chooses another value.")
    return select


def _mesh_among(paths: list[Path]) -> Path | None:
    """The one file that has positions, if the others have none."""

    def has_positions(path: Path) -> bool:
        time = next(iter(by_valid_time([path])))
        with concerning(path):
            dataset = open_fields(path, time, raw=True)
        return any(conventions.is_position(name, own, "latitude") for name, own in dataset.coords.items())

    if len(paths) < 2 or (has_positions(paths[0]) and has_positions(paths[1])):
        return None
    return placed[0] if len(placed := list(filter(has_positions, paths))) == 1 else None


def of_fields(paths: list[Path], given: list[str], time: str | None, near: np.datetime64 | None = None) -> Described:
    """At `time`; or else at the time that is nearest to `near`, or in the middle."""
    mesh = _mesh_among(paths)
    paths, given = [own for own in paths if own != mesh], [own for own in given if own != str(mesh)]
    held = by_valid_time(paths)
    times = [each for each in held if each is not None]
    if time is not None and model_time(time) not in times:
        raise InputError(f"nothing is valid at {time}. The times are: {period(times)}.")
    middle: Any = times[len(times) // 2] if times else None
    if times and near is not None and isinstance(middle, np.datetime64):
        middle = min(times, key=lambda own: abs(own - near))
    try:
        return _at_one_time(paths, given, held, model_time(time) if time else middle, mesh)
    except InputError as error:
        if time or len(times) < 2:
            raise
        found = _at_one_time(paths, given, held, times[0], mesh)
        warn(f"{show_time(middle)} cannot be analysed: {error}")
        return found


def _at_one_time(
    paths: list[Path], given: list[str], held: dict[Any, list[Any]], now: np.datetime64 | None, mesh: Path | None
) -> Described:
    times = [each for each in held if each is not None]
    sources = next(own for valid, own in held.items() if valid is None or valid == now)
    with concerning(sources[0]):
        first = open_fields(sources[0], now, mesh=mesh)
        first = selected(first, select := _further(first))
        single = len(sources) == 1 and first.sizes.get(conventions.member_name(first), 1) == 1
    ensemble = None if single else open_ensemble(sources, now, partial(open_fields, select=select, mesh=mesh))
    with concerning(sources[0]):
        reasons, ring = _candidates(first.isel({ensemble.dimension: 0}, missing_dims="ignore") if ensemble else first)
        request = Request([name for name, reason in reasons.items() if not reason], periodic=ring)
        layout, state, perturbations = read_fields(ensemble, first if single else None, request)
    space, rows, sigmas = layout.space, [], {}
    for name, reason in reasons.items():
        array = layout.background[name]
        row = {"variable": name, "quantity": quantity_of(array) or "", "units": conventions.attribute(array, "units")}
        if reason:
            rows.append(row | {"levels": f"passes through: {reason}", "values": "", "masked_%": None, "spread": None})
            continue
        own, fields = space.variable(name), space.fields(name)
        if own.coordinate == vertical.DEPTH:  # a name such as temp is not of the air there
            row["quantity"] = conventions.attribute(array, "standard_name")
        values = np.ma.masked_array(state[fields], layout.mask is not None and layout.mask[fields])
        members, spread = None if perturbations is None else perturbations[:, fields], None
        if members is not None:
            spread = float(np.sqrt(np.ma.masked_array(members.var(axis=0, ddof=1), values.mask).mean()))
        kind = "hybrid or sigma" if own.sigma else f"of {own.coordinate.name}"
        kind += " that follow the terrain" * (name in space.own_levels)
        levels = f"{own.levels} {kind}, {span(own.coordinate.shown(np.array(own.pressure)), own.coordinate.units)}"
        row |= {"levels": levels if own.pressure else "single", "values": span(values.compressed())}
        rows.append(row | {"masked_%": 100 * np.ma.getmaskarray(values).mean(), "spread": spread})
        if (sigma := first_guess(own, values, members)).any():
            sigmas[name] = written(own, sigma)

    shown = show_time(now) if now and len(times) > 1 else None
    facts = {"times": period(times), **({"shown": shown} if shown else {})}
    facts |= {"members": str(len(ensemble.labels) if ensemble else 1), **_grid(space)}
    winds = [
        f"{wind.u} and {wind.v}" + ", along the grid" * (wind.grid_relative and space.grid.is_turned)
        for wind in space.winds
    ]
    facts |= {"winds": "; ".join(winds) or "none", "orography": find_orography(layout.background) or "none"}
    known = [name for name in sigmas if space.variable(name).quantity or name in space.roles.values()]
    known = [name for name in known if name != facts["orography"]]
    known.sort(key=lambda name: name not in space.roles.values())

    files = given if len(held) == 1 or len(paths) == 1 else list(map(str, sources))
    keys: dict[str, Any] = {"background": files[0]} if single else {"ensemble": files}
    given_too = {"time": shown, "periodic": ring, "select": select, "mesh": mesh and str(mesh)}
    keys |= {key: own for key, own in given_too.items() if own}
    chosen = (known or list(sigmas))[:_MOST_VARIABLES]
    config: dict[str, Any] = {"method": "3dvar" if single else "hybrid", "input": keys, "observations": {"files": []}}
    length = guessed_length(space.grid)
    config["static"] = {"variables": {name: {"sigma": sigmas[name], "length": length} for name in chosen}}
    if coordinates := {space.variable(name).coordinate for name in chosen} - {vertical.PRESSURE}:
        config["static"]["vertical_length"] = "100 m" if vertical.DEPTH in coordinates else "1000 m"
    config |= {} if single else {"localization": {"length": guessed_length(space.grid, localization=True)}}
    return Described(facts, rows, config)
