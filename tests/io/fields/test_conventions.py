"""NetCDF fields: their levels, positions, calendars, gaps and bounds."""

import numpy as np
import pyproj
import pytest
import xarray as xr

import hybridvar
from hybridvar import InputError
from tests.small import APART, EAST, analyse, field, fields, rows, said, statuses

A, B, GROUND = np.array([9000.0, 7000, 1000]), np.array([0.2, 0.6, 0.9]), 78000.0
AK, BK = np.array([1e4, 12000, 4000, 0]), np.array([0.1, 0.4, 0.75, 1])


def on_levels(coordinate, attrs, **more):
    ground = field(GROUND, "Pa", spread=0)
    return fields({"lev": ("lev", coordinate, attrs)}, t=field([240, 260, 275], "K", "lev"), ps=ground, **more)


def layers(ground):
    return np.diff(AK + BK * ground) / np.diff(np.log(AK + BK * ground))


HYBRID = {"standard_name": "atmosphere_hybrid_sigma_pressure_coordinate", "formula_terms": "ap: ap b: b ps: ps"}
CF = on_levels([1.0, 2, 3], HYBRID, ap=("lev", A, {"units": "Pa"}), b=("lev", B))
FV3 = on_levels(layers(1e5) / 100, {"units": "mb"}).rename(lev="pfull")
LAYOUTS = {
    "decoded": xr.decode_cf(CF, decode_coords="all"),
    "CDO": on_levels(
        [2.0, 3, 4],
        HYBRID | {"standard_name": "hybrid_sigma_pressure"},
        ap=("nhym", [50, *A], {"units": "Pa"}),
        b=("nhym", [0, *B]),
    ),
    "CAM": on_levels(
        A / 100 + 1000 * B, {"units": "hPa"}, hyam=("lev", A / 1e5), hybm=("lev", B), P0=((), 1e5, {"units": "Pa"})
    ),
    "GFS": FV3.assign_attrs(ak=AK, bk=BK),
    "GFDL": FV3.assign(pk=("phalf", AK, {"units": "pascal"}), bk=("phalf", BK)),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_report_on_a_model_level_over_high_ground_meets_that_level(name):
    pressure = layers(GROUND)[1] if name.startswith("G") else A[1] + B[1] * GROUND
    assert analyse(LAYOUTS[name], rows("t", 260, pressure=pressure)).feedback["fg_depar"].item() == pytest.approx(
        0, abs=0.01
    )


def test_a_reference_pressure_without_its_coefficients_is_refused():
    with pytest.raises(InputError, match="reference pressure"):
        analyse(FV3, rows("t", 260, pressure=5e4))


@pytest.mark.parametrize("method", ["letkf", "enkf"])
def test_vertical_localisation_follows_the_terrain(method):
    localization = {"length": "200 km", "vertical_length": 0.05}
    result = analyse(CF, rows("t", 261, pressure=A[1] + B[1] * GROUND), method=method, localization=localization)
    np.testing.assert_allclose(result.increment["t"].sel(lat=60, lon=22), [0, 0.5, 0], atol=5e-3)


@pytest.mark.parametrize(("units", "per_km", "parallels"), [("km", 1, [35.0, 45]), ("m", 1e3, 37.0)])
def test_a_lambert_grid_has_its_origin_where_cf_says(units, per_km, parallels):
    mapping = {"grid_mapping_name": "lambert_conformal_conic", "standard_parallel": parallels, "earth_radius": 6371e3}
    mapping |= {"latitude_of_projection_origin": 40.0, "longitude_of_central_meridian": 10.0}
    mapping |= {"false_easting": 200 * per_km, "false_northing": 100 * per_km}
    axes = {name: (name, 100.0 * per_km * np.arange(size), {"units": units}) for name, size in (("y", 4), ("x", 5))}
    ramp = field(np.add.outer(10 * np.arange(4), np.arange(5)), "K", grid_mapping="crs")
    ensemble = xr.Dataset({"t2m": (("member", "y", "x"), ramp.data, ramp.attrs), "crs": ((), 0, mapping)}, axes)
    first, second = np.broadcast_to(parallels, 2)
    east, north = pyproj.Proj(proj="lcc", lat_0=40, lon_0=10, lat_1=first, lat_2=second, R=6371e3)(
        1e5, 1e5, inverse=True
    )
    result = analyse(ensemble, rows("t2m", [12, 23], latitude=[40, north], longitude=[10, east]))
    np.testing.assert_allclose(result.feedback["fg_depar"], 0, atol=1e-6)


@pytest.mark.parametrize("blank", [0, -1, np.nan])
def test_positions_under_the_mask_do_not_matter(blank):
    j, i = np.mgrid[:8, :9]
    land, places = (j > 4) & (i > 5), {"nav_lat": 45 + 0.25 * j + 0.02 * i, "nav_lon": -20 + 0.35 * i - 0.03 * j}
    sea = xr.Variable(("member", "y", "x"), field(np.where(land, np.nan, 10 + i / 3), "degC").data, {"units": "degC"})
    report, keys = rows("tos", 12, latitude=46, longitude=-19), {"method": "letkf", "localization": {"length": "50 km"}}
    whole, blanked = (
        analyse(
            xr.Dataset({"tos": sea}, {k: (("y", "x"), np.where(gap, blank, values)) for k, values in places.items()}),
            report,
            **keys,
        )
        for gap in (False, land)
    )
    np.testing.assert_allclose(blanked.increment["tos"], whole.increment["tos"], atol=1e-4)


@pytest.mark.parametrize("pole", [90, -90])
@pytest.mark.parametrize("rows_to_the_pole", [0, 2.5])
def test_a_wind_increment_is_one_vector_across_a_pole(pole, rows_to_the_pole):
    latitude, longitude = np.arange(rows_to_the_pole - 90, 90.1, 5), np.arange(0, 360.0, 15)
    calm = ("lat", "lon"), np.zeros((len(latitude), len(longitude))), {"units": "m/s"}
    static = {"variables": {name: {"sigma": 1, "length": "800 km"} for name in ("u10", "v10")}}
    last = np.sign(pole) * latitude.max()
    ring = hybridvar.analyse(
        {"method": "3dvar", "static": static},
        background=xr.Dataset({"u10": calm, "v10": calm}, {"lat": latitude, "lon": longitude}),
        observations=rows(["u10", "v10"], [2, 0], latitude=last, longitude=30),
    ).increment.sel(lat=last)
    fixed = (ring["u10"] + 1j * ring["v10"]).values * np.exp(1j * np.radians(longitude - 30) * np.sign(pole))
    chord = 2 * 6371 * np.cos(np.radians(last)) * np.sin(np.radians(longitude - 30) / 2)
    np.testing.assert_allclose(fixed, np.exp(-0.5 * (chord / 800) ** 2), atol=0.02)


@pytest.mark.parametrize(
    ("fill", "attrs", "encoding"),
    [
        (-5, {"valid_range": [260.0, 320]}, {}),
        (400, {"valid_max": 320.0}, {}),
        (0, {"valid_min": np.int16(100)}, {"dtype": "int16", "scale_factor": 0.125, "_FillValue": -1}),
        (-32767, {}, {"dtype": "int16"}),
        (1e20, {}, {"dtype": "float32"}),
    ],
)
@pytest.mark.parametrize("streaming", [False, True])
def test_every_mark_of_a_missing_value_masks_it(tmp_path, fill, attrs, encoding, streaming):
    ensemble = fields(sst=field(290, "K", spread=1 / np.sqrt(0.75), **attrs))
    ensemble["sst"] = ensemble["sst"].round().where(ensemble["lon"] < 23, fill)
    ensemble.to_netcdf(tmp_path / "a.nc", encoding={"sst": encoding})
    report = rows("sst", [290, 290], longitude=[21, 22.5])
    result = analyse(tmp_path / "a.nc", report, output=tmp_path / "out", streaming=streaming)
    assert statuses(result) == ["used", "masked"]
    np.testing.assert_array_equal(result.analysis["sst"][0], np.where(EAST < 23, 290, np.nan))


@pytest.mark.parametrize("fill", [0, -999])
@pytest.mark.parametrize("streaming", [False, True])
def test_an_unmarked_patch_of_one_round_number_is_pointed_out(tmp_path, fill, streaming):
    ensemble = fields(sst=field(18, "degC"), tp=field(np.tile(np.arange(5.0), (4, 1)), "mm", spread=0))
    ensemble["sst"] = ensemble["sst"].where(ensemble["lon"] < 23, fill)
    keys = {"output": tmp_path, "streaming": streaming, "input": {"variables": ["sst", "tp"]}}
    text = said(analyse(ensemble, rows("sst", 18, longitude=22.2), **keys))
    assert f"'sst' is exactly {fill}" in text and "'tp' is exactly" not in text


@pytest.mark.parametrize(
    ("name", "mean", "attrs", "bounds"),
    [
        ("QRAIN", 1, {"units": "kg kg-1"}, (0, 5)),
        ("a", 1, {"units": "kg m-2", "standard_name": "precipitation_amount"}, (0, 5)),
        ("tcc", 99, {"units": "%"}, (95, 100)),
        ("tp", -1, {"units": "mm"}, (-5, 3)),
        ("b", 1, {"units": "s-1", "standard_name": "tendency_of_specific_humidity"}, (-3, 5)),
    ],
)
def test_physical_bounds_hold_by_default(name, mean, attrs, bounds):
    ensemble = fields(t2m=field(280, "K"), **{name: field(mean, **attrs)})
    results = (analyse(ensemble, rows("t2m", value), {"quality_control": False}) for value in (272, 288))
    assert [outcome.analysis[name].mean() for outcome in results] == pytest.approx(bounds)


def test_directions_and_categories_are_not_averaged():
    ensemble = fields(t2m=field(280, "K"), wdir=field(0, "degree", spread=10, pattern=APART) % 360)
    ensemble["wdir"].attrs["units"] = "degree"
    ensemble["kind"] = field(3, "code table (4.201)", spread=2 / np.sqrt(0.75))
    result = analyse(ensemble, rows("t2m", 281))
    assert (result.analysis["wdir"].max(), result.analysis["kind"].max()) == pytest.approx((0, 5))
    assert "'wdir' is a direction" in said(result) and "'kind' is a category" in said(result)
    with pytest.raises(InputError, match="'wdir' is a direction"):
        analyse(ensemble, rows("t2m", 281), input={"variables": ["t2m", "wdir"]})


@pytest.mark.parametrize(("day", "date"), [(1, "02-28"), (2, "02-29"), (3, "02-30"), (4, "03-01")])
def test_each_date_of_a_360_day_calendar_can_be_chosen_on_an_axis_known_by_its_units(tmp_path, day, date):
    axis = ("t", [1, 2, 3, 4], {"units": "days since 2001-02-27 06:00", "calendar": "360_day"})
    fields({"t": axis}, tas=field([281, 282, 283, 284], "K", "t")).to_netcdf(tmp_path / "a.nc")
    result = analyse(tmp_path / "a.nc", rows("tas", 280), output=tmp_path / "out", input={"time": f"2001-{date}T06:00"})
    assert result.feedback["fg_depar"].item() == pytest.approx(-day)
    assert xr.load_dataset(result.folder / "analysis.nc")["t"].item().strftime("%m-%d") == date
    assert (
        hybridvar.analyse(result.folder / "config.yaml", observations=rows("tas", 280))
        .analysis["tas"]
        .equals(result.analysis["tas"])
    )


MONTHLY = fields({"month": [1, 7]}, sst=field([280, 290], "K", "month"))


@pytest.mark.parametrize("streaming", [False, True])
def test_select_chooses_by_value(tmp_path, streaming):
    result = analyse(MONTHLY, rows("sst", 291), output=tmp_path, input={"select": {"month": 7}}, streaming=streaming)
    assert (result.analysis["sst"].max().values, result.analysis["month"].item()) == pytest.approx((290.5, 7))


@pytest.mark.parametrize(
    ("select", "message"),
    [
        ({"month": 2}, "no value 2. It has 1, 7"),
        ({"moth": 1}, "Did you mean 'month'"),
        ({"lat": 60}, "a direction of the grid"),
        ({"member": 0}, "the members"),
        ({}, "varies along 'month'.*input.select"),
    ],
)
def test_a_wrong_selection_is_named(select, message):
    with pytest.raises(InputError, match=message):
        analyse(MONTHLY, rows("sst", 291), input={"select": select})


def test_inspect_suggests_a_selection_and_takes_no_list_for_a_ring(tmp_path):
    MONTHLY.to_netcdf(tmp_path / "a.nc")
    assert "select: {month: 1}" in hybridvar.inspect(tmp_path / "a.nc").configuration
    xr.Dataset({"area": ("element", np.arange(9.0))}).to_netcdf(tmp_path / "b.nc")
    with pytest.raises(InputError, match="no grid was found"):
        hybridvar.inspect(tmp_path / "b.nc")


def test_an_increment_is_zero_on_every_grid_that_was_not_analysed():
    ensemble = fields(
        t2m=field(280, "K"), u=(("lat", "lon_u"), np.full((4, 6), 12.0)), lat_bnds=(("lat", "two"), np.ones((4, 2)))
    )
    increment = analyse(ensemble, rows("t2m", 281)).increment
    assert (increment["u"].max(), increment["lat_bnds"].min()) == (0, 1)
