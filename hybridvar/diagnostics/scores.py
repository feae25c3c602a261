"""Compute the scores of one cycle, against the truth and against observations."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hybridvar.arrays import Array, Tensor
from hybridvar.geometry import Space

Scores = dict[str, tuple[tuple[str, ...], Tensor]]  # by name: the names of a score's dimensions, and its values
_SPREAD_BINS = 2 ** np.arange(-5.0, 2.5, 0.5)  # inner edges, of the spread over the observation error


def _mean_by_variable(space: Space, values: Array) -> Array:
    """Average values (…, fields, ny, nx) over the area and over each variable's levels, to give (…, variables)."""
    by_field = space.grid.mean(values)
    level_counts = np.diff(space.starts)
    return np.add.reduceat(by_field, space.starts[:-1], axis=-1) / level_counts


def rms_by_variable(space: Space, values: Array, mask: Array | None = None) -> dict[str, float]:
    """Return each variable's RMS over the area and its levels, without the points where `mask` is true."""
    sums = np.empty((2, len(values)))  # of the squares, and of the area that is present
    for field, of_field in enumerate(values):
        weight = space.grid.area if mask is None else space.grid.area * ~mask[field]
        sums[:, field] = np.sum(weight * of_field**2), weight.sum()
    squares, area = np.add.reduceat(sums, space.starts[:-1], axis=1)
    mean_squares = squares / np.maximum(area, 1e-300)
    return dict(zip(space.names, np.sqrt(mean_squares).tolist(), strict=True))


def root_mean(space: Space, square: Array, dims: tuple[str, ...] = ()) -> tuple[tuple[str, ...], Array]:
    """Return as a score the root of each variable's mean of `square`, whose shape is (*dims, fields, ny, nx)."""
    return (*dims, "variable"), np.sqrt(_mean_by_variable(space, square))


def state_scores(space: Space, name: str, error: Array, dims: tuple[str, ...] = ()) -> Scores:
    """Return each variable's RMSE and bias, from the `error` (*dims, fields, ny, nx) of estimate minus truth."""
    return {
        f"rmse_{name}": root_mean(space, error**2, dims),
        f"bias_{name}": ((*dims, "variable"), _mean_by_variable(space, error)),
    }


def spread_scores(space: Space, background: Array, analysis: Array) -> Scores:
    """Return each variable's spread before and after the analysis, from the two ensembles' variances."""
    return {"spread_background": root_mean(space, background), "spread_analysis": root_mean(space, analysis)}


def truth_scores(space: Space, truth: Array, analysis: Array, background: Array, forecasts: Array) -> Scores:
    """Return the RMSE and the bias of the analysis, the background and the forecasts (leads, fields, ny, nx).

    All the arrays may have an axis of cycles in front.
    """
    scores = state_scores(space, "analysis", analysis - truth)
    scores |= state_scores(space, "background", background - truth)
    scores |= state_scores(space, "forecast", forecasts - np.expand_dims(truth, -4), dims=("lead",))
    return scores


def rank_scores(space: Space, members: Array, truth: Array) -> Scores:
    """Count for each variable how often the truth lies above 0, 1, … K of the members (…, K, fields, ny, nx)."""
    rank = np.sum(members < truth[..., None, :, :, :], axis=-4)
    rank_count = members.shape[-4] + 1
    leading_shape = rank.shape[:-3]
    level_counts = np.diff(space.starts)
    variable_count = len(level_counts)
    # One bincount fills the histograms of all variables and leading indices, which lie end to end.
    histograms = np.arange(math.prod(leading_shape) * variable_count).reshape(*leading_shape, -1)
    first_bin_of_field = histograms.repeat(level_counts, axis=-1) * rank_count
    bins = rank + first_bin_of_field[..., None, None]
    counts = np.bincount(bins.ravel(), minlength=histograms.size * rank_count)
    return {"rank_count": (("variable", "rank"), counts.reshape(*leading_shape, variable_count, rank_count))}


