"""The scores of a run on real reports, from the feedback of its cycles. Those that a twin has too keep their names."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hybridvar.arrays import Array
from hybridvar.commands.common.cycles import feedbacks_of
from hybridvar.diagnostics import scores
from hybridvar.io.store.history import after_spin_up, mean_of
from hybridvar.quantities import TEMPERATURE

_SOUND = ["used", "withheld", "thinned", "averaged"]
_REJECTED, _GROSS = ["background_check", "buddy_check"], 10  # errors of the report
_LEVELS = 100.0 * np.array([10, 20, 30, 50, 70, 100, 150, 200, 250, 300, 400, 500, 700, 850, 925, 1000])
_OLDER = 12.0  # h: by how much a report that persists may be older than the forecast's start
_COLUMNS = ["observable", "quantity", "status", "screening", "type", "station", "pressure", "spread"]
_COLUMNS += ["error_used", "value_used", "fg_depar", "an_depar"]
_PLACE = ["latitude", "longitude", "x", "y"]


def _scored(feedback: xr.Dataset) -> pd.DataFrame:
    """Return the rows that score a cycle: every withheld one, and those marked `verifies`, which score forecasts."""
    names = [name for name in (*_COLUMNS, *_PLACE) if name in feedback]
    table = pd.DataFrame({name: feedback[name].values for name in names}).reindex(columns=[*_COLUMNS, *_PLACE])
    screening = table["screening" if "screening" in feedback else "status"]
    is_near = screening.isin(_REJECTED) & (table["fg_depar"].abs() < _GROSS * table["error_used"])
    table["verifies"] = screening.isin(_SOUND) | is_near
    is_compared = table["observable"].notna() & table["fg_depar"].notna()
    table = table[(table["verifies"] | (table["status"] == "withheld")) & is_compared]
    texts = ["type", "station", "observable"]
    return table.assign(**table[texts].astype(object).fillna("").astype(str))


def verifying(feedback: xr.Dataset) -> pd.DataFrame:
    """Return the rows that forecasts are scored on. A run gains nothing by rejecting one, unless it is far off."""
    table = _scored(feedback)
    return table[table["verifies"]]


def _identity(table: pd.DataFrame) -> pd.Index:
    """The same for the reports of one station, variable and level."""
    place = table[_PLACE].astype(float).round(3).mask(table["station"] != "")
    keys = table[["type", "observable", "station"]].join(place).assign(level=table["pressure"].astype(float).round(-2))
    return pd.Index(pd.util.hash_pandas_object(keys, index=False))


def _persistence(table: pd.DataFrame, past: Sequence[pd.Series], leads: Array) -> Array:
    """Observed minus the station's own last report from before each forecast began. `past` has the youngest first."""
    found, identity = np.full((len(leads), len(table)), np.nan), _identity(table)
    for age, values in enumerate(past, 1):
        rows = (age * leads[0] > leads - 1e-6) & (age * leads[0] < leads + _OLDER + 1e-6)
        found[rows] = np.where(np.isnan(found[rows]), values.reindex(identity).to_numpy(float), found[rows])
    return table["value_used"].to_numpy(float) - found


def _of_cycle(table: pd.DataFrame, missed: Array, persisted: Array) -> xr.Dataset:
    group, labels = pd.factorize((table["type"] + " " + table["observable"]).str.strip())
    before, after, error, spread, pressure = (
        table[name].to_numpy(float) for name in ("fg_depar", "an_depar", "error_used", "spread", "pressure")
    )
    used, withheld = ((table["status"] == status).to_numpy() for status in ("used", "withheld"))
    verifies = table["verifies"].to_numpy()
    every, of_used, of_withheld = (scores.Groups(group[rows], len(labels)) for rows in (verifies, used, withheld))
    missed, persisted = missed[:, verifies], persisted[:, verifies]
    nearest = standard_level(pressure)
    spread_used = spread[used] if np.isfinite(spread).any() else None
    record = {
        **scores.observation_scores(of_used, before[used], after[used], error[used], spread_used),
        "withheld_count": (("group",), of_withheld.count),
        **of_withheld.departures("withheld_fg_depar", before[withheld]),
        **of_withheld.departures("withheld_an_depar", after[withheld]),
        "verifying_count": (("group",), every.count),
        **every.departures("background_depar", before[verifies]),
        **every.departures("forecast_depar", missed, ("lead",)),
        **every.departures("persistence_depar", persisted, ("lead",)),
        **scores.profile_scores(every, np.where(pressure > 0, nearest, np.nan)[verifies], _LEVELS, missed),
    }
    return xr.Dataset(record, {"group": labels.to_numpy(str)})


