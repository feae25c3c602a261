"""Covariances that add and scale."""

from collections.abc import Callable, Mapping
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
    statistics, vertical_length = (
        {},
        vertical_length if is_traced(vertical_length) else vertical_length_of(space, vertical_length),
    )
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


def ensemble_covariance(
    space: Space,
    members: Tensor,
    length: Any = None,
    *,
    vertical_length: Any = None,
    winds: Literal["components", "potentials", "vorticity_divergence"] = "components",
) -> Covariance:
    """The covariance of members (K, fields, ny, nx), localised by a Gaussian of this length, or else not at all."""
    if winds not in ("components", "potentials", "vorticity_divergence"):
        raise InputError(f"winds must be components, potentials or vorticity_divergence, not '{winds}'.")
    perturbations = centred(states_of(space, members, "members", has_members=True))
    taper = taper_of(space, length, vertical_length)
    with jax.ensure_compile_time_eval():
        localization = Localization.of(space, taper, _DISCARD, winds=winds)
        return covariance.ensemble_covariance(space, perturbations, localization)


def square_root(function: Callable[[Tensor], Tensor], size: int) -> Covariance:
    """The covariance UUᵀ, where U is a linear JAX function from a control vector of this size to a state."""
    if not (callable(function) and isinstance(size, int | np.integer) and size > 0):
        raise InputError("square_root takes a function, and the size of its control vector as a whole number.")
    return FunctionCovariance(function if isinstance(function, Partial) else Partial(function), int(size))
