"""A static covariance from a σ and a length for each variable, with geostrophic balance as an option."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cache, reduce
from operator import add

import jax
import numpy as np
import scipy.linalg

from hybridvar.arrays import Array, Tensor, is_traced, namespace
from hybridvar.covariance.balance import balanced_routes
from hybridvar.covariance.base import Covariance
from hybridvar.covariance.described import described
from hybridvar.covariance.modulated import modulated
from hybridvar.covariance.polar import across_the_pole, polar_cap
from hybridvar.covariance.separable import Separable, StaticFormula
from hybridvar.covariance.static import Block, Route, StaticCovariance
from hybridvar.covariance.vertical import vertical_root
from hybridvar.errors import InputError, warn
from hybridvar.geometry import Correlation, Similarity, Space, SpectralRoot
from hybridvar.geometry.traced import horizontal_roots

_ROUNDING = 1e-6  # the share of a variance by which balance may exceed it without a warning


@dataclass(frozen=True)
class Statistics:
    """Statistics describe the background errors of one variable."""

    sigma: Tensor  # the total standard deviation at each level
    length: Tensor  # of a Gaussian correlation
    vertical_length: float  # in ln(label)
    alike: tuple[Similarity, ...] = ()


def analytic_covariance(
    space: Space, statistics: Mapping[str, Statistics], balanced: bool, discard: float
) -> tuple[Covariance, Array]:
    """Return the covariance with these statistics by variable, and the mean variance of each field.

    `discard` is the share of the variance that a truncation may drop.
    """
    groups = _by_similarities(space, statistics)
    if balanced:
        space.require_plain("balance")
        if any(groups):
            raise InputError("balance cannot be used with similarity.")
    parts = []
    variances = []
    for similarities, group in groups.items():
        covariance, variance = _separable(space, group, similarities, balanced, discard)
        parts.append(covariance)
        variances.append(variance)
    return reduce(add, parts), np.sum(variances, axis=0)


def _by_similarities(
    space: Space, statistics: Mapping[str, Statistics]
) -> dict[tuple[Similarity, ...], dict[str, Statistics]]:
    """Group the variables by their similarities, whose modes they then share.

    Where a variable's levels differ from point to point, one more similarity stands for its vertical correlation.
    """

    @cache  # similarities are equal only if they are the same object
    def vertical_similarity(length: float) -> Similarity:
        return Similarity.in_the_vertical(space, Correlation(length))

    groups: dict[tuple[Similarity, ...], dict[str, Statistics]] = {}
    for name, errors in statistics.items():
        if name in space.own_levels and errors.vertical_length:
            similarities = (*errors.alike, vertical_similarity(errors.vertical_length))
            errors = replace(errors, vertical_length=np.inf, alike=similarities)
        groups.setdefault(errors.alike, {})[name] = errors
    return groups


def _length_key(length: Tensor) -> Hashable:
    """Return a key by which variables of one length share a root. A traced length is known only by its identity."""
    return id(length) if is_traced(length) else length


def _separable(
    space: Space, statistics: Mapping[str, Statistics], alike: tuple[Similarity, ...], balanced: bool, discard: float
) -> tuple[Covariance, Array]:
    """Return the covariance σ(p) σ(p′) exp(−(ln p/p′)²/2ℓ²) exp(−r²/2L²) of each variable, and each field's variance.

    It is multiplied by the similarities `alike`. With balance, geopotential also moves wind and temperature, whose
    independent parts shrink so that σ stays the total.
    """
    lengths = {_length_key(errors.length): errors.length for errors in statistics.values()}
    shared_roots = {
        key: horizontal_roots(space.grid, [Correlation(length)], discard)[0] for key, length in lengths.items()
    }
    roots = {name: shared_roots[_length_key(errors.length)] for name, errors in statistics.items()}

    variance = np.zeros(space.shape[0])
    independent: dict[str, Route] = {}  # the part of each variable that is correlated with no other
    verticals = {}
    for name, errors in statistics.items():
        fields = space.indices(name)
        vertical = vertical_root(space.vertical.positions[fields], Correlation(errors.vertical_length), discard)
        independent[name] = Route(fields, errors.sigma[:, None] * vertical, roots[name].basis, np.ones((1, 1, 1)))
        verticals[name] = vertical
        variance[fields] = np.nan if is_traced(errors.sigma) else errors.sigma**2

    blocks = []
    if balanced:
        blocks.append(_take_balanced_block(space, statistics, roots, independent, variance))
    polar_blocks = _take_polar_blocks(space, statistics, roots, independent)
    blocks += polar_blocks.values()
    for key, root in shared_roots.items():
        routes = [route for name, route in independent.items() if _length_key(statistics[name].length) == key]
        if routes:
            blocks.append(_side_by_side(root, routes))
    covariance = modulated(jax.device_put(StaticCovariance(tuple(blocks), space.shape)), alike)

    def separable(name: str) -> Separable:
        polar = [list(polar_blocks[name].routes)] if name in polar_blocks else []
        errors = statistics[name]
        return Separable(errors.length, errors.sigma, verticals[name], sources=[[independent[name]], *polar])

    variables = None if balanced else {name: separable(name) for name in statistics}
    return described(covariance, StaticFormula(space, blocks, variables, alike)), variance


def _take_balanced_block(
    space: Space,
    statistics: Mapping[str, Statistics],
    roots: Mapping[str, SpectralRoot],
    independent: dict[str, Route],
    variance: Array,
) -> Block:
    """Return the block in which geopotential moves itself, wind and temperature, and take that out of `independent`.

    A variable without statistics is purely balanced, and its mean variance is written into `variance`.
    """
    geopotential = space.roles.get("z")
    if geopotential is None or geopotential not in independent:
        raise InputError("balance needs a static entry for geopotential or height. Name it as the role z.")
    root = roots[geopotential]
    geopotential_route = independent.pop(geopotential)
    routes = [geopotential_route]
    for name, (balanced, explained) in balanced_routes(space, root, geopotential_route.mixing).items():
        if name in independent:
            balanced_factor, independent_factor = _share_out(space, name, explained, statistics[name].sigma)
            balanced = [replace(route, scale=route.scale * balanced_factor) for route in balanced]
            independent[name] = replace(independent[name], scale=independent_factor)
        else:
            variance[space.fields(name)] = space.grid.mean(explained)
        routes += balanced
    return Block(root, tuple(routes))


def _take_polar_blocks(
    space: Space, statistics: Mapping[str, Statistics], roots: Mapping[str, SpectralRoot], independent: dict[str, Route]
) -> dict[str, Block]:
    """Return the block of each wind's fixed components near a pole, and take their variance out of `independent`."""
    blocks = {}
    for wind in space.winds:
        if wind.u not in independent or wind.v not in independent:
            continue
        cap = polar_cap(space, wind, (statistics[wind.u].length + statistics[wind.v].length) / 2)
        if cap is None:
            continue
        fixed_amplitude, angle, remaining_amplitude = cap
        fixed_components = across_the_pole(independent[wind.u], independent[wind.v], fixed_amplitude, angle)
        for name, routes in zip((wind.u, wind.v), fixed_components, strict=True):
            blocks[name] = Block(roots[name], tuple(routes))
            independent[name] = replace(independent[name], scale=independent[name].scale * remaining_amplitude)
    return blocks


