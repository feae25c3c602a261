"""A twin experiment whose truth is a finer limited area, within a host that stands still but for what it takes over."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import hybridvar as hv
from hybridvar.cycling.nature import on_grid_of
from hybridvar.cycling.nested_nature import NestedNature
from hybridvar.geometry.earth import unit_vectors
from hybridvar.models import Regional
from tests.models.test_regional import GLOBE, solid_rotation, steady_host

pytestmark = pytest.mark.usefixtures("x64")

AREA = Regional(nx=20, ny=16, spacing_km=400, boundary_points=2, forcing="none")


def test_a_truth_with_other_axes_is_refused():
    host, _ = steady_host(t=260)
    space = AREA.within(host).space
    finer = replace(AREA, refinement=2).within(host).space
    assert on_grid_of(finer, space).grid is finer.grid
    with pytest.raises(hv.InputError, match="winds of one grid are turned against the other's"):
        on_grid_of(replace(AREA, longitude=-5, nx=28, ny=22).within(host).space, space)


def test_the_true_host_takes_over_the_long_waves_of_the_area():
    host, at_rest = steady_host(t=260)
    model = replace(replace(AREA, refinement=2, orography="host").within(host), step=lambda state: state, traced=False)
    nature = NestedNature(
        model=model, host_space=host.space, space=model.space, to_state=None, start=0, seed=1, steps=6
    )

    def warm_patch(grid):
        return np.exp(-np.sum((grid.earth.vectors - unit_vectors(55, -15)) ** 2, axis=-1) / 0.03)

    area = model.nest.cut(at_rest)
    area[16:24] += warm_patch(model.space.grid) + (-1) ** np.indices(model.space.grid.shape).sum(axis=0)
    truth = nature.later(np.concatenate([area, at_rest], axis=None), 0)
    assert np.abs(nature.as_host(truth)[16:24] - 260 - warm_patch(GLOBE)).max() < 0.1
    assert np.ptp(nature.as_state(truth)[16]) > 2.5


@pytest.mark.long
def test_a_twin_with_a_finer_truth_writes_files_that_lie_in_their_true_place(tmp_path):
    host, _ = solid_rotation(10)
    host = replace(host, settle=0)
    model = AREA.within(host)
    config = {
        "method": "3dvar",
        "cycling": {"cycles": 2, "keep": ["truth"]},
        "observations": {"networks": {"station": {"count": 300, "errors": {"ps": 1}}}, "quality_control": False},
        "static": {"variables": {"ps": {"sigma": 100, "length": "500 km"}}},
    }
    truth = replace(AREA, refinement=2).within(host)
    result = hv.run(config, model=model, truth=truth, output=tmp_path / "run", report=False)
    errors = result.summary["rmse"]
    assert errors["analysis"]["ps"] < errors["background"]["ps"]
    assert errors["analysis"]["ps"] < 100  # where the ground alone makes 200 hPa

    # An analysis of the file, with a report of the true wind's two components, finds the grid and its axes again.
    with xr.open_dataset(tmp_path / "run/analysis.nc") as written:
        corner = written.isel(rlat=-2, rlon=1, pressure=0).load()
    latitude, longitude = float(corner.latitude), float(corner.longitude)
    assert latitude == pytest.approx(model.space.grid.earth.latitude[-2, 1])
    assert longitude == pytest.approx(model.space.grid.earth.longitude[-2, 1])
    assert abs(corner.v) > 0.8 * 10 * np.cos(np.radians(latitude))
    rows = [
        f"{name},{latitude},{longitude},30000,{value},1"
        for name, value in (("u", 10 * np.cos(np.radians(latitude))), ("v", 0))
    ]
    (tmp_path / "wind.csv").write_text("\n".join(["variable,latitude,longitude,pressure,value,error", *rows]))
    again = {
        "method": "3dvar",
        "input": {"background": str(tmp_path / "run/analysis.nc")},
        "observations": {"files": [str(tmp_path / "wind.csv")]},
        "static": {"variables": {name: {"sigma": 1, "length": "500 km"} for name in "uv"}},
    }
    used = hv.analyse(again, output=tmp_path / "again", report=False).summary["departures"]["used"]
    assert max(used[name]["background"]["rms"] for name in "uv") < 0.1
