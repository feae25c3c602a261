"""Every kind of page in headless Chromium, at a laptop's width and at a phone's."""

import io
import runpy
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml
from matplotlib.colors import to_rgb
from PIL import Image

import hybridvar as hv
from hybridvar.report.page import MainMap
from tests.cases import Case
from tests.report.browser import CHROMIUM, LAPTOP, PHONE, browser
from tests.report.synthetic import page_of, view_of
from tests.test_experiments import SMALL_SEA

pytestmark = [pytest.mark.long, pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not installed")]
MAP = ".stage > canvas"
NAME = "</script><img src=x onerror=alert(1)>&amp;{{7*7}}\"'Å"
MODEL = """
import hybridvar as hv
import numpy as np

def build():
    space = hv.Space(hv.latitude_longitude(np.arange(40.0, 60), np.arange(-10.0, 20)), [hv.Variable("t2m", "K")])
    return hv.Model(space, lambda state: 0.9 * state, lambda rng: rng.standard_normal(space.shape), traced=False)
"""


@pytest.fixture(scope="module")
def chromium(tmp_path_factory):
    with browser(tmp_path_factory.mktemp("profile")) as opened:
        yield opened


def runs_on_a_map(folder):
    """A twin and a run on real reports, of one small model, and the packaged routine."""
    (folder / "fading.py").write_text(MODEL)
    rows = [
        {
            "station": f"S{n}",
            "latitude": 42 + n,
            "longitude": 3 * n % 17,
            "value": n % 3,
            "time": f"2024-03-05T{hour:02}",
        }
        for hour in (6, 12)
        for n in range(12)
    ]
    pd.DataFrame(rows).assign(variable="t2m", error=1).to_csv(folder / "real.csv", index=False)
    static = {"variables": {"t2m": {"sigma": 1, "length": "200 km"}}}
    config = {"method": "3dvar", "model": "fading:build", "static": static, "cycling": {"cycles": 2, "spin_up": 0}}
    (folder / "fading.yaml").write_text(yaml.safe_dump(config))
    network = "observations.networks.stations={errors: {t2m: 1}, count: 20}"
    hv.run(folder / "fading.yaml", settings=[network], output=folder / "twin")
    settings = ["cycling.start=2024-03-05T00", f"observations.files=['{folder / 'real.csv'}']"]
    hv.run(folder / "fading.yaml", settings=settings, output=folder / "real")

    for name in "hourly.yaml", "hourly_feed.py":
        (folder / name).write_text(hv.example(name), "utf-8")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "argv", ["feed", "1"])
        runpy.run_path(str(folder / "hourly_feed.py"), run_name="__main__")
    hv.run(folder / "hourly.yaml", settings=[f"static={static}"], output=folder / "routine")


def runs_with_many_parts(folder):
    """A comparison over two seeds, a sweep, a search, and a twin that measures its noise."""
    short = ["cycling.cycles=40", "cycling.spin_up=5"]
    config = yaml.safe_load(hv.example("lorenz96_hybrid"))
    study = {"study": {"runs": {"seeds": {}, "other-seeds": {"hybrid.static_weight": 1}}}}
    hv.run(config | study, settings=[*short, "cycling.seeds=[1, 2]"], output=folder / "paired")
    values = {"hybrid.static_weight": [0.2, 0.5], "perturbations.inflation": [1.06, 1.1]}
    hv.tune(config | {"tuning": {"method": "sweep", "parameters": values}}, settings=short, output=folder / "sweep")
    ranges = {"hybrid.static_weight": {"from": 0.1, "to": 1, "scale": "log"}, "cycling.background": ["control", "mean"]}
    search = {"tuning": {"method": "search", "points": 4, "parameters": ranges}}
    hv.tune(config | search, settings=short, output=folder / "search")
    sea = yaml.safe_load(hv.example("shallow_water")) | {"model": {"name": "shallow_water", "parameters": SMALL_SEA}}
    sea = {key: sea[key] for key in ("model", "observations", "static")} | {"method": "3dvar"}
    cycling = {"cycles": 3, "spin_up": 0, "forecast_cycles": 2, "noise": True}
    hv.run(sea | {"cycling": cycling}, output=folder / "noise")
    page = (folder / "noise" / "report.html").read_text("utf-8")
    assert "<td>h (m/h)</td>" in page and 'alt="Noise"' in page


