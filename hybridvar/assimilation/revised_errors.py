"""Revise the reports' errors after a first analysis: estimate those of channels, and raise any that made it fail."""

from dataclasses import replace

import numpy as np

from hybridvar.arrays import Array
from hybridvar.assimilation.departures import Departures
from hybridvar.errors import warn
from hybridvar.observations.correlations import ByChannel

_STIFF = 20  # σb/σo of a variable's typical report, from which it is blamed for a minimisation that fails
_EASED = 5  # and the ratio to which its errors are then raised


def _estimated_covariance(
    kernel: ByChannel, departures: Departures, residual: Array, rows: Array
) -> tuple[Array, Array]:
    """Estimate the covariance between the channels of one type, whose reports are in these rows.

    Return it, and which channels it is known for. Any other stays independent, with the median variance that it had.
    `residual` is observed minus a first analysis, for every report.
    """
    reports = departures.observations
    assert reports.correlations is not None
    channel = reports.correlations.coordinates[:, 0].astype(int)
    used = np.intersect1d(rows, departures.used)
    covariance = kernel.estimate(
        footprint=reports.correlations.group[used],
        channel=channel[used],
        innovation=departures.innovation[used],
        residual=residual[used],
    )
    is_known = np.isfinite(covariance.diagonal())
    for unknown in np.flatnonzero(~is_known):
        covariance[unknown, unknown] = np.median(reports.error[rows[channel[rows] == unknown]] ** 2)
    too_rare = np.setdiff1d(channel[used], np.flatnonzero(is_known))
    if len(too_rare):
        warn(
            f"observations.correlations.{kernel.name}: too few footprints were used to estimate the errors of "
            f"{', '.join(np.array(kernel.channels)[too_rare])}. Those channels stay independent."
        )
    return covariance, is_known


def with_estimated_errors(departures: Departures, residual: Array) -> Departures | None:
    """Estimate the covariances between channels that are not given, or return None if all are.

    `residual` is observed minus a first analysis, at the reports that it used.
    """
    reports = departures.observations
    correlations = reports.correlations
    if correlations is None or not correlations.awaits_estimate:
        return None
    residual_by_report = np.full(len(reports), np.nan)
    residual_by_report[departures.used] = residual
    channel = correlations.coordinates[:, 0].astype(int)
    kernels = list(correlations.kernels)
    error = reports.error.copy()
    for number, kernel in enumerate(correlations.kernels):
        if not isinstance(kernel, ByChannel) or kernel.covariance is not None:
            continue
        rows = np.flatnonzero((correlations.kernel == number) & (correlations.group >= 0))
        covariance, is_known = _estimated_covariance(kernel, departures, residual_by_report, rows)
        kernels[number] = replace(kernel, covariance=covariance)
        estimated = rows[is_known[channel[rows]]]
        error[estimated] = np.sqrt(covariance.diagonal())[channel[estimated]] * departures.sharpening[estimated]
    correlations = replace(correlations, kernels=tuple(kernels))
    return replace(departures, observations=replace(reports, error=error, correlations=correlations))


def with_eased_errors(departures: Departures) -> Departures | None:
    """Raise the errors of the variables whose nearly exact reports have made the minimisation fail for the others.

    Return None if no variable has such reports, or if all have.
    """
    reports = departures.observations
    used = departures.used
    variable = reports.variable[used]
    stiffness = departures.background_error[used] / reports.error[used]
    observed = np.unique(variable)
    stiff = [int(number) for number in observed if np.median(stiffness[variable == number]) > _STIFF]
    if not 0 < len(stiff) < len(observed):
        return None
    rows = used[np.isin(variable, stiff)]
    error = reports.error.copy()
    error[rows] = np.maximum(error[rows], departures.background_error[rows] / _EASED)
    return replace(departures, observations=replace(reports, error=error), least_error=np.inf, eased=tuple(stiff))
