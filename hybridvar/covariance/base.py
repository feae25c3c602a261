"""A covariance is its square root U, so B = UUᵀ is symmetric and positive by construction."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import field, replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from hybridvar.arrays import STATIC, Array, Tensor, is_traced, pytree, quickly_compiled
from hybridvar.covariance.closed_form import ByPoint, ClosedForm, Stencils
from hybridvar.covariance.from_root import Sampler, observed_root, squared_rows, times_transpose
from hybridvar.geometry import Points


class Covariance:
    """A Covariance is a pytree with a `size` and `on_grid`, which applies its square root U to a control vector χ.

    All else follows from that root, and a class overrides what it knows a cheaper way to.
    Covariances add, and scale by a weight: w * static + (1 − w) * ensemble.
    """

    __array_ufunc__ = None  # so that a NumPy weight leaves the product to `__rmul__`

    @property
    def size(self) -> int:
        """Return the length of the control vector."""
        raise NotImplementedError

    def on_grid(self, control: Tensor) -> Tensor:
        """Return the increment U χ, as (fields, ny, nx)."""
        raise NotImplementedError

    def at(self, points: Points) -> Sampler:
        """Return the map χ ↦ U χ at these points alone. Unless a class knows a cheaper way, it takes the whole grid."""
        return Partial(_picked_from_grid, self, points)

    @property
    def closed_forms(self) -> list[ClosedForm] | None:
        """Return terms in closed form that sum to this covariance, or None if only its root is known."""
        return None

    def among(self, points: Points | Stencils) -> Array:
        """Return B between some points or, given the stencils of an H, the matrix H B Hᵀ.

        Without a closed form it costs one adjoint for each row.
        """
        stencils = points if isinstance(points, Stencils) else Stencils.picking(points)
        forms = self.closed_forms
        if forms is not None:
            return sum((form.among(stencils) for form in forms), start=np.zeros((stencils.count, stencils.count)))
        padded = times_transpose(observed_root(self.at, stencils), self.size)
        return np.asarray(padded)[: stencils.count, : stencils.count]

    @property
    def has_closed_variance(self) -> bool:
        """Return whether `variance` has a closed form. Otherwise it costs one adjoint for each point."""
        return False

    def variance(self, points: Points) -> Array:
        """Return the diagonal of B at some points."""
        stencils = Stencils.picking(points)
        padded = squared_rows(observed_root(self.at, stencils), self.size)
        return np.asarray(padded)[: stencils.count]

    def __add__(self, other: object) -> "HybridCovariance":
        """Return the sum of two covariances, each with its own part of the control vector."""
        left = HybridCovariance.holding(self)
        if isinstance(other, int) and other == 0:  # with which sum() starts
            return left
        if not isinstance(other, Covariance):
            return NotImplemented
        right = HybridCovariance.holding(other)
        return HybridCovariance(
            parts=left.parts + right.parts,
            amplitudes=left.amplitudes + right.amplitudes,
            factors=left.factors + right.factors,
            names=left.names + right.names,
        )

    def __mul__(self, weight: Tensor) -> "HybridCovariance":
        """Return the covariance times one number, or √w B √w for an array w that broadcasts to a state."""
        if not _is_weight(weight):
            from hybridvar.covariance.weighting import weighted_by_array  # which builds on this module

            return weighted_by_array(self, weight)
        hybrid = HybridCovariance.holding(self)
        return replace(hybrid, factors=tuple(factor * weight for factor in hybrid.factors))

    __radd__ = __add__
    __rmul__ = __mul__


@pytree
class HybridCovariance(Covariance):
    """A HybridCovariance is a weighted sum of covariances:  δx = Σ_i √factor_i amplitude_i U_i χ_i."""

    parts: tuple[Covariance, ...]
    amplitudes: tuple[Tensor, ...]  # √weight of each field, or of all
    factors: tuple[Tensor, ...]  # a further weight, which `terms` keeps out of the root
    names: tuple[str, ...] = field(metadata=STATIC)

    @classmethod
    def of(cls, weighted: Mapping[str, tuple[Covariance, Array]]) -> "HybridCovariance":
        """Return the sum of named covariances, each with its weight for every field."""
        parts, weights = zip(*weighted.values(), strict=True)
        amplitudes = tuple(np.sqrt(weight) for weight in weights)
        return cls(parts, amplitudes, factors=(1.0,) * len(parts), names=tuple(weighted))

    @classmethod
    def holding(cls, covariance: Covariance) -> "HybridCovariance":
        """Return any covariance as a sum: itself if it is one, and else a sum of one term."""
        return covariance if isinstance(covariance, cls) else cls.of({"": (covariance, np.ones(1))})

    def terms(self) -> list[tuple[Tensor, Covariance]]:
        """Return each factor, with the covariance that it multiplies: the part with its amplitude."""
        return [
            (factor, HybridCovariance(parts=(part,), amplitudes=(amplitude,), factors=(1.0,), names=("",)))
            for factor, part, amplitude in zip(self.factors, self.parts, self.amplitudes, strict=True)
        ]

    @property
    def roots(self) -> list[Tensor]:
        """Return the root of each part's whole weight, √factor · amplitude, for each field or for all."""
        return [amplitude * factor**0.5 for amplitude, factor in zip(self.amplitudes, self.factors, strict=True)]

    @property
    def sizes(self) -> tuple[int, ...]:
        """Return the length of each part's control vector."""
        return tuple(part.size for part in self.parts)

    @property
    def size(self) -> int:
        """Return the length of all the parts' control vectors together."""
        return sum(self.sizes)

    def on_grid(self, control: Tensor) -> Tensor:
        """Return the weighted sum of the parts' increments."""
        terms = zip(self.parts, self.roots, split_control(control, self.sizes), strict=True)
        return sum(root[:, None, None] * part.on_grid(part_control) for part, root, part_control in terms)

    def increments(self, control: Array) -> dict[str, Array]:
        """Return each part's share of the increment, by its name."""
        controls = np.split(control, np.cumsum(self.sizes)[:-1])
        return {
            name: root[:, None, None] * increment(part, part_control)
            for name, part, root, part_control in zip(self.names, self.parts, self.roots, controls, strict=True)
        }

    def at(self, points: Points) -> Sampler:
        """Return the weighted sum of the parts' samplers at these points."""
        samplers = tuple(part.at(points) for part in self.parts)
        amplitudes = tuple(_of_fields(root, points) for root in self.roots)
        return _WeightedSamplers(samplers, amplitudes, self.sizes)

    @property
    def closed_forms(self) -> list[ClosedForm] | None:
        """Return the weighted terms of all the parts, if all have some."""
        forms = []
        for part, root in zip(self.parts, self.roots, strict=True):
            part_forms = forms_times(part, partial(_of_fields, root))
            if part_forms is None:
                return None
            forms += part_forms
        return forms

    def among(self, points: Points | Stencils) -> Array:
        """Return the weighted sum of the parts' matrices, each of which comes by its cheapest way."""
        stencils = points if isinstance(points, Stencils) else Stencils.picking(points)
        terms = zip(self.parts, self.roots, strict=True)
        return np.sum([part.among(stencils.times(partial(_of_fields, np.asarray(root)))) for part, root in terms], 0)

    @property
    def has_closed_variance(self) -> bool:
        """Return whether the variance of every part has a closed form."""
        return all(part.has_closed_variance for part in self.parts)

    def variance(self, points: Points) -> Array:
        """Return the weighted sum of the parts' variances."""
        terms = zip(self.parts, self.roots, strict=True)
        return np.sum([_of_fields(root, points) ** 2 * part.variance(points) for part, root in terms], axis=0)


