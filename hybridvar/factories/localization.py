"""Build α's correlations, and the taper of the filters, from the keys under `localization`."""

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
from hybridvar.factories.static import discarded_variance
from hybridvar.geometry import HALF_WIDTH, Correlation, Space, Taper

# The keys that can give the size of a localisation, each with its ratio to the Daley length.
SIZES = {"length": 1.0, "half_width": HALF_WIDTH, "support": 2 * HALF_WIDTH}
_EMPIRICAL_DISCARD = 1e-3  # the share of the variance that an empirical spectrum may lose, since it is known no better


def is_empirical(config: Config) -> bool:
    """Return whether the localisation is estimated from the ensemble."""
    return getattr(config.localization, "length", None) == "empirical"


def _correlation(keys: LocalizationKeys, space: Space, key: str, size: object) -> Correlation:
    """Return the correlation of the configured shape whose size is given under `localization.<key>`."""
    with concerning(f"localization.{key}"):
        length = distance(size, space.of_members.grid) / SIZES.get(key, 1.0)
        return Correlation(length, keys.shape)


def _bands(keys: LocalizationKeys, space: Space) -> list[tuple[float, Correlation]]:
    """Return, for each band, the wavelength below which it lies and its correlation."""
    bands = keys.bands or ()
    with concerning("localization.bands"):
        limits = [distance(band.below, space.of_members.grid) if band.below else np.inf for band in bands]
        if any(shorter >= longer for shorter, longer in pairwise(limits)):
            raise InputError("list them from short waves to long, so that 'below' grows.")
    correlations = [_correlation(keys, space, "bands", band.length) for band in bands]
    return list(zip(limits, correlations, strict=True))


def _horizontal(keys: LocalizationKeys, space: Space, empirical: Mixture | None) -> Correlation:
    """Return one correlation for all wavelengths and variables. Bands give the geometric mean of their lengths."""
    if keys.bands:
        log_lengths = [np.log(correlation.length) for _, correlation in _bands(keys, space)]
        return Correlation(float(np.exp(np.mean(log_lengths))), keys.shape)
    if keys.length == "empirical":  # until there is an ensemble with some spread, any length will do
        return empirical.simple if empirical else Correlation(space.of_members.grid.extent / 8)
    key = next(key for key in SIZES if getattr(keys, key) is not None)
    return _correlation(keys, space, key, getattr(keys, key))


def configured_taper(config: Config, space: Space, empirical: Mixture | None = None) -> Taper | None:
    """Return the taper of the filters, on the ensemble's grid, or None if there is no localisation.

    `empirical` is the correlation that was estimated from the ensemble, once there is one.
    """
    keys = config.localization
    if not isinstance(keys, LocalizationKeys):
        return None
    horizontal = _horizontal(keys, space, empirical)
    space = space.of_members
    if keys.filter_length:
        horizontal = _correlation(keys, space, "filter_length", keys.filter_length)
    if keys.vertical_length is not None and len(np.unique(space.vertical.positions)) == 1:
        warn("localization.vertical_length is ignored: the analysed variables have only one level.")
    with concerning("localization"):
        vertical = None
        if keys.vertical_length:
            vertical = Correlation(vertical_length(space, keys.vertical_length), keys.shape)
        return Taper.on(space, horizontal, vertical, similarities(space, keys.similarity, keys.shape))


def _check_transformed_winds(winds: str, space: Space, masked: Array | None) -> None:
    """Refuse to localise winds as scalars if they are masked or not on a regular grid. Warn if there are none."""
    if not space.winds:
        warn("localization.winds is ignored: no wind is analysed. Name the components in input.roles.")
        return
    if masked is not None and any(masked[space.fields(wind.u)].any() for wind in space.winds):
        raise InputError(
            f"localization.winds: {winds} needs winds without masked points, since a field with gaps has no "
            "spectrum. Use components."
        )
    space.of_members.grid.require_regular(f"localization.winds: {winds}")


def localization_of(
    config: Config, space: Space, taper: Taper | None, masked: Array | None, empirical: Mixture | None = None
) -> Localization:
    """Build the localisation of α, which has the vertical correlation and the similarities of the filters' `taper`.

    `masked` is the state's mask, and `empirical` the correlation that was estimated from the ensemble, if any.
    """
    keys = config.localization
    normalization = config.hybrid.normalization
    if keys is None:
        raise InputError("localization: give a length, as in {length: 500 km}, or write 'localization: none'.")
    if taper is None:
        return Localization.of(space, taper=None, discard=0.0, normalization=normalization)
    if keys.winds != "components":
        _check_transformed_winds(keys.winds, space, masked)
    if len(keys.bands or ()) > 1:
        space.of_members.grid.require_regular("localization.bands")
    by_variable = {
        name: _correlation(keys, space, f"variables.{name}", entry.length) for name, entry in keys.variables.items()
    }
    taper = replace(taper, horizontal=empirical or _horizontal(keys, space, None))
    with concerning("localization"):
        localization = Localization.of(
            space,
            taper,
            discard=_EMPIRICAL_DISCARD if empirical else discarded_variance(config),
            zero_mean=keys.zero_mean,
            bands=_bands(keys, space),
            variables=by_variable,
            winds=keys.winds,
            normalization=normalization,
        )
    if not empirical:
        return localization
    # Only the horizontal spectrum is rough. It changes with every ensemble, so it is padded to one of a few sizes.
    vertical = Localization.modes_of(space.of_members, taper, discarded_variance(config))
    scales = [replace(scale, root=scale.root.padded()) for scale in localization.scales]
    return replace(localization, vertical=vertical, scales=scales)
