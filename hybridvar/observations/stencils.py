"""Hold the arrays of which H is made, in NumPy or JAX.

An interpolation takes the state to the inputs of some footprints. A footprint is a place whose inputs serve one
report or several. A Block adds the slopes that take those inputs on to the reports. An element is one value of the
flat state.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from hybridvar.arrays import Array, Tensor, namespace, pad_rows, padded_count, pytree, shareable_zeros
from hybridvar.geometry import Space

_BATCH = 1 << 20  # slopes that NumPy works on at a time
_LARGE = 1 << 25  # slopes, beyond which they are held in single precision, and shared with subsets of their rows
_INTERPOLATION_COST = 4  # rows of slopes that cost as much as one more interpolation to their inputs

ByElement = Callable[[Array], Array]  # from flat indices of any shape to a number for each


def picked(flat_states: Tensor, elements: Tensor) -> Tensor:
    """Return the values of some elements in flat states (…, elements). In NumPy, `take` is quicker than an index."""
    if namespace(flat_states, elements) is np and flat_states.flags.c_contiguous:  # or `take` would copy them
        return flat_states.take(elements, axis=-1)
    return flat_states[..., elements]


def _dot(first: Tensor, second: Tensor) -> Tensor:
    """Return the sum over the last axis of the product of two arrays, which broadcast."""
    if namespace(first, second) is np:
        return np.einsum("...i,...i->...", first, second)
    product = first * second
    if product.dtype == np.float32:
        # In a batch of single precision, XLA (jaxlib 0.10) gives wrong values if a plain sum meets its own adjoint.
        return product @ jnp.ones(product.shape[-1], np.float32)
    return product.sum(axis=-1)


def _times_slopes(inputs: Tensor, slopes: Tensor) -> Tensor:
    """Multiply the inputs (…, footprints, inputs) of each footprint by its matrix of slopes.

    JAX takes many footprints one at a time. Together, the product and its adjoint would each hold a double-precision
    array of the size of the slopes, and take eight times as long.
    """
    if namespace(inputs, slopes) is np or slopes.size <= _BATCH or slopes.shape[1] == 1:
        return _dot(inputs[..., None, :], slopes)

    @jax.checkpoint
    def at_footprint(footprint: tuple[Tensor, Tensor]) -> Tensor:
        footprint_inputs, footprint_slopes = footprint
        return footprint_inputs @ footprint_slopes.T

    outputs = jax.lax.map(at_footprint, (jnp.moveaxis(inputs, -2, 0), slopes))
    return jnp.moveaxis(outputs, 0, -2)


@pytree
class StencilInterpolation:
    """A StencilInterpolation takes each input of each footprint from elements of its own."""

    elements: Tensor  # (footprints, inputs, stencil)
    weight: Tensor

    def __len__(self) -> int:
        return len(self.weight)

    @property
    def inputs(self) -> int:
        """Return the number of inputs of one footprint."""
        return self.weight.shape[1]

    @property
    def size(self) -> int:
        """Return the number of weights."""
        return self.weight.size

    def __call__(self, values: Tensor) -> Tensor:
        """Return the inputs (…, footprints, inputs) from the values of `elements`."""
        return _dot(values, self.weight)

    def __getitem__(self, footprints: Array | slice) -> "StencilInterpolation":
        """Return the interpolation to some of the footprints."""
        return StencilInterpolation(self.elements[footprints], self.weight[footprints])

    def has_weight(self, is_needed: Array) -> Array:
        """Return which of `elements` count towards the inputs that are needed, which are (footprints, inputs)."""
        return (self.weight != 0) & is_needed[:, :, None]

    def padded(self, count: int) -> "StencilInterpolation":
        """Add footprints without any weight, up to this count."""
        return StencilInterpolation(pad_rows(self.elements, count), pad_rows(self.weight, count))

    def spelt_out(self) -> "StencilInterpolation":
        """Return the stencil of every input, which these already are."""
        return self

    def trimmed(self) -> "StencilInterpolation":
        """Return the stencils without the places that none of them uses. The first place always stays."""
        is_used = self.weight.any(axis=(0, 1))
        is_used[0] = True
        return StencilInterpolation(self.elements[..., is_used], self.weight[..., is_used])


@pytree
class ColumnInterpolation:
    """A ColumnInterpolation takes whole columns of the state, with the same weights on every level.

    Each column is held once, however many footprints lie around it.
    """

    elements: Tensor  # (columns, inputs)
    column: Tensor  # (footprints, corners): which of those lies at each corner
    weight: Tensor

    @classmethod
    def of(cls, first_elements: Array, weight: Array, offsets: Array) -> "ColumnInterpolation":
        """Return the columns that start at `first_elements` (footprints, corners), and go on by these offsets."""
        heaviest = np.take_along_axis(first_elements, weight.argmax(axis=1)[:, None], axis=1)
        distinct, column = np.unique(np.where(weight != 0, first_elements, heaviest), return_inverse=True)
        return cls(distinct[:, None] + offsets, column.reshape(weight.shape), weight)

    def __len__(self) -> int:
        return len(self.weight)

    @property
    def inputs(self) -> int:
        """Return the number of inputs of one footprint."""
        return self.elements.shape[1]

    @property
    def size(self) -> int:
        """Return the number of weights and of elements."""
        return self.weight.size + self.elements.size

    def __call__(self, values: Tensor) -> Tensor:
        """Return the inputs (…, footprints, inputs) from the values of `elements`."""
        corners = range(self.weight.shape[1])
        return sum(values[..., self.column[:, corner], :] * self.weight[:, corner, None] for corner in corners)

    def __getitem__(self, footprints: Array | slice) -> "ColumnInterpolation":
        """Return the interpolation to some of the footprints, with only the columns around those."""
        weight = self.weight[footprints]
        kept, column = np.unique(self.column[footprints], return_inverse=True)
        return ColumnInterpolation(self.elements[kept], column.reshape(weight.shape), weight)

    def has_weight(self, is_needed: Array) -> Array:
        """Return which of `elements` count: those of a column with a weight, for an input that any footprint needs."""
        is_read = np.zeros(len(self.elements), bool)
        is_read[self.column[self.weight != 0]] = True
        return is_read[:, None] & is_needed.any(axis=0)

    def padded(self, count: int) -> "ColumnInterpolation":
        """Add footprints without any weight, up to this count, and columns up to one of a few sizes."""
        elements = pad_rows(self.elements, padded_count(len(self.elements)))
        return ColumnInterpolation(elements, pad_rows(self.column, count), pad_rows(self.weight, count))

    def spelt_out(self) -> StencilInterpolation:
        """Return the stencil of every input."""
        elements = self.elements[self.column].swapaxes(1, 2)
        return StencilInterpolation(elements, np.broadcast_to(self.weight[:, None], elements.shape))


Interpolation = StencilInterpolation | ColumnInterpolation


def from_members(interpolation: Interpolation, space: Space) -> Interpolation:
    """Return the interpolation from the ensemble's grid, by way of the state's."""
    if space.coarse is None:
        return interpolation
    fine = interpolation.spelt_out()
    field, point = np.divmod(fine.elements, space.grid.size)
    y, x = np.divmod(point, space.grid.shape[1])
    coarse_fields, coarse_points, coarse_weight = space.coarse.to_fine.stencil(field, y, x)
    elements = coarse_fields * space.coarse.space.grid.size + coarse_points
    weight = coarse_weight * fine.weight[..., None]
    shape = len(fine), fine.inputs, np.prod(weight.shape[2:])
    return StencilInterpolation(elements.reshape(shape), weight.reshape(shape))


def _bundles(footprint: Array) -> tuple[Array, int, Array]:
    """Arrange rows in bundles of one length, each from one footprint. A footprint with more rows fills several.

    The length is the one that costs least, so a few footprints with many rows do not lengthen the others.
    Return the footprint of each bundle, the length, and the place of each row in the bundles end to end.
    """
    order = np.argsort(footprint, kind="stable")
    distinct, first_row, row_counts = np.unique(footprint[order], return_index=True, return_counts=True)
    counts, footprints_with_count = np.unique(row_counts, return_counts=True)
    costs = [footprints_with_count @ np.ceil(counts / length) * (length + _INTERPOLATION_COST) for length in counts]
    length = int(counts[np.argmin(costs)])
    bundle_counts = -(-row_counts // length)  # rounded up
    first_place = length * (np.cumsum(bundle_counts) - bundle_counts)
    place = np.empty(len(footprint), int)
    place[order] = np.arange(len(footprint)) + np.repeat(first_place - first_row, row_counts)
    return np.repeat(distinct, bundle_counts), length, place


@pytree
class Block:
    """A Block is a linear map from the state to some outputs, of which each footprint has the same number."""

    interpolation: Interpolation
    slopes: Tensor | None = None  # (footprints, outputs of each, inputs). Without them, the one input is the output.

    @classmethod
    def blank(cls, interpolation: Interpolation, footprint: Array) -> tuple["Block", Array]:
        """Return a Block with slopes of 0 for rows in these footprints, and the output that stands for each row.

        It is already padded and aligned, so that XLA can take the slopes without a copy.
        """
        footprints, length, output = _bundles(footprint)
        shape = padded_count(len(footprints)), length, interpolation.inputs
        slopes = shareable_zeros(shape, np.float32 if np.prod(shape) > _LARGE else np.float64)
        return cls(interpolation[footprints].padded(len(slopes)), slopes), output

    @property
    def per_footprint(self) -> int:
        """Return the number of outputs of one footprint."""
        return 1 if self.slopes is None else self.slopes.shape[1]

    def __len__(self) -> int:
        return len(self.interpolation) * self.per_footprint

    @property
    def size(self) -> int:
        """Return the number of values that one application goes through."""
        return self.interpolation.size + (0 if self.slopes is None else self.slopes.size)

    @property
    def width(self) -> int:
        """Return the length of one output's stencil, if that is spelt out."""
        return self.interpolation.inputs * self.interpolation.weight.shape[-1]

    @property
    def elements(self) -> Tensor:
        """Return the flat indices whose values the block takes, in the shape in which it takes them."""
        return self.interpolation.elements

    @property
    def slopes_by_output(self) -> Array:
        """Return the slopes as (outputs, inputs), and as a view if there are any."""
        return np.ones((len(self), 1)) if self.slopes is None else self.slopes.reshape(-1, self.interpolation.inputs)

    def __call__(self, values: Tensor) -> Tensor:
        """Return the outputs (…, outputs) from the values of `elements`."""
        inputs = self.interpolation(values)
        outputs = inputs if self.slopes is None else _times_slopes(inputs, self.slopes)
        return outputs.reshape(*outputs.shape[:-2], len(self))

    def batches(self) -> Iterator["Block"]:
        """Yield the block a few footprints at a time, so that NumPy needs no large temporary arrays."""
        if not isinstance(self.slopes, np.ndarray) or self.slopes.size <= _BATCH:
            yield self
            return
        step = max(_BATCH // self.slopes[0].size, 1)
        for first in range(0, len(self.slopes), step):
            footprints = slice(first, first + step)
            yield Block(self.interpolation[footprints], self.slopes[footprints])

    def subset(self, outputs: Array) -> tuple["Block", Array]:
        """Return a Block that has these outputs, and where they are in it.

        A large one serves as it is for most of its outputs, unless a slope is NaN, which its adjoint would spread.
        """
        if self.slopes is None:
            return Block(self.interpolation[outputs].spelt_out().trimmed()), np.arange(len(outputs))
        if self.slopes.size > _LARGE and len(outputs) > len(self) / 2 and np.isfinite(self.slopes.sum()):
            return self, outputs
        block, new_outputs = Block.blank(self.interpolation, outputs // self.per_footprint)
        step = max(_BATCH // self.interpolation.inputs, 1)
        for first in range(0, len(outputs), step):
            rows = slice(first, first + step)
            block.slopes_by_output[new_outputs[rows]] = self.slopes_by_output[outputs[rows]]
        return block, new_outputs

    def padded(self) -> "Block":
        """Add outputs of 0, so that every array has one of a few sizes."""
        count = padded_count(len(self.interpolation))
        slopes = self.slopes if self.slopes is None or len(self.slopes) == count else pad_rows(self.slopes, count)
        return Block(self.interpolation.padded(count), slopes)

    def has_weight(self) -> Array:
        """Return which of `elements` the outputs depend on."""
        is_needed = np.ones((1, 1), bool) if self.slopes is None else self.slopes.any(axis=1)
        return self.interpolation.has_weight(is_needed)

    def reading(self, elements: Array) -> "Block":
        """Return the block that takes these elements in place of its own."""
        return replace(self, interpolation=replace(self.interpolation, elements=elements))

    def renumbered(self, number: ByElement) -> "Block":
        """Return the block that takes the elements to which `number` maps its own, or 0 for one without a weight."""
        return self.reading(number(self.elements) * self.has_weight())

    def magnitudes(self, power: int) -> "Block":
        """Return the block with the size of each weight, to this power."""
        interpolation = replace(self.interpolation, weight=np.abs(self.interpolation.weight) ** power)
        return Block(interpolation, None if self.slopes is None else np.abs(self.slopes) ** power)

    def strongest(self) -> Array:
        """Return the element to which each output is most sensitive."""
        stencils = self.interpolation.spelt_out()
        weight = np.abs(stencils.weight)
        nearest = np.take_along_axis(stencils.elements, weight.argmax(axis=2)[:, :, None], axis=2)[:, :, 0]
        if self.slopes is None:
            return nearest.ravel()
        strongest_input = np.argmax(np.abs(self.slopes) * weight.max(axis=2)[:, None], axis=2)
        return np.take_along_axis(nearest, strongest_input, axis=1).ravel()

    def stencils(self, outputs: Array) -> tuple[Array, Array]:
        """Return the flat indices and the weights of these outputs, both (outputs, width)."""
        stencils = self.interpolation[outputs // self.per_footprint].spelt_out()
        weight = self.slopes_by_output[outputs, :, None] * stencils.weight
        return stencils.elements.reshape(-1, self.width), weight.reshape(-1, self.width)

    def add_adjoint(self, by_output: Array, total: Array) -> None:
        """Add the adjoint of values (outputs,) to a flat state, in place, whatever the times of the elements."""
        by_input = by_output.reshape(-1, self.per_footprint)
        if self.slopes is not None:
            by_input = np.einsum("fo,foi->fi", by_input, self.slopes)
        stencils = self.interpolation.spelt_out()
        np.add.at(total, (stencils.elements % len(total)).ravel(), (by_input[:, :, None] * stencils.weight).ravel())
