"""Every kind of covariance is one linear map, whichever way it is evaluated."""

import jax
import numpy as np
import pytest

import hybridvar as hv
from hybridvar.assimilation.among_reports import ensemble_terms, static_terms, stencils_of
from hybridvar.assimilation.departures import departures_of
from hybridvar.commands.reading.date import read_date
from hybridvar.commands.reading.inputs import Inputs
from hybridvar.covariance import Covariance, ensemble_covariance
from hybridvar.covariance.base import increment
from hybridvar.covariance.dense import DenseCovariance
from hybridvar.covariance.pieces import pieces_of, sum_of_pieces
from hybridvar.covariance.window import Persistent
from hybridvar.factories.scheme import scheme_for
from tests import scattered
from tests.cases import Case
from tests.marks import long

TERM = "{sigma: 1, length: 14 km}"
WIND = "input.roles={u: t, v: rh}"
BALANCE = [WIND, "input.roles.z=z", "input.coriolis=1e-4", "static.balance=geostrophic"]
# Each kind has its grid and its settings, and says whether `among` and `variance` have closed forms.
KINDS = {
    "hybrid": ("limited", [], True, True),
    "a sum of terms": ("limited", [f"static.variables.sst=[{TERM}, {{sigma: 2, length: 40 km}}]"], True, True),
    "profiles": (
        "ring",
        ["localization.vertical_length=0.4", "hybrid.static_weight={300 hPa: 1, 850 hPa: 0.2}"],
        True,
        True,
    ),
    "a similarity": (
        "limited",
        ["static.variables.sst.similarity={ground: 300 m}", "localization.similarity={ground: 400 m}"],
        True,
        True,
    ),
    "maps": (
        "limited",
        ["static.variables.sst.sigma={field: share}", "hybrid.static_weight={field: share}"],
        True,
        True,
    ),
    "a function": ("limited", ["static={function: gaussian, parameters: {sigma: 1, length: 14 km}}"], True, True),
    "bands": ("limited", ["localization={bands: [{below: 50 km, length: 20 km}, {length: 40 km}]}"], True, True),
    "images": ("periodic", ["localization={length: 40 km, variables: {rh: {length: 25 km}}}"], True, True),
    "Gaspari and Cohn": ("limited", ["localization.shape=gaspari_cohn"], True, True),
    "no localisation": ("ring", ["localization=none"], True, True),
    "winds at the poles": ("sphere", [WIND], True, True),
    "a coarser ensemble": ("limited", [], True, False),
    "zero mean": ("ring", ["localization.zero_mean=true"], False, True),
    "balance": ("limited", [*BALANCE, "static.variables={z: {sigma: 0.1, length: 20 km}}"], False, True),
    "transformed winds": ("limited", [WIND, "localization.winds=potentials"], False, False),
    "spectral": ("limited", [], False, False),
    "wavelet": ("limited", [], False, False),
}


def assert_conforms(covariance, space, rng):
    """Test the adjoint, the linearity, the samples, `among` and `variance`. Return the covariance without formulas."""
    control = rng.standard_normal(covariance.size)
    state = rng.standard_normal(space.shape)
    on_grid, pullback = jax.vjp(jax.jit(covariance.on_grid), control)
    assert np.vdot(on_grid, state) == pytest.approx(np.vdot(pullback(state)[0], control), 1e-10)
    np.testing.assert_allclose(increment(covariance, 2 * control), 2 * on_grid, atol=1e-10)  # no Taylor remainder
    index = np.r_[0, rng.integers(space.size, size=49)]
    points = space.points(index)
    np.testing.assert_allclose(covariance.at(points)(control), np.ravel(on_grid)[index], atol=1e-10)

    from_root = jax.tree.map(lambda leaf: leaf, covariance)  # JAX keeps no formula
    assert from_root.closed_forms is None and not from_root.has_closed_variance
    expected = Covariance.among(from_root, points)
    impulse = np.eye(1, space.size).reshape(space.shape)
    np.testing.assert_allclose(expected[0], np.ravel(increment(covariance, pullback(impulse)[0]))[index], atol=1e-10)
    sigma = np.sqrt(expected.diagonal())
    assert np.all(np.abs(covariance.among(points) - expected) <= 1e-3 * np.outer(sigma, sigma) + 1e-12)
    np.testing.assert_allclose(covariance.variance(points), sigma**2, rtol=1e-3, atol=1e-12)
    return from_root


