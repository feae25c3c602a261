"""Turn the keys `similarity` and `vertical_length` into correlations."""

from collections.abc import Mapping
from functools import lru_cache

from hybridvar.config.values import in_units, vertical_distance
from hybridvar.errors import InputError, concerning
from hybridvar.geometry import Correlation, Shape, Similarity, Space


@lru_cache(maxsize=4)
def _similarity(space: Space, name: str, correlation: Correlation) -> Similarity:
    """Return the similarity in one feature. It is cached, so that variables with the same keys share their modes."""
    return Similarity(f"'{name}'", space.features[name].values[None], correlation)


def similarities(space: Space, keys: Mapping[str, object], shape: Shape = "gaussian") -> tuple[Similarity, ...]:
    """Return a similarity for each entry of `keys`, such as {"orography": "400 m"}, in the order of their names."""
    by_name = []
    for name in sorted(keys):
        with concerning(f"similarity.{name}"):
            if name not in space.features:
                raise InputError("a model has no such field. It can have an orography, and nothing else.")
            length = in_units(keys[name], space.features[name].units)
            by_name.append(_similarity(space, name, Correlation(length, shape)))
    return tuple(by_name)


def vertical_length(space: Space, value: object, default: object = None) -> float:
    """Convert a configured vertical length to one that serves all of the state's levels, in ln p or its stand-in."""
    coordinates = (variable.coordinate for variable in space.variables if variable.levels > 1)
    with concerning("vertical_length"):
        return vertical_distance(value, coordinates, default)
