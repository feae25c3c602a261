"""This module holds the end of the table: whole kinds of quantity, for the fields that have no row of their own.

A kind tells only how its quantities are bounded, or that they are directions. It never matches a report to a field.
"""

import re
from dataclasses import dataclass

from hybridvar.quantities.identity import Stated
from hybridvar.quantities.row import FRACTION, NOT_NEGATIVE, UNBOUNDED
from hybridvar.units import measures


@dataclass(frozen=True, kw_only=True)
class QuantityKind:
    """A QuantityKind is a family of quantities, which is known by words in a description or by whole names."""

    name: str
    words: str  # a pattern that is sought in the standard name, or else the long name, with underscores for spaces
    names: str = ""  # a pattern that must match the whole name, of a variable that has no standard name
    units: str = ""  # the kind of units that it must have, if it has any
    bounds: tuple[float, float] = UNBOUNDED
    is_direction: bool = False


KINDS = (
    QuantityKind(
        name="a change, or a component",
        words=r"tendency|anomal|change|difference|increment|perturbation|bias|diverg|converg|advec|log|(^|_)ln(_|$)"
        r"|transport|(east|north|up|down)ward|^net_",
    ),
    QuantityKind(
        name="a direction",
        words=r"(^|_)direction|azimuth",
        names=r"\w*dir(ection)?_?\d*m?|mdts|mdww",
        units="degree",
        is_direction=True,
    ),
    QuantityKind(
        name="a fraction",
        words=r"area_fraction|cloud_(cover|fraction)|albedo|sea_ice_(cover|concentration)",
        names=r"[hml]cc|[hml]cdc|fal|albedo|snowc",
        units="1",
        bounds=FRACTION,
    ),
    QuantityKind(
        name="an amount",
        words=r"(mass|mole|volume)_(fraction|concentration|content)|number_concentration|mixing_ratio|humidity|salinity"
        r"|(precipitation|rainfall|snowfall|snow|graupel|runoff)_(amount|rate|flux|thickness|depth)|precipitable_water"
        r"|(cloud|rain|snow|ice|liquid|soil)_(water|ice|moisture)|water_vapou?r$|total_precipitation|wind_speed$"
        r"|wind_gust|speed_of_gust|visibility|kinetic_energy|optical_(thickness|depth)|available_potential_energy"
        r"|(boundary|mixed)_layer_(thickness|height|depth)|sea_ice_thickness|significant_(wave_)?height",
        names=r"q[cirsghlt]|qn?(cloud|rain|ice|snow|graup|hail)|c[lirs]wc|cl[wi]|(clw|ic|rw|sn)mr|grle|o3(mr)?"
        r"|(liq|ice)_wat|(rain|snow)wat|graupel|(rain|snow|graupel|hail)(n?c|sh)|cp|lsp|n?ac?pcp|sf|tcw|swvl\d|sh2o"
        r"|tke|cape|blh|pblh",
        bounds=NOT_NEGATIVE,
    ),
)
# A kind whose members are a mass of water on an area, or its rate. Those are given as a depth of water too.
_WATER = re.compile(
    r"(^|_)lwe_|precipitation|rainfall|runoff|evapo|snowfall_(amount|flux)|(^|_)rain(n?c|sh)?$|^(cp|lsp)$"
)


def _description_and_name(stated: Stated) -> tuple[str, str]:
    """Return what a variable says it is, as words joined by underscores, and its name, both in lower case.

    The description is its standard name, or else its long name. The name is '' if a standard name overrules it.
    """
    standard_name = stated.standard_name.lower().replace("unknown", "")
    description = re.sub(r"[ -]+", "_", (standard_name or stated.description).lower())
    return description, "" if standard_name else (stated.code or stated.name).lower()


def kind_of(stated: Stated) -> QuantityKind | None:
    """Return the first kind that a variable belongs to. A temperature or a logarithm belongs to none."""
    units = stated.units
    if measures(units, "K") or units.lower().startswith(("db", "log", "ln")):
        return None
    description, name = _description_and_name(stated)
    for kind in KINDS:
        has_its_name = bool(kind.names and re.fullmatch(kind.names, name))
        has_its_words = bool(re.search(kind.words, description))
        if kind.is_direction:  # the words are too common to count without an angle, and 1 is none
            is_angle = units != "1" and measures(units, kind.units)
            belongs = (has_its_name and not units) or (is_angle and (has_its_name or has_its_words))
        else:
            units_fit = not (kind.units and units) or measures(units, kind.units)
            belongs = units_fit and (has_its_name or has_its_words)
        if belongs:
            return kind
    return None


def is_water(stated: Stated) -> bool:
    """Return whether a variable without a row is an amount or a flux of water, such as convective rain or runoff."""
    return any(_WATER.search(text) for text in _description_and_name(stated))
