"""The microwave operator against CRTM, and against line by line, on real columns: python benchmarks/crtm.py FILE...

Each FILE has columns of air from the top down, with the angles, the surfaces and CRTM's results for clear sky.
"""

import sys

import jax
import numpy as np
import pandas as pd
import xarray as xr

import hybridvar as hv
from hybridvar.observations.air import vapour_pressure
from hybridvar.observations.remote.microwave.fast import fast_model
from hybridvar.observations.remote.microwave.instruments import INSTRUMENTS
from hybridvar.observations.remote.microwave.line_by_line import line_by_line
from hybridvar.observations.remote.microwave.transfer import AirProfile, View

SLABS = (0, 3), (3, 30), (30, 200), (200, 600), (600, 2000)  # hPa


def rms(values):
    return np.sqrt(np.mean(values**2, axis=0))


def opened(path):
    """Return a file of columns, with each one's gaps under its ground filled by levels that have no thickness."""
    columns = xr.load_dataset(path)
    for profile in "pressure", "temperature", "specific_humidity":
        columns[profile] = columns[profile].copy(data=columns[profile].to_pandas().ffill(axis=1).to_numpy(float))
    return columns


def side_by_side(columns):
    """Return a state with one of the columns at each longitude, on numbered levels with a field of pressures."""

    def field(name, units):
        return ("level", "lat", "lon"), np.repeat(columns[name].values.T[:, None], 2, axis=1), {"units": units}

    count, levels = columns["pressure"].shape
    fields = xr.Dataset(
        {"t": field("temperature", "K"), "q": field("specific_humidity", "kg kg-1"), "pres": field("pressure", "Pa")},
        {"level": np.arange(levels), "lat": [0.0, 1.0], "lon": np.arange(count) * 1.0},
    )
    fields["pres"] += 1e-3 * fields["level"]  # so that it rises through the filled levels too
    fields = fields.assign(ps=(("lat", "lon"), fields["pres"].values[-1], {"units": "Pa"}))
    return hv.from_dataset(fields, variables=["t", "q"])


def footprints(instrument, **columns):
    """Return a table of all of an instrument's channels, in one footprint for each value of these columns."""
    places = pd.DataFrame({"latitude": 0.0, "longitude": np.arange(len(columns["zenith_angle"])) * 1.0, **columns})
    channels = pd.DataFrame({"channel": instrument.numbers, "instrument": instrument.name})
    return places.merge(channels, how="cross").assign(variable="brightness_temperature", value=250.0)


def located_over(state, columns, instrument, **surface):
    """Place a footprint over each column. `surface` names the file's variable for each column of the table."""
    given = {name: columns[source].values for name, source in {"zenith_angle": "zenith_angle", **surface}.items()}
    return hv.locate(state, footprints(instrument, **given).assign(land_area_fraction=0.0, error=1.0))


def from_line_by_line(columns, instrument):
    """Return the largest difference of the fast form from line by line, in each channel."""
    pressure, temperature, humidity = (
        columns[name].values for name in ("pressure", "temperature", "specific_humidity")
    )
    air = AirProfile(pressure, temperature, vapour_pressure(humidity, pressure) / pressure)
    secant = 1 / np.cos(np.radians(columns["zenith_angle"].values.astype(float)))
    view = View(secant, *(columns[name].values.astype(float) for name in ("skin_temperature", "emissivity")))
    by_channel = view._replace(emissivity=np.outer(view.emissivity, np.ones(len(instrument.channels))))
    fast = jax.jit(jax.vmap(fast_model(instrument.channels)))(air, by_channel)
    reference = [line_by_line(channel, AirProfile(*map(np.transpose, air)), view) for channel in instrument.channels]
    return np.abs(fast - np.transpose(reference)).max(axis=0)


def from_jacobians(state, located, columns, instrument):
    """Return the RMS differences from CRTM's Jacobians: by temperature in the worst slab, and by ln q in the column.

    A slab's Jacobian is the change when all its levels warm by 1 K. CRTM's layers are the means of two levels.
    """
    tangent = located.tangent(state.background)

    def difference(variable, change, expected):
        increment = np.zeros(state.background.shape)
        increment[state.space.fields(variable)] = change
        return rms(np.asarray(tangent(increment)).reshape(expected.shape) - expected)

    pressure = columns["pressure"].values
    by_slab = []
    for top, bottom in SLABS:
        on_levels = 1.0 * ((pressure >= 100 * top) & (pressure < 100 * bottom))
        on_layers = (on_levels[:, 1:] + on_levels[:, :-1]) / 2
        expected = np.nansum(columns[f"{instrument.name}_dtb_dt"].values * on_layers[:, None], axis=2)
        by_slab.append(difference("t", on_levels.T[:, None], expected))
    by_humidity = np.nansum(columns[f"{instrument.name}_dtb_dlnq"].values, axis=2)
    return {
        "dT": np.max(by_slab, axis=0),
        "dlnq": difference("q", state.background[state.space.fields("q")], by_humidity),
        "CRTM's dlnq": rms(by_humidity),
    }


def differences(columns, instrument):
    """Return a row for each channel, with its differences in K from CRTM, as an RMS, and from line by line."""
    state = side_by_side(columns)

    def from_crtm(located, name):
        expected = columns[f"{instrument.name}_{name}"].values
        return rms(np.asarray(located(state.background)).reshape(expected.shape) - expected)

    located = located_over(state, columns, instrument, emissivity="emissivity", skin_temperature="skin_temperature")
    at_sea = located_over(state, columns, instrument, skin_temperature="sea_temperature", wind_speed="wind_speed")
    table = {
        "given surface": from_crtm(located, "tb"),
        "sea": from_crtm(at_sea, "tb_sea"),
        "line by line": from_line_by_line(columns, instrument),
    }
    if f"{instrument.name}_dtb_dt" in columns:
        table |= from_jacobians(state, located, columns, instrument)
    return pd.DataFrame(table, instrument.numbers)


if __name__ == "__main__":
    for file in sys.argv[1:]:
        for sounder in INSTRUMENTS[:2]:
            print(file, sounder.name, differences(opened(file), sounder).round(3), sep="\n")
