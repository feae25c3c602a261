"""From the configuration to the parts of an analysis that stay the same from one ensemble to the next."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from hybridvar.arrays import Array
from hybridvar.config import Config
from hybridvar.config.covariances import Localization as LocalizationKeys
from hybridvar.config.perturbations import GROWING
from hybridvar.config.values import distance, pascals, profile
from hybridvar.covariance import (
    Covariance,
    HybridCovariance,
    Localization,
    ensemble_covariance,
    vertical_root,
)
from hybridvar.errors import InputError, concerning, warn
from hybridvar.filters.letkf import Taper
from hybridvar.geometry import HALF_WIDTH, Correlation, Space, SpectralRoot
from hybridvar.observations import Observables, QualityControl
from hybridvar.workflows.limits import require_small_control
from hybridvar.workflows.operators import observables_of
from hybridvar.workflows.static import discard, model_error, static_covariance
from hybridvar.workflows.unused import warn_of_unused

SIZES = {"length": 1.0, "half_width": HALF_WIDTH, "support": 2 * HALF_WIDTH}  # of a localisation, over its length


@dataclass(frozen=True)
class Scheme:
    config: Config
    space: Space
    weights: Mapping[str, Array]  # by field, of each covariance that takes part; none for a filter
    observables: Observables
    static: Covariance | None
    static_variance: Array  # by field
    model_error: Covariance | None  # over one slot
    localization: Localization | None
    filter: str | None  # that makes the new perturbations, or the analysis itself
    generator: str | None  # the same, if new perturbations are wanted
    taper: Taper | None  # of the LETKF
    checks: QualityControl
    bounds: tuple[Array, Array]  # by field
    host_weight: Array | None  # (fields, ny, nx): the share of the host's perturbations

    @property
    def unit(self) -> Array:
        """The static σ of each value of the flat state, by which variables can be compared; 1 where there is none."""
        sigma = np.sqrt(np.where(self.static_variance > 0, self.static_variance, 1))
        return np.repeat(sigma, np.prod(self.space.grid.shape))

    def covariance(self, perturbations: Array | None) -> HybridCovariance:
        parts: dict[str, Covariance] = {}
        if self.static is not None:
            parts["static"] = self.static
        if "ensemble" in self.weights and self.localization is not None and perturbations is not None:
            parts["ensemble"] = ensemble_covariance(self.space, perturbations, self.localization)
        require_small_control(sum(parts[name].size for name in self.weights))
        return HybridCovariance.of({name: (parts[name], weight) for name, weight in self.weights.items()})


def weights_of(config: Config, space: Space) -> dict[str, Array]:
    if config.traits.covariance != "hybrid":
        return {"static": np.ones(space.shape[0])} if config.traits.covariance == "static" else {}
    given = {"static": config.hybrid.starting_weight, "ensemble": config.hybrid.ensemble_weight}
    if any(isinstance(value, Mapping) for value in given.values()) and np.isinf(space.pressure).all():
        raise InputError("hybrid: a weight varies by level, but no analysed variable is on pressure levels.")
    weights = {name: profile(value, space.pressure) for name, value in given.items() if value is not None}
    weights = {name: weights.get(name, 1 - next(iter(weights.values()))) for name in given}
    if not any(weight.any() for weight in weights.values()):
        raise InputError("hybrid: static_weight and ensemble_weight are both 0, so nothing could be analysed.")
    return {
        name: weight for name, weight in weights.items() if weight.any() or config.hybrid.static_weight == "adaptive"
    }


def configured_taper(config: Config, space: Space) -> Taper | None:
    if not isinstance(keys := config.localization, LocalizationKeys):
        return None
    key = next(key for key in SIZES if getattr(keys, key) is not None)
    with concerning(f"localization.{key}"):
        horizontal = Correlation(distance(getattr(keys, key), space.grid) / SIZES[key], keys.shape)
    if keys.vertical_length is not None and len(np.unique(space.log_pressure(space.pressure))) == 1:
        warn("localization.vertical_length is ignored: the analysed variables have only one level.")
    return Taper(horizontal, None if keys.vertical_length is None else Correlation(keys.vertical_length, keys.shape))


def _localization(config: Config, space: Space, taper: Taper | None, masked: Array | None) -> Localization:
    keys, one_alpha = config.localization, np.ones((space.shape[0], 1))
    if keys is None:
        raise InputError("localization: give a length, as in {length: 500 km}, or write 'localization: none'.")
    if taper is None:
        return Localization(
            SpectralRoot.constant(space.grid.shape), one_alpha, "components", config.hybrid.normalization
        )
    if keys.winds != "components":
        if not space.winds:
            warn("localization.winds is ignored: no wind is analysed. Name the components in input.roles.")
        elif masked is not None and any(masked[space.fields(wind.u)].any() for wind in space.winds):
            raise InputError(f"localization.winds: {keys.winds} needs winds without masked points. Use components.")
    with concerning("localization"):
        horizontal = space.grid.correlation_root(taper.horizontal, discard(config), keys.zero_mean)
    vertical = one_alpha
    if taper.vertical is not None:
        levels, level_of = np.unique(space.log_pressure(space.pressure), return_inverse=True)
        vertical = vertical_root(levels, taper.vertical, 100 * discard(config))[level_of]
    return Localization(horizontal, vertical, keys.winds, config.hybrid.normalization)


def _filter(config: Config, localised: bool) -> str | None:
    keys = config.perturbations
    asked = config.method if config.traits.covariance == "ensemble" else keys.method
    if asked == "none":
        return None
    if keys.method not in (None, "none", asked):
        warn(f"perturbations.method is ignored: with method {config.method} the perturbations are the filter's own.")
    only_global = "transform: one_sided" if keys.transform == "one_sided" else None
    only_global = "non_leading: wang" if keys.non_leading == "wang" else only_global
    only_global = "departures" if keys.departures else only_global
    if asked == "letkf" and not localised:
        raise InputError("localization: the LETKF needs a length, as in {length: 500 km}. Without one, use etkf.")
    if only_global and asked not in (None, "etkf"):
        name = "the LETKF" if asked == "letkf" else asked
        raise InputError(f"perturbations.{only_global} needs the global ETKF, and cannot be used with {name}.")
    if only_global and localised and asked is None and not keys.departures:
        warn(f"perturbations.{only_global} needs the global ETKF, which is used in place of the LETKF.")
    return asked or ("letkf" if localised and not only_global else "etkf")


def _bounds(config: Config, space: Space) -> tuple[Array, Array]:
    lower = np.repeat([variable.minimum for variable in space.variables], [v.levels for v in space.variables])
    upper = np.repeat([variable.maximum for variable in space.variables], [v.levels for v in space.variables])
    for name, entry in config.bounds.items():
        with concerning(f"bounds.{name}"):
            fields = space.fields(name)
            for limits, value in (lower, entry.minimum), (upper, entry.maximum):
                limits[fields] = limits[fields] if value is None else value
            if np.any(lower > upper):
                raise InputError("the minimum is above the maximum.")
    return lower, upper


def _host_weight(config: Config, space: Space) -> Array | None:
    """1 on the lateral boundary and above a pressure, fading as cos² to 0 inwards and downwards."""
    if (keys := config.perturbations.host) is None:
        return None
    own = np.ones(space.shape)
    if keys.width is not None:
        with concerning("perturbations.host.width"):
            own *= 1 - space.grid.boundary_weight(distance(keys.width, space.grid))
    if keys.above is not None:
        below = np.clip(np.log(space.pressure / pascals(keys.above)) / keys.depth, 0, 1)
        own *= np.sin(np.pi / 2 * below)[:, None, None] ** 2
    if own.min() == 1:
        warn("perturbations.host has no effect: the grid has no lateral boundary, and no level is high enough.")
    return 1 - own


def build_scheme(
    config: Config, space: Space, has_ensemble: bool, masked: Array | None = None, quiet: bool = False
) -> Scheme:
    """`quiet` leaves out the warning about settings without effect, for commands that use only the covariance."""
    weights = weights_of(config, space)
    kalman = config.traits.covariance == "kalman"
    if not has_ensemble and list(weights) != ["static"] and not kalman:
        key = "cycling.members, at least 2" if config.model else "input.ensemble"
        raise InputError(f"method {config.method} needs an ensemble. Give {key}, or use method: 3dvar.")
    taper = configured_taper(config, space)
    kind = _filter(config, taper is not None) if has_ensemble else None
    generator = None if config.perturbations.method == "none" else kind
    static, variance = None, np.zeros(space.shape[0])
    # With a static weight of 0 the static σ still informs the background check, which so does not depend on weights.
    drawn = (generator and config.perturbations.additive) or (
        config.cycling and config.cycling.initial_error == "static"
    )
    if "static" in weights or kalman or drawn or generator in GROWING or (weights and config.static.changed()):
        static, variance = static_covariance(config, space)
    localization = _localization(config, space, taper, masked) if "ensemble" in weights else None
    keys = config.observations.quality_control
    checks = QualityControl(keys.threshold if keys.background else None, keys.duplicates)
    scheme = Scheme(
        config,
        space,
        weights,
        observables_of(config, space),
        static,
        variance,
        model_error(config, space),
        localization,
        kind,
        generator,
        taper,
        checks,
        _bounds(config, space),
        _host_weight(config, space),
    )
    if not quiet:
        warn_of_unused(config, weights, static is not None, kind, has_ensemble)
    return scheme
