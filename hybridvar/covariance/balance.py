"""Balance wind and temperature with the geopotential Φ:  f u = −∂Φ/∂y,  f v = ∂Φ/∂x,  R T = −∂Φ/∂ln p."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hybridvar.arrays import Array
from hybridvar.covariance.static import Route
from hybridvar.covariance.vertical import interpolation_matrix
from hybridvar.errors import InputError, concerning
from hybridvar.geometry import Basis, Grid, Space, SpectralRoot
from hybridvar.units import DRY_AIR, conversion, geopotential_scale

_TROPICS = 15.0  # degrees of latitude over which geostrophy fades in


class _Relation(NamedTuple):
    """A _Relation says how one variable follows from the control fields of the geopotential."""

    name: str
    vertical: Array  # (levels of the geopotential, control fields), in the variable's units
    horizontal: list[tuple[Basis, Array]]  # terms that are summed: a basis or its derivative, and a factor (ny, nx)


def inverse_coriolis(grid: Grid) -> Array:
    """Return 1/f in seconds, (ny, nx), tapered to nothing at the equator."""
    if grid.earth is None:
        if not grid.coriolis:
            raise InputError("geostrophic balance needs latitudes or, on a plain grid, input.coriolis.")
        return np.full(grid.shape, 1 / grid.coriolis)
    coriolis = grid.earth.coriolis
    taper = -np.expm1(-((grid.earth.latitude / _TROPICS) ** 2))
    return taper / np.where(coriolis == 0, np.inf, coriolis)


def to_geopotential(space: Space) -> float:
    """Return the factor that takes the variable in the role z, a geopotential or a height, to m² s⁻²."""
    variable = space.variable(space.roles["z"])
    if not variable.units:
        raise InputError(f"balance needs the units of '{variable.name}', to tell geopotential from height.")
    with concerning(f"balance needs '{variable.name}' as a geopotential or a height"):
        return geopotential_scale(variable.units)


def _from_si(space: Space, name: str, units: str) -> float:
    """Return the factor from these SI units to those of a variable, which are taken to be the same if it has none."""
    return conversion(units, space.variable(name).units or units)[0]


def _from_levels_of_z(space: Space, name: str) -> Array:
    """Return the interpolation from the levels of z to those of a variable. A surface follows only a surface."""
    source = space.variable(space.roles["z"])
    target = space.variable(name)
    if source.pressure and target.pressure:
        return interpolation_matrix(np.array(source.pressure), np.array(target.pressure))
    return np.full((target.levels, source.levels), float(source.pressure == target.pressure))


def _geostrophic(space: Space, basis: Basis, geopotential: Array) -> Iterator[_Relation]:
    """Yield the relation of each wind component to Φ, whose vertical modes are `geopotential`."""
    for wind in space.winds:
        d_dx, d_dy = space.grid.calculus.gradient_of(basis.expanded())
        over_f = inverse_coriolis(space.grid)
        angle = space.turn_to_file(wind)
        if angle is None:
            u_terms = [(d_dy, -over_f)]
            v_terms = [(d_dx, over_f)]
        else:
            cos_over_f = over_f * np.cos(angle)
            sin_over_f = over_f * np.sin(angle)
            u_terms = [(d_dy, -cos_over_f), (d_dx, -sin_over_f)]
            v_terms = [(d_dy, -sin_over_f), (d_dx, cos_over_f)]
        yield _Relation(wind.u, _from_si(space, wind.u, "m/s") * geopotential, u_terms)
        yield _Relation(wind.v, _from_si(space, wind.v, "m/s") * geopotential, v_terms)


def _hydrostatic(space: Space, basis: Basis, geopotential: Array) -> Iterator[_Relation]:
    """Yield the relation of the temperature to Φ, if there is a temperature and Φ has more than one level."""
    pressure = np.array(space.variable(space.roles["z"]).pressure)
    if "t" in space.roles and len(pressure) > 1:
        name = space.roles["t"]
        order = np.argsort(pressure)
        slope = np.gradient(geopotential[order], np.log(pressure[order]), axis=0)[np.argsort(order)]  # ∂Φ/∂ln p
        yield _Relation(name, -_from_si(space, name, "K") / DRY_AIR * slope, [(basis, np.ones((1, 1)))])


def balanced_routes(space: Space, root: SpectralRoot, mixing: Array) -> dict[str, tuple[list[Route], Array]]:
    """Return for each variable that follows z its routes from z's control fields, and the variance that they give it.

    `root` and `mixing` (levels, control fields) are the horizontal and the vertical root of z's covariance.
    """
    geopotential = to_geopotential(space) * mixing
    relations = [*_geostrophic(space, root.basis, geopotential), *_hydrostatic(space, root.basis, geopotential)]
    by_variable = {}
    for name, vertical, terms in relations:
        on_levels = _from_levels_of_z(space, name) @ vertical
        if not on_levels.any():
            continue
        routes = [Route(space.indices(name), on_levels, basis, scale[None]) for basis, scale in terms]
        # The two derivatives of an isotropic field are uncorrelated at a point, so their variances add.
        horizontal_variance = sum(scale**2 * basis.variance(root.amplitude) for basis, scale in terms)
        variance = np.sum(on_levels**2, axis=1)[:, None, None] * horizontal_variance
        by_variable[name] = (routes, variance)
    if not by_variable:
        raise InputError(
            f"balance found no wind or temperature on the levels of '{space.roles['z']}'. Name their roles."
        )
    return by_variable
