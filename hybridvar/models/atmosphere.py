"""This model is a dry global atmosphere on sigma levels.

It solves dinosaur's primitive equations with the forcing of Held and Suarez (1994). Humidity is a tracer that does not
heat. The lowest layer is moistened towards a share of saturation, and whatever exceeds saturation rains out. A drag on
the divergent wind takes out gravity waves, as initialisation does in a forecast system.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np
from annotated_types import Ge, Gt, Le

from hybridvar.arrays import Array, Tensor
from hybridvar.errors import optional
from hybridvar.geometry import REFERENCE_PRESSURE, Correlation, Grid, Space, Variable, Wind, latitude_longitude
from hybridvar.models.base import Model, Nest, Step

_HOUR = 3600  # s
_DAY = 86400  # s
_CYCLE = 6.0 * _HOUR
_BASE_TRUNCATION = 21  # at which `steps` is counted
_REFERENCE_TEMPERATURE = 288.0  # K, about which gravity waves are treated implicitly
_NOISE_LENGTH = 1000e3  # m
_RAIN_ONSET = 0.02  # of saturation: the range of humidity over which rain sets in smoothly

# These describe the temperature of the first state.
_EQUATOR_TEMPERATURE = 315  # K, of the forcing at the ground
_INITIAL_CONTRAST = 0.6  # of the forcing's contrast between equator and pole
_INITIAL_COOLING = 10  # K, by which the ground is colder still
_LAPSE_EXPONENT = 0.22  # temperature falls with this power of sigma
_STRATOSPHERE_TEMPERATURE = 210  # K

# These give the humidity at saturation.
_MOLAR_MASS_RATIO = 0.622  # of water to dry air
_FREEZING_POINT = 273.15  # K
_VAPOUR_PRESSURE_AT_FREEZING = 611.2  # Pa
_LATENT_TEMPERATURE = 5417  # K: the latent heat over the gas constant of vapour

# Dinosaur applies such a filter after each time step, to the spectral states before and after it.
_StepFilter = Callable[[Any, Any], Any]


def saturation(temperature: Tensor, pressure: Tensor) -> Tensor:
    """Return the specific humidity at saturation, at a temperature in K and a pressure in Pa.

    It follows Clausius and Clapeyron with a constant latent heat.
    """
    growth = jnp.exp(_LATENT_TEMPERATURE * (1 / _FREEZING_POINT - 1 / temperature))
    return _MOLAR_MASS_RATIO * _VAPOUR_PRESSURE_AT_FREEZING * growth / pressure


def rain(q: Tensor, saturated: Tensor, time_step: float) -> Tensor:
    """Return the specific humidity that rains out in a time step in seconds. An excess takes 6 h to fall."""
    onset = _RAIN_ONSET * saturated
    return onset * jax.nn.softplus((q - saturated) / onset) * -np.expm1(-time_step / _CYCLE)


def space_on_sigma(grid: Grid, sigma: Array) -> Space:
    """Return the layout of a state: u, v, t and q on the sigma levels, and then the surface pressure."""
    levels = tuple(sigma.tolist())
    labels = tuple(REFERENCE_PRESSURE * level for level in levels)
    variables = [
        Variable("u", "m s-1", labels, sigma=levels),
        Variable("v", "m s-1", labels, sigma=levels),
        Variable("t", "K", labels, sigma=levels),
        Variable("q", "kg kg-1", labels, minimum=0, sigma=levels),
        Variable("ps", "Pa"),
    ]
    return Space(grid, variables, winds=[Wind("u", "v")], roles={"t": "t", "q": "q", "ps": "ps"})


class _Core:
    """A _Core holds dinosaur's coordinates and units, and converts states between this package's form and dinosaur's.

    Here a state is (fields, latitude, longitude) in SI units. Dinosaur's is spectral and has no dimensions.
    """

    def __init__(self, dinosaur: Any, truncation: int, levels: int) -> None:
        """Set up a Gaussian grid for a triangular truncation, with evenly spaced sigma levels."""
        self.dinosaur = dinosaur
        self.levels = levels
        rows_in_hemisphere = -(-(3 * truncation + 1) // 4)  # rounded up, so that products do not alias
        self.grid = dinosaur.spherical_harmonic.Grid.construct(truncation, rows_in_hemisphere)
        vertical = dinosaur.sigma_coordinates.SigmaCoordinates.equidistant(levels)
        self.sigma = vertical.centers  # in single precision
        self.coordinates = dinosaur.coordinate_systems.CoordinateSystem(self.grid, vertical)
        self.physics = dinosaur.units.SimUnits.from_si()

        # Each of these is the value of an SI unit in dinosaur's units.
        units = dinosaur.scales.units
        self.second = float(self.physics.nondimensionalize(1 * units.s))
        self.metre_per_second = float(self.physics.nondimensionalize(1 * (units.m / units.s)))
        self.pascal = float(self.physics.nondimensionalize(1 * units.pascal))

    def space(self) -> Space:
        """Return the layout of a state on the Gaussian grid."""
        longitude, sine_of_latitude = self.grid.nodal_axes
        sphere = latitude_longitude(np.degrees(np.arcsin(sine_of_latitude)), np.degrees(longitude))
        return space_on_sigma(sphere, self.sigma)

    def to_spectral(self, state: Tensor) -> Any:
        """Convert a state on the grid to dinosaur's spectral state."""

        def truncated(fields: Tensor) -> Tensor:
            return self.grid.clip_wavenumbers(self.grid.to_modal(fields))

        u, v, t, q, ps = jnp.split(state.swapaxes(1, 2), self.levels * np.arange(1, 5))
        vorticity, divergence = self.dinosaur.spherical_harmonic.uv_nodal_to_vor_div_modal(
            self.grid, u * self.metre_per_second, v * self.metre_per_second
        )
        temperature_variation = truncated(t - _REFERENCE_TEMPERATURE)
        log_surface_pressure = truncated(jnp.log(ps * self.pascal))
        return self.dinosaur.primitive_equations.State(
            vorticity, divergence, temperature_variation, log_surface_pressure, {"q": truncated(q)}
        )

    def to_grid(self, spectral: Any) -> Tensor:
        """Convert dinosaur's spectral state to a state on the grid, without negative humidity."""
        u, v = self.dinosaur.spherical_harmonic.vor_div_to_uv_nodal(
            self.grid, spectral.vorticity, spectral.divergence, clip=False
        )
        t = self.grid.to_nodal(spectral.temperature_variation) + _REFERENCE_TEMPERATURE
        q = jnp.maximum(self.grid.to_nodal(spectral.tracers["q"]), 0)
        ps = jnp.exp(self.grid.to_nodal(spectral.log_surface_pressure)) / self.pascal
        return jnp.concatenate([u / self.metre_per_second, v / self.metre_per_second, t, q, ps]).swapaxes(1, 2)


