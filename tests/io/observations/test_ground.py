"""Temperature, humidity and pressure go together from one ground to another."""

import numpy as np
import pytest
import xarray as xr

from tests.small import EAST, NORTH, analyse, field, fields, rows, said


def vapour(temperature):
    """The WMO's formula for saturation, which is not the package's."""
    return 611.2 * np.exp(17.62 * (temperature - 273.15) / (temperature - 30.03))


def air_at(height, relative_humidity=0.8):
    """An atmosphere that is warmer than the standard one, with its lapse rate and one relative humidity."""
    temperature = 298 - 0.0065 * height
    pressure = 101325 * (temperature / 298) ** 5.2559
    partial = relative_humidity * vapour(temperature)
    logarithm = np.log(partial / 611.2)
    return {
        "t2m": (temperature, "K"),
        "sp": (pressure, "Pa"),
        "d2m": (243.12 * logarithm / (17.62 - logarithm), "degC"),
        "q2m": (622 * partial / (pressure - 0.378 * partial), "g/kg"),
        "rh2m": (100 * relative_humidity + 0 * height, "%"),
        "theta": (temperature * (1e5 / pressure) ** (2 / 7), "K"),
    }


def on_ground(height, names):
    variables = {name: field(*air_at(height)[name], spread=0.01) for name in names}
    return fields(**variables, orog=field(height, "m", spread=0)[0])


@pytest.mark.parametrize("name", ["t2m", "sp", "d2m", "q2m", "rh2m", "theta"])
def test_a_station_in_the_models_own_air_has_no_departure(name):
    value, _ = air_at(0.0)[name]
    result = analyse(
        on_ground(1000.0, air_at(0.0)), rows(name, value, elevation=0.0), {"quality_control": {"background": False}}
    )
    assert result.feedback["fg_depar"].item() == pytest.approx(0, abs={"sp": 2, "q2m": 0.04}.get(name, 0.02))


@pytest.mark.long
@pytest.mark.parametrize(("reported", "name"), [("dew_point", "d2m"), ("specific_humidity", "q2m")])
def test_a_humidity_that_an_operator_gives_is_moved_too(reported, name):
    value, units = air_at(0.0)[name]
    result = analyse(on_ground(1000.0, ["t2m", "sp", "rh2m"]), rows(reported, value, units=units, elevation=0.0))
    assert result.feedback["fg_depar"].item() == pytest.approx(0, abs=0.02 if name == "d2m" else 4e-5)


def with_a_peak(tmp_path, coarse, **sections):
    """Analyse a fine background with a peak between the coarse points, and a report that moves nothing."""
    north, east = np.linspace(NORTH[0], NORTH[-1], 6), np.linspace(EAST[0], EAST[-1], 8)
    ground = np.zeros((6, 8))
    ground[2, 3:5] = 2000, 500
    variables = {name: (("lat", "lon"), values, {"units": units}) for name, (values, units) in air_at(ground).items()}
    variables["orog"] = ("lat", "lon"), ground, {"units": "m"}
    temperature = np.multiply.outer(SIGMA**0.19026, air_at(ground)["t2m"][0])
    variables["t"] = ("level", "lat", "lon"), temperature, {"units": "K"}
    xr.Dataset(variables, {"lat": north, "lon": east, **LEVELS}).to_netcdf(tmp_path / "fine.nc")
    report = rows("t2m", 298, latitude=NORTH[0], longitude=EAST[0])
    return analyse(coarse, report, input={"background": str(tmp_path / "fine.nc")}, output=tmp_path / "out", **sections)


SIGMA = np.array([0.5, 0.9])
LEVELS = {
    "level": ("level", SIGMA, {"standard_name": "atmosphere_sigma_coordinate", "formula_terms": "sigma: level ps: sp"})
}


def coarse_members(height):
    temperature = field(air_at(height)["t2m"][0] * SIGMA**0.19026, "K", "level", spread=0.01)
    return on_ground(height, air_at(0.0)).assign_coords(LEVELS).assign(t=temperature)


@pytest.mark.parametrize("sections", [{}, pytest.param({"streaming": True}, marks=pytest.mark.long)])
def test_coarser_members_are_centred_at_their_own_ground(tmp_path, sections):
    coarse = coarse_members(200.0)
    mean = with_a_peak(tmp_path, coarse, **sections).members.mean("member")
    for name, tolerance in {"t2m": 1e-6, "t": 0.01, "sp": 2, "d2m": 0.2, "q2m": 0.03, "rh2m": 1e-6}.items():
        np.testing.assert_allclose(mean[name], coarse[name].mean("member"), atol=tolerance, err_msg=name)


def test_coarser_members_without_an_orography_are_pointed_out(tmp_path):
    assert "input.ensemble has no orography" in said(with_a_peak(tmp_path, coarse_members(0.0).drop_vars("orog")))
