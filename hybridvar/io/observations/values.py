"""Each row's variable, and its value and error in that variable's units."""

from contextlib import suppress

import numpy as np
import pandas as pd

from hybridvar.arrays import Array
from hybridvar.errors import InputError, concerning, suggest, warn
from hybridvar.geometry import Variable, vertical
from hybridvar.io.fields.atmosphere import Atmosphere
from hybridvar.io.names import AT_A_HEIGHT, QUANTITIES, Names, lookup, quantity
from hybridvar.io.observations.cells import column_of
from hybridvar.io.observations.defaults import default_errors
from hybridvar.io.observations.formats.columns import SOURCE
from hybridvar.io.observations.selection import texts_of
from hybridvar.io.observations.usage import Usage
from hybridvar.quantities import DIRECTION, GEOPOTENTIAL, HEIGHT, RELATIVE, SI, SPEED, U, V
from hybridvar.units import conversion, geopotential_scale, measures, scale_of

_SURFACE = 5e4  # Pa: no station is higher
_THIN_AIR = 1100.0  # Pa: the most that a pressure in hPa can be


def _to_units(name: str, units: str, target: Variable) -> tuple[float, float]:
    """Scale and offset. A geopotential and its height differ by standard gravity."""
    if not (units and target.units):
        if units:
            warn(f"'{target.name}' has no units in the fields, and is taken to be in {units}, like its observations.")
        return 1.0, 0.0
    if (quantity(name) or "").startswith("geopotential"):
        with suppress(InputError):
            return geopotential_scale(units) / geopotential_scale(target.units), 0.0
    with concerning(f"observations of '{name}'"):
        return conversion(units, target.units)


def _given_error(usage: Usage, names: Names, name: str, index: int, aloft: bool) -> tuple[str, float]:
    """The entry of `observations.errors` under the observations' name, their variable's, or any other for it."""
    target = names.targets[index].name
    keys = [key for own in (name, target) for key in sorted(usage.errors, key=own.__ne__) if key.lower() == own.lower()]
    keys = keys or [key for key in usage.errors if names.index(key, aloft) == index]
    keys = keys or [key for key in usage.errors if quantity(key) == SPEED and quantity(name) in (U, V)]
    return (keys[0], usage.errors[keys[0]]) if keys else ("", np.nan)


def _units_by_name(name: str, target: Variable) -> str:
    """A geopotential without units is not taken for a height, nor a height for a geopotential."""
    kind = quantity(name) or ""
    if kind not in (GEOPOTENTIAL, HEIGHT) or name.lower() in ("z", target.name.lower()):
        return ""
    if not target.units or measures(target.units, SI[kind]):
        return ""
    warn(f"Observations of '{name}' have no units, and by their name are taken to be in {SI[kind]}.")
    return SI[kind]


def _warn_of_unknown(names: Names, name: str, aloft: bool) -> None:
    kind = names.meaning(name)
    if kind == DIRECTION:
        warn(f"Observations of '{name}' are not used where they have no speed beside them, or no wind is analysed.")
        return
    where = " at that height" * (names.index(name, not aloft) >= 0)
    advice = f"{suggest(name, names.space.names)} observations.names can map it."
    if not aloft and kind in AT_A_HEIGHT and names.index(kind, True) >= 0:
        advice = "observations.lowest_level: true compares them with the lowest level."
    warn(f"Observations of '{name}' are not used: it is not an analysed variable{where}. {advice}")


def _warn_of_pressures(name: str, target: Variable, is_analysed: bool, pressure: Array) -> None:
    if is_analysed and not target.pressure and 0 < pressure.min() < _SURFACE:
        warn(f"'{target.name}' has no levels, so its reports from above 500 hPa count as surface reports.")
    top, bottom = min(target.pressure, default=0), max(target.pressure, default=0)
    if 0 < pressure.max() <= _THIN_AIR and (top > 2 * _THIN_AIR or (pressure.max() >= 100 and bottom > _SURFACE)):
        warn(f"The pressures of '{name}' are read as Pa. If they are hPa, set observations.units: {{pressure: hPa}}.")


def _without_errors(table: pd.DataFrame, rows: Array, error: Array) -> Array:
    """Those whose file gives no error for their type. A blank among errors is a fault of its row."""
    if not (blank := np.isnan(error[rows])).any() or blank.all():
        return rows[blank]
    keys = [table[key].to_numpy()[rows] for key in (SOURCE, "type") if key in table] or [np.zeros(len(rows))]
    return rows[pd.Series(blank).groupby(keys).transform("all").to_numpy()]


def values_of(
    table: pd.DataFrame, names: Names, usage: Usage, atmosphere: Atmosphere, place: Array
) -> tuple[Array, Array, Array]:
    """`place` has the y, x and pressure of each row."""
    variable, value, error = np.full(len(table), -1), column_of(table, "value"), column_of(table, "error")
    pressure, (codes, types) = place[:, 2], pd.factorize(texts_of(table, "type"))
    kinds = table[["variable"]].assign(units=texts_of(table, "units"), aloft=~np.isnan(pressure))
    matched, defaulted = set(table["variable"].unique()), set()
    for (name, units, aloft), rows in kinds.groupby(list(kinds)).indices.items():
        variable[rows] = index = names.index(name, aloft)
        if index < 0:
            _warn_of_unknown(names, name, aloft)
            continue
        target, kind = names.targets[index], names.quantity_at(index)
        if aloft and target.coordinate == vertical.PRESSURE:
            _warn_of_pressures(name, target, index < len(names.space.names), pressure[rows])
        is_fraction = kind == RELATIVE and names.is_built_in(index)  # no field has units for it to go by
        if is_fraction and not units and np.mean(value[rows] > 2) > 0.5:
            warn(f"Observations of '{name}' have no units, and are taken to be in %.")
            units = "%"
        meant = lookup(usage.names, name, name)
        units = units or _units_by_name(meant, target)
        scale, offset = _to_units(meant, units, target)
        value[rows], error[rows] = scale * value[rows] + offset, scale * error[rows]
        key, override = _given_error(usage, names, name, index, aloft)
        matched |= {target.name, key}
        if key:
            named = key in ("geopotential", "geopotential_height") and key != target.name  # then in its own SI unit
            override *= _to_units(key, QUANTITIES[key], target)[0] if named else 1
            error[rows] = override / 100 if is_fraction and override > 1 else override
            if kind == RELATIVE and override < 1 and scale_of(target.units, "1") < 1:
                warn(f"observations.errors.{key} is in {target.units}, like '{target.name}'. Is {override:g} meant?")
        elif len(bare := _without_errors(table, rows, error)):
            given = target.units or units, bool(target.pressure), types, codes[bare], atmosphere, place[bare]
            if (found := default_errors(kind if target.coordinate != vertical.DEPTH else None, *given)) is not None:
                error[bare] = found
                defaulted.add(target.name)
            elif "error" not in table and not usage.errors and not (target.units and kind in SI):
                raise InputError(
                    f"observations of '{name}' have no error. Add a column 'error', or observations.errors."
                )
            else:
                warn(
                    f"Observations of '{name}' have no error, and are not used. Set observations.errors.{target.name}."
                )
    if defaulted:
        warn(f"No error is given for {', '.join(sorted(defaulted))}, so default errors are used.")
    error *= np.array([lookup(usage.error_factors, name, 1.0) for name in types])[codes]
    if len(table):
        usage.check(matched, types)
    return variable, value, error
