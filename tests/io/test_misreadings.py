"""Files that could be taken for something else without a word."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hybridvar
from hybridvar.units import GRAVITY

START = np.datetime64("2020-01-01T00", "ns")


def fields(south=40.0):
    rng, levels = np.random.default_rng(0), {"level": ("level", [500.0, 850, 1000], {"units": "hPa"})}

    def field(mean, units, *level):
        values = mean + rng.standard_normal((4, *(3,) * len(level), 8, 8))
        return ("member", *level, "lat", "lon"), values, {"units": units}

    variables = {"t2m": field(280, "K"), "u10": field(0, "m/s"), "v10": field(0, "m/s")}
    variables |= {"u": field(0, "m/s", "level"), "v": field(0, "m/s", "level"), "z": field(55e3, "m2 s-2", "level")}
    return xr.Dataset(variables, {"lat": south + np.arange(8), "lon": np.arange(8.0), "time": START, **levels})


def analyse(columns, ensemble=None, **keys):
    table = pd.DataFrame({"latitude": [44.0] * max(map(np.size, columns.values())), "longitude": 3.0, **columns})
    config = {"method": "etkf", "observations": keys}
    return hybridvar.analyse(config, ensemble=fields() if ensemble is None else ensemble, observations=table)


def warned(result):
    return " ".join(result.summary["warnings"])


TWO = {"variable": "t2m", "value": [281, 279], "error": 1, "station": "A"}


def test_a_column_called_date_is_the_time_or_a_part_of_it():
    result = analyse(TWO | {"Date": ["2020-01-01", "2020-01-05"]}, window="3 h")
    assert result.feedback["status"].values.tolist() == ["used", "outside_window"]
    result = analyse(TWO | {"date": "2020-01-01", "hour": [0, 12]}, window="3 h")
    assert result.feedback["status"].values.tolist() == ["used", "outside_window"]
    assert "Give hour as one column" in warned(analyse(TWO | {"hour": [0, 12]}))
    assert "1 observations have no time" in warned(analyse(TWO | {"time": ["2020-01-01", ""]}, window="3 h"))


@pytest.mark.parametrize(
    ("marked", "lead"),
    [
        ({"standard_name": "forecast_reference_time"}, {"step": ((), 12, {"units": "hours"})}),
        ({}, {"prediction_timedelta": np.timedelta64(12, "h")}),
    ],
)
def test_a_forecast_is_valid_at_its_start_plus_its_range(marked, lead):
    ensemble = fields().assign_coords(time=((), START, marked), **lead)
    result = analyse(TWO | {"time": ["2020-01-01T00", "2020-01-01T12"]}, ensemble, window="3 h")
    assert result.feedback["status"].values.tolist() == ["outside_window", "used"]


@pytest.mark.parametrize(("calendar", "valid"), [("noleap", "2020-03-03"), ("360_day", "2020-03-01")])
@pytest.mark.parametrize("hours", [72, [48, 72]])
def test_the_range_counts_the_days_of_the_models_calendar(calendar, valid, hours, tmp_path):
    start = {"standard_name": "forecast_reference_time", "units": "days since 2020-02-28", "calendar": calendar}
    ensemble = fields().assign_coords(time=((), 0, start))
    ensemble = ensemble.expand_dims(step=hours) if np.ndim(hours) else ensemble.assign_coords(step=hours)
    ensemble["step"].attrs["units"] = "hours"
    ensemble.to_netcdf(tmp_path / "in.nc")
    table = pd.DataFrame(TWO | {"latitude": 44.0, "longitude": 3.0, "time": ["2020-02-28", valid]})
    config = {"method": "etkf", "observations": {"window": "3 h"}, "input": {"time": valid} if np.ndim(hours) else {}}
    result = hybridvar.analyse(config, ensemble=tmp_path / "in.nc", observations=table)
    assert result.feedback["status"].values.tolist() == ["outside_window", "used"]


def test_units_for_a_name_that_is_not_there_are_not_dropped():
    columns = {"variable": ["wind_speed", "wind_from_direction"], "value": [4, 270], "error": 1}
    assert "called 'speed'. Did you mean 'wind_speed'?" in warned(analyse(columns, units={"speed": "knots"}))
    assert "observations.units" not in warned(analyse(columns, units={"wind_speed": "knots"}))


def test_a_speed_at_10_m_stays_there_though_the_station_reports_its_pressure():
    result = analyse({"pressure (hPa)": 990, "ws10 (m/s)": 2, "wd10 (deg)": 270, "error": 1})
    assert set(result.summary["departures"]["used"]) == {"u10", "v10"}


def test_an_error_of_height_is_converted_with_its_values():
    columns = {"variable": "geopotential_height", "value": 5608, "units": "m", "pressure": 5e4}
    for errors, expected in ({"geopotential_height": 10}, 10 * GRAVITY), ({"z": 10}, 10):
        assert analyse(columns, errors=errors).feedback["error_used"].item() == pytest.approx(expected)


def test_a_fill_value_is_not_converted_into_a_height():
    ensemble = fields().assign(orog=(("lat", "lon"), np.zeros((8, 8)), {"units": "m"}))
    result = analyse(TWO | {"elevation (ft)": [-999, 1000]}, ensemble)
    assert result.feedback["height_correction"].values == pytest.approx([0, 0.0065 * 304.8])
    ensemble["orog"].attrs.clear()
    assert "'orog' has no units" in warned(analyse(TWO | {"elevation": 100}, ensemble))


def test_potential_vorticity_called_q_is_not_held_above_zero():
    ensemble = fields()
    ensemble["q"] = ensemble["u10"].assign_attrs(standard_name="ertel_potential_vorticity")
    assert analyse(TWO, ensemble).members["q"].min() < 0


def test_a_balance_from_the_other_hemisphere_is_refused(tmp_path):
    hybridvar.calibrate({}, ensemble=fields()[["u", "v", "z"]], output=tmp_path, report=False)
    with pytest.raises(hybridvar.InputError, match="balance of f"):
        hybridvar.check({"method": "3dvar", "static": {"file": tmp_path}}, ensemble=fields(south=-47.0))
