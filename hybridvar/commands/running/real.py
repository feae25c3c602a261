"""Feed a model with real reports: read each cycle's files, place them on its forecast, and score them."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from hybridvar.arrays import Array
from hybridvar.assimilation.analysis import Analysis
from hybridvar.assimilation.forecast import Forecast
from hybridvar.assimilation.scheme import Scheme
from hybridvar.assimilation.soundness import Evidence, doubts_about
from hybridvar.commands.reading.date import date_of
from hybridvar.commands.reading.inputs import Inputs
from hybridvar.commands.reading.states import read_onto
from hybridvar.commands.results.analysed import feedback_of
from hybridvar.commands.running.cycles import files_at, require_reports
from hybridvar.commands.running.hosts import hosted, open_host_file
from hybridvar.commands.running.program_model import layout_of, with_program
from hybridvar.commands.summaries.doubts import with_doubts
from hybridvar.config import Config, variant
from hybridvar.cycling.experiment import Experiment
from hybridvar.cycling.first_states import GivenStates, around
from hybridvar.cycling.hosts import StoredHosts
from hybridvar.cycling.source import CycleReports, climate_states
from hybridvar.diagnostics.scores import Scores
from hybridvar.errors import InputError, concerning, quietly, warn
from hybridvar.factories.experiment import build_experiment
from hybridvar.factories.models import cycled_model, start_of
from hybridvar.factories.operators import observables_of
from hybridvar.io.fields.datasets import time_of
from hybridvar.io.observations.opening import open_table
from hybridvar.io.observations.optional import find_optional, open_optional, without_unusable
from hybridvar.io.observations.tables import SourceTable
from hybridvar.io.observations.timing import has_times
from hybridvar.io.paths import dated, expand, is_dated
from hybridvar.io.times import show_time
from hybridvar.models import Model
from hybridvar.observations import Observations
from hybridvar.observations.batch import REJECTED

_FEWEST_CLIMATE_STATES = 10  # whose mean is the background of a cold start


def _require_times(tables: Sequence[SourceTable]) -> None:
    """Refuse a table whose reports have no time, and so belong to no cycle."""
    for table in tables:
        if len(table.rows) and not has_times(table.rows):
            raise InputError(f"{table.label}: needs a 'time' column, or a date pattern in its path.")


class RealReports:
    """RealReports is both the `Source` and the `Scorer` of an experiment on real reports, which has no truth."""

    scheme: Scheme  # of that experiment, by which each cycle is judged

    def __init__(self, config: Config) -> None:
        cycling = config.cycling
        assert cycling is not None
        self.config = config
        self.seed = cycling.seed
        self.slots = cycling.slots
        self.start = start_of(config)
        model = cycled_model(config)
        self.hosts: StoredHosts | None = None
        if host_file := open_host_file(config, model):
            model, self.hosts = hosted(config, model, host_file, self.start)
        self.model = model.seeded(self.seed, "noise")
        if self.model.seconds % 60:
            raise InputError(f"the model's cycle of {self.model.hours:g} h must be a whole number of minutes.")
        self.observables = observables_of(config, self.model.space)
        self.layout = layout_of(self.model)
        self.leads = self.model.hours * (1 + np.arange(cycling.forecast_cycles))
        all_times = []
        for cycle in range(1, cycling.cycles + 1):
            all_times += self._slot_times(cycle)
        require_reports(config, all_times)
        self._warned: set[str] = set()  # the warnings that were given, without their numbers

    def time(self, cycle: float) -> np.datetime64:
        """Return the time at the end of this many cycles."""
        return np.datetime64(round(self.start + cycle * self.model.seconds), "s")

    def _slot_times(self, cycle: int) -> list[np.datetime64]:
        """Return the time at the end of each slot of a cycle."""
        return [self.time(cycle - 1 + slot / self.slots) for slot in range(1, self.slots + 1)]

    def first(self, scheme: Scheme, members: int, error: float | None) -> tuple[None, Array]:
        """Return no truth, and the host's first states, or those of a cold start, which knows only the climate."""
        if self.hosts:
            first_hosts = self.hosts.at(self.start, members)
            assert first_hosts is not None
            return None, first_hosts
        climate = np.stack(climate_states(self.model, max(members, _FEWEST_CLIMATE_STATES), self.seed, self.start))
        return None, around(climate.mean(axis=0), climate[:members] if members else None, scheme)

    def truths(self, truth: Array | None, times: Sequence[float]) -> list[Array]:
        """Return no states, since the truth is unknown."""
        return []

    @contextmanager
    def _in_the_cycle(self, time: np.datetime64) -> Iterator[None]:
        """Name the cycle in errors and warnings. A warning is given once, and not again with other counts."""
        with concerning(f"in the cycle at {show_time(time)}"), quietly() as messages:
            yield
        for message in messages:
            kind = re.sub(r"\d+", "", message)
            if kind not in self._warned:
                self._warned.add(kind)
                warn(f"From {show_time(time)}: {message}")

    def _read(self, required: Sequence[Path], optional: Sequence[Path]) -> list[SourceTable]:
        """Read these files of reports."""
        reading = Inputs(self.config).reading()
        return [open_table(path, reading) for path in required] + open_optional(optional, reading)

    @cached_property
    def _undated_tables(self) -> list[SourceTable]:
        """Read the files whose path has no date pattern, once for all cycles."""
        settings = self.config.observations
        with concerning("observations.files"):
            required = expand([path for path in settings.files or () if not is_dated(path)])
        optional = find_optional([path for path in settings.optional or () if not is_dated(path)], required)
        tables = list(without_unusable(self._read(required, optional), _require_times))
        _require_times(tables)
        for table in tables:
            if len(table.rows) and (timeless := table.rows["time"].isna().sum()):
                warn(f"{table.label}: {timeless} rows have no time, and are left out.")
        return tables

    def _dated_tables(self, cycle: int) -> list[SourceTable]:
        """Read the files of a cycle's slots, each once. A row without a time gets that of its file's name."""
        patterns = list(filter(is_dated, self.config.observations.files or ()))
        optional_patterns = list(filter(is_dated, self.config.observations.optional or ()))
        tables = []
        already_read: set[Path] = set()
        for time in self._slot_times(cycle):
            present, _ = files_at(patterns, time)
            paths = [path for path in present if path not in already_read]
            already_read.update(paths)
            with quietly() if self.slots > 1 else nullcontext():  # most slots of a window may have no file
                optional = find_optional([dated(path, time) for path in optional_patterns], already_read)
            already_read.update(optional)
            for table in self._read(paths, optional):
                times = table.rows["time"].fillna(time) if "time" in table.rows else time
                tables.append(replace(table, rows=table.rows.assign(time=times)))
        return tables

    def _tables(self, cycle: int) -> list[SourceTable]:
        """Return the rows that are nearest to the slots of this cycle, without the tables that have none."""
        half_a_slot = 0.5 / self.slots
        first = self.time(cycle - 1 + half_a_slot)
        last = self.time(cycle + half_a_slot)
        tables = []
        for table in [*self._undated_tables, *self._dated_tables(cycle)]:
            if not len(table.rows):
                continue
            rows = table.rows[table.rows["time"].between(first, last, "left")]
            if len(rows):
                tables.append(replace(table, rows=rows.reset_index(drop=True)))
        return tables

    def observe(self, cycle: int, truths: list[Array], prior: Forecast, slot: int) -> CycleReports:
        """Place a cycle's reports on its forecast. Their origin is their `Date` and their corrections for height."""
        times = self._slot_times(cycle)
        settings = self.config.observations
        with self._in_the_cycle(times[-1]):
            tables = self._tables(cycle)
            layout = self.layout.at(self.time(cycle - 1 + slot / self.slots), prior.background)
            date = date_of(Inputs(self.config, in_series=True), tables, layout, prior, times if self.slots > 1 else [])
            if tables and not settings.window:
                settings = settings.model_copy(update={"window": f"{self.model.seconds} s"})
            reports, correction = date.corrected(settings)
        if self.slots == 1 or not tables:
            _, missing = files_at(settings.files or (), times[-1])
            for path in missing:
                warn(f"There is no {path}.")
        return CycleReports(replace(reports, slot=reports.slot + 1), (date, correction))

    def verifying(self, cycle: int, lead: int, truth: Array | None, prior: Forecast) -> Observations:
        """Return the reports at the end of the cycle that is `lead` cycles later."""
        warned = set(self._warned)  # that cycle itself will warn of what is wrong with them
        with quietly():
            reports = self.observe(cycle + lead, [], prior, self.slots).observations
        self._warned = warned
        return reports[np.flatnonzero(reports.slot == self.slots)]

    def labels(self) -> tuple[dict[str, Any], dict[str, str]]:
        """Return no labels for the history, since the scores by group come from the feedback."""
        return {}, {}

    def __call__(
        self, cycle: int, truths: list[Array], chain: Array, prior: Forecast, analysis: Analysis, given: CycleReports
    ) -> tuple[Scores, xr.Dataset]:
        """Return a cycle's count of rejected reports, and its feedback with its doubts. `chain` has its forecasts."""
        date, correction = given.origin
        forecasts = {lead: chain[number] if number < cycle else None for number, lead in enumerate(self.leads)}
        feedback = feedback_of(replace(date, forecasts=forecasts), given.observations, correction, analysis)
        _compress(feedback)
        evidence = Evidence(self.scheme, analysis, analysis.state, analysis.state - prior.background)
        rejected = np.isin(analysis.departures.status, REJECTED).sum()
        return {"rejected": ((), rejected)}, with_doubts(feedback, doubts_about(evidence))


