"""The cost function, J(χ, ξ) = ½ χᵀχ + ½ ξᵀξ + ½ |R^−½ (H δx − d)|².

The increment δx is the hybrid square root U applied to the control vector (χ, ξ). The variational methods differ only
in that map from the control vector to δx at the observations. G stands for R^−½ H U.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator

from hybridvar.arrays import (
    STATIC,
    Array,
    Tensor,
    pad_rows,
    padded_count,
    padded_size,
    pytree,
    quickly_compiled,
    shareable_zeros,
)
from hybridvar.covariance import Covariance, Sampler
from hybridvar.covariance.base import split_control
from hybridvar.covariance.from_root import times_transpose
from hybridvar.geometry import Points, Space
from hybridvar.observations import Operator

_SMALL_ARRAY = 512  # values, up to which an array costs less to pass in every iteration than to move once


class Control(Protocol):
    """A Control is the linear map from a control vector to the increment δx."""

    @property
    def sizes(self) -> tuple[int, ...]:
        """Return the sizes of the parts of the control vector, each of which has a term in J."""

    def at(self, points: Points) -> Sampler:
        """Return the linear map from the control vector to δx at these points."""


def misfit(departures: Tensor, huber: float | None) -> Tensor:
    """Return J_o from the departures over their errors. Huber's norm grows only linearly beyond its threshold."""
    square = departures @ departures
    if huber is None:
        return square / 2
    excess = abs(departures) - huber
    beyond_threshold = excess * (excess > 0)
    return (square - beyond_threshold @ excess) / 2


def weakening(departures: Array, huber: float) -> Array:
    """Return the factor on each error with which a square has the slope of Huber's norm at these scaled departures."""
    return np.sqrt(np.maximum(np.abs(departures) / huber, 1))


@pytree
class CostFunction:
    """A CostFunction holds all that J depends on. Its rows are padded beyond the p reports with zeros."""

    sampler: Sampler  # from the control vector to the terms of each report: H δx, and then any parameters
    weight: Tensor  # of those terms, over the report's error: (p, terms)
    innovation: Tensor  # R^−½ d, (p,)
    sizes: tuple[int, ...] = field(metadata=STATIC)  # of each covariance's part of the control vector
    huber: float | None = field(default=None, metadata=STATIC)  # the threshold of Huber's norm, if that is used
    operator_size: int = field(default=0, metadata=STATIC)  # the weights of H, by which a batch's memory is judged

    def observe(self, control: Tensor) -> Tensor:
        """Return R^−½ H δx, the increment at the reports over their errors."""
        return observe(self.sampler, self.weight, control)

    def terms(self, control: Tensor) -> Tensor:
        """Return the terms of J: that of each covariance, and then J_o."""
        background_terms = [jnp.vdot(part, part) / 2 for part in split_control(control, self.sizes)]
        observation_term = misfit(self.observe(control) - self.innovation, self.huber)
        return jnp.stack([*background_terms, observation_term])


@dataclass(frozen=True)
class MatrixCost:
    """A MatrixCost is a quadratic J that NumPy evaluates, whose G is a matrix or a product of some."""

    matrix: Array | LinearOperator  # G, (p, size of the control vector)
    innovation: Array  # R^−½ d
    sizes: tuple[int, ...]  # of each covariance's part of the control vector
    huber = None


def observe(sampler: Sampler, weight: Tensor, control: Tensor) -> Tensor:
    """Return for each report the sum of its terms, which the sampler gives, times their `weight` (p, terms)."""
    weighted = weight * sampler(control).reshape(weight.shape)
    if weighted.dtype == np.float32:
        # In a batch of single precision, XLA (jaxlib 0.10) gives wrong values if a plain sum meets its own adjoint.
        return weighted @ jnp.ones(weight.shape[1], np.float32)
    return weighted.sum(axis=1)


def _padded(rows: Array) -> Array:
    """Return an array that has a row for each report, with rows of zeros added up to `padded_count`."""
    return pad_rows(rows, padded_count(len(rows)))


def _composed(outer: Sampler, inner: Sampler, control: Tensor) -> Tensor:
    """Apply one linear map to the result of another."""
    return outer(inner(control))


def sampler_through(space: Space, control: Control | Covariance, operator: Operator) -> Sampler:
    """Return the map from the control vector to H δx, which evaluates δx at the points of H alone."""
    points, from_points = operator.at_points(space)
    return Partial(_composed, from_points, control.at(points))


def in_single_precision(cost: CostFunction) -> CostFunction:
    """Return the cost function with all its numbers in 32 bits."""
    single_of_kind = {"f": np.float32, "i": np.int32, "b": bool}

    def narrowed(leaf: Tensor) -> Tensor:
        array = np.asarray(leaf)  # JAX would compile a conversion for each shape
        single = shareable_zeros(array.shape, single_of_kind[array.dtype.kind])
        single[...] = array
        return jax.device_put(single)

    leaves, structure = jax.tree.flatten(cost)
    distinct = {id(leaf): leaf for leaf in leaves}  # a basis may be in a cost several times
    by_identity = {identity: narrowed(leaf) for identity, leaf in distinct.items()}
    return jax.tree.unflatten(structure, [by_identity[id(leaf)] for leaf in leaves])


