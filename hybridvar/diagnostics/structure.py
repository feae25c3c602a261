"""Describe the structure of an ensemble's perturbations: scales, vertical correlations, balance and sampling noise."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from hybridvar.arrays import Array
from hybridvar.covariance.berre import BerreStatistics, leading_fields
from hybridvar.covariance.calibration import Moments, estimate_statistics, modes_by_band, moments
from hybridvar.covariance.empirical import Pairs, sums_in
from hybridvar.diagnostics.scores import Scores
from hybridvar.geometry import Correlation, Space
from hybridvar.matrices import standardised

_FEWEST_MEMBERS = 3  # in a subset of the ensemble whose correlations are shown


class Perturbations(Protocol):
    """Perturbations are those of an ensemble, centred, as the diagnostics ask for them. They may be on the disk."""

    def __len__(self) -> int: ...

    def of_field(self, field: int) -> Array:
        """Return one field of every member, (K, ny, nx)."""

    def moments(self, space: Space) -> Moments:
        """Return their sums of products in each band of wavelengths."""

    def pair_sums(self, pairs: Pairs, fields: Array) -> Array:
        """Return the sums over pairs of points that an empirical localisation needs, added over some fields."""


@dataclass(frozen=True)
class HeldPerturbations:
    """HeldPerturbations are `Perturbations` in memory."""

    values: Array  # (K, fields, ny, nx)

    def __len__(self) -> int:
        return len(self.values)

    def of_field(self, field: int) -> Array:
        return self.values[:, field]

    def moments(self, space: Space) -> Moments:
        return moments(space, self.values, len(self) - 1)

    def pair_sums(self, pairs: Pairs, fields: Array) -> Array:
        return sums_in(self.values)(pairs, fields)


def control_names(space: Space) -> dict[str, str]:
    """Return for each variable the name of what its place holds in spectral space.

    That is the variable itself, except that the places of u and v hold the rotational and the divergent wind.
    """
    names = {name: name for name in space.names}
    for wind in space.winds:
        suffix = f" ({wind.u}, {wind.v})" if len(space.winds) > 1 else ""
        names[wind.u] = f"rotational wind{suffix}"
        names[wind.v] = f"divergent wind{suffix}"
    return names


def wavelengths(space: Space) -> Array:
    """Return each band's wavelength, in the grid's measure of distance. That of the domain mean is infinite."""
    band = np.asarray(space.grid.harmonics.band)
    wavenumber = np.asarray(space.grid.harmonics.wavenumber)
    in_a_band = band >= 0
    mean_wavenumber = np.bincount(band[in_a_band], wavenumber[in_a_band]) / np.maximum(modes_by_band(space), 1)
    infinite = np.full(len(mean_wavenumber), np.inf)
    return np.divide(2 * np.pi, mean_wavenumber, out=infinite, where=mean_wavenumber > 0)


def _correlation(covariance: Array) -> Array:
    """Return the correlations of covariance matrices (…, n, n), with NaN wherever a variance is zero."""
    correlation, sigma = standardised(covariance)
    return np.where(sigma[..., :, None] * sigma[..., None, :] > 0, correlation, np.nan)


def _diagonals(matrices: Array) -> Array:
    """Return the diagonal (bands, n) of each band's matrix (bands, n, n)."""
    return np.einsum("bii->bi", matrices)


def _among(matrices: Array, fields: Array) -> Array:
    """Return the rows and columns of these fields from each band's matrix (bands, n, n)."""
    return matrices[:, fields[:, None], fields]


def spectrum(space: Space, sums: Moments) -> Array:
    """Return the variance in each band, (bands, fields). It sums to the mean variance of the resolved scales."""
    return _diagonals(sums.spectral)[:, : space.shape[0]] / sums.freedom


def _predictor_covariance(space: Space, sums: Moments, statistics: BerreStatistics) -> Array:
    """Return the covariance (bands, fields, fields) of the predictors on which the balance regressions act.

    These are the unbalanced fields, except that the leading vorticity acts through its balanced geopotential P_b. So
    its block holds the moments of P_b, scaled at each level as the vorticity's own were scaled in the estimate.
    """
    covariance = statistics.covariance.copy()
    leading = leading_fields(space)
    if len(leading):
        field_count = space.shape[0]
        estimated_variance = _diagonals(_among(covariance, leading))
        sum_of_squares = _diagonals(_among(sums.spectral, leading))
        factor = np.sqrt(estimated_variance / np.maximum(sum_of_squares, 1e-300))
        geopotential_moments = sums.spectral[:, field_count:, field_count:]
        covariance[:, leading[:, None], leading] = geopotential_moments * factor[:, :, None] * factor[:, None, :]
    return covariance


