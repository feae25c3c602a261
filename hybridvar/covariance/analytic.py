"""Build a static covariance from a σ and a length for each variable, with geostrophic balance if it is wanted."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, reduce
from operator import add

import jax
import numpy as np
import scipy.linalg

from hybridvar.arrays import Array, Tensor, in_threads, is_traced, namespace
from hybridvar.covariance.balance import balanced_routes
from hybridvar.covariance.base import Covariance
from hybridvar.covariance.described import described
from hybridvar.covariance.modulated import modulated
from hybridvar.covariance.polar import across_the_pole, polar_cap
from hybridvar.covariance.separable import Separable, StaticFormula
from hybridvar.covariance.static import Route, SpectralBlock, StaticCovariance
from hybridvar.covariance.vertical import vertical_root
from hybridvar.errors import InputError, warn
from hybridvar.geometry import Correlation, Shape, Similarity, Space, SpectralRoot
from hybridvar.geometry.maps import Maps
from hybridvar.geometry.rough import affordable_parts
from hybridvar.geometry.traced import horizontal_roots
from hybridvar.geometry.vertical import PRESSURE

_ROUNDING = 1e-6  # the share of a variance by which balance may exceed it without a warning
_LEAST_FACTOR = 1e-6  # of a map of σ, as a divisor

Roots = tuple[tuple[float, SpectralRoot], ...]  # of the parts of one correlation, each with its share of the variance


@dataclass(frozen=True)
class Statistics:
    """Statistics describe the background errors of one variable."""

    sigma: Tensor  # the total standard deviation at each level
    length: Tensor  # of the horizontal correlation
    vertical_length: float  # in ln(label)
    alike: tuple[Similarity, ...] = ()
    factor: Maps | None = None  # on σ, by which the caller will multiply this variable's increment
    shape: Shape = "gaussian"  # of the horizontal correlation

    @property
    def horizontal(self) -> Correlation:
        """Return the horizontal correlation, which the root and the closed form both have."""
        return Correlation(self.length, self.shape)


@dataclass(frozen=True)
class _Balance:
    """A _Balance holds how the geopotential moves wind and temperature, and what that leaves of their variances."""

    geopotential: str  # its name
    block: SpectralBlock
    remaining: Mapping[str, Array]  # by variable: the factor on its independent part
    variance: Array  # by field: the mean of each variable that has no statistics, and so is purely balanced


def analytic_covariance(
    space: Space, statistics: Mapping[str, Statistics], balanced: bool, discard: float
) -> tuple[Covariance, Array]:
    """Return the covariance with these statistics by variable, and the mean variance of each field.

    `discard` is the share of the variance that a truncation may drop.
    """
    correlations = {errors.horizontal.key: errors.horizontal for errors in statistics.values()}
    shared_roots = {key: _roots_of(space, correlation, discard) for key, correlation in correlations.items()}
    roots = {name: shared_roots[errors.horizontal.key] for name, errors in statistics.items()}
    balance = _balance(space, statistics, roots, discard) if balanced else None
    parts = []
    variances = []
    for similarities, group in _by_similarities(space, statistics).items():
        covariance, variance = _separable(space, group, roots, similarities, balance, discard)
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


def _roots_of(space: Space, correlation: Correlation, discard: float) -> Roots:
    """Return the root of each part of a horizontal correlation, with that part's share of the variance."""
    parts = affordable_parts(space.grid, correlation, discard)
    shares = [share for share, _ in parts]
    roots = in_threads(lambda part: horizontal_roots(space.grid, [part], discard)[0], [part for _, part in parts])
    return tuple(zip(shares, roots, strict=True))


def _blocks_of(roots: Roots, routes: Sequence[Route]) -> list[SpectralBlock]:
    """Return an independent block with these routes for each part of a correlation, in that part's basis."""
    blocks = []
    for share, root in roots:
        scaled_routes = tuple(replace(route, mixing=share**0.5 * route.mixing, basis=root.basis) for route in routes)
        blocks.append(SpectralBlock(root, scaled_routes))
    return blocks


def _vertical_modes(space: Space, name: str, errors: Statistics, discard: float) -> Array:
    """Return the root (levels, modes) of a variable's vertical correlation."""
    return vertical_root(space.vertical.positions[space.indices(name)], Correlation(errors.vertical_length), discard)


def _separable(
    space: Space,
    statistics: Mapping[str, Statistics],
    roots: Mapping[str, Roots],
    alike: tuple[Similarity, ...],
    balance: _Balance | None,
    discard: float,
) -> tuple[Covariance, Array]:
    """Return the covariance σ(p) σ(p′) exp(−(ln p/p′)²/2ℓ²) c(r/L) of each variable, and each field's variance.

    It is multiplied by the similarities `alike`. With balance, geopotential also moves wind and temperature, whose
    independent parts shrink so that σ stays the total.
    """
    remaining = balance.remaining if balance else {}
    variance = np.zeros(space.shape[0])
    independent: dict[str, Route] = {}  # the part of each variable that is correlated with no other
    verticals = {}
    for name, errors in statistics.items():
        fields = space.indices(name)
        vertical = _vertical_modes(space, name, errors, discard)
        scale = remaining.get(name, np.ones((1, 1, 1)))
        _, first_root = roots[name][0]
        independent[name] = Route(fields, errors.sigma[:, None] * vertical, first_root.basis, scale)
        verticals[name] = vertical
        variance[fields] = np.nan if is_traced(errors.sigma) else errors.sigma**2

    blocks = []
    holds_balance = balance is not None and balance.geopotential in statistics
    if balance and holds_balance:
        del independent[balance.geopotential]
        blocks.append(balance.block)
        variance += balance.variance
    polar_routes = _take_polar_routes(space, statistics, independent)
    for name, routes in polar_routes.items():
        blocks += _blocks_of(roots[name], routes)
    for shared in dict.fromkeys(roots[name] for name in statistics):
        routes = [route for name, route in independent.items() if roots[name] is shared]
        if routes:
            blocks += _blocks_of(shared, [_side_by_side(routes)])
    covariance = modulated(jax.device_put(StaticCovariance(tuple(blocks), space.shape)), alike)

    def separable(name: str) -> Separable:
        polar = [polar_routes[name]] if name in polar_routes else []
        errors = statistics[name]
        return Separable(errors.horizontal, errors.sigma, verticals[name], sources=[[independent[name]], *polar])

    variables = None if holds_balance else {name: separable(name) for name in statistics}
    return described(covariance, StaticFormula(space, blocks, variables, alike)), variance


