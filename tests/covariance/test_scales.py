"""Localisation by band and by variable, an empirical one, time-shifted members and wavelets, against dense matrices."""

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.special
import xarray as xr

import hybridvar as hv
from hybridvar import InputError
from hybridvar.config import load, settings_of
from hybridvar.covariance import Localization
from hybridvar.covariance.berre import berre_covariance
from hybridvar.covariance.calibration import estimate_statistics, moments
from hybridvar.covariance.empirical import sampled_localization, sums_in
from hybridvar.factories.experiment import build_experiment
from hybridvar.factories.scheme import build_scheme
from hybridvar.geometry import Correlation, Taper, mesh
from tests.cases import KINDS, Case, misfit
from tests.marks import long

ENSEMBLE = {"static_weight": 0}


def root(matrix, weight=1.0):
    """The symmetric one, under the points' weights."""
    scale = np.sqrt(weight * np.ones(len(matrix)))
    values, vectors = np.linalg.eigh(scale[:, None] * matrix * scale)
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T / scale[:, None]


def passed(wavelength, below):
    return np.sin(np.pi / 2 * np.clip(np.log(2 * wavelength / below) / np.log(4), 0, 1)) ** 2


def long_waves(case, below):
    """The filter as a matrix, by the FFT."""
    (ny, nx), count = case.domain.shape, np.prod(case.domain.shape)
    frequency = np.hypot(np.fft.fftfreq(ny, 1.4)[:, None], np.fft.fftfreq(nx))
    response = passed(1 / np.maximum(frequency, 1e-9), below)
    return np.fft.ifft2(response * np.fft.fft2(np.eye(count).reshape(count, ny, nx))).real.reshape(count, count)


def banded(case, boundaries, lengths, by_variable=None):
    """`own` is the length of rh, if it has one."""
    count = np.prod(case.domain.shape)
    longer = [np.eye(count), *(long_waves(case, below) for below in boundaries), np.zeros((count, count))]
    members = case.perturbations.T.reshape(-1, 7, count)
    roots = sum(
        (members @ (longer[j] - longer[j + 1]))[..., None] * root(case.domain.correlation(length))
        for j, length in enumerate(lengths)
    )
    if by_variable:
        roots[:, 3:6] = members[:, 3:6, :, None] * root(case.domain.correlation(by_variable))
    return sum(root @ root.T for root in roots.reshape(len(members), -1, count)) / (len(members) - 1)


def bands(case, boundaries, lengths):
    below = [*({"below": case.domain.length(boundary)} for boundary in boundaries), {}]
    return [
        keys | {"length": case.domain.length(band_length)} for keys, band_length in zip(below, lengths, strict=True)
    ]


def with_bands(case, boundaries, lengths, hybrid=ENSEMBLE, **keys):
    return case.config(hybrid=hybrid) | {"localization": {"bands": bands(case, boundaries, lengths), **keys}}


def increment(case, config, **arguments):
    return case.flat(case.analyse(config, **arguments).increment)


def test_bands_and_variables_give_the_dense_update_and_pass_the_checks():
    for kind in "ring", "periodic":
        case = Case(kind)
        config = with_bands(case, [4, 8], [1.0, 1.6, 3.0], variables={"rh": {"length": case.domain.length(1.3)}})
        expected = case.gain(banded(case, [4, 8], [1.0, 1.6, 3.0], 1.3)) @ case.innovation
        assert misfit(increment(case, config), expected) < 1e-3
    checked = hv.check(config, ensemble=case.ensemble, observations=case.table)
    assert checked.passed


@pytest.mark.parametrize(
    "kind", [pytest.param(name, marks=[] if name == "regional" else pytest.mark.long) for name in KINDS]
)
def test_bands_of_one_length_give_the_analysis_and_members_of_that_length(kind):
    case = Case(kind)
    plain = case.config(perturbations={"method": "letkf"})
    one, other = case.analyse(plain), case.analyse(plain | {"localization": {"bands": bands(case, [3, 7], [2.0] * 3)}})
    assert misfit(case.flat(other.increment), case.flat(one.increment)) < 1e-5
    assert misfit(case.flat(other.members, "member"), case.flat(one.members, "member")) < 1e-5


