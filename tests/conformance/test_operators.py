"""Every built-in operator, taken from its table, passes the adjoint test and the Taylor test on the whole state."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import hybridvar as hv
from hybridvar.config.observations import OperatorChoice
from hybridvar.factories.operators import CONFIGURABLE
from hybridvar.geometry.vertical import DEPTH
from hybridvar.io.observations.observables import holdings_of
from hybridvar.observations import Observables, Observations, Status, observer
from hybridvar.observations.built_in import BUILT_IN

pytestmark = pytest.mark.usefixtures("x64")
GRID = hv.latitude_longitude(np.linspace(50, 54, 3), np.linspace(0, 6, 4))
LEVELS, COUNT = (2e4, 4e4, 6e4, 8e4, 9.8e4), 8
# The units, the mean on each level and the standard deviation of every variable that a state below may have.
CLIMATE = {
    "t": ("K", [220, 245, 265, 278, 287], 2),
    "theta": ("K", [350, 320, 305, 296, 289], 2),
    "q": ("kg kg-1", [5e-5, 5e-4, 2e-3, 4e-3, 7e-3], 5e-6),
    "rh": ("%", [30, 40, 50, 60, 70], 3),
    "u": ("m s-1", [25, 18, 12, 8, 5], 1),
    "v": ("m s-1", [-8, -6, 4, 3, 3], 1),
    "w": ("m s-1", [0, 1, 2, 1, 0], 0.5),
    "qr": ("g kg-1", [0.1, 0.2, 0.5, 1, 1], 0.01),
    "qs": ("kg kg-1", [5e-4, 1e-3, 5e-4, 2e-4, 1e-4], 1e-5),
    "ps": ("Pa", [1.01e5], 200),
    "msl": ("hPa", [1015], 2),
    "t2m": ("degC", [14], 1),
    "d2m": ("K", [281], 1),
    "stl1": ("K", [283], 1),
    "stl2": ("K", [281], 1),
    "thetao": ("degC", [18, 12, 7, 4, 2], 0.5),
    "bigthetao": ("K", [291, 285, 280, 277, 275], 0.5),
    "so": ("psu", [36, 35.5, 35, 34.6, 34.7], 0.1),
}
PARAMETERS = {"brightness_temperature": {"peak": "500 hPa"}}  # of the configurable operators that need some


def space_of(names, roles, sigma=()):
    variables = []
    for name in names:
        units, means, _ = CLIMATE[name]
        levels = {"pressure": LEVELS, "sigma": sigma} if len(means) > 1 else {}
        variables.append(hv.Variable(name, units, **levels))
    return hv.Space(GRID, variables, [hv.Wind("u", "v")], {role: role for role in roles})


def sea_of(*names):
    labels = tuple(DEPTH.label(np.array([5.0, 100, 500, 1500, 4000])))
    return hv.Space(GRID, [hv.Variable(name, CLIMATE[name][0], labels, coordinate=DEPTH) for name in names])


SPACES = {
    "potential": sea_of("thetao", "so"),
    "conservative": sea_of("bigthetao"),
    "sigma": space_of(["t", "q", "u", "v", "ps"], ["t", "q", "ps"], tuple(level / 1e5 for level in LEVELS)),
    "stormy": space_of(["u", "v", "w", "theta", "q", "qr", "qs"], []),
    "dry": space_of(["theta", "u", "v"], []),
    "isobaric": space_of(["t", "rh", "u", "v", "msl", "t2m", "d2m", "stl1", "stl2"], ["t"]),
}


def offered(entry):
    """Return each space's name with every operator that this entry of the table gives it."""
    return [
        (name, operator)
        for name, space in SPACES.items()
        for operator in entry(holdings_of(space, lowest_level=name == "sigma"))
    ]


def configured(name):
    entry = OperatorChoice(function=name, parameters=PARAMETERS.get(name, {}))
    return "sigma", CONFIGURABLE[name](f"configured_{name}", SPACES["sigma"], entry)


OPERATORS = [*(pair for entry in BUILT_IN.values() for pair in offered(entry)), *map(configured, CONFIGURABLE)]


def noise(space, rng):
    sigma = np.concatenate([np.full(variable.levels, CLIMATE[variable.name][2]) for variable in space.variables])
    return sigma[:, None, None] * rng.standard_normal(space.shape)


def reports_for(space, operator, rng):
    y, x = rng.uniform(0, 2, COUNT), rng.uniform(0, 3, COUNT)
    pressure = rng.uniform(3e4, 9e4, COUNT) if operator.has_levels else np.full(COUNT, np.nan)
    if operator.variable.coordinate == DEPTH:
        pressure = DEPTH.label(rng.uniform(0, 4000, COUNT))
    reports = Observations.of(np.full(COUNT, len(space.variables)), np.zeros(COUNT), np.ones(COUNT), y, x, pressure)
    example = ({"channel": np.resize(operator.channels, COUNT)} if operator.channels else {}) | dict(operator.example)
    assert set(operator.required_columns) <= set(example), "give the operator an `example` of each of its columns"
    columns = {name: np.resize(example.get(name, np.nan), COUNT) for name in operator.table_columns}
    columns = {name: values if values.dtype.kind == "U" else values * 1.0 for name, values in columns.items()}
    metadata = np.rec.fromarrays(list(columns.values()), names=list(columns)) if columns else None
    return replace(reports, site=np.tile([1e5, 30.0, 80.0], (COUNT, 1)), metadata=metadata)


@pytest.mark.parametrize("name", BUILT_IN)
def test_no_entry_of_the_table_escapes(name):
    assert offered(BUILT_IN[name]), "add the variables that it needs to one of the spaces here"


def cases():
    """Yield each operator with its space. Those on the column of air are slow to compile, and share that column."""
    for kind, operator in OPERATORS:
        is_slow = operator.nominal_pressure is not None
        if not is_slow or kind == "sigma" or (kind, operator.name) == ("isobaric", "refractivity"):
            yield pytest.param(kind, operator, id=f"{kind}-{operator.name}", marks=[pytest.mark.long] * is_slow)


@pytest.mark.parametrize(("kind", "operator"), list(cases()))
def test_the_tangent_is_the_limit_of_differences_and_the_adjoint_is_its_transpose(kind, operator):
    space, rng = SPACES[kind], np.random.default_rng(0)
    state = np.concatenate([CLIMATE[name][1] for name in space.names])[:, None, None] + noise(space, rng)
    observe, status = observer(Observables(space, [operator]), reports_for(space, operator, rng), state)
    assert (status == Status.USED).all()
    (part,), direction = observe.parts, noise(space, rng)
    forward = jax.jit(
        lambda inputs, change: jax.jvp(lambda at: jax.vmap(part.derived.at)(at, part.site), [inputs], [change])
    )
    values, tangent = map(np.asarray, forward(part.inputs(state), part.inputs(direction)))
    np.testing.assert_allclose(observe(state), values, rtol=1e-12)
    assert np.linalg.norm(tangent) > 0

    # What the tangent leaves out falls as the square of the step, unless it is rounding, as for a linear operator.
    coarse, fine = (
        np.linalg.norm(observe(state + step * direction) - values - step * tangent) for step in (1e-2, 1e-3)
    )
    assert fine < coarse / 50 + 1e-13 * np.linalg.norm(values)
    assert fine < 1e-5 * np.linalg.norm(tangent)

    weights = rng.standard_normal(COUNT)
    back = observe.linearised(state).matrix(state.size).T @ weights
    assert back @ direction.ravel() == pytest.approx(weights @ tangent, rel=1e-10)