def _share_out(space: Space, name: str, explained: Array, sigma: Array) -> tuple[Array, Array]:
    """Return the factors on a variable's balanced and independent parts that make their variances sum to σ².

    `explained` (levels, ny, nx) is the variance of the balanced part, which is weakened where it exceeds σ².
    """
    share = explained / np.maximum(sigma**2, 1e-100)[:, None, None]
    if share.max() > 1 + _ROUNDING:
        warn(
            f"Balance alone would give '{name}' up to {np.sqrt(share.max()):.3g} times its σ, and exceeds it over "
            f"{space.grid.mean(share > 1).mean():.0%} of the domain, where the balance is "
            f"weakened to fit. Raise that σ, or lower the σ or raise the length of '{space.roles['z']}'."
        )
    return 1 / np.sqrt(np.maximum(share, 1)), np.sqrt(np.maximum(1 - share, 0))


def _side_by_side(root: SpectralRoot, routes: list[Route]) -> Block:
    """Join independent variables of one length into a single route, so that one transform serves them all."""
    scales = [route.scale for route in routes]
    mixings = [route.mixing for route in routes]
    library = namespace(*scales, *mixings)
    block_diag = scipy.linalg.block_diag if library is np else jax.scipy.linalg.block_diag
    extent = np.broadcast_shapes(*(scale.shape[1:] for scale in scales))
    scale = library.concatenate([library.broadcast_to(route.scale, (len(route.fields), *extent)) for route in routes])
    fields = np.concatenate([route.fields for route in routes])
    return Block(root, (Route(fields, block_diag(*mixings), root.basis, scale),))
