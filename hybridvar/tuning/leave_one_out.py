"""Model the innovations' covariance as `auto` does, and judge it by how well each report is predicted by the others.

Between two reports of one variable, r apart, with the orography h and the vertical position z,

    S = σ(z) σ(z′) g(Δz/ℓ) Σ_t a_t² g(r/L_t) g(Δh/H_t)  +  w_e P g(r/L) g(Δh/H) g(Δz/ℓ_e)  +  w_s F  +  R

where g(x) = exp(−x²/2), P is the members' covariance, and F is any static covariance that was given. The predictions
are scored under Student's distribution, which outliers move little.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from hybridvar.arrays import Array, Tensor, pad_rows, padded_size, pytree, whitening
from hybridvar.tuning.blocks import padded_correlation

TERMS = 3  # static ones, of each variable
KNOTS = 8  # of each variable's σ(z)
_DEGREES_OF_FREEDOM = 8.0  # of Student's distribution
_SMALLEST_GROUP = 32  # rows, after padding


class Values(NamedTuple):
    """Values holds one number for every parameter of S, for V variables.

    The same tuple holds their limits, the widths of their priors, and their switches, which are 0 for a term or a
    similarity that is left out and else 1.
    """

    sigma: Tensor  # (V, TERMS): a_t
    length: Tensor  # (V, TERMS): L_t
    height: Tensor  # (V, TERMS): H_t
    profile: Tensor  # (V, KNOTS): σ(z), linear between its knots
    vertical: Tensor  # ℓ
    static_weight: Tensor  # w_s
    ensemble_weight: Tensor  # w_e
    localization: Tensor  # L
    localization_height: Tensor  # H
    localization_vertical: Tensor  # ℓ_e
    error: Tensor  # (V,): a factor on each variable's errors
    type_factor: Tensor  # (types,): and on each type's


@pytree
class ReportGroup:
    """A ReportGroup holds p reports of one variable that are taken together. A row of padding has an error of 0."""

    variable: Tensor  # its number
    innovation: Tensor
    error: Tensor
    type: Tensor  # the number of each report's type
    height: Tensor  # h
    level: Tensor  # z
    knots: Tensor  # (p, KNOTS): the weights that give σ(z)
    members: Tensor  # (p, K), whose product is P
    squared_distance: Tensor  # (p, p): r²
    given_static: Tensor  # (p, p), or (1, 1) and 0: F
    error_correlation: Tensor | None = None  # (p, p), unless the reports' errors are independent


def covariance(values: Values, switches: Values, group: ReportGroup) -> Tensor:
    """Return S between the reports of a group, (p, p). A row of padding has an error of 1."""
    variable = group.variable
    squared_rise = (group.height[:, None] - group.height) ** 2
    squared_depth = (group.level[:, None] - group.level) ** 2

    profile = group.knots @ values.profile[variable]
    terms = 0.0
    for term in range(TERMS):
        exponent = group.squared_distance / values.length[variable, term] ** 2
        exponent += switches.height[variable, term] * squared_rise / values.height[variable, term] ** 2
        exponent += squared_depth / values.vertical**2
        terms += switches.sigma[variable, term] * values.sigma[variable, term] ** 2 * jnp.exp(-exponent / 2)
    static = jnp.outer(profile, profile) * terms

    exponent = group.squared_distance / values.localization**2
    exponent += switches.localization_height * squared_rise / values.localization_height**2
    exponent += switches.localization_vertical * squared_depth / values.localization_vertical**2
    weighted_taper = switches.ensemble_weight * values.ensemble_weight * jnp.exp(-exponent / 2)
    ensemble = weighted_taper * (group.members @ group.members.T)

    error = jnp.where(group.error > 0, group.error * values.error[variable] * values.type_factor[group.type], 1)
    if group.error_correlation is None:
        of_reports = jnp.diag(error**2)
    else:
        of_reports = group.error_correlation * jnp.outer(error, error)
    return static + ensemble + values.static_weight * group.given_static + of_reports


def _loss(matrix: Tensor, group: ReportGroup) -> tuple[Tensor, Tensor]:
    """Return the −log probability of each report given all the others, summed, and its derivative in S = `matrix`.

    With Q = S⁻¹ and the weights z = Q d, report i is z_i/Q_ii from the others' analysis, with the variance 1/Q_ii.
    """
    inverse_root = whitening(matrix)
    precision = inverse_root.T @ inverse_root

    def loss(weights: Tensor, diagonal: Tensor) -> Tensor:
        misfit = jnp.log1p(weights**2 / diagonal / (_DEGREES_OF_FREEDOM - 2))
        by_report = (_DEGREES_OF_FREEDOM + 1) * misfit - jnp.log(diagonal)
        return jnp.sum(jnp.where(group.error > 0, by_report, 0)) / 2

    weights = precision @ group.innovation
    value, (by_weights, by_diagonal) = jax.value_and_grad(loss, (0, 1))(weights, jnp.diag(precision))
    return value, -jnp.outer(precision @ by_weights, weights) - (precision * by_diagonal) @ precision


@jax.jit
def loss_and_gradient(logarithms: Values, switches: Values, group: ReportGroup) -> tuple[Tensor, Tensor]:
    """Return the loss of one group, and its flat gradient in the logarithms of the values."""
    matrix, pullback = jax.vjp(lambda logs: covariance(jax.tree.map(jnp.exp, logs), switches, group), logarithms)
    value, sensitivity = _loss(matrix, group)
    gradient, _ = ravel_pytree(pullback(sensitivity)[0])
    return value, gradient


def padded(groups: Sequence[ReportGroup]) -> list[ReportGroup]:
    """Pad the groups to one size, so that the loss is compiled once."""
    size = padded_size(max(len(group.error) for group in groups), _SMALLEST_GROUP)
    is_correlated = any(group.error_correlation is not None for group in groups)

    def pad_matrix(matrix: Array) -> Array:
        return np.pad(matrix, (0, size - len(matrix))) if len(matrix) > 1 else matrix

    def pad(group: ReportGroup) -> ReportGroup:
        by_row = replace(group, variable=None, squared_distance=None, given_static=None, error_correlation=None)
        return replace(
            jax.tree.map(lambda values: pad_rows(values, size), by_row),
            variable=group.variable,
            squared_distance=pad_matrix(group.squared_distance),
            given_static=pad_matrix(group.given_static),
            error_correlation=padded_correlation(group.error_correlation, size) if is_correlated else None,
        )

    return jax.device_put([pad(group) for group in groups])
