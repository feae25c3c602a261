"""Apply a linear H, which takes a state to the observations. An element is one value of the flat state.

Rows of like width share a Block, so that the memory and the time of H go with the sum of the rows' widths.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from scipy.sparse import csr_array, vstack

from hybridvar.arrays import Array, Tensor, distinct, is_traced, namespace, pad_rows, padded_size, pytree
from hybridvar.geometry import Points, Space
from hybridvar.geometry.regridding import carried_over
from hybridvar.observations.batch import Observations
from hybridvar.observations.stencils import Block, ByElement, StencilInterpolation, from_members, picked

_MANY = 8192  # elements read in all, beyond which those that reports share are evaluated once
_FEW_WEIGHTS = 8192  # up to which the rows are padded to one width, so that fewer shapes are compiled
_WORTH_SPLITTING = 2 / 3  # the share of its size to which stencils must shrink, if narrow rows go apart from wide ones
_NO_OUTPUT = -1  # the place of a row that is 0


class Piece(NamedTuple):
    """A Piece says which rows of an operator are which outputs of a block."""

    rows: Array
    block: Block
    outputs: Array


def _block_of(index: Tensor, weight: Tensor) -> Block:
    """Return the block whose outputs are sums over these flat indices with these weights, both (rows, stencil)."""
    return Block(StencilInterpolation(index[:, None], weight[:, None]))


def _by_width(rows: Array, index: Array, weight: Array) -> Iterator[Piece]:
    """Yield these rows in pieces of like width, which is the number of weights that are not 0."""
    widths = np.count_nonzero(weight, axis=1)
    widest = widths.max(initial=1)
    limits = np.append(1 << np.arange(int(widest - 1).bit_length()), widest)
    sizes = [np.where(widths <= limit, limit, widest).sum() for limit in limits]
    if weight.size <= _FEW_WEIGHTS or min(sizes) > _WORTH_SPLITTING * weight.size:
        yield Piece(rows, _block_of(index, weight), np.arange(len(rows)))
        return
    limit = limits[np.argmin(sizes)]
    for is_chosen, width in (widths <= limit, limit), (widths > limit, widest):
        chosen = np.flatnonzero(is_chosen)[:, None]
        weights_first = np.argsort(weight[is_chosen] == 0, axis=1, kind="stable")[:, :width]
        yield from _by_width(rows[is_chosen], index[chosen, weights_first], weight[chosen, weights_first])


@pytree
class Operator:
    """An Operator gives each of p observations as a weighted sum of some elements of the state.

    JAX may trace one that it only applies, or asks for `at_points`. The other methods are for NumPy arrays.
    """

    _blocks: tuple[Block, ...]
    _place: Tensor | None = None  # of each row among the blocks' outputs. Without it, one block's are the rows.

    @classmethod
    def of(cls, index: Tensor, weight: Tensor) -> "Operator":
        """Return the operator whose rows are sums over these flat indices with these weights, both (p, stencil)."""
        if namespace(index, weight) is not np or weight.size <= _FEW_WEIGHTS:
            return cls((_block_of(index, weight),))
        return cls.of_pieces(len(index), _by_width(np.arange(len(index)), index, weight))

    @classmethod
    def of_pieces(cls, count: int, pieces: Iterable[Piece]) -> "Operator":
        """Return the operator with so many rows, of which any that is in no piece is 0."""
        blocks: list[Block] = []
        place = np.full(count, _NO_OUTPUT)
        for rows, block, outputs in pieces:
            if len(rows):
                place[rows] = sum(map(len, blocks)) + outputs
                blocks.append(block)
        if not blocks:
            return cls((_block_of(np.zeros((0, 1), int), np.zeros((0, 1))),), place)
        is_plain = len(blocks) == 1 and blocks[0].slopes is None and np.array_equal(place, np.arange(len(blocks[0])))
        return cls(tuple(blocks), None if is_plain else place)

    def pieces(self) -> Iterator[Piece]:
        """Yield each block that serves any rows, with those rows."""
        place = np.arange(len(self)) if self._place is None else self._place
        first = 0
        for block in self._blocks:
            rows = np.flatnonzero((place >= first) & (place < first + len(block)))
            if len(rows):
                yield Piece(rows, block, place[rows] - first)
            first += len(block)

    def __len__(self) -> int:
        return len(self._blocks[0] if self._place is None else self._place)

    @property
    def size(self) -> int:
        """Return the number of values that one application goes through."""
        return sum(block.size for block in self._blocks)

    def _batches(self) -> Iterator[Block]:
        """Yield blocks of a moderate size, whose outputs end to end are those of the operator's blocks."""
        for block in self._blocks:
            yield from block.batches()

    def _in_rows(self, outputs: list[Tensor]) -> Tensor:
        """Return the values of the rows (…, p), from the outputs of the blocks or of their batches."""
        if self._place is None:
            return outputs[0]
        library = namespace(*outputs, self._place)
        zero = library.zeros((*outputs[0].shape[:-1], 1), outputs[0].dtype)
        return library.concatenate([*outputs, zero], axis=-1)[..., self._place]

    def __call__(self, states: Tensor) -> Tensor:
        """Apply the operator to states (…, fields, ny, nx), which gives values (…, p)."""
        return self._of_flat(states.reshape(*states.shape[:-3], -1))

    def _of_flat(self, states: Tensor) -> Tensor:
        """Apply the operator to flat states (…, elements)."""
        return self._in_rows([batch(picked(states, batch.elements)) for batch in self._batches()])

    def _of_values(self, values: Tensor) -> Tensor:
        """Apply the operator to the values of its blocks' elements, which lie end to end."""
        by_block = zip(self._blocks, self._by_block(values), strict=True)
        return self._in_rows([block(block_values) for block, block_values in by_block])

    def _by_block(self, values: Tensor) -> list[Tensor]:
        """Split a vector into an array for each block, in the shape of its elements."""
        ends = np.cumsum([block.elements.size for block in self._blocks])
        by_block = zip(self._blocks, ends, strict=True)
        return [values[end - block.elements.size : end].reshape(block.elements.shape) for block, end in by_block]

    def adjoint(self, values: Array, size: int) -> Array:
        """Return Hᵀ times values (p,), as a flat state of this size, whatever the observations' times."""
        total = np.zeros(size)
        for rows, block, outputs in self.pieces():
            by_output = np.bincount(outputs, values[rows], len(block))
            for batch in block.batches():
                batch.add_adjoint(by_output[: len(batch)], total)
                by_output = by_output[len(batch) :]
        return total

    def __getitem__(self, rows: Array) -> "Operator":
        """Return the operator of some observations."""
        if self._place is None:
            return Operator((Block(self._blocks[0].interpolation[rows].spelt_out().trimmed()),))
        chosen = replace(self, _place=self._place[rows])
        pieces = (Piece(piece.rows, *piece.block.subset(piece.outputs)) for piece in chosen.pieces())
        return Operator.of_pieces(len(chosen), pieces)

    def padded(self, count: int) -> "Operator":
        """Return the operator with rows of zeros added up to `count`, and every array in one of a few sizes."""
        if self._place is None:
            return Operator((Block(self._blocks[0].interpolation.padded(count)),))
        if not self.size or count * max(block.width for block in self._blocks) <= _FEW_WEIGHTS:
            return Operator((_block_of(*self.stencils()),)).padded(count)
        return Operator.of_pieces(count, (piece._replace(block=piece.block.padded()) for piece in self.pieces()))

    def elements(self) -> Array:
        """Return the elements that have a weight, ascending."""
        return distinct(np.concatenate([block.elements[block.has_weight()] for block in self._blocks]))

    def magnitudes(self, values_at: ByElement, power: int = 1) -> Array:
        """Return Σ_j |H_ij|^power v_j for each row i, where `values_at` gives v."""
        return self._in_rows([batch.magnitudes(power)(values_at(batch.elements)) for batch in self._batches()])

    def mean(self, values_at: ByElement, power: int = 1) -> Array:
        """Return the mean of some values over the elements that each row reads, weighted by |H|^power, or else 0."""
        total = self.magnitudes(np.ones_like, power)
        return self.magnitudes(values_at, power) / np.maximum(total, np.finfo(float).tiny)

    def strongest(self) -> Array:
        """Return the element to which each row is most sensitive."""
        return self._in_rows([batch.strongest() for batch in self._batches()])

    def stencils(self) -> tuple[Array, Array]:
        """Return the flat indices and the weights, both (p, width). They are as wide as the widest row, so take few."""
        if self._place is None:
            stencils = self._blocks[0].interpolation
            return stencils.elements[:, 0], stencils.weight[:, 0]
        shape = len(self), max(block.width for block in self._blocks)
        index = np.zeros(shape, int)
        weight = np.zeros(shape)
        for rows, block, outputs in self.pieces():
            index[rows, : block.width], weight[rows, : block.width] = block.stencils(outputs)
        return index, weight

    def matrix(self, size: int) -> csr_array:
        """Return the operator as a sparse matrix (p, size) on one flat state, whatever the observations' times."""
        matrices = []
        for batch in self._batches():
            outputs = np.arange(len(batch))
            index, weight = batch.stencils(outputs)
            positions = outputs.repeat(batch.width), index.ravel() % size
            matrices.append(csr_array((weight.ravel(), positions), shape=(len(batch), size)))
        if self._place is None:
            return matrices[0]
        return vstack([*matrices, csr_array((1, size))], format="csr")[self._place]

    def on_fields(self, space: Space) -> csr_array:
        """Return the weight that each row gives each field in all, as a sparse matrix (p, fields)."""
        return self.renumbered(space.field_of).matrix(space.shape[0])

    def renumbered(self, number: ByElement) -> "Operator":
        """Return the operator for a state whose elements are in other places, to which `number` maps their indices.

        An element that has no weight goes to the first place.
        """
        return replace(self, _blocks=tuple(block.renumbered(number) for block in self._blocks))

    def at_one_time(self, space: Space) -> "Operator":
        """Return the operator on a single state, whatever the times of the observations."""
        return replace(self, _blocks=tuple(block.reading(block.elements % space.size) for block in self._blocks))

    def on_members(self, space: Space) -> "Operator":
        """Return H I, which takes perturbations on the ensemble's grid. I interpolates them to the state's."""
        if space.coarse is None:
            return self
        blocks = (Block(from_members(block.interpolation, space), block.slopes) for block in self._blocks)
        return replace(self, _blocks=tuple(blocks))

    def at_points(self, space: Space) -> tuple[Points, Callable[[Tensor], Tensor]]:
        """Return the points that H reads, and a pytree that applies H to the values (points,) there, in JAX.

        Among many points, each distinct one is listed once, and row by row, so that memory is read in order.
        """
        elements = [block.elements.ravel() for block in self._blocks]
        if is_traced(*elements):
            points = Points(*jnp.unravel_index(jnp.concatenate(elements), space.shape))
            return points, Partial(Operator._of_values, self)
        if sum(map(len, elements)) <= _MANY:
            return space.points(np.concatenate(elements)), Partial(Operator._of_values, self)
        listed, place = _distinct_by_row(space, np.concatenate(elements))
        blocks = tuple(map(Block.reading, self._blocks, self._by_block(place)))
        points = space.points(pad_rows(listed, padded_size(len(listed))))
        return points, Partial(Operator._of_flat, replace(self, _blocks=blocks))


def _distinct_by_row(space: Space, elements: Array) -> tuple[Array, Array]:
    """Return the distinct ones of some elements, in the order of the grid's rows, and the place of each among those."""
    points = space.points(elements)
    fields, _, nx = space.shape
    row_by_row = (points.y.astype(np.int64) * fields + points.field) * nx + points.x
    _, first, place = np.unique(row_by_row, return_index=True, return_inverse=True)
    return elements[first], place.astype(np.int32)


def among_members(space: Space, observations: Observations) -> Observations:
    """Return the observations with their positions on the ensemble's grid, which may be coarser than the state's."""
    if space.coarse is None:
        return observations
    y, x, _ = carried_over(space.grid, space.coarse.space.grid, observations.y, observations.x)
    return replace(observations, y=y, x=x)
