"""The messages of a GRIB file at one time, as a dataset with cfgrib's names and attributes.

No message is dropped or merged with another: whatever tells two apart makes them two members or two variables.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from hybridvar.arrays import Array
from hybridvar.errors import InputError, warn
from hybridvar.io.fields.grib_messages import (
    MISSING,
    Message,
    Place,
    keys_of,
    library,
    messages_in,
    positions_of,
    values_of,
)

_HEIGHTS, _WINDS = "heightAboveGround", ("u", "v", "ws", "wdir")


@dataclass(frozen=True)
class Stack:
    """The messages of one variable, by member and level."""

    name: str
    messages: list[list[Message]]
    members: tuple[Any, ...]

    @property
    def first(self) -> Message:
        return self.messages[0][0]

    @property
    def levels(self) -> list[float]:
        return [message.level for message in self.messages[0]]


def _slot(message: Message) -> tuple[Any, ...]:
    return message.name, message.kind, message.grid, message.level, message.member


def _numbered(messages: Sequence[Message]) -> list[tuple[Message, int]]:
    """Each with its rank among the fields of its name, level and member. The longest period comes first.

    Messages with one header and other values are further members if the file is an ensemble, and else further fields.
    """
    alike: dict[Any, list[Message]] = defaultdict(list)
    for message in messages:
        alike[_slot(message), -message.minutes, message.variant].append(message)
    repeated = [group for group in alike.values() if len(group) > 1]
    if all(len({message.place.read() for message in group}) == 1 for group in repeated):
        alike, repeated = {key: group[:1] for key, group in alike.items()}, []
    are_members = 2 * len(repeated) > len(alike) or len({message.number for message in messages} - {None}) > 1
    if repeated and not are_members:
        warn(f"A GRIB file has several messages of '{repeated[0][0].name}' with one header. Each is a variable.")
    found: list[tuple[Message, int]] = []
    ranks: Counter[Any] = Counter()
    for key in sorted(alike, key=lambda key: key[1:]):
        for repeat, message in enumerate(alike[key]):
            message = replace(message, member=(*message.member, repeat * are_members))
            found.append((message, ranks[_slot(message)]))
            ranks[_slot(message)] += 1
    return found


def _stack(name: str, messages: Sequence[Message]) -> Stack:
    """Members go by their numbers, if those suffice."""
    by_number = len({(own.number, own.level) for own in messages}) == len(messages)
    table = {(own.member[: 1 if by_number else None], own.level): own for own in messages}
    members = sorted({member for member, _ in table})
    levels = sorted({level for _, level in table}, reverse=messages[0].kind[0].startswith("isobaricIn"))
    if len(table) < len(members) * len(levels):
        raise InputError(f"'{name}' is not on the same levels in every member. Is the file cut short?")
    return Stack(name, [[table[member, level] for level in levels] for member in members], tuple(members))


def _screen_apart(messages: list[Message], whole: Collection[str]) -> Iterator[tuple[str, list[Message]]]:
    """Stations measure at 2 or 10 m, so that level of a stack of heights becomes a variable such as t2m."""
    name, levels = messages[0].name, {message.level for message in messages}
    screen = 10 if name in _WINDS else 2
    if messages[0].kind[0] == _HEIGHTS and _HEIGHTS not in whole and screen in levels and len(levels) > 1:
        yield f"{name}{screen}m", [message for message in messages if message.level == screen]
        messages = [message for message in messages if message.level != screen]
    yield name, messages


def stacks_in(path: Path, time: np.datetime64 | None, whole: Collection[str] = ()) -> list[Stack]:
    """A name on several types of level stays with the pressure levels. The types in `whole` are never parted."""
    groups: dict[Any, list[Message]] = defaultdict(list)
    for message, rank in _numbered([own for own in messages_in(path) if time is None or own.valid == time]):
        groups[
            message.kind[0] != "isobaricInhPa",
            message.kind[0],
            rank,
            str(message.kind[1]).zfill(9),
            *_slot(message)[:3],
        ].append(message)
    stacks: dict[str, Stack] = {}
    for key in sorted(groups, key=lambda key: (key[:4], str(key[4:]))):
        for name, messages in _screen_apart(groups[key], whole):
            first = messages[0]
            if name in stacks:
                other = stacks[name].first
                periods = other.kind == first.kind and other.minutes != first.minutes
                name += f"_{first.minutes / 60:g}h" if periods else f"_{first.kind[0]}"
            while name in stacks:
                name += "_"
            stacks[name] = _stack(name, messages)
    if odd := [
        own.name for own in stacks.values() if len(own.members) > 1 and own.members != _members(stacks.values())
    ]:
        raise InputError(f"'{odd[0]}' has other members than the other variables. Split the file.")
    return list(stacks.values())


def _members(stacks: Collection[Stack]) -> tuple[Any, ...]:
    return max((stack.members for stack in stacks), key=len)


class _OnDisk(BackendArray):
    def __init__(self, places: Array, plane: tuple[int, ...]) -> None:
        self.places, self.shape, self.dtype = places, (*places.shape, *plane), np.dtype(np.float32)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Array:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._read)

    def _read(self, key: tuple[Any, ...]) -> Array:
        places, inside = self.places[*key[: self.places.ndim], ...], key[self.places.ndim :]
        values = np.empty(np.broadcast_to(0, self.shape)[key].shape, self.dtype)
        for at in np.ndindex(places.shape):
            place: Any = places[at]
            try:
                values[at] = values_of(place)[inside]
            except (library().CodesInternalError, IndexError, ValueError) as error:
                raise InputError(f"{place.path}: is damaged ({error}).") from None
        return values


def _attributes(stack: Stack) -> dict[str, Any]:
    from cfgrib import dataset as cf

    with stack.first.place.opened() as handle:
        of_grid = cf.GRID_TYPE_MAP.get(keys_of(handle, ["gridType"]).get("gridType"), [])
        keys = keys_of(handle, [*cf.DATA_ATTRIBUTES_KEYS, *cf.EXTRA_DATA_ATTRIBUTES_KEYS, *of_grid, "pv"])
    keys["missingValue"] = MISSING
    if stack.first.minutes:
        keys["periodInMinutes"] = stack.first.minutes
        if len({own.minutes for member in stack.messages for own in member}) > 1:
            warn(f"The members' '{stack.name}' are taken over periods of different lengths.")
    if all(own.coefficients for own in stack.messages[0]):
        keys["levelAndPv"] = np.ravel([(own.level, *own.coefficients) for own in stack.messages[0]])
    attrs = {f"GRIB_{key}": value for key, value in keys.items()}
    described = {"long_name": "name", "units": "units", "standard_name": "cfName"}
    return attrs | {name: keys[key] for name, key in described.items() if key in keys}


def _coordinates(stack: Stack, plane: tuple[str, ...], positions: Any, ensemble: bool) -> dict[str, xr.Variable]:
    from cfgrib.dataset import COORD_ATTRS

    first, found = stack.first, dict[str, tuple[Any, Any]]()
    if len(stack.members) > 1:
        numbers = [member[0].number for member in stack.messages]
        found["number"] = "number", numbers if len(set(numbers) - {None}) == len(numbers) else np.arange(len(numbers))
    elif first.number is not None and not ensemble:
        found["number"] = (), first.number
    if len({member[0].start for member in stack.messages}) == 1:
        found |= {"time": ((), first.start), "step": ((), first.valid - first.start)}
    found[first.kind[0]] = (first.kind[0], stack.levels) if len(stack.levels) > 1 else ((), first.level)
    for axis, (name, own) in enumerate(zip(("latitude", "longitude"), positions or (), strict=False)):
        found[name] = plane if own.ndim == len(plane) else plane[axis], own
    found["valid_time"] = (), first.valid
    variables = {}
    for name, (dims, values) in found.items():
        attrs = dict(
            COORD_ATTRS.get(name, {"long_name": f"original GRIB coordinate for key: level({name})", "units": "1"})
        )
        if name in ("heightAboveSea", "depthBelowSea"):
            attrs |= {"units": "m", "positive": "up" if name.startswith("height") else "down"}
        for key in ("units", "calendar", "dtype") if name in ("time", "step", "valid_time") else ():
            attrs.pop(key, None)
        variables[name] = xr.Variable(dims, np.asarray(values), attrs)
    return variables


def _free_names(dataset: xr.Dataset, array: xr.DataArray, plane: tuple[str, ...]) -> dict[str, str]:
    """For those of a variable's coordinates that clash with another's. A second grid is renamed as a whole."""
    of_grid = list(dict.fromkeys([*plane, *(name for name in ("latitude", "longitude") if name in array.coords)]))
    renamed: dict[str, str] = {}
    for names in of_grid, *([str(name)] for name in array.coords if name not in of_grid):
        count = 0
        while any(
            (new := name + f"_{count}" * bool(count)) in {*dataset.coords, *dataset.dims}
            and not np.array_equal(dataset[new].values, array[name].values)
            for name in names
        ):
            count += 1
        renamed |= {name: f"{name}_{count}" for name in names if count}
    return renamed


def open_grib(path: Path, time: np.datetime64 | None, whole: Collection[str] = ()) -> xr.Dataset:
    """Still on disk."""
    stacks = stacks_in(path, time, whole)
    with stacks[0].first.place.opened() as handle:
        keys = keys_of(handle, ["edition", "centre", "centreDescription", "subCentre"])
    attrs = {f"GRIB_{key}": value for key, value in keys.items()}
    dataset = xr.Dataset(attrs=attrs | {"Conventions": "CF-1.7", "institution": keys.get("centreDescription", "")})
    grids = {grid: positions_of(place) for grid, place in {own.first.grid: own.first.place for own in stacks}.items()}
    for stack in stacks:
        shape, positions = grids[stack.first.grid]
        plane = ("latitude", "longitude") if positions and positions[0].ndim == 1 else ("y", "x")
        plane = plane if len(shape) == 2 else ("values",)  # type: ignore[assignment]
        places = np.array([[own.place for own in member] for member in stack.messages], Place)
        leading = [dim for dim, size in zip(("number", stack.first.kind[0]), places.shape, strict=True) if size > 1]
        data = indexing.LazilyIndexedArray(_OnDisk(places.squeeze(), shape))
        coords = _coordinates(stack, plane, positions, len(_members(stacks)) > 1)
        array = xr.DataArray(xr.Variable([*leading, *plane], data, _attributes(stack)), coords)
        array = array.rename(_free_names(dataset, array, plane))
        array.encoding = {"coordinates": " ".join(map(str, array.coords))}
        dataset[stack.name] = array
    return dataset
