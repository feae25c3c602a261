"""Every configuration key, with its default. `docs/configuration.md` explains them."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, TypeAdapter, model_validator

from hybridvar.config.methods import METHODS, Method
from hybridvar.config.observations import Observations
from hybridvar.config.outside import OutsideModel
from hybridvar.config.perturbations import Perturbations
from hybridvar.config.tuning import Parallel, Tuning
from hybridvar.config.twin import Cycling, ModelChoice, Study
from hybridvar.config.values import (
    Count,
    Duration,
    Length,
    Listed,
    NonNegative,
    Number,
    Positive,
    Profile,
    Section,
    Share,
    Time,
    number,
    word_or,
)
from hybridvar.errors import InputError, suggest

Role = Literal["u", "v", "t", "z", "q", "ps"]
_CYCLING_ONLY = {"observations.networks", "calibration.cycles", "calibration.leads", "study", "tuning.seeds"}
_CYCLING_ONLY |= {"static.climatology", "model_error", "kalman"}
_FILES_ONLY = {f"observations.{key}" for key in ("files", "window", "withhold", "names", "units", "encoding")}
_FILES_ONLY |= {"perturbations.departures", "grib_output", "forecast", "streaming"}
_FILES_ONLY |= {"calibration.times", "calibration.forecasts", "perturbations.host.ensemble", "tuning.times"}


class Input(Section):
    ensemble: Annotated[list[Path], Listed] | None = None
    background: Path | None = None
    variables: Annotated[list[str], Listed, Field(min_length=1)] | None = None
    roles: dict[Role, str] | None = None
    time: Time | None = None
    times: Annotated[Any, word_or("all", TypeAdapter(Annotated[list[Time], Listed]).validate_python)] | None = None
    periodic: bool = False
    winds: Literal["grid", "earth"] | None = None
    coriolis: Number | None = None
    orography: str | None = None


class StaticVariable(Section):
    sigma: Profile
    length: Length


class Static(Section):
    variables: dict[str, StaticVariable] = {}
    vertical_length: NonNegative = 0.3
    balance: Literal["none", "geostrophic"] = "none"
    file: Path | None = None
    climatology: bool = False
    scale: Positive = 1.0

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        for key in "file", "climatology":
            if getattr(self, key) and (others := set(self.changed()) - {key, "scale"}):
                raise InputError(f"'{key}' replaces '{min(others)}'. Give one or the other.")
        return self


class AdaptiveWeight(Section):
    initial: Share = 0.5
    minimum: Share = 0.02
    maximum: Share = 1.0
    memory: Annotated[Number, Field(ge=1)] = 100.0

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.minimum > self.maximum:
            raise InputError("minimum is above maximum.")
        return self


class Hybrid(Section):
    static_weight: Annotated[Any, word_or("adaptive", TypeAdapter(Profile).validate_python)] | None = "1/2"
    ensemble_weight: Profile | None = None
    ensemble_scale: Positive = 1.0
    normalization: Literal["K-1", "K"] = "K-1"
    adaptive: AdaptiveWeight = AdaptiveWeight()

    @property
    def starting_weight(self) -> Any:
        """The static weight; of an adaptive one, its first value."""
        keys = self.adaptive
        return (
            min(max(keys.initial, keys.minimum), keys.maximum)
            if self.static_weight == "adaptive"
            else self.static_weight
        )

    @model_validator(mode="after")
    def _sum_to_one(self) -> Self:
        if self.ensemble_weight is not None and "static_weight" not in self.model_fields_set:
            self.static_weight = None
        if self.static_weight == "adaptive" and self.ensemble_weight is not None:
            raise InputError("with static_weight: adaptive the weights sum to 1, so leave ensemble_weight out.")
        given = [weight for weight in (self.starting_weight, self.ensemble_weight) if weight is not None]
        if len(given) == 1 and max(map(number, given[0].values() if isinstance(given[0], dict) else given)) > 1:
            raise InputError(
                "a weight above 1 leaves the other negative. static_weight is 1/β_3D, so write β = 2 as 1/2; "
                "or give both static_weight and ensemble_weight."
            )
        return self


class Localization(Section):
    length: Length | None = None
    half_width: Length | None = None
    support: Length | None = None
    shape: Literal["gaussian", "gaspari_cohn"] = "gaussian"
    vertical_length: Positive | None = None
    winds: Literal["components", "potentials", "vorticity_divergence"] = "components"
    zero_mean: bool = False

    @model_validator(mode="after")
    def _one_size(self) -> Self:
        if sum(size is not None for size in (self.length, self.half_width, self.support)) != 1:
            raise InputError("give exactly one of length, half_width and support, or write 'localization: none'.")
        return self


def _localization(value: Any) -> Any:
    if not isinstance(value, dict):
        raise InputError("give a mapping such as {length: 500 km}, or the word none.")
    return Localization.model_validate(value)


class Solver(Section):
    method: Literal["lbfgs", "cg"] = "lbfgs"
    tolerance: Annotated[Number, Field(gt=0, lt=1)] = 1e-3
    max_iterations: Count = 500
    outer_loops: Count | None = None
    precision: Literal["double", "single"] = "double"

    @model_validator(mode="after")
    def _reachable(self) -> Self:
        if self.precision == "single" and self.tolerance < 1e-4:
            raise InputError("single precision cannot reach a tolerance under 1e-4.")
        return self


class Bounds(Section):
    minimum: Number | None = None
    maximum: Number | None = None


class Calibration(Section):
    times: Annotated[list[Time], Listed] | None = None
    forecasts: tuple[Annotated[list[Path], Listed], Annotated[list[Path], Listed]] | None = None
    cycles: Count | None = None
    leads: tuple[Duration, Duration] | None = None


class Kalman(Section):
    inflation: Positive = 1.0
    rank: Count | None = None


def _known_method(name: str) -> str:
    if (name := name.lower()) not in METHODS:
        raise InputError(f"'{name}' is not available. {suggest(name, METHODS)}")
    return name


class Config(Section):
    method: Annotated[str, AfterValidator(_known_method)] = "hybrid"
    output: Path | None = None
    input: Input | None = None
    model: ModelChoice | None = None
    forecast: OutsideModel | None = None
    cycling: Cycling | None = None
    observations: Observations = Observations()
    static: Static = Static()
    model_error: Static | None = None
    hybrid: Hybrid = Hybrid()
    localization: Annotated[Any, word_or("none", _localization)] | None = None
    solver: Solver = Solver()
    perturbations: Perturbations = Perturbations()
    kalman: Kalman = Kalman()
    bounds: dict[str, Bounds] = {}
    diagnostics: bool = False
    grib_output: bool = False
    streaming: bool | None = None
    calibration: Calibration | None = None
    study: Study | None = None
    tuning: Tuning | None = None
    parallel: Parallel = Parallel()

    @property
    def traits(self) -> Method:
        return METHODS[self.method]

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if self.model and self.input:
            raise InputError("give 'input' for an analysis of files, or 'model' for cycling, not both.")
        if bool(self.model or self.forecast) != bool(self.cycling):
            raise InputError(
                "'model' and 'cycling' go together, or 'forecast' and 'cycling', as in cycling: {cycles: 100}."
            )
        if self.hybrid.static_weight == "adaptive" and not self.model:
            raise InputError("hybrid.static_weight: adaptive needs cycling. For files, use 'hybridvar tune'.")
        if self.hybrid.static_weight == "adaptive" and self.traits.covariance == "hybrid" and self.method != "hybrid":
            raise InputError(f"hybrid.static_weight: adaptive needs method hybrid. Tune {self.method} by a sweep.")
        if not self.model and (self.traits.needs_model or self.perturbations.method == "singular_vectors"):
            what = f"method {self.method}" if self.traits.needs_model else "perturbations.method: singular_vectors"
            raise InputError(f"{what} needs a model, and so a cycling configuration. On files, use 4denvar or letkf.")
        if self.solver.precision == "single" and (
            self.traits.needs_model or self.method == "oi" or self.observations.huber
        ):
            raise InputError("solver.precision: single cannot be used with a model's adjoint, oi or Huber's norm.")
        if self.observations.huber and (self.solver.method == "cg" or self.method == "oi"):
            raise InputError("observations.huber makes J non-quadratic, so it needs solver.method: lbfgs, and not oi.")
        if self.forecast and self.cycling and (twin := set(self.cycling.changed()) - {"cycles", "spin_up"}):
            raise InputError(f"cycling.{min(twin)} is for a twin experiment, and cannot be used with 'forecast'.")
        given = set(self.changed())
        for name in given & {"observations", "static", "perturbations", "calibration", "tuning"}:
            given |= {f"{name}.{key}" for key in getattr(self, name).changed()}
        given |= (
            {"perturbations.host.ensemble"} if self.perturbations.host and self.perturbations.host.ensemble else set()
        )
        for key in sorted(given & (_FILES_ONLY if self.model else _CYCLING_ONLY)):
            raise InputError(f"{key} cannot be used with{'' if self.model else 'out'} 'model'.")
        return self

    @model_validator(mode="after")
    def _swept_weight_stays_tied(self) -> Self:
        """A sweep of the ensemble weight alone keeps the sum at 1, as setting that key alone does."""
        swept = self.tuning and self.tuning.method == "sweep" and "hybrid.ensemble_weight" in self.tuning.parameters
        if swept and not self.hybrid.model_fields_set & {"static_weight", "ensemble_weight"}:
            self.hybrid = self.hybrid.model_copy(update={"static_weight": None, "ensemble_weight": "1/2"})
        return self
