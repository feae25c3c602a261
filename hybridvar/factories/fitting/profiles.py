"""Spread the parameters of a fitted profile over the fields, and tie neighbouring levels and bands together."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from hybridvar.arrays import Array
from hybridvar.config.values import metres, pascals, profile
from hybridvar.factories.fitting.parameters import Parameter, profile_space, variable_of_sigma
from hybridvar.geometry import Space


def hats(space: Space, parameters: Sequence[Parameter], key: str) -> Array:
    """Return the share that each level of this key's profile has in each field, (fields, parameters).

    A column is the hat function that is 1 at its parameter's level and 0 at the others. Those of other keys are 0.
    """
    levels = [parameter.level for parameter in parameters if parameter.key == key]
    is_sigma = key.endswith(".sigma")
    fields = space.fields(variable_of_sigma(space, key)) if is_sigma else slice(None)
    levels_space = profile_space(space, key) if is_sigma else space
    shares = np.zeros((space.shape[0], len(parameters)))
    for index, parameter in enumerate(parameters):
        if parameter.key == key:
            hat = {level: int(level == parameter.level) for level in levels}
            shares[fields, index] = profile(hat, levels_space)
    return shares


def _vertical_position(space: Space, parameter: Parameter) -> float:
    """Return the position of a parameter's level, in ln p or what stands for it."""
    coordinate = profile_space(space, parameter.key).variables[0].coordinate
    read = pascals if coordinate.scale is None else metres
    return float(np.log(coordinate.label(np.array(read(parameter.level)))))


def _neighbours(places: Sequence[tuple[float, int]], rate: float) -> Iterator[tuple[int, int, float]]:
    """Yield the indices of each two neighbours among pairs of a position and an index, and the variance between them.

    That is the variance of a random walk, which grows by `rate`² in each unit of position.
    """
    for (start, first), (end, second) in pairwise(sorted(places)):
        yield first, second, rate**2 * (end - start)


def smoothness(space: Space, parameters: Sequence[Parameter], roughness: float) -> Array:
    """Return the inverse covariance of a random walk in x: along each profile in ln p, and from band to band.

    `roughness` is the standard deviation of a step over a unit of ln p. Between two bands it is twice that.
    """
    levels_by_key: dict[str, list[tuple[float, int]]] = {}
    bands = []
    for index, parameter in enumerate(parameters):
        if parameter.level:
            levels_by_key.setdefault(parameter.key, []).append((_vertical_position(space, parameter), index))
        if parameter.name.startswith("localization.bands."):
            rank = int(parameter.name.split(".")[2])
            bands.append((rank, index))
    steps: list[tuple[int, int, float]] = []
    for levels in levels_by_key.values():
        steps += _neighbours(levels, roughness)
    steps += _neighbours(bands, 2 * roughness)
    precision = np.zeros((len(parameters), len(parameters)))
    for first, second, variance in steps:
        precision[np.ix_([first, second], [first, second])] += np.array([[1, -1], [-1, 1]]) / variance
    return precision
