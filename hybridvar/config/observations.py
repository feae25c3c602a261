"""Define the keys under `observations`."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, TypeAdapter, model_validator

from hybridvar.config.checks import QualityControlKeys, as_names, true_means
from hybridvar.config.correlations import Correlation
from hybridvar.config.instruments import ChannelKeys
from hybridvar.config.networks import NetworkKeys
from hybridvar.config.radar import RadarKeys
from hybridvar.config.values import (
    Duration,
    Length,
    Listed,
    Number,
    Positive,
    PositiveVerticalLength,
    Section,
    checked_by,
    number,
)
from hybridvar.errors import InputError
from hybridvar.units import value_in

_STEEPEST_LAPSE_RATE = 0.1  # K/m, of either sign


class ThinningKeys(Section):
    """The keys under `observations.thinning` say how crowded reports are thinned or averaged."""

    length: Length
    """No two reports of one variable and level stay closer than this."""
    method: Literal["nearest", "average"] = "nearest"
    """Keep the report that is nearest in time, or give it the mean departure of those around it."""
    vertical_length: PositiveVerticalLength = 0.05
    """Reports further apart than this are on different levels. It is in ln p, or on heights and depths has a unit."""


class Bias(Section):
    """The keys under `observations.bias` set up the variational bias correction."""

    by: Literal["station", "type", "channel"]
    """Each of these has a bias of its own for each variable."""
    others_by: Literal["station", "type"] | None = None
    """With `by: channel`: the same for the reports that have no channel. By default they are not corrected."""
    predictors: Annotated[list[str], Listed] = []
    """The predictors besides a constant: `log_pressure`, or columns of the table. By channel also
    [`scan_position`, `scan_angle` and `thickness`](satellites.md#bias-correction)."""
    anchors: Annotated[list[str], BeforeValidator(as_names)] | None = None
    """The types, networks, stations and channels that are not corrected. By default the sondes."""
    memory: Annotated[Positive, Field(ge=1)] | None = None
    """The most reports that a bias rests on. By default 400 by station, and 10,000 by type or channel."""
    file: Path | None = None
    """The `bias.json` of an earlier analysis, to start from."""

    @model_validator(mode="after")
    def _require_channels_beside_others(self) -> "Bias":
        """Refuse `others_by` where there are no others."""
        if self.others_by and self.by != "channel":
            raise InputError("others_by is for the reports that have no channel, so it needs by: channel.")
        return self

    @model_validator(mode="after")
    def _require_distinct_predictors(self) -> "Bias":
        """Refuse a predictor that is listed twice."""
        if len(set(self.predictors)) < len(self.predictors):
            raise InputError("predictors: one is listed twice.")
        return self


def expand_quality_flag(value: Any) -> Any:
    """Read `quality_control: true` or `false` as that setting of both the background check and the duplicates."""
    if isinstance(value, dict | QualityControlKeys):
        return value
    is_on = TypeAdapter(bool).validate_python(value)
    return {"background": is_on, "duplicates": is_on}


def _checked_withhold(value: Any) -> Any:
    """Return `withhold` as a mapping from columns to values, or as a fraction from 0 to 1. Refuse anything else."""
    if isinstance(value, dict) and value:
        return value
    fraction = number(value)
    if not 0 <= fraction <= 1:
        raise InputError("give a fraction of the stations from 0 to 1, or a column and value, as in {fold: 0}.")
    return fraction


def _checked_exclude(value: Any) -> Any:
    """Return `exclude` unchanged if it lists stations, or maps columns to plain values. Refuse anything else."""
    by_column = value if isinstance(value, dict) else {"station": value}
    for excluded in by_column.values():
        if not all(isinstance(name, str | int | float) for name in as_names(excluded)):
            raise InputError("give a list of stations, or a column and its values, as in {type: [ship]}.")
    return value


class OperatorChoice(Section):
    """An OperatorChoice names the function of a nonlinear observation operator, and says what it takes."""

    function: str
    """`wind_speed`, `brightness_temperature`, or `module:function`."""
    variables: Annotated[list[str], Listed, Field(min_length=1)] | None = None
    """The variables that the function takes."""
    parameters: dict[str, Any] = {}
    """The function's keyword arguments."""
    units: str = ""
    """The units of the function's result."""
    column: bool = False
    """Pass all levels of each variable."""
    channels: Annotated[list[int], Listed, Field(min_length=1)] | None = None
    """If the function returns a vector: the `channel` of the reports that each element is for."""
    folder: Path | None = None
    """Where the module is. By default the configuration's folder."""

    @model_validator(mode="before")
    @classmethod
    def _expand_function_name(cls, value: Any) -> Any:
        """Read a name alone as {function: name}."""
        return {"function": value} if isinstance(value, str) else value


def _checked_encoding(name: str) -> str:
    """Return the name of an encoding if Python can decode text with it, and refuse it otherwise."""
    try:
        b"a".decode(name, errors="replace")
    except (LookupError, ValueError):
        raise InputError(f"'{name}' is not an encoding of text, such as cp1250 or shift_jis.") from None
    return name


def kelvins_per_metre(lapse_rate: object) -> float | None:
    """Read a lapse rate such as "6.5 K/km", and return it in K/m, or None for `auto`."""
    if str(lapse_rate).lower() == "auto":
        return None
    rate = value_in(re.sub(r"(°|deg)C(?= ?/)", "K", str(lapse_rate)), "K/m", "6.5 K/km")
    if abs(rate) > _STEEPEST_LAPSE_RATE:
        raise InputError(f"'{lapse_rate}' is steeper than any air. Is the unit right? The usual one is 6.5 K/km.")
    return rate


class ObservationKeys(Section):
    """The keys under `observations` say where the reports come from, how large their errors are, and which to use."""

    files: Annotated[list[Path], Listed] | None = None
    """Files or patterns."""
    optional: Annotated[list[Path], Listed] | None = None
    """Like `files`, but one that is [missing or damaged](surface.md#optional-feeds) gives a warning."""
    reader: str | None = None
    """[`module:function`](extending.md#a-format-of-observations), which turns each of the files into a table."""
    folder: Path | None = None
    """Where that module is. By default the configuration's folder."""
    networks: dict[str, NetworkKeys] = {}
    """For cycling: the [synthetic reports](cycling.md#observing-networks)."""
    errors: dict[str, Positive] = {}
    """Standard deviations by variable, in the units of the field. They override the files', and the
    [defaults](observations.md#default-errors). Under the names
    `geopotential` and `geopotential_height` they are in m² s⁻² and m."""
    error_factors: dict[str, Positive] = {}
    """Multiply the errors of one `type`, or of one network."""
    correlations: dict[str, Correlation] = {}
    """By `type`: how the [errors are correlated](observations.md#correlated-errors)."""
    quality_control: Annotated[QualityControlKeys, BeforeValidator(expand_quality_flag)] = QualityControlKeys()
    """`false` turns off all of these [checks](observations.md#statuses)."""
    lowest_quality: Annotated[Number, Field(ge=0, le=100)] | None = None
    """Flag reports whose [`quality_indicator`](satellites.md#satellite-winds) is under this, in %. By default it is 80
    for the type `satwind`, and 0 for others."""
    thinning: ThinningKeys | None = None
    """[Thin or average](observations.md#thinning-and-averaging) crowded reports."""
    radar: RadarKeys = RadarKeys()
    """How the gates of [a radar's files](radar.md#super-observations) become reports."""
    bias: Bias | None = None
    """[Variational bias correction](observations.md#bias-correction)."""
    exclude: Annotated[Any, BeforeValidator(_checked_exclude)] | None = None
    """Rows not to use: a list of stations, or columns and values as in `{variable: geopotential}`."""
    lowest_level: bool = False
    """Compare surface reports with the [lowest level](observations.md#operators), where no field is at 2 or 10 m."""
    lapse_rate: Annotated[Any, checked_by(kelvins_per_metre)] = "6.5 K/km"
    """The [lapse rate](surface.md#the-lapse-rate) between a station and the model's ground, or `auto`."""
    upper_limits: dict[str, Number] = {}
    """By variable, in the units of the field: a report from here on means [that much or more](surface.md#limits)."""
    withhold: Annotated[Any, BeforeValidator(_checked_withhold)] | None = None
    """Rows to score but not use: `{fold: 0}`, `{station: [A, B]}`, or a fraction of the stations."""
    window: Duration | None = None
    """Reject reports further than this from the valid time. Without it, over 3 h gives a warning, or at sea 120 h."""
    names: dict[str, str] = {}
    """From the files' [names](observations.md#names) to variables or CF standard names."""
    units: dict[str, str] = {}
    """The units by column or variable, where the files have none."""
    encoding: Annotated[str, AfterValidator(_checked_encoding)] | None = None
    """The encoding of tables that are not Unicode."""
    operators: dict[str, OperatorChoice] = {}
    """[Nonlinear operators](extending.md#observation-operators) by name."""
    instruments: dict[str, dict[int, ChannelKeys]] = {}
    """By name and channel: [microwave sounders](satellites.md#instruments) to add, or changes to the built-in ones."""
    huber: Annotated[Positive | None, true_means(1.5)] = None
    """The threshold of [Huber's norm](observations.md#gross-errors); `true` is 1.5."""

    @property
    def paths(self) -> list[Path]:
        """Return the files and patterns of all reports, the optional ones last."""
        return [*(self.files or ()), *(self.optional or ())]

    @property
    def excluded(self) -> dict[str, Any]:
        """Return `exclude` as a mapping from columns to their excluded values. A bare list is one of stations."""
        if isinstance(self.exclude, dict):
            return self.exclude
        return {"station": self.exclude} if self.exclude else {}