@dataclass(frozen=True)
class Groups:
    """Groups sort the observations into numbered groups, and average values within each."""

    number: Array  # of each observation's group
    size: int  # the number of groups

    @cached_property
    def count(self) -> Array:
        """Return the number of observations in each group."""
        return np.bincount(self.number, minlength=self.size)

    @cached_property
    def _count_or_nan(self) -> Array:
        """Return the number of observations in each group, with NaN for 0 so that an empty group's mean is NaN."""
        return np.where(self.count, self.count, np.nan)

    def mean(self, values: Array) -> Array:
        """Return the mean (…, groups) of the finite values (…, observations) in each group, or NaN if it has none."""
        if values.ndim > 1:
            return np.stack([self.mean(row) for row in values])
        is_finite = np.isfinite(values)
        if is_finite.all():
            return np.bincount(self.number, weights=values, minlength=self.size) / self._count_or_nan
        sums = np.bincount(self.number, weights=np.where(is_finite, values, 0), minlength=self.size)
        counts = np.bincount(self.number, weights=is_finite, minlength=self.size)
        return sums / np.where(counts, counts, np.nan)

    def departures(self, name: str, values: Array, dims: tuple[str, ...] = ()) -> Scores:
        """Return as scores each group's mean and mean square of some departures (*dims, observations)."""
        return {
            f"{name}_mean": ((*dims, "group"), self.mean(values)),
            f"{name}_square": ((*dims, "group"), self.mean(values**2)),
        }


def _binned_scores(groups: Groups, innovation: Array, error: Array, spread: Array) -> Scores:
    """Return the count, mean square innovation and ensemble variance in each group and bin of spread over error."""
    bin_count = len(_SPREAD_BINS) + 1
    spread_bin = np.searchsorted(_SPREAD_BINS, spread / error)
    cells = Groups(groups.number * bin_count + spread_bin, groups.size * bin_count)
    dims = "group", "spread_bin"
    return {
        "binned_count": (dims, cells.count.reshape(-1, bin_count)),
        "binned_fg_depar_square": (dims, cells.mean(innovation**2).reshape(-1, bin_count)),
        "binned_ensemble_variance": (dims, cells.mean(spread**2).reshape(-1, bin_count)),
    }


def observation_scores(
    groups: Groups, innovation: Array, residual: Array, error: Array, spread: Array | None
) -> Scores:
    """Return each group's statistics of the departures from the background, d_b, and from the analysis, d_a.

    After Desroziers et al. (2005), d_a d_b estimates R, and (d_b − d_a) d_b estimates HBHᵀ. `error` and `spread` are
    the standard deviations of each observation and of the ensemble there.
    """
    scores: Scores = {
        "obs_count": (("group",), groups.count),
        **groups.departures("fg_depar", innovation),
        **groups.departures("an_depar", residual),
        "obs_variance": (("group",), groups.mean(error**2)),
        "desroziers_obs_variance": (("group",), groups.mean(residual * innovation)),
        "desroziers_background_variance": (("group",), groups.mean((innovation - residual) * innovation)),
    }
    if spread is not None:
        scores["ensemble_variance"] = (("group",), groups.mean(spread**2))
        scores |= _binned_scores(groups, innovation, error, spread)
    return scores


def profile_scores(groups: Groups, pressure: Array, levels: Array, departures: Array) -> Scores:
    """Return the count, mean and mean square of observed minus forecast (leads, observations), by group and level.

    `levels` are the sorted pressures at which the networks report. Reports at any other, or none, are left out.
    """
    aloft = np.isin(pressure, levels)
    level = np.searchsorted(levels, pressure[aloft])
    cells = Groups(groups.number[aloft] * len(levels) + level, groups.size * len(levels))
    departures = departures[:, aloft]
    shape = groups.size, len(levels)
    return {
        "profile_count": (("group", "level"), cells.count.reshape(shape)),
        "profile_mean": (("lead", "group", "level"), cells.mean(departures).reshape(-1, *shape)),
        "profile_square": (("lead", "group", "level"), cells.mean(departures**2).reshape(-1, *shape)),
    }
