"""Sigma and hybrid levels."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hybridvar

HYBRID = "atmosphere_hybrid_sigma_pressure_coordinate"
A, B = np.array([20000.0, 15000, 5000, 0]), np.array([0, 0.3, 0.7, 0.98])


def fields(kind):
    """Temperature is 30 ln p, over ground that falls from 1020 to 720 hPa."""
    coords = {axis: (axis, 100.0 * np.arange(4), {"units": "km"}) for axis in "yx"}
    ground = np.broadcast_to(102000 - 1e4 * np.arange(4), (4, 4))
    a, b = (1000 * (1 - B), B) if kind == "sigma" else (A, B)
    attrs = {
        "sigma": {"standard_name": "atmosphere_sigma_coordinate", "formula_terms": "sigma: lev ps: PS ptop: top"},
        "ap": {"standard_name": HYBRID, "formula_terms": "ap: ap b: b ps: PS"},
        "a": {"standard_name": HYBRID, "formula_terms": "a: a b: b p0: p0 ps: PS"},
    }[kind]
    variables = {
        "t": (("lev", "y", "x"), 30 * np.log(a[:, None, None] + b[:, None, None] * ground)),
        "PS": (("y", "x"), ground / 100, {"units": "hPa"}),
        "ap": ("lev", a, {"units": "Pa"}),
        "a": ("lev", a / 1e5),
        "b": ("lev", b),
        "p0": ((), 1000, {"units": "hPa"}),
        "top": ((), 10, {"units": "hPa"}),
    }
    return xr.Dataset(variables, coords | {"lev": ("lev", b, attrs)})


def analyse(background, table, name="t", **keys):
    config = {"method": "3dvar", "input": keys, "static": {"variables": {name: {"sigma": 1, "length": "100 km"}}}}
    return hybridvar.analyse(
        config, background=background, observations=pd.DataFrame(table).assign(variable=name, error=1)
    )


@pytest.mark.parametrize("kind", ["sigma", "ap", "a"])
def test_levels_lie_where_the_surface_pressure_puts_them(kind):
    pressure, x = np.array([99000, 70000, 70000, 25000, 71500, 73000, 500]), [0, 0, 300, 200, 300, 300, 0]
    result = analyse(fields(kind), {"value": 30 * np.log(pressure), "pressure": pressure, "x": x, "y": 130})
    assert result.feedback.status.values.tolist() == ["used"] * 4 + ["below_bottom", "below_ground", "above_top"]
    np.testing.assert_allclose(result.feedback.fg_depar[:4], 0, atol=1e-10)
    xr.testing.assert_allclose(result.analysis, fields(kind))


def test_levels_without_their_surface_pressure_are_refused():
    with pytest.raises(hybridvar.InputError, match="need the surface pressure"):
        analyse(fields("ap").drop_vars("PS"), {"value": [1], "x": 0, "y": 0})


def test_a_real_grib_forecast_on_137_levels(data):
    import eccodes

    path, column = data / "grids" / "forecast_ml.grib", {}
    with path.open("rb") as file:
        while (message := eccodes.codes_grib_new_from_file(file)) is not None:
            column[eccodes.codes_get(message, "shortName"), eccodes.codes_get(message, "level")] = (
                eccodes.codes_get_values(message)[0]
            )
            a, b = eccodes.codes_get_array(message, "pv").reshape(2, -1)
            place = {
                name: eccodes.codes_get(message, f"{name}OfFirstGridPointInDegrees")
                for name in ("latitude", "longitude")
            }
            eccodes.codes_release(message)
    half = a + b * np.exp(column["lnsp", 1])
    table = {
        "value": [column["t", k] for k in (60, 110)],
        "pressure": [half[k - 1 : k + 1].mean() for k in (60, 110)],
        **place,
    }
    np.testing.assert_allclose(analyse(path, table).feedback.fg_depar, 0, atol=1e-3)


def test_the_public_letkf_localises_a_report_on_a_mountain_as_the_command_does():
    members = xr.concat(
        [fields("sigma").assign(t=lambda dataset, by=by: dataset["t"] + by) for by in (-1, 0, 1)],
        "member",
        data_vars=["t"],
    )
    report = pd.DataFrame({"variable": ["t"], "x": 300, "y": 100, "pressure": 70000, "value": 337, "error": 1})
    config = {"method": "letkf", "localization": {"length": "100 km", "vertical_length": 0.1}}
    expected = hybridvar.analyse(config, ensemble=members, observations=report).members["t"]
    read = hybridvar.from_dataset(members)
    analysed = hybridvar.letkf(read.members, hybridvar.locate(read, report), "100 km", vertical_length=0.1)
    assert np.abs(expected - members["t"]).max() > 1
    np.testing.assert_allclose(hybridvar.to_dataset(read, analysed)["t"], expected, atol=1e-3)
