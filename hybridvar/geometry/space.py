"""This module lays out a state: variables and their levels, stacked as one array (fields, ny, nx) on a grid."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from hybridvar.arrays import Array, Tensor, pytree
from hybridvar.errors import InputError, suggest
from hybridvar.geometry.earth import rotate
from hybridvar.geometry.grid import Grid
from hybridvar.geometry.maps import Maps
from hybridvar.geometry.regridding import Regridding
from hybridvar.geometry.vertical import DEPTH, PRESSURE, Coordinate, Vertical
from hybridvar.quantities import Identity, Medium, Stated, identify
from hybridvar.quantities.box_cox import BoxCox, Transforms
from hybridvar.quantities.roles import with_role
from hybridvar.units import conversion


@dataclass(frozen=True)
class Variable:
    """A Variable is one quantity of the state, with its units, its levels and its physical bounds.

    On sigma or hybrid levels, p = pressure + sigma · (ps − `REFERENCE_PRESSURE`).
    """

    name: str
    units: str = ""
    pressure: tuple[float, ...] = ()  # of its levels in Pa, in any order; none for a surface variable
    minimum: float = -np.inf  # a physical bound
    sigma: tuple[float, ...] = ()  # ∂p/∂ps of each level; none for pressure levels
    maximum: float = np.inf
    quantity: str | None = field(default=None, compare=False)  # its CF standard name; None to go by its name or role
    _: KW_ONLY
    coordinate: Coordinate = PRESSURE  # of its levels. For a height or a depth, `pressure` holds their labels.
    # For a relative humidity over ice, in K: it is wholly so up to the first, and wholly over water from the second.
    ice: tuple[float, float] | None = None
    transform: BoxCox | None = field(default=None, compare=False)  # for the analysis. Its units and bounds are of x.
    identity: Identity | None = field(default=None, compare=False, repr=False)  # what its file shows it to be, and how

    @property
    def levels(self) -> int:
        """Return the number of its fields, which is 1 for a surface variable."""
        return max(len(self.pressure), 1)

    @property
    def analysed_units(self) -> str:
        """Return the units of its values in an analysis, which are those of any transform."""
        return self.transform.units_of(self.units) if self.transform else self.units

    def is_on(self, levels: Sequence[float] | Array) -> bool:
        """Return whether the variable has exactly these levels, in any order."""
        return len(levels) == len(self.pressure) and np.allclose(sorted(levels), sorted(self.pressure), rtol=1e-5)


@dataclass(frozen=True)
class Wind:
    """A Wind names two variables that are the components of one vector.

    They point along the grid's axes if `grid_relative` is true, and east and north otherwise.
    """

    u: str
    v: str
    grid_relative: bool = True


@pytree
class Points:
    """Points hold some elements of the state, as integer arrays of one length."""

    field: Tensor
    y: Tensor
    x: Tensor


@dataclass(frozen=True)
class Feature:
    """A Feature is a field that stays as it is, such as the orography, by which points can be more or less alike."""

    values: Array  # (ny, nx)
    units: str


class Surroundings(Protocol):
    """Surroundings hold the air's temperatures and pressures that are not analysed, and yet set its saturation."""

    @property
    def variables(self) -> Sequence[Variable]:
        """Return the variables, whose levels are numbered in turn as a state's fields are."""

    def read(self, field: int, of_members: bool) -> Array:
        """Return one field of the background (ny, nx), or of the members (K or 1, ny, nx)."""


@dataclass(frozen=True)
class Shift:
    """A Shift brings one field from one ground to another."""

    factor: Array | float = 1.0  # (ny, nx), like the next
    offset: Array | float = 0.0
    transform: BoxCox | None = None  # of the values. The factor and the offset are for the original units.

    def __call__(self, values: Array) -> Array:
        if self.transform:
            return self.transform.forward(self.factor * self.transform.inverse(values) + self.offset)
        return self.factor * values + self.offset


