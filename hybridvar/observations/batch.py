"""Hold the reports of one analysis as arrays, with the status of each."""

import re
from dataclasses import dataclass, fields, replace
from enum import IntEnum

import numpy as np

from hybridvar.arrays import Array
from hybridvar.observations.correlations import Correlations
from hybridvar.observations.errors import ObservationError, error_of

CHANNEL = "channel"  # the column that tells apart the reports of one variable in one footprint


class Status(IntEnum):
    """A Status says what became of an observation. One that fails several checks keeps the first reason."""

    USED = 0
    WITHHELD = 1
    UNKNOWN_VARIABLE = 2
    MISSING_VALUE = 3
    INVALID_ERROR = 4
    INVALID_POSITION = 5
    OUTSIDE_WINDOW = 6
    OUTSIDE_DOMAIN = 7
    INVALID_PRESSURE = 8
    ABOVE_TOP = 9
    BELOW_BOTTOM = 10
    BELOW_GROUND = 11
    MASKED = 12
    BACKGROUND_CHECK = 13
    DUPLICATE = 14
    OPERATOR_FAILED = 15
    FLAGGED = 16
    THINNED = 17
    AVERAGED = 18
    BUDDY_CHECK = 19
    EXCLUDED = 20
    FAR_FROM_GROUND = 21
    NEGATIVE_AMOUNT = 22
    OUT_OF_RANGE = 23
    ISOLATED = 24
    OTHER_PERIOD = 25
    UNKNOWN_GROUND = 26
    SUPER_REFRACTION = 27
    FOLDED = 28
    NO_HUMIDITY = 29
    UNKNOWN_SURFACE = 30
    CLOUD = 31


# A row with one of these is not used, but is still compared with the state.
PASSIVE = Status.OUTSIDE_WINDOW, Status.DUPLICATE, Status.FLAGGED, Status.EXCLUDED, Status.FAR_FROM_GROUND
# A row with one of these was rejected for its value.
REJECTED = Status.BACKGROUND_CHECK, Status.BUDDY_CHECK, Status.OUT_OF_RANGE


def reject(status: Array, where: Array, reason: Status) -> None:
    """Give a reason, in place, to those of the chosen rows that have none yet."""
    status[where & (status == Status.USED)] = reason


def status_names(status: Array) -> Array:
    """Return each status as the text that feedback.nc holds."""
    return np.array([reason.name.lower() for reason in Status])[status]


def bare_station(name: str) -> str:
    """Strip the leading zeros from a numeric name, since the station 01001 may be given as the number 1001."""
    return re.sub(r"^0+(?=\d+$)", "", name)


def distinct_rows(*keys: Array) -> tuple[Array, Array]:
    """Return the first of each set of rows that agree in all of the keys, and the number of each row's set.

    NaN agrees with NaN.
    """
    order = np.lexsort(keys)
    starts_set = np.arange(len(order)) == 0
    for key in keys:
        values = key[order]
        differs = values[1:] != values[:-1]
        if values.dtype.kind == "f":
            differs &= ~(np.isnan(values[1:]) & np.isnan(values[:-1]))
        starts_set[1:] |= differs
    number = np.empty(len(order), int)
    number[order] = np.cumsum(starts_set) - 1
    return order[starts_set], number


