"""This module holds the transforms under which a skewed amount x, such as rain, is analysed.

Box and Cox's z = (x^λ − 1)/λ is held as its excess over z(0). That changes no analysis, and keeps dry ground at 0.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hybridvar.arrays import Array, Tensor, namespace
from hybridvar.errors import InputError
from hybridvar.quantities.row import Quantity

_ROUNDING = 1e-13  # of sums of transformed values, within which one counts as 0
_TINY = 1e-300
_NOISE_IN_OFFSETS = 10  # the furthest below 0 that packing or numerical noise takes a field
_NOISE_OF_LARGEST = 0.1  # the same as a share of its largest value, if the table has no offset for it
_LEAST_NOISE = 1e-9


@dataclass(frozen=True)
class BoxCox:
    """A BoxCox takes x to x^λ / λ or, for λ = 0, to ln(1 + x / offset). Its methods serve NumPy and JAX alike.

    Without an offset the logarithm is ln x, which has no value at 0.
    """

    power: float  # λ
    offset: float | None = None  # in the units of x: an amount that is barely measurable

    def of_quantity(self, row: Quantity | None, units: str) -> "BoxCox":
        """Return the transform with the table's offset in these units, unless it has an offset already."""
        units = units or (row.units if row else "")
        if self.offset is not None or row is None or row.log_offset is None or not row.is_measured_in(units):
            return self
        scale, _ = row.conversion(row.units, units)
        return replace(self, offset=row.log_offset * scale)

    @property
    def takes_zero(self) -> bool:
        """Return whether x may be 0, which is then transformed to 0."""
        return bool(self.power or self.offset)

    def units_of(self, units: str) -> str:
        """Return a label for the units of the transformed values, which tells every two transforms apart."""
        if self.power:
            return f"({units or 1})^{self.power:g}"
        return f"ln(1 + x / {f'{self.offset:g} {units}'.strip()})" if self.offset else f"ln({units or 1})"

    def forward(self, amount: Tensor) -> Tensor:
        """Transform amounts. A negative one counts as 0."""
        library = namespace(amount)
        positive = library.maximum(amount, _TINY)  # so that the derivative stays finite
        if self.power:
            return library.where(amount <= 0, 0, positive**self.power / self.power)
        if self.offset:
            return library.log1p(library.where(amount < 0, 0, amount) / self.offset)
        return library.log(positive)

    def inverse(self, value: Tensor) -> Tensor:
        """Transform values back to amounts. Any value below that of 0 gives 0."""
        library = namespace(value)
        if not self.takes_zero:
            return library.exp(value)
        positive = library.maximum(value, _ROUNDING)
        amount = (self.power * positive) ** (1 / self.power) if self.power else self.offset * library.expm1(positive)
        return library.where(value <= _ROUNDING, 0, amount)

    def slope(self, value: Array) -> Array:
        """Return the derivative of `inverse`, taken from above where the amount is just 0."""
        amount = self.inverse(value)
        slope = amount ** (1 - self.power) if self.power else amount + (self.offset or 0)
        return np.where(self.takes_zero & (value < 0), 0, slope)

    def error(self, amount: Array, error: Array) -> Array:
        """Transform the error of an amount, as half the distance between z(x + error) and z(max(x − error, 0)).

        For ln x, which has no value at 0, the lower end is at least x² / (x + error).
        """
        upper = amount + error
        lower = amount - error
        if not self.takes_zero:
            lower = np.where(lower > 0, lower, amount**2 / np.where(upper > 0, upper, np.nan))
        return (self.forward(upper) - self.forward(lower)) / 2

    def original_error(self, value: Array, error: Array) -> Array:
        """Transform an error back, as half the distance between the amounts one error above and below a value."""
        return (self.inverse(value + error) - self.inverse(value - error)) / 2

    def admits(self, amount: Array) -> Array:
        """Return which reports can be transformed. A missing value is left to the other checks."""
        return ~(amount < 0) if self.takes_zero else ~(amount <= 0)

    def require_amounts(self, name: str, amounts: Array) -> None:
        """Refuse a field that is too far below 0 for that to be noise. Missing values are NaN."""
        lowest = np.fmin.reduce(amounts, axis=None, initial=np.inf)
        if not self.takes_zero and lowest <= 0:
            raise InputError(
                f"transform.{name}: '{name}' falls to {lowest:.3g}, which has no logarithm. Give an offset, or a "
                "box_cox above 0."
            )
        largest = np.fmax.reduce(amounts, axis=None, initial=0)
        noise = _NOISE_IN_OFFSETS * self.offset if self.offset else _NOISE_OF_LARGEST * largest + _LEAST_NOISE
        if lowest < -noise:
            raise InputError(
                f"transform.{name}: '{name}' falls to {lowest:.3g}, and a transform is for amounts that are never "
                "negative. If that value stands for a gap, make it NaN or set _FillValue."
            )


