"""An analysis under a transform is the dense update of the transformed values, transformed back."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hybridvar
from tests.cases import Case, misfit
from tests.commands.test_pairs_of_options import MEMBERS, dart_sequence
from tests.marks import long
from tests.small import analyse, field, fields, rows

OFFSET = 0.1  # mm, of the table


def forward(amount, power):
    return (amount**power - 1) / power if power else np.log(amount + OFFSET)


def back(z, power):
    z = np.maximum(z, forward(0.0, power))
    return (power * z + 1) ** (1 / power) if power else np.maximum(np.exp(z) - OFFSET, 0)


class Rain:
    """The surface field of a `Case` as showers in mm, with gauges of which some are dry."""

    def __init__(self):
        case = Case()
        self.domain = case.domain
        self.members = np.maximum(case.members[:, 6], 0) ** 2
        self.radar = np.maximum(case.members[:, 6].mean(axis=0) + case.members[0, 5] / 6, 0) ** 2
        rows = (case.table["variable"] == "sst").to_numpy()
        self.H = case.H.reshape(len(rows), 7, -1)[rows, 6]
        values = np.maximum(case.table["value"][rows], 0) ** 2
        self.table = case.table[rows].assign(variable="tp", value=values, units="mm").drop(columns="pressure")

    def dataset(self, values, *leading, units="mm"):
        return self.domain.template.assign(tp=((*leading, "y", "x"), values, {"units": units}))

    def config(self, power, method="hybrid", sigma=0.9, **sections):
        config = {
            "method": method,
            "transform": {"tp": {"box_cox": power}},
            "observations": {"quality_control": False},
            "perturbations": {"method": "etkf"},
        }
        if method != "etkf":
            config["static"] = {"variables": {"tp": {"sigma": sigma, "length": "12 km"}}}
            config["solver"] = {"tolerance": 1e-6}
        if method in ("hybrid", "4denvar"):
            config["localization"] = {"length": "20 km"}
        return config | sections

    def analyse(self, config, **arguments):
        data = {"ensemble": self.dataset(self.members, "member"), "observations": self.table}
        return hybridvar.analyse(config, **data | {"report": False} | arguments)

    def dense(self, power, method, background=None):
        """The transformed background, analysis and analysis covariance."""
        members = forward(self.members, power).reshape(len(self.members), -1)
        prior = members.mean(axis=0) if background is None else forward(background, power).ravel()
        static = 0.9**2 * self.domain.correlation(12 / self.domain.spacing)
        localised = np.cov(members.T) * self.domain.correlation(20 / self.domain.spacing)
        B = {"3dvar": static, "hybrid": (static + localised) / 2, "etkf": np.cov(members.T)}[method]
        value, error = self.table[["value", "error"]].to_numpy().T
        error = (forward(value + error, power) - forward(np.maximum(value - error, 0), power)) / 2
        gain = B @ self.H.T @ np.linalg.inv(self.H @ B @ self.H.T + np.diag(error**2))
        return prior, prior + gain @ (forward(value, power) - self.H @ prior), B - gain @ self.H @ B


@pytest.fixture(scope="module")
def rain():
    return Rain()


@pytest.mark.parametrize(
    ("method", "power"),
    [("hybrid", 0.5), ("hybrid", 0), *long(("3dvar", 0.5), ("3dvar", 0), ("etkf", 0.5), ("etkf", 0))],
)
def test_a_transformed_analysis_equals_the_dense_update_of_the_transformed_values(rain, method, power):
    result = rain.analyse(rain.config(power, method))
    prior, analysed, _ = rain.dense(power, method)
    analysis = result.analysis["tp"].values.ravel()
    assert misfit(analysis, back(analysed, power)) < 1e-4
    assert misfit(result.increment["tp"].values.ravel(), back(analysed, power) - back(prior, power)) < 1e-4
    assert (analysis == 0).any() and result.members["tp"].min() == 0 and not result.summary["clipped"]
    observed = rain.table["value"].to_numpy()
    np.testing.assert_allclose(result.feedback["fg_depar"], observed - rain.H @ back(prior, power), atol=1e-9)
    np.testing.assert_allclose(result.feedback["an_depar"], observed - rain.H @ analysis, atol=1e-9)


def test_the_members_of_a_filter_have_the_dense_covariance_where_all_stay_wet(rain):
    members = rain.analyse(rain.config(0.5, "etkf")).members["tp"].values.reshape(len(rain.members), -1)
    _, analysed, covariance = rain.dense(0.5, "etkf")
    is_wet = (members > 0).all(axis=0)
    transformed = forward(members[:, is_wet], 0.5)
    assert misfit(transformed.mean(axis=0), analysed[is_wet]) < 1e-8
    assert misfit(np.cov(transformed.T), covariance[np.ix_(is_wet, is_wet)]) < 1e-8


@pytest.mark.parametrize("power", [0.5, 0])
def test_the_units_of_the_fields_do_not_matter(rain, power):
    in_mm = rain.analyse(rain.config(power)).analysis["tp"]
    in_metres = rain.dataset(rain.members / 1000, "member", units="m")
    result = rain.analyse(rain.config(power, sigma=0.9 / 1000**power), ensemble=in_metres)
    assert misfit(1000 * result.analysis["tp"], in_mm) < 1e-5


@pytest.mark.parametrize("power", [0.5, 0])
def test_without_an_increment_a_background_is_kept_and_dry_ground_stays_dry(rain, power):
    negative = rain.table.assign(value=-1.0)
    result = rain.analyse(rain.config(power), background=rain.dataset(rain.radar), observations=negative)
    assert set(result.feedback["status"].values) == {"negative_amount"}
    np.testing.assert_allclose(result.analysis["tp"], rain.radar, rtol=1e-12, atol=0)
    assert not result.increment["tp"].any()


def test_the_users_errors_are_those_of_the_transformed_values(rain):
    config = rain.config(0.5, observations={"errors": {"tp": 0.3}, "quality_control": False})
    np.testing.assert_allclose(rain.analyse(config).feedback["error_transformed"], 0.3)


def test_bounds_hold_in_the_original_units(rain):
    result = rain.analyse(rain.config(0.5, bounds={"tp": {"maximum": 7.3}}))
    assert result.analysis["tp"].max() == result.members["tp"].max() <= 7.3
    assert result.analysis["tp"].max() == pytest.approx(7.3)


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"transform": {"pt": {"box_cox": 0.5}}}, "transform.pt.*not an analysed variable"),
        ({"transform": {"tp": {"box_cox": 2}}}, "transform.tp.box_cox"),
        ({"transform": {"tp": {"box_cox": 0.5, "offset": 1}}}, "only for the logarithm"),
    ],
)
def test_what_cannot_be_transformed_is_refused_by_name(rain, sections, message):
    with pytest.raises(hybridvar.InputError, match=message):
        rain.analyse(rain.config(0.5, **sections))


def test_a_field_far_below_zero_is_refused_and_noise_is_not(rain):
    noisy = np.where(rain.members > 0, rain.members, -1e-3)
    expected = rain.analyse(rain.config(0.5)).analysis
    assert rain.analyse(rain.config(0.5), ensemble=rain.dataset(noisy, "member")).analysis.equals(expected)
    with pytest.raises(hybridvar.InputError, match="'tp' falls to -5"):
        rain.analyse(rain.config(0.5), ensemble=rain.dataset(np.where(noisy < 0, -5, noisy), "member"))


@pytest.mark.long
def test_the_analysis_error_is_half_the_distance_between_the_amounts_one_error_away(rain):
    result = rain.analyse(rain.config(0.5, analysis_error=True))
    _, analysed, covariance = rain.dense(0.5, "hybrid")
    analysed = np.maximum(analysed, forward(0.0, 0.5))
    sigma = np.sqrt(covariance.diagonal())
    expected = (back(analysed + sigma, 0.5) - back(analysed - sigma, 0.5)) / 2
    assert misfit(result.analysis_error["tp"].values.ravel(), expected) < 1e-3


@pytest.mark.long
@pytest.mark.parametrize(("method", "power"), [("hybrid", 0.5), ("etkf", 0)])
def test_a_streamed_analysis_is_that_in_memory(rain, method, power, tmp_path):
    sections = {"bounds": {"tp": {"maximum": 20}}, "hybrid": {"ensemble_scale": 1.2}}
    config = rain.config(power, method, analysis_error=method == "hybrid", **sections)
    background = rain.dataset(rain.radar)
    held = rain.analyse(config, background=background)
    streamed = rain.analyse(config | {"streaming": True}, background=background, output=tmp_path, report=True)
    for name in "analysis", "increment", "members", *["analysis_error"] * (method == "hybrid"):
        assert misfit(getattr(streamed, name)["tp"], getattr(held, name)["tp"]) < 1e-5
    for column in "fg_depar", "an_depar", "spread", "error_used":
        assert misfit(streamed.feedback[column], held.feedback[column]) < 1e-5
    for stage in "background", "analysis":
        assert streamed.summary["spread"][stage] == pytest.approx(held.summary["spread"][stage], 1e-5)


@pytest.mark.long
def test_an_operator_sees_the_original_values(rain, tmp_path):
    (tmp_path / "gauges.py").write_text("def doubled(tp):\n    return 2 * tp\n")
    operators = {"twice": {"function": "gauges:doubled", "variables": ["tp"], "folder": str(tmp_path)}}
    config = rain.config(0.5, observations={"operators": operators, "quality_control": False})
    j, i = np.unravel_index(rain.radar.argmax(), rain.radar.shape)
    table = pd.DataFrame({"variable": "twice", "value": 9.0, "error": 0.01, **rain.domain.place(*np.c_[[j, i]])})
    data = {"background": rain.dataset(rain.radar), "observations": table}
    result = rain.analyse(config, **data)
    assert result.feedback["fg_depar"][0] == pytest.approx(9 - 2 * rain.radar.max())
    assert result.analysis["tp"][j, i] == pytest.approx(4.5, 1e-3)
    assert hybridvar.check(config, ensemble=rain.dataset(rain.members + 1, "member"), observations=table).passed


@pytest.mark.long
def test_a_single_observation_moves_the_amount_by_the_transformed_gain(rain):
    place = {name: float(value[0]) for name, value in rain.domain.place(np.array([4]), np.array([5])).items()}
    background = rain.dataset(np.full(rain.domain.shape, 4.0))
    config = rain.config(0.5, "3dvar", perturbations={})
    result = hybridvar.single_obs(config, variable="tp", innovation=5, error=1, background=background, **place)
    gain = 0.81 / (0.81 + (10**0.5 - 8**0.5) ** 2)
    assert result.increment["tp"].max() == pytest.approx((2 + gain) ** 2 - 4, 1e-3)


@pytest.mark.long
@pytest.mark.parametrize("streaming", [False, True])
@pytest.mark.parametrize("step", [1, 2])
def test_a_host_is_mixed_in_as_if_it_were_given_transformed(rain, step, streaming, tmp_path):
    def run(name, function, **changes):
        def cut(values):
            return rain.dataset(function(values), "member").isel(x=slice(11))

        cut(2 * rain.members[::-1]).isel(y=slice(None, None, step), x=slice(None, None, step)).to_netcdf(
            tmp_path / f"{name}.nc"
        )
        config = rain.config(0.5, "etkf") | {"streaming": streaming}
        config["observations"]["errors"] = {"tp": 0.4}
        config["perturbations"]["host"] = {"width": "30 km", "ensemble": str(tmp_path / f"{name}.nc")}
        table = rain.table.assign(value=function(rain.table["value"]))
        return rain.analyse(config | changes, output=tmp_path / name, ensemble=cut(rain.members), observations=table)

    result = run("amounts", lambda values: values)
    by_hand = run("z", lambda values: 2 * values**0.5, transform="none", bounds={"tp": {"minimum": -1e9}})
    is_wet = by_hand.analysis["tp"].values > 0  # elsewhere only the transformed analysis is clipped before recentring
    expected = back(by_hand.members["tp"].values - 2, 0.5)
    np.testing.assert_allclose(result.members["tp"].values[:, is_wet], expected[:, is_wet], atol=1e-3)


@pytest.mark.long
def test_another_systems_departures_weight_the_transformed_members(rain, tmp_path):
    (tmp_path / "obs_seq.final").write_text(dart_sequence())
    amounts = rain.members[np.arange(MEMBERS) % len(rain.members)] + 1  # so that none is clipped
    config = rain.config(0.5, "etkf")
    config["perturbations"]["departures"] = str(tmp_path / "obs_seq.final")
    result = rain.analyse(config, ensemble=rain.dataset(amounts, "member"))
    by_hand = rain.analyse(config | {"transform": "none"}, ensemble=rain.dataset(2 * amounts**0.5, "member"))
    np.testing.assert_allclose(result.members["tp"], back(by_hand.members["tp"] - 2, 0.5), atol=1e-6)


@pytest.mark.long
@pytest.mark.parametrize("streaming", [False, True])
@pytest.mark.parametrize("kind", ["window", "shifted", "coarse"])
def test_other_times_and_grids_are_analysed_as_if_they_were_given_transformed(rain, kind, streaming, tmp_path):
    times = pd.date_range("2020-01-01", periods=3, freq="h")
    members = np.stack([rain.members * factor for factor in (0.5, 1, 1.7)])
    members[..., 0, 0] = np.nan
    table = rain.table.assign(time=np.resize(times, len(rain.table)) if kind == "window" else times[1])
    sections = {"window": {"method": "4denvar"}, "shifted": {"hybrid": {"time_shift": "1 h"}}, "coarse": {}}[kind]
    config = rain.config(0.5, **sections) | {"streaming": streaming}
    config["observations"]["errors"] = {"tp": 0.4}

    def run(name, function, **changes):
        ensemble = rain.dataset(function(members), "time", "member").assign_coords(time=times)
        data = {"ensemble": ensemble, "observations": table.assign(value=function(table["value"]))}
        if kind == "coarse":
            whole = rain.dataset(function(rain.members), "member")
            data["ensemble"] = whole.isel(y=slice(None, None, 2), x=slice(0, 11, 2))
            data["background"] = rain.dataset(function(rain.radar)).isel(x=slice(11))
        return rain.analyse(config | changes, output=tmp_path / name, **data)

    result = run("amounts", lambda values: values)
    by_hand = run("z", lambda values: 2 * values**0.5, transform="none", bounds={"tp": {"minimum": -1e9}})
    for name in "analysis", "members", *["window"] * (kind == "window"):
        expected = back(getattr(by_hand, name)["tp"] - 2, 0.5)
        np.testing.assert_allclose(getattr(result, name)["tp"], expected, atol=1e-3)


@pytest.mark.long
def test_the_logarithm_of_humidity_stops_at_saturation():
    saturated = 622 * 1228.1 / (8e4 - 0.378 * 1228.1)  # g/kg at 10 °C and 800 hPa
    air = {"t2m": field(283.15, "K", spread=0), "sp": field(800, "hPa", spread=0)}
    ensemble = fields(q2m=field(saturated - 0.1, "g/kg", spread=0.1), **air)
    result = analyse(ensemble, rows("q2m", saturated + 0.4, error=0.1), transform={"q2m": {"box_cox": 0}})
    assert [result.analysis["q2m"].max(), result.members["q2m"].max()] == pytest.approx([saturated] * 2, rel=1e-3)


@pytest.mark.long
def test_a_covariance_that_was_calibrated_under_a_transform_is_refused_without_it(rain, tmp_path):
    ensemble = rain.dataset(rain.members, "member")
    hybridvar.calibrate({"transform": {"tp": {"box_cox": 0.5}}}, ensemble=ensemble, output=tmp_path, report=False)
    config = rain.config(0.5, "3dvar", static={"file": str(tmp_path)})
    assert rain.analyse(config).summary["converged"]
    with pytest.raises(hybridvar.InputError, match=r"has 'tp' in '\(mm\)\^0.5'"):
        rain.analyse(config | {"transform": "none"})


PLUME = """
import numpy as np
import hybridvar

