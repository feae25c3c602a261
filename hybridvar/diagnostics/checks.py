"""Tests that any covariance, operator and cost function must pass."""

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
from hybridvar.observations.observer import Part
from hybridvar.variational import CostFunction, value_and_gradient


@dataclass(frozen=True)
class Check:
    name: str
    error: float  # relative; NaN if the test met only zeros, and so showed nothing
    tolerance: float

    @property
    def passed(self) -> bool:
        return bool(self.error <= self.tolerance)


def relative(difference: Tensor, size: Tensor) -> float:
    return float(np.max(np.abs(difference)) / np.max(np.abs(size))) if np.any(size) else np.nan


@jax.jit
def _there_and_back(linear: Sampler, x: Array, elsewhere: Array, factors: Array) -> tuple[Tensor, Tensor, Tensor]:
    y = (image := linear(x)) * factors
    return image, y, jax.vjp(linear, elsewhere)[1](y)[0]


@jax.jit
def _variances(sampler: Sampler, origin: Array) -> Tensor:
    return (jax.jacrev(sampler)(origin) ** 2).sum(axis=1)


def adjoint(name: str, linear: Callable[[Tensor], Tensor], size: int, rng: np.random.Generator) -> Check:
    """⟨Ax, y⟩ = ⟨x, Aᵀy⟩, with Aᵀ from JAX at another point than x, so that a nonlinear A fails."""
    x, linear = rng.standard_normal(size), linear if isinstance(linear, Partial) else Partial(linear)
    factors = rng.uniform(0.5, 1.5, jax.eval_shape(linear, x).shape)
    image, y, back = _there_and_back(linear, x, rng.standard_normal(size), factors)
    return Check(name, relative(np.vdot(image, y) - np.vdot(x, back), np.vdot(image, y)), 1e-10)


def taylor(name: str, function: Callable[[Array], Tensor], x: Array, direction: Array, slope: Tensor) -> Check:
    """(f(x + εd) − f(x))/ε must tend to the slope f′d. The error is the least as ε falls to 1e-8."""
    value = function(x)
    steps = 0.1 ** np.arange(1, 9)
    errors = [relative((function(x + step * direction) - value) / step - slope, slope) for step in steps]
    return Check(f"{name}: Taylor test", float(np.fmin.reduce(errors)), 1e-4)


def derived_quantity(part: Part, state: Array, rng: np.random.Generator) -> list[Check]:
    """The Taylor test of its function, and the dot-product test between its tangent and the adjoint in use."""
    derived, values, name = part.derived, part.inputs(state), f"operator {part.derived.name}"
    direction = rng.standard_normal(values.shape) * (values.std(axis=0) + 1e-2 * np.abs(values).mean(axis=0))
    function = jax.jit(lambda values: jax.vmap(derived.at)(values, part.site))
    slope = np.sum(derived.jacobian(values, part.site) * direction, axis=1)
    found = [taylor(name, function, values, direction, slope)]
    with suppress(TypeError):  # a function with only an adjoint of its own has no tangent, and needs none
        tangent = np.asarray(jax.jvp(function, [values], [direction])[1])
        found.append(Check(f"{name}: adjoint", relative(tangent @ tangent - tangent @ slope, tangent @ tangent), 1e-10))
    return found


def operator_adjoint(space: Space, operator: Operator, rng: np.random.Generator) -> Check:
    """The dot-product test between H, as departures use it, and its stencil scattered back to the grid."""
    x = rng.standard_normal(space.shape)
    y = operator(x)
    points, back = space.points(operator.index), np.zeros(space.shape)
    np.add.at(back, (points.field, points.y, points.x), (operator.weight * y[:, None]).ravel())
    return Check("observation operator: adjoint", relative(y @ y - np.vdot(x, back), y @ y), 1e-10)


def points_equal_grid(
    name: str, space: Space, covariance: Covariance, operator: Operator, rng: np.random.Generator
) -> Check:
    """At the operator's stencil, and at one random point of every field."""
    area = space.grid.size
    index = np.concatenate([operator.index.ravel(), np.arange(space.shape[0]) * area + rng.integers(area)])
    control = rng.standard_normal(covariance.size)
    whole = increment(covariance, control)
    return Check(name, relative(covariance.at(space.points(index))(control) - whole.ravel()[index], whole), 1e-10)


def impulse(name: str, space: Space, covariance: Covariance, variable: str, variance: Array) -> Check:
    """B applied to an impulse gives the expected variance there: in the corners, the middle and at its largest."""
    fields, (ny, nx) = space.fields(variable), space.grid.shape
    level, y, x = np.unravel_index(variance[fields].argmax(), variance[fields].shape)
    places = [(fields.start, 0, 0), (fields.stop - 1, ny - 1, nx - 1), (fields.start, ny // 2, nx // 2)]
    index = np.ravel_multi_index(tuple(np.array([*places, (fields.start + level, y, x)]).T), space.shape)
    obtained = np.asarray(_variances(covariance.at(space.points(index)), np.zeros(covariance.size)))
    expected = variance.ravel()[index]
    return Check(name, relative(obtained - expected, expected) if expected.any() else float(obtained.max()), 1e-8)


def gradient(name: str, cost: CostFunction, rng: np.random.Generator) -> Check:
    """The gradient against a centred difference of J, which is exact for a quadratic."""
    control = rng.standard_normal(sum(cost.sizes))
    slope = np.asarray(value_and_gradient(cost, control)[1])
    step = 1e-2 * slope / np.linalg.norm(slope) + 1e-3 * rng.standard_normal(len(control))
    ahead, behind = (float(value_and_gradient(cost, control + sign * step)[0].sum()) for sign in (1, -1))
    return Check(name, relative((ahead - behind) / 2 - slope @ step, slope @ step), 1e-6)