def verification(feedbacks: Iterable[xr.Dataset], leads: Array, units: Mapping[str, str]) -> xr.Dataset | None:
    """From each cycle in turn; None if none has a report. `leads` are in hours, and the first is one cycle."""
    past: list[pd.Series] = []
    found, kinds, count = {}, [], 0
    for count, feedback in enumerate(feedbacks, 1):
        table = _scored(feedback)
        if len(table):
            missed = feedback.get("forecast_depar", feedback["fg_depar"].expand_dims("lead")).values[:, table.index]
            found[count] = _of_cycle(table, missed.astype(float), _persistence(table, past, leads))
            kinds.append(table.drop_duplicates(["type", "observable"]))
        table = table[table["verifies"]]
        values = pd.Series(table["value_used"].to_numpy(), _identity(table))
        past = [values[~values.index.duplicated()], *past][: int((leads[-1] + _OLDER) / leads[0] + 1e-6)]
    if not found:
        return None
    whole = xr.concat(found.values(), pd.Index(list(found), name="cycle"), join="outer", data_vars="all")
    whole = whole.reindex(cycle=1 + np.arange(count))
    whole.update({name: own.fillna(0).astype(int) for name, own in whole.items() if str(name).endswith("count")})
    kind = pd.concat(kinds).drop_duplicates(["type", "observable"])
    kind = kind.set_index((kind["type"] + " " + kind["observable"]).str.strip()).loc[whole["group"].values]
    whole = whole.assign_coords(
        lead=("lead", leads, {"units": "h"}),
        level=("level", _LEVELS, {"units": "Pa"}),
        network=("group", kind["type"].replace("", "reports").to_numpy(str)),
        observed=("group", kind["observable"].to_numpy(str)),
        observed_units=("group", [units.get(name, "") for name in kind["observable"]]),
    )
    aloft = kind["observable"][(kind["quantity"] == TEMPERATURE) & (kind["pressure"] > 0)]
    whole = whole.assign_attrs(temperature=next(iter(aloft), ""))
    levels = np.flatnonzero(whole["profile_count"].sum(["cycle", "group"]))
    return whole.isel(level=levels) if len(levels) else whole.drop_dims("level")


def verification_of(
    folder: Path, times: Sequence[np.datetime64], leads: Array, units: Mapping[str, str]
) -> xr.Dataset | None:
    found = verification(feedbacks_of(folder, times), leads, units)
    return None if found is None else found.assign_coords(time=("cycle", np.array(times, "datetime64[ns]")))


def verification_means(found: xr.Dataset | None, spin_up: int) -> dict[str, Any]:
    """For the summary: each group over the cycles after the spin-up."""
    means: dict[str, Any] = {}
    for group in () if found is None else found["group"].values:
        assert found is not None
        own = after_spin_up(found.sel(group=group), spin_up)

        def moments(name: str, counts: str, own: xr.Dataset = own) -> dict[str, Any]:
            mean, square = (mean_of(own, f"{name}_depar_{moment}", counts).values for moment in ("mean", "square"))
            return {"mean": mean.tolist(), "rms": np.sqrt(square).tolist()}

        if count := int(own["verifying_count"].sum()):
            means[str(group)] = {
                "units": own["observed_units"].item(),
                "count": count,
                "lead_h": own["lead"].values,
                **{name: moments(name, "verifying_count") for name in ("background", "forecast", "persistence")},
                "withheld": {
                    "count": int(own["withheld_count"].sum()),
                    "background": moments("withheld_fg", "withheld_count"),
                    "analysis": moments("withheld_an", "withheld_count"),
                },
            }
    return {"verification": means}


def standard_level(pressure: Array) -> Array:
    """The nearest to each, in Pa."""
    return _LEVELS[np.abs(np.log(np.fmax(pressure, 1)[:, None] / _LEVELS)).argmin(axis=1)]
