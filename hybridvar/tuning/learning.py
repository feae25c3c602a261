"""A whole covariance from innovations alone: sums of static terms, the ensemble's share, and the reports' errors.

Between two reports of one variable, r apart, with the orography h and the vertical position z,

    S = σ(z) σ(z′) g(Δz/ℓ) Σ_t a_t² g(r/L_t) g(Δh/H_t)  +  w_e P g(r/L) g(Δh/H) g(Δz/ℓ_e)  +  w_s F  +  R

where g(x) = exp(−x²/2), P is the members' covariance, and F is any static covariance that was given. The objective
is how well each report is predicted by all the others, under Student's distribution, which outliers move little.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.flatten_util import ravel_pytree

from hybridvar.arrays import Array, Tensor, pad_rows, padded_size, pytree, whitening
from hybridvar.tuning.fitting import standard_errors

TERMS, KNOTS = 3, 8
_FREEDOM = 8.0  # of Student's distribution
_PRICE = 2.0  # by which each parameter must lower the objective
_CHOOSING = 6000  # reports on which the terms are chosen; the final fit takes all


class Values(NamedTuple):
    """Every parameter, for V variables. The same tuple holds their limits, their priors and their switches."""

    sigma: Tensor  # (V, TERMS): a_t
    length: Tensor  # (V, TERMS)
    alike: Tensor  # (V, TERMS): H_t
    profile: Tensor  # (V, KNOTS): σ(z), linear between its knots
    vertical: Tensor  # ℓ
    static_weight: Tensor
    ensemble_weight: Tensor
    localization: Tensor
    localization_alike: Tensor
    localization_vertical: Tensor
    error: Tensor  # (V,): a factor on each variable's errors
    factor: Tensor  # (types,): and on each type's


@pytree
class Reports:
    """p reports of one variable that are taken together. A row that is only padding has an error of 0."""

    variable: Tensor
    innovation: Tensor
    error: Tensor
    kind: Tensor  # the number of its type
    height: Tensor  # h
    level: Tensor  # z
    knots: Tensor  # (p, KNOTS): the weights that give σ(z)
    members: Tensor  # (p, K), whose product is P
    square: Tensor  # (p, p): r²
    given: Tensor  # (p, p), or (1, 1) and 0: F


def covariance(values: Values, on: Values, own: Reports) -> Tensor:
    """`on` is 0 for a term or a similarity that is left out."""
    rise, depth = ((each[:, None] - each) ** 2 for each in (own.height, own.level))
    at, profile, static = own.variable, own.knots @ values.profile[own.variable], 0.0
    for term in range(TERMS):
        exponent = own.square / values.length[at, term] ** 2 + on.alike[at, term] * rise / values.alike[at, term] ** 2
        exponent += depth / values.vertical**2
        static += on.sigma[at, term] * values.sigma[at, term] ** 2 * jnp.exp(-exponent / 2)
    exponent = own.square / values.localization**2 + on.localization_alike * rise / values.localization_alike**2
    exponent += on.localization_vertical * depth / values.localization_vertical**2
    ensemble = on.ensemble_weight * values.ensemble_weight * jnp.exp(-exponent / 2) * (own.members @ own.members.T)
    error = jnp.where(own.error > 0, own.error * values.error[at] * values.factor[own.kind], 1)
    return jnp.outer(profile, profile) * static + ensemble + values.static_weight * own.given + jnp.diag(error**2)


def _loss(matrix: Tensor, own: Reports) -> tuple[Tensor, Tensor]:
    """With ∂/∂S. For Q = S⁻¹ and z = Q d, a report is z_i/Q_ii from the others' analysis, with the variance 1/Q_ii."""
    precision = (root := whitening(matrix)).T @ root

    def loss(z: Tensor, diagonal: Tensor) -> Tensor:
        each = (_FREEDOM + 1) * jnp.log1p(z**2 / diagonal / (_FREEDOM - 2)) - jnp.log(diagonal)
        return jnp.sum(jnp.where(own.error > 0, each, 0)) / 2

    z = precision @ own.innovation
    value, (by_z, by_diagonal) = jax.value_and_grad(loss, (0, 1))(z, jnp.diag(precision))
    return value, -jnp.outer(precision @ by_z, z) - (precision * by_diagonal) @ precision


