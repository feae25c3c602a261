"""Sums of static terms, and `auto`, against covariances that are known."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml
from scipy.special import ndtri

import hybridvar as hv
from tests import scattered as s
from tests.cases import Case
from tests.observations.remote import test_radar as radar

pytestmark = pytest.mark.filterwarnings("ignore::hybridvar.HybridvarWarning")
AUTO = {"static": "auto", "localization": "auto", "perturbations": {"method": "none"}}
POINTS = s.patch(256, 45, 0, 10)
NODES, GROUND = s.vectors(*POINTS), np.random.default_rng(3).uniform(0, 1500, 256)
SUM = [{"sigma": 1.5, "length": "90 km", "similarity": {"orography": "400 m"}}, {"sigma": 2, "length": "400 km"}]
B = 2.25 * s.correlation(NODES, NODES, 90) * np.exp(-((np.subtract.outer(GROUND, GROUND) / 400) ** 2) / 2)
B += 4 * s.correlation(NODES, NODES, 400)


def season(dates, members=0, ensemble_weight=0.0):
    """Errors with the covariance B, plus a localised ensemble's; a type of report with 0.3 K, and one with 1 K."""
    rng, times = np.random.default_rng(0), np.datetime64("2020-01-01", "ns") + np.arange(dates) * np.timedelta64(1, "D")
    fields = s.ensemble_at(*POINTS, members or 1).expand_dims(time=times).copy(deep=True)
    fields["orog"], tables, good = ("cell", GROUND, {"units": "m"}), [], np.arange(256) % 2 == 0
    for number, time in enumerate(times):
        noise = rng.standard_normal((members or 1, 256))
        noise -= noise.mean(axis=0)
        fields["t2m"][number] = 280 + noise
        covariance = B + ensemble_weight * s.correlation(NODES, NODES, 200) * (noise.T @ noise) / max(members - 1, 1)
        value = rng.multivariate_normal(np.full(256, 280), covariance) + np.where(good, 0.3, 1) * rng.standard_normal(
            256
        )
        tables.append(s.reports(*POINTS, value, time=time, type=np.where(good, "good", "poor")).drop(columns="error"))
    return fields if members else fields.isel(member=0), pd.concat(tables), [str(time)[:10] for time in times]


def test_a_list_is_a_sum_of_terms():
    fields, table, _ = season(1)
    config = s.EXACT | {"method": "3dvar", "perturbations": None, "static": {"variables": {"t2m": SUM}}}
    table = table[::4].assign(error=0.7)
    result = hv.analyse(config, background=fields, observations=table)
    expected = s.update(lambda used: B[:, used], np.eye(256)[::4], table["value"].to_numpy() - 280)
    assert s.misfit(result.increment["t2m"], expected) < 1e-3
    assert hv.check(config, background=fields, observations=table).passed
    with pytest.raises(hv.InputError, match=r"static\.variables\.t2m\.1\.length is missing"):
        hv.analyse(config, background=fields, settings=["static.variables.t2m=[{sigma: 1, length: 9 km}, {sigma: 1}]"])


@pytest.mark.long
def test_a_series_gives_back_the_terms_and_the_errors_in_spite_of_gross_ones(tmp_path):
    fields, table, times = season(12, 6, 0.5)
    table.iloc[::50, table.columns.get_loc("value")] += 40
    config = AUTO | {"tuning": {"times": times}}
    tuning = hv.tune(config, ensemble=fields, observations=table, output=tmp_path)
    tuned = yaml.safe_load((tmp_path / "tuned.yaml").read_text())
    assert len(tuned["static"]["variables"]["t2m"]) == 2
    for key, truth in {"0.sigma": 1.5, "0.length": 90, "0.similarity.orography": 400}.items():
        assert tuning.best[f"static.variables.t2m.{key}"] == pytest.approx(truth, rel=0.25)
        assert 0 < tuning.standard_error[f"static.variables.t2m.{key}"] < 0.25 * truth
    assert tuning.best["hybrid.ensemble_weight"] == pytest.approx(0.5, rel=0.3)
    errors = [
        tuned["observations"]["errors"]["t2m"] * tuned["observations"]["error_factors"][kind]
        for kind in ("good", "poor")
    ]
    assert errors == pytest.approx([0.3, 1], abs=0.15)


def test_one_analysis_fits_without_its_withheld_reports_and_writes_what_it_found(tmp_path):
    fields, table, _ = season(1, 6)
    table["fold"] = np.arange(256) % 5
    config = AUTO | {"observations": {"withhold": {"fold": 0}, "errors": {"t2m": 0.7}}}
    result = hv.analyse(config, ensemble=fields, observations=table, output=tmp_path, report=False)
    out, innovation = table["fold"].to_numpy() == 0, table["value"].to_numpy() - 280
    # Against the analysis that knows B. The 52 reports of one fold give ratios from 1.01 to 1.16, so all are pooled.
    ours, best, weights = [], [], []
    for fold in range(5):
        settings = [f"observations.withhold={{fold: {fold}}}"]
        fitted = hv.analyse(config, ensemble=fields, observations=table, settings=settings) if fold else result
        used = table["fold"].to_numpy() != fold
        ours += list(fitted.feedback["an_depar"].values[~used])
        best += list((innovation - s.update(lambda rows: B[:, rows], np.eye(256)[used], innovation[used]))[~used])
        weights += [{row["parameter"]: row["best"] for row in fitted.summary["auto"]}.get("hybrid.ensemble_weight", 0)]
    assert np.linalg.norm(ours) < 1.1 * np.linalg.norm(best)
    # These members know nothing of the errors. From one date, they can still stand in for the long term by chance.
    assert np.median(weights) == 0
    assert (result.feedback["error_used"] == 0.7).all()
    stored = yaml.safe_load((tmp_path / "config.yaml").read_text()) | {"output": None}
    assert stored["static"]["variables"]["t2m"][0]["similarity"]
    np.testing.assert_array_equal(
        hv.analyse(stored, ensemble=fields, observations=table).increment["t2m"], result.increment["t2m"]
    )
    spoilt = table.assign(value=table["value"] + 3 * out)
    assert hv.analyse(config, ensemble=fields, observations=spoilt).summary["auto"] == result.summary["auto"]


