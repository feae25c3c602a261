"""What an analysis would hand to its page, made up without one. It is noise, which is the hardest to compress."""

import numpy as np
import xarray as xr

import hybridvar as hv
from hybridvar.report.analysis import analysis_page
from hybridvar.report.reports import Reports
from hybridvar.report.sheets import AnalysisView

SUMMARY = {"kind": "check", "method": "3dvar", "checks": [], "versions": {}}


def view_of(count, side=20, observed=None, **columns):
    """Reports of t2m, or of an `observed` variable that has no field, with any columns of the feedback."""
    rng = np.random.default_rng(1)
    space = hv.Space(hv.latitude_longitude(np.linspace(40, 60, side), np.linspace(0, 30, side)), [hv.Variable("t2m")])
    y, x = rng.uniform(0, side - 1, (2, count))
    table = {
        "station": rng.integers(65, 91, (count, 12), np.uint32).view("U12")[:, 0],
        "latitude": space.grid.y.coordinate(y),
        "longitude": space.grid.x.coordinate(x),
        "time": np.datetime64("2024-03-05", "s") + rng.integers(0, 21600, count),
        "pressure": np.full(count, np.nan),
        "quantity": np.full(count, observed or "t"),
        "value": rng.normal(280, 5, count),
        "fg_depar": rng.normal(0, 2, count),
        "an_depar": rng.normal(0, 1, count),
        "error_used": np.ones(count),
        "status": np.full(count, "used"),
    } | columns
    reports = Reports(
        feedback=xr.Dataset({name: ("obs", values) for name, values in table.items()}),
        variables=[*space.variables, hv.Variable(observed or "other", "K")],
        variable=np.full(count, int(bool(observed))),
        y=y,
        x=x,
        label=table["pressure"],
        value=table["value"],
    )
    analysis, increment, spread, error, static, ensemble = rng.random((6, *space.shape), np.float32)
    fields = {"analysis": analysis, "increment": increment, "spread": spread, "error": error}
    parts = {"static": static, "ensemble": ensemble}
    return AnalysisView(space=space, largest=np.ones(1), reports=reports, parts=parts, **fields)


def page_of(view):
    return analysis_page(view, [], np.zeros((0, 1)), None, SUMMARY, "")
