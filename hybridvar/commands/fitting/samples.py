"""The innovations that a fit uses, from files or from cycling."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from hybridvar.arrays import Array
from hybridvar.assimilation.departures import departures_of
from hybridvar.commands.common.inputs import Inputs
from hybridvar.commands.common.reading import Date
from hybridvar.commands.fitting.dates import dates, folds_of
from hybridvar.config import Config, variant
from hybridvar.config.observations import Observations as ObservationKeys
from hybridvar.config.tuning import Tuning
from hybridvar.cycling.loop import Progress, cycles
from hybridvar.errors import InputError
from hybridvar.factories.experiment import assumed_errors, build_experiment
from hybridvar.factories.scheme import build_scheme
from hybridvar.factories.terms import Sample
from hybridvar.geometry import Space

_MOST_OBSERVATIONS, _MOST_VALUES = 50_000, 100_000_000  # kept from a run, and of their ensembles


@dataclass(frozen=True)
class Samples:
    space: Space
    each: Callable[[], Iterable[Sample]]
    dates: Callable[[], Iterable[Date]] = list
    score: float | None = None  # of the run that made them: the geometric mean of the analysis RMSEs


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

    def errors(date: Date, own: ObservationKeys) -> Array:
        return date.observations(own).error

    def each() -> Iterator[Sample]:
        for date in every_date():
            forecast, reports = date.forecast, date.observations(inputs.config.observations)
            scheme = build_scheme(inputs.config, space, forecast.perturbations is not None, forecast.mask, quiet=True)
            fold = folds_of(reports, keys.folds, date.table) if keys.method == "cross_validation" else None
            departures = departures_of(scheme, forecast, reports)
            yield Sample(forecast, reports, departures, partial(errors, date), fold)

    return Samples(space, each, every_date)


def of_cycling(config: Config, keys: Tuning, progress: Progress | None) -> Samples:
    """The cycles after the spin-up with each seed, thinned at random where they are too many to keep."""
    assert config.cycling is not None
    cycling, scores = config.cycling, []
    kept: list[tuple[float, Sample]] = []
    if cycling.spin_up >= cycling.cycles:
        raise InputError("cycling.spin_up leaves no cycle to tune on.")
    seeds = keys.seeds or [cycling.seed]
    draws = np.random.default_rng(0).random((len(seeds), cycling.cycles + 1))
    total, share, sizes = len(seeds) * (cycling.cycles - cycling.spin_up), 1.0, np.zeros(2)
    for number, seed in enumerate(seeds):
        experiment = build_experiment(variant(config, {"cycling.seed": seed, "cycling.forecast_cycles": 1}), quiet=True)
        for state, step in cycles(experiment, experiment.start(), cycling.cycles):
            if progress:
                progress(number * cycling.cycles + state.cycle, len(seeds) * cycling.cycles)
            if state.cycle <= cycling.spin_up:
                continue
            scores.append(step.scores["rmse_analysis"][1])
            sizes = np.maximum(sizes, [len(step.observations), state.states.size])
            share = min(1, *(np.array([_MOST_OBSERVATIONS, _MOST_VALUES]) / np.maximum(sizes, 1) / total))
            if (draw := draws[number, state.cycle]) < max(share, 1 / total) or not kept:
                fold = folds_of(step.observations, keys.folds) if keys.method == "cross_validation" else None
                errors = partial(_errors_of, experiment.twin.groups, step.group)
                kept.append((draw, Sample(step.prior, step.observations, step.departures, errors, fold)))
    samples = [sample for draw, sample in kept if draw < share] or [kept[0][1]]
    return Samples(experiment.model.space, lambda: samples, score=np.exp(np.log(np.mean(scores, axis=0)).mean()))


def _errors_of(groups: list[tuple[str, str]], group: Array, keys: ObservationKeys) -> Array:
    return assumed_errors(keys, groups)[group]
