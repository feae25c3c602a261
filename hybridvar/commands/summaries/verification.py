"""Score a run on real reports from the feedback of its cycles. Scores that a twin has too keep their names.

The scores are by group, which is the reports of one type and one observable. Each channel counts as a type.
"""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hybridvar.arrays import Array
from hybridvar.commands.running.cycles import feedbacks_of
from hybridvar.diagnostics import scores
from hybridvar.io.observations.feedback import in_errors
from hybridvar.io.observations.formats.columns import INSTRUMENT, SATELLITE
from hybridvar.io.observations.radiances import channel_names
from hybridvar.io.store.history import after_spin_up, mean_of
from hybridvar.observations.batch import CHANNEL
from hybridvar.quantities import TEMPERATURE

_SOUND = ["used", "withheld", "thinned", "averaged"]
_REJECTED = ["background_check", "buddy_check"]
_GROSS = 10  # errors of the report, beyond which a rejected one scores no forecast
_LEVELS = 100.0 * np.array([10, 20, 30, 50, 70, 100, 150, 200, 250, 300, 400, 500, 700, 850, 925, 1000])  # Pa
_OLDER = 12.0  # h: by how much a report that persists may be older than the forecast's start
_ROUNDING = 1e-6  # allowed for when times are compared
_PLACE = ["latitude", "longitude", "x", "y"]
_COLUMNS = ["observable", "quantity", "status", "screening", "type", "station", "pressure", "spread"]
_COLUMNS += ["error_used", "value_used", "fg_depar", "an_depar", *_PLACE]


def _scored(feedback: xr.Dataset) -> pd.DataFrame:
    """Return the rows that score a cycle: every withheld one, and those marked `verifies`, which score forecasts."""
    table = pd.DataFrame({name: feedback[name].values for name in _COLUMNS if name in feedback})
    table = table.reindex(columns=_COLUMNS)
    if CHANNEL in feedback:
        naming = {name: feedback[name].values for name in ("type", INSTRUMENT, SATELLITE, CHANNEL) if name in feedback}
        channels = channel_names(pd.DataFrame(naming))
        table["type"] = np.where(channels == "", table["type"], channels)
    screening = table["screening" if "screening" in feedback else "status"]
    is_near = screening.isin(_REJECTED) & (in_errors(feedback, "fg_depar") < _GROSS)
    table["verifies"] = screening.isin(_SOUND) | is_near
    table["is_screened"] = screening == "withheld"  # withheld, and no check would reject it
    is_compared = table["observable"].notna() & table["fg_depar"].notna()
    table = table[(table["verifies"] | (table["status"] == "withheld")) & is_compared]
    texts = ["type", "station", "observable"]
    return table.assign(**table[texts].astype(object).fillna("").astype(str))


def verifying(feedback: xr.Dataset) -> pd.DataFrame:
    """Return the rows that forecasts are scored on. A run gains nothing by rejecting one, unless it is far off."""
    table = _scored(feedback)
    return table[table["verifies"]]


def _group_labels(table: pd.DataFrame) -> pd.Series:
    """Return the label of each row's group."""
    return (table["type"] + " " + table["observable"]).str.strip()


def _identity(table: pd.DataFrame) -> pd.Index:
    """Return a hash of each row that is the same for the reports of one group, station or place, and level."""
    place = table[_PLACE].astype(float).round(3).mask(table["station"] != "")
    level = table["pressure"].astype(float).round(-2)
    columns = table[["type", "observable", "station"]].join(place).assign(level=level)
    return pd.Index(pd.util.hash_pandas_object(columns, index=False))


def _values_by_identity(table: pd.DataFrame) -> pd.Series:
    """Return the values that later cycles may persist: the first verifying one of each identity."""
    table = table[table["verifies"]]
    values = pd.Series(table["value_used"].to_numpy(), _identity(table))
    return values[~values.index.duplicated()]


