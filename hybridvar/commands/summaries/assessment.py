"""The analysis error, the degrees of freedom for signal and the impact, as the summary has them. In a run they are
means over its cycles."""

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


def _sums(values: Any, labels: Any) -> pd.Series:
    return pd.Series(np.asarray(values, float)).groupby(np.asarray(labels)).sum()


def sums_of(feedback: xr.Dataset) -> dict[str, pd.Series]:
    """Over the reports that were used. Those without a type count by their variable."""
    own = feedback.isel(obs=feedback["status"].values == "used")
    names = [name for name in ("type", "station", "variable") if name in own]
    texts = {name: pd.Series(own[name].values, dtype=object).fillna("").astype(str) for name in names}
    variable, found = texts["variable"], {}
    kind = texts["type"].mask(texts["type"] == "", variable) if "type" in texts else variable
    if "influence" in own:
        found["dfs_by_type"] = _sums(own["influence"], kind)
    if "impact" in own and own["impact"].notnull().any():
        shares, pressure = own["impact"].values, own["pressure"].values
        nearest = standard_level(pressure) / 100
        found |= {"by_type": _sums(shares, kind), "by_variable": _sums(shares, variable)}
        found["count"] = _sums(1 + 0 * shares, kind)
        found["by_level"] = _sums(shares[pressure > 0], nearest[pressure > 0])
        names = ["latitude", "longitude"] if own["latitude"].notnull().any() else [name for name in "xy" if name in own]
        rows = zip(*(own[name].values for name in names), strict=True)
        place = pd.Series([", ".join(f"{each:.5g}" for each in row) for row in rows])
        station = texts["station"].mask(texts["station"] == "", place) if "station" in texts else place
        found["by_station"] = _sums(shares, station)
    return found


def mean_sums(feedbacks: Iterable[xr.Dataset]) -> dict[str, pd.Series]:
    """Over the cycles that have each."""
    every = [sums_of(own) for own in feedbacks if "variable" in own]
    names = dict.fromkeys(name for own in every for name in own)
    tables = {name: pd.concat([own[name] for own in every if name in own], axis=1) for name in names}
    return {name: own.fillna(0).mean(axis=1) for name, own in tables.items()}


def sums_in_history(history: xr.Dataset) -> dict[str, pd.Series]:
    """Of a twin experiment."""
    found = {}
    if "dfs_by_group" in history:
        found["dfs_by_type"] = _sums(history["dfs_by_group"].mean("cycle"), history["network"])
    if "impact_by_group" in history:
        shares = history["impact_by_group"].mean("cycle")
        found |= {"by_type": _sums(shares, history["network"]), "by_variable": _sums(shares, history["observed"])}
        found["count"] = _sums(history["obs_count"].mean("cycle"), history["network"])
        for name in (name for name in ("level", "station") if f"impact_by_{name}" in history):
            labels = history[name] / 100 if name == "level" else history[name]
            found[f"by_{name}"] = _sums(history[f"impact_by_{name}"].mean("cycle"), labels)
    return found


def assessment(
    sums: Mapping[str, pd.Series], errors: Mapping[str, float] | None, draws: int, actual: float | None, how: str
) -> dict[str, Any]:
    """`errors` are the RMS analysis errors by variable, and `how` says what the impact is on."""
    found: dict[str, Any] = {}
    if errors is not None:
        dfs = sums.get("dfs_by_type", pd.Series(dtype=float))
        found["analysis_error"] = {"rms": errors, "draws": draws, "sampling_error": sampling_error(draws)}
        found |= {"dfs": float(dfs.sum()), "dfs_by_type": dfs.to_dict()}
    if actual is None:
        return found
    if not np.isfinite(actual):
        warn("There is no impact, because no report was used, or none was there to measure it against.")
        return found
    names = "by_type", "by_variable", "by_level", "by_station", "count"
    tables = {name: sums.get(name, pd.Series(dtype=float)) for name in names}
    estimated, stations = float(tables["by_type"].sum()), tables.pop("by_station")
    tables["by_level"] = tables["by_level"].rename(lambda level: f"{level:g} hPa")
    found["impact"] = {"estimated": estimated, "actual": actual, "sensitivity": how}
    found["impact"] |= {name: own.to_dict() for name, own in tables.items()}
    found["impact"]["most_harmful"] = stations[stations > 0].nlargest(_WORST).to_dict()
    if abs(estimated - actual) > _ASTRAY * abs(actual):
        advice = {
            "adjoint": "Shorten cycling.forecast_cycles, or try impact: ensemble.",
            "ensemble": "Shorten cycling.forecast_cycles.",
        }
        warn(
            f"The impacts sum to {estimated:.3g}, but the true change is {actual:.3g}, "
            f"so they are only a guide. {advice.get(how, '')}".strip()
        )
    return found
