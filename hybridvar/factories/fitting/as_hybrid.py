"""Describe an ensemble filter's covariance as that of a hybrid without a static part, which a fit can take."""

from typing import Any

from hybridvar.config import Config, variant
from hybridvar.config.covariances import LocalizationKeys
from hybridvar.factories.localization import SIZES, configured_taper
from hybridvar.geometry import Space

_LOCALISED = "letkf", "getkf", "enkf"
_ONLY_FOR_ALPHA = "bands", "variables", "winds", "zero_mean"


def reads_localization_key(config: Config, name: str) -> bool:
    """Return whether the taper of the filter that is the method follows this key under `localization`."""
    keys = config.localization
    key = name.split(".")[1]
    if config.method not in _LOCALISED or key in _ONLY_FOR_ALPHA:
        return False
    return not (key in SIZES and getattr(keys, "filter_length", None))


def as_hybrid(config: Config, space: Space) -> Config:
    """Return the configuration of the hybrid whose B is the members' covariance under this filter's taper."""
    settings: dict[str, Any] = {
        "method": "hybrid" if config.cycles_on_files else "4denvar",
        "hybrid": {"static_weight": 0, "ensemble_weight": 1, "ensemble_scale": config.hybrid.ensemble_scale},
    }
    keys = config.localization
    if config.method not in _LOCALISED or not isinstance(keys, LocalizationKeys):
        return variant(config, {**settings, "localization": "none"})
    settings |= {f"localization.{key}": None for key in _ONLY_FOR_ALPHA}
    if keys.filter_length or keys.bands:
        taper = configured_taper(config, space)
        assert taper is not None
        length = float(taper.horizontal.length)
        settings |= {f"localization.{key}": None for key in (*SIZES, "filter_length")}
        settings["localization.length"] = f"{length} m" if space.grid.units else length
    return variant(config, settings)
