"""Every two features run together, unless the manual lists them as refused. Then they are, with its words."""

import re
from string import Template

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hybridvar
from hybridvar.config import load
from hybridvar.config.methods import METHODS
from tests.features import FEATURES, HOST, INITIALISATION, completions, covering_runs, in_order, refused, unlisted_pairs

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore::hybridvar.HybridvarWarning")]
MEMBERS = 8
TIME = pd.Timestamp("2020-01-01T06")
HOURS = pd.to_timedelta([-3, 0, 3], "h")
MEANS = {"z": [14e3, 54e3], "t": [280, 255], "u": [8, 15], "v": [3, 5], "t2m": 285}
UNITS = {"z": "m2 s-2", "t": "K", "u": "m s-1", "v": "m s-1", "t2m": "K"}
MODEL = """
from dataclasses import replace
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import xarray as xr

import hybridvar as hv


def build():
    dataset = xr.load_dataset(Path(__file__).with_name("members_06.nc"))
    fields = hv.from_dataset(dataset, ["z", "t", "u", "v", "t2m"])
    mean = fields.background.mean(axis=(1, 2), keepdims=True)

    def initial(rng):
        return mean + rng.standard_normal(fields.space.shape)

    ground = dataset["orog"].values.reshape(fields.space.grid.shape)
    return hv.Model(fields.space, lambda state: jnp.roll(state, 1, -1), initial, steps=4, settle=1, orography=ground)


def nested():
    host = build()
    weight = np.zeros(host.space.grid.shape)
    weight[:, 0] = 0.5
    nest = hv.Nest(host, (slice(None), slice(None)), weight, lambda rng: rng.standard_normal(host.space.shape), 0.3)
    return replace(host, nest=nest)


def shrunk(perturbations, prior):
    return 0.9 * perturbations
"""
PROGRAM = "import shutil, sys; shutil.copy(*sys.argv[1:3])"


def dart_sequence(count=5):
    """Reports of another system, with its prior members."""
    copies = "".join(f"prior ensemble member {number + 1}\n" for number in range(MEMBERS))
    text = f"obs_sequence\nobs_type_definitions\n1\n68 ACARS_TEMPERATURE\nnum_copies: {MEMBERS + 1} num_qc: 1\n"
    text += (
        f"num_obs: {count} max_num_obs: {count}\nobservation\n{copies}DART quality control\nfirst: 1 last: {count}\n"
    )
    for number, values in enumerate(230 + np.random.default_rng(0).standard_normal((count, MEMBERS + 1)), start=1):
        text += f"OBS {number}\n" + "".join(f"{value}\n" for value in values)
        text += "0\n-1 -1 -1\nobdef\nloc3d\n0.2 0.9 85000 2\nkind\n68\n21600 153036\n1.0\n"
    return text


