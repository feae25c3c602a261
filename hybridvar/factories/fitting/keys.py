"""Say which keys of a configuration can be fitted, and refuse those that cannot."""

import re
from collections.abc import Sequence
from typing import Any

from hybridvar.config import Config
from hybridvar.config.covariances import LocalizationKeys
from hybridvar.config.maps import FieldMap
from hybridvar.config.values import number
from hybridvar.errors import InputError, suggest
from hybridvar.factories import localization
from hybridvar.factories.fitting.as_hybrid import reads_localization_key

STATIC_WEIGHT = "hybrid.static_weight"
ENSEMBLE_WEIGHT = "hybrid.ensemble_weight"
ENSEMBLE_SCALE = "hybrid.ensemble_scale"
SIZES = {f"localization.{key}": size for key, size in localization.SIZES.items()}
WEIGHTS = STATIC_WEIGHT, ENSEMBLE_WEIGHT
# The keys that can be fitted whose names are the same in every configuration.
_FIXED_KEYS = (
    *WEIGHTS,
    ENSEMBLE_SCALE,
    *SIZES,
    "localization.vertical_length",
    "static.scale",
    "static.vertical_length",
)
_ERROR_KEY = re.compile(r"observations\.(errors|error_factors)\.(.+)")


def is_error(name: str) -> bool:
    """Return whether a key is an observation error, or a factor on one."""
    return bool(_ERROR_KEY.fullmatch(name))


def is_tied(names: Sequence[str]) -> bool:
    """Return whether the weights sum to 1 when these keys are fitted, as they do if only the static one is listed."""
    return STATIC_WEIGHT in names and ENSEMBLE_WEIGHT not in names


def static_prefix(config: Config, name: str, rank: int) -> str:
    """Return the start of the keys of a variable's static term number `rank`. Only a list of terms is numbered."""
    prefix = f"static.variables.{name}"
    return f"{prefix}.{rank}" if isinstance(config.static.variables[name], list) else prefix


def entry_values_of(config: Config) -> dict[str, Any]:
    """Return, by key, every σ, length and similarity whose key names a variable, a band or a field."""
    entries: dict[str, Any] = {}
    for rank, term in enumerate(config.static.terms):
        entries |= {static_prefix(config, name, rank): entry for name, entry in term.items()}
    if isinstance(config.localization, LocalizationKeys):
        entries |= {f"localization.bands.{rank}": band for rank, band in enumerate(config.localization.bands or ())}
        entries |= {f"localization.variables.{name}": entry for name, entry in config.localization.variables.items()}
    values: dict[str, Any] = {}
    for prefix, entry in entries.items():
        values |= {f"{prefix}.{key}": getattr(entry, key) for key in ("length", "sigma") if hasattr(entry, key)}
    for prefix, entry in (entries | {"localization": config.localization}).items():
        values |= {f"{prefix}.similarity.{name}": length for name, length in getattr(entry, "similarity", {}).items()}
    return values


def _refuse_confounded(factors: Sequence[str], covariance: str) -> None:
    """Refuse to fit more than one of the keys that scale a whole covariance."""
    if len(factors) > 1:
        raise InputError(
            f"{' and '.join(factors)} are confounded: they enter the {covariance} covariance only as a product, so the "
            "data cannot tell them apart. Keep one."
        )


def _check_name_for_filter(config: Config, name: str) -> None:
    """Refuse a key of a covariance, if the innovations of the filter that is the method cannot be fitted in it."""
    method = config.method
    if config.traits.covariance == "ensemble":
        is_read = reads_localization_key(config, name) if name.startswith("localization.") else name == ENSEMBLE_SCALE
        if not is_read:
            raise InputError(
                f"'{name}' cannot be fitted with method {method}, whose covariance is that of the members under its "
                f"taper. Fit {ENSEMBLE_SCALE} or the errors. A sweep takes any key."
            )
    elif method != "sekf":
        raise InputError(
            f"'{name}' cannot be fitted with method {method}, which carries its own covariance through the cycling. "
            "Fit the errors, and tune this key by a sweep."
        )
    elif name != "static.scale":
        raise InputError(f"'{name}' cannot be fitted with method sekf. Fit static.scale. A sweep takes any key.")


def check_names(config: Config, names: Sequence[str]) -> None:
    """Refuse a key that cannot be fitted, and a pair of which only the product matters."""
    if config.hybrid.function and config.traits.covariance == "hybrid":
        raise InputError("hybrid.function cannot be used in a fit, which needs fixed weights. A sweep takes any key.")
    entry_keys = list(entry_values_of(config))
    for name in names:
        if name not in (*_FIXED_KEYS, *entry_keys) and not is_error(name):
            choices = [*_FIXED_KEYS, *entry_keys, "observations.errors.VARIABLE", "observations.error_factors.TYPE"]
            raise InputError(f"'{name}' cannot be fitted. {suggest(name, choices)} A sweep takes any key.")
        if not config.traits.has_members and name.startswith(("hybrid.", "localization.")):
            raise InputError(f"'{name}' has no effect with method {config.method}. Use a hybrid, or list other keys.")
        if not config.traits.is_variational and not is_error(name):
            _check_name_for_filter(config, name)
    static_factors = [name for name in (STATIC_WEIGHT, "static.scale") if name in names]
    sigmas = [key for key in entry_keys if key.endswith(".sigma")]
    if sigmas and set(sigmas) <= set(names):  # together they scale the whole covariance
        static_factors.append(", ".join(sigmas))
    _refuse_confounded(static_factors, "static")
    _refuse_confounded([name for name in (ENSEMBLE_WEIGHT, ENSEMBLE_SCALE) if name in names], "ensemble")


def weight_of(config: Config, name: str) -> Any:
    """Return a weight's configured number or profile. If it is not given, that is 1 less the other weight.

    A weight that is a map, or 1 less a map, is returned as that map.
    """
    static = config.hybrid.starting_weight
    ensemble = config.hybrid.ensemble_weight
    weight = static if name == STATIC_WEIGHT else ensemble
    if weight is not None:
        return weight
    other = ensemble if name == STATIC_WEIGHT else static
    if isinstance(other, FieldMap):
        return other
    if isinstance(other, dict):
        return {level: 1 - number(value) for level, value in other.items()}
    return 1 - number(other)
