"""The state: variables and their levels, stacked as one array (fields, ny, nx) on a grid."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from hybridvar.arrays import Array, Tensor, pytree
from hybridvar.errors import InputError, suggest
from hybridvar.geometry.earth import rotate
from hybridvar.geometry.grid import Grid
from hybridvar.geometry.regridding import Regridding
from hybridvar.geometry.vertical import DEPTH, PRESSURE, Coordinate, Vertical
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
    _: KW_ONLY
    coordinate: Coordinate = PRESSURE  # of its levels. For a height or a depth, `pressure` holds their labels.

    @property
    def levels(self) -> int:
        return max(len(self.pressure), 1)

    def is_on(self, levels: Sequence[float] | Array) -> bool:
        """Whether it has these levels, in any order."""
        return len(levels) == len(self.pressure) and np.allclose(sorted(levels), sorted(self.pressure), rtol=1e-5)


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


@dataclass(frozen=True)
class Feature:
    """A field that stays as it is, such as the orography, by which points can be more or less alike."""

    values: Array  # (ny, nx)
    units: str


@dataclass(frozen=True, eq=False)
class Coarse:
    """An ensemble that has a coarser grid than the state."""

    space: "Space"
    to_fine: Regridding
    from_fine: Regridding
    mask: Array | None
    mean: Array  # of the forecast members


@dataclass(frozen=True, eq=False)
class Space:
    """A field is one level of one variable. `roles` names the variables that are t, z, q, and ps or its logarithm."""

    grid: Grid
    variables: Sequence[Variable]
    winds: Sequence[Wind] = ()
    roles: Mapping[str, str] = field(default_factory=dict)
    _: KW_ONLY
    # By variable, where its heights or depths differ from point to point: their labels, (levels, ny, nx).
    own_levels: Mapping[str, Array] = field(default_factory=dict)
    features: Mapping[str, Feature] = field(default_factory=dict)
    coarse: Coarse | None = None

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
    def starts(self) -> list[int]:
        return np.cumsum([0, *(variable.levels for variable in self.variables)]).tolist()

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.starts[-1], *self.grid.shape

    @property
    def size(self) -> int:
        return self.shape[0] * self.grid.size

    def by_field(self, values: Iterable[Any]) -> Array:
        """From one value for each variable."""
        return np.repeat(list(values), np.diff(self.starts))

    def index(self, name: str) -> int:
        if name not in self.names:
            raise InputError(f"'{name}' is not an analysed variable. {suggest(name, self.names)}")
        return self.names.index(name)

    def variable(self, name: str) -> Variable:
        return self.variables[self.index(name)]

    def fields(self, name: str) -> slice:
        """Where a variable's levels are in the state."""
        index = self.index(name)
        return slice(self.starts[index], self.starts[index + 1])

    def indices(self, name: str) -> Array:
        return np.arange(self.shape[0])[self.fields(name)]

    @cached_property
    def components(self) -> list[str]:
        """The names of every u and v."""
        return [name for wind in self.winds for name in (wind.u, wind.v)]

    @cached_property
    def is_wind(self) -> Array:
        """Which fields are components of a wind."""
        return self.by_field(name in self.components for name in self.names)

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

    def require_ground(self, state: Array) -> None:
        if self.vertical.follows_terrain.any() and self.surface_pressure(state) is None:
            raise InputError(f"the surface pressure '{self.roles['ps']}' has no units. Give it some, such as Pa.")

    @cached_property
    def vertical(self) -> Vertical:
        labels = np.concatenate([own.pressure or [np.inf] for own in self.variables])
        slopes = np.concatenate([own.sigma or np.full(own.levels, np.nan) for own in self.variables])
        is_depth = self.by_field(own.coordinate == DEPTH for own in self.variables)
        above = np.where(np.isfinite(labels) & ~is_depth, labels, 0)
        nearest = above.argmax() if above.any() else labels.argmin()
        vertical = Vertical(labels, slopes, labels[nearest] if np.isfinite(labels[nearest]) else 1.0)
        if not self.own_levels:
            return vertical
        own = np.tile(vertical.positions[:, None, None], (1, *self.grid.shape))
        for name, values in self.own_levels.items():
            own[self.fields(name)] = np.log(values)
        own[np.isinf(labels)] = own[nearest]
        return replace(vertical, own=own)

    def name_of(self, field: int) -> str:
        return self.names[int(np.searchsorted(self.starts, field, "right")) - 1]

    def coordinate_of(self, field: int) -> Coordinate:
        return self.variable(self.name_of(field)).coordinate

    def require_plain(self, what: str) -> None:
        """Refuses by name what needs a regular grid and levels of pressure."""
        self.grid.require_regular(what)
        self.require_pressure(what)

    def require_pressure(self, what: str) -> None:
        if any(own.coordinate != PRESSURE for own in self.variables):
            raise InputError(f"{what} cannot be used with levels of height or depth.")

    @property
    def of_members(self) -> "Space":
        return self.coarse.space if self.coarse else self

    def mask_of_members(self, mask: Array | None) -> Array | None:
        """From that of the state."""
        return self.coarse.mask if self.coarse else mask

    def centre_of_members(self, state: Array) -> Array:
        """For the new members: the state at their points, and their own mean where the state does not reach."""
        if not self.coarse:
            return state
        regridding = self.coarse.from_fine
        return np.where((regridding.missed == 0) & (regridding.scale > 0), regridding(state), self.coarse.mean)

    def spread_of(self, perturbations: Array) -> Array:
        """On the state's grid."""
        return np.sqrt(sum(self.from_members(own) ** 2 for own in perturbations) / (len(perturbations) - 1))

    def from_members(self, states: Tensor) -> Tensor:
        """Perturbations or increments (…, fields, ny, nx), from the ensemble's grid to the state's."""
        return self.coarse.to_fine(states) if self.coarse else states

    @property
    def pressure(self) -> Array:
        """The label of each field: on pressure levels, in Pa."""
        return self.vertical.labels

    def repeated(self, times: int) -> "Space":
        """Of a trajectory: the variables again for each further time."""
        if times == 1:
            return self
        marks = ["", *(f"@{time}" for time in range(1, times))]
        variables = [replace(own, name=own.name + mark) for mark in marks for own in self.variables]
        winds = [replace(own, u=own.u + mark, v=own.v + mark) for mark in marks for own in self.winds]
        own_levels = {name + mark: own for mark in marks for name, own in self.own_levels.items()}
        coarse = self.coarse and replace(self.coarse, space=self.coarse.space.repeated(times))
        return replace(self, variables=variables, winds=winds, own_levels=own_levels, coarse=coarse)

    def points(self, flat: Array) -> Points:
        return Points(*(index.astype(np.int32) for index in np.unravel_index(flat.ravel(), self.shape)))

    def turning(self, wind: Wind, y: Array, x: Array, index: Array) -> Array | None:
        """The angle that takes this wind at the points `index` (p, stencil) to east and north at (y, x), if any."""
        return self.grid.turning(y, x, index) if wind.grid_relative or not self.grid.is_turned else None

    def turn_to_file(self, wind: Wind) -> Array | None:
        """The angle (ny, nx) that takes a grid-relative vector to this wind's components; None if there is none."""
        earth = self.grid.earth
        return earth.angle if earth and not earth.aligned and not wind.grid_relative else None

    def turned(self, wind: Wind, u: Array, v: Array, sense: int = 1) -> tuple[Array, Array]:
        """A grid-relative vector in this wind's components; with a `sense` of −1, the other way."""
        angle = self.turn_to_file(wind)
        return (u, v) if angle is None else rotate(u, v, np.cos(angle), sense * np.sin(angle))

    @cached_property
    def wind_fields(self) -> list[tuple[Wind, slice, slice]]:
        """Each wind, with where its u and its v are."""
        return [(wind, self.fields(wind.u), self.fields(wind.v)) for wind in self.winds]
