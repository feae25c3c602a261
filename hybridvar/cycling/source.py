"""Where a run takes its first states and its reports from, and how it is scored: a twin experiment, or files."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Protocol

import numpy as np

from hybridvar.arrays import Array, random_stream
from hybridvar.assimilation.analysis import Analysis
from hybridvar.assimilation.forecast import Forecast
from hybridvar.assimilation.scheme import Scheme
from hybridvar.diagnostics.scores import Scores
from hybridvar.models import Model, settled
from hybridvar.observations import Observables, Observations

_FIRST_APART = 4  # times as far as later climate states: the first two must differ as unrelated states do


@dataclass(frozen=True)
class CycleReports:
    """CycleReports hold the observations of one cycle, with a note for the scorer on where they came from."""

    observations: Observations
    origin: Any  # what their source needs to know of them again, to score them


class Source(Protocol):
    """A Source gives a run its first states, its reports and, in a twin experiment, its truth."""

    model: Model
    observables: Observables
    seed: int
    slots: int  # the parts of a cycle's window, each of which ends with reports
    start: float  # the time of the first states

    def first(self, scheme: Scheme, members: int, error: float | None) -> tuple[Array | None, Array]:
        """Return the first truth, if there is one, and the control and the members, stacked on the outermost grid.

        `error` is a share of the climate's variability, or None for errors with the static covariance.
        """

    def truths(self, truth: Array | None, times: Sequence[float]) -> list[Array]:
        """Return the truth at the start of a window and at the end of each slot. The slots start at `times`.

        The list is empty if there is no truth.
        """

    def observe(self, cycle: int, truths: list[Array], prior: Forecast, slot: int) -> CycleReports:
        """Return the reports of a cycle's window. `prior` is the forecast for `slot`, the slot of the analysis."""

    def verifying(self, cycle: int, lead: int, truth: Array | None, prior: Forecast) -> Array | Observations:
        """Return the truth or the reports `lead` cycles after the end of this one, even beyond the run's last."""


class Scorer(Protocol):
    """A Scorer measures each cycle against the truth or the reports."""

    def labels(self) -> tuple[dict[str, Any], dict[str, str]]:
        """Return the coordinates of its scores, and their attributes."""

    def __call__(
        self, cycle: int, truths: list[Array], chain: Array, prior: Forecast, analysis: Analysis, given: CycleReports
    ) -> tuple[Scores, Any]:
        """Return the scores of a cycle, and any feedback to keep.

        `chain` holds the forecasts by lead time. They, the prior and the analysis are valid at the end of the cycle.
        """


def settled_draw(model: Model, rng: np.random.Generator, time: float) -> Array:
    """Draw a random first state of a model, and run it until it has reached the model's climate at `time`."""
    state = np.array(model.initial(rng), float)
    return settled(model.seeded(int(rng.integers(2**63)), "settling"), state, time=time)


@lru_cache(maxsize=20)  # two for each of ten seeds, through which every run of a study or a sweep goes in turn
def settled_start(model: Model, seed: int, time: float, purpose: str) -> Array:
    """Return the state in the model's climate that a seed draws for one purpose. All callers share the array."""
    return settled_draw(model, random_stream(seed, purpose), time)


@lru_cache(maxsize=4)  # fewer, since each holds a whole ensemble
def climate_states(model: Model, count: int, seed: int, time: float) -> list[Array]:
    """Return `count` states from one free run of a model. The first two lie furthest apart."""
    states = [settled_start(model, seed, time, "climate")]
    while len(states) < count:
        cycles = model.apart * (_FIRST_APART if len(states) == 1 else 1)
        states.append(settled(model.seeded(seed, "climate's noise", len(states)), states[-1], cycles, time))
    return states
