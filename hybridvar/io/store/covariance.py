"""A calibrated static covariance as NetCDF."""

from pathlib import Path

import numpy as np
import xarray as xr

from hybridvar.covariance.berre import BerreStatistics
from hybridvar.diagnostics.structure import control_names, wavelengths
from hybridvar.errors import InputError, concerning
from hybridvar.geometry import EARTH_RADIUS, Grid, Space, Variable, Wind
from hybridvar.io.fields.conventions import same_units
from hybridvar.io.store.results import read_stored

STATIC = "static.nc"


def field_coordinates(space: Space) -> dict[str, tuple]:
    """What describes the dimensions `field` and `band`."""
    scale, units = (1e-3, "km") if space.grid.units else (1, "grid points")
    return {
        "variable": ("field", space.by_field(space.names)),
        "units": ("field", space.by_field(own.units for own in space.variables)),
        "control": ("field", space.by_field(control_names(space).values())),
        "pressure": ("field", np.where(np.isfinite(space.pressure), space.pressure, np.nan), {"units": "Pa"}),
        "wavelength": ("band", scale * wavelengths(space), {"units": units}),
    }


def _signature(grid: Grid) -> list[float]:
    """Equal for grids that have the same harmonics."""
    return [*grid.shape, *grid.harmonics.samples, grid.harmonics.bands, float(np.max(grid.harmonics.wavenumber))]


def _corners(grid: Grid) -> list[float]:
    """Equal for grids in the same place: the first point and the last, in grid spacings."""
    if grid.earth:
        return (EARTH_RADIUS * grid.earth.vectors[[0, -1], [0, -1]].ravel() / max(grid.spacing)).tolist()
    return [float(axis.coordinates[end] / axis.step) for axis in (grid.y, grid.x) for end in (0, -1)]


def _coriolis(grid: Grid) -> float:
    """The mean, which the balance of a limited area carries in its regressions."""
    return float(np.mean(grid.earth.coriolis)) if grid.earth else grid.coriolis or 0.0


def to_dataset(space: Space, statistics: BerreStatistics, samples: float) -> xr.Dataset:
    matrix, partners = ("field", "other_field"), {wind.u: wind.v for wind in space.winds}
    variables: dict[str, tuple] = {
        "covariance": (("band", *matrix), statistics.covariance, {"long_name": "of one unbalanced coefficient"}),
        "regression": (("band", *matrix), statistics.regression, {"long_name": "of field on unbalanced other_field"}),
        "mean_wind": (matrix, statistics.mean_wind, {"long_name": "covariance of the domain-mean wind"}),
        "variance": ("field", statistics.variance, {"long_name": "domain-mean variance of the variable"}),
    }
    attrs = {"grid": _signature(space.grid), "coriolis": _coriolis(space.grid), "samples": samples}
    if statistics.local is not None:
        about = {"long_name": "variance in each octave of wavelengths, over its domain mean"}
        variables["local_variance"] = ("octave", "field", "y", "x"), statistics.local.astype(np.float32), about
        attrs["corners"] = _corners(space.grid)
    dataset = xr.Dataset(variables, field_coordinates(space), attrs)
    return dataset.assign_coords(partner=("field", [partners.get(name, "") for name in dataset["variable"].values]))


def read_covariance(path: Path, space: Space) -> tuple[Space, BerreStatistics]:
    """The statistics and their layout, once they are known to fit the state."""
    dataset = open_covariance(path)
    with concerning(path):
        if not np.allclose(dataset.attrs["grid"], _signature(space.grid), rtol=1e-3, atol=0):
            ny, nx = map(int, dataset.attrs["grid"][:2])
            raise InputError(f"was calibrated on another grid, of {ny} by {nx} points. Calibrate on this one.")
        if "local_variance" in dataset:
            corners, here = np.ravel(dataset.attrs["corners"]), _corners(space.grid)
            if len(corners) != len(here) or np.abs(corners - here).max() > 0.25:
                raise InputError(
                    "varies in space, and was calibrated on a grid in another place. Calibrate on this one."
                )
        f = dataset.attrs.get("coriolis", own_f := _coriolis(space.grid))
        if any(dataset["partner"].values) and not np.isclose(f, own_f, 0.25, 5e-6):
            raise InputError(
                f"has the balance of f = {f:.2g} s⁻¹, and this grid has {own_f:.2g}. Calibrate on this one."
            )
        variables, winds = [], []
        for name in calibrated_variables(dataset):
            stored, own = dataset.isel(field=dataset["variable"].values == name), space.variable(name)
            pressure, units = stored["pressure"].dropna("field").values, str(stored["units"].values[0])
            if not own.is_on(pressure):
                raise InputError(f"has '{name}' on other levels than the fields. Calibrate on these.")
            if units != own.units and not same_units(units, own.units):
                raise InputError(f"has '{name}' in '{units}', but the fields have it in '{own.units}'.")
            variables.append(Variable(name, units, tuple(pressure.tolist())))
            if partner := str(stored["partner"].values[0]):
                if (name, partner) not in [(wind.u, wind.v) for wind in space.winds]:
                    raise InputError(f"has '{name}' and '{partner}' as a wind. Name them in input.roles.")
                winds.append(Wind(name, partner))
    keys = [key for key in ("covariance", "regression", "mean_wind", "variance", "local_variance") if key in dataset]
    return Space(space.grid, variables, winds), BerreStatistics(*(dataset[key].values for key in keys))


def open_covariance(path: Path) -> xr.Dataset:
    """`path` is the file, or the folder that `calibrate` wrote."""
    dataset = read_stored(path / STATIC if path.is_dir() else path)
    if "regression" not in dataset:
        raise InputError(f"{path}: is not a covariance. Give the {STATIC} that 'hybridvar calibrate' wrote.")
    return dataset


def calibrated_variables(dataset: xr.Dataset) -> list[str]:
    return list(dict.fromkeys(dataset["variable"].values.tolist()))
