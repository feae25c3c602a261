"""The commands of the manual are run as they stand, and its links and reference are checked."""

import ast
import io
import json
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import tomllib
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml
from markdown_it import MarkdownIt
from PIL import Image
from typer.main import get_command

import hybridvar
from hybridvar.cli import app
from hybridvar.report.page import MainMap
from tests.cycling.test_remote_networks import config_of
from tests.io.observations import radars
from tests.observations.remote.test_features import members
from tests.test_experiments import SMALLER

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = runpy.run_path(str(ROOT / "docs" / "picture.py"))["BLOCK"]
SHORT = "cycling.cycles=2", "cycling.spin_up=0"


def blocks_of(page):
    return list(BLOCK.finditer((ROOT / page).read_text("utf-8")))


def commands_of(block):
    """Yield the words of each of a block's commands, with the file that takes its output, if any."""
    for line in block["text"].replace("\\\n", "").splitlines() if block["language"] == "sh" else ():
        line, _, target = line.partition(" > ")
        yield shlex.split(line, comments=True), "".join(shlex.split(target, comments=True))


def run_script(*arguments):
    """Run a script as `python` would, but in this process, which has compiled much already. Return what it printed."""
    with pytest.MonkeyPatch.context() as patch, redirect_stdout(io.StringIO()) as printed:
        patch.setattr(sys, "argv", list(arguments))
        patch.syspath_prepend(Path.cwd())
        runpy.run_path(str(Path(arguments[0]).absolute()), run_name="__main__")
    return printed.getvalue()


def follow(page, command, *shorter):
    """Save the page's files, and run its commands but those that install. Returns what they printed.

    `shorter` are settings for each command that cycles.
    """
    printed = ""
    for block in blocks_of(page):
        if block["file"]:
            Path(block["file"]).write_text(block["text"], "utf-8")
        for (program, *arguments), target in commands_of(block) if command else ():
            if arguments[0] == "run" or (arguments[0] in ("tune", "single-obs") and "job-" in page):
                arguments += [f"--set={setting}" for setting in shorter]
            if program == "python":
                printed += run_script(*arguments)
            elif program == "hybridvar" and target:
                Path(target).write_text(command(*arguments).stdout, "utf-8")
            elif program == "hybridvar":
                printed += command(*arguments).stdout
    return printed


def reports():
    return {path.parent.name for path in Path("runs").glob("*/report.html")}


def summary_of(run):
    return json.loads(Path("runs", run, "summary.json").read_text("utf-8"))


def has_colours(picture):
    return len(Image.open(picture).getcolors(1 << 24)) > 100


@pytest.mark.long
def test_the_surface_job(command):
    follow("docs/job-surface.md", command)
    summary = summary_of("surface")
    assert summary["analysed"] == ["2024-03-05T02:00", "2024-03-05T03:00"]
    assert [row["station"] for row in summary["excluded"]] == ["S007"]
    assert not summary_of("surface/cycles/20240305T0000")["doubts"]
    (private,) = json.loads(Path("runs/surface/bias.json").read_text("utf-8"))["biases"]
    assert private["coefficients"] == pytest.approx([1], abs=0.1)  # K, as planted
    rain = xr.load_dataset("runs/surface/cycles/20240305T0300/analysis.nc")["tp"]
    shower, between = (rain.sel(latitude=59, longitude=east, method="nearest") for east in (14.4, 12.4))
    assert shower > 3 and between < 0.1 and has_colours("surface.png")


@pytest.mark.long
def test_the_regional_job(command):
    errors = re.findall(r"the RMS error goes from (\S+) to (\S+)", follow("docs/job-regional.md", command))
    assert [float(after) < float(before) for before, after in errors] == [True] * 4
    summary = summary_of("regional")
    assert len(summary["departures"]["used"]) == 4 and not summary["warnings"]
    before, after = (xr.load_dataset(path) for path in ("data/regional/wrfinput_d01", "runs/regional/analysis.nc"))
    assert {name: field.dims for name, field in before.items()} == {name: field.dims for name, field in after.items()}
    assert MainMap.on(Path("runs/regional/report.html")).atlas["sheets"][0]["name"] != "PSFC"  # which nothing senses
    assert not before["PH"].equals(after["PH"]) and has_colours("regional.png")