def _compress(feedback: xr.Dataset) -> None:
    """Set the encoding of each column so that the file takes a tenth of the space."""
    for column in feedback.data_vars.values():
        column.encoding |= {"zlib": True, "complevel": 1}
        if column.dtype.kind in "UO":
            column.encoding["dtype"] = "S1"


def _given_states(config: Config, model: Model) -> GivenStates | None:
    """Read the first background and perturbations, if there is an `input`."""
    if not config.input:
        return None
    if model.nest is not None and not config.observations.paths:
        raise InputError("input cannot start a twin's model with a host, whose first states must be the host's.")
    with concerning("input"):
        layout, state, perturbations = read_onto(model.space, Inputs(config))
        if layout.mask is not None:
            raise InputError("has missing values, and a model needs a whole state.")
    draws_from_climate = perturbations is None and config.cycling and config.cycling.initial_error != "static"
    if model.nest is not None and config.traits.has_members and draws_from_climate:
        raise InputError("input: a model with a host needs input.ensemble, or cycling.initial_error: static.")
    valid = time_of(layout.background)
    has_start = config.cycling and config.cycling.start
    if valid is not None and has_start and valid != np.datetime64(round(start_of(config)), "s"):
        warn(f"The first state is valid at {show_time(valid)}, and is taken for that of cycling.start.")
    return GivenStates(state, perturbations)


def experiment_of(config: Config, quiet: bool = False) -> Experiment:
    """Build the experiment of any model: on real reports if it has their files, and else a twin."""
    config = with_program(config)
    cycling = config.cycling
    if not (config.model and cycling and (config.observations.paths or config.input)):
        return build_experiment(config, quiet)
    real = RealReports(config) if config.observations.paths else None
    given = _given_states(config, real.model if real else cycled_model(config))
    if "initial_error" in cycling.changed() and (given is None or given.perturbations is not None):
        warn("cycling.initial_error has no effect: in this run it would only size the members around input.background.")
    if given and given.perturbations is not None and cycling.members is None and config.traits.has_members:
        config = variant(config, {"cycling.members": len(given.perturbations)})
    experiment = build_experiment(config, quiet, (real, real) if real else None)
    experiment.given = given
    if real:
        real.scheme = experiment.scheme
        experiment.forecaster.stored_hosts = real.hosts
    return experiment
