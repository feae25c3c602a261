"""Read Argo's profile files: core, biogeochemical and synthetic ones, of one cycle or of many.

The rules are those of the Argo user's manual. Each parameter of each profile is in real time (R), adjusted in real time
(A) or in delayed mode (D). In the last two, its adjusted values and flags take the place of the raw ones.
"""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import xarray as xr

from hybridvar.arrays import Array
from hybridvar.errors import InputError, warn
from hybridvar.io.observations.formats.columns import MEASUREMENT_ERROR, SOURCE_STATUS, flagged
from hybridvar.io.sea_pressure import SEA_PRESSURE
from hybridvar.io.text import reading_as
from hybridvar.observations.seawater import depth_at

_PROFILE_VARIABLES = "STATION_PARAMETERS", "JULD", "LATITUDE", "LONGITUDE", "PRES"
_BY_LEVEL = "N_PROF", "N_LEVELS"
_GOOD_FLAGS = "1", "2", "5", "8"  # good, probably good, changed and estimated
_ADJUSTED_MODES = "A", "D"
_FILL_VALUE = 99999.0  # of a variable that declares none
_STANDARD_NAMES = {"TEMP": "sea_water_temperature", "PSAL": "sea_water_practical_salinity"}
_NOT_OF_THE_WATER = "PRES", "MTIME", "NB_SAMPLE"  # how the names of such parameters start
_USUAL_REFERENCE_DATE = "19500101000000"
_LATEST_DAY = 90000  # after the reference date: any later one is a fill value


def is_argo(path: Path) -> bool:
    """Tell whether a NetCDF file is one of Argo's, with profiles or with anything else."""
    with suppress(OSError, ValueError), netCDF4.Dataset(path) as dataset:
        has_profiles = set(_BY_LEVEL) <= set(dataset.dimensions) and "STATION_PARAMETERS" in dataset.variables
        return has_profiles or {"DATA_TYPE", "HANDBOOK_VERSION", "PLATFORM_NUMBER"} <= set(dataset.variables)
    return False


def _texts(array: xr.DataArray) -> Array:
    """Return a variable's texts or flags without their padding."""
    return np.char.strip(array.values.astype(str), "\0 ")


def _numbers(array: xr.DataArray) -> Array:
    """Return a variable's numbers, with NaN for its fill value. Its valid range is left to the flags."""
    values = array.values.astype(float)
    return np.where(values == array.attrs.get("_FillValue", _FILL_VALUE), np.nan, values)


def _is_good(dataset: xr.Dataset, flags: str) -> Array:
    """Tell where the flags of this name are good. A file that lacks them, as a B file does for PRES, faults nothing."""
    return np.isin(_texts(dataset[flags]), _GOOD_FLAGS) if flags in dataset else np.array(True)


def _data_modes(dataset: xr.Dataset, parameter: str) -> Array:
    """Return the data mode of a parameter in each profile: its own if the file gives one, and else the profile's."""
    modes = _texts(dataset["DATA_MODE"]) if "DATA_MODE" in dataset else np.full(dataset.sizes["N_PROF"], "R")
    if "PARAMETER_DATA_MODE" not in dataset:
        return modes
    is_parameter = _texts(dataset["STATION_PARAMETERS"]) == parameter
    profiles = np.arange(len(modes))
    of_parameter = _texts(dataset["PARAMETER_DATA_MODE"])[profiles, is_parameter.argmax(axis=1)]
    return np.where(is_parameter.any(axis=1) & (of_parameter != ""), of_parameter, modes)


@dataclass(frozen=True)
class _Parameter:
    """A _Parameter holds the best values that a file has of one parameter. Each array is (profiles, levels)."""

    values: Array
    errors: Array  # of the adjusted values, and NaN for others
    is_good: Array

    @classmethod
    def read(cls, dataset: xr.Dataset, name: str) -> "_Parameter":
        """Read a parameter. A raw value whose adjustment was withheld, because it is bad, stays and is not good."""
        raw = _numbers(dataset[name])
        raw_is_good = _is_good(dataset, f"{name}_QC") & np.isfinite(raw)
        unknown = np.full(raw.shape, np.nan)
        if f"{name}_ADJUSTED" not in dataset:
            return cls(raw, unknown, raw_is_good)
        is_adjusted = np.isin(_data_modes(dataset, name), _ADJUSTED_MODES)[:, None]
        adjusted = _numbers(dataset[f"{name}_ADJUSTED"])
        has_adjusted = is_adjusted & np.isfinite(adjusted)
        errors = _numbers(dataset[f"{name}_ADJUSTED_ERROR"]) if f"{name}_ADJUSTED_ERROR" in dataset else unknown
        return cls(
            values=np.where(has_adjusted, adjusted, raw),
            errors=np.where(has_adjusted, errors, np.nan),
            is_good=np.where(is_adjusted, has_adjusted & _is_good(dataset, f"{name}_ADJUSTED_QC"), raw_is_good),
        )