@pytest.mark.long
def test_the_ocean_job(command):
    follow("docs/job-ocean.md", command)
    summary = summary_of("ocean")
    withheld = summary["departures"]["withheld"].values()
    assert [fit["analysis"]["rms"] < fit["background"]["rms"] / 2 for fit in withheld] == [True] * 2
    assert summary["observations"]["flagged"] == 13 and has_colours("ocean.png")
    sheets = MainMap.on(Path("runs/ocean/report.html")).atlas["sheets"]
    assert {sheet["name"] for sheet in sheets if sum(sheet["counts"])} == {"thetao", "so"}  # the floats are on the maps
    page = Path("runs/ocean/report.html").read_text("utf-8")
    assert re.search(r">depth</th>", page) and not re.search(r"\d 1e-3", page)


@pytest.mark.long
def test_the_twin_job(command):
    follow("docs/job-twin.md", command, "cycling.cycles=80", "cycling.spin_up=40", "cycling.seeds=[1, 2]")
    scores = summary_of("twin")["scores"]
    assert [row["run"] for row in scores if (row["change_%"] or 0) < -20] == ["letkf", "hybrid"]
    assert "analysis RMSE" in Path("figures/error-by-seed.svg").read_text("utf-8")
    assert len({row["score"] for row in summary_of("letkf-tuning")["points"]}) == 3
    weights = [row for row in summary_of("twin")["differences"] if row["setting"] == "hybrid.static_weight"]
    assert [(row["value"], row["in_the_first_run"]) for row in weights] == [(0.2, None)]  # 3D-Var has no weight


@pytest.mark.long
def test_the_hybrid_job(command):
    follow("docs/job-hybrid.md", command, *SHORT)
    assert reports() == {"jets", "jets-single-obs", "jets-tuning", "tuned", "untuned", "comparison"}
    increments = summary_of("jets-single-obs")["single_obs"]
    assert [row["obtained"] for row in increments] == pytest.approx([row["expected"] for row in increments], rel=1e-3)
    assert len({row["score"] for row in summary_of("jets-tuning")["points"]}) == 6


def test_the_example_of_the_building_blocks(command):
    assert len(re.findall(r"Array\(-?0\.\d+", follow("docs/blocks.md", command))) == 2


@pytest.mark.long
def test_the_readme(command, data):
    Path("forecast.grib").symlink_to(data / "grids/t2m_grib.grib")
    Path("synop.bufr").symlink_to(data / "observations/obs_3day.bufr")
    printed = follow("README.md", command)
    assert "635" in printed and "Fitted by auto" in printed and reports() == {"analysis", "uwme"}
    assert "no observation matches" not in Path("runs/analysis/summary.json").read_text()


@pytest.mark.long
def test_argos_profiles_draw_an_ocean_to_them(command, data):
    for path in *data.glob("meshes/*fesom*"), *data.glob("ocean/*_001.nc"):
        Path(path.name).symlink_to(path)
    follow("docs/ocean.md", command)
    floats = xr.load_dataset("runs/argo/feedback.nc").to_dataframe().query("variable == 'sea_water_temperature'")
    assert floats["status"].tolist() == ["used"] * 168
    assert floats["an_depar"].abs().mean() < floats["fg_depar"].abs().mean() / 10
    default = np.interp(floats["depth"], [0, 100, 500, 1000, 2000], [0.5, 0.8, 0.4, 0.2, 0.1])
    np.testing.assert_allclose(floats["error_used"], np.hypot(default, floats["measurement_error"].fillna(0)))
    far_below = xr.load_dataset("runs/argo/increment.nc")["temp"].sel(nz1=slice(2500, None))
    assert abs(far_below).max() < 0.01


