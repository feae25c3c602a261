"""List what can be observed of a state, and number it as the reports' `variable` does."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hybridvar.arrays import Array
from hybridvar.errors import InputError, suggest
from hybridvar.geometry import Space, Variable
from hybridvar.observations.derived import Derived
from hybridvar.quantities.box_cox import Transforms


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

    @property
    def numbered_operators(self) -> list[tuple[int, Derived]]:
        """Return each derived quantity, after the number that its reports have for their `variable`."""
        return list(enumerate(self.derived, start=len(self.space.variables)))

    @cached_property
    def has_levels(self) -> Array:
        """Return which of `variables` have levels."""
        return np.array([len(variable.pressure) > 0 for variable in self.variables])

    @cached_property
    def transforms(self) -> Transforms:
        """Return the transforms of `variables`. One more place, with none, is for the number −1 of an unknown one."""
        return Transforms.of([*(variable.transform for variable in self.variables), None])

    @cached_property
    def has_secant(self) -> Array:
        """Return which of `variables` are analysed along a secant."""
        return np.array([False] * len(self.space.variables) + [bool(derived.secant) for derived in self.derived])

    def index(self, name: str) -> int:
        """Return the place of a name among `variables`, or raise an InputError if it cannot be observed."""
        if name not in self.names:
            raise InputError(f"'{name}' is not an analysed variable, and has no operator. {suggest(name, self.names)}")
        return self.names.index(name)

    def variable(self, name: str) -> Variable:
        """Return the variable with this name, whether it is analysed or derived."""
        return self.variables[self.index(name)]
