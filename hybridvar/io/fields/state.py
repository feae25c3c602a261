"""Choose the variables to analyse, and read them into arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from hybridvar.arrays import Array, shareable_zeros
from hybridvar.errors import InputError, suggest, warn
from hybridvar.geometry import Space, Variable, Wind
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
    """A Request holds what the user said about the fields, from which the variables to analyse are chosen."""

    variables: Sequence[str] | None = None  # the variables to analyse, if the user lists them
    static: Sequence[str] = ()  # the variables that have a static entry
    balanced: bool = False  # whether wind and temperature follow the geopotential
    observed: Sequence[str] = ()  # the names in the reports
    roles: Mapping[str, str] = field(default_factory=dict)  # this and the next three are those keys of `input`
    periodic: bool = False
    coriolis: float | None = None
    winds: str | None = None
    everything: bool = False  # without an ensemble: whether to take all that is on the grid
    reported: bool = False  # whether to take all that is of an observed quantity
    maps: Sequence[str] = ()  # the fields that are a σ or a weight, and so are not analysed


def _first_member_with_means(ensemble: Ensemble, background: xr.Dataset | None) -> xr.Dataset:
    """Return the first member, with the ensemble mean for each numeric variable that the background lacks."""
    members = ensemble.dataset
    dim = ensemble.dimension
    member_coords = [name for name, coord in members.coords.items() if dim in coord.dims]
    dataset = members.isel({dim: 0}, drop=True).drop_vars(member_coords, errors="ignore")
    for name, array in members.data_vars.items():
        is_in_background = background is not None and name in background
        if dim not in array.dims or array.dtype.kind not in "fiu" or is_in_background:
            continue
        mean = typical(array, loaded(array.variable), str(dim))
        stays_integer = array.dtype.kind != "f" and mean.equals(dataset[name].variable)
        if not stays_integer:
            dataset[name] = holding(dataset[name], mean)
    return dataset


def _complete_background(ensemble: Ensemble | None, background: xr.Dataset | None) -> xr.Dataset:
    """Return the background, with the ensemble mean for whatever it lacks. One of the two must be given."""
    if ensemble is None:
        assert background is not None
        return background
    means = _first_member_with_means(ensemble, background)
    if background is None:
        return means
    additions = means[[name for name in means.data_vars if name not in background]]
    additions = additions.drop_vars([name for name in additions.coords if name in background.variables])
    added_variables = {name: array.variable for name, array in additions.data_vars.items()}
    return background.assign_coords(additions.coords).assign(added_variables)


def _differs_between_members(ensemble: Ensemble, name: str) -> bool:
    """Return whether the ensemble has this variable, with values that are not the same in all members."""
    if name not in ensemble.dataset or ensemble.dimension not in ensemble.dataset[name].dims:
        return False
    variable = ensemble.dataset[name].variable
    first, *others = (variable.isel({ensemble.dimension: member}) for member in range(len(ensemble.labels)))
    last_level = dict.fromkeys(first.dims[:-2], -1)  # one level settles it for most, and spares reading the rest
    if not others[0].isel(last_level).equals(first.isel(last_level)):
        return True
    return any(not other.equals(first) for other in others)


def _require_named_variables(names: list[str], request: Request) -> None:
    """Refuse a request that names a variable which is not among `names`."""
    named_by_key = {
        "input.variables": request.variables or (),
        "static.variables": request.static,
        "input.roles": request.roles.values(),
    }
    for key, named in named_by_key.items():
        for name in named or ():
            if name not in names:
                raise InputError(f"{key}: the fields have no variable '{name}'. {suggest(name, names)}")


def _required_variables(
    background: xr.Dataset, ensemble: Ensemble | None, request: Request, observed: list[str]
) -> set[str]:
    """Return the variables that have a static entry, and the `observed` ones that the ensemble has and can average."""
    in_ensemble = [name for name in observed if ensemble and name in ensemble.dataset]
    return {name for name in in_ensemble if not cannot_be_averaged(background[name])} | set(request.static)


def _analysable(background: xr.Dataset, frame: Frame, candidates: list[str], required: set[str]) -> set[str]:
    """Return the candidates that can be analysed beside the required variables, and warn of each that cannot.

    A candidate must be a plain number on levels of a known kind, and on pressure levels if others are.
    """
    levels = {}
    for name in candidates:
        if kind := cannot_be_averaged(background[name]):
            warn(f"'{name}' is {kind}, which cannot be averaged. It passes through, and is not analysed.")
            continue
        try:
            levels[name] = read_levels(background, name, frame)
        except InputError as error:
            warn(f"{error} It passes through unchanged.")
    if any(column.coordinate != PRESSURE for column in levels.values()):
        required_levels = {name: read_levels(background, name, frame) for name in required}
        for name in beside_pressure_levels(levels | required_levels):
            if name in levels:
                del levels[name]
                warn(f"'{name}' is not on pressure levels, as others are. It passes through, unless it is asked for.")
    return set(levels)


def _default_variables(
    background: xr.Dataset,
    ensemble: Ensemble | None,
    request: Request,
    frame: Frame,
    observed: list[str],
    of_observed_quantity: list[str],
) -> set[str]:
    """Return the variables to analyse when the user lists none.

    Those that are observed or have a static entry are required. To them come, if they are on the frame's grid, those
    that differ between members and those that the request implies. A wind component brings its partner.
    """
    names = [str(name) for name in background.data_vars]
    required = _required_variables(background, ensemble, request, observed)
    wind_pairs = conventions.wind_pairs(background, request.roles)
    implied: set[str | None] = set()
    if request.balanced:
        implied |= {*wind_pairs, conventions.find_roles(background, names, request.roles).get("t")}
    if request.reported:
        implied |= {*observed, *of_observed_quantity}
    settled = {*required, *request.maps, *wrf.diagnosed(background), *conventions.describing(background)}

    def is_candidate(name: str) -> bool:
        is_on_grid = set(frame.dimensions) <= set(background[name].dims)
        if name in settled or not is_on_grid or name.startswith(wrf.NATIVE):
            return False
        if name in implied:
            return True
        return _differs_between_members(ensemble, name) if ensemble else request.everything

    candidates = [name for name in names if is_candidate(name)]
    chosen = required | _analysable(background, frame, candidates, required)
    partners: set[str] = set()
    for u, v in wind_pairs.items():
        if u in chosen or v in chosen:
            partners |= {u, v}
    return chosen | partners


def _choose_variables(background: xr.Dataset, ensemble: Ensemble | None, request: Request) -> tuple[Frame, list[str]]:
    """Return the frame of the analysis, and the variables to analyse in the order of the file.

    A file may hold several grids. The frame is that of the first variable that is listed, or else observed, or has a
    static entry, or is of an observed quantity, or has the most horizontal dimensions.
    """
    names = [str(name) for name in background.data_vars]
    _require_named_variables(names, request)
    reported_names = {name.lower() for name in request.observed}
    reported_quantities = {quantity(name) for name in request.observed} - {None}
    observed = [name for name in names if name.lower() in reported_names]
    gridded_first = sorted(
        names, key=lambda name: (-len(horizontal_dimensions(background[name])), name.startswith(wrf.NATIVE))
    )
    of_observed_quantity = [name for name in gridded_first if quantity_of(background[name]) in reported_quantities]
    by_priority = [*(request.variables or ()), *observed, *request.static, *of_observed_quantity, *gridded_first]
    if not by_priority:
        raise InputError("the fields hold no variable.")
    frame = read_frame(background, by_priority[0], request.periodic, request.coriolis)
    if request.variables is not None:
        return frame, [name for name in names if name in request.variables]

    chosen = _default_variables(background, ensemble, request, frame, observed, of_observed_quantity)
    if not chosen and ensemble:  # the members are identical
        chosen = {by_priority[0]}
    if not chosen:
        raise InputError("there is nothing to analyse. Give static.variables, or an ensemble.")
    return frame, [name for name in names if name in chosen]


def _with_surface_pressure(
    background: xr.Dataset, levels: dict[str, Levels], request: Request
) -> tuple[dict[str, Levels], Request]:
    """Add the surface pressure to the analysed variables' levels and to the roles, if some levels follow it."""
    terrain_following = [name for name, column in levels.items() if column.sigma]
    if not terrain_following:
        return levels, request
    first = terrain_following[0]
    recognised = conventions.find_roles(background, list(map(str, background.data_vars)), given={}).get("ps")
    surface_pressure = request.roles.get("ps") or levels[first].ground or recognised
    if not surface_pressure:
        raise InputError(f"the levels of '{first}' need the surface pressure. Name it in input.roles, as ps.")
    return {**levels, surface_pressure: Levels()}, replace(request, roles={**request.roles, "ps": surface_pressure})


