"""Define the keys under `observations.correlations`, one for each kind of correlated error."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self, get_args

from pydantic import Field, create_model, model_validator

from hybridvar.config.values import Length, Section, distance, literal_words
from hybridvar.errors import InputError
from hybridvar.geometry import Grid
from hybridvar.io.observations.correlating import Rule
from hybridvar.io.observations.correlation_rules.channels import Channels
from hybridvar.io.observations.correlation_rules.distance import Distance


@dataclass(frozen=True)
class Kind:
    """A Kind joins a key to the rule that is built from its value. The rule's docstring documents the key."""

    rule: Callable[[Any], Rule]
    annotation: Any  # the type of the value. A `Path` is relative to the configuration.
    on_grid: Callable[[Any, Grid], Any] = lambda value, grid: value  # converts the value as typed for the rule

    def is_path(self, value: object) -> bool:
        """Return whether a value of the key, checked or not, names a file."""
        takes_paths = Path in (self.annotation, *get_args(self.annotation))
        return takes_paths and str(value).lower() not in literal_words(self.annotation)


KINDS = {
    "length": Kind(Distance, Length, on_grid=distance),
    "channels": Kind(Channels, Literal["estimate"] | Path),
}


class _OneKind(Section):
    """A Correlation says how the errors of one type of report are correlated, by one of the keys of `KINDS`."""

    @model_validator(mode="after")
    def _require_one_kind(self) -> Self:
        """Refuse an entry that does not have exactly one kind of correlation."""
        if len(self.changed()) != 1:
            raise InputError(f"give one of {' and '.join(KINDS)}.")
        return self

    @property
    def key(self) -> str:
        """Return the key that is given."""
        return self.changed()[0]

    @property
    def value(self) -> Any:
        """Return the value of that key."""
        return getattr(self, self.key)

    @property
    def file(self) -> Path | None:
        """Return the file that the entry names, if it names one."""
        return self.value if isinstance(self.value, Path) else None

    @property
    def is_estimated(self) -> bool:
        """Return whether the analysis is to estimate the covariance between channels."""
        return self.key == "channels" and self.value == "estimate"

    def rule(self, grid: Grid) -> Rule:
        """Build the rule that groups the reports, for an analysis on this grid."""
        kind = KINDS[self.key]
        return kind.rule(kind.on_grid(self.value, grid))


if TYPE_CHECKING:
    Correlation = _OneKind
else:
    _KEYS = {key: (kind.annotation | None, Field(None, description=kind.rule.__doc__)) for key, kind in KINDS.items()}
    Correlation = create_model("Correlation", __base__=_OneKind, __module__=__name__, **_KEYS)
