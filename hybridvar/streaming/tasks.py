"""Define the task that the second pass runs on one group of fields. Dask sends it, so it holds plain data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hybridvar.arrays import Array
from hybridvar.assimilation.ensemble import rescaled
from hybridvar.assimilation.totals import TOTALS, field_totals
from hybridvar.errors import InputError
from hybridvar.filters import rescaling
from hybridvar.filters.base import FieldUpdate, Prior, Step
from hybridvar.filters.stride import ROWS_IN_PATCH, CoarseWeights
from hybridvar.geometry import Regridding
from hybridvar.geometry.space import Shift
from hybridvar.io.fields.amounts import require_amounts, transformed_values
from hybridvar.streaming.bounding import Limits
from hybridvar.streaming.fields import (
    CACHED,
    Field,
    FieldForecast,
    Stored,
    forecast_of_group,
    joined,
    pooled_perturbations,
)
from hybridvar.streaming.increments import Increments

# A field's totals, with the number of values clipped and the largest move, of the analysis and of the members.
_RECORD = np.dtype([*TOTALS.descr, ("clipped", float, 2), ("moved", float, 2), ("inflation", float)])
_GREATEST = "largest", "moved", "inflation"  # are the maximum over a field's rows; the others add up


def _in_rows(arrays: Sequence[Array | None], rows: slice) -> list[Array | None]:
    """Return these rows of each array (…, ny, nx). None stays None."""
    return [None if array is None else array[..., rows, :] for array in arrays]


def _blank(values: Array, mask: Array) -> None:
    """Set the masked values to NaN, in place."""
    if mask.any():
        np.copyto(values, np.nan, where=mask)


@dataclass(frozen=True)
class Shared:
    """Shared holds what is the same for the update of every field."""

    prior: Prior  # without its arrays
    area: Array  # of the members' points
    slot: int  # of the analysis, among the times
    has_members: bool
    is_carried: bool  # whether α multiplies the members of each time, and not those of the analysis's
    precision: type  # in which results are written
    has_window: bool


@dataclass(frozen=True)
class Regriddings:
    """Regriddings join the grid of a coarser ensemble to the state's, for one group of fields."""

    to_fine: Regridding
    from_fine: Regridding
    is_inside: Array  # (ny, nx): whether a point of the members lies on the state's grid
    shifts: list[Shift]  # of each field, from the state's ground to the members'