# The pages above have tests of their own. Any other with a command is run below, as soon as it is written.
TESTED = "README", "blocks", "ocean", "job-surface", "job-regional", "job-ocean", "job-twin", "job-hybrid"
OTHERS = [
    page.stem
    for page in PAGES
    if page.stem not in TESTED and any(block["language"] == "sh" for block in blocks_of(page))
]


@pytest.mark.long
@pytest.mark.parametrize("name", OTHERS)
def test_the_commands_of_the_other_pages(name, command, request):
    if name in ("grids", "interface", "real-weather"):
        data = request.getfixturevalue("data")
    if name == "real-weather":
        pytest.importorskip("jcm")
    if name == "interface":
        for example in "era5.yaml", "prepare_era5.py":
            Path(example).write_text(hybridvar.example(example), "utf-8")
        run_script("prepare_era5.py")
        Path("vobs2019021800").symlink_to(data / "february_2019/vobs2019021800")
        stand_in().isel(time=0, member=0, drop=True)[["t2m"]].to_netcdf("forecast.nc")
    assert follow(f"docs/{name}.md", command, *SHORT) and reports()


# Files that no command of their page uses, with the module of the test that runs them.
RUN_ELSEWHERE = dict.fromkeys(("plain.py", "emulator.py"), "tests/cycling/test_python_models.py")


def blocks_that_nothing_runs(text):
    """Return the code blocks that are neither commands, nor files that a later block uses, nor fragments."""
    found = list(BLOCK.finditer(text))
    is_run = {}
    for number, block in enumerate(found):
        if block["file"] in RUN_ELSEWHERE:
            is_used = f'run_path("{block["file"]}")' in (ROOT / RUN_ELSEWHERE[block["file"]]).read_text("utf-8")
        elif block["file"]:
            use = rf"{re.escape(block['file'])}|\b{Path(block['file']).stem}:\w"
            is_used = any(re.search(use, later["text"]) for later in found[number + 1 :] if is_followed(later))
        elif block["language"] == "sh":
            is_used = all(words[0] in ("hybridvar", "python", "pip", "make") for words, _ in commands_of(block))
        elif block["language"] == "text":  # which is a diagram or some output, and may hide no command
            is_used = not re.search(r"^\W*(hybridvar|python|pip|make) ", block["text"], re.MULTILINE)
        else:
            is_used = block["language"] in ("yaml", "python")
        is_run[block["text"]] = is_used
    code = [token.content for token in MarkdownIt().parse(text) if token.type in ("fence", "code_block")]
    return [content for content in code if not is_run.get(content)]


def is_followed(block):
    return block["file"] or block["language"] == "sh"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_every_code_block_is_run(page):
    assert not blocks_that_nothing_runs(page.read_text("utf-8"))


@pytest.mark.parametrize(
    "text",
    [
        "```\nhybridvar run a.yaml\n```\n",
        "```bash\nhybridvar run a.yaml\n```\n",
        "```text\n$ hybridvar run a.yaml\n```\n",
        "```sh\ncp a b\n```\n",
        "Run:\n\n    hybridvar run a.yaml\n",
        "Save this as `a.py`:\n\n```python\nprint(1)\n```\n",
    ],
)
def test_a_block_that_nothing_runs_would_be_noticed(text):
    assert blocks_that_nothing_runs(text)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_installs_benchmarks_and_commands_within_sentences_name_what_exists(page):
    text = page.read_text("utf-8")
    targets = re.findall(r"^([\w-]+):", (ROOT / "Makefile").read_text("utf-8"), re.MULTILINE)
    assert set(re.findall(r"(?:`|^)make ([\w-]+)(?=`|  |$)", text, re.MULTILINE)) <= set(targets)
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["optional-dependencies"]
    for names in re.findall(r"pip install \S*\[(.*?)\]", text):
        assert set(names.split(",")) <= set(extras)
    for script in re.findall(r"`(?:python |hybridvar run )?((?:benchmarks|experiments)/[\w.]+\.(?:py|yaml))", text):
        source = (ROOT / script).read_text("utf-8")
        assert ast.parse(source) if script.endswith(".py") else yaml.safe_load(source)
    for name, rest in re.findall(r"`hybridvar ([a-z-]+)([^`]*)`", text):
        options = {option for parameter in get_command(app).commands[name].params for option in parameter.opts}
        assert set(re.findall(r"--[\w-]+", rest)) <= options
        if name == "example" and (example := re.match(r" ([a-z][\w.]+)", rest)):
            assert hybridvar.example(example[1])


