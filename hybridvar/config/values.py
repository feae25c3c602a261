"""Values as people type them. Lengths and profiles are checked at once, but kept as typed for `config.yaml`."""

import math
import re
from collections.abc import Callable, Iterable, Mapping
from fractions import Fraction
from typing import Annotated, Any, Literal, get_args, get_origin

import numpy as np
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from hybridvar.arrays import Array
from hybridvar.errors import InputError, warn
from hybridvar.geometry import Grid, Space
from hybridvar.geometry.vertical import DEPTH, HEIGHT, PRESSURE, Coordinate
from hybridvar.io.times import model_time, show_time
from hybridvar.units import measures, quantity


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

    def unread(self, section: str, read: Mapping[str, object], others: object = True) -> list[str]:
        """The full names of the changed keys that are not read. `others` says whether those are that `read` lacks."""
        return [f"{section}.{key}" for key in self.changed() if not read.get(key, others)]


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
    if not grid.is_line:
        raise InputError(f"the length {value} needs a unit, as in '{value} km'.")
    return _length(value) * grid.spacing[1]


def _vertical(value: object) -> float:
    if (size := number(value) if _is_number(value) else metres(value)) < 0:
        raise InputError(f"'{value}' must not be negative.")
    return size


def vertical_distance(value: object, coordinates: Iterable[Coordinate], default: object = None) -> float:
    """In the logarithm of the labels of levels with these coordinates. On depths only the default may lack a unit."""
    coordinates = set(coordinates)
    scales = {abs(own.scale or HEIGHT.scale or 0) for own in coordinates}
    if _is_number(value):
        if DEPTH in coordinates and value not in (0, default):
            raise InputError(f"the levels are depths, so {value} needs a unit, as in '100 m'.")
        return number(value)
    if coordinates == {PRESSURE}:
        raise InputError(f"the levels are of pressure, so give '{value}' as a bare number, in ln p.")
    if len(scales) > 1:
        raise InputError("one length cannot serve both depths and levels in the air.")
    return metres(value) / max(scales, default=1)


def _points_of(value: object) -> tuple[dict[float, float], bool]:
    """Of a profile, and whether its levels are in metres."""
    if not isinstance(value, Mapping):
        levels, in_metres = {1.0: number(value)}, False
    else:
        in_metres = any(measures(re.sub(r"^[-+.\d\s]+", "", str(level)), "m") for level in value)
        levels = {(metres if in_metres else pascals)(level): number(entry) for level, entry in value.items()}
        if not levels or len(levels) < len(value):
            raise InputError("a profile needs one value for each of its pressures, as in {100 hPa: 1, 300 hPa: 1/2}.")
    if min(levels.values()) < 0:
        raise InputError(f"{min(levels.values()):g} must not be negative.")
    return levels, in_metres


def profile(value: object, space: Space) -> Array:
    """For each field: a constant, or a mapping from levels to values, interpolated and held beyond its ends."""
    (levels, in_metres), found = _points_of(value), []
    usual = next((own.coordinate for own in space.variables if own.pressure), PRESSURE)
    for variable in space.variables:
        coordinate = variable.coordinate if variable.pressure else usual
        if isinstance(value, Mapping) and in_metres == (coordinate == PRESSURE):
            raise InputError(f"the levels are of {coordinate.name}, so give those of a profile in {coordinate.units}.")
        nodes = np.log(coordinate.label(np.array(list(levels))))
        wanted = np.log(variable.pressure) if variable.pressure else [-np.inf if usual == DEPTH else np.inf]
        found.append(np.interp(wanted, np.sort(nodes), np.array(list(levels.values()))[np.argsort(nodes)]))
    return np.concatenate(found)


def in_units(value: object, units: str) -> float:
    """A difference, of which a bare number is in these units already."""
    if _is_number(value):
        return number(value)
    if not units:
        raise InputError(f"the field has no units, so give '{value}' as a bare number.")
    return quantity(value, units, "350 m") - quantity(
        re.sub(r"^\s*[-+.\d]+([eE][-+]?\d+)?", "0", str(value)), units, ""
    )


def _difference(value: object) -> None:
    size = re.match(r"\s*[-+]?[.\d]+", str(value))
    if not (size and _is_number(size[0]) and number(size[0]) > 0):
        raise InputError(f"'{value}' must be a size greater than 0, as in '350 m' or 0.3.")


def _vertical_length(value: object) -> object:
    size = _vertical(value)
    return size if _is_number(value) else value


def _above_zero(value: object) -> object:
    return _positive(_vertical(value), value) and value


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


def as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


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
Profile = Annotated[Any, checked_by(_points_of)]
VerticalLength = Annotated[Any, BeforeValidator(_vertical_length)]
PositiveVerticalLength = Annotated[VerticalLength, AfterValidator(_above_zero)]
Differences = dict[str, Annotated[Any, checked_by(_difference)]]
Time = Annotated[str, BeforeValidator(lambda value: show_time(model_time(value), whole=True))]
Listed = BeforeValidator(as_list)


def word_or(words: str | tuple[str, ...], validate: Callable[[Any], Any]) -> BeforeValidator:
    """A key that takes a special word, or else something that `validate` accepts."""
    words = (words,) if isinstance(words, str) else words
    return BeforeValidator(lambda own: own.lower() if isinstance(own, str) and own.lower() in words else validate(own))