def every_page(folder, outside_example):
    case = Case("regional", count=60)
    case.table["station"] = [f"S{number}" for number in range(60)]
    path = case.write(folder / "case", observations={"withhold": 0.2})
    hv.analyse(path, settings=["analysis_error=true", "impact=true", "diagnostics=true"], output=folder / "analysis")
    hv.analyse(path, settings=["streaming=true"], output=folder / "streamed")
    hv.single_obs(path, variable="t", lat=50, lon=0, pressure="500 hPa", weights="1,1/2", output=folder / "one")
    hv.tune(path, output=folder / "tuning")
    hv.calibrate(path, output=folder / "calibration")
    hv.check(path, output=folder / "check")
    hv.run(outside_example, settings=["cycling={cycles: 2}"], output=folder / "outside")
    config = yaml.safe_load(hv.example("lorenz96_hybrid")) | {"impact": True}
    config["study"] = {"runs": {"hybrid": {}, "static": {"hybrid.static_weight": 1}}}
    hv.run(config, settings=["cycling.cycles=40", "cycling.spin_up=5"], output=folder / "study")
    runs_with_many_parts(folder)
    hv.compare([folder / "analysis", folder / "streamed"], output=folder / "analyses")
    runs_on_a_map(folder)
    return sorted(path for path in folder.glob("**/report.html") if "cycles" not in path.parts)


def span_of(chromium):
    """The drawn coordinates of the map's left, right, bottom and top."""
    return [float(end) for end in chromium.value(f"document.querySelector('{MAP}').dataset.view").split(",")]


def pixel_of(chromium, longitude, latitude):
    left, top, width, height = chromium.box(MAP)
    west, east, south, north = span_of(chromium)
    return left + width * (longitude - west) / (east - west), top + height * (north - latitude) / (north - south)


def card_of(chromium):
    """The station's name and the cells of its first report, or None if no station is pointed at."""
    cells = "[card.querySelector('b'), ...card.querySelectorAll('tr:nth-child(2) td')].map(cell => cell.textContent)"
    return chromium.value(f"(card => card.hidden ? null : {cells})(document.getElementById('card'))")


def point_at_any_station(chromium):
    """Sweep the map with the pointer, in steps within its reach, until a card shows."""
    return chromium.value(f"""(canvas => {{
      const box = canvas.getBoundingClientRect();
      for (let clientY = box.top; clientY < box.bottom; clientY += 15)
        for (let clientX = box.left; clientX < box.right; clientX += 15) {{
          canvas.dispatchEvent(new PointerEvent("pointermove", {{clientX, clientY}}));
          if (!document.getElementById("card").hidden) return true;
        }}
    }})(document.querySelector("{MAP}"))""")


def test_every_kind_of_page_opens_without_an_error_or_a_request(chromium, tmp_path, outside_example):
    pages, zoomed, pointed = every_page(tmp_path, outside_example), set(), set()
    for page in pages:
        for screen in LAPTOP, PHONE:
            chromium.open(page, screen)
            assert chromium.value("document.querySelector('.verdict').textContent")
            assert chromium.value("document.documentElement.scrollWidth") <= screen["width"], page
            if MainMap.on(page):
                assert chromium.box(MAP)[2] > 0.85 * screen["width"]
                before = span_of(chromium)
                chromium.click("#in")
                assert np.diff(span_of(chromium))[0] == pytest.approx(np.diff(before)[0] / 2), page
                zoomed.add(page.parent.name)
                if point_at_any_station(chromium):
                    assert card_of(chromium)[-1].startswith(("used", "withheld")), page
                    pointed.add(page.parent.name)
            assert not chromium.faults(), page
    assert len(pages) == 24
    assert pointed == {"analysis", "streamed", "outside", "real", "routine"} and zoomed == pointed | {"twin", "noise"}


def test_a_faulty_page_would_be_noticed(chromium, tmp_path):
    for fault in '<img src="missing.png">', "<script>nothing()</script>":
        (tmp_path / "broken.html").write_text(fault)
        chromium.open(tmp_path / "broken.html")
        assert chromium.faults()


