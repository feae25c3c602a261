"""Errors that are correlated by distance and within footprints, and the dual solver, against dense algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hybridvar as hv
from hybridvar.assimilation import uncertainty
from hybridvar.observations import correlations
from tests import scattered as s
from tests.cases import RADIUS
from tests.marks import long

CHANNELS = np.array([[0.6, 0.3, 0.1], [0.3, 0.5, 0.25], [0.1, 0.25, 0.4]])
MEMBERS = 6


class Network:
    """Reports at the points of a grid: 20 by distance, 8 footprints of which one lacks a channel, and 5 independent."""

    def __init__(self, kind, folder):
        rng, self.kind = np.random.default_rng(0), kind
        if kind == "ring":
            gap = np.abs(np.subtract.outer(np.arange(48), np.arange(48)))
            distance, self.length = np.minimum(gap, 48 - gap), lambda cells: cells
            self.places, dims, coords, shape = {"x": np.arange(48.0)}, ["x"], {"x": np.arange(48)}, [48]
        else:
            north, east = np.arange(-75.0, 76, 30), np.arange(0.0, 360, 30)
            spacing = 2000 if kind == "sphere" else 300
            latitude, longitude = np.meshgrid(north, east, indexing="ij") if kind == "sphere" else s.patch(64)
            self.places = {"latitude": latitude.ravel(), "longitude": longitude.ravel()}
            nodes = s.vectors(latitude, longitude)
            distance = RADIUS * np.linalg.norm(nodes[:, None] - nodes, axis=-1) / spacing
            self.length = lambda cells: f"{cells * spacing} km"
            dims, coords, shape = ["lat", "lon"], {"lat": north, "lon": east}, latitude.shape
            if kind == "mesh":
                dims, coords = ["cell"], s.ensemble_at(latitude, longitude).coords
        members = 280 + rng.standard_normal((MEMBERS, len(distance)))
        self.ensemble = xr.Dataset({"t2m": (["member", *dims], members.reshape(-1, *shape), {"units": "K"})}, coords)
        self.perturbations = members - members.mean(axis=0)
        self.P = self.perturbations.T @ self.perturbations / (MEMBERS - 1)
        self.localised = np.exp(-((distance / 2) ** 2) / 2) * self.P
        self.static = 1.44 * np.exp(-((distance / 1.5) ** 2) / 2)
        self.B = (self.static + self.localised) / 2

        points = rng.permutation(len(distance))
        points = np.concatenate([points[:20], points[20:28].repeat(3)[1:], points[28:33]])
        types = np.repeat(["radar", "sounder", "synop"], [20, 23, 5])
        channel = np.concatenate([np.zeros(20, int), np.tile([0, 1, 2], 8)[1:], np.zeros(5, int)])
        sigma = rng.uniform(0.5, 1, len(points))
        self.H, self.d = np.eye(len(distance))[points], rng.standard_normal(len(points))
        radar, sounder = types == "radar", types == "sounder"
        self.R = np.diag(sigma**2 * (types == "synop"))
        self.R += np.outer(sigma * radar, sigma * radar) * np.exp(-distance[points][:, points] / 2)
        self.R += np.outer(sounder, sounder) * (points[:, None] == points) * CHANNELS[channel][:, channel]
        self.S = self.H @ self.B @ self.H.T + self.R
        self.table = pd.DataFrame(
            {"variable": "t2m", "value": self.H @ members.mean(axis=0) + self.d, "error": sigma, "type": types}
            | {name: values[points] for name, values in self.places.items()}
            | {"station": points, "channel": np.where(sounder, channel + 5, np.nan)}
        )
        self.file = folder / "channels.nc"
        xr.Dataset({"covariance": (("channel", "other"), CHANNELS)}, {"channel": [5, 6, 7]}).to_netcdf(self.file)

    def analyse(self, *settings, **options):
        config = {
            "static": {"variables": {"t2m": {"sigma": 1.2, "length": self.length(1.5)}}},
            "localization": {"length": self.length(2)},
            "input": {"periodic": self.kind == "ring"},
            "solver": {"tolerance": 1e-5},
            "observations": {"correlations": {"radar": {"length": self.length(2)}, "sounder": {"channels": self.file}}},
        }
        return hv.analyse(config, ensemble=self.ensemble, observations=self.table, settings=settings, **options)

    def gain(self, covariance):
        return covariance @ self.H.T @ np.linalg.inv(self.H @ covariance @ self.H.T + self.R)


@pytest.mark.parametrize(
    ("kind", "setting"),
    [
        ("ring", "solver.method=lbfgs"),
        ("ring", "solver.method=dual"),
        *long(("sphere", "solver.method=dual"), ("mesh", "solver.method=dual")),
        *long(("sphere", "streaming=true")),
    ],
)
def test_the_hybrid_and_its_members_are_those_of_the_dense_update(kind, setting, tmp_path):
    network = Network(kind, tmp_path)
    result = network.analyse(setting, "perturbations.method=etkf", output=tmp_path / "out", report=False)
    assert s.misfit(result.increment["t2m"], network.gain(network.B) @ network.d) < 1e-3
    assert result.summary["cost"]["final"] == pytest.approx(network.d @ np.linalg.solve(network.S, network.d) / 2, 1e-4)
    members = result.members["t2m"].values.reshape(MEMBERS, -1)
    assert s.misfit(np.cov(members.T), network.P - network.gain(network.P) @ network.H @ network.P) < 1e-3


@pytest.mark.parametrize(("method", "covariance"), [("etkf", "P"), ("enkf", "localised"), *long(("oi", "static"))])
def test_another_method_moves_its_mean_by_the_dense_gain(method, covariance, tmp_path):
    network = Network("ring", tmp_path)
    result = network.analyse(f"method={method}")
    assert s.misfit(result.increment["t2m"], network.gain(getattr(network, covariance)) @ network.d) < 1e-3


def test_the_letkf_tapers_whole_footprints(tmp_path):
    network = Network("ring", tmp_path)
    rows = np.flatnonzero(network.table["type"] != "radar")
    network.table = network.table.iloc[rows]
    increment = network.analyse("method=letkf").increment["t2m"].values
    tapers, observed = (network.localised / network.P) @ network.H[rows].T, network.H[rows] @ network.perturbations.T
    for point in 0, 17, 30:
        weighted = observed.T @ (np.linalg.inv(network.R[np.ix_(rows, rows)]) * tapers[point])
        weights = np.linalg.solve((MEMBERS - 1) * np.eye(MEMBERS) + weighted @ observed, weighted @ network.d[rows])
        assert increment[point] == pytest.approx(network.perturbations[:, point] @ weights, abs=1e-3)


@pytest.mark.parametrize("kind", ["ring", *long("sphere", "mesh")])
def test_the_error_the_influence_and_the_departure_from_the_others_are_exact(kind, tmp_path):
    network = Network(kind, tmp_path)
    result, gain = network.analyse("analysis_error=true"), network.gain(network.B)
    assert s.misfit(result.analysis_error["t2m"], np.sqrt(np.diag(network.B - gain @ network.H @ network.B))) < 1e-3
    assert s.misfit(result.feedback["influence"], np.diag(network.H @ gain)) < 1e-3
    left_out = []
    for others in ~np.eye(len(network.d), dtype=bool):
        weights = np.linalg.solve(network.S[np.ix_(others, others)], network.d[others])
        left_out.append(network.d[~others] - (network.S - network.R)[np.ix_(~others, others)] @ weights)
    assert s.misfit(result.feedback["loo_depar"], left_out) < 1e-3


def test_the_buddy_check_goes_by_the_correlations(tmp_path):
    network = Network("ring", tmp_path)
    precision = np.linalg.inv(network.S)
    size = np.abs(precision @ network.d) / np.sqrt(precision.diagonal())
    for factor in 0.99, 1.01:
        status = network.analyse(f"observations.quality_control.buddy={factor * size.max()}").feedback["status"].values
        assert np.flatnonzero(status == "buddy_check").tolist() == ([size.argmax()] if factor < 1 else [])


@pytest.mark.parametrize("streaming", ["false", *long("true")])
def test_the_impact_is_shared_out_by_the_dense_gain(streaming, tmp_path):
    network = Network("ring", tmp_path)
    settings = "impact=true", "observations.withhold={type: synop}", f"streaming={streaming}"
    result = network.analyse(*settings, output=tmp_path / "out", report=False)
    used = (network.table["type"] != "synop").to_numpy()
    gain = (network.S - network.R)[np.ix_(~used, used)] @ np.linalg.inv(network.S[np.ix_(used, used)])
    gradient = -(2 * network.d[~used] - gain @ network.d[used]) / network.R.diagonal()[~used]
    assert s.misfit(result.feedback["impact"][used], network.d[used] * (gradient @ gain)) < 1e-3


def test_the_covariance_between_channels_is_estimated_and_can_be_read_back(tmp_path):
    rng, size = np.random.default_rng(0), 1500
    errors = rng.multivariate_normal(np.zeros(3), CHANNELS, size) + 0.1 * rng.standard_normal((size, 1))
    columns = {"x": np.arange(size).repeat(3), "channel": np.tile(list("abc"), size), "value": errors.ravel()}
    given = {
        "background": xr.Dataset({"c": ("x", np.zeros(size))}, {"x": np.arange(size)}),
        "observations": pd.DataFrame({"variable": "c", "type": "sounder", "error": 1.0, **columns}),
    }
    config = {
        "method": "3dvar",
        "input": {"periodic": True},
        "static": {"variables": {"c": {"sigma": 0.1, "length": 0.1}}},
    }
    key = "observations.correlations.sounder.channels"
    first = hv.analyse(config, **given, settings=[f"{key}=estimate"], output=tmp_path, report=False)
    estimate = xr.load_dataset(tmp_path / "channels-sounder.nc")["covariance"]
    np.testing.assert_allclose(estimate, CHANNELS, atol=0.06)
    again = hv.analyse(config, **given, settings=[f"{key}={tmp_path / 'channels-sounder.nc'}"])
    assert s.misfit(again.increment["c"], first.increment["c"]) < 1e-3


def test_what_cannot_be_right_is_refused_by_name(tmp_path):
    network = Network("ring", tmp_path)
    with pytest.raises(hv.InputError, match=r"correlations cannot be used with observations\.huber"):
        network.analyse("observations.huber=true")
    network.table.loc[1, "x"] = network.table.loc[0, "x"]
    with pytest.raises(hv.InputError, match=r"correlations\.radar: two reports have the same place"):
        network.analyse()
    network.table.loc[20, "channel"] = 9
    with pytest.raises(hv.InputError, match=r"channels\.nc: has no channel '9'"):
        network.analyse()
    xr.Dataset({"covariance": (("channel", "other"), np.ones((2, 2)) - 2 * np.eye(2))}, {"channel": [5, 6]}).to_netcdf(
        network.file
    )
    with pytest.raises(hv.InputError, match="not positive definite"):
        network.analyse()


def test_the_blocks_take_a_matrix_of_correlations_and_can_differentiate_it(x64):
    space, rng = hv.Space(hv.ring(24), [hv.Variable("c")]), np.random.default_rng(0)
    x, members = np.array([1.0, 2, 3, 7, 8, 15]), rng.standard_normal((5, 1, 1, 24))
    members -= members.mean(axis=0)
    table = pd.DataFrame({"variable": "c", "x": x, "value": rng.standard_normal(6), "error": rng.uniform(0.5, 1, 6)})
    located, gaps = hv.locate(space, table), np.abs(np.subtract.outer(x, x))
    P, H, d = np.cov(members.reshape(5, -1).T), np.eye(24)[x.astype(int)], table["value"].to_numpy()

    def dense(length):
        return P @ H.T @ np.linalg.solve(H @ P @ H.T + np.exp(-gaps / length) * np.outer(*[table["error"]] * 2), d)

    def solved(reports):
        return hv.solve(hv.ensemble_covariance(space, members), 0 * members[0], reports).increment

    for analysis in solved, lambda reports: hv.etkf(members, reports).mean(axis=0):

        def increment(length, analysis=analysis):
            return analysis(located.replace(correlation=jnp.exp(-gaps / length))).ravel()

        assert s.misfit(increment(2.0), dense(2)) < 1e-6
        assert s.misfit(jax.jacfwd(increment)(2.0), (dense(2.001) - dense(1.999)) / 0.002) < 1e-4
    with pytest.raises(hv.InputError, match="positive definite"):
        located.replace(correlation=np.ones((6, 6)))


def test_the_analysis_and_the_filter_share_one_inverse_root(tmp_path, monkeypatch):
    kernels = []
    inverse_roots = correlations.inverse_roots

    def counted(kernel, *groups):
        kernels.append(kernel.name)
        return inverse_roots(kernel, *groups)

    monkeypatch.setattr(correlations, "inverse_roots", counted)
    Network("ring", tmp_path).analyse("perturbations.method=letkf")
    assert kernels.count("radar") == 1


@pytest.mark.long
def test_optimal_interpolation_in_single_precision_is_the_dense_update(tmp_path):
    network = Network("ring", tmp_path)
    result = network.analyse("method=oi", "solver={precision: single, tolerance: 1e-4}")
    assert s.misfit(result.increment["t2m"], network.gain(network.static) @ network.d) < 1e-3
    assert result.summary["converged"]


@pytest.mark.long
def test_beyond_the_exact_limit_the_influence_of_correlated_reports_comes_from_the_draws(tmp_path, monkeypatch):
    network = Network("ring", tmp_path)
    exact = network.analyse("analysis_error=true").feedback  # which another test holds to the dense formulas
    monkeypatch.setattr(uncertainty, "MOST_EXACT", 10)
    estimated = network.analyse("analysis_error=true", "error_draws=5000").feedback
    assert np.abs(estimated["influence"] - exact["influence"]).max() < 3 * np.sqrt(2 / 5000)
    assert s.misfit(estimated["loo_depar"], exact["loo_depar"]) < 0.05


@pytest.mark.long
@pytest.mark.parametrize("streaming", ["false", "true"])
def test_a_filter_estimates_the_covariance_between_channels_from_its_own_first_analysis(streaming, tmp_path):
    rng, size = np.random.default_rng(0), 40
    members = 0.3 * rng.standard_normal((MEMBERS, size))
    members -= members.mean(axis=0)
    values = rng.multivariate_normal(np.zeros(3), CHANNELS, size).ravel()
    columns = {"x": np.arange(size).repeat(3), "channel": np.tile(list("abc"), size), "value": values}
    result = hv.analyse(
        {"method": "etkf", "input": {"periodic": True}},
        ensemble=xr.Dataset({"c": (("member", "x"), members)}, {"x": np.arange(size)}),
        observations=pd.DataFrame({"variable": "c", "type": "sounder", "error": 1.0, **columns}),
        settings=["observations.correlations.sounder.channels=estimate", f"streaming={streaming}"],
        output=tmp_path,
        report=False,
    )
    operator = np.eye(size).repeat(3, axis=0)
    crossed = np.cov(members.T) @ operator.T

    def increment(channels):
        return crossed @ np.linalg.solve(operator @ crossed + np.kron(np.eye(size), channels), values)

    residual = values - operator @ increment(np.eye(3))
    products = np.cov(residual.reshape(size, 3).T, values.reshape(size, 3).T)[:3, 3:]
    estimate = (products + products.T) / 2
    assert s.misfit(xr.load_dataset(tmp_path / "channels-sounder.nc")["covariance"], estimate) < 1e-4
    assert s.misfit(result.increment["c"], increment(estimate)) < 1e-4
