"""ECMWF's ODB-2. Values are SI, errors are standard deviations, and positions are degrees."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from hybridvar.errors import InputError, optional, warn
from hybridvar.io import names
from hybridvar.io.observations.formats.columns import ALTITUDE, NO_PRESSURE, SOURCE_STATUS, flagged
from hybridvar.units import GRAVITY

_ALOFT = {1: "geopotential", 2: names.TEMPERATURE, 3: names.U, 4: names.V, 7: "specific_humidity"}
_ALOFT |= {29: "relative_humidity", 59: names.DEW_POINT, 111: names.DIRECTION, 112: names.SPEED}
_SURFACE = {39: names.TEMPERATURE, 40: names.DEW_POINT, 41: names.U, 42: names.V, 58: "relative_humidity"}
_SURFACE |= {110: names.PRESSURE}
_NUMBERED = {"varno_1": 1, "varno_29": 29}
_SCALE_HEIGHT = 7500.0  # m
_PRESSURE, _GEOPOTENTIAL, _CHANNELS = 1, 2, (3, 4)  # kinds of vertical coordinate
_LAND_OR_SEA = 1, 4  # kinds of report: SYNOP and buoys
_NOT_ACTIVE = 0b1110  # of a status: passive, rejected or blacklisted


def _columns(path: Path) -> pd.DataFrame:
    """Without the name of their table, and with NaN for every kind of missing value."""
    pyodc = optional("pyodc", "odb", "reading ODB")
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


def _units(variable: pd.Series, value: pd.Series, pressure: pd.Series, given: Mapping[str, str]) -> pd.Series:
    """ODB holds no units, and the Met Office has varno 1 in m and varno 29 in %. The values settle that."""
    units = dict(names.QUANTITIES)
    said = {_ALOFT.get(_NUMBERED.get(key.lower(), 0)) or names.quantity(key): unit for key, unit in given.items()}
    high = (variable == "geopotential") & pressure.between(100, 9e4)
    height = (value[high] / (_SCALE_HEIGHT * np.log(101325 / pressure[high]))).median()  # 1 in m, and else 9.8
    humid = value[variable == "relative_humidity"].dropna()
    shown = {
        "geopotential": "m" if 0.5 < height < 2 else "m2 s-2" if 5 < height < 20 else None,
        "relative_humidity": "%" if humid.median() > 2 else "1" if len(humid) > 4 else None,
    }
    for name, unit in shown.items():
        if unit not in (None, units[name]) and name not in said:
            warn(f"The values of {name} in an ODB file can only be in {unit}, as the Met Office writes them.")
        units[name] = unit or said.get(name, units[name])
    return variable.map(units).fillna("")


def read_odb(path: Path, units: Mapping[str, str] | None = None) -> pd.DataFrame:
    held = _columns(path)

    def numbers(name: str) -> pd.Series:
        values = pd.to_numeric(held.get(name, pd.Series(np.nan, held.index)), errors="coerce").astype(float)
        return values.where(values.abs() < 2147483647)

    number, level, vertical = numbers("varno"), numbers("vertco_reference_1"), numbers("vertco_type")
    variable = number.map(_ALOFT | _SURFACE).fillna(number.map("varno_{:.0f}".format))
    wind = variable.isin([names.SPEED, names.DIRECTION])
    other = ~number.isin(list(_ALOFT))
    ground = number.isin(list(_SURFACE)) | ((wind | other) & numbers("obstype").isin(_LAND_OR_SEA))
    ground |= other & (level.isna() | vertical.isna() | vertical.isin(_CHANNELS))
    pressure = level.where(vertical == _PRESSURE, NO_PRESSURE).fillna(NO_PRESSURE)
    # A surface pressure may have been reduced to another height than the station's, which its level then gives.
    elevation = numbers("stalt").mask((variable == names.PRESSURE) & (vertical == _GEOPOTENTIAL), level / GRAVITY)
    clock = numbers("time").fillna(0)
    seconds = clock // 10000 * 3600 + clock // 100 % 100 * 60 + clock % 100
    day = pd.to_datetime(numbers("date").map("{:.0f}".format), format="%Y%m%d", errors="coerce")
    status = numbers("datum_status").fillna(1).astype(int) | numbers("report_status").fillna(1).astype(int)
    bad = status.to_numpy() & _NOT_ACTIVE > 0
    for part in "datum", "report":  # a query may select the single bits of a status
        bad |= (numbers(f"{part}_status.active") == 0).to_numpy()
        for name in "status.passive", "status.rejected", "status.blacklisted":
            bad |= (numbers(f"{part}_{name}") > 0).to_numpy()
    table = pd.DataFrame(
        {
            "variable": variable,
            "value": numbers("obsvalue") - numbers("biascorr").fillna(0),
            "error": numbers("final_obs_error").fillna(numbers("obs_error")),
            "units": _units(variable, numbers("obsvalue"), pressure, units or {}),
            "latitude": numbers("lat"),
            "longitude": numbers("lon"),
            "pressure": pressure.mask(ground),
            "elevation": elevation,
            ALTITUDE: (level / GRAVITY).where((vertical == _GEOPOTENTIAL) & ~ground),
            "time": day + pd.to_timedelta(seconds, "s"),
            "station": held.get("statid", ""),
            "type": numbers("reportype").fillna(numbers("obstype")).map("{:.0f}".format).replace("nan", ""),
            SOURCE_STATUS: flagged(bad),
            "level": level,
        }
    )
    return table.assign(fg_depar=numbers("fg_depar")) if "fg_depar" in held else table
