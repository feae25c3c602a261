"""What a field is taken for, and that reports meet only their own quantity."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hybridvar
from hybridvar import InputError
from hybridvar.quantities import TABLE, Medium, Stated, identify, named
from hybridvar.units import conversion
from tests.small import APART, analyse, field, fields, rows, said, statuses

DEPTHS = {"depth": ("depth", [1.0, 50], {"units": "m", "positive": "down"})}


@pytest.mark.parametrize(
    ("name", "stated", "right"),
    [
        ("T2M", {"units": "K"}, "air_temperature"),
        ("t", {"standard_name": "air_potential_temperature"}, "air_potential_temperature"),
        ("t", {"standard_name": "brightness_temperature", "units": "K"}, "brightness_temperature"),
        ("t", {"standard_name": "air_temperature standard_error"}, ""),
        ("t", {"description": "Potential Temperature", "units": "K"}, "air_potential_temperature"),
        ("t", {"description": "Potential Temperature", "units": "degC"}, "sea_water_potential_temperature"),
        (
            "temp",
            {"description": "time-averaged potential temperature", "medium": Medium.SEA},
            "sea_water_potential_temperature",
        ),
        ("temp", {"description": "temperature", "units": "C", "medium": Medium.SEA}, "sea_water_potential_temperature"),
        ("temp", {"description": "Soil temperature of the top layer"}, "soil_temperature"),
        ("t", {"medium": Medium.SOIL}, "soil_temperature"),
        ("q", {"medium": Medium.SEA}, ""),
        ("sst", {"description": "Temperature", "units": "K"}, "sea_surface_temperature"),
        ("var167", {"description": "2 metre temperature", "units": "K"}, "air_temperature"),
        ("var1", {"description": "Temperature at 100 m", "units": "K"}, ""),
        ("t2m", {"description": "Temperature anomaly"}, ""),
        ("t2m", {"description": "Bias corrected temperature"}, "air_temperature"),
        ("t2m", {"standard_name": "air_temperature", "over_time": "maximum"}, ""),
        ("fg10", {"description": "Maximum wind gust", "over_time": "maximum"}, "wind_speed_of_gust"),
        ("qv", {"description": "Water vapor mixing ratio", "units": "kg kg^{-1}"}, "humidity_mixing_ratio"),
        ("d", {"description": "Divergence", "units": "s**-1"}, ""),
        ("u", {"description": "Horizontal normal velocity at edges", "units": "m s^{-1}"}, ""),
        ("u", {"description": "10 m u wind speed", "units": "m/s"}, "eastward_wind"),
        ("urot", {"description": "Zonal Velocity", "units": "centimeter/s"}, "eastward_sea_water_velocity"),
        ("sd", {"description": "Snow depth", "units": "m of water equivalent"}, "surface_snow_amount"),
        ("sd", {"description": "Snow depth", "units": "m"}, "surface_snow_thickness"),
        ("pr", {"units": "kg m-2 s-1"}, "precipitation_flux"),
        ("PHIS", {"standard_name": "surface geopotential height", "units": "m+2 s-2"}, "surface_altitude"),
    ],
)
def test_what_a_file_states_outranks_its_names(name, stated, right):
    identity = identify(Stated(name=name, **stated))
    assert identity.name == right
    assert identity.evidence or name == "var1"


def test_every_row_is_whole():
    for row in TABLE.values():
        assert named(row.name)[0] is row
        assert row.is_measured_in(row.units) and all(map(row.is_measured_in, row.equivalents))
        if row.partner:
            partner = TABLE[row.partner]
            assert (partner.partner, partner.medium) == (row.name, row.medium)
            assert partner.is_first_component != row.is_first_component


@pytest.mark.parametrize(
    ("source", "target", "scale"),
    [("m of water equivalent", "kg m-2", 1000), ("mm w.e.", "kg/m2", 1), ("m s^{-1}", "km/h", 3.6)],
)
def test_units_as_models_write_them(source, target, scale):
    assert conversion(source, target) == pytest.approx((scale, 0))


@pytest.mark.parametrize(
    ("name", "held", "attrs", "report", "value", "units"),
    [
        ("tp", 4, {"units": "kg m**-2"}, "rain", 4, "mm"),
        ("tp", 0.0254, {"units": "m"}, "precipitation_amount", 25.4, "kg m-2"),
        ("tp", 25.4, {"units": "kg m-2"}, "tp", 1, "inch"),
        ("a", 0.001, {"units": "kg m-2 s-1", "standard_name": "precipitation_flux"}, "rain", 3.6, "mm/h"),
        ("a", 2, {"units": "kg m-2", "standard_name": "convective_precipitation_amount"}, "a", 2, "mm"),
        ("sd", 0.05, {"units": "m of water equivalent"}, "swe", 50, "mm"),
        ("tcc", 75, {"units": "%"}, "cloud_cover", 6, "oktas"),
        (
            "a",
            3,
            {"units": "1e-9", "standard_name": "mole_fraction_of_ozone_in_air"},
            "mole_fraction_of_ozone_in_air",
            3,
            "1e-9",
        ),
    ],
)
def test_a_report_of_the_same_amount_in_other_units_has_no_departure(name, held, attrs, report, value, units):
    result = analyse(fields(**{name: field(held, spread=held / 8, **attrs)}), rows(report, value, units=units))
    assert result.feedback["fg_depar"].item() == pytest.approx(0, abs=1e-9)


def test_a_depth_of_snow_is_not_taken_for_its_water():
    water = fields(snow=field(50, "kg m-2", description="SNOW WATER EQUIVALENT"))
    with pytest.raises(InputError, match="may be surface_snow_thickness"):
        analyse(water, rows("snow", 20, units="cm"))
    assert statuses(analyse(water, rows("snow_depth", 20, units="cm"))) == ["unknown_variable"]


@pytest.mark.parametrize(
    ("attrs", "mean", "highest"),
    [
        ({"standard_name": "sea_ice_area_fraction"}, 0.9, 1),
        ({"valid_range": [0.0, 1.0]}, 0.9, 1),
        ({"valid_range": [0.0, 1.5]}, 0.9, 1.3),
        ({"standard_name": "cloud_area_fraction"}, 50, 50.4),
    ],
)
def test_a_fraction_stays_within_the_whole(attrs, mean, highest):
    ensemble = fields(t2m=field(280, "K"), share=field(mean, "1", spread=0.1, **attrs))
    result = analyse(ensemble, rows("t2m", 288), {"quality_control": False})
    assert result.analysis["share"].max() == pytest.approx(highest)


@pytest.mark.long
def test_a_window_may_hold_a_clear_sky_and_a_cloudy_one_in_per_cent_with_the_unit_1():
    times = np.array(["2024-03-05T00", "2024-03-05T01", "2024-03-05T02"], "datetime64[ns]")
    cloud = field([0.5, 50, 50], "1", "time", spread=0.1, standard_name="cloud_area_fraction")
    report = rows("tcc", 50.2, error=0.1, time=times[1])
    sections = {"method": "4denvar", "hybrid": {"static_weight": 0}, "localization": "none"}
    window = {"time": "2024-03-05T01:00"}
    result = analyse(fields({"time": times}, tcc=cloud), report, input=window, **sections)
    assert result.analysis["tcc"].mean() == pytest.approx(50.1)


def test_a_run_says_what_it_takes_a_misleading_name_for():
    ensemble = fields(t=field(10, "degC", standard_name="sea_surface_temperature"))
    result = analyse(ensemble, rows(["air_temperature", "t"], [11, 11]))
    assert statuses(result) == ["unknown_variable", "used"]
    assert said(result).count("'t' is taken for sea_surface_temperature, by its standard name.") == 2
    assert result.summary["quantities"] == {
        "t": {"quantity": "sea_surface_temperature", "evidence": "its standard name"}
    }


def test_inspect_gives_the_evidence_for_fields_and_reports(tmp_path):
    fields(DEPTHS, temp=field([12, 8], "degC", "depth")).to_netcdf(tmp_path / "sea.nc")
    rows(["temperature", "air_temperature"], [10, 15], depth=[20, np.nan]).to_csv(tmp_path / "ship.csv", index=False)
    summary = hybridvar.inspect([tmp_path / "sea.nc", tmp_path / "ship.csv"]).summary
    (variable,) = summary["variables"]
    assert variable["quantity"].startswith("sea_water") and "its levels in the sea" in variable["evidence"]
    assert [(row["quantity"], row["evidence"], row["usable"]) for row in summary["reports"]] == [
        ("sea_water_temperature", "its name, and what the fields hold", 1),
        ("air_temperature", "its standard name", 0),
    ]
    alone = hybridvar.inspect(tmp_path / "ship.csv").table
    assert alone["evidence"].tolist() == ["its name, and its depths", "its standard name"]


# A field's usual names that another medium has too, and a value for it.
SHARED = {
    "air_temperature": (["t", "temp", "temperature"], 285),
    "eastward_wind": (["u"], 1),
    "sea_water_temperature": (["t", "temp", "temperature", "tas"], 285),
    "sea_water_potential_temperature": (["t", "temp", "theta"], 285),
    "sea_surface_temperature": (["t", "ta", "air_temperature", "t2m"], 285),
    "eastward_sea_water_velocity": (["u", "u10", "eastward_wind"], 1),
    "soil_temperature": (["t", "temp", "air_temperature"], 285),
    "surface_temperature": (["t", "temperature", "t2m"], 285),
}
POSITIONS = [{}, {"depth": 1.0}, {"height": 0.0}, {"pressure": 85000.0}, {"height": 2.0, "elevation": 0.0}]


@pytest.mark.long
@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(st.data())
def test_reports_move_a_field_of_another_medium_only_through_the_ensemble(data):
    held = TABLE[data.draw(st.sampled_from(list(SHARED)))]
    spellings, value = SHARED[held.name]
    name = data.draw(st.sampled_from(spellings))
    others = [TABLE[other] for other in SHARED if TABLE[other].medium != held.medium]
    reported = data.draw(st.sampled_from([row for row in others if row.units == held.units] or others))
    is_layered = held.medium in (Medium.SEA, Medium.SOIL) and "surface" not in held.name
    shape = ([value, value], held.units, "depth") if is_layered else (value, held.units)
    # The second variable has the reports' own quantity, so that some reports are used.
    is_correlated = data.draw(st.booleans())
    pattern = {} if is_correlated else {"pattern": APART}
    _, reported_value = SHARED[reported.name]
    variables = {
        name: field(*shape, standard_name=held.name),
        "witness": field(reported_value, reported.units, standard_name=reported.name, **pattern),
    }
    if name.startswith(("u", "eastward")):
        partner = name.replace("u", "v").replace("eastward", "northward")
        variables[partner] = field(*shape, standard_name=held.partner)
    position = data.draw(st.sampled_from(POSITIONS))
    result = analyse(
        fields(DEPTHS if is_layered else {}, **variables), rows(reported.name, reported_value + 1, **position)
    )

    witness = float(result.increment["witness"].mean())
    expected = witness if is_correlated else 0
    np.testing.assert_allclose(result.increment[name], expected, atol=1e-9)
    if not position:
        assert witness == pytest.approx(0.5)
