"""A covariance is its square root U, so B = UUᵀ is symmetric and positive by construction."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import field, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from hybridvar.arrays import STATIC, Array, Tensor, is_traced, pytree
from hybridvar.errors import InputError
from hybridvar.geometry import Points

# From a control vector to the increment at some points. A pytree, so that `jit` takes its arrays as arguments.
Sampler = Callable[[Tensor], Tensor]


class Covariance:
    """A pytree with a `size` and `on_grid`. Covariances add, and scale by a weight: w * static + (1 − w) * ensemble."""

    __array_ufunc__ = None  # so that a NumPy weight leaves the product to `__rmul__`

    @property
    def size(self) -> int:
        """The length of the control vector."""
        raise NotImplementedError

    def on_grid(self, control: Tensor) -> Tensor:
        """U χ, as (fields, ny, nx)."""
        raise NotImplementedError

    def at(self, points: Points) -> Sampler:
        """χ ↦ U χ at these points alone. Unless a class knows a cheaper way, that is through the whole grid."""
        return Partial(_gathered, self, points)

    def __add__(self, other: object) -> "HybridCovariance":
        if not isinstance(other, Covariance):
            return HybridCovariance.holding(self) if isinstance(other, int) and not other else NotImplemented  # sum()
        a, b = HybridCovariance.holding(self), HybridCovariance.holding(other)
        return HybridCovariance(
            a.parts + b.parts, a.amplitudes + b.amplitudes, a.factors + b.factors, a.names + b.names
        )

    def __mul__(self, weight: Tensor) -> "HybridCovariance":
        if not _is_weight(weight):
            raise InputError("the weight of a covariance must be one number, finite and not negative.")
        own = HybridCovariance.holding(self)
        return replace(own, factors=tuple(factor * weight for factor in own.factors))

    __radd__, __rmul__ = __add__, __mul__


@pytree
class HybridCovariance(Covariance):
    """The weighted sum of covariances:  δx = Σ_i √factor_i amplitude_i U_i χ_i."""

    parts: tuple[Covariance, ...]
    amplitudes: tuple[Tensor, ...]  # √weight of each field, or of all
    factors: tuple[Tensor, ...]  # a further weight, which `terms` keeps out of the root
    names: tuple[str, ...] = field(metadata=STATIC)

    @classmethod
    def of(cls, weighted: Mapping[str, tuple[Covariance, Array]]) -> "HybridCovariance":
        """From named covariances, each with its weight for every field."""
        parts, weights = zip(*weighted.values(), strict=True)
        return cls(parts, tuple(np.sqrt(weight) for weight in weights), (1.0,) * len(parts), tuple(weighted))

    @classmethod
    def holding(cls, covariance: Covariance) -> "HybridCovariance":
        return covariance if isinstance(covariance, cls) else cls.of({"": (covariance, np.ones(1))})

    def terms(self) -> list[tuple[Tensor, Covariance]]:
        """Each factor, with its part."""
        pieces = zip(self.factors, self.parts, self.amplitudes, strict=True)
        return [(factor, HybridCovariance((part,), (own,), (1.0,), ("",))) for factor, part, own in pieces]

    @property
    def roots(self) -> list[Tensor]:
        """The whole factor on each part's root."""
        return [own * factor**0.5 for own, factor in zip(self.amplitudes, self.factors, strict=True)]

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(part.size for part in self.parts)

    @property
    def size(self) -> int:
        return sum(self.sizes)

    def on_grid(self, control: Tensor) -> Tensor:
        pieces = zip(self.parts, self.roots, split(control, self.sizes), strict=True)
        return sum(amplitude[:, None, None] * part.on_grid(own) for part, amplitude, own in pieces)

    def increments(self, control: Array) -> dict[str, Array]:
        """Each part's share of the increment."""
        controls = np.split(control, np.cumsum(self.sizes)[:-1])
        return {
            name: amplitude[:, None, None] * increment(part, own)
            for name, part, amplitude, own in zip(self.names, self.parts, self.roots, controls, strict=True)
        }

    def at(self, points: Points) -> Sampler:
        samplers = tuple(part.at(points) for part in self.parts)
        return _Sum(samplers, tuple(own[points.field % len(own)] for own in self.roots), self.sizes)


@pytree
class _Sum:
    samplers: tuple[Sampler, ...]
    amplitudes: tuple[Tensor, ...]
    sizes: tuple[int, ...] = field(metadata=STATIC)

    def __call__(self, control: Tensor) -> Tensor:
        pieces = zip(self.samplers, self.amplitudes, split(control, self.sizes), strict=True)
        return sum(amplitude * sampler(own) for sampler, amplitude, own in pieces)


def _is_weight(weight: object) -> bool:
    """Return whether this is one real number, finite and not negative. Of a traced one only the shape is known."""
    if is_traced(weight):
        return not jnp.shape(weight)  # type: ignore[arg-type]
    if isinstance(weight, Covariance | Sequence):
        return False
    number = np.asarray(weight)
    return number.ndim == 0 and number.dtype.kind in "biuf" and bool(0 <= number < np.inf)


def _gathered(covariance: Covariance, points: Points, control: Tensor) -> Tensor:
    return covariance.on_grid(control)[points.field, points.y, points.x]


def split(control: Tensor, sizes: Sequence[int]) -> list[Tensor]:
    return jnp.split(control, np.cumsum(sizes)[:-1].tolist()) if sizes else []


@jax.jit
def _on_grid(covariance: Covariance, control: Tensor) -> Tensor:
    return covariance.on_grid(control)


@jax.jit
def _each_on_grid(covariance: Covariance, controls: Tensor) -> Tensor:
    return jax.lax.map(covariance.on_grid, controls)


def increment(covariance: Covariance, control: Array) -> Array:
    """`on_grid`, compiled."""
    return np.asarray(_on_grid(covariance, control))


def draw(covariance: Covariance, generators: Iterable[np.random.Generator]) -> Array:
    """One random state with this covariance from each generator, (draws, fields, ny, nx)."""
    drawn = _each_on_grid(covariance, np.stack([rng.standard_normal(covariance.size) for rng in generators]))
    return drawn if is_traced(drawn) else np.asarray(drawn)
