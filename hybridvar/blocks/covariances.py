"""Covariances that add and scale."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import jax
import numpy as np
from jax.tree_util import Partial

from hybridvar import covariance
from hybridvar.arrays import Tensor, is_traced, namespace
from hybridvar.blocks.values import length_of, states_of, vertical_length_of
from hybridvar.covariance import Covariance, Localization, Statistics, analytic_covariance
from hybridvar.covariance.function import FunctionCovariance
from hybridvar.errors import InputError
from hybridvar.filters.rescaling import centred
from hybridvar.geometry import Correlation, Space, Taper

_DISCARD = 1e-10  # the share of the variance that a truncation drops


def static_covariance(
    space: Space, sigma: Any, length: Any, *, vertical_length: Any = 0.3, balance: bool = False
) -> Covariance:
    """σ(p) σ(p′) exp(−(ln p/p′)²/2ℓ²) exp(−r²/2L²) within each variable.

    `sigma` and `length` are a number, or a mapping by variable. A σ may have one value for each level, and a variable
    that the mapping leaves out has none. With `balance`, geopotential also moves wind and temperature.
    """
    statistics = {}
    vertical_length = vertical_length if is_traced(vertical_length) else vertical_length_of(space, vertical_length)
    for name, own in (sigma if isinstance(sigma, Mapping) else dict.fromkeys(space.names, sigma)).items():
        if isinstance(length, Mapping) and name not in length:
            raise InputError(f"length has no entry for '{name}'.")
        levels, own = space.variable(name).levels, namespace(own).asarray(own) * 1.0
        if own.shape not in ((), (levels,)) or not (is_traced(own) or np.all(np.asarray(own) >= 0)):
            raise InputError(f"the sigma of '{name}' must be one number or one for each level, and not negative.")
        size = length_of(space, length[name] if isinstance(length, Mapping) else length)
        statistics[name] = Statistics(
            (own if is_traced(own) else np.asarray(own, float)) * np.ones(levels), size, vertical_length
        )
    if not statistics:
        raise InputError("sigma names no variable.")
    traced = is_traced(*(part for own in statistics.values() for part in (own.sigma, own.length)))
    if is_traced(vertical_length) or (balance and traced):
        raise InputError("vertical_length cannot be traced, and with balance neither can sigma and length.")
    with jax.ensure_compile_time_eval():
        return analytic_covariance(space, statistics, balance, _DISCARD)[0]


def taper_of(space: Space, length: Any, vertical_length: Any) -> Taper | None:
    if is_traced(vertical_length) or (length is None and vertical_length is not None):
        raise InputError("vertical_length cannot be traced, and needs a horizontal length.")
    vertical = None if vertical_length is None else Correlation(vertical_length_of(space, vertical_length))
    return None if length is None else Taper.on(space, Correlation(length_of(space, length)), vertical)


def _bands(space: Space, bands: Sequence[Mapping[str, Any]]) -> list[tuple[float, Correlation]]:
    keys = [set(own) if isinstance(own, Mapping) else None for own in bands]
    if bands and keys != [{"below", "length"}] * (len(bands) - 1) + [{"length"}]:
        raise InputError("each band needs a 'length', and all but the last the wavelength 'below' which they lie.")
    below = [length_of(space, own["below"]) if "below" in own else np.inf for own in bands]
    if is_traced(*below) or np.any(np.diff(below) <= 0):
        raise InputError("the bands' 'below' must grow from one to the next, and cannot be traced.")
    return [(end, Correlation(length_of(space, own["length"]))) for end, own in zip(below, bands, strict=True)]


def ensemble_covariance(
    space: Space,
    members: Tensor,
    length: Any = None,
    *,
    bands: Sequence[Mapping[str, Any]] = (),
    vertical_length: Any = None,
    winds: Literal["components", "potentials", "vorticity_divergence"] = "components",
) -> Covariance:
    """The covariance of members (K, fields, ny, nx), localised by a Gaussian of this length, or else not at all.

    `length` may be a mapping by variable. `bands` give each band of wavelengths its own, for the variables that such
    a mapping leaves out, as in [{"below": "400 km", "length": "100 km"}, {"length": "600 km"}].
    """
    if winds not in ("components", "potentials", "vorticity_divergence"):
        raise InputError(f"winds must be components, potentials or vorticity_divergence, not '{winds}'.")
    perturbations = centred(states_of(space, members, "members", has_members=True))
    split, variables = _bands(space, bands), {}
    if isinstance(length, Mapping):
        if not split and (lacking := [name for name in space.names if name not in length]):
            raise InputError(f"length has no entry for '{lacking[0]}'.")
        variables = {name: Correlation(length_of(space, own)) for name, own in length.items()}
        length = next(iter(length.values()), None)
    elif split and length is not None:
        raise InputError("bands take the place of length. Give one or the other.")
    taper = taper_of(space, split[0][1].length if split else length, vertical_length)
    with jax.ensure_compile_time_eval():
        localization = Localization.of(space, taper, _DISCARD, bands=split, variables=variables, winds=winds)
        return covariance.ensemble_covariance(space, perturbations, localization)


def square_root(function: Callable[[Tensor], Tensor], size: int) -> Covariance:
    """The covariance UUᵀ, where U is a linear JAX function from a control vector of this size to a state."""
    if not (callable(function) and isinstance(size, int | np.integer) and size > 0):
        raise InputError("square_root takes a function, and the size of its control vector as a whole number.")
    return FunctionCovariance(function if isinstance(function, Partial) else Partial(function), int(size))
