"""Define what a fit minimises, as a sum over blocks."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve

from hybridvar.arrays import Tensor
from hybridvar.matrices import whitening
from hybridvar.quantities.box_cox import BoxCox
from hybridvar.tuning.innovations import InnovationBlock, InnovationCovariance

_MOST_EXACT = 12  # parameters, beyond which the moments are estimated from random vectors
_PROBES = 16  # such vectors
_DEGREES_OF_FREEDOM = 8.0  # of Student's distribution
_SCALE_WEIGHT = 0.25  # of the term that sets the scale of S, beside a likelihood's
_LEAST_MISFIT = 1e-6  # a mean square error, as a share of the mean square of the amounts, or else the innovations
# It applies a function to ∂S/∂x_j for every j, and stacks the results.
OverSlopes = Callable[[Callable[[Tensor], Tensor]], Tensor]


class Objective(Protocol):
    """An Objective judges a covariance S by the innovations d of one block."""

    def value(self, covariance: Tensor, block: InnovationBlock) -> tuple[Tensor, Tensor]:
        """Return f and ∂f/∂S."""

    def moments(
        self, covariance: Tensor, over_slopes: OverSlopes, block: InnovationBlock, probes: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the mean Hessian and the covariance of the gradient, if d ~ N(0, S).

        Traces are taken with the `probes` Ω, for which the mean of ΩΩᵀ is I.
        """


def _inverse(covariance: Tensor) -> Tensor:
    """Return P = S⁻¹."""
    inverse_root = whitening(covariance)
    return inverse_root.T @ inverse_root


def _inner_products(matrices: Tensor) -> Tensor:
    """Return tr(A_jᵀ A_k) for every pair of a stack of matrices."""
    return jnp.einsum("jab,kab->jk", matrices, matrices)


