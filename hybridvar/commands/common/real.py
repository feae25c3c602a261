"""Real reports for a model in JAX: the files of each cycle, placed on its forecast, and what became of them."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from hybridvar.arrays import Array, random_stream
from hybridvar.assimilation.analysis import Analysis
from hybridvar.assimilation.departures import Forecast
from hybridvar.assimilation.scheme import Scheme
from hybridvar.assimilation.soundness import Evidence, doubts_about
from hybridvar.commands.common.analysed import feedback_of
from hybridvar.commands.common.cycles import files_at, require_reports
from hybridvar.commands.common.inputs import Inputs
from hybridvar.commands.common.reading import date_of
from hybridvar.commands.common.states import read_onto
from hybridvar.commands.summaries.doubts import with_doubts
from hybridvar.config import Config, variant
from hybridvar.covariance import draw
from hybridvar.cycling.experiment import Experiment
from hybridvar.cycling.source import Reports, climate_states
from hybridvar.diagnostics.scores import Scores
from hybridvar.errors import InputError, concerning, quietly, warn
from hybridvar.factories.experiment import build_experiment
from hybridvar.factories.models import cycled_model, start_of
from hybridvar.factories.operators import observables_of
from hybridvar.filters.rescaling import centred, clip
from hybridvar.io.fields.datasets import time_of
from hybridvar.io.fields.layout import Layout
from hybridvar.io.observations.selection import has_times
from hybridvar.io.observations.tables import Table
from hybridvar.io.paths import is_dated
from hybridvar.io.times import show_time
from hybridvar.observations import Observations
from hybridvar.observations.batch import REJECTED


class RealReports:
    """It is both the `Source` and the `Scorer` of its experiment."""

    scheme: Scheme  # of that experiment, by which each cycle is judged

    def __init__(self, config: Config) -> None:
        assert config.cycling is not None
        self.config, self.seed, self.slots = config, config.cycling.seed, config.cycling.slots
        self.model, self.start = cycled_model(config), start_of(config)
        if self.model.nest is not None:
            raise InputError("a model with a host cannot be used with observations.files: only a truth can drive it.")
        if self.model.seconds % 60:
            raise InputError(f"the model's cycle of {self.model.hours:g} h must be a whole number of minutes.")
        self.observables = observables_of(config, self.model.space)
        self.layout = Layout.of_model(self.model.space, self.model.orography)
        self.leads = self.model.hours * (1 + np.arange(config.cycling.forecast_cycles))
        require_reports(config, [time for done in range(config.cycling.cycles) for time in self._times(done + 1)])
        self._said: set[str] = set()

    def time(self, cycle: float) -> np.datetime64:
        """At the end of this many cycles."""
        return np.datetime64(round(self.start + cycle * self.model.seconds), "s")

    def _times(self, cycle: int) -> list[np.datetime64]:
        """At the end of each slot."""
        return [self.time(cycle - 1 + slot / self.slots) for slot in range(1, self.slots + 1)]

    @cached_property
    def given(self) -> tuple[Array | None, Array | None]:
        """The first background and perturbations, as far as `input` has them."""
        if not self.config.input:
            return None, None
        with concerning("input"):
            layout, state, perturbations = read_onto(self.model.space, Inputs(self.config))
            if layout.mask is not None:
                raise InputError("has missing values, and a model needs a whole state.")
        if (valid := time_of(layout.background)) is not None and valid != self.time(0):
            warn(f"The first state is valid at {show_time(valid)}, and is taken for that of cycling.start.")
        return state, perturbations

    def _perturbations(self, scheme: Scheme, members: int, error: float | None) -> Array:
        if (own := self.given[1]) is not None:
            if len(own) < members:
                raise InputError(f"cycling.members: input.ensemble has only {len(own)}.")
            return own[np.sort(random_stream(self.seed, "start").permutation(len(own))[:members])]
        if error is not None:
            return error * np.stack(climate_states(self.model, members, self.seed, self.start))
        assert scheme.unweighted_static is not None
        return draw(scheme.unweighted_static, (random_stream(self.seed, "start", member) for member in range(members)))

    def first(self, scheme: Scheme, members: int, error: float | None) -> tuple[None, Array]:
        if (control := self.given[0]) is None:  # a cold start, which knows only the model's climate
            climate = np.stack(climate_states(self.model, max(members, 10), self.seed, self.start))
            control, own = climate.mean(axis=0), climate[:members]
        else:
            own = self._perturbations(scheme, members, error) if members else control[None][:0]
        states = np.vstack([[control], control + centred(own) if members else own])
        clip(states, *scheme.bounds, None)
        return None, states

    def truths(self, truth: Array | None, times: Sequence[float]) -> list[Array]:
        return []

    @contextmanager
    def _in_the_cycle(self, time: np.datetime64) -> Iterator[None]:
        """A warning is given in the first cycle that calls for it, and not again with other counts."""
        with concerning(f"in the cycle at {show_time(time)}"), quietly() as said:
            yield
        for message in said:
            if (kind := re.sub(r"\d+", "", message)) not in self._said:
                self._said.add(kind)
                warn(f"From {show_time(time)}: {message}")

    def _read(self, paths: Sequence[Path]) -> list[Table]:
        return Inputs(self.config, None, {"observations": paths}).tables() if paths else []

    @cached_property
    def _undated(self) -> list[Table]:
        """They are read once, for all cycles."""
        tables = self._read([path for path in self.config.observations.files or () if not is_dated(path)])
        for table in tables:
            if len(table.rows) and not has_times(table.rows):
                raise InputError(f"{table.label}: needs a 'time' column, or a date pattern in its path.")
            if len(table.rows) and (count := table.rows["time"].isna().sum()):
                warn(f"{table.label}: {count} rows have no time, and are left out.")
        return tables

    def _tables(self, cycle: int) -> list[Table]:
        """The rows that are nearest to the slots of this cycle. A row without a time has that of its file's name."""
        paths, tables = [path for path in self.config.observations.files or () if is_dated(path)], list(self._undated)
        seen: set[Path] = set()
        for time in self._times(cycle):
            found = [path for path in files_at(paths, time)[0] if path not in seen]
            seen.update(found)
            for table in self._read(found):
                stamps = table.rows["time"].fillna(time) if "time" in table.rows else time
                tables.append(replace(table, rows=table.rows.assign(time=stamps)))
        first, last = (self.time(cycle - back + 0.5 / self.slots) for back in (1, 0))
        return [
            replace(table, rows=table.rows[table.rows["time"].between(first, last, "left")].reset_index(drop=True))
            for table in tables
            if len(table.rows)
        ]

    def observe(self, cycle: int, truths: list[Array], prior: Forecast, slot: int) -> Reports:
        """Their origin is their `Date`, and their corrections for the height of stations."""
        now, times, keys = self.time(cycle - 1 + slot / self.slots), self._times(cycle), self.config.observations
        with self._in_the_cycle(times[-1]):
            tables = [table for table in self._tables(cycle) if len(table.rows)]
            layout, inputs = self.layout.at(now, prior.background), Inputs(self.config, in_series=True)
            date = date_of(inputs, tables, layout, prior, times if self.slots > 1 else [])
            keys = keys.model_copy(update={"window": keys.window or (f"{self.model.seconds} s" if tables else None)})
            reports, correction = date.corrected(keys)
        if self.slots == 1 or not tables:
            for path in files_at(keys.files or (), times[-1])[1]:
                warn(f"There is no {path}.")
        return Reports(replace(reports, slot=reports.slot + 1), (date, correction))

    def verifying(self, cycle: int, lead: int, truth: Array | None, prior: Forecast) -> Observations:
        said = set(self._said)  # the cycle itself will warn of what is wrong with them
        with quietly():
            reports = self.observe(cycle + lead, [], prior, self.slots).observations
        self._said = said
        return reports[np.flatnonzero(reports.slot == self.slots)]

    def labels(self) -> tuple[dict[str, Any], dict[str, str]]:
        return {}, {}

    def __call__(
        self, cycle: int, truths: list[Array], chain: Array, prior: Forecast, analysis: Analysis, given: Reports
    ) -> tuple[Scores, xr.Dataset]:
        (date, correction), status = given.origin, analysis.departures.status
        forecasts = {lead: chain[number] if number < cycle else None for number, lead in enumerate(self.leads)}
        feedback = feedback_of(replace(date, forecasts=forecasts), given.observations, correction, analysis)
        for column in feedback.data_vars.values():  # which takes a tenth of the space
            column.encoding |= {"zlib": True, "complevel": 1} | ({"dtype": "S1"} if column.dtype.kind in "UO" else {})
        evidence = Evidence(self.scheme, analysis, analysis.state, analysis.state - prior.background)
        return {"rejected": ((), np.isin(status, REJECTED).sum())}, with_doubts(feedback, doubts_about(evidence))


def experiment_of(config: Config, quiet: bool = False) -> Experiment:
    """A twin experiment, or a run on real reports."""
    if not (config.model and config.cycling and config.observations.files):
        return build_experiment(config, quiet)
    source, keys = RealReports(config), config.cycling
    background, perturbations = source.given
    if "initial_error" in keys.changed() and (background is None or perturbations is not None):
        warn("cycling.initial_error has no effect: on real reports it only sizes the members around input.background.")
    if perturbations is not None and keys.members is None and config.traits.has_members:
        config = variant(config, {"cycling.members": len(perturbations)})
    experiment = build_experiment(config, quiet, (source, source))
    source.scheme = experiment.scheme
    return experiment
