"""ECMWF's ODB-2. Values are SI, errors are standard deviations, and positions are degrees."""

from pathlib import Path

import numpy as np
import pandas as pd

from hybridvar.errors import InputError
from hybridvar.io import names
from hybridvar.io.formats.columns import NO_PRESSURE, SOURCE_STATUS, flagged
from hybridvar.units import GRAVITY

_ALOFT = {1: "geopotential", 2: names.TEMPERATURE, 3: names.U, 4: names.V, 7: "specific_humidity"}
_ALOFT |= {29: "relative_humidity", 59: names.DEW_POINT, 111: names.DIRECTION, 112: names.SPEED}
_SURFACE = {39: names.TEMPERATURE, 40: names.DEW_POINT, 41: names.U, 42: names.V, 58: "relative_humidity"}
_SURFACE |= {110: names.PRESSURE}
_PRESSURE, _GEOPOTENTIAL = 1, 2  # kinds of vertical coordinate
_LAND_OR_SEA = 1, 4  # kinds of report: SYNOP and buoys
_NOT_ACTIVE = 0b1110  # of a status: passive, rejected or blacklisted


def _columns(path: Path) -> pd.DataFrame:
    """Without the name of their table, and with NaN for every kind of missing value."""
    try:
        import pyodc
    except ImportError:
        raise InputError("reading ODB needs the 'odb' extra: pip install 'hybridvar[odb]'.") from None
    try:
        with path.open("rb") as file:
            table = pd.concat(pyodc.read_odb(file), ignore_index=True)
    except Exception as error:  # pyodc raises many unrelated types
        raise InputError(f"cannot be read as ODB-2 ({type(error).__name__}: {error}). Is it cut short?") from None
    table.columns = [str(name).partition("@")[0].lower() for name in table.columns]
    table = table.loc[:, ~table.columns.duplicated()]
    if lacking := [name for name in ("varno", "obsvalue", "lat", "lon") if name not in table]:
        raise InputError(f"has no column '{lacking[0]}'. Select it in the query that made the file.")
    return table


def read_odb(path: Path) -> pd.DataFrame:
    held = _columns(path)

    def numbers(name: str) -> pd.Series:
        values = pd.to_numeric(held.get(name, pd.Series(np.nan, held.index)), errors="coerce").astype(float)
        return values.where(values.abs() < 2147483647)

    number, level, vertical = numbers("varno"), numbers("vertco_reference_1"), numbers("vertco_type")
    variable = number.map(_ALOFT | _SURFACE).fillna(number.map("varno_{:.0f}".format))
    wind = variable.isin([names.SPEED, names.DIRECTION])
    ground = number.isin(list(_SURFACE)) | (wind & numbers("obstype").isin(_LAND_OR_SEA))
    pressure = level.where(vertical == _PRESSURE, NO_PRESSURE).fillna(NO_PRESSURE)
    # A surface pressure may have been reduced to another height than the station's, which its level then gives.
    elevation = numbers("stalt").mask((variable == names.PRESSURE) & (vertical == _GEOPOTENTIAL), level / GRAVITY)
    clock = numbers("time").fillna(0)
    seconds = clock // 10000 * 3600 + clock // 100 % 100 * 60 + clock % 100
    day = pd.to_datetime(numbers("date").map("{:.0f}".format), format="%Y%m%d", errors="coerce")
    status = numbers("datum_status").fillna(1).astype(int) | numbers("report_status").fillna(1).astype(int)
    table = pd.DataFrame(
        {
            "variable": variable,
            "value": numbers("obsvalue") - numbers("biascorr").fillna(0),
            "error": numbers("final_obs_error").fillna(numbers("obs_error")),
            "units": variable.map({name: units for name, (units, _) in names.QUANTITIES.items()}).fillna(""),
            "latitude": numbers("lat"),
            "longitude": numbers("lon"),
            "pressure": pressure.mask(ground | ~number.isin(list(_ALOFT))),
            "elevation": elevation,
            "time": day + pd.to_timedelta(seconds, "s"),
            "station": held.get("statid", ""),
            "type": numbers("reportype").fillna(numbers("obstype")).map("{:.0f}".format).replace("nan", ""),
            SOURCE_STATUS: flagged(status.to_numpy() & _NOT_ACTIVE > 0),
            "level": level,
        }
    )
    return table.assign(fg_depar=numbers("fg_depar")) if "fg_depar" in held else table
