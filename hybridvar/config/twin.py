"""Define the keys that only a cycling experiment has."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, ModelWrapValidatorHandler, PrivateAttr, TypeAdapter, model_validator

from hybridvar.config.networks import Area
from hybridvar.config.values import (
    Count,
    Duration,
    Listed,
    NonNegative,
    Number,
    Positive,
    Pressure,
    Section,
    Share,
    Time,
    Whole,
    word_or,
)
from hybridvar.errors import InputError

GIVEN = "(given in Python)"  # the name of a model that is an object
PROGRAM = "program"  # that of the model which the keys under `forecast` describe
_WITHOUT_END = 1_000_000_000  # cycles


class Estimated(Section):
    """The keys of one parameter under `model.estimate` say what is known of it before any report."""

    mean: Number
    """The first guess, with which the forecasts and any climatology start."""
    sigma: Positive
    """The standard deviation of that guess's error."""
    drift: NonNegative = 0.0
    """The standard deviation of the parameter's change in a cycle. Above 0, old reports are forgotten."""


class ModelChoice(Section):
    """The keys under `model` name the forecast model and give its parameters."""

    name: str
    """A built-in model, [`module:function`](laboratory.md#your-own-model), or [`program`](laboratory.md#a-program)."""
    folder: Path | None = None
    """Where the module is. By default the configuration's folder."""
    parameters: dict[str, Any] = {}
    """The model's own parameters."""
    truth: dict[str, Any] = {}
    """The truth's parameters, where they differ."""
    estimate: dict[str, Estimated] = {}
    """The parameters that are [estimated with the state](laboratory.md#estimating-parameters)."""

    _given: Any = PrivateAttr(None)

    @property
    def given(self) -> Any:
        """Return the model itself, if it was given as an object."""
        return self._given

    def give(self, model: Any) -> None:
        """Keep the model itself, which a name cannot build."""
        self._given = model

    @model_validator(mode="wrap")
    @classmethod
    def _expand_name(cls, value: Any, validate: ModelWrapValidatorHandler[Self]) -> Self:
        """Read a name alone as {name: name}. A `Model` may stand in the place of the name."""
        keys = {"name": value} if isinstance(value, str) or hasattr(value, "step") else value
        if not (isinstance(keys, dict) and hasattr(keys.get("name"), "step")):
            return validate(keys)
        choice = validate({**keys, "name": GIVEN})
        choice.give(keys["name"])
        return choice

    @model_validator(mode="after")
    def _require_function_for_parameters(self) -> Self:
        """Refuse parameters for a model that no function builds."""
        if self.name in (GIVEN, PROGRAM) and (refused := set(self.changed()) - {"name", "folder"}):
            raise InputError(
                f"'{min(refused)}' is for the arguments of a function that builds the model, and this one has "
                "none. Name the function, as module:function."
            )
        return self


