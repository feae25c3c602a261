"""Read values as people type them. Lengths and profiles are checked at once, but kept as typed for `config.yaml`."""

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
from hybridvar.units import measures, value_in

_HUGE_EXPONENT = re.compile(r"[eE][-+]?[\d_]{5}")


def literal_words(annotation: Any) -> dict[str, str]:
    """Return the words of every Literal within a type annotation, each keyed by its lower case."""
    if get_origin(annotation) is Literal:
        return {word.lower(): word for word in get_args(annotation)}
    words: dict[str, str] = {}
    for inner in get_args(annotation):
        words |= literal_words(inner)
    return words


class Section(BaseModel):
    """A Section is a part of the configuration with fixed keys, which refuses any other key.

    The docstring under each key is its entry in docs/configuration.md.
    """

    model_config = ConfigDict(extra="forbid", coerce_numbers_to_str=True)

    @model_validator(mode="before")
    @classmethod
    def _accept_any_letter_case(cls, given: Any) -> Any:
        """Respell the words that a key chooses among as the schema has them, whatever case they were typed in."""
        if not isinstance(given, dict):
            return given
        respelt = dict(given)
        for key, field in cls.model_fields.items():
            typed = given.get(key)
            if isinstance(typed, str):
                respelt[key] = literal_words(field.annotation).get(typed.lower(), typed)
        return respelt

    def changed(self) -> list[str]:
        """Return the keys that are not at their defaults."""
        fields = type(self).model_fields.items()
        return [name for name, field in fields if getattr(self, name) != field.get_default(call_default_factory=True)]

    def unread(self, section: str, read: Mapping[str, object], others: object = True) -> list[str]:
        """Return the keys that were changed but will not be read, each as `section.key`.

        `read` says for some keys whether they are read, and `others` says so for all the rest.
        """
        return [f"{section}.{key}" for key in self.changed() if not read.get(key, others)]


def within_limits(section: Any) -> Any:
    """Refuse a section whose minimum is above its maximum, and return any other."""
    if section.minimum > section.maximum:
        raise InputError("minimum is above maximum.")
    return section


def number(value: object) -> float:
    """Read a finite number, or a fraction such as 1/11."""
    try:
        text = str(value)
        if _HUGE_EXPONENT.search(text):  # A Fraction would write out every digit.
            raise OverflowError
        numerator, _, denominator = text.partition("/")
        return float(Fraction(numerator.strip()) / Fraction(denominator.strip() or 1))
    except (ValueError, ArithmeticError):
        raise InputError(f"'{value}' is not a number or a fraction.") from None


def _is_number(value: object) -> bool:
    """Return whether a value is a bare number or fraction, with no unit."""
    try:
        number(value)
    except InputError:
        return False
    return True


def _require_positive(size: float, typed: object) -> float:
    """Return a size if it is finite and above 0, and otherwise refuse it in the form in which it was typed."""
    if not 0 < size < math.inf:
        raise InputError(f"'{typed}' must be greater than 0.")
    return size


def pascals(value: object) -> float:
    """Read a positive pressure with its unit, such as "850 hPa", and return it in Pa."""
    return _require_positive(value_in(value, "Pa", "850 hPa"), value)


def seconds(value: object) -> float:
    """Read a positive duration with its unit, such as "3 h", and return it in s."""
    return _require_positive(value_in(value, "s", "3 h"), value)


def _positive_length(value: object) -> float:
    """Read a positive length, and return it in m if it has a unit, or else as the bare number."""
    size = number(value) if _is_number(value) else value_in(value, "m", "300 km")
    return _require_positive(size, value)


def metres(value: object) -> float:
    """Read a height of either sign with its unit, such as "500 m", and return it in m."""
    return value_in(value, "m", "500 m")