@dataclass(frozen=True, eq=False)
class Transforms:
    """Transforms give each place along one axis of an array its transform, or none. They are false if none has one.

    The places repeat along a longer axis, as the fields do through a window. Without any transform, each method
    returns the very array that it is given.
    """

    kinds: tuple[BoxCox, ...] = ()
    kind: Array | None = None  # of each place, as an index into `kinds`; −1 for none
    axis: int = -1

    @classmethod
    def of(cls, transforms: Iterable[BoxCox | None], axis: int = -1) -> "Transforms":
        """Return the transforms of the places along an axis, which is counted from the last."""
        transforms = list(transforms)
        kinds = tuple(dict.fromkeys(filter(None, transforms)))
        return cls(kinds, np.array([kinds.index(entry) if entry else -1 for entry in transforms], int), axis)

    def __bool__(self) -> bool:
        return bool(self.kinds)

    @property
    def places(self) -> list[int]:
        """Return the places that have a transform."""
        return [] if self.kind is None else np.flatnonzero(self.kind >= 0).tolist()

    def at(self, places: Array | list[int], axis: int = -1) -> "Transforms":
        """Return the transforms of an axis that has these places."""
        return Transforms(self.kinds, self.kind[places], axis) if self and self.kind is not None else NO_TRANSFORMS

    def _applied(self, method: Callable[..., Tensor], untransformed: Tensor, *arguments: Tensor) -> Tensor:
        """Return `untransformed`, but with a method of `BoxCox` applied to the arguments where there is a transform."""
        if not self or self.kind is None:
            return untransformed
        is_numpy = namespace(untransformed) is np
        result: Tensor = np.array(untransformed, float) if is_numpy else untransformed
        kind = np.resize(self.kind, result.shape[self.axis])
        for number, transform in enumerate(self.kinds):
            index: Any = (..., np.flatnonzero(kind == number), *[slice(None)] * (-1 - self.axis))
            values = method(transform, *(argument[index] for argument in arguments))
            if is_numpy:
                result[index] = values
            else:
                result = result.at[index].set(values)
        return result

    def forward(self, amounts: Tensor) -> Tensor:
        """Transform amounts."""
        return self._applied(BoxCox.forward, amounts, amounts)

    def inverse(self, values: Tensor) -> Tensor:
        """Transform values back to the original units."""
        return self._applied(BoxCox.inverse, values, values)

    def slope(self, values: Array) -> Array:
        """Return the derivative of `inverse`."""
        return self._applied(BoxCox.slope, np.broadcast_to(1.0, values.shape), values)

    def error(self, amounts: Array, errors: Array) -> Array:
        """Transform the errors of amounts."""
        return self._applied(BoxCox.error, errors, amounts, errors)

    def original_error(self, values: Array, errors: Array) -> Array:
        """Transform the errors of values back to the original units."""
        return self._applied(BoxCox.original_error, errors, values, errors)

    def admits(self, amounts: Array) -> Array:
        """Return which amounts can be transformed, or need not be."""
        return self._applied(BoxCox.admits, np.ones(amounts.shape), amounts) > 0

    def change(self, values: Array, changes: Array) -> Array:
        """Return by how much the amounts change when these changes are added to the values."""
        if not self:
            return changes
        values = np.broadcast_to(values, changes.shape)

        def difference(transform: BoxCox, value: Array, change: Array) -> Array:
            return transform.inverse(value + change) - transform.inverse(value)

        return self._applied(difference, changes, values, changes)


NO_TRANSFORMS = Transforms()
