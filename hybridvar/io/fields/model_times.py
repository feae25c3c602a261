"""Read the valid times of files that give them in a form of their model's own, and not in CF's."""

import re
from collections.abc import Callable

import numpy as np
import xarray as xr

from hybridvar.errors import InputError, warn
from hybridvar.io.fields.conventions import attribute, valid_time
from hybridvar.io.times import model_time

_TEXT_NAMES = ("Times", "xtime", "time_iso")  # of WRF, MPAS and the UFS
_ABSOLUTE_UNIT = re.compile(r"(day|hour|minute|second) as %Y%m%d(%H)?(%M)?(%S)?(\.%f)?")  # of ICON and CDO
_SECONDS_AND_DIGITS = {"day": (86400, 8), "hour": (3600, 10), "minute": (60, 12), "second": (1, 14)}
_NO_TIME = np.datetime64("NaT", "us")


def _from_text(text: str | bytes) -> np.datetime64:
    """Return the time of a text such as 2004-01-27_06:00:00. One that is blank, or in the year 0, stands for none."""
    text = (text.decode(errors="replace") if isinstance(text, bytes) else str(text)).strip(" \0")
    if not text or text.startswith("0000"):
        return _NO_TIME
    return model_time(text.replace("_", "T"))


def _from_digits(number: float, step: str) -> np.datetime64:
    """Return the time of a number such as 20040127.25, whose digits end with the `step` of which it has a fraction."""
    if not np.isfinite(number):
        return _NO_TIME
    seconds, digit_count = _SECONDS_AND_DIGITS[step]
    whole, fraction = divmod(float(number), 1)
    digits = f"{int(whole):0{digit_count}}".ljust(14, "0")
    hour, minute, second = (int(digits[start : start + 2]) for start in (8, 10, 12))
    time_of_day = np.timedelta64(3600 * hour + 60 * minute + second + round(fraction * seconds), "s")
    date = f"{digits[:4]}-{digits[4:6]}-{digits[6:8]}"
    if time_of_day >= np.timedelta64(1, "D"):  # a hair before midnight
        return model_time(date) + time_of_day
    return model_time(f"{date}T{str(np.datetime64(0, 's') + time_of_day).partition('T')[2]}")


def _reader_of(name: str, variable: xr.Variable) -> Callable[..., np.datetime64] | None:
    """Return the function that gives the time of each value of a variable, or None if it holds no model's times."""
    if name in _TEXT_NAMES and variable.dtype.kind in "SUO" and variable.ndim <= 2:
        return _from_text
    unit = _ABSOLUTE_UNIT.fullmatch(attribute(variable, "units"))
    is_bounds = re.search("bnds|bounds", name)
    if unit and variable.dtype.kind in "fiu" and not is_bounds:
        return lambda number: _from_digits(number, unit[1])
    return None


def _warn_of_unread_time(dataset: xr.Dataset) -> None:
    """Warn if a coordinate of time counts from a date or spells one, in a unit that is not understood."""
    for name, coord in dataset.coords.items():
        is_time = str(name).lower() == "time" or attribute(coord, "standard_name") == "time"
        units = attribute(coord, "units")
        if (is_time or attribute(coord, "axis") == "T") and re.search(
            r" (as|since|after|from) |%Y|yyyy", units.lower()
        ):
            warn(
                f"The unit of '{name}', {units}, is not understood. So the fields have no valid time, and neither "
                "members nor reports are checked for being of one time."
            )


def with_valid_time(dataset: xr.Dataset) -> xr.Dataset:
    """Return the dataset with the times in its model's own form as the coordinate valid_time, unless it has CF's.

    The model's own variable stays as it is, and outranks a valid_time from an earlier analysis.
    """
    if valid_time(dataset.drop_vars("valid_time", errors="ignore")) is not None:
        return dataset
    for name, variable in dataset.variables.items():
        read = _reader_of(str(name), variable)
        if read is None:
            continue
        try:
            times = np.array([read(value) for value in variable.values.flat], "datetime64[us]")
        except InputError as error:
            raise InputError(f"the variable '{name}' does not hold dates: {error}") from None
        if not np.isnat(times).all():
            return dataset.assign_coords(valid_time=(variable.dims, times.reshape(variable.shape)))
    if valid_time(dataset) is None:
        _warn_of_unread_time(dataset)
    return dataset
