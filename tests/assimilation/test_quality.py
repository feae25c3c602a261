"""Analysis error, influence, impact, the ensemble of analyses and the simplified EKF, against dense algebra."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml

import hybridvar as hv
from hybridvar import InputError
from hybridvar.assimilation import uncertainty
from hybridvar.filters.base import CycleContext
from tests.cases import Case, misfit
from tests.marks import long

ASSESS = {"analysis_error": True, "impact": True}
EXPERIMENTS = Path(__file__).parents[2] / "experiments"


def dense(covariance, operator, innovation, error, withheld):
    """The analysis error, and each used report's influence, leave-one-out departure and impact."""
    (used, d, r), checked = (values[~withheld] for values in (operator, innovation, error)), operator[withheld]
    total = used @ covariance @ used.T + np.diag(r**2)
    gain = covariance @ used.T @ np.linalg.inv(total)
    left_out = []
    for row in range(len(d)):
        rest = np.arange(len(d)) != row
        left_out.append(d[row] - total[row, rest] @ np.linalg.solve(total[np.ix_(rest, rest)], d[rest]))
    before, after = innovation[withheld], innovation[withheld] - checked @ gain @ d
    impact = d * (gain.T @ checked.T @ (-(before + after) / error[withheld] ** 2))
    return np.sqrt(np.diag(covariance - gain @ used @ covariance)), np.diag(used @ gain), np.array(left_out), impact


def assert_dense(result, field, expected, withheld):
    assert misfit(field, expected[0]) < 5e-3
    for name, dense_values in zip(("influence", "loo_depar", "impact"), expected[1:], strict=True):
        assert (
            misfit(result.feedback[name].values[~withheld], dense_values) < 5e-3
            and result.feedback[name][withheld].isnull().all()
        )
    summary = result.summary
    assert summary["dfs"] == pytest.approx(expected[1].sum(), rel=5e-3) == sum(summary["dfs_by_type"].values())
    assert summary["impact"]["estimated"] == pytest.approx(summary["impact"]["actual"], rel=1e-3)
    assert summary["impact"]["actual"] == pytest.approx(expected[3].sum(), rel=5e-3)


def withholding(case):
    case.table["fold"] = np.arange(len(case.table)) % 4
    return (case.table["fold"] == 0).to_numpy()


@pytest.mark.parametrize("kind", ["ring", *long("sphere")])
def test_every_measure_equals_dense_algebra(kind, tmp_path):
    withheld = withholding(case := Case(kind, count=40))
    result = case.analyse(case.config(observations={"withhold": {"fold": 0}}, **ASSESS), output=tmp_path)
    expected = dense(case.hybrid_covariance(), case.H, case.innovation, case.error, withheld)
    assert_dense(result, case.flat(xr.load_dataset(tmp_path / "analysis_error.nc")), expected, withheld)
    assert (
        result.summary["analysis_error"]["draws"] == 0
        and "Most harmful stations" in (tmp_path / "report.html").read_text()
    )


def test_they_do_on_a_mesh():
    rng = np.random.default_rng(0)
    north, east, members = rng.uniform(50, 60, 150), rng.uniform(0, 20, 150), rng.standard_normal((5, 150))
    ensemble = xr.Dataset(
        {"h": (("member", "cell"), members)}, {"latitude": ("cell", north), "longitude": ("cell", east)}
    )
    phi, lam = np.radians([north, east])
    places = 6371 * np.column_stack([np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)])
    square, d = np.sum((places[:, None] - places) ** 2, axis=-1), rng.standard_normal(40)
    covariance = (np.exp(-square / 2 / 150**2) + np.exp(-square / 2 / 300**2) * np.cov(members.T)) / 2
    table = pd.DataFrame({"variable": "h", "latitude": north[:40], "longitude": east[:40], "fold": np.arange(40) % 4})
    config = {"static": {"variables": {"h": {"sigma": 1, "length": "150 km"}}}, "localization": {"length": "300 km"}}
    config |= {
        "observations": {"withhold": {"fold": 0}, "quality_control": False},
        "solver": {"tolerance": 1e-5},
    } | ASSESS
    result = hv.analyse(
        config, ensemble=ensemble, observations=table.assign(value=members.mean(axis=0)[:40] + d, error=0.5)
    )
    expected = dense(covariance, np.eye(150)[:40], d, np.full(40, 0.5), withheld := np.arange(40) % 4 == 0)
    assert_dense(result, result.analysis_error["h"].values, expected, withheld)