def stand_in():
    """An ensemble that has whatever the manual's fragments name."""
    rng, times = np.random.default_rng(0), pd.date_range("2019-02-17T21", periods=3, freq="3h")
    coords = {"time": times, "lat": np.arange(58.0, 64), "lon": np.arange(10.0, 20)}
    coords |= {"level": ("level", [850.0, 500.0, 300.0], {"units": "hPa"})}
    coords |= {"depth": ("depth", [5.0, 200.0], {"units": "m", "positive": "down"})}

    def field(mean, spread, units, *levels):
        shape = 3, 4, *(len(coords[level][1]) for level in levels), 6, 10
        return ("time", "member", *levels, "lat", "lon"), mean + spread * rng.standard_normal(shape), {"units": units}

    fields = {"t2m": field(275, 1, "K"), "t": field(260, 1, "K", "level"), "q": field(2e-3, 1e-4, "kg kg-1", "level")}
    fields["orog"] = ("lat", "lon"), rng.uniform(0, 500, (6, 10)), {"units": "m", "standard_name": "surface_altitude"}
    return xr.Dataset(
        fields | {"lsm": (("lat", "lon"), rng.uniform(0, 1, (6, 10))), "temp": field(280, 1, "K", "depth")}, coords
    )


FRAGMENTS = [
    pytest.param(block["language"], block["text"], id=f"{page.stem}-{number}")
    for page in PAGES
    for number, block in enumerate(blocks_of(page))
    if block["language"] in ("yaml", "python") and not block["file"]
]
MINE = """
import hybridvar as hv
dew_point = lambda t, q: t - 1e3 * q
sounder = lambda t, q: t - 1e3 * q
blend = lambda background, members, floor: (1, floor / (floor + members.var(axis=0)))
space = hv.Space(hv.latitude_longitude([55.0, 60, 65], [5.0, 15, 25]), [hv.Variable("t2m", "K")])
build = lambda: hv.Model(space, lambda state: state, lambda rng: 275 + rng.standard_normal(space.shape), settle=1)
"""


def follow_in_a_limited_area(keys, short):
    """Run a fragment in a small limited_area. One that names a program or a file must get as far as missing it."""
    config = yaml.safe_load(hybridvar.example("limited_area"))
    config["model"] = {"name": "limited_area", "parameters": SMALLER["limited_area"]}
    cycling = config["cycling"] | keys.get("cycling", {})
    if "forecast" in keys:
        with pytest.raises(hybridvar.InputError, match="model' is not a program"):
            hybridvar.run(keys | {"input": {"ensemble": "members.nc"}, "observations": {"files": "reports.csv"}})
    elif "file" in keys.get("host", {}):
        real = {"observations": {"files": "reports.csv"}, "cycling": cycling | {"start": "2019-02-17T00"}}
        with pytest.raises(hybridvar.InputError, match=r"host.file: .*trajectory.nc"):
            hybridvar.run(config | keys | real)
    else:
        assert hybridvar.run(config | keys | {"cycling": cycling}, settings=short, report=False).summary["rmse"]