def cost_function(
    space: Space,
    control: Control,
    operator: Operator,
    innovation: Array,
    error: Array,
    huber: float | None = None,
    single: bool = False,
) -> CostFunction:
    """Build J from U, H, the innovations d and the errors' standard deviations. `single` asks for single precision."""
    operator = operator.padded(padded_count(len(operator)))
    cost = CostFunction(
        sampler=sampler_through(space, control, operator),
        weight=_padded(1 / error[:, None]),
        innovation=_padded(innovation / error),
        sizes=control.sizes,
        huber=huber,
        operator_size=operator.size,
    )
    if single:
        cost = in_single_precision(cost)
    is_small = operator.size <= _SMALL_ARRAY and sum(control.sizes) <= _SMALL_ARRAY
    return cost if is_small else jax.device_put(cost)


observed = jax.jit(CostFunction.observe)


def applied(function: Callable[[CostFunction, Tensor], Any], cost: CostFunction, vector: Array) -> Any:
    """Compile and call a function of a cost and a vector in the cost's own precision. Return NumPy doubles."""
    compiled = quickly_compiled(function)
    if cost.weight.dtype == np.float32:
        with jax.enable_x64(False):
            result = compiled(cost, vector.astype(np.float32))
    else:
        result = compiled(cost, vector)
    return jax.tree.map(lambda values: np.asarray(values, float), result)


def about(cost: CostFunction, control: Array) -> CostFunction:
    """Measure a cost from the background, when its departures and linearisation are those of the guess `control`."""
    innovation = cost.innovation + applied(observed, cost, control)
    return replace(cost, innovation=innovation.astype(cost.weight.dtype))


@jax.jit
def value_and_gradient(cost: CostFunction, control: Tensor) -> tuple[Tensor, Tensor]:
    """Return the terms of J, and the gradient of their sum."""
    terms, pullback = jax.vjp(cost.terms, control)
    return terms, pullback(jnp.ones_like(terms))[0]


def evaluate(cost: CostFunction | MatrixCost, control: Array) -> tuple[Array, Array]:
    """Return the terms of J and its gradient as NumPy doubles, computed in the precision of the cost's arrays."""
    if isinstance(cost, MatrixCost):
        residual = cost.matrix @ control - cost.innovation
        parts = [control] if len(cost.sizes) == 1 else np.split(control, np.cumsum(cost.sizes)[:-1])
        terms = np.array([vector @ vector / 2 for vector in (*parts, residual)])
        return terms, control + residual @ cost.matrix
    return applied(value_and_gradient, cost, control)


def terms_of(control: Array, sizes: tuple[int, ...], total: float) -> Array:
    """Split a known value of J into a term for each of these parts of the control vector, and the rest as J_o."""
    parts = np.split(control, np.cumsum(sizes))[:-1]
    background_terms = [part @ part / 2 for part in parts]
    return np.array([*background_terms, total - sum(background_terms)])


def observed_covariance(cost: CostFunction) -> Array:
    """Return G Gᵀ = R^−½ H B Hᵀ R^−ᵀ/² with its padding, from the very root that J has."""
    return np.asarray(times_transpose(Partial(CostFunction.observe, cost), sum(cost.sizes)), float)


@pytree
class _SamplerWithParameters:
    """A _SamplerWithParameters adds to each report's terms some control values, such as those of its bias."""

    sampler: Sampler  # of the state
    index: Tensor  # (p, m), among the parameters
    state_size: int = field(metadata=STATIC)  # the control values that come before the parameters

    def __call__(self, control: Tensor) -> Tensor:
        state = self.sampler(control[: self.state_size]).reshape(len(self.index), -1)
        parameters = control[self.state_size :][self.index]
        return jnp.hstack([state, parameters]).ravel()


def with_parameters(cost: CostFunction, index: Array, weight: Array, size: int) -> CostFunction:
    """Extend the control vector by `size` parameters, which enter R^−½ H δx directly.

    Each report adds `weight` times the parameters at `index`. Both are (p, m).
    """
    rows = len(cost.weight)
    sampler = _SamplerWithParameters(cost.sampler, jnp.asarray(pad_rows(index, rows), np.int32), sum(cost.sizes))
    weight = pad_rows(weight.astype(cost.weight.dtype), rows)
    return replace(cost, sampler=sampler, weight=jnp.hstack([cost.weight, weight]), sizes=(*cost.sizes, size))


@pytree
class _DecorrelatedSampler:
    """A _DecorrelatedSampler gives C^−½ Σ⁻¹ H δx, where the errors' C^−½ is a sparse matrix."""

    sampler: Sampler
    weight: Tensor  # of its terms, over each report's error
    row: Tensor
    column: Tensor
    value: Tensor

    def __call__(self, control: Tensor) -> Tensor:
        standardised = observe(self.sampler, self.weight, control)
        return jax.ops.segment_sum(self.value * standardised[self.column], self.row, len(self.weight))


def decorrelated(cost: CostFunction, decorrelation: csr_array) -> CostFunction:
    """Turn J for independent errors into that for correlated ones, whose correlation has this inverse root, (p, p)."""
    reports = decorrelation.shape[0]
    rows = len(cost.weight)
    precision = cost.weight.dtype
    entries = decorrelation.tocoo()
    size = padded_size(entries.nnz)
    sampler = _DecorrelatedSampler(
        sampler=cost.sampler,
        weight=cost.weight,
        row=pad_rows(entries.row.astype(np.int32), size),
        column=pad_rows(entries.col.astype(np.int32), size),
        value=pad_rows(entries.data.astype(precision), size),
    )
    innovation = pad_rows(decorrelation @ np.asarray(cost.innovation)[:reports], rows).astype(precision)
    weight = pad_rows(np.ones((reports, 1), precision), rows)
    return jax.device_put(replace(cost, sampler=sampler, weight=weight, innovation=innovation))