@pytest.mark.parametrize("kind", ["hybrid", *long(*list(KINDS)[1:])])
def test_the_adjoint_the_points_the_pieces_and_the_closed_forms_agree_with_the_root(kind, x64, tmp_path):
    grid, settings, has_forms, has_variance = KINDS[kind]
    case = Case(grid, members=8)
    rng = np.random.default_rng(0)
    config = case.config()
    if kind in ("spectral", "wavelet"):
        hv.calibrate(config | {"calibration": {"form": kind}}, ensemble=case.ensemble, output=tmp_path, report=False)
        config["static"] = {"file": tmp_path}
    config["input"]["variables"] = [*case.names, *["z"] * (kind == "balance")]
    share = case.ensemble["sst"][0].copy(data=rng.uniform(0.2, 0.8, case.ensemble["sst"].shape[1:]))
    fields = case.ensemble.assign(share=share, ground=(1000 * share).assign_attrs(units="m"))
    data = {"ensemble": fields.assign(z=fields["t"].assign_attrs(units="m2 s-2")), "observations": case.table}
    if kind == "a coarser ensemble":
        coarse = case.ensemble.isel(y=slice(None, None, 2), x=slice(None, None, 2))
        data |= {"ensemble": coarse, "background": fields.isel(member=0, x=slice(11))}
    inputs = Inputs.gather(config, settings, **data)
    date = read_date(inputs)
    space = date.space
    scheme = scheme_for(inputs.config, space, date.forecast)
    covariance = scheme.covariance(date.forecast.perturbations)
    assert (covariance.closed_forms is not None, covariance.has_closed_variance) == (has_forms, has_variance)
    from_root = assert_conforms(covariance, space, rng)

    control = rng.standard_normal(scheme.static.size)
    by_field = pieces_of(scheme.static, control[None], lambda shared: shared)
    for field, pieces in zip(increment(scheme.static, control), by_field, strict=True):
        np.testing.assert_allclose(sum_of_pieces(pieces, slice(None))[0] + 0 * field, field, atol=1e-10)

    if has_forms:  # so the buddy check and the fits are exact, between grid points and levels too
        departures = departures_of(scheme, date.forecast, date.observations(inputs.config.observations))
        observed = departures.observed(departures.used)
        terms = static_terms(scheme, observed) + ensemble_terms(scheme, observed)
        among = sum(term.among(np.arange(len(departures.used))) for term in terms)
        expected = Covariance.among(from_root, stencils_of(space, observed.operator))
        assert np.abs(among - expected).max() < 1e-3 * expected.max()


@pytest.mark.long
def test_a_window_on_a_mesh_and_the_blocks_conform(x64):
    rng = np.random.default_rng(0)
    latitude, longitude = scattered.patch(100, size=12)
    inputs = Inputs.gather(scattered.hybrid(), [], ensemble=scattered.ensemble_at(latitude, longitude))
    date = read_date(inputs)
    scheme = scheme_for(inputs.config, date.space, date.forecast)
    window = date.space.repeated(2)
    members = rng.standard_normal((4, *window.shape))
    covariance = Persistent(scheme.static, 1, 2) + ensemble_covariance(window, members, scheme.localization.repeated(2))
    assert covariance.closed_forms
    assert_conforms(covariance, window, rng)

    ring = hv.Space(hv.ring(12), [hv.Variable("a")])
    dense = DenseCovariance(rng.standard_normal((12, 3)), ring.shape)
    assert_conforms(rng.uniform(0, 1, 12) * hv.static_covariance(ring, 2, 1.5) + 0.3 * dense, ring, rng)