@dataclass(frozen=True)
class Likelihood:
    """Likelihood is the objective f = ½ log det S + ½ dᵀ S⁻¹ d (Dee 1995)."""

    def value(self, covariance: Tensor, block: InnovationBlock) -> tuple[Tensor, Tensor]:
        """Return f and ∂f/∂S = ½ (S⁻¹ − S⁻¹ d dᵀ S⁻¹)."""
        inverse_root = whitening(covariance)
        precision = inverse_root.T @ inverse_root
        weights = precision @ block.innovation
        value = block.innovation @ weights / 2 - jnp.log(jnp.diag(inverse_root)).sum()
        return value, (precision - jnp.outer(weights, weights)) / 2

    def moments(
        self, covariance: Tensor, over_slopes: OverSlopes, block: InnovationBlock, probes: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return Fisher's information ½ tr(S⁻¹ ∂_j S S⁻¹ ∂_k S) twice, since it is both of the moments."""
        inverse_root = whitening(covariance)
        whitened = inverse_root.T @ probes
        information = _inner_products(over_slopes(lambda slope: inverse_root @ (slope @ whitened))) / 2
        return information, information


@dataclass(frozen=True)
class CrossValidation:
    """CrossValidation is f = ½ Σ (r / σ_o)², with r each observation's departure from the analysis of the other folds.

    One inverse serves all folds: with P = S⁻¹, the departures of fold k are (P_kk)⁻¹ (P d)_k. σ_o is as configured.
    Where errors are correlated between folds, r is also less the error that the other folds predict, so that an
    analysis gains nothing by drawing to an error that they share.
    """

    def _departures(self, covariance: Tensor, block: InnovationBlock, innovations: Tensor) -> Tensor:
        """Return r / σ_o for each column of `innovations`, and 0 in the rows that are padding."""
        precision = _inverse(covariance)
        root_within_folds = jnp.linalg.cholesky(precision * (block.fold[:, None] == block.fold))
        inverse_error = jnp.where(block.variance > 0, jax.lax.rsqrt(block.variance), 0)
        return inverse_error[:, None] * cho_solve((root_within_folds, True), precision @ innovations)

    def value(self, covariance: Tensor, block: InnovationBlock) -> tuple[Tensor, Tensor]:
        """Return f and ∂f/∂S."""

        def value(covariance: Tensor) -> Tensor:
            return jnp.sum(self._departures(covariance, block, block.innovation[:, None]) ** 2) / 2

        return jax.value_and_grad(value)(covariance)

    def moments(
        self, covariance: Tensor, over_slopes: OverSlopes, block: InnovationBlock, probes: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the mean Hessian and the covariance of the gradient, from innovations S^½ Ω made of the probes."""
        innovations = jnp.linalg.cholesky(covariance) @ probes
        departures, tangent = jax.linearize(lambda matrix: self._departures(matrix, block, innovations), covariance)
        changes = over_slopes(tangent)
        # Each entry of the gradient is a quadratic form in the whitened innovations.
        halves = departures.T @ changes
        forms = halves + halves.swapaxes(1, 2)
        size, count = probes.shape
        if count < size:  # only two different probes are independent
            forms *= (1 - jnp.eye(count)) * (count / (count - 1)) ** 0.5
        return _inner_products(changes), _inner_products(forms) / 2


def _left_out(
    loss: Callable[[Tensor, Tensor], Tensor], covariance: Tensor, block: InnovationBlock
) -> tuple[Tensor, Tensor]:
    """Return a `loss` of the weights P d and the diagonal of P = S⁻¹, and its derivative by S."""
    precision = _inverse(covariance)
    weights = precision @ block.innovation
    value, (by_weights, by_diagonal) = jax.value_and_grad(loss, (0, 1))(weights, jnp.diag(precision))
    return value, -jnp.outer(precision @ by_weights, weights) - (precision * by_diagonal) @ precision


@dataclass(frozen=True)
class LeaveOneOut:
    """LeaveOneOut is the −log probability of each report given all the others, under Student's distribution.

    With P = S⁻¹ and the weights z = P d, report i is z_i/P_ii from the others' analysis, with the variance 1/P_ii.
    Outliers move this objective little.
    """

    def value(self, covariance: Tensor, block: InnovationBlock) -> tuple[Tensor, Tensor]:
        """Return f and ∂f/∂S."""

        def loss(weights: Tensor, diagonal: Tensor) -> Tensor:
            misfit = jnp.log1p(weights**2 / diagonal / (_DEGREES_OF_FREEDOM - 2))
            by_report = (_DEGREES_OF_FREEDOM + 1) * misfit - jnp.log(diagonal)
            return jnp.sum(jnp.where(block.variance > 0, by_report, 0)) / 2

        return _left_out(loss, covariance, block)

    def moments(
        self, covariance: Tensor, over_slopes: OverSlopes, block: InnovationBlock, probes: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return Fisher's information of the predictions' means and spreads, and twice that.

        Each pair of reports enters the objective twice, so its gradient has about twice a likelihood's variance.
        """
        precision = _inverse(covariance)
        weights = precision @ block.innovation
        diagonal = jnp.diag(precision)
        freedom = _DEGREES_OF_FREEDOM
        of_mean = (freedom + 1) / (freedom + 3) * freedom / (freedom - 2) * diagonal
        of_log_variance = freedom / (freedom + 3) / 2

        def scaled_changes(slope: Tensor) -> Tensor:
            change = precision @ slope
            log_variance = jnp.sum(change * precision, axis=1) / diagonal
            departure = (weights * log_variance - change @ weights) / diagonal
            return jnp.stack([of_mean**0.5 * departure, of_log_variance**0.5 * log_variance])

        information = _inner_products(over_slopes(scaled_changes))
        return information, 2 * information


@dataclass(frozen=True)
class SquareError:
    """SquareError is f = (p/2) ln MSE, of each report against the analysis of all the others, in the original units.

    A likelihood also rewards a term that only predicts where the errors are large, and for rain it is ruled by the many
    light amounts. The MSE does not change with the scale of S. So a further term, in proportion to m − ln m − 1, holds
    the mean square m of the standardised departures at 1, where it is 0.
    """

    transform: BoxCox | None = None  # of an amount, which cannot be negative

    def _residuals(self, block: InnovationBlock, weights: Tensor, diagonal: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return each report's error in the original units, their mean square, and m. Padding counts for nothing."""
        is_report = block.variance > 0
        if self.transform:
            sizes = self.transform.inverse(block.observed)
            errors = self.transform.inverse(block.observed - weights / diagonal) - sizes
        else:
            sizes = block.innovation
            errors = -weights / diagonal
        errors = jnp.where(is_report, errors, 0)
        mean_square = jnp.mean(errors**2 + _LEAST_MISFIT * sizes**2, where=is_report) + 1e-100
        return errors, mean_square, jnp.mean(weights**2 / diagonal, where=is_report) + _LEAST_MISFIT

    def value(self, covariance: Tensor, block: InnovationBlock) -> tuple[Tensor, Tensor]:
        """Return f and ∂f/∂S."""

        def loss(weights: Tensor, diagonal: Tensor) -> Tensor:
            _, mean_square, standardised = self._residuals(block, weights, diagonal)
            of_scale = standardised - jnp.log(standardised) - 1
            return jnp.sum(block.variance > 0) * (jnp.log(mean_square) + _SCALE_WEIGHT * of_scale) / 2

        return _left_out(loss, covariance, block)

    def moments(
        self, covariance: Tensor, over_slopes: OverSlopes, block: InnovationBlock, probes: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the Hessian of Gauss and Newton, and twice that, as in `LeaveOneOut`."""
        precision = _inverse(covariance)
        weights = precision @ block.innovation
        (_, mean_square, standardised), tangent = jax.linearize(
            partial(self._residuals, block), weights, jnp.diag(precision)
        )
        of_scale = (_SCALE_WEIGHT * jnp.sum(block.variance > 0) / 2) ** 0.5 / standardised

        def scaled_changes(slope: Tensor) -> Tensor:
            change = precision @ slope
            errors, _, scale = tangent(-change @ weights, -jnp.sum(change * precision, axis=1))
            return jnp.append(errors / mean_square**0.5, of_scale * scale)[None]

        information = _inner_products(over_slopes(scaled_changes))
        return information, 2 * information


OBJECTIVES: dict[str, Objective] = {"likelihood": Likelihood(), "cross_validation": CrossValidation()}


@partial(jax.jit, static_argnums=0)
def values_and_gradients(
    objective: Objective, innovations: InnovationCovariance, blocks: InnovationBlock, x: Tensor
) -> Tensor:
    """Return the objective of each of the stacked blocks at x, (blocks,), and its gradient, (blocks, n)."""

    def of_block(block: InnovationBlock) -> Tensor:
        covariance, pullback = jax.vjp(lambda x: innovations.covariance(x, block), x)
        value, sensitivity = objective.value(covariance, block)
        return value, pullback(sensitivity)[0]

    return jax.lax.map(of_block, blocks)


@partial(jax.jit, static_argnums=0)
def summed_moments(
    objective: Objective, innovations: InnovationCovariance, blocks: InnovationBlock, x: Tensor
) -> Tensor:
    """Return the mean Hessian at x and the covariance of the gradient, each (n, n) and summed over the blocks."""

    def of_block(block_and_key: tuple[InnovationBlock, Tensor]) -> Tensor:
        block, random_key = block_and_key
        size = len(block.innovation)
        covariance, tangent = jax.linearize(lambda x: innovations.covariance(x, block), x)
        if len(x) <= _MOST_EXACT or size <= _PROBES:
            probes = jnp.eye(size)
        else:
            probes = jax.random.rademacher(random_key, (size, _PROBES), float) / _PROBES**0.5

        def over_slopes(function: Callable[[Tensor], Tensor]) -> Tensor:
            return jax.lax.map(lambda direction: function(tangent(direction)), jnp.eye(len(x)))

        return objective.moments(covariance, over_slopes, block, probes)

    random_keys = jax.random.split(jax.random.key(0), len(blocks.innovation))
    hessians, scatters = jax.lax.map(of_block, (blocks, random_keys))
    return hessians.sum(axis=0), scatters.sum(axis=0)
