"""Define the keys under `perturbations`."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, TypeAdapter, model_validator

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
    within_limits,
    word_or,
)
from hybridvar.errors import InputError


class AdaptiveInflation(Section):
    """The keys under `perturbations.adaptive` govern an inflation that follows the innovations."""

    initial: Positive = 1.0
    """The first value of adaptive inflation."""
    minimum: Positive = 1.0
    """The inflation's lower limit."""
    maximum: Positive = 20.0
    """The inflation's upper limit."""
    step: Annotated[Number, Field(gt=1)] = 1.2
    """The largest factor by which it changes in a cycle."""
    rate: Annotated[Number, Field(gt=0, le=1)] = 0.2
    """How fast it follows the innovations."""
    smoothing: Annotated[Number, Field(ge=0, lt=1)] = 0.5
    """The weight of the past in their running means."""
    uncertainty: Positive = 0.5
    """For local inflation, in place of `rate` and `smoothing`: the standard deviation of its factor on the variance."""
    decay: Share = 0.02
    """For local inflation: the share by which it returns to rest in a cycle."""

    _require_ordered_limits = model_validator(mode="after")(within_limits)


class RelaxationKeys(Section):
    """The keys under `perturbations.relaxation` draw the analysis perturbations back towards the forecast's."""

    spread: Annotated[Number, Field(ge=0, le=2)] = 0.0
    """The share of the forecast's spread to restore."""
    perturbations: Share = 0.0
    """The share of the forecast's perturbations to restore."""


class HostMixingKeys(Section):
    """The keys under `perturbations.host` say where a nested model takes the perturbations of its host."""

    width: Length | None = None
    """The width of the lateral zone in which the host's perturbations take over."""
    above: Pressure | None = None
    """The pressure above which they take over."""
    depth: Positive = 0.7
    """The depth of the blend below that, in ln p."""
    ensemble: Annotated[list[Path], Listed] | None = None
    """The host's files, with the same members. In cycling the model has the host."""

    @model_validator(mode="after")
    def _require_a_zone(self) -> Self:
        """Refuse a host that takes over nowhere."""
        if self.width is None and self.above is None:
            raise InputError(
                "give the 'width' of the boundary zone, or the pressure 'above' which the host takes over."
            )
        return self


def _word_or_function(name: str) -> str:
    """Return the name of a built-in filter in lower case, and a `module:function` as it was typed."""
    return name if ":" in name else name.lower()


class PerturbationKeys(Section):
    """The keys under `perturbations` choose the filter that renews the members, and the steps that rescale them."""

    method: Annotated[str, AfterValidator(_word_or_function)] | None = None
    """`etkf`, `letkf`, [`getkf`](method.md#the-gain-form-filter),
    [`eda`, `enkf`, `breeding`, `singular_vectors`](method.md#other-perturbations), `none`, or
    [`module:function`](extending.md#a-filter). By default `letkf` with a localisation, else `etkf`."""
    parameters: dict[str, Any] = {}
    """The keyword arguments of your own filter."""
    amplitude: Positive = 1.0
    """The size of bred and singular vectors, relative to the static σ."""
    stride: Count | None = None
    """The LETKF and the GETKF take their weights at every such point, and [interpolate them](performance.md#options).
    1 is exact. By default, the longest that stays within 1 %."""
    modes: Count | None = None
    """The most modes of the vertical localisation that the GETKF takes. By default, enough for 98 % of the variance on
    every level."""
    transform: Literal["symmetric", "one_sided"] = "symmetric"
    """The second needs the global ETKF."""
    rotate: bool = False
    """Mix the members by a random rotation that keeps their mean and covariance."""
    non_leading: Annotated[Any, word_or("wang", TypeAdapter(Share).validate_python)] | None = None
    """The factor on the last eigenvector, or `wang` with the global ETKF."""
    relaxation: RelaxationKeys | None = None
    inflation: Annotated[Any, word_or(("adaptive", "local"), TypeAdapter(Positive).validate_python)] = 1.0
    """A factor; `adaptive`; or `local`, which is adaptive and [varies in space](method.md#local-inflation)."""
    adaptive: AdaptiveInflation = AdaptiveInflation()
    additive: NonNegative | None = None
    """The size of added draws from the static covariance, as a share of its σ."""
    host: HostMixingKeys | None = None
    departures: Annotated[list[Path], Listed] | None = None
    """[ODB or DART files](observations.md#departures-from-another-system) for the global ETKF."""
    steps: dict[str, dict[str, Any]] = {}
    """[Further rescaling steps](extending.md#a-rescaling-step), in order, each with its parameters."""
    folder: Path | None = None
    """Where your own modules are. By default the configuration's folder."""
