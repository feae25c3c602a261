"""Hold the members where the reports need them, and give their localised covariance there.

Under many radiances these samples are the largest thing that a streamed analysis holds. So they are held once, and in
an order in which JAX can work on them where they lie.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate

import jax
import jax.numpy as jnp
import numpy as np

from hybridvar.arrays import STATIC, Array, Tensor, pytree
from hybridvar.covariance import Sampler
from hybridvar.covariance.ensemble import OneScale, sampler_of
from hybridvar.geometry import Points, SpectralRoot

_LENGTHS = 16, 4, 1  # of the bundles, of which each divides the one before
_MEMBERS_AT_A_TIME = 5
_MOST_FACTORS = 1 << 25  # on α that a sampler copies from the samples, unless those have twice as many values


@dataclass(frozen=True)
class Bundles:
    """Bundles are an order of some elements, in which those of one grid point lie together and so share their α.

    The order is a few runs, each of bundles of one length.
    """

    index: Array  # the elements of the flat state, ascending
    place: Array  # where each element of `index` stands in the order of the bundles
    runs: tuple[tuple[int, int], ...]  # the number and the length of the bundles in each

    @classmethod
    def of(cls, index: Array, grid_size: int) -> "Bundles":
        """Put the elements of each grid point in the longest bundles that they fill."""
        point = index % grid_size
        by_point = np.argsort(point, kind="stable")
        counts = np.bincount(point)
        count = counts.repeat(counts)
        rank = np.arange(len(index)) - (np.cumsum(counts) - counts).repeat(counts)
        run = np.zeros(len(index), np.int8)
        for length in _LENGTHS[:-1]:
            run += rank >= count - count % length
        place = np.empty(len(index), int)
        place[by_point[np.argsort(run, kind="stable")]] = np.arange(len(index))
        sizes = np.bincount(run, minlength=len(_LENGTHS)).tolist()
        runs = [(size // length, length) for size, length in zip(sizes, _LENGTHS, strict=True) if size]
        return cls(index, place, tuple(runs))

    def repeated(self, times: int, state_size: int) -> "Bundles":
        """Return the order of the same elements at several times, which follow each other."""
        if times == 1:
            return self
        slots = np.arange(times)[:, None]
        place = slots * len(self.place) + self.place
        return Bundles((slots * state_size + self.index).ravel(), place.ravel(), self.runs * times)

    def place_of(self, elements: Array) -> Array:
        """Return where these elements are in the order. For one that is not among them, that has no meaning."""
        return self.place.take(np.searchsorted(self.index, elements), mode="clip")

    def in_order(self) -> Array:
        """Return the elements in their order."""
        elements = np.empty_like(self.index)
        elements[self.place] = self.index
        return elements


@pytree
class _FromAllSamples:
    """This maps α's control vector to Σ α x′ at all the sampled elements, and then picks some of them."""

    root: SpectralRoot
    vertical: Tensor  # (fields, modes)
    perturbations: Tensor  # (K, elements)
    field_of: Tensor  # each element
    y: Tensor  # of each bundle
    x: Tensor
    picked: Tensor
    runs: tuple[tuple[int, int], ...] = field(metadata=STATIC)

    def _with_members(self, sums: list[Tensor], controls: Tensor, first_member: Tensor) -> list[Tensor]:
        """Add α x′ of a few members to the sums (bundles, length) of each run."""
        alpha = self.root.basis.all_at(self.root.coefficients(controls), self.y, self.x).T
        members = jax.lax.dynamic_slice_in_dim(self.perturbations, first_member, len(controls))
        alpha_by_run = jnp.split(alpha, list(accumulate(count for count, _ in self.runs[:-1])), axis=1)
        members_by_run = jnp.split(members, list(accumulate(map(math.prod, self.runs[:-1]))), axis=1)
        return [
            total + sum(factor[:, None] * member.reshape(total.shape) for factor, member in zip(*run, strict=True))
            for total, *run in zip(sums, alpha_by_run, members_by_run, strict=True)
        ]

    def _of_one_mode(self, controls: Tensor) -> Tensor:
        """Return Σ α x′ at every element, from the control vectors (K, size) of one vertical mode.

        The last few members overlap those before, and have no α where they do.
        """
        width = min(_MEMBERS_AT_A_TIME, len(controls))
        unmoved_firsts = np.arange(0, len(controls), width)
        firsts = np.minimum(unmoved_firsts, len(controls) - width)
        members = firsts[:, None] + np.arange(width)
        batches = controls[members] * (members >= unmoved_firsts[:, None])[..., None]
        add_batch = jax.checkpoint(lambda sums, batch: (self._with_members(sums, *batch), None), prevent_cse=False)
        sums, _ = jax.lax.scan(add_batch, [jnp.zeros(run, controls.dtype) for run in self.runs], (batches, firsts))
        return jnp.concatenate([total.ravel() for total in sums])

    def __call__(self, control: Tensor) -> Tensor:
        @jax.checkpoint
        def add_mode(total: Tensor, mode: tuple[Tensor, Tensor]) -> tuple[Tensor, None]:
            controls, by_field = mode
            return total + by_field[self.field_of] * self._of_one_mode(controls), None

        by_mode = control.reshape(self.vertical.shape[1], len(self.perturbations), -1)
        total, _ = jax.lax.scan(add_mode, jnp.zeros(len(self.field_of), control.dtype), (by_mode, self.vertical.T))
        return total[self.picked]


@dataclass(frozen=True)
class SampledEnsemble(OneScale):
    """A SampledEnsemble is one scale of the localised covariance, which holds only at the sampled elements."""

    root: SpectralRoot
    vertical: Array  # (fields, modes), with α's standard deviation
    bundles: Bundles
    perturbations: Array  # (K, elements), in the order of the bundles
    shape: tuple[int, int, int]  # of a member

    @property
    def size(self) -> int:
        """Return the length of the control vector."""
        return self.vertical.shape[1] * len(self.perturbations) * self.root.size

    def _places(self, points: Points) -> Array:
        """Return where these points are among the samples."""
        elements = np.ravel_multi_index((points.field, points.y, points.x), self.shape)
        return self.bundles.place_of(np.asarray(elements))

    @cached_property
    def _positions(self) -> tuple[Array, Array, Array]:
        """Return the field of each sample, and the row and the column of each bundle."""
        _, ny, nx = self.shape
        field_of, point = np.divmod(self.bundles.in_order(), ny * nx)
        counts, lengths = zip(*self.bundles.runs, strict=True)
        length = np.repeat(lengths, counts)
        y, x = np.divmod(point[np.cumsum(length) - length], nx)
        return field_of.astype(np.int32), y.astype(np.int32), x.astype(np.int32)

    def at(self, points: Points) -> Sampler:
        """Return χ ↦ U χ at these points. If they are many, it works on the samples themselves and copies none."""
        factor_count = len(points.x) * self.vertical.shape[1] * len(self.perturbations)
        if factor_count <= max(_MOST_FACTORS, self.perturbations.size // 2):
            return sampler_of(self.root, self.vertical, self.members_at(points), points)
        picked = self._places(points).astype(np.int32)
        return _FromAllSamples(
            self.root, self.vertical, self.perturbations, *self._positions, picked, self.bundles.runs
        )

    def members_at(self, points: Points) -> Array:
        """Return the perturbations (points, K). At a point that was not sampled, they have no meaning."""
        return np.ascontiguousarray(self.perturbations.take(self._places(points), axis=1).T, float)