class Cycling(Section):
    """The keys under `cycling` give the length of a run, its start, its ensemble and its window."""

    cycles: Count
    """The number of cycles in all, with the spin-up. A routine needs none, and then has no end."""
    start: Time | None = None
    """The date of the first state, for [real reports](real-weather.md) or a model that knows the date. The first
    analysis is one cycle later. In a routine it is the time of the first analysis."""
    every: Duration | None = None
    """The [time between a model's analyses](limited-area.md#an-hourly-cycle), in whole time steps. By default the
    model's own cycle."""
    interval: Duration | None = None
    """The time between the analyses of a [routine](surface.md#an-hourly-routine), which has no model."""
    wait: Duration | None = None
    """A routine stops waiting for a time once all has arrived for one so much later. By default two intervals."""
    refit: Count = 6
    """A routine fits `auto` again after so many cycles, and to their reports."""
    monitor: bool = True
    """A routine excludes a station while it keeps failing the checks."""
    members: Annotated[Count, Field(le=1_000_000)] | None = None
    """The size of the ensemble, if the method has one. By default all of `input.ensemble`."""
    seed: Whole = 0
    """The seed of the truth, the observations and every random draw."""
    seeds: Annotated[list[Whole], Listed, Field(min_length=1, max_length=10_000)] | None = None
    """In its place: [one run for each](laboratory.md#many-seeds), and pooled scores. An override of either key
    replaces the other."""
    spin_up: Whole = 0
    """Cycles left out of the means. `single-obs` and `check` use the forecast that follows them."""
    initial_error: Annotated[Any, word_or("static", TypeAdapter(Positive).validate_python)] = 0.3
    """The error of the first state and members, as a share of the model's own variability; or `static`, for errors
    with the static covariance."""
    background: Literal["control", "mean", "climatology"] | None = None
    """`control` is the forecast from the last analysis, and the default; for an ensemble filter that is `mean`."""
    forecast_cycles: Annotated[Count, Field(le=10_000)] = 1
    """How far each analysis is forecast for verification."""
    keep: Annotated[list[Literal["truth", "background", "analysis", "members", "spread"]], Listed] = []
    """The states to [keep of every cycle](laboratory.md#keeping-the-states), in `trajectory.nc`."""
    slots: Count = 1
    """The parts of the [window](method.md#windows-in-cycling)."""
    analysis_slot: Whole | None = None
    """The slot at which the analysis is valid. By default the middle one."""
    initialisation: Literal["iau", "dfi"] | None = None
    """An [incremental update or a digital filter](limited-area.md#initialisation), for the control and the members."""
    initialisation_span: Duration | None = None
    """The time over which it acts. By default a cycle for `iau`, and about 3 h for `dfi`."""
    noise: bool = False
    """Measure the [tendency of the surface pressure or height](limited-area.md#noise) after each analysis."""
    regions: dict[str, Area] = {}
    """Named parts of the domain, in which a twin experiment [also scores](cycling.md#results) its analyses."""

    @model_validator(mode="before")
    @classmethod
    def _leave_routine_open(cls, value: Any) -> Any:
        """Give a routine more cycles than it will ever make, unless it has a number."""
        return {"cycles": _WITHOUT_END, **value} if isinstance(value, dict) and "interval" in value else value

    @model_validator(mode="after")
    def _take_first_seed(self) -> Self:
        """Refuse a repeated seed, and give the first of several to the commands that make only one run."""
        if self.seeds and len(set(self.seeds)) < len(self.seeds):
            raise InputError("seeds: give each once.")
        if self.seeds and "seed" not in self.model_fields_set:
            self.seed = self.seeds[0]
        return self

    @model_validator(mode="after")
    def _require_slot_in_window(self) -> Self:
        """Refuse an analysis slot beyond the end of the window."""
        if (self.analysis_slot or 1) > self.slots:
            raise InputError(f"analysis_slot is beyond the last of the {self.slots} slots.")
        return self


class SingleObservation(Section):
    """A SingleObservation describes one single-observation test of a study."""

    variable: str
    """The observed variable, as in [`single-obs`](interface.md#one-observation)."""
    lat: Number | None = None
    """Degrees north."""
    lon: Number | None = None
    """Degrees east."""
    x: Number | None = None
    """The position along x, in the grid's units."""
    y: Number | None = None
    """The position along y, in the grid's units."""
    pressure: Pressure | None = None
    """The pressure, with its unit."""
    innovation: Number = 1.0
    """Observed minus background."""
    error: Positive = 1.0
    """The observation's standard deviation."""
    weights: Annotated[list[Share], Listed] | None = None
    """Static weights to compare."""


class Study(Section):
    """The keys under `study` name several variants of one experiment, and any single-observation tests."""

    runs: Annotated[dict[str, dict[str, Any]], Field(min_length=1)]
    """For each name, its overrides, written as in `--set`."""
    single_obs: dict[str, SingleObservation] = {}

    @model_validator(mode="after")
    def _require_folder_names(self) -> Self:
        """Refuse names that cannot each have a folder beside `calibration`, even where letter case is ignored."""
        names = [name.lower() for name in ("calibration", *self.runs, *self.single_obs)]
        for name in names:
            if not re.fullmatch(r"\w[\w-]*", name) or names.count(name) > 1:
                raise InputError(f"'{name}' names a folder, so it must be unique, and of letters, digits, _ and -.")
        return self
