"""Every kind of page, in a browser and in a notebook."""

import html
import os
import re
import shutil
import subprocess
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import yaml

import hybridvar as hv
from hybridvar.report.coast import coastlines
from hybridvar.report.page import encoded
from hybridvar.report.verdict import verdict
from tests import small
from tests.cases import Case

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)


def words(folder):
    return html.unescape(re.sub(r"<[^>]*>", "", Path(folder, "report.html").read_text("utf-8")))


def test_the_page_of_an_analysis_says_what_it_is_and_what_was_rejected(tmp_path):
    case = Case("regional")
    case.table["station"] = ["<b>bad</b>", *map(str, range(29))]
    case.table.loc[0, "value"] += 90
    case.ensemble = case.ensemble.assign_coords(time=np.datetime64("2024-03-05T06", "ns"))
    path = case.write(tmp_path, observations={"quality_control": True}, hybrid={"ensemble_scale": 1.5})
    result = hv.analyse(path, output=tmp_path / "out")
    said, page = words(tmp_path / "out"), (tmp_path / "out/report.html").read_text("utf-8")
    for expected in "2024-03-05 06:00 UTC", "ensemble.nc", "reports.csv", "used 29 of 30 reports", "own by 1.5":
        assert expected in said
    assert re.search(r"<b>bad</b>.*far from the background", said) and "<b>bad" not in page
    assert page.count('type="radio"') == 6 and page.count(" checked>") == 2
    assert "<table" in (cell := result._repr_html_()) and "data:image/png" in cell


def test_the_coast_passes_through_a_known_cape():
    grid = hv.latitude_longitude(np.arange(30.0, 45), np.arange(-15.0, 0))
    y, x = coastlines(grid)
    assert np.nanmin(np.hypot(30 + y - 37.02, x - 15 + 8.99)) < 0.1  # Cape St Vincent
    assert np.nanmin(np.hypot(30 + y - 40, x - 15 + 13)) > 3  # the open sea


def every_page(folder, outside_example):
    path = Case("regional", count=60).write(folder / "case", observations={"withhold": 0.2})
    hv.analyse(path, settings=["analysis_error=true", "impact=true", "diagnostics=true"], output=folder / "analysis")
    hv.analyse(path, settings=["streaming=true"], output=folder / "streamed")
    hv.single_obs(path, variable="t", lat=50, lon=0, pressure="500 hPa", weights="1,1/2", output=folder / "one")
    hv.tune(path, output=folder / "tuning")
    hv.calibrate(path, output=folder / "calibration")
    hv.check(path, output=folder / "check")
    hv.run(outside_example, settings=["cycling={cycles: 2}"], output=folder / "outside")
    config = yaml.safe_load(hv.example("lorenz96_hirlam")) | {"impact": True}
    config["study"] = {"runs": {"hybrid": {}, "static": {"hybrid.static_weight": 1}}}
    hv.run(config, settings=["cycling.cycles=40", "cycling.spin_up=5"], output=folder / "study")
    return sorted(path.relative_to(folder) for path in folder.glob("**/report.html") if "cycles" not in path.parts)


@pytest.mark.long
@pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not installed")
def test_every_kind_of_page_opens_without_an_error_or_a_request(tmp_path, outside_example):
    pages, asked = every_page(tmp_path, outside_example), []

    class Handler(SimpleHTTPRequestHandler):
        def end_headers(self):  # whatever else a page tries to load is refused, which the console then shows
            self.send_header("Content-Security-Policy", "default-src 'none'; img-src data:; style-src 'unsafe-inline'")
            super().end_headers()

        def log_message(self, *_):
            asked.append(self.path)

    (tmp_path / "broken.html").write_text('<img src="missing.png">')
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        flags = ["--headless", "--enable-logging=stderr", "--disable-background-networking", "--dump-dom"]
        flags += [f"--user-data-dir={tmp_path / 'profile'}", *["--no-sandbox"] * (os.geteuid() == 0)]
        for page in [*pages, "broken.html"]:
            asked.clear()
            address = f"http://127.0.0.1:{server.server_port}/{page}"
            shown = subprocess.run([CHROMIUM, *flags, address], capture_output=True, text=True, timeout=60, check=True)
            assert ("CONSOLE" in shown.stderr) == (page == "broken.html"), shown.stderr
            assert page == "broken.html" or (asked == [f"/{page}"] and re.search('class="verdict">\\w', shown.stdout))
        server.shutdown()
    assert len(pages) == 10


@pytest.mark.parametrize(
    ("changes", "said"),
    [([46], "For run 0, the error in t is 46 % more"), ([5, -20], "run 1, whose error in t is 20 % less")],
)
def test_a_comparison_says_which_way_the_error_went(changes, said):
    rows = [{"run": f"run {n}", "change_%": own, "from_%": own - 1, "to_%": own + 1} for n, own in enumerate(changes)]
    rows = [own | {"variable": "t"} for own in ({"run": "first"}, *rows)]
    assert f"{said} than for first." in verdict({"kind": "comparison", "scores": rows})


def test_a_comparison_judges_by_the_commonest_reports_and_equal_runs_may_differ_by_chance():
    same = {"run": "second", "change_%": 0.0, "from_%": 0.0, "to_%": 0.0}
    rows = [own | {"variable": name} for name in ("ship t", "temp t") for own in ({"run": "first"}, same)]
    said = verdict({"kind": "comparison", "background_scores": rows, "commonest": "temp t"})
    assert "error in temp t" in said and "may be chance" in said


def drawn(monkeypatch):
    """Collects the first panel of every figure that a page holds."""
    panels = []
    monkeypatch.setattr(
        "hybridvar.report.page.encoded", lambda figure: panels.append(figure.axes[0]) or encoded(figure)
    )
    return panels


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