def test_too_few_reports_get_the_defaults_and_a_warning():
    fields, table, _ = season(1)
    with pytest.warns(hv.HybridvarWarning, match="t2m have fewer than 30 reports"):
        result = hv.analyse({"method": "3dvar", "static": "Auto"}, background=fields, observations=table[:8])
    assert result.summary["variables"] == ["t2m"]
    assert result.summary["auto"] == [] and result.summary["cost"]["final"] < result.summary["cost"]["initial"]


def test_a_missing_error_is_a_hundredth_of_the_range_of_the_values_that_are_not_masked():
    fields = s.ensemble_at(*POINTS, 1, name="tsoil").isel(member=0)
    fields["tsoil"][:40] = np.nan
    table = s.reports(POINTS[0][100:108], POINTS[1][100:108], 281.0, name="tsoil").drop(columns="error")
    result = hv.analyse({"method": "3dvar", "static": "auto"}, background=fields, observations=table, report=False)
    value_range = float(fields["tsoil"].max() - fields["tsoil"].min())
    np.testing.assert_allclose(result.feedback["error_used"], value_range / 100, rtol=1e-6)


@pytest.mark.long
def test_the_sigma_of_the_logarithm_of_rain_is_guessed_from_reflectivities(tmp_path):
    """Z goes with the power 1.75 of the rain, so a σ of 0.8 in its logarithm is one of 6.08 dB."""
    fields = radar.near_the_radar(qr=(1e-3, radar.MASS))
    rng = np.random.default_rng(0)
    count = 100
    latitude = radar.SITE["lat"] + rng.uniform(-0.25, 0.25, count)
    longitude = radar.SITE["lon"] + rng.uniform(-0.5, 0.5, count)
    pressure = 1e5 * radar.SIGMA[1]
    background = radar.rain_in_dbz(1e-3, density=pressure / (287.05 * radar.TEMPERATURE))
    spread = np.hypot(0.8 * 17.5 / np.log(10), 2.0)
    value = background + spread * ndtri(np.arange(0.5, count) / count)
    table = s.reports(latitude, longitude, value, name="reflectivity", error=2.0, height=radar.HEIGHTS[1])
    config = {"method": "3dvar", "static": "auto", "input": {"variables": ["qr"]}, "transform": {"qr": {"box_cox": 0}}}
    hv.analyse(config, background=fields, observations=table, output=tmp_path, report=False)
    guessed = yaml.safe_load((tmp_path / "config.yaml").read_text())["static"]["variables"]["qr"]
    assert guessed["sigma"] == pytest.approx(0.8, rel=0.1)


@pytest.mark.long
@pytest.mark.parametrize(
    "keys",
    [
        {"static": "auto", "localization": "auto"},
        {"static": "auto", "hybrid": {"static_weight": 0.3}},
        {"localization": "auto"},
        {"method": "letkf", "localization": "auto", "static": None, "solver": None, "perturbations": None},
    ],
)
def test_auto_goes_with_levels_and_with_what_is_configured(keys, tmp_path):
    case = Case(count=200)
    result = hv.analyse(case.config() | keys, ensemble=case.ensemble, observations=case.table, output=tmp_path)
    stored = yaml.safe_load((tmp_path / "config.yaml").read_text())
    assert result.summary["auto"] and "auto" not in (stored["static"], stored["localization"])
    assert (result.feedback["an_depar"] ** 2).mean() < (result.feedback["fg_depar"] ** 2).mean()
    for key in {"static", "localization", "hybrid"} - {
        name for name, setting in keys.items() if setting in ("auto", None)
    }:
        for name, section in (case.config() | keys).get(key, {}).items():
            assert name == "variables" or stored[key][name] == section


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({"model": "lorenz96", "cycling": {"cycles": 2}, "static": "auto"}, "auto is for files"),
        ({"method": "letkf", "static": "auto"}, "no static part"),
        ({"static": {"auto": True, "scale": 2}}, "'auto' replaces 'scale'"),
        (AUTO | {"tuning": {"parameters": ["static.scale"]}}, "cannot be tuned with tuning.parameters"),
    ],
)
def test_what_auto_cannot_do_is_refused(config, message):
    with pytest.raises(hv.InputError, match=message):
        hv.tune(config)


def test_sparse_reports_correct_a_forecast_whose_contrasts_are_too_strong():
    fields, table, _ = season(1, 6)
    pattern = 3 * np.random.default_rng(5).standard_normal(256)
    fields["t2m"] += xr.DataArray(pattern, dims="cell")
    table = table.assign(value=table["value"] + 0.4 * pattern, fold=np.arange(256) % 5)
    config = AUTO | {"observations": {"withhold": {"fold": 0}, "errors": {"t2m": 0.7}}}
    result = hv.analyse(config, ensemble=fields, observations=table)
    withheld = table["fold"].to_numpy() == 0
    # The background's departures have a slope of −0.6 in the pattern, which no smooth increment can remove.
    slope = np.polyfit(pattern[withheld], result.feedback["an_depar"].values[withheld], 1)[0]
    assert abs(slope) < 0.15
