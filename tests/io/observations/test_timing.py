"""Reports are compared with the time of the analysis, wherever that is stated."""

import pytest
import xarray as xr

import hybridvar
from tests.small import analyse, field, fields, rows, said, statuses

TIMES = ["2024-03-05T06:00", "2024-03-05T06:50", "2024-03-05T12:00", "2024-03-04T06:00"]
REPORTS = rows("t2m", [281.0, 280.5, 278.0, 277.0], time=TIMES, station=list("ABCD"))


@pytest.mark.parametrize("in_dated_file", [False, True])
def test_input_time_centres_the_window_of_fields_that_state_no_time(tmp_path, in_dated_file):
    ensemble = fields(t2m=field(280, "K"))
    config = {"method": "etkf", "input": {"time": TIMES[0]}, "observations": {"window": "1 h"}}
    if in_dated_file:
        ensemble.to_netcdf(tmp_path / "2024030506.nc")
    source = tmp_path / "{time:%Y%m%d%H}.nc" if in_dated_file else ensemble
    result = hybridvar.analyse(config, ensemble=source, observations=REPORTS)
    assert statuses(result) == ["used", "used", "outside_window", "outside_window"]
    assert "is ignored" not in said(result)
    xr.testing.assert_allclose(result.analysis, analyse(ensemble, REPORTS[:2]).analysis)
