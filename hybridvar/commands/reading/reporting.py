"""Notice stations that report several times near the time of the fields, where one report of each is wanted."""

import pandas as pd

from hybridvar.assimilation.departures import Departures
from hybridvar.commands.reading.date import Date
from hybridvar.errors import warn
from hybridvar.io.observations.timing import near_hours


def _reporting_interval(departures: Departures) -> float | None:
    """Return the usual seconds between a place's reports, if most places have a series around the fields' time.

    A place is a variable at one position and level, so a moving platform has no series.
    """
    used = departures.observations[departures.used]
    if used.late is None or not used.late.any():
        return None
    columns = {"variable": used.variable, "y": used.y, "x": used.x, "level": used.pressure}
    reports = pd.DataFrame(columns | {"late": used.late}).drop_duplicates().sort_values("late")
    place = reports.groupby(list(columns), dropna=False).ngroup()
    gaps = reports["late"].groupby(place).diff().dropna()
    if gaps.empty:
        return None
    interval = float(gaps.median())
    nearest = reports["late"].abs().groupby(place).min()
    has_series = place.value_counts().sort_index() > 1
    return interval if (has_series & (nearest <= interval / 2)).mean() > 0.5 else None


def window_for_series(date: Date, departures: Departures) -> str | None:
    """Return the window that keeps one report of each place's series, or None if the places have no close series."""
    interval = _reporting_interval(departures)
    if interval is None or interval / 2 >= 3600 * near_hours(date.space):
        return None
    return f"{interval / 120:g} min"


def warn_of_series(date: Date, departures: Departures) -> None:
    """Warn if an analysis without a window has taken several times of the same stations for one."""
    if date.inputs.config.observations.window or date.times:
        return
    if window := window_for_series(date, departures):
        warn(
            "Most stations report at several times, which all count as valid now. To keep the nearest report of each, "
            f"set observations.window to {window}."
        )
