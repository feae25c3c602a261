"""Every kind of covariance is one linear map, whichever way it is evaluated."""

import jax
import numpy as np
import pytest

import hybridvar as hv
from hybridvar.assimilation.among_reports import background_terms
from hybridvar.assimilation.departures import departures_of
from hybridvar.commands.reading.date import read_date
from hybridvar.commands.reading.inputs import Inputs
from hybridvar.covariance.base import increment
from hybridvar.covariance.pieces import pieces_of, total
from hybridvar.factories.scheme import scheme_for
from hybridvar.variational.cost import projected
from tests.cases import Case
from tests.marks import long

TERM = "{sigma: 1, length: 14 km}"
KINDS = {
    "hybrid": [],
    "a sum of terms": [f"static.variables.sst=[{TERM}, {{sigma: 2, length: 40 km}}]"],
    "a vertical localisation": ["localization.vertical_length=0.4"],
    "a similarity": ["static.variables.sst.similarity={ground: 300 m}", "localization.similarity={ground: 400 m}"],
    "maps": ["static.variables.sst.sigma={field: share}", "hybrid.static_weight={field: share}"],
    "a function": ["static={function: gaussian, parameters: {sigma: 1, length: 14 km}}"],
    "bands": ["localization={bands: [{below: 50 km, length: 15 km}, {length: 40 km}]}"],
    "spectral": [],
    "wavelet": [],
}


@pytest.mark.parametrize("kind", ["hybrid", *long(*list(KINDS)[1:])])
def test_the_adjoint_the_points_the_pieces_and_the_closed_form_agree_with_the_root(kind, x64, tmp_path):
    case, rng = Case(members=8), np.random.default_rng(0)
    config, settings = case.config(), [*KINDS[kind], "observations.quality_control={buddy: 100, background: false}"]
    if kind in ("spectral", "wavelet"):
        hv.calibrate(config | {"calibration": {"form": kind}}, ensemble=case.ensemble, output=tmp_path, report=False)
        config["static"] = {"file": tmp_path}
    config["input"]["variables"] = list(case.names)
    share = rng.uniform(0.2, 0.8, case.domain.shape)
    fields = case.ensemble.assign(share=(("y", "x"), share), ground=(("y", "x"), 1000 * share, {"units": "m"}))
    # The closed form takes the ensemble's localisation between the reports, so it is exact at grid points and levels.
    table = case.table.assign(**case.domain.place(case.y.round(), case.x.round()))
    table["pressure"] = np.where(table["variable"] == "sst", np.nan, rng.choice([85e3, 50e3, 30e3], len(table)))
    inputs = Inputs.gather(config, settings, ensemble=fields, observations=table)
    date = read_date(inputs)
    scheme = scheme_for(inputs.config, date.space, date.forecast)
    covariance, space = scheme.covariance(date.forecast.perturbations), date.space

    control, state = rng.standard_normal(covariance.size), rng.standard_normal(space.shape)
    on_grid, pullback = jax.vjp(jax.jit(covariance.on_grid), control)
    assert np.vdot(on_grid, state) == pytest.approx(np.vdot(pullback(state)[0], control), 1e-10)
    np.testing.assert_allclose(increment(covariance, 2 * control), 2 * on_grid, atol=1e-10)  # no Taylor remainder
    index = rng.integers(space.size, size=50)
    np.testing.assert_allclose(covariance.at(space.points(index))(control), np.ravel(on_grid)[index], atol=1e-10)
    static_control = control[: scheme.static.size]
    for field, pieces in zip(
        increment(scheme.static, static_control),
        pieces_of(scheme.static, static_control[None], lambda x: x),
        strict=True,
    ):
        np.testing.assert_allclose(total(pieces, slice(None))[0], field, atol=1e-10)

    if kind != "bands":  # among the reports, their lengths count as one
        departures = departures_of(scheme, date.forecast, date.observations(inputs.config.observations))
        reports, operator = departures.observations, departures.operator
        terms = background_terms(scheme, reports, operator, departures.members)
        among = sum(term.among(space.grid, reports, np.arange(len(reports))) for term in terms)
        from_root = projected(space, covariance, operator)
        assert np.abs(among - from_root).max() < 1e-3 * from_root.max()
