"""Localise the ensemble's covariance through Lorenc's α control variables:  δx = Σ_k α_k ∘ x′_k."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from hybridvar.arrays import STATIC, Array, Tensor, is_traced, pytree
from hybridvar.covariance.base import Covariance, Sampler
from hybridvar.covariance.closed_form import ClosedForm, Features
from hybridvar.covariance.described import described
from hybridvar.covariance.interpolated import Interpolated
from hybridvar.covariance.localization import Localization
from hybridvar.covariance.modulated import modulated
from hybridvar.covariance.winds import WindTransform, wind_transforms
from hybridvar.geometry import Points, Space, SpectralRoot

_HELD = 80_000  # values of α on the grid at a time
_MOST_FACTORS = 1 << 25  # on α that a sampler holds, unless the members themselves have more values
_LEAST_BATCH = 4  # fields of α that may be held at a time, however large they are


class OneScale(Covariance):
    """A OneScale is the covariance of the members under one scale of their localisation."""

    def members_at(self, points: Points) -> Tensor:
        """Return the perturbations at some points, (points, K)."""
        raise NotImplementedError


@pytree
class EnsembleCovariance(OneScale):
    """An EnsembleCovariance multiplies each member's perturbation by a smooth field α, and sums the products.

    There is one field of α for each vertical mode and each member.
    """

    root: SpectralRoot  # of the horizontal localisation
    vertical: Tensor  # (fields, modes), with α's standard deviation
    perturbations: Tensor  # (K, fields, ny, nx); of a transformed wind, only what its scalars cannot carry
    transforms: tuple[WindTransform, ...]
    scalars: tuple[Tensor, ...]  # for each transform, (K, 2, levels, ny, nx)
    members: int = field(metadata=STATIC)

    @property
    def size(self) -> int:
        """Return the number of spectral coefficients in all the fields of α."""
        return self.vertical.shape[1] * self.members * self.root.size

    def on_grid(self, control: Tensor) -> Tensor:
        """Return Σ_k α_k ∘ x′_k. A transformed wind is localised in its two scalars, and then made a wind again."""
        alpha = self.root.on_grid(control.reshape(-1, self.root.size))
        alpha = alpha.reshape(-1, self.members, *alpha.shape[1:])
        increment = _weighted_sum(alpha, self.vertical, self.perturbations)
        for transform, scalars in zip(self.transforms, self.scalars, strict=True):
            vertical = self.vertical[transform.fields[0]]
            localised = jnp.stack([_weighted_sum(alpha, vertical, scalars[:, scalar]) for scalar in range(2)])
            increment = increment.at[transform.fields].add(transform.wind(localised))
        return increment

    def at(self, points: Points) -> Sampler:
        """Return the sampler of these points. The members are picked here, once, and α multiplies them before H.

        Points that fill much of the state, as the columns under many radiances do, cost less by way of the grid.
        """
        factor_count = len(points.x) * self.vertical.shape[1] * self.members
        if factor_count > max(_MOST_FACTORS, self.perturbations.size):
            return super().at(points)
        if self.transforms:  # a wind needs its scalars on the whole grid
            return super().at(points)
        return sampler_of(self.root, self.vertical, self.members_at(points), points)

    def members_at(self, points: Points) -> Tensor:
        """Return the perturbations at some points, (points, K). NumPy picks them if it can, and compiles nothing."""
        is_concrete = not is_traced(self.perturbations, points.field, points.y, points.x)
        perturbations = np.asarray(self.perturbations) if is_concrete else self.perturbations
        return perturbations[:, points.field, points.y, points.x].T


@pytree
class SameControl(Covariance):
    """A SameControl sums roots that share one control vector, δx = Σ_j U_j χ, so that the scales stay correlated."""

    parts: tuple[Covariance, ...]

    @property
    def size(self) -> int:
        """Return the length of the shared control vector."""
        return self.parts[0].size

    def on_grid(self, control: Tensor) -> Tensor:
        """Return the sum of the parts' increments."""
        return sum(part.on_grid(control) for part in self.parts)

    def at(self, points: Points) -> Sampler:
        """Return the sum of the parts' samplers at these points."""
        return Partial(_summed, tuple(part.at(points) for part in self.parts))


def _summed(samplers: tuple[Sampler, ...], control: Tensor) -> Tensor:
    """Return the sum of several samplers of one control vector."""
    return sum(sampler(control) for sampler in samplers)


