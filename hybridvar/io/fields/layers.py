"""Place an ocean's layers by their thicknesses, as MOM6, NEMO, HYCOM and MPAS-Ocean give them."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from hybridvar.arrays import Array
from hybridvar.errors import warn
from hybridvar.geometry.vertical import SURFACE_LAYER
from hybridvar.io.fields.conventions import attribute, long_dimensions
from hybridvar.io.fields.frame import Frame
from hybridvar.io.fields.identities import quantity_of
from hybridvar.io.fields.missing import is_missing
from hybridvar.quantities import TABLE, Medium, medium_of
from hybridvar.quantities.sea import CELL_THICKNESS

_LEAST_SPACING = 1e-3  # m, between the mean depths of two layers
_ROUNDING = 1e-4  # the share of a depth by which two sums of thicknesses may differ, and still count as equal


def _thickness_field(dataset: xr.Dataset, dim: Hashable, frame: Frame) -> xr.DataArray | None:
    """Return the field that holds the thicknesses of the layers along `dim`, or None if they are not the sea's.

    Of several, the first in the order of their names is taken, so NEMO's e3t goes before e3t_0, e3u and e3v.
    """
    on_layers = [dataset[name] for name in sorted(dataset.variables, key=str) if dim in dataset[name].dims]
    if any(medium_of(attribute(array, "standard_name")) == Medium.AIR for array in on_layers):
        return None
    thicknesses = [array for array in on_layers if quantity_of(array) == CELL_THICKNESS]
    for array in thicknesses:
        has_units = TABLE[CELL_THICKNESS].is_measured_in(attribute(array, "units") or "m")
        if has_units and set(long_dimensions(array)) - set(frame.dimensions) == {dim}:
            return array
    if thicknesses:
        warn(f"The thickness '{thicknesses[0].name}' is on another grid or in unknown units, and places no layer.")
    return None


def _in_metres(thickness: xr.DataArray, dim: Hashable, frame: Frame) -> Array:
    """Return thicknesses (layers, ny, nx) in m, with NaN where they are missing. They may be pressures or masses."""
    is_on_grid = set(frame.dimensions) <= set(thickness.dims)
    values = np.asarray(frame.values(thickness, dim)) if is_on_grid else thickness.values.reshape(-1, 1, 1)
    to_metres, _ = TABLE[CELL_THICKNESS].conversion(attribute(thickness, "units") or "m", "m")
    return np.where(is_missing(values) | (values < 0), np.nan, to_metres * values.astype(float))


def _mean_depths(centres: Array, thickness: Array) -> Array:
    """Return a depth for each layer that grows downwards: its mean, weighted by its thickness.

    So the places where a layer has vanished do not count. A layer that exists nowhere lies just under the one above.
    """
    weight = np.where(np.isnan(centres), 0, thickness)
    means = np.nansum(weight * centres, axis=(1, 2)) / np.maximum(weight.sum(axis=(1, 2)), 1e-30)
    spacing = _LEAST_SPACING * np.arange(len(means))
    return np.maximum.accumulate(means - spacing) + spacing


def _are_at(centres: Array, depths: Array) -> bool:
    """Tell whether layers lie at the same given depths everywhere, apart from rounding."""
    depths = depths[:, None, None]
    return not np.any(np.abs(centres - depths) > _ROUNDING * depths)


def from_thicknesses(
    dataset: xr.Dataset, dim: Hashable, frame: Frame, nominal: Array | None
) -> tuple[Array, Array | None] | None:
    """Return each layer's mean depth and, unless they are flat, the depths of the layers' centres (layers, ny, nx).

    Layers run from the top down, unless their `nominal` depths say otherwise. The result is None if the file has no
    thicknesses, or if they agree with the nominal depths.
    """
    field = _thickness_field(dataset, dim, frame)
    if field is None:
        return None
    top_down = np.arange(dataset.sizes[dim]) if nominal is None else np.argsort(nominal)
    thickness = _in_metres(field, dim, frame)[top_down]
    if nominal is not None and nominal.min() > np.nanmax(thickness[0], initial=SURFACE_LAYER):
        warn(
            f"The file lacks the top layers, so the thickness '{field.name}' is ignored, and '{dim}' gives the depths."
        )
        return None
    centres = np.cumsum(thickness, axis=0) - thickness / 2
    if nominal is not None and _are_at(centres, nominal[top_down]):
        return None
    means = _mean_depths(centres, thickness)
    in_file_order = np.argsort(top_down)
    return means[in_file_order], None if _are_at(centres, means) else centres[in_file_order]