@pytest.mark.long
def test_under_hubers_norm_and_with_a_covariance_of_ones_own_the_shares_still_sum():
    withholding(case := Case("ring", count=40))
    case.table.loc[[1, 2], "value"] += 9
    config = case.config(observations={"withhold": {"fold": 0}, "huber": 1.5}, **ASSESS)
    impact = case.analyse(config).summary["impact"]
    assert impact["estimated"] == pytest.approx(impact["actual"], rel=1e-3)
    by_function = {"function": "gaussian", "parameters": {"sigma": 1.0, "length": 2.0}}
    listed = {"variables": dict.fromkeys(case.names, {"sigma": 1.0, "length": 2.0})}  # noqa: RUF024
    one, other = (
        case.flat(case.analyse(config | {"static": static}).analysis_error) for static in (by_function, listed)
    )
    assert misfit(one, other) < 1e-3


@pytest.mark.long
def test_beyond_the_exact_limit_draws_and_neighbours_are_as_good_as_stated(monkeypatch):
    monkeypatch.setattr(uncertainty, "MOST_EXACT", 100)
    case = Case("limited", count=2400, ny=20, nx=24)
    result = case.analyse(case.config(analysis_error=True))
    covariance, gain = case.hybrid_covariance(), case.gain(case.hybrid_covariance())
    error, influence = np.sqrt(np.diag(covariance - gain @ case.H @ covariance)), np.diag(case.H @ gain)
    ratio = case.flat(result.analysis_error) / error
    assert (
        result.analysis_error.attrs["sampling_error"] == 0.1
        and abs(ratio.mean() - 1) < 0.02
        and 0.08 < ratio.std() < 0.12
    )
    assert result.summary["dfs"] == pytest.approx(influence.sum(), rel=0.03)
    left_out = (case.innovation - case.H @ gain @ case.innovation) / (1 - influence)
    assert np.std(result.feedback["loo_depar"].values - left_out) < 0.05 * left_out.std()


def test_without_reports_the_error_is_the_backgrounds_and_there_is_no_impact():
    case = Case("ring")
    result = case.analyse(case.config(observations={"withhold": 0.2}, **ASSESS), observations=case.table[:0])
    assert misfit(case.flat(result.analysis_error), np.sqrt(np.diag(case.hybrid_covariance()))) < 1e-6
    assert result.summary["dfs"] == 0 and "impact" not in result.summary


def test_each_member_of_the_ensemble_of_analyses_takes_the_hybrid_gain():
    case = Case("ring")
    result = case.analyse(case.config(perturbations={"method": "eda"}))
    noise = CycleContext().random("eda").standard_normal((5, 30))
    departures = case.error * (noise - noise.mean(axis=0)) - (case.H @ case.perturbations).T
    expected = case.perturbations.T + departures @ case.gain(case.hybrid_covariance()).T
    assert misfit(case.flat(result.members, "member") - case.flat(result.analysis), expected) < 1e-4


def linear(method, **sections):
    keys = {
        "method": method,
        "model": "advection",
        "cycling": {"cycles": 4, "members": 5, "forecast_cycles": 2},
        "observations": {"networks": {"site": {"count": 12, "errors": {"tracer": 0.3}}}, "quality_control": False},
        "static": {"variables": {"tracer": {"sigma": 0.5, "length": 3}}},
        "localization": {"length": 6},
        "solver": {"tolerance": 1e-6},
        "impact": True,
    }
    return keys | {
        key: keys.get(key, {}) | section if isinstance(section, dict) else section for key, section in sections.items()
    }


@pytest.mark.parametrize(
    "method",
    [
        "hybrid",
        *long("3dvar", "fgat", "4denvar", "hybrid_4dvar", "weak_4dvar"),
    ],
)
def test_with_a_linear_model_the_impacts_sum_to_the_change_in_the_forecasts_error(method):
    window = (
        {}
        if method in ("hybrid", "3dvar")
        else {"cycling": {"slots": 3}, "model": {"name": "advection", "parameters": {"steps": 3}}}
    )
    config = linear(method, cycling=window.get("cycling", {})) | {
        "model": window.get("model", "advection"),
        "analysis_error": True,
    }
    history = hv.run(config | ({"model_error": {"scale": 0.2}} if "weak" in method else {})).history
    assert misfit(history["impact_estimated"], history["impact_actual"]) < 1e-3
    assert misfit(history["impact_by_station"].sum("station"), history["impact_actual"]) < 1e-3
    if method == "hybrid":  # the forecast from the last analysis but one is that from the last background
        errors = (
            hv.run(linear(method, cycling={"forecast_cycles": 3}, impact=False))
            .history["rmse_forecast"]
            .values[-1, :, 0]
        )
        assert history["impact_actual"].values[1] == pytest.approx(errors[1] ** 2 - errors[2] ** 2)