def _explained_shares(space: Space, sums: Moments, statistics: BerreStatistics) -> Array:
    """Return the share (fields, predictors) of each field's variance that the regression on each variable explains."""
    modes = modes_by_band(space)
    predictor_covariance = _predictor_covariance(space, sums, statistics)
    explained = []
    for predictor in space.names:
        fields = space.indices(predictor)
        slopes = statistics.regression[:, :, fields]
        # This is the diagonal of (slopes)(covariance)(slopes)ᵀ, summed over the modes of all bands.
        explained.append(np.einsum("b,bik,bkl,bil->i", modes, slopes, _among(predictor_covariance, fields), slopes))
    unexplained = modes @ _diagonals(statistics.covariance)
    total = np.sum(explained, axis=0) + unexplained
    return np.transpose(explained) / np.where(total > 0, total, np.nan)[:, None]


def _temperature_correlations(space: Space, statistics: BerreStatistics) -> Scores:
    """Return the correlations of the unbalanced temperature between its levels, and with any surface pressure.

    Temperature and surface pressure are one control variable, so only what comes before both is taken out.
    """
    fields = space.indices(space.roles["t"])
    level_count = len(fields)
    if "ps" in space.roles:
        fields = np.concatenate([fields, space.indices(space.roles["ps"])])
    mixing = np.eye(len(fields)) + _among(statistics.regression, fields)
    covariance_by_band = mixing @ _among(statistics.covariance, fields) @ mixing.swapaxes(1, 2)
    correlation = _correlation(np.tensordot(modes_by_band(space), covariance_by_band, axes=1))
    between_levels = correlation[:level_count, :level_count]
    scores: Scores = {"temperature_correlation": (("t_level", "other_t_level"), between_levels)}
    if "ps" in space.roles:
        scores["temperature_pressure_correlation"] = (("t_level",), correlation[:level_count, -1])
    return scores


def balance(space: Space, sums: Moments) -> Scores:
    """Return the variance that the balance regressions explain, and the vertical correlations of what they leave."""
    statistics = estimate_statistics(space, sums)
    scores: Scores = {"explained": (("field", "predictor"), _explained_shares(space, sums, statistics))}
    leading = leading_fields(space)
    if len(leading) > 1:
        correlation = _correlation(_among(sums.spectral, leading))
        scores["vorticity_correlation"] = (("band", "wind_level", "other_wind_level"), correlation)
    if "t" in space.roles:
        scores |= _temperature_correlations(space, statistics)
    return scores


def _correlation_with(members: Array, point: int) -> Array:
    """Return the members' (members, points) correlation of every point with one, or NaN where there is no spread."""
    centred = members - members.mean(axis=0)
    norm = np.linalg.norm(centred, axis=0)
    norm_products = norm * norm[point]
    return centred[:, point] @ centred / np.where(norm_products > 0, norm_products, np.nan)


def sampled_correlation(
    space: Space, perturbations: Perturbations, taper: Correlation | None
) -> tuple[Scores, Array, int]:
    """Return maps of one field's correlation with one point, from the first quarter of the members, half, and all.

    With a taper, the localised maps are added. The sizes of the subsets and the index of the field are returned too.
    The field is the middle level of temperature, or else of the first variable. The point has its largest spread,
    among the cells with over a third of the largest area.
    """
    grid = space.grid
    fields = space.indices(space.roles.get("t", space.names[0]))
    field = int(fields[len(fields) // 2])
    member_count = len(perturbations)
    members = perturbations.of_field(field).reshape(member_count, -1)
    is_large_cell = grid.area.ravel() > grid.area.max() / 3
    point = int(np.argmax(members.var(axis=0) * is_large_cell))

    wanted_sizes = [max(member_count // 4, _FEWEST_MEMBERS), max(member_count // 2, _FEWEST_MEMBERS), member_count]
    sizes = np.unique(np.minimum(wanted_sizes, member_count))
    correlations = np.array([_correlation_with(members[:size], point) for size in sizes])
    scores: Scores = {"correlation": (("size", "y", "x"), correlations.reshape(-1, *grid.shape))}
    if taper is not None:
        places = grid.places_of()
        localised = correlations * taper(grid.distances(places[[point]], places))
        scores["localised_correlation"] = (("size", "y", "x"), localised.reshape(-1, *grid.shape))
    return scores, sizes, field


def structure(
    space: Space, by_lead: Mapping[float, Perturbations], taper: Correlation | None
) -> tuple[Scores, Array, int]:
    """Return the spectra of the perturbations at each lead time, and all other statistics of the shortest forecast.

    If there is no forecast, those are of lead time 0. The sizes and the field of `sampled_correlation` come too.
    """
    sums = {lead: perturbations.moments(space) for lead, perturbations in by_lead.items()}
    first_lead = min((lead for lead in by_lead if lead > 0), default=0)
    scores, sizes, field = sampled_correlation(space, by_lead[first_lead], taper)
    spectra = np.stack([spectrum(space, sums[lead]) for lead in by_lead])
    scores["spectrum"] = (("lead", "band", "field"), spectra)
    spread = np.empty(space.shape)
    for number in range(len(spread)):
        spread[number] = by_lead[first_lead].of_field(number).std(axis=0, ddof=1)
    scores["spread"] = (("field", "y", "x"), spread)
    scores |= balance(space, sums[first_lead])
    return scores, sizes, field
