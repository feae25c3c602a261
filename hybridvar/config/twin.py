"""The keys that only a cycling experiment has."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, TypeAdapter, model_validator

from hybridvar.config.values import Count, Listed, Number, Positive, Pressure, Section, Share, Whole, word_or
from hybridvar.errors import InputError


class ModelChoice(Section):
    name: str
    folder: Path | None = None
    parameters: dict[str, Any] = {}
    truth: dict[str, Any] = {}

    @model_validator(mode="before")
    @classmethod
    def _name_alone(cls, value: Any) -> Any:
        return {"name": value} if isinstance(value, str) else value


class Cycling(Section):
    cycles: Count
    members: Annotated[Count, Field(le=1_000_000)] | None = None
    seed: Whole = 0
    spin_up: Whole = 0
    initial_error: Annotated[Any, word_or("static", TypeAdapter(Positive).validate_python)] = 0.3
    background: Literal["control", "mean", "climatology"] | None = None
    forecast_cycles: Annotated[Count, Field(le=10_000)] = 1
    slots: Count = 1
    analysis_slot: Whole | None = None

    @model_validator(mode="after")
    def _inside_window(self) -> Self:
        if (self.analysis_slot or 1) > self.slots:
            raise InputError(f"analysis_slot is beyond the last of the {self.slots} slots.")
        return self


class GrossErrors(Section):
    share: Share
    size: Positive = 10.0


class Network(Section):
    errors: Annotated[dict[str, Positive], Field(min_length=1)]
    placement: Literal["grid", "fixed", "moving", "tracks"] = "fixed"
    count: Annotated[Count, Field(le=10_000_000)] | None = None
    stride: Count = 1
    tracks: Count = 1
    x: tuple[Share, Share] = (0.0, 1.0)
    y: tuple[Share, Share] = (0.0, 1.0)
    pressure: Annotated[list[Pressure], Listed] | None = None
    every: Count = 1
    first: Count = 1
    last: Count | None = None
    when: Literal["spread", "all", "end"] = "spread"
    gross: GrossErrors | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.count is None) != (self.placement == "grid"):
            raise InputError("give 'count', or else 'placement: grid', which takes a 'stride'.")
        for key, placement in ("stride", "grid"), ("tracks", "tracks"):
            if key in self.changed() and self.placement != placement:
                raise InputError(f"'{key}' needs 'placement: {placement}'.")
        if self.x[0] >= self.x[1] or self.y[0] >= self.y[1]:
            raise InputError("x and y are [from, to], in ascending fractions of the domain.")
        return self


class SingleObservation(Section):
    variable: str
    lat: Number | None = None
    lon: Number | None = None
    x: Number | None = None
    y: Number | None = None
    pressure: Pressure | None = None
    innovation: Number = 1.0
    error: Positive = 1.0
    weights: Annotated[list[Share], Listed] | None = None


class Study(Section):
    runs: Annotated[dict[str, dict[str, Any]], Field(min_length=1)]
    single_obs: dict[str, SingleObservation] = {}

    @model_validator(mode="after")
    def _folder_names(self) -> Self:
        names = [name.lower() for name in ("calibration", *self.runs, *self.single_obs)]
        for name in names:
            if not re.fullmatch(r"\w[\w-]*", name) or names.count(name) > 1:
                raise InputError(f"'{name}' names a folder, so it must be unique, and of letters, digits, _ and -.")
        return self
