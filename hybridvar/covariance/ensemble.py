"""The localised ensemble covariance, through Lorenc's α control variables:  δx = Σ_k α_k ∘ x′_k."""

from collections.abc import Sequence
from dataclasses import field

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from hybridvar.arrays import STATIC, Array, Tensor, pytree
from hybridvar.covariance.base import Covariance, Sampler
from hybridvar.covariance.localization import Localization
from hybridvar.covariance.modulated import Interpolated, modulated
from hybridvar.covariance.winds import WindTransform, wind_transforms
from hybridvar.geometry import Points, Space, SpectralRoot

_HELD = 80_000  # values of α on the grid at a time


@pytree
class EnsembleCovariance(Covariance):
    root: SpectralRoot
    vertical: Tensor  # (fields, modes), with α's standard deviation
    perturbations: Tensor  # (K, fields, ny, nx); of a transformed wind, only what its scalars cannot carry
    transforms: tuple[WindTransform, ...]
    scalars: tuple[Tensor, ...]  # for each transform, (K, 2, levels, ny, nx)
    members: int = field(metadata=STATIC)

    @property
    def size(self) -> int:
        return self.vertical.shape[1] * self.members * self.root.size

    def on_grid(self, control: Tensor) -> Tensor:
        alpha = self.root.on_grid(control.reshape(-1, self.root.size))
        alpha = alpha.reshape(-1, self.members, *alpha.shape[1:])
        increment = _weighted_sum(alpha, self.vertical, self.perturbations)
        for transform, scalars in zip(self.transforms, self.scalars, strict=True):
            vertical = self.vertical[transform.fields[0]]
            localised = jnp.stack([_weighted_sum(alpha, vertical, scalars[:, i]) for i in range(2)])
            increment = increment.at[transform.fields].add(transform.wind(localised))
        return increment

    def at(self, points: Points) -> Sampler:
        """The members are sampled here, once. α multiplies them before any interpolation."""
        if self.transforms:
            return super().at(points)
        members = self.perturbations[:, points.field, points.y, points.x].T
        return sampler_of(self.root, self.vertical, members, points)


@pytree
class SameControl(Covariance):
    """δx = Σ_j U_j χ: one ξ_k serves all scales, which so stay correlated with each other."""

    parts: tuple[Covariance, ...]

    @property
    def size(self) -> int:
        return self.parts[0].size

    def on_grid(self, control: Tensor) -> Tensor:
        return sum(own.on_grid(control) for own in self.parts)

    def at(self, points: Points) -> Sampler:
        return Partial(_summed, tuple(own.at(points) for own in self.parts))


def _summed(samplers: tuple[Sampler, ...], control: Tensor) -> Tensor:
    return sum(own(control) for own in samplers)


def sampler_of(root: SpectralRoot, vertical: Tensor, members: Tensor, points: Points) -> Sampler:
    """From the perturbations at the points, (points, K)."""
    sampled = (vertical[points.field][:, :, None] * members[:, None, :]).reshape(len(members), -1)
    # A few fields of α at a time. Large temporaries would cost more in page faults than in sums.
    count, most = sampled.shape[1], max(_HELD // root.basis.held, 4)
    width = count if count <= most else max(range(most // 2 + 1, most + 1), key=lambda size: (-(-count % size), size))
    if count % width:
        sampled = (np if isinstance(sampled, np.ndarray) else jnp).pad(sampled, [(0, 0), (0, -count % width)])
    return Partial(_at_points, root, sampled.reshape(len(members), -1, width).swapaxes(0, 1), points.y, points.x)


def _weighted_sum(alpha: Tensor, vertical: Tensor, perturbations: Tensor) -> Tensor:
    """Σ over modes and members of vertical[field, mode] α[mode, member] x′[member, field]."""

    def add(total: Tensor, member: tuple[Tensor, Tensor]) -> tuple[Tensor, None]:
        own, perturbation = member
        weight = vertical[:, :, None] * own if len(own) == 1 else jnp.tensordot(vertical, own, axes=1)
        return total + weight * perturbation, None

    return jax.lax.scan(add, jnp.zeros(perturbations.shape[1:]), (alpha.swapaxes(0, 1), perturbations))[0]


def _at_points(root: SpectralRoot, sampled: Tensor, y: Tensor, x: Tensor, control: Tensor) -> Tensor:
    def add(total: Tensor, batch: tuple[Tensor, Tensor]) -> tuple[Tensor, None]:
        return total + jnp.sum(root.basis.all_at(root.coefficients(batch[0]), y, x) * batch[1], axis=1), None

    batches, _, width = sampled.shape
    controls = jnp.pad(control, (0, batches * width * root.size - len(control))).reshape(batches, width, -1)
    return jax.lax.scan(add, jnp.zeros(len(y), control.dtype), (controls, sampled), unroll=batches == 1)[0]


@jax.jit
def _separate(transforms: tuple[WindTransform, ...], perturbations: Tensor) -> tuple[Tensor, tuple[Tensor, ...]]:
    """Each wind's scalars, and the rest. Together they return the member exactly when α is constant."""
    scalars = []
    for transform in transforms:
        scalars.append(jax.vmap(transform.scalars)(perturbations[:, transform.fields]))
        perturbations = perturbations.at[:, transform.fields].add(-jax.vmap(transform.wind)(scalars[-1]))
    return perturbations, tuple(scalars)


def ensemble_covariance(space: Space, perturbations: Array, localization: Localization) -> Covariance:
    """C ∘ P_ens from centred perturbations (K, fields, ny, nx); with a wind transform T, T⁻¹ (C ∘ T P_ens Tᵀ) T⁻ᵀ.

    A coarse ensemble is localised on its own grid, and the result is interpolated.
    """
    members, own = len(perturbations), space.of_members
    vertical = localization.per_member(members)
    transforms = () if localization.winds == "components" else wind_transforms(own, localization.winds)
    parts = []
    for scale, band in zip(localization.scales, localization.parts(perturbations), strict=True):
        rest, scalars = _separate(transforms, band) if transforms else (band, ())
        modes = vertical * scale.fields[:, None]
        parts.append(EnsembleCovariance(scale.root, modes, rest, transforms, scalars, members))
    return combined(space, localization, parts)


def combined(space: Space, localization: Localization, parts: Sequence[Covariance]) -> Covariance:
    """From the covariance of each scale, on the ensemble's grid."""
    covariance = modulated(SameControl(tuple(parts)) if len(parts) > 1 else parts[0], localization.alike)
    return Interpolated(covariance, space.coarse.to_fine, space.of_members.grid.x.size) if space.coarse else covariance
