"""Write and read a calibrated static covariance as NetCDF."""

from pathlib import Path

import numpy as np
import xarray as xr

from hybridvar.covariance.berre import BerreStatistics
from hybridvar.diagnostics.structure import control_names, wavelengths
from hybridvar.errors import InputError, concerning
from hybridvar.geometry import EARTH_RADIUS, Grid, Space, Variable, Wind
from hybridvar.geometry.vertical import PRESSURE
from hybridvar.io.store.results import read_stored
from hybridvar.units import same_units

STATIC = "static.nc"
_STATISTICS = ("covariance", "regression", "mean_wind", "variance", "local_variance")  # in `BerreStatistics`' order
# How far a grid may differ from the one that a covariance was calibrated on.
_SIGNATURE_TOLERANCE = 1e-3  # relative
_PLACE_TOLERANCE = 0.25  # grid spacings
_CORIOLIS_SHARE = 0.25  # of the Coriolis parameter
_CORIOLIS_SLACK = 5e-6  # s⁻¹, on top of that


def field_coordinates(space: Space) -> dict[str, tuple]:
    """Return the coordinates that describe the dimensions `field` and `band`.

    If any levels are heights or depths, `level` gives those in m, and `level_kind` says which each is.
    """
    if space.grid.units:
        wavelength = ("band", 1e-3 * wavelengths(space), {"units": "km"})
    else:
        wavelength = ("band", wavelengths(space), {"units": "grid points"})
    kinds = space.by_field(variable.coordinate.name for variable in space.variables)
    is_on_pressure = kinds == PRESSURE.name
    levels = np.concatenate(
        [variable.coordinate.value(np.array(variable.pressure or [np.nan])) for variable in space.variables]
    )
    coordinates: dict[str, tuple] = {
        "variable": ("field", space.by_field(space.names)),
        "units": ("field", space.by_field(variable.analysed_units for variable in space.variables)),
        "control": ("field", space.by_field(control_names(space).values())),
        "pressure": ("field", np.where(is_on_pressure, levels, np.nan), {"units": "Pa"}),
        "wavelength": wavelength,
    }
    if not is_on_pressure.all():
        coordinates["level"] = "field", np.where(is_on_pressure, np.nan, levels), {"units": "m"}
        coordinates["level_kind"] = "field", kinds
    return coordinates


def _signature(grid: Grid) -> list[float]:
    """Return numbers that are equal for grids with the same harmonics. The first two are the grid's shape."""
    return [*grid.shape, *grid.harmonics.samples, grid.harmonics.bands, float(np.max(grid.harmonics.wavenumber))]


def _corners(grid: Grid) -> list[float]:
    """Return the places of the first point and the last, in grid spacings. They are equal for grids in one place."""
    if grid.earth:
        return (EARTH_RADIUS * grid.earth.vectors[[0, -1], [0, -1]].ravel() / max(grid.spacing)).tolist()
    return np.concatenate([axis.coordinates[[0, -1]] / axis.step for axis in (grid.y, grid.x)]).tolist()


def _mean_coriolis(grid: Grid) -> float:
    """Return the mean Coriolis parameter in s⁻¹, which the balance of a limited area carries in its regressions."""
    if grid.earth:
        return float(np.mean(grid.earth.coriolis))
    return grid.coriolis or 0.0


def to_dataset(space: Space, statistics: BerreStatistics, samples: float) -> xr.Dataset:
    """Return calibrated statistics as `static.nc` holds them, with what is needed to know their grid and fields.

    The `partner` of a wind's first component is the name of its second. That of any other field is empty.
    """
    matrix = ("field", "other_field")
    variables: dict[str, tuple] = {
        "covariance": (("band", *matrix), statistics.covariance, {"long_name": "of one unbalanced coefficient"}),
        "regression": (("band", *matrix), statistics.regression, {"long_name": "of field on unbalanced other_field"}),
        "mean_wind": (matrix, statistics.mean_wind, {"long_name": "covariance of the domain-mean wind"}),
        "variance": ("field", statistics.variance, {"long_name": "domain-mean variance of the variable"}),
    }
    attrs = {"grid": _signature(space.grid), "coriolis": _mean_coriolis(space.grid), "samples": samples}
    if statistics.local is not None:
        about = {"long_name": "variance in each octave of wavelengths, over its domain mean"}
        variables["local_variance"] = ("octave", "field", "y", "x"), statistics.local.astype(np.float32), about
        attrs["corners"] = _corners(space.grid)
    dataset = xr.Dataset(variables, field_coordinates(space), attrs)
    partners = {wind.u: wind.v for wind in space.winds}
    return dataset.assign_coords(partner=("field", [partners.get(name, "") for name in dataset["variable"].values]))


