"""Occultations and zenith delays, against closed forms, quadrature, UCAR's retrievals and RAiDER."""

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.integrate import quad

import hybridvar as hv
from hybridvar.observations.remote.gravity import geometric_height, geopotential_height
from hybridvar.observations.remote.occultation import bending_angle

pytestmark = pytest.mark.filterwarnings("ignore::hybridvar.errors.HybridvarWarning")
RADIUS = 6.371e6
BANDS = np.array([0, 5, 8, 12, 20, 30, 35]) * 1e3
T, GROUND, SURFACE = 260.0, 1200.0, 8.74e4  # one of the levels is 9 m above that ground
SCALE = 287.05 * T / 9.80665
LEVELS = np.geomspace(1e5, 500, 40)
PLACE = {"latitude": 45.2, "longitude": 7.3}
RAY = {"variable": "bending_angle", "radius_of_curvature": RADIUS, "geoid_undulation": 40.0}


def field(values, units, dimension="level"):
    values = np.asarray(values, float)
    dimensions = (dimension, "lat", "lon")[1 - values.ndim :]
    return dimensions, values[..., None, None] * np.ones((2, 2)), {"units": units}


def isothermal(*names, q=0.0):
    """Return these fields of an isothermal atmosphere that stands on a plateau."""
    base = geopotential_height(GROUND, 45.2)
    fields = {
        "t": field(np.full(40, T), "K"),
        "q": field(q * np.ones(40), "kg kg-1"),
        "gh": field(base + SCALE * np.log(SURFACE / LEVELS), "m"),
        "ps": field(SURFACE, "Pa"),
        "orog": field(GROUND, "m"),
    }
    coordinates = {"level": ("level", LEVELS, {"units": "Pa"}), "lat": [45.0, 46], "lon": [7.0, 8]}
    return xr.Dataset({name: fields[name] for name in names}, coordinates)


def pressure_at(height):
    return SURFACE * np.exp((geopotential_height(GROUND, 45.2) - geopotential_height(height, 45.2)) / SCALE)


def located(dataset, table, variables=None):
    """Return H of the dataset's own state, and the statuses."""
    fields = hv.from_dataset(dataset, variables=variables)
    reports = hv.locate(fields, pd.DataFrame(table).assign(value=1.0))
    return np.asarray(reports(fields.background)), list(reports.status)


def test_the_bending_is_abels_integral(x64):
    def refractivity(x):
        return 250 * np.exp(-x / 7500) + 80 * np.exp(-x / 2500)

    def integrand(root, impact):  # with x = a + root², which takes the pole away
        x = impact + root**2
        slope = (refractivity(x + 0.5) - refractivity(x - 0.5)) / (1e6 + refractivity(x))
        return -4 * (RADIUS + impact) * slope / np.sqrt(2 * RADIUS + x + impact)

    x = np.arange(2000.0, 4e4, 100)
    height = (RADIUS + x) / (1 + 1e-6 * refractivity(x)) - RADIUS
    impacts = np.array([2500.0, 9030, 20010, 36000])
    bending = jax.jit(jax.vmap(bending_angle, (None, None, 0, None)))(height, refractivity(x), impacts, RADIUS)
    np.testing.assert_allclose(bending, [quad(integrand, 0, 500, (impact,))[0] for impact in impacts], rtol=1e-3)


@pytest.mark.long
@pytest.mark.parametrize(
    ("names", "analysed"),
    [
        ("t ps orog", "t ps"),
        ("t ps orog", "t"),
        ("t gh", "t gh"),
        ("t gh", "t"),
        ("t ps gh", "t ps"),
        ("t gh orog", "t"),
    ],
)
def test_heights_count_from_whatever_the_fields_have(names, analysed):
    height = np.array([1600.0, 9000, 30000])
    table = PLACE | {"variable": "refractivity", "height": height}
    modelled, _ = located(isothermal(*names.split()), table, analysed.split())
    np.testing.assert_allclose(modelled, 0.776 * pressure_at(height) / T, rtol=1e-3)


