"""Define the keys under `static`, `hybrid` and `localization`."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, TypeAdapter, model_validator

from hybridvar.config.maps import FieldMap, ProfileOrMap, as_profile_or_map
from hybridvar.config.values import (
    Differences,
    Duration,
    Length,
    Number,
    Positive,
    PositiveVerticalLength,
    Section,
    Share,
    VerticalLength,
    as_list,
    number,
    within_limits,
    word_or,
)
from hybridvar.errors import InputError

StaticShape = Literal["gaussian", "exponential", "soar"]
Proportional = bool | Literal["anomaly"]


class StaticVariable(Section):
    """A StaticVariable describes one term of a variable's static covariance."""

    sigma: ProfileOrMap
    """The total standard deviation; a profile or a map."""
    length: Length | None = None
    """The length L of the correlation. Every method but `sekf` needs it."""
    shape: StaticShape | None = None
    """The term's own [shape](surface.md#shapes), in place of the section's."""
    proportional: Proportional = False
    """Multiply σ by [the background's amount](surface.md#errors-in-proportion-to-the-amount), as transformed, or with
    `anomaly` by its difference from its mean over the grid."""
    similarity: Differences = {}
    """A further [correlation in each of these fields](grids.md#similarity), as in `{orography: 350 m}`."""


def _one_term_or_several(value: Any) -> Any:
    """Validate a variable's static covariance, which is one term, or a list of terms that are summed."""
    if not isinstance(value, list | tuple):
        return StaticVariable.model_validate(value)
    if not value:
        raise InputError("give at least one term.")
    return TypeAdapter(list[StaticVariable]).validate_python(value)


class Static(Section):
    """The keys under `static` or `model_error` describe a fixed covariance, or say where it comes from."""

    variables: dict[str, Annotated[StaticVariable | list[StaticVariable], BeforeValidator(_one_term_or_several)]] = {}
    shape: StaticShape = "gaussian"
    """The [shape](surface.md#shapes) of the horizontal correlation: exp(−r²/2L²), exp(−r/L) or (1 + r/L) exp(−r/L)."""
    vertical_length: VerticalLength = 0.3
    """The vertical correlation length: in ln p, or on [heights and depths](grids.md#heights-and-depths) with a unit.
    0 leaves levels uncorrelated."""
    balance: Literal["none", "geostrophic"] = "none"
    """See [Balance](method.md#balance)."""
    file: Path | None = None
    """In place of the above: what `calibrate` wrote, as the file or its folder."""
    climatology: bool = False
    """In cycling, in place of the above: the covariance of the model's free runs."""
    function: str | None = None
    """In place of the above: [`module:function`](extending.md#a-covariance), which builds a covariance."""
    parameters: dict[str, Any] = {}
    """That function's keyword arguments."""
    folder: Path | None = None
    """Where the module is. By default the configuration's folder."""
    scale: Positive = 1.0
    """Multiplies every σ."""
    reach: Length | None = None
    """The increment [fades to nothing](tuning.md#far-from-the-reports) this far from the nearest report."""
    auto: bool = False
    """In place of all the above: [fit it to the innovations](tuning.md#auto). Written as `static: auto`."""

    @model_validator(mode="before")
    @classmethod
    def _expand_auto(cls, given: Any) -> Any:
        """Read the word `auto` as {auto: true}."""
        return {"auto": True} if isinstance(given, str) and given.lower() == "auto" else given

    @property
    def terms(self) -> list[dict[str, StaticVariable]]:
        """Return the first term of each variable, then the second term of those that have one, and so on."""
        by_rank: list[dict[str, StaticVariable]] = [{}]
        for name, given in self.variables.items():
            for rank, term in enumerate(as_list(given)):
                if rank == len(by_rank):
                    by_rank.append({})
                by_rank[rank][name] = term
        return by_rank

    @model_validator(mode="after")
    def _require_one_source(self) -> Self:
        """Refuse keys that `auto`, `file`, `climatology` or `function` would replace, or that need a `function`."""
        changed = set(self.changed())
        beside_auto = changed - {"auto"}
        if self.auto and beside_auto:
            raise InputError(f"'auto' replaces '{min(beside_auto)}'. Give one or the other.")
        for_function = changed & {"parameters", "folder"}
        if for_function and not self.function:
            raise InputError(f"'{min(for_function)}' needs a 'function'.")
        for source in "file", "climatology", "function":
            replaced = changed - {source, "scale", "reach", "parameters", "folder"}
            if getattr(self, source) and replaced:
                raise InputError(f"'{source}' replaces '{min(replaced)}'. Give one or the other.")
        return self


class AdaptiveWeight(Section):
    """The keys under `hybrid.adaptive` govern a static weight that is estimated anew in each cycle."""

    initial: Share = 0.5
    """The first value of an adaptive weight."""
    minimum: Share = 0.02
    """The weight's lower limit."""
    maximum: Share = 1.0
    """The weight's upper limit."""
    memory: Annotated[Number, Field(ge=1)] = 100.0
    """The cycles over which the past fades."""

    _require_ordered_limits = model_validator(mode="after")(within_limits)


def _largest_value(profile: Any) -> float:
    """Return the largest value of a profile, which is a constant or a mapping from levels to values."""
    values = profile.values() if isinstance(profile, dict) else [profile]
    return max(number(value) for value in values)


