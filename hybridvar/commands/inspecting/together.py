"""Fields and observations together: which reports can be used, and a configuration that fits them."""

from typing import Any

import numpy as np
import pandas as pd

from hybridvar.assimilation.departures import Departures, departures_of
from hybridvar.assimilation.scheme import Scheme
from hybridvar.commands.common.guesses import fitted, written
from hybridvar.commands.common.inputs import Inputs
from hybridvar.commands.common.reading import Date, read_date
from hybridvar.commands.inspecting.described import Described
from hybridvar.config.observations import Thinning as ThinningKeys
from hybridvar.errors import quietly, warn
from hybridvar.factories.scheme import scheme_for
from hybridvar.io.observations.selection import FAR_IN_TIME, texts_of
from hybridvar.io.observations.tables import Table
from hybridvar.observations import Status
from hybridvar.observations.batch import status_names
from hybridvar.observations.thinning import Thinning, leaders

_MANY = 1000  # reports


def _compared(config: dict[str, Any], tables: list[Table]) -> tuple[Date, Scheme, Departures]:
    inputs = Inputs.gather(config, ())
    date = read_date(inputs, tables)
    scheme = scheme_for(inputs.config, date.space, date.forecast)
    return date, scheme, departures_of(scheme, date.forecast, date.observations(inputs.config.observations))


def _counts(date: Date, departures: Departures) -> list[dict[str, Any]]:
    """For each type and variable."""
    names = status_names(departures.status)
    rows = pd.DataFrame({"type": texts_of(date.table, "type"), "variable": date.table["variable"], "status": names})
    rows["against"] = np.array([*date.observables.names, ""])[departures.observations.variable]
    rows["departure"] = np.where(departures.status == Status.USED, departures.innovation, np.nan)
    found = []
    for (kind, name, against), own in rows.groupby(["type", "variable", "against"], sort=False):
        counts = own["status"].value_counts()
        reasons = ", ".join(f"{count} {status}" for status, count in counts.items() if status != "used")
        found.append(
            {"type": kind, "variable": name, "against": against, "count": len(own), "usable": counts.get("used", 0)}
            | {"departure_RMS": (own["departure"] ** 2).mean() ** 0.5, "not_usable": reasons}
        )
    return found


def _thinning(date: Date, departures: Departures) -> dict[str, Any]:
    """Many reports to a grid cell add little, and slow the minimisation."""
    grid, used = date.space.grid, departures.observations[departures.used]
    if not grid.units or len(used) < _MANY:
        return {}
    kilometres = float(f"{min(grid.spacing) / 2e3:.2g}")
    keys = ThinningKeys(length=f"{kilometres:g} km")
    leader = leaders(date.observables, used, Thinning(1e3 * kilometres, keys.vertical_length, False))
    counts, kept = np.bincount(used.variable), np.bincount(used.variable, leader >= 0)
    crowded = np.any((counts > _MANY) & (kept < counts / 3))
    return {"thinning": {"length": keys.length, "method": "average"}} if crowded else {}


def together(fields: Described, reports: Described, tables: list[Table]) -> Described:
    """Its rows are those of the reports."""
    config = fields.config | reports.config
    keys, static = config["observations"], config["static"]["variables"]
    with quietly():
        date, scheme, departures = _compared(config, tables)
        late = np.abs(departures.observations.late if departures.observations.late is not None else 0)
        if np.any(late <= FAR_IN_TIME) and np.any(late > FAR_IN_TIME):
            keys["window"] = f"{FAR_IN_TIME // 3600} h"
        lacking = departures.status == Status.UNKNOWN_VARIABLE
        if lacking.any() and (date.space.vertical.follows_terrain.any() or np.isnan(departures.innovation).all()):
            lowered = _compared(config | {"observations": keys | {"lowest_level": True}}, tables)[2]
            keys |= {"lowest_level": True} if np.any(lowered.status[lacking] == Status.USED) else {}
        if keys.keys() & {"window", "lowest_level"}:
            date, scheme, departures = _compared(config, tables)
        sigmas = fitted(date.space, np.sqrt(scheme.static_variance), departures)
        keys |= _thinning(date, departures)
    for name in static.keys() & sigmas.keys():
        static[name]["sigma"] = written(date.space.variable(name), sigmas[name])
    date, _, departures = _compared(config, tables)
    if not len(departures.used):
        warn("No report can be used with these fields. The table says why.")
    facts = fields.facts | {f"reports' {key}": own for key, own in reports.facts.items() if key in ("values", "times")}
    facts["σ from innovations"] = ", ".join(name for name in static if name in sigmas) or "none"
    return Described(facts, _counts(date, departures), config)
