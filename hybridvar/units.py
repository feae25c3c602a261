"""Units as files and people spell them, converted by pint."""

import re
from contextlib import suppress
from functools import cache
from itertools import product
from typing import Any

import numpy as np

from hybridvar.errors import InputError

GRAVITY = 9.80665  # m s⁻²
DRY_AIR = 287.05  # J kg⁻¹ K⁻¹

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
    "dimensionless": r"1|unitless|fraction|proportion|\(?0 ?- ?1\)?|kgkg-1",
    "percent": "%|pct|per ?cent|% ?rh",
}
_PRACTICAL_SALINITY = re.compile(r"\s*(psu|pss(-?78)?)\s*", re.IGNORECASE)
_FACTOR = re.compile(r"(?:10(?:\^|\*\*)([-+]?\d\d?)|(\d*\.?\d+(?:[eE][-+]?\d\d?)?))(?:[ *]+(\S.*))?")
_QUANTITY = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([^\d\s.,].*?)\s*")


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


def _for_pint(units: str) -> tuple[float, str]:
    """The factor that CF allows before a unit, as in 0.1 degC or 1e-3, and the unit."""
    factor, text = 1.0, " ".join(units.split())
    if number := _FACTOR.fullmatch(text):
        factor, text = float(number[2] or f"1e{number[1]}"), number[3] or "1"
    text = next((unit for unit, spelt in _SPELLINGS.items() if re.fullmatch(spelt, text, re.IGNORECASE)), text)
    text = re.sub(r"(?<=[A-Za-z\d])\.(?=[A-Za-z])", " ", text.replace("\u2212", "-"))  # CF writes m.s-1, or m s-1
    return factor, re.sub(r"(?<=[A-Za-z])(-?\d+)", r"**\1", text)


def _converted(source: str, target: str) -> tuple[float, float]:
    (before, old), (after, new) = _for_pint(source), _for_pint(target)
    if old == new:
        return before / after, 0.0
    # To pint an angle is a pure number, so it would take 'degrees X' for 0.017 X.
    units = [_registry().Quantity(1.0, each) for each in (old, new)]
    angles = {dict(each.to_root_units().unit_items()).get("radian", 0) for each in units}
    if len(angles) > 1 and any("degree" in dict(each.unit_items()) for each in units):
        raise ValueError("only one is an angle")
    zero, one = (_registry().Quantity(value, old).to(new).magnitude for value in (0.0, 1.0))
    return float(one - zero) * before / after, float(zero) / after


@cache
def conversion(source: str, target: str) -> tuple[float, float]:
    """Scale and offset that take a value from one unit to another. A difference takes the scale alone."""
    if "1" in (source, target) and any(map(_PRACTICAL_SALINITY.fullmatch, (source, target))):
        return 1.0, 0.0  # CF gives practical salinity the unit 1
    for old, new in product((source, source.lower()), (target, target.lower())):  # M/S is no molar per siemens
        with suppress(Exception):  # pint's parser raises many unrelated types
            if (found := _converted(old, new))[0] > 0:
                return found
    raise InputError(f"cannot convert '{source}' to '{target}'.")


def measures(units: str, like: str) -> bool:
    """Whether two units are of one kind."""
    try:
        return bool(units.strip() and conversion(units, like))
    except InputError:
        return False


def scale_of(units: str, target: str, otherwise: float = 1.0) -> float:
    """The factor to the target, for units that may be of another kind."""
    return conversion(units, target)[0] if measures(units, target) else otherwise


def standard_pressure(altitude: Any) -> Any:
    """In Pa, at a pressure altitude in m, which is defined by the ICAO atmosphere."""
    below = 101325 * (1 - 0.0065 * np.minimum(altitude, 11000) / 288.15) ** 5.25588
    return below * np.exp(-np.maximum(altitude - 11000, 0) / 6341.62)


def geopotential_scale(units: str) -> float:
    """The factor that takes a geopotential, or its height, to m² s⁻²."""
    try:
        return conversion(units, "m2 s-2")[0]
    except InputError:
        return conversion(units, "m")[0] * GRAVITY


def quantity(text: object, target: str, example: str) -> float:
    """The value of a text such as '300 km' in the target unit."""
    match = _QUANTITY.fullmatch(str(text))
    if match is None:
        raise InputError(f"'{text}' needs a number and a unit, as in '{example}'.")
    scale, offset = conversion(match[2], target)
    return float(match[1]) * scale + offset