@dataclass(frozen=True, eq=False)
class Coarse:
    """A Coarse describes an ensemble that has a coarser grid than the state, and interpolates between the two."""

    space: "Space"
    to_fine: Regridding
    from_fine: Regridding
    mask: Array | None
    mean: Array  # of the forecast members
    shifts: Mapping[int, Shift] = field(default_factory=dict)  # by field: from the state's ground to the ensemble's


@dataclass(frozen=True, eq=False)
class Space:
    """A Space lays out a state as one array (fields, ny, nx), in which a field is one level of one variable.

    `roles` names the variables that are t, z, q, and ps or its logarithm.
    """

    grid: Grid
    variables: Sequence[Variable]
    winds: Sequence[Wind] = ()
    roles: Mapping[str, str] = field(default_factory=dict)
    _: KW_ONLY
    # By variable, where its levels differ from point to point: their labels, (levels, ny, nx).
    own_levels: Mapping[str, Array] = field(default_factory=dict)
    # By variable, for a temperature or a θ on heights: the background's pressure there in Pa, (levels, ny, nx).
    air_pressures: Mapping[str, Array] = field(default_factory=dict)
    features: Mapping[str, Feature] = field(default_factory=dict)
    coarse: Coarse | None = None
    surroundings: Surroundings | None = None
    maps: Mapping[tuple[str, str], Maps] = field(default_factory=dict)  # of σ and weights, by their name and use

    def __post_init__(self) -> None:
        """Refuse a grid or variables of another type, and roles, levels and winds that do not fit the variables."""
        if not isinstance(self.grid, Grid):
            raise InputError(f"a Space needs a grid, such as hybridvar.ring(40), not {type(self.grid).__name__}.")
        if isinstance(self.variables, Variable) or not all(isinstance(entry, Variable) for entry in self.variables):
            raise InputError('a Space needs a list of variables, such as [hybridvar.Variable("x")].')
        for name in self.roles.values():
            self.variable(name)  # which refuses an unknown name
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
        """Return the names of the variables, in order."""
        return [variable.name for variable in self.variables]

    @cached_property
    def starts(self) -> list[int]:
        """Return the first field of each variable, followed by the number of all fields."""
        return np.cumsum([0, *(variable.levels for variable in self.variables)]).tolist()

    @cached_property
    def transforms(self) -> Transforms:
        """Return the transforms of the fields of states (…, fields, ny, nx)."""
        by_field = [variable.transform for variable in self.variables for _ in range(variable.levels)]
        return Transforms.of(by_field, axis=-3)

    @property
    def shape(self) -> tuple[int, int, int]:
        """Return the shape of a state, (fields, ny, nx)."""
        return self.starts[-1], *self.grid.shape

    @property
    def size(self) -> int:
        """Return the number of values in a state."""
        return self.shape[0] * self.grid.size

    def identity(self, name: str) -> Identity:
        """Return the quantity that a variable is taken for: as its file shows, or else by its name and its role."""
        variable = self.variable(name)
        if variable.identity is not None:
            return variable.identity
        if variable.quantity:
            return Identity(variable.quantity, "its definition", is_stated=True)
        medium = Medium.SEA if variable.coordinate == DEPTH else None
        spelling = name if variable.quantity is None else ""
        identity = identify(Stated(name=spelling, units=variable.units, medium=medium))
        return with_role(identity, self.role_of(name), medium, "its role")

    def role_of(self, name: str) -> str:
        """Return a variable's role: t, z, q or ps, or u or v as a component of a vector. It is '' if it has none."""
        roles = {variable: role for role, variable in self.roles.items()}
        for wind in self.winds:
            roles |= {wind.u: "u", wind.v: "v"}
        return roles.get(name, "")

    def by_field(self, values: Iterable[Any]) -> Array:
        """Repeat one value for each variable over that variable's levels, to give one for each field."""
        return np.repeat(list(values), np.diff(self.starts))

    @property
    def bounds(self) -> tuple[Array, Array]:
        """Return the physical minimum and maximum of each field."""
        lower = self.by_field(variable.minimum for variable in self.variables)
        upper = self.by_field(variable.maximum for variable in self.variables)
        return lower, upper

    def index(self, name: str) -> int:
        """Return the place of a name among the variables, or refuse a name that is not there."""
        if name not in self.names:
            raise InputError(f"'{name}' is not an analysed variable. {suggest(name, self.names)}")
        return self.names.index(name)

    def variable(self, name: str) -> Variable:
        """Return the variable of this name."""
        return self.variables[self.index(name)]

    def fields(self, name: str) -> slice:
        """Return the slice of a state's fields that holds a variable's levels."""
        index = self.index(name)
        return slice(self.starts[index], self.starts[index + 1])

    def indices(self, name: str) -> Array:
        """Return the indices of the fields that hold a variable's levels."""
        return np.arange(self.shape[0])[self.fields(name)]

    @cached_property
    def components(self) -> list[str]:
        """Return the names of every wind's u and v."""
        names = []
        for wind in self.winds:
            names += [wind.u, wind.v]
        return names

    @cached_property
    def is_wind(self) -> Array:
        """Return which fields are components of a wind."""
        return self.by_field(name in self.components for name in self.names)

    @staticmethod
    def is_logarithmic(name: str) -> bool:
        """Return whether a surface pressure of this name is held as ln Pa."""
        return name.lower() in ("lnsp", "lnps")

    def surface_pressure(self, state: Array) -> Array | None:
        """Return a state's surface pressure (ny, nx) in Pa, or None if it has none or its units are not known."""
        if "ps" not in self.roles:
            return None
        variable = self.variable(self.roles["ps"])
        values = state[self.fields(variable.name).start]
        if self.is_logarithmic(variable.name):
            return np.exp(values)
        if not variable.units:
            return None
        to_pascals, _ = conversion(variable.units, "Pa")
        return values * to_pascals

    def require_ground(self, state: Array) -> None:
        """Refuse levels that follow the surface pressure, if that pressure has no units."""
        if self.vertical.follows_terrain.any() and self.surface_pressure(state) is None:
            raise InputError(f"the surface pressure '{self.roles['ps']}' has no units. Give it some, such as Pa.")

    @cached_property
    def vertical(self) -> Vertical:
        """Return the vertical position of every field."""
        labels = np.concatenate([variable.pressure or [np.inf] for variable in self.variables])
        slopes = np.concatenate([variable.sigma or np.full(variable.levels, np.nan) for variable in self.variables])
        surface_level = self._level_nearest_the_surface(labels)
        surface_label = labels[surface_level] if np.isfinite(labels[surface_level]) else 1.0
        vertical = Vertical(labels, slopes, surface_label)
        if not self.own_levels:
            return vertical

        positions = np.tile(vertical.positions[:, None, None], (1, *self.grid.shape))
        for name, varying_labels in self.own_levels.items():
            positions[self.fields(name)] = np.log(varying_labels)
        is_surface_field = np.isinf(labels)
        positions[is_surface_field] = positions[surface_level]
        return replace(vertical, point_positions=positions)

    def _level_nearest_the_surface(self, labels: Array) -> int:
        """Return the field of the lowest level in the air or, if there is none, of the shallowest in the water."""
        is_depth = self.by_field(variable.coordinate == DEPTH for variable in self.variables)
        labels_in_air = np.where(np.isfinite(labels) & ~is_depth, labels, 0)
        return int(labels_in_air.argmax() if labels_in_air.any() else labels.argmin())

    def name_of(self, field: int) -> str:
        """Return the name of the variable that a field belongs to."""
        return self.names[int(np.searchsorted(self.starts, field, "right")) - 1]

    def coordinate_of(self, field: int) -> Coordinate:
        """Return the vertical coordinate of the variable that a field belongs to."""
        return self.variable(self.name_of(field)).coordinate

    def require_pressure(self, what: str) -> None:
        """Refuse the feature named `what`, if any variable has levels of height or depth, or from a field."""
        if any(variable.coordinate != PRESSURE for variable in self.variables):
            raise InputError(f"{what} cannot be used with levels of height or depth.")
        if self.own_levels:
            raise InputError(f"{what} cannot be used with levels that only a field of pressures places.")

    @property
    def of_members(self) -> "Space":
        """Return the space of the ensemble's members, which is this one unless they have a coarser grid."""
        return self.coarse.space if self.coarse else self

    def mask_of_members(self, mask: Array | None) -> Array | None:
        """Return the mask of the members, which is the state's `mask` unless they have a coarser grid."""
        return self.coarse.mask if self.coarse else mask

    def centre_of_members(self, state: Array) -> Array:
        """Return the centre for new members: the state at their points and on their ground, or else their old mean."""
        if not self.coarse:
            return state
        regridding = self.coarse.from_fine
        state_reaches = (regridding.missed == 0) & (regridding.scale > 0)
        centre = regridding(state)
        for number, shift in self.coarse.shifts.items():
            centre[number] = shift(centre[number])
        return np.where(state_reaches, centre, self.coarse.mean)

    def spread_of(self, perturbations: Array) -> Array:
        """Return the standard deviation of the members' perturbations, on the state's grid."""
        sum_of_squares = sum(self.from_members(perturbation) ** 2 for perturbation in perturbations)
        return np.sqrt(sum_of_squares / (len(perturbations) - 1))

    def from_members(self, states: Tensor) -> Tensor:
        """Interpolate perturbations or increments (…, fields, ny, nx) from the ensemble's grid to the state's."""
        return self.coarse.to_fine(states) if self.coarse else states

    @property
    def pressure(self) -> Array:
        """Return the label of each field, which on pressure levels is its pressure in Pa."""
        return self.vertical.labels

    def repeated(self, times: int) -> "Space":
        """Return the space of a trajectory, which has the variables again for each further time, as in u@1."""
        if times == 1:
            return self
        variables = list(self.variables)
        winds = list(self.winds)
        own_levels = dict(self.own_levels)
        for time in range(1, times):
            suffix = f"@{time}"
            variables += [replace(variable, name=variable.name + suffix) for variable in self.variables]
            winds += [replace(wind, u=wind.u + suffix, v=wind.v + suffix) for wind in self.winds]
            own_levels |= {name + suffix: labels for name, labels in self.own_levels.items()}
        coarse = replace(self.coarse, space=self.coarse.space.repeated(times)) if self.coarse else None
        return replace(self, variables=variables, winds=winds, own_levels=own_levels, coarse=coarse)

    def field_of(self, flat: Array) -> Array:
        """Return the field of the elements at these flat indices into a state or a window, whatever their time."""
        return flat // self.grid.size % self.shape[0]

    def by_element(self, by_field: Array) -> Callable[[Array], Array]:
        """Return a function that gives the elements at any flat indices the numbers (fields,) of their fields."""
        return lambda flat: by_field[self.field_of(flat)]

    def points(self, flat: Array) -> Points:
        """Return the field, row and column of the elements at these flat indices into a state."""
        fields, y, x = np.unravel_index(flat.ravel(), self.shape)
        return Points(fields.astype(np.int32), y.astype(np.int32), x.astype(np.int32))

    def turning(self, wind: Wind, y: Array, x: Array, index: Array) -> Array | None:
        """Return the angle that takes a wind at the points `index` (positions, stencil) to east and north at (y, x).

        None means that it needs no turn.
        """
        return self.grid.turning(y, x, index) if wind.grid_relative else self.grid.carrying(y, x, index)

    def turn_to_file(self, wind: Wind) -> Array | None:
        """Return the angle (ny, nx) that takes a grid-relative vector to a wind's components, or None if they agree."""
        earth = self.grid.earth
        if earth is None or earth.aligned or wind.grid_relative:
            return None
        return earth.angle

    def turned(self, wind: Wind, u: Array, v: Array, sense: int = 1) -> tuple[Array, Array]:
        """Turn a grid-relative vector into a wind's components or, with a `sense` of −1, the other way."""
        angle = self.turn_to_file(wind)
        if angle is None:
            return u, v
        return rotate(u, v, np.cos(angle), sense * np.sin(angle))

    @cached_property
    def wind_fields(self) -> list[tuple[Wind, slice, slice]]:
        """Return each wind, with the slices of the fields that hold its u and its v."""
        return [(wind, self.fields(wind.u), self.fields(wind.v)) for wind in self.winds]