def follow_with_satellites(keys):
    """Analyse two channels of AMSU-A and some satellite winds, of which a fragment may exclude a part."""
    ensemble = members()
    places = pd.DataFrame({"latitude": [50.5, 52.5, 51.5], "longitude": [5.5, 6.0, 8.5], "scan_position": [3, 9, 15]})
    radiances = places.merge(pd.DataFrame({"channel": [3, 7]}), how="cross")
    radiances = radiances.assign(variable="brightness_temperature", instrument="amsua", zenith_angle=20)
    radiances = radiances.assign(emissivity=0.9, skin_temperature=288, value=1.0, error=1.0)
    winds = places.assign(variable="u", pressure=5e4, value=1.0, error=2.0, type="satwind")
    winds["wind_method"] = ["infrared", "infrared", "clear water vapour"]
    table = pd.concat([radiances, winds], ignore_index=True)
    fields = hybridvar.from_dataset(ensemble)
    table["value"] = np.asarray(hybridvar.locate(fields, table)(fields.background)) + 0.3
    table.to_csv("amsua.csv", index=False)
    config = {"static": {"variables": {name: {"sigma": 1, "length": "100 km"} for name in "tuv"}}}
    config["localization"] = {"length": "300 km"}
    observations = {"files": ["amsua.csv"]} | keys["observations"]
    counts = hybridvar.analyse(config | {"observations": observations}, ensemble=ensemble).summary["observations"]
    assert counts["used"] >= 5 and bool(counts.get("excluded")) == ("exclude" in observations)


def follow_with_a_radar(keys):
    """Analyse one sweep of light rain and weak winds, with members that have some of both."""
    ensemble = members().assign_coords(lat=np.linspace(59.5, 60.5, 8), lon=np.linspace(9, 11, 8))
    ensemble["qr"] = (ensemble["q"] / 50).assign_attrs(units="kg kg-1")
    for name in "uv":
        ensemble[name] = (ensemble[name] - ensemble[name].mean("member")).assign_attrs(units="m s-1")
    for folder in "members", "volumes":
        Path(folder).mkdir()
    ensemble.to_netcdf("members/all.nc")
    sweep = np.zeros((radars.RAYS, radars.GATES))
    radars.odim(Path("volumes/radar.h5"), {"VRADH": sweep + 2, "DBZH": sweep + 25}, elevation=8.0, NI=48.0)
    reports = hybridvar.analyse(keys).feedback.to_dataframe()
    assert set(reports.query("status == 'used'")["variable"]) == {"radial_wind", "reflectivity"}


