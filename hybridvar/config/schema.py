"""Every configuration key, with its default. `docs/configuration.md` explains them."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, TypeAdapter, model_validator

from hybridvar.config.tuning import Parallel, Tuning
from hybridvar.config.twin import Cycling, ModelChoice, Network, Study
from hybridvar.config.values import (
    Count,
    Duration,
    Length,
    Listed,
    NonNegative,
    Number,
    Positive,
    Pressure,
    Profile,
    Section,
    Share,
    Time,
    number,
    word_or,
)
from hybridvar.errors import InputError

Role = Literal["u", "v", "t", "z", "q", "ps"]
_CYCLING_ONLY = {"observations.networks", "calibration.cycles", "calibration.leads", "study", "tuning.seeds"}
_FILES_ONLY = {f"observations.{key}" for key in ("files", "window", "withhold")}
_FILES_ONLY |= {"calibration.times", "calibration.forecasts", "perturbations.host.ensemble", "tuning.times"}


class Input(Section):
    ensemble: Annotated[list[Path], Listed] | None = None
    background: Path | None = None
    variables: Annotated[list[str], Listed, Field(min_length=1)] | None = None
    roles: dict[Role, str] | None = None
    time: Time | None = None
    periodic: bool = False
    winds: Literal["grid", "earth"] | None = None
    coriolis: Number | None = None


class QualityControl(Section):
    background: bool = True
    threshold: Positive = 5.0
    duplicates: bool = True


def _switch(value: Any) -> Any:
    if isinstance(value, dict | QualityControl):
        return value
    on = TypeAdapter(bool).validate_python(value)
    return {"background": on, "duplicates": on}


def _withhold(value: Any) -> Any:
    if isinstance(value, dict) and value:
        return value
    if not 0 <= number(value) <= 1:
        raise InputError("give a fraction of the stations from 0 to 1, or a column and value, as in {fold: 0}.")
    return number(value)


class Observations(Section):
    files: Annotated[list[Path], Listed] | None = None
    networks: dict[str, Network] = {}
    errors: dict[str, Positive] = {}
    error_factors: dict[str, Positive] = {}
    quality_control: Annotated[QualityControl, BeforeValidator(_switch)] = QualityControl()
    withhold: Annotated[Any, BeforeValidator(_withhold)] | None = None
    window: Duration | None = None


class StaticVariable(Section):
    sigma: Profile
    length: Length


class Static(Section):
    variables: dict[str, StaticVariable] = {}
    vertical_length: NonNegative = 0.3
    balance: Literal["none", "geostrophic"] = "none"
    file: Path | None = None
    scale: Positive = 1.0

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.file and (analytic := set(self.changed()) - {"file", "scale"}):
            raise InputError(f"'file' replaces '{min(analytic)}'. Give one or the other.")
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
    method: Literal["lbfgs"] = "lbfgs"
    tolerance: Annotated[Number, Field(gt=0, lt=1)] = 1e-3
    max_iterations: Count = 500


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
    method: Literal["etkf", "letkf", "none"] | None = None
    transform: Literal["symmetric", "one_sided"] = "symmetric"
    rotate: bool = False
    non_leading: Annotated[Any, word_or("wang", TypeAdapter(Share).validate_python)] | None = None
    relaxation: Relaxation | None = None
    inflation: Annotated[Any, word_or("adaptive", TypeAdapter(Positive).validate_python)] = 1.0
    adaptive: Adaptive = Adaptive()
    additive: NonNegative | None = None
    host: Host | None = None


class Bounds(Section):
    minimum: Number | None = None
    maximum: Number | None = None


class Calibration(Section):
    times: Annotated[list[Time], Listed] | None = None
    forecasts: tuple[Annotated[list[Path], Listed], Annotated[list[Path], Listed]] | None = None
    cycles: Count | None = None
    leads: tuple[Duration, Duration] | None = None


class Config(Section):
    method: Literal["hybrid", "3dvar", "etkf", "letkf"] = "hybrid"
    output: Path | None = None
    input: Input | None = None
    model: ModelChoice | None = None
    cycling: Cycling | None = None
    observations: Observations = Observations()
    static: Static = Static()
    hybrid: Hybrid = Hybrid()
    localization: Annotated[Any, word_or("none", _localization)] | None = None
    solver: Solver = Solver()
    perturbations: Perturbations = Perturbations()
    bounds: dict[str, Bounds] = {}
    diagnostics: bool = False
    calibration: Calibration | None = None
    study: Study | None = None
    tuning: Tuning | None = None
    parallel: Parallel = Parallel()

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if self.model and self.input:
            raise InputError("give 'input' for an analysis of files, or 'model' for cycling, not both.")
        if bool(self.model) != bool(self.cycling):
            raise InputError("'model' and 'cycling' go together, as in cycling: {cycles: 100, members: 12}.")
        if self.hybrid.static_weight == "adaptive" and not self.model:
            raise InputError("hybrid.static_weight: adaptive needs cycling. For files, use 'hybridvar tune'.")
        given = set(self.changed())
        for name in given & {"observations", "calibration", "tuning"}:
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
