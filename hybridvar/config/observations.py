"""The keys under `observations`."""

from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field, TypeAdapter, model_validator

from hybridvar.config.twin import Network
from hybridvar.config.values import Duration, Listed, Positive, Section, number
from hybridvar.errors import InputError

_HUBER = 1.5  # standard deviations


class QualityControl(Section):
    background: bool = True
    """Reject large innovations."""
    threshold: Positive = 5.0
    """In standard deviations of the innovation."""
    duplicates: bool = True
    """Keep one of each set of duplicates."""


def _switch(value: Any) -> Any:
    if isinstance(value, dict | QualityControl):
        return value
    on = TypeAdapter(bool).validate_python(value)
    return {"background": on, "duplicates": on}


def _withhold(value: Any) -> Any:
    if isinstance(value, dict) and value:
        return value
    if not 0 <= number(value) <= 1:
        raise InputError("give a fraction of the stations from 0 to 1, or a column and value, as in {fold: 0}.")
    return number(value)


class OperatorChoice(Section):
    function: str
    """`wind_speed`, `brightness_temperature`, or `module:function`."""
    variables: Annotated[list[str], Listed, Field(min_length=1)] | None = None
    """Its arguments."""
    parameters: dict[str, Any] = {}
    """Its keyword arguments."""
    units: str = ""
    """Of its result."""
    column: bool = False
    """Pass all levels of each variable."""
    folder: Path | None = None
    """Where the module is. By default the configuration's folder."""

    @model_validator(mode="before")
    @classmethod
    def _function_alone(cls, value: Any) -> Any:
        return {"function": value} if isinstance(value, str) else value


def _encoding(name: str) -> str:
    try:
        b"a".decode(name, errors="replace")
    except (LookupError, ValueError):
        raise InputError(f"'{name}' is not an encoding of text, such as cp1250 or shift_jis.") from None
    return name


def _threshold(value: Any) -> Any:
    return (_HUBER if value else None) if isinstance(value, bool) else value


class Observations(Section):
    files: Annotated[list[Path], Listed] | None = None
    """Files or patterns."""
    reader: str | None = None
    """[`module:function`](extending.md#a-format-of-observations), which turns each of the files into a table."""
    folder: Path | None = None
    """Where that module is. By default the configuration's folder."""
    networks: dict[str, Network] = {}
    """For cycling: the [synthetic reports](cycling.md#observing-networks)."""
    errors: dict[str, Positive] = {}
    """Standard deviations by variable, in the units of the field. They override the files'. Under the names
    `geopotential` and `geopotential_height` they are in m² s⁻² and m."""
    error_factors: dict[str, Positive] = {}
    """Multiply the errors of one `type`, or of one network."""
    quality_control: Annotated[QualityControl, BeforeValidator(_switch)] = QualityControl()
    """`false` turns off both [checks](observations.md#statuses)."""
    withhold: Annotated[Any, BeforeValidator(_withhold)] | None = None
    """Rows to score but not use: `{fold: 0}`, `{station: [A, B]}`, or a fraction of the stations."""
    window: Duration | None = None
    """Reject reports further than this from the valid time. Without it, over 3 h gives a warning."""
    names: dict[str, str] = {}
    """From the files' [names](observations.md#names) to variables or CF standard names."""
    units: dict[str, str] = {}
    """By column or variable, where the files have none."""
    encoding: Annotated[str, AfterValidator(_encoding)] | None = None
    """Of tables that are not Unicode."""
    operators: dict[str, OperatorChoice] = {}
    """[Nonlinear operators](extending.md#observation-operators) by name."""
    huber: Annotated[Positive | None, BeforeValidator(_threshold)] = None
    """The threshold of [Huber's norm](observations.md#gross-errors); `true` is 1.5."""