@dataclass(frozen=True)
class Observations:
    """Observations hold one row for each report.

    Values and errors are in the units of the state, and are transformed if their variable is. Winds are relative to
    the earth.
    """

    variable: Array  # index among the observables; −1 if it is none of them
    value: Array
    error: Array  # standard deviation
    y: Array  # position on the grid; NaN outside it
    x: Array
    pressure: Array  # Pa, or the label of its height or depth if its variable has those; NaN if not given
    station: Array  # the rank of each name in the alphabet; −1 if unnamed
    time: Array  # a code for each time
    withheld: Array
    status: Array  # `Status`, as far as it is known before the state is
    slot: Array  # which of a window's times it is nearest to
    late: Array | None = None  # s after the time of its slot; by default 0
    site: Array | None = None  # (p, 3): surface, ground and elevation of `Site`. By default all are at sea level.
    bias_group: Array | None = None  # (p, 1 or 2) texts, shared by the rows with one bias; empty if there is none
    predictors: Array | None = None  # (p, m), of the first group's bias
    has_new_bias: Array | None = None  # whether it is of a channel whose bias is still to be learnt
    # A record for each row, of the table's columns that its operator takes. Any other field of it is NaN or ''.
    metadata: Array | None = None
    channel: Array | None = None  # a code for each, if the table has them, be they numbers or texts such as 37V
    correlations: Correlations | None = None  # of the errors, if any are correlated
    vector: Array | None = None  # a number that the two components of one reported wind or current share; else −1
    lower_limit: Array | None = None  # like `value`, of a report that says only "this much or more"; else NaN
    type: Array | None = None  # a text, such as `synop`; in a twin, the network's name
    reported: Array | None = None  # the value in the field's units, before any correction or transform
    error_scale: Array | None = None  # in a twin whose networks list their errors: each over the mean of its list

    @classmethod
    def of(cls, variable: Array, value: Array, error: Array, y: Array, x: Array, pressure: Array) -> "Observations":
        """Make reports that are unnamed and simultaneous, and of which none is withheld."""
        count = len(value)
        return cls(
            variable=variable,
            value=value,
            error=error,
            y=y,
            x=x,
            pressure=pressure,
            station=np.full(count, -1),
            time=np.zeros(count, int),
            withheld=np.zeros(count, bool),
            status=np.zeros(count, int),
            slot=np.zeros(count, int),
        )

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, rows: Array) -> "Observations":
        """Return the reports in these rows."""
        columns = {column.name: getattr(self, column.name) for column in fields(self)}
        return replace(self, **{name: values[rows] for name, values in columns.items() if values is not None})

    @property
    def as_reported(self) -> Array:
        """Return each value in the field's units, before any correction or transform."""
        return self.value if self.reported is None else self.reported

    @property
    def columns(self) -> dict[str, Array]:
        """Return each column of `metadata` by its name."""
        if self.metadata is None:
            return {}
        return {name: self.metadata[name] for name in self.metadata.dtype.names or ()}

    @property
    def kind(self) -> Array:
        """Return a number for what each report measures: its variable, any channel, and its operator's texts."""
        labels = [values for values in self.columns.values() if values.dtype.kind == "U"]
        if self.channel is not None:
            labels.append(self.channel)
        return distinct_rows(*labels, self.variable)[1] if labels else self.variable

    @property
    def covariance(self) -> ObservationError:
        """Return R, the covariance of these reports' errors."""
        return error_of(self.error, self.correlations)

    @property
    def exceeds_limit(self) -> Array:
        """Return which reports have been raised from their lower limit, and so say nothing of the errors' size."""
        return np.zeros(len(self), bool) if self.lower_limit is None else self.value > self.lower_limit

    def raised_to(self, modelled: Array) -> "Observations":
        """Give each report of a lower limit the modelled value, if that is above it, so that it does not pull."""
        if self.lower_limit is None:
            return self
        return replace(self, value=np.where(modelled > self.lower_limit, modelled, self.value))

    def censored(self, departure: Array) -> Array:
        """Return `value` minus a state as it is scored: of a lower limit, only what the state falls short by."""
        if self.lower_limit is None:
            return departure
        shortfall = np.maximum(departure + self.lower_limit - self.value, 0)
        return np.where(np.isnan(self.lower_limit), departure, shortfall)

    def with_passive(self) -> "Observations":
        """Mark the passive reports as used, so that H compares them with the state too."""
        return replace(self, status=np.where(np.isin(self.status, PASSIVE), Status.USED, self.status))