def _persistence_departures(table: pd.DataFrame, past: Sequence[pd.Series], leads: Array) -> Array:
    """Return observed minus the station's last report from before each forecast began, (leads, rows).

    `past` has the values of the earlier cycles, the youngest first.
    """
    identity = _identity(table)
    persisted = np.full((len(leads), len(table)), np.nan)
    for cycles_ago, values in enumerate(past, 1):
        age = cycles_ago * leads[0]
        serves = (age > leads - _ROUNDING) & (age < leads + _OLDER + _ROUNDING)
        earlier = values.reindex(identity).to_numpy(float)
        persisted[serves] = np.where(np.isnan(persisted[serves]), earlier, persisted[serves])
    return table["value_used"].to_numpy(float) - persisted


def _cycle_scores(table: pd.DataFrame, from_forecasts: Array, from_persistence: Array) -> xr.Dataset:
    """Score one cycle by group. The departures from the forecasts and from persistence are (leads, rows)."""
    group, labels = pd.factorize(_group_labels(table))
    innovation = table["fg_depar"].to_numpy(float)
    residual = table["an_depar"].to_numpy(float)
    error = table["error_used"].to_numpy(float)
    spread = table["spread"].to_numpy(float)
    pressure = table["pressure"].to_numpy(float)
    level = np.where(pressure > 0, standard_level(pressure), np.nan)

    used = (table["status"] == "used").to_numpy()
    withheld = (table["status"] == "withheld").to_numpy()
    verifies = table["verifies"].to_numpy()
    of_used = scores.Groups(group[used], len(labels))
    of_withheld = scores.Groups(group[withheld], len(labels))
    screened = table["is_screened"].to_numpy()
    of_screened = scores.Groups(group[screened], len(labels))
    of_verifying = scores.Groups(group[verifies], len(labels))
    spread_of_used = spread[used] if np.isfinite(spread).any() else None
    record = {
        **scores.observation_scores(of_used, innovation[used], residual[used], error[used], spread_of_used),
        "withheld_count": (("group",), of_withheld.count),
        **of_withheld.departures("withheld_fg_depar", innovation[withheld]),
        **of_withheld.departures("withheld_an_depar", residual[withheld]),
        "withheld_screened_count": (("group",), of_screened.count),
        **of_screened.departures("withheld_screened_fg_depar", innovation[screened]),
        **of_screened.departures("withheld_screened_an_depar", residual[screened]),
        "verifying_count": (("group",), of_verifying.count),
        **of_verifying.departures("background_depar", innovation[verifies]),
        **of_verifying.departures("forecast_depar", from_forecasts[:, verifies], ("lead",)),
        **of_verifying.departures("persistence_depar", from_persistence[:, verifies], ("lead",)),
        **scores.profile_scores(of_verifying, level[verifies], _LEVELS, from_forecasts[:, verifies]),
    }
    return xr.Dataset(record, {"group": labels.to_numpy(str)})


def _described(history: xr.Dataset, examples: pd.DataFrame, leads: Array, units: Mapping[str, str]) -> xr.Dataset:
    """Add the coordinates, and drop the levels without reports. `examples` has a report of each group at least."""
    examples = examples.drop_duplicates(["type", "observable"])
    groups = examples.set_index(_group_labels(examples)).loc[history["group"].values]
    history = history.assign_coords(
        lead=("lead", leads, {"units": "h"}),
        level=("level", _LEVELS, {"units": "Pa"}),
        network=("group", groups["type"].replace("", "reports").to_numpy(str)),
        observed=("group", groups["observable"].to_numpy(str)),
        observed_units=("group", [units.get(name, "") for name in groups["observable"]]),
    )
    temperatures_aloft = groups["observable"][(groups["quantity"] == TEMPERATURE) & (groups["pressure"] > 0)]
    history = history.assign_attrs(temperature=next(iter(temperatures_aloft), ""))
    levels = np.flatnonzero(history["profile_count"].sum(["cycle", "group"]))
    return history.isel(level=levels) if len(levels) else history.drop_dims("level")


