"""What is minimised, as a sum over blocks. Each objective f has the form c(x) + ½ dᵀ Q(x) d."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve

from hybridvar.arrays import Tensor, whitening
from hybridvar.tuning.innovations import Block, Innovations

_FEW, _PROBES = 12, 16  # parameters, beyond which the moments are estimated from this many random vectors
# Maps a function of ∂S/∂x_j over all j.
Slopes = Callable[[Callable[[Tensor], Tensor]], Tensor]


class Objective(Protocol):
    def value(self, covariance: Tensor, block: Block) -> tuple[Tensor, Tensor]:
        """f, and ∂f/∂S."""

    def moments(self, covariance: Tensor, slopes: Slopes, block: Block, probes: Tensor) -> tuple[Tensor, Tensor]:
        """The mean Hessian and the covariance of the gradient, if d ~ N(0, S). `probes` Ω have a mean ΩΩᵀ of I."""


def _products(matrices: Tensor) -> Tensor:
    return jnp.einsum("jab,kab->jk", matrices, matrices)


@dataclass(frozen=True)
class Likelihood:
    """f = ½ log det S + ½ dᵀ S⁻¹ d (Dee 1995)."""

    def value(self, covariance: Tensor, block: Block) -> tuple[Tensor, Tensor]:
        precision = (root := whitening(covariance)).T @ root
        weights = precision @ block.innovation
        value = block.innovation @ weights / 2 - jnp.log(jnp.diag(root)).sum()
        return value, (precision - jnp.outer(weights, weights)) / 2

    def moments(self, covariance: Tensor, slopes: Slopes, block: Block, probes: Tensor) -> tuple[Tensor, Tensor]:
        root = whitening(covariance)
        whitened = root.T @ probes
        information = _products(slopes(lambda slope: root @ (slope @ whitened))) / 2
        return information, information


@dataclass(frozen=True)
class CrossValidation:
    """f = ½ Σ (r / σ_o)², with r each observation's departure from the analysis of the other folds.

    One inverse serves all folds: with P = S⁻¹, the departures of fold k are (P_kk)⁻¹ (P d)_k. σ_o is as configured.
    """

    def _departures(self, covariance: Tensor, block: Block, innovations: Tensor) -> Tensor:
        precision = (root := whitening(covariance)).T @ root
        within = jnp.linalg.cholesky(precision * (block.fold[:, None] == block.fold))
        scale = jnp.where(block.variance > 0, jax.lax.rsqrt(block.variance), 0)
        return scale[:, None] * cho_solve((within, True), precision @ innovations)

    def value(self, covariance: Tensor, block: Block) -> tuple[Tensor, Tensor]:
        def value(covariance: Tensor) -> Tensor:
            return jnp.sum(self._departures(covariance, block, block.innovation[:, None]) ** 2) / 2

        return jax.value_and_grad(value)(covariance)

    def moments(self, covariance: Tensor, slopes: Slopes, block: Block, probes: Tensor) -> tuple[Tensor, Tensor]:
        root = jnp.linalg.cholesky(covariance) @ probes
        departures, tangent = jax.linearize(lambda matrix: self._departures(matrix, block, root), covariance)
        changes = slopes(tangent)
        halves = departures.T @ changes
        forms = halves + halves.swapaxes(1, 2)
        if (count := probes.shape[1]) < len(probes):  # only two different probes are independent
            forms *= (1 - jnp.eye(count)) * (count / (count - 1)) ** 0.5
        return _products(changes), _products(forms) / 2


OBJECTIVES: dict[str, Objective] = {"likelihood": Likelihood(), "cross_validation": CrossValidation()}


@partial(jax.jit, static_argnums=0)
def values_and_gradients(objective: Objective, innovations: Innovations, blocks: Block, x: Tensor) -> Tensor:
    """Of each block: (blocks,) and (blocks, n)."""

    def one(block: Block) -> Tensor:
        covariance, pullback = jax.vjp(lambda x: innovations.covariance(x, block), x)
        value, sensitivity = objective.value(covariance, block)
        return value, pullback(sensitivity)[0]

    return jax.lax.map(one, blocks)


@partial(jax.jit, static_argnums=0)
def moments(objective: Objective, innovations: Innovations, blocks: Block, x: Tensor) -> Tensor:
    """Summed over the blocks: the mean Hessian and the covariance of the gradient, (n, n) each."""

    def one(given: tuple[Block, Tensor]) -> Tensor:
        (block, key), size = given, len(given[0].innovation)
        covariance, tangent = jax.linearize(lambda x: innovations.covariance(x, block), x)
        is_exact = len(x) <= _FEW or size <= _PROBES
        probes = jnp.eye(size) if is_exact else jax.random.rademacher(key, (size, _PROBES), float) / _PROBES**0.5

        def slopes(function: Callable[[Tensor], Tensor]) -> Tensor:
            return jax.lax.map(lambda direction: function(tangent(direction)), jnp.eye(len(x)))

        return objective.moments(covariance, slopes, block, probes)

    keys = jax.random.split(jax.random.key(0), len(blocks.innovation))
    return tuple(each.sum(axis=0) for each in jax.lax.map(one, (blocks, keys)))
