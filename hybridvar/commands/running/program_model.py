"""The user's program as a `Model`: states in memory go to it as files, and come back likewise."""

import math
import shutil
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import xarray as xr

from hybridvar.arrays import Array
from hybridvar.commands.reading.inputs import Inputs
from hybridvar.commands.running.program import ProgramForecasts, require_program
from hybridvar.config import Config, variant
from hybridvar.config.twin import PROGRAM
from hybridvar.config.values import seconds
from hybridvar.errors import InputError, concerning
from hybridvar.io.fields.contents import Contents, contents_of
from hybridvar.io.fields.datasets import open_fields, time_of
from hybridvar.io.fields.layout import Layout
from hybridvar.io.fields.members import conform
from hybridvar.io.fields.state import read_contents
from hybridvar.io.observations.terrain import read_orography
from hybridvar.io.store.results import writing
from hybridvar.io.times import show_time
from hybridvar.models import Model

_WHOLE_STATE = "A program that is a model keeps only the analysed variables, so list it in input.variables."


@dataclass(frozen=True, eq=False, kw_only=True)
class ProgramModel(Model):
    """A ProgramModel is a model whose states came from files, so that its results are written like those."""

    layout: Layout  # without any time


def layout_of(model: Model) -> Layout:
    """Return the layout of a model's results: that of a program's files, or else one with CF's names."""
    if isinstance(model, ProgramModel):
        return replace(model.layout, space=model.space)
    return Layout.of_model(model.space, model.orography)


def _dates_in(dataset: xr.Dataset) -> list[str]:
    """Return the names of a dataset's variables and coordinates that hold dates."""
    return [str(name) for name, variable in dataset.variables.items() if variable.dtype.kind == "M"]


def _valid_at(dataset: xr.Dataset, time: np.datetime64) -> xr.Dataset:
    """Return a dataset with all its dates moved on, so that it is valid at this time. One without any stays so."""
    valid = time_of(dataset)
    if valid is None:
        return dataset
    moved = dataset.copy()
    for name in _dates_in(dataset):
        variable = dataset.variables[name]
        moved[name] = variable.dims, variable.values + (time - valid), variable.attrs
    return moved


def _without_dates(dataset: xr.Dataset) -> xr.Dataset:
    """Return a dataset of one time, without its dates and their dimensions."""
    dates = _dates_in(dataset)
    dimensions = {dim: 0 for name in dates for dim in dataset[name].dims if dataset.sizes[dim] == 1}
    return dataset.isel(dimensions).drop_vars(dates)


@dataclass(frozen=True)
class _Step:
    """A _Step runs the program on each of some states, in a folder that stays only if a forecast fails."""

    config: Config
    layout: Layout
    seconds: int

    def _read(self, path: Path, start: xr.Dataset, end: np.datetime64) -> Array:
        """Read the state in a forecast. Refuse one that has changed a field which the state does not hold."""
        with open_fields(path, end, single=True) as opened:
            forecast = conform(opened, start, "its input", any_time=True).load()
        for name, before in start.data_vars.items():
            is_on_grid = set(self.layout.frame.dimensions) <= set(before.dims)
            if is_on_grid and name in forecast and name not in self.layout.space.names:
                after = forecast[name].variable.squeeze()
                if not np.allclose(after.transpose(*before.squeeze().dims), before.squeeze(), 1e-6, 0, equal_nan=True):
                    raise InputError(f"the program changes '{name}'. {_WHOLE_STATE}")
        return np.array(self.layout.by_level(forecast), float)

    def __call__(self, states: Array, time: float = 0.0) -> Array:
        """Forecast states (members, fields, ny, nx) from a time. The first is called the control."""
        keys = self.config.forecast
        assert keys is not None
        start = np.datetime64(round(time), "s")
        end = start + np.timedelta64(self.seconds, "s")
        names = ["control", *(f"member{number:03d}" for number in range(len(states) - 1))]
        starts = {name: _valid_at(self.layout.state(state), start) for name, state in zip(names, states, strict=True)}
        shared = keys.folder if self.config.parallel.scheduler else None  # which a cluster's workers see too
        with writing(shared or Path(tempfile.gettempdir())):
            folder = Path(tempfile.mkdtemp(prefix="forecasts-", dir=shared))
        program = ProgramForecasts(keys, folder, start, end)
        program.run(starts, self.config.parallel, analysed=self.layout.space.names)
        try:
            return np.stack([self._read(program.path(name), starts[name], end) for name in names])
        finally:
            shutil.rmtree(folder, ignore_errors=True)


