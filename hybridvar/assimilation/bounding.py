"""Hold an analysis and its members to what is possible: within each field's bounds, and not above saturation.

The functions work in place. They return for each field the number of values that were moved, and the largest move.
States and forecasts are transformed where their variables are, while bounds and moves are in the original units.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from hybridvar.arrays import Array
from hybridvar.assimilation.forecast import Forecast
from hybridvar.assimilation.saturation import Cap, Reader, caps_of, desaturate
from hybridvar.assimilation.scheme import Scheme
from hybridvar.filters.rescaling import clip
from hybridvar.geometry import Space
from hybridvar.quantities.box_cox import NO_TRANSFORMS, Transforms


def bound(
    states: Array,
    bounds: tuple[Array, Array],
    caps: Sequence[Cap],
    forecast: Reader,
    mask: Array | None,
    transforms: Transforms = NO_TRANSFORMS,
) -> tuple[Array, Array]:
    """Apply the bounds, and then the caps, to states (…, fields, ny, nx).

    `forecast` gives what the states were, in the original units.
    """
    lower, upper = bounds
    amounts = transforms.inverse(states)
    clipped, largest_clip = clip(amounts, lower, upper, mask)
    capped, largest_cap = desaturate(caps, amounts, forecast, lower, mask)
    if transforms and np.any(clipped + capped):
        np.copyto(states, transforms.forward(amounts), where=amounts != transforms.inverse(states))
    return clipped + capped, np.maximum(largest_clip, largest_cap)


def _with_surroundings(space: Space, in_state: Reader, of_members: bool) -> Reader:
    """Return a reader of the state's fields and its surroundings', which keeps the few that it read last."""

    @lru_cache(maxsize=4)
    def read(field: int) -> Array:
        if field < space.shape[0]:
            transform = space.variable(space.name_of(field)).transform
            return transform.inverse(in_state(field)) if transform else in_state(field)
        assert space.surroundings is not None
        return space.surroundings.read(field - space.shape[0], of_members)

    return read


def bound_state(
    scheme: Scheme, state: Array, background: Array, mask: Array | None = None, is_now: bool = True
) -> tuple[Array, Array]:
    """Bound one analysed state (fields, ny, nx), whose forecast was `background`.

    The surroundings are those at the time of the analysis. Unless the state `is_now`, only their pressure serves.
    """
    space = scheme.space
    caps = [cap for cap in caps_of(space, scheme.saturation) if is_now or cap.has_temperature_among(space.shape[0])]
    read = _with_surroundings(space, background.__getitem__, of_members=False)
    return bound(state, scheme.bounds, caps, read, mask, space.transforms)


def bound_members(scheme: Scheme, members: Array, forecast: Forecast) -> tuple[Array, Array]:
    """Bound the new members (K, fields, ny, nx), each by its own forecast."""
    coarse = scheme.space.coarse

    def as_forecast(field: int) -> Array:
        assert forecast.perturbations is not None
        mean = coarse.mean[field] if coarse else forecast.ensemble_mean.get(field, forecast.background[field])
        return mean + forecast.perturbations[:, field] / (forecast.scale or 1)

    space = scheme.space.of_members
    read = _with_surroundings(space, as_forecast, of_members=True)
    mask = scheme.space.mask_of_members(forecast.mask)
    return bound(members, scheme.bounds, caps_of(space, scheme.saturation), read, mask, space.transforms)