def plume():
    space = hybridvar.Space(hybridvar.ring(16), [hybridvar.Variable("c")])
    shift = np.roll(np.eye(16), 1, axis=1)
    def initial(rng):
        return np.exp(np.fft.irfft(np.fft.rfft(rng.standard_normal((1, 1, 16))) * (np.arange(9) < 4), 16))
    return hybridvar.Model(space, lambda state: state @ shift, initial, settle=0)
"""


@pytest.mark.long
@pytest.mark.parametrize("method", ["hybrid", "4dvar", "ekf"])
def test_a_twin_finds_a_lognormal_tracer(method, tmp_path):
    (tmp_path / "tracer.py").write_text(PLUME)
    config = {
        "method": method,
        "model": {"name": "tracer:plume", "folder": str(tmp_path)},
        "cycling": {"cycles": 8, "spin_up": 4, "initial_error": "static", "members": 8},
        "transform": {"c": {"box_cox": 0}},
        "observations": {"networks": {"all": {"placement": "grid", "errors": {"c": 0.05}}}},
        "static": {"variables": {"c": {"sigma": 0.3, "length": 1}}},
        "localization": {"length": 3},
    }
    history = hybridvar.run(config, report=False).history
    assert history["rmse_background"][0] > 0.15
    assert history["rmse_analysis"][4:].max() < 0.075


@pytest.mark.long
def test_a_run_on_real_reports_takes_the_dense_update(tmp_path):
    (tmp_path / "tracer.py").write_text(PLUME)
    first = 1 + np.arange(16.0)
    xr.Dataset({"c": ("x", first)}, {"x": np.arange(16)}).to_netcdf(tmp_path / "first.nc")
    report = {"variable": "c", "x": 4, "value": 9.0, "error": 1.0, "time": "2020-01-01T06:00"}
    pd.DataFrame([report]).to_csv(tmp_path / "reports.csv", index=False)
    config = {
        "method": "3dvar",
        "model": {"name": "tracer:plume", "folder": str(tmp_path)},
        "input": {"background": str(tmp_path / "first.nc")},
        "cycling": {"start": "2020-01-01T00:00", "cycles": 1, "spin_up": 0},
        "transform": {"c": {"box_cox": 0.5}},
        "observations": {"files": [str(tmp_path / "reports.csv")]},
        "static": {"variables": {"c": {"sigma": 0.9, "length": 1}}},
    }
    result = hybridvar.run(config, output=tmp_path / "run")
    expected = (2 + 0.81 / (0.81 + (10**0.5 - 8**0.5) ** 2)) ** 2  # the forecast there is 4
    assert result.analysis["c"].values.ravel()[4] == pytest.approx(expected, 1e-3)
    feedback = xr.load_dataset(tmp_path / "run/cycles/20200101T0600/feedback.nc")
    departures = [feedback[name].item() for name in ("fg_depar", "forecast_depar", "an_depar")]
    assert departures == pytest.approx([5, 5, 9 - expected], 1e-2)


@pytest.mark.long
def test_a_small_twin_does_not_drop_its_transform():
    config = {"model": "lorenz96", "method": "etkf", "cycling": {"cycles": 3, "members": 5}}
    config["observations"] = {"networks": {"all": {"placement": "grid", "errors": {"state": 1}}}}
    with pytest.raises(hybridvar.InputError, match="never negative"):
        hybridvar.run(config | {"transform": {"state": {"box_cox": 0.5}}}, report=False)
