"""Units as files and people spell them, converted by pint."""

import re
from functools import cache
from typing import Any

from hybridvar.errors import InputError

GRAVITY = 9.80665  # m s⁻²
DRY_AIR = 287.05  # J kg⁻¹ K⁻¹

# Spellings that pint does not know, or would read as something else (C is its coulomb, kt its kilotonne).
_SPELLINGS = {
    "degC": ["c", "°c", "degc", "deg_c", "deg c", "celsius", "degree_celsius", "degrees_celsius", "degrees_c"],
    "degF": ["f", "°f", "degf", "deg_f", "deg f", "fahrenheit"],
    "K": ["k", "kelvin", "degk", "deg_k"],
    "knot": ["kt", "kts", "kn", "knots"],
    "hPa": ["hpa", "mb", "mbar", "millibar", "millibars"],
    "Pa": ["pa"],
    "kPa": ["kpa"],
    "km": ["km"],
    "m": ["m", "gpm"],
    "m/s": ["m/s"],
    "dimensionless": ["1", "unitless"],
    "percent": ["%"],
    "degree": ["°", "deg", "degrees", "degree_true", "degrees_true"],
}
_CANONICAL = {spelling: unit for unit, spellings in _SPELLINGS.items() for spelling in spellings}
_QUANTITY = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([^\d\s.,].*?)\s*")


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


def _for_pint(units: str) -> str:
    text = _CANONICAL.get(units.strip().lower(), units.strip())
    return re.sub(r"(?<=[A-Za-z])(-?\d+)", r"**\1", text)  # CF writes m s-1


@cache
def conversion(source: str, target: str) -> tuple[float, float]:
    """Scale and offset that take a value from one unit to another. A difference takes the scale alone."""
    old, new = _for_pint(source), _for_pint(target)
    if old == new:
        return 1.0, 0.0
    try:
        zero, one = (_registry().Quantity(value, old).to(new).magnitude for value in (0.0, 1.0))
    except Exception as error:  # pint's parser raises many unrelated types
        raise InputError(f"cannot convert '{source}' to '{target}'.") from error
    return float(one - zero), float(zero)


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
