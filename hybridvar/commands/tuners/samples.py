"""Collect the innovations that a fit uses, from files or from cycling."""

import tempfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

from hybridvar.arrays import Array, rms
from hybridvar.assimilation.departures import Departures, departures_of
from hybridvar.assimilation.forecast import Forecast
from hybridvar.assimilation.scheme import Scheme
from hybridvar.commands.reading.date import Date
from hybridvar.commands.reading.inputs import Inputs
from hybridvar.commands.reading.sampled import StreamedDate, open_date, scheme_of
from hybridvar.commands.reading.series import dates, folds_of
from hybridvar.commands.running.outside.system import outside_cycles
from hybridvar.commands.running.real import experiment_of
from hybridvar.config import Config, variant
from hybridvar.config.observations import ObservationKeys
from hybridvar.config.tuning import Tuning
from hybridvar.cycling.loop import Progress, cycles
from hybridvar.cycling.twin import Twin
from hybridvar.errors import InputError
from hybridvar.factories.fitting.sample import Sample
from hybridvar.factories.networks import are_transformed, assumed_errors
from hybridvar.geometry import Space
from hybridvar.observations import Observations, Status
from hybridvar.streaming.sampling import SampledMembers

_MOST_OBSERVATIONS = 50_000  # that are kept from a run
_MOST_VALUES = 100_000_000  # of their forecasts and ensembles

# A cycle's space and sample, with its error by the number of the variable.
_Cycle = tuple[Space, Sample, dict[int, float]]


@dataclass(frozen=True)
class Samples:
    """Samples is a series of forecasts with their innovations, which can be gone through any number of times."""

    space: Space
    read: Callable[[], Iterable[Sample]]
    dates: Callable[[], Iterable[Date]] = list  # those that they come from, if they are of files
    score: float | None = None  # of the run that made them: the geometric mean of its errors


def _folds(tuning: Tuning, reports: Observations, table: pd.DataFrame | None = None) -> Array | None:
    """Return each report's fold if the method is cross-validation."""
    return folds_of(reports, tuning.folds, table) if tuning.method == "cross_validation" else None


def _real_sample(
    tuning: Tuning, date: Date, forecast: Forecast, reports: Observations, departures: Departures
) -> Sample:
    """Return the sample of a forecast against the real reports of a date."""
    fold = _folds(tuning, reports, date.table)
    return Sample(forecast, reports, departures, errors=lambda keys: date.observations(keys).error, fold=fold)


def _streamed_sample(
    config: Config, tuning: Tuning, date: StreamedDate, scheme: Scheme, reports: Observations
) -> Sample:
    """Return the sample of a streamed date, which holds the members only at the reports."""
    localization = scheme.localization
    if localization is None and config.traits.has_members and getattr(config.localization, "bands", None):
        # The ensemble's weight is 0 now, but the fit may raise it, and will then need each band.
        with_ensemble = variant(config, {"hybrid.static_weight": 1, "hybrid.ensemble_weight": 1})
        localization = scheme_of(with_ensemble, date).localization
    sampled = date.sample(scheme, reports, localization.bands if localization else None)
    sample = _real_sample(tuning, date, date.forecast, reports, sampled.departures)
    return replace(sample, sampled=SampledMembers(sampled, date.source.slot, date.pair_sums))


def _sample_of_date(config: Config, tuning: Tuning, date: Date) -> Sample:
    """Compare the forecast of a date with its reports."""
    reports = date.observations(config.observations)
    scheme = scheme_of(config, date)
    if isinstance(date, StreamedDate):
        return _streamed_sample(config, tuning, date, scheme, reports)
    return _real_sample(tuning, date, date.forecast, reports, departures_of(scheme, date.forecast, reports))


def samples_of_files(inputs: Inputs, tuning: Tuning) -> Samples:
    """Return the samples of the tuning's dates. The first date is read once, and the others whenever needed."""
    first = next(dates(inputs, tuning.times))
    space = first.space

    def every_date() -> Iterator[Date]:
        yield first
        for date in dates(inputs, tuning.times, skip=1):
            if date.space.shape != space.shape or date.space.variables != space.variables:
                raise InputError("tuning.times: the dates differ in their grid, levels or variables.")
            yield date

    @cache
    def first_sample() -> Sample:
        return _sample_of_date(inputs.config, tuning, first)

    def every_sample() -> Iterator[Sample]:
        for date in every_date():
            yield first_sample() if date is first else _sample_of_date(inputs.config, tuning, date)

    return Samples(space, every_sample, every_date)