@pytest.mark.parametrize("names", ["t ps", "t orog", "t"])
def test_heights_that_have_no_base_are_refused(names):
    dataset = isothermal(*names.split())
    with pytest.warns(UserWarning, match="reports of 'refractivity' are not used"):
        fields = hv.from_dataset(dataset, variables=[name for name in dataset if name != "orog"])
        reports = hv.locate(fields, pd.DataFrame([PLACE | {"variable": "refractivity", "height": 5e3, "value": 150}]))
    assert list(reports.status) == ["unknown_ground"]


@pytest.mark.long
def test_rays_are_rejected_under_the_ground_in_a_duct_and_near_the_top():
    moist = isothermal("t", "q", "ps", "orog", q=np.where(LEVELS > 6e4, 0.03, 0))  # under 4 km
    impact_height = np.array([3000.0, 5500, 9000, 36000, 39000, 60000])
    rays = pd.DataFrame(PLACE | RAY | {"impact_parameter": RADIUS + 40 + impact_height})
    points = pd.DataFrame(PLACE | {"variable": "refractivity", "height": [1100.0, 3000, 6000, 39000, 42000]})
    _, status = located(moist, pd.concat([rays, points]), ["t", "q", "ps"])
    assert status[:6] == ["below_ground", "super_refraction", "used", "used", "above_top", "above_top"]
    assert status[6:] == ["below_ground", "super_refraction", "used", "used", "above_top"]


@pytest.mark.long
def test_the_dry_delay_is_saastamoinens_above_and_below_the_models_ground():
    elevation = GROUND + np.array([0.0, 30, 1200, -300, -1100])
    table = PLACE | {"variable": "ztd", "elevation": elevation}
    with pytest.warns(UserWarning, match="the air is taken to be dry"):
        modelled, status = located(isothermal("t", "ps", "orog"), table, ["t", "ps"])
    expected = 2.2768e-5 * pressure_at(elevation) / (1 - 2.8e-7 * elevation)
    np.testing.assert_allclose(modelled[:4], expected[:4], atol=1.5e-3)
    assert status == ["used"] * 4 + ["below_ground"]


def test_default_errors_fall_with_height():
    rays = pd.DataFrame(
        RAY | {"impact_parameter": RADIUS + 40 + np.array([5e3, 2e4, 35e3]), "value": [1e-2, 2e-3, 1e-4]}
    )
    others = pd.DataFrame({"variable": ["refractivity", "ztd"], "value": [20, 2], "height": 2e4, "elevation": GROUND})
    fields = hv.from_dataset(isothermal("t", "q", "ps"))  # without a ground, so that nothing is compiled
    reports = hv.locate(fields, pd.concat([rays, others]).assign(**PLACE))
    np.testing.assert_allclose(reports.error, [5.5e-4, 2e-5, 6e-6, 0.08, 0.015], rtol=1e-6)


def percent_by_band(height, modelled, observed):
    squares = pd.Series((100 * (modelled / observed - 1)) ** 2)
    return np.sqrt(squares.groupby(pd.cut(height, BANDS), observed=False).mean().to_numpy())


@pytest.fixture(scope="module")
def kompsat(data):
    profiles = xr.load_dataset(data / "remote" / "kompsat5.nc").sortby("latitude")
    return [profiles.isel(occultation=number) for number in np.flatnonzero(~profiles["flags"] & 32768)]


@pytest.mark.long
def test_the_bending_from_ucars_refractivity(kompsat, x64):
    compiled, rows = jax.jit(jax.vmap(bending_angle, (None, None, 0, None))), []
    for profile in kompsat:
        radius = float(profile.radius_of_curvature + profile.geoid_undulation)
        levels = profile[["height", "refractivity"]].to_dataframe().bfill().ffill()  # of one length, to compile once
        impact = profile.impact_parameter.values - radius
        modelled = compiled(levels["height"].values, levels["refractivity"].values, impact, radius)
        rows.append([impact, modelled, profile.bending_angle.values])
    measured = percent_by_band(*np.hstack(rows))
    assert (measured < 1.5 * np.array([1.75, 0.74, 0.23, 0.13, 0.06, 0.40])).all()


