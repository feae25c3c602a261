"""Define the top level of a configuration. Most of its sections have modules of their own beside this one.

`make docs` writes the reference from the docstrings of the keys.
"""

from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, TypeAdapter, model_validator

from hybridvar.config.covariances import Hybrid, Static, as_localization
from hybridvar.config.host import HostModel
from hybridvar.config.input import InputKeys
from hybridvar.config.maps import FieldMap
from hybridvar.config.methods import METHODS, MethodTraits
from hybridvar.config.observations import ObservationKeys
from hybridvar.config.outside import OutsideModel
from hybridvar.config.perturbations import PerturbationKeys
from hybridvar.config.refusals import REFUSALS
from hybridvar.config.solvers import Kalman, SolverKeys
from hybridvar.config.transforms import TransformKeys, as_transforms
from hybridvar.config.truth import Truth
from hybridvar.config.tuning import Calibration, Parallel, Tuning
from hybridvar.config.twin import PROGRAM, Cycling, ModelChoice, Study
from hybridvar.config.values import (
    Count,
    Number,
    Section,
    as_list,
    seconds,
    word_or,
)
from hybridvar.errors import InputError, suggest


class Bounds(Section):
    """Bounds limit the values of one variable in the analysis and the members."""

    minimum: Number | None = None
    """By default 0 for [amounts](files.md#bounds) such as humidity."""
    maximum: Number | None = None
    """By default 100 % for a fraction of an area."""
    saturation: bool | None = None
    """[Hold a humidity to saturation](files.md#saturation). True by default, but not with a `maximum` or in a twin."""


def _known_method(name: str) -> str:
    """Return the name of a method in lower case. Refuse an unknown one, with the nearest that exists."""
    name = name.lower()
    if name not in METHODS:
        raise InputError(f"'{name}' is not available. {suggest(name, METHODS)}")
    return name


