"""`result.plot`, and the figures of satellites' departures."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure

import hybridvar as hv
from hybridvar.report.raster import Plan, Raster
from hybridvar.report.remote import remote_sections
from hybridvar.report.scales import least_amount, scale_of_values
from tests.report.synthetic import view_of


@pytest.fixture(scope="module")
def result():
    """A globe from 0°E on two levels, with one report at 500 hPa west of Greenwich and two at 850 hPa."""
    coords = {"level": ("level", [500.0, 850], {"units": "hPa"}), "lat": np.arange(-90.0, 91, 5)}
    coords["lon"] = np.arange(0.0, 360, 5)
    values = np.broadcast_to(np.array([250.0, 280])[:, None, None], (2, 37, 72))
    globe = xr.Dataset({"t$_$": (("level", "lat", "lon"), values, {"units": "K"})}, coords)
    places = {"latitude": [50, 40, 45], "longitude": [-10, 15, 0], "pressure": [5e4, 8.5e4, 8.5e4]}
    table = pd.DataFrame(places).assign(variable="t$_$", value=[254, 281, 279], error=1)
    static = {"variables": {"t$_$": {"sigma": 1, "length": "400 km"}}, "vertical_length": 0.05}
    config = {"method": "3dvar", "static": static, "observations": {"quality_control": False}}
    return hv.analyse(config, background=globe, observations=table)


def dots_on(panel):
    return np.concatenate([dots.get_offsets() for dots in panel.collections if isinstance(dots, PathCollection)])


def test_a_plot_is_framed_on_the_reports_of_the_level_with_the_largest_increment(result, tmp_path):
    figure = pickle.loads(pickle.dumps(result)).plot("t$_$")
    analysis, increment = (panel for panel in figure.axes if panel.get_title())
    assert isinstance(figure, Figure) and analysis.get_title().startswith("(a) t$_$ at 500 hPa: analysis")
    assert dots_on(increment).tolist() == [[-10, 50]]
    west, east = increment.get_xlim()
    assert -60 < west < -10 < east < 40
    contours = increment.collections[0]
    assert contours.zmax == pytest.approx(2, abs=0.02)  # half of the innovation, since B = R
    peak = next(path for path in reversed(contours.get_paths()) if len(path))
    assert peak.vertices.mean(axis=0) == pytest.approx([-10, 50], abs=1)

    figure.savefig(tmp_path / "figure.pdf")
    assert b"/Type3" not in (tmp_path / "figure.pdf").read_bytes()
    drawn = figure.get_tightbbox()
    assert (drawn.min >= 0).all() and (drawn.max <= figure.get_size_inches()).all()


def test_a_plot_of_the_second_variable_colours_its_reports():
    coords = {"lat": np.arange(40.0, 60), "lon": np.arange(20.0)}
    forecast = xr.Dataset({name: (tuple(coords), np.zeros((20, 20))) for name in "ab"}, coords)
    table = pd.DataFrame({"latitude": [45, 55], "longitude": [5, 15], "variable": "b", "value": [-1, 1], "error": 1})
    config = {"method": "3dvar", "static": {"variables": {name: {"sigma": 1, "length": "200 km"} for name in "ab"}}}
    panel, _colour_bar = hv.analyse(config, background=forecast, observations=table).plot("b", show="analysis").axes
    (dots,) = (dots for dots in panel.collections if isinstance(dots, PathCollection))
    (cold_red, _, cold_blue, _), (warm_red, _, warm_blue, _) = dots.get_facecolors()
    assert cold_blue > cold_red and warm_red > warm_blue


def test_a_plot_takes_a_level_a_panel_and_the_whole_grid(result):
    panel, _colour_bar = result.plot(level="85000 Pa", show="increment", whole=True).axes
    assert "850 hPa: increment" in panel.get_title() and panel.get_xlim() == (-180, 180)
    assert dots_on(panel).tolist() == [[15, 40], [0, 45]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"variable": "q"}, "'q' is not an analysed variable"),
        ({"level": "high"}, "not a level such as '500 hPa'"),
        ({"level": "1.2.3"}, "not a level"),
        ({"level": "3 km"}, "cannot convert"),
        ({"show": "incremnt"}, "Did you mean 'increment'"),
    ],
)
def test_a_plot_names_what_it_cannot_draw(result, arguments, message):
    with pytest.raises(hv.InputError, match=message):
        result.plot(**arguments)


def test_a_stray_report_does_not_widen_a_frame_across_the_date_line():
    rng = np.random.default_rng(0)
    latitude, longitude = np.meshgrid(np.arange(-80.0, 81, 4), np.arange(0.0, 360, 4))
    mesh = hv.mesh(latitude.ravel(), longitude.ravel())
    plan = Plan.of(mesh, np.r_[rng.uniform(-50, 0, 99), 70], np.r_[rng.uniform(150, 210, 99), 20])
    (west, east), (south, north) = plan.frame
    assert 140 < west % 360 < 152 and 58 < east - west < 70 and -55 < south < -48 and -2 < north < 5
    raster = Raster.of(plan, 100)
    expected = np.sin(np.radians(raster.across)) + raster.up[:, None] / 100
    picture = raster.sample(np.sin(np.radians(mesh.nodes[1])) + mesh.nodes[0] / 100)
    assert np.abs(raster.in_frame(picture - expected)).max() < 0.005


@pytest.mark.parametrize(("units", "millimetre"), [("mm", 1), ("kg m-2", 1), ("m", 1e-3)])
def test_the_scale_of_rain_tells_dry_from_drizzle_beside_a_downpour(units, millimetre):
    space = hv.Space(hv.ring(5), [hv.Variable("tp", units), hv.Variable("t2m", "K")])
    rain = millimetre * np.array([0, 0.05, 0.15, 0.7, 3, 15, 120])
    scale = scale_of_values(rain, least_amount(space, "tp"))
    assert scale.edges / millimetre == pytest.approx([0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 50, 100])
    colours = [scale.colours[int(position)] for position in scale.position(rain)]
    assert colours[:2] == ["#ffffff"] * 2 and len(set(colours)) == 6
    assert least_amount(space, "t2m") is None


def test_radiances_show_a_bias_in_its_channel_and_its_place_in_the_scan():
    channel, position = (values.ravel() for values in np.meshgrid([10, 9, 5], np.tile(np.arange(1, 31), 2)))
    bias = np.where(channel == 9, 0.1 * position, 0)
    columns = {"channel": channel, "scan_position": position, "type": np.full(180, "amsua"), "fg_depar": bias}
    (section,), _ = remote_sections(view_of(180, observed="brightness_temperature", **columns).reports)
    by_channel, by_scan, _ = section.figure.axes
    assert section.title == "Radiances: amsua" and by_scan.get_xlabel() == "scan position"
    assert [label.get_text() for label in by_channel.get_yticklabels()] == ["5", "9", "10"]
    assert by_channel.lines[1].get_xdata() == pytest.approx([0, 1.55, 0])
    np.testing.assert_allclose(by_scan.collections[0].get_array(), np.outer([0, 0.1, 0], np.arange(1, 31)))


def test_occultations_show_their_departures_by_impact_height_as_a_share_of_the_background():
    height = np.linspace(5e3, 35e3, 600)
    background = 0.02 * np.exp(-height / 7e3)
    departure = np.where(height > 20e3, 0.03, -0.01) * background
    columns = {"impact_parameter": 6.38e6 + height, "radius_of_curvature": np.full(600, 6.38e6)}
    view = view_of(600, observed="bending_angle", value=background + departure, fg_depar=departure, **columns)
    (section,), _ = remote_sections(view.reports)
    share, kilometres = section.figure.axes[0].lines[1].get_data()
    assert share == pytest.approx(np.where(kilometres > 20, 3, -1)) and 4 < kilometres.min() < 6
