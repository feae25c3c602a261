"""`auto` on rain, against a truth that is known."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import yaml

import hybridvar as hv
from tests import scattered as s

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore::hybridvar.HybridvarWarning")]
SIMULATION = runpy.run_path(str(Path(__file__).parents[2] / "experiments" / "prepare_radar.py"))
AUTO = {"method": "3dvar", "static": "auto"}
GAUGES = SIMULATION["gauges"]()


def radar_at_points():
    """On half of the radar's rows and columns, as a list of points, whose roots cost least."""
    radar = SIMULATION["radar"]().isel(latitude=slice(None, None, 2), longitude=slice(None, None, 2))
    return radar.stack(cell=("latitude", "longitude")).reset_index("cell")


def test_the_radar_is_scaled_a_missed_shower_is_drawn_and_dry_ground_stays_dry(tmp_path):
    radar = radar_at_points()
    result = hv.analyse(AUTO, background=radar, observations=GAUGES, output=tmp_path, report=False)
    stored = yaml.safe_load((tmp_path / "config.yaml").read_text())
    assert stored["transform"]["tp"]["box_cox"] == 0.5 and not result.summary["doubts"]
    terms = stored["static"]["variables"]["tp"]
    assert sorted((term["shape"], term["proportional"]) for term in terms) == [
        ("exponential", False),
        ("exponential", True),
    ]

    places = radar["latitude"].values, radar["longitude"].values
    band, shower, analysis = SIMULATION["band"](*places), SIMULATION["shower"](*places), result.analysis["tp"].values
    assert np.linalg.norm((analysis - band)[band > 0]) < 0.4 * np.linalg.norm(radar["tp"].values - band)
    assert analysis[shower > 6].mean() > 0.6 * shower[shower > 6].mean()
    wet = s.vectors(*places)[band + shower > 0]
    to_rain = s.RADIUS * np.linalg.norm(s.vectors(*places)[:, None] - wet, axis=-1).min(axis=1)
    assert (to_rain > 30).sum() > 150 and analysis[to_rain > 30].max() < 0.05

    again = hv.analyse(stored | {"output": None}, background=radar, observations=GAUGES)
    np.testing.assert_array_equal(again.analysis["tp"], analysis)


def test_a_dry_hour_stays_exactly_dry():
    result = hv.analyse(AUTO, background=xr.zeros_like(radar_at_points()), observations=GAUGES.assign(value=0.0))
    assert not result.analysis["tp"].any()


@pytest.mark.parametrize("keys", [{"transform": "none"}, {"observations": {"errors": {"tp": 0.5}}}])
def test_no_transform_is_chosen_against_the_configuration(keys, tmp_path):
    hv.analyse(AUTO | keys, background=radar_at_points(), observations=GAUGES[:20], output=tmp_path, report=False)
    assert yaml.safe_load((tmp_path / "config.yaml").read_text())["transform"] in ("none", None)
