"""The scores of one cycle, against the truth and against observations. Each is keyed by name, with its dimensions."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hybridvar.arrays import Array, Tensor
from hybridvar.geometry import Space

Scores = dict[str, tuple[tuple[str, ...], Tensor]]
SPREAD_BINS = 2 ** np.arange(-5.0, 2.5, 0.5)  # inner edges, of the spread over the observation error


def _by_variable(space: Space, values: Array) -> Array:
    """The mean over area and levels: (…, fields, ny, nx) to (…, variables)."""
    return np.add.reduceat(space.grid.mean(values), space.starts[:-1], axis=-1) / np.diff(space.starts)


def rms_by_variable(space: Space, values: Array, mask: Array | None = None) -> dict[str, float]:
    present = np.ones(space.shape) if mask is None else ~mask
    means = _by_variable(space, present * values**2) / np.maximum(_by_variable(space, 1.0 * present), 1e-300)
    return dict(zip(space.names, np.sqrt(means).tolist(), strict=True))


def root_mean(space: Space, square: Array, dims: tuple[str, ...] = ()) -> tuple[tuple[str, ...], Array]:
    return (*dims, "variable"), np.sqrt(_by_variable(space, square))


def state_scores(space: Space, name: str, error: Array, dims: tuple[str, ...] = ()) -> Scores:
    """From estimate minus truth, with any leading `dims`."""
    bias = (*dims, "variable"), _by_variable(space, error)
    return {f"rmse_{name}": root_mean(space, error**2, dims), f"bias_{name}": bias}


def spread_scores(space: Space, background: Array, analysis: Array) -> Scores:
    """From their variances."""
    return {"spread_background": root_mean(space, background), "spread_analysis": root_mean(space, analysis)}


def truth_scores(space: Space, truth: Array, analysis: Array, background: Array, forecasts: Array) -> Scores:
    """`forecasts` are by lead time. All may have an axis of cycles in front."""
    errors = state_scores(space, "analysis", analysis - truth) | state_scores(space, "background", background - truth)
    return errors | state_scores(space, "forecast", forecasts - np.expand_dims(truth, -4), ("lead",))


def rank_scores(space: Space, members: Array, truth: Array) -> Scores:
    """How often the truth lies above 0, 1, … K members."""
    rank, ranks = np.sum(members < truth[..., None, :, :, :], axis=-4), members.shape[-4] + 1
    levels, leading = np.diff(space.starts), rank.shape[:-3]
    first = np.arange(math.prod(leading) * len(levels)).reshape(*leading, -1).repeat(levels, axis=-1) * ranks
    counts = np.bincount((rank + first[..., None, None]).ravel(), minlength=first.max() + ranks)
    return {"rank_count": (("variable", "rank"), counts.reshape(*leading, len(levels), ranks))}


@dataclass(frozen=True)
class Groups:
    """Means of values, one for each observation, within groups; NaN for an empty group."""

    member: Array
    size: int

    @cached_property
    def count(self) -> Array:
        return np.bincount(self.member, minlength=self.size)

    @cached_property
    def _divisor(self) -> Array:
        return np.where(self.count, self.count, np.nan)

    def mean(self, values: Array) -> Array:
        if values.ndim > 1:
            return np.stack([self.mean(row) for row in values])
        known = np.isfinite(values)
        if known.all():
            return np.bincount(self.member, values, self.size) / self._divisor
        count = np.bincount(self.member, known, self.size)
        return np.bincount(self.member, np.where(known, values, 0), self.size) / np.where(count, count, np.nan)

    def departures(self, name: str, values: Array, dims: tuple[str, ...] = ()) -> Scores:
        return {
            f"{name}_mean": ((*dims, "group"), self.mean(values)),
            f"{name}_square": ((*dims, "group"), self.mean(values**2)),
        }


def observation_scores(
    groups: Groups, innovation: Array, residual: Array, error: Array, spread: Array | None
) -> Scores:
    """With Desroziers et al. (2005): d_a d_b estimates R, and (d_b − d_a) d_b estimates HBHᵀ."""
    scores: Scores = {
        "obs_count": (("group",), groups.count),
        **groups.departures("fg_depar", innovation),
        **groups.departures("an_depar", residual),
        "obs_variance": (("group",), groups.mean(error**2)),
        "desroziers_obs_variance": (("group",), groups.mean(residual * innovation)),
        "desroziers_background_variance": (("group",), groups.mean((innovation - residual) * innovation)),
    }
    if spread is not None:
        bins = len(SPREAD_BINS) + 1
        cells = Groups(groups.member * bins + np.searchsorted(SPREAD_BINS, spread / error), groups.size * bins)
        scores["ensemble_variance"] = (("group",), groups.mean(spread**2))
        binned = {"count": cells.count, "fg_depar_square": cells.mean(innovation**2)}
        for name, values in (binned | {"ensemble_variance": cells.mean(spread**2)}).items():
            scores[f"binned_{name}"] = (("group", "spread_bin"), values.reshape(-1, bins))
    return scores


def profile_scores(groups: Groups, pressure: Array, levels: Array, departures: Array) -> Scores:
    """Observed minus forecast (leads, p) at each of the levels that the networks report at."""
    aloft, shape = np.isfinite(pressure), (groups.size, len(levels))
    cells = Groups(groups.member[aloft] * len(levels) + np.searchsorted(levels, pressure[aloft]), shape[0] * shape[1])
    return {
        "profile_count": (("group", "level"), cells.count.reshape(shape)),
        "profile_mean": (("lead", "group", "level"), cells.mean(departures[:, aloft]).reshape(-1, *shape)),
        "profile_square": (("lead", "group", "level"), cells.mean(departures[:, aloft] ** 2).reshape(-1, *shape)),
    }
