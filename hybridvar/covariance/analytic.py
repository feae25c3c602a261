"""A static covariance from a σ and a length for each variable, with geostrophic balance as an option."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache, partial, reduce
from operator import add

import jax
import numpy as np
import scipy.linalg

from hybridvar.arrays import Array, Tensor, is_traced, namespace
from hybridvar.covariance.balance import balanced_routes
from hybridvar.covariance.base import Covariance
from hybridvar.covariance.modulated import modulated
from hybridvar.covariance.polar import across_the_pole, polar_cap
from hybridvar.covariance.static import Block, Route, StaticCovariance
from hybridvar.covariance.vertical import vertical_root
from hybridvar.errors import InputError, warn
from hybridvar.geometry import Correlation, Similarity, Space, SpectralRoot
from hybridvar.geometry.traced import horizontal_roots


@dataclass(frozen=True)
class Statistics:
    sigma: Tensor  # the total standard deviation at each level
    length: Tensor  # of a Gaussian correlation
    vertical_length: float  # in ln(label)
    alike: tuple[Similarity, ...] = ()


def analytic_covariance(
    space: Space, statistics: Mapping[str, Statistics], balanced: bool, discard: float
) -> tuple[Covariance, Array]:
    """The covariance, and the mean variance of each field. Variables with the same similarities share their modes."""
    groups: dict[tuple[Similarity, ...], dict[str, Statistics]] = {}
    heights = cache(partial(Similarity.in_the_vertical, space))
    for name, own in statistics.items():
        if name in space.own_levels and own.vertical_length:
            own = replace(own, vertical_length=np.inf, alike=(*own.alike, heights(Correlation(own.vertical_length))))
        groups.setdefault(own.alike, {})[name] = own
    if balanced:
        space.require_plain("balance")
        if any(groups):
            raise InputError("balance cannot be used with similarity.")
    parts, variances = zip(*(_separable(space, own, balanced, discard) for own in groups.values()), strict=True)
    return reduce(add, map(modulated, parts, groups)), np.sum(variances, axis=0)


def _separable(
    space: Space, statistics: Mapping[str, Statistics], balanced: bool, discard: float
) -> tuple[StaticCovariance, Array]:
    """Each variable has σ(p) σ(p′) exp(−(ln p/p′)²/2ℓ²) exp(−r²/2L²). With balance, geopotential also moves wind and
    temperature, whose own parts shrink so that σ stays the total.
    """
    # Variables of one length share a root. A traced length is known only by its identity.
    keys = {name: id(own.length) if is_traced(own.length) else own.length for name, own in statistics.items()}
    lengths = {keys[name]: own.length for name, own in statistics.items()}
    roots = {key: horizontal_roots(space.grid, [Correlation(length)], discard)[0] for key, length in lengths.items()}
    variance = np.zeros(space.shape[0])
    own: dict[str, Route] = {}
    for name, entry in statistics.items():
        fields = space.indices(name)
        vertical = vertical_root(space.vertical.positions[fields], Correlation(entry.vertical_length), discard)
        own[name] = Route(fields, entry.sigma[:, None] * vertical, roots[keys[name]].basis, np.ones((1, 1, 1)))
        variance[fields] = np.nan if is_traced(entry.sigma) else entry.sigma**2

    blocks = []
    if balanced:
        lead = space.roles.get("z")
        if lead is None or lead not in own:
            raise InputError("balance needs a static entry for geopotential or height. Name it as the role z.")
        root, routes = roots[keys[lead]], [own.pop(lead)]
        for name, (tied, explained) in balanced_routes(space, root, routes[0].mixing).items():
            if name in own:
                keep, rest = _share_out(space, name, explained, statistics[name].sigma)
                tied = [replace(route, scale=route.scale * keep) for route in tied]
                own[name] = replace(own[name], scale=rest)
            else:
                variance[space.fields(name)] = space.grid.mean(explained)
            routes += tied
        blocks.append(Block(root, tuple(routes)))
    for wind in (wind for wind in space.winds if {wind.u, wind.v} <= set(own)):
        if polar := polar_cap(space, wind, (statistics[wind.u].length + statistics[wind.v].length) / 2):
            pair = own[wind.u], own[wind.v]
            for name, routes in zip((wind.u, wind.v), across_the_pole(*pair, *polar[:2]), strict=True):
                blocks.append(Block(roots[keys[name]], tuple(routes)))
                own[name] = replace(own[name], scale=own[name].scale * polar[2])
    for key, root in roots.items():
        if alike := [route for name, route in own.items() if keys[name] == key]:
            blocks.append(_side_by_side(root, alike))
    return jax.device_put(StaticCovariance(tuple(blocks), space.shape)), variance


def _share_out(space: Space, name: str, explained: Array, sigma: Array) -> tuple[Array, Array]:
    """Factors on a variable's balanced and own parts that make their variances sum to σ²."""
    share = explained / np.maximum(sigma**2, 1e-100)[:, None, None]
    if share.max() > 1 + 1e-6:
        warn(
            f"Balance alone would give '{name}' up to {np.sqrt(share.max()):.3g} times its σ, and exceeds it over "
            f"{space.grid.mean(share > 1).mean():.0%} of the domain, where the balance is "
            f"weakened to fit. Raise that σ, or lower the σ or raise the length of '{space.roles['z']}'."
        )
    return 1 / np.sqrt(np.maximum(share, 1)), np.sqrt(np.maximum(1 - share, 0))


def _side_by_side(root: SpectralRoot, routes: list[Route]) -> Block:
    """Independent variables of one length as a single route, so that one transform serves them all."""
    extent = np.broadcast_shapes(*(route.scale.shape[1:] for route in routes))
    library = namespace(*(own for route in routes for own in (route.scale, route.mixing)))
    scale = library.concatenate([library.broadcast_to(route.scale, (len(route.fields), *extent)) for route in routes])
    mixing = (scipy if library is np else jax.scipy).linalg.block_diag(*(route.mixing for route in routes))
    fields = np.concatenate([route.fields for route in routes])
    return Block(root, (Route(fields, mixing, root.basis, scale),))
