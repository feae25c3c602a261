"""Define the sections of a configuration, and which go together.

`make docs` writes the reference from the docstrings of the keys.
"""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, TypeAdapter, model_validator

from hybridvar.config.covariances import Hybrid, Static, as_localization
from hybridvar.config.host import HostModel, check_host
from hybridvar.config.initialisation import check_initialisation
from hybridvar.config.learning import check_blending, check_estimate
from hybridvar.config.maps import FieldMap
from hybridvar.config.methods import METHODS, Method
from hybridvar.config.observations import Observations
from hybridvar.config.outside import OutsideModel
from hybridvar.config.perturbations import Perturbations
from hybridvar.config.transforms import Transform, as_transforms
from hybridvar.config.truth import Truth
from hybridvar.config.tuning import Parallel, Tuning
from hybridvar.config.twin import PROGRAM, Cycling, ModelChoice, Study
from hybridvar.config.values import (
    Count,
    Duration,
    Listed,
    Number,
    Positive,
    Section,
    Time,
    as_list,
    seconds,
    word_or,
)
from hybridvar.errors import InputError, suggest

Role = Literal["u", "v", "t", "z", "q", "ps"]
# These keys need a `model`.
_CYCLING_ONLY = {
    "calibration.cycles",
    "calibration.leads",
    "host",
    "hybrid.function",
    "kalman",
    "model_error",
    "observations.networks",
    "static.climatology",
    "study",
    "truth",
    "tuning.seeds",
}
# These keys cannot be used with a `model`.
_FILES_ONLY = {
    "calibration.forecasts",
    "calibration.times",
    "forecast",
    "grib_output",
    "input.coriolis",
    "input.mesh",
    "input.orography",
    "input.periodic",
    "input.roles",
    "input.times",
    "input.variables",
    "perturbations.departures",
    "perturbations.host.ensemble",
    "streaming",
    "tuning.times",
}
# Of those, these can if the model is a program, whose grid and variables come from its files.
_OF_PROGRAM = {
    "forecast",
    *(f"input.{key}" for key in ["coriolis", "mesh", "orography", "periodic", "roles", "variables"]),
}
# These keys can be used with a `model` only if it runs on real reports.
_REPORTS_ONLY = {
    "host.file",
    "observations.encoding",
    "observations.names",
    "observations.reader",
    "observations.units",
    "observations.window",
    "observations.lapse_rate",
    "observations.upper_limits",
    "observations.withhold",
}
# These keys cannot be used with a `model` that runs on real reports.
_TWIN_ONLY = {"model.truth", "truth", "observations.networks"}
_SECTIONS_WITH_RESTRICTED_KEYS = {
    "host",
    "hybrid",
    "observations",
    "static",
    "perturbations",
    "calibration",
    "tuning",
    "input",
    "model",
}
_CYCLING_KEYS_OF_OUTSIDE_MODEL = {"cycles", "spin_up", "forecast_cycles", "initialisation"}
_ROUTINE_ONLY = {"interval", "wait", "refit", "monitor"}  # under `cycling`


class Input(Section):
    """The keys under `input` name the files of the fields, and say how to read them."""

    ensemble: Annotated[list[Path], Listed] | None = None
    """A file with a member dimension, a list of files, or a pattern. Optional for `3dvar`."""
    background: Path | None = None
    """One state. By default the ensemble mean. With it, the ensemble may be on a [coarser grid](grids.md)."""
    mesh: Path | None = None
    """The file with the positions, where the fields' own has none."""
    variables: Annotated[list[str], Listed, Field(min_length=1)] | None = None
    """The variables to analyse. By default [those that vary across the members](files.md#fields)."""
    roles: dict[Role, str] | None = None
    """Which variable is `u`, `v`, `t`, `z`, `q` and `ps`. By default from CF or usual names."""
    time: Time | None = None
    """The valid time, where files hold several."""
    times: Annotated[Any, word_or("all", TypeAdapter(Annotated[list[Time], Listed]).validate_python)] | None = None
    """The times of a [window](method.md#windows-on-files), or `all`."""
    select: dict[str, int | float | str] = {}
    """One value of each further dimension, as in `{month: 1}`."""
    periodic: bool = False
    """Whether a plain x, y grid or a ring is periodic."""
    winds: Literal["grid", "earth"] | None = None
    """The frame of the wind components. By default as the file says."""
    coriolis: Number | None = None
    """f in s⁻¹, for balance on a grid without latitudes."""
    orography: str | None = None
    """The field for the [station height](observations.md#station-height), or `none`. By default from CF or usual
    names."""


