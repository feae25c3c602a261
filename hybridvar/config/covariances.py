"""The keys under `static`, `hybrid` and `localization`."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, TypeAdapter, model_validator

from hybridvar.config.values import (
    Differences,
    Duration,
    Length,
    Number,
    Positive,
    PositiveVerticalLength,
    Profile,
    Section,
    Share,
    VerticalLength,
    number,
    within_limits,
    word_or,
)
from hybridvar.errors import InputError


class StaticVariable(Section):
    sigma: Profile
    """The total standard deviation; a profile."""
    length: Length | None = None
    """The Daley length of a Gaussian correlation. Every method but `sekf` needs it."""
    similarity: Differences = {}
    """A further [correlation in each of these fields](grids.md#similarity), as in `{orography: 350 m}`."""


def _one_or_several(value: Any) -> Any:
    """A list is a sum of terms."""
    if not isinstance(value, list | tuple):
        return StaticVariable.model_validate(value)
    if not value:
        raise InputError("give at least one term.")
    return TypeAdapter(list[StaticVariable]).validate_python(value)


class Static(Section):
    variables: dict[str, Annotated[StaticVariable | list[StaticVariable], BeforeValidator(_one_or_several)]] = {}
    vertical_length: VerticalLength = 0.3
    """In ln p, or on [heights and depths](grids.md#heights-and-depths) with a unit. 0 leaves levels uncorrelated."""
    balance: Literal["none", "geostrophic"] = "none"
    """See [Balance](method.md#balance)."""
    file: Path | None = None
    """In place of the above: what `calibrate` wrote, as the file or its folder."""
    climatology: bool = False
    """In cycling, in place of the above: the covariance of the model's free runs."""
    function: str | None = None
    """In place of the above: [`module:function`](extending.md#a-covariance), which builds a covariance."""
    parameters: dict[str, Any] = {}
    """Its keyword arguments."""
    folder: Path | None = None
    """Where the module is. By default the configuration's folder."""
    scale: Positive = 1.0
    """Multiplies every σ."""
    reach: Length | None = None
    """For files: the increment [fades to nothing](tuning.md#far-from-the-reports) this far from the nearest report."""
    auto: bool = False
    """In place of all the above: [fit it to the innovations](tuning.md#auto). Written as `static: auto`."""

    @model_validator(mode="before")
    @classmethod
    def _the_word(cls, given: Any) -> Any:
        return {"auto": True} if isinstance(given, str) and given.lower() == "auto" else given

    @property
    def terms(self) -> list[dict[str, StaticVariable]]:
        """The first term of each variable, then the second of those that have one, and so on."""
        listed = {name: own if isinstance(own, list) else [own] for name, own in self.variables.items()}
        ranks = range(max(map(len, listed.values()), default=1))
        return [{name: own[rank] for name, own in listed.items() if rank < len(own)} for rank in ranks]

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.auto and (others := set(self.changed()) - {"auto"}):
            raise InputError(f"'auto' replaces '{min(others)}'. Give one or the other.")
        if not self.function and (idle := set(self.changed()) & {"parameters", "folder"}):
            raise InputError(f"'{min(idle)}' needs a 'function'.")
        for key in "file", "climatology", "function":
            if getattr(self, key) and (others := set(self.changed()) - {key, "scale", "reach", "parameters", "folder"}):
                raise InputError(f"'{key}' replaces '{min(others)}'. Give one or the other.")
        return self


class AdaptiveWeight(Section):
    initial: Share = 0.5
    """The first value of an adaptive weight."""
    minimum: Share = 0.02
    """Its lower limit."""
    maximum: Share = 1.0
    """Its upper limit."""
    memory: Annotated[Number, Field(ge=1)] = 100.0
    """The cycles over which the past fades."""

    _ordered = model_validator(mode="after")(within_limits)


class Hybrid(Section):
    static_weight: Annotated[Any, word_or("adaptive", TypeAdapter(Profile).validate_python)] | None = "1/2"
    """1/β_3D; a profile, or in cycling [`adaptive`](tuning.md#the-adaptive-weight)."""
    ensemble_weight: Profile | None = None
    """1/β_ens; a profile. The two sum to 1 unless both are given."""
    ensemble_scale: Positive = 1.0
    """Multiplies the forecast perturbations before any use."""
    normalization: Literal["K-1", "K"] = "K-1"
    """The variance of α is its inverse."""
    time_shift: Duration | None = None
    """The members [this long before and after](scales.md#time-shifted-members) join the ensemble covariance."""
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


class Band(Section):
    below: Length | None = None
    """The wavelength below which it lies. The last band has none."""
    length: Length
    """Its Daley length."""


class OwnLength(Section):
    length: Length
    """The variable's own Daley length, for all wavelengths."""


class LocalizationKeys(Section):
    length: Annotated[Any, word_or("empirical", TypeAdapter(Length).validate_python)] | None = None
    """The Daley length L, or [`empirical`](scales.md#an-empirical-localisation). Give this or one of the next three."""
    half_width: Length | None = None
    """1.826 L."""
    support: Length | None = None
    """3.651 L."""
    bands: Annotated[list[Band], Field(min_length=1, max_length=12)] | None = None
    """A [length for each band](scales.md#bands-and-variables) of wavelengths, from short waves to long."""
    variables: dict[str, OwnLength] = {}
    filter_length: Length | None = None
    """The Daley length of the filters. By default α's, or the geometric mean over the bands."""
    shape: Literal["gaussian", "gaspari_cohn"] = "gaussian"
    """Of the correlation."""
    vertical_length: PositiveVerticalLength | None = None
    """In ln p, or on heights and depths with a unit; the LETKF uses it too. Without it, one α serves all levels."""
    similarity: Differences = {}
    """A further [correlation in each of these fields](grids.md#similarity), which the filters use too."""
    winds: Literal["components", "potentials", "vorticity_divergence"] = "components"
    """See [Localising winds](method.md#localising-winds)."""
    zero_mean: bool = False
    """Drop wavenumber 0 from α."""

    @model_validator(mode="after")
    def _one_size(self) -> Self:
        if sum(size is not None for size in (self.length, self.half_width, self.support, self.bands)) != 1:
            raise InputError(
                "give exactly one of length, half_width, support and bands, or write 'localization: none'."
            )
        if self.bands and [own.below is None for own in self.bands] != [False] * (len(self.bands) - 1) + [True]:
            raise InputError("every band but the last needs 'below', and the last takes all longer waves without one.")
        if self.length == "empirical" and self.shape != "gaussian":
            raise InputError("an empirical localisation has a shape of its own. Leave 'shape' out.")
        return self


def as_localization(value: Any) -> Any:
    if not isinstance(value, dict):
        raise InputError("give a mapping such as {length: 500 km}, or the word none or auto.")
    return LocalizationKeys.model_validate(value)
