"""This module holds the check for cloud and rain, which the operator for microwave sounders does not model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.recfunctions import repack_fields

from hybridvar.arrays import Array
from hybridvar.assimilation.checks.base import Check, Screening
from hybridvar.observations import Observables, Observations, Status
from hybridvar.observations.batch import CHANNEL, distinct_rows
from hybridvar.observations.remote.microwave.instruments import INSTRUMENT, Instrument, instrument_named
from hybridvar.observations.remote.microwave.sensing import sensing
from hybridvar.observations.remote.microwave.surface import ZENITH_ANGLE


def _is_cloudy(instrument: Instrument, reports: Observations, innovation: Array, has_a_say: Array) -> Array:
    """Tell which of one instrument's reports are in a footprint with cloud or rain.

    Its window channels show that by their departures from clear sky. Where none has a departure, as over land, two of
    them show the scattering by ice and large drops.
    """
    firsts, footprint = distinct_rows(reports.y, reports.x, reports.time, reports.columns[ZENITH_ANGLE])

    def by_footprint(values: Array, number: int) -> Array:
        """Return each footprint's value in one channel, or NaN if it has none."""
        rows = (reports.columns[CHANNEL] == number) & has_a_say & np.isfinite(reports.value)
        in_channel = np.full(len(firsts), np.nan)
        in_channel[footprint[rows]] = values[rows]
        return in_channel

    excess = np.full(len(firsts), np.nan)  # K, beyond the threshold
    for channel in instrument.channels:
        if np.isfinite(channel.cloud):
            excess = np.fmax(excess, np.abs(by_footprint(innovation, channel.number)) - channel.cloud)
    if pair := instrument.scattering:
        darkening = by_footprint(reports.as_reported, pair.lower) - by_footprint(reports.as_reported, pair.higher)
        excess = np.where(np.isnan(excess), darkening - pair.threshold, excess)
    return (excess > 0)[footprint]


@dataclass(frozen=True, eq=False)
class CloudCheck(Check):
    """A CloudCheck rejects, in each footprint with cloud or rain, the channels that see down to the clouds."""

    variable: int  # the number of the operator among the observables
    instruments: Sequence[Instrument]

    def __call__(self, screening: Screening) -> Screening:
        reports = screening.departures.observations
        is_radiance = reports.variable == self.variable
        if not (is_radiance & screening.is_standing).any():
            return screening
        names = reports.columns[INSTRUMENT]
        # Only what the check reads is copied for each instrument, since radiances come in millions.
        assert reports.metadata is not None
        slim = replace(reports, metadata=repack_fields(reports.metadata[[CHANNEL, ZENITH_ANGLE]]), site=None, type=None)
        failed = np.zeros(len(reports), bool)
        for name in set(names[is_radiance].tolist()):
            if instrument := instrument_named(name, self.instruments):
                rows = np.flatnonzero(is_radiance & (names == name))
                failed[rows] = self.failures(instrument, slim[rows], screening.departures.innovation[rows])
        return screening.rejecting(failed, Status.CLOUD)

    @staticmethod
    def failures(instrument: Instrument, reports: Observations, innovation: Array) -> Array:
        """Tell which of one instrument's reports fail. A window that is excluded has a say, but not a flagged one."""
        is_sound = reports.status != Status.FLAGGED
        is_cloudy = _is_cloudy(instrument, reports, innovation, is_sound & ~reports.withheld)
        if reports.withheld.any():
            is_cloudy = np.where(reports.withheld, _is_cloudy(instrument, reports, innovation, is_sound), is_cloudy)
        spoilt = [channel.number for channel in instrument.channels if sensing(channel).sees_cloud]
        return is_cloudy & np.isin(reports.columns[CHANNEL], spoilt)

    def compiled_threshold(self, observables: Observables) -> float | None:
        return np.inf  # the compiled cycles take no radiances
