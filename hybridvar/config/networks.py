"""Define the keys of a twin experiment's observing networks."""

from collections.abc import Callable
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, TypeAdapter, model_validator

from hybridvar.config.values import (
    Count,
    Height,
    Listed,
    Number,
    Positive,
    Pressure,
    Section,
    Share,
    as_list,
    checked_by,
    metres,
)
from hybridvar.errors import InputError


def _one_or_list(kind: Any) -> BeforeValidator:
    """Return a validator for a key that takes one value of this kind, or a list of them."""
    validate: Callable[[Any], Any] = TypeAdapter(kind).validate_python
    return BeforeValidator(
        lambda given: [*map(validate, given)] if isinstance(given, list | tuple) else validate(given)
    )


def _require_above_ground(length: object) -> None:
    """Refuse a length that has no unit, or is not greater than 0."""
    if metres(length) <= 0:
        raise InputError(f"'{length}' must be greater than 0.")


def _require_cells(value: object) -> None:
    """Refuse a column that is not a number, a text or a list of those."""
    cells = as_list(value)
    if not cells or any(isinstance(cell, bool | dict | list | tuple | None) for cell in cells):
        raise InputError("give a number, a length with its unit or a text, or a list of those.")


class Area(Section):
    """An Area is a part of the domain, in fractions of its axes."""

    x: tuple[Share, Share] = (0.0, 1.0)
    """The part of the domain that is covered along x."""
    y: tuple[Share, Share] = (0.0, 1.0)
    """The part that is covered along y."""

    @model_validator(mode="after")
    def _require_an_area(self) -> Self:
        """Refuse an area that is empty."""
        if self.x[0] >= self.x[1] or self.y[0] >= self.y[1]:
            raise InputError("x and y are [from, to], in ascending fractions of the domain.")
        return self


def _as_numbers(value: Any) -> list[Any]:
    """Return one number, or a list, a range or an array of them, as a list."""
    if isinstance(value, range):
        return list(value)
    return as_list(value.tolist() if hasattr(value, "tolist") else value)


_Coordinates = Annotated[list[Number], BeforeValidator(_as_numbers), Field(min_length=1)]


class SiteKeys(Section):
    """The keys under a network's `sites` give the place of each station."""

    x: _Coordinates | None = None
    """In grid points on a ring, and in km on a plane."""
    y: _Coordinates | None = None
    """In km, on a plane with several rows."""
    latitude: _Coordinates | None = None
    """Degrees north, on the Earth."""
    longitude: _Coordinates | None = None
    """Degrees east."""

    @model_validator(mode="after")
    def _require_pairs(self) -> Self:
        """Refuse coordinates that do not make up places."""
        given = self.changed()
        if given not in (["x"], ["x", "y"], ["latitude", "longitude"]):
            raise InputError("give x, or x and y, or latitude and longitude.")
        if len({len(getattr(self, name)) for name in given}) > 1:
            raise InputError(f"{' and '.join(given)} must be equally long.")
        return self


class GrossErrors(Section):
    """The keys under a network's `gross` add large errors to some of its values."""

    share: Share
    """The share of the values that get a gross error."""
    size: Positive = 10.0
    """The standard deviation of a gross error, in σ."""


class OrbitKeys(Section):
    """The keys under a network's `orbit` describe a polar orbiter and its scan. The defaults are like AMSU-A's."""

    altitude: Annotated[Height, checked_by(_require_above_ground)] = "830 km"
    """The height of the orbit, which sets its period."""
    inclination: Annotated[Number, Field(ge=0, le=180)] = 98.7
    """The orbit's angle with the equator, in degrees."""
    longitude: Number = 0.0
    """The degrees east at which it crosses the equator northwards as the run starts."""
    scan_positions: Count = 30
    """The number of footprints across the swath."""
    scan_angle: Annotated[Number, Field(ge=0, lt=90)] = 48.33
    """The degrees between the nadir and the outermost of them."""