class Solver(Section):
    """The keys under `solver` say how the cost function is minimised."""

    method: Literal["lbfgs", "cg", "dual", "auto"] = "lbfgs"
    """SciPy's L-BFGS, conjugate gradients, or [the same among the observations](method.md#among-the-observations).
    `auto` is `dual`, or `lbfgs` with Huber's norm. `static: auto` chooses it, unless you give another."""
    tolerance: Annotated[Number, Field(gt=0, lt=1)] = 1e-3
    """The gradient's norm over the control vector's. It also sets the truncation of the spectra."""
    max_iterations: Count = 500
    """The most iterations in each outer loop."""
    outer_loops: Count | None = None
    """See [Outer loops](method.md#outer-loops). For [`ienks`](method.md#the-iterative-smoother), its iterations."""
    precision: Literal["double", "single"] = "double"
    """The precision of the cost function; see [Options](performance.md#options)."""

    @model_validator(mode="after")
    def _require_reachable_tolerance(self) -> Self:
        """Refuse a tolerance that single precision cannot reach."""
        if self.precision == "single" and self.tolerance < 1e-4:
            raise InputError("single precision cannot reach a tolerance under 1e-4.")
        return self


class Bounds(Section):
    """Bounds limit the values of one variable in the analysis and the members."""

    minimum: Number | None = None
    """By default 0 for [amounts](files.md#bounds) such as humidity."""
    maximum: Number | None = None
    """By default 100 % for a fraction of an area."""
    saturation: bool | None = None
    """[Hold a humidity to saturation](files.md#saturation). True by default, but not with a `maximum` or in a twin."""


class Calibration(Section):
    """The keys under `calibration` choose the samples and the form of a calibrated static covariance."""

    form: Literal["spectral", "wavelet"] = "spectral"
    """The second lets [variances and lengths vary in space](scales.md#a-wavelet-covariance)."""
    times: Annotated[list[Time], Listed] | None = None
    """For files: the valid times to use."""
    forecasts: tuple[Annotated[list[Path], Listed], Annotated[list[Path], Listed]] | None = None
    """For files: two lists or patterns, the longer forecasts first."""
    cycles: Count | None = None
    """For cycling: how many to run, with the spin-up."""
    leads: tuple[Duration, Duration] | None = None
    """For cycling: two forecast ranges, whose differences are the samples."""


class Kalman(Section):
    """The keys under `kalman` are the options of the Kalman filters."""

    inflation: Positive = 1.0
    """Multiplies the forecast covariance in each slot."""
    rank: Count | None = None
    """The modes that `rrkf` keeps."""
    perturbation: Positive | None = None
    """For [`sekf`](method.md#the-simplified-ekf): the Jacobians come from runs perturbed by this many σ."""


def _known_method(name: str) -> str:
    """Return the name of a method in lower case. Refuse an unknown one, with the nearest that exists."""
    name = name.lower()
    if name not in METHODS:
        raise InputError(f"'{name}' is not available. {suggest(name, METHODS)}")
    return name


def _term_without_length(covariance: Static) -> str | None:
    """Return the key under `variables` of the first term that lacks a length, such as "t" or "t.1", or else None."""
    for rank, term in enumerate(covariance.terms):
        for name, variable in term.items():
            if variable.length is None:
                is_listed = isinstance(covariance.variables[name], list)
                return f"{name}.{rank}" if is_listed else name
    return None


