"""This module says what the table of quantities knows of each quantity."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from math import inf

from hybridvar.errors import InputError
from hybridvar.units import conversion, measures

UNBOUNDED = (-inf, inf)
NOT_NEGATIVE = (0.0, inf)
FRACTION = (0.0, 1.0)
WATER_DENSITY = 1000.0  # kg m⁻³, by which a depth of water is a mass on an area
ERROR_LEVELS = 1000, 850, 700, 500, 400, 300, 250, 200, 150, 100, 50, 30, 10  # hPa
ERROR_DEPTHS = 0, 100, 500, 1000, 2000  # m


class Medium(StrEnum):
    """A Medium is what a quantity is a property of."""

    AIR = "air"
    SEA = "sea"
    SOIL = "soil"
    SURFACE = "surface"  # the ground, and the rain, snow and ice on it


class WithHeight(StrEnum):
    """WithHeight says how a station's report is moved from the station's height to the model's ground."""

    UNCHANGED = "unchanged"
    LAPSE_RATE = "by the lapse rate"
    HYDROSTATIC = "hydrostatically"
    POTENTIAL = "by the lapse rate and the pressure"
    SAME_RELATIVE_HUMIDITY = "at the same relative humidity"


@dataclass(frozen=True, kw_only=True)
class Errors:
    """Errors hold the default errors of a quantity's reports, as standard deviations in the quantity's units.

    They are given by platform. The first platform stands for all that are not listed.
    """

    surface: Mapping[str, float] = field(default_factory=dict)
    aloft: Mapping[str, Sequence[float]] = field(default_factory=dict)  # at each of `ERROR_LEVELS`
    at_depth: Sequence[float] = ()  # at each of `ERROR_DEPTHS`
    times_saturation: bool = False  # whether they are shares of the specific humidity at saturation


@dataclass(frozen=True, kw_only=True, eq=False)
class Quantity:
    """A Quantity is one row of the table: a physical quantity, with all that is known of it.

    A list of names is one text, with spaces between the names. Their letter case and punctuation do not count. Several
    rows may share a name, as those of the air's and the sea's temperature do. The units and the medium then decide, and
    else the order of the rows.
    """

    name: str  # its CF standard name, where CF has one
    medium: Medium
    units: str  # in which its numbers here, and the built-in operators, have it
    # Units of another kind that it is given in too, each with its worth in `units`.
    equivalents: Mapping[str, float] = field(default_factory=dict)
    telling_units: str = ""  # units that show a shared name to mean this quantity

    standard_names: str = ""  # other CF standard names for it
    grid_names: str = ""  # the CF standard names of a vector's component along the grid's axis
    names: str = ""  # its usual names, and the usual ways to describe it in words
    screen_names: str = ""  # names which also say that it is at 2 or 10 m
    field_names: str = ""  # names that mean it only in a field, because a table's column of that name may not
    role_names: str = ""  # names that give a field its role, and yet do not say that the field is this quantity
    in_models: str = ""  # the form that a field is assumed to have, if only its levels show it to be this quantity
    # Its codes by format of reports: BUFR's elements, ODB's varno, the ends of DART's types and the columns of vobs. A
    # second word, as in 'odb surface', says of which reports they are.
    codes: Mapping[str, Sequence[str | int]] = field(default_factory=dict)

    form_of: str = ""  # what it is one way to express. Operators turn the forms of one thing into each other.
    role: str = ""  # which a field of it takes in the state: t, z, q or ps
    partner: str = ""  # the other component of its vector
    is_first_component: bool = False
    is_direction: bool = False
    is_fallen_water: bool = False  # as rain and snow are, of which reports give sums over a period, and traces
    is_extreme: bool = False  # whether it is by its nature the greatest or the least of a period
    is_over_a_period: bool = False  # whether a report of it means little without its period
    is_often_censored: bool = False  # whether its reports may say only that it reaches some limit
    is_remote: bool = False  # whether a satellite or a radar senses it from afar, so that it is at no screen level
    senses: Sequence[Sequence[str]] = ()  # what its operator takes on levels: each input in its forms, the best first
    is_read_on_demand: bool = False  # whether a format's reports of it are left out, unless it is analysed

    bounds: tuple[float, float] = UNBOUNDED  # that no analysis may pass
    plausible: tuple[float, float] = UNBOUNDED  # within which nature stays
    sensor_heights: tuple[float, float] | None = None  # m: the lowest and highest that count as a station's
    with_height: WithHeight = WithHeight.UNCHANGED

    box_cox: float | None = None  # for a skewed amount: the power λ of the transform that usually suits it
    log_offset: float | None = None  # an amount that is barely measurable, which is added under the logarithm

    errors: Errors | None = None
    starting_error: float | None = None  # of a report, from which a fit starts
    forecast_error: float | None = None  # the usual error of a short forecast

    def _from(self, units: str) -> tuple[float, float] | None:
        """Return the scale and the offset from some units to the quantity's, or None if it is never in those."""
        if measures(units, self.units):
            return conversion(units, self.units)
        for equivalent, worth in self.equivalents.items():
            if measures(units, equivalent):
                return worth * conversion(units, equivalent)[0], 0.0
        return None

    def is_measured_in(self, units: str) -> bool:
        """Return whether the quantity can be given in these units."""
        return self._from(units) is not None

    def conversion(self, source: str, target: str) -> tuple[float, float]:
        """Return the scale and the offset that take a value of the quantity from one unit to another."""
        if measures(source, target):
            return conversion(source, target)
        from_source = self._from(source)
        from_target = self._from(target)
        if from_source is None or from_target is None:
            raise InputError(f"cannot convert '{source}' to '{target}'.")
        source_scale, source_offset = from_source
        target_scale, target_offset = from_target
        return source_scale / target_scale, (source_offset - target_offset) / target_scale
