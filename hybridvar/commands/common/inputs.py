"""The configuration and the data that a command starts from, out of files or out of memory."""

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
from hybridvar.assimilation.departures import Forecast
from hybridvar.config import Config, Source, is_generated, load, variant
from hybridvar.config.covariances import Static
from hybridvar.config.schema import Input
from hybridvar.config.values import as_list
from hybridvar.errors import InputError, concerning, suggest, warn
from hybridvar.factories.maps import with_maps
from hybridvar.factories.user_code import called, chosen
from hybridvar.io.fields.datasets import open_fields, time_of
from hybridvar.io.fields.features import read_feature
from hybridvar.io.fields.layout import Layout
from hybridvar.io.fields.members import Ensemble, Opener, conform, open_ensemble
from hybridvar.io.fields.other_grids import on_other_grids, read_coarse, read_host, with_features
from hybridvar.io.fields.state import Request, read_fields
from hybridvar.io.observations import tables
from hybridvar.io.observations.terrain import read_orography
from hybridvar.io.paths import any_date, dated, expand, is_dated
from hybridvar.io.store.covariance import STATIC, calibrated_variables, open_covariance
from hybridvar.io.times import model_time

PathLike = str | os.PathLike[str]
Fields = PathLike | xr.Dataset | xr.DataArray
Table: TypeAlias = PathLike | pd.DataFrame | xr.Dataset

NO_SPREAD = "The members are identical, so the ensemble has no spread and adds nothing to the analysis."
_KEYS = {
    "ensemble": ("input", "ensemble"),
    "background": ("input", "background"),
    "observations": ("observations", "files"),
}


def _listed(value: Any) -> list[Any]:
    return [] if value is None else as_list(value)


def _in_memory(value: Any) -> bool:
    return any(isinstance(entry, xr.Dataset | xr.DataArray | pd.DataFrame) for entry in _listed(value))


