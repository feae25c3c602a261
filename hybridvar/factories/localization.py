"""From the keys under `localization` to α's correlations, and to the taper of the filters."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from hybridvar.arrays import Array
from hybridvar.config import Config
from hybridvar.config.covariances import LocalizationKeys
from hybridvar.config.values import distance
from hybridvar.covariance import Localization
from hybridvar.covariance.empirical import Mixture
from hybridvar.errors import InputError, concerning, warn
from hybridvar.factories.similarity import similarities, vertical_length
from hybridvar.factories.static import discard
from hybridvar.geometry import HALF_WIDTH, Correlation, Space, Taper

SIZES = {"length": 1.0, "half_width": HALF_WIDTH, "support": 2 * HALF_WIDTH}  # of a localisation, over its length
_ROUGH = 1e-3  # the share of the variance that an empirical spectrum may lose, since it is known no better


def is_empirical(config: Config) -> bool:
    return getattr(config.localization, "length", None) == "empirical"


def _correlation(keys: LocalizationKeys, space: Space, key: str, value: object) -> Correlation:
    with concerning(f"localization.{key}"):
        return Correlation(distance(value, space.of_members.grid) / SIZES.get(key, 1.0), keys.shape)


def _bands(keys: LocalizationKeys, space: Space) -> list[tuple[float, Correlation]]:
    with concerning("localization.bands"):
        below = [distance(own.below, space.of_members.grid) if own.below else np.inf for own in keys.bands or ()]
        if any(first >= second for first, second in pairwise(below)):
            raise InputError("list them from short waves to long, so that 'below' grows.")
    return [
        (end, _correlation(keys, space, "bands", own.length)) for end, own in zip(below, keys.bands or (), strict=True)
    ]


def _horizontal(keys: LocalizationKeys, space: Space, found: Mixture | None) -> Correlation:
    """One correlation for all wavelengths and variables."""
    if keys.bands:
        return Correlation(float(np.exp(np.mean([np.log(own.length) for _, own in _bands(keys, space)]))), keys.shape)
    if keys.length == "empirical":  # until there is an ensemble with some spread, any length will do
        return found.simple if found else Correlation(space.of_members.grid.extent / 8)
    key = next(key for key in SIZES if getattr(keys, key) is not None)
    return _correlation(keys, space, key, getattr(keys, key))


def configured_taper(config: Config, space: Space, found: Mixture | None = None) -> Taper | None:
    """Of the filters. `found` is the empirical localisation, once there is one."""
    if not isinstance(keys := config.localization, LocalizationKeys):
        return None
    horizontal, space = _horizontal(keys, space, found), space.of_members
    if keys.filter_length:
        horizontal = _correlation(keys, space, "filter_length", keys.filter_length)
    if keys.vertical_length is not None and len(np.unique(space.vertical.positions)) == 1:
        warn("localization.vertical_length is ignored: the analysed variables have only one level.")
    with concerning("localization"):
        vertical = keys.vertical_length and Correlation(vertical_length(space, keys.vertical_length), keys.shape)
        return Taper.on(space, horizontal, vertical, similarities(space, keys.similarity, keys.shape))


def localization_of(
    config: Config, space: Space, taper: Taper | None, masked: Array | None, found: Mixture | None = None
) -> Localization:
    keys, normalization = config.localization, config.hybrid.normalization
    if keys is None:
        raise InputError("localization: give a length, as in {length: 500 km}, or write 'localization: none'.")
    if taper is None:
        return Localization.of(space, None, 0.0, normalization=normalization)
    if keys.winds != "components":
        if not space.winds:
            warn("localization.winds is ignored: no wind is analysed. Name the components in input.roles.")
        elif masked is not None and any(masked[space.fields(wind.u)].any() for wind in space.winds):
            raise InputError(f"localization.winds: {keys.winds} needs winds without masked points. Use components.")
        else:
            space.of_members.grid.require_regular(f"localization.winds: {keys.winds}")
    if len(keys.bands or ()) > 1:
        space.of_members.grid.require_regular("localization.bands")
    variables = {
        name: _correlation(keys, space, f"variables.{name}", own.length) for name, own in keys.variables.items()
    }
    taper = replace(taper, horizontal=found or _horizontal(keys, space, None))
    choices = {"winds": keys.winds, "normalization": normalization}
    with concerning("localization"):
        given = taper, _ROUGH if found else discard(config), keys.zero_mean, _bands(keys, space), variables
        localization = Localization.of(space, *given, **choices)
    if not found:
        return localization
    vertical = Localization.modes_of(space.of_members, taper, discard(config))
    return replace(
        localization, vertical=vertical, scales=[replace(own, root=own.root.padded()) for own in localization.scales]
    )
