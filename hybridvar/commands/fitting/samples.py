"""The innovations that a fit uses, from files or from cycling."""

import tempfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from hybridvar.arrays import Array, rms
from hybridvar.assimilation.departures import Departures, Forecast, departures_of
from hybridvar.commands.common.inputs import Inputs
from hybridvar.commands.common.reading import Date, read_date
from hybridvar.commands.common.real import experiment_of
from hybridvar.commands.fitting.dates import dates, folds_of
from hybridvar.commands.outside import outside_cycles
from hybridvar.config import Config
from hybridvar.config.observations import Observations as ObservationKeys
from hybridvar.config.tuning import Tuning
from hybridvar.cycling.loop import Progress, cycles
from hybridvar.errors import InputError
from hybridvar.factories.experiment import assumed_errors
from hybridvar.factories.scheme import scheme_for
from hybridvar.factories.terms import Sample
from hybridvar.geometry import Space
from hybridvar.observations import Observations, Status

_MOST_OBSERVATIONS, _MOST_VALUES = 50_000, 100_000_000  # kept from a run, and of their ensembles


@dataclass(frozen=True)
class Samples:
    space: Space
    each: Callable[[], Iterable[Sample]]
    dates: Callable[[], Iterable[Date]] = list
    score: float | None = None  # of the run that made them: the geometric mean of its errors


def _real(keys: Tuning, date: Date, forecast: Forecast, reports: Observations, departures: Departures) -> Sample:
    fold = folds_of(reports, keys.folds, date.table) if keys.method == "cross_validation" else None
    return Sample(forecast, reports, departures, lambda own: date.observations(own).error, fold)


def _of_date(config: Config, keys: Tuning, date: Date) -> Sample:
    forecast, reports = date.forecast, date.observations(config.observations)
    scheme = scheme_for(config, date.space, forecast)
    return _real(keys, date, forecast, reports, departures_of(scheme, forecast, reports))


def of_files(inputs: Inputs, keys: Tuning) -> Samples:
    """A single date is read once. A series is read again whenever it is needed."""
    first = next(dates(inputs, keys.times))
    space = first.space

    def every_date() -> Iterator[Date]:
        yield first
        for date in dates(inputs, keys.times, skip=1):
            if date.space.shape != space.shape or date.space.variables != space.variables:
                raise InputError("tuning.times: the dates differ in their grid, levels or variables.")
            yield date

    def each() -> Iterator[Sample]:
        return (_of_date(inputs.config, keys, date) for date in every_date())

    return Samples(space, each, every_date)


def _by_variable(sample: Sample) -> dict[int, float]:
    """The RMS innovation."""
    used, innovation = sample.departures.status == Status.USED, sample.departures.innovation
    variable = sample.observations.variable
    return {number: rms(innovation[used & (variable == number)]) for number in np.unique(variable[used])}


def _cycled(inputs: Inputs, keys: Tuning) -> Iterator[tuple[Space, Sample, dict[int, float]]]:
    """Each cycle's sample, with its errors by variable: against the truth, or else its innovations."""
    if inputs.config.forecast:
        with tempfile.TemporaryDirectory() as scratch:
            for cycle in outside_cycles(inputs, Path(scratch)):
                assert cycle.inputs is not None
                sample = _of_date(cycle.inputs.config, keys, date := read_date(cycle.inputs))
                yield date.space, sample, _by_variable(sample)
        return
    experiment = experiment_of(inputs.config, quiet=True)
    for _, step in cycles(experiment, experiment.start(), experiment.schedule.cycles):
        reports, origin, space = step.reports.observations, step.reports.origin, experiment.model.space
        if experiment.twin:
            fold = folds_of(reports, keys.folds) if keys.method == "cross_validation" else None
            errors = partial(_errors_of, experiment.twin.groups, origin)
            sample = Sample(step.prior, reports, step.departures, errors, fold)
            yield space, sample, dict(enumerate(step.scores["rmse_analysis"][1]))
        else:
            sample = _real(keys, origin[0], step.prior, reports, step.departures)
            yield space, sample, _by_variable(sample)


def of_cycling(inputs: Inputs, keys: Tuning, progress: Progress | None) -> Samples:
    """The cycles after the spin-up with each seed, thinned at random where they are too many to keep."""
    config, cycling, scores = inputs.config, inputs.config.cycling, []
    assert cycling is not None
    kept: list[tuple[float, Sample]] = []
    if cycling.spin_up >= cycling.cycles:
        raise InputError("cycling.spin_up leaves no cycle to tune on.")
    seeds = keys.seeds or [cycling.seed]
    draws = np.random.default_rng(0).random((len(seeds), cycling.cycles + 1))
    total, share, sizes = len(seeds) * (cycling.cycles - cycling.spin_up), 1.0, np.zeros(2)
    for number, seed in enumerate(seeds):
        own = inputs.varied({"cycling.seed": seed, "cycling.forecast_cycles": 1, "tuning": None})
        for cycle, (space, sample, errors) in enumerate(_cycled(own, keys), 1):  # noqa: B007
            if progress:
                progress(number * cycling.cycles + cycle, len(seeds) * cycling.cycles)
            if cycle <= cycling.spin_up:
                continue
            scores.append(errors)
            prior, used = sample.forecast, len(sample.departures.used)
            values = prior.background.size * (1 + (prior.members and len(prior.pooled)))
            sizes = np.maximum(sizes, [len(sample.observations) if config.observations.networks else used, values])
            share = min(1, *(np.array([_MOST_OBSERVATIONS, _MOST_VALUES]) / np.maximum(sizes, 1) / total))
            if (draw := draws[number, cycle]) < max(share, 1 / total) or not kept:
                kept.append((draw, sample))
    samples = [sample for draw, sample in kept if draw < share] or [kept[0][1]]
    return Samples(space, lambda: samples, score=np.exp(np.log(pd.DataFrame(scores).mean()).mean()))


def _errors_of(groups: list[tuple[str, str]], group: Array, keys: ObservationKeys) -> Array:
    return assumed_errors(keys, groups)[group]
