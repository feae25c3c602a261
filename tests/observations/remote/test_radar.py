"""The radar's operators meet their answer keys, and its reports go through an analysis."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hybridvar as hv
from hybridvar.io.observations.joining import joined
from hybridvar.io.observations.opening import ReadingOptions, open_table
from tests.cases import domain
from tests.io.observations.radars import GATES, RAYS, SITE, UNDETECT, folded, odim, radial
from tests.observations.test_winds import true_westerly

HEIGHTS = np.array([0.0, 1500, 3000, 6000])
# An isothermal atmosphere, whose heights and pressures are known exactly.
TEMPERATURE = 280.0
SCALE_HEIGHT = 287.05 * TEMPERATURE / 9.80665
SIGMA = np.exp(-HEIGHTS / SCALE_HEIGHT)
SPEED, MASS = {"units": "m s-1"}, {"units": "kg kg-1"}


def on_levels(kind, template, dims, **profiles):
    """Return fields on one kind of level. Each profile is its values, which broadcast to the levels, and attributes."""
    shape = len(HEIGHTS), *(template.sizes[dim] for dim in dims)
    column = np.ones(shape)
    fields = template.assign(
        {name: (("level", *dims), column * factor, attrs) for name, (factor, attrs) in profiles.items()}
    )
    fields["t"] = ("level", *dims), TEMPERATURE * column, {"units": "K"}
    fields["ps"] = dims, 1e5 * column[0], {"units": "Pa"}
    fields["orog"] = dims, 0 * column[0], {"units": "m", "standard_name": "surface_altitude"}
    if kind == "height":
        fields["p"] = ("level", *dims), 1e5 * SIGMA[:, None, None] * column, {"units": "Pa"}
        return fields.assign_coords(level=("level", HEIGHTS, {"units": "m", "standard_name": "altitude"}))
    if kind == "pressure":
        return fields.assign_coords(level=("level", 1e3 * SIGMA, {"units": "hPa"}))
    if kind == "sigma":
        attrs = {"standard_name": "atmosphere_sigma_coordinate", "formula_terms": "sigma: level ps: ps"}
        return fields.assign_coords(level=("level", SIGMA, attrs))
    attrs = {"standard_name": "atmosphere_hybrid_sigma_pressure_coordinate", "formula_terms": "ap: ap b: b ps: ps"}
    fields = fields.assign(ap=("level", 1e5 * (SIGMA - SIGMA**2), {"units": "Pa"}), b=("level", SIGMA**2))
    return fields.assign_coords(level=("level", np.arange(4.0), attrs))


def around(latitude, longitude):
    offsets = np.linspace(-0.6, 0.6, 13)
    return xr.Dataset(coords={"latitude": latitude + offsets / 2, "longitude": longitude + offsets})


def near_the_radar(**profiles):
    return on_levels("pressure", around(SITE["lat"], SITE["lon"]), ("latitude", "longitude"), **profiles)


def modelled(fields, table, variables):
    state = hv.from_dataset(fields, variables=variables)
    located = hv.locate(state, table)
    return located, np.asarray(located(state.background))


def rain_in_dbz(rain, density):
    return 10 * np.log10(720e18 * (np.pi * 1000) ** -1.75 * 8e6**-0.75 * (density * rain) ** 1.75)


def static(**sigmas):
    return {"variables": {name: {"sigma": sigma, "length": "15 km"} for name, sigma in sigmas.items()}}


@pytest.mark.parametrize(
    ("kind", "levels"),
    [
        ("rotated", "height"),
        pytest.param("lambert", "hybrid", marks=pytest.mark.long),
        pytest.param("stereographic", "sigma", marks=pytest.mark.long),
        pytest.param("mercator", "pressure", marks=pytest.mark.long),
    ],
)
def test_both_operators_have_their_closed_forms_on_any_grid_and_levels(kind, levels):
    grid = domain(kind)
    rising = (1 + HEIGHTS / 3000)[:, None, None]
    u, v = true_westerly(grid)
    fields = on_levels(
        levels,
        grid.template,
        grid.dims,
        u=(u * rising, grid.attrs | SPEED | {"standard_name": "x_wind"}),
        v=(v * rising, grid.attrs | SPEED | {"standard_name": "y_wind"}),
        w=(2.0, grid.attrs | SPEED),
        qr=(0.5 * rising, grid.attrs | {"units": "g/kg"}),
    )
    height, azimuth, elevation = np.array([[400.0, 2000, 3300, 5000], [90, 200, 0, 315], [0.5, 3, 10, 20]])
    gates = pd.DataFrame(grid.place(np.array([1.0, 1, 7, 7]), np.array([1.0, 10, 1, 10])))
    gates = gates.assign(height=height, azimuth=azimuth, elevation_angle=elevation, value=1.0)
    table = pd.concat([gates.assign(variable=name) for name in ("radial_wind", "reflectivity")])
    located, values = modelled(fields, table, ["u", "v", "w", "qr", "t"])

    azimuth, elevation = np.radians([azimuth, elevation])
    factor = 1 + height / 3000
    wind = 10 * factor * np.sin(azimuth) * np.cos(elevation) + 2 * np.sin(elevation)
    echo = rain_in_dbz(5e-4 * factor, 1e5 * np.exp(-height / SCALE_HEIGHT) / (287.05 * TEMPERATURE))
    np.testing.assert_allclose(values, [*wind, *echo], atol=5e-3)
    np.testing.assert_allclose(located.error, np.repeat([2, 5], 4))


@pytest.mark.long
def test_snow_adds_to_rain_and_a_temperature_that_is_not_analysed_still_counts():
    fields = near_the_radar(qr=(1e-4, MASS), qs=(2e-3, MASS))
    fields["t"] -= 20
    gate = pd.DataFrame({"variable": ["dbz"], "value": 1.0, "latitude": 60, "longitude": 10, "pressure": 9e4})
    density = 9e4 / (287.05 * 260)
    rain = 10 ** (rain_in_dbz(1e-4, density) / 10)
    snow = 720e18 * (np.pi * 100) ** -1.75 * 2e7**-0.75 * 0.00224 * density**1.75
    _, both = modelled(fields, gate, ["qr", "qs"])
    assert both[0] == pytest.approx(10 * np.log10(rain + snow * 2e-3**1.75), abs=1e-3)
    with pytest.warns(hv.HybridvarWarning, match="'qs' is not analysed, so echoes below freezing are written as rain"):
        _, frozen = modelled(fields, gate, ["qr"])
    assert frozen[0] == pytest.approx(10 * np.log10(snow * 1e-4**1.75), abs=1e-3)


@pytest.mark.long
def test_snow_with_a_sigma_takes_the_echoes_below_freezing():
    fields = near_the_radar(qr=(0, MASS), qs=(0, MASS))
    fields["t"] -= 20
    gate = pd.DataFrame({"variable": ["dbz"], "value": 25.0, "latitude": 60, "longitude": 10, "pressure": 9e4})
    config = {
        "method": "3dvar",
        "static": {"variables": {name: {"sigma": 2, "length": "20 km"} for name in ("qr", "qs")}},
        "transform": {name: {"box_cox": 0} for name in ("qr", "qs")},
    }
    result = hv.analyse(config, background=fields, observations=gate)
    assert result.analysis["qr"].max() == 0 < result.analysis["qs"].max()
    assert abs(result.feedback["an_depar"].item()) < 5  # the report's error


def test_a_gate_that_cannot_be_placed_or_aimed_says_why():
    gates = {"latitude": [60, 70, 60, 60, 60], "height": [900, 900, np.nan, 900, 9e3], "azimuth": [0, 0, 0, np.nan, 0]}
    table = pd.DataFrame(gates).assign(variable="radial_wind", value=1.0, longitude=10, elevation_angle=1)
    located = hv.locate(hv.from_dataset(near_the_radar(u=(1, SPEED), v=(1, SPEED)), ["u", "v"]), table)
    assert list(located.status) == ["used", "outside_domain", "invalid_pressure", "missing_value", "above_top"]


def test_a_reflectivity_without_rain_in_the_state_says_what_it_needs():
    gate = pd.DataFrame({"variable": ["dbz"], "value": 1.0, "latitude": 60, "longitude": 10, "height": 900})
    with pytest.warns(hv.HybridvarWarning, match="needs an analysed mass_fraction_of_rain_in_air"):
        hv.locate(hv.from_dataset(near_the_radar(), ["t"]), gate)


@pytest.fixture
def katrina(data):
    fields = xr.load_dataset(data / "remote/wrf_reflectivity.nc")
    return fields.assign_coords({axis: (axis, 4.0 * np.arange(48), {"units": "km"}) for axis in "xy"})


def echoes_of(fields):
    points = fields.to_dataframe().reset_index()
    return points[["x", "y", "pressure"]].assign(variable="reflectivity", value=points["dbz"])


@pytest.mark.long
def test_the_reflectivity_is_wrf_pythons(katrina):
    table = echoes_of(katrina)
    _, values = modelled(katrina, table, ["qrain", "temperature", "qvapor"])
    np.testing.assert_allclose(values, np.maximum(table["value"], 0), atol=0.002)
    assert (katrina["dbz"].where(katrina["temperature"] < 273) > 10).any()  # so snow is tried too


@pytest.mark.long
@pytest.mark.parametrize(("start", "power"), [("dry", None), ("dry", 0), ("misplaced", None), ("misplaced", 0)])
def test_an_analysis_makes_rain_and_removes_it(katrina, start, power):
    truth = katrina["qrain"]
    first_guess = truth.copy(data=0 * truth.values if start == "dry" else truth.roll(x=6).values)
    table = echoes_of(katrina.isel(level=slice(1, 13, 3), x=slice(1, 47, 2), y=slice(1, 47, 2)))
    entry = {"sigma": 3e-4 if power is None else 2, "length": "8 km"}
    config = {"method": "3dvar", "static": {"variables": {"qrain": entry}, "vertical_length": 0.1}}
    config |= {} if power is None else {"transform": {"qrain": {"box_cox": power}}}
    result = hv.analyse(config, background=katrina.assign(qrain=first_guess), observations=table)
    feedback, analysis = result.feedback, result.analysis["qrain"]
    assert result.summary["converged"] and (feedback["status"] == "used").all() and analysis.min() >= 0
    assert (feedback["an_depar"] ** 2).mean() < (feedback["fg_depar"] ** 2).mean() / (4 if power is None else 25)
    assert ((analysis - truth) ** 2).mean() < 0.7 * ((first_guess - truth) ** 2).mean()


@pytest.mark.long
def test_a_volume_agrees_with_the_profile_that_was_made_from_it(data):
    winds = joined([open_table(data / "remote/seang_profile.h5", ReadingOptions())])
    winds = winds.pivot(index="height", columns="variable", values="value")
    template = around(56.37, 12.85).assign_coords(z=("z", winds.index, {"units": "m", "standard_name": "altitude"}))
    columns = np.ones((len(winds), 13, 13))
    fields = template.assign(
        {name: (("z", "latitude", "longitude"), winds[[name]].values[..., None] * columns, SPEED) for name in winds}
    )
    config = {"method": "3dvar", "static": static(eastward_wind=2, northward_wind=2)}

    def departures(fields, **radar):
        keys = {"files": [data / "remote/seang_volume.h5"], "radar": {"farthest": "25 km", "no_echo": False, **radar}}
        keys["thinning"] = {"length": "2 km"}
        feedback = hv.analyse(config | {"observations": keys}, background=fields).feedback.to_dataframe()
        is_compared = (feedback["range"] > 5e3) & (feedback["value"].abs() > 1) & (feedback["status"] != "flagged")
        return feedback.loc[is_compared, "fg_depar"].dropna().abs()

    swapped = fields.rename(eastward_wind="northward_wind", northward_wind="eastward_wind")
    assert departures(fields, cell="none").median() == pytest.approx(2.9, abs=0.1)
    assert departures(swapped, cell="none").median() == pytest.approx(7.7, abs=0.1)
    of_cells = departures(fields)
    assert len(of_cells) > 100 and of_cells.median() < 1.3 and of_cells.max() < 5


@pytest.fixture
def storm(tmp_path):
    """A scan of a wind of (9, −12) m/s that folds at 12, with rain in the east, and members that have neither right."""
    echo = np.where(np.arange(RAYS)[:, None] < RAYS / 2, 30.0, UNDETECT) * np.ones(GATES)
    scan = odim(tmp_path / "scan.h5", {"VRADH": folded(radial(9, -12), 12), "DBZH": echo}, NI=12.0)
    rng = np.random.default_rng(0)
    members = [
        near_the_radar(u=(7 + rng.normal(0, 2), SPEED), v=(rng.normal(-10, 2), SPEED), qr=(rain, MASS))
        for rain in (0, 0, 0, 0, 2e-6, 1e-5)
    ]
    xr.concat(members, "member", data_vars=["u", "v", "qr"]).to_netcdf(tmp_path / "members.nc")
    return {
        "input": {"ensemble": str(tmp_path / "members.nc")},
        "static": static(u=2, v=2, qr=2),
        "transform": {"qr": {"box_cox": 0}},
        "localization": {"length": "30 km"},
        "observations": {"files": [str(scan)], "correlations": {"radar": {"length": "5 km"}}},
    }


@pytest.mark.long
def test_folded_velocities_are_rejected_and_the_rest_give_the_wind_in_memory_and_streamed(storm, tmp_path):
    result = hv.analyse(storm)
    feedback = result.feedback.to_dataframe()
    winds = feedback[feedback["variable"] == "radial_wind"]
    true = 9 * np.sin(np.radians(winds["azimuth"])) - 12 * np.cos(np.radians(winds["azimuth"]))
    is_folded = (winds["value"] - true).abs() > 12
    assert is_folded.sum() > 20 and winds["status"].tolist() == np.where(is_folded, "folded", "used").tolist()
    at_radar = result.analysis.isel(level=0, latitude=6, longitude=6)
    np.testing.assert_allclose([at_radar["u"], at_radar["v"]], [9, -12], atol=0.6)
    rain = result.analysis["qr"].isel(level=0, latitude=6, longitude=[4, 8])
    assert result.summary["converged"] and rain[0] < 1e-5 and rain[1] > 5e-5

    streamed = hv.analyse(storm, settings=["streaming=true"], output=tmp_path / "streamed")
    xr.testing.assert_allclose(streamed.analysis[["u", "v", "qr"]], result.analysis[["u", "v", "qr"]], atol=1e-7)
    unchecked = hv.analyse(storm, settings=["observations.quality_control.folding=false"])
    assert "folded" not in unchecked.feedback["status"]


@pytest.mark.long
def test_both_kinds_of_report_have_an_impact_and_move_a_filter(storm):
    scan = storm["observations"]["files"][0]
    echo = np.where(np.arange(RAYS)[:, None] < RAYS / 2, 30.0, UNDETECT) * np.ones(GATES)
    odim(scan, {"VRADH": radial(9, -12), "DBZH": echo})  # since a withheld report is scored even if it is folded
    result = hv.analyse(storm | {"impact": True}, settings=["observations.withhold={range: [2500]}"])
    used = result.feedback.to_dataframe().query("status == 'used'")
    assert (used.groupby("variable")["impact"].sum() < 0).to_dict() == {"radial_wind": True, "reflectivity": True}
    del storm["static"]
    filtered = hv.analyse(storm | {"method": "letkf"}).feedback.to_dataframe().query("status == 'used'")
    squares = (filtered[["fg_depar", "an_depar"]] ** 2).groupby(filtered["variable"]).mean()
    assert len(squares) == 2 and (squares["an_depar"] < 0.9 * squares["fg_depar"]).all()


@pytest.mark.long
def test_the_other_commands_take_a_scan(storm):
    assert hv.check(storm).passed
    files = [storm["input"]["ensemble"], *storm["observations"]["files"]]
    inspection = hv.inspect(files)
    assert "ODIM" in inspection.summary["facts"]["format"]
    assert inspection.table["usable"].tolist() == [56, 96]
    single = hv.single_obs(storm, variable="reflectivity", innovation=30, error=5, lat=60, lon=10, height="1500 m")
    made = single.increment["qr"].max()  # from a background that is under the floor
    density = 1e5 * SIGMA[1] / (287.05 * TEMPERATURE)
    assert 20 < single.table["obtained"].item() == pytest.approx(rain_in_dbz(float(made), density), abs=1)


@pytest.mark.long
def test_no_echo_is_the_least_of_a_field_of_reflectivity():
    fields = near_the_radar(dbz=(np.where(np.arange(13) < 6, -30.0, 20.0), {"units": "dBZ"}))
    gates = {"variable": "reflectivity", "value": [0, -5, 25], "latitude": 60, "longitude": [9.6, 10.4, 10.4]}
    located, values = modelled(fields, pd.DataFrame(gates).assign(height=1000, type="radar"), ["dbz"])
    np.testing.assert_allclose(located.value - values, [0, -25, 5], atol=1e-4)