def _describe_variable(array: xr.DataArray, name: str, levels: Levels, request: Request) -> Variable:
    """Return a variable of the state, with its units, levels, bounds and quantity. It must be one that has a mean."""
    if kind := cannot_be_averaged(array):
        raise InputError(f"'{name}' is {kind}, which cannot be averaged, and so cannot be analysed. Leave it out.")
    minimum, maximum = (0.0, np.inf) if name == request.roles.get("q") else physical_bounds(array)
    return Variable(
        name,
        units=conventions.attribute(array, "units"),
        pressure=levels.pressure,
        minimum=minimum,
        sigma=levels.sigma,
        maximum=maximum,
        quantity=observed_as(array, has_levels=bool(levels.pressure)),
        coordinate=levels.coordinate,
    )


def _analysed_winds(background: xr.Dataset, names: list[str], request: Request, is_turned: bool) -> list[Wind]:
    """Return the winds whose components are both among the analysed `names`.

    One component alone is refused if it lies along a grid that is turned from east and north.
    """
    winds = []
    for u, v in conventions.wind_pairs(background, request.roles).items():
        if u not in names and v not in names:
            continue
        wind = conventions.wind(background, u, v, relative_to=request.winds, turned=is_turned)
        if u in names and v in names:
            winds.append(wind)
        elif wind.grid_relative and is_turned:
            raise InputError(f"input.variables: '{u}' and '{v}' are relative to the grid, so list both or neither.")
    return winds