@pytest.mark.parametrize("kind", ["limited", "sphere", "regional", "few points", "many points"])
def test_two_lengths_meet_in_the_convolution_of_their_roots(kind):
    """Between Gaussians that is a Gaussian of the mean square length, which peaks at 2 L L′ / (L² + L′²)."""
    if kind == "limited":
        grid, unit = hv.plane(1e4 * np.arange(20), 1e4 * np.arange(24)), 1.5e4
    elif kind == "sphere":
        grid, unit = hv.latitude_longitude(np.linspace(-90, 90, 46), np.arange(0, 360, 4)), 5e5
    elif kind == "regional":
        grid, unit = hv.latitude_longitude(np.arange(40, 70), np.arange(0, 60, 2)), 1.5e5
    else:
        north, east = np.meshgrid(*[np.linspace(-10, 10, 31 if kind == "few points" else 51)] * 2)
        grid, unit = mesh(north.ravel(), east.ravel()), 1e5
    with jax.enable_x64(True):
        roots = grid.correlation_roots([Correlation(unit), Correlation(2 * unit)], 1e-7)
        middle = np.ravel_multi_index(np.array(grid.shape) // 2, grid.shape)
        row = jax.grad(lambda control: roots[0].on_grid(control).ravel()[middle])(np.zeros((1, roots[0].size)))
        alone, crossed = (np.ravel(root.on_grid(row)) for root in roots)
    places = grid.cartesian(*grid.nodes)
    square = np.sum((places - places[middle]) ** 2, axis=1) / unit**2
    assert misfit(alone, np.exp(-square / 2)) < 2e-3
    assert misfit(crossed, 0.8 * np.exp(-square / 5)) < 5e-3


def test_the_bands_of_the_sphere_are_those_of_its_harmonics():
    latitude, longitude = np.linspace(-90, 90, 73), np.arange(0, 360, 2.5)
    waves = hv.latitude_longitude(latitude, longitude).waves(2e6)
    for degree, order in (0, 0), (4, 3), (8, 0), (10, 1), (13, 13), (30, 7):
        field = scipy.special.sph_harm_y(degree, order, np.radians(90 - latitude)[:, None], np.radians(longitude)).real
        share = passed(2 * np.pi * 6.371e6 / np.sqrt(degree * (degree + 1) + 1e-9), 4e6)
        assert np.abs(waves.longer_than(4e6, field) - share * field).max() < 0.02 * np.abs(field).max()


def test_a_boundary_is_a_mirror_and_a_mask_stays_out_of_every_band():
    grid = hv.plane(1e3 * np.arange(8), 1e3 * np.arange(30))
    field = np.tile(np.cos(np.pi * 5 * (np.arange(30) + 0.5) / 30), (8, 1))
    assert misfit(grid.waves(5e3).longer_than(1e4, field), passed(12, 10) * field) < 1e-12
    members = np.random.default_rng(0).standard_normal((4, 1, 8, 30)) * (np.arange(30) > 9)
    split = [(1e4, Correlation(2e3)), (np.inf, Correlation(5e3))]
    parts = Localization.of(hv.Space(grid, [hv.Variable("x")]), Taper(split[0][1]), 1e-5, bands=split).parts(members)
    assert misfit(sum(parts), members) < 1e-12 and not np.any(np.array(parts)[..., :10])


@pytest.mark.long
def test_jax_differentiates_the_lengths_of_bands_and_variables():
    case = Case("ring")
    space, members = hv.Space(hv.ring(24), [hv.Variable(str(k)) for k in range(7)]), case.members
    table = pd.DataFrame({"variable": ["0", "3", "4"], "x": [3.0, 5.0, 6.0], "value": [1.0, -1, 2], "error": 1.0})
    rows, background = np.array([3, 77, 102]), np.zeros(space.shape)

    def dense(short, variable_length):
        covariance = banded(case, [6], [short, 3.0], variable_length)
        gain = covariance[:, rows] @ np.linalg.inv(covariance[np.ix_(rows, rows)] + np.eye(3))
        return np.sum((gain @ table["value"].values) ** 2)

    def traced(short, variable_length):
        split = [{"below": 6, "length": short}, {"length": 3.0}]
        covariance = hv.ensemble_covariance(space, members, dict.fromkeys("345", variable_length), bands=split)
        return (hv.solve(covariance, background, hv.locate(space, table)).increment ** 2).sum()

    with jax.enable_x64(True):
        slopes = jax.grad(traced, (0, 1))(1.2, 1.6)
    steps, centre = 1e-4 * np.eye(2), np.array([1.2, 1.6])
    assert misfit(slopes, [(dense(*centre + step) - dense(*centre - step)) / 2e-4 for step in steps]) < 1e-4


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"bands": [{"length": "9 km"}, {"length": "20 km"}]}, "every band but the last"),
        ({"bands": [{"below": f"{km} km", "length": "9 km"} for km in (60, 30)] + [{"length": "9 km"}]}, "short waves"),
        ({"bands": [{"lenght": "9 km"}]}, "Did you mean 'length'"),
        ({"bands": [{"length": "9 km"}], "length": "9 km"}, "exactly one"),
        ({"length": "9 km", "variables": {"rhh": {"length": "5 km"}}}, "Did you mean 'rh'"),
        ({"length": "empirical", "shape": "gaspari_cohn"}, "shape of its own"),
    ],
)
def test_refusals_give_the_reason(keys, message):
    with pytest.raises(InputError, match=message):
        (case := Case()).analyse(case.config() | {"localization": keys})


