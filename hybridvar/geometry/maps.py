"""This module holds a quantity that varies over a state, such as a σ or a weight, without repeating it by level."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hybridvar.arrays import Array


@dataclass(frozen=True, eq=False)
class Maps:
    """Maps give a number at every point of some fields. Several fields may share one map."""

    values: Array  # (maps, ny, nx)
    map_of_field: Array  # (fields,)

    def at(self, index: Array) -> Array:
        """Return the numbers at flat indices into a state, or into a window of states."""
        field, point = np.divmod(index, self.values[0].size)
        return self.values.reshape(len(self.values), -1)[self.map_of_field[field % len(self.map_of_field)], point]

    def on_grid(self) -> Array:
        """Return the numbers of every field, (fields, ny, nx)."""
        return self.values[self.map_of_field]

    def root(self) -> "Maps":
        """Return the square roots of these maps."""
        return replace(self, values=np.sqrt(self.values))

    @classmethod
    def stacked(cls, parts: Sequence["Maps"]) -> "Maps":
        """Join the maps of successive groups of fields. Parts that have the same `values` go on sharing them."""
        arrays: list[Array] = []
        starts: dict[int, int] = {}
        for part in parts:
            if id(part.values) not in starts:
                starts[id(part.values)] = sum(map(len, arrays))
                arrays.append(part.values)
        map_of_field = [starts[id(part.values)] + part.map_of_field for part in parts]
        return cls(np.concatenate(arrays), np.concatenate(map_of_field))