def _warn_of_unpaired_winds(variables: list[Variable], request: Request, is_turned: bool) -> None:
    """Warn, for a state in which no wind was recognised, if the request or the variables suggest that it has one."""
    speeds = [
        variable.name for variable in variables if variable.units and conventions.same_units(variable.units, "m/s")
    ]
    if request.winds:
        warn("input.winds is ignored: no pair of wind components is analysed. Name them in input.roles.")
    elif is_turned and len(speeds) > 1:
        warn(f"{', '.join(speeds)} are not turned to east and north. If two are a wind, name them in input.roles.")


def _build_space(background: xr.Dataset, frame: Frame, levels: Mapping[str, Levels], request: Request) -> Space:
    """Return the space of the variables in `levels`, with their winds and roles."""
    names = list(levels)
    variables = [_describe_variable(background[name], name, levels[name], request) for name in names]
    winds = _analysed_winds(background, names, request, frame.grid.is_turned)
    if not winds:
        _warn_of_unpaired_winds(variables, request, frame.grid.is_turned)
    point_labels = {name: column.point_labels for name, column in levels.items() if column.point_labels is not None}
    roles = conventions.find_roles(background, names, request.roles)
    return Space(frame.grid, variables, winds, roles, own_levels=point_labels)


def centre_members(members: Array, state: Array | None, name: str, labels: Sequence[str]) -> tuple[Array, Array]:
    """Turn members (K, fields, ny, nx) into perturbations in place, and return the state and the mask.

    The state is the members' mean unless it is given. The mask is true where values are missing, which must be at the
    same points in all members and in the state. `name` and `labels` name the variable and the members in a message.
    """
    missing = is_missing(members)
    mask: Any = missing.all(axis=0)
    if missing.any():
        extra_gaps = np.sum(missing & ~mask, axis=(1, 2, 3))
        if extra_gaps.any():
            raise InputError(
                f"member {labels[extra_gaps.argmax()]}: '{name}' is missing at {extra_gaps.max()} points where "
                "other members have values. Mend the member, or leave it out."
            )
        np.copyto(members, 0, where=mask)
    if state is None:
        state = members.mean(axis=0)
    elif differing := np.sum(mask != is_missing(state)):
        raise InputError(f"'{name}' is missing at {differing} points in only one of background and ensemble.")
    members -= members[0].copy()  # first, so that identical members leave exact zeros
    members -= members.mean(axis=0)
    return state, mask