def test_the_empirical_curve_is_the_best_weight_of_a_sampled_covariance():
    """For K members and a true correlation ρ, that is ρ² / (ρ² + (1 + ρ²)/(K − 1))."""
    space, gap = (
        hv.Space(hv.ring(400), [hv.Variable(str(number)) for number in range(48)]),
        np.abs(np.arange(400)[:, None] - np.arange(400)),
    )
    members = np.random.default_rng(0).standard_normal((20, 10, 48, 1, 400)) @ root(
        np.exp(-(np.minimum(gap, 400 - gap) ** 2) / 72)
    )
    draws = [sampled_localization(space, sums_in(draws - draws.mean(axis=0)), 10) for draws in members]
    distance, curve, _ = np.mean(draws, axis=0)  # one draw scatters by 0.03
    square = np.exp(-(distance**2) / 36)
    missed = np.abs(curve - square / (square + (1 + square) / 9) * 11 / 9)
    assert missed[distance < 12].max() < 0.02 and missed.mean() < 0.03  # far out, the formula is noisy


@pytest.mark.parametrize(("members", "lengths"), [(10, [2.5]), *long((30, [1.5, 5.0]))])
def test_the_empirical_localisation_is_as_good_as_the_best_gaussian(members, lengths):
    rng, axis = np.random.default_rng(1), np.arange(40.0)
    places = np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1).reshape(-1, 2)
    square = np.sum((places[:, None] - places) ** 2, axis=-1)
    true = sum(np.exp(-square / (2 * scale**2)) for scale in lengths) / len(lengths)
    draws, rows = rng.standard_normal((members, 1600)) @ root(true), rng.permutation(1600)[:200]
    coords = {name: (name, axis, {"units": "km"}) for name in "yx"}
    ensemble = xr.Dataset({"h": (("member", "y", "x"), draws.reshape(-1, 40, 40))}, coords)

    def error(covariance):
        """The expected RMS, over all truths and reports."""
        gain = covariance[:, rows] @ np.linalg.inv(covariance[np.ix_(rows, rows)] + 0.25 * np.eye(200))
        innovations = true[np.ix_(rows, rows)] + 0.25 * np.eye(200)
        return np.sqrt(
            np.mean(1 - 2 * np.sum(gain * true[:, rows], axis=1) + np.sum(gain @ innovations * gain, axis=1))
        )

    config = load({"hybrid": ENSEMBLE, "localization": {"length": "empirical"}})
    space = hv.Space(hv.plane(1e3 * axis, 1e3 * axis), [hv.Variable("h")])
    with jax.enable_x64(True):
        scheme = build_scheme(config, space, True)
        alpha = scheme.adapted((draws - draws.mean(axis=0)).reshape(-1, 1, 40, 40)).localization.scales[0].root
        alpha = np.asarray(alpha.on_grid(np.eye(alpha.size))).reshape(-1, 1600)
    empirical = alpha.T @ alpha * np.cov(draws.T)
    best = min(error(np.exp(-square / (2 * scale**2)) * np.cov(draws.T)) for scale in np.geomspace(1.5, 15, 15))
    assert error(empirical) < 1.05 * best

    table = pd.DataFrame({"variable": "h", "y": places[rows, 0], "x": places[rows, 1], "value": 1.0, "error": 0.5})
    result = hv.analyse(settings_of(config), ensemble=ensemble, observations=table)
    weights = np.linalg.solve(empirical[np.ix_(rows, rows)] + 0.25 * np.eye(200), 1 - draws.mean(axis=0)[rows])
    assert misfit(result.increment["h"].values.ravel(), empirical[:, rows] @ weights) < 5e-3
    assert 1.5 < result.summary["localization_length"] < 15


