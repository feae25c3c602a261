"""Read ECMWF's ODB-2. Values are in SI units, errors are standard deviations, and positions are in degrees."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from hybridvar.arrays import Array
from hybridvar.errors import InputError, optional, warn
from hybridvar.io.observations.formats.columns import ALTITUDE, NO_PRESSURE, SOURCE_STATUS, flagged
from hybridvar.io.observations.statements import STATEMENTS, Statement
from hybridvar.quantities import DIRECTION, GEOPOTENTIAL, RELATIVE, SI, SPEED, SURFACE_PRESSURE, coded, quantity
from hybridvar.units import GRAVITY, SEA_LEVEL_PRESSURE

# The quantity of each varno, aloft and at the surface.
_ALOFT = coded("odb aloft")
_SURFACE = coded("odb surface")
_BY_VARNO = {"varno_1": _ALOFT[1], "varno_29": _ALOFT[29]}  # further keys under which the user may give units
_REQUIRED = "varno", "obsvalue", "lat", "lon"
_MISSING = 2147483647  # with either sign

# The kinds of vertical coordinate.
_PRESSURES = 1, 11, 13, 15  # Pa: measured, derived, of a cloud's top, and of a model's level
_GEOPOTENTIAL = 2
_TANGENT_HEIGHT = 14  # m
_DEPTH = 10  # m
_NO_LEVELS = 3, 4, 7, 8, 9, 12  # a channel, by number, wavelength or frequency; or the number of an ambiguous wind
_AT_SEA_LEVEL = 0  # of the codes for the pressure in a SYNOP
_LAND_OR_SEA = 1, 4  # kinds of report: SYNOP and buoys
_ACTIVE = 0b0001  # of a status
_NOT_ACTIVE = 0b1110  # of a status: passive, rejected or blacklisted

_SCALE_HEIGHT = 7500.0  # m
_WELL_ABOVE_GROUND = 100, 9e4  # Pa: where a height follows roughly from its pressure


def _read_columns(path: Path) -> pd.DataFrame:
    """Return the columns of an ODB-2 file, named in lower case and without the name of their table."""
    pyodc = optional("pyodc", "odb", "reading ODB")
    try:
        with path.open("rb") as file:
            odb = pd.concat(pyodc.read_odb(file), ignore_index=True)
    except Exception as error:  # pyodc raises many unrelated types
        raise InputError(f"cannot be read as ODB-2 ({type(error).__name__}: {error}). Is it cut short?") from None
    odb.columns = [str(name).partition("@")[0].lower() for name in odb.columns]
    odb = odb.loc[:, ~odb.columns.duplicated()]
    for name in _REQUIRED:
        if name not in odb:
            raise InputError(f"has no column '{name}'. Select it in the query that made the file.")
    return odb


def _numbers(odb: pd.DataFrame, name: str) -> pd.Series:
    """Return a column as floats, with NaN for every kind of missing value, and all NaN if the file lacks it."""
    column = odb.get(name, pd.Series(np.nan, odb.index))
    values = pd.to_numeric(column, errors="coerce").astype(float)
    return values.where(values.abs() < _MISSING)


def _evident_geopotential_unit(values: pd.Series, pressure: pd.Series) -> str | None:
    """Return 'm' or 'm2 s-2' if the size of geopotentials at their pressures shows which they are in, and else None."""
    is_high = pressure.between(*_WELL_ABOVE_GROUND)
    rough_height = _SCALE_HEIGHT * np.log(SEA_LEVEL_PRESSURE / pressure[is_high])
    ratio = (values[is_high] / rough_height).median()  # about 1 in m, and else 9.8
    if 0.5 < ratio < 2:
        return "m"
    return "m2 s-2" if 5 < ratio < 20 else None


def _evident_humidity_unit(values: pd.Series) -> str | None:
    """Return '%' or '1' if the size of relative humidities shows which they are in, and else None.

    A few small values might be in either.
    """
    values = values.dropna()
    if values.median() > 2:
        return "%"
    return "1" if len(values) > 4 else None


def _units(variable: pd.Series, value: pd.Series, pressure: pd.Series, given: Mapping[str, str]) -> pd.Series:
    """Return the units of each row, which are SI but for two variables, and '' for an unknown one.

    ODB holds no units, and the Met Office has varno 1 in m and varno 29 in %. The values settle that where they can,
    and otherwise the units that the user has `given`.
    """
    users_units = {_BY_VARNO.get(key.lower()) or quantity(key): unit for key, unit in given.items()}
    is_geopotential = variable == GEOPOTENTIAL
    evident_units = {
        GEOPOTENTIAL: _evident_geopotential_unit(value[is_geopotential], pressure[is_geopotential]),
        RELATIVE: _evident_humidity_unit(value[variable == RELATIVE]),
    }
    units = dict(SI)
    for name, evident in evident_units.items():
        si_unit = units[name]
        if evident not in (None, si_unit) and name not in users_units:
            warn(f"The values of {name} in an ODB file can only be in {evident}, as the Met Office writes them.")
        units[name] = evident or users_units.get(name, si_unit)
    return variable.map(units).fillna("")


def _is_at_the_surface(odb: pd.DataFrame, variable: pd.Series, level: pd.Series, level_kind: pd.Series) -> pd.Series:
    """Tell which rows have no position aloft.

    A known varno says so itself, but a wind's speed and direction go by the kind of report. So does an unknown varno,
    which is also at the surface if it has no level, or a channel in place of one.
    """
    varno = _numbers(odb, "varno")
    is_speed_or_direction = variable.isin([SPEED, DIRECTION])
    is_not_known_aloft = ~varno.isin(list(_ALOFT))
    from_land_or_sea = _numbers(odb, "obstype").isin(_LAND_OR_SEA)
    has_no_level = level.isna() | level_kind.isna() | level_kind.isin(_NO_LEVELS)
    by_report = (is_speed_or_direction | is_not_known_aloft) & from_land_or_sea
    return varno.isin(list(_SURFACE)) | by_report | (is_not_known_aloft & has_no_level)


def _times(odb: pd.DataFrame) -> pd.Series:
    """Return each row's time, from its date as yyyymmdd and its time of day as hhmmss, which is 0 if missing."""
    day = pd.to_datetime(_numbers(odb, "date").map("{:.0f}".format), format="%Y%m%d", errors="coerce")
    clock = _numbers(odb, "time").fillna(0)
    hours = clock // 10000
    minutes = clock // 100 % 100
    seconds = clock % 100
    return day + pd.to_timedelta(hours * 3600 + minutes * 60 + seconds, "s")