@dataclass(frozen=True)
class Update:
    """An Update analyses a group of fields: one alone, or a few that need each other or share their weights."""

    fields: list[Field]
    points: list[Array]  # flat, where the observations need each field
    increment: Increments | None  # of a variational method. Without one, the filter makes the analysis.
    member_increments: list[Increments]  # one for each member, in batches, if each has an analysis of its own
    filters: list[FieldUpdate]  # of each field, or none
    steps: list[Step]
    limits: Limits
    member_limits: Limits
    observed: Array | None  # in cycling: whether any observation touched each field
    regriddings: Regriddings | None
    from_host: Regridding | None  # to the members' grid, if the host has another
    is_whole: bool  # whether it takes all rows at once

    def __call__(
        self,
        shared: Shared,
        stored: Sequence[Sequence[Stored]],
        shifted: Sequence[Sequence[Array | None]],
        host: Sequence[Array],
    ) -> tuple[Array, Array, Array, list[Array]]:
        """Analyse the fields a few rows at a time. `stored` and `shifted` have each time, and within it each field.

        The four results are the analysis, its increment and any window, stacked; the new members; each field's totals;
        and each field's transformed increment at its `points`, (times, points).
        """
        self._require_amounts(stored, shifted)
        first_members, first_background = stored[0][0]
        on_state_grid = first_members if first_background is None else first_background
        assert on_state_grid is not None
        ny, nx = on_state_grid.shape[-2:]
        times = len(stored)
        window_times = times if shared.has_window else 0
        new_members = len(self.fields[0].labels) if shared.has_members else 0
        # Each field lies together in memory, so that it is written without a copy.
        states = np.empty((len(self.fields), 2 + window_times, ny, nx), shared.precision).swapaxes(0, 1)
        renewed = np.empty((len(self.fields), new_members, *shared.area.shape), shared.precision).swapaxes(0, 1)
        at_points = [np.empty((times, len(points))) for points in self.points]

        height = ny if self.is_whole else self._rows_in_cache(nx)
        totals = []
        for start in range(0, ny, height):
            rows = slice(None) if self.is_whole else slice(start, start + height)
            increments, totals_of_rows = self._analyse_rows(
                shared,
                rows,
                stored=[[_in_rows(field, rows) for field in time] for time in stored],
                shifted=[_in_rows(time, rows) for time in shifted],
                host=_in_rows(host, rows),
                states=states[..., rows, :],
                renewed=renewed[..., rows, :],
            )
            totals.append(totals_of_rows)
            for number, points in enumerate(self.points):
                inside = slice(*np.searchsorted(points, [start * nx, (start + height) * nx]))
                flat = increments[:, number].reshape(times, -1)
                at_points[number][:, inside] = flat[:, points[inside] - start * nx]
        return states, renewed, _combined_totals(np.stack(totals)), at_points

    def _require_amounts(self, stored: Sequence[Sequence[Stored]], shifted: Sequence[Sequence[Array | None]]) -> None:
        """Refuse a field whose members or background, at any time, do not suit its transform."""
        for number, field in enumerate(self.fields):
            arrays = [values for time in stored for values in time[number]] + [time[number] for time in shifted]
            for values in arrays:
                if values is not None:
                    require_amounts(field.transform, field.name, values)

    def _rows_in_cache(self, nx: int) -> int:
        """Return how many rows of all members fit in the cache, or as many as the LETKF interpolates at once."""
        least = ROWS_IN_PATCH if self.filters and isinstance(self.filters[0], CoarseWeights) else 1
        values_in_row = len(self.fields[0].labels) * nx * len(self.fields)
        return max(CACHED // (values_in_row * least), 1) * least

    def _filtered(self, rows: slice, perturbations: Array) -> Array:
        """Return the filter's analysis perturbations, and after them its increment: (K + 1, fields, rows, nx)."""
        if all(filter is self.filters[0] for filter in self.filters):
            return self.filters[0](perturbations, rows)
        return joined(
            [filter(perturbations[:, number : number + 1], rows) for number, filter in enumerate(self.filters)]
        )

    def _by_filter(self, shared: Shared, rows: slice, forecasts: Sequence[FieldForecast]) -> tuple[list[Array], Array]:
        """Return the filter's increment at each time, on the state's grid, and its analysis perturbations."""
        filtered = [self._filtered(rows, forecast.perturbations) for forecast in forecasts]
        increments = [at_time[-1] for at_time in filtered]
        if self.regriddings:
            increments = [self.regriddings.to_fine(increment) for increment in increments]
        return increments, filtered[shared.slot][:-1]

    def _by_minimisation(
        self, shared: Shared, rows: slice, forecasts: Sequence[FieldForecast], shifted: Sequence[Stored]
    ) -> tuple[list[Array], Array | None]:
        """Return the variational increment at each time, and the analysis perturbations if there is a filter."""
        assert self.increment is not None
        now = forecasts[shared.slot]
        pooled = pooled_perturbations(self.fields, now, shifted)
        static = self.increment.static_part(rows, now.background.shape[1:])[0]
        if shared.is_carried:
            increments = [static + self.increment.ensemble_part(rows, time.perturbations)[0] for time in forecasts]
        else:
            increments = [static + self.increment.ensemble_part(rows, pooled)[0]] * len(forecasts)
        if not self.member_increments:
            return increments, self._filtered(rows, now.perturbations)[:-1] if self.filters else None
        of_members = np.concatenate([batch(rows, pooled) for batch in self.member_increments])
        if self.regriddings:
            of_members = self.regriddings.from_fine(of_members)
        return increments, rescaling.centred(now.perturbations + of_members)

    def _host_members(self, forecast: FieldForecast, host: Sequence[Array]) -> Array:
        """Return the host's members on the ensemble's grid. If they come from another, their mean is taken off."""
        if self.from_host:
            unscaled = [replace(field, scale=1) for field in self.fields]
            by_field = [field.perturbations(members, ()) for field, members in zip(unscaled, host, strict=True)]
            return self.from_host(np.stack(by_field, axis=1))
        by_field = [
            transformed_values(field.transform, members) for field, members in zip(self.fields, host, strict=True)
        ]
        members = np.where(forecast.mask, 0, np.stack(by_field, axis=1))
        if not np.isfinite(members).all():
            raise InputError("perturbations.host.ensemble: has missing values where the ensemble has none.")
        return members

    def _prior(self, shared: Shared, rows: slice, forecast: FieldForecast, host: list) -> Prior:
        """Return what the rescaling steps may know of these rows: their perturbations, and any host's members."""
        return replace(
            shared.prior,
            perturbations=forecast.perturbations,
            context=replace(shared.prior.context, host=self._host_members(forecast, host) if host else None),
            observed_fields=self.observed,
            reported={},
            rows=rows,
        )

    def _centre_of_members(self, analysis: Array, forecast: FieldForecast) -> Array:
        """Return the analysis on the ensemble's grid. Coarser members keep their mean where it does not reach."""
        if not self.regriddings:
            return analysis
        from_fine = self.regriddings.from_fine
        is_reached = self.regriddings.is_inside & (from_fine.scale > 0)
        shifted = [shift(values) for shift, values in zip(self.regriddings.shifts, from_fine(analysis), strict=True)]
        return np.where(is_reached, shifted, forecast.centre)

    def _analyse_rows(
        self, shared: Shared, rows: slice, stored: list, shifted: list, host: list, states: Array, renewed: Array
    ) -> tuple[Array, Array]:
        """Fill in `states` and `renewed` for some rows. Return the increment at each time, and each field's totals.

        All arguments hold only those rows, and are otherwise as in `__call__`. Only that increment stays transformed.
        """
        forecasts = [forecast_of_group(self.fields, time) for time in stored]
        now = forecasts[shared.slot]
        analysed: Array | None
        if self.increment:
            unclipped, analysed = self._by_minimisation(shared, rows, forecasts, shifted)
        else:
            unclipped, analysed = self._by_filter(shared, rows, forecasts)

        # The analysis at every time, within its bounds.
        transforms = self.limits.transforms
        backgrounds = np.stack([forecast.background for forecast in forecasts])
        original_backgrounds = transforms.inverse(backgrounds)
        masks = [forecast.state_mask for forecast in forecasts]
        analyses = np.stack([state + increment for state, increment in zip(backgrounds, unclipped, strict=True)])
        clips = [
            self.limits(analysis, list(original_backgrounds[slot]), masks[slot], rows, is_now=slot == shared.slot)
            for slot, analysis in enumerate(analyses)
        ]
        increments = analyses - backgrounds
        original_analyses = self.limits.original(analyses)
        original_increment = original_analyses[shared.slot] - original_backgrounds[shared.slot]
        states[0] = original_analyses[shared.slot]
        states[1] = original_increment
        states[2:] = original_analyses[: len(states) - 2]
        for state, mask in zip(states, [masks[shared.slot], masks[shared.slot], *masks], strict=False):
            _blank(state, mask)

        # The new members, centred on the analysis.
        prior = self._prior(shared, rows, now, host)
        members = None
        members_clip = np.zeros(len(self.fields)), np.zeros(len(self.fields))
        if analysed is not None and shared.has_members:
            members = rescaled(self.steps, analysed, prior)
            members += self._centre_of_members(analyses[shared.slot], now)
            as_forecast = [
                centre if stored_members is None else stored_members
                for (stored_members, _), centre in zip(stored[shared.slot], transforms.inverse(now.centre), strict=True)
            ]
            members_clip = self.member_limits(members, as_forecast, now.mask, rows)
            members = self.member_limits.original(members)
            renewed[...] = members
            _blank(renewed, now.mask)

        totals = np.empty(len(self.fields), _RECORD)
        perturbations = now.perturbations
        if transforms:
            perturbations = rescaling.centred(transforms.change(now.centre, perturbations))
        sums = field_totals(shared.area[rows], now.mask, original_increment, perturbations, members)
        totals[list(TOTALS.names or ())] = sums
        totals["clipped"], totals["moved"] = np.stack([clips[shared.slot], members_clip], axis=-1)
        totals["inflation"] = prior.reported.get("inflation", 1)
        return increments, totals


def _combined_totals(by_rows: Array) -> Array:
    """Combine the totals of each block of rows, (blocks, fields), into those of the whole fields."""
    totals = np.empty(by_rows.shape[1], _RECORD)
    for name in _RECORD.names or ():
        combine = np.max if name in _GREATEST else np.sum
        totals[name] = combine(by_rows[name], axis=0)
    return totals
