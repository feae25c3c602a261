"""Open the messages of a GRIB file at one time as a dataset, with cfgrib's names and attributes.

No message is dropped or merged with another: whatever tells two apart makes them two members or two variables.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from hybridvar.arrays import Array
from hybridvar.errors import InputError, warn
from hybridvar.io.fields import statistics
from hybridvar.io.fields.grib_messages import (
    MISSING,
    GribMessage,
    Place,
    grid_of,
    keys_of,
    library,
    messages_in,
    values_of,
)
from hybridvar.io.fields.grib_surfaces import PRESSURE_LAYERS, PRESSURE_LEVELS, standard_name_at

_ABOVE_GROUND = "heightAboveGround"
_STATION_HEIGHTS = {"u": 10, "v": 10, "ws": 10, "wdir": 10, "pres": 0}  # m; a station measures all else at 2 m
_KEY_BY_CF_ATTRIBUTE = {"long_name": "name", "units": "units", "standard_name": "cfName"}

_Positions = tuple[Array, Array] | None  # latitudes and longitudes, as `grid_of` gives them


@dataclass(frozen=True)
class Stack:
    """A Stack holds the messages of one variable."""

    name: str
    messages: list[list[GribMessage]]  # by member, and then by level
    members: tuple[Any, ...]  # what identifies each member

    @property
    def first(self) -> GribMessage:
        """Return the first level of the first member."""
        return self.messages[0][0]

    @property
    def levels(self) -> list[float]:
        """Return the value of each level, in the units of its type."""
        return [message.level for message in self.messages[0]]


def _slot(message: GribMessage) -> tuple[Any, ...]:
    """Return a message's variable, grid, level and member. A dataset has room for one message in each such slot."""
    return message.name, message.kind, message.grid, message.level, message.member


def _grouped_by_header(messages: Sequence[GribMessage]) -> dict[tuple[Any, ...], list[GribMessage]]:
    """Group the messages whose headers agree, by (slot, −minutes, variant).

    If every repeat in the file is a copy, byte for byte, the copies are dropped.
    """
    groups: dict[tuple[Any, ...], list[GribMessage]] = defaultdict(list)
    for message in messages:
        groups[_slot(message), -message.minutes, message.variant].append(message)
    repeated = [group for group in groups.values() if len(group) > 1]
    are_copies = all(len({message.place.read() for message in group}) == 1 for group in repeated)
    return {header: group[:1] for header, group in groups.items()} if are_copies else groups


def _ranked(messages: Sequence[GribMessage]) -> list[tuple[GribMessage, int]]:
    """Return each message with its rank among those of its name, level and member. The longest period comes first.

    Messages with one header and other values are further members if the file is an ensemble, and else further fields.
    A file is an ensemble if it has several member numbers, or if most of its headers are repeated.
    """
    groups = _grouped_by_header(messages)
    repeated = [group for group in groups.values() if len(group) > 1]
    member_numbers = {message.number for message in messages} - {None}
    repeats_are_members = 2 * len(repeated) > len(groups) or len(member_numbers) > 1
    if repeated and not repeats_are_members:
        warn(f"A GRIB file has several messages of '{repeated[0][0].name}' with one header. Each is a variable.")

    ranked = []
    count_in_slot: Counter[Any] = Counter()
    for header in sorted(groups, key=lambda header: header[1:]):  # by period and variant
        for repeat, message in enumerate(groups[header]):
            message = replace(message, member=(*message.member, repeat if repeats_are_members else 0))
            ranked.append((message, count_in_slot[_slot(message)]))
            count_in_slot[_slot(message)] += 1
    return ranked


def _build_stack(name: str, messages: Sequence[GribMessage]) -> Stack:
    """Arrange the messages of one variable by member and level. Pressure levels run from the ground up.

    Members go by their numbers if those tell them apart, and else by all that does.
    """
    numbers_suffice = len({(message.number, message.level) for message in messages}) == len(messages)
    by_member_and_level = {}
    for message in messages:
        member = message.member[:1] if numbers_suffice else message.member
        by_member_and_level[member, message.level] = message
    members = sorted({member for member, _ in by_member_and_level})
    are_pressures = messages[0].level_type == PRESSURE_LEVELS
    levels = sorted({level for _, level in by_member_and_level}, reverse=are_pressures)
    if len(by_member_and_level) < len(members) * len(levels):
        raise InputError(f"'{name}' is not on the same levels in every member. Is the file cut short?")
    rows = [[by_member_and_level[member, level] for level in levels] for member in members]
    return Stack(name, rows, tuple(members))


