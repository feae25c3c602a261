"""Every kind of page, as text and in a notebook."""

import base64
import html
import io
import re
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from PIL import Image

import hybridvar as hv
from hybridvar.report.coast import coastlines
from hybridvar.report.messages import said_once
from hybridvar.report.page import MainMap, Section, encoded, legend_above, page
from hybridvar.report.page import panels as figure_with
from hybridvar.report.verdict import verdict
from tests import small
from tests.cases import Case


def words(folder):
    return html.unescape(re.sub(r"<[^>]*>", "", Path(folder, "report.html").read_text("utf-8")))


def test_the_page_of_an_analysis_says_what_it_is_and_what_was_rejected(tmp_path):
    case = Case("regional")
    case.table["station"] = ["<b>bad</b>", *map(str, range(29))]
    case.table.loc[0, "value"] += 90
    case.ensemble = case.ensemble.assign_coords(time=np.datetime64("2024-03-05T06", "ns"))
    path = case.write(tmp_path, observations={"quality_control": True}, hybrid={"ensemble_scale": 1.5})
    result = hv.analyse(path, output=tmp_path / "out")
    said, text = words(tmp_path / "out"), (tmp_path / "out/report.html").read_text("utf-8")
    for expected in "2024-03-05 06:00 UTC", "ensemble.nc", "reports.csv", "used 29 of 30 reports", "own by 1.5":
        assert expected in said
    assert re.search(r"<b>bad</b>.*far from the background", said) and "<b>bad" not in text
    sheets = MainMap.on(tmp_path / "out/report.html").atlas["sheets"]
    for name in case.ensemble.data_vars:
        of_levels = [sheet for sheet in sheets if sheet["name"] == name]
        assert len(of_levels) == case.ensemble[name][0].size // case.ensemble["sst"][0].size
        assert sum(sheet["isMain"] for sheet in of_levels) == 1
    assert "<table" in (cell := result._repr_html_()) and "data:image/png" in cell


def test_the_coast_passes_through_a_known_cape():
    grid = hv.latitude_longitude(np.arange(30.0, 45), np.arange(-15.0, 0))
    y, x = coastlines(grid)
    assert np.nanmin(np.hypot(30 + y - 37.02, x - 15 + 8.99)) < 0.1  # Cape St Vincent
    assert np.nanmin(np.hypot(30 + y - 40, x - 15 + 13)) > 3  # the open sea


@pytest.mark.parametrize(
    ("changes", "said"),
    [([46], "For run 0, the error in t is 46 % more"), ([5, -20], "run 1, whose error in t is 20 % less")],
)
def test_a_comparison_says_which_way_the_error_went(changes, said):
    rows = [
        {"run": f"run {n}", "change_%": change, "from_%": change - 1, "to_%": change + 1}
        for n, change in enumerate(changes)
    ]
    rows = [entry | {"variable": "t"} for entry in ({"run": "first"}, *rows)]
    assert f"{said} than for first." in verdict({"kind": "comparison", "scores": rows})


def test_a_comparison_judges_by_the_commonest_reports_and_equal_runs_may_differ_by_chance():
    same = {"run": "second", "change_%": 0.0, "from_%": 0.0, "to_%": 0.0}
    rows = [entry | {"variable": name} for name in ("ship t", "temp t") for entry in ({"run": "first"}, same)]
    said = verdict({"kind": "comparison", "background_scores": rows, "commonest": "temp t"})
    assert "error in temp t" in said and "may be chance" in said


def drawn(monkeypatch):
    """Collects the first panel of every figure that a page holds."""
    firsts = []
    monkeypatch.setattr(
        "hybridvar.report.page.encoded", lambda figure: firsts.append(figure.axes[0]) or encoded(figure)
    )
    return firsts


def test_the_coast_moves_with_the_seam_of_a_global_map(tmp_path, monkeypatch):
    globe = xr.Dataset(
        {"h": (("lat", "lon"), np.zeros((19, 36)))}, {"lat": np.arange(-90, 91, 10), "lon": np.arange(0, 360, 10)}
    )
    config, panels = (
        {"method": "3dvar", "static": {"variables": {"h": {"sigma": 1, "length": "1500 km"}}}},
        drawn(monkeypatch),
    )
    hv.single_obs(config, background=globe, variable="h", lat=40, lon=10, output=tmp_path)
    east, north = panels[0].lines[0].get_data()
    assert np.nanmin(np.hypot(north - 37.02, east + 8.99)) < 0.1  # Cape St Vincent


