"""The microwave operator meets CRTM and line by line, and leaves out the channels that it cannot model."""

import runpy
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest
import xarray as xr

import hybridvar as hv
from hybridvar.assimilation.checks.clouds import CloudCheck
from hybridvar.config.observations import ObservationKeys
from hybridvar.errors import collect_warnings
from hybridvar.factories.instruments import instruments_of
from hybridvar.observations import Observations
from hybridvar.observations.remote.microwave import operator
from hybridvar.observations.remote.microwave.climate import random_scenes, standard_air
from hybridvar.observations.remote.microwave.fast import fast_model
from hybridvar.observations.remote.microwave.instruments import INSTRUMENTS, instrument_named
from hybridvar.observations.remote.microwave.line_by_line import line_by_line, spectrum
from hybridvar.observations.remote.microwave.lines import absorption
from hybridvar.observations.remote.microwave.sensing import sensing
from hybridvar.observations.remote.microwave.transfer import AirProfile, View, brightness
from tests.marks import long

pytestmark = pytest.mark.usefixtures("x64")
AMSUA, ATMS, MHS = INSTRUMENTS[:3]
CRTM = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[3] / "benchmarks" / "crtm.py")))
# K, as the RMS difference from CRTM in each channel.
TOLERANCES = {
    "amsua": [0.5] * 3 + [0.3] * 10 + [0.7, 2],
    "atms": [0.5] * 3 + [0.35] * 11 + [0.6, 2, 2] + [0.9] * 5,
}


def test_the_absorption_at_sea_level_is_that_of_the_recommendations_chart():
    """ITU-R P.676 draws it for 1013 hPa of dry air, 15 °C and 7.5 g of vapour in a cubic metre."""
    per_unit_of_log_pressure = absorption(np.array([22.235, 60, 183.31]), 102320.0, 288.15, 9.973 / 1023.2)
    decibels_per_kilometre = per_unit_of_log_pressure / 8.466 * 10 / np.log(10)
    np.testing.assert_allclose(decibels_per_kilometre, [0.19, 14.8, 28], rtol=0.03)


def test_an_isothermal_slab_over_a_mirror_has_its_closed_form():
    log_pressure = np.array([9.0, 9.01, 10, 10, 11])[:, None]  # of which one layer is thin, and one has no thickness
    view = View(secant=2.0, skin_temperature=300.0, emissivity=0.6)
    seen = brightness(np.array([0.01]), np.full((5, 1), 0.25), log_pressure, np.full((5, 1), 250.0), view)
    passed = np.exp(-1)
    sky = 250 * (1 - passed) + 2.728 * passed
    assert seen.item() == pytest.approx(250 * (1 - passed) + passed * (0.6 * 300 + 0.4 * sky), abs=1e-3)


@pytest.mark.parametrize("instrument", [MHS, *long(AMSUA, ATMS)], ids=lambda instrument: instrument.name)
def test_the_fast_form_is_within_a_twentieth_of_a_kelvin_on_columns_that_it_has_not_seen(instrument):
    air, view = random_scenes(np.random.default_rng(1), count=60, levels=45)
    model = fast_model(instrument.channels)
    by_column = (
        AirProfile(*map(np.transpose, air)),
        view._replace(emissivity=np.outer(view.emissivity, model.weights.sum(0))),
    )
    with jax.enable_x64(instrument is not ATMS):  # which so stands for single precision, as the blocks may have it
        fast = np.asarray(jax.jit(jax.vmap(model))(*by_column))
    reference = np.transpose([line_by_line(channel, air, view) for channel in instrument.channels])
    assert np.abs(fast - reference).max() < 0.05


@pytest.mark.long
def test_the_derivative_by_every_input_is_that_of_line_by_line():
    model = fast_model(MHS.channels)
    air, view = standard_air(20), View(1.3, 290.0, np.full(5, 0.7))
    rng = np.random.default_rng(0)
    by_air, by_view = jax.jit(jax.jacrev(model, (0, 1)))(air, view)
    for name, slope in (by_air._asdict() | by_view._asdict()).items():

        def moved(change, name=name):
            scene = [
                part._replace(**{name: getattr(part, name) + change}) if name in part._fields else part
                for part in (air, view)
            ]
            return (
                spectrum(model.frequency, scene[0], scene[1]._replace(emissivity=scene[1].emissivity[0]))
                @ model.weights
            )

        value = getattr(air if name in air._fields else view, name)
        change = 1e-4 * value * (rng.uniform(0.5, 1, np.shape(value)) if name in air._fields else 1)
        expected = (moved(change) - moved(-change)) / 2
        np.testing.assert_allclose(np.dot(slope, change), expected, atol=0.01 * np.abs(expected).max(), err_msg=name)


