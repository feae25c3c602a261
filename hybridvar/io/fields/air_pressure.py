"""Find the air's pressure at every point of a model's levels, from a field of it or from those that imply it."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from hybridvar.arrays import Array
from hybridvar.io.fields.conventions import attribute
from hybridvar.io.fields.frame import Frame
from hybridvar.io.fields.identities import identity_of
from hybridvar.io.fields.missing import is_missing
from hybridvar.observations.potential import pressure_of_exner, pressure_of_gas
from hybridvar.quantities import AIR_PRESSURE, POTENTIAL, SURFACE_PRESSURE, TABLE, TEMPERATURE
from hybridvar.quantities.air import DENSITY, EXNER, PRESSURE_THICKNESS
from hybridvar.units import measures, scale_of

_MPAS_LEVELS = "nVertLevels"
_MPAS_PARTS = ("pressure_base", "pressure_p")


@dataclass(frozen=True)
class _Columns:
    """A _Columns reads the fields that lie along one dimension of levels, as (levels, ny, nx) in SI units."""

    dataset: xr.Dataset
    dim: Hashable
    frame: Frame

    def _names_along(self, dim: Hashable | None) -> list[Hashable]:
        """Return the variables on the grid whose only other dimension is `dim`, or that have none for None."""
        dims = {*self.frame.dimensions, dim} - {None}
        variables = self.dataset.variables
        return [name for name in variables if {dim for dim, size in variables[name].sizes.items() if size > 1} == dims]

    def name_of(self, quantity: str, dim: Hashable | None) -> Hashable | None:
        """Return the first variable of a quantity along `dim`, or at the surface for None, if there is any."""
        for name in self._names_along(dim):
            array = self.dataset[name]
            units = TABLE[quantity].units
            if identity_of(array).name == quantity and (units == "1" or measures(attribute(array, "units"), units)):
                return name
        return None

    def _read(self, name: Hashable, units: str, dim: Hashable | None) -> Array:
        """Return a variable in these units, with NaN where it is missing."""
        array = self.dataset[name]
        values = np.asarray(self.frame.values(array, dim), float)
        return np.where(is_missing(values), np.nan, values) * scale_of(attribute(array, "units"), units)

    def named(self, name: str, units: str) -> Array | None:
        """Return the variable of this name, or None if the levels have none."""
        return self._read(name, units, self.dim) if name in self._names_along(self.dim) else None

    def of(self, quantity: str, dim: Hashable | None) -> Array | None:
        """Return the values of the variable that `name_of` finds, or None if it finds none."""
        name = self.name_of(quantity, dim)
        return None if name is None else self._read(name, TABLE[quantity].units, dim)


def _from_parts(columns: _Columns) -> Array | None:
    """Return the sum of a base state and a perturbation."""
    base, perturbation = (columns.named(name, "Pa") for name in _MPAS_PARTS)
    return None if base is None or perturbation is None else base + perturbation


def _from_exner(columns: _Columns) -> Array | None:
    """Return the pressure that Exner's function stands for."""
    exner = columns.of(EXNER, columns.dim)
    return None if exner is None else pressure_of_exner(exner)


def _from_half_levels(columns: _Columns) -> Array | None:
    """Return the mean of the pressures above and below each level. Levels with a temperature are no half levels."""
    for dim, size in columns.dataset.sizes.items():
        if size != columns.dataset.sizes[columns.dim] + 1:
            continue
        has_temperature = columns.name_of(TEMPERATURE, dim) or columns.name_of(POTENTIAL, dim)
        if not has_temperature and (edges := columns.of(AIR_PRESSURE, dim)) is not None:
            return (edges[1:] + edges[:-1]) / 2
    return None


def _from_thicknesses(columns: _Columns) -> Array | None:
    """Return the pressure in the middle of each layer, counted from the surface pressure or from the top's, ak.

    The layers run from the top down, as in FV3 and GEOS, unless their coordinate is positive upwards.
    """
    thickness = columns.of(PRESSURE_THICKNESS, columns.dim)
    if thickness is None:
        return None
    top_down = slice(None, None, -1 if attribute(columns.dataset[columns.dim], "positive") == "up" else 1)
    thickness = np.abs(thickness[top_down])
    surface = columns.of(SURFACE_PRESSURE, dim=None)
    if surface is not None:
        top = surface - thickness.sum(axis=0)
    elif "ak" in columns.dataset.variables:
        ak = columns.dataset["ak"]
        top = ak.values.ravel()[top_down][0] * scale_of(attribute(ak, "units"), "Pa")
    else:
        return None
    return (top + thickness.cumsum(axis=0) - thickness / 2)[top_down]


def _from_density(columns: _Columns) -> Array | None:
    """Return the pressure by the gas law, for MPAS: its density is the dry air's, and its qv is a mixing ratio."""
    density = columns.of(DENSITY, columns.dim) if columns.dim == _MPAS_LEVELS else None
    if density is None:
        return None
    theta = columns.of(POTENTIAL, columns.dim)
    mixing_ratio = columns.named("qv", "kg kg-1")
    return None if theta is None or mixing_ratio is None else pressure_of_gas(density, theta, mixing_ratio)


def air_pressure(dataset: xr.Dataset, dim: Hashable, frame: Frame) -> Array | None:
    """Return the pressure (levels, ny, nx) in Pa on the levels along `dim`, or None if the fields do not give it.

    It is NaN where it is missing or not positive.
    """
    columns = _Columns(dataset, dim, frame)
    pressure = columns.of(AIR_PRESSURE, dim)
    for source in _from_parts, _from_exner, _from_half_levels, _from_thicknesses, _from_density:
        if pressure is None:
            pressure = source(columns)
    return None if pressure is None else np.where(pressure > 0, pressure, np.nan)
