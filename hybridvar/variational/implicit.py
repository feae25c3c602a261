"""The minimum of J as a function that JAX can compile, batch and differentiate.

With B = Σ w_i U_i U_iᵀ and G_i = R^−½ H U_i, the minimum is

    δx = Σ w_i U_i G_iᵀ z,    (I + Σ w_i G_i G_iᵀ) z = R^−½ d

That equation is differentiated, and never the iterations, so a gradient costs one more solve. Among the observations
the weights enter linearly, so a weight of 0 has a derivative, which √w would not give.
"""

from functools import partial

import jax
import jax.numpy as jnp

from hybridvar.arrays import Tensor
from hybridvar.covariance import HybridCovariance
from hybridvar.geometry import Points
from hybridvar.variational.cost import observe


@partial(jax.jit, static_argnames="max_iterations")
def implicit_minimum(
    covariance: HybridCovariance,
    points: Points,
    weight: Tensor,
    innovation: Tensor,
    tolerance: Tensor,
    max_iterations: int,
) -> tuple[Tensor, Tensor, Tensor]:
    """δx, J there, and the residual over |R^−½ d|. `weight` is R^−½ H at the points, and `innovation` R^−½ d."""
    terms = []
    for factor, part in covariance.terms():
        forward = partial(observe, part.at(points), weight)
        terms.append((factor, part, forward, jax.vjp(forward, jnp.zeros(part.size))[1]))

    def times(z: Tensor) -> Tensor:
        return z + sum(factor * forward(adjoint(z)[0]) for factor, _, forward, adjoint in terms)

    z = jax.scipy.sparse.linalg.cg(times, innovation, tol=tolerance, maxiter=max_iterations)[0]
    increment = sum(factor * part.on_grid(adjoint(z)[0]) for factor, part, _, adjoint in terms)
    missed, whole = (jnp.linalg.norm(jax.lax.stop_gradient(own)) for own in (times(z) - innovation, innovation))
    return increment, innovation @ z / 2, missed / jnp.where(whole > 0, whole, 1)