def _require_whole_state(contents: Contents, layout: Layout) -> None:
    """Refuse first fields that a state in memory cannot stand for."""
    if layout.mask is not None:
        raise InputError("has missing values, and a model needs a whole state.")
    for name in contents.names:
        if name not in layout.space.names and contents.is_on_grid(name) and contents.differs_between_members(name):
            raise InputError(f"'{name}' differs between the members. {_WHOLE_STATE}")
    valid = time_of(layout.background)
    if valid is not None:
        later = valid + np.timedelta64(1, "D")
        if time_of(open_fields(_valid_at(layout.background, later), None)) != later:
            raise InputError("has its date in a form of its model's own, and a program that is a model needs CF's.")


def _steps_in_a_cycle(config: Config, interval: float) -> int:
    """Return the fewest equal runs of the program that stop at every slot, and at any shifted time."""
    assert config.cycling is not None
    slot = interval / config.cycling.slots
    if slot % 1:
        raise InputError("forecast.interval: each of its cycling.slots must be a whole number of seconds.")
    return round(interval) // math.gcd(round(slot), round(config.time_shift or 0))


def _program_model(config: Config) -> tuple[ProgramModel, np.datetime64 | None]:
    """Return the program as a model of the fields under `input`, and the time at which those are valid."""
    keys = config.forecast
    assert keys is not None and config.cycling is not None
    require_program(keys)
    inputs = Inputs(config)
    with concerning("input"):
        request = replace(inputs.request([]), everything=True, transforms={})
        contents = contents_of(*inputs.open(), request)
        layout, background, perturbations = read_contents(contents, request)
        _require_whole_state(contents, layout)
    if perturbations is None and not (config.truth or config.observations.paths):
        raise InputError("a program's own truth is drawn like its first members. Give input.ensemble, or a 'truth'.")
    layout = replace(layout, background=layout.background.load(), ensemble=None)

    def initial(rng: np.random.Generator) -> Array:
        if perturbations is None:
            return background
        weights = rng.standard_normal(len(perturbations)) / np.sqrt(len(perturbations) - 1)
        return background + np.tensordot(weights, perturbations, 1)

    interval = seconds(keys.interval)
    steps = _steps_in_a_cycle(config, interval)
    valid = time_of(layout.background)
    model = ProgramModel(
        layout.space,
        _Step(config, layout, round(interval) // steps),
        initial,
        steps=steps,
        hours=interval / 3600,
        settle=0,
        dated=valid is not None or config.cycling.start is not None,
        orography=read_orography(layout, inputs.keys.orography),
        traced=False,
        batched=True,
        layout=replace(layout, background=_without_dates(layout.background)),
    )
    return model, valid


def with_program(config: Config) -> Config:
    """Return the configuration with its program built, if that is its model. The run starts when `input` is valid."""
    if not (config.model and config.model.name == PROGRAM and config.cycling) or config.model.given:
        return config
    model, valid = _program_model(config)
    start = config.cycling.start or (None if valid is None else show_time(valid))
    if start is None and config.observations.paths:
        raise InputError("cycling.start: the fields have no valid time, so give their date.")
    config = variant(config, {"cycling.start": start})
    assert config.model is not None
    config.model.give(model)
    return config
