"""The limited area against closed forms, and against the spectral model that is its host."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import hybridvar as hv
from hybridvar.geometry import EARTH_RADIUS, Feature
from hybridvar.geometry.earth import EARTH_ROTATION, unit_vectors
from hybridvar.models import GlobalAtmosphere, Regional, forecast
from hybridvar.models.from_host import from_host
from hybridvar.models.regional.domain import hills, rotated_grid
from hybridvar.units import DRY_AIR, GRAVITY
from tests.cases import misfit

pytestmark = pytest.mark.usefixtures("x64")

SIGMA = (np.arange(8) + 0.5) / 8
GLOBE = hv.latitude_longitude(np.arange(-88.5, 90, 3), np.arange(0, 360, 3))


def space_on(grid, sigma=SIGMA, ground=None):
    aloft = {"u": "m s-1", "v": "m s-1", "t": "K", "q": "kg kg-1"}
    variables = [hv.Variable(name, units, tuple(1e5 * sigma), sigma=tuple(sigma)) for name, units in aloft.items()]
    features = {} if ground is None else {"orography": Feature(ground, "m")}
    roles = {"t": "t", "q": "q", "ps": "ps"}
    return hv.Space(grid, [*variables, hv.Variable("ps", "Pa")], [hv.Wind("u", "v")], roles, features=features)


def state_of(space, **values):
    state = np.zeros(space.shape)
    for name, value in ({"ps": 1e5} | values).items():
        state[space.fields(name)] = value
    return state


def steady_host(**values):
    state = state_of(space_on(GLOBE), **values)
    return hv.Model(space_on(GLOBE), lambda now: now, lambda _: state), state


def solid_rotation(speed, temperature=270):
    latitude = np.radians(GLOBE.earth.latitude)
    fall = (EARTH_RADIUS * EARTH_ROTATION * speed + speed**2 / 2) * np.sin(latitude) ** 2 / (DRY_AIR * temperature)
    return steady_host(u=speed * np.cos(latitude), t=temperature, ps=1e5 * np.exp(-fall))


def after(model, host, cycles):
    states, hosts = model.nest.cut(host[None]), host[None]
    for _ in range(cycles):
        states, hosts = forecast(model, states, hosts)
    return states[0]


def standard_temperature(pressure):
    return np.maximum(216.65, 288.15 * (pressure / 101325) ** 0.19026)


def test_a_host_is_brought_to_other_axes_levels_and_ground():
    """The standard atmosphere's troposphere, in a westerly, has a closed form over any ground."""
    grid = rotated_grid(60, -20, (14, 18), 300e3)
    ground = hills(grid.earth.latitude, grid.earth.longitude)
    sigma = np.array([0.97, 0.8, 0.55])
    area = space_on(grid, sigma, ground)
    westerly = 30 * np.cos(np.radians(GLOBE.earth.latitude)) * (1 + 0.5 * np.sin(6 * np.radians(GLOBE.earth.longitude)))
    host = state_of(space_on(GLOBE), u=westerly, t=standard_temperature(101325 * SIGMA)[:, None, None], ps=101325)
    onto = from_host(space_on(GLOBE), area)
    state = onto(host)

    ps = 101325 * (1 - ground / 44330.8) ** 5.25588
    assert ground.max() > 1500
    assert np.abs(state[-1] - ps).max() < 10  # under a metre of height
    assert np.abs(state[area.fields("t")] - standard_temperature(sigma[:, None, None] * ps)).max() < 0.1
    speed = 30 * np.cos(np.radians(grid.earth.latitude)) * (1 + 0.5 * np.sin(6 * np.radians(grid.earth.longitude)))
    east = np.cross([0, 0, 1], grid.earth.vectors)
    along_x = np.gradient(grid.earth.vectors, axis=1, edge_order=2)
    cosine = np.sum(east * along_x, axis=-1) / np.linalg.norm(east, axis=-1) / np.linalg.norm(along_x, axis=-1)
    assert cosine.min() < 0.6
    assert np.abs(state[area.fields("u")] - speed * cosine).max() < 0.01  # bilinear interpolation would leave 0.1
    np.testing.assert_allclose(jax.jit(onto)(host[None])[0], state, rtol=1e-12, atol=1e-10)


def test_a_host_that_does_not_suit_the_area_is_refused():
    europe = space_on(hv.latitude_longitude(np.arange(40, 70.0), np.arange(0, 30.0)))
    with pytest.raises(hv.InputError, match="the host: does not cover the area"):
        Regional().within(hv.Model(europe, lambda now: now, lambda _: state_of(europe)))
    with pytest.raises(hv.InputError, match="needs a temperature on two or more sigma levels"):
        Regional().within(hv.built_in_model("lorenz96"))


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"ny": 80}, "spans 142° by 77°"),
        ({"ny": 12}, "relaxation zone fills the area"),
        ({"steps": 9}, "9 is not a multiple of the host's 2"),
        ({"orography": lambda latitude, _: np.nan * latitude}, "finite heights"),
    ],
)
def test_an_impossible_area_is_refused(parameters, message):
    with pytest.raises(hv.InputError, match=message):
        Regional(**parameters).within(replace(steady_host(t=250)[0], steps=2))