def verification(feedbacks: Iterable[xr.Dataset], leads: Array, units: Mapping[str, str]) -> xr.Dataset | None:
    """Score each cycle in turn, or return None if none has a report. `leads` are in h, and the first is one cycle."""
    remembered = int((leads[-1] + _OLDER) / leads[0] + _ROUNDING)  # cycles, for persistence
    past: list[pd.Series] = []
    by_cycle = {}
    examples = []
    cycle = 0
    for cycle, feedback in enumerate(feedbacks, 1):
        table = _scored(feedback)
        if len(table):
            from_forecasts = feedback.get("forecast_depar", feedback["fg_depar"].expand_dims("lead")).values
            from_persistence = _persistence_departures(table, past, leads)
            by_cycle[cycle] = _cycle_scores(table, from_forecasts[:, table.index].astype(float), from_persistence)
            examples.append(table.drop_duplicates(["type", "observable"]))
        past = [_values_by_identity(table), *past][:remembered]
    if not by_cycle:
        return None
    history = xr.concat(by_cycle.values(), pd.Index(list(by_cycle), name="cycle"), join="outer", data_vars="all")
    history = history.reindex(cycle=1 + np.arange(cycle))
    counts = [name for name in history if str(name).endswith("count")]
    history.update({name: history[name].fillna(0).astype(int) for name in counts})
    return _described(history, pd.concat(examples), leads, units)


def verification_of(
    folder: Path, times: Sequence[np.datetime64], leads: Array, units: Mapping[str, str]
) -> xr.Dataset | None:
    """Score the cycles at these times from the feedback in a run's folder, as `verification` does."""
    history = verification(feedbacks_of(folder, times), leads, units)
    return None if history is None else history.assign_coords(time=("cycle", np.array(times, "datetime64[ns]")))


def _moments(history: xr.Dataset, name: str, counts: str) -> dict[str, Any]:
    """Return the mean and the RMS of one kind of departure over all cycles, which are weighted by these counts."""
    mean = mean_of(history, f"{name}_depar_mean", counts).values
    square = mean_of(history, f"{name}_depar_square", counts).values
    return {"mean": mean.tolist(), "rms": np.sqrt(square).tolist()}


def _withheld_means(of_group: xr.Dataset, prefix: str) -> dict[str, Any]:
    """Return the count of one set of withheld reports, and the moments of their departures."""
    counts = f"{prefix}_count"
    return {
        "count": int(of_group[counts].sum()),
        "background": _moments(of_group, f"{prefix}_fg", counts),
        "analysis": _moments(of_group, f"{prefix}_an", counts),
    }


def verification_means(history: xr.Dataset | None, spin_up: int) -> dict[str, Any]:
    """Return the summary's entry with each group's scores over the cycles after the spin-up."""
    if history is None:
        return {"verification": {}}
    means = {}
    for group in history["group"].values:
        of_group = after_spin_up(history.sel(group=group), spin_up)
        count = int(of_group["verifying_count"].sum())
        if count:
            means[str(group)] = {
                "units": of_group["observed_units"].item(),
                "count": count,
                "lead_h": of_group["lead"].values,
                "background": _moments(of_group, "background", "verifying_count"),
                "forecast": _moments(of_group, "forecast", "verifying_count"),
                "persistence": _moments(of_group, "persistence", "verifying_count"),
                "withheld": _withheld_means(of_group, "withheld"),
                "withheld_screened": _withheld_means(of_group, "withheld_screened"),
            }
    return {"verification": means}


def standard_level(pressure: Array) -> Array:
    """Return the standard level that is nearest to each pressure in ln p, in Pa."""
    return _LEVELS[np.abs(np.log(np.fmax(pressure, 1)[:, None] / _LEVELS)).argmin(axis=1)]
