"""Pack the sheets of an analysis for the page's main map, which `map.js` draws.

Every array is deflated and written in base 64. However large the grid and however many the reports, all of it stays
within `_MOST_BYTES`.
"""

import base64
import json
import math
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from hybridvar.arrays import Array, spread_out
from hybridvar.geometry import Space
from hybridvar.geometry.vertical import PRESSURE
from hybridvar.report.maps import Map
from hybridvar.report.page import MainMap, style
from hybridvar.report.paper import sheet_figure
from hybridvar.report.picture import encoded
from hybridvar.report.raster import Plan, Raster
from hybridvar.report.reports import MARK_NAMES, REJECTION_REASONS, Mark, Reports
from hybridvar.report.sheets import AnalysisView, Layer, Sheet, sheets_of

_MOST_BYTES = 7_000_000
_MOST_DOTS = 60_000  # on all the sheets together
_LONGEST_TEXT = 80  # characters of a station's name or type
_CODES = 254  # A pixel is a byte: its position on the scale, from 0 to this, or the next for a missing value.
_COAST_STEPS = 50_000  # along the domain's longer side, to which the coasts are rounded


def _packed(content: Array | bytes) -> str:
    """Return the bytes of an array, deflated and in base 64."""
    return base64.b64encode(zlib.compress(content if isinstance(content, bytes) else content.tobytes(), 3)).decode()


def _packed_numbers(values: Array) -> str:
    """Pack numbers in single precision."""
    with np.errstate(over="ignore"):
        return _packed(values.astype("<f4"))


def _packed_picture(shares: Array) -> str:
    """Pack a picture of numbers from 0 to 1 as a byte each. Each byte is given as its step from the one before."""
    codes = np.nan_to_num(np.round(_CODES * shares), nan=_CODES + 1).astype(np.uint8)
    return _packed(np.diff(codes.ravel(), prepend=np.uint8(0)))


def _packed_layer(layer: Layer, pixels: tuple[Array, ...], dots: Array) -> dict[str, Any]:
    """Pack these `pixels` of a layer's pictures, and the colours of the reports at these places among the sheet's."""
    scale = layer.scale
    bands = len(scale.colours)
    packed = {"title": layer.title, "label": layer.label, "edges": scale.labels, "colours": scale.colours}
    if layer.picture is not None:
        packed["picture"] = _packed_picture(scale.position(layer.picture[pixels]) / bands)
    if layer.dots is not None and np.isfinite(layer.dots[dots]).any():
        values = layer.dots[dots]
        band = np.where(np.isfinite(values), np.searchsorted(scale.edges, values, "right"), bands)
        packed |= {"bands": _packed(band.astype(np.uint8)), "dotsTitle": layer.dots_title}
    if layer.arrows is not None and (fastest := np.nan_to_num(np.hypot(*layer.arrows)).max()):
        packed["arrows"] = [_packed_picture(0.5 + 0.5 * component[pixels] / fastest) for component in layer.arrows]
    return packed


def _packed_coast(plan: Plan) -> dict[str, Any]:
    """Pack the coasts as whole steps from point to point, with a flag on each point at which a line starts."""
    unit = float(np.ptp(plan.domain, axis=1).max()) / _COAST_STEPS
    is_drawn = np.isfinite(plan.coast).all(axis=0)
    starts_line = ~np.r_[False, is_drawn][:-1][is_drawn]
    steps = np.diff(np.round(plan.coast[:, is_drawn] / unit), prepend=0)
    return {"unit": unit, "steps": _packed(steps.astype("<i4")), "starts": _packed(starts_line.astype(np.uint8))}


def _level_texts(reports: Reports, space: Space, rows: Array) -> list[str]:
    """Return the channel, the height or the level of each of these reports, or '' if it has none."""
    texts = []
    columns = reports.variable[rows], reports.channels[rows], reports.height[rows], reports.label[rows]
    for number, channel, height, label in zip(*(column.tolist() for column in columns), strict=True):
        coordinate = reports.variables[number].coordinate
        is_derived = number >= len(space.variables)
        if channel:
            texts.append(channel)
        elif is_derived and math.isfinite(height):
            texts.append(f"{height:.0f} m")
        elif 0 < label < math.inf and (coordinate == PRESSURE or reports.variables[number].pressure):
            texts.append(f"{coordinate.shown(label):.5g} {coordinate.units}")
        else:
            texts.append("")
    return texts


def _status_texts(reports: Reports, rows: Array) -> list[str]:
    """Say in words what became of each of these reports."""
    texts = []
    for mark, status in zip(reports.marks[rows].tolist(), reports.texts("status", rows), strict=True):
        reason = REJECTION_REASONS.get(status) or status.replace("_", " ")
        texts.append(f"{MARK_NAMES[mark]}: {reason}" if mark in (Mark.REJECTED, Mark.UNUSED) else MARK_NAMES[mark])
    return texts


