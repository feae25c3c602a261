"""Run the tests that any covariance, operator and cost function must pass."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import jax
import numpy as np
from jax.tree_util import Partial

from hybridvar.arrays import Array, Tensor
from hybridvar.covariance import Covariance, increment
from hybridvar.covariance.base import Sampler
from hybridvar.geometry import Space
from hybridvar.observations import Operator
from hybridvar.observations.parts import Part
from hybridvar.variational import CostFunction, value_and_gradient

_ALONG_SECANT = 10.0  # in the operator's units: how far above the state one with a secant is tested
_ROUNDING_TOLERANCE = 1e-10  # for two results that differ only by rounding


@dataclass(frozen=True)
class SelfTest:
    """A SelfTest holds the outcome of one test of a covariance, an operator, a model or a cost function."""

    name: str
    error: float  # relative; NaN if the test met only zeros, and so showed nothing
    tolerance: float

    @property
    def passed(self) -> bool:
        """Return whether the error is within the tolerance. An error of NaN fails."""
        return bool(self.error <= self.tolerance)


def relative(difference: Tensor, size: Tensor) -> float:
    """Return max |difference| / max |size|, or NaN if `size` is all zero."""
    if not np.any(size):
        return np.nan
    return float(np.max(np.abs(difference)) / np.max(np.abs(size)))


@jax.jit
def _forward_and_adjoint(linear: Sampler, x: Array, elsewhere: Array, factors: Array) -> tuple[Tensor, Tensor, Tensor]:
    """Return Ax, then y = factors ∘ Ax, and then Aᵀy, with the adjoint taken at the point `elsewhere`."""
    image = linear(x)
    y = image * factors
    _, transpose = jax.vjp(linear, elsewhere)
    return image, y, transpose(y)[0]


@jax.jit
def _variances(sampler: Sampler, origin: Array) -> Tensor:
    """Return the diagonal of SSᵀ, for the square root S that a sampler applies. `origin` is a control vector of 0."""
    return (jax.jacrev(sampler)(origin) ** 2).sum(axis=1)


def adjoint_test(name: str, linear: Callable[[Tensor], Tensor], size: int, rng: np.random.Generator) -> SelfTest:
    """Test that ⟨Ax, y⟩ = ⟨x, Aᵀy⟩, for a linear map A of vectors of this size.

    JAX gives Aᵀ at another point than x, so that a nonlinear A fails.
    """
    if not isinstance(linear, Partial):
        linear = Partial(linear)
    x = rng.standard_normal(size)
    factors = rng.uniform(0.5, 1.5, jax.eval_shape(linear, x).shape)
    elsewhere = rng.standard_normal(size)
    image, y, adjoint_of_y = _forward_and_adjoint(linear, x, elsewhere, factors)
    forward_product = np.vdot(image, y)
    adjoint_product = np.vdot(x, adjoint_of_y)
    return SelfTest(name, relative(forward_product - adjoint_product, forward_product), _ROUNDING_TOLERANCE)


def taylor(name: str, function: Callable[[Array], Tensor], x: Array, direction: Array, slope: Tensor) -> SelfTest:
    """Test that (f(x + εd) − f(x))/ε tends to the `slope` f′d. The error is the least as ε falls from 0.1 to 1e-8."""
    value = function(x)
    errors = []
    for step in 0.1 ** np.arange(1, 9):
        finite_difference = (function(x + step * direction) - value) / step
        errors.append(relative(finite_difference - slope, slope))
    return SelfTest(f"{name}: Taylor test", float(np.fmin.reduce(errors)), tolerance=1e-4)


def derived_quantity(part: Part, state: Array, rng: np.random.Generator) -> list[SelfTest]:
    """Test the operator of a derived quantity at a state.

    Its function gets the Taylor test. If it has a tangent, the dot-product test compares that with the adjoint in use.
    """
    derived = part.derived
    name = f"operator {derived.name}"
    inputs = part.inputs(state)
    if derived.secant:  # its function may be flat at this state, where no test could fail
        inputs, _ = derived.secants(inputs, part.site, derived(inputs, part.site) + _ALONG_SECANT)
    typical_size = inputs.std(axis=0) + 1e-2 * np.abs(inputs).mean(axis=0)
    direction = rng.standard_normal(inputs.shape) * typical_size
    function = jax.jit(lambda values: jax.vmap(derived.at)(values, part.site))
    slope = np.sum(derived.jacobian(inputs, part.site) * direction, axis=1)
    checks = [taylor(name, function, inputs, direction, slope)]
    with suppress(TypeError):  # A function with only an adjoint of its own has no tangent, and needs none.
        tangent = np.asarray(jax.jvp(function, [inputs], [direction])[1])
        error = relative(tangent @ tangent - tangent @ slope, tangent @ tangent)
        checks.append(SelfTest(f"{name}: adjoint", error, _ROUNDING_TOLERANCE))
    return checks


def operator_adjoint(space: Space, operator: Operator, rng: np.random.Generator) -> SelfTest:
    """Run the dot-product test between H, as departures use it, and its adjoint."""
    x = rng.standard_normal(space.shape)
    y = operator(x)
    adjoint_of_y = operator.adjoint(y, space.size)
    error = relative(y @ y - np.vdot(x, adjoint_of_y), y @ y)
    return SelfTest("observation operator: adjoint", error, _ROUNDING_TOLERANCE)


def points_equal_grid(
    name: str, space: Space, covariance: Covariance, operator: Operator, rng: np.random.Generator
) -> SelfTest:
    """Test that a covariance gives the same increment at points alone as on the whole grid.

    The points are those that the operator reads, and one random point in every field.
    """
    points_per_field = space.grid.size
    in_every_field = np.arange(space.shape[0]) * points_per_field + rng.integers(points_per_field)
    index = np.concatenate([operator.elements(), in_every_field])
    control = rng.standard_normal(covariance.size)
    on_grid = increment(covariance, control)
    at_points = covariance.at(space.points(index))(control)
    return SelfTest(name, relative(at_points - on_grid.ravel()[index], on_grid), _ROUNDING_TOLERANCE)


def impulse(name: str, space: Space, covariance: Covariance, variable: str, variance: Array) -> SelfTest:
    """Test that B applied to an impulse in a variable gives the expected `variance` (fields, ny, nx) at that place.

    The places are two corners, the middle, and where the expected variance is largest. If it is zero at all of them,
    the error is absolute.
    """
    fields = space.fields(variable)
    ny, nx = space.grid.shape
    peak_level, peak_y, peak_x = np.unravel_index(variance[fields].argmax(), variance[fields].shape)
    places = [
        (fields.start, 0, 0),
        (fields.stop - 1, ny - 1, nx - 1),
        (fields.start, ny // 2, nx // 2),
        (fields.start + peak_level, peak_y, peak_x),
    ]
    index = np.ravel_multi_index(tuple(np.array(places).T), space.shape)
    obtained = np.asarray(_variances(covariance.at(space.points(index)), np.zeros(covariance.size)))
    expected = variance.ravel()[index]
    error = relative(obtained - expected, expected) if expected.any() else float(obtained.max())
    return SelfTest(name, error, tolerance=1e-8)


def gradient(name: str, cost: CostFunction, rng: np.random.Generator) -> SelfTest:
    """Test the gradient of J at a random point against a centred difference, which is exact for a quadratic."""

    def total_cost(control: Array) -> float:
        terms, _ = value_and_gradient(cost, control)
        return float(terms.sum())

    control = rng.standard_normal(sum(cost.sizes))
    slope = np.asarray(value_and_gradient(cost, control)[1])
    step = 1e-2 * slope / np.linalg.norm(slope) + 1e-3 * rng.standard_normal(len(control))
    actual_change = (total_cost(control + step) - total_cost(control - step)) / 2
    predicted_change = slope @ step
    return SelfTest(name, relative(actual_change - predicted_change, predicted_change), tolerance=1e-6)
