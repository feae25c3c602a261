"""A linear H, from a state to the observations. An element is one value of the flat state."""

from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from scipy.sparse import csr_array

from hybridvar.arrays import Array, Tensor, is_traced, namespace, pad_rows, padded_size, pytree
from hybridvar.geometry import Points, Space
from hybridvar.geometry.regridding import carried_over
from hybridvar.observations.batch import Observations

_MANY = 8192  # elements read in all, beyond which those that reports share are evaluated once

ByElement = Callable[[Array], Array]  # from flat indices of any shape to a number for each


@pytree
class Operator:
    """An Operator gives each of p observations as a weighted sum of some elements of the state."""

    _index: Tensor  # (p, stencil), into the flattened state
    _weight: Tensor

    @classmethod
    def of(cls, index: Tensor, weight: Tensor) -> "Operator":
        """Return the operator whose rows are sums over these flat indices with these weights, both (p, stencil)."""
        return cls(index, weight)

    def __len__(self) -> int:
        return len(self._index)

    @property
    def size(self) -> int:
        """Return the number of weights that are held."""
        return self._weight.size

    def __call__(self, states: Tensor) -> Tensor:
        """Apply the operator to states (…, fields, ny, nx), which gives values (…, p)."""
        values = states.reshape(*states.shape[:-3], -1)[..., self._index]
        return namespace(states).einsum("...ps,ps->...p", values, self._weight)

    def adjoint(self, values: Array, size: int) -> Array:
        """Return Hᵀ times values (p,), as a flat state of this size, whatever the observations' times."""
        return self.matrix(size).T @ values

    def __getitem__(self, rows: Array) -> "Operator":
        """Return the operator of some observations."""
        weight = self._weight[rows]
        is_first = np.arange(weight.shape[1]) == 0  # always kept, so that a stencil is never empty
        needed = weight.any(axis=0) | is_first
        return Operator(self._index[rows][:, needed], weight[:, needed])

    def padded(self, count: int) -> "Operator":
        """Return the operator with rows of zeros added up to `count`, and every array in one of a few sizes."""
        return Operator(pad_rows(self._index, count), pad_rows(self._weight, count))

    def elements(self) -> Array:
        """Return the elements that have a weight, ascending."""
        return np.unique(self._index[self._weight != 0])

    def magnitudes(self, values_at: ByElement, power: int = 1) -> Array:
        """Return Σ_j |H_ij|^power v_j for each row i, where `values_at` gives v."""
        return np.sum(np.abs(self._weight) ** power * values_at(self._index), axis=1)

    def mean(self, values_at: ByElement, power: int = 1) -> Array:
        """Return the mean of some values over the elements that each row reads, weighted by |H|^power, or else 0."""
        total = self.magnitudes(np.ones_like, power)
        return self.magnitudes(values_at, power) / np.maximum(total, np.finfo(float).tiny)

    def strongest(self) -> Array:
        """Return the element to which each row is most sensitive."""
        return self._index[np.arange(len(self)), np.abs(self._weight).argmax(axis=1)]

    def stencils(self) -> tuple[Array, Array]:
        """Return the flat indices and the weights, both (p, width). They are as wide as the widest row, so take few."""
        return self._index, self._weight

    def matrix(self, size: int) -> csr_array:
        """Return the operator as a sparse matrix (p, size) on one flat state, whatever the observations' times."""
        count, width = self._index.shape
        rows = np.repeat(np.arange(count), width)
        columns = self._index.ravel() % size
        return csr_array((self._weight.ravel(), (rows, columns)), shape=(count, size))

    def on_fields(self, space: Space) -> csr_array:
        """Return the weight that each row gives each field in all, as a sparse matrix (p, fields)."""
        return self.renumbered(space.field_of).matrix(space.shape[0])

    def renumbered(self, number: ByElement) -> "Operator":
        """Return the operator for a state whose elements are in other places, to which `number` maps their indices.

        An element that has no weight goes to the first place.
        """
        return Operator(number(self._index) * (self._weight != 0), self._weight)

    def at_one_time(self, space: Space) -> "Operator":
        """Return the operator on a single state, whatever the times of the observations."""
        return Operator(self._index % space.size, self._weight)

    def on_members(self, space: Space) -> "Operator":
        """Return H I, which takes perturbations on the ensemble's grid. I interpolates them to the state's."""
        if space.coarse is None:
            return self
        enough_fields = self._index.max(initial=0) + 1
        field, y, x = np.unravel_index(self._index, (enough_fields, *space.grid.shape))
        coarse_fields, coarse_points, coarse_weight = space.coarse.to_fine.stencil(field, y, x)
        index = coarse_fields * space.coarse.space.grid.size + coarse_points
        weight = coarse_weight * self._weight[..., None]
        shape = len(index), np.prod(index.shape[1:])
        return Operator(index.reshape(shape), weight.reshape(shape))

    def at_points(self, space: Space) -> tuple[Points, Callable[[Tensor], Tensor]]:
        """Return the points that H reads, and a pytree that applies H to the values (points,) there, in JAX.

        Among many points, each distinct one is listed once, and row by row, so that memory is read in order.
        """
        if is_traced(self._index):
            return Points(*jnp.unravel_index(self._index.ravel(), space.shape)), Partial(_summed, self._weight, None)
        index = np.asarray(self._index).ravel()
        points = space.points(index)
        if index.size <= _MANY:
            return points, Partial(_summed, self._weight, None)
        fields, _, nx = space.shape
        row_by_row = (points.y.astype(np.int64) * fields + points.field) * nx + points.x
        _, first, place = np.unique(row_by_row, return_index=True, return_inverse=True)
        distinct = pad_rows(index[first], padded_size(len(first)))
        return space.points(distinct), Partial(_summed, self._weight, place.astype(np.int32))


def _summed(weight: Tensor, place: Tensor | None, values: Tensor) -> Tensor:
    """Return each row's weighted sum of the values, which are its stencil's unless `place` says where those are."""
    weighted = weight * (values if place is None else values[place]).reshape(weight.shape)
    if weighted.dtype == np.float32:
        # In a batch of single precision, XLA (jaxlib 0.10) gives wrong values if a plain sum meets its own adjoint.
        return weighted @ jnp.ones(weight.shape[1], np.float32)
    return weighted.sum(axis=1)


def among_members(space: Space, observations: Observations) -> Observations:
    """Return the observations with their positions on the ensemble's grid, which may be coarser than the state's."""
    if space.coarse is None:
        return observations
    y, x, _ = carried_over(space.grid, space.coarse.space.grid, observations.y, observations.x)
    return replace(observations, y=y, x=x)
