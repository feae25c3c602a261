"""Give a limited area on real reports its host, from the states under `host.file`."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache

import numpy as np

from hybridvar.arrays import Array
from hybridvar.commands.reading.states import rearrangement
from hybridvar.config import Config
from hybridvar.config.values import distance
from hybridvar.cycling.hosts import StoredBoundaries, StoredHosts, intervals_in_a_cycle, with_queue_as_host
from hybridvar.errors import InputError, concerning, warn
from hybridvar.filters.rescaling import clip
from hybridvar.geometry import Feature, Space
from hybridvar.io.fields.host_file import HostFile
from hybridvar.io.observations.terrain import read_orography
from hybridvar.io.times import show_time
from hybridvar.models import Model
from hybridvar.models.from_host import from_host

Conversion = Callable[[Array], Array]


def _shown(time: float) -> str:
    """Write seconds since 1970 as a date."""
    return show_time(np.datetime64(round(time), "s"))


def _onto_area(file: HostFile, model: Model) -> Conversion:
    """Return the function from the file's states to the area's. They may be its host's, its own, or on any grid."""
    file_space = file.layout.space
    if nest := model.nest:
        with suppress(InputError):
            onto_host = rearrangement(file_space, nest.host.space)
            return lambda states: np.asarray(nest.cut(onto_host(states)))
    with suppress(InputError):
        return rearrangement(file_space, model.space)
    orography = read_orography(file.layout, None)
    if orography is not None:
        file_space = replace(file_space, features={"orography": Feature(orography, "m")})
    elif "ps" in model.space.roles and model.orography is not None:
        raise InputError("has no orography, which is needed to bring its surface pressure to the model's ground.")
    return from_host(file_space, model.space)


def _reader(file: HostFile, convert: Conversion, space: Space) -> Callable[[int, int, bool], Array]:
    """Return the function that reads the control and the members as states of a space, within its bounds."""

    @lru_cache(maxsize=3)
    def states(rank: int, members: int, as_forecast: bool) -> Array:
        converted = np.array(convert(file.states(rank, members, as_forecast)))
        clip(converted, *space.bounds, None)
        return converted

    return states


def _relaxation(config: Config, model: Model) -> Array:
    """Return the share of the stored boundaries that the model takes after each step."""
    assert config.host is not None
    grid = model.space.grid
    if config.host.width is None:
        if model.nest is None:
            raise InputError("the model has no zone of its own in which it is relaxed, so give one, such as 800 km.")
        return model.nest.weight
    weight = grid.boundary_weight(distance(config.host.width, grid)) ** 3
    if not weight.any():
        raise InputError("the model's grid has no lateral boundary.")
    return weight


def _require_members(config: Config, file: HostFile) -> None:
    """Refuse a file with too few members. One with none may drive them all, if they start apart."""
    assert config.cycling is not None
    members = (config.cycling.members or 0) if config.traits.has_members else 0
    if 0 < file.members < members:
        raise InputError(f"has only {file.members} members, and cycling.members is {members}.")
    if members > 1 and not file.members:
        if not config.input:
            raise InputError("has no members to start the area's from. Keep the host's members, or give 'input'.")
        warn("host.file has no members, so all share one host, and their spread vanishes towards the boundary.")


def open_host_file(config: Config, model: Model) -> HostFile | None:
    """Open any `host.file`. Refuse a model with a host but no file, and a host model that is asked for but absent."""
    keys = config.host
    if keys is None or keys.file is None:
        if model.nest is not None:
            raise InputError(
                "a model with a host needs host.file with observations.files, since there is no truth to drive that "
                "host. Cycle the host first, with cycling.keep: [analysis, background, members]."
            )
        return None
    if model.nest is None and keys.boundaries == "model":
        raise InputError("host.boundaries: the model has no host of its own to run. Give 'file', and a host.width.")
    space = model.outermost.space
    with concerning("host.file"), concerning(keys.file):
        file = HostFile(keys.file, space.names, periodic=space.grid.x.periodic and space.grid.earth is None)
        _require_members(config, file)
    return file


def hosted(config: Config, model: Model, file: HostFile, start: float) -> tuple[Model, StoredHosts]:
    """Return the model as a run from `start` steps it, and the stored states that drive it."""
    cycling = config.cycling
    assert config.host is not None and cycling is not None
    end = start + cycling.cycles * model.seconds
    first, last = file.times[[0, -1]]
    held = f"It holds {len(file.times)}, from {_shown(first)} to {_shown(last)}."
    if config.host.boundaries == "model":
        space = model.outermost.space
        with concerning("host.file"):
            hosts = StoredHosts(times=file.times, states=_reader(file, rearrangement(file.layout.space, space), space))
            if hosts.at(start, 0) is None:
                raise InputError(f"has no state at cycling.start, {_shown(start)}. {held}")
        if last < end - model.seconds:
            warn(f"host.file ends at {_shown(last)}, and from then on the host runs free.")
        return model, hosts

    with concerning("host.file"):
        if first > start or last < end:
            raise InputError(f"needs states from {_shown(start)} to {_shown(end)}. {held}")
        states = _reader(file, _onto_area(file, model), model.space)
    with concerning("host.width"):
        weight = _relaxation(config, model)
    intervals = intervals_in_a_cycle(model, cycling.slots, file.times[file.times >= start] - start)
    boundaries = StoredBoundaries(times=file.times, states=states, seconds=model.seconds, intervals=intervals)
    return with_queue_as_host(model, weight, intervals), boundaries