@pytest.fixture(scope="module")
def across_greenwich(tmp_path_factory):
    """A globe from 0°E that warms eastwards from 180°W and northwards, with reports in Europe."""
    latitude, longitude = np.arange(-90.0, 91, 5), np.arange(0.0, 360, 5)
    values = 250 + 0.3 * ((longitude + 180) % 360 - 180) + 0.5 * latitude[:, None]
    globe = xr.Dataset({"t2m": (("lat", "lon"), values, {"units": "K"})}, {"lat": latitude, "lon": longitude})
    places = {"station": [NAME, "007", "bad"], "latitude": [50, 40, 60], "longitude": [-10, 15, 5]}
    table = pd.DataFrame(places).assign(variable="t2m", value=[274, 274.5, 330], error=1, type="<i>")
    config = {"method": "3dvar", "static": {"variables": {"t2m": {"sigma": 1, "length": "300 km"}}}}
    result = hv.analyse(config, background=globe, observations=table, output=tmp_path_factory.mktemp("globe"))
    return result.folder / "report.html"


def test_a_mouse_zooms_and_points_and_a_name_stays_text(chromium, across_greenwich):
    chromium.open(across_greenwich)
    west, east, south, north = span_of(chromium)
    assert -90 < west < -10 and 15 < east < 90 and 10 < south < 40 and north > 60
    chromium.click(MAP)
    place = pixel_of(chromium, -10, 50)
    chromium.mouse("Wheel", *place, deltaX=0, deltaY=-250)
    assert np.diff(span_of(chromium))[0] == pytest.approx((east - west) / 2)
    assert pixel_of(chromium, -10, 50) == pytest.approx(place, abs=2)

    chromium.mouse("Moved", *place)
    name, variable, value, before, after, status = card_of(chromium)
    assert (name, variable, value, before, status) == (NAME, "t2m", "274\xa0K", "2", "used")
    assert float(after) == pytest.approx(1, abs=0.02)  # B = R
    assert not chromium.value("document.querySelectorAll('#card img, #card i').length")
    chromium.mouse("Moved", place[0] + 60, place[1])
    assert card_of(chromium) is None

    chromium.click("#find")
    chromium.call("Input.insertText", text="BAD")
    assert card_of(chromium)[::5] == ["bad", "rejected: far from the background"]
    assert not chromium.faults()


def test_fingers_zoom_and_point(chromium, across_greenwich):
    chromium.open(across_greenwich, PHONE)
    x, y = pixel_of(chromium, 15, 40)
    width = np.diff(span_of(chromium))[0]
    chromium.touch("Start", (x - 20, y), (x + 20, y))
    chromium.touch("Move", (x - 60, y), (x + 60, y))
    chromium.touch("End")
    assert np.diff(span_of(chromium))[0] == pytest.approx(width / 3, rel=0.02) and card_of(chromium) is None
    chromium.touch("Start", (x + 8, y))
    chromium.touch("End")
    assert card_of(chromium)[0] == "007" and not chromium.faults()


def test_the_map_has_the_colour_that_its_scale_gives_the_field(chromium, across_greenwich):
    chromium.open(across_greenwich)
    layer = MainMap.on(across_greenwich).atlas["sheets"][0]["layers"][0]
    edges = np.array(layer["edges"], float)
    for longitude, band in (-25, 3), (-2, len(edges) // 2), (25, len(edges) - 3):
        latitude = ((edges[band - 1] + edges[band]) / 2 - 250 - 0.3 * longitude) / 0.5
        x, y = map(round, pixel_of(chromium, longitude, latitude))
        patch = np.asarray(Image.open(io.BytesIO(chromium.screenshot())))[y - 3 : y + 4, x - 3 : x + 4, :3]
        assert np.median(patch, axis=(0, 1)) == pytest.approx(255 * np.array(to_rgb(layer["colours"][band])), abs=2)


def test_a_million_reports_make_a_small_page_that_keeps_the_worst(chromium, tmp_path):
    view = view_of(1_000_000, side=1000)
    (tmp_path / "report.html").write_text(page_of(view), "utf-8")
    assert (tmp_path / "report.html").stat().st_size < 10e6
    feedback = view.reports.feedback
    worst = feedback.isel(obs=int(np.abs(feedback["an_depar"].values).argmax()))
    chromium.open(tmp_path / "report.html")
    assert "of 1,000,000 reports" in chromium.value("document.getElementById('sampled').textContent")
    chromium.click("#find")
    chromium.call("Input.insertText", text=worst["station"].item())
    name, _, _, _, after, _ = card_of(chromium)
    assert name == worst["station"] and float(after.replace("−", "-")) == pytest.approx(
        worst["an_depar"].item(), abs=0.01
    )
    assert not chromium.faults()