@jax.jit
def _of_block(logarithms: Values, on: Values, own: Reports) -> tuple[Tensor, Tensor]:
    matrix, pullback = jax.vjp(lambda each: covariance(jax.tree.map(jnp.exp, each), on, own), logarithms)
    value, sensitivity = _loss(matrix, own)
    return value, ravel_pytree(pullback(sensitivity)[0])[0]


def padded(blocks: Sequence[Reports]) -> list[Reports]:
    """To one size, so that the objective is compiled once."""
    size = padded_size(max(len(own.error) for own in blocks), 32)

    def pad(own: Reports) -> Reports:
        square, given = (
            np.pad(each, (0, size - len(each)) if len(each) > 1 else 0) for each in (own.square, own.given)
        )
        rows = jax.tree.map(lambda each: pad_rows(each, size), replace(own, variable=None, square=None, given=None))
        return replace(rows, variable=own.variable, square=square, given=given)

    return jax.device_put([pad(own) for own in blocks])


def _flat(values: Values) -> Array:
    return np.concatenate([np.ravel(own) for own in values]).astype(float)


@dataclass(frozen=True)
class Search:
    """A parameter whose limits are equal is fixed. `width` is that of its prior about the start, in its logarithm."""

    start: Values
    lowest: Values
    highest: Values
    width: Values

    def shaped(self, flat: Array) -> Values:
        parts = np.split(flat, np.cumsum([np.size(own) for own in self.start])[:-1])
        return Values(*(part.reshape(np.shape(own)) for part, own in zip(parts, self.start, strict=True)))

    def free(self, on: Values) -> Array:
        """Those that have room, and that belong to a term which is on."""
        used = on._replace(length=on.sigma, alike=on.alike * on.sigma)
        local = (key for key in Values._fields if key.startswith("localization"))
        used = used._replace(**{key: getattr(on, key) * on.ensemble_weight for key in local})
        return (_flat(used) > 0) & (_flat(self.lowest) < _flat(self.highest))

    def prior(self) -> Array:
        """Its precision. Neighbouring knots of a profile also differ by about a factor of 1.5."""
        index, precision = self.shaped(np.arange(len(_flat(self.start)))), np.diag(_flat(self.width) ** -2)
        for knots in index.profile:
            steps = np.diff(np.eye(len(precision))[knots], axis=0) / 0.4
            precision += steps.T @ steps
        return precision


@dataclass(frozen=True)
class Learned:
    values: Values
    on: Values
    objective: float
    errors: Values | None = None  # standard errors of the logarithms; NaN for what was not fitted


