import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import xarray as xr

import hybridvar
from hybridvar.filters.stride import QUINTIC, CoarseWeights, Stride
from hybridvar.filters.transform import Transform
from hybridvar.filters.weights import local_weights
from hybridvar.geometry import Axis
from tests.cases import LEVELS, Case, gaspari_cohn, misfit
from tests.marks import long


@pytest.mark.parametrize("vertical", [None, 0.4])
@pytest.mark.parametrize("kind", ["limited", "sphere"])
def test_each_point_gets_the_kalman_update_with_tapered_errors(kind, vertical):
    case = Case(kind, ny=5, nx=6)
    localization = {"shape": "gaspari_cohn", "vertical_length": vertical}
    config = case.config(localization=1.5, perturbations={"method": "letkf"})
    config["localization"] |= localization
    filtered, hybrid = case.analyse(config | {"method": "letkf"}), case.analyse(config)

    def places(y, x):
        first, second = case.domain.place(y, x).values()
        if kind == "limited":
            return np.stack([first, second], axis=1)
        lat, lon = np.radians(first), np.radians(second)
        return 6371 * np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=1)

    distance = np.linalg.norm(places(*np.indices((5, 6)).reshape(2, -1))[:, None] - places(case.y, case.x), axis=-1)
    taper = np.tile(gaspari_cohn(distance / (1.5 * case.domain.spacing)), (7, 1))
    if vertical:
        heights = np.log(np.repeat(np.minimum(case.pressure, LEVELS.max()), 30))
        taper *= gaspari_cohn((heights[:, None] - np.log(case.table.pressure.fillna(85000).values / 100)) / vertical)
    z = case.perturbations / 2
    v = case.H @ z
    precision = np.maximum(taper, 0) / case.error**2
    posterior = np.linalg.inv(np.eye(5) + np.einsum("pk,np,pl->nkl", v, precision, v))
    expected = np.einsum("nk,nkl,nl->n", z, posterior, precision * case.innovation @ v)
    assert misfit(case.flat(filtered.increment), expected) < 1e-9
    for result in filtered, hybrid:
        members = case.flat(result.members, "member")
        assert misfit(members.var(axis=0, ddof=1), np.einsum("nk,nkl,nl->n", z, posterior, z)) < 1e-9
        assert misfit(members.mean(axis=0), case.flat(result.analysis)) < 1e-12


# PDAF and NEDAS agree on these figures, for this doubly periodic case of 20 members.
@pytest.mark.parametrize(
    ("size", "count", "rmse", "spread"), [(128, 2000, 0.54602894, 0.38157767), (256, 10000, 0.49447296, 0.33870309)]
)
def test_the_periodic_case_matches_other_systems(size, count, rmse, spread):
    rng = np.random.default_rng(0)
    k2 = np.add.outer(*[(2 * np.pi * np.fft.fftfreq(size)) ** 2] * 2)
    power = np.exp(-k2 * 5**2 / 2)
    noise = np.fft.ifft2(np.fft.fft2(rng.standard_normal((21, 3, size, size))) * np.sqrt(power / power.mean())).real
    truth, *members = np.einsum("vw,kwyx->kvyx", [[1, 0, 0], [0.6, 0.8, 0], [-0.6, 0, 0.8]], noise)
    variable, y, x = np.unravel_index(np.sort(rng.choice(truth.size, count, replace=False)), truth.shape)
    value = truth[variable, y, x] + 0.5 * rng.standard_normal(count)
    table = pd.DataFrame({"variable": np.take(list("abc"), variable), "x": x, "y": y, "value": value, "error": 0.5})
    axes = {axis: (axis, np.arange(size), {"units": "km"}) for axis in "yx"}
    ensemble = xr.DataArray(members, {**axes, "name": list("abc")}, ("member", "name", "y", "x")).to_dataset("name")
    config = {
        "method": "letkf",
        "input": {"periodic": True},
        "localization": {"shape": "gaspari_cohn", "support": "16 km"},
    }
    result = hybridvar.analyse(
        config, ensemble=ensemble, observations=table, settings=["observations.quality_control=false"]
    )
    assert np.sqrt(np.mean((result.analysis.to_dataarray().values - truth) ** 2)) == pytest.approx(rmse, abs=1e-7)
    assert np.sqrt(result.members.to_dataarray().var("member", ddof=1).mean()) == pytest.approx(spread, abs=1e-7)


