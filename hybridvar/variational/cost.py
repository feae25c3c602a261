"""J(χ, ξ) = ½ χᵀχ + ½ ξᵀξ + ½ |R^−½ (H δx − d)|², with δx the hybrid square root applied to (χ, ξ).

The variational methods differ only in that map from the control vector to δx at the observations.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from hybridvar.arrays import STATIC, Array, Tensor, pad_rows, padded_size, pytree
from hybridvar.covariance import Covariance, Sampler
from hybridvar.covariance.base import split
from hybridvar.geometry import Points, Space
from hybridvar.observations import Operator

_HELD = 20_000_000  # values of a Jacobian held at a time
_SMALL = 512
_WIDE = 16  # points in one stencil
_MANY = 8192  # stencil points


class Control(Protocol):
    @property
    def sizes(self) -> tuple[int, ...]:
        """Of the parts of the control vector, each of which has a term in J."""

    def at(self, points: Points) -> Sampler:
        """The linear map from the control vector to δx at these points."""


def misfit(departures: Tensor, huber: float | None) -> Tensor:
    """J_o from departures over their errors. Huber's norm grows only linearly beyond its threshold."""
    square = departures @ departures
    if huber is None:
        return square / 2
    excess = abs(departures) - huber
    return (square - (excess * (excess > 0)) @ excess) / 2


def weakening(departures: Array, huber: float) -> Array:
    """The factor on each error with which the square has the slope of Huber's norm."""
    return np.sqrt(np.maximum(np.abs(departures) / huber, 1))


@pytree
class CostFunction:
    sampler: Sampler  # from the control vector to δx at every stencil point
    weight: Tensor  # R^−½ H, (p, stencil)
    innovation: Tensor  # R^−½ d, (p,)
    sizes: tuple[int, ...] = field(metadata=STATIC)  # of each covariance's part of the control vector
    huber: float | None = field(default=None, metadata=STATIC)

    def observe(self, control: Tensor) -> Tensor:
        """R^−½ H δx."""
        return observe(self.sampler, self.weight, control)

    def terms(self, control: Tensor) -> Tensor:
        """The term of each covariance, then J_o."""
        background = [jnp.vdot(part, part) / 2 for part in split(control, self.sizes)]
        return jnp.stack([*background, misfit(self.observe(control) - self.innovation, self.huber)])


@dataclass(frozen=True)
class DenseCost:
    """A small quadratic J, whose G = R^−½ H U is a matrix. NumPy evaluates it in less time than a call of JAX takes."""

    matrix: Array
    innovation: Array
    huber = None

    @property
    def sizes(self) -> tuple[int, ...]:
        return (self.matrix.shape[1],)


def observe(sampler: Sampler, weight: Tensor, control: Tensor) -> Tensor:
    terms = weight * sampler(control).reshape(weight.shape)
    # In a batch of single precision, XLA (jaxlib 0.10) gives wrong values if a plain sum meets its own adjoint.
    return terms @ jnp.ones(weight.shape[1], np.float32) if terms.dtype == np.float32 else terms.sum(axis=1)


def _padded(count: int) -> int:
    """Powers of two while observations cost little, so that cycling compiles rarely."""
    return padded_size(count, 1 << max(count - 1, 15).bit_length() if count <= 1024 else 1)


def _spread(sampler: Sampler, place: Tensor, control: Tensor) -> Tensor:
    return sampler(control)[place]


def _sampler(space: Space, control: Control, index: Array) -> Sampler:
    """Among many stencil points, each is evaluated once, and row by row, so that memory is read in order."""
    if index.size <= _MANY:
        return control.at(space.points(index))
    (fields, _, nx), points = space.shape, space.points(index)
    key = (points.y.astype(np.int64) * fields + points.field) * nx + points.x
    _, first, place = np.unique(key, return_index=True, return_inverse=True)
    distinct = pad_rows(index.ravel()[first], padded_size(len(first)))
    return Partial(_spread, control.at(space.points(distinct)), place.astype(np.int32))


@pytree
class _Ragged:
    """The whole of H, as a sum over the stencil points that have a weight."""

    sampler: Sampler
    weight: Tensor
    row: Tensor
    count: int = field(metadata=STATIC)

    def __call__(self, control: Tensor) -> Tensor:
        return jax.ops.segment_sum(self.weight * self.sampler(control), self.row, self.count)


def _ragged(space: Space, control: Control, operator: Operator) -> Sampler:
    """Where a few reports take whole columns, the others are spared their width."""
    row, column = np.nonzero(operator.weight)
    index, weight, row = (
        pad_rows(own, padded_size(len(row))) for own in (operator.index[row, column], operator.weight[row, column], row)
    )
    return _Ragged(_sampler(space, control, index), weight, row.astype(np.int32), _padded(len(operator.index)))