def test_a_notebook_leaves_masked_points_blank(monkeypatch):
    sea = small.field(280, "K")
    sea[:, 0, 0], panels = np.nan, drawn(monkeypatch)
    small.analyse(small.fields(sst=sea), small.rows("sst", 281))._repr_html_()
    assert (shown := panels[0].collections[0].get_array()).min() >= 280 and shown.mask.sum() == 1


UNUSED = "Observations of '{}' are not used: it is not an analysed variable. Choose from: t2m."
COST = "2J/p is {} for the 60 observations of '{}'. Fit the σ."


@pytest.mark.parametrize(
    ("messages", "said"),
    [
        (
            [UNUSED.format("a. b"), "It rains.", UNUSED.format("c"), UNUSED.format("d")],
            [UNUSED.format("a. b', 'c' and 'd"), "It rains."],
        ),
        (
            [COST.format(0.2, "t"), COST.format(7.5, "u")],
            ["2J/p is 0.2 for the 60 observations of 't'; and 7.5 for the 60 observations of 'u'. Fit the σ."],
        ),
        (["hybrid: It's late.", "3dvar: It's late."], ["hybrid and 3dvar: It's late."]),
        (["There is no a/v01.", "There is no a/v02."], ["There is no a/v01 and a/v02."]),
        (["'t' is odd. Try 2.", "'u' is odd. Try 3."], None),  # which number would go with which name?
    ],
)
def test_like_warnings_are_said_once(messages, said):
    assert said_once(messages) == (said or messages)


def test_doubts_come_first_and_notes_last():
    doubt, notes = "The unit is wrong.", [UNUSED.format(name) for name in "abc"]
    summary = {"kind": "check", "checks": [{"name": "gradient", "passed": True}], "versions": {}}
    text = page("Check", summary | {"doubts": [doubt], "warnings": [*notes, doubt]}, [Section("Blank", "")])
    assert text.count(doubt) == 1 and text.count("are not used") == 1 and "Blank" not in text
    assert text.index(doubt) < text.index("checks passed") < text.index("<table") < text.index("are not used")


def test_a_page_shows_the_best_point_before_all_the_points_and_no_blank_column():
    points = [{"a.<b>": 1, "score": 2.0, "interval": None}]
    summary = {"kind": "tuning", "points": points, "best": {"a": 1}, "units": {"a": ""}, "standard_error": {"a": None}}
    text = page("Tuning", summary | {"versions": {}}, [])
    assert text.index("Best point") < text.index("More tables") < text.index("<th>score</th>")
    assert "<th>interval" not in text and "standard error" not in text and "<b>" not in text


def test_an_empty_panel_is_left_out():
    figure, (blank, missing, filled) = figure_with(3)
    blank.axhline(1)
    missing.plot([1, 2], [np.nan, np.nan])
    filled.plot([1, 2], [3, 4])
    assert len(Section.of("", figure, "").picture.tiles) == 1 and figure.axes == [filled]
    assert Section.of("", figure_with(2)[0], "").picture is None


def test_a_label_that_is_wider_than_its_figure_is_whole():
    figure, (panel,) = figure_with(1, width=2)
    panel.plot([1, 2])
    label = panel.set_xlabel("a long label " * 6)
    pixels = np.asarray(Image.open(io.BytesIO(base64.b64decode(encoded(figure).png))))
    assert pixels.shape[1] > label.get_window_extent().width > 400
    assert pixels[:, [0, -1]].min() == 255 and pixels[:, :10].min() < 100 and pixels[:, -15:].min() < 100


@pytest.mark.parametrize("label", ["short", "a long label " * 9])
def test_each_tile_of_a_legend_holds_its_whole_entry(label):
    figure, (panel,) = figure_with(1)
    panel.plot([1, 2], label="hybrid")
    panel.set_xlabel(label)
    legend_above(figure)
    picture = encoded(figure)
    left, top, width, height = picture.tiles[0]
    pixels = np.asarray(Image.open(io.BytesIO(base64.b64decode(picture.png))))
    tile = pixels[top : top + height, left : left + width]
    assert tile.min() < 100 and tile[[0, -1]].min() == 255 and tile[:, -1].min() == 255