def distance(value: object, grid: Grid, *, may_be_short: bool = False) -> float:
    """Return a length in the grid's measure. Unless it may be short, one under a tenth of the spacing gives a warning.

    Only on a ring may it be a bare number, which counts grid points.
    """
    if _is_number(value):
        if not grid.is_line:
            raise InputError(f"the length {value} needs a unit, as in '{value} km'.")
        return _positive_length(value) * grid.spacing[1]
    if not grid.units:
        raise InputError(f"the grid's coordinate has no units, so give '{value}' as a bare number of grid points.")
    length = _positive_length(value)
    x_spacing = grid.spacing[1]
    finest_spacing = min(x_spacing, grid.spacing[0]) if grid.shape[0] > 1 else x_spacing
    if length < finest_spacing / 10 and not may_be_short:
        warn(f"The length {value} is far below the grid's spacing of {x_spacing / 1e3:.3g} km. Is its unit right?")
    return length


def _vertical_size(value: object) -> float:
    """Read a vertical length that is not negative, and return it in m if it has a unit, or else as the bare number."""
    size = number(value) if _is_number(value) else metres(value)
    if size < 0:
        raise InputError(f"'{value}' must not be negative.")
    return size


def vertical_distance(value: object, coordinates: Iterable[Coordinate], default: object = None) -> float:
    """Return a vertical length in the logarithm of the labels of levels with these coordinates, which is like ln p.

    A bare number is in that measure already. On depths only 0 and the key's `default` may lack a unit.
    """
    coordinates = set(coordinates)
    if _is_number(value):
        if DEPTH in coordinates and value not in (0, default):
            raise InputError(f"the levels are depths, so {value} needs a unit, as in '100 m'.")
        return number(value)
    if coordinates == {PRESSURE}:
        raise InputError(f"the levels are of pressure, so give '{value}' as a bare number, in ln p.")
    # Pressure has no scale in metres, so among other coordinates it takes that of heights.
    scales = {abs(coordinate.scale or HEIGHT.scale or 0) for coordinate in coordinates}
    if len(scales) > 1:
        raise InputError("one length cannot serve both depths and levels in the air.")
    return metres(value) / max(scales, default=1)


def _is_in_metres(level: object) -> bool:
    """Return whether a level, such as "2 km", has a unit of length."""
    unit = re.sub(r"^[-+.\d\s]+", "", str(level))
    return measures(unit, "m")


def _profile_points(value: object) -> tuple[dict[float, float], bool]:
    """Return a profile's values by level, and whether those levels are in m instead of Pa.

    A constant becomes one point at an arbitrary level. Negative values are refused.
    """
    if isinstance(value, Mapping):
        in_metres = any(_is_in_metres(level) for level in value)
        read_level = metres if in_metres else pascals
        points = {read_level(level): number(at_level) for level, at_level in value.items()}
        if not points or len(points) < len(value):
            raise InputError("a profile needs one value for each of its pressures, as in {100 hPa: 1, 300 hPa: 1/2}.")
    else:
        in_metres = False
        points = {1.0: number(value)}
    smallest = min(points.values())
    if smallest < 0:
        raise InputError(f"{smallest:g} must not be negative.")
    return points, in_metres


def profile(value: object, space: Space) -> Array:
    """Return a profile's value for each field. A profile is a constant, or a mapping from levels to values.

    It is interpolated in the logarithm of the levels' labels, and held beyond its ends. A variable without levels takes
    the value at the end nearest the surface.
    """
    points, in_metres = _profile_points(value)
    point_levels = np.array(list(points))
    point_values = np.array(list(points.values()))
    main_coordinate = next((variable.coordinate for variable in space.variables if variable.pressure), PRESSURE)
    surface_position = -np.inf if main_coordinate == DEPTH else np.inf
    by_variable = []
    for variable in space.variables:
        coordinate = variable.coordinate if variable.pressure else main_coordinate
        needs_metres = coordinate != PRESSURE
        if isinstance(value, Mapping) and in_metres != needs_metres:
            raise InputError(f"the levels are of {coordinate.name}, so give those of a profile in {coordinate.units}.")
        point_positions = np.log(coordinate.label(point_levels))
        order = np.argsort(point_positions)
        field_positions = np.log(variable.pressure) if variable.pressure else [surface_position]
        by_variable.append(np.interp(field_positions, point_positions[order], point_values[order]))
    return np.concatenate(by_variable)