def _split_off_screen_level(
    messages: list[GribMessage], whole: Collection[str]
) -> Iterator[tuple[str, list[GribMessage]]]:
    """Yield the name and messages of one variable, and before it those of its level at 0, 2 or 10 m, if split off.

    Stations measure there, so that level of a stack of heights becomes a variable such as t2m. Nothing is split if
    the type of level is in `whole`.
    """
    name = messages[0].name
    levels = {message.level for message in messages}
    screen_height = _STATION_HEIGHTS.get(name, 2)
    may_split = messages[0].level_type == _ABOVE_GROUND and _ABOVE_GROUND not in whole
    if may_split and screen_height in levels and len(levels) > 1:
        yield f"{name}{screen_height}m", [message for message in messages if message.level == screen_height]
        yield name, [message for message in messages if message.level != screen_height]
    else:
        yield name, messages


class _VariableKey(NamedTuple):
    """A _VariableKey holds what the messages of one variable share."""

    name: str
    kind: tuple[Any, ...]
    grid: str
    rank: int  # among the messages of one slot
    statistic: str | None
    step_type: str

    def precedence(self) -> tuple[Any, ...]:
        """Return a sorting key. Of variables that share a name, the first keeps it.

        A forecast comes before a statistic of forecasts, then pressure levels come first, and on any type of level an
        instant comes before a period.
        """
        level_type = self.kind[0]
        by_statistic = self.statistic is not None, not statistics.is_a_state(self.statistic)
        by_level = level_type != PRESSURE_LEVELS, level_type
        padded_parameter = str(self.kind[1]).zfill(9)
        all_the_rest = str((self.name, self.kind, self.grid))
        return by_statistic, by_level, self.step_type != "instant", self.rank, padded_parameter, all_the_rest


def _difference(message: GribMessage, namesake: GribMessage) -> str:
    """Return the word that best tells a message from another of its name: its statistic, period or type of level."""
    if message.statistic and message.statistic != namesake.statistic:
        return message.statistic
    if message.level_type == namesake.level_type and message.step_type != namesake.step_type:
        return message.step_type
    if message.kind == namesake.kind and message.minutes != namesake.minutes:
        return f"{message.minutes / 60:g}h"
    return message.level_type


def _unused_name(name: str, message: GribMessage, stacks: dict[str, Stack]) -> str:
    """Return a name for a message's variable that none of the stacks has, such as t2m_spread or tp_6h."""
    if name in stacks:
        name += "_" + _difference(message, stacks[name].first)
    while name in stacks:
        name += "_"
    return name


def _all_members(stacks: Collection[Stack]) -> tuple[Any, ...]:
    """Return the members of the stack that has the most."""
    return max((stack.members for stack in stacks), key=len)


def stacks_in(path: Path, time: np.datetime64 | None, whole: Collection[str] = ()) -> list[Stack]:
    """Return the variables of a file at one valid time, or at all if that is None.

    A name that is on several types of level stays with the pressure levels. The types of level in `whole` are never
    parted. A variable must have the members of all the others, or only one.
    """
    at_time = [message for message in messages_in(path) if time is None or message.valid == time]
    by_variable: dict[_VariableKey, list[GribMessage]] = defaultdict(list)
    for message, rank in _ranked(at_time):
        key = _VariableKey(message.name, message.kind, message.grid, rank, message.statistic, message.step_type)
        by_variable[key].append(message)

    stacks: dict[str, Stack] = {}
    for key in sorted(by_variable, key=_VariableKey.precedence):
        for usual_name, messages in _split_off_screen_level(by_variable[key], whole):
            name = _unused_name(usual_name, messages[0], stacks)
            stacks[name] = _build_stack(name, messages)
    for stack in stacks.values():
        if len(stack.members) > 1 and stack.members != _all_members(stacks.values()):
            raise InputError(f"'{stack.name}' has other members than the other variables. Split the file.")
    return list(stacks.values())


class _OnDisk(BackendArray):
    """An _OnDisk is an array (*places.shape, *field_shape) whose fields are decoded only when they are indexed."""

    def __init__(self, places: Array, field_shape: tuple[int, ...]) -> None:
        self.places = places
        self.shape = (*places.shape, *field_shape)
        self.dtype = np.dtype(np.float32)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Array:
        """Return the values for any of xarray's kinds of index."""
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._read)

    def _read(self, key: tuple[Any, ...]) -> Array:
        """Decode the values at one integer or slice for each axis."""
        among_fields = key[: self.places.ndim]
        within_field = key[self.places.ndim :]
        places = self.places[*among_fields, ...]
        result_shape = np.broadcast_to(0, self.shape)[key].shape
        values = np.empty(result_shape, self.dtype)
        for index in np.ndindex(places.shape):
            place: Any = places[index]
            try:
                values[index] = values_of(place)[within_field]
            except (library().CodesInternalError, IndexError, ValueError) as error:
                raise InputError(f"{place.path}: is damaged ({error}).") from None
        return values