class AntennaKeys(Section):
    """The keys under a network's `radar` describe its antennas, which stand at sea level."""

    sites: Count = 1
    """The number of antennas, at random places in the network's area."""
    range: Annotated[Height, checked_by(_require_above_ground)] = "150 km"
    """The length of a beam."""
    elevations: Annotated[list[Annotated[Number, Field(ge=0, le=90)]], Listed, Field(min_length=1)] = [0.5, 1.5, 3, 6]
    """The degrees above the horizon of each sweep."""


class NetworkKeys(Area):
    """The keys of a network describe synthetic reports: what they measure, where and when, and with what errors."""

    errors: Annotated[dict[str, Annotated[Any, _one_or_list(Positive)]], Field(min_length=1)]
    """The variables reported, each with its true standard deviation, or with a list like those under `columns`."""
    placement: Literal["grid", "fixed", "moving", "tracks", "orbit", "radar"] = "fixed"
    """Grid points; random sites; new sites in each cycle; straight routes; a satellite's swath; radars' gates."""
    count: Annotated[Count, Field(le=10_000_000)] | None = None
    """The number of sites, of gates, or of footprints on the whole globe in a cycle."""
    sites: SiteKeys | None = None
    """In place of `count`: [where the stations are](laboratory.md#first-states-and-stations)."""
    stride: Count = 1
    """The step between grid points."""
    tracks: Count = 1
    """The number of routes."""
    orbit: OrbitKeys = OrbitKeys()
    radar: AntennaKeys = AntennaKeys()
    pressure: Annotated[list[Pressure], Listed] | None = None
    """The levels reported. By default all."""
    columns: dict[str, Annotated[Any, checked_by(_require_cells)]] = {}
    """The [columns that operators take](cycling.md#remote-sensing), each with a value or a list. Each site makes a
    report for each entry of the lists."""
    every: Count = 1
    """Report in every such cycle."""
    first: Count = 1
    """The first cycle with reports."""
    last: Count | None = None
    """The last cycle with reports."""
    when: Literal["spread", "all", "end"] = "spread"
    """If there are several slots, each site reports at one of them, at all, or at the last."""
    gross: GrossErrors | None = None
    bias: dict[str, Annotated[Any, _one_or_list(Number)]] = {}
    """By variable: the bias that is added to every report, or a list like those under `columns`."""
    site_bias: dict[str, Positive] = {}
    """By variable: the standard deviation of a further bias, which each site or scan position draws once."""
    air_mass_bias: dict[str, Number] = {}
    """By variable: a further bias for each K by which the truth's column is warmer than the domain's mean."""

    @property
    def entries(self) -> int:
        """Return the length of the lists under `columns`, or 1 without any."""
        return max((len(as_list(values)) for values in self.columns.values()), default=1)

    @model_validator(mode="after")
    def _require_consistent_keys(self) -> Self:
        """Refuse keys that do not suit the placement, and a bias of a variable that is not reported."""
        if self.sites and (refused := {"placement", "count", "x", "y"} & set(self.changed())):
            raise InputError(f"'sites' gives the places, so leave out '{min(refused)}'.")
        if not self.sites and (self.count is None) != (self.placement == "grid"):
            raise InputError("give 'sites' or 'count', or else 'placement: grid', which takes a 'stride'.")
        for key, placement in ("stride", "grid"), ("tracks", "tracks"), ("orbit", "orbit"), ("radar", "radar"):
            if key in self.changed() and self.placement != placement:
                raise InputError(f"'{key}' needs 'placement: {placement}'.")
        if self.placement == "orbit" and self.when != "spread":
            raise InputError("'when' cannot be set for an orbit, which decides the time of each footprint.")
        unreported = {*self.bias, *self.site_bias, *self.air_mass_bias} - set(self.errors)
        if unreported:
            raise InputError(f"'{min(unreported)}' has a bias, but is not among the variables under 'errors'.")
        return self

    @model_validator(mode="after")
    def _require_lists_of_one_length(self) -> Self:
        """Refuse a list of values, errors or biases that does not have one for each entry."""
        for key in "columns", "errors", "bias":
            for name, values in getattr(self, key).items():
                if isinstance(values, list | tuple) and len(values) != self.entries:
                    raise InputError(
                        f"{key}.{name} has {len(values)} values. Give one alone, or one for each of the "
                        f"{self.entries} entries of the lists under 'columns'."
                    )
        return self
