"""Define the keys of `hybridvar tune` and `hybridvar calibrate`, and of where work runs."""

import math
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from hybridvar.config.ranges import Range
from hybridvar.config.values import Count, Duration, Listed, Positive, Section, Time, Whole, as_list
from hybridvar.errors import InputError, concerning

MOST_TRIALS = 10_000  # points of a sweep times seeds


def _values_to_try(key: str, given: Any) -> list[Any] | dict[str, Any]:
    """Return the values to try for one key, as a list or as the keys of a range. Refuse anything else."""
    if isinstance(given, dict):
        with concerning(key):
            Range.of(given)
        return given
    if not isinstance(given, list | tuple) or not given:
        raise InputError(
            f"'{key}' needs a list of values, as in hybrid.static_weight: [1, 1/2, 1/11], or in a search a range, as "
            "in {from: 0, to: 1}."
        )
    return list(given)


def _keys_to_fit(given: Any) -> list[str]:
    """Return one key or several as a list. Refuse any that is not text, or is given twice."""
    names = as_list(given)
    if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise InputError("give each key once, by its full name, as in [hybrid.static_weight, localization.length].")
    return names


def _checked_parameters(given: Any) -> Any:
    """Return `parameters` as a list of keys, or as a mapping from keys to the values to try. It may not be empty."""
    parameters: Any
    if isinstance(given, dict):
        parameters = {str(key): _values_to_try(key, values) for key, values in given.items()}
    else:
        parameters = _keys_to_fit(given)
    if not parameters:
        raise InputError("name at least one key.")
    return parameters


def _checked_folds(folds: Any) -> Any:
    """Return `folds` if it is the name of a column or a whole number from 2 up, and refuse it otherwise."""
    is_count = isinstance(folds, int) and folds >= 2
    if not is_count and not isinstance(folds, str):
        raise InputError("give a number of folds from 2 up, or the name of a column that holds each row's fold.")
    return folds


class Tuning(Section):
    """The keys under `tuning` say which parameters are tuned, by which score, and on which dates or seeds."""

    method: Literal["likelihood", "cross_validation", "sweep", "search"] = "likelihood"
    """The score that is minimised."""
    parameters: Annotated[Any, BeforeValidator(_checked_parameters)] = ["hybrid.static_weight"]
    """A list of keys; for a sweep, a mapping such as `{hybrid.static_weight: [1, 1/2, 1/11]}`. A
    [search](tuning.md#searches) also takes ranges, such as `{from: 0.01, to: 1, scale: log}`."""
    points: Annotated[Count, Field(le=MOST_TRIALS)] = 40
    """How many points a search tries. Each is run with every seed."""
    search_seed: Annotated[Whole, Field(lt=2**32)] = 0
    """The seed of a search's own random choices."""
    by_level: bool = False
    """Fit each listed weight and σ at [every level](tuning.md#profiles), and not as one number."""
    roughness: Positive = 0.5
    """How much a fitted weight, or the logarithm of a σ, is expected to vary over a unit of ln p. It also
    ties the lengths of neighbouring bands together."""
    seeds: Annotated[list[Whole], Listed, Field(min_length=1)] | None = None
    """For cycling: the seeds to pool. By default `cycling.seeds`, or `cycling.seed`."""
    times: Annotated[list[Time], Listed, Field(min_length=1)] | None = None
    """For files: a series of dates. Each takes the reports within `observations.window`, by default 3 h."""
    folds: Annotated[Any, BeforeValidator(_checked_folds)] = 5
    """The number of folds of stations, or a column that holds each row's fold."""
    rounds: Count = 8
    """For cycling: the most runs that a fit may take."""
    exact: Count = 3000
    """The most observations of one date that are taken together."""

    @property
    def runs_points(self) -> bool:
        """Return whether the method makes a whole run for each point that it tries, and fits nothing."""
        return self.method in ("sweep", "search")

    @model_validator(mode="after")
    def _require_parameters_for_method(self) -> Self:
        """Refuse parameters in the wrong form for the method, repeated seeds or times, and too large a sweep."""
        if self.runs_points and not isinstance(self.parameters, dict):
            raise InputError(
                f"a {self.method} needs values, as in parameters: {{hybrid.static_weight: [1, 1/2, 1/11]}}."
            )
        if not self.runs_points and isinstance(self.parameters, dict):
            raise InputError(f"{self.method} takes a list of keys, without values. For values, use method: sweep.")
        for key in "seeds", "times":
            listed = getattr(self, key) or ()
            if len(set(listed)) < len(listed):
                raise InputError(f"{key}: give each once.")
        if self.method == "sweep":
            for key, values in self.parameters.items():
                if isinstance(values, dict):
                    raise InputError(f"'{key}' needs a list of values. For a range, use method: search.")
            point_count = math.prod(len(values) for values in self.parameters.values())
            seed_count = len(self.seeds) if self.seeds else 1
            trials = point_count * seed_count
            if trials > MOST_TRIALS:
                raise InputError(f"the sweep has {trials:,} runs, and the limit is {MOST_TRIALS:,}. Try fewer values.")
        return self


class Calibration(Section):
    """The keys under `calibration` choose the samples and the form of a calibrated static covariance."""

    form: Literal["spectral", "wavelet"] = "spectral"
    """The second lets [variances and lengths vary in space](scales.md#a-wavelet-covariance)."""
    times: Annotated[list[Time], Listed] | None = None
    """For files: the valid times to use."""
    forecasts: tuple[Annotated[list[Path], Listed], Annotated[list[Path], Listed]] | None = None
    """For files: two lists or patterns, the longer forecasts first."""
    cycles: Count | None = None
    """For cycling: how many to run, with the spin-up."""
    leads: tuple[Duration, Duration] | None = None
    """For cycling: two forecast ranges, whose differences are the samples."""


class Parallel(Section):
    """The keys under `parallel` say whether work runs on this machine or on a Dask cluster."""

    workers: Count | None = None
    """Local processes, or threads of streaming. By default one for each core, and at most 8 threads."""
    scheduler: str | None = None
    """In their place, the address of a Dask scheduler, whose workers have hybridvar and the same paths."""

    @model_validator(mode="after")
    def _require_one_place(self) -> Self:
        """Refuse local workers together with a Dask scheduler."""
        if self.workers and self.scheduler:
            raise InputError("give 'workers' for local processes, or 'scheduler' for a Dask cluster, not both.")
        return self