def _batch_width(alpha_fields: int, most: int) -> int:
    """Return how many fields of α to take at a time: over half of `most`, with the least padding, and then the most."""
    if alpha_fields <= most:
        return alpha_fields
    return min(range(most, most // 2, -1), key=lambda width: -alpha_fields % width)


def sampler_of(root: SpectralRoot, vertical: Tensor, members: Tensor, points: Points) -> Sampler:
    """Return the map from α's control vector to the increment at some points, from the perturbations there (points, K).

    It takes a few fields of α at a time. Large temporaries would cost more in page faults than in sums.
    """
    point_count = len(members)
    factors = (vertical[points.field][:, :, None] * members[:, None, :]).reshape(point_count, -1)  # on each α
    alpha_fields = factors.shape[1]
    width = _batch_width(alpha_fields, most=max(_HELD // root.basis.held, _LEAST_BATCH))
    padding = -alpha_fields % width
    if padding:
        library = np if isinstance(factors, np.ndarray) else jnp
        factors = library.pad(factors, [(0, 0), (0, padding)])
    by_batch = factors.reshape(point_count, -1, width).swapaxes(0, 1)
    return Partial(_at_points, root, by_batch, points.y, points.x)


def _at_points(root: SpectralRoot, factors: Tensor, y: Tensor, x: Tensor, control: Tensor) -> Tensor:
    """Return at each point the sum of the fields of α times their factors, which are (batches, points, width)."""

    def add_batch(total: Tensor, batch: tuple[Tensor, Tensor]) -> tuple[Tensor, None]:
        batch_control, batch_factors = batch
        alpha = root.basis.all_at(root.coefficients(batch_control), y, x)
        return total + jnp.sum(alpha * batch_factors, axis=1), None

    batches, _, width = factors.shape
    padding = batches * width * root.size - len(control)
    controls = jnp.pad(control, (0, padding)).reshape(batches, width, -1)
    return jax.lax.scan(add_batch, jnp.zeros(len(y), control.dtype), (controls, factors), unroll=batches == 1)[0]


def _weighted_sum(alpha: Tensor, vertical: Tensor, perturbations: Tensor) -> Tensor:
    """Return the sum over the modes and members of vertical[field, mode] α[mode, member] x′[member, field]."""

    def add_member(total: Tensor, member: tuple[Tensor, Tensor]) -> tuple[Tensor, None]:
        by_mode, perturbation = member
        # With one mode, a product gives the same as the contraction, and XLA fuses it with the sum.
        by_field = vertical[:, :, None] * by_mode if len(by_mode) == 1 else jnp.tensordot(vertical, by_mode, axes=1)
        return total + by_field * perturbation, None

    return jax.lax.scan(add_member, jnp.zeros(perturbations.shape[1:]), (alpha.swapaxes(0, 1), perturbations))[0]


@jax.jit
def _separate_winds(transforms: tuple[WindTransform, ...], perturbations: Tensor) -> tuple[Tensor, tuple[Tensor, ...]]:
    """Return the perturbations less what each wind's scalars carry, and those scalars.

    Together they give back a member exactly when α is constant.
    """
    scalars_by_wind = []
    for transform in transforms:
        scalars = jax.vmap(transform.scalars)(perturbations[:, transform.fields])
        perturbations = perturbations.at[:, transform.fields].add(-jax.vmap(transform.wind)(scalars))
        scalars_by_wind.append(scalars)
    return perturbations, tuple(scalars_by_wind)


def ensemble_covariance(space: Space, perturbations: Array, localization: Localization) -> Covariance:
    """Return the localised covariance C ∘ P_ens of centred perturbations (K, fields, ny, nx).

    With a wind transform T it is T⁻¹ (C ∘ T P_ens Tᵀ) T⁻ᵀ. A coarse ensemble is localised on its own grid, and the
    result is interpolated.
    """
    members = len(perturbations)
    vertical = localization.per_member(members)
    transforms = () if localization.winds == "components" else wind_transforms(space.of_members, localization.winds)
    parts = []
    for scale, in_band in zip(localization.scales, localization.parts(perturbations), strict=True):
        scalars = ()
        if transforms:
            in_band, scalars = _separate_winds(transforms, in_band)
        modes = vertical * scale.fields[:, None]
        parts.append(EnsembleCovariance(scale.root, modes, in_band, transforms, scalars, members))
    return combined(space, localization, parts)


def _normalised_members(localization: Localization, part: OneScale, points: Points) -> Array:
    """Return the perturbations at some points, scaled so that their products sum to the sample covariance."""
    members = np.asarray(part.members_at(points), float)
    return members / np.sqrt(localization.divisor(members.shape[1]))


@dataclass(frozen=True)
class _EnsembleFormula:
    """An _EnsembleFormula is C ∘ P_ens on the ensemble's grid."""

    space: Space
    localization: Localization
    parts: Sequence[OneScale]

    @property
    def closed_forms(self) -> list[ClosedForm] | None:
        localization = self.localization
        if not localization.has_closed_form(self.space):
            return None
        scales = []
        for scale, correlation, part in zip(localization.scales, localization.correlations, self.parts, strict=True):
            vertical = localization.vertical * scale.fields[:, None]
            scales.append(Features(correlation, vertical, partial(_normalised_members, localization, part)))
        return [ClosedForm(self.space.grid, tuple(scales), localization.alike)]

    @property
    def has_variance(self) -> bool:
        return not self.localization.transforms_winds(self.space)

    def variance(self, points: Points) -> Array:
        return self.localization.variance_at(points, [np.asarray(part.members_at(points)).T for part in self.parts])


def combined(space: Space, localization: Localization, parts: Sequence[OneScale]) -> Covariance:
    """Join the covariances of the scales on the ensemble's grid, apply any similarities, and go to the state's grid."""
    joined = SameControl(tuple(parts)) if len(parts) > 1 else parts[0]
    formula = _EnsembleFormula(space.of_members, localization, parts)
    covariance = described(modulated(joined, localization.alike), formula)
    return Interpolated(covariance, space.coarse.to_fine, space.of_members.grid.x.size) if space.coarse else covariance
