"""The keys under `observations`."""

from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, TypeAdapter, model_validator

from hybridvar.config.twin import Network
from hybridvar.config.values import Duration, Height, Length, Listed, Positive, PositiveVerticalLength, Section, number
from hybridvar.errors import InputError


def _true_is(default: float) -> BeforeValidator:
    return BeforeValidator(lambda value: (default if value else None) if isinstance(value, bool) else value)


def _texts(value: Any) -> Any:
    """A station's name may be a number."""
    return [
        str(own) if isinstance(own, int) else own for own in (value if isinstance(value, list | tuple) else [value])
    ]


class QualityControl(Section):
    background: bool = True
    """Reject large innovations."""
    threshold: Positive = 5.0
    """In standard deviations of the innovation."""
    duplicates: bool = True
    """Keep one of each set of duplicates."""
    buddy: Annotated[Positive | None, _true_is(4.0)] = None
    """The threshold of the [buddy check](observations.md#the-buddy-check), in standard deviations; `true` is 4."""
    height_difference: Height = "500 m"
    """With the background check: reject a pressure that would be [moved](observations.md#station-height) further."""


class Thinning(Section):
    length: Length
    """No two reports of one variable and level stay closer than this."""
    method: Literal["nearest", "average"] = "nearest"
    """Keep the report that is nearest in time, or give it the mean departure of those around it."""
    vertical_length: PositiveVerticalLength = 0.05
    """In ln p, or on heights and depths with a unit. Reports further apart than this are on different levels."""


class Bias(Section):
    by: Literal["station", "type"]
    """Each of these has a bias of its own for each variable."""
    predictors: Annotated[list[str], Listed] = []
    """Besides a constant: `log_pressure`, or columns of the table."""
    anchors: Annotated[list[str], BeforeValidator(_texts)] | None = None
    """The types, networks and stations that are not corrected. By default the sondes."""
    memory: Annotated[Positive, Field(ge=1)] | None = None
    """The most reports that a bias rests on. By default 400 by station, and 10,000 by type."""
    file: Path | None = None
    """The `bias.json` of an earlier analysis, to start from."""

    @model_validator(mode="after")
    def _each_once(self) -> "Bias":
        if len(set(self.predictors)) < len(self.predictors):
            raise InputError("predictors: one is listed twice.")
        return self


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


def _exclude(value: Any) -> Any:
    rule = value if isinstance(value, dict) else {"station": value}
    if not all(isinstance(own, str | int | float) for values in rule.values() for own in _texts(values)):
        raise InputError("give a list of stations, or a column and its values, as in {type: [ship]}.")
    return value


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
    """Standard deviations by variable, in the units of the field. They override the files', and the
    [defaults](observations.md#default-errors). Under the names
    `geopotential` and `geopotential_height` they are in m² s⁻² and m."""
    error_factors: dict[str, Positive] = {}
    """Multiply the errors of one `type`, or of one network."""
    quality_control: Annotated[QualityControl, BeforeValidator(_switch)] = QualityControl()
    """`false` turns off all of these [checks](observations.md#statuses)."""
    thinning: Thinning | None = None
    """[Thin or average](observations.md#thinning-and-averaging) crowded reports."""
    bias: Bias | None = None
    """[Variational bias correction](observations.md#bias-correction)."""
    exclude: Annotated[Any, BeforeValidator(_exclude)] | None = None
    """Rows not to use: a list of stations, or columns and values as in `{variable: geopotential}`."""
    lowest_level: bool = False
    """Compare surface reports with the [lowest level](observations.md#operators), where no field is at 2 or 10 m."""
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
    huber: Annotated[Positive | None, _true_is(1.5)] = None
    """The threshold of [Huber's norm](observations.md#gross-errors); `true` is 1.5."""

    @property
    def excluded(self) -> dict[str, Any]:
        """`exclude`, by column."""
        return self.exclude if isinstance(self.exclude, dict) else {"station": self.exclude} if self.exclude else {}