def test_a_station_with_a_planted_bias_is_the_most_harmful_and_excluding_it_helps():
    config = yaml.safe_load(hv.example("lorenz96_3dvar")) | {"impact": True}
    config["cycling"] |= {"cycles": 200, "spin_up": 20, "forecast_cycles": 1}
    (name, network), *_ = config["observations"]["networks"].items()
    config["observations"]["networks"]["odd"] = {"count": 1, "errors": network["errors"], "bias": {"state": 2.5}}
    summary = hv.run(config).summary
    assert next(iter(summary["impact"]["most_harmful"])) == "odd 0" and summary["impact"]["by_type"][name] < 0
    without = hv.run(config, settings=["observations.exclude=[odd 0]", "impact=false"]).summary
    assert without["rmse"]["analysis"]["state"] < 0.97 * summary["rmse"]["analysis"]["state"]


@pytest.mark.long
@pytest.mark.parametrize(("how", "cycles", "within"), [("adjoint", 4, 0.15), ("ensemble", 1, 0.3)])
def test_in_shallow_water_the_impacts_are_near_the_true_change(how, cycles, within):
    settings = [f"impact={how}", "cycling.cycles=30", "cycling.spin_up=15", f"cycling.forecast_cycles={cycles}"]
    impact = hv.run(EXPERIMENTS / "shallow_water_hirlam.yaml", settings=settings).summary["impact"]
    assert impact["estimated"] == pytest.approx(impact["actual"], rel=within) and impact["actual"] < 0


def test_the_stated_error_is_the_true_one_where_the_covariance_is_right():
    rng, gap = np.random.default_rng(0), np.minimum(np.arange(80), 80 - np.arange(80)) ** 2
    spectrum = np.abs(np.fft.fft2(np.exp(-np.add.outer(gap, gap) / 4.5)))
    truth = np.fft.ifft2(np.sqrt(spectrum) * np.fft.fft2(rng.standard_normal((80, 80)))).real
    y, x = np.divmod(rng.permutation(6400)[:800], 80)
    table = pd.DataFrame(
        {"variable": "h", "y": y, "x": x, "value": truth[y, x] + 0.5 * rng.standard_normal(800), "error": 0.5}
    )
    config = {
        "method": "3dvar",
        "input": {"periodic": True},
        "static": {"variables": {"h": {"sigma": 1, "length": "1.5 km"}}},
    }
    background = xr.Dataset(
        {"h": (("y", "x"), 0 * truth)}, {axis: (axis, np.arange(80), {"units": "km"}) for axis in "yx"}
    )
    result = hv.analyse(config | {"analysis_error": True}, background=background, observations=table)
    assert np.std((result.analysis["h"] - truth) / result.analysis_error["h"]) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("perturbation", [None, 1e-4])
def test_the_simplified_ekf_is_the_ekf_of_each_column(perturbation):
    settings = [
        "cycling.cycles=1",
        "cycling.spin_up=0",
        "observations.networks.screen.when=end",
        "cycling.start=2024-06-01T01",
    ]
    settings += ["model.parameters.columns=4"]
    simple = hv.run(EXPERIMENTS / "soil.yaml", settings=[*settings, f"kalman.perturbation={perturbation or 'null'}"])
    lengths = [f"static.variables.{name}.length=0.01" for name in ("top", "roots")]
    full = hv.run(EXPERIMENTS / "soil.yaml", settings=[*settings, *lengths, "method=ekf"])
    for name in "top", "roots", "t2m":
        assert misfit(simple.increment[name], full.increment[name]) < 1e-3
    assert misfit(simple.history["spread_analysis"], full.history["spread_analysis"]) < 1e-3


def test_the_simplified_ekf_holds_the_soil_near_the_truth():
    errors = [
        hv.run(EXPERIMENTS / "soil.yaml", settings=settings).summary["rmse"]["analysis"]["roots"]
        for settings in ([], ["observations.error_factors.screen=1e4"])
    ]
    assert errors[0] < 0.5 * errors[1]


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"impact": True}, "withheld reports"),
        ({"method": "pf", "impact": True, "observations": {"withhold": 0.2}}, "not linear in the innovations"),
        ({"impact": "adjoint", "observations": {"withhold": 0.2}}, "needs a 'model'"),
    ],
)
def test_refusals_give_the_reason(sections, message):
    with pytest.raises(InputError, match=message):
        (case := Case("ring")).analyse(case.config(**sections))


def test_sekf_warns_only_of_a_model_that_couples_its_columns():
    settings = ["cycling.cycles=2", "cycling.spin_up=0"]
    coupled = hv.run(
        yaml.safe_load(hv.example("lorenz96_3dvar"))
        | {"method": "sekf", "static": {"variables": {"state": {"sigma": 1}}}},
        settings=settings,
    )
    assert "this model couples them" in " ".join(coupled.summary["warnings"])
    assert "couples" not in " ".join(hv.run(EXPERIMENTS / "soil.yaml", settings=settings).summary["warnings"])