def _is_inactive(odb: pd.DataFrame) -> Array:
    """Tell which rows are passive, rejected or blacklisted, by the status of the datum or of its report."""
    is_inactive = np.zeros(len(odb), bool)
    for part in "datum", "report":
        status = _numbers(odb, f"{part}_status").fillna(_ACTIVE).astype(int).to_numpy()
        is_inactive |= (status & _NOT_ACTIVE) > 0
        # A query may select the single bits of a status.
        is_inactive |= (_numbers(odb, f"{part}_status.active") == 0).to_numpy()
        for bit in "passive", "rejected", "blacklisted":
            is_inactive |= (_numbers(odb, f"{part}_status.{bit}") > 0).to_numpy()
    return is_inactive


def read_odb(path: Path, units: Mapping[str, str] | None = None) -> pd.DataFrame:
    """Read an ODB-2 file as a long table, with the file's bias correction taken off its values.

    `units` maps a variable to the unit that the user gave for it. The table also has the file's own 'level', and its
    'fg_depar' if it has one. The pressure is NaN at the surface, and `NO_PRESSURE` for a report aloft that lacks one.
    """
    odb = _read_columns(path)
    varno = _numbers(odb, "varno")
    variable = varno.map(_ALOFT | _SURFACE).fillna(varno.map("varno_{:.0f}".format))
    observed = _numbers(odb, "obsvalue")
    report_type = _numbers(odb, "reportype").fillna(_numbers(odb, "obstype"))

    level = _numbers(odb, "vertco_reference_1")
    level_kind = _numbers(odb, "vertco_type")
    at_the_surface = _is_at_the_surface(odb, variable, level, level_kind)
    has_depth = (level_kind == _DEPTH) & level.notna()
    pressure = level.where(level_kind.isin(_PRESSURES), NO_PRESSURE).fillna(NO_PRESSURE)
    height = (level / GRAVITY).where(level_kind == _GEOPOTENTIAL, level.where(level_kind == _TANGENT_HEIGHT))
    # A surface pressure may have been reduced to another height than the station's, which its level then gives.
    is_at_sea_level = (variable == SURFACE_PRESSURE) & (_numbers(odb, "ppcode") == _AT_SEA_LEVEL)
    elevation = _numbers(odb, "stalt").mask(is_at_sea_level, 0)
    elevation = elevation.mask((variable == SURFACE_PRESSURE) & height.notna(), height)

    table = pd.DataFrame(
        {
            "variable": variable,
            "value": observed - _numbers(odb, "biascorr").fillna(0),
            "error": _numbers(odb, "final_obs_error").fillna(_numbers(odb, "obs_error")),
            "units": _units(variable, observed, pressure, units or {}),
            "latitude": _numbers(odb, "lat"),
            "longitude": _numbers(odb, "lon"),
            "pressure": pressure.mask(at_the_surface | has_depth),
            "elevation": elevation,
            ALTITUDE: height.mask(at_the_surface),
            "time": _times(odb),
            "station": odb.get("statid", ""),
            "type": report_type.map("{:.0f}".format).replace("nan", ""),
            SOURCE_STATUS: flagged(_is_inactive(odb)),
            "level": level,
        }
    )
    if "fg_depar" in odb:
        table["fg_depar"] = _numbers(odb, "fg_depar")
    if has_depth.any():
        table["depth"] = level.where(has_depth)
    # The sea's variables go by their number, unless the fields have their quantity.
    table.attrs[STATEMENTS] = {f"varno_{code}": Statement(meaning=name) for code, name in coded("odb sea").items()}
    return table
