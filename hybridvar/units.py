"""This module reads units as files and people spell them, and converts them with pint.

It also holds the constants that define some units, such as the geopotential metre and the pressure altitude.
"""

import re
from contextlib import suppress
from functools import cache
from itertools import product
from typing import Any

import numpy as np

from hybridvar.errors import InputError

GRAVITY = 9.80665  # m s⁻²
DRY_AIR = 287.05  # J kg⁻¹ K⁻¹
FREEZING = 273.15  # K

# Spellings that pint does not know, or would read as something else (C is its coulomb, kt its kilotonne).
_DEGREES = r"(?:[°ºo˚]|deg(?:ree)?s?\.?)?[ _-]*"
_SPELLINGS = {
    "degC": _DEGREES + "(c|cel[sc]ius|centigrade)|℃",
    "degF": _DEGREES + "(f|fahrenheit)|℉",
    "K": _DEGREES + "(k|kelvins?)",
    "degree": r"([°º˚]|(decimal[ _])?deg(ree)?s?\.?)[ _]?(t|true|n|north|e|east)?|dd",
    "knot": "kts?|kn|knots?",
    "hPa": "hpa|mb|mbars?|millibars?",
    "Pa": "pa",
    "m": r"gpm|geopotential[ _]met(er|re)s?|m(et(er|re)s?)?[ _]?(a\.?m?\.?s\.?l\.?|msl|a\.?g\.?l\.?)?",
    "dam": "gpdam",
    "m/s": r"ms(\*\*|\^)?-1|ms⁻¹|mps",
    "km/h": r"kmh(-1)?|kph|kmph",
    "g/kg": "gkg-1|‰|psu|pss(-?78)?",
    "inHg": "in ?hg",
    "mmHg": "mm ?hg",
    "dimensionless": r"1|unitless|fraction|proportion|\(?0 ?- ?1\)?|kgkg-1|n[ _-]?units?",
    "okta": "o[ck]tas?|eighths?",
    "percent": "%|pct|per ?cent|% ?rh",
}
# The groups are a length, and what follows the words that make it a depth of water.
_WATER_EQUIVALENT = re.compile(
    r"(\w+?)[ _]?\(?(?:(?:of[ _])?(?:liquid[ _])?water[ _]eq\w*\.?|l?w\.?e\.?|swe)\)?((?:[ /].*)?)", re.IGNORECASE
)
_PRACTICAL_SALINITY = re.compile(r"\s*(psu|pss(-?78)?)\s*", re.IGNORECASE)
# The groups are the exponent of a power of ten, or else a plain number; and then the unit, if any follows.
_FACTOR = re.compile(r"(?:10(?:\^|\*\*)([-+]?\d\d?)|(\d*\.?\d+(?:[eE][-+]?\d\d?)?))(?:[ *]+(\S.*))?")
# The groups are a number and its unit.
_QUANTITY = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([^\d\s.,].*?)\s*")

# These define the ICAO standard atmosphere.
SEA_LEVEL_PRESSURE = 101325.0  # Pa
SEA_LEVEL_TEMPERATURE = 288.15  # K
LAPSE_RATE = 0.0065  # K m⁻¹
_PRESSURE_EXPONENT = 5.25588  # g / (R · lapse rate)
TROPOPAUSE = 11000  # m
_STRATOSPHERE_SCALE_HEIGHT = 6341.62  # m


@cache
def _registry() -> Any:
    """Return pint's registry of units. Pint is imported only when it is first needed."""
    import pint

    return pint.UnitRegistry()


def _pint_spelling(units: str) -> str:
    """Return a unit as pint spells it."""
    for name, pattern in _SPELLINGS.items():
        if re.fullmatch(pattern, units, re.IGNORECASE):
            units = name
            break
    if water := _WATER_EQUIVALENT.fullmatch(units):
        units = f"{water[1]} Mg m-3{water[2]}"  # the depth times the density of water
    # CF writes m.s-1 or m s-1 for pint's m s**-1. MPAS writes m s^{-1}, WRF kg(-1), and GEOS m+2.
    units = units.replace("\u2212", "-")
    units = re.sub(r"(?<=[A-Za-z])\^?[{(]([-+]?\d+)[})]", r"\1", units)
    units = re.sub(r"(?<=[A-Za-z])\+(?=\d)", "", units)
    units = re.sub(r"(?<=[A-Za-z\d])\.(?=[A-Za-z])", " ", units)
    return re.sub(r"(?<=[A-Za-z])(-?\d+)", r"**\1", units)


def _factor_and_unit(units: str) -> tuple[float, str]:
    """Return the factor that CF allows before a unit, as in 0.1 degC or 1e-3, and the unit as pint spells it."""
    text = " ".join(units.split())
    match = _FACTOR.fullmatch(text)
    if match is None:
        return 1.0, _pint_spelling(text)
    exponent, number, unit = match.groups()
    return float(number or f"1e{exponent}"), _pint_spelling(unit or "1")