def _geopotential_for_balance(space: Space, statistics: Mapping[str, Statistics]) -> str:
    """Return the name of the geopotential. Refuse a grid, levels or statistics for which balance does not hold."""
    space.grid.require_regular("balance")
    related = [space.roles[role] for role in ("z", "t") if role in space.roles] + [wind.u for wind in space.winds]
    if any(space.variable(name).coordinate != PRESSURE for name in related):
        raise InputError(
            "balance cannot be used with levels of height or depth, since it holds on surfaces of constant pressure."
        )
    name = space.roles.get("z")
    if name is None or name not in statistics:
        raise InputError("balance needs a static entry for geopotential or height. Name it as the role z.")
    if statistics[name].factor or statistics[name].alike:
        raise InputError(
            f"balance cannot be used with a map of σ or a similarity for '{name}', since a factor that varies in space "
            "does not commute with the derivative that gives the wind."
        )
    if statistics[name].shape != "gaussian":
        raise InputError(
            f"balance cannot be used with the shape {statistics[name].shape} for '{name}', which is too rough for the "
            "derivative that gives the wind. Give its terms shape: gaussian."
        )
    return name


def _balance(
    space: Space, statistics: Mapping[str, Statistics], roots: Mapping[str, Roots], discard: float
) -> _Balance:
    """Return the block in which geopotential moves itself, wind and temperature, with what it leaves to those."""
    geopotential = _geopotential_for_balance(space, statistics)
    ((_, root),) = roots[geopotential]
    errors = statistics[geopotential]
    mixing = errors.sigma[:, None] * _vertical_modes(space, geopotential, errors, discard)
    routes = [Route(space.indices(geopotential), mixing, root.basis, np.ones((1, 1, 1)))]
    remaining = {}
    variance = np.zeros(space.shape[0])
    for name, (balanced, explained) in balanced_routes(space, root, mixing).items():
        if name in statistics:
            balanced_factor, remaining[name] = _share_out(space, name, explained, statistics[name])
            balanced = [replace(route, scale=route.scale * balanced_factor) for route in balanced]
        else:
            variance[space.fields(name)] = space.grid.mean(explained)
        routes += balanced
    return _Balance(geopotential, SpectralBlock(root, tuple(routes)), remaining, variance)


def _take_polar_routes(
    space: Space, statistics: Mapping[str, Statistics], independent: dict[str, Route]
) -> dict[str, list[Route]]:
    """Return the routes of each wind's fixed components near a pole, and take their variance out of `independent`."""
    polar_routes = {}
    for wind in space.winds:
        if wind.u not in independent or wind.v not in independent:
            continue
        cap = polar_cap(space, wind, (statistics[wind.u].length + statistics[wind.v].length) / 2)
        if cap is None:
            continue
        fixed_amplitude, angle, remaining_amplitude = cap
        fixed_components = across_the_pole(independent[wind.u], independent[wind.v], fixed_amplitude, angle)
        for name, routes in zip((wind.u, wind.v), fixed_components, strict=True):
            polar_routes[name] = list(routes)
            independent[name] = replace(independent[name], scale=independent[name].scale * remaining_amplitude)
    return polar_routes


def _share_out(space: Space, name: str, explained: Array, errors: Statistics) -> tuple[Array, Array]:
    """Return the factors on a variable's balanced and independent parts that make their variances sum to σ².

    `explained` (levels, ny, nx) is the variance of the balanced part, which is weakened where it exceeds σ². A map
    of σ will multiply both parts, so the balanced one is divided by it here.
    """
    factor = np.maximum(errors.factor.on_grid(), _LEAST_FACTOR) if errors.factor else 1
    share = explained / np.maximum(errors.sigma**2, 1e-100)[:, None, None] / factor**2
    if share.max() > 1 + _ROUNDING:
        warn(
            f"Balance alone would give '{name}' up to {np.sqrt(share.max()):.3g} times its σ, and exceeds it over "
            f"{space.grid.mean(share > 1).mean():.0%} of the domain, where the balance is "
            f"weakened to fit. Raise that σ, or lower the σ or raise the length of '{space.roles['z']}'."
        )
    return 1 / (factor * np.sqrt(np.maximum(share, 1))), np.sqrt(np.maximum(1 - share, 0))


def _side_by_side(routes: list[Route]) -> Route:
    """Join independent variables of one length into a single route, so that one transform serves them all."""
    scales = [route.scale for route in routes]
    mixings = [route.mixing for route in routes]
    library = namespace(*scales, *mixings)
    block_diag = scipy.linalg.block_diag if library is np else jax.scipy.linalg.block_diag
    extent = np.broadcast_shapes(*(scale.shape[1:] for scale in scales))
    scale = library.concatenate([library.broadcast_to(route.scale, (len(route.fields), *extent)) for route in routes])
    fields = np.concatenate([route.fields for route in routes])
    return Route(fields, block_diag(*mixings), routes[0].basis, scale)
