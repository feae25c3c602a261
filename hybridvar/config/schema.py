"""The sections of a configuration, and which go together. `make docs` writes the reference from these docstrings."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, TypeAdapter, model_validator

from hybridvar.config.covariances import Hybrid, Static, as_localization
from hybridvar.config.methods import METHODS, Method
from hybridvar.config.observations import Observations
from hybridvar.config.outside import OutsideModel
from hybridvar.config.perturbations import Perturbations
from hybridvar.config.tuning import Parallel, Tuning
from hybridvar.config.twin import Cycling, ModelChoice, Study
from hybridvar.config.values import (
    Count,
    Duration,
    Listed,
    Number,
    Positive,
    Section,
    Time,
    seconds,
    word_or,
)
from hybridvar.errors import InputError, suggest

Role = Literal["u", "v", "t", "z", "q", "ps"]
_CYCLING_ONLY = {"observations.networks", "calibration.cycles", "calibration.leads", "study", "tuning.seeds"}
_CYCLING_ONLY |= {"static.climatology", "model_error", "kalman"}
_FILES_ONLY = {"perturbations.departures", "grib_output", "forecast", "streaming"}
_FILES_ONLY |= {"calibration.times", "calibration.forecasts", "perturbations.host.ensemble", "tuning.times"}
_FILES_ONLY |= {f"input.{key}" for key in ("variables", "roles", "times", "periodic", "coriolis", "orography", "mesh")}
_REPORTS_ONLY = {f"observations.{key}" for key in ("window", "withhold", "names", "units", "encoding", "reader")}


class Input(Section):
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
    """For a plain x, y grid or a ring."""
    winds: Literal["grid", "earth"] | None = None
    """What the wind components are relative to. By default as the file says."""
    coriolis: Number | None = None
    """f in s⁻¹, for balance on a grid without latitudes."""
    orography: str | None = None
    """The field for the [station height](observations.md#station-height), or `none`. By default from CF or usual
    names."""


class Solver(Section):
    method: Literal["lbfgs", "cg"] = "lbfgs"
    """SciPy's L-BFGS, or conjugate gradients."""
    tolerance: Annotated[Number, Field(gt=0, lt=1)] = 1e-3
    """The gradient's norm over the control vector's. It also sets the truncation of the spectra."""
    max_iterations: Count = 500
    """In each outer loop."""
    outer_loops: Count | None = None
    """See [Outer loops](method.md#outer-loops)."""
    precision: Literal["double", "single"] = "double"
    """Of the cost function; see [Options](performance.md#options)."""

    @model_validator(mode="after")
    def _reachable(self) -> Self:
        if self.precision == "single" and self.tolerance < 1e-4:
            raise InputError("single precision cannot reach a tolerance under 1e-4.")
        return self


class Bounds(Section):
    minimum: Number | None = None
    """By default 0 for [amounts](files.md#bounds) such as humidity."""
    maximum: Number | None = None
    """By default 100 % for a fraction of an area."""


class Calibration(Section):
    form: Literal["spectral", "wavelet"] = "spectral"
    """With the second, [variances and lengths vary in space](scales.md#a-wavelet-covariance)."""
    times: Annotated[list[Time], Listed] | None = None
    """For files: the valid times to use."""
    forecasts: tuple[Annotated[list[Path], Listed], Annotated[list[Path], Listed]] | None = None
    """For files: two lists or patterns, the longer forecasts first."""
    cycles: Count | None = None
    """For cycling: how many to run, with the spin-up."""
    leads: tuple[Duration, Duration] | None = None
    """For cycling: two forecast ranges, whose differences are the samples."""


class Kalman(Section):
    inflation: Positive = 1.0
    """Multiplies the forecast covariance in each slot."""
    rank: Count | None = None
    """The modes that `rrkf` keeps."""
    perturbation: Positive | None = None
    """For [`sekf`](method.md#the-simplified-ekf): the Jacobians come from runs perturbed by this many σ."""


def _known_method(name: str) -> str:
    if (name := name.lower()) not in METHODS:
        raise InputError(f"'{name}' is not available. {suggest(name, METHODS)}")
    return name


class Config(Section):
    method: Annotated[str, AfterValidator(_known_method)] = "hybrid"
    """See [Choosing a method](method.md#the-methods)."""
    output: Path | None = None
    """The folder for results, by default `runs/<name of the file>`. `single-obs`, `calibrate` and `tune` add
    `-single-obs`, `-calibration` and `-tuning`."""
    input: Input | None = None
    """The [fields](files.md#fields) of an analysis of files, or the first state of a run on real reports."""
    model: ModelChoice | None = None
    """The [model](cycling.md#models) of a twin experiment or a run on real reports; its name alone will do."""
    forecast: OutsideModel | None = None
    """A [program](extending.md#an-outside-model) that forecasts the files of `input`."""
    cycling: Cycling | None = None
    """See [Cycling experiments](cycling.md)."""
    observations: Observations = Observations()
    """See [Observations](observations.md)."""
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
        return METHODS[self.method]

    @property
    def has_auto(self) -> bool:
        return self.static.auto or self.localization == "auto"

    @property
    def is_perturbed(self) -> bool:
        """Whether the method takes the model's Jacobian from perturbed runs, and so needs no derivative."""
        return self.method == "sekf" and bool(self.kalman.perturbation)

    @property
    def time_shift(self) -> float | None:
        """In seconds, if the method takes one."""
        shift = self.hybrid.time_shift
        return seconds(shift) if shift and self.traits.covariance == "hybrid" else None

    def similar_in(self) -> list[str]:
        """The fields that a `similarity` names."""
        sections = [*(own for term in self.static.terms for own in term.values()), self.localization]
        return list(dict.fromkeys(name for own in sections for name in getattr(own, "similarity", ())))

    def own_code(self) -> list[tuple[Any, str]]:
        """Each `module:function` that is named, with the section that has its `folder`."""
        observations, perturbations = self.observations, self.perturbations
        named: list[tuple[Any, str | None]] = [(own, own.function) for own in observations.operators.values()]
        named += [(own, own.function) for own in (self.static, self.model_error) if own]
        named += [(perturbations, name) for name in (perturbations.method, *perturbations.steps)]
        named += [(observations, observations.reader), (self.model, self.model.name if self.model else None)]
        return [(section, name) for section, name in named if name and ":" in name]

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if self.model and self.input and not self.observations.files:
            raise InputError(
                "give 'input' for an analysis of files, or 'model' for a twin experiment, not both. To cycle a model "
                "from a first state, give observations.files too."
            )
        if bool(self.model or self.forecast) != bool(self.cycling):
            raise InputError(
                "'model' and 'cycling' go together, or 'forecast' and 'cycling', as in cycling: {cycles: 100}."
            )
        if (self.model and self.has_auto) or (self.model_error and self.model_error.auto):
            raise InputError(
                "auto is for files, and cannot be used with 'model'. Fit its numbers with 'hybridvar tune'."
            )
        if self.static.auto and not self.traits.is_variational:
            raise InputError(
                f"static: auto cannot be used with method {self.method}, whose analysis has no static part."
            )
        if self.hybrid.static_weight == "adaptive" and not self.model:
            raise InputError("hybrid.static_weight: adaptive needs cycling. For files, use 'hybridvar tune'.")
        if self.hybrid.static_weight == "adaptive" and self.traits.covariance == "hybrid" and self.method != "hybrid":
            raise InputError(f"hybrid.static_weight: adaptive needs method hybrid. Tune {self.method} by a sweep.")
        if not self.model and (self.traits.needs_model or self.perturbations.method == "singular_vectors"):
            what = f"method {self.method}" if self.traits.needs_model else "perturbations.method: singular_vectors"
            raise InputError(f"{what} needs a model, and so a cycling configuration. On files, use 4denvar or letkf.")
        if self.time_shift:
            if self.method not in ("hybrid", "hybrid_fgat"):
                raise InputError(f"hybrid.time_shift needs method hybrid or hybrid_fgat, and not {self.method}.")
            if self.forecast or self.has_auto:
                raise InputError(f"hybrid.time_shift cannot be used with {'auto' if self.has_auto else 'forecast'}.")
        if self.solver.precision == "single" and (
            self.traits.needs_model or self.method == "oi" or self.observations.huber
        ):
            raise InputError("solver.precision: single cannot be used with a model's adjoint, oi or Huber's norm.")
        if self.observations.huber and (self.solver.method == "cg" or self.method == "oi"):
            raise InputError("observations.huber makes J non-quadratic, so it needs solver.method: lbfgs, and not oi.")
        if self.traits.covariance == "kalman" and (self.observations.bias or self.observations.quality_control.buddy):
            key = "bias" if self.observations.bias else "quality_control.buddy"
            raise InputError(f"observations.{key} cannot be used with method {self.method}.")
        outside = {"cycles", "spin_up", "forecast_cycles"}
        if self.forecast and self.cycling and (others := set(self.cycling.changed()) - outside):
            raise InputError(f"cycling.{min(others)} is for a 'model', and cannot be used with 'forecast'.")
        given = set(self.changed())
        for name in given & {"observations", "static", "perturbations", "calibration", "tuning", "input", "model"}:
            given |= {f"{name}.{key}" for key in getattr(self, name).changed()}
        if self.perturbations.host and self.perturbations.host.ensemble:
            given.add("perturbations.host.ensemble")
        for key in sorted(given & (_FILES_ONLY if self.model else _CYCLING_ONLY)):
            raise InputError(f"{key} cannot be used with{'' if self.model else 'out'} 'model'.")
        if self.model and self.cycling and self.observations.files:
            for key in sorted(given & {"observations.networks", "model.truth"}):
                raise InputError(f"{key} is for a twin experiment, and cannot be used with observations.files.")
            if self.cycling.start is None:
                raise InputError("cycling.start: a 'model' with observations.files needs the date of its first state.")
        elif self.model and (keys := given & _REPORTS_ONLY):
            raise InputError(f"{min(keys)} cannot be used with 'model', unless observations.files are given.")
        return self

    @model_validator(mode="after")
    def _has_what_it_needs(self) -> Self:
        for section, keys in ("static", self.static), ("model_error", self.model_error or Static()):
            for rank, term in enumerate(keys.terms if self.method != "sekf" else ()):
                for name in (name for name in term if term[name].length is None):
                    name += f".{rank}" * isinstance(keys.variables[name], list)
                    raise InputError(f"{section}.variables.{name}.length is missing, and has no default.")
        for key in "analysis_error", "impact":
            if getattr(self, key) and not self.traits.is_variational:
                raise InputError(f"{key} needs a variational method, and cannot be used with method {self.method}.")
        if self.impact and not self.model and not self.observations.withhold:
            raise InputError(
                "impact on files is measured at withheld reports. Give observations.withhold, such as 0.2."
            )
        if isinstance(self.impact, str) and not self.model:
            raise InputError(f"impact: {self.impact} needs a 'model'. On files, write impact: true.")
        return self

    @model_validator(mode="after")
    def _swept_weight_stays_tied(self) -> Self:
        """A sweep of the ensemble weight alone keeps the sum at 1, as setting that key alone does."""
        swept = self.tuning and self.tuning.method == "sweep" and "hybrid.ensemble_weight" in self.tuning.parameters
        if swept and not self.hybrid.model_fields_set & {"static_weight", "ensemble_weight"}:
            self.hybrid = self.hybrid.model_copy(update={"static_weight": None, "ensemble_weight": "1/2"})
        return self
