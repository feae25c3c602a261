"""Wind localisation against dense forms and limits, and geostrophic balance against its equations."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import hybridvar
from hybridvar.covariance import Localization, ensemble_covariance, increment, vertical_root
from hybridvar.geometry import (
    Correlation,
    Space,
    Taper,
    Variable,
    Wind,
    grid_through,
    latitude_longitude,
    plane,
)
from tests.cases import domain, misfit

KINDS = ["potentials", "vorticity_divergence"]
PRESSURE = (8.5e4, 3e4)


def grid_of(name, ny=9, nx=11):
    if name in ("periodic", "limited"):
        return plane(14e3 * np.arange(ny), 10e3 * np.arange(nx), periodic=name == "periodic")
    if name == "sphere":
        return latitude_longitude(np.linspace(-90, 90, ny), np.arange(nx) * 360 / nx)
    if name == "regional":
        return latitude_longitude(np.linspace(25, 70, ny), np.linspace(-30, 40, nx))
    return grid_through(*domain("lambert").place(*np.indices((ny, nx))).values())


def space_of(grid):
    return Space(grid, [Variable(name, pressure=PRESSURE) for name in "uvt"], [Wind("u", "v", grid_relative=False)])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", ["periodic", "limited", "sphere", "regional", "lambert"])
def test_a_constant_alpha_returns_the_member(name, kind, x64):
    space = space_of(grid_of(name))
    members = np.random.default_rng(0).standard_normal((3, *space.shape)) + 2
    localization = Localization.of(space, None, 0.0, winds=kind)
    returned = increment(ensemble_covariance(space, members, localization), np.array([0, np.sqrt(2), 0]))
    np.testing.assert_allclose(returned, members[1], atol=1e-11)


@pytest.mark.parametrize("kind", KINDS)
def test_the_covariance_is_that_of_the_transformed_variables(kind, x64):
    """T⁻¹ (C ∘ T P Tᵀ) T⁻ᵀ, with T built from FFTs and the domain-mean wind kept as components."""
    space, count = space_of(grid_of("periodic")), 99
    ky, kx = np.meshgrid(2 * np.pi * np.fft.fftfreq(9, 14e3), 2 * np.pi * np.fft.fftfreq(11, 10e3), indexing="ij")

    def matrix(symbol):
        return np.kron(
            np.eye(2), np.fft.ifft2(symbol * np.fft.fft2(np.eye(count).reshape(-1, 9, 11))).real.reshape(count, -1).T
        )

    dx, dy, inverse = matrix(1j * kx), matrix(1j * ky), matrix(-1 / np.where(kx**2 + ky**2, kx**2 + ky**2, np.inf))
    zero, one, mean = 0 * dx, np.eye(2 * count), matrix(kx**2 + ky**2 == 0)
    first, last = (inverse, one) if kind == "potentials" else (one, inverse)
    forward = np.block(
        [
            [-first @ dy, first @ dx, zero],
            [first @ dx, first @ dy, zero],
            [mean, zero, zero],
            [zero, mean, zero],
            [zero, zero, one],
        ]
    )
    back = np.block(
        [[-dy @ last, dx @ last, one, zero, zero], [dx @ last, dy @ last, zero, one, zero], [zero] * 4 + [one]]
    )
    members = np.random.default_rng(0).standard_normal((4, *space.shape))
    members -= members.mean(axis=0)
    vertical = Correlation(0.8)(np.log(PRESSURE)[:, None] - np.log(PRESSURE))
    taper = np.kron(np.kron(np.ones((5, 5)), vertical), domain("periodic", 9, 11).correlation(2.5))
    expected = back @ (taper * np.cov(forward @ members.reshape(4, -1).T)) @ back.T

    modes = np.tile(vertical_root(np.log(PRESSURE), Correlation(0.8), 1e-9), (3, 1))
    localization = replace(Localization.of(space, Taper(Correlation(25e3)), 1e-10, winds=kind), vertical=modes)
    covariance = ensemble_covariance(space, members, localization)
    root = np.stack([increment(covariance, unit).ravel() for unit in np.eye(covariance.size)], axis=1)
    assert misfit(root @ root.T, expected) < 1e-7


@pytest.mark.parametrize("name", ["limited", "sphere", "regional"])
def test_a_smooth_vortex_is_carried_by_its_vorticity(name, x64):
    grid = grid_of(name, 46, 72)
    places = grid.cartesian(*grid.nodes)
    centre = grid.cartesian(np.array([38.0 if name == "sphere" else 22]), np.array([35.0]))
    width = 5 * grid.spacing[0]
    psi = np.exp(-np.sum((places - centre) ** 2, axis=1) / (2 * width**2)).reshape(grid.shape)
    wind = np.stack(grid.calculus.wind(psi, 0 * psi))
    distance = np.sqrt(-2 * np.log(psi)) * width
    chord_per_arc = np.sqrt(1 - (distance / 12742e3) ** 2) if grid.earth else 1
    assert misfit(np.hypot(*wind)[1:-1], (distance / width**2 * psi * chord_per_arc)[1:-1]) < 0.02
    sources = np.stack(grid.calculus.vorticity_divergence(*wind))
    again = np.stack(grid.calculus.wind(*grid.calculus.inverse_laplacian(sources)))
    rows = slice(3, -3) if name == "sphere" else slice(None)  # next to a pole, more of the wind is left as components
    assert misfit(again[:, rows], wind[:, rows]) < 0.03


def atmosphere(latitude, longitude):
    units = {"z": "m2 s-2", "t": "K", "u": "m/s", "v": "m/s"}
    coords = {"level": ("level", [850, 700, 500, 400, 300], {"units": "hPa"}), "lat": latitude, "lon": longitude}
    zeros = np.zeros((5, len(latitude), len(longitude)))
    return xr.Dataset({name: (tuple(coords), zeros, {"units": unit}) for name, unit in units.items()}, coords)


def balanced(background, variable, variables=None, **place):
    static = {"balance": "geostrophic", "variables": {"z": {"sigma": 100, "length": "600 km"}, **(variables or {})}}
    config = {"method": "3dvar", "static": static, "solver": {"tolerance": 1e-6}}
    return hybridvar.single_obs(config, background=background, variable=variable, **{"pressure": "500 hPa"} | place)


@pytest.mark.parametrize("latitude", [55, -55])
def test_increments_are_geostrophic_and_hydrostatic(latitude):
    background = atmosphere(latitude + np.arange(20, -20.1, -0.5), np.arange(-35, 35.1, 1.0))
    increment = balanced(background, "z", lat=latitude, lon=0, innovation=100).increment.squeeze()
    f, metres = 2 * 7.292e-5 * np.sin(np.radians(increment.lat)), np.radians(1) * 6371e3
    assert misfit(increment.u, -increment.z.differentiate("lat") / metres / f) < 0.02
    assert misfit(increment.v, increment.z.differentiate("lon") / metres / np.cos(np.radians(increment.lat)) / f) < 0.02
    assert (
        misfit(
            increment.t,
            -increment.z.assign_coords(level=np.log(increment.level)).differentiate("level").values / 287.05,
        )
        < 1e-6
    )
    assert np.sign(increment.u.sel(level=500, lon=0, lat=latitude + 4)) == np.sign(latitude)


@pytest.mark.long
def test_sigma_is_the_total_and_the_equator_is_calm():
    background = atmosphere(np.arange(-90, 91, 3.0), np.arange(0, 360, 4.0))
    winds = {name: {"sigma": 2.5, "length": "400 km"} for name in "uv"}
    for latitude in 0, 15, 60, 90:
        result = balanced(background, "u", winds, lat=latitude, lon=40)
        assert result.table.background_error[0] == pytest.approx(2.5, rel=1e-6)
        assert (abs(result.increment.z).max() > 1) == (latitude != 0)
        assert any("Balance alone would give 'u'" in warning for warning in result.summary["warnings"])


def test_earth_relative_winds_on_a_turned_grid_get_the_same_balance():
    grid = domain("lambert", 15, 17)
    place = {key[:3]: float(value) for key, value in grid.place(7.0, 8.0).items()}
    increments = []
    for frame in "grid", "earth":
        fields = {
            name: (grid.dims, np.zeros(grid.shape), grid.attrs | {"units": "m" if name == "h" else "m/s"})
            for name in "uvh"
        }
        static = {"balance": "geostrophic", "variables": {"h": {"sigma": 1, "length": "60 km"}}}
        config = {"method": "3dvar", "static": static, "input": {"winds": frame}}
        increments.append(
            hybridvar.single_obs(config, background=grid.template.assign(fields), variable="u", **place).increment
        )
    assert misfit(increments[0].h, increments[1].h) < 1e-4
    assert misfit(increments[0].u, increments[1].u) > 0.05


def test_a_warm_observation_in_a_real_forecast_turns_the_wind_above_it_clockwise(data):
    static = {"balance": "geostrophic", "variables": {"z": {"sigma": 30, "length": "40 km"}}}
    config = {"method": "3dvar", "input": {"background": data / "grids" / "arome_arctic.grib"}, "static": static}
    increment = hybridvar.single_obs(config, variable="t", x=50, y=50, pressure="700 hPa").increment.squeeze()
    vorticity = (increment.v.diff("x")[:, 1:] - increment.u.diff("y")[:, :, 1:]).isel(x=50, y=50)
    assert vorticity.sel(isobaricInhPa=500) < 0 < vorticity.sel(isobaricInhPa=850)