def _variable_attributes(stack: Stack) -> dict[str, Any]:
    """Return the attributes that cfgrib would give a variable, with its period and its levels' own a and b, if any."""
    from cfgrib.dataset import DATA_ATTRIBUTES_KEYS, EXTRA_DATA_ATTRIBUTES_KEYS, GRID_TYPE_MAP

    with stack.first.place.opened() as handle:
        grid_type = keys_of(handle, ["gridType"]).get("gridType")
        grid_keys = GRID_TYPE_MAP.get(grid_type, [])
        header = keys_of(handle, [*DATA_ATTRIBUTES_KEYS, *EXTRA_DATA_ATTRIBUTES_KEYS, *grid_keys, "pv"])
        if stack.first.statistic:
            header |= keys_of(handle, statistics.GRIB_NUMBER_KEYS, int)
    header["missingValue"] = MISSING
    header["typeOfLevel"] = stack.first.level_type
    if stack.first.minutes:
        header["periodInMinutes"] = stack.first.minutes
        if any(message.minutes != stack.first.minutes for message in chain.from_iterable(stack.messages)):
            warn(f"The members' '{stack.name}' are taken over periods of different lengths.")
    first_member = stack.messages[0]
    if all(message.coefficients for message in first_member):
        header["levelAndPv"] = np.ravel([(message.level, *message.coefficients) for message in first_member])
    grib_attrs = {f"GRIB_{key}": value for key, value in header.items()}
    cf_attrs = {name: header[key] for name, key in _KEY_BY_CF_ATTRIBUTE.items() if key in header}
    if standard_name := standard_name_at(header.get("shortName", ""), stack.first.level_type, stack.levels):
        cf_attrs["standard_name"] = standard_name
    return grib_attrs | cf_attrs


def _coordinate(name: str, dims: str | tuple[str, ...], values: Any) -> xr.Variable:
    """Return a coordinate with the attributes that cfgrib gives to one of this name."""
    from cfgrib.dataset import COORD_ATTRS

    of_unknown_level = {"long_name": f"original GRIB coordinate for key: level({name})", "units": "1"}
    is_only_a_label = name == PRESSURE_LAYERS or name.startswith("depthBelowLand")  # `_middles` places these
    attrs = dict(of_unknown_level if is_only_a_label else COORD_ATTRS.get(name, of_unknown_level))
    if name in ("heightAboveSea", "depthBelowSea"):
        attrs |= {"units": "m", "positive": "up" if name == "heightAboveSea" else "down"}
    if name in ("time", "step", "valid_time"):  # these are decoded already
        attrs = {key: value for key, value in attrs.items() if key not in ("units", "calendar", "dtype")}
    return xr.Variable(dims, np.asarray(values), attrs)


def _middles(stack: Stack) -> dict[str, xr.Variable]:
    """Return the coordinate that places a variable's layers or its levels in the soil, if its messages give one."""
    middles = [message.surface.middle for message in stack.messages[0]]
    if None in middles:
        return {}
    level_type = stack.first.level_type
    if level_type == PRESSURE_LAYERS:
        name = f"pressure_of_{level_type}"
        attrs = {"standard_name": "air_pressure", "units": "Pa", "positive": "down"}
    else:
        name = f"depth_of_{level_type}"
        attrs = {"standard_name": "depth", "units": "m", "positive": "down"}
    coordinate = xr.Variable(level_type, np.array(middles), attrs)
    return {name: coordinate.squeeze()}


def _coordinates(
    stack: Stack, grid_dims: tuple[str, ...], positions: _Positions, file_is_ensemble: bool
) -> dict[str, xr.Variable]:
    """Return the coordinates of a variable: its members, times, levels and positions."""
    first = stack.first
    dims_and_values: dict[str, tuple[Any, Any]] = {}
    if len(stack.members) > 1:
        numbers = [levels[0].number for levels in stack.messages]
        are_distinct = len(set(numbers) - {None}) == len(numbers)
        dims_and_values["number"] = ("number", numbers if are_distinct else np.arange(len(numbers)))
    elif first.number is not None and not file_is_ensemble:
        dims_and_values["number"] = ((), first.number)

    starts = {levels[0].start for levels in stack.messages}
    if len(starts) == 1:  # the members of a lagged ensemble have no one start
        dims_and_values["time"] = ((), first.start)
        dims_and_values["step"] = ((), first.valid - first.start)

    has_several_levels = len(stack.levels) > 1
    dims_and_values[first.level_type] = (first.level_type, stack.levels) if has_several_levels else ((), first.level)

    if positions:
        latitude, longitude = positions
        is_by_point = latitude.ndim == len(grid_dims)
        dims_and_values["latitude"] = (grid_dims if is_by_point else grid_dims[0], latitude)
        dims_and_values["longitude"] = (grid_dims if is_by_point else grid_dims[1], longitude)
    dims_and_values["valid_time"] = ((), first.valid)
    return {name: _coordinate(name, dims, values) for name, (dims, values) in dims_and_values.items()} | _middles(stack)


