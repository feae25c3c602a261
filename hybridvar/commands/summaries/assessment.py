"""Sum up the analysis error, the degrees of freedom for signal (DFS) and the impact, in a run as means over cycles.

The `sums` here are series by label, under the names `dfs_by_type`, `count`, and for the impact `by_type`,
`by_variable`, `by_level` (in hPa) and `by_station`. Each is there only if it is known.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hybridvar.assimilation.uncertainty import sampling_error
from hybridvar.commands.summaries.verification import standard_level
from hybridvar.errors import warn

_WORST = 10  # stations
_ASTRAY = 0.3  # the share of the true change by which the estimate may miss it without a warning
_ADVICE = {  # if it does, by how the sensitivity was found
    "adjoint": "Shorten cycling.forecast_cycles, or try impact: ensemble.",
    "ensemble": "Shorten cycling.forecast_cycles.",
}


def _sums(values: Any, labels: Any) -> pd.Series:
    """Return the sum of the values that have each label."""
    return pd.Series(np.asarray(values, float)).groupby(np.asarray(labels)).sum()


def _labels(feedback: xr.Dataset, column: str, fallback: pd.Series | None = None) -> pd.Series:
    """Return a column of the feedback as text, with the `fallback` wherever it is empty or missing."""
    if column not in feedback and fallback is not None:
        return fallback
    texts = pd.Series(feedback[column].values, dtype=object).fillna("").astype(str)
    return texts if fallback is None else texts.mask(texts == "", fallback)


def _places(feedback: xr.Dataset) -> pd.Series:
    """Return each report's position as text: its latitude and longitude, or else its x and y."""
    has_latitude = feedback["latitude"].notnull().any()
    names = ["latitude", "longitude"] if has_latitude else [name for name in "xy" if name in feedback]
    positions = zip(*(feedback[name].values for name in names), strict=True)
    return pd.Series([", ".join(f"{coordinate:.5g}" for coordinate in position) for position in positions])


def sums_of(feedback: xr.Dataset) -> dict[str, pd.Series]:
    """Return the sums over the used reports. One without a type counts by variable, and without a station by place."""
    used = feedback.isel(obs=feedback["status"].values == "used")
    variables = _labels(used, "variable")
    types = _labels(used, "type", fallback=variables)
    sums = {}
    if "influence" in used:
        sums["dfs_by_type"] = _sums(used["influence"], types)
    if "impact" in used and used["impact"].notnull().any():
        impact = used["impact"].values
        pressure = used["pressure"].values
        is_aloft = pressure > 0
        sums["by_type"] = _sums(impact, types)
        sums["by_variable"] = _sums(impact, variables)
        sums["count"] = _sums(np.isfinite(impact), types)
        sums["by_level"] = _sums(impact[is_aloft], standard_level(pressure)[is_aloft] / 100)
        sums["by_station"] = _sums(impact, _labels(used, "station", fallback=_places(used)))
    return sums


def mean_sums(feedbacks: Iterable[xr.Dataset]) -> dict[str, pd.Series]:
    """Return the mean of each of the sums over the cycles that have it. A label that a cycle lacks counts as 0."""
    by_name: dict[str, list[pd.Series]] = {}
    for feedback in feedbacks:
        if "variable" in feedback:
            for name, sums in sums_of(feedback).items():
                by_name.setdefault(name, []).append(sums)
    return {name: pd.concat(by_cycle, axis=1).fillna(0).mean(axis=1) for name, by_cycle in by_name.items()}


def sums_in_history(history: xr.Dataset) -> dict[str, pd.Series]:
    """Return the sums of a twin experiment, as means over the cycles of its history."""

    def mean_by(name: str, labels: xr.DataArray) -> pd.Series:
        return _sums(history[name].mean("cycle"), labels)

    sums = {}
    if "dfs_by_group" in history:
        sums["dfs_by_type"] = mean_by("dfs_by_group", history["network"])
    if "impact_by_group" in history:
        sums["by_type"] = mean_by("impact_by_group", history["network"])
        sums["by_variable"] = mean_by("impact_by_group", history["observed"])
        sums["count"] = mean_by("obs_count", history["network"])
        if "impact_by_level" in history:
            sums["by_level"] = mean_by("impact_by_level", history["level"] / 100)
        if "impact_by_station" in history:
            sums["by_station"] = mean_by("impact_by_station", history["station"])
    return sums


def _impact(sums: Mapping[str, pd.Series], actual: float, how: str) -> dict[str, Any]:
    """Return the summary's entry for the impact, and warn if the estimate is far from the `actual` change."""

    def series(name: str) -> pd.Series:
        return sums.get(name, pd.Series(dtype=float))

    estimated = float(series("by_type").sum())
    if abs(estimated - actual) > _ASTRAY * abs(actual):
        warn(
            f"The impacts sum to {estimated:.3g}, but the true change is {actual:.3g}, "
            f"so they are only a guide. {_ADVICE.get(how, '')}".strip()
        )
    stations = series("by_station")
    return {
        "estimated": estimated,
        "actual": actual,
        "sensitivity": how,
        "by_type": series("by_type").to_dict(),
        "by_variable": series("by_variable").to_dict(),
        "by_level": series("by_level").rename(lambda level: f"{level:g} hPa").to_dict(),
        "count": series("count").to_dict(),
        "most_harmful": stations[stations > 0].nlargest(_WORST).to_dict(),
    }


def assessment(
    sums: Mapping[str, pd.Series], errors: Mapping[str, float] | None, draws: int, actual: float | None, how: str
) -> dict[str, Any]:
    """Return the summary's entries for the analysis error and the impact, of which either may be None.

    `errors` are the RMS analysis errors by variable, from so many `draws`. `actual` is the true change that the impacts
    should sum to, and `how` says what they are on.
    """
    entries: dict[str, Any] = {}
    if errors is not None:
        dfs = sums.get("dfs_by_type", pd.Series(dtype=float))
        entries["analysis_error"] = {"rms": errors, "draws": draws, "sampling_error": sampling_error(draws)}
        entries["dfs"] = float(dfs.sum())
        entries["dfs_by_type"] = dfs.to_dict()
    if actual is None:
        return entries
    if np.isfinite(actual):
        entries["impact"] = _impact(sums, actual, how)
    else:
        warn("There is no impact, because no report was used, or none was there to measure it against.")
    return entries