@pytest.mark.parametrize(("kind", "stride"), [("limited", 3), ("periodic", 4), ("sphere", 2), ("ring", 5)])
def test_coarse_weights_are_the_exact_ones_interpolated(kind, stride, monkeypatch):
    """With as many fields as members, the weights at each point can be read off the exact filter's result."""
    monkeypatch.setattr("hybridvar.filters.letkf.HELD", 0)  # a few rows at a time
    case = Case(kind, ny=13, nx=14)
    config = case.config(localization=3, perturbations={"method": "letkf"}) | {"method": "letkf"}
    shape, forecast = case.domain.shape, case.perturbations.reshape(7, -1, 5).swapaxes(0, 1)
    exact, coarse = (
        (
            case.flat(case.analyse(config, settings=[f"perturbations.stride={step}"]).members, "member")
            - case.members.mean(axis=0).ravel()
        )
        .reshape(5, 7, -1)
        .T
        for step in (1, stride)
    )
    weights = (np.linalg.pinv(forecast, 1e-10) @ exact).reshape(*shape, 5, 5)
    for axis, (size, periodic) in enumerate(zip(shape, case.domain.periodic, strict=True)):
        nodes = np.unique([*range(0, size, stride), size - (not periodic)])
        hats = np.stack([np.interp(np.arange(size), nodes, row) for row in np.eye(len(nodes))], axis=1)
        weights = np.moveaxis(np.tensordot(hats, weights.take(nodes % size, axis), (1, axis)), 0, axis)
    assert misfit(coarse, forecast @ weights.reshape(-1, 5, 5)) < 1e-9


@pytest.mark.parametrize("size", [1e-8, 1, 1e4, 1e9])
def test_a_batch_of_transforms_equals_each_by_its_eigenvectors(size):
    observed = (
        np.sqrt(size) * np.random.default_rng(0).standard_normal((60, 4, 8)) * np.logspace(-3, 0, 60)[:, None, None]
    )
    gram, projection = observed.swapaxes(1, 2) @ observed, observed.sum(axis=1)
    for computed, expected in zip(
        Transform().solve(gram, projection), zip(*map(Transform().solve, gram, projection), strict=True), strict=True
    ):
        assert misfit(computed, expected) < 1e-10


@pytest.mark.parametrize("reports", [1, 5, 9, 30])
def test_local_weights_are_the_dense_ones_with_fewer_reports_than_members_or_more(reports):
    rng = np.random.default_rng(0)
    scaled, innovation, tapers = rng.normal(size=(reports, 12)), rng.normal(size=reports), rng.random((50, reports))
    scaled[-1] = scaled[0]  # so that they are not independent
    for taper, weights in zip(tapers, local_weights(tapers, scaled, innovation, Transform()), strict=True):
        inverse = np.linalg.inv(np.eye(12) + scaled.T * taper @ scaled)
        assert misfit(weights[:, :-1], scipy.linalg.sqrtm(inverse)) < 1e-11
        assert misfit(weights[:, -1], inverse @ (scaled.T * taper) @ innovation / np.sqrt(11)) < 1e-11


