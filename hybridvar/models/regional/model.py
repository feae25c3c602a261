"""This model is a limited area of the atmosphere on a rotated grid, which is relaxed towards a host at its edges."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Annotated, Literal

import jax.numpy as jnp
import numpy as np
from annotated_types import Ge, Gt, Le

from hybridvar.arrays import Array, Tensor
from hybridvar.errors import InputError
from hybridvar.geometry import EARTH_RADIUS, REFERENCE_PRESSURE, Feature, Grid, Space
from hybridvar.models.atmosphere import GlobalAtmosphere, space_on_sigma
from hybridvar.models.base import Model, Nest, Step
from hybridvar.models.from_host import Cubic, from_host
from hybridvar.models.regional.differences import HALO
from hybridvar.models.regional.domain import boundary_share, hills, rotated_grid
from hybridvar.models.regional.dynamics import Air, PrimitiveEquations
from hybridvar.models.regional.physics import Physics, boundary_layer

Positive = Annotated[float, Gt(0)]
Points = Annotated[int, Ge(12), Le(1024)]

_HOUR = 3600  # s
_DAY = 86400  # s
_WIDEST = (100, 180)  # degrees that the area may span along y and x. Beyond the first, its rows shrink too much.
_SECONDS_PER_KM = 9  # of the default time step, for each km of the spacing
_MOST_DIFFUSION = 0.5  # of the shortest wave along each axis in a step: more would turn a checkerboard's sign
# With `forcing: host`, the temperature and the humidity follow the host's at these rates.
_FOLLOWING_ALOFT = 1 / (5 * _DAY)
_FOLLOWING_AT_GROUND = 1 / _DAY


@dataclass(frozen=True)
class Regional:
    """A Regional holds the parameters of the limited area. By default it covers the North Atlantic and Europe."""

    latitude: Annotated[float, Ge(-90), Le(90)] = 55.0  # of the centre
    longitude: float = -15.0
    nx: Points = 44
    ny: Points = 34
    spacing_km: Positive = 200.0
    refinement: Annotated[int, Ge(1), Le(8)] = 1  # more points and steps over the same domain and the same ground
    steps: Annotated[int, Ge(1)] | None = None  # in a cycle; by default 12 in 6 h at 200 km, and more at less
    boundary_points: Annotated[int, Ge(1)] = 4  # the width of the relaxation zone, inside the two rows of the host's
    # The ground: idealised hills, the host's, or a function from latitudes and longitudes to metres.
    orography: Literal["hills", "host"] | Callable[[Array, Array], Array] = "hills"
    forcing: Literal["held_suarez", "host", "none"] = "held_suarez"  # with none, there is no drag or rain either
    latent_heat: bool = False  # whether rain warms the air, which it does not in `atmosphere`
    diffusion_hours: Positive = 3.0  # the e-folding time of the shortest wave, before any refinement
    # These describe the `atmosphere` that `build` takes as the host.
    levels: Annotated[int, Ge(2), Le(200)] = 8
    host_truncation: Annotated[int, Ge(8), Le(700)] = 21
    host_parts: Annotated[int, Ge(1)] = 2  # of a cycle, after each of which it gives new boundaries
    host_error: Annotated[float, Ge(0)] = 2.0  # K and m/s, in the data that it is drawn towards
    host_gain: Annotated[float, Gt(0), Le(1)] = 0.3

    def build(self) -> Model:
        """Build the model within the global `atmosphere`, whose ensemble a twin experiment draws towards the truth."""
        atmosphere = GlobalAtmosphere(
            truncation=self.host_truncation,
            levels=self.levels,
            parts=self.host_parts,
            host=True,
            host_error=self.host_error,
            host_gain=self.host_gain,
        )
        idealised = atmosphere.build().nest
        assert idealised is not None
        model = self.within(idealised.host)
        assert model.nest is not None
        return replace(model, nest=replace(model.nest, error=idealised.error, gain=idealised.gain))

    def within(self, host: Model) -> Model:
        """Build the model within any host that has u, v, t, q and ps, and on that host's sigma levels."""
        sigma = _levels_of(host.space)
        grid = self._grid(self.refinement)
        orography = self._ground(grid, host)
        space = _space(grid, sigma, orography)
        steps = self._steps(host)
        time_step = host.seconds / steps
        onto = from_host(_over_its_ground(host), space)
        nest = Nest(host=host, window=None, weight=self._relaxation(space, sigma, time_step), onto=onto)
        return Model(
            space,
            self._step(grid, sigma, orography, time_step),
            lambda rng: nest.cut(host.initial(rng)),
            steps=steps,
            hours=host.hours,
            settle=host.settle,
            nest=nest,
            orography=orography,
            backward=self._step(grid, sigma, orography, -time_step),
        )

    def _grid(self, refinement: int) -> Grid:
        """Return the grid with `refinement` times as many intervals each way."""
        spacing = 1e3 * self.spacing_km
        spans = np.degrees((np.array([self.ny, self.nx]) - 1) * spacing / EARTH_RADIUS)
        if np.any(spans > _WIDEST):
            raise InputError(
                f"the area spans {spans[0]:.0f}° by {spans[1]:.0f}°, and may span {_WIDEST[0]}° by {_WIDEST[1]}°. "
                "Lower ny, nx or spacing_km."
            )
        if min(self.ny, self.nx) <= 2 * (HALO + self.boundary_points):
            raise InputError("the relaxation zone fills the area. Lower boundary_points, or raise nx and ny.")
        shape = ((self.ny - 1) * refinement + 1, (self.nx - 1) * refinement + 1)
        return rotated_grid(self.latitude, self.longitude, shape, spacing / refinement)

    def _steps(self, host: Model) -> int:
        """Return the time steps in a cycle. By default they fill each hour and each of the host's steps."""
        if self.steps is not None:
            if self.steps % host.steps:
                raise InputError(f"steps: {self.steps} is not a multiple of the host's {host.steps} in a cycle.")
            return self.steps * self.refinement
        multiple = np.lcm(host.steps, max(round(host.hours), 1))
        fewest = host.seconds / (_SECONDS_PER_KM * self.spacing_km)
        return int(multiple * np.ceil(fewest / multiple)) * self.refinement

    def _ground(self, grid: Grid, host: Model) -> Array:
        """Return the orography in metres, which becomes the host's at the boundary.

        A refined grid has that of the unrefined one, interpolated, so that a station stands as high on both.
        """
        unrefined = self._grid(1)
        assert unrefined.earth is not None
        latitude = unrefined.earth.latitude
        longitude = unrefined.earth.longitude
        ground = np.zeros(unrefined.shape)
        if host.orography is not None:
            ground = Cubic(host.space.grid, unrefined)(np.asarray(host.orography, float))
        if self.orography != "host":
            heights = (self.orography if callable(self.orography) else hills)(latitude, longitude)
            if np.shape(heights) != unrefined.shape or not np.isfinite(heights).all():
                raise InputError(f"orography must return finite heights of shape {unrefined.shape}.")
            ground += (1 - boundary_share(unrefined.shape, HALO, self.boundary_points)) * (heights - ground)
        y, x = grid.nodes
        return unrefined.sampled(ground, y / self.refinement, x / self.refinement).reshape(grid.shape)

    def _relaxation(self, space: Space, sigma: Array, time_step: float) -> Array:
        """Return the share of the host's state that is taken after each step (Davies 1976)."""
        at_boundary = boundary_share(space.grid.shape, HALO, self.boundary_points * self.refinement) ** 3
        if self.forcing != "host":
            return at_boundary
        everywhere = np.zeros((space.shape[0], 1, 1))
        rate = _FOLLOWING_ALOFT + (_FOLLOWING_AT_GROUND - _FOLLOWING_ALOFT) * boundary_layer(sigma)
        for name in "t", "q":
            everywhere[space.fields(name)] = time_step * rate
        return np.maximum(at_boundary, everywhere)

    def _step(self, grid: Grid, sigma: Array, orography: Array, time_step: float) -> Step:
        """Return one time step in seconds: the dynamics, the diffusion and, unless it goes back, the physics."""
        assert grid.earth is not None
        equations = PrimitiveEquations(grid, sigma, orography, time_step)
        diffusion = min(abs(time_step) * self.refinement / (_HOUR * self.diffusion_hours), _MOST_DIFFUSION)
        physics = Physics(
            sigma=sigma,
            latitude=grid.earth.latitude,
            time_step=time_step,
            contrast=GlobalAtmosphere.contrast if self.forcing == "held_suarez" else None,
            surface_humidity=GlobalAtmosphere.surface_humidity,
            latent_heat=self.latent_heat,
        )

        def step(state: Tensor) -> Tensor:
            u, v, t, q = jnp.split(state[:-1], 4)
            air = equations.step(Air(u, v, t, q, jnp.log(state[-1])))
            air = equations.diffused(air, diffusion)
            if self.forcing != "none" and time_step > 0:
                air = physics(air)
            return jnp.concatenate([air.u, air.v, air.t, air.q, jnp.exp(air.log_ps)[None]])

        return step


def _over_its_ground(host: Model) -> Space:
    """Return the host's space, with any orography of the host among its features."""
    if host.orography is None:
        return host.space
    return replace(host.space, features={"orography": Feature(np.asarray(host.orography, float), "m")})


def _levels_of(host_space: Space) -> Array:
    """Return the sigma levels of the host's temperature, from the top down."""
    name = host_space.roles.get("t")
    temperature = host_space.variable(name) if name else None
    if temperature is None or len(temperature.sigma) < 2:
        raise InputError("the host needs a temperature on two or more sigma levels.")
    sigma = np.array(temperature.sigma)
    labels = np.array(temperature.pressure) / REFERENCE_PRESSURE  # which differ from sigma on hybrid levels
    return np.sort(sigma if np.allclose(sigma, labels) else labels)


def _space(grid: Grid, sigma: Array, orography: Array) -> Space:
    """Return the layout of a state, which is that of `atmosphere`, with the area's ground."""
    return replace(space_on_sigma(grid, sigma), features={"orography": Feature(orography, "m")})
