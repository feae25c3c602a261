"""What is understood of files of observations."""

from typing import Any

import numpy as np
import pandas as pd

from hybridvar.commands.inspecting.described import Described, period, span
from hybridvar.errors import warn
from hybridvar.io.names import DIRECTION, quantity
from hybridvar.io.observations.cells import column_of, typed
from hybridvar.io.observations.defaults import has_default
from hybridvar.io.observations.formats.columns import FLAGGED, SOURCE_STATUS
from hybridvar.io.observations.selection import texts_of
from hybridvar.io.observations.tables import Table, joined


def of_reports(tables: list[Table], given: list[str]) -> Described:
    if any("variable" in each.rows or any(map(quantity, each.names)) for each in tables):
        table = joined(tables)
    else:
        warn("No column has the name of a known quantity, so all that hold numbers are shown. See observations.names.")
        table = joined(
            tables, lambda name: all(name in own.rows and typed(own.rows[name]).dtype.kind in "fi" for own in tables)
        )
    own = pd.DataFrame({name: column_of(table, name) for name in ("value", "error", "pressure")})
    own["height"] = column_of(table, "height") if "height" in table and table["height"].dtype.kind in "fi" else np.nan
    own["flagged"] = (texts_of(table, SOURCE_STATUS) == FLAGGED).to_numpy()
    rows = []
    errors: dict[str, float] = {}
    for (name, units), group in own.groupby([table["variable"], texts_of(table, "units")], sort=False):
        levels = [
            span(group["pressure"][group["pressure"] > 0] / 100, "hPa"),
            span(group["height"][group["pressure"].isna()], "m"),
            "surface" * bool(group[["pressure", "height"]].isna().all(axis=1).any()),
        ]
        rows.append(
            {"variable": name, "quantity": quantity(name) or "", "units": units, "count": len(group)}
            | {"missing": group["value"].isna().sum(), "flagged": group["flagged"].sum()}
            | {"values": span(group["value"]), "errors": span(group["error"])}
            | {"levels": ", ".join(filter(None, levels))}
        )
        if group["error"].isna().all() and quantity(name) != DIRECTION and not has_default(quantity(name)):
            errors |= {name: float(f"{error:.1g}")} if (error := group["value"].std() / 10) > 0 else {}
    times: Any = np.unique(table["time"].dropna().to_numpy()) if "time" in table else []
    stations = texts_of(table, "station")
    facts = {"values": len(table), "stations": stations[stations != ""].nunique(), "times": period(times)}
    facts |= {name: span(column_of(table, name)) for name in ("latitude", "longitude", "x", "y") if name in table}
    keys = {"files": given} | ({"errors": errors} if errors else {})
    middle = table["time"].median().to_datetime64() if len(times) else None
    return Described(facts, rows, {"observations": keys}, middle)