def in_units(value: object, units: str) -> float:
    """Return a difference, such as "350 m", in these units. A bare number is in them already."""
    if _is_number(value):
        return number(value)
    if not units:
        raise InputError(f"the field has no units, so give '{value}' as a bare number.")
    # Zero in the typed unit is taken off, since a difference has no offset: one of 2 °C is one of 2 K.
    typed_zero = re.sub(r"^\s*[-+.\d]+([eE][-+]?\d+)?", "0", str(value))
    return value_in(value, units, "350 m") - value_in(typed_zero, units, "")


def _require_positive_difference(value: object) -> None:
    """Refuse a difference that does not start with a positive number. Its unit can only be checked with the field."""
    leading = re.match(r"\s*[-+]?[.\d]+", str(value))
    if not (leading and _is_number(leading[0]) and number(leading[0]) > 0):
        raise InputError(f"'{value}' must be a size greater than 0, as in '350 m' or 0.3.")


def _checked_vertical_length(value: object) -> object:
    """Check a vertical length, and return it as a float if it is a bare number, or else as typed."""
    size = _vertical_size(value)
    return size if _is_number(value) else value


def _require_positive_vertical_length(value: object) -> object:
    """Refuse a vertical length of 0, and return any other unchanged."""
    _require_positive(_vertical_size(value), value)
    return value


def _for_yaml(value: Any) -> Any:
    """Turn NumPy numbers and fractions, also within a mapping, into values that YAML can hold."""
    if isinstance(value, Mapping):
        return {key: _for_yaml(inner) for key, inner in value.items()}
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, Fraction):
        return str(value)
    return value


def checked_by(check: Callable[[Any], object]) -> BeforeValidator:
    """Return a validator that lets `check` refuse a value, and otherwise keeps the value as it was typed."""

    def validate(value: object) -> object:
        check(value)
        return _for_yaml(value)

    return BeforeValidator(validate)


def as_list(value: Any) -> list[Any]:
    """Return a list or a tuple as a list, and any other value as a list of one."""
    return list(value) if isinstance(value, list | tuple) else [value]


def _integer_or_number(value: object) -> object:
    """Keep an integer exact, and read anything else as a number, so that 1e3 passes as whole and `true` does not."""
    is_integer = isinstance(value, int) and not isinstance(value, bool)
    return value if is_integer else number(value)


def _time_as_text(value: object) -> str:
    """Read a date and time in any accepted form, and return it as text in one standard form."""
    return show_time(model_time(value), whole=True)


Number = Annotated[float, BeforeValidator(number)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Share = Annotated[Number, Field(ge=0, le=1)]
Whole = Annotated[int, BeforeValidator(_integer_or_number), Field(ge=0)]
Count = Annotated[int, BeforeValidator(_integer_or_number), Field(ge=1)]
Length = Annotated[Any, checked_by(_positive_length)]
Height = Annotated[Any, checked_by(metres)]
Pressure = Annotated[Any, checked_by(pascals)]
Duration = Annotated[Any, checked_by(seconds)]
Profile = Annotated[Any, checked_by(_profile_points)]
VerticalLength = Annotated[Any, BeforeValidator(_checked_vertical_length)]
PositiveVerticalLength = Annotated[VerticalLength, AfterValidator(_require_positive_vertical_length)]
Differences = dict[str, Annotated[Any, checked_by(_require_positive_difference)]]
Time = Annotated[str, BeforeValidator(_time_as_text)]
Listed = BeforeValidator(as_list)  # lets a single value stand for a list of one


def word_or(words: str | tuple[str, ...], validate: Callable[[Any], Any]) -> BeforeValidator:
    """Return a validator for a key that takes one of these words in any case, or else what `validate` accepts."""
    allowed_words = (words,) if isinstance(words, str) else words

    def word_or_value(value: Any) -> Any:
        if isinstance(value, str) and value.lower() in allowed_words:
            return value.lower()
        return validate(value)

    return BeforeValidator(word_or_value)
