import numpy as np
import pytest
import xarray as xr

import hybridvar
from tests.cases import Case


@pytest.mark.parametrize("name", Case.names)
def test_increment_at_the_observation_follows_the_gain(name):
    case = Case()
    row = np.flatnonzero(case.table.variable == name)[0]
    report = case.table.iloc[row]
    result = hybridvar.single_obs(
        case.config(),
        ensemble=case.ensemble,
        variable=name,
        x=report.x,
        y=report.y,
        pressure=None if name == "sst" else f"{report.pressure} Pa",
        innovation=-2.0,
        error=0.7,
        weights="1,1/2,0",
    )
    assert result.increment[name].dims[0] == "static_weight"
    for weight, shown in zip([1, 0.5, 0], result.table.itertuples(), strict=True):
        column = case.hybrid_covariance(weight) @ case.H[row]
        variance = case.H[row] @ column
        gain = variance / (variance + 0.49)
        assert (shown.background_error**2, shown.gain) == pytest.approx((variance, gain), rel=1e-5)
        assert (shown.expected, shown.obtained) == pytest.approx((-2 * gain, -2 * gain), rel=1e-5)
        increment = case.flat(result.increment.sel(static_weight=weight))
        np.testing.assert_allclose(increment, -2 * column / (variance + 0.49), atol=1e-5)


def flat_background(*names):
    axes = {"y": ("y", 15.0 * np.arange(41), {"units": "km"}), "x": ("x", 10.0 * np.arange(90), {"units": "km"})}
    return xr.Dataset({name: (("y", "x"), np.full((41, 90), 1e-3)) for name in names}, axes)


def response(name, x, sigma=1.0, names=None):
    variables = {variable_name: {"sigma": sigma, "length": "60 km"} for variable_name in names or [name]}
    config = {"method": "3dvar", "static": {"variables": variables}}
    result = hybridvar.single_obs(
        config, background=flat_background(*variables), variable=name, x=x, y=300, error=sigma, innovation=sigma
    )
    return result.increment[name].squeeze() / sigma


@pytest.mark.parametrize(("name", "sigma"), [("t", 1.0), ("q", 1e-6)])
def test_response_is_round_and_centred_where_dx_differs_from_dy(name, sigma):
    increment = response(name, 450, sigma)
    expected = 0.5 * np.exp(-((increment.y - 300) ** 2 + (increment.x - 450) ** 2) / (2 * 60**2))
    np.testing.assert_allclose(increment, expected, atol=2e-5)


@pytest.mark.parametrize("name", ["t", "u", "v"])
def test_nothing_leaks_to_the_opposite_edge(name):
    increment = response(name, 10, names=["t", "u", "v"])
    assert abs(increment.isel(x=-1)).max() < 1e-4 * increment.max()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x": 1e4}, "outside the grid"),
        ({"pressure": None}, "needs a pressure"),
        ({"pressure": "850"}, "needs a number and a unit"),
        ({"pressure": "100 hPa"}, "above"),
        ({"y": None}, "needs a position"),
        ({"variable": "sstt"}, "Did you mean 'sst'"),
        ({"error": 0}, "greater than 0"),
        ({"weights": "1,2"}, "from 0 to 1"),
        ({"x": None, "y": None, "lat": 50, "lon": 3}, "no latitudes"),
    ],
)
def test_a_misplaced_observation_is_refused(arguments, message):
    case = Case()
    with pytest.raises(hybridvar.InputError, match=message):
        good = {"variable": "t", "x": 30, "y": 30, "pressure": "500 hPa"}
        hybridvar.single_obs(case.config(), ensemble=case.ensemble, **good | arguments)


def test_metres_given_for_kilometres_are_not_wrapped_round_a_periodic_grid_in_silence():
    case = Case("periodic")
    near, far = (
        hybridvar.single_obs(case.config(), ensemble=case.ensemble, variable="sst", x=x, y=30) for x in (130, 30_010)
    )
    assert not near.summary["warnings"]
    assert "grid's units, km" in far.summary["warnings"][0]


def test_the_configured_folder_is_left_to_the_analysis(tmp_path):
    case = Case()
    config = case.config(output=tmp_path / "out")
    result = hybridvar.single_obs(config, ensemble=case.ensemble, variable="sst", x=30, y=40, report=False)
    assert [result.folder] == list(tmp_path.iterdir()) == [tmp_path / "out-single-obs"]