class Config(Section):
    """A Config is a whole configuration, whose keys have been checked alone and against each other."""

    method: Annotated[str, AfterValidator(_known_method)] = "hybrid"
    """See [Choosing a method](method.md#the-methods)."""
    output: Path | None = None
    """The folder for results, by default `runs/<name of the file>`. `single-obs`, `calibrate` and `tune` add
    `-single-obs`, `-calibration` and `-tuning`."""
    input: Input | None = None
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
    observations: Observations = Observations()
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
    solver: Solver = Solver()
    """The minimisation."""
    perturbations: Perturbations = Perturbations()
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
    """Take the fields [one at a time](performance.md#streaming). By default, if they do not fit in memory."""
    calibration: Calibration | None = None
    """The [samples](calibration.md) for `calibrate`."""
    study: Study | None = None
    """[Several runs](calibration.md#studies) of one experiment."""
    tuning: Tuning | None = None
    """See [Tuning](tuning.md)."""
    parallel: Parallel = Parallel()
    """Where sweeps, streaming and an outside model run."""

    @property
    def traits(self) -> Method:
        """Return the traits of the chosen method."""
        return METHODS[self.method]

    @property
    def transforms(self) -> dict[str, Transform]:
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

    def own_code(self) -> list[tuple[Any, str]]:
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
        """Refuse keys that do not go together. The order of the checks decides which fault the user hears of first."""
        self._take_program_as_model()
        self._check_routine()
        self._check_kind_of_run()
        self._check_auto()
        self._check_adaptive_weight()
        self._check_need_for_model()
        self._check_time_shift()
        self._check_solver()
        self._check_correlations()
        self._check_buddies()
        self._check_outside_cycling()
        self._check_restricted_keys()
        self._check_static_lengths()
        self._check_error_and_impact()
        self._check_maps()
        self._check_transforms()
        check_estimate(self)
        check_blending(self)
        check_initialisation(self)
        check_host(self)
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

    def _check_routine(self) -> None:
        """Refuse the keys of a routine with a model, and those of a model in a routine."""
        changed = set(self.cycling.changed()) if self.cycling else set()
        if (self.model or self.forecast) and (refused := changed & _ROUTINE_ONLY):
            raise InputError(f"cycling.{min(refused)} is for a routine, which has no 'model' and no 'forecast'.")
        if not self.is_routine:
            return
        if refused := changed - _ROUTINE_ONLY - {"start", "cycles"}:
            raise InputError(f"cycling.{min(refused)} needs a model, and cannot be used with cycling.interval.")
        if "start" not in changed:
            raise InputError("cycling.start: a routine needs the time of its first analysis.")

    def _check_kind_of_run(self) -> None:
        """Refuse a mixture of an analysis of files and a twin experiment, and a model or cycling without the other."""
        if self.model and self.input and not (self.observations.paths or self.observations.networks):
            raise InputError(
                "give 'input' for an analysis of files, or 'model' for a twin experiment, not both. To cycle a model "
                "from a first state, give observations.files or observations.networks too."
            )
        if self.truth and self.model and self.model.truth:
            raise InputError("give 'truth' or model.truth, and not both. The first has truth.model.parameters.")
        if bool(self.model or self.forecast or self.is_routine) != bool(self.cycling):
            raise InputError(
                "'model' and 'cycling' go together, or 'forecast' and 'cycling', as in cycling: {cycles: 100}. "
                "A routine, which has neither, needs cycling.start and cycling.interval."
            )

    def _check_auto(self) -> None:
        """Refuse `auto` with a model, and `static: auto` for a method that has no static part."""
        if (self.model and self.has_auto) or (self.model_error and self.model_error.auto):
            raise InputError(
                "auto is for files, and cannot be used with 'model'. Fit its numbers with 'hybridvar tune'."
            )
        if self.static.auto and not self.traits.is_variational:
            raise InputError(
                f"static: auto cannot be used with method {self.method}, whose analysis has no static part."
            )

    def _check_adaptive_weight(self) -> None:
        """Refuse an adaptive static weight without a model."""
        if self.hybrid.static_weight != "adaptive":
            return
        if not self.model:
            raise InputError("hybrid.static_weight: adaptive needs cycling. For files, use 'hybridvar tune'.")

    def _check_need_for_model(self) -> None:
        """Refuse a method or a filter that runs the model itself, if there is no model."""
        if not self.model and (self.traits.needs_model or self.perturbations.method == "singular_vectors"):
            choice = f"method {self.method}" if self.traits.needs_model else "perturbations.method: singular_vectors"
            raise InputError(f"{choice} needs a model, and so a cycling configuration. On files, use 4denvar or letkf.")

    def _check_time_shift(self) -> None:
        """Refuse time-shifted members with a four-dimensional hybrid."""
        if not self.time_shift:
            return
        if self.method not in ("hybrid", "hybrid_fgat"):
            raise InputError(
                f"hybrid.time_shift needs method hybrid or hybrid_fgat. Method {self.method} takes the members from "
                "the start of the window, and they have no trajectory before that."
            )

    def _check_solver(self) -> None:
        """Refuse Huber's norm with a solver that needs a quadratic J."""
        if self.observations.huber and (self.solver.method in ("cg", "dual") or self.method == "oi"):
            raise InputError("observations.huber makes J non-quadratic, so it needs solver.method: lbfgs, and not oi.")

    def _check_correlations(self) -> None:
        """Refuse correlated errors with Huber's norm, which needs each report's error to be its own."""
        if self.observations.correlations and self.observations.huber:
            raise InputError(
                "observations.correlations cannot be used with observations.huber, since R^−½ would spread an outlier "
                "over other reports."
            )

    def _check_buddies(self) -> None:
        """Refuse the buddy check with the simplified EKF."""
        if self.method == "sekf" and self.observations.quality_control.has_buddies:
            raise InputError(
                "observations.quality_control.buddy cannot be used with method sekf, whose columns are independent, "
                "so that a report's neighbours predict nothing of it."
            )

    def _check_outside_cycling(self) -> None:
        """Refuse the keys under `cycling` that do not apply to an outside model."""
        if self.cycles_on_files and self.cycling:
            refused = set(self.cycling.changed()) - _CYCLING_KEYS_OF_OUTSIDE_MODEL
            if refused:
                raise InputError(
                    f"cycling.{min(refused)} is for a 'model'. To run 'forecast' as one, add model: program."
                )

    def _changed_keys(self) -> set[str]:
        """Return the changed keys at the top level, and the dotted names of those in sections with restricted keys."""
        changed = set(self.changed())
        for section in changed & _SECTIONS_WITH_RESTRICTED_KEYS:
            changed |= {f"{section}.{key}" for key in getattr(self, section).changed()}
        if self.perturbations.host and self.perturbations.host.ensemble:
            changed.add("perturbations.host.ensemble")
        return changed

    def _check_restricted_keys(self) -> None:
        """Refuse keys that belong to another kind of run, and a run on real reports that has no starting date."""
        changed = self._changed_keys()
        if not self.model:
            if refused := changed & _CYCLING_ONLY:
                raise InputError(f"{min(refused)} cannot be used without 'model'.")
            return
        if refused := changed & (_FILES_ONLY - _OF_PROGRAM if self.has_program else _FILES_ONLY):
            reason = ", which this run's program must be" if self.has_program else ""
            raise InputError(f"{min(refused)} cannot be used with 'model'{reason}.")
        if self.cycling and self.observations.paths:
            if refused := changed & _TWIN_ONLY:
                raise InputError(
                    f"{min(refused)} is for a twin experiment, and cannot be used with observations.files."
                )
            if "truth" in self.cycling.keep:
                raise InputError("cycling.keep: a run on observations.files has no truth.")
            if self.cycling.start is None and not self.has_program:
                raise InputError("cycling.start: a 'model' with observations.files needs the date of its first state.")
        elif refused := changed & _REPORTS_ONLY:
            raise InputError(f"{min(refused)} cannot be used with 'model', unless observations.files are given.")

    def _check_static_lengths(self) -> None:
        """Require a length for every term of the static covariance and the model error, unless the method is sekf."""
        if self.method == "sekf":
            return
        for section, covariance in ("static", self.static), ("model_error", self.model_error):
            key = _term_without_length(covariance) if covariance else None
            if key is not None:
                raise InputError(f"{section}.variables.{key}.length is missing, and has no default.")

    def _check_maps(self) -> None:
        """Refuse a map that is to come from the fields of a model, which has none."""
        for key, _, named in self.maps():
            if self.model and named.file is None:
                raise InputError(f"{key}: a model has no field '{named.field}'. Name the map's file.")

    def _check_transforms(self) -> None:
        """Refuse a transform with a model's impact, whose measure of error is of the original values."""
        if self.transforms and self.impact and self.model:
            raise InputError(
                "transform cannot be used with impact and a model, whose measure of error is of the original values."
            )

    def _check_error_and_impact(self) -> None:
        """Refuse an impact that a nonlinear filter, or an analysis of files, cannot give."""
        if self.impact and self.method in ("pf", "ienks"):
            raise InputError(
                f"impact cannot be used with method {self.method}, whose analysis is not linear in the innovations, "
                "and so is no sum of a share from each report."
            )
        if self.impact and not self.model and not self.observations.withhold:
            raise InputError(
                "impact on files is measured at withheld reports. Give observations.withhold, such as 0.2."
            )
        if isinstance(self.impact, str) and not self.model:
            raise InputError(f"impact: {self.impact} needs a 'model'. On files, write impact: true.")

    @model_validator(mode="after")
    def _tie_swept_weight(self) -> Self:
        """Keep the weights' sum at 1 if the ensemble weight alone is varied, as setting that key alone does."""
        is_swept = self.tuning and self.tuning.runs_points and "hybrid.ensemble_weight" in self.tuning.parameters
        has_given_weight = self.hybrid.model_fields_set & {"static_weight", "ensemble_weight"}
        if is_swept and not has_given_weight:
            self.hybrid = self.hybrid.model_copy(update={"static_weight": None, "ensemble_weight": "1/2"})
        return self