class _Objective:
    def __init__(self, search: Search, blocks: Sequence[Reports], on: Values) -> None:
        self.search, self.blocks, self.on = search, blocks, on
        self.free, self.centre, self.prior = search.free(on), np.log(_flat(search.start)), search.prior()

    def at(self, values: Values) -> float:
        return self.by_block(np.log(_flat(values)))[0]

    def by_block(self, x: Array) -> tuple[float, Array]:
        """The whole objective, and the gradient of each block with its share of the prior."""
        found = [_of_block(self.search.shaped(x), self.on, own) for own in self.blocks]
        pull = self.prior @ (offset := (x - self.centre) * self.free)
        gradients = np.array([own[1] for own in found]) + pull / len(found)
        return sum(float(own[0]) for own in found) + offset @ pull / 2, gradients[:, self.free]

    def hessian(self, at: Values) -> Array:
        """By differences of the gradient, and no flatter in any direction than the widest prior."""
        x = np.log(_flat(at))
        base, steps = self.by_block(x)[1].sum(axis=0), 1e-4 * np.eye(len(x))[self.free]
        rows = np.array([self.by_block(x + step)[1].sum(axis=0) - base for step in steps]) / 1e-4
        values, vectors = np.linalg.eigh((rows + rows.T) / 2)
        return vectors * np.maximum(np.abs(values), np.diag(self.prior).min()) @ vectors.T

    def minimum(self, start: Values, scale: Array, steps: int) -> Learned:
        """`scale` is about each parameter's standard error."""
        if not self.free.any():
            return Learned(start, self.on, self.at(start))
        x, scale = np.log(_flat(start)), scale[self.free]
        limits = np.log([_flat(self.search.lowest), _flat(self.search.highest)])[:, self.free]

        def at(z: Array) -> Array:
            moved = x.copy()
            moved[self.free] += scale * z
            return moved

        def function(z: Array) -> tuple[float, Array]:
            value, gradients = self.by_block(at(z))
            return (value, scale * gradients.sum(axis=0)) if np.isfinite(value + gradients.sum()) else (1e10, 0 * z)

        bounds, options = ((limits - x[self.free]) / scale).T, {"maxiter": steps, "gtol": 0.3, "ftol": 0, "maxcor": 30}
        found = scipy.optimize.minimize(
            function, 0 * scale, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        return Learned(self.search.shaped(np.exp(at(found.x))), self.on, float(found.fun))


def _simpler(search: Search, found: Learned) -> Iterator[Values]:
    """The switches with one part fewer. A variable keeps one term, and a weight that was given stays."""
    on, free = found.on, search.shaped(search.free(found.on))
    for key in "alike", "sigma", "localization_alike", "localization_vertical", "ensemble_weight":
        for place in map(tuple, np.argwhere(np.atleast_1d(getattr(free, key)))):
            if key != "sigma" or on.sigma[place[0]].sum() > 1:
                switches = np.atleast_1d(getattr(on, key)).copy()
                switches[place] = 0
                yield on._replace(**{key: switches.reshape(np.shape(getattr(on, key)))})


def learn(search: Search, on: Values, blocks: Sequence[Reports]) -> Learned:
    """Fit every part that is `on`, and then drop, from the least useful, those that do not pay for their parameters."""
    few = evenly(blocks, _CHOOSING)
    whole, share = _Objective(search, few, on), _count(few) / _count(blocks)
    if not whole.free.any():
        return Learned(search.start, on, np.nan, search.shaped(np.full(len(whole.free), np.nan)))
    scale = np.ones(len(whole.free))
    scale[whole.free] = np.diag(whole.hessian(search.start)) ** -0.5
    found = whole.minimum(search.start, scale, 40)
    while True:
        trials = [_Objective(search, few, own) for own in _simpler(search, found)]
        trials.sort(key=lambda own: own.at(found.values))
        for trial in trials[:2]:
            simpler = trial.minimum(found.values, scale, 12)
            if simpler.objective - found.objective < _PRICE * (search.free(found.on).sum() - trial.free.sum()):
                found = simpler
                break
        else:
            break
    errors, final = np.full(len(scale), np.nan), _Objective(search, blocks, found.on)
    if final.free.any():
        hessian = _Objective(search, few, found.on).hessian(found.values) / share
        scale[final.free] = np.diag(hessian) ** -0.5
        found = final.minimum(found.values, scale, 25)
        # Each pair of reports enters the objective twice, so its gradient has about twice a likelihood's variance.
        errors[final.free] = standard_errors(hessian, 2 * hessian, final.by_block(np.log(_flat(found.values)))[1])
    return replace(found, errors=search.shaped(errors))


def _count(blocks: Sequence[Reports]) -> int:
    return sum(int(np.count_nonzero(own.error)) for own in blocks)


def evenly(blocks: Sequence[Reports], most: int) -> list[Reports]:
    """About that many reports, as the same share of each variable's blocks, spread through their order."""
    found, share = [], most / max(_count(blocks), 1)
    for variable in sorted({int(own.variable) for own in blocks}):
        own = [each for each in blocks if each.variable == variable]
        count = int(np.clip(round(share * len(own)), 1, len(own)))
        found += [own[int((rank + 0.5) * len(own) / count)] for rank in range(count)]
    return found
