"""Choose the variables to analyse, and read them into arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from hybridvar.arrays import Array, shareable_zeros
from hybridvar.errors import InputError, suggest, warn
from hybridvar.geometry import Space, Variable
from hybridvar.geometry.vertical import PRESSURE
from hybridvar.io.fields import conventions, wrf
from hybridvar.io.fields.datasets import loaded
from hybridvar.io.fields.frame import Frame, horizontal_dimensions, read_frame
from hybridvar.io.fields.layout import Layout, holding
from hybridvar.io.fields.levels import Levels, beside_pressure_levels, read_levels
from hybridvar.io.fields.members import Ensemble
from hybridvar.io.fields.missing import is_missing, sea_floor, warn_of_fills
from hybridvar.io.fields.quantities import cannot_be_averaged, physical_bounds, typical
from hybridvar.io.names import observed_as, quantity, quantity_of


@dataclass(frozen=True)
class Request:
    """What the user said about the fields."""

    variables: Sequence[str] | None = None
    static: Sequence[str] = ()  # the variables that have a static entry
    balanced: bool = False  # whether wind and temperature follow the geopotential
    observed: Sequence[str] = ()
    roles: Mapping[str, str] = field(default_factory=dict)
    periodic: bool = False
    coriolis: float | None = None
    winds: str | None = None
    everything: bool = False  # without an ensemble: whether to take all that is on the grid
    reported: bool = False  # whether to take all that is of an observed quantity


def _template(ensemble: Ensemble | None, background: xr.Dataset | None) -> xr.Dataset:
    """The background, with the ensemble mean for whatever it lacks."""
    if ensemble is None:
        assert background is not None
        return background
    members, dim = ensemble.dataset, ensemble.dimension
    along = [name for name, own in members.coords.items() if dim in own.dims]
    template = members.isel({dim: 0}, drop=True).drop_vars(along, errors="ignore")
    for name, array in members.data_vars.items():
        if dim in array.dims and array.dtype.kind in "fiu" and (background is None or name not in background):
            mean = typical(array, loaded(array.variable), str(dim))
            if array.dtype.kind == "f" or not mean.equals(template[name].variable):
                template[name] = holding(template[name], mean)
    if background is None:
        return template
    missing = template[[name for name in template.data_vars if name not in background]]
    missing = missing.drop_vars([name for name in missing.coords if name in background.variables])
    return background.assign_coords(missing.coords).assign({n: a.variable for n, a in missing.data_vars.items()})


def _varies(ensemble: Ensemble | None, name: str) -> bool:
    if ensemble is None or name not in ensemble.dataset or ensemble.dimension not in ensemble.dataset[name].dims:
        return False
    variable = ensemble.dataset[name].variable
    first, *others = (variable.isel({ensemble.dimension: k}) for k in range(len(ensemble.labels)))
    last = dict.fromkeys(first.dims[:-2], -1)  # one level settles it for most, and spares reading the rest
    return not others[0].isel(last).equals(first.isel(last)) or any(not other.equals(first) for other in others)


def _select(template: xr.Dataset, ensemble: Ensemble | None, request: Request) -> tuple[Frame, list[str]]:
    names = [str(name) for name in template.data_vars]
    asked = {
        "input.variables": request.variables,
        "static.variables": request.static,
        "input.roles": request.roles.values(),
    }
    for key, entries in asked.items():
        for name in entries or ():
            if name not in names:
                raise InputError(f"{key}: the fields have no variable '{name}'. {suggest(name, names)}")
    observed = [name for name in names if name.lower() in {each.lower() for each in request.observed}]
    gridded = sorted(names, key=lambda name: (-len(horizontal_dimensions(template[name])), name.startswith(wrf.NATIVE)))
    alike = [name for name in gridded if quantity_of(template[name]) in set(map(quantity, request.observed)) - {None}]
    if not (leading := [*(request.variables or ()), *observed, *request.static, *alike, *gridded]):
        raise InputError("the fields hold no variable.")
    frame = read_frame(template, leading[0], request.periodic, request.coriolis)
    if request.variables is not None:
        return frame, [name for name in names if name in request.variables]

    wanted = {name for name in observed if ensemble and name in ensemble.dataset}
    wanted = {name for name in wanted if not cannot_be_averaged(template[name])} | set(request.static)
    pairs = conventions.wind_pairs(template, request.roles)
    following = {*pairs, conventions.find_roles(template, names, request.roles).get("t")} if request.balanced else ()
    passed, found = {*wanted, *wrf.diagnosed(template), *conventions.describing(template)}, {}
    taken = {*following, *((*observed, *alike) if request.reported else ())}
    for name in (name for name in names if name not in passed):
        on_grid = set(frame.dimensions) <= set(template[name].dims) and not name.startswith(wrf.NATIVE)
        if on_grid and (name in taken or (_varies(ensemble, name) if ensemble else request.everything)):
            if kind := cannot_be_averaged(template[name]):
                warn(f"'{name}' is {kind}, which cannot be averaged. It passes through, and is not analysed.")
                continue
            try:
                found[name] = read_levels(template, name, frame)
            except InputError as error:
                warn(f"{error} It passes through unchanged.")
    if any(own.coordinate != PRESSURE for own in found.values()):
        for name in beside_pressure_levels(found | {name: read_levels(template, name, frame) for name in wanted}):
            if found.pop(name, None):
                warn(f"'{name}' is not on pressure levels, as others are. It passes through, unless it is asked for.")
    wanted |= set(found)
    wanted |= {name for pair in pairs.items() if wanted.intersection(pair) for name in pair}
    if not wanted and ensemble:  # identical members
        wanted = {leading[0]}
    if not wanted:
        raise InputError("there is nothing to analyse. Give static.variables, or an ensemble.")
    return frame, [name for name in names if name in wanted]


def _with_ground(
    template: xr.Dataset, frame: Frame, names: list[str], request: Request
) -> tuple[dict[str, Levels], Request]:
    """The levels of each variable. Those that follow the terrain bring the surface pressure into the analysis."""
    levels = {name: read_levels(template, name, frame) for name in names}
    if following := [name for name in names if levels[name].sigma]:
        found = conventions.find_roles(template, list(map(str, template.data_vars)), {}).get("ps")
        if not (ground := request.roles.get("ps") or levels[following[0]].ground or found):
            raise InputError(
                f"the levels of '{following[0]}' need the surface pressure. Name it in input.roles, as ps."
            )
        levels[ground] = Levels()
        request = replace(request, roles={**request.roles, "ps": ground})
    return levels, request


def _space(template: xr.Dataset, frame: Frame, levels: Mapping[str, Levels], request: Request) -> Space:
    variables, names = [], list(levels)
    for name, own in levels.items():
        array = template[name]
        if kind := cannot_be_averaged(array):
            raise InputError(f"'{name}' is {kind}, which cannot be averaged, and so cannot be analysed. Leave it out.")
        lowest, highest = (0.0, np.inf) if name == request.roles.get("q") else physical_bounds(array)
        units, kind = conventions.attribute(array, "units"), observed_as(array, bool(own.pressure))
        variable = Variable(name, units, own.pressure, lowest, own.sigma, highest, kind, coordinate=own.coordinate)
        variables.append(variable)
    winds = []
    for u, v in conventions.wind_pairs(template, request.roles).items():
        if u in names or v in names:
            wind = conventions.wind(template, u, v, request.winds, frame.grid.is_turned)
            if u in names and v in names:
                winds.append(wind)
            elif wind.grid_relative and frame.grid.is_turned:
                raise InputError(f"input.variables: '{u}' and '{v}' are relative to the grid, so list both or neither.")
    paired = {name for wind in winds for name in (wind.u, wind.v)}
    speeds = [v.name for v in variables if v.name not in paired and v.units and conventions.same_units(v.units, "m/s")]
    if request.winds and not winds:
        warn("input.winds is ignored: no pair of wind components is analysed. Name them in input.roles.")
    elif frame.grid.is_turned and len(speeds) > 1 and not winds:
        warn(f"{', '.join(speeds)} are not turned to east and north. If two are a wind, name them in input.roles.")
    own_levels = {name: own.own for name, own in levels.items() if own.own is not None}
    roles = conventions.find_roles(template, names, request.roles)
    return Space(frame.grid, variables, winds, roles, own_levels=own_levels)


def centre_members(members: Array, state: Array | None, name: str, labels: Sequence[str]) -> tuple[Array, Array]:
    """Make perturbations of members (K, fields, ny, nx), in place. Gives the state or else their mean, and the mask."""
    missing = is_missing(members)
    common: Any = missing.all(axis=0)
    if missing.any():
        if (extra := np.sum(missing & ~common, axis=(1, 2, 3))).any():
            raise InputError(
                f"member {labels[extra.argmax()]}: '{name}' is missing at {extra.max()} points where "
                "other members have values. Mend the member, or leave it out."
            )
        np.copyto(members, 0, where=common)
    if state is not None and (differing := np.sum(common != is_missing(state))):
        raise InputError(f"'{name}' is missing at {differing} points in only one of background and ensemble.")
    state = members.mean(axis=0) if state is None else state
    members -= members[0].copy()  # first, so that identical members leave exact zeros
    members -= members.mean(axis=0)
    return state, common


def plan_fields(ensemble: Ensemble | None, background: xr.Dataset | None, request: Request) -> Layout:
    """What is to be analysed, before its mask is known."""
    template = _template(ensemble, background)
    frame, names = _select(template, ensemble, request)
    levels, request = _with_ground(template, frame, names, request)
    space, names = _space(template, frame, levels, request), list(levels)
    vertical = {name: own.dimension for name, own in levels.items() if own.dimension is not None}

    if background is not None and (lacking := [name for name in names if name not in background]):
        if len(lacking) == len(names):
            raise InputError(f"input.background has none of the analysed variables: {', '.join(names)}.")
        warn(f"input.background lacks {', '.join(lacking)}, for which the ensemble mean is used.")
    dataset, member = (ensemble.dataset, ensemble.dimension) if ensemble else (None, "member")
    return Layout(space, frame, vertical, template, dataset, member)


def read_fields(
    ensemble: Ensemble | None, background: xr.Dataset | None, request: Request
) -> tuple[Layout, Array, Array | None]:
    """The layout, the background (fields, ny, nx), and the perturbations (K, fields, ny, nx). Masked values are 0."""
    layout = plan_fields(ensemble, background, request)
    space, frame = layout.space, layout.frame
    state, mask = np.empty(space.shape), np.zeros(space.shape, bool)
    perturbations = shareable_zeros((len(ensemble.labels), *space.shape)) if ensemble else None
    for name in space.names:
        fields, level = space.fields(name), layout.vertical.get(name)
        state[fields] = frame.values(layout.background[name], level)
        mask[fields] = is_missing(state[fields])
        if ensemble and perturbations is not None and name in ensemble.dataset:
            members = perturbations[:, fields]
            members[...] = frame.values(ensemble.dataset[name], ensemble.dimension, level)
            given = state[fields] if background is not None and name in background else None
            state[fields], mask[fields] = centre_members(members, given, name, ensemble.labels)
    if (floor := sea_floor(space, state, mask)) is not None:
        mask |= floor
        if perturbations is not None:
            perturbations[:, floor] = 0
    for variable in space.variables:
        warn_of_fills(variable, state[fields := space.fields(variable.name)][~mask[fields]])
    state[mask] = 0
    space.require_ground(state)
    return replace(layout, mask=mask if mask.any() else None, zeros=floor), state, perturbations
