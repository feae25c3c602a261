"""No analysis or member holds more vapour than its air can, unless its forecast did."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml

import hybridvar
from hybridvar.config import load
from hybridvar.factories.scheme import build_scheme
from tests.small import APART, TOGETHER, analyse, field, fields, message, rows, said, saved

# Published vapour pressures at saturation, in Pa: over water at 10 °C and at −40 °C, and over ice at −40 °C.
MILD, COLD = 283.15, 233.15
AT_MILD, AT_COLD, OVER_ICE = 1228.1, 18.91, 12.84
FORMULA = {"standard_name": "atmosphere_sigma_coordinate", "formula_terms": "sigma: level ps: ps"}
SIGMA = {"level": ("level", [0.7, 0.9], FORMULA)}
LEVELS = {"level": ("level", [700.0, 850.0], {"units": "hPa"})}


def mixing_ratio(pressure):
    return 0.622 * AT_MILD / (pressure - AT_MILD)


def specific(pressure):
    return mixing_ratio(pressure) / (1 + mixing_ratio(pressure))


def steady(value, units, *levels):
    return field(value, units, *levels, spread=0)


def most(result, name):
    return np.array([result.analysis[name].max(), result.members[name].max()])


@pytest.mark.parametrize(
    ("name", "units", "saturated", "spread"),
    [
        ("rh2m", "%", 100, 1),
        ("rh2m", "1", 1, 0.01),
        ("d2m", "degC", 10, 0.1),
        ("q2m", "g/kg", 1e3 * specific(8e4), 0.1),
        ("mixing_ratio", "kg kg-1", mixing_ratio(8e4), 1e-4),
    ],
)
def test_every_form_stops_at_the_saturation_of_air_that_is_not_analysed(name, units, saturated, spread):
    humidity = field(saturated - spread, units, spread=spread)
    ensemble = fields(**{name: humidity}, t2m=steady(MILD, "K"), sp=steady(800, "hPa"))
    result = analyse(ensemble, rows(name, saturated + 4 * spread, error=spread))
    assert most(result, name) == pytest.approx(saturated, rel=1e-3)
    assert result.summary["clipped"][name]["analysis"] == 20
    assert f"'{name}' was clipped" in said(result)


def test_a_cooling_analysis_takes_the_dew_point_down_with_it():
    ensemble = fields(t2m=field(280, "K"), d2m=field(279.5, "K", spread=0.1, pattern=APART))
    result = analyse(ensemble, rows("t2m", 276))
    assert result.analysis["d2m"].values == pytest.approx(278)
    # Two of the members' forecasts were supersaturated, and stay no more so than they were.
    excess_before = np.maximum(ensemble["d2m"] - ensemble["t2m"], 0)
    assert ((result.members["d2m"] - result.members["t2m"]) <= excess_before + 1e-9).all()


@pytest.mark.parametrize("sections", [{}, {"hybrid": {"ensemble_scale": 2}}])
def test_each_member_is_held_to_its_own_forecast_and_the_analysis_to_the_background(tmp_path, sections):
    ensemble = fields(rh2m=field(100, "%", spread=4))
    fields(rh2m=steady(105, "%")).isel(member=0).to_netcdf(tmp_path / "background.nc")
    result = analyse(ensemble, rows("rh2m", 120), input={"background": str(tmp_path / "background.nc")}, **sections)
    assert result.analysis["rh2m"].values == pytest.approx(105)
    assert result.members["rh2m"][:, 0, 0].values == pytest.approx(np.maximum(100 + 4 * TOGETHER, 100))


def test_a_supersaturated_forecast_that_no_report_moves_is_left_alone():
    ensemble = fields(LEVELS, t=field([MILD] * 2, "K", "level"), q=field([0.02] * 2, "kg/kg", "level", spread=1e-3))
    result = analyse(ensemble, rows("t", MILD, pressure=7e4, latitude=0.0))
    assert not result.summary["clipped"]


def test_sigma_levels_are_saturated_at_the_analysed_surface_pressure():
    ensemble = fields(
        SIGMA,
        t=steady([MILD] * 2, "K", "level"),
        q=field([0.008] * 2, "kg/kg", "level", spread=0.002),
        ps=field(8e4, "Pa", spread=1000),
    )
    result = analyse(ensemble, rows("ps", 8.4e4, error=1.0), input={"variables": ["t", "q", "ps"]})
    assert result.analysis["q"][:, 0, 0].values == pytest.approx(specific(8.4e4 * np.array([0.7, 0.9])), rel=1e-3)


@pytest.mark.parametrize("bounds", [{"saturation": False}, {"maximum": 120}])
def test_the_cap_can_be_lifted(bounds):
    result = analyse(fields(rh2m=field(99, "%")), rows("rh2m", 103), bounds={"rh2m": bounds})
    assert result.analysis["rh2m"].values == pytest.approx(101)


def test_a_percentage_that_claims_to_be_a_fraction_is_not_held_to_its_background():
    result = analyse(fields(rh2m=field(80, "1")), rows("rh2m", 84))
    assert result.analysis["rh2m"].values == pytest.approx(82)


def test_only_a_humidity_can_be_held_to_saturation():
    with pytest.raises(hybridvar.InputError, match="no humidity"):
        analyse(fields(t2m=field(280, "K")), rows("t2m", 280), bounds={"t2m": {"saturation": True}})


def over_ice(**attrs):
    return fields(LEVELS, t=field([COLD] * 2, "K", "level", spread=0.01), r=field([80] * 2, "%", "level", **attrs))


def test_a_humidity_over_ice_is_compared_with_reports_over_water():
    over_water = 80 * OVER_ICE / AT_COLD
    table = rows(["relative_humidity", "r"], [over_water, 80], pressure=[7e4, 8.5e4])
    result = analyse(over_ice(comment="With respect to ice below 0 C."), table)
    assert result.feedback["fg_depar"].values == pytest.approx(0, abs=0.5)  # the formulas are good to 0.3 % each
    assert result.feedback["error_used"].values == pytest.approx([AT_COLD / OVER_ICE, 1], rel=0.01)
    assert analyse(over_ice(), table).feedback["fg_depar"][0] == pytest.approx(over_water - 80)


def test_a_humidity_over_ice_without_a_temperature_is_pointed_out():
    ensemble = over_ice(long_name="relative humidity over ice", standard_name="relative_humidity").drop_vars("t")
    assert "seem too dry" in said(analyse(ensemble, rows("relative_humidity", 80, pressure=7e4)))


@pytest.mark.long
@pytest.mark.parametrize(("centre", "dew_point"), [(98, 227.4), (7, 231.0)])
def test_ecmwfs_humidity_gives_the_dew_point_of_air_that_is_saturated_over_ice(tmp_path, centre, dew_point):
    pytest.importorskip("eccodes")
    keys = {"centre": centre, "typeOfLevel": "isobaricInhPa"}

    def member(offset):
        values = {"t": COLD + offset / 100, "r": 80 + offset}
        return [message(value, shortName=name, **keys, level=p) for name, value in values.items() for p in (300, 400)]

    files = [saved(tmp_path / f"m{n}", *member(offset)) for n, offset in enumerate(TOGETHER)]
    result = analyse(files, rows("dew_point", dew_point, pressure=3e4))
    assert result.feedback["fg_depar"].item() == pytest.approx(0, abs=0.1)


@pytest.mark.long
@pytest.mark.parametrize("variables", [["t", "q", "ps", "t2m", "d2m", "rh2m"], ["q", "ps", "d2m"]])
def test_streaming_holds_the_same_values_to_saturation(tmp_path, variables):
    rng = np.random.default_rng(0)

    def noisy(mean, units, spread, *levels):
        variable = field(mean, units, *levels, spread=spread)
        return variable.copy(data=variable.values + spread * rng.standard_normal(variable.shape))

    ensemble = fields(
        SIGMA,
        t=noisy([MILD] * 2, "K", 1, "level"),
        q=noisy(specific(8e4 * np.array([0.7, 0.9])), "kg/kg", 1e-3, "level"),
        ps=noisy(8e4, "Pa", 300),
        t2m=noisy(MILD, "K", 1),
        d2m=noisy(MILD - 1, "K", 1),
        rh2m=noisy(98, "%", 2),
    )
    table = rows("d2m", MILD + 2)
    streamed, in_memory = (
        analyse(ensemble, table, input={"variables": variables}, streaming=on, output=tmp_path / str(on))
        for on in (True, False)
    )
    xr.testing.assert_allclose(streamed.analysis, in_memory.analysis)
    xr.testing.assert_allclose(streamed.members, in_memory.members)
    assert set(in_memory.summary["clipped"]) == {"q", "d2m", "rh2m"} & set(variables)
    for name, moved in in_memory.summary["clipped"].items():
        assert streamed.summary["clipped"][name] == pytest.approx(moved)


MODEL = """
import hybridvar as hv