def fields_of(profiles, step):
    """Return UCAR's retrievals as the rows of one grid: with their own heights, or with a `step` without any."""
    columns = []
    for profile in profiles:
        levels = (
            profile[["geopotential_height", "pressure", "temperature", "specific_humidity"]].to_dataframe().dropna()
        )
        levels["height"] = geometric_height(levels["geopotential_height"].values, float(profile.latitude))
        levels = levels[:: step or 1]
        lowest = levels.iloc[0]
        depth = np.arange(200 // (step or 1) + 1 - len(levels), 0, -1)  # so that all have one number of levels
        under = pd.DataFrame(
            dict(lowest) | {"height": lowest.height - 9 * depth, "pressure": lowest.pressure + 99 * depth}
        )
        columns.append(pd.concat([under, levels]).assign(ps=lowest.pressure, orog=lowest.height))

    def stacked(name, units, **attributes):
        values = np.column_stack([column[name] for column in columns])[:, :, None].repeat(2, axis=2)
        array = xr.DataArray(values, dims=("level", "lat", "lon"), attrs={"units": units, **attributes})
        return array[0] if name in ("ps", "orog") else array

    fields = {"t": stacked("temperature", "K"), "q": stacked("specific_humidity", "1"), "orog": stacked("orog", "m")}
    fields["pres"] = stacked("pressure", "Pa")
    fields |= {"ps": stacked("ps", "Pa")} if step else {"z_mc": stacked("height", "m", standard_name="altitude")}
    return xr.Dataset(fields, {"lat": [float(profile.latitude) for profile in profiles], "lon": [0.0, 1]})


@pytest.mark.long
@pytest.mark.parametrize(
    ("step", "figures"),
    [
        (
            0,
            {
                "refractivity": [0.15, 0.11, 0.05, 0.04, 0.13, 0.32],
                "bending_angle": [1.87, 1.05, 0.34, 0.26, 0.8, 2.16],
            },
        ),
        (3, {"bending_angle": [3.64, 2.22, 0.81, 0.52, 0.17, 0.51]}),
    ],
)
def test_real_occultations_agree_with_their_retrievals(kompsat, step, figures):
    tables = []
    for profile in kompsat:
        rays = profile[["impact_parameter", "radius_of_curvature", "geoid_undulation", "bending_angle"]].to_dataframe()
        rays["band"] = rays.eval("impact_parameter - radius_of_curvature - geoid_undulation")
        points = profile[["height", "refractivity"]].to_dataframe().eval("band = height")
        parts = {"bending_angle": rays, "refractivity": points}
        table = pd.concat([parts[name].rename(columns={name: "observed"}).assign(variable=name) for name in figures])
        tables.append(table.query("band < 35e3").assign(latitude=float(profile.latitude), longitude=0.0))
    table = pd.concat(tables)
    table["modelled"], table["status"] = located(fields_of(kompsat, step), table, ["t", "q", "ps"][: 3 if step else 2])
    assert set(table["status"]) <= {"used", "below_ground"} and (table["status"] == "used").mean() > 0.98
    for name, used in table.query("status == 'used'").groupby("variable"):
        measured = percent_by_band(*used[["band", "modelled", "observed"]].to_numpy().T)
        assert (measured < 1.5 * np.array(figures[name])).all()


@pytest.mark.long
def test_delays_agree_with_raiders(data):
    model = xr.load_dataset(data / "remote" / "gmao_20200130.nc")
    total = (model["hydro_total"] + model["wet_total"]).sel(z=slice(0, 4000)).isel(z=slice(None, None, 4))
    table = total.to_dataframe("observed").reset_index().rename(columns={"z": "elevation"})
    table = table[["latitude", "longitude", "elevation", "observed"]].assign(variable="zenith_total_delay")
    fields = model[["t", "e", "p"]].drop_vars(["latitude", "longitude"]).rename(y="lat", x="lon")
    fields["z"].attrs = {"units": "m", "standard_name": "altitude", "positive": "up"}
    modelled, status = located(fields, table, ["t", "e"])
    assert set(status) == {"used"}
    assert np.abs(modelled - table["observed"]).max() < 0.006
