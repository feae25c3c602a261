"""The keys under `perturbations`."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, TypeAdapter, model_validator

from hybridvar.config.values import (
    Count,
    Length,
    Listed,
    NonNegative,
    Number,
    Positive,
    Pressure,
    Section,
    Share,
    word_or,
)
from hybridvar.errors import InputError

GROWING = ("breeding", "singular_vectors")  # generators that take their size from the static covariance


class Adaptive(Section):
    initial: Positive = 1.0
    minimum: Positive = 1.0
    maximum: Positive = 20.0
    step: Annotated[Number, Field(gt=1)] = 1.2
    rate: Annotated[Number, Field(gt=0, le=1)] = 0.2
    smoothing: Annotated[Number, Field(ge=0, lt=1)] = 0.5

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.minimum > self.maximum:
            raise InputError("minimum is above maximum.")
        return self


class Relaxation(Section):
    spread: Annotated[Number, Field(ge=0, le=2)] = 0.0
    perturbations: Share = 0.0


class Host(Section):
    width: Length | None = None
    above: Pressure | None = None
    depth: Positive = 0.7
    ensemble: Annotated[list[Path], Listed] | None = None

    @model_validator(mode="after")
    def _somewhere(self) -> Self:
        if self.width is None and self.above is None:
            raise InputError(
                "give the 'width' of the boundary zone, or the pressure 'above' which the host takes over."
            )
        return self


class Perturbations(Section):
    method: Literal["etkf", "letkf", "enkf", "breeding", "singular_vectors", "none"] | None = None
    amplitude: Positive = 1.0
    stride: Count | None = None
    transform: Literal["symmetric", "one_sided"] = "symmetric"
    rotate: bool = False
    non_leading: Annotated[Any, word_or("wang", TypeAdapter(Share).validate_python)] | None = None
    relaxation: Relaxation | None = None
    inflation: Annotated[Any, word_or("adaptive", TypeAdapter(Positive).validate_python)] = 1.0
    adaptive: Adaptive = Adaptive()
    additive: NonNegative | None = None
    host: Host | None = None
    departures: Annotated[list[Path], Listed] | None = None
