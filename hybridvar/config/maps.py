"""Define how a configuration names a map: a field that makes a σ or a weight vary in space."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, TypeAdapter

from hybridvar.config.values import Profile, Section


class FieldMap(Section):
    """A FieldMap names the field that holds a map."""

    field: str
    """The name of the [map](scales.md#maps-of-the-weight-and-of-sigma)."""
    file: Path | None = None
    """The file that holds it. By default it is a field of the input."""

    @property
    def label(self) -> str:
        """Return the words that identify this map, in messages and among a space's maps."""
        return f"'{self.field}' of {self.file}" if self.file else f"'{self.field}'"


def as_profile_or_map(value: Any) -> Any:
    """Validate a mapping that has one of the keys of a map as a map, and anything else as a profile."""
    if isinstance(value, Mapping) and FieldMap.model_fields.keys() & value.keys():
        return FieldMap.model_validate(dict(value))
    return value if isinstance(value, FieldMap) else TypeAdapter(Profile).validate_python(value)


ProfileOrMap = Annotated[FieldMap | Any, BeforeValidator(as_profile_or_map)]
