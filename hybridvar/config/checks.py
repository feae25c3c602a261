"""Define the keys under `observations.quality_control`."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from hybridvar.config.values import Height, Length, Positive, Section, as_list
from hybridvar.errors import InputError

_BUDDY = 4.0  # the threshold that `buddy: true` stands for


def true_means(default: float, off: Literal[False] | None = None) -> BeforeValidator:
    """Return a validator for a threshold that may be a flag: `true` stands for `default`, and `false` for `off`."""

    def flag_to_threshold(value: Any) -> Any:
        if not isinstance(value, bool):
            return value
        return default if value else off

    return BeforeValidator(flag_to_threshold)


def as_names(value: Any) -> Any:
    """Return one name or several as a list, with integers as text, since a station's name may be a number."""
    return [str(name) if isinstance(name, int) else name for name in as_list(value)]


def _checked_range(value: Any) -> Any:
    """Return a range as a list of its two ends, with each bare number as a float. Refuse anything else."""
    if value is None:
        return None
    is_pair = isinstance(value, list | tuple) and len(value) == 2
    if not is_pair or not all(end is None or type(end) is str or isinstance(end, int | float) for end in value):
        raise InputError("give the lowest and the highest value, as in [0, 300] or [-50 degC, null].")
    ends = []
    for end in value:
        try:
            ends.append(float(end))
        except (TypeError, ValueError):
            ends.append(end)
    return ends


class IsolationKeys(Section):
    """The keys under `isolation` say how many other stations a report needs, and how near."""

    length: Length
    """The distance within which they count."""
    neighbours: Annotated[int, Field(ge=1)] = 1
    """The fewest other stations, of any type, that report the variable within it."""
    types: Annotated[list[str], BeforeValidator(as_names), Field(min_length=1)] | None = None
    """The types of report, or the networks, that need them. By default all."""


class VariableChecks(Section):
    """The keys of one variable's checks. One that is left out has its value under `quality_control`."""

    range: Annotated[list[Any] | None, BeforeValidator(_checked_range)] = None
    """The lowest and highest values that are kept, in the field's units or with a unit. An end may be `null`."""
    isolation: IsolationKeys | None = None
    """Reject reports that have [too few neighbours](observations.md#checks-by-variable)."""
    background: bool | None = None
    """As above, for this variable."""
    threshold: Positive | None = None
    """As above."""
    folding: bool | None = None
    """As above."""
    duplicates: bool | None = None
    """As above."""
    buddy: Annotated[Positive | Literal[False] | None, true_means(_BUDDY, off=False)] = None
    """As above."""
    buddy_above: Positive | None = None
    """As above."""
    buddy_robust: bool | None = None
    """As above."""
    height_difference: Height | None = None
    """As above."""


class QualityControlKeys(Section):
    """The keys under `observations.quality_control` choose the checks that reject reports."""

    background: bool = True
    """Reject large innovations."""
    threshold: Positive = 5.0
    """The largest innovation that is kept, in its standard deviations."""
    folding: bool | None = None
    """Reject a radar's [folded velocities](radar.md#folded-velocities). By default as `background`."""
    cloud: bool | None = None
    """Reject radiances that [cloud or rain](satellites.md#cloud-and-rain) has spoilt. By default as `background`."""
    duplicates: bool = True
    """Keep one of each set of duplicates."""
    buddy: Annotated[Positive | None, true_means(_BUDDY)] = None
    """The threshold of the [buddy check](observations.md#the-buddy-check), in standard deviations; `true` is 4."""
    buddy_above: Positive | None = None
    """Its threshold for a report that is higher than its neighbours predict, as in the sun. By default `buddy`."""
    buddy_robust: bool = False
    """Let the neighbours set its standard deviation, as [crowded stations](observations.md#crowded-stations) need."""
    height_difference: Height = "500 m"
    """The background check rejects a pressure that would be [moved](observations.md#station-height) further."""
    variables: dict[str, VariableChecks] = {}
    """The [checks by variable](observations.md#checks-by-variable)."""

    @model_validator(mode="after")
    def _require_buddies(self) -> Self:
        """Refuse a setting of the buddy check where that check is not made."""
        entries: dict[str, QualityControlKeys | VariableChecks] = {"": self}
        entries |= {f"variables.{name}.": entry for name, entry in self.variables.items()}
        for path, entry in entries.items():
            is_decided = self.has_buddies if entry is self else entry.buddy is not None or self.buddy
            for key in "buddy_above", "buddy_robust":
                if getattr(entry, key) and not is_decided:
                    raise InputError(f"{path}{key} is a setting of the buddy check, so give {path}buddy too.")
        return self

    @property
    def has_buddies(self) -> bool:
        """Return whether any variable has the buddy check."""
        return bool(self.buddy) or any(entry.buddy for entry in self.variables.values())

    @property
    def rejects_cloud(self) -> bool:
        """Return whether radiances are checked for cloud and rain."""
        return self.background if self.cloud is None else self.cloud

    def completed(self, entry: VariableChecks) -> VariableChecks:
        """Return a variable's keys, with the general value of each that it leaves out."""
        keys = entry.model_copy(update={key: getattr(self, key, None) for key, value in entry if value is None})
        return keys.model_copy(update={"folding": keys.background}) if keys.folding is None else keys

    def before_a_fit(self) -> dict[str, Any]:
        """Return the settings of those checks alone that need no covariance."""
        kept = {"range", "isolation", "duplicates"}
        variables = {
            name: entry.model_dump(include=kept) | {"folding": self.completed(entry).folding}
            for name, entry in self.variables.items()
        }
        folding = self.completed(VariableChecks()).folding
        general = {"folding": folding, "cloud": self.rejects_cloud, "duplicates": self.duplicates}
        return {"background": False, **general, "variables": variables}