class Case:
    """Five variables on 6 by 12 points and two levels, with all the files that a set of features needs."""

    def __init__(self, features, folder):
        self.features = features
        self.folder = folder
        self.method = next(feature for feature in features if feature.startswith("method: ")).removeprefix("method: ")
        self.is_global = "a global grid" in features
        self.has_heights = "heights or depths" in features
        self.is_coarse = "a coarser ensemble" in features
        self.has_host = not set(features).isdisjoint(HOST)
        self.is_initialised = not set(features).isdisjoint(INITIALISATION)
        self.spacing = 3000 if self.is_global else 200  # km

    def positions(self, refinement=1):
        if self.is_global:
            return np.linspace(-75, 75, 5 * refinement + 1), np.arange(0, 360, 30 / refinement)
        return np.linspace(45, 55, 5 * refinement + 1), np.linspace(0, 33, 11 * refinement + 1)

    def ensemble(self, seed=0, refinement=1, is_masked=False):
        rng = np.random.default_rng(seed)
        north, east = self.positions(refinement)
        levels = [1500.0, 5500], {"units": "m", "positive": "up"}
        dataset = xr.Dataset(coords={"lat": north, "lon": east})
        dataset["level"] = ("level", *levels) if self.has_heights else ("level", [850.0, 500], {"units": "hPa"})
        for name, mean in MEANS.items():
            values = rng.standard_normal((MEMBERS, *np.shape(mean), len(north), len(east)))
            values += np.reshape(mean, (*np.shape(mean), 1, 1))
            if is_masked:
                values[..., :refinement, :refinement] = np.nan
            levels_of_variable = ["level"] * np.ndim(mean)
            dataset[name] = ("member", *levels_of_variable, "lat", "lon"), values, {"units": UNITS[name]}
        slope = np.add.outer(np.linspace(0, 0.5, len(north)), np.sin(np.radians(east)) ** 2 / 2)
        dataset["orog"] = ("lat", "lon"), 600 * slope, {"units": "m", "standard_name": "surface_altitude"}
        if "a mesh" in self.features:
            dataset = dataset.stack(cell=["lat", "lon"]).reset_index("cell")
        return dataset

    def reports(self, time):
        """Each is at a point of its own, away from the mask."""
        rng = np.random.default_rng(time.hour)
        north, east = self.positions()
        row, column = np.divmod(rng.permutation(44), 11)
        names = [*MEANS, "wind_speed"] if "a nonlinear operator" in self.features else [*MEANS, "t"]
        variable = np.resize(np.repeat(names, 2), 44)
        usual = {name: np.ravel(mean)[0] for name, mean in MEANS.items()} | {"wind_speed": 8.5}
        level = {"height": 1500.0} if self.has_heights else {"pressure": 85000.0}
        table = pd.DataFrame(
            {"variable": variable, "latitude": north[row + 2], "longitude": east[column], "error": 1.0}
        )
        table["value"] = table["variable"].map(usual) + rng.standard_normal(44)
        table = table.assign(**{name: np.where(variable == "t2m", np.nan, value) for name, value in level.items()})
        times = time + np.resize(HOURS[:2], 44) * np.resize([1, 1, 0], 44)
        return table.assign(type=np.resize(["odd", "even"], 44), fold=np.arange(44) % 7, time=times)

    def write(self):
        is_masked = "a mask" in self.features
        refinement = 2 if self.is_coarse else 1
        for time in TIME + HOURS:
            stamp = {} if "an outside program" in self.features else {"time": time}  # the program only copies
            members = self.ensemble(time.hour, is_masked=is_masked)
            members.assign_coords(stamp).to_netcdf(self.folder / f"members_{time:%H}.nc")
            if self.is_coarse:
                background = self.ensemble(time.hour, refinement, is_masked).mean("member", keep_attrs=True)
                background.assign_coords(stamp).to_netcdf(self.folder / f"background_{time:%H}.nc")
        unmasked = self.ensemble(refinement=refinement)
        share = xr.DataArray(0.3 + unmasked["orog"].values / 1500, unmasked["orog"].coords, unmasked["orog"].dims)
        share.to_dataset(name="share").to_netcdf(self.folder / "maps.nc")
        for time in TIME, TIME + 2 * HOURS[2]:
            self.reports(time).to_csv(self.folder / f"reports_{time:%H}.csv", index=False)
        self.ensemble(seed=1, is_masked=is_masked).to_netcdf(self.folder / "host.nc")
        if self.has_host:
            times = pd.Index(TIME + 2 * HOURS, name="time")
            hosts = [self.ensemble(time.hour).drop_vars("orog") for time in times]
            xr.concat(hosts, times).to_netcdf(self.folder / "hosts.nc")
        (self.folder / "obs_seq.final").write_text(dart_sequence())
        (self.folder / "rolling.py").write_text(MODEL)
        if "static.file" in self.features:
            hybridvar.calibrate({}, ensemble=unmasked, output=self.folder / "calibrated", report=False)

    def of_the_kind_of_run(self):
        files = {"ensemble": self.folder / "members_{time:%H}.nc", "time": TIME.isoformat()}
        if self.is_coarse:
            files["background"] = self.folder / "background_{time:%H}.nc"
        reports = {"files": [self.folder / "reports_06.csv"], "withhold": {"fold": 0}}
        if "files" in self.features:
            if METHODS[self.method].time != "ignored":
                files["times"] = [time.isoformat() for time in TIME + HOURS]
            return {"input": files | {"variables": list(MEANS)}, "observations": reports}
        if "an outside program" in self.features:
            command = ["{python}", "-Sc", PROGRAM, "{input}", "{output}"]
            command += ["{increment}"] * ("cycling.initialisation: iau" in self.features)
            return {
                "input": files | {"variables": list(MEANS)},
                "observations": reports | {"files": [self.folder / "reports_{time:%H}.csv"]},
                "forecast": {"command": command, "interval": "6 h"},
                "cycling": {"cycles": 2, "spin_up": 0},
            }
        cycles = 2 if self.is_initialised else 1  # only the second starts from what was initialised
        model = {
            "model": {"name": "rolling:nested" if self.has_host else "rolling:build", "folder": self.folder},
            "cycling": {"cycles": cycles, "spin_up": 0, "slots": 2, "members": MEMBERS, "start": "2020-01-01T00"},
            "model_error": {"scale": 0.1},
            "kalman": {"rank": 6},
        }
        if "real reports" in self.features:
            if self.has_host:
                model["host"] = {"file": self.folder / "hosts.nc"}
            return model | {"input": files, "observations": reports | {"files": [self.folder / "reports_*.csv"]}}
        errors = {"u": 1, "wind_speed" if "a nonlinear operator" in self.features else "v": 1}
        networks = {
            "odd": {"count": 6, "pressure": ["850 hPa"], "errors": errors},
            "even": {"count": 6, "pressure": ["850 hPa"], "errors": {"z": 1, "t": 1, "t2m": 1}},
        }
        return model | {"observations": {"networks": networks}}

    def configuration(self):
        """Return the configuration without any feature, and the settings of the features."""
        lengths = {name: f"{cells * self.spacing} km" for name, cells in {"short": 1.2, "long": 2, "wave": 6}.items()}
        values = lengths | {"deep": "3000 m" if self.has_heights else 0.4, "folder": self.folder}
        settings = [Template(text).substitute(values) for feature in self.features for text in FEATURES[feature]]
        config = self.of_the_kind_of_run() | {
            "static": {"variables": {name: {"sigma": 1, "length": lengths["short"]} for name in MEANS}},
            "localization": {"length": lengths["long"]},
            "solver": {"tolerance": 1e-4},
            "parallel": {"workers": 1},
        }
        return config, settings

    def run(self, *more_settings, output="out"):
        config, settings = self.configuration()
        if "a fit by tune" in self.features:
            if not more_settings:
                assert all(0 < best < np.inf for best in hybridvar.tune(config, settings=settings).best.values())
            settings.append("tuning=null")
        command = hybridvar.analyse if "files" in self.features else hybridvar.run
        return command(config, settings=[*settings, *more_settings], output=self.folder / output, report=False)