def test_a_twin_excludes_the_reports_that_match_in_every_column():
    settings = ["cycling.cycles=1", "cycling.spin_up=0", "method=3dvar", "cycling.members=null"]
    settings += ["observations.networks={a: {count: 5, errors: {state: 1}}, b: {count: 3, errors: {state: 1}}}"]
    settings += ["observations.exclude={type: b, variable: state}", "observations.quality_control=false"]
    history = hv.run(yaml.safe_load(hv.example("lorenz96_3dvar")), settings=settings).history
    assert history["obs_count"].values.ravel().tolist() == [5, 0]


def test_at_the_pole_the_wind_components_share_their_unequal_variances():
    north, east = np.arange(-90.0, 91, 30), np.arange(0.0, 360, 45)
    calm = xr.Dataset(
        {name: (("lat", "lon"), np.zeros((7, 8)), {"units": "m/s"}) for name in "uv"}, {"lat": north, "lon": east}
    )
    static = {name: {"sigma": sigma, "length": "1500 km"} for name, sigma in {"u": 1, "v": 3}.items()}
    far = pd.DataFrame({"variable": ["u"], "latitude": -30, "longitude": 0, "value": 1, "error": 1})
    result = hv.analyse(
        {"method": "3dvar", "static": {"variables": static}, "analysis_error": True}, background=calm, observations=far
    )
    expected = np.cos(np.radians(east)) ** 2 + 9 * np.sin(np.radians(east)) ** 2
    assert misfit(result.analysis_error["u"].sel(lat=90) ** 2, expected) < 5e-3


def test_check_takes_the_simplified_ekf_with_a_model_that_has_no_derivative(tmp_path):
    (tmp_path / "opaque.py").write_text(
        "import hybridvar as hv, jax\n"
        "def build():\n"
        "    space = hv.Space(hv.ring(4), [hv.Variable('c')])\n"
        "    step = lambda state: jax.pure_callback(lambda own: 0.9 * own, state, state, vmap_method='sequential')\n"
        "    return hv.Model(space, step, lambda rng: rng.standard_normal(space.shape))\n"
    )
    config = {
        "method": "sekf",
        "model": "opaque:build",
        "kalman": {"perturbation": 0.01},
        "cycling": {"cycles": 2, "spin_up": 0},
    }
    config |= {
        "static": {"variables": {"c": {"sigma": 1}}},
        "observations": {"networks": {"all": {"count": 2, "errors": {"c": 1}}}},
    }
    (tmp_path / "own.yaml").write_text(yaml.safe_dump(config))
    assert len(hv.check(tmp_path / "own.yaml").table)


@pytest.mark.long
@pytest.mark.parametrize("kind", ["map", "function"])
def test_the_simplified_ekf_takes_each_columns_own_covariance(kind, tmp_path):
    sigma = np.linspace(0.5, 2, 8)
    xr.Dataset({"sigma": ("x", sigma)}, {"x": np.arange(8)}).to_netcdf(tmp_path / "map.nc")
    (tmp_path / "own.py").write_text(
        "import hybridvar as hv, numpy as np\n"
        "def build():\n"
        "    space = hv.Space(hv.ring(8), [hv.Variable('c')])\n"
        "    return hv.Model(space, lambda state: state, lambda rng: rng.standard_normal(space.shape), settle=1)\n"
        "def root(space):\n"
        "    return hv.square_root(lambda control: (np.linspace(0.5, 2, 8) * control).reshape(space.shape), 8)\n"
    )
    static = {"variables": {"c": {"sigma": {"field": "sigma", "file": tmp_path / "map.nc"}}}}
    config = {
        "method": "sekf",
        "model": {"name": "own:build", "folder": tmp_path},
        "cycling": {"cycles": 1, "spin_up": 0, "start": "2020-01-01"},
        "static": static if kind == "map" else {"function": "own:root", "folder": tmp_path},
        "observations": {"files": [tmp_path / "reports.csv"], "quality_control": False},
    }
    reports = pd.DataFrame({"variable": "c", "x": np.arange(8), "value": 3.0, "error": 1, "time": "2020-01-01T06"})
    reports.to_csv(tmp_path / "reports.csv", index=False)
    result = hv.run(config)
    innovation = 3 - (result.analysis - result.increment)["c"].values.ravel()
    assert misfit(result.increment["c"].values.ravel(), sigma**2 / (sigma**2 + 1) * innovation) < 1e-4
