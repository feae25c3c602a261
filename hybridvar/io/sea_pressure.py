"""Recognise the pressure of sea water, by which floats and some analyses give their depth. It is 0 at the surface."""

import re

from hybridvar.units import conversion

SEA_PRESSURE = "sea_water_pressure"  # the column of a table of reports that holds it, in dbar
_DECIBAR = re.compile(r"d(eci)?[ -]?bars?|db", re.IGNORECASE)
_STANDARD_NAME = re.compile(r"sea_(water_)?pressure(_due_to_sea_water)?")


def is_sea_pressure(name: str, units: str) -> bool:
    """Tell whether a pressure is that of sea water: by its standard name or its heading, or by being in dbar."""
    return bool(_STANDARD_NAME.fullmatch(name) or _DECIBAR.fullmatch(units))


def to_decibars(units: str) -> float:
    """Return the factor that takes a sea pressure to dbar, which is also the unit of one that gives none."""
    return 1.0 if not units or _DECIBAR.fullmatch(units) else conversion(units, "dbar")[0]
