"""Gather the configuration and the data that a command starts from, out of files or out of memory."""

import hashlib
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from hybridvar.arrays import Array
from hybridvar.assimilation.forecast import Forecast
from hybridvar.config import Config, Source, is_generated, load, variant
from hybridvar.config.covariances import Static
from hybridvar.config.input import InputKeys
from hybridvar.config.values import as_list
from hybridvar.errors import InputError, concerning, suggest, warn
from hybridvar.factories.maps import with_maps
from hybridvar.factories.radar import superobbing
from hybridvar.factories.transforms import transforms_of
from hybridvar.factories.user_code import called, chosen
from hybridvar.io.fields.contents import Request
from hybridvar.io.fields.datasets import open_fields, time_of
from hybridvar.io.fields.features import read_feature
from hybridvar.io.fields.layout import Layout
from hybridvar.io.fields.members import Ensemble, Opener, conform, open_ensemble
from hybridvar.io.fields.other_grids import on_other_grids, read_coarse, read_host, with_features
from hybridvar.io.fields.state import read_fields
from hybridvar.io.observations.opening import ReadingOptions, open_table
from hybridvar.io.observations.optional import find_optional, open_optional
from hybridvar.io.observations.tables import SourceTable
from hybridvar.io.observations.terrain import read_orography
from hybridvar.io.paths import any_date, dated, expand, is_dated
from hybridvar.io.store.covariance import STATIC, calibrated_variables, open_covariance
from hybridvar.io.times import model_time

PathLike = str | os.PathLike[str]
Fields = PathLike | xr.Dataset | xr.DataArray
Table: TypeAlias = PathLike | pd.DataFrame | xr.Dataset

NO_SPREAD = "The members are identical, so the ensemble has no spread and adds nothing to the analysis."
# The section and the key of the configuration that each data argument replaces.
_KEYS = {
    "ensemble": ("input", "ensemble"),
    "background": ("input", "background"),
    "observations": ("observations", "files"),
}


def _listed(value: Any) -> list[Any]:
    """Return one value or several as a list, which is empty for None."""
    return [] if value is None else as_list(value)


def _in_memory(value: Any) -> bool:
    """Return whether an input is, or has among its entries, an xarray or pandas object."""
    return any(isinstance(entry, xr.Dataset | xr.DataArray | pd.DataFrame) for entry in _listed(value))


def _without_objects(source: Mapping[str, Any], arguments: dict[str, Any]) -> dict[str, Any]:
    """Return the mapping without the data objects that stand in its keys. They fill the `arguments` that are None."""
    source = dict(source)
    for name, (section, key) in _KEYS.items():
        keys = source.get(section)
        if isinstance(keys, Mapping) and _in_memory(keys.get(key)):
            if arguments.get(name) is None:
                arguments[name] = keys[key]
            source[section] = {**keys, key: None}
    return source


def _as_setting(name: str, value: Any) -> Path | list[Path] | None:
    """Return the paths of a data argument as its key in the configuration holds them."""
    if not all(isinstance(entry, str | os.PathLike) for entry in _listed(value)):
        raise InputError(f"{name} must be paths, or xarray or pandas objects, not {type(value).__name__}.")
    paths = [Path(entry).absolute() for entry in _listed(value)]
    return paths[0] if paths and name == "background" else paths


def _as_source(name: str, entry: Any) -> Any:
    """Return an object as the readers take it: a table for the observations, and a Dataset for fields."""
    if isinstance(entry, xr.DataArray):
        if entry.name is None:
            raise InputError(f"{name}: the DataArray needs a name.")
        entry = entry.to_dataset()
    if isinstance(entry, xr.Dataset) and name == "observations":
        return entry.to_dataframe().reset_index(drop=not entry.indexes)
    if isinstance(entry, pd.DataFrame) and name != "observations":
        raise InputError(f"{name} must be a path or an xarray Dataset, not a table.")
    return entry


