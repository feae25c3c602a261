"""The state: variables and their levels, stacked as one array (fields, ny, nx) on a grid."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from hybridvar.arrays import Array, Tensor, pytree
from hybridvar.errors import InputError, suggest
from hybridvar.geometry.grid import Grid
from hybridvar.geometry.vertical import Vertical
from hybridvar.units import conversion


@dataclass(frozen=True)
class Variable:
    """On sigma or hybrid levels, p = pressure + sigma · (ps − `REFERENCE_PRESSURE`)."""

    name: str
    units: str = ""
    pressure: tuple[float, ...] = ()  # of its levels in Pa, in any order; none for a surface variable
    minimum: float = -np.inf  # a physical bound
    sigma: tuple[float, ...] = ()  # ∂p/∂ps of each level; none for pressure levels
    maximum: float = np.inf
    quantity: str | None = field(default=None, compare=False)  # its CF standard name; None to go by its name or role

    @property
    def levels(self) -> int:
        return max(len(self.pressure), 1)


@dataclass(frozen=True)
class Wind:
    """Two variables that are the components of one vector."""

    u: str
    v: str
    grid_relative: bool = True


@pytree
class Points:
    """Elements of the state, as integer arrays of one length."""

    field: Tensor
    y: Tensor
    x: Tensor


@dataclass(frozen=True, eq=False)
class Space:
    """A field is one level of one variable. `roles` names the variables that are t, z, q, and ps or its logarithm."""

    grid: Grid
    variables: Sequence[Variable]
    winds: Sequence[Wind] = ()
    roles: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name in self.roles.values():
            self.variable(name)
        for variable in self.variables:
            if variable.sigma and "ps" not in self.roles:
                raise InputError(
                    f"the levels of '{variable.name}' follow the surface pressure, so the role ps is needed."
                )
        for wind in self.winds:
            if self.variable(wind.u).pressure != self.variable(wind.v).pressure:
                raise InputError(f"the wind components '{wind.u}' and '{wind.v}' are on different levels.")

    @cached_property
    def names(self) -> list[str]:
        return [variable.name for variable in self.variables]

    @cached_property
    def _starts(self) -> list[int]:
        return np.cumsum([0, *(variable.levels for variable in self.variables)]).tolist()

    @property
    def shape(self) -> tuple[int, int, int]:
        return self._starts[-1], *self.grid.shape

    def index(self, name: str) -> int:
        if name not in self.names:
            raise InputError(f"'{name}' is not an analysed variable. {suggest(name, self.names)}")
        return self.names.index(name)

    def variable(self, name: str) -> Variable:
        return self.variables[self.index(name)]

    def fields(self, name: str) -> slice:
        """Where a variable's levels are in the state."""
        index = self.index(name)
        return slice(self._starts[index], self._starts[index + 1])

    def indices(self, name: str) -> Array:
        return np.arange(self.shape[0])[self.fields(name)]

    @cached_property
    def is_wind(self) -> Array:
        """Which fields are components of a wind."""
        components = {name for wind in self.winds for name in (wind.u, wind.v)}
        return np.concatenate([np.full(variable.levels, variable.name in components) for variable in self.variables])

    @staticmethod
    def is_logarithmic(name: str) -> bool:
        """Whether a surface pressure of this name is held as ln Pa."""
        return name.lower() in ("lnsp", "lnps")

    def surface_pressure(self, state: Array) -> Array | None:
        """In Pa, (ny, nx); None if the state has none, or its units are not known."""
        if "ps" not in self.roles:
            return None
        variable = self.variable(self.roles["ps"])
        values = state[self.fields(variable.name).start]
        if self.is_logarithmic(variable.name):
            return np.exp(values)
        return values * conversion(variable.units, "Pa")[0] if variable.units else None

    @cached_property
    def vertical(self) -> Vertical:
        labels = np.concatenate([own.pressure or [np.inf] for own in self.variables])
        return Vertical(labels, np.concatenate([own.sigma or np.full(own.levels, np.nan) for own in self.variables]))

    @property
    def pressure(self) -> Array:
        """The label of each field, in Pa."""
        return self.vertical.labels

    def repeated(self, times: int) -> "Space":
        """Of a trajectory: the variables again for each further time."""
        if times == 1:
            return self
        marks = ["", *(f"@{time}" for time in range(1, times))]
        variables = [replace(own, name=own.name + mark) for mark in marks for own in self.variables]
        winds = [replace(own, u=own.u + mark, v=own.v + mark) for mark in marks for own in self.winds]
        return replace(self, variables=variables, winds=winds)

    def points(self, flat: Array) -> Points:
        return Points(*(index.astype(np.int32) for index in np.unravel_index(flat.ravel(), self.shape)))

    def turn_to_file(self, wind: Wind) -> Array | None:
        """The angle (ny, nx) that takes a grid-relative vector to this wind's components; None if there is none."""
        earth = self.grid.earth
        return earth.angle if earth and not earth.aligned and not wind.grid_relative else None