@pytest.mark.long
def test_air_at_rest_over_mountains_stays_at_rest():
    host, isothermal = steady_host(t=260)
    model = Regional(forcing="none").within(host)
    assert model.orography.max() > 1500
    state = after(model, isothermal, 20)
    assert np.abs(state[:16]).max() < 1e-8
    np.testing.assert_allclose(state[-1], 1e5 * np.exp(-GRAVITY * model.orography / (DRY_AIR * 260)), rtol=1e-10)

    # With a lapse rate and a tropopause, the two terms of the pressure gradient no longer cancel exactly. Each alone
    # would balance a wind of over 100 m/s.
    _, standard = steady_host(t=standard_temperature(1e5 * SIGMA)[:, None, None])
    wind = after(model, standard, 20)[:16]
    assert np.abs(wind).max() < 1.5
    assert wind.std() < min(0.15, after(model, standard, 4)[:16].std())


@pytest.mark.long
def test_a_solid_rotation_is_steady_and_carries_out_what_the_host_lacks():
    speed = 40
    host, rotating = solid_rotation(speed)
    model = Regional(forcing="none", orography="host").within(host)
    change = after(model, rotating, 8) - model.nest.cut(rotating)
    assert np.abs(change[:16]).max() < 0.01 and np.abs(change[-1]).max() < 1

    earth = model.space.grid.earth

    def cloud(hours):
        longitude = -30 + np.degrees(speed * 3600 * hours / EARTH_RADIUS)
        distance = EARTH_RADIUS * np.linalg.norm(earth.vectors - unit_vectors(45, longitude), axis=-1)
        return np.exp(-((distance / 600e3) ** 2) / 2)

    states, hosts = model.nest.cut(rotating[None]), rotating[None]
    states[0, 24:32] = cloud(0)
    humidity = []
    for _ in range(16):
        states, hosts = forecast(model, states, hosts)
        humidity.append(states[0, 24:32])
    assert np.abs(humidity[3] - cloud(24)).max() < 0.05
    assert np.abs(humidity[-1]).max() < 0.01


@pytest.mark.long
def test_a_step_back_undoes_a_step():
    latitude = np.radians(GLOBE.earth.latitude)
    host, unbalanced = steady_host(u=20 * np.sin(4 * latitude), t=250)
    model = Regional(forcing="none", orography="host", diffusion_hours=1e9).within(host)
    start = model.nest.cut(unbalanced)
    ahead = jax.jit(model.step)(start)
    inside = np.s_[:16, 8:-8, 8:-8]
    assert misfit((ahead - jax.jit(model.backward)(ahead))[inside], (ahead - start)[inside]) < 0.05


def jet_with_a_bump(space):
    """Return a jet in thermal wind balance over a level surface pressure, without and with a bump in its wind."""
    latitude = np.radians(space.grid.earth.latitude)
    longitude = np.radians(space.grid.earth.longitude)
    height = -np.log(SIGMA)[:, None, None]
    fine = np.linspace(0, np.pi / 2, 500)

    def wind(height, latitude):
        return 45 * np.sin(2 * latitude) ** 4 * (height / 1.4) * np.exp((1 - (height / 1.4) ** 2) / 2)

    def slope_of_geopotential(height):
        u = wind(height, fine)
        return -u * (2 * EARTH_ROTATION * EARTH_RADIUS * np.sin(fine) + u * np.tan(fine))

    slope = (slope_of_geopotential(height + 1e-4) - slope_of_geopotential(height - 1e-4))[:, 0] / (2e-4 * DRY_AIR)
    anomaly = np.stack([np.interp(np.abs(latitude), fine, np.cumsum(row) * fine[1]) for row in slope])
    t = standard_temperature(1e5 * SIGMA)[:, None, None] + anomaly - space.grid.mean(anomaly)[:, None, None]
    bump = np.exp(-((latitude - np.radians(45)) ** 2 + (0.7 * (longitude - np.radians(65))) ** 2) / 0.02)
    return np.stack([state_of(space, u=wind(height, latitude) + size * bump, t=t) for size in (0, 1)])


@pytest.mark.long
def test_a_baroclinic_wave_grows_as_in_the_host_and_leaves():
    host = GlobalAtmosphere(truncation=31, parts=2, damping_hours=1e9).build()
    model = Regional(latitude=45, longitude=90, nx=52, orography="host").within(host)
    jet, bump = jet_with_a_bump(host.space)
    states = model.nest.cut(np.stack([jet, bump, bump]))
    hosts = np.stack([jet, bump, jet])  # the last has no wave, so all the growth within it is the area's
    v = np.s_[..., 8:16, 6:-6, 6:-6]  # inside the relaxation zone

    def waves_after(cycles):
        nonlocal states, hosts
        for _ in range(cycles):
            states, hosts = forecast(model, states, hosts)
        in_host = model.nest.cut(hosts[:2])
        return (in_host[1] - in_host[0])[v], *(states[1:] - states[0])[v]

    early, _, _ = waves_after(4)
    in_host, _, alone = waves_after(12)
    assert in_host.std() > 4 * early.std()
    assert alone.std() == pytest.approx(in_host.std(), rel=0.1)
    assert np.corrcoef(alone.ravel(), in_host.ravel())[0, 1] > 0.9

    # Three days on, the host's strongest wind is outside, and what is left behind is the same in both.
    states, hosts = states[:2], hosts[:2]
    in_host, driven = waves_after(12)
    strongest = np.abs(hosts[1] - hosts[0])[8:16].max()
    assert strongest > 2 * np.abs(in_host).max()
    assert driven.std() == pytest.approx(in_host.std(), rel=0.2)
    assert np.corrcoef(driven.ravel(), in_host.ravel())[0, 1] > 0.9
