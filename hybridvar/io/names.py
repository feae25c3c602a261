"""Find the variable of the state that a report stands for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np
import xarray as xr

from hybridvar.arrays import Array
from hybridvar.errors import InputError
from hybridvar.geometry import Space, Variable, vertical
from hybridvar.io.fields.identities import (
    GOOD_FIT,
    NO_FIT,
    POSSIBLE_FIT,
    fit_to_a_station,
)
from hybridvar.io.fields.statistics import period_of
from hybridvar.quantities import (
    SEA_LEVEL,
    SURFACE_PRESSURE,
    TABLE,
    Medium,
    is_same,
    named,
    names_the_screen,
    quantity,
    with_standard_name,
)
from hybridvar.quantities.box_cox import Transforms
from hybridvar.quantities.sea import SALINITIES

T = TypeVar("T")
AT_A_HEIGHT = {row.name for row in TABLE.values() if row.sensor_heights}  # a station measures these above the ground
_NO_INDEX = -1


def lookup(entries: Mapping[str, T], name: str, default: T) -> T:
    """Return the entry of exactly this name, or else of this name in any letter case, or else the default."""
    in_lower_case = {key.lower(): value for key, value in entries.items()}
    return entries.get(name, in_lower_case.get(name.lower(), default))


def _units_fit(space: Space, variable: Variable, standard_name: str) -> bool:
    """Return whether a variable's units can be those of a quantity.

    Any will do for a logarithm, a geopotential or a height, and a humidity in kg/kg or a salinity need have none.
    """
    row = TABLE[standard_name]
    if space.is_logarithmic(variable.name) or row.role == "z":
        return True
    return row.is_measured_in(variable.units) or (not variable.units and (row.role == "q" or row.name in SALINITIES))


def held_quantities(
    space: Space, aloft: bool, coordinate: vertical.Coordinate = vertical.PRESSURE
) -> dict[str, Variable]:
    """Return the state's variable for each known quantity, of those on levels of `coordinate` (`aloft`) or of none.

    A variable counts only if its units fit the quantity, and one without levels only if it is where stations measure.
    Of several, the one with the most levels is taken, and then one whose name says that it is at 2 or 10 m.
    """
    held = {}
    best_last = sorted(space.variables, key=lambda variable: (variable.levels, names_the_screen(variable.name)))
    for variable in best_last:
        standard_name = space.identity(variable.name).name
        is_elsewhere = not aloft and variable.quantity == ""
        if standard_name not in TABLE or is_elsewhere:
            continue
        if bool(variable.pressure) != aloft or variable.coordinate != coordinate:
            continue
        if _units_fit(space, variable, standard_name):
            held[standard_name] = variable
    return held


@dataclass(frozen=True)
class Names:
    """Names finds the target that a report's name stands for.

    The targets are the state's variables and then the derived ones. Each is known by its index in that list, and −1
    stands for none. A report is `aloft` if it has a pressure.
    """

    space: Space
    fields: xr.Dataset  # the background, for the attributes of its variables
    derived: Sequence[Variable] = ()
    aliases: Mapping[str, str] = field(default_factory=dict)  # the user's table from a report's name to another name

    @property
    def targets(self) -> list[Variable]:
        """Return the state's variables, and then the derived ones."""
        return [*self.space.variables, *self.derived]

    def index(self, name: str, aloft: bool = False) -> int:
        """Return the index of the target that a report of this name stands for, or −1 if nothing fits.

        The user's table is applied first. A standard name, or the name of a built-in derived variable, goes by its
        quantity before its spelling, unless a variable of the state has that name and fits the report's height. Any
        other name goes by its spelling first.
        """
        meant = lookup(self.aliases, name, name)
        by_spelling = self._index_by_spelling(meant, aloft)
        if self.is_in_state(by_spelling) and self._is_another_quantity(meant, by_spelling):
            by_spelling = _NO_INDEX
        if self.is_in_state(by_spelling):
            converted = self._index_of_conversion(name, by_spelling, aloft)
            if converted >= 0:
                return converted
            if meant not in TABLE or self.has_levels(by_spelling) == aloft:
                return by_spelling
        elif by_spelling >= 0 and not self.is_built_in(by_spelling) and meant not in AT_A_HEIGHT:
            return by_spelling
        by_quantity = self._index_by_quantity(meant, aloft)
        return by_spelling if by_quantity < 0 else by_quantity

    def _is_another_quantity(self, name: str, index: int) -> bool:
        """Return whether a name is a CF standard name, and the file says that the target is something else."""
        identity = self.space.identity(self.space.names[index])
        return name in TABLE and identity.is_stated and not is_same(name, identity.name)

    def _index_of_conversion(self, name: str, index: int, aloft: bool) -> int:
        """Return the built-in operator for a standard name that the user has mapped to another form of it, or −1.

        So an in-situ temperature that is mapped to a potential one is converted, unless the field's form was only
        assumed: then the user knows better.
        """
        reported = with_standard_name(name)
        held = TABLE.get(self.quantity_at(index) or "")
        if reported is None or held is None or is_same(reported.name, held.name):
            return _NO_INDEX
        if not reported.form_of or reported.form_of != held.form_of:
            return _NO_INDEX
        if self.space.identity(self.space.names[index]).is_assumed:
            return _NO_INDEX
        converted = self._index_by_quantity(name, aloft)
        return converted if self.is_built_in(converted) else _NO_INDEX

    def is_in_state(self, index: int) -> bool:
        """Return whether an index is that of one of the state's variables."""
        return 0 <= index < len(self.space.names)

    def _indices_by_role(self, aloft: bool) -> dict[str, int]:
        """Return the index of the first variable in each role (t, z, q, ps, u, v) that fits a report's height.

        It must have levels if the report is aloft, and else none. The role ps fits always, unless it is a logarithm.
        """
        space = self.space
        roles = list(space.roles.items())
        for wind in space.winds:
            roles += [("u", wind.u), ("v", wind.v)]
        indices = {}
        for role, name in reversed(roles):  # so that the first is written last
            fits = not space.is_logarithmic(name) if role == "ps" else bool(space.variable(name).pressure) == aloft
            if fits:
                indices[role] = space.index(name)
        return indices

    def _indices_of_derived(self, aloft: bool) -> dict[str, int]:
        """Return the index of the derived variable that each name stands for.

        Several may share a name, as the speeds of several winds do. The first that has levels if the report is aloft,
        and else none, is taken. Failing that, a user's own variable is taken at any height.
        """
        first_last = list(enumerate(self.derived, start=len(self.space.names)))[::-1]
        fitting = {}
        allowed = {}
        for index, variable in first_last:
            fits_height = bool(variable.pressure) == aloft
            if fits_height:
                fitting[variable.name] = index
            if fits_height or not variable.quantity:
                allowed[variable.name] = index
        return allowed | fitting

    def _index_by_spelling(self, name: str, aloft: bool) -> int:
        """Return the index of the state's variable of this name, or else of such a derived variable or role, or −1."""
        in_state = {variable_name: index for index, variable_name in enumerate(self.space.names)}
        indices = self._indices_by_role(aloft) | self._indices_of_derived(aloft) | in_state
        return lookup(indices, name, _NO_INDEX)

    def _fit(self, index: int, target: Variable, reported_quantity: str, aloft: bool) -> int:
        """Return how well the target of this index fits a report of a quantity.

        A geopotential or its height fits only aloft. A variable of the state with several levels fits a report aloft
        better than one with a single level, or than a derived one.
        """
        if not is_same(reported_quantity, self.quantity_at(index)) or bool(target.pressure) != aloft:
            return NO_FIT
        if not aloft and reported_quantity in TABLE and TABLE[reported_quantity].role == "z":
            return NO_FIT
        if not self.is_in_state(index):
            return POSSIBLE_FIT
        if aloft:
            return GOOD_FIT if target.levels > 1 else POSSIBLE_FIT
        return fit_to_a_station(self.fields[target.name], reported_quantity)

    def _index_by_quantity(self, name: str, aloft: bool) -> int:
        """Return the index of the target that best fits the quantity behind a name, or −1.

        A name that the air shares with the sea or the soil, such as 'temperature', is the air's unless the report has
        a vertical position and nothing of the air fits it. A standard name that the table lacks finds a field that
        states the same one.
        """
        possible = named(name)
        if not possible:
            return self._best_for(name, name, aloft)
        for row in possible:
            if row.name in (SURFACE_PRESSURE, SEA_LEVEL) or names_the_screen(name):
                aloft = False
            if not aloft and row.medium != Medium.AIR and possible[0].medium == Medium.AIR:
                continue
            index = self._best_for(name, row.name, aloft)
            if index >= 0:
                return index
        return _NO_INDEX

    def _best_for(self, name: str, reported_quantity: str, aloft: bool) -> int:
        """Return the index of the target that best fits the reports of a name, if they are of this quantity, or −1.

        If two of the state's variables fit equally well, the user is asked to choose, unless their periods differ. Each
        report's own period then settles it later.
        """
        fits = [self._fit(index, target, reported_quantity, aloft) for index, target in enumerate(self.targets)]
        best_fit = max(fits, default=NO_FIT)
        if best_fit == NO_FIT:
            return _NO_INDEX
        best = [index for index, fit in enumerate(fits) if fit == best_fit]
        rivals = [self.space.names[index] for index in best if self.is_in_state(index)]
        is_over_a_period = reported_quantity in TABLE and TABLE[reported_quantity].is_over_a_period
        if len(rivals) > 1 and not (is_over_a_period and self.differ_in_period(best)):
            raise InputError(
                f"observations of '{name}' could be of {' or '.join(rivals)}. Say which, as in "
                f"observations.names: {{{name}: {rivals[0]}}}."
            )
        return best[0]

    def quantity_at(self, index: int) -> str | None:
        """Return a target's quantity, if it is known. A logarithm has none."""
        space = self.space
        if index >= len(space.names):
            derived = self.derived[index - len(space.names)]
            return derived.quantity or quantity(derived.name)
        name = space.names[index]
        return None if space.is_logarithmic(name) else space.identity(name).name or None

    def period_at(self, index: int) -> float:
        """Return the seconds over which a target is a sum, a mean or an extreme, or NaN if its file does not say."""
        is_a_field = self.is_in_state(index) and self.space.names[index] in self.fields
        return period_of(self.fields, self.space.names[index]) if is_a_field else np.nan

    def differ_in_period(self, indices: Sequence[int]) -> bool:
        """Return whether no two of these targets have the same period, or both lack one."""
        return len(np.unique([self.period_at(index) for index in indices])) == len(indices)

    def misleading(self, name: str) -> str:
        """Say what a variable is taken for whose name suggests the quantity of these reports, and that is not that.

        The result is '' if the state has no such variable.
        """
        reported = named(lookup(self.aliases, name, name))
        for variable in self.space.variables:
            identity = self.space.identity(variable.name)
            suggested = named(variable.name, of_a_field=True)
            is_suggested = bool(suggested) and any(row in reported for row in suggested)
            if is_suggested and identity.is_stated and not any(is_same(row.name, identity.name) for row in reported):
                return identity.sentence(variable.name)
        return ""

    def quantities(self, indices: Array) -> Array:
        """Return the quantity of the target of each index. It is '' where it is unknown, and for −1."""
        by_target = [self.quantity_at(index) or "" for index in range(len(self.targets))]
        return np.array([*by_target, ""], object)[indices]

    def transforms_at(self, indices: Array) -> Transforms:
        """Return the transform of the target of each index. There is none for −1."""
        return Transforms.of([*(target.transform for target in self.targets), None]).at(indices)

    def coordinate_of(self, index: int) -> vertical.Coordinate:
        """Return the vertical coordinate of a target, or pressure for −1."""
        return vertical.PRESSURE if index < 0 else self.targets[index].coordinate

    def is_built_in(self, index: int) -> bool:
        """Return whether a target is a derived variable that the package supplies. Only those state their quantity."""
        count_in_state = len(self.space.names)
        return index >= count_in_state and bool(self.derived[index - count_in_state].quantity)

    def are_built_in(self, indices: Array) -> Array:
        """Return for each index whether its target is a derived variable that the package supplies."""
        by_target = [self.is_built_in(index) for index in range(len(self.targets))]
        return np.array([*by_target, False])[indices]  # −1 takes the last

    def has_levels(self, index: int) -> bool:
        """Return whether an index is that of a target on one or more levels."""
        return index >= 0 and bool(self.targets[index].pressure)

    def is_of_the_air(self, name: str) -> bool:
        """Return whether a report of this name without a pressure would be of a quantity measured in the air."""
        index = self.index(name)
        return index >= 0 and self.quantity_at(index) in AT_A_HEIGHT

    def has_no_levels(self, name: str) -> bool:
        """Return whether a report of this name with a pressure would be of a state's variable that has no levels."""
        index = self.index(name, aloft=True)
        return self.is_in_state(index) and not self.has_levels(index)

    def has_only_the_screen(self, name: str) -> bool:
        """Return whether a report of this name with a pressure would be of a variable that says it is at 2 or 10 m."""
        if not self.has_no_levels(name):
            return False
        variable_name = self.space.names[self.index(name, aloft=True)]
        return fit_to_a_station(self.fields[variable_name], quantity(name) or "") == GOOD_FIT

    def knows(self, name: str) -> bool:
        """Return whether any target fits a report of this name, at any height."""
        return max(self.index(name, aloft=True), self.index(name, aloft=False)) >= 0

    def heads_reports(self, name: str) -> bool:
        """Return whether a wide table's column of this name holds reports, and not facts about them.

        It does if any target fits it, or if it is one of the air's state, such as a dew point or a wind's direction.
        A column of rain or cloud beside an analysis of temperature stays a column, for operators and bias predictors.
        """
        row = TABLE.get(self.meaning(name))
        is_of_the_state = row is not None and row.medium == Medium.AIR and bool(row.errors or row.is_direction)
        return is_of_the_state or self.knows(name)

    def meaning(self, name: str) -> str:
        """Return the standard name behind a report's name, by way of the user's table, or '' if there is none."""
        return quantity(lookup(self.aliases, name, name)) or ""