def _require_coordinates(selection: Iterable[str], datasets: Sequence[xr.Dataset | None]) -> None:
    """Refuse a name in `input.select` that is a dimension or a coordinate of none of the datasets."""
    known: set[str] = set()
    for dataset in datasets:
        if dataset is not None:
            known.update(map(str, (*dataset.dims, *dataset.coords)))
    for name in selection:
        if name not in known:
            raise InputError(f"input.select: the fields have no coordinate '{name}'. {suggest(name, sorted(known))}")


@dataclass(frozen=True)
class Inputs:
    """Inputs holds a configuration with any data that were passed in memory, and opens what the two name.

    The name of an input is "ensemble", "background" or "observations".
    """

    config: Config
    source: Path | None = None  # the configuration file
    data: Mapping[str, Sequence[Any]] = field(default_factory=dict)  # what was passed in memory, in place of files
    in_series: bool = False  # whether a report on the late edge of the window belongs to the next date
    forecasts: Mapping[float, Path | None] | None = None  # in a run: earlier ones that are valid now, by lead time in h
    bad_stations: Sequence[tuple[str, str]] = ()  # in a routine: each excluded station, with the variable

    @classmethod
    def gather(cls, source: Source, settings: Iterable[str], **arguments: Any) -> "Inputs":
        """Load the configuration. An argument replaces its key; objects may also stand in a mapping's keys."""
        if isinstance(source, Mapping):
            source = _without_objects(source, arguments)
        config = load(source, settings)
        data = {}
        for name, value in arguments.items():
            if value is None:
                continue
            if config.model:
                raise InputError(
                    f"{name} cannot be given for a cycling configuration, which stores all that it needs to resume. "
                    f"Write a file, and give its path as {'.'.join(_KEYS[name])}."
                )
            config.input = config.input or InputKeys()
            if _in_memory(value):
                data[name] = _listed(value)
            section, key = _KEYS[name]
            setattr(getattr(config, section), key, None if name in data else _as_setting(name, value))
        return cls(config, None if isinstance(source, Mapping) else Path(source), data)

    def _configured(self, name: str) -> list[Any]:
        """Return the paths that the configuration gives for one input, with their patterns unexpanded."""
        section, key = _KEYS[name]
        return _listed(getattr(getattr(self.config, section), key, None))

    def varied(self, settings: Mapping[str, Any]) -> "Inputs":
        """Return the inputs with these dotted keys of the configuration replaced."""
        return replace(self, config=variant(self.config, settings))

    @property
    def keys(self) -> InputKeys:
        """Return the configuration's section `input`, or its defaults."""
        return self.config.input or InputKeys()

    @property
    def has_fields_in_memory(self) -> bool:
        """Return whether the ensemble or the background was passed as an object, and not as files."""
        return "ensemble" in self.data or "background" in self.data

    def sources(self, name: str) -> list[Any]:
        """Return the objects of one input, or the files that its paths match at the configured time."""
        sources: list[Any] = []
        for entry in self.data.get(name) or self._configured(name):
            if isinstance(entry, str | os.PathLike):
                with concerning(".".join(_KEYS[name])):
                    sources += expand([dated(Path(entry), self.time)])
            else:
                sources.append(_as_source(name, entry))
        return sources

    @property
    def time(self) -> str | None:
        """Return `input.time` as it is written."""
        return self.keys.time

    @property
    def valid(self) -> np.datetime64 | None:
        """Return `input.time` as a time."""
        return model_time(self.time) if self.time else None

    def opener(self, plain: Opener = open_fields) -> Opener:
        """Return a function that opens fields as `plain` does, with the configuration's selection and mesh."""
        return partial(plain, select=self.keys.select, mesh=self.keys.mesh)

    def is_dated(self, name: str) -> bool:
        """Return whether an input's path has a date pattern."""
        paths = self.config.observations.paths if name == "observations" else self._configured(name)
        return any(map(is_dated, paths))

    def _patterns(self) -> list[Any]:
        """Return every path that the configuration names, unexpanded."""
        config = self.config
        host = config.perturbations.host
        static_file = config.static.file
        bias = config.observations.bias
        entries: list[Any] = [
            *map(self._configured, _KEYS),
            config.observations.optional,
            host and host.ensemble,
            *((config.calibration and config.calibration.forecasts) or ()),
            self.keys.mesh,
            config.truth and config.truth.file,
            config.host and config.host.file,
            static_file,
            static_file and static_file / STATIC,
            config.perturbations.departures,
            config.model_error and config.model_error.file,
            bias and bias.file,
            *(entry.file for entry in config.observations.correlations.values()),
            *(field_map.file for _, _, field_map in config.maps()),
        ]
        return [path for entry in entries for path in _listed(entry)]

    def files(self, times: Sequence[str] | None = None) -> list[Path]:
        """Return every file that the configuration names, at these `times` if given. Results must not replace them."""
        config = self.config
        files = [self.source] if self.source and not is_generated(self.source) else []
        has_other_times = bool(config.time_shift or self.keys.times)
        for path in self._patterns():
            is_series = has_other_times or (config.cycling and path in config.observations.paths)
            for time in times if times and is_dated(path) else [self.time]:
                with suppress(InputError):  # a missing file is reported by the command that needs it
                    files += expand([any_date(path) if is_series else dated(path, time)])
        return files

    def stamps(self, times: Sequence[str] | None = None) -> list[tuple[int, int]]:
        """Return the size and the time of change of every file that a result depends on, the user's code included."""
        modules = [section.folder / f"{name.partition(':')[0]}.py" for section, name in self.config.user_functions()]
        statuses = [path.stat() for path in self.files(times) + modules if path.is_file()]
        return [(status.st_size, status.st_mtime_ns) for status in statuses]

    def data_digest(self) -> str:
        """Return a hash of the values that were passed in memory."""
        digest = hashlib.sha256()
        for name in self.data:
            for source in self.sources(name):
                if isinstance(source, Path):
                    continue
                arrays = source if isinstance(source, pd.DataFrame) else source.variables
                for _, values in arrays.items():
                    digest.update(pd.util.hash_array(np.ravel(values.to_numpy())).tobytes())
        return digest.hexdigest()

    def reading(self) -> ReadingOptions:
        """Return how the observations are to be read, with the user's reader if one is configured."""
        keys = self.config.observations
        with concerning("observations.reader"):
            reader = partial(called, chosen(keys.reader, {}, keys.folder)) if keys.reader else None
        return ReadingOptions(keys.units, keys.encoding, reader, radar=superobbing(keys.radar))

    def tables(self) -> list[SourceTable]:
        """Read each source of observations, and those of the optional files that can be read."""
        reading = self.reading()
        sources = self.sources("observations")
        required = [open_table(source, reading) for source in sources]
        with concerning("observations.optional"):
            patterns = [dated(path, self.time) for path in self.config.observations.optional or ()]
        taken = [source for source in sources if isinstance(source, Path)]
        return required + open_optional(find_optional(patterns, taken), reading)

    def request(self, observed: Sequence[str], static: bool = True) -> Request:
        """Return what the readers are to choose from the fields. With `static`, the static covariance has a say."""
        keys = self.keys
        covariance = self.config.static if static else Static()
        if covariance.file:
            static_variables = calibrated_variables(open_covariance(covariance.file))
        else:
            static_variables = list(covariance.variables)
        return Request(
            variables=keys.variables,
            static=static_variables,
            balanced=covariance.balance != "none",
            observed=observed,
            roles={str(role): name for role, name in (keys.roles or {}).items()},
            periodic=keys.periodic,
            coriolis=keys.coriolis,
            winds=keys.winds,
            orography=keys.orography,
            everything=bool(covariance.function),
            reported=covariance.auto,
            maps=[field_map.field for _, _, field_map in self.config.maps() if field_map.file is None],
            transforms=transforms_of(self.config),
        )

    def host(self, layout: Layout, members: int) -> Array | None:
        """Read the host ensemble onto this layout, if there are `members` and its files are configured."""
        host = self.open_host(layout, members) if members else None
        if not host:
            return None
        with concerning("perturbations.host.ensemble"):
            return read_host(layout, host, self.request([]))

    def open_host(self, layout: Layout, members: int, opener: Opener = open_fields) -> Ensemble | None:
        """Open any host ensemble at the layout's time. It must have so many `members`."""
        keys = self.config.perturbations.host
        valid = time_of(layout.background)
        if not (keys and keys.ensemble):
            return None
        with concerning("perturbations.host.ensemble"):
            files = expand([dated(path, self.time or valid) for path in keys.ensemble])
            host = open_ensemble(files, valid, partial(self.opener(opener), strict=False))
            count = len(host.labels)
            if count != members:
                raise InputError(f"has {count} members. It needs one for each of the {members} in the ensemble.")
        return host

    def open(self, opener: Opener = open_fields) -> tuple[Ensemble | None, xr.Dataset | None]:
        """Open the ensemble and the background, of which one may be None, without reading their values."""
        members = self.sources("ensemble")
        backgrounds = self.sources("background")
        if not (members or backgrounds):
            raise InputError("there are no fields. Give input.ensemble or input.background.")
        if len(backgrounds) > 1:
            raise InputError(f"input.background: matches {len(backgrounds)} files, where one is needed.")
        time = self.valid
        opener = self.opener(opener)
        ensemble = open_ensemble(members, time, partial(opener, strict=not backgrounds)) if members else None
        background = None
        if backgrounds:
            with concerning(backgrounds[0] if isinstance(backgrounds[0], Path) else "background"):
                background = opener(backgrounds[0], time_of(ensemble.dataset) if ensemble else time, single=True)
                if ensemble and not on_other_grids(ensemble.dataset, background):
                    background = conform(background, ensemble.dataset, "the ensemble")
        _require_coordinates(self.keys.select, [ensemble.dataset if ensemble else None, background])
        return ensemble, background

    def samples(self, ensembles: Iterable[Ensemble]) -> Iterator[tuple[Layout, Array]]:
        """Yield the layout and the centred perturbations of each ensemble in turn, ordered as the first one is."""
        request = self.request([], static=False)
        first = None
        for ensemble in ensembles:
            layout, _, perturbations = read_fields(ensemble.like(first) if first else ensemble, None, request)
            first = first or ensemble
            assert perturbations is not None
            yield layout, perturbations

    @property
    def time_of_undated_fields(self) -> np.datetime64 | None:
        """Return `input.time` as the valid time of fields that state none, if it chooses their files or the reports."""
        is_used = self.config.observations.window or any(map(self.is_dated, _KEYS))
        return self.valid if is_used else None

    def warn_of_no_time(self, layout: Layout) -> None:
        """Warn if `input.time` chooses neither among the fields' times, nor among files or reports."""
        if self.time and time_of(layout.background) is None and self.time_of_undated_fields is None:
            warn("input.time is ignored: the fields have no valid time.")

    def with_features(self, layout: Layout) -> Layout:
        """Add to the layout's space the fields that a `similarity` names, and for `auto` the orography if whole."""
        names = self.config.similar_in()
        orography = None
        if "orography" in names or self.config.has_auto:
            orography = read_orography(layout, self.keys.orography)
        if self.config.has_auto and orography is not None:
            is_not_analysed = layout.mask is not None and layout.mask.all(axis=0)
            if np.all(np.isfinite(orography) | is_not_analysed):
                names.append("orography")
        features = {name: read_feature(layout, name, orography) for name in names}
        return replace(layout, space=with_features(layout.space, features)) if features else layout

    def forecast(self, observed: Sequence[str]) -> tuple[Layout, Forecast]:
        """Read the fields, and scale the perturbations. `observed` names the variables whose grid is analysed."""
        ensemble, background = self.open()
        request = self.request(observed)
        perturbations: Array | None
        if ensemble and background is not None and on_other_grids(ensemble.dataset, background):
            layout, state, perturbations = read_coarse(ensemble, background, request)
        else:
            layout, state, perturbations = read_fields(ensemble, background, request)
        self.warn_of_no_time(layout)
        mask = layout.mask
        layout = with_maps(self.config, self.with_features(layout), lambda field: None if mask is None else mask[field])
        if perturbations is not None:
            perturbations *= self.config.hybrid.ensemble_scale
            if not perturbations.any():
                warn(NO_SPREAD)
        scale = self.config.hybrid.ensemble_scale
        return layout, Forecast(state, perturbations, layout.mask, ensemble_mean=layout.ensemble_mean, scale=scale)