def in_single_precision(cost: CostFunction) -> CostFunction:
    kinds = {"f": np.float32, "i": np.int32, "b": bool}
    return jax.tree.map(lambda leaf: (own := jnp.asarray(leaf)).astype(kinds[own.dtype.kind]), cost)


def cost_function(
    space: Space,
    control: Control,
    operator: Operator,
    innovation: Array,
    error: Array,
    huber: float | None = None,
    single: bool = False,
) -> CostFunction:
    def pad(values: Array) -> Array:
        return pad_rows(values, _padded(len(values)))

    if operator.index.shape[1] > _WIDE and 0 < np.count_nonzero(operator.weight) < operator.weight.size / 2:
        sampler, weight = _ragged(space, control, operator), pad(1 / error[:, None])
    else:
        sampler, weight = _sampler(space, control, pad(operator.index)), pad(operator.weight / error[:, None])
    cost = CostFunction(sampler, weight, pad(innovation / error), control.sizes, huber)
    cost = in_single_precision(cost) if single else cost
    # Small arrays cost less to pass in every iteration than to move once.
    return jax.device_put(cost) if weight.size > _SMALL or sum(control.sizes) > _SMALL else cost


observed = jax.jit(CostFunction.observe)


def about(cost: CostFunction, control: Array) -> CostFunction:
    """From a cost whose departures and linearisation are those of `control`: the same, measured from the background."""
    return replace(cost, innovation=(cost.innovation + observed(cost, control)).astype(cost.weight.dtype))


@jax.jit
def value_and_gradient(cost: CostFunction, control: Tensor) -> tuple[Tensor, Tensor]:
    """The terms of J, and its gradient."""
    terms, pullback = jax.vjp(cost.terms, control)
    return terms, pullback(jnp.ones_like(terms))[0]


def evaluate(cost: CostFunction | DenseCost, control: Array) -> tuple[Array, Array]:
    """`value_and_gradient` in the precision of the cost's own arrays, as double-precision NumPy arrays."""
    if isinstance(cost, DenseCost):
        missed = cost.matrix @ control - cost.innovation
        return np.array([control @ control / 2, missed @ missed / 2]), control + missed @ cost.matrix
    if cost.weight.dtype == np.float32:
        with jax.enable_x64(False):
            terms, gradient = value_and_gradient(cost, control.astype(np.float32))
    else:
        terms, gradient = value_and_gradient(cost, control)
    return np.asarray(terms, float), np.asarray(gradient, float)


def terms_of(control: Array, sizes: tuple[int, ...], total: float) -> Array:
    """Of a J whose value is known. All that lies beyond these parts of the control vector counts as J_o."""
    background = [part @ part / 2 for part in np.split(control, np.cumsum(sizes))[:-1]]
    return np.array([*background, total - sum(background)])


@partial(jax.jit, static_argnames="size")
def observed_covariance(sampler: Sampler, weight: Tensor, size: int) -> Tensor:
    """H B Hᵀ, (p, p), with one adjoint for each observation."""
    forward = partial(observe, sampler, weight)
    adjoint, impulses = jax.vjp(forward, jnp.zeros(size))[1], jnp.eye(len(weight))
    if len(weight) * size > _HELD:
        return jax.lax.map(lambda impulse: forward(adjoint(impulse)[0]), impulses)
    rows = jax.lax.map(lambda impulse: adjoint(impulse)[0], impulses, batch_size=8)
    return rows @ rows.T


def projected(space: Space, covariance: Covariance, operator: Operator) -> Array:
    """H B Hᵀ from the square root that the analysis uses, with one adjoint for each observation."""
    count = len(operator.index)
    index, weight = (pad_rows(each, padded_size(count, 64)) for each in (operator.index, operator.weight))
    return np.asarray(observed_covariance(covariance.at(space.points(index)), weight, covariance.size))[:count, :count]


@pytree
class _Extended:
    sampler: Sampler
    index: Tensor
    first: int = field(metadata=STATIC)

    def __call__(self, control: Tensor) -> Tensor:
        state = self.sampler(control[: self.first]).reshape(len(self.index), -1)
        return jnp.hstack([state, control[self.first :][self.index]]).ravel()


def with_parameters(cost: CostFunction, index: Array, weight: Array, size: int) -> CostFunction:
    """With `size` more control values, which R^−½ H takes directly: `weight` times those at `index`, both (p, m)."""
    index, weight = (pad_rows(own, len(cost.weight)) for own in (index, weight.astype(cost.weight.dtype)))
    sampler = _Extended(cost.sampler, jnp.asarray(index), sum(cost.sizes))
    return replace(cost, sampler=sampler, weight=jnp.hstack([cost.weight, weight]), sizes=(*cost.sizes, size))