def test_the_weighting_functions_peak_where_they_are_known_to():
    peaks = [sensing(channel).peak / 100 for channel in AMSUA.channels[5:14]]
    np.testing.assert_allclose(peaks, [400, 250, 150, 90, 50, 25, 10, 5, 2.5], rtol=0.22)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "instrument"),
    [("crtm_gfs.nc", AMSUA), ("crtm_gfs.nc", ATMS), ("crtm_ecmwf.nc", AMSUA), ("crtm_ecmwf.nc", ATMS)],
    ids=lambda value: getattr(value, "name", value),
)
def test_real_columns_give_what_crtm_gives(data, name, instrument):
    table = CRTM.differences(CRTM.opened(data / "remote" / name), instrument)
    np.testing.assert_array_less(table["given surface"], TOLERANCES[instrument.name])
    assert table["line by line"].max() < 0.05
    if name == "crtm_ecmwf.nc":  # which has Jacobians, and which the sea's one fitted term has not seen
        assert table["sea"].max() < 2
        is_high = np.array([channel.frequency > 88 for channel in instrument.channels])
        np.testing.assert_array_less(table["dT"], np.where(is_high, 0.1, 0.02))
        np.testing.assert_array_less(table["dlnq"], 0.1 + 0.1 * table["CRTM's dlnq"])


@pytest.mark.long
def test_real_footprints_are_as_near_as_the_distance_to_their_columns_allows(data):
    columns = CRTM.opened(data / "remote" / "amsua_n19_near_columns.nc")
    columns["land"] = 0.9 + 0 * columns["zenith_angle"]
    state = CRTM.side_by_side(columns)
    located = CRTM.located_over(state, columns, AMSUA, skin_temperature="skin_temperature", emissivity="land")
    seen = np.asarray(located(state.background)).reshape(-1, 15)
    prototype = np.array([1.1, 1.5, 1.2, 1.1, 1.0, 1.2, 1.2, 1.8, 1.6])  # of channels 6 to 14, in NumPy
    np.testing.assert_array_less(CRTM.rms(seen - columns["observed"].values)[5:14], prototype + 0.15)


def forecast(top=0.1, humid=True):
    """Return the standard atmosphere on pressure levels, over sea, land, sea ice and a plateau, from west to east."""
    air = standard_air(40)
    kept = air.pressure >= 100 * top

    def profile(values, units):
        return ("level", "lat", "lon"), np.tile(values[kept, None, None], (1, 2, 4)), {"units": units}

    def surface(values, units):
        return ("lat", "lon"), np.tile(values, (2, 1)), {"units": units}

    fields = {
        "t": profile(air.temperature, "K"),
        "sp": surface([101325.0, 101325, 101325, 6e4], "Pa"),
        "skt": surface([15.0, 15, -10, -10], "degC"),
        "lsm": surface([0.0, 1, 0, 1], "(0 - 1)"),
        "siconc": surface([0, np.nan, 80, np.nan], "%"),
    }
    if humid:
        fields["q"] = profile(0.622 * air.moisture, "kg kg-1")
    levels = "level", air.pressure[kept], {"units": "Pa"}
    return xr.Dataset(fields, {"level": levels, "lat": [0.0, 1.0], "lon": np.arange(4.0)})


def channels_with(status, statuses):
    return [(np.flatnonzero(row == status) + 1).tolist() for row in np.reshape(statuses, (-1, 15))]


@pytest.mark.long
def test_what_cannot_be_modelled_is_left_out_by_name():
    state = hv.from_dataset(forecast(top=7), variables=["t", "q"])
    table = CRTM.footprints(AMSUA, zenith_angle=[10, -30, 50, 20])
    with collect_warnings() as said:
        statuses = hv.locate(state, table).status
    assert channels_with("above_top", statuses) == [[11, 12, 13, 14]] * 4
    low = [1, 2, 3, 4, 5]
    assert channels_with("unknown_surface", statuses) == [[], [*low, 15], [*low, 15], [*low, 6, 7, 15]]
    assert sum("'amsua' in channels 11–14 are left out as above_top" in warning for warning in said) == 1
    assert sum("'amsua' in channels 1–7, 15 are left out as unknown_surface" in warning for warning in said) == 1

    assert not any(channels_with("unknown_surface", hv.locate(state, table.assign(emissivity=0.9)).status))
    for wrong in (
        {"zenith_angle": 85},
        {"skin_temperature": 15},
        {"emissivity": 95},
        {"channel": 20},
        {"instrument": "hirs"},
    ):
        assert set(hv.locate(state, table.assign(**wrong)).status) == {"operator_failed"}
    without_skin = hv.from_dataset(forecast(top=7).drop_vars("skt"), variables=["t", "q"])
    assert channels_with("unknown_surface", hv.locate(without_skin, table.assign(emissivity=0.9)).status)[0] == [
        *low,
        15,
    ]


