"""The structure of an ensemble's perturbations: scales, vertical correlations, balance and sampling noise."""

from collections.abc import Mapping

import numpy as np

from hybridvar.arrays import Array, standardised
from hybridvar.covariance.berre import leading_fields
from hybridvar.covariance.calibration import Moments, estimate, modes_by_band, moments
from hybridvar.diagnostics.scores import Scores
from hybridvar.geometry import Correlation, Space


def control_names(space: Space) -> dict[str, str]:
    """What the place of each variable holds in spectral space."""
    names = {name: name for name in space.names}
    for wind in space.winds:
        which = f" ({wind.u}, {wind.v})" if len(space.winds) > 1 else ""
        names |= {wind.u: f"rotational wind{which}", wind.v: f"divergent wind{which}"}
    return names


def wavelengths(space: Space) -> Array:
    """Of each band, in the grid's measure of distance; infinite for the mean."""
    band, k = np.asarray(space.grid.harmonics.band), np.asarray(space.grid.harmonics.wavenumber)
    mean = np.bincount(band[band >= 0], k[band >= 0]) / np.maximum(modes_by_band(space), 1)
    return np.divide(2 * np.pi, mean, out=np.full(len(mean), np.inf), where=mean > 0)


def _correlation(covariance: Array) -> Array:
    correlation, sigma = standardised(covariance)
    return np.where(sigma[..., :, None] * sigma[..., None, :] > 0, correlation, np.nan)


def spectrum(space: Space, sums: Moments) -> Array:
    """The variance in each band, (bands, fields). It sums to the mean variance of the resolved scales."""
    return np.einsum("bii->bi", sums.spectral)[:, : space.shape[0]] / sums.freedom


def balance(space: Space, sums: Moments) -> Scores:
    """What the regressions explain, and the vertical correlations of what they leave."""
    statistics, modes, fields = estimate(space, sums), modes_by_band(space), space.shape[0]
    leading, own = leading_fields(space), statistics.covariance.copy()
    if len(leading):
        vorticity = sums.spectral[:, leading[:, None], leading]
        sigma = np.sqrt(
            np.einsum("bii->bi", own[:, leading[:, None], leading])
            / np.maximum(np.einsum("bii->bi", vorticity), 1e-300)
        )
        own[:, leading[:, None], leading] = sums.spectral[:, fields:, fields:] * sigma[:, :, None] * sigma[:, None, :]
    shares = []
    for name in space.names:
        columns = space.indices(name)
        slopes = statistics.regression[:, :, columns]
        shares.append(np.einsum("b,bik,bkl,bil->i", modes, slopes, own[:, columns[:, None], columns], slopes))
    total = np.sum(shares, axis=0) + modes @ np.einsum("bii->bi", statistics.covariance)
    found: Scores = {
        "explained": (("field", "predictor"), np.transpose(shares) / np.where(total > 0, total, np.nan)[:, None])
    }

    if len(leading) > 1:
        found["vorticity_correlation"] = (("band", "wind_level", "other_wind_level"), _correlation(vorticity))
    if "t" in space.roles:
        # Temperature and surface pressure are one control variable: only what comes before both is taken out.
        t = space.indices(space.roles["t"])
        both = np.concatenate([t, space.indices(space.roles["ps"])]) if "ps" in space.roles else t
        mixing = np.eye(len(both)) + statistics.regression[:, both[:, None], both]
        joint = mixing @ statistics.covariance[:, both[:, None], both] @ mixing.swapaxes(1, 2)
        correlation = _correlation(np.tensordot(modes, joint, axes=1))
        found["temperature_correlation"] = (("t_level", "other_t_level"), correlation[: len(t), : len(t)])
        if len(both) > len(t):
            found["temperature_pressure_correlation"] = (("t_level",), correlation[: len(t), -1])
    return found


def sampled_correlation(space: Space, perturbations: Array, taper: Correlation | None) -> tuple[Scores, Array, int]:
    """Correlations with one point from the first few members, more, and all. Also those sizes, and the field shown.

    The field is the middle level of temperature, or else of the first variable. The point has its largest spread.
    """
    fields = space.indices(space.roles.get("t", space.names[0]))
    values = perturbations[:, field := int(fields[len(fields) // 2])].reshape(len(perturbations), -1)
    point = int(np.argmax(values.var(axis=0) * (space.grid.area.ravel() > space.grid.area.max() / 3)))
    sizes = np.unique(np.minimum([max(len(values) // 4, 3), max(len(values) // 2, 3), len(values)], len(values)))
    maps = []
    for size in sizes:
        centred = values[:size] - values[:size].mean(axis=0)
        norm = np.linalg.norm(centred, axis=0)
        maps.append(centred[:, point] @ centred / np.where(norm * norm[point] > 0, norm * norm[point], np.nan))
    found: Scores = {"correlation": (("size", "y", "x"), np.reshape(maps, (-1, *space.grid.shape)))}
    if taper is not None:
        places = space.grid.places_of()
        localised = np.array(maps) * taper(space.grid.distances(places[[point]], places))
        found["localised_correlation"] = (("size", "y", "x"), localised.reshape(-1, *space.grid.shape))
    return found, sizes, field


def structure(space: Space, by_lead: Mapping[float, Array], taper: Correlation | None) -> tuple[Scores, Array, int]:
    """The spectra of the perturbations at each lead time, and all else of the first forecast among them."""
    sums = {lead: moments(space, each, len(each) - 1) for lead, each in by_lead.items()}
    lead = min((lead for lead in by_lead if lead > 0), default=0)
    found, sizes, field = sampled_correlation(space, by_lead[lead], taper)
    found["spectrum"] = (("lead", "band", "field"), np.stack([spectrum(space, each) for each in sums.values()]))
    found["spread"] = (("field", "y", "x"), by_lead[lead].std(axis=0, ddof=1))
    return found | balance(space, sums[lead]), sizes, field
