"""A linear limited area, cycled in its host on files of reports, against the same cycles in dense algebra."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hybridvar as hv
from hybridvar.assimilation.large_scales import LargeScales
from tests.cycling import laboratory
from tests.marks import long

START = pd.Timestamp("2021-03-04T00")
STEPS = 6  # of an hour each
SPACING = 1e5
HOST_Y, HOST_X = SPACING * np.arange(6), SPACING * np.arange(12)
WINDOW = np.s_[1:5], np.s_[2:9]
HOST_SPACE = hv.Space(hv.plane(HOST_Y, HOST_X), [hv.Variable("c", "K")])
SPACE = hv.Space(hv.plane(HOST_Y[WINDOW[0]], HOST_X[WINDOW[1]]), [hv.Variable("c", "K")])
WEIGHT = np.pad(np.zeros((2, 5)), 1, constant_values=1)
PLACES = [(1, 2), (2, 4), (2, 1)]  # the reports' rows and columns
ERROR = 0.5
RNG = np.random.default_rng(0)
VALUES = RNG.standard_normal((19, len(PLACES)))  # by hour
ANALYSES, BACKGROUNDS = RNG.standard_normal((2, 4, 1, 6, 12))  # of the host, every 6 h
MEMBERS = RNG.standard_normal((4, 5, 1, 6, 12))
B = np.kron(*(np.exp(-(np.subtract.outer(points, points) ** 2) / 2) for points in (np.arange(4), np.arange(7))))
H = np.eye(28)[[7 * row + column for row, column in PLACES]]


def step(state):
    return 0.6 * state + 0.35 * state[..., np.maximum(np.arange(state.shape[-1]) - 1, 0)]


def area(traced=False, nested=True, host_steps=STEPS):
    host = hv.Model(HOST_SPACE, step, lambda rng: rng.standard_normal(HOST_SPACE.shape), host_steps, traced=traced)
    nest = hv.Nest(host, WINDOW, WEIGHT) if nested else None
    return hv.Model(SPACE, step, lambda rng: rng.standard_normal(SPACE.shape), STEPS, nest=nest, traced=traced)


def cut(host):
    return host[..., *WINDOW]


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    folder = tmp_path_factory.mktemp("nested")
    times = START + pd.to_timedelta(6 * np.arange(4), "h")
    coords = {name: (name, values, {"units": "m"}) for name, values in (("y", HOST_Y), ("x", HOST_X))}
    kept = {
        "c_analysis": (("cycle", "y", "x"), ANALYSES[:, 0], {"units": "K"}),
        "c_background": (("cycle", "y", "x"), BACKGROUNDS[:, 0], {"units": "K"}),
        "c_members": (("cycle", "member", "y", "x"), MEMBERS[:, :, 0], {"units": "K"}),
    }
    trajectory = xr.Dataset(kept, {**coords, "time": ("cycle", times)}, {"kept": "analysis background members"})
    trajectory.to_netcdf(folder / "trajectory.nc")
    plain = xr.Dataset({"c": (("time", "y", "x"), ANALYSES[:, 0], {"units": "K"})}, {**coords, "time": times})
    plain.isel(y=np.s_[::-1], time=[2, 0, 1, 3]).to_netcdf(folder / "plain.nc")
    rows = [
        {
            "time": START + pd.Timedelta(hours=hour),
            "y": 100 * (row + 1),
            "x": 100 * (column + 2),
            "value": value,
        }
        for hour in range(1, 19)
        for (row, column), value in zip(PLACES, VALUES[hour], strict=True)
    ]
    table = pd.DataFrame(rows).assign(variable="c", error=ERROR)
    table.to_csv(folder / "hourly.csv", index=False)
    table[table["time"].dt.hour % 6 == 0].to_csv(folder / "synoptic.csv", index=False)
    return {
        "method": "3dvar",
        "host": {"file": str(folder / "trajectory.nc")},
        "cycling": {"start": START.isoformat(), "cycles": 3, "keep": ["analysis", "background"]},
        "observations": {"files": [str(folder / "synoptic.csv")], "quality_control": False},
        "static": {"variables": {"c": {"sigma": 1, "length": "100 km"}}},
        "solver": {"tolerance": 1e-9},
    }


def run(config, *settings, model=None, **arguments):
    folder = config["host"]["file"].removesuffix("trajectory.nc")
    settings = [setting.replace("$", folder) for setting in settings]
    return hv.run(config, model=model or area(), settings=settings, report=False, **arguments)


def analysed(background, rows, innovation, variance):
    gain = B @ rows.T @ np.linalg.inv(rows @ B @ rows.T + np.diag(variance))
    return background + (gain @ innovation).reshape(background.shape)


def with_reports(background, hour):
    return analysed(background, H, VALUES[hour] - H @ background.ravel(), np.full(len(H), ERROR**2))


def forecast(state, boundaries):
    for boundary in boundaries:
        state = (1 - WEIGHT) * step(state) + WEIGHT * cut(boundary)
    return state


def by_host_model(host, hours=STEPS):
    states = [host]
    for _ in range(hours):
        states.append(step(states[-1]))
    return states[1:]


def interpolated(earlier, later):
    return [earlier + (later - earlier) * hour / STEPS for hour in range(1, STEPS + 1)]


BOUNDARIES = {
    "the host model": ([], True, lambda done: by_host_model(ANALYSES[done])),
    "a kept trajectory": (
        ["host.boundaries=file"],
        True,
        lambda done: interpolated(ANALYSES[done], BACKGROUNDS[done + 1]),
    ),
    "a file on another grid": (
        ["host={file: $plain.nc, boundaries: file, width: 100 km}"],
        False,
        lambda done: interpolated(ANALYSES[done], ANALYSES[done + 1]),
    ),
}


def assert_analyses(result, expected):
    np.testing.assert_allclose(result.trajectory["c_analysis"][1:], np.concatenate(expected), atol=2e-3)


@pytest.mark.parametrize("every", [6, 1])
@pytest.mark.parametrize("traced", [False, *long(True)])
@pytest.mark.parametrize("source", BOUNDARIES)
def test_the_area_follows_its_stored_host_in_a_cycle_of_any_length(config, source, traced, every):
    settings, nested, boundaries_after = BOUNDARIES[source]
    cycles = 3 if every == 6 else 8
    settings = [*settings, f"cycling.every={every} h", f"cycling.cycles={cycles}"]
    settings += ["observations.files=$hourly.csv"] * (every == 1)
    result = run(config, *settings, model=area(traced, nested))
    boundaries = [boundary for done in range(3) for boundary in boundaries_after(done)]
    analyses = [cut(ANALYSES[0])]
    for hour in every * np.arange(1, cycles + 1):
        analyses.append(with_reports(forecast(analyses[-1], boundaries[hour - every : hour]), hour))
    assert_analyses(result, analyses[1:])


def test_a_short_cycle_compares_each_report_with_the_forecast_for_its_own_time(config):
    settings = ["method=fgat", "cycling.every=3 h", "cycling.slots=3", "cycling.analysis_slot=3", "cycling.cycles=1"]
    result = run(config, *settings, "observations.files=$hourly.csv")
    forecasts = [forecast(cut(ANALYSES[0]), by_host_model(ANALYSES[0], hour)) for hour in (1, 2, 3)]
    innovation = np.concatenate([VALUES[hour] - H @ state.ravel() for hour, state in enumerate(forecasts, 1)])
    assert_analyses(result, [analysed(forecasts[-1], np.tile(H, (3, 1)), innovation, np.full(9, ERROR**2))])


ENSEMBLE = ["method=etkf", "static=null", "solver=null", "cycling.members=4", "cycling.keep=[members]"]


@pytest.mark.parametrize("boundaries", ["model", "file"])
def test_each_member_has_its_own_member_of_the_host(config, boundaries):
    result = run(config, *ENSEMBLE, f"host.boundaries={boundaries}")
    perturbations = MEMBERS[:, :4] - MEMBERS[:, :4].mean(axis=1, keepdims=True)
    hosts = ANALYSES[:, None] + perturbations
    members = result.trajectory["c_members"].values[:, :, None]
    np.testing.assert_allclose(members[0], cut(hosts[0]), atol=1e-12)
    for done in range(3):
        later = BACKGROUNDS[done + 1] + perturbations[done + 1]
        driving = by_host_model(hosts[done]) if boundaries == "model" else interpolated(hosts[done], later)
        forecasts = forecast(members[done], driving).reshape(4, -1)
        covariance = np.cov(forecasts.T)
        gain = covariance @ H.T @ np.linalg.inv(H @ covariance @ H.T + ERROR**2 * np.eye(3))
        mean = forecasts.mean(axis=0) + gain @ (VALUES[6 * done + 6] - H @ forecasts.mean(axis=0))
        np.testing.assert_allclose(members[done + 1].mean(axis=0).ravel(), mean, atol=1e-8)


def test_a_longer_forecast_keeps_the_host_forecast_that_it_began_with(config, tmp_path):
    run(config, "cycling.forecast_cycles=2", output=tmp_path)
    analysis = with_reports(forecast(cut(ANALYSES[0]), by_host_model(ANALYSES[0])), 6)
    expected = VALUES[18] - H @ forecast(analysis, by_host_model(ANALYSES[1], 12)).ravel()
    feedback = xr.load_dataset(tmp_path / "cycles/20210304T1800/feedback.nc")
    np.testing.assert_allclose(feedback["forecast_depar"].sel(lead=12), expected, atol=2e-3)


@pytest.mark.parametrize("boundaries", ["model", "file"])
def test_a_run_resumes_once_the_hosts_file_has_grown(config, boundaries, tmp_path):
    settings = [*ENSEMBLE, f"host.boundaries={boundaries}", "cycling.initialisation=iau", "cycling.forecast_cycles=2"]
    whole = run(config, *settings)
    trajectory = xr.load_dataset(config["host"]["file"])
    for cycles in 1, 3:
        trajectory.isel(cycle=np.s_[: cycles + 1]).to_netcdf(tmp_path / f"{cycles}.nc")
        (tmp_path / f"{cycles}.nc").replace(tmp_path / "host.nc")
        grown = [f"host.file={tmp_path}/host.nc", f"cycling.cycles={cycles}"]
        resumed = run(config, *settings, *grown, output=tmp_path / "out")
    xr.testing.assert_equal(resumed.members, whole.members)


SHARES = {2: np.array([1, 2, 1]) / 4, 3: np.array([1, 1, 1]) / 3, 6: np.array([1, 2, 2, 2, 2, 2, 1]) / 12}


def replayed(host_steps, analyses):
    """Yield the host at each of its steps through a cycle. It gains each increment in shares around that one's time."""
    shares = SHARES[host_steps]
    hosts = [analyses[0], *by_host_model(analyses[0], host_steps)]
    for analysis in analyses[1:]:
        increment = analysis - hosts[-1]
        hosts = [hosts[-1 - len(shares) // 2] + shares[0] * increment]
        for share in [*shares[1:], *np.zeros(host_steps - len(shares) // 2)]:
            hosts.append(step(hosts[-1]) + share * increment)
        yield hosts[-host_steps - 1 :]


def hourly(hosts):
    ramp = np.linspace(0, 1, STEPS // (len(hosts) - 1) + 1)[1:]
    return [earlier + (later - earlier) * share for earlier, later in pairwise(hosts) for share in ramp]


@pytest.mark.parametrize(("traced", "host_steps"), [(False, 6), (False, 3), *long((True, 6), (True, 2))])
@pytest.mark.parametrize("initialisation", ["iau", "dfi"])
def test_initialisation_spreads_the_hosts_own_update_over_a_cycle(config, initialisation, traced, host_steps):
    """With no report used, the area has no increment, and feels only its host's."""
    model = replace(area(traced, host_steps=host_steps), space=replace(SPACE, roles={"z": "c"}))
    settings = [f"cycling.initialisation={initialisation}", "cycling.noise=true", "observations.exclude={variable: c}"]
    result = run(config, *settings, model=model)
    state = forecast(cut(ANALYSES[0]), hourly([ANALYSES[0], *by_host_model(ANALYSES[0], host_steps)]))
    for cycle, hosts in enumerate(replayed(host_steps, ANALYSES[:3]), 1):
        states = [forecast(state, hourly(hosts)[:hours]) for hours in range(STEPS + 1)]
        tendency = np.abs(np.diff(states, axis=0))[..., 1:-1, 1:-1].reshape(STEPS, -1).mean(axis=1)
        np.testing.assert_allclose(result.history["tendency"].sel(cycle=cycle), tendency, atol=1e-10)
        state = states[-1]
        np.testing.assert_allclose(result.trajectory["c_background"].sel(cycle=cycle + 1), state[0], atol=1e-10)


@pytest.mark.parametrize("slot", [0, 1, 2])
def test_a_twins_host_gains_its_whole_update_once_wherever_the_analysis_is(slot):
    """The host stands still and the area copies it, so each background shows how much the host has gained."""
    space = hv.Space(hv.ring(4), [hv.Variable("c")])
    host = hv.Model(space, lambda x: x, lambda rng: np.zeros(space.shape), 4, settle=0, traced=False)
    nest = hv.Nest(host, (slice(None), slice(None)), np.ones((1, 4)), error=lambda rng: np.ones(space.shape), gain=0.5)
    config = {
        "method": "3dvar",
        "cycling": {"cycles": 3, "slots": 2, "analysis_slot": slot, "keep": ["background"], "initial_error": 0.1},
        "observations": {"networks": {"all": {"placement": "grid", "errors": {"c": 1e6}}}},
        "static": {"variables": {"c": {"sigma": 1e-3, "length": 1}}},
    }
    result = laboratory.run("cycling.initialisation=iau", model=replace(host, nest=nest), config=config)
    backgrounds = result.trajectory["c_background"].values[1:].reshape(3, 4)
    np.testing.assert_allclose(backgrounds[:, 0], [0, 0.5, 0.75], atol=1e-6)


def test_the_noise_is_measured_inside_the_boundary_zone_with_the_boundaries_to_come(config):
    model = replace(area(), space=replace(SPACE, roles={"z": "c"}))
    result = run(config, "host.boundaries=file", "cycling.noise=true", "cycling.cycles=1", model=model)
    boundaries = interpolated(ANALYSES[1], BACKGROUNDS[2])
    for name, kind in ("tendency", "c_analysis"), ("settled_tendency", "c_background"):
        states = [forecast(result.trajectory[kind].values[1:], boundaries[:hours]) for hours in range(STEPS + 1)]
        expected = np.abs(np.diff(states, axis=0))[..., 1:-1, 1:-1].reshape(STEPS, -1).mean(axis=1)
        np.testing.assert_allclose(result.history[name][0], expected, atol=1e-10)


@pytest.mark.long
def test_the_trajectory_that_a_run_keeps_serves_as_a_host(config, tmp_path):
    ground = np.arange(72.0).reshape(6, 12)
    host = replace(area().nest.host, orography=ground, settle=1)
    kept = run(config, *ENSEMBLE, "host=null", "cycling.keep=[members, analysis]", model=host, output=tmp_path)
    np.testing.assert_array_equal(kept.trajectory["orography"], ground)
    result = run(config, f"host.file={tmp_path}/trajectory.nc", "cycling.cycles=1")
    first = kept.trajectory["c_analysis"].values[:1]
    assert_analyses(result, [with_reports(forecast(cut(first), by_host_model(first)), 6)])


# The tents of a wavelength of 600 km, written out: 2 along the 4 rows, and 3 along the 7 columns.
ALONG_Y = np.array([[3, 2, 1, 0], [0, 1, 2, 3]]) / 6
ALONG_X = np.array([[3, 2, 1, 0, 0, 0, 0], [0, 1, 2, 3, 2, 1, 0], [0, 0, 0, 0, 1, 2, 3]]) / np.array([[6], [9], [6]])
TENTS = np.kron(ALONG_Y, ALONG_X)
CONSTRAINED = ["host.large_scales={length: 600 km, errors: {c: 0.2}}", "cycling.cycles=1"]


@pytest.mark.parametrize(
    "settings",
    [
        [],
        ["observations.exclude={variable: c}"],
        *long(
            ["solver.method=cg"],
            ["solver.method=dual"],
            ["method=oi"],
            ["method=fgat", "cycling.slots=2"],
            ["observations.correlations.buoy={length: 200 km}"],
        ),
    ],
    ids=str,
)
def test_the_hosts_long_waves_are_further_observations(config, settings, tmp_path):
    table = pd.read_csv(config["observations"]["files"][0])
    table.assign(type="buoy").to_csv(tmp_path / "buoys.csv", index=False)
    result = run(config, *CONSTRAINED, *settings, f"observations.files={tmp_path}/buoys.csv")
    hosts = by_host_model(ANALYSES[0])
    background = forecast(cut(ANALYSES[0]), hosts).ravel()
    rows = np.vstack([H, TENTS])
    values = np.r_[VALUES[6], TENTS @ cut(hosts[-1]).ravel()]
    errors = np.diag(np.r_[np.full(3, ERROR), np.full(6, 0.2)] ** 2)
    if "correlations" in str(settings):
        errors[:3, :3] = ERROR**2 * np.exp(-np.linalg.norm(np.array(PLACES)[:, None] - PLACES, axis=2) / 2)
    used = np.arange(3 if "exclude" in str(settings) else 0, 9)
    rows, values, errors = rows[used], values[used], errors[np.ix_(used, used)]
    increment = B @ rows.T @ np.linalg.solve(rows @ B @ rows.T + errors, values - rows @ background)
    assert_analyses(result, [(background + increment).reshape(SPACE.shape)])


def test_the_tents_of_a_ring_keep_long_waves_and_drop_short_ones():
    space = hv.Space(hv.ring(40), [hv.Variable("a"), hv.Variable("b")])
    scales = LargeScales.of(space, 10, {"b": 1})
    for waves in 1, 8, 12:
        state = np.cos(2 * np.pi * waves * np.arange(40) / 40) * np.array([0, 1])[:, None, None]
        fejer = (np.sin(5 * np.pi * waves / 40) / (5 * np.sin(np.pi * waves / 40))) ** 2
        np.testing.assert_allclose(scales.towards(state).value, fejer * state[1, 0, ::5], atol=1e-12)


@pytest.mark.parametrize(
    ("settings", "nested", "message"),
    [
        (["host=null"], True, "a model with a host needs host.file"),
        ([], False, "no host of its own to run"),
        (["host.boundaries=file"], False, "no zone of its own"),
        (["host.width=1 km"], True, "needs boundaries: file"),
        (["cycling.start=2021-03-04T01"], True, "no state at cycling.start"),
        (["host.boundaries=file", "cycling.cycles=4"], True, "needs states from .* to 2021-03-05T00"),
        (["host.boundaries=file", "impact=true"], True, "boundaries of one cycle"),
        ([*ENSEMBLE, "cycling.members=6"], True, "has only 5 members"),
        ([*ENSEMBLE, "host.file=$plain.nc"], True, "has no members"),
        ([*ENSEMBLE, *CONSTRAINED], True, "method etkf, which has no cost function"),
        ([*CONSTRAINED, "analysis_error=true"], True, "the reports alone"),
        ([*CONSTRAINED, "host.file=null"], False, "needs a model with a host"),
        ([*CONSTRAINED, "host.large_scales.length=150 km"], True, "under two grid spacings"),
        ([*CONSTRAINED, "host.large_scales.errors={d: 1}"], True, "'d' is not an analysed variable"),
        (["cycling.every=90 min"], True, "multiple of the model's time step of 60 min"),
    ],
)
def test_a_host_that_cannot_serve_is_refused(config, settings, nested, message):
    with pytest.raises(hv.InputError, match=message):
        run(config, *settings, model=area(nested=nested))


@pytest.mark.long
def test_a_shorter_cycle_leaves_a_twins_truth_and_first_members_as_they_were():
    model = laboratory.model(steps=6, traced=False)
    settings = ["cycling.keep=[truth, members]", "cycling.cycles=6"]
    whole = laboratory.run(*settings, model=model).trajectory
    hourly = laboratory.run(*settings, "cycling.every=1 h", model=model).trajectory
    np.testing.assert_array_equal(hourly["state_truth"][::6], whole["state_truth"][:2])
    np.testing.assert_array_equal(hourly["state_members"][0], whole["state_members"][0])