@dataclass(frozen=True)
class GlobalAtmosphere:
    """A GlobalAtmosphere holds the parameters of the global model."""

    truncation: Annotated[int, Ge(8), Le(700)] = 21
    levels: Annotated[int, Ge(2), Le(200)] = 8
    steps: Annotated[int, Ge(1)] = 7  # in 6 h at T21; more in proportion to the truncation
    parts: Annotated[int, Ge(1)] = 1  # of a cycle, after each of which the state is on the grid
    contrast: float = 90.0  # K, of the forcing between equator and pole
    diffusion_hours: Annotated[float, Gt(0)] = 24.0  # the e-folding time of the shortest wave
    damping_hours: Annotated[float, Gt(0)] = 6.0  # the e-folding time of the divergent wind
    surface_humidity: Annotated[float, Ge(0), Le(1)] = 0.8  # of saturation
    host: bool = False  # run a host ensemble alongside, for perturbations.host
    host_error: Annotated[float, Ge(0)] = 0.5  # K and m/s, in the data that the host is drawn towards
    host_gain: Annotated[float, Gt(0), Le(1)] = 0.3

    def build(self) -> Model:
        """Build the model. With `host` it is nested in a copy of itself, from which it takes nothing as it steps."""
        core = _Core(optional("dinosaur", "atmosphere", "running it"), self.truncation, self.levels)
        space = core.space()
        root = space.grid.correlation_root(Correlation(_NOISE_LENGTH), discard=1e-5)

        def noise(rng: np.random.Generator) -> Array:
            """Draw smooth errors of standard deviation 1 in u, v and t, which are the first three variables."""
            fields = np.zeros(space.shape)
            fields[: 3 * self.levels] = root.drawn(rng, 3 * self.levels)
            return fields

        def initial(rng: np.random.Generator) -> Array:
            """Draw a dry state that is at rest but for the noise."""
            state = noise(rng)
            state[space.fields("t")] += self._initial_temperature(space.grid.y.coordinates, core.sigma.astype(float))
            state[space.fields("ps")] = REFERENCE_PRESSURE
            return state

        model = Model(space, self._part_of_cycle(core), initial, steps=self.parts, settle=160)
        if not self.host:
            return model
        nest = Nest(
            host=model,
            window=(slice(None), slice(None)),
            weight=np.zeros(space.grid.shape),
            error=lambda rng: self.host_error * noise(rng),
            gain=self.host_gain,
        )
        return replace(model, nest=nest)

    def _initial_temperature(self, latitude: Array, sigma: Array) -> Array:
        """Return a temperature (levels, ny, 1) in K that falls towards the poles, and upwards to the stratosphere."""
        poleward_fall = _INITIAL_CONTRAST * self.contrast * np.sin(np.radians(latitude))[:, None] ** 2
        at_the_ground = _EQUATOR_TEMPERATURE - poleward_fall - _INITIAL_COOLING
        return np.maximum(_STRATOSPHERE_TEMPERATURE, at_the_ground * sigma[:, None, None] ** _LAPSE_EXPONENT)

    def _forced_equations(self, core: _Core) -> Any:
        """Return dinosaur's primitive equations over flat ground, with the forcing of Held and Suarez."""
        dinosaur = core.dinosaur
        reference = np.full(self.levels, _REFERENCE_TEMPERATURE)
        orography = np.zeros(core.grid.modal_shape)
        dynamics = dinosaur.primitive_equations.PrimitiveEquationsSigma(
            reference, orography, core.coordinates, core.physics
        )
        held_suarez = dinosaur.held_suarez.HeldSuarezForcingSigma(
            core.coordinates, core.physics, reference, dTy=self.contrast * dinosaur.scales.units.degK
        )

        def forcing(state: Any) -> Any:
            """Return the tendency of the forcing, which leaves humidity alone."""
            return held_suarez.explicit_terms(state).replace(tracers={"q": jnp.zeros_like(state.tracers["q"])})

        integration = dinosaur.time_integration
        return integration.compose_equations([dynamics, integration.ExplicitODE.from_functions(forcing)])

    def _moisture_filter(self, core: _Core, time_step: float) -> _StepFilter:
        """Return the filter that evaporates, rains and diffuses humidity over one time step in seconds."""
        grid = core.grid
        sigma = core.sigma[:, None, None]
        is_lowest = sigma == sigma.max()
        # Humidity has sharper edges than the grid can hold, and needs more diffusion than the rest.
        smoothing = np.exp(-time_step / _CYCLE * (grid.laplacian_eigenvalues / grid.laplacian_eigenvalues[-2]) ** 2)

        def moisten(_: Any, state: Any) -> Any:
            q = grid.to_nodal(state.tracers["q"])
            temperature = _REFERENCE_TEMPERATURE + grid.to_nodal(state.temperature_variation)
            pressure = sigma * jnp.exp(grid.to_nodal(state.log_surface_pressure)) / core.pascal
            saturated = saturation(temperature, pressure)
            evaporation = is_lowest * (self.surface_humidity * saturated - q) * time_step / _DAY
            q = jnp.maximum(q + evaporation - rain(q, saturated, time_step), 0)
            return state.replace(tracers={"q": grid.clip_wavenumbers(grid.to_modal(q) * smoothing)})

        return moisten

    def _divergence_filter(self, time_step: float) -> _StepFilter:
        """Return the filter that damps the divergent wind over one time step in seconds."""
        share_kept = np.exp(-time_step / (_HOUR * self.damping_hours))

        def damp(_: Any, state: Any) -> Any:
            return state.replace(divergence=state.divergence * share_kept)

        return damp

    def _part_of_cycle(self, core: _Core) -> Step:
        """Return the function that advances a state by one of the `parts` of six hours, from grid to grid.

        For the time steps in between, the state is spectral and has dinosaur's units.
        """
        integration = core.dinosaur.time_integration
        steps = int(np.ceil(self.steps * self.truncation / _BASE_TRUNCATION / self.parts))
        time_step = _CYCLE / self.parts / steps
        filters = [
            self._moisture_filter(core, time_step),
            self._divergence_filter(time_step),
            integration.horizontal_diffusion_step_filter(core.grid, time_step, _HOUR * self.diffusion_hours, order=4),
        ]
        unfiltered_step = integration.imex_rk_sil3(self._forced_equations(core), time_step * core.second)
        step = integration.step_with_filters(unfiltered_step, filters)

        def advance(state: Tensor) -> Tensor:
            start = core.to_spectral(state)
            end = integration.repeated(step, steps)(start)
            return core.to_grid(end)

        return advance