def check_the_minimum(result, features):
    summary = result.summary
    used = result.feedback.to_dataframe().query("status == 'used'")
    assert summary["converged"] and summary["cost"]["final"] < summary["cost"]["initial"]
    is_quadratic = not {"observations.huber", "a nonlinear operator"} & set(features)
    if is_quadratic and "correlations by distance" not in features:
        # This holds only at the minimum, and only if the increment on the grid is the one that was minimised.
        before, after = (
            (used[name] + used.get("averaging", 0)) / used["error_used"] for name in ("fg_depar", "an_depar")
        )
        assert summary["cost"]["final"] == pytest.approx(before @ after / 2, 2e-3)
    if "impact" in features and is_quadratic:
        assert summary["impact"]["estimated"] == pytest.approx(summary["impact"]["actual"], 1e-2, 1e-2)
    if "analysis_error" in features:
        assert 0 < summary["dfs"] < len(used) and result.analysis_error["t"].min() > 0


@pytest.mark.parametrize("features", covering_runs(), ids=lambda features: "+".join(features[:2]))
def test_features_that_are_not_listed_run_together(features, tmp_path):
    case = Case(features, tmp_path)
    case.write()
    result = case.run()
    for name in MEANS:
        assert np.isfinite(result.analysis[name]).mean() >= (0.9 if "a mask" in features else 1)
    assert 0 < abs(result.increment["t"]).max() < 10
    if result.members is not None:
        assert 0 < result.members["t"].std("member").mean() < 10
    if "cycling.noise" in features:
        assert 0 < result.summary["noise"]["tendency"] < np.inf
    if "files" not in features:
        return
    if METHODS[case.method].is_variational:
        check_the_minimum(result, features)
    if {"streaming", "solver.method: dual"} & set(features):  # neither changes the result
        plain = case.run("streaming=false", "solver.method=lbfgs", output="plain").increment["t"]
        np.testing.assert_allclose(result.increment["t"], plain, atol=2e-3 * float(abs(plain).max()))


@pytest.mark.parametrize("pair", refused(), ids=lambda pair: "+".join(in_order(pair)))
def test_a_listed_pair_is_refused_in_the_words_of_the_manual(pair, tmp_path):
    features = next(completions(pair), None)
    assert features, "The pair follows from others, and need not be listed."
    case = Case(in_order(features), tmp_path)
    with pytest.raises(hybridvar.InputError, match=re.escape(refused()[pair].words)):
        case.write()
        case.run()


def test_the_schema_takes_every_pair_that_is_not_listed(tmp_path):
    for pair in unlisted_pairs():
        load(*Case(in_order(next(completions(pair))), tmp_path).configuration())


def test_a_streamed_coarser_ensemble_keeps_its_ground_beside_a_similarity(tmp_path):
    features = ["files", "method: etkf", "a coarser ensemble", "a static similarity", "a mask", "streaming"]
    test_features_that_are_not_listed_run_together(features, tmp_path)
