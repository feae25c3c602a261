"""The keys of `hybridvar tune`, and of where work runs."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from hybridvar.config.values import Count, Listed, Positive, Section, Time, Whole, as_list
from hybridvar.errors import InputError

MOST_TRIALS = 10_000  # points of a sweep times seeds


def _parameters(value: Any) -> Any:
    """Names in a list, or a mapping from names to the values to try."""
    if isinstance(value, dict):
        value = {str(key): list(each) if isinstance(each, list | tuple) else each for key, each in value.items()}
        for key, values in value.items():
            if not isinstance(values, list) or not values:
                raise InputError(f"'{key}' needs a list of values, as in hybrid.static_weight: [1, 1/2, 1/11].")
    else:
        value = as_list(value)
        if not all(isinstance(name, str) for name in value) or len(set(value)) < len(value):
            raise InputError("give each key once, by its full name, as in [hybrid.static_weight, localization.length].")
    if not value:
        raise InputError("name at least one key.")
    return value


def _folds(value: Any) -> Any:
    if isinstance(value, bool) or not isinstance(value, int | str) or (isinstance(value, int) and value < 2):
        raise InputError("give a number of folds from 2 up, or the name of a column that holds each row's fold.")
    return value


class Tuning(Section):
    method: Literal["likelihood", "cross_validation", "sweep"] = "likelihood"
    """What is minimised."""
    parameters: Annotated[Any, BeforeValidator(_parameters)] = ["hybrid.static_weight"]
    """A list of keys; for a sweep, a mapping such as `{hybrid.static_weight: [1, 1/2, 1/11]}`."""
    by_level: bool = False
    """Fit each listed weight and σ at [every level](tuning.md#profiles), and not as one number."""
    roughness: Positive = 0.5
    """How much a fitted weight, or the logarithm of a σ, is expected to vary over a unit of ln p. It also
    ties the lengths of neighbouring bands together."""
    seeds: Annotated[list[Whole], Listed, Field(min_length=1)] | None = None
    """For cycling: the seeds to pool. By default `cycling.seed`."""
    times: Annotated[list[Time], Listed, Field(min_length=1)] | None = None
    """For files: a series of dates. Each takes the reports within `observations.window`, by default 3 h."""
    folds: Annotated[Any, BeforeValidator(_folds)] = 5
    """The number of folds of stations, or a column that holds each row's fold."""
    rounds: Count = 8
    """For cycling: the most runs that a fit may take."""
    exact: Count = 3000
    """The most observations of one date that are taken together."""

    @model_validator(mode="after")
    def _fits_method(self) -> Self:
        if self.method == "sweep" and not isinstance(self.parameters, dict):
            raise InputError("a sweep needs values, as in parameters: {hybrid.static_weight: [1, 1/2, 1/11]}.")
        if self.method != "sweep" and isinstance(self.parameters, dict):
            raise InputError(f"{self.method} takes a list of keys, without values. For values, use method: sweep.")
        for key in "seeds", "times":
            if len(set(getattr(self, key) or ())) < len(getattr(self, key) or ()):
                raise InputError(f"{key}: give each once.")
        if self.method == "sweep":
            trials = math.prod(map(len, self.parameters.values())) * len(self.seeds or [0])
            if trials > MOST_TRIALS:
                raise InputError(f"the sweep has {trials:,} runs, and the limit is {MOST_TRIALS:,}. Try fewer values.")
        return self


class Parallel(Section):
    workers: Count | None = None
    """Local processes, or threads of streaming. By default one for each core, and at most 8 threads."""
    scheduler: str | None = None
    """In their place, the address of a Dask scheduler, whose workers have hybridvar and the same paths."""

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        if self.workers and self.scheduler:
            raise InputError("give 'workers' for local processes, or 'scheduler' for a Dask cluster, not both.")
        return self
