"""Quantities that are observed but are not in the state: local functions of it, which may be nonlinear."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from annotated_types import Gt

from hybridvar.arrays import Array, Tensor, padded_size
from hybridvar.errors import InputError, suggest
from hybridvar.geometry import Space, Variable

_SECOND_RADIATION_CONSTANT = 1.438776877  # cm K


def wind_speed(u: Tensor, v: Tensor) -> Tensor:
    return jnp.sqrt(u**2 + v**2 + 1e-24)  # so that a calm has a derivative, of 0


def brightness_temperature(
    t: Tensor,
    *,
    pressure: Tensor,
    peak: Annotated[float, Gt(0)],
    wavenumber: Annotated[float, Gt(0)] = 700.0,
    sharpness: Annotated[float, Gt(0)] = 2.0,
) -> Tensor:
    """An idealised channel, with no clouds, no humidity and a black surface at the lowest level's temperature.

    The transmittance to space is exp(−(p/peak)^sharpness), whose weighting function in ln p is largest at `peak`.
    Each layer emits by Planck's law at `wavenumber`, in cm⁻¹.
    """
    order = jnp.argsort(pressure)
    t, pressure, energy = t[order], pressure[order], _SECOND_RADIATION_CONSTANT * wavenumber
    between = jnp.exp(-((jnp.sqrt(pressure[1:] * pressure[:-1]) / peak) ** sharpness))
    weights = -jnp.diff(between, prepend=1.0, append=0.0)
    return energy / jnp.log1p(1 / (weights @ (1 / jnp.expm1(energy / t))))


class Site(NamedTuple):
    """What an operator may know of the place of each observation. NaN stands for unknown."""

    pressure: Tensor  # Pa, at which its inputs are taken
    levels: Tensor  # Pa, of the deepest input of a column
    surface: Tensor  # Pa, at the model's ground
    ground: Tensor  # m, the height of the model's ground
    elevation: Tensor  # m, of the station

    def rows(self, chosen: Array) -> "Site":
        return Site(*(own[chosen] for own in self))


@dataclass(frozen=True, eq=False)
class Derived:
    """`function` takes a value for each input, at the observation's place, and the `Site` there.

    Each value is a number, at the observation's pressure, or with `column` all of that variable's levels.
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
        return bool(self.deepest.pressure) and not self.lowest and (self.placed or not self.column)

    @property
    def variable(self) -> Variable:
        levels, coordinate = self.deepest.pressure * self.has_levels, self.deepest.coordinate
        return Variable(self.name, self.units, levels, quantity=self.quantity, coordinate=coordinate)

    @property
    def widths(self) -> list[int]:
        return [variable.levels if self.column else 1 for variable in self.inputs]

    @property
    def deepest(self) -> Variable:
        """The input whose levels give the pressure."""
        return max(self.inputs, key=lambda variable: len(variable.pressure))

    def at(self, values: Tensor, site: Site) -> Tensor:
        """For one observation, from its inputs in one vector."""
        pieces = jnp.split(values, np.cumsum(self.widths)[:-1].tolist())
        shaped = [
            piece if self.column and own.pressure else piece[0] for piece, own in zip(pieces, self.inputs, strict=True)
        ]
        return jnp.reshape(self.function(shaped, site), ()).astype(values.dtype)

    @cached_property
    def _compiled(self) -> tuple[Any, Any]:
        return jax.jit(jax.vmap(self.at)), jax.jit(jax.vmap(jax.grad(self.at)))

    def _each(self, which: int, values: Array, site: Site) -> Array:
        rows = np.arange(padded_size(len(values), 64)) % len(values)
        return np.asarray(self._compiled[which](values[rows], site.rows(rows % len(site.pressure))))[: len(values)]

    def __call__(self, values: Array, site: Site) -> Array:
        """(…, p, inputs) to (…, p)."""
        return self._each(0, values.reshape(-1, values.shape[-1]), site).reshape(values.shape[:-1])

    def jacobian(self, values: Array, site: Site) -> Array:
        return self._each(1, values, site)


@dataclass(frozen=True, eq=False)
class Observables:
    """What can be observed: the state's variables, then what is derived from them."""

    space: Space
    derived: Sequence[Derived] = ()

    @cached_property
    def variables(self) -> list[Variable]:
        return [*self.space.variables, *(own.variable for own in self.derived)]

    @cached_property
    def names(self) -> list[str]:
        return [variable.name for variable in self.variables]

    def index(self, name: str) -> int:
        if name not in self.names:
            raise InputError(f"'{name}' is not an analysed variable, and has no operator. {suggest(name, self.names)}")
        return self.names.index(name)

    def variable(self, name: str) -> Variable:
        return self.variables[self.index(name)]
