import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hybridvar
from hybridvar.io.fields.identities import wind_pairs
from tests.cases import domain


def true_westerly(grid):
    """A 10 m/s westerly in the grid's components, from the projection's own derivatives."""
    y, x = np.indices(grid.shape).astype(float)
    ahead, behind = grid.place(y, x + 1e-4), grid.place(y, x - 1e-4)
    east = ((ahead["longitude"] - behind["longitude"] + 180) % 360 - 180) * np.cos(np.radians(ahead["latitude"]))
    angle = np.arctan2(ahead["latitude"] - behind["latitude"], east)
    return 10 * np.cos(angle), -10 * np.sin(angle)


def departures(grid, u, v, attrs, y, x, **keys):
    background = grid.template.assign(
        {
            name: (grid.dims, values, (grid.attrs or {}) | stated)
            for name, values, stated in zip("uv", (u, v), attrs, strict=True)
        }
    )
    place = grid.place(np.tile(y, 2), np.tile(x, 2))
    table = pd.DataFrame({"variable": np.repeat(["u", "v"], len(y)), "value": np.repeat([10, 0], len(y)), **place})
    variables = {name: {"sigma": 1, "length": grid.length(2)} for name in "uv"}
    config = {"method": "3dvar", "input": keys, "static": {"variables": variables}}
    return hybridvar.analyse(config, background=background, observations=table.assign(error=1)).feedback.fg_depar.values


CORNERS = np.array([0.0, 0, 8, 8]), np.array([0.0, 11, 0, 11])
GRID = [{"standard_name": "x_wind"}, {"standard_name": "y_wind"}]
EARTH = [{"standard_name": "eastward_wind"}, {"standard_name": "northward_wind"}]


@pytest.mark.parametrize("kind", ["lambert", "stereographic", "mercator", "rotated", "positions", "rotated_positions"])
def test_a_true_westerly_has_no_innovation_in_the_corners(kind):
    grid = domain(kind)
    np.testing.assert_allclose(departures(grid, *true_westerly(grid), GRID, *CORNERS), 0, atol=2e-3)


def test_the_file_or_the_user_says_which_frame_the_wind_is_in():
    grid = domain("lambert")
    turned, plain = true_westerly(grid), (np.full(grid.shape, 10.0), np.zeros(grid.shape))
    flagged = [attrs | {"GRIB_uvRelativeToGrid": 1} for attrs in EARTH]
    for wind, attrs, keys in (plain, EARTH, {}), (turned, flagged, {}), (turned, EARTH, {"winds": "grid"}):
        np.testing.assert_allclose(departures(grid, *wind, attrs, *CORNERS, **keys), 0, atol=2e-3)
    with pytest.warns(hybridvar.HybridvarWarning, match="taken as relative to the grid"):
        assert np.abs(departures(grid, *plain, [{}, {}], *CORNERS)).max() > 2


@pytest.mark.parametrize(
    "name", ["U10", "UGRD_10maboveground", "u_component_of_wind", "x_wind_ml", "eastward_wind", "ua"]
)
def test_the_usual_names_are_paired(name):
    partner = name.replace("east", "north") if "east" in name else {"u": "v", "U": "V", "x": "y"}[name[0]] + name[1:]
    assert wind_pairs(xr.Dataset(dict.fromkeys([name, partner, "uv", "vis"], ("x", [0]))), {}) == {name: partner}


def test_a_wind_across_the_pole_keeps_its_speed():
    grid = domain("stereographic")
    computed = departures(grid, np.full(grid.shape, 7.0), np.zeros(grid.shape), GRID, np.array([3.4]), np.array([5.2]))
    assert np.hypot(10 - computed[0], computed[1]) == pytest.approx(7)
