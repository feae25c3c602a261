"""Define how a configuration asks for a variable to be analysed under a transform."""

from typing import Annotated, Any, Self

from pydantic import Field, TypeAdapter, model_validator

from hybridvar.config.values import Number, Positive, Section
from hybridvar.errors import InputError


class TransformKeys(Section):
    """The keys under `transform` give the Box-Cox transform of one variable."""

    box_cox: Annotated[Number, Field(ge=0, le=1)]
    """The power λ of z = (x^λ − 1)/λ, from 0 to 1. With 0, z = ln(x + offset)."""
    offset: Positive | None = None
    """That offset, in the variable's units. By default from the [table of quantities](surface.md#transforms)."""

    @model_validator(mode="after")
    def _require_logarithm(self) -> Self:
        """Refuse an offset that would have no effect."""
        if self.offset and self.box_cox:
            raise InputError("an offset is only for the logarithm, box_cox: 0.")
        return self


def as_transforms(value: Any) -> dict[str, TransformKeys]:
    """Validate a mapping from the names of variables to their transforms."""
    return TypeAdapter(dict[str, TransformKeys]).validate_python(value)
