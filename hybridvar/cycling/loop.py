"""The one loop of every run. Forecasts come from a model or a program, and reports from a twin or from files."""

from collections.abc import Callable, Iterator
from typing import Any, Protocol, TypeVar

Progress = Callable[[int, int], None]  # takes the cycles that are done, and their total
S = TypeVar("S")


class System(Protocol[S]):
    """A System supplies the three steps of a cycle.

    Its state has the number of its `cycle`, and all else that the next cycle needs.
    """

    def forecast(self, state: S) -> Any:
        """Forecast from the last analysis to the time of the next."""

    def observe(self, state: S, forecast: Any) -> Any:
        """Return the reports for the next analysis."""

    def analyse(self, state: S, forecast: Any, reports: Any) -> tuple[S, Any]:
        """Analyse the forecast with the reports. Return the next state, and a record of the cycle."""


def cycle(system: System[S], state: S) -> tuple[S, Any]:
    """Forecast, observe and analyse once. Return the next state, and a record of the cycle."""
    forecast = system.forecast(state)
    reports = system.observe(state, forecast)
    return system.analyse(state, forecast, reports)


def cycles(system: System[Any], state: Any, last: int, progress: Progress | None = None) -> Iterator[tuple[Any, Any]]:
    """Yield each state with its record, up to the cycle `last`. Progress is shown once the caller has dealt with it."""
    while state.cycle < last:
        state, record = cycle(system, state)
        yield state, record
        if progress:
            progress(state.cycle, last)