@pytree
class _WeightedSamplers:
    """_WeightedSamplers sum several samplers of the same points, each with its own part of the control vector."""

    samplers: tuple[Sampler, ...]
    amplitudes: tuple[Tensor, ...]  # of each sampler, at each point
    sizes: tuple[int, ...] = field(metadata=STATIC)

    def __call__(self, control: Tensor) -> Tensor:
        terms = zip(self.samplers, self.amplitudes, split_control(control, self.sizes), strict=True)
        return sum(amplitude * sampler(part_control) for sampler, amplitude, part_control in terms)


def _of_fields(by_field: Tensor, points: Points) -> Tensor:
    """Return for each point the number of its field. One number may serve all fields, and one state's all times."""
    return by_field[points.field % len(by_field)]


def forms_times(covariance: Covariance, factor_at: ByPoint) -> list[ClosedForm] | None:
    """Return the closed forms of a covariance whose σ is multiplied by a factor at each point, if it has any."""
    forms = covariance.closed_forms
    return forms and [form.wrapped(partial(Stencils.times, factor_at=factor_at)) for form in forms]


def _is_weight(weight: object) -> bool:
    """Return whether this is one real number, finite and not negative. A traced one shows only its shape."""
    if is_traced(weight):
        return not jnp.shape(weight)  # type: ignore[arg-type]
    if isinstance(weight, Covariance | Sequence):
        return False
    number = np.asarray(weight)
    return number.ndim == 0 and number.dtype.kind in "biuf" and bool(0 <= number < np.inf)


def _picked_from_grid(covariance: Covariance, points: Points, control: Tensor) -> Tensor:
    """Return U χ at some points, by way of the whole grid."""
    return covariance.on_grid(control)[points.field, points.y, points.x]


def split_control(control: Tensor, sizes: Sequence[int]) -> list[Tensor]:
    """Split a control vector into parts of these sizes, in JAX."""
    return jnp.split(control, np.cumsum(sizes)[:-1].tolist()) if sizes else []


def _on_grid(covariance: Covariance, control: Tensor) -> Tensor:
    """Return U χ, for any class of covariance."""
    return covariance.on_grid(control)


@jax.jit
def _rows_on_grid(covariance: Covariance, controls: Tensor) -> Tensor:
    """Return U χ for each row χ, one after the other, compiled."""
    return jax.lax.map(covariance.on_grid, controls)


def increment(covariance: Covariance, control: Array) -> Array:
    """Return U χ as a NumPy array (fields, ny, nx), by compiled code."""
    return np.asarray(quickly_compiled(_on_grid)(covariance, control))


def draw(covariance: Covariance, generators: Iterable[np.random.Generator]) -> Array:
    """Return one random state with this covariance from each generator, (draws, fields, ny, nx)."""
    draws = _rows_on_grid(covariance, np.stack([rng.standard_normal(covariance.size) for rng in generators]))
    return draws if is_traced(draws) else np.asarray(draws)
