"""Build static and ensemble covariances from arrays. They can be added together, and scaled by weights."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import jax
import numpy as np
from jax.tree_util import Partial

from hybridvar import covariance
from hybridvar.arrays import Tensor, is_traced
from hybridvar.blocks.arguments import (
    length_of,
    members_of,
    numbers_of,
    require_finite,
    require_space,
    vertical_length_of,
)
from hybridvar.covariance import Covariance, Localization, Statistics, analytic_covariance
from hybridvar.covariance.function import FunctionCovariance
from hybridvar.errors import InputError
from hybridvar.filters.rescaling import centred
from hybridvar.geometry import Correlation, Space, Taper

_DISCARD = 1e-10  # the share of the variance that a truncation drops


def _sigma_by_level(space: Space, name: str, sigma: Any) -> Tensor:
    """Return a variable's σ at each of its levels, from as many numbers or from one for all."""
    levels = space.variable(name).levels
    sigma = numbers_of(sigma, f"the sigma of '{name}'")
    if sigma.shape not in ((), (levels,)) or not (is_traced(sigma) or np.all(np.asarray(sigma) >= 0)):
        raise InputError(f"the sigma of '{name}' must be one number or one for each level, and not negative.")
    require_finite(sigma, f"the sigma of '{name}'")
    return (sigma if is_traced(sigma) else np.asarray(sigma, float)) * np.ones(levels)


def static_covariance(
    space: Space, sigma: Any, length: Any, *, vertical_length: Any = 0.3, balance: bool = False
) -> Covariance:
    """Return the covariance σ(p) σ(p′) exp(−(ln p/p′)²/2ℓ²) exp(−r²/2L²) within each variable.

    `sigma` and `length` are a number, or a mapping by variable. A σ may have one value for each level, and a variable
    that the mapping leaves out has none. With `balance`, geopotential also moves wind and temperature.
    """
    require_space(space)
    if not is_traced(vertical_length):
        vertical_length = vertical_length_of(space, vertical_length)
    sigmas = sigma if isinstance(sigma, Mapping) else dict.fromkeys(space.names, sigma)
    lengths = length if isinstance(length, Mapping) else dict.fromkeys(sigmas, length)

    statistics = {}
    for name in sigmas:
        if name not in lengths:
            raise InputError(f"length has no entry for '{name}'.")
        by_level = _sigma_by_level(space, name, sigmas[name])
        statistics[name] = Statistics(by_level, length_of(space, lengths[name]), vertical_length)
    if not statistics:
        raise InputError("sigma names no variable.")

    has_traced = any(is_traced(entry.sigma, entry.length) for entry in statistics.values())
    if is_traced(vertical_length) or (balance and has_traced):
        raise InputError("vertical_length cannot be traced, and with balance neither can sigma and length.")
    with jax.ensure_compile_time_eval():
        return analytic_covariance(space, statistics, balance, _DISCARD)[0]


def taper_of(space: Space, length: Any, vertical_length: Any) -> Taper | None:
    """Return the Gaussian taper with these lengths, or None without a horizontal length."""
    if is_traced(vertical_length) or (length is None and vertical_length is not None):
        raise InputError("vertical_length cannot be traced, and needs a horizontal length.")
    if length is None:
        return None
    vertical = None if vertical_length is None else Correlation(vertical_length_of(space, vertical_length))
    return Taper.on(space, Correlation(length_of(space, length)), vertical)


def _bands_of(space: Space, bands: Sequence[Mapping[str, Any]]) -> list[tuple[float, Correlation]]:
    """Return for each band the wavelength below which it lies, and its correlation."""
    if not isinstance(bands, Sequence):
        raise InputError(f"bands must be a list of mappings, and not {type(bands).__name__}.")
    given_keys = [set(band) if isinstance(band, Mapping) else None for band in bands]
    wanted_keys = [{"below", "length"}] * (len(bands) - 1) + [{"length"}]
    if bands and given_keys != wanted_keys:
        raise InputError("each band needs a 'length', and all but the last the wavelength 'below' which they lie.")
    wavelengths = [length_of(space, band["below"]) if "below" in band else np.inf for band in bands]
    if is_traced(*wavelengths) or np.any(np.diff(wavelengths) <= 0):
        raise InputError("the bands' 'below' must grow from one to the next, and cannot be traced.")
    correlations = [Correlation(length_of(space, band["length"])) for band in bands]
    return list(zip(wavelengths, correlations, strict=True))


def ensemble_covariance(
    space: Space,
    members: Tensor,
    length: Any = None,
    *,
    bands: Sequence[Mapping[str, Any]] = (),
    vertical_length: Any = None,
    winds: Literal["components", "potentials", "vorticity_divergence"] = "components",
) -> Covariance:
    """Return the covariance of members (K, fields, ny, nx), localised by a Gaussian of this length, or else not at all.

    `length` may be a mapping by variable. `bands` give each band of wavelengths its own, for the variables that such
    a mapping leaves out, as in [{"below": "400 km", "length": "100 km"}, {"length": "600 km"}].
    """
    require_space(space)
    if winds not in ("components", "potentials", "vorticity_divergence"):
        raise InputError(f"winds must be components, potentials or vorticity_divergence, not '{winds}'.")
    perturbations = centred(members_of(members, "members", space.shape))
    by_band = _bands_of(space, bands)
    by_variable = {}
    if isinstance(length, Mapping):
        lacking = [name for name in space.names if name not in length]
        if lacking and not by_band:
            raise InputError(f"length has no entry for '{lacking[0]}'.")
        by_variable = {name: Correlation(length_of(space, length[name])) for name in length}
        length = next(iter(length.values()), None)
    elif by_band and length is not None:
        raise InputError("bands take the place of length. Give one or the other.")

    # The bands and the variables bring their own correlations, so any of their lengths serves the taper.
    taper = taper_of(space, by_band[0][1].length if by_band else length, vertical_length)
    with jax.ensure_compile_time_eval():
        localization = Localization.of(space, taper, _DISCARD, bands=by_band, variables=by_variable, winds=winds)
        return covariance.ensemble_covariance(space, perturbations, localization)


def square_root(function: Callable[[Tensor], Tensor], size: int) -> Covariance:
    """Return the covariance UUᵀ, where U is a linear JAX function from a control vector of this size to a state."""
    if not (callable(function) and isinstance(size, int | np.integer) and size > 0):
        raise InputError("square_root takes a function, and the size of its control vector as a whole number.")
    return FunctionCovariance(function if isinstance(function, Partial) else Partial(function), int(size))
