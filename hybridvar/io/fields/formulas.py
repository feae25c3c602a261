"""Compute the heights and depths of levels that follow the terrain, by the formulas of CF's appendix D."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from hybridvar.arrays import Array
from hybridvar.errors import InputError, suggest, warn
from hybridvar.io.fields.conventions import attribute, formula_terms, long_dimensions
from hybridvar.io.fields.frame import Frame
from hybridvar.io.fields.missing import is_missing
from hybridvar.units import scale_of

HYBRID_HEIGHT = "atmosphere_hybrid_height_coordinate"

# The terms of a CF formula, under CF's names in lower case. Lengths are in m, and all broadcast to (levels, ny, nx).
# In the ocean, `eta` is the height of the sea surface, `depth` that of the sea, and `s` or `sigma` runs from −1 to 0.
Terms = Mapping[str, Array]


def _hybrid_height(terms: Terms) -> Array:
    """Return z = a + b orog."""
    return terms["a"] + terms["b"] * terms["orog"]


def _sleve(terms: Terms) -> Array:
    """Return z = a ztop + b1 zsurf1 + b2 zsurf2, in which the terrain's large and small scales fade at two rates."""
    return terms["a"] * terms["ztop"] + terms["b1"] * terms["zsurf1"] + terms["b2"] * terms["zsurf2"]


def _ocean_sigma(terms: Terms) -> Array:
    """Return z = eta + sigma (depth + eta)."""
    return terms["eta"] + terms["sigma"] * (terms["depth"] + terms["eta"])


def _song_and_haidvogel(terms: Terms) -> Array:
    """Return Song and Haidvogel's stretching C(s). `a` crowds the levels at the surface, and `b` at the bottom."""
    a = terms["a"]
    s = terms["s"]
    b = terms["b"]
    stretching = (1 - b) * np.sinh(a * s) / np.sinh(a) + b * (np.tanh(a * (s + 0.5)) / np.tanh(a / 2) - 1) / 2
    return np.where(a == 0, s, stretching)


def _stretched_at_rest(terms: Terms, stretching: Array) -> Array:
    """Return depth_c s + (depth − depth_c) C, the height of a stretched level under a flat sea."""
    return terms["depth_c"] * terms["s"] + (terms["depth"] - terms["depth_c"]) * stretching


def _ocean_s(terms: Terms) -> Array:
    """Return z = eta (1 + s) + depth_c s + (depth − depth_c) C, with Song and Haidvogel's C."""
    return terms["eta"] * (1 + terms["s"]) + _stretched_at_rest(terms, _song_and_haidvogel(terms))


def _ocean_s_first_form(terms: Terms) -> Array:
    """Return z = S (1 + eta / depth) + eta, where S = depth_c s + (depth − depth_c) C."""
    return _stretched_at_rest(terms, terms["c"]) * (1 + terms["eta"] / terms["depth"]) + terms["eta"]


def _ocean_s_second_form(terms: Terms) -> Array:
    """Return z = eta + (eta + depth) (depth_c s + depth C) / (depth_c + depth)."""
    water_column = terms["eta"] + terms["depth"]
    stretched = terms["depth_c"] * terms["s"] + terms["depth"] * terms["c"]
    return terms["eta"] + water_column * stretched / (terms["depth_c"] + terms["depth"])


def _are_sigma_layers(terms: Terms) -> Array:
    """Tell which levels of a sigma-over-z coordinate are of the first kind: those without a `zlev`.

    Before CF 1.9 both terms could have values everywhere, and `nsigma` counted such levels from the surface.
    """
    sigma = terms["sigma"]
    fixed_depth = np.abs(terms["zlev"])
    if np.isnan(sigma + fixed_depth).any() or not fixed_depth.any():
        return np.isfinite(sigma)
    from_the_top = np.arange(len(fixed_depth)).reshape(-1, 1, 1)
    if fixed_depth.flat[0] > fixed_depth.flat[-1]:
        from_the_top = from_the_top[::-1]
    return from_the_top < terms["nsigma"]


def _ocean_sigma_over_z(terms: Terms) -> Array:
    """Return z = eta + sigma (min(depth_c, depth) + eta) on the upper levels, and z = zlev under them."""
    sigma_layers = terms["eta"] + terms["sigma"] * (np.minimum(terms["depth_c"], terms["depth"]) + terms["eta"])
    return np.where(_are_sigma_layers(terms), sigma_layers, -np.abs(terms["zlev"]))


def _ocean_double_sigma(terms: Terms) -> Array:
    """Return z = −sigma f on the first k_c levels, and z = −f − (sigma − 1) (depth − f) on the others.

    f is the depth at which the two sets meet. CF prints these without the sign, though `depth` is positive.
    """
    sigma = terms["sigma"]
    span = terms["z1"] - terms["z2"]
    transition = np.tanh(2 * terms["a"] * (terms["depth"] - terms["href"]) / np.where(span == 0, 1, span))
    interface = (terms["z1"] + terms["z2"] + span * transition) / 2
    level_number = 1 + np.arange(len(sigma)).reshape(-1, 1, 1)
    lower_set = interface + (sigma - 1) * (terms["depth"] - interface)
    z = np.where(level_number <= terms["k_c"], sigma * interface, lower_set)
    return -z if np.nanmean(z) > 0 else z