def _time_texts(reports: Reports, rows: Array) -> list[str]:
    """Return the time of each of these reports to the minute, or '' if it has none."""
    times = reports.feedback["time"].values[rows]
    if times.dtype.kind != "M":
        return reports.texts("time", rows)
    return ["" if text == "NaT" else f"{text.replace('T', ' ')} UTC" for text in np.datetime_as_string(times, "m")]


def _packed_reports(reports: Reports, space: Space, plan: Plan, rows: Array) -> dict[str, Any]:
    """Pack the columns that place these reports, and those that describe one when it is pointed at."""
    across, up = plan.position(reports.y[rows], reports.x[rows])
    numbers = {"across": across, "up": up, "value": reports.value[rows], "mark": reports.marks[rows]}
    numbers |= {name: reports.numbers(name)[rows] for name in ("latitude", "longitude", "fg_depar", "an_depar")}
    variables = [reports.variables[number] for number in reports.variable[rows].tolist()]
    texts = {name: [text[:_LONGEST_TEXT] for text in reports.texts(name, rows)] for name in ("station", "type")}
    texts |= {
        "variable": [variable.name for variable in variables],
        "units": [variable.units for variable in variables],
        "level": _level_texts(reports, space, rows),
        "time": _time_texts(reports, rows),
        "status": _status_texts(reports, rows),
    }
    distinct = {name: pd.factorize(np.array(column, object)) for name, column in texts.items()}
    return {
        "numbers": {name: _packed_numbers(values) for name, values in numbers.items()},
        "codes": {name: _packed(codes.astype("<i4")) for name, (codes, _) in distinct.items()},
        "texts": _packed(json.dumps({name: list(words) for name, (_, words) in distinct.items()}).encode()),
    }


def _fair_share(counts: Sequence[int], total: int) -> int:
    """Return the most that any one sheet may have, so that all have no more than `total` and small ones stay whole."""
    for place, count in enumerate(sorted(counts)):
        share = total // (len(counts) - place)
        if count > share:
            return max(share, 1)
        total -= count
    return max(counts)


def _atlas(view: AnalysisView, raster: Raster, sheets: Sequence[Sheet], thinning: int) -> dict[str, Any]:
    """Return all that `map.js` needs, with `thinning` times fewer pixels along a side and fewer reports."""
    plan = raster.plan
    reports = view.reports
    rows, columns = (spread_out(len(axis), max(len(axis) // thinning, 2)) for axis in (raster.up, raster.across))
    share = _fair_share([len(sheet.rows) for sheet in sheets], _MOST_DOTS // thinning)
    places = [np.zeros(0, int) if reports is None else reports.sample(sheet.rows, share) for sheet in sheets]
    shown_rows = np.unique(np.concatenate([sheet.rows[dots] for sheet, dots in zip(sheets, places, strict=True)]))
    packed_sheets = []
    for sheet, dots in zip(sheets, places, strict=True):
        marks = np.zeros(0, int) if reports is None else reports.marks[sheet.rows]
        packed_sheets.append(
            {
                "name": sheet.name,
                "level": sheet.level,
                "isMain": bool(sheet.is_main),
                "counts": np.bincount(marks, minlength=len(Mark)).tolist(),
                "rows": _packed(np.searchsorted(shown_rows, sheet.rows[dots]).astype("<i4")),
                "layers": [_packed_layer(layer, np.ix_(rows, columns), dots) for layer in sheet.layers],
            }
        )
    return {
        "across": raster.across[columns].tolist(),
        "up": raster.up[rows].tolist(),
        "domain": np.array(plan.domain).tolist(),
        "frame": np.array(plan.frame).tolist(),
        "aspect": plan.aspect,
        "units": "geographic" if plan.is_geographic else {"m": " km", "degrees": "°"}.get(plan.grid.units, ""),
        "graticule": [] if plan.is_geographic else Map(plan.grid).graticule(),
        "coast": _packed_coast(plan),
        "reports": None if reports is None else _packed_reports(reports, view.space, plan, shown_rows),
        "markNames": MARK_NAMES,
        "sheets": packed_sheets,
    }


def main_map(view: AnalysisView) -> MainMap:
    """Return the main map of a page. A picture of its first sheet stands in if no script may run."""
    raster, sheets = sheets_of(view)
    thinning = 1
    atlas = _atlas(view, raster, sheets, thinning)
    while len(json.dumps(atlas)) > _MOST_BYTES and thinning < len(raster.across) + len(raster.up):
        thinning *= 2
        atlas = _atlas(view, raster, sheets, thinning)
    first = next(sheet for sheet in sheets if sheet.is_main)
    with style():
        return MainMap(atlas, encoded(sheet_figure(raster, first, first.layers[:2], view.reports)).png)
