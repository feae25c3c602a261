"""An analysis of files that are larger than memory.

The first pass samples the members at the reports. The second applies the analysis to one field at a time, and writes
each as it goes, into the folder in which results are set aside.
"""

import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from hybridvar.arrays import Array, Fields, one_blas_thread
from hybridvar.assimilation.analysis import Analysis, Uncertainty, assimilate_sampled
from hybridvar.assimilation.filter_gain import FilterGain
from hybridvar.assimilation.scheme import Scheme
from hybridvar.assimilation.uncertainty import uncertainty_of_filter, uncertainty_on
from hybridvar.commands.reading.date import Date
from hybridvar.commands.reading.inputs import NO_SPREAD, Inputs
from hybridvar.commands.reading.sampled import StreamedDate, open_streamed
from hybridvar.commands.reading.times import hours_after
from hybridvar.commands.results.analysed import AnalysisResult
from hybridvar.commands.results.output import Files, Record, datasets_of
from hybridvar.commands.running.parallel import graphs_on
from hybridvar.commands.storage.base import AnalysedFields
from hybridvar.config import Config
from hybridvar.diagnostics.structure import Perturbations
from hybridvar.errors import InputError, warn
from hybridvar.filters.base import CycleContext, EnsembleDepartures
from hybridvar.io.fields import wrf
from hybridvar.io.fields.layout import Layout
from hybridvar.io.fields.lazy import OnDisk, leaving_on_disk
from hybridvar.io.store.results import staging, write_file, writing_lazily
from hybridvar.observations import Observations
from hybridvar.progress import working_on
from hybridvar.streaming.analysis import Computed, ForecastOnDisk
from hybridvar.streaming.parcels import Post
from hybridvar.streaming.structure import PerturbationsOnDisk
from hybridvar.streaming.writing import Results

_UNCONVERTED = "unconverted"  # the name of a file that goes with the folder in which results are set aside


def _laid_out(date: StreamedDate, layout: Layout, results: Results) -> dict[str, xr.Dataset]:
    """Lay out the results, which are not yet computed, by their names."""
    layout = replace(layout, mask=layout.zeros)  # the results are NaN under each time's mask already
    datasets = {"analysis": layout.state(results.states[0]), "increment": layout.increment(results.states[1])}
    if results.members is not None:
        datasets["members"] = layout.members(results.members)
    if date.times:
        datasets["window"] = layout.window(results.by_time, hours_after(date.times, date.source.slot))
    return datasets


def _in_whole_members(layout: Layout) -> Layout:
    """Return the layout with all the levels of a member in one Dask chunk, so that each is converted by itself."""
    if layout.coarse:
        coarse, state_fields = layout.coarse
        return replace(layout, coarse=(_in_whole_members(coarse), state_fields))
    assert layout.ensemble is not None
    whole = {
        name: array.variable.chunk({dim: 1 if dim == layout.member else -1 for dim in array.dims})
        for name, array in layout.ensemble.data_vars.items()
        if array.chunks
    }
    return replace(layout, ensemble=layout.ensemble.assign(whole))


def _fields_in(layout: Layout, states: list[xr.Dataset]) -> OnDisk:
    """Return the fields of states that have been written, stacked, and each read when it is asked for."""
    levels = dict.fromkeys(layout.vertical.values(), 1)
    with leaving_on_disk():
        return OnDisk([field for state in states for field in layout.by_level(state.chunk(levels))])