def _check_background_has(background: xr.Dataset, names: list[str]) -> None:
    """Warn of analysed variables that the user's background lacks, and refuse it if it lacks them all."""
    lacking = [name for name in names if name not in background]
    if not lacking:
        return
    if len(lacking) == len(names):
        raise InputError(f"input.background has none of the analysed variables: {', '.join(names)}.")
    warn(f"input.background lacks {', '.join(lacking)}, for which the ensemble mean is used.")


def plan_fields(ensemble: Ensemble | None, background: xr.Dataset | None, request: Request) -> Layout:
    """Choose what is to be analysed, and return its layout. That has no mask yet, because no state has been read."""
    complete = _complete_background(ensemble, background)
    frame, names = _choose_variables(complete, ensemble, request)
    levels = {name: read_levels(complete, name, frame) for name in names}
    levels, request = _with_surface_pressure(complete, levels, request)
    space = _build_space(complete, frame, levels, request)
    if background is not None:
        _check_background_has(background, list(levels))
    return Layout(
        space,
        frame,
        vertical={name: column.dimension for name, column in levels.items() if column.dimension is not None},
        background=complete,
        ensemble=ensemble.dataset if ensemble else None,
        member=ensemble.dimension if ensemble else "member",
    )


def read_fields(
    ensemble: Ensemble | None, background: xr.Dataset | None, request: Request
) -> tuple[Layout, Array, Array | None]:
    """Return the layout, the background (fields, ny, nx), and the ensemble's perturbations (K, fields, ny, nx).

    Masked values are 0. The ensemble mean stands in for whatever the background lacks.
    """
    layout = plan_fields(ensemble, background, request)
    space = layout.space
    state = np.empty(space.shape)
    mask = np.zeros(space.shape, bool)
    perturbations = shareable_zeros((len(ensemble.labels), *space.shape)) if ensemble else None
    for name in space.names:
        fields = space.fields(name)
        level_dim = layout.vertical.get(name)
        state[fields] = layout.frame.values(layout.background[name], level_dim)
        mask[fields] = is_missing(state[fields])
        if ensemble and perturbations is not None and name in ensemble.dataset:
            members = perturbations[:, fields]  # a view, which is centred in place
            members[...] = layout.frame.values(ensemble.dataset[name], ensemble.dimension, level_dim)
            given_state = state[fields] if background is not None and name in background else None
            state[fields], mask[fields] = centre_members(members, given_state, name, ensemble.labels)

    floor = sea_floor(space, state, mask)
    if floor is not None:
        mask |= floor
        if perturbations is not None:
            perturbations[:, floor] = 0
    for variable in space.variables:
        fields = space.fields(variable.name)
        warn_of_fills(variable, state[fields][~mask[fields]])
    state[mask] = 0
    space.require_ground(state)
    layout = replace(layout, mask=mask if mask.any() else None, zeros=floor)
    return layout, state, perturbations