def test_the_buddy_check_follows_alpha_and_not_the_filters_length():
    case = Case()
    localization = {"length": case.domain.length(6), "filter_length": case.domain.length(0.3)}
    checked = {"observations": {"quality_control": {"background": False, "buddy": 1.2}}}
    computed = [
        case.analyse(case.config(hybrid=ENSEMBLE) | checked | {"localization": section})
        .feedback["status"]
        .values.tolist()
        for section in (localization, {"length": localization["length"]}, {"length": localization["filter_length"]})
    ]
    assert computed[0] == computed[1] != computed[2]


def at_three_times(case, kind="limited", **shape):
    others = [Case(kind, seed=seed, **shape) for seed in (1, 2)]
    times = pd.date_range("2024-03-05", periods=3, freq="3h")
    return others, xr.concat([others[0].ensemble, case.ensemble, others[1].ensemble], pd.Index(times, name="time"))


def test_time_shifted_members_are_each_centred_on_their_own_time():
    others, ensemble = at_three_times(case := Case())
    config = case.config(hybrid={"time_shift": "3 h"})
    localised = sum(at_time.ensemble_covariance(case.domain.correlation(2.0)) for at_time in (case, *others)) / 3
    result = case.analyse(config, ensemble=ensemble)
    assert (
        misfit(case.flat(result.increment), case.gain((case.static_covariance() + localised) / 2) @ case.innovation)
        < 1e-4
    )
    for time in 0, 1, 2:  # the background's time is that of the analysis, whatever the ensemble holds
        background = ensemble.isel(time=time).mean("member", keep_attrs=True)
        if time == 1:
            assert case.analyse(config, ensemble=ensemble, background=background).summary["valid_time"][11:13] == "03"
        else:
            with pytest.raises(InputError, match="nothing valid at"):
                case.analyse(config, ensemble=ensemble, background=background)
    alone = case.analyse()
    moved = [case.flat(outcome.members, "member") - case.flat(outcome.analysis) for outcome in (result, alone)]
    assert misfit(*moved) < 1e-10
    assert hv.check(config, ensemble=ensemble, observations=case.table).passed
    with pytest.raises(InputError, match=r"time_shift.*nothing valid at 2024-03-05.01"):
        case.analyse(case.config(hybrid={"time_shift": "2 h"}), ensemble=ensemble)
    with pytest.raises(InputError, match=r"time_shift.*no valid time"):
        case.analyse(config)


def test_in_cycling_the_shifted_members_are_the_forecasts_of_those_times():
    keys = {
        "model": {"name": "lorenz96", "parameters": {"steps": 4, "time_step": 0.0125}},
        "cycling": {"cycles": 1, "members": 4},
        "observations": {"networks": {"all": {"placement": "grid", "errors": {"state": 1}}}},
        "hybrid": {"static_weight": 0, "time_shift": "90 min"},
        "localization": {"length": 3},
    }
    with jax.enable_x64(True):
        experiment = build_experiment(load(keys))
        states, forecasts = (state := experiment.start()).states[1:], []
        for _ in range(5):
            forecasts.append(
                (states := np.stack([experiment.model.step(member) for member in states])) - states.mean(axis=0)
            )
        assert misfit(experiment.next_forecast(state).shifted, np.vstack([forecasts[2], forecasts[4]])) < 1e-12
    with pytest.raises(InputError, match=r"multiple of the model's step of 1\.5 h"):
        hv.run(keys, settings=["hybrid.time_shift=1 h"])


