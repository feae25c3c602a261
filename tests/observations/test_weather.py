"""The built-in operators, against MetPy and against atmospheres whose heights have a closed form."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hybridvar
from hybridvar.observations import air
from tests.small import APART, analyse, field, fields, rows, said, statuses

HPA = np.array([1000.0, 925, 850, 700, 500, 400, 300])
LEVELS = {"level": ("level", HPA, {"units": "hPa"})}
POWER = 287.05 * 0.0065 / 9.80665


def temperature(pressure):
    return 288.15 * (pressure / 101325) ** POWER


def height(pressure):
    return (288.15 - temperature(pressure)) / 0.0065


def standard(ground=95000.0, q=0.0, **more):
    """The standard atmosphere, over ground at this pressure."""
    moisture = field(np.full(7, q), "kg kg-1", "level", spread=q / 10, pattern=APART)
    analysed_fields = {
        "t": field(temperature(100 * HPA), "K", "level"),
        "q": moisture,
        "ps": field(ground, "Pa", spread=50),
    }
    return fields(LEVELS, **analysed_fields | {"orog": field(height(ground), "m", spread=0), **more})


def modelled(ensemble, table, **usage):
    feedback = analyse(ensemble, table, {"quality_control": False, **usage}).feedback
    assert set(feedback["status"].values) == {"used"}
    return table["value"].to_numpy() - feedback["fg_depar"].values


def test_the_conversions_agree_with_metpy():
    from metpy import calc
    from metpy.units import units

    rng = np.random.default_rng(0)
    t, p = rng.uniform(250, 310, 200), rng.uniform(5e4, 1.03e5, 200)
    dew = t - rng.uniform(0, 15, 200)
    q = calc.specific_humidity_from_dewpoint(p * units.Pa, dew * units.K)
    vapour, ratio = air.vapour_pressure(q.m, p), calc.mixing_ratio_from_specific_humidity(q)
    np.testing.assert_allclose(air.specific_humidity(air.saturation(dew), p), q.m, rtol=0.006)
    np.testing.assert_allclose(air.dew_point(vapour), dew, atol=0.1)
    relative = calc.relative_humidity_from_specific_humidity(p * units.Pa, t * units.K, q).m_as("")
    np.testing.assert_allclose(vapour / air.saturation(t), relative, atol=0.005)
    np.testing.assert_allclose(
        air.virtual_temperature(t, q.m), calc.virtual_temperature(t * units.K, ratio).m, atol=0.01
    )
    profile, moist = np.array([288, 281, 283, 270, 255, 240, 229.0]), 0.01 * (HPA / 1000) ** 3
    expected = calc.thickness_hydrostatic(HPA * units.hPa, profile * units.K, moist / (1 - moist) * units(""))
    virtual = air.virtual_temperature(profile, moist)[::-1]
    assert air.thickness(virtual, 100 * HPA[::-1], 1e5, 3e4) == pytest.approx(expected.m_as("m"), abs=0.5)


def test_the_conversions_give_what_real_reports_say_of_themselves(data):
    from hybridvar.io.observations.formats.vobs import read_vobs

    table = read_vobs(data / "february_2019" / "vobs2019021800").fillna({"pressure": 0})
    wide = table.pivot_table("value", ["station", "pressure"], "variable").reset_index()
    wide["pressure"] = wide["pressure"].where(wide["pressure"] > 0, 100 * wide["surface_air_pressure"])
    wide = wide[wide["air_temperature"] > 253].dropna(subset=["pressure", "specific_humidity", "relative_humidity"])
    vapour, air_temperature = (
        air.saturation(wide["dew_point_temperature"].to_numpy()),
        wide["air_temperature"].to_numpy(),
    )
    assert len(wide) > 4000
    assert np.nanquantile(abs(100 * vapour / air.saturation(air_temperature) - wide["relative_humidity"]), 0.95) < 0.305
    assert (
        np.nanquantile(abs(air.specific_humidity(vapour, wide["pressure"]) / wide["specific_humidity"] - 1), 0.95)
        < 0.0315
    )


# At 850 hPa and 278.68 K, with q = 0.005, by the formulas of the manual.
FORMS = {"dew_point": (274.654, "K"), "relative_humidity": (75.29, "%"), "specific_humidity": (5.0, "g/kg")}
FORMS |= {"virtual_temperature": (279.525, "K"), "mixing_ratio": (5.025, "g/kg")}


@pytest.mark.parametrize("held", ["specific_humidity", "relative_humidity", "dew_point"])
def test_each_form_of_humidity_is_observed_from_each_other(held):
    value, units = FORMS[held]
    state = standard().drop_vars("q").assign({held: field(np.full(7, value), units, "level", spread=0.01)})
    table = pd.concat(
        rows(name, form[0], units=form[1], pressure=85000, station=name, error=form[0] / 1e4)
        for name, form in FORMS.items()
    )
    feedback = analyse(state, table, {"quality_control": False}).feedback
    assert np.all(abs(feedback["fg_depar"] / feedback["error_used"]) < 10)
    assert feedback["quantity"].values[0] == "dew_point_temperature"


def test_heights_and_sea_level_pressure_are_those_of_the_standard_atmosphere():
    pressure = np.array([93000.0, 85000, 61000, 30000])
    table = rows("geopotential_height", np.zeros(4), pressure=pressure)
    np.testing.assert_allclose(modelled(standard(), table), height(pressure), atol=3)
    moist = modelled(standard(q=0.005), table) - height(95000)
    np.testing.assert_allclose(moist / (height(pressure) - height(95000)), 1 + 0.608 * 0.005, atol=4e-4)
    assert modelled(standard(), rows("sea_level_pressure", 0)) == pytest.approx(101325, abs=0.1)
    reduced = standard(msl=field(1013.25, "hPa")).drop_vars("ps")
    assert modelled(reduced, rows("station_pressure", 0, elevation=height(9e4))) == pytest.approx(900, abs=0.01)
    np.testing.assert_allclose(modelled(reduced, table), height(pressure), atol=3)
    beyond = rows("gh", [0, 9e3], pressure=[99000, 25000])
    assert statuses(analyse(standard(), beyond)) == ["below_ground", "above_top"]


def test_the_name_of_a_geopotential_without_units_says_which_it_is():
    result = analyse(standard(), rows("geopotential", 9.80665 * height(50000), pressure=50000, error=100))
    assert abs(result.feedback["fg_depar"]) < 3 and "m2 s-2" in said(result)


def test_without_an_orography_only_low_ground_is_taken_for_sea_level():
    table = rows("sea_level_pressure", 101000, error=100)
    low, high = (analyse(standard(ground).drop_vars("orog"), table) for ground in (101000.0, 85000.0))
    assert low.feedback["fg_depar"].item() == pytest.approx(0, abs=1e-6) and "taken to be at sea level" in said(low)
    assert statuses(high) == ["operator_failed"] and "no orography" in said(high)


@pytest.mark.parametrize(
    "place",
    [
        {"height": height(78000)},
        {"altitude (ft)": height(78000) / 0.3048},
        {"height_agl": height(78000) - 500, "elevation": 500},
        {"flight_level": height(78000) / 30.48},
    ],
)
@pytest.mark.parametrize("geopotential", [False, True])
def test_a_height_places_a_report(place, geopotential):
    state = standard(z=field(9.80665 * height(100 * HPA), "m2 s-2", "level", spread=0)).drop_vars("ps")
    result = analyse(state if geopotential else standard(), rows("temperature", 275, **place))
    assert statuses(result) == ["used"] and result.feedback["pressure"].item() == pytest.approx(78000, rel=1e-3)


def test_the_number_of_a_level_is_no_height():
    assert statuses(analyse(standard(), rows("temperature", 275, level=2000))) != ["used"]


def test_surface_reports_take_the_lowest_level_above_the_ground_only_if_asked():
    state = standard(q=0.005, u=field(HPA / 100, "m/s", "level"), v=field(0 * HPA, "m/s", "level"))
    table = rows(["temperature", "u10", "wind_speed", "q2m"], np.zeros(4), elevation=height(95000) + 100)
    assert set(statuses(result := analyse(state, table))) <= {"unknown_variable", "invalid_pressure"}
    assert "lowest_level" in said(result)
    np.testing.assert_allclose(
        modelled(state, table, lowest_level=True), [temperature(95000) - 0.65, 9.25, 9.25, 0.005]
    )


def test_one_measurement_counts_once_in_its_best_form():
    names = ["dew_point", "relative_humidity", "specific_humidity", "virtual_temperature", "temperature"]
    aloft = rows(names, [274.7, 0.75, 0.005, 279, 279], pressure=85000, station="A")
    pressures = rows(
        ["sea_level_pressure", "station_pressure"] * 2, [101325, 95000] * 2, station=list("BBCC"), error=100
    )
    table = pd.concat([aloft, aloft[:2].assign(station="D"), pressures.assign(elevation=[540, 540, 1200, 1200])])
    result = analyse(standard(q=0.005), table, {"quality_control": {"height_difference": "600 m"}})
    expected = "duplicate duplicate used duplicate used duplicate used duplicate used used far_from_ground"
    assert statuses(result) == expected.split() and np.isfinite(result.feedback["an_depar"]).all()


def test_an_operator_of_the_users_wins(tmp_path):
    (tmp_path / "damp.py").write_text("def td(t):\n    return t - 2\n")
    usage = {"operators": {"td": {"function": "damp:td", "variables": "t", "units": "K", "folder": tmp_path}}}
    assert modelled(standard(), rows("dew_point", 0, pressure=85000), **usage) == pytest.approx(temperature(85000) - 2)


STATIC = {"t": 1, "q": 1e-3, "ps": 100}
STATIC = {"variables": {name: {"sigma": sigma, "length": "150 km"} for name, sigma in STATIC.items()}}
HYBRID = {"static": STATIC, "localization": {"length": "300 km"}}
REPORTS = {"dew_point": (273.7, 0.01, 85000), "relative_humidity": (0.7, 1e-3, 85000), "tv": (280, 0.01, 85000)}
REPORTS |= {"gh": (5595, 0.1, 50000), "sea_level_pressure": (101400, 1, np.nan), "t2m": (285, 0.01, np.nan)}


@pytest.mark.parametrize("method", ["3dvar", "hybrid", "letkf"])
def test_the_analysis_draws_to_a_precise_report_of_each_kind(method):
    for name, (value, error, pressure) in REPORTS.items():
        table = rows(name, value, error=error, pressure=pressure)
        feedback = analyse(
            standard(94500.0, 0.005), table, {"lowest_level": True, "quality_control": False}, method=method, **HYBRID
        ).feedback
        assert abs(feedback["an_depar"]) < 0.03 * abs(feedback["fg_depar"]), name


def test_a_far_drier_dew_point_is_met_and_does_not_stall_the_rest():
    table = rows(["dew_point", "t"], [245, 280.68], error=[0.01, 1], pressure=85000)
    result = analyse(standard(q=0.005), table, {"quality_control": False}, method="3dvar", static=STATIC)
    assert result.summary["converged"] and result.feedback["an_depar"].values == pytest.approx([0, 1], abs=0.02)


@pytest.mark.long
def test_single_obs_check_and_tune_take_the_operators():
    state, config = standard(q=0.005), {"method": "hybrid", **HYBRID, "observations": {"lowest_level": True}}
    place = {"lat": 60, "lon": 22, "ensemble": state}
    responses = hybridvar.single_obs(config, variable="dew_point", height="1457 m", weights=[1], **place).table
    assert responses["background_error"][0] == pytest.approx(1e-3 / 0.005 / 0.0717, rel=0.02)  # σ_q/q over d ln e/dT
    checked = hybridvar.check(config, ensemble=state)
    assert checked.passed, checked.table.to_string()
    assert checked.table["name"].str.contains("geopotential_height: Taylor").any()
    rng = np.random.default_rng(0)
    spots = {"latitude": rng.uniform(58, 61, 200), "longitude": rng.uniform(20, 24, 200)}
    table = rows("relative_humidity", rng.normal(0.753, 0.05, 200), pressure=85000, **spots)
    config |= {"tuning": {"parameters": ["observations.errors.relative_humidity"]}}
    best = hybridvar.tune(config, ensemble=state, observations=table).best
    assert best["observations.errors.relative_humidity"] == pytest.approx(0.05, rel=0.15)


def test_streaming_applies_the_operators(tmp_path):
    table = rows(
        ["dew_point", "t", "t"], [275, 280, 280], pressure=[85000, 85000, np.nan], height=[np.nan, np.nan, 2000]
    )
    result = analyse(standard(q=0.005), table, output=tmp_path, streaming=True)
    assert statuses(result) == ["used"] * 3
    xr.testing.assert_allclose(result.increment, analyse(standard(q=0.005), table).increment)


def test_default_errors_stand_in_only_where_none_is_given():
    state = standard(q=0.005, u=field(0 * HPA, "knots", "level"), v=field(0 * HPA, "knots", "level"))
    bare = rows(
        ["t", "t", "u", "u", "q", "ps"], 0.0 * np.arange(6), pressure=[85000, 85000, 30000, 30000, 85000, np.nan]
    )
    bare = bare.drop(columns="error").assign(type=["temp", "AMDAR", "temp", "amv", "temp", "ship"])
    given = rows("t", [280, 280], pressure=85000, error=[0.3, np.nan], type="temp")
    result = analyse(state, [bare, given], {"error_factors": {"ship": 2}})
    expected = [0.8, 1.1, 3.0 / 0.51444, 4.6 / 0.51444, 0.2 * 0.00664, 320, 0.3, np.nan]
    np.testing.assert_allclose(result.feedback["error_used"], expected, rtol=2e-3)
    assert statuses(result)[-1] == "invalid_error" and "default errors" in said(result)
    configured = analyse(state, bare[:2], {"errors": {"t": 3}})
    assert configured.feedback["error_used"].values.tolist() == [3, 3] and "default errors" not in said(configured)
