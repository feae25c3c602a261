"""Compute the departures from an analysis whose surface pressure has moved its sigma or hybrid levels."""

import numpy as np

from hybridvar.arrays import Array, Fields
from hybridvar.geometry import Space
from hybridvar.observations.batch import Observations, Status
from hybridvar.observations.observables import Observables
from hybridvar.observations.observer import observer


def has_moving_levels(space: Space) -> bool:
    """Return whether some levels of this space lie where its own surface pressure puts them."""
    return "ps" in space.roles and bool(np.any(space.vertical.follows_terrain))


def relocated_departures(observables: Observables, reports: Observations, states: Fields, times: int) -> Array:
    """Return observed minus the states, with the levels where their own surface pressure puts them.

    `states` are stacked over `times`, and only the fields that H touches are read. A row is NaN if H cannot reach it.
    """
    space = observables.space
    field_count = space.shape[0]
    area = space.grid.size
    ground_field = space.fields(space.roles["ps"]).start
    ground = np.stack([states[time * field_count + ground_field] for time in range(times)])
    placeholder = np.broadcast_to(ground[:, None], (times, *space.shape))  # H reads nothing but its surface pressure
    observe, status = observer(observables, reports.with_passive(), placeholder)

    elements = np.union1d([0], observe.elements())
    values = np.empty(len(elements))
    for field in np.unique(elements // area):
        in_field = elements // area == field
        values[in_field] = np.ravel(states[field])[elements[in_field] % area]
    on_elements = observe.renumbered(lambda index: np.searchsorted(elements, index))
    modelled = on_elements(np.nan_to_num(values)[None, None])
    return np.where(status == Status.USED, reports.value - modelled, np.nan)
