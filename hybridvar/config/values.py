"""Values as people type them. Lengths and profiles are checked at once, but kept as typed for `config.yaml`."""

import math
import re
from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import Annotated, Any, Literal, get_args, get_origin

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from hybridvar.arrays import Array
from hybridvar.errors import InputError, warn
from hybridvar.geometry import Grid
from hybridvar.io.times import model_time, show_time
from hybridvar.units import quantity


def _words(annotation: Any) -> dict[str, str]:
    if get_origin(annotation) is Literal:
        return {word.lower(): word for word in get_args(annotation)}
    return {key: word for inner in get_args(annotation) for key, word in _words(inner).items()}


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", coerce_numbers_to_str=True, use_attribute_docstrings=True)

    @model_validator(mode="before")
    @classmethod
    def _any_letter_case(cls, given: Any) -> Any:
        """Of the words that a key chooses among."""
        if not isinstance(given, dict):
            return given
        fields = {
            name: field.annotation for name, field in cls.model_fields.items() if isinstance(given.get(name), str)
        }
        return given | {name: _words(kind).get(given[name].lower(), given[name]) for name, kind in fields.items()}

    def changed(self) -> list[str]:
        """The keys that are not at their defaults."""
        fields = type(self).model_fields.items()
        return [name for name, field in fields if getattr(self, name) != field.get_default(call_default_factory=True)]


def within_limits(section: Any) -> Any:
    """The validator of a section that has a minimum and a maximum."""
    if section.minimum > section.maximum:
        raise InputError("minimum is above maximum.")
    return section


def number(value: object) -> float:
    """A finite number, or a fraction such as 1/11."""
    try:
        top, _, bottom = str(value).partition("/")
        if re.search(r"[eE][-+]?[\d_]{5}", str(value)):  # a fraction would write out every digit
            raise OverflowError
        return float(Fraction(top.strip()) / Fraction(bottom.strip() or 1))
    except (ValueError, ArithmeticError):
        raise InputError(f"'{value}' is not a number or a fraction.") from None


def _is_number(value: object) -> bool:
    try:
        number(value)
    except InputError:
        return False
    return True


def _positive(value: float, text: object) -> float:
    if not 0 < value < math.inf:
        raise InputError(f"'{text}' must be greater than 0.")
    return value


def pascals(value: object) -> float:
    return _positive(quantity(value, "Pa", "850 hPa"), value)


def seconds(value: object) -> float:
    return _positive(quantity(value, "s", "3 h"), value)


def _length(value: object) -> float:
    return _positive(number(value) if _is_number(value) else quantity(value, "m", "300 km"), value)


def metres(value: object) -> float:
    return quantity(value, "m", "500 m")


def distance(value: object, grid: Grid) -> float:
    """A length in the grid's measure. Only on a ring may it be a bare number, of grid points."""
    if not _is_number(value):
        if not grid.units:
            raise InputError(f"the grid's coordinate has no units, so give '{value}' as a bare number of grid points.")
        if _length(value) < min(spacing := grid.spacing[1], grid.spacing[0] if grid.shape[0] > 1 else spacing) / 10:
            warn(f"The length {value} is far below the grid's spacing of {spacing / 1e3:.3g} km. Is its unit right?")
        return _length(value)
    if grid.shape[0] > 1:
        raise InputError(f"the length {value} needs a unit, as in '{value} km'.")
    return _length(value) * grid.spacing[1]


def profile(value: object, pressure: Array) -> Array:
    """A constant, or a mapping from pressures to values interpolated in ln p and held beyond its ends."""
    if not isinstance(value, Mapping):
        levels = {1.0: number(value)}
    elif not (levels := {pascals(level): number(entry) for level, entry in value.items()}) or len(levels) < len(value):
        raise InputError("a profile needs one value for each of its pressures, as in {100 hPa: 1, 300 hPa: 1/2}.")
    if min(levels.values()) < 0:
        raise InputError(f"{min(levels.values()):g} must not be negative.")
    nodes, values = zip(*sorted(levels.items()), strict=True)
    return np.interp(np.log(pressure), np.log(nodes), values)


def _plain(value: Any) -> Any:
    """NumPy numbers and fractions as things that YAML can hold."""
    if isinstance(value, Mapping):
        return {key: _plain(entry) for key, entry in value.items()}
    return value.item() if isinstance(value, np.generic) else str(value) if isinstance(value, Fraction) else value


def checked_by(check: Callable[[Any], object]) -> BeforeValidator:
    def validate(value: object) -> object:
        check(value)
        return _plain(value)

    return BeforeValidator(validate)


def _whole(value: object) -> object:
    return number(value) if not isinstance(value, int) or isinstance(value, bool) else value


Number = Annotated[float, BeforeValidator(number)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Share = Annotated[Number, Field(ge=0, le=1)]
Whole = Annotated[int, BeforeValidator(_whole), Field(ge=0)]
Count = Annotated[int, BeforeValidator(_whole), Field(ge=1)]
Length = Annotated[Any, checked_by(_length)]
Height = Annotated[Any, checked_by(metres)]
Pressure = Annotated[Any, checked_by(pascals)]
Duration = Annotated[Any, checked_by(seconds)]
Profile = Annotated[Any, checked_by(lambda value: profile(value, np.ones(1)))]
Time = Annotated[str, BeforeValidator(lambda value: show_time(model_time(value), whole=True))]
Listed = BeforeValidator(lambda value: list(value) if isinstance(value, list | tuple) else [value])


def word_or(words: str | tuple[str, ...], validate: Callable[[Any], Any]) -> BeforeValidator:
    """A key that takes a special word, or else something that `validate` accepts."""
    words = (words,) if isinstance(words, str) else words
    return BeforeValidator(lambda own: own.lower() if isinstance(own, str) and own.lower() in words else validate(own))
