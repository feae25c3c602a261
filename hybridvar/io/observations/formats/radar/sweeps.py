"""Turn the sweeps of a radar, as xradar opens them from any format, into a table of reports."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from hybridvar.arrays import Array
from hybridvar.errors import InputError, concerning, warn
from hybridvar.io.observations.formats.columns import ALTITUDE, MEASUREMENT_ERROR, SOURCE_STATUS, flagged
from hybridvar.io.observations.formats.radar.superobs import Superobbing, averaged
from hybridvar.observations.remote.beam import Antenna, gates_of
from hybridvar.quantities import RADIAL_WIND, REFLECTIVITY, SI, coded, with_standard_name
from hybridvar.quantities.remote import NO_ECHO, NYQUIST
from hybridvar.units import conversion

_TOLERANCES = {RADIAL_WIND: 2.0, REFLECTIVITY: 10.0}  # in m/s and dB: a gate this near to its cell's median agrees
_NOISY_SCATTER = 6.0  # m/s, from which the velocities of a cell are noise
_NOISY_SHARE = 0.4  # likewise, of the Nyquist velocity. Pure noise scatters by 0.58 of it.
_FALL_SPEED = 5.0  # m/s, of rain, which the operator leaves out
_TOWARDS = "toward_instrument"  # in the standard name of a velocity of the other sign
# The groups are what marks a field as the better of two, and its plain standard name.
_STANDARD_NAME = re.compile(r"(corrected_)?(?:radar_)?(.*?)(?:_[hv])?")


@dataclass(frozen=True, kw_only=True)
class Sweep:
    """A Sweep holds one turn of an antenna. Its moments are decoded, and NaN where they have no data."""

    rays: xr.Dataset  # with the coordinates range, azimuth, elevation and time
    undetected: dict[str, Array]  # by moment: the gates, in its shape, where the radar looked and saw no echo
    antenna: Antenna
    nyquist: Array | float  # m/s, of the sweep or of each ray; NaN if it is not known
    is_faulty: bool = False  # whether the file says that the radar was out of order


def moments_of(rays: xr.Dataset) -> list[str]:
    """Return the names of the variables that have a value in each gate."""
    return [str(name) for name, array in rays.data_vars.items() if array.ndim == 2 and "range" in array.dims]


def _ranked_moments(rays: xr.Dataset) -> Iterator[tuple[tuple[bool, int], str, str]]:
    """Yield the rank, the quantity and the name of each moment that is a velocity or a reflectivity.

    A corrected one goes first. Then come those whose names the table lists, in its order, and then those that only
    their standard name shows. ODIM's TH and TV are never taken, because they still have their clutter.
    """
    by_code = coded("radar")
    for name in moments_of(rays):
        standard_name = str(rays[name].attrs.get("standard_name", "")).replace(_TOWARDS, "away_from_instrument")
        parts = _STANDARD_NAME.fullmatch(standard_name)
        assert parts is not None
        row = with_standard_name(parts[2])
        quantity = by_code.get(name.upper()) or (row.name if row else "")
        if quantity in _TOLERANCES and not re.fullmatch(r"(db)?t[hv]?|total_power", name.lower()):
            place = list(by_code).index(name.upper()) if name.upper() in by_code else len(by_code)
            yield (not parts[1], place), quantity, name


def _values(sweep: Sweep, name: str, quantity: str, superobbing: Superobbing) -> Array:
    """Return a moment as (rays, gates) in the units of its quantity, with NaN where it gives no report."""
    moment = sweep.rays[name]
    units = str(moment.attrs.get("units", "")).replace("_", " ") or SI[quantity]
    with concerning(f"the field '{name}'"):
        scale, _ = conversion(units.lower(), SI[quantity].lower())
    sign = -1 if _TOWARDS in str(moment.attrs.get("standard_name", "")) else 1
    is_no_echo_a_report = quantity == REFLECTIVITY and superobbing.no_echo
    values = sign * scale * moment.values.astype(float)
    values = np.where(sweep.undetected[name], NO_ECHO if is_no_echo_a_report else np.nan, values)
    values = np.where(np.isfinite(values), values, np.nan)
    return values if moment.dims[1] == "range" else values.T


def _gates(sweep: Sweep, values: Array, nyquist: Array | float, farthest: float) -> pd.DataFrame:
    """Return a row for each gate within reach whose ray has a direction, with or without a value."""
    rays = sweep.rays
    by_ray = {
        "azimuth": rays["azimuth"].values,
        "elevation": rays["elevation"].values,
        "seconds": (rays["time"].values - np.datetime64(0, "s")) / np.timedelta64(1, "s"),
        "nyquist": np.where(np.greater(nyquist, 0), nyquist, np.nan),
    }
    ray_count, gate_count = values.shape
    columns = {name: np.repeat(np.broadcast_to(of_rays, ray_count), gate_count) for name, of_rays in by_ray.items()}
    gates = pd.DataFrame({**columns, "range": np.tile(rays["range"].values, ray_count), "value": values.ravel()})
    gates = gates.astype(float)
    has_direction = (gates["azimuth"].abs() <= 720) & (gates["elevation"].abs() <= 360)
    return gates[has_direction & (gates["range"] > 0) & (gates["range"] <= farthest)]


def _reports(sweep: Sweep, name: str, quantity: str, superobbing: Superobbing) -> pd.DataFrame:
    """Return the reports of one moment of one sweep: its gates, or their averages."""
    is_velocity = quantity == RADIAL_WIND
    values = _values(sweep, name, quantity, superobbing)
    gates = _gates(sweep, values, sweep.nyquist if is_velocity else np.nan, superobbing.farthest)
    if superobbing.cell is None or gates.empty:
        cells = gates[gates["value"].notna()].assign(gates=1, scatter=0.0)
    else:
        value = gates["value"]
        # Clutter often outnumbers the moving gates of a cell, and a weak echo must not count as less than none.
        value = value.mask(value.abs() < superobbing.clutter) if is_velocity else value.clip(lower=NO_ECHO)
        cells = averaged(gates.assign(value=value), superobbing.cell, superobbing.coverage, _TOLERANCES[quantity])

    place = gates_of(sweep.antenna, *(cells[column].to_numpy() for column in ("range", "azimuth", "elevation")))
    scatter = cells["scatter"].to_numpy()
    nyquist = cells["nyquist"].to_numpy()
    is_noise = is_velocity & (scatter > np.fmin(_NOISY_SCATTER, _NOISY_SHARE * nyquist))
    of_falling = is_velocity * _FALL_SPEED * np.sin(np.radians(place.elevation_angle))
    columns = {
        "variable": quantity,
        "value": cells["value"].to_numpy(),
        "units": SI[quantity],
        "time": pd.to_datetime(np.round(cells["seconds"].to_numpy()), unit="s"),
        **place._asdict(),
        ALTITUDE: place.height,
        "range": cells["range"].to_numpy(),
        NYQUIST: nyquist,
        "gates": cells["gates"].to_numpy(),
        MEASUREMENT_ERROR: np.hypot(scatter, of_falling),
        SOURCE_STATUS: flagged(is_noise | sweep.is_faulty),
    }
    return pd.DataFrame(columns)


def table_of(sweeps: Iterable[Sweep], station: str, superobbing: Superobbing) -> pd.DataFrame:
    """Return the long table of a radar's sweeps, with the best velocity and the best reflectivity of each."""
    parts = []
    names: set[str] = set()
    for sweep in sweeps:
        if not (abs(sweep.antenna.latitude) <= 90 and np.isfinite(sweep.antenna).all()):
            raise InputError("does not give the latitude, the longitude and the height of its antenna.")
        names.update(moments_of(sweep.rays))
        best = {quantity: name for _, quantity, name in sorted(_ranked_moments(sweep.rays), reverse=True)}
        parts += [_reports(sweep, name, quantity, superobbing) for quantity, name in sorted(best.items())]
    if not parts:
        fields = ", ".join(sorted(names)) or "no field"
        raise InputError(
            f"is a radar's file with {fields}, but no radial velocity and no reflectivity free of clutter."
        )
    table = pd.concat(parts, ignore_index=True).assign(station=station, type="radar")
    if table.empty:
        warn(f"The radar '{station}' gives no report: too few of its gates have an echo. See observations.radar.")
    return table