@dataclass
class Streamed:
    """Streamed is the `Storage` that leaves the fields on the disk, and writes the results as it makes them."""

    inputs: Inputs
    reason: str  # why the analysis is streamed, as the subject of a message
    stage: Path  # where the results are written aside
    opened: ExitStack  # closes the files there
    _forecast: ForecastOnDisk | None = None  # once it has been sampled
    _written: dict[str, xr.Dataset] = field(default_factory=dict)  # by the name of the result
    _increment: Fields = field(default_factory=lambda: OnDisk([]))
    _state: Fields = field(default_factory=lambda: OnDisk([]))
    _totals: Array = field(default_factory=lambda: np.zeros(0))
    _timing: dict[str, float] = field(default_factory=dict)

    @contextmanager
    def _timed(self, step: str) -> Iterator[None]:
        """Enter the seconds that a step takes."""
        started = time.perf_counter()
        yield
        self._timing[step] = time.perf_counter() - started

    def read(self) -> Date:
        """Read the reports, and open the fields."""
        return open_streamed(self.inputs, self.reason)

    def _store(self, datasets: dict[str, xr.Dataset], *graphs: Any) -> list[Any]:
        """Write datasets of Dask arrays aside, by their names. Compute any `graphs` with them, and return those."""
        import dask

        staged = {self.stage / f"{name}.nc": dataset for name, dataset in datasets.items()}
        with writing_lazily(staged, bool(self.inputs.config.parallel.scheduler)) as writes:
            *computed, _ = dask.compute(*graphs, writes)
        return computed

    def _open(self, name: str) -> xr.Dataset:
        """Open a dataset that has been written aside."""
        path = self.stage / f"{name}.nc"
        return self.opened.enter_context(xr.open_dataset(path, decode_timedelta=False, cache=False))

    def _write_by_field(self, date: StreamedDate, results: Results) -> tuple[list[Any], Fields]:
        """Write each field into the results' files as it is made. Return the pass's sums, and the analysed fields."""
        layout = date.layout
        datasets = _laid_out(date, layout, results)
        sums = self._store(datasets, results.totals, results.moved)
        self._written = {name: self._open(name) for name in datasets}
        self._state = _fields_in(layout, [self._written["analysis"]])
        self._increment = _fields_in(layout, [self._written["increment"]])
        slots = [self._written["window"].isel(slot=slot) for slot in range(len(date.times))]
        return sums, _fields_in(layout, slots) if slots else self._state

    def _write_by_state(self, date: StreamedDate, results: Results) -> tuple[list[Any], Fields]:
        """Do what `_write_by_field` does, for WRF's files, whose variables follow from whole columns of the others.

        The fields go to a file of their own first. From there one state at a time is put into WRF's form.
        """
        unconverted = xr.Dataset({"states": (("state", "field", "y", "x"), results.states)})
        if results.members is not None:
            unconverted["members"] = ("member", "field", "members_y", "members_x"), results.members
        sums = self._store({_UNCONVERTED: unconverted}, results.totals, results.moved)
        stored = self._open(_UNCONVERTED)
        by_field = replace(results, states=stored["states"].chunk(state=1, field=1).data)
        members = stored["members"].chunk(member=1).data if "members" in stored else None
        datasets = _laid_out(date, _in_whole_members(date.layout), replace(by_field, members=members))
        for name in "analysis", "increment":  # which have the form of the input's file
            write_file(self.stage / f"{name}.nc", datasets[name].compute())
        if larger := {name: dataset for name, dataset in datasets.items() if name in ("members", "window")}:
            self._store(larger)
        self._written = {name: self._open(name) for name in datasets}
        self._state = OnDisk(by_field.states[0])
        self._increment = OnDisk(by_field.states[1])
        return sums, OnDisk([field for state in by_field.by_time for field in state])

    @working_on("Updating and writing the fields")
    def _write(self, date: StreamedDate, results: Results) -> Computed:
        """Run the second pass, write its results aside, and open them."""
        write = self._write_by_state if wrf.is_state(date.layout.background) else self._write_by_field
        with self._timed("writing"):
            (totals, increments), fields = write(date, results)
        self._totals = np.array(totals)
        return Computed(np.concatenate(increments, axis=1), fields, self._totals)

    def _post(self) -> Post:
        """Return what takes large arguments to the tasks: on a cluster, a folder that goes before the results move."""
        if not self.inputs.config.parallel.scheduler:
            return Post()
        folder = tempfile.TemporaryDirectory(dir=self.stage, ignore_cleanup_errors=True)
        return Post(Path(self.opened.enter_context(folder)))

    def assimilate(
        self,
        scheme: Scheme,
        date: Date,
        reports: Observations,
        context: CycleContext,
        filter_departures: EnsembleDepartures | None,
    ) -> tuple[Analysis, AnalysedFields]:
        """Analyse the date in two passes."""
        assert isinstance(date, StreamedDate)
        with self._timed("sampling"):
            sampled = date.sample(scheme, reports)
        write = partial(self._write, date)
        self._forecast = ForecastOnDisk(date.source, sampled, date.forecast.biases, write, self._post())
        with self._timed("transform"):
            analysis = assimilate_sampled(scheme, self._forecast, context, filter_departures)
        self._timing["transform"] -= self._timing["writing"] + analysis.minimum.seconds
        if not self._totals["background"].any():
            warn(NO_SPREAD)
        return analysis, AnalysedFields(
            state=self._state,
            increment=self._increment,
            mask=date.layout.mask,
            totals=self._totals,
            datasets=self._written.copy,
            figures={"streamed": True},
        )

    def uncertainty(self, scheme: Scheme, date: Date, analysis: Analysis, draws: int, seed: int) -> Uncertainty:
        """Return the error of the analysis that has been made, and the reports' influence on it."""
        assert self._forecast is not None
        with self._timed("analysis_error"):
            if isinstance(analysis.gain, FilterGain):
                return uncertainty_of_filter(scheme, analysis.gain, analysis, self._state)
            return uncertainty_on(self._forecast.on_grid(scheme, analysis), analysis, self._state, draws, seed)

    def perturbations(self, date: Date) -> Perturbations:
        """Return the perturbations of the forecast's members, which are read one field at a time."""
        assert isinstance(date, StreamedDate)
        return PerturbationsOnDisk(date.source, self.stage)

    def spread(self, date: Date) -> Fields | None:
        """Return the members' standard deviation in each field, unless they are on a grid of their own."""
        assert isinstance(date, StreamedDate)
        if date.layout.coarse:
            return None
        return OnDisk([date.source.spread(number) for number in range(date.space.shape[0])])

    def publish(self, record: Record, config: Config, result: AnalysisResult, files: Files) -> AnalysisResult:
        """Move the results into their folder. Return them with large fields that are read when they are asked for."""
        folder = result.folder
        assert folder is not None
        result.summary["timing"] |= self._timing
        staged = [f"{name}.nc" for name in self._written]
        for name, content in files.items():
            if callable(content):  # it may read the results, which are about to be closed
                write_file(self.stage / name, content)
                staged.append(name)
        self.opened.close()  # before the files are moved
        others = {name: content for name, content in (datasets_of(result) | files).items() if name not in staged}
        record.publish(folder, config, result.summary, others, staged=staged)
        with ExitStack() as opened:
            datasets: dict[str, Any] = {
                name: opened.enter_context(xr.open_dataset(folder / f"{name}.nc", decode_timedelta=False))
                for name in self._written
            }
            return replace(result, **datasets)


@contextmanager
def streamed(inputs: Inputs, reason: str, folder: Path | None) -> Iterator[Streamed]:
    """Yield the storage of a streamed analysis, with Dask set up. If anything fails, what it has written goes."""
    if folder is None:
        raise InputError("streaming writes its results as it makes them, so it needs an output folder.")
    with (
        graphs_on(inputs.config.parallel, "streaming"),
        staging(folder) as stage,
        one_blas_thread(),
        ExitStack() as opened,
    ):
        yield Streamed(inputs, reason, stage, opened)