def build():
    space = hv.Space(hv.ring(12), [hv.Variable("rh", "%")])
    return hv.Model(space, lambda state: 99 + 0.5 * (state - 99), lambda rng: 99 + rng.standard_normal(space.shape))
"""


@pytest.mark.long
@pytest.mark.parametrize("method", ["3dvar", "etkf", "ekf"])
def test_a_run_on_real_reports_is_held_to_saturation(tmp_path, method):
    (tmp_path / "damp.py").write_text(MODEL)
    times = ["2021-03-04T06"]
    table = pd.DataFrame({"variable": "rh", "x": 3, "value": 103, "error": 0.01, "time": times})
    table.to_csv(tmp_path / "reports.csv", index=False)
    first = 99 + np.outer(TOGETHER, np.ones(12))
    xr.Dataset({"rh": (("member", "x"), first, {"units": "%"})}, {"x": np.arange(12)}).to_netcdf(tmp_path / "first.nc")
    config = {
        "method": method,
        "model": "damp:build",
        "input": {"ensemble": "first.nc"},
        "cycling": {"start": "2021-03-04T00", "cycles": 1, "spin_up": 0},
        "observations": {"files": ["reports.csv"], "quality_control": False},
        "static": {"variables": {"rh": {"sigma": 1, "length": 1}}},
    }
    (tmp_path / "run.yaml").write_text(yaml.safe_dump(config))
    result = hybridvar.run(tmp_path / "run.yaml", report=False)
    assert result.analysis["rh"].max() == pytest.approx(100)


@pytest.mark.parametrize(("bounds", "held"), [({}, ()), ({"rh": {"saturation": True}}, ("rh",))])
def test_a_twin_is_held_to_saturation_only_if_it_asks(bounds, held):
    static = {"variables": {"rh": {"sigma": 1, "length": 1}}}
    twin = {"method": "3dvar", "model": "lorenz96", "cycling": {"cycles": 2}, "static": static, "bounds": bounds}
    twin["observations"] = {"networks": {"all": {"placement": "grid", "errors": {"rh": 1}}}}
    space = hybridvar.Space(hybridvar.ring(12), [hybridvar.Variable("rh", "%")])
    assert build_scheme(load(twin), space, has_ensemble=False).saturation == held