def stretched(shape, count, seed=0):
    """Fields of variance 1 whose Daley length goes from 2 points to 6 and back, along x."""
    length = 2 * 3 ** np.sin(np.pi * np.arange(shape[1]) / shape[1]) ** 2
    noise = np.fft.fft2(np.random.default_rng(seed).standard_normal((count, *shape)))
    square = (2 * np.pi) ** 2 * (np.fft.fftfreq(shape[0])[:, None] ** 2 + np.fft.fftfreq(shape[1]) ** 2)
    responses = [(filtered := np.exp(-square * size**2 / 4)) / np.sqrt(np.mean(filtered**2)) for size in length]
    return np.stack(
        [np.fft.ifft2(noise * response).real[..., x] for x, response in enumerate(responses)], axis=-1
    ), length


@pytest.mark.long
@pytest.mark.parametrize("periodic", [True, False])
def test_wavelets_recover_a_length_that_varies_threefold_and_the_variance(periodic, tmp_path):
    samples, length = stretched((48, 128), 40)
    sigma = 1 + 0.5 * np.sin(2 * np.pi * np.arange(128) / 128)
    coords = {name: (name, np.arange(size) * 1.0, {"units": "km"}) for name, size in zip("yx", (48, 128), strict=True)}
    ensemble = xr.Dataset({"h": (("member", "y", "x"), sigma * samples)}, coords)
    keys = {"input": {"periodic": periodic}, "calibration": {"form": "wavelet"}}
    hv.calibrate(keys, ensemble=ensemble, output=tmp_path, report=False)
    config = {
        "method": "3dvar",
        "input": keys["input"],
        "static": {"file": str(tmp_path)},
        "perturbations": {"method": "none"},
    }
    for x in 6, 64, 96:
        result = hv.single_obs(config, ensemble=ensemble, variable="h", x=x, y=24)
        column = result.increment["h"].values.squeeze()[:, x]
        local_length = (2 - (column[23] + column[25]) / column[24]) ** -0.5
        assert result.summary["single_obs"][0]["background_error"] == pytest.approx(sigma[x], rel=0.25)
        assert local_length == pytest.approx(length[x], rel=0.3)
    with pytest.raises(InputError, match="in another place"):
        hv.single_obs(
            config, ensemble=ensemble.assign_coords(x=ensemble.x.copy(data=ensemble.x + 9)), variable="h", x=20, y=9
        )


@pytest.mark.parametrize("kind", ["periodic", *long("sphere")])
def test_wavelets_are_the_spectral_form_with_each_octave_scaled_point_by_point(kind):
    grid = hv.plane(*[1e5 * np.arange(14)] * 2, periodic=True)
    grid = hv.latitude_longitude(np.linspace(-82.5, 82.5, 12), np.arange(0, 360, 15)) if kind == "sphere" else grid
    space = hv.Space(grid, [hv.Variable(name) for name in "uvt"], [hv.Wind("u", "v")], {"t": "t"})
    samples = np.random.default_rng(0).standard_normal((12, *space.shape)) * np.linspace(1, 2, grid.shape[1])
    samples[:, 2] += samples[:, 0]
    samples -= samples.mean(axis=(2, 3), keepdims=True)

    def dense(statistics):
        covariance = berre_covariance(space, space, statistics, 1.0)[0]
        columns = np.asarray(jax.jit(jax.vmap(covariance.on_grid))(np.eye(covariance.size))).reshape(
            covariance.size, -1
        )
        return columns.T @ columns

    with jax.enable_x64(True):
        estimated = estimate_statistics(space, moments(space, samples, 12, wavelets=True))
        bands, expected = np.arange(len(estimated.covariance)), 0
        octave = np.clip(np.log2(np.maximum(bands, 1)) - 1, 0, len(estimated.local) - 1)
        for number, local in enumerate(estimated.local):
            share = np.cos(np.pi / 2 * np.minimum(np.abs(octave - number), 1)) ** 2
            rebuilt = type(estimated)(
                estimated.covariance * share[:, None, None],
                estimated.regression,
                estimated.mean_wind,
                estimated.variance,
            )
            expected += np.sqrt(np.outer(local, local)) * dense(rebuilt)
        assert misfit(dense(estimated), expected) < 1e-8 and np.ptp(estimated.local) > 0.3


def test_the_empirical_length_is_reported_whatever_length_a_variable_has():
    case, outcomes = Case(), []
    for more in {}, {"variables": {"rh": {"length": case.domain.length(5)}}}:
        config = case.config() | {"localization": {"length": "empirical", **more}}
        outcomes.append(case.analyse(config, observations=case.table[:0]).summary["localization_length"])
    assert outcomes[0] == pytest.approx(outcomes[1])
