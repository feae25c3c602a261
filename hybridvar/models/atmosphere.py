"""A dry global atmosphere on sigma levels: dinosaur's primitive equations with the forcing of Held and Suarez (1994).

Humidity is a tracer that does not heat. The lowest layer is moistened towards a share of saturation, and whatever
exceeds saturation rains out. A drag on the divergent wind takes out gravity waves, as initialisation does in a forecast
system.
"""

from dataclasses import dataclass, replace
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np
from annotated_types import Ge, Gt, Le

from hybridvar.arrays import Array, Tensor
from hybridvar.errors import optional
from hybridvar.geometry import REFERENCE_PRESSURE, Correlation, Space, Variable, Wind, latitude_longitude
from hybridvar.models.base import Model, Nest

_CYCLE = 6 * 3600.0  # s
_REFERENCE_TEMPERATURE = 288.0  # K, about which gravity waves are treated implicitly


def saturation(temperature: Tensor, pressure: Tensor) -> Tensor:
    """Specific humidity at saturation, by Clausius and Clapeyron with a constant latent heat."""
    return 0.622 * 611.2 * jnp.exp(5417 * (1 / 273.15 - 1 / temperature)) / pressure


@dataclass(frozen=True)
class Atmosphere:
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
        dinosaur = optional("dinosaur", "atmosphere", "running it")
        rows = -(-(3 * self.truncation + 1) // 4)  # in a hemisphere, so that products do not alias
        grid = dinosaur.spherical_harmonic.Grid.construct(self.truncation, rows)
        vertical = dinosaur.sigma_coordinates.SigmaCoordinates.equidistant(self.levels)
        sigma = tuple(vertical.centers.tolist())
        aloft = {"u": "m s-1", "v": "m s-1", "t": "K", "q": "kg kg-1"}
        labels = tuple(REFERENCE_PRESSURE * each for each in sigma)
        variables = [Variable(name, unit, labels, 0 if name == "q" else -np.inf, sigma) for name, unit in aloft.items()]
        sphere = latitude_longitude(np.degrees(np.arcsin(grid.nodal_axes[1])), np.degrees(grid.nodal_axes[0]))
        space = Space(sphere, [*variables, Variable("ps", "Pa")], [Wind("u", "v")], {"t": "t", "q": "q", "ps": "ps"})
        root = sphere.correlation_root(Correlation(1000e3), 1e-5)

        def noise(rng: np.random.Generator) -> Array:
            """Smooth errors of standard deviation 1 in wind and temperature."""
            fields = np.zeros(space.shape)
            fields[: 3 * self.levels] = root.drawn(rng, 3 * self.levels)
            return fields

        def initial(rng: np.random.Generator) -> Array:
            state = noise(rng)
            tropics = 315 - 0.6 * self.contrast * np.sin(np.radians(sphere.y.coordinates))[:, None] ** 2
            state[space.fields("t")] += np.maximum(210, (tropics - 10) * np.array(sigma)[:, None, None] ** 0.22)
            state[space.fields("ps")] = REFERENCE_PRESSURE
            return state

        step = self._cycle(dinosaur, dinosaur.coordinate_systems.CoordinateSystem(grid, vertical))
        model = Model(space, step, initial, self.parts, settle=160)
        if not self.host:
            return model
        whole = slice(None), slice(None)
        return replace(
            model,
            nest=Nest(model, whole, np.zeros(sphere.shape), lambda rng: self.host_error * noise(rng), self.host_gain),
        )

    def _cycle(self, dinosaur: Any, coords: Any) -> Any:
        """One part of six hours, from grid to grid. In between, the state is spectral and has dinosaur's units."""
        equations = dinosaur.primitive_equations
        integration = dinosaur.time_integration
        harmonic = dinosaur.spherical_harmonic
        units, specs, grid = dinosaur.scales.units, dinosaur.units.SimUnits.from_si(), coords.horizontal
        second, speed, pascal = (
            float(specs.nondimensionalize(1 * unit)) for unit in (units.s, units.m / units.s, units.pascal)
        )
        steps = int(np.ceil(self.steps * self.truncation / 21 / self.parts))
        seconds, reference = _CYCLE / self.parts / steps, np.full(self.levels, _REFERENCE_TEMPERATURE)
        dynamics = equations.PrimitiveEquationsSigma(reference, np.zeros(grid.modal_shape), coords, specs)
        forcing = dinosaur.held_suarez.HeldSuarezForcingSigma(coords, specs, reference, dTy=self.contrast * units.degK)
        sigma = coords.vertical.centers[:, None, None]

        # Humidity has sharper edges than the grid can hold, and needs more diffusion than the rest.
        smoothing = np.exp(-seconds / _CYCLE * (grid.laplacian_eigenvalues / grid.laplacian_eigenvalues[-2]) ** 2)

        def forced(state: Any) -> Any:
            return forcing.explicit_terms(state).replace(tracers={"q": jnp.zeros_like(state.tracers["q"])})

        def moisten(_: Any, state: Any) -> Any:
            q = grid.to_nodal(state.tracers["q"])
            temperature = _REFERENCE_TEMPERATURE + grid.to_nodal(state.temperature_variation)
            most = saturation(temperature, sigma * jnp.exp(grid.to_nodal(state.log_surface_pressure)) / pascal)
            source = (sigma == sigma.max()) * (self.surface_humidity * most - q) * seconds / 86400
            sink = 0.02 * most * jax.nn.softplus((q - most) / (0.02 * most)) * -np.expm1(-seconds / _CYCLE)
            return state.replace(
                tracers={"q": grid.clip_wavenumbers(grid.to_modal(jnp.maximum(q + source - sink, 0)) * smoothing)}
            )

        def damp(_: Any, state: Any) -> Any:
            return state.replace(divergence=state.divergence * np.exp(-seconds / (3600 * self.damping_hours)))

        whole = integration.compose_equations([dynamics, integration.ExplicitODE.from_functions(forced)])
        diffusion = integration.horizontal_diffusion_step_filter(grid, seconds, 3600 * self.diffusion_hours, order=4)
        step = integration.step_with_filters(
            integration.imex_rk_sil3(whole, seconds * second), [moisten, damp, diffusion]
        )

        def cycle(state: Tensor) -> Tensor:
            u, v, t, q, ps = jnp.split(state.swapaxes(1, 2), self.levels * np.arange(1, 5))
            scalars = (
                grid.clip_wavenumbers(grid.to_modal(each))
                for each in (t - _REFERENCE_TEMPERATURE, jnp.log(ps * pascal), q)
            )
            winds = harmonic.uv_nodal_to_vor_div_modal(grid, u * speed, v * speed)
            end = integration.repeated(step, steps)(
                equations.State(*winds, next(scalars), next(scalars), {"q": next(scalars)})
            )
            u, v = harmonic.vor_div_to_uv_nodal(grid, end.vorticity, end.divergence, clip=False)
            t, q, log_ps = map(grid.to_nodal, (end.temperature_variation, end.tracers["q"], end.log_surface_pressure))
            return jnp.concatenate(
                [u / speed, v / speed, t + _REFERENCE_TEMPERATURE, jnp.maximum(q, 0), jnp.exp(log_ps) / pascal]
            ).swapaxes(1, 2)

        return cycle