def _times(dataset: xr.Dataset) -> pd.DatetimeIndex:
    """Return the time of each profile, to the second."""
    has_reference = "REFERENCE_DATE_TIME" in dataset
    reference = str(_texts(dataset["REFERENCE_DATE_TIME"])) if has_reference else _USUAL_REFERENCE_DATE
    days = _numbers(dataset["JULD"])
    seconds = np.round(86400 * np.where(np.abs(days) < _LATEST_DAY, days, np.nan))
    return pd.to_datetime(reference, format="%Y%m%d%H%M%S") + pd.to_timedelta(seconds, "s")


def _profiles(dataset: xr.Dataset) -> pd.DataFrame:
    """Return a row for each profile, with its float, its cycle, its place and its time."""
    profiles = pd.DataFrame({name.lower(): _numbers(dataset[name]) for name in ("LATITUDE", "LONGITUDE")})
    profiles["time"] = _times(dataset)
    profiles["type"] = "argo"
    if "PLATFORM_NUMBER" in dataset:
        profiles["station"] = _texts(dataset["PLATFORM_NUMBER"])
    if "CYCLE_NUMBER" in dataset:
        profiles["cycle_number"] = _numbers(dataset["CYCLE_NUMBER"])
    return profiles


def _measured_parameters(dataset: xr.Dataset) -> list[str]:
    """Return the parameters that describe the water, and warn of those that do not have one number at each level."""
    listed = dict.fromkeys(_texts(dataset["STATION_PARAMETERS"]).ravel().tolist())
    names = [name for name in listed if name and not name.startswith(_NOT_OF_THE_WATER)]
    readable = [name for name in names if name in dataset and dataset[name].dims == _BY_LEVEL]
    if unread := [name for name in names if name not in readable]:
        warn(f"Argo's {', '.join(unread)} are not read, because the file does not give one value for each level.")
    return readable


def _reports(dataset: xr.Dataset) -> pd.DataFrame:
    """Return a row for each value. It is flagged unless it, its pressure, its position and its time are all good."""
    profiles = _profiles(dataset)
    pressure = _Parameter.read(dataset, "PRES")
    depth = depth_at(pressure.values, profiles[["latitude"]].to_numpy())
    profile_is_good = _is_good(dataset, "POSITION_QC") & _is_good(dataset, "JULD_QC") & profiles["time"].notna()
    is_well_placed = pressure.is_good & profile_is_good.to_numpy()[:, None]
    parts = []
    for name in _measured_parameters(dataset):
        parameter = _Parameter.read(dataset, name)
        has_value = np.isfinite(parameter.values)
        profile, _ = np.nonzero(has_value)
        columns = {
            "variable": _STANDARD_NAMES.get(name, name),
            "value": parameter.values[has_value],
            "units": str(dataset[name].attrs.get("units", "")),
            MEASUREMENT_ERROR: parameter.errors[has_value],
            SEA_PRESSURE: pressure.values[has_value],
            "depth": depth[has_value],
            "data_mode": _data_modes(dataset, name)[profile],
            SOURCE_STATUS: flagged(~(parameter.is_good & is_well_placed)[has_value]),
        }
        parts.append(profiles.iloc[profile].assign(**columns))
    if not parts:
        raise InputError("is an Argo profile file, but has no parameter besides the pressure.")
    return pd.concat(parts, ignore_index=True)


def read_argo(path: Path) -> pd.DataFrame:
    """Read an Argo profile file as a long table. Argo's other files are refused."""
    opening = {"engine": "netcdf4", "decode_times": False, "decode_timedelta": False, "mask_and_scale": False}
    with reading_as("Argo's NetCDF", IndexError), xr.open_dataset(path, **opening) as dataset:  # type: ignore[arg-type]
        if lacking := [name for name in _PROFILE_VARIABLES if name not in dataset]:
            kind = str(_texts(dataset["DATA_TYPE"])) if "DATA_TYPE" in dataset else "Argo"
            raise InputError(
                f"is of the type '{kind}', and lacks {', '.join(lacking)}. Only Argo's profile files can be read."
            )
        return _reports(dataset)
