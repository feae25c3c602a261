"""An analysis doubts itself when it is wrong, and keeps quiet when it is sound."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml

import hybridvar as hv
from tests import scattered

NORTH, EAST = np.arange(45.0, 56), np.arange(4.0, 18)
STATIC = {"variables": {"t2m": {"sigma": 1, "length": "150 km"}}}


def forecast(north=NORTH, east=EAST, **variables):
    variables = variables or {"t2m": (280.0, "K")}
    fields = {
        name: (("lat", "lon"), np.full((len(north), len(east)), value), {"units": units})
        for name, (value, units) in variables.items()
    }
    return xr.Dataset(fields, {"lat": north, "lon": east})


def network(count=120, name="t2m", mean=280.0, sigma=1.0, error=1.0, length=150, seed=0):
    """Reports whose innovations are drawn from the covariance that STATIC assumes, unless told otherwise."""
    rng = np.random.default_rng(seed)
    latitude, longitude = rng.uniform(45, 55, count), rng.uniform(4, 17, count)
    places = scattered.vectors(latitude, longitude)
    covariance = sigma**2 * scattered.correlation(places, places, length) + error**2 * np.eye(count)
    values = rng.multivariate_normal(np.full(count, mean), covariance)
    return scattered.reports(latitude, longitude, values, name, error, station=[f"S{n}" for n in range(count)])


def analyse(reports, background=None, static=STATIC, **options):
    config = {"method": "3dvar", "static": static} | options.pop("config", {})
    background = forecast() if background is None else background
    return hv.analyse(config, background=background, observations=reports, **options)


def shower():
    reports = network(200, "tp", error=0.3)
    rain = 8 * np.exp(-((reports["latitude"] - 50) ** 2) - (reports["longitude"] - 10) ** 2) - 0.5
    return reports.assign(value=np.maximum(rain, 0).round(1)), forecast(tp=(0.0, "mm"))


@pytest.mark.parametrize("seed", range(5))
def test_a_sound_analysis_has_no_doubt_in_spite_of_a_few_gross_errors(seed):
    reports = network(seed=seed)
    reports.loc[:2, "value"] += 25
    assert analyse(reports, strict=True).summary["doubts"] == []


UNCHECKED = {"observations": {"quality_control": False}}
WRONG = {
    "all in Celsius": (lambda values: values - 273.15, {}, "Check their units"),
    "half in Celsius": (lambda values: values - 273.15 * (values.index % 2), {}, "60 of 120 .* Check their units"),
    "another time": (lambda values: values + 6, {"static": STATIC | {"scale": 6}}, "same time"),
    "a third far off": (lambda values: values + 12 * (-1) ** values.index * (values.index % 3 == 0), {}, "40 of 120"),
    "errors too small": (lambda values: 280 + 2.5 * (values - 280), UNCHECKED, "2J/p is .* too small"),
    "errors too large": (lambda values: 280 + 0.3 * (values - 280), {}, "2J/p is .* too large"),
    "no values": (lambda values: values * np.nan, {}, "None of the 120 .* missing_value"),
    "cut short": (lambda values: values, {"solver": {"max_iterations": 2}}, "without converging"),
    "not physical": (lambda values: values + 5000 * (values.index == 0), UNCHECKED, "not physical"),
}


@pytest.mark.parametrize("fault", WRONG)
def test_each_fault_raises_a_doubt_that_names_the_variable(fault):
    spoil, config, cause = WRONG[fault]
    reports = network()
    with pytest.warns(hv.HybridvarWarning, match=cause):
        summary = analyse(reports.assign(value=spoil(reports["value"])), config=config).summary
    assert summary["doubts"] and all("'t2m'" in doubt and doubt in summary["warnings"] for doubt in summary["doubts"])


def test_rejecting_the_largest_values_is_doubted():
    """The checks spare a shower, but cannot know that a tracer comes in patches too."""
    static = {"variables": {"tracer": {"sigma": 0.1, "length": "100 km"}}}
    reports, _ = shower()
    (doubt,) = analyse(reports.assign(variable="tracer"), forecast(tracer=(0.0, "mm")), static).summary["doubts"]
    assert "largest observations of 'tracer'" in doubt


def test_a_strict_command_writes_its_results_and_then_fails(tmp_path, command):
    reports = network()
    reports.assign(value=reports["value"] - 273.15).to_csv(tmp_path / "reports.csv", index=False)
    forecast().to_netcdf(tmp_path / "forecast.nc")
    config = {"method": "3dvar", "static": STATIC, "input": {"background": "forecast.nc"}}
    (tmp_path / "a.yaml").write_text(yaml.safe_dump(config | {"observations": {"files": ["reports.csv"]}}))
    command("analyse", "a.yaml", "--output", "lenient", "--no-report")
    command("analyse", "a.yaml", "--output", "strict", "--strict", code=3)
    (doubt,) = json.loads((tmp_path / "strict/summary.json").read_text())["doubts"]
    page = (tmp_path / "strict/report.html").read_text("utf-8")
    assert page.count(doubt[:23]) == 1 and page.index(doubt[:23]) < page.index("The analysis used")
    with pytest.raises(hv.DoubtfulResult, match="units") as caught:
        hv.analyse(tmp_path / "a.yaml", output=tmp_path / "python", report=False, strict=True)
    assert (caught.value.result.folder / "analysis.nc").exists()


def test_tiny_errors_of_one_variable_do_not_spoil_another():
    background = forecast(t2m=(280.0, "K"), dust=(5.0, "1"))
    static = {"variables": dict.fromkeys(["t2m", "dust"], STATIC["variables"]["t2m"])}
    dust = network(300, "dust", 5, seed=1).assign(error=0.002)
    config = {"solver": {"max_iterations": 150}}
    both = analyse(pd.concat([network(), dust]), background, static, config=config)
    assert scattered.misfit(both.increment["t2m"], analyse(network()).increment["t2m"]) < 1e-2
    assert both.summary["converged"] and "errors of 'dust'" in both.summary["doubts"][0]
    assert not any("t2m" in doubt for doubt in both.summary["doubts"])


WIDE = forecast(np.arange(20.0, 58, 2), np.arange(0.0, 22, 2))
LONG = {"variables": {"t2m": [{"sigma": 1, "length": "200 km"}, {"sigma": 2, "length": "2500 km"}]}}


def test_a_term_that_reaches_far_beyond_the_reports_is_doubted_and_a_reach_ends_it():
    reports, config = network(mean=283), {"analysis_error": True}
    free = analyse(reports, WIDE, LONG, config=config)
    held = analyse(reports, WIDE, LONG | {"reach": "1000 km"}, config=config)
    assert "from every observation" in free.summary["doubts"][0] and held.summary["doubts"] == []
    near, far = {"lat": slice(44, 56), "lon": slice(4, 16)}, {"lat": slice(20, 35)}
    assert scattered.misfit(held.increment["t2m"].sel(near), free.increment["t2m"].sel(near)) < 1e-3
    assert not held.increment["t2m"].sel(far).any()
    np.testing.assert_allclose(held.analysis_error["t2m"].sel(far), np.sqrt(5), rtol=1e-3)


@pytest.mark.long
@pytest.mark.parametrize("share", [1, 0.5])
def test_auto_does_not_explain_away_a_wrong_unit(share):
    reports = network()
    reports["value"] -= 273.15 * (reports.index < share * len(reports))
    result = analyse(reports, static="auto")
    assert abs(result.analysis["t2m"] - 280).max() < 5 and "units" in result.summary["doubts"][0]


@pytest.mark.long
def test_auto_stays_near_its_reports(tmp_path):
    result = analyse(network(mean=283), WIDE, "auto", output=tmp_path, report=False)
    assert abs(result.increment["t2m"].sel(lat=slice(20, 34))).max() < 0.05
    assert result.increment["t2m"].sel(lat=slice(46, 54), lon=slice(6, 16)).mean() > 2
    assert yaml.safe_load((tmp_path / "config.yaml").read_text())["static"]["reach"]


@pytest.mark.long
def test_auto_analyses_a_shower_that_the_forecast_lacks():
    result = analyse(*shower(), "auto")
    assert result.analysis["tp"].max() > 4 and "background_check" not in result.summary["observations"]


@pytest.mark.long
def test_auto_gives_an_average_the_error_that_it_fitted_to_the_averages():
    single = network(40).drop(columns="error")
    copies = pd.concat([single.assign(station=single["station"] + f"-{copy}") for copy in range(8)])
    config = {"observations": {"thinning": {"length": "1 km", "method": "average"}}}
    errors = []
    for reports in single, copies:
        feedback = analyse(reports, static="auto", config=config).feedback
        errors.append(feedback["error_used"][feedback["status"] == "used"].mean().item())
    assert errors[1] == pytest.approx(errors[0], rel=0.05)


@pytest.mark.long
@pytest.mark.parametrize("name", ["PM2.5", "a.length.b", "status"])
def test_a_variable_of_any_name_can_be_fitted_and_set(name):
    def fits(name):
        background, reports = forecast(**{name: (30.0, "ug m-3")}), network(60, name, 31).drop(columns="error")
        keys = [f"static.variables.{name}.sigma", f"observations.errors.{name}"]
        config = {"method": "3dvar", "static": {"variables": {name: STATIC["variables"]["t2m"]}}}
        settings = [f"{keys[0]}=2", f"{keys[1]}=0.5", f"tuning.parameters={json.dumps(keys)}"]
        best = hv.tune(config, background=background, observations=reports, settings=settings).best
        return [*best.values(), *analyse(reports, background, "auto").increment[name].values.ravel()]

    np.testing.assert_allclose(fits(name), fits("dust"))