class Hybrid(Section):
    """The keys under `hybrid` say how the static and the ensemble covariance are blended."""

    static_weight: Annotated[FieldMap | Any, word_or("adaptive", as_profile_or_map)] | None = "1/2"
    """1/β_3D; a profile, a map, or in cycling [`adaptive`](tuning.md#the-adaptive-weight)."""
    ensemble_weight: ProfileOrMap | None = None
    """1/β_ens; a profile or a map. The two sum to 1 unless both are given."""
    ensemble_factors: dict[str, Annotated[Number, Field(ge=0)]] = {}
    """By variable, a factor on its ensemble weight. The static weight stays as it is."""
    ensemble_scale: Positive = 1.0
    """Multiplies the forecast perturbations before any use."""
    normalization: Literal["K-1", "K"] = "K-1"
    """The variance of α is its inverse."""
    time_shift: Duration | None = None
    """The members [this long before and after](scales.md#time-shifted-members) join the ensemble covariance."""
    adaptive: AdaptiveWeight = AdaptiveWeight()
    function: str | None = None
    """In cycling, in place of the weights: [`module:function`](laboratory.md#a-learned-blend), which makes maps of σ
    and of the static weight from each forecast."""
    parameters: dict[str, Any] = {}
    """That function's keyword arguments."""
    folder: Path | None = None
    """Where the module is. By default the configuration's folder."""

    @property
    def starting_weight(self) -> Any:
        """Return the static weight. For an adaptive one, that is its initial value, held within its limits."""
        if self.static_weight != "adaptive":
            return self.static_weight
        adaptive = self.adaptive
        return min(max(adaptive.initial, adaptive.minimum), adaptive.maximum)

    @model_validator(mode="after")
    def _tie_weights(self) -> Self:
        """Make the weights sum to 1 unless both are given, and refuse a lone weight that leaves the other negative.

        If only the ensemble weight is given, the static weight loses its default and becomes None.
        """
        if self.ensemble_weight is not None and "static_weight" not in self.model_fields_set:
            self.static_weight = None
        if self.static_weight == "adaptive" and self.ensemble_weight is not None:
            raise InputError("with static_weight: adaptive the weights sum to 1, so leave ensemble_weight out.")
        if self.static_weight == "adaptive" and self.ensemble_factors:
            raise InputError("with static_weight: adaptive the weights sum to 1, so leave ensemble_factors out.")
        weights = [weight for weight in (self.starting_weight, self.ensemble_weight) if weight is not None]
        if len(weights) == 1 and not isinstance(weights[0], FieldMap) and _largest_value(weights[0]) > 1:
            raise InputError(
                "a weight above 1 leaves the other negative. static_weight is 1/β_3D, so write β = 2 as 1/2; "
                "or give both static_weight and ensemble_weight."
            )
        return self


class Band(Section):
    """A Band gives one range of wavelengths its own length of localisation."""

    below: Length | None = None
    """The wavelength below which the band lies. The last band has none."""
    length: Length
    """The band's Daley length."""


class VariableLength(Section):
    """A VariableLength gives one variable its own length of localisation."""

    length: Length
    """The variable's own Daley length, for all wavelengths."""


class LocalizationKeys(Section):
    """The keys under `localization` describe the taper of the ensemble covariance."""

    length: Annotated[Any, word_or("empirical", TypeAdapter(Length).validate_python)] | None = None
    """The Daley length L, or [`empirical`](scales.md#an-empirical-localisation). Give this or one of the next three."""
    half_width: Length | None = None
    """The half-width, which is 1.826 L."""
    support: Length | None = None
    """The support, which is 3.651 L."""
    bands: Annotated[list[Band], Field(min_length=1, max_length=12)] | None = None
    """A [length for each band](scales.md#bands-and-variables) of wavelengths, from short waves to long."""
    variables: dict[str, VariableLength] = {}
    filter_length: Length | None = None
    """The Daley length of the filters. By default α's, or the geometric mean over the bands."""
    shape: Literal["gaussian", "gaspari_cohn"] = "gaussian"
    """The shape of the correlation."""
    vertical_length: PositiveVerticalLength | None = None
    """The vertical length: in ln p, or on heights and depths with a unit. The LETKF uses it too. Without it, one α
    serves all levels."""
    similarity: Differences = {}
    """A further [correlation in each of these fields](grids.md#similarity), which the filters use too."""
    winds: Literal["components", "potentials", "vorticity_divergence"] = "components"
    """See [Localising winds](method.md#localising-winds)."""
    zero_mean: bool = False
    """Drop wavenumber 0 from α."""

    @model_validator(mode="after")
    def _require_one_size(self) -> Self:
        """Require the size in exactly one form: a length, a half-width, a support, or bands that cover all waves."""
        if sum(size is not None for size in (self.length, self.half_width, self.support, self.bands)) != 1:
            raise InputError(
                "give exactly one of length, half_width, support and bands, or write 'localization: none'."
            )
        if self.bands:
            *shorter_bands, last_band = self.bands
            if last_band.below is not None or any(band.below is None for band in shorter_bands):
                raise InputError(
                    "every band but the last needs 'below', and the last takes all longer waves without one."
                )
        if self.length == "empirical" and self.shape != "gaussian":
            raise InputError("an empirical localisation has a shape of its own. Leave 'shape' out.")
        return self


def as_localization(value: Any) -> Any:
    """Validate a mapping as the keys of a localisation, and refuse anything else."""
    if not isinstance(value, dict):
        raise InputError("give a mapping such as {length: 500 km}, or the word none or auto.")
    return LocalizationKeys.model_validate(value)
