"""Turn what an analysis holds of transformed variables back into their original units.

Each function leaves the other variables as they are. A transformed value goes back to the median of its amount.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from hybridvar.arrays import Array, Fields
from hybridvar.assimilation.departures import Departures
from hybridvar.assimilation.forecast import Forecast
from hybridvar.assimilation.scheme import Scheme
from hybridvar.geometry import Space
from hybridvar.quantities.box_cox import Transforms

_ROUNDING = 1e-9  # relative


@dataclass(frozen=True)
class TransformedFields:
    """TransformedFields give the fields of an analysis in its original units as transformed values again."""

    space: Space
    original: Fields

    def __getitem__(self, field: int) -> Array:
        transform = self.space.variable(self.space.name_of(field % self.space.shape[0])).transform
        return transform.forward(np.asarray(self.original[field], float)) if transform else self.original[field]


def within_bounds(transforms: Transforms, bounds: tuple[Array, Array], states: Array) -> Array:
    """Transform back states (…, fields, ny, nx) that have been bounded, so that no rounding takes one past a bound."""
    amounts = transforms.inverse(states)
    for field in transforms.places:
        values = amounts[..., field, :, :]
        bounded = np.clip(values, *(limits[field] for limits in bounds))
        np.copyto(values, bounded, where=np.abs(bounded - values) <= _ROUNDING * values)
    return amounts


def original_states(scheme: Scheme, states: Array) -> Array:
    """Return states (…, fields, ny, nx) that have been bounded, in the original units."""
    return within_bounds(scheme.space.transforms, scheme.bounds, states)


def original_forecast(space: Space, forecast: Forecast) -> Forecast:
    """Return the forecast at the time of the analysis, with members as the analysis takes them.

    Those are scaled, and lie around the background as transformed. So their perturbations here have a mean.
    """
    transforms = space.transforms
    if not transforms:
        return forecast
    centre = space.coarse.mean if space.coarse else forecast.background
    perturbations = None if forecast.perturbations is None else transforms.change(centre, forecast.perturbations)
    return Forecast(transforms.inverse(forecast.background), perturbations, forecast.mask)


def original_variance(space: Space, state: Array, variance: Array) -> Array:
    """Return the variance about a state in the original units, from that of the transformed values."""
    transforms = space.transforms
    return transforms.original_error(transforms.forward(state), np.sqrt(variance)) ** 2 if transforms else variance


def original_parts(space: Space, background: Array, parts: Mapping[str, Array]) -> Mapping[str, Array]:
    """Share out the increment in the original units among the covariances, as the transformed increment is shared."""
    if not (space.transforms and parts):
        return parts
    total = np.sum(list(parts.values()), axis=0)
    slope = np.divide(space.transforms.change(background, total), total, out=np.ones(total.shape), where=total != 0)
    return {name: slope * part for name, part in parts.items()}


def original_departures(scheme: Scheme, departures: Departures, background: Array) -> Departures:
    """Return the departures from the `background`, which is in the original units and as their H takes it.

    Errors and spreads are those between the amounts that the transformed ones reach. H is linearised as before.
    """
    reports = departures.observations
    transforms = scheme.observables.transforms.at(reports.variable)
    modelled = reports.value - departures.innovation
    amounts = transforms.inverse(reports.value)
    errors = transforms.original_error(reports.value, reports.error)
    limits = None if reports.lower_limit is None else transforms.inverse(reports.lower_limit)
    original = replace(
        departures,
        observer=departures.observer.in_original_units(),
        observations=replace(reports, value=amounts, error=errors, lower_limit=limits),
        members=None if departures.members is None else transforms.change(modelled, departures.members.T).T,
        shift=-transforms.change(reports.value, -departures.shift),
        background_error=transforms.original_error(modelled, departures.background_error),
    )
    return replace(original, innovation=original.scored(original.residual(background)))