@pytest.mark.long
def test_a_dry_model_on_levels_from_the_bottom_up_keeps_the_channels_of_temperature(monkeypatch):
    fields = forecast(humid=False).isel(level=slice(None, None, -1))
    state = hv.from_dataset(fields, variables=["t"])
    located = hv.locate(state, CRTM.footprints(AMSUA, zenith_angle=[0.0]).assign(emissivity=0.6))
    assert channels_with("no_humidity", located.status) == [[1, 2, 3, 4, 15]]
    air = standard_air(200)
    expected = [line_by_line(channel, air, View(1.0, 288.15, 0.6)) for channel in AMSUA.channels[4:14]]
    np.testing.assert_allclose(located(state.background)[4:14], expected, atol=0.4)

    computed = set()
    monkeypatch.setattr(operator, "fast_model", lambda channels: computed.add(channels) or fast_model(channels))
    two = hv.locate(state, CRTM.footprints(AMSUA, zenith_angle=[0.0]).assign(emissivity=0.6).iloc[[8, 5]])
    np.testing.assert_allclose(two(state.background), np.asarray(located(state.background))[[8, 5]], atol=1e-9)
    assert computed == {(AMSUA.channels[5], AMSUA.channels[8])}


@pytest.mark.long
def test_a_users_instrument_is_analysed_with_its_errors_and_cloud_is_rejected():
    channels = {
        3: {"frequency": "50.3 GHz", "width": "180 MHz", "error": 2, "cloud": 5},
        5: {"frequency": "53.596 GHz", "offsets": "115 MHz", "width": "170 MHz", "polarisation": "H", "error": 0.3},
        40: {"frequency": "57.29 GHz", "width": "330 MHz", "error": 0.2},
    }
    (*_, mwts) = instruments_of(ObservationKeys(instruments={"MWTS-2": channels}))
    clear = [line_by_line(channel, standard_air(200), View(1.0, 288.15, 0.6)) for channel in mwts.channels]
    table = CRTM.footprints(mwts, zenith_angle=[0.0, 0.0]).assign(instrument="mwts2", emissivity=0.6)
    table["value"] = np.tile(clear, 2) + np.array([0, 0, 1, 9, 0, 1])
    config = {
        "method": "3dvar",
        "observations": {"instruments": {"MWTS-2": channels}},
        "static": {
            "variables": {"t": {"sigma": 1, "length": "200 km"}, "q": {"sigma": 1e-6, "length": "200 km"}},
            "vertical_length": 1,
        },
    }
    feedback = hv.analyse(config, background=forecast(), observations=table, report=False).feedback
    assert feedback["status"].values.tolist() == ["used"] * 3 + ["cloud", "cloud", "used"]
    np.testing.assert_allclose(feedback["error_used"], [2, 0.3, 0.2] * 2)
    np.testing.assert_allclose(feedback["fg_depar"], [0, 0, 1, 9, 0, 1], atol=0.3)
    assert np.abs(feedback["an_depar"][[2, 5]]).max() < 0.2


def cloudy(value, innovation, **fields):
    """Return the channels of AMSU-A that fail in one footprint, which is clear but for what these give by channel."""
    columns = [np.full(15, "amsua"), np.arange(1, 16), np.zeros(15)]
    zeros = np.zeros(15)
    reports = Observations.of(zeros, 250 + zeros, 1 + zeros, zeros, zeros, zeros)
    reports = replace(reports, metadata=np.rec.fromarrays(columns, names="instrument,channel,zenith_angle"), **fields)
    departure = zeros.copy()
    for array, by_channel in (reports.value, value), (departure, innovation):
        array[[channel - 1 for channel in by_channel]] = list(by_channel.values())
    return (np.flatnonzero(CloudCheck.failures(AMSUA, reports, departure)) + 1).tolist()


def test_cloud_shows_in_the_windows_departures_or_else_in_their_scattering():
    spoilt = [1, 2, 3, 4, 5, 6, 15]
    assert cloudy({}, {2: 7, 3: -4}) == []
    assert cloudy({}, {2: 9}) == cloudy({}, {3: -6}) == spoilt
    over_land = {2: np.nan, 3: np.nan}
    assert cloudy({15: 247}, over_land) == cloudy({15: 240}, {}) == []
    assert cloudy({15: 240}, over_land) == spoilt
    assert cloudy({}, {2: 9}, withheld=np.arange(15) == 1) == [2]


def test_an_instrument_is_known_by_its_usual_spellings_and_takes_changes():
    assert [instrument_named(name, INSTRUMENTS) for name in ("AMSU-A", "amsua_n19", "amsub", 570.0)] == [
        AMSUA,
        AMSUA,
        None,
        None,
    ]
    changed = instruments_of(ObservationKeys(instruments={"AMSU-A": {7: {"error": 0.6}}}))[0]
    assert changed.channels == (*AMSUA.channels[:6], replace(AMSUA.channels[6], error=0.6), *AMSUA.channels[7:])


@pytest.mark.parametrize(
    ("channel", "message"),
    [
        ({"frequency": "50 GHz"}, "needs its frequency and its width"),
        ({"frequency": "50 MHz", "width": "1 MHz"}, "within 1 to 1000 GHz"),
        ({"frequency": "50 km", "width": "1 MHz"}, "is no frequency"),
    ],
)
def test_a_channel_that_cannot_be_is_refused(channel, message):
    with pytest.raises(ValueError, match=message):
        instruments_of(ObservationKeys(instruments={"new": {1: channel}}))
