"""Reports from the sea find their depth, and meet each form of temperature and salinity as gsw converts it."""

from itertools import permutations

import gsw
import numpy as np
import pandas as pd
import pytest

import hybridvar as hv
from hybridvar.errors import collect_warnings
from tests.small import analyse, field, fields, rows, said, statuses

DEPTHS = np.array([5.0, 100, 1000, 4000])
LEVELS = {"depth": ("depth", DEPTHS, {"units": "m", "positive": "down"})}
PRESSURE = gsw.p_from_z(-DEPTHS, 60)
PRACTICAL, POTENTIAL = np.array([31.0, 33, 38, 34.7]), np.array([22.0, 14, 5, 1.5])
ABSOLUTE = gsw.SR_from_SP(PRACTICAL)
TEMPERATURES = {
    "sea_water_potential_temperature": POTENTIAL,
    "sea_water_conservative_temperature": gsw.CT_from_pt(ABSOLUTE, POTENTIAL),
    "sea_water_temperature": gsw.pt_from_t(ABSOLUTE, POTENTIAL, 0, PRESSURE),
}
IN_SITU = TEMPERATURES["sea_water_temperature"]
SALT = field(PRACTICAL, "1e-3", "depth", standard_name="sea_water_salinity")


def departures(dataset, table):
    """Return observed minus background for the reports that can be used, and all that was said."""
    with collect_warnings() as messages:
        state = hv.from_dataset(dataset)
        located = hv.locate(state, table)
    return np.asarray(located.value - located(state.background))[np.array(located.status) == "used"], " ".join(messages)


@pytest.mark.parametrize(("held", "reported"), list(permutations(TEMPERATURES, 2)))
def test_each_temperature_follows_from_each_other(held, reported):
    sea = fields(LEVELS, temp=field(TEMPERATURES[held] + 273.15, "K", "depth", standard_name=held), salt=SALT)
    differences, messages = departures(sea, rows(reported, TEMPERATURES[reported], depth=DEPTHS, units="degC"))
    np.testing.assert_allclose(differences, np.zeros(4), atol=1e-3)
    assert not messages


@pytest.mark.long
def test_practical_and_absolute_salinity_follow_from_each_other_and_serve_the_temperature_alike():
    sea = fields(LEVELS, thetao=field(POTENTIAL, "degC", "depth"), salt=SALT)
    differences, messages = departures(sea, rows("sea_water_absolute_salinity", ABSOLUTE, depth=DEPTHS))
    np.testing.assert_allclose(differences, np.zeros(4), atol=1e-4)
    assert "regional anomaly" in messages
    sea["salt"] = field(ABSOLUTE / 1e3, "kg/kg", "depth", standard_name="sea_water_absolute_salinity")
    table = pd.concat([rows("PSAL", PRACTICAL, depth=DEPTHS), rows("temperature", IN_SITU, depth=DEPTHS)])
    differences, messages = departures(sea, table)
    np.testing.assert_allclose(differences, np.zeros(8), atol=1e-3)
    assert "'thetao' is taken for sea_water_potential_temperature, by its name" in messages


@pytest.mark.long
def test_a_bare_temp_is_potential_and_the_salinity_is_35_and_both_are_said():
    sea = fields(LEVELS, temp=field(POTENTIAL, "degC", "depth"))
    standard = gsw.pt_from_t(35.16504, POTENTIAL, 0, PRESSURE)
    differences, messages = departures(sea, rows("sea_water_temperature", standard, depth=DEPTHS))
    np.testing.assert_allclose(differences, np.zeros(4), atol=1e-3)
    assert "where models hold that form" in messages and "salinity of 35" in messages


@pytest.mark.parametrize(
    "place",
    [
        {"pressure (dbar)": PRESSURE[1:3]},
        {"PRES (decibar)": PRESSURE[1:3]},
        {"pressure_dbar": PRESSURE[1:3]},
        {"prDM [db]": PRESSURE[1:3]},
        {"sea_water_pressure (kPa)": 10 * PRESSURE[1:3]},
        {"pressure": 1e4 * PRESSURE[1:3]},
        {"z (m)": -DEPTHS[1:3]},
        {"depth_cm": 100 * DEPTHS[1:3]},
    ],
    ids=lambda place: next(iter(place)),
)
@pytest.mark.parametrize("levels", [LEVELS, {"depth": ("depth", PRESSURE, {"units": "dbar"})}], ids=["m", "dbar"])
def test_a_depth_or_a_sea_pressure_places_a_report_on_levels_of_either(levels, place):
    differences, _ = departures(fields(levels, dye=field(DEPTHS, "1", "depth")), rows("dye", DEPTHS[1:3], **place))
    np.testing.assert_allclose(differences, [0, 0], atol=0.01)


def test_levels_in_dbar_may_start_at_the_surface_and_take_a_report_on_the_last():
    sea = fields({"pres": ("pres", [0.0, 10, 1000, 2000], {"units": "decibar"})}, dye=field([1, 2, 3, 4], "1", "pres"))
    differences, _ = departures(sea, rows("dye", [1, 1.5, 4], **{"PRES (dbar)": [0, 5, 2000]}))
    np.testing.assert_allclose(differences, np.zeros(3), atol=1e-4)


@pytest.mark.parametrize("place", [{"pressure (hPa)": 850}, {"pressure": 1011.1}, {}])
def test_a_pressure_that_may_be_the_airs_is_never_a_depth(place):
    sea = fields(LEVELS, thetao=field(POTENTIAL, "degC", "depth"))
    differences, messages = departures(sea, rows("temperature", 5, **place))
    assert not len(differences) and "not used" in messages