@pytest.mark.long
@pytest.mark.parametrize(("language", "text"), FRAGMENTS)
def test_a_fragment_runs_once_it_is_completed(language, text, command, request):
    rng, name = np.random.default_rng(0), "temp" if "temp:" in text else "t2m"
    ensemble = stand_in()[[name] if name == "temp" else ["t2m", "t", "q", "orog", "lsm"]]
    table = pd.DataFrame({"latitude": rng.uniform(58, 63, 40), "longitude": rng.uniform(10, 19, 40), "variable": name})
    table = table.assign(value=275 + 5 * (name == "temp") + rng.standard_normal(40), error=1, depth=50, type="temp")
    table = table.assign(station=[f"0{1001 + number}" for number in range(39)] + ["02974"]).drop(
        columns=["depth"] * (name != "temp")
    )
    if "tp:" in text:
        ensemble["tp"] = ((ensemble["t2m"] - 275).clip(0) ** 2).assign_attrs(units="mm")
        table = pd.concat([table, table.assign(variable="tp", value=(table["value"] - 275).clip(0) ** 2)])
    if "sigma_map" in text:
        ensemble["sigma_map"] = 1 + ensemble["lsm"]
        ensemble["lsm"].rename("weight_map").to_netcdf("maps.nc")
    ensemble.isel(time=slice(None) if "time_shift" in text else 1).to_netcdf("members.nc")
    table.to_csv("reports.csv", index=False)
    Path("mine.py").write_text(MINE)
    config = {"static": {"variables": {name: {"sigma": 1, "length": "150 km"}}}, "localization": {"length": "300 km"}}
    if language == "python":
        if "odb" in text:
            Path("odb").mkdir()
            for member in "12":
                shutil.copy(request.getfixturevalue("data") / "observations/example.odb", f"odb/member{member}.odb")
        return exec(text, {"hybridvar": hybridvar, "config": config, "dataset": ensemble.isel(time=1), "table": table})
    keys, short = yaml.safe_load(text), ["cycling.cycles=2", "cycling.spin_up=0", "cycling.forecast_cycles=1"]
    if "limited-area" in request.node.name:
        follow_in_a_limited_area(keys, short)
    elif "radar" in keys.get("observations", {}):
        follow_with_a_radar(keys)
    elif (
        re.search("by: channel, predictors: .scan_position|instrument: amsua, channel|wind_method", text)
        and "orbit" not in text
    ):
        follow_with_satellites(keys)
    elif "study" in keys:
        config = yaml.safe_load(hybridvar.example("hirlam_study")) | {
            "model": {"name": "atmosphere", "parameters": SMALLER["atmosphere"]}
        }
        assert hybridvar.run(
            config | keys, settings=[*short, "calibration.cycles=2", "cycling.members=4"], report=False
        ).runs
    elif keys.get("model") == "mine:build":
        Path("reports").mkdir()
        table.to_csv("reports/vobs2019021700", index=False)
        assert hybridvar.run(config | keys, settings=[*short, "cycling.initial_error=0.3"]).summary["verification"]
    elif "placement: orbit" in text:
        networks = keys["observations"]["networks"]
        departures = hybridvar.run(config_of(networks, {"initial_error": 0.1})).summary["departures"]
        assert all(any(group.startswith(network) for group in departures) for network in networks)
    elif "model" in keys or "networks" in keys.get("observations", {}):
        example = "lorenz96_hybrid" if "model" in keys else "shallow_water"
        assert hybridvar.run(yaml.safe_load(hybridvar.example(example)) | keys, settings=short).summary["rmse"]
    elif "calibration" in keys:
        assert hybridvar.calibrate(keys, ensemble="members.nc").summary["samples"]
    else:
        assert hybridvar.analyse(config | keys, ensemble="members.nc", observations="reports.csv").summary[
            "observations"
        ]["used"]


def test_the_site_builds_with_its_links_and_equations(tmp_path):
    subprocess.run([sys.executable, "-m", "mkdocs", "build", "--site-dir", tmp_path], cwd=ROOT, check=True)
    for page in PAGES[1:]:
        built = (tmp_path / f"{page.stem}.html").read_text("utf-8")
        assert built.count("<math") == page.read_text("utf-8").count("$$") / 2 and "$$" not in built
        assert "\\" not in "".join(re.findall("<math.*?</math>", built)), "a command that MathML lacks"


@pytest.mark.long
def test_the_demo_in_miniature(command):
    recipe = subprocess.run(["make", "--dry-run", "demo"], cwd=ROOT, check=True, capture_output=True, text=True).stdout
    sea = "{name: shallow_water, parameters: {nx: 16, ny: 16, jet_pairs: 1, jet_speed: 60}}"
    smaller = [f"--set=model={sea}", "--set=cycling.cycles=4", "--set=cycling.spin_up=0", "--no-report"]
    for line in recipe.replace("\\\n", "").splitlines():
        if line.startswith(".venv/bin/hybridvar"):
            words = [ROOT / word if word.startswith("experiments/") else word for word in shlex.split(line)[1:]]
            command(*words, *(smaller if words[0] == "run" else ()))
    page = Path("runs/demo/report.html").read_text("utf-8")
    assert "Paired differences" in page and all(f"<td>{name}</td>" in page for name in ("3dvar", "letkf", "hybrid"))


def test_the_reference_is_that_of_the_schema():
    reference = runpy.run_path(str(ROOT / "docs" / "reference.py"))
    assert reference["page"]() == reference["PAGE"].read_text("utf-8"), "run 'make docs'"
    assert reference["quantities_page"]() == reference["QUANTITIES"].read_text("utf-8"), "run 'make docs'"
    assert reference["python_page"]() == reference["PYTHON"].read_text("utf-8"), "run 'make docs'"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles], file
