"""Give an analysis or a fit what it needs of a date, whether the date's fields are in memory or stay on the disk.

A streamed date gives the same numbers as one in memory. It holds the members only where the reports are.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from hybridvar.arrays import Array
from hybridvar.assimilation.analysis import assimilate_sampled
from hybridvar.assimilation.departures import Departures, departures_of, less_biases
from hybridvar.assimilation.forecast import Forecast
from hybridvar.assimilation.in_memory import analysis_alone
from hybridvar.assimilation.scheme import Scheme
from hybridvar.commands.reading.date import Date, date_of, observed_names, read_date
from hybridvar.commands.reading.inputs import Inputs
from hybridvar.commands.reading.lazily import open_source
from hybridvar.commands.reading.streaming import why_stream
from hybridvar.commands.running.parallel import graphs_on
from hybridvar.config import Config
from hybridvar.covariance.empirical import Pairs
from hybridvar.covariance.localization import Bands
from hybridvar.errors import quietly
from hybridvar.factories.maps import with_amounts
from hybridvar.factories.scheme import build_scheme, scheme_for
from hybridvar.filters.base import CycleContext
from hybridvar.observations import Observations
from hybridvar.streaming.analysis import ForecastOnDisk
from hybridvar.streaming.sampling import Sampled, first_pass
from hybridvar.streaming.stored import StoredFields
from hybridvar.streaming.writing import require_streamable

Graphs = Callable[[], AbstractContextManager]  # it opens the context in which Dask's graphs are to run


@dataclass(frozen=True, kw_only=True)
class StreamedDate(Date):
    """A StreamedDate is a date whose fields are still in its `source`. Its `forecast` has only the mask and biases."""

    source: StoredFields
    reason: str  # why it is streamed, as the subject of a message
    graphs: Graphs
    _pair_sums: dict[bytes, Array] = field(default_factory=dict)

    def pair_sums(self, pairs: Pairs, chosen: Array) -> Array:
        """Return the sums for an empirical localisation. The pairs depend on the grid alone, so they are read once."""
        if chosen.tobytes() not in self._pair_sums:
            with self.graphs():
                self._pair_sums[chosen.tobytes()] = self.source.pair_sums(pairs, chosen)
        return self._pair_sums[chosen.tobytes()]

    def sample(self, scheme: Scheme, reports: Observations, bands: Bands | None = None) -> Sampled:
        """Make the first pass for these reports. `bands` splits the members if the scheme has no localisation."""
        with self.graphs():
            return first_pass(scheme, self.source, less_biases(self.forecast.biases, reports), bands)


def open_streamed(inputs: Inputs, reason: str, graphs: Graphs = nullcontext) -> StreamedDate:
    """Read the reports of one analysis, and open its fields. Without `graphs`, the caller has set Dask up."""
    tables = inputs.tables()
    with graphs():
        source, times = open_source(inputs, observed_names(inputs, tables))
        layout = source.now.layout
        date = date_of(inputs, tables, layout, Forecast(np.zeros(0), None, layout.mask), times)
    return StreamedDate(**vars(date), source=source, reason=reason, graphs=graphs)


def open_date(inputs: Inputs) -> Date:
    """Read a date for a fit, or leave its fields on the disk if it is streamed.

    Only `streaming: true` takes a fit to the workers that `parallel` names, since a cluster may be meant for a sweep.
    """
    chosen = inputs if inputs.config.streaming else inputs.varied({"parallel": None})
    reason = why_stream(chosen)
    if reason is None:
        return read_date(inputs)
    return open_streamed(inputs, reason, partial(graphs_on, chosen.config.parallel, "streaming"))


def with_transforms_of(config: Config, date: Date) -> Date:
    """Return the date under the transforms of this configuration. It is read again if it has others."""
    if config.transforms == date.inputs.config.transforms:
        return date
    inputs = replace(date.inputs, config=date.inputs.config.model_copy(update={"transform": config.transform}))
    with quietly():  # its warnings have been given
        return open_streamed(inputs, date.reason, date.graphs) if isinstance(date, StreamedDate) else read_date(inputs)


def scheme_of(config: Config, date: Date, quiet: bool = True, sigma_only: bool = False) -> Scheme:
    """Build the scheme for a date, with the localisation that its members call for."""
    if not isinstance(date, StreamedDate):
        return scheme_for(config, date.space, date.forecast, quiet, sigma_only)
    space = with_amounts(config, date.space, partial(background_of, date))
    scheme = build_scheme(config, space, has_ensemble=True, masked=date.layout.mask, quiet=quiet, sigma_only=sigma_only)
    require_streamable(scheme, date.reason)
    return scheme.for_members(date.pair_sums, len(date.source.now.labels), 1 + len(date.source.shifted))


def departures_at(scheme: Scheme, date: Date, reports: Observations) -> Departures:
    """Compare a date's forecast with the reports, and check them."""
    if isinstance(date, StreamedDate):
        return date.sample(scheme, reports).departures
    return departures_of(scheme, date.forecast, reports)


def background_of(date: Date, name: str) -> np.ma.MaskedArray:
    """Return one variable of a date's background, (levels, ny, nx), transformed, and masked where it has no value."""
    if isinstance(date, StreamedDate):
        with date.graphs():
            values = date.source.background(date.space.indices(name))
        return np.ma.masked_array(np.nan_to_num(values), np.isnan(values))
    return date.forecast.background_of(date.space, name)


def analysis_at_reports(scheme: Scheme, date: Date, reports: Observations) -> tuple[Departures, Array]:
    """Analyse a date without new members. Return the departures from the background, and observed minus analysis."""
    if isinstance(date, StreamedDate):
        scheme = replace(scheme, makes_members=False, steps=())
        forecast = ForecastOnDisk(date.source, date.sample(scheme, reports), date.forecast.biases)
        with date.graphs():
            analysis = assimilate_sampled(scheme, forecast, CycleContext())
    else:
        analysis = analysis_alone(scheme, date.forecast, reports)
    return analysis.departures, analysis.departures.scored(analysis.residual)
