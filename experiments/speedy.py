"""SPEEDY's physics on a spectral core, from the package jcm, as a model for february_2019.yaml.

It has T31 and 8 levels, with climatological seas, ice, snow and soil. Needs the 'speedy' extra.
"""

import warnings
from importlib.resources import files

import jax
import jax.numpy as jnp
import numpy as np

import hybridvar as hv
from hybridvar.models import Regional

HOURS, DAY = 6, 86400
REFERENCE = 1e5  # Pa: jcm's surface pressure is a share of this
ALOFT = {"u": "m s-1", "v": "m s-1", "t": "K", "q": "kg kg-1"}


def _space(coords):
    horizontal, sigma = coords.horizontal, tuple(np.asarray(coords.vertical.centers, float).round(6).tolist())
    grid = hv.latitude_longitude(np.degrees(np.arcsin(horizontal.nodal_axes[1])), np.degrees(horizontal.nodal_axes[0]))
    pressure = tuple(REFERENCE * level for level in sigma)
    variables = [
        hv.Variable(name, units, pressure, 0 if name == "q" else -np.inf, sigma) for name, units in ALOFT.items()
    ]
    return hv.Space(grid, [*variables, hv.Variable("ps", "Pa")], [hv.Wind("u", "v")], {"t": "t", "q": "q", "ps": "ps"})


def build(parts: int = 1):
    """`parts` divides the 6 h cycle, for `cycling.slots`. After each part the state is on the grid."""
    if parts not in (1, 2, 3, 4, 6, 12):
        raise hv.InputError("parts must divide the 12 time steps of a cycle.")
    try:
        import jax_datetime
        from dinosaur.primitive_equations import truncated_modal_orography
        from jcm.forcing import ForcingData
        from jcm.model import Model
        from jcm.physics.speedy.speedy_coords import get_speedy_coords
        from jcm.physics_interface import PhysicsState
        from jcm.terrain import TerrainData
    except ImportError:
        raise hv.InputError("needs the 'speedy' extra: pip install 'hybridvar[speedy]'.") from None

    climate = files("jcm") / "data/bc/t30/clim"
    # Single precision takes two thirds of the time.
    with jax.enable_x64(False), warnings.catch_warnings(action="ignore", category=FutureWarning):
        coords = get_speedy_coords()
        terrain = TerrainData.from_file(climate / "terrain.nc", coords)
        forcing = ForcingData.from_file(climate / "forcing.nc", coords)
        model = Model(coords=coords, terrain=terrain)
        # The dynamics feel this smoothed ground, which is 160 m RMS from terrain.orog.
        ground = coords.horizontal.to_nodal(truncated_modal_orography(terrain.orog, coords, wavenumbers_to_clip=2))
    space, orography, length = _space(coords), np.asarray(ground, float).T, f"{HOURS * 60 // parts} minutes"

    def step(state, time):
        days, seconds = (jnp.astype(part, jnp.int32) for part in jnp.divmod(time, DAY))
        single = jnp.astype(state, jnp.float32).swapaxes(1, 2)
        with jax.enable_x64(False):
            u, v, t, q, ps = jnp.split(single, coords.vertical.layers * np.arange(1, 5))
            start = model.initial_state(PhysicsState(u, v, t, q, jnp.zeros_like(t), ps[0] / REFERENCE, {}))
            now = jax_datetime.Datetime(jax_datetime.Timedelta(days, seconds))
            run = model.run_from_state_with_carry(start, forcing, length, length, initial_time=now, initial_step=0)[0]
            end = model.dycore.to_physics_state(run.dynamics)
            ps = REFERENCE * end.normalized_surface_pressure[None]
            single = jnp.concatenate(
                [end.u_wind, end.v_wind, end.temperature, jnp.maximum(end.specific_humidity, 0), ps]
            )
        return jnp.astype(single.swapaxes(1, 2), state.dtype)

    def initial(rng):
        """At rest, with a little noise. prepare_february_2019.py makes a better start."""
        state, sigma = np.zeros(space.shape), np.array(space.variable("t").sigma)[:, None, None]
        state[space.fields("t")] = np.maximum(288 * sigma**0.19, 210) + 0.1 * rng.standard_normal(space.grid.shape)
        state[space.fields("ps")] = 101_200 * (1 - orography / 44_330) ** 5.256
        return state

    return hv.Model(space, step, initial, parts, HOURS, settle=240, dated=True, orography=orography)


def europe(nx: int = 40, ny: int = 34, spacing_km: float = 160):
    """Build the limited area of february_2019_europe.yaml, on SPEEDY's levels and over its ground."""
    area = Regional(
        latitude=52,
        longitude=5,
        nx=nx,
        ny=ny,
        spacing_km=spacing_km,
        orography="host",
        forcing="host",
        latent_heat=True,
    )
    return area.within(build(parts=6))
