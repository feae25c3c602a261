"""From the keys `similarity` and `vertical_length` to correlations."""

from collections.abc import Mapping
from functools import lru_cache

from hybridvar.config.values import in_units, vertical_distance
from hybridvar.errors import InputError, concerning
from hybridvar.geometry import Correlation, Shape, Similarity, Space


@lru_cache(maxsize=4)  # so that variables with the same keys share their modes
def _similarity(space: Space, name: str, correlation: Correlation) -> Similarity:
    return Similarity(f"'{name}'", space.features[name].values[None], correlation)


def similarities(space: Space, keys: Mapping[str, object], shape: Shape = "gaussian") -> tuple[Similarity, ...]:
    found = []
    for name in sorted(keys):
        with concerning(f"similarity.{name}"):
            if name not in space.features:
                raise InputError("a model has no such field. It can have an orography, and nothing else.")
            length = in_units(keys[name], space.features[name].units)
            found.append(_similarity(space, name, Correlation(length, shape)))
    return tuple(found)


def vertical_length(space: Space, value: object, default: object = None) -> float:
    """One for all of the state's levels."""
    with concerning("vertical_length"):
        return vertical_distance(value, (own.coordinate for own in space.variables if own.levels > 1), default)