@dataclass(frozen=True)
class Inputs:
    config: Config
    source: Path | None = None  # the configuration file
    data: Mapping[str, Sequence[Any]] = field(default_factory=dict)  # what was passed in memory, in place of files
    in_series: bool = False  # whether a report on the late edge of the window belongs to the next date
    forecasts: Mapping[float, Path | None] | None = None  # in a run: earlier ones that are valid now, by lead time in h

    @classmethod
    def gather(cls, source: Source, settings: Iterable[str], **given: Any) -> "Inputs":
        """Load the configuration. An argument replaces its key; objects may also stand in a mapping's keys."""
        if isinstance(source, Mapping):
            source = dict(source)
            for name, (section, key) in _KEYS.items():
                if isinstance(keys := source.get(section), Mapping) and _in_memory(keys.get(key)):
                    given[name] = keys[key] if given.get(name) is None else given[name]
                    source[section] = {**keys, key: None}
        config, data = load(source, settings), {}
        for name, value in given.items():
            if value is None:
                continue
            if config.model:
                raise InputError(f"{name} cannot be given for a cycling configuration, which makes its own.")
            config.input = config.input or Input()
            if _in_memory(value):
                data[name] = _listed(value)
            elif not all(isinstance(entry, str | os.PathLike) for entry in _listed(value)):
                raise InputError(f"{name} must be paths, or xarray or pandas objects, not {type(value).__name__}.")
            paths = None if name in data else [Path(entry).absolute() for entry in _listed(value)]
            section, key = _KEYS[name]
            setattr(getattr(config, section), key, paths[0] if paths and name == "background" else paths)
        return cls(config, None if isinstance(source, Mapping) else Path(source), data)

    def _configured(self, name: str) -> list[Any]:
        section, key = _KEYS[name]
        return _listed(getattr(getattr(self.config, section), key, None))

    def varied(self, settings: Mapping[str, Any]) -> "Inputs":
        return replace(self, config=variant(self.config, settings))

    @property
    def keys(self) -> Input:
        return self.config.input or Input()

    def sources(self, name: str) -> list[Any]:
        """The files or objects of one input."""
        found: list[Any] = []
        for entry in self.data.get(name) or self._configured(name):
            if isinstance(entry, xr.DataArray):
                if entry.name is None:
                    raise InputError(f"{name}: the DataArray needs a name.")
                entry = entry.to_dataset()
            if isinstance(entry, xr.Dataset) and name == "observations":
                entry = entry.to_dataframe().reset_index(drop=not entry.indexes)
            if isinstance(entry, pd.DataFrame) and name != "observations":
                raise InputError(f"{name} must be a path or an xarray Dataset, not a table.")
            with concerning(".".join(_KEYS[name])):
                is_path = isinstance(entry, str | os.PathLike)
                found += expand([dated(Path(entry), self.time)]) if is_path else [entry]
        return found

    @property
    def time(self) -> str | None:
        return self.keys.time

    @property
    def valid(self) -> np.datetime64 | None:
        return model_time(self.time) if self.time else None

    def opener(self, plain: Opener = open_fields) -> Opener:
        """With the selection and the mesh of the configuration."""
        return partial(plain, select=self.keys.select, mesh=self.keys.mesh)

    def is_dated(self, name: str) -> bool:
        """Whether an input's path has a date pattern."""
        return any(map(is_dated, self._configured(name)))

    def files(self, times: Sequence[str] | None = None) -> list[Path]:
        """Every file that the configuration names, and that results must therefore not replace."""
        config, host, calibration = self.config, self.config.perturbations.host, self.config.calibration
        named: list[Any] = list(map(self._configured, _KEYS))
        named += [host and host.ensemble, *((calibration and calibration.forecasts) or ())]
        named += [self.keys.mesh, config.static.file, config.static.file and config.static.file / STATIC]
        named += [config.perturbations.departures, config.model_error and config.model_error.file]
        named += [config.observations.bias and config.observations.bias.file]
        named += [field_map.file for _, _, field_map in config.maps()]
        found = [self.source] if self.source and not is_generated(self.source) else []
        has_other_times = bool(config.time_shift or self.keys.times)
        for path in (path for entry in named for path in _listed(entry)):
            for time in times if times and is_dated(path) else [self.time]:
                with suppress(InputError):  # a missing file is reported by the command that needs it
                    is_series = has_other_times or (config.cycling and path in (config.observations.files or ()))
                    found += expand([any_date(path) if is_series else dated(path, time)])
        return found

    def stamps(self, times: Sequence[str] | None = None) -> list[tuple[int, int]]:
        """The size and the age of every file that a result depends on, the user's code included."""
        code = [own.folder / f"{name.partition(':')[0]}.py" for own, name in self.config.own_code()]
        return [(path.stat().st_size, path.stat().st_mtime_ns) for path in self.files(times) + code if path.is_file()]

    def data_digest(self) -> str:
        """Of the values that were passed in memory."""
        digest = hashlib.sha256()
        for each in (each for name in self.data for each in self.sources(name) if not isinstance(each, Path)):
            for _, values in each.items() if isinstance(each, pd.DataFrame) else each.variables.items():
                digest.update(pd.util.hash_array(np.ravel(values.to_numpy())).tobytes())
        return digest.hexdigest()

    def tables(self) -> list[tables.Table]:
        keys = self.config.observations
        with concerning("observations.reader"):
            reader = partial(called, chosen(keys.reader, {}, keys.folder)) if keys.reader else None
        reading = tables.Reading(keys.units, keys.encoding, reader)
        return [tables.open_table(source, reading) for source in self.sources("observations")]

    def request(self, observed: Sequence[str], static: bool = True) -> Request:
        """`static` is whether the static covariance has a say in which variables are read."""
        keys, own = self.keys, self.config.static if static else Static()
        names = calibrated_variables(open_covariance(own.file)) if own.file else list(own.variables)
        roles = {str(role): name for role, name in (keys.roles or {}).items()}
        return Request(
            variables=keys.variables,
            static=names,
            balanced=own.balance != "none",
            observed=observed,
            roles=roles,
            periodic=keys.periodic,
            coriolis=keys.coriolis,
            winds=keys.winds,
            everything=bool(own.function),
            reported=own.auto,
            maps=[field_map.field for _, _, field_map in self.config.maps() if field_map.file is None],
        )

    def host(self, layout: Layout, members: int) -> Array | None:
        """The host ensemble's files, if there are any."""
        if not (members and (host := self.open_host(layout, members))):
            return None
        with concerning("perturbations.host.ensemble"):
            return read_host(layout, host, self.request([]))

    def open_host(self, layout: Layout, members: int, opener: Opener = open_fields) -> Ensemble | None:
        keys, valid = self.config.perturbations.host, time_of(layout.background)
        if not (keys and keys.ensemble):
            return None
        with concerning("perturbations.host.ensemble"):
            files = expand([dated(own, self.time or valid) for own in keys.ensemble])
            host = open_ensemble(files, valid, partial(self.opener(opener), strict=False))
            if (count := len(host.labels)) != members:
                raise InputError(f"has {count} members. It needs one for each of the {members} in the ensemble.")
        return host

    def open(self, opener: Opener = open_fields) -> tuple[Ensemble | None, xr.Dataset | None]:
        """The ensemble and the background, still on disk."""
        members, backgrounds = self.sources("ensemble"), self.sources("background")
        if not (members or backgrounds):
            raise InputError("there are no fields. Give input.ensemble or input.background.")
        if len(backgrounds) > 1:
            raise InputError(f"input.background: matches {len(backgrounds)} files, where one is needed.")
        time, opener, background = self.valid, self.opener(opener), None
        ensemble = open_ensemble(members, time, partial(opener, strict=not backgrounds)) if members else None
        if backgrounds:
            with concerning(backgrounds[0] if isinstance(backgrounds[0], Path) else "background"):
                background = opener(backgrounds[0], time_of(ensemble.dataset) if ensemble else time, single=True)
                if ensemble and not on_other_grids(ensemble.dataset, background):
                    background = conform(background, ensemble.dataset, "the ensemble")
        held = [own for own in (ensemble.dataset if ensemble else None, background) if own is not None]
        names = sorted({str(name) for own in held for name in (*own.dims, *own.coords)})
        if lacking := [key for key in self.keys.select if key not in names]:
            raise InputError(
                f"input.select: the fields have no coordinate '{lacking[0]}'. {suggest(lacking[0], names)}"
            )
        return ensemble, background

    def samples(self, ensembles: Iterable[Ensemble]) -> Iterator[tuple[Layout, Array]]:
        """The centred perturbations of each in turn, in the order of the first."""
        first, request = None, self.request([], static=False)
        for ensemble in ensembles:
            layout, _, perturbations = read_fields(ensemble.like(first) if first else ensemble, None, request)
            first = first or ensemble
            assert perturbations is not None
            yield layout, perturbations

    def warn_of_no_time(self, layout: Layout) -> None:
        if self.time and time_of(layout.background) is None and not any(map(self.is_dated, _KEYS)):
            warn("input.time is ignored: the fields have no valid time.")

    def with_features(self, layout: Layout) -> Layout:
        """Those that a `similarity` names, and for `auto` the orography, if it is whole."""
        names, orography = self.config.similar_in(), None
        if "orography" in names or self.config.has_auto:
            orography = read_orography(layout, self.keys.orography)
        if self.config.has_auto and orography is not None:
            known = np.isfinite(orography) | (layout.mask is not None and layout.mask.all(axis=0))
            names += ["orography"] * bool(known.all())
        features = {name: read_feature(layout, name, orography) for name in names}
        return replace(layout, space=with_features(layout.space, features)) if features else layout

    def forecast(self, observed: Sequence[str]) -> tuple[Layout, Forecast]:
        """Read the fields. `observed` names the variables whose grid is the one to analyse on."""
        (ensemble, background), request = self.open(), self.request(observed)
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
        return layout, Forecast(state, perturbations, layout.mask)