@pytest.mark.long
def test_an_sst_meets_the_top_level_whatever_the_depth_of_the_floor_beside_it():
    sea = fields(LEVELS, bigthetao=field(TEMPERATURES["sea_water_conservative_temperature"], "degC", "depth"), so=SALT)
    differences, _ = departures(sea, rows(["sst", "sss"], [POTENTIAL[0], PRACTICAL[0]], water_depth=3000))
    np.testing.assert_allclose(differences, [0, 0], atol=1e-4)


@pytest.mark.parametrize(("top", "count"), [(0.05, 1), (0.25, 0)])
def test_the_top_layer_of_the_soil_reaches_the_surface_only_if_it_is_thin(top, count):
    levels = {"depth": ("depth", [top, 0.7, 1.5, 3], LEVELS["depth"][2])}
    soil = fields(levels, st=field([280, 281, 282, 283], "K", "depth", standard_name="soil_temperature"))
    np.testing.assert_allclose(departures(soil, rows("st", 280, depth=0.02))[0], np.zeros(count), atol=1e-4)


def test_a_field_without_levels_takes_only_the_reports_from_its_own_depth():
    profile = rows("sea_water_temperature", [11.0, 12, 13], station="A", **{"pressure (dbar)": [4, 500, 1005]})
    differences, messages = departures(fields(sst=field(10, "degC")), profile)
    np.testing.assert_allclose(differences, [1], atol=1e-5)
    assert "2 reports from the sea are not used" in messages and "not an analysed variable" not in messages
    deep = fields({"depth": ((), 1000.0, {"units": "m", "positive": "down"})}, thetao=field(10, "degC"))
    deep["thetao"].encoding["coordinates"] = "depth"
    assert not len(departures(deep, profile)[0])
    np.testing.assert_allclose(departures(deep, profile.assign(variable="thetao"))[0], [3], atol=1e-5)


def test_a_depth_counts_from_the_tide_and_a_height_from_sea_level():
    attrs = {"standard_name": "ocean_sigma_coordinate", "formula_terms": "sigma: s eta: zeta depth: h"}
    sigma = np.array([-0.9, -0.6, -0.3, -0.05])
    ground = {
        name: (("lat", "lon"), np.full((4, 5), value), {"units": "m"}) for name, value in (("h", 10.0), ("zeta", 3.0))
    }
    sea = fields({"s": ("s", sigma, attrs)}, dye=field(-13 * sigma, "1", "s"), **ground)
    table = rows("dye", [4, 4, 2], depth=[4, None, None], depth_below_geoid=[None, 1, -1])
    np.testing.assert_allclose(departures(sea, table)[0], np.zeros(3), atol=1e-4)


@pytest.mark.long
def test_the_users_names_convert_a_stated_form_and_overrule_an_assumed_one():
    table = rows("sea_water_temperature", IN_SITU[3], depth=4000.0).drop(columns="error")
    usage = {"names": {"sea_water_temperature": "temp"}, "errors": {"temp": 1.0}}
    sea = fields(LEVELS, temp=field(POTENTIAL, "degC", "depth"))
    result = analyse(sea, table, usage)
    assert result.feedback["fg_depar"][0] == pytest.approx(IN_SITU[3] - POTENTIAL[3]) and "as they are" in said(result)
    sea["temp"].attrs["long_name"] = "Potential temperature"
    result = analyse(sea, table.assign(value=IN_SITU[3] + 1), usage)
    slope = (gsw.pt_from_t(35.16504, 1.6, 0, PRESSURE[3]) - gsw.pt_from_t(35.16504, 1.4, 0, PRESSURE[3])) / 0.2
    assert statuses(result) == ["used"]
    assert result.increment["temp"].max() == pytest.approx(slope / (1 + slope**2), abs=3e-3)


@pytest.mark.long
def test_a_window_takes_layers_whose_thicknesses_change():
    times = pd.date_range("2020-01-01", periods=3, freq="3h")
    sea = fields(LEVELS, dye=field([1, 2, 3, 4], "1", "depth"), e3t=field([10, 10, 20, 40], "m", "depth", spread=0))
    sea = sea.expand_dims(time=times).copy(deep=True)
    sea["e3t"][0, :, :, 0, 0] *= 1.1
    result = analyse(
        sea, rows("dye", 4, depth=30.0, time=times[0]), input={"times": [f"{time:%Y-%m-%dT%H}" for time in times]}
    )
    assert result.increment["dye"].max() == pytest.approx(0.5)


@pytest.mark.long
def test_auto_learns_from_thermometers_what_it_learns_from_potential_temperatures():
    rng = np.random.default_rng(0)
    level = rng.integers(4, size=60)
    places = {"latitude": rng.uniform(58, 61, 60), "longitude": rng.uniform(20, 24, 60), "depth": DEPTHS[level]}
    anomaly = np.sin(places["longitude"]) + 0.2 * rng.standard_normal(60)
    sea = fields(LEVELS, thetao=field(POTENTIAL, "degC", "depth", spread=0)).isel(member=0)
    fits = []
    for name, values in ("thetao", POTENTIAL), ("temperature", gsw.pt_from_t(35.16504, POTENTIAL, 0, PRESSURE)):
        table = rows(name, values[level] + anomaly, **places)
        result = hv.analyse({"method": "3dvar", "static": "auto"}, background=sea, observations=table, report=False)
        fits.append([row["best"] for row in result.summary["auto"]])
    assert fits[0] and fits[1] == pytest.approx(fits[0], rel=0.05)
