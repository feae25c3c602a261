"""Describe quantities that are observed but are not in the state. They are local functions of it, linear or not."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from annotated_types import Gt

from hybridvar.arrays import Array, Tensor, padded_size
from hybridvar.errors import InputError, suggest
from hybridvar.geometry import Space, Variable

_SECOND_RADIATION_CONSTANT = 1.438776877  # cm K
_SMALLEST_BATCH = 64  # of observations, in a compiled function


def wind_speed(u: Tensor, v: Tensor) -> Tensor:
    """Return the speed of the wind with the components u and v, in their units."""
    return jnp.sqrt(u**2 + v**2 + 1e-24)  # so that a calm has a derivative, of 0


def brightness_temperature(
    t: Tensor,
    *,
    pressure: Tensor,
    peak: Annotated[float, Gt(0)],
    wavenumber: Annotated[float, Gt(0)] = 700.0,
    sharpness: Annotated[float, Gt(0)] = 2.0,
) -> Tensor:
    """Return the brightness temperature that an idealised channel sees above the profile `t`, both in K.

    There are no clouds and no humidity, and the surface is black, at the lowest level's temperature.
    The transmittance to space is exp(−(p/peak)^sharpness), whose weighting function in ln p is largest at `peak`.
    Each layer emits by Planck's law at `wavenumber`, in cm⁻¹. The levels of `pressure` may be in any order.
    """
    top_down = jnp.argsort(pressure)
    t = t[top_down]
    pressure = pressure[top_down]
    interfaces = jnp.sqrt(pressure[1:] * pressure[:-1])
    transmittance = jnp.exp(-((interfaces / peak) ** sharpness))
    weights = -jnp.diff(transmittance, prepend=1.0, append=0.0)
    photon_energy = _SECOND_RADIATION_CONSTANT * wavenumber  # in K
    radiance = weights @ (1 / jnp.expm1(photon_energy / t))  # without the constant factor of Planck's law
    return photon_energy / jnp.log1p(1 / radiance)


class Site(NamedTuple):
    """A Site holds what an operator may know of the place of each observation. NaN stands for unknown."""

    pressure: Tensor  # Pa, at which its inputs are taken
    levels: Tensor  # Pa, of the deepest input of a column
    surface: Tensor  # Pa, at the model's ground
    ground: Tensor  # m, the height of the model's ground
    elevation: Tensor  # m, of the station

    def rows(self, chosen: Array) -> "Site":
        """Return the sites of the chosen observations."""
        return Site(*(values[chosen] for values in self))


@dataclass(frozen=True, eq=False)
class Derived:
    """A Derived is an observed quantity that is computed from the state's variables at the observation's place.

    `function` takes a value for each of `inputs`, and the `Site` there. Each value is a number, at the observation's
    pressure, or with `column` all of that variable's levels.
    """

    name: str
    units: str
    inputs: Sequence[Variable]
    function: Callable[[Sequence[Tensor], Site], Tensor]
    column: bool = False
    placed: bool = False  # whether the reports of a column have a pressure of their own
    lowest: bool = False  # whether the inputs are taken on the lowest level above the ground
    quantity: str | None = None  # its CF standard name, if it is built in
    # A monotonic function of it that is nearly linear in the state: as an operator, and from its own values.
    straight: tuple["Derived", Callable[[Array], Array]] | None = None

    @property
    def has_levels(self) -> bool:
        """Tell whether the reports of this quantity have a vertical position."""
        if self.lowest or not self.deepest.pressure:
            return False
        return self.placed or not self.column

    @property
    def variable(self) -> Variable:
        """Describe this quantity as a variable, which has the levels of its deepest input if it has any."""
        deepest = self.deepest
        levels = deepest.pressure if self.has_levels else deepest.pressure[:0]
        return Variable(self.name, self.units, levels, quantity=self.quantity, coordinate=deepest.coordinate)

    @property
    def widths(self) -> list[int]:
        """Return how many numbers each input gives to one observation."""
        return [variable.levels if self.column else 1 for variable in self.inputs]

    @property
    def deepest(self) -> Variable:
        """Return the input with the most levels, which give the pressure."""
        return max(self.inputs, key=lambda variable: len(variable.pressure))

    def at(self, values: Tensor, site: Site) -> Tensor:
        """Evaluate the quantity for one observation, whose inputs lie end to end in the vector `values`."""
        pieces = jnp.split(values, np.cumsum(self.widths)[:-1].tolist())
        arguments = []
        for piece, variable in zip(pieces, self.inputs, strict=True):
            is_profile = self.column and variable.pressure
            arguments.append(piece if is_profile else piece[0])
        return jnp.reshape(self.function(arguments, site), ()).astype(values.dtype)

    @cached_property
    def _compiled_values(self) -> Callable[[Array, Site], Tensor]:
        """Return `at`, compiled for many observations."""
        return jax.jit(jax.vmap(self.at))

    @cached_property
    def _compiled_gradients(self) -> Callable[[Array, Site], Tensor]:
        """Return the gradient of `at`, compiled for many observations."""
        return jax.jit(jax.vmap(jax.grad(self.at)))

    def __call__(self, values: Array, site: Site) -> Array:
        """Evaluate the quantity for p observations, from inputs (…, p, inputs) to values (…, p)."""
        rows = values.reshape(-1, values.shape[-1])
        return _call_padded(self._compiled_values, rows, site).reshape(values.shape[:-1])

    def jacobian(self, values: Array, site: Site) -> Array:
        """Return the derivative of each observation by each of its inputs. It is (p, inputs), like `values`."""
        return _call_padded(self._compiled_gradients, values, site)


def _call_padded(compiled: Callable[[Array, Site], Tensor], values: Array, site: Site) -> Array:
    """Apply a compiled function to each row of `values`, with rows repeated up to one of a few sizes.

    So it seldom compiles again. If there are more rows than sites, as for several members, the sites repeat in turn.
    """
    count = len(values)
    rows = np.arange(padded_size(count, _SMALLEST_BATCH)) % count
    padded_sites = site.rows(rows % len(site.pressure))
    return np.asarray(compiled(values[rows], padded_sites))[:count]


@dataclass(frozen=True, eq=False)
class Observables:
    """Observables list what can be observed: the state's variables, then what is derived from them."""

    space: Space
    derived: Sequence[Derived] = ()

    @cached_property
    def variables(self) -> list[Variable]:
        """Return the state's variables, followed by one for each derived quantity."""
        return [*self.space.variables, *(derived.variable for derived in self.derived)]

    @cached_property
    def names(self) -> list[str]:
        """Return the name of each of `variables`."""
        return [variable.name for variable in self.variables]

    def index(self, name: str) -> int:
        """Return the place of a name among `variables`, or raise an InputError if it cannot be observed."""
        if name not in self.names:
            raise InputError(f"'{name}' is not an analysed variable, and has no operator. {suggest(name, self.names)}")
        return self.names.index(name)

    def variable(self, name: str) -> Variable:
        """Return the variable with this name, whether it is analysed or derived."""
        return self.variables[self.index(name)]
