"""Keep a record of the stations that fail the checks, exclude those that keep failing, and let them come back."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from hybridvar.io.store.routine import StationRecord
from hybridvar.observations.batch import REJECTED, Status, status_names

Records = Mapping[tuple[str, str], StationRecord]  # by station and variable

_REMEMBERED = 5  # cycles, in so many of which
_FAILURES = 3  # a station must fail to be excluded
_PASSES = 3  # in a row, after which it comes back
# An excluded report passes if it is within either of these of the analysis.
_ERRORS = 3  # of its own
_DEPARTURES = 2  # RMS departures from the background, of the reports that were used
_CROWD = 4  # stations, of which a majority that fails speaks against the forecast

_TRANSFORMED = {  # the columns of the feedback, each with its counterpart under a transform
    "fg_depar": "fg_depar_transformed",
    "an_depar": "an_depar_transformed",
    "error_used": "error_transformed",
}
_FAILED = status_names(np.array(REJECTED))
_PASSED = status_names(np.array([Status.USED, Status.THINNED, Status.AVERAGED]))


def excluded(records: Records) -> list[tuple[str, str]]:
    """Return the station and the variable of each record that is excluded."""
    return sorted(key for key, record in records.items() if record.excluded_since)


def _is_far(reports: pd.DataFrame) -> pd.Series:
    """Return which reports are far from the analysis, both with their station's bias and without it."""
    bias = reports.get("bias", 0)
    if "error_transformed" in reports:  # then they are judged as they were analysed
        bias = bias * reports["error_transformed"] / reports["error_used"]
        reports = reports.assign(**{name: reports[transformed] for name, transformed in _TRANSFORMED.items()})
    squares = reports["fg_depar"].where(reports["status"] == "used") ** 2
    usual = np.sqrt(squares.groupby(reports["observable"]).transform("mean"))
    bound = np.fmax(_ERRORS * reports["error_used"], _DEPARTURES * usual)
    departure = reports["an_depar"]
    return np.fmin(departure.abs(), (departure + bias).abs()) > bound


def _verdicts(records: Records, feedback: xr.Dataset) -> dict[tuple[str, str], bool]:
    """Return whether each variable of each named station has failed in this cycle, in most of its reports."""
    if "station" not in feedback or not feedback.sizes["obs"]:
        return {}
    columns = ["station", "observable", "status", "bias", *_TRANSFORMED, *_TRANSFORMED.values()]
    reports = pd.DataFrame({name: feedback[name].values for name in columns if name in feedback})
    is_listed = pd.MultiIndex.from_frame(reports[["station", "observable"]]).isin(excluded(records))
    is_monitored = is_listed & (reports["status"] == "excluded") & reports["an_depar"].notna()
    is_checked = reports["status"].isin([*_FAILED, *_PASSED])
    reports["failed"] = reports["status"].isin(_FAILED) | (is_monitored & _is_far(reports))
    reports["checked"] = is_checked

    judged = reports[(is_checked | is_monitored) & (reports["station"] != "")]
    stations = judged.groupby(["station", "observable"])[["failed", "checked"]].mean() > 0.5
    verdicts: dict[tuple[str, str], bool] = {}
    for _, of_variable in stations.groupby("observable"):
        checked = of_variable["failed"][of_variable["checked"]]
        if len(checked) < _CROWD or checked.mean() <= 0.5:
            verdicts |= of_variable["failed"].to_dict()
    return verdicts


def with_cycle(records: Records, feedback: xr.Dataset, time: str) -> dict[tuple[str, str], StationRecord]:
    """Return the records after the cycle at this time. A station with no failure in memory has none."""
    updated = dict(records)
    for key, has_failed in _verdicts(records, feedback).items():
        record = updated.pop(key, StationRecord(failures=[]))
        failures = [*record.failures, bool(has_failed)][-_REMEMBERED:]
        since = record.excluded_since
        if not any(failures[-_PASSES:]):
            since = None
        elif sum(failures) >= _FAILURES:
            since = since or time
        if any(failures):
            updated[key] = StationRecord(failures=failures, excluded_since=since)
    return updated