def test_a_chosen_stride_is_exact_for_a_cubic_up_to_the_edges():
    rng = np.random.default_rng(0)
    y, x = Axis(np.cumsum(rng.uniform(0.5, 1.5, 23))), Axis(np.arange(131.0))  # one is uneven, and ends in a short cell
    stride = Stride(y, x, 5, QUINTIC)
    along_y, along_x = (np.vander(axis.coordinates / axis.size, 4) for axis in (y, x))
    weights = np.einsum("ya,xb,abkj->yxkj", along_y, along_x, rng.normal(size=(4, 4, 3, 4)))
    coarse = CoarseWeights(stride, weights[stride.nodes(y)][:, stride.nodes(x)], np.arange(6))
    perturbations = rng.normal(size=(3, 2, 23, 131))
    expected = np.einsum("kfyx,yxkj->jfyx", perturbations, weights)
    assert misfit(coarse(perturbations), expected) < 1e-12
    assert misfit(coarse(perturbations[:, :, 7:20], slice(7, 20)), expected[:, :, 7:20]) < 1e-12
    assert coarse.error(slice(None)).relative < 1e-12


def analysed_with_a_long_taper(shape, count, error, *settings, periodic=False, **arguments):
    rng, k = np.random.default_rng(count), 2 * np.pi * np.fft.fftfreq(110)
    fields = np.fft.ifft2(np.fft.fft2(rng.normal(size=(7, 110, 110))) * np.exp(-4 * np.add.outer(k**2, k**2))).real
    fields, (y, x) = fields / fields.std(), rng.integers(110, size=(2, count))
    axes = {name: (name, np.arange(110.0), {"units": "km"}) for name in "yx"}
    table = pd.DataFrame({"variable": "h", "y": y, "x": x, "value": fields[0, y, x], "error": error})
    config = {"method": "letkf", "localization": {"length": "15 km", "shape": shape}, "input": {"periodic": periodic}}
    ensemble = xr.Dataset({"h": (("member", "y", "x"), fields[1:])}, axes)
    settings = ["observations.quality_control=false", *settings]
    return hybridvar.analyse(config, ensemble=ensemble, observations=table, settings=settings, **arguments)


@pytest.mark.parametrize(
    ("shape", "count", "error", "periodic", "strides"),
    [
        ("gaspari_cohn", 30, 1, True, [6]),
        ("gaspari_cohn", 30, 0.1, False, [2, 3, 4, 5]),
        *long(("gaspari_cohn", 3, 0.01, False, [1, 2]), ("gaussian", 3, 0.01, True, [None])),
        *long(("gaussian", 300, 0.05, False, [6]), ("gaussian", 3, 1e-4, False, [1, 2])),
    ],
)
def test_sharp_weights_shorten_the_stride_until_it_is_within_a_hundredth(
    shape, count, error, periodic, strides, monkeypatch
):
    monkeypatch.setattr("hybridvar.filters.letkf.HELD", 0)  # a few rows at a time
    chosen = analysed_with_a_long_taper(shape, count, error, periodic=periodic)
    exact = analysed_with_a_long_taper(shape, count, error, "perturbations.stride=1", periodic=periodic)
    assert chosen.summary.get("stride") in strides
    assert misfit(chosen.increment["h"], exact.increment["h"]) < 0.01
    assert np.abs(chosen.members["h"].std("member") / exact.members["h"].std("member") - 1).max() < 0.01


@pytest.mark.long
@pytest.mark.parametrize("method", ["letkf", "getkf"])
def test_streaming_and_the_gain_take_the_stride_that_is_chosen(method, tmp_path):
    case = "gaspari_cohn", 30, 0.5, f"method={method}", "analysis_error=true"
    held = analysed_with_a_long_taper(*case, periodic=True)
    streamed = analysed_with_a_long_taper(*case, "streaming=true", periodic=True, output=tmp_path, report=False)
    exact = analysed_with_a_long_taper(*case, "perturbations.stride=1", periodic=True)
    assert held.summary["stride"] == streamed.summary["stride"] > 1
    xr.testing.assert_allclose(streamed.members, held.members, atol=1e-9)
    assert 0 < misfit(held.feedback["influence"], exact.feedback["influence"]) < 0.01
