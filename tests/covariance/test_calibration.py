"""Calibration on draws from covariances that are known, and built here without the package."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.special import sph_harm_y

import hybridvar
from hybridvar import InputError
from tests.cases import Case, misfit

LEVELS = [850.0, 500.0]
VERTICAL = np.array([[1.0, 0], [0.6, 0.8]])  # the root of a correlation of 0.6
N = np.array([[0.8, -0.5], [0.2, 0.7]])  # temperature on stream function
LENGTH, SHORT = 60.0, 40.0  # km


def plane_samples(count, crop=None, seed=0):
    """u and v from ψ and a mean wind; t = N ψ + t_u; q = t/2 + q_u. ψ has unit variance, so the wind has σ = 1."""
    rng, size = np.random.default_rng(seed), 64
    k = 2 * np.pi * np.fft.fftfreq(size, 15.0)
    ky, kx = k[:, None], k

    def field(length):
        power = np.exp(-(kx**2 + ky**2) * length**2 / 2)
        return np.fft.fft2(rng.standard_normal((count, 2, size, size))) * np.sqrt(power / power.mean())

    psi = np.einsum("lm,kmyx->klyx", VERTICAL, field(LENGTH))
    t = np.einsum("lm,kmyx->klyx", N, psi) + 0.5 * field(SHORT)
    spectra = {
        "u": -1j * ky * LENGTH * psi,
        "v": 1j * kx * LENGTH * psi,
        "t": t,
        "q": 1e-4 * (t / 2 + 0.3 * field(SHORT)),
    }
    coords = {axis: (axis, 15.0 * np.arange(size), {"units": "km"}) for axis in "yx"}
    fields = {name: (("member", "level", "y", "x"), np.fft.ifft2(spectrum).real) for name, spectrum in spectra.items()}
    samples = xr.Dataset(fields, coords | {"level": ("level", LEVELS, {"units": "hPa"})})
    if crop:
        return samples.isel(y=slice(crop), x=slice(crop + 4))
    return samples.assign(u=samples.u + xr.DataArray(0.5 * rng.standard_normal(count), dims="member"))


def column(samples, folder, variable, keys=None, **place):
    """One column of the calibrated B, from an observation that is too weak to matter in the gain."""
    config = {"method": "3dvar", "input": keys, "static": {"file": folder}}
    background = samples.isel(member=0, drop=True)
    result = hybridvar.single_obs(config, background=background, variable=variable, error=1e3, innovation=1e6, **place)
    return result.increment.squeeze()


@pytest.mark.parametrize("crop", [None, 44])
@pytest.mark.long
def test_a_known_covariance_is_recovered_on_the_plane(crop, tmp_path):
    samples, keys = plane_samples(120, crop), {"periodic": not crop}
    result = hybridvar.calibrate({"input": keys}, ensemble=samples, output=tmp_path, report=False)
    response = column(samples, tmp_path, "t", keys, x=330, y=330, pressure="850 hPa")
    dx, dy = response.x - 330, response.y - 330
    long, short = (np.exp(-(dx**2 + dy**2) / (2 * length**2)).transpose("y", "x") for length in (LENGTH, SHORT))
    with_psi = VERTICAL @ VERTICAL.T @ N[0]
    t = np.multiply.outer(N @ with_psi, long.values) + np.multiply.outer([0.25, 0], short.values)
    allowed = 0.12 if crop else 0.07
    assert misfit(response.t, t) < allowed
    assert misfit(response.q, 1e-4 * t / 2) < allowed
    assert misfit(response.u, np.multiply.outer(with_psi, (long * dy).values / LENGTH)) < allowed
    assert misfit(response.v, np.multiply.outer(with_psi, -(long * dx).values / LENGTH)) < allowed

    wind = column(samples, tmp_path, "u", keys, x=330, y=330, pressure="500 hPa").u
    expected = np.multiply.outer([0.6, 1], (long * (1 - dy**2 / LENGTH**2)).values) + (0 if crop else 0.25)
    assert misfit(wind, expected) < allowed
    explained = result.diagnostics.explained.sel(predictor="rotational wind").values[4:6]
    balanced = np.diag(N @ VERTICAL @ VERTICAL.T @ N.T)
    np.testing.assert_allclose(explained, balanced / (balanced + 0.25), atol=allowed / 2)


def sphere_samples(count):
    """A non-separable ψ, whose vertical correlation falls with the degree, and z in local geostrophic balance."""
    rng = np.random.default_rng(0)
    latitude, longitude = np.arange(90, -91, -7.5), np.arange(0, 360, 7.5)
    n, m = np.array([(n, m) for n in range(5, 17) for m in range(n + 1)]).T
    colatitude = np.radians(90 - np.clip(latitude, -89.999, 89.999))[:, None, None]
    value, slope = sph_harm_y(n, m, colatitude, np.radians(longitude)[:, None], diff_n=1)
    noise = rng.standard_normal((count, 4, len(n))) + 1j * rng.standard_normal((count, 4, len(n)))
    noise *= np.where(m, np.sqrt(2), 1) * np.sqrt(4 * np.pi / np.sum(np.where(m, 2, 1)))
    rho = 1.2 - n / 15
    psi = np.stack([noise[:, 0], rho * noise[:, 0] + np.sqrt(1 - rho**2) * noise[:, 1]], axis=1)

    def synthesis(coefficients, basis):
        return np.einsum("kln,yxn->klyx", coefficients, basis).real

    z = np.sin(np.radians(latitude))[:, None] * synthesis(psi, value) + 0.2 * synthesis(noise[:, 2:], value)
    fields = {"u": synthesis(psi, slope[..., 0]), "v": synthesis(psi, slope[..., 1] / np.sin(colatitude)), "z": z}
    coords = {"level": ("level", LEVELS, {"units": "hPa"}), "lat": latitude, "lon": longitude}
    return xr.Dataset({name: (("member", *coords), values) for name, values in fields.items()}, coords)


@pytest.mark.long
def test_a_known_covariance_is_recovered_on_the_sphere(tmp_path):
    samples = sphere_samples(150)
    diagnosed = hybridvar.calibrate({}, ensemble=samples, output=tmp_path, report=False).diagnostics
    n = np.arange(5, 17)
    np.testing.assert_allclose(diagnosed.vorticity_correlation[n, 0, 1], 1.2 - n / 15, atol=0.05)
    np.testing.assert_allclose(diagnosed.spectrum[n, 0], n * (n + 1) * (2 * n + 1) / np.sum(2 * n + 1), rtol=0.1)
    assert diagnosed.spectrum[:, 2:4].sum() < 1e-6 * diagnosed.spectrum[:, :2].sum()
    assert diagnosed.explained.sel(predictor="rotational wind")[4:].values == pytest.approx(
        (1 / 3) / (1 / 3 + 0.04), abs=0.03
    )

    many = sphere_samples(1500)
    for latitude in 52.5, -52.5:
        expected = (many * many.z.sel(lat=latitude, lon=30, level=850)).mean("member")
        obtained = column(samples, tmp_path, "z", lat=latitude, lon=30, pressure="850 hPa")
        for name in "uvz":
            assert misfit(obtained[name], expected[name].transpose(*obtained[name].dims)) < 0.17


def test_few_samples_do_not_invent_balance():
    rng = np.random.default_rng(0)
    coords = {"level": ("level", np.linspace(100, 1000, 12), {"units": "hPa"})}
    coords |= {axis: (axis, np.arange(8.0), {"units": "km"}) for axis in "yx"}
    samples = xr.Dataset({name: (("member", *coords), rng.standard_normal((2, 12, 8, 8))) for name in "ztq"}, coords)
    result = hybridvar.calibrate({"input": {"periodic": True}}, ensemble=samples)
    assert result.diagnostics.explained.sum("predictor").max() < 0.05  # plain regression would claim about 0.4
    assert "only 1 independent" in result.summary["warnings"][0]
    np.testing.assert_allclose(result.covariance.variance[:12], samples.z.var("member", ddof=1).mean(["y", "x"]))


@pytest.mark.long
def test_forecast_differences_are_paired_by_valid_time(command, tmp_path):
    samples = plane_samples(12).isel(y=slice(None, None, 4), x=slice(None, None, 4))
    for k in range(12):
        day = np.datetime64("2020-01-01") + np.timedelta64(k // 2, "D")
        samples.isel(member=k).assign_coords(time=day).to_netcdf(
            tmp_path / f"{'long' if k % 2 else 'short'}{k if k % 2 else 20 - k}.nc"
        )
    (tmp_path / "c.yaml").write_text("input: {periodic: true}\ncalibration: {forecasts: [long*.nc, short*.nc]}")
    assert "From 6 independent samples" in command("calibrate", "c.yaml", "--output", "out").stdout
    differences = samples.t.values[1::2] - samples.t.values[::2]
    np.testing.assert_allclose(
        xr.load_dataset("out/static.nc").variance[4:6], np.mean(differences**2, axis=(0, 2, 3)) / 2
    )
    assert (tmp_path / "out" / "report.html").read_text("utf-8").count("<img") == 3


@pytest.mark.long
def test_a_stored_covariance_is_used_only_where_it_fits(tmp_path):
    samples, keys = plane_samples(8).isel(y=slice(None, None, 4), x=slice(None, None, 4)), {"periodic": True}
    samples.t.attrs["units"] = "K"
    hybridvar.calibrate({"input": keys}, ensemble=samples, output=tmp_path, report=False)
    place = {"x": 60, "y": 60, "pressure": "850 hPa"}
    reordered = samples[["q", "v", "t", "u"]].isel(level=[1, 0], y=slice(None, None, -1))
    plain, other = (column(ensemble, tmp_path / "static.nc", "t", keys, **place) for ensemble in (samples, reordered))
    xr.testing.assert_allclose(other.sel(level=plain.level, y=plain.y), plain, atol=1e-9)
    config = {"input": keys, "static": {"file": tmp_path}, "localization": {"length": "100 km"}}
    assert hybridvar.check(config, ensemble=samples).passed
    for spoilt, message in (
        (samples.isel(x=slice(1, None)), "another grid"),
        (samples.assign_coords(x=samples.x.copy(data=2 * samples.x)), "another grid"),
        (samples.assign_coords(level=samples.level.copy(data=[850, 400])), "other levels"),
        (samples.assign(t=samples.t.assign_attrs(units="mK")), "in 'K'"),
        (samples.drop_vars("q"), "no variable 'q'"),
    ):
        with pytest.raises(InputError, match=message):
            column(spoilt, tmp_path, "t", keys, **place)
    stored = xr.load_dataset(tmp_path / "static.nc").assign_attrs(hybridvar_format_version=99)
    stored.to_netcdf(tmp_path / "later.nc")
    with pytest.raises(InputError, match="format version 99"):
        column(samples, tmp_path / "later.nc", "t", keys, **place)


@pytest.mark.long
@pytest.mark.parametrize(("positive", "column"), [("up", "height"), ("down", "depth")])
def test_heights_and_depths_are_calibrated_as_pressures_are(positive, column, tmp_path):
    case = Case("periodic", members=12)
    on_pressure = case.ensemble[["t"]].assign(u=case.ensemble["rh"], v=case.ensemble["rh"].roll(member=1))
    in_metres = on_pressure.assign_coords(level=("level", [10.0, 50, 200], {"units": "m", "positive": positive}))
    config = {"method": "3dvar", "input": {"periodic": True}, "diagnostics": True}
    report = pd.DataFrame({"variable": ["t"], "x": 30.0, "y": 28.0, "value": 1.0, "error": 1.0})

    def analysed(ensemble, folder, **level):
        static = {"static": {"file": tmp_path / folder}}
        return hybridvar.analyse(config | static, ensemble=ensemble, observations=report.assign(**level))

    hybridvar.calibrate(config, ensemble=on_pressure, output=tmp_path / "pressure", report=False)
    calibrated = hybridvar.calibrate(config, ensemble=in_metres, output=tmp_path / "metres")
    expected = analysed(on_pressure, "pressure", pressure=5e4).increment.to_dataarray().values
    result = analysed(in_metres, "metres", **{column: 50})
    assert misfit(result.increment.to_dataarray(), expected) < 1e-6
    assert calibrated.covariance["level"][:3].values.tolist() == [10, 50, 200]
    assert result.diagnostics["level_kind"][0] == column
    with pytest.raises(InputError, match="on other levels"):
        analysed(on_pressure, "metres", pressure=5e4)