class Config(Section):
    """A Config is a whole configuration, whose keys have been checked alone and against each other."""

    method: Annotated[str, AfterValidator(_known_method)] = "hybrid"
    """See [Choosing a method](method.md#the-methods)."""
    output: Path | None = None
    """The folder for results, by default `runs/<name of the file>`. `single-obs`, `calibrate` and `tune` add
    `-single-obs`, `-calibration` and `-tuning`."""
    input: InputKeys | None = None
    """The [fields](files.md#fields) of an analysis of files, or a model's
    [first states](laboratory.md#first-states-and-stations)."""
    model: ModelChoice | None = None
    """The [model](cycling.md#models) of a twin experiment or a run on real reports; its name alone will do."""
    truth: Truth | None = None
    """An [independent truth](laboratory.md#an-independent-truth) for a twin experiment, in place of `model.truth`."""
    forecast: OutsideModel | None = None
    """A [program](extending.md#an-outside-model) that forecasts the files of `input`, or
    [is a model](laboratory.md#a-program)."""
    host: HostModel | None = None
    """The host of a [limited area](limited-area.md#a-host-on-real-reports)."""
    cycling: Cycling | None = None
    """See [Cycling experiments](cycling.md)."""
    observations: ObservationKeys = ObservationKeys()
    """See [Observations](observations.md)."""
    transform: Annotated[Any, word_or("none", as_transforms)] | None = None
    """By variable, the [transform](surface.md#transforms) under which it is analysed, or the word `none`."""
    static: Static = Static()
    """The static covariance B."""
    model_error: Static | None = None
    """The covariance Q of [one slot's error](method.md#model-error-and-the-kalman-filters)."""
    hybrid: Hybrid = Hybrid()
    """How the covariances are [blended](method.md#the-hybrid-analysis)."""
    localization: Annotated[Any, word_or(("none", "auto"), as_localization)] | None = None
    """A mapping, or the word [`auto`](tuning.md#auto) or `none`. There is no default length."""
    solver: SolverKeys = SolverKeys()
    """The minimisation."""
    perturbations: PerturbationKeys = PerturbationKeys()
    """The new members. [The method](method.md#rescaling) gives the equations and the order of the steps."""
    kalman: Kalman = Kalman()
    """For the [Kalman filters](method.md#model-error-and-the-kalman-filters)."""
    bounds: dict[str, Bounds] = {}
    """Limits by variable, applied to the analysis and the members."""
    analysis_error: bool = False
    """Add the [analysis error, and each report's influence](quality.md#the-analysis-error) to the results."""
    error_draws: Annotated[Count, Field(ge=2, le=100_000)] = 50
    """The random draws that give that error where it cannot be exact."""
    impact: Annotated[Any, word_or(("adjoint", "ensemble"), TypeAdapter(bool).validate_python)] = False
    """Add each report's [impact](quality.md#impact). With a `model`, `adjoint` or `ensemble` also says how."""
    diagnostics: bool = False
    """Add the [perturbation diagnostics](calibration.md#perturbation-diagnostics) to the results."""
    grib_output: bool = False
    """Also write the results as [GRIB](files.md#results)."""
    streaming: bool | None = None
    """Take the fields [one at a time](streaming.md). By default, if they do not fit in memory."""
    calibration: Calibration | None = None
    """The [samples](calibration.md) for `calibrate`."""
    study: Study | None = None
    """[Several runs](calibration.md#studies) of one experiment."""
    tuning: Tuning | None = None
    """See [Tuning](tuning.md)."""
    parallel: Parallel = Parallel()
    """Where sweeps, streaming and an outside model run."""

    @property
    def traits(self) -> MethodTraits:
        """Return the traits of the chosen method."""
        return METHODS[self.method]

    @property
    def transforms(self) -> dict[str, TransformKeys]:
        """Return the transforms that are given, by variable."""
        return self.transform if isinstance(self.transform, dict) else {}

    @property
    def truth_model(self) -> ModelChoice | None:
        """Return the keys under `truth.model`, if there are any."""
        return self.truth.model if self.truth else None

    @property
    def has_auto(self) -> bool:
        """Return whether the static covariance or the localisation is to be fitted by `auto`."""
        return self.static.auto or self.localization == "auto"

    @property
    def is_routine(self) -> bool:
        """Return whether each new forecast that arrives is analysed, with no model to make it."""
        return bool(self.cycling and self.cycling.interval)

    @property
    def has_program(self) -> bool:
        """Return whether the model is the program under `forecast`."""
        return bool(self.model and self.model.name == PROGRAM)

    @property
    def cycles_on_files(self) -> bool:
        """Return whether a program forecasts files that are each analysed alone, with no state in memory."""
        return bool(self.forecast and not self.model)

    @property
    def is_perturbed(self) -> bool:
        """Return whether the method takes the model's Jacobian from perturbed runs, and so needs no derivative."""
        return self.method == "sekf" and bool(self.kalman.perturbation)

    @property
    def time_shift(self) -> float | None:
        """Return the members' time shift in seconds, or None if there is none or the method is not a hybrid."""
        shift = self.hybrid.time_shift
        return seconds(shift) if shift and self.traits.covariance == "hybrid" else None

    def similar_in(self) -> list[str]:
        """Return each field that a `similarity` of the static covariance or the localisation names, once."""
        names: list[str] = []
        for term in self.static.terms:
            for variable in term.values():
                names += variable.similarity
        names += getattr(self.localization, "similarity", ())  # The localisation may be a word, or None.
        return list(dict.fromkeys(names))

    def maps(self) -> list[tuple[str, str | None, FieldMap]]:
        """Return each map with its key, and with the variable whose σ it is, or None if it is a weight."""
        settings: list[tuple[str, str | None, Any]] = [
            ("hybrid.static_weight", None, self.hybrid.static_weight),
            ("hybrid.ensemble_weight", None, self.hybrid.ensemble_weight),
        ]
        for section, covariance in ("static", self.static), ("model_error", self.model_error or Static()):
            for name, terms in covariance.variables.items():
                for rank, term in enumerate(as_list(terms)):
                    place = f"{name}.{rank}" if isinstance(terms, list) else name
                    settings.append((f"{section}.variables.{place}.sigma", name, term.sigma))
        return [(key, name, value) for key, name, value in settings if isinstance(value, FieldMap)]

    def user_functions(self) -> list[tuple[Any, str]]:
        """Return each `module:function` that is named, as a pair of the section that has its `folder` and the name."""
        perturbations = self.perturbations
        named: list[tuple[Any, str | None]] = []
        named += [(operator, operator.function) for operator in self.observations.operators.values()]
        named += [(covariance, covariance.function) for covariance in (self.static, self.model_error) if covariance]
        named += [(perturbations, name) for name in (perturbations.method, *perturbations.steps)]
        named.append((self.observations, self.observations.reader))
        named.append((self.hybrid, self.hybrid.function))
        named += [(model, model.name) for model in (self.model, self.truth_model) if model]
        if self.truth and isinstance(self.truth.to_state, str):
            named.append((self.truth, self.truth.to_state))
        return [(section, name) for section, name in named if name and ":" in name]

    @model_validator(mode="after")
    def _require_compatible_keys(self) -> Self:
        """Refuse keys that do not go together."""
        self._take_program_as_model()
        for check in REFUSALS:
            check(self)
        return self

    def _take_program_as_model(self) -> None:
        """Make the program a model if the run needs its states in memory: for a truth, a window or a learnt weight."""
        traits = self.traits
        has_window = (traits.is_variational and traits.time in ("background", "members")) or self.is_perturbed
        has_window |= traits.time == "reruns"
        has_slots = self.cycling and self.cycling.slots > 1
        is_twin = self.truth or self.observations.networks
        if self.cycles_on_files and (is_twin or has_window or has_slots or self.hybrid.static_weight == "adaptive"):
            self.model = ModelChoice(name=PROGRAM)
        if self.has_program and not (self.forecast and self.input):
            raise InputError("model: program needs 'forecast' with its command, and 'input' with its first fields.")
        if self.truth_model and self.truth_model.name == PROGRAM:
            raise InputError("truth.model cannot be the program. Without 'truth', the model makes its own.")

    @model_validator(mode="after")
    def _tie_swept_weight(self) -> Self:
        """Keep the weights' sum at 1 if the ensemble weight alone is varied, as setting that key alone does."""
        is_swept = self.tuning and self.tuning.runs_points and "hybrid.ensemble_weight" in self.tuning.parameters
        has_given_weight = self.hybrid.model_fields_set & {"static_weight", "ensemble_weight"}
        if is_swept and not has_given_weight:
            self.hybrid = self.hybrid.model_copy(update={"static_weight": None, "ensemble_weight": "1/2"})
        return self
