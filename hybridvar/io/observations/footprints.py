"""Give each radiance the background's surface under it, wherever its report does not say what that is."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from hybridvar.arrays import Array
from hybridvar.errors import InputError, warn
from hybridvar.io.fields.atmosphere import Atmosphere
from hybridvar.io.fields.conventions import attribute, long_dimensions
from hybridvar.io.fields.identities import identity_of, observed_as
from hybridvar.io.fields.layout import Layout
from hybridvar.io.fields.missing import is_missing
from hybridvar.observations import Observations
from hybridvar.observations.derived import Derived
from hybridvar.observations.remote.microwave.surface import LITTLE, SURFACE_COLUMNS
from hybridvar.quantities import SPEED, TABLE, U, V
from hybridvar.quantities.ground import LAND_FRACTION, SEA_ICE_FRACTION, SKIN_TEMPERATURE
from hybridvar.quantities.remote import BRIGHTNESS_TEMPERATURE
from hybridvar.quantities.sea import SEA_SURFACE_TEMPERATURE

_SEA_LEVEL = 1.0  # m: without a mask, ground that is no further from sea level is taken for sea


def _surface_field(layout: Layout, quantity: str) -> Array | None:
    """Return the background's field of a quantity at the surface, in that quantity's units, or None if it has none."""
    row = TABLE[quantity]
    for array in layout.background.data_vars.values():
        if set(long_dimensions(array)) != set(layout.frame.dimensions) or array.dtype.kind not in "fiub":
            continue
        held = observed_as(array, has_levels=False) if row.sensor_heights else identity_of(array).name
        if held == quantity:
            with suppress(InputError):  # it has other units
                scale, offset = row.conversion(attribute(array, "units") or "1", row.units)
                values = layout.frame.values(array).astype(float)
                return np.where(is_missing(values), np.nan, scale * values + offset)
    return None


def _land_without_a_mask(atmosphere: Atmosphere, sea_temperature: Array | None) -> Array | None:
    """Return 1 on land and 0 at sea, by the gaps in the sea's temperature or else by the orography, if either tells."""
    if sea_temperature is not None and np.isnan(sea_temperature).any():
        return np.isnan(sea_temperature) * 1.0
    if atmosphere.orography is not None and atmosphere.has_orography:
        warn("The fields have no land-sea mask, so for radiances the ground at sea level is taken for sea.")
        return ~(np.abs(atmosphere.orography) <= _SEA_LEVEL) * 1.0
    if sea_temperature is not None:
        warn(
            "The fields have no land-sea mask, and the sea's temperature has no gaps, so radiances see sea everywhere."
        )
        return np.zeros_like(sea_temperature)
    return None


def _completed(atmosphere: Atmosphere, given: dict[str, Array], y: Array, x: Array) -> dict[str, Array]:
    """Return the columns of the surface at some places, with the background's values wherever none is given."""
    layout = atmosphere.layout

    def sampled(field: Array | None) -> Array:
        return np.full(len(y), np.nan) if field is None else atmosphere.grid.sampled(field, y, x)

    def background(quantity: str) -> Array:
        return sampled(_surface_field(layout, quantity))

    def either(first: Array, second: Array) -> Array:
        return np.where(np.isnan(first), second, first)

    sea_temperature = _surface_field(layout, SEA_SURFACE_TEMPERATURE)
    land = either(given[LAND_FRACTION], background(LAND_FRACTION))
    if np.isnan(land).all() and np.isnan(given["emissivity"]).any():
        land = sampled(_land_without_a_mask(atmosphere, sea_temperature))
    ice = either(given[SEA_ICE_FRACTION], background(SEA_ICE_FRACTION))
    of_open_water = np.where((land > LITTLE) | (ice > LITTLE), np.nan, sampled(sea_temperature))
    wind = either(np.hypot(background(U), background(V)), background(SPEED))
    return {
        LAND_FRACTION: land,
        SEA_ICE_FRACTION: ice,
        "skin_temperature": either(given["skin_temperature"], either(background(SKIN_TEMPERATURE), of_open_water)),
        SPEED: either(given[SPEED], wind),
    }


def with_surfaces(atmosphere: Atmosphere, operators: Sequence[Derived], reports: Observations) -> Observations:
    """Return the reports with the skin temperature, the land, the ice and the wind under each radiance."""
    numbered = enumerate(operators, len(atmosphere.layout.space.names))
    numbers = [number for number, operator in numbered if operator.quantity == BRIGHTNESS_TEMPERATURE]
    rows = np.flatnonzero(np.isin(reports.variable, numbers) & np.isfinite(reports.y + reports.x))
    if reports.metadata is None or not len(rows):
        return reports
    given = {name: reports.metadata[name][rows] for name in SURFACE_COLUMNS}
    for name, values in given.items():
        if values.dtype.kind == "U":
            raise InputError(
                f"the column '{name}' of the radiances must hold numbers, and has '{max(values.tolist())}'."
            )
    metadata = reports.metadata.copy()
    for name, values in _completed(atmosphere, given, reports.y[rows], reports.x[rows]).items():
        metadata[name][rows] = values
    return replace(reports, metadata=metadata)