def _renamed_clashes(dataset: xr.Dataset, array: xr.DataArray, grid_dims: tuple[str, ...]) -> dict[str, str]:
    """Return new names, such as heightAboveGround_1, for a variable's coordinates that clash with the dataset's.

    A name clashes if the dataset has it with other values. The coordinates of a second grid are renamed as a whole,
    and so are those of a second set of levels.
    """
    taken = {*dataset.coords, *dataset.dims}

    def clashes(name: str, suffix: str) -> bool:
        return name + suffix in taken and not np.array_equal(dataset[name + suffix].values, array[name].values)

    position_names = [name for name in ("latitude", "longitude") if name in array.coords]
    grid_names = list(dict.fromkeys([*grid_dims, *position_names]))
    level_names = [str(name) for name in array.coords if str(name).endswith(array.attrs["GRIB_typeOfLevel"])]
    lone_names = [[str(name)] for name in array.coords if name not in (*grid_names, *level_names)]
    renamed: dict[str, str] = {}
    for names in (grid_names, level_names, *lone_names):
        suffix = ""
        attempt = 0
        while any(clashes(name, suffix) for name in names):
            attempt += 1
            suffix = f"_{attempt}"
        if suffix:
            renamed |= {name: name + suffix for name in names}
    return renamed


def _grid_dimensions(field_shape: tuple[int, ...], positions: _Positions) -> tuple[str, ...]:
    """Return cfgrib's names for the dimensions of a field."""
    if len(field_shape) != 2:
        return ("values",)
    is_regular = positions is not None and positions[0].ndim == 1
    return ("latitude", "longitude") if is_regular else ("y", "x")


def _lazy_variable(stack: Stack, field_shape: tuple[int, ...], grid_dims: tuple[str, ...]) -> xr.Variable:
    """Return a stack as a variable that stays on the disk. It has members and levels only if it has several."""
    places = np.array([[message.place for message in levels] for levels in stack.messages], Place)
    leading_sizes = zip(("number", stack.first.level_type), places.shape, strict=True)
    leading_dims = [dim for dim, size in leading_sizes if size > 1]
    data = indexing.LazilyIndexedArray(_OnDisk(places.squeeze(), field_shape))
    return xr.Variable([*leading_dims, *grid_dims], data, _variable_attributes(stack))


def _file_attributes(message: GribMessage) -> dict[str, Any]:
    """Return the global attributes that cfgrib would give the file of this message."""
    with message.place.opened() as handle:
        header = keys_of(handle, ["edition", "centre", "centreDescription", "subCentre"])
    grib_attrs = {f"GRIB_{key}": value for key, value in header.items()}
    return grib_attrs | {"Conventions": "CF-1.7", "institution": header.get("centreDescription", "")}


def open_grib(path: Path, time: np.datetime64 | None, whole: Collection[str] = ()) -> xr.Dataset:
    """Open the fields of a GRIB file that are valid at one time. Their values stay on the disk until they are used.

    The level at 2 or 10 m of a stack of heights becomes a variable of its own, unless its type is in `whole`.
    """
    stacks = stacks_in(path, time, whole)
    dataset = xr.Dataset(attrs=_file_attributes(stacks[0].first))
    example_by_grid = {stack.first.grid: stack.first.place for stack in stacks}
    grids = {grid: grid_of(place) for grid, place in example_by_grid.items()}
    file_is_ensemble = len(_all_members(stacks)) > 1
    for stack in stacks:
        field_shape, positions = grids[stack.first.grid]
        grid_dims = _grid_dimensions(field_shape, positions)
        coords = _coordinates(stack, grid_dims, positions, file_is_ensemble)
        array = xr.DataArray(_lazy_variable(stack, field_shape, grid_dims), coords)
        array = array.rename(_renamed_clashes(dataset, array, grid_dims))
        array.encoding = {"coordinates": " ".join(map(str, array.coords))}
        dataset[stack.name] = array
    return dataset