@dataclass(frozen=True)
class _Formula:
    """A _Formula gives the height z above sea level from some terms."""

    height: Callable[[Terms], Array]
    terms: str  # their names, with spaces between them


_FORMULAS = {  # by standard name
    HYBRID_HEIGHT: _Formula(_hybrid_height, "a b orog"),
    "atmosphere_sleve_coordinate": _Formula(_sleve, "a b1 b2 ztop zsurf1 zsurf2"),
    "ocean_sigma_coordinate": _Formula(_ocean_sigma, "sigma eta depth"),
    "ocean_sigma/general_coordinate": _Formula(_ocean_sigma, "sigma eta depth"),  # as FVCOM calls it
    "ocean_s_coordinate": _Formula(_ocean_s, "s eta depth a b depth_c"),
    "ocean_s_coordinate_g1": _Formula(_ocean_s_first_form, "s c eta depth depth_c"),
    "ocean_s_coordinate_g2": _Formula(_ocean_s_second_form, "s c eta depth depth_c"),
    "ocean_sigma_z_coordinate": _Formula(_ocean_sigma_over_z, "sigma eta depth depth_c nsigma zlev"),
    "ocean_double_sigma_coordinate": _Formula(_ocean_double_sigma, "sigma depth z1 z2 a href k_c"),
}


def has_height_formula(coordinate: xr.DataArray | xr.Variable) -> bool:
    """Return whether a coordinate's standard name is that of a formula for heights or depths."""
    return attribute(coordinate, "standard_name") in _FORMULAS


def require_known_terms(coordinate: xr.DataArray, given: Mapping[str, str], known: list[str]) -> None:
    """Refuse a term that a coordinate's formula does not have, if it may stand for one that would then be 0."""
    unknown = [term for term in given if term not in known]
    omitted = [term for term in known if term not in given]
    if unknown and omitted:
        raise InputError(
            f"the formula_terms of '{coordinate.name}' have the term '{unknown[0]}', which is not one of "
            f"{attribute(coordinate, 'standard_name') or 'its formula'}. {suggest(unknown[0], omitted)}"
        )


def lengths_of(array: xr.DataArray, level_dim: Hashable | None, frame: Frame) -> Array:
    """Return a variable as an array that broadcasts to (levels, ny, nx), with NaN in its gaps. A length is in m."""
    if set(frame.dimensions) <= set(array.dims):
        values = np.asarray(frame.values(array, level_dim))
    elif set(long_dimensions(array)) <= {level_dim}:
        values = array.values.reshape(-1, 1, 1)
    else:
        raise InputError(f"'{array.name}' places the levels, but is not on the grid {frame.dimensions}.")
    return np.where(is_missing(values), np.nan, values.astype(float) * scale_of(attribute(array, "units"), "m"))


def _read_terms(dataset: xr.Dataset, coordinate: xr.DataArray, level_dim: Hashable, frame: Frame) -> dict[str, Array]:
    """Read the terms of a coordinate's formula. One that is omitted is 0, and so are the gaps in the sea surface."""
    known = _FORMULAS[attribute(coordinate, "standard_name")].terms.split()
    given = formula_terms(coordinate)
    require_known_terms(coordinate, given, known)
    terms = dict.fromkeys([*known, "eta"], np.zeros((1, 1, 1)))
    for term, name in given.items():
        if name in dataset.variables:
            terms[term] = lengths_of(dataset[name], level_dim, frame)
        elif term == "eta":
            warn(f"The formula of '{coordinate.name}' needs '{name}', which the file lacks. The sea is taken as flat.")
        else:
            raise InputError(f"the formula of '{coordinate.name}' needs '{name}', which the file lacks.")
    return terms | {"eta": np.nan_to_num(terms["eta"])}


def from_formula(
    dataset: xr.Dataset, coordinate: xr.DataArray, level_dim: Hashable, frame: Frame
) -> tuple[Array, Array]:
    """Return the levels of a coordinate with formula_terms, in m: as they are, and as they would be under a flat sea.

    In the air they are heights above sea level. In the ocean they are depths under the sea surface, wherever that is.
    """
    standard_name = attribute(coordinate, "standard_name")
    height = _FORMULAS[standard_name].height
    terms = _read_terms(dataset, coordinate, level_dim, frame)
    with np.errstate(all="ignore"):
        heights = height(terms)
        if not standard_name.startswith("ocean"):
            return heights, heights
        depths_at_rest = -height(terms | {"eta": np.zeros((1, 1, 1))})
    if np.all(np.nanmean(depths_at_rest, axis=(1, 2)) <= 0):
        raise InputError(
            f"the formula of '{coordinate.name}' puts every level at or above the sea surface. Its 'depth' must be "
            "positive, and its 's' or 'sigma' negative."
        )
    return np.maximum(terms["eta"] - heights, 0), depths_at_rest  # a dry column has all its levels at 0