def _mistakes_an_angle(source_unit: str, target_unit: str) -> bool:
    """Return whether one of two pint units has degrees in it, and the two differ in their power of an angle.

    To pint an angle is a pure number, so it would take 'degrees X' for 0.017 X.
    """
    amounts = [_registry().Quantity(1.0, unit) for unit in (source_unit, target_unit)]
    radian_powers = {dict(amount.to_root_units().unit_items()).get("radian", 0) for amount in amounts}
    return len(radian_powers) > 1 and any("degree" in dict(amount.unit_items()) for amount in amounts)


def _scale_and_offset(source: str, target: str) -> tuple[float, float]:
    """Return the scale and offset between two units exactly as they are spelt. Raise if pint cannot convert them."""
    source_factor, source_unit = _factor_and_unit(source)
    target_factor, target_unit = _factor_and_unit(target)
    if source_unit == target_unit:
        return source_factor / target_factor, 0.0
    if _mistakes_an_angle(source_unit, target_unit):
        raise ValueError("only one is an angle")
    at_zero = _registry().Quantity(0.0, source_unit).to(target_unit).magnitude
    at_one = _registry().Quantity(1.0, source_unit).to(target_unit).magnitude
    return float(at_one - at_zero) * source_factor / target_factor, float(at_zero) / target_factor


@cache
def conversion(source: str, target: str) -> tuple[float, float]:
    """Return the scale and offset that take a value from one unit to another. A difference takes the scale alone."""
    units = (source, target)
    if "1" in units and any(_PRACTICAL_SALINITY.fullmatch(unit) for unit in units):
        return 1.0, 0.0  # CF gives practical salinity the unit 1
    # Lower case is tried too, because M/S does not mean molar per siemens.
    for source_spelling, target_spelling in product((source, source.lower()), (target, target.lower())):
        with suppress(Exception):  # pint's parser raises many unrelated types
            scale, offset = _scale_and_offset(source_spelling, target_spelling)
            if scale > 0:
                return scale, offset
    raise InputError(f"cannot convert '{source}' to '{target}'.")


def measures(units: str, like: str) -> bool:
    """Return whether `units` measure the same kind of quantity as `like`. Blank units measure nothing."""
    if not units.strip():
        return False
    try:
        conversion(units, like)
    except InputError:
        return False
    return True


def is_understood(units: str) -> bool:
    """Return whether these are the units of anything. Blank ones are not."""
    for spelling in units, units.lower():
        with suppress(Exception):  # pint's parser raises many unrelated types
            _, unit = _factor_and_unit(spelling)
            _registry().Unit(unit)
            return bool(units.strip())
    return False


def same_units(first: str, second: str) -> bool:
    """Return whether two spellings are of one unit, so that values need no conversion between them."""
    try:
        scale_and_offset = conversion(first, second)
    except InputError:
        return False
    return bool(np.allclose(scale_and_offset, (1, 0)))


def scale_of(units: str, target: str, otherwise: float = 1.0) -> float:
    """Return the factor from `units` to `target`, or `otherwise` if the units are blank or of another kind."""
    return conversion(units, target)[0] if measures(units, target) else otherwise


def standard_pressure(altitude: Any) -> Any:
    """Return the pressure in Pa at a pressure altitude in m, which is defined by the ICAO atmosphere."""
    cooling = LAPSE_RATE * np.minimum(altitude, TROPOPAUSE) / SEA_LEVEL_TEMPERATURE
    in_troposphere = SEA_LEVEL_PRESSURE * (1 - cooling) ** _PRESSURE_EXPONENT
    above_tropopause = np.maximum(altitude - TROPOPAUSE, 0)
    return in_troposphere * np.exp(-above_tropopause / _STRATOSPHERE_SCALE_HEIGHT)


def geopotential_scale(units: str) -> float:
    """Return the factor that takes a geopotential, or a geopotential height, in these units to m² s⁻²."""
    try:
        return conversion(units, "m2 s-2")[0]
    except InputError:
        return conversion(units, "m")[0] * GRAVITY


def number_and_unit(text: object, example: str) -> tuple[float, str]:
    """Split a text such as '300 km' into its number and its unit. An error message shows `example`."""
    match = _QUANTITY.fullmatch(str(text))
    if match is None:
        raise InputError(f"'{text}' needs a number and a unit, as in '{example}'.")
    return float(match[1]), match[2]


def value_in(text: object, target: str, example: str) -> float:
    """Return the value of a text such as '300 km' in the target unit. An error message shows `example`."""
    number, unit = number_and_unit(text, example)
    scale, offset = conversion(unit, target)
    return number * scale + offset