def _rms_innovations(sample: Sample) -> dict[int, float]:
    """Return the RMS innovation of the used reports of each variable."""
    is_used = sample.departures.status == Status.USED
    innovation = sample.departures.innovation
    variable = sample.observations.variable
    return {number: rms(innovation[is_used & (variable == number)]) for number in np.unique(variable[is_used])}


def _twin_errors(twin: Twin, reports: Observations, group_of_report: Array, keys: ObservationKeys) -> Array:
    """Return the error that these settings assume for each report of a twin experiment."""
    assumed = assumed_errors(keys, twin.groups)
    return twin.errors_of(reports, group_of_report, assumed, are_transformed(keys, twin.groups))


def _cycles_of_outside_model(inputs: Inputs, tuning: Tuning) -> Iterator[_Cycle]:
    """Cycle with the user's forecast command in a scratch folder. A cycle's errors are its RMS innovations."""
    with tempfile.TemporaryDirectory() as scratch:
        for cycle in outside_cycles(inputs, Path(scratch)):
            assert cycle.inputs is not None
            date = open_date(cycle.inputs)
            sample = _sample_of_date(cycle.inputs.config, tuning, date)
            yield date.space, sample, _rms_innovations(sample)


def _cycles_of_built_in_model(inputs: Inputs, tuning: Tuning) -> Iterator[_Cycle]:
    """Cycle with a built-in model. A cycle's errors are against the truth, or else its RMS innovations."""
    experiment = experiment_of(inputs.config, quiet=True)
    space = experiment.model.space
    for _, step in cycles(experiment, experiment.start(), experiment.schedule.cycles):
        reports = step.reports.observations
        origin = step.reports.origin
        predicted = step.kalman_gain.predicted() if step.kalman_gain else None
        if experiment.twin:
            errors = partial(_twin_errors, experiment.twin, reports, origin)
            sample = Sample(step.prior, reports, step.departures, errors, _folds(tuning, reports), predicted=predicted)
            yield space, sample, dict(enumerate(step.scores["rmse_analysis"][1]))
        else:
            sample = replace(_real_sample(tuning, origin[0], step.prior, reports, step.departures), predicted=predicted)
            yield space, sample, _rms_innovations(sample)


def _sizes(config: Config, sample: Sample) -> list[int]:
    """Return what a sample costs to keep: its observations, and the values of its forecast and ensemble."""
    forecast = sample.forecast
    observations = len(sample.observations) if config.observations.networks else len(sample.departures.used)
    if sample.sampled:
        return [observations, sample.sampled.size]
    if sample.predicted:
        return [observations, forecast.whole.background.size + sample.predicted.root.size]
    states = 1 + (len(forecast.pooled) if forecast.members else 0)
    return [observations, states * forecast.background.size]


def samples_of_cycling(inputs: Inputs, tuning: Tuning, progress: Progress | None) -> Samples:
    """Cycle with each seed, and return the samples after the spin-up, thinned at random if too many to keep."""
    config = inputs.config
    cycling = config.cycling
    assert cycling is not None
    if cycling.spin_up >= cycling.cycles:
        raise InputError("cycling.spin_up leaves no cycle to tune on.")
    cycles_of = _cycles_of_outside_model if config.cycles_on_files else _cycles_of_built_in_model
    seeds = tuning.seeds or cycling.seeds or [cycling.seed]
    total = len(seeds) * (cycling.cycles - cycling.spin_up)

    # A cycle is kept if its draw is below the share that fits, which falls whenever a larger sample comes.
    draws = np.random.default_rng(0).random((len(seeds), cycling.cycles + 1))
    share = 1.0
    largest_sizes = np.ones(2)
    candidates: list[tuple[float, Sample]] = []
    scores = []
    for number, seed in enumerate(seeds):
        run = inputs.varied({"cycling.seed": seed, "cycling.forecast_cycles": 1, "tuning": None})
        for cycle, (space, sample, errors) in enumerate(cycles_of(run, tuning), 1):  # noqa: B007
            if progress:
                progress(number * cycling.cycles + cycle, len(seeds) * cycling.cycles)
            if cycle <= cycling.spin_up:
                continue
            scores.append(errors)
            largest_sizes = np.maximum(largest_sizes, _sizes(config, sample))
            share = min(1, *(np.array([_MOST_OBSERVATIONS, _MOST_VALUES]) / largest_sizes / total))
            draw = draws[number, cycle]
            if draw < max(share, 1 / total) or not candidates:
                candidates.append((draw, sample))
    kept = [sample for draw, sample in candidates if draw < share] or [candidates[0][1]]
    mean_errors = pd.DataFrame(scores).mean()
    return Samples(space, lambda: kept, score=np.exp(np.log(mean_errors).mean()))
