"""The column of air, against an isothermal atmosphere's closed form."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import hybridvar as hv
from hybridvar.geometry.vertical import ABOVE_GROUND, HEIGHT
from hybridvar.io.observations.observables import holdings_of
from hybridvar.observations import Observables, Observations, Status, air, observer
from hybridvar.observations.nominal import nominal_labels, with_nominal_levels
from hybridvar.observations.remote.column import air_inputs
from hybridvar.observations.remote.gravity import geometric_height, geopotential_height
from hybridvar.quantities import named
from tests.marks import long

pytestmark = pytest.mark.usefixtures("x64")
GRID = hv.latitude_longitude(np.array([44.0, 46.0]), np.array([0.0, 2.0]))
T, Q, SURFACE, GROUND = 250.0, 2e-4, 8e4, 1800.0
SCALE = 287.05 * T * (1 + 0.608 * Q) / 9.80665
ABOVE = np.array([1e4, 3e4, 5e4, 7.99e4])
GEOPOTENTIAL = geopotential_height(GROUND, 45.0) + SCALE * np.log(SURFACE / ABOVE)
HEIGHTS = geometric_height(GEOPOTENTIAL, 45.0)
ISOBARIC = {"pressure": (1e5, 9e4, *ABOVE[::-1])}  # from the ground up, with two levels under it
SIGMA = {"pressure": tuple(ABOVE * 1e5 / SURFACE), "sigma": tuple(ABOVE / SURFACE)}
ON_HEIGHTS = {"pressure": tuple(HEIGHT.label(HEIGHTS)), "coordinate": HEIGHT}
FROM_GROUND = {"pressure": tuple(HEIGHT.label(HEIGHTS - GROUND)), "coordinate": ABOVE_GROUND}
VAPOUR = air.vapour_pressure(Q, ABOVE)


def upwards(values):
    return [0.0, 0.0, *np.broadcast_to(values, 4)[::-1]]


STATES = {
    "isobaric": [("t", "K", ISOBARIC, upwards(T)), ("q", "g/kg", ISOBARIC, upwards(1e3 * Q))],
    "geopotential": [
        ("t", "degC", ISOBARIC, upwards(T - 273.15)),
        ("rh", "%", ISOBARIC, upwards(100 * VAPOUR / air.saturation(T))),
        ("z", "m2 s-2", ISOBARIC, upwards(9.80665 * GEOPOTENTIAL)),
    ],
    "other levels": [("t", "K", ISOBARIC, upwards(T)), ("q", "", {"pressure": (1e4, 1e5)}, [Q, Q])],
    "sigma": [
        ("theta", "K", SIGMA, air.potential_temperature(T, ABOVE)),
        ("td", "K", SIGMA, air.dew_point(VAPOUR)),
        ("lnsp", "", {}, [np.log(SURFACE)]),
    ],
    "heights": [("t", "K", ON_HEIGHTS, [T] * 4), ("e", "Pa", ON_HEIGHTS, VAPOUR)],
    "above the ground": [
        ("t", "K", FROM_GROUND, [T] * 4),
        ("q", "1", FROM_GROUND, [Q] * 4),
        ("p", "Pa", FROM_GROUND, ABOVE),
    ],
}


def observed(kind, ground=GROUND, **description):
    """Return the state of this kind, its column's inputs, and H for one report of the top level's height."""
    variables = [hv.Variable(name, units, **levels) for name, units, levels, _ in STATES[kind]]
    pressures = {"t": np.tile(ABOVE[:, None, None], (1, 2, 2))} if kind == "heights" else {}
    space = hv.Space(GRID, variables, roles={"ps": "lnsp"} if kind == "sigma" else {}, air_pressures=pressures)
    state = np.tile(np.concatenate([values for *_, values in STATES[kind]])[:, None, None], (1, 2, 2))
    inputs = air_inputs(holdings_of(space, lowest_level=False), needs_heights=True)
    operator = inputs.operator("top", "m", lambda column, site: column.height[0], **description)
    reports = Observations.of(np.array([len(variables)]), *np.array([[0.0], [1], [0.5], [0.5], [np.nan]]))
    reports = replace(reports, site=np.array([[SURFACE, ground, np.nan]]))
    reports = with_nominal_levels(space, [operator], reports)
    return state, inputs, reports, *observer(Observables(space, [operator]), reports, state)


@pytest.mark.parametrize("kind", ["isobaric", *long(*list(STATES)[1:])])
def test_every_kind_of_state_gives_the_same_air(kind):
    state, inputs, _, observe, _ = observed(kind)
    (part,) = observe.parts
    values = np.split(part.inputs(state)[0], np.cumsum(part.derived.widths)[:-1])
    values = [value if len(value) > 1 else value[0] for value in values]
    column = jax.jit(inputs.column)(values, part.site.rows(0))
    at_ground = len(column.pressure) - 4
    np.testing.assert_allclose(column.pressure, [*ABOVE, *[SURFACE] * at_ground], rtol=1e-6)
    np.testing.assert_allclose(column.height, [*HEIGHTS, *[GROUND] * at_ground], atol=0.1)
    np.testing.assert_allclose(column.temperature, T, atol=0.1)
    np.testing.assert_allclose(column.humidity, Q, rtol=1e-6)


def test_a_geopotential_height_of_30_km_lies_where_the_standard_atmosphere_has_it():
    assert geometric_height(30000.0, 45.5425) == pytest.approx(30142, abs=1)


@pytest.mark.parametrize(("kind", "status"), [("isobaric", Status.UNKNOWN_GROUND), ("geopotential", Status.USED)])
def test_heights_are_not_counted_from_an_unknown_ground(kind, status):
    assert observed(kind, ground=np.nan)[-1] == [status]


def test_a_screen_gives_its_status_and_a_nominal_pressure_is_labelled_like_the_levels():
    description = {"screen": lambda column, site: Status.ABOVE_TOP * (column.height[0] < 2e4)}
    state, _, reports, observe, status = observed("sigma", nominal_pressure=lambda columns: 4e4, **description)
    observe.screen(state, status)
    assert status == [Status.ABOVE_TOP]
    assert nominal_labels(observe.parts[0], reports.pressure) == pytest.approx([4e4 * 1e5 / SURFACE])


def test_the_number_of_a_channel_is_no_height_above_the_ground():
    assert named("brightnessTemperature") and not named("brightnessTemperature_10")