def _require_same_grid(dataset: xr.Dataset, grid: Grid) -> None:
    """Refuse a covariance from a grid with other harmonics or, where that matters, another place or latitude."""
    if not np.allclose(dataset.attrs["grid"], _signature(grid), rtol=_SIGNATURE_TOLERANCE, atol=0):
        ny, nx = map(int, dataset.attrs["grid"][:2])
        raise InputError(f"was calibrated on another grid, of {ny} by {nx} points. Calibrate on this one.")
    if "local_variance" in dataset:
        stored_corners = np.ravel(dataset.attrs["corners"])
        corners = _corners(grid)
        if len(stored_corners) != len(corners) or np.abs(stored_corners - corners).max() > _PLACE_TOLERANCE:
            raise InputError("varies in space, and was calibrated on a grid in another place. Calibrate on this one.")
    coriolis = _mean_coriolis(grid)
    stored_coriolis = dataset.attrs.get("coriolis", coriolis)
    has_wind = any(dataset["partner"].values)
    if has_wind and not np.isclose(stored_coriolis, coriolis, _CORIOLIS_SHARE, _CORIOLIS_SLACK):
        raise InputError(
            f"has the balance of f = {stored_coriolis:.2g} s⁻¹, and this grid has {coriolis:.2g}. "
            "Calibrate on this one."
        )


def _calibrated_space(dataset: xr.Dataset, space: Space) -> Space:
    """Return the layout of a covariance's fields. Refuse levels, units or winds that differ from those of `space`."""
    variables = []
    winds = []
    for name in calibrated_variables(dataset):
        stored = dataset.isel(field=dataset["variable"].values == name)
        variable = space.variable(name)
        kind = str(stored["level_kind"].values[0]) if "level_kind" in stored.coords else PRESSURE.name
        levels = stored["pressure" if kind == PRESSURE.name else "level"].dropna("field").values
        pressure = variable.coordinate.label(levels)
        units = str(stored["units"].values[0])
        if kind != variable.coordinate.name or not variable.is_on(pressure):
            raise InputError(f"has '{name}' on other levels than the fields. Calibrate on these.")
        if units != variable.analysed_units and not same_units(units, variable.analysed_units):
            raise InputError(f"has '{name}' in '{units}', but the fields have it in '{variable.analysed_units}'.")
        variables.append(Variable(name, units, tuple(pressure.tolist())))
        if partner := str(stored["partner"].values[0]):
            if (name, partner) not in [(wind.u, wind.v) for wind in space.winds]:
                raise InputError(f"has '{name}' and '{partner}' as a wind. Name them in input.roles.")
            winds.append(Wind(name, partner))
    return Space(space.grid, variables, winds)


def read_covariance(path: Path, space: Space) -> tuple[Space, BerreStatistics]:
    """Return the layout of a stored covariance and its statistics, once they are known to fit the state's `space`."""
    dataset = open_covariance(path)
    with concerning(path):
        _require_same_grid(dataset, space.grid)
        calibrated_space = _calibrated_space(dataset, space)
    return calibrated_space, BerreStatistics(*(dataset[name].values for name in _STATISTICS if name in dataset))


def open_covariance(path: Path) -> xr.Dataset:
    """Load a stored covariance. `path` is the file, or the folder that `calibrate` wrote."""
    dataset = read_stored(path / STATIC if path.is_dir() else path)
    if "regression" not in dataset:
        raise InputError(f"{path}: is not a covariance. Give the {STATIC} that 'hybridvar calibrate' wrote.")
    return dataset


def calibrated_variables(dataset: xr.Dataset) -> list[str]:
    """Return the names of the variables in a stored covariance, in their order."""
    return list(dict.fromkeys(dataset["variable"].values.tolist()))
