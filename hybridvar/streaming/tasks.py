"""The tasks that the two passes of a streamed analysis run on one field. Dask sends them, so they hold plain data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hybridvar.arrays import Array
from hybridvar.assimilation.analysis import TOTALS, field_totals
from hybridvar.assimilation.ensemble import rescaled
from hybridvar.covariance.empirical import Pairs, pair_sums
from hybridvar.covariance.localization import Bands
from hybridvar.covariance.pieces import Piece, total
from hybridvar.errors import InputError
from hybridvar.filters import rescaling
from hybridvar.filters.base import FieldUpdate, Prior, Step
from hybridvar.geometry import Regridding
from hybridvar.io.fields.missing import is_missing
from hybridvar.io.fields.state import centre_members

# One field at one time, as it is stored: its members (K, ny, nx) and its background (ny, nx). Either may be None.
Stored = Sequence[Array | None]
_CACHED = 250_000  # values of the members that are worked on at a time, so that they stay in the processor's cache
# A field's totals, with the number of values clipped and the largest move, of the analysis and of the members.
_RECORD = np.dtype([*TOTALS.descr, ("clipped", float, 2), ("moved", float, 2), ("inflation", float)])
_GREATEST = "largest", "moved", "inflation"  # are the maximum over a field's rows; the others add up


class FieldForecast(NamedTuple):
    """A FieldForecast holds the forecast of one field, or of a few, at one time. Masked values are 0."""

    background: Array  # (fields, ny, nx)
    perturbations: Array  # (K, fields, ny, nx): centred, scaled, and on the ensemble's grid, like the next two
    mask: Array
    centre: Array  # the background, unless the ensemble is coarser: then it is the members' mean


def _at(values: Array | None, points: Array) -> Array | None:
    """Return fields (…, ny, nx) at some flat points, as a grid of one row: (…, 1, points). None stays None."""
    return None if values is None else values.reshape(*values.shape[:-2], 1, -1)[..., points]


def _in_rows(arrays: Sequence[Array | None], rows: slice) -> list[Array | None]:
    """Return these rows of each array (…, ny, nx). None stays None."""
    return [None if array is None else array[..., rows, :] for array in arrays]


def _joined(fields: Sequence[Array]) -> Array:
    """Join arrays (…, 1, ny, nx) along their axis of fields. A single one is not copied."""
    return fields[0] if len(fields) == 1 else np.concatenate(fields, axis=-3)


def _blank(values: Array, mask: Array) -> None:
    """Set the masked values to NaN, in place."""
    if mask.any():
        np.copyto(values, np.nan, where=mask)


@dataclass(frozen=True)
class Field:
    """A Field turns the stored values of one level of one variable into a background and perturbations."""

    name: str  # of its variable
    labels: list[str]  # of the members
    scale: float  # of the perturbations
    coarse: tuple[int, int] | None = None  # the shape of the members' grid, if it is not the background's

    def forecast(self, members: Array | None, background: Array | None) -> FieldForecast:
        """Return the forecast of this one field, from its stored members (K, ny, nx) and background (ny, nx)."""
        if not self.coarse:
            return self._forecast_on_one_grid(members, background)
        assert background is not None
        state = np.array(background, float)[None]
        if members is None:
            members = np.zeros((len(self.labels), *self.coarse))
        ensemble = self._forecast_on_one_grid(members, None)
        if ensemble.mask.any() or is_missing(state).any():
            raise InputError(
                f"'{self.name}' is masked, so a coarser ensemble cannot be streamed. Set streaming: false."
            )
        return ensemble._replace(background=state)

    def _forecast_on_one_grid(self, members: Array | None, background: Array | None) -> FieldForecast:
        """Return the forecast. Without members the perturbations are 0, and without a background it is their mean."""
        state = None if background is None else np.array(background, float)[None]
        if members is None:
            assert state is not None
            perturbations = np.zeros((len(self.labels), *state.shape))
            mask = is_missing(state)
        else:
            perturbations = np.array(members, float)[:, None]
            state, mask = centre_members(perturbations, state, self.name, self.labels)
        if self.scale != 1:
            perturbations *= self.scale
        state = np.where(mask, 0, state)
        return FieldForecast(state, perturbations, mask, centre=state)

    def perturbations(self, members: Array | None, shape: tuple[int, ...], like: Array | None = None) -> Array:
        """Return the members' scaled perturbations or, if there are no members, zeros (K, *shape).

        They are 0 also where `like`, a member at the time of the analysis, is missing.
        """
        if members is None:
            return np.zeros((len(self.labels), *shape))
        perturbations = self._forecast_on_one_grid(members, None).perturbations[:, 0]
        if like is None:
            return perturbations
        return perturbations * ~is_missing(np.asarray(like, float))

    def background_at(self, points: Array, members: Array | None, background: Array | None) -> Array:
        """Return the background at some flat points, with NaN where it is masked."""
        members_there = None if self.coarse else _at(members, points)
        forecast = self._forecast_on_one_grid(members_there, _at(background, points))
        return np.where(forecast.mask, np.nan, forecast.background).ravel()

    def members_at(self, points: Array, bands: Bands | None, members: Array | None, like: Array | None) -> Array:
        """Return the perturbations at some flat points, and after them those of each band: (1 + bands, K, points).

        Bands are split on the whole grid, where `like` gives the mask, as in `perturbations`.
        """
        if bands is None or members is None:
            sampled = self.perturbations(_at(members, points), (1, len(points)))[None, :, 0]
            band_count = 1 + len(bands.boundaries) if bands else 0
            return sampled.repeat(1 + band_count, axis=0)
        whole = self.perturbations(members, (), like)
        return np.stack([band.reshape(len(band), -1)[:, points] for band in (whole, *bands.split(whole))])

    def pair_sums(self, pairs: Pairs, shape: tuple[int, int], times: Sequence[Array | None]) -> Array:
        """Return the sums for an empirical localisation, from the members of the analysis's time and shifted ones."""
        like = None if times[0] is None else times[0][0]
        pooled = np.concatenate([self.perturbations(members, shape, like) for members in times])
        return pair_sums(pairs, pooled)


@dataclass(frozen=True)
class Shared:
    """Shared holds what is the same for the update of every field."""

    prior: Prior  # without its arrays
    area: Array  # of the members' points
    slot: int  # of the analysis, among the times
    moves_mean: bool  # whether the filter makes the analysis
    has_members: bool
    is_carried: bool  # whether α multiplies the members of each time, and not those of the analysis's
    bands: Bands | None
    band_of: list[int | None]  # each scale's
    precision: type  # in which results are written
    has_window: bool


@dataclass(frozen=True)
class Update:
    """An Update analyses one field, or the two components of a wind that is turned between two grids."""

    fields: list[Field]
    points: list[Array]  # flat, where the observations need each field
    static: list[list[Piece]]  # for each field, what sums to its static increment
    alpha: list[list[list[Piece]]]  # for each scale and field, what sums to α
    amplitudes: Array  # (2, fields): the roots of the static weight and the ensemble's
    ensemble_roots: list[Array]  # if the ensemble's weight is a map: its root (ny, nx) for each field
    filters: list[FieldUpdate]  # of each field, or none
    steps: list[Step]
    bounds: tuple[Array, Array]
    observed: Array | None  # in cycling: whether any observation touched each field
    regriddings: tuple[Regridding, Regridding, Array] | None  # to the state's grid and from it, and where that reaches

    def __call__(
        self,
        shared: Shared,
        stored: Sequence[Sequence[Stored]],
        shifted: Sequence[Sequence[Array | None]],
        host: Sequence[Array],
    ) -> tuple[Array, Array, Array, list[Array]]:
        """Analyse the fields a few rows at a time. `stored` and `shifted` have each time, and within it each field.

        The four results are the analysis, its increment and any window, stacked; the new members; each field's totals;
        and each field's increment at its `points`, (times, points).
        """
        first_members, first_background = stored[0][0]
        on_state_grid = first_members if first_background is None else first_background
        assert on_state_grid is not None
        ny, nx = on_state_grid.shape[-2:]
        times = len(stored)
        window_times = times if shared.has_window else 0
        new_members = len(self.fields[0].labels) if shared.has_members else 0
        states = np.empty((2 + window_times, len(self.fields), ny, nx), shared.precision)
        renewed = np.empty((new_members, len(self.fields), *shared.area.shape), shared.precision)
        at_points = [np.empty((times, len(points))) for points in self.points]

        # Interpolation, bands of wavelengths and the limit on inflation in cycling all need whole fields.
        is_whole = self.regriddings or shared.bands or (self.observed is not None and self.steps)
        height = ny if is_whole else self._rows_in_cache(nx)
        totals = []
        for start in range(0, ny, height):
            rows = slice(None) if is_whole else slice(start, start + height)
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

    def _rows_in_cache(self, nx: int) -> int:
        """Return how many rows of all members fit in the cache, in whole cells of the LETKF's weights for speed."""
        stride = getattr(self.filters[0], "stride", 1) if self.filters else 1
        values_in_row = len(self.fields[0].labels) * nx * len(self.fields)
        return max(_CACHED // (values_in_row * stride), 1) * stride

    def _forecast(self, stored: Sequence[Stored]) -> FieldForecast:
        """Return the forecast of all the fields at one time, from each one's stored members and background."""
        by_field = [field.forecast(*values) for field, values in zip(self.fields, stored, strict=True)]
        return FieldForecast(*(_joined(arrays) for arrays in zip(*by_field, strict=True)))

    def _shifted_perturbations(self, stored_members: Sequence[Array | None], mask: Array) -> Array:
        """Return the perturbations (K, fields, rows, nx) of one shifted time, with 0 under the analysis's mask."""
        by_field = [
            field.perturbations(members, mask.shape[1:])
            for field, members in zip(self.fields, stored_members, strict=True)
        ]
        return np.stack(by_field, axis=1) * ~mask

    def _localised(self, shared: Shared, rows: slice, perturbations: Array) -> Array:
        """Return the ensemble's weighted share of the increment, Σ α x′, on the ensemble's grid."""
        increment = np.zeros(perturbations.shape[1:])
        bands = shared.bands.split(perturbations) if shared.bands else []
        for band, alpha_by_field in zip(shared.band_of, self.alpha, strict=True):
            members = perturbations if band is None else bands[band]
            for number, pieces in enumerate(alpha_by_field):
                if pieces:
                    increment[number] += np.einsum("kyx,kyx->yx", total(pieces, rows), members[:, number])
        return self.amplitudes[1][:, None, None] * increment

    def _alpha_increments(
        self, shared: Shared, rows: slice, forecasts: Sequence[FieldForecast], shifted: Sequence[Array]
    ) -> list[Array]:
        """Return Σ α x′ at each time, or zeros if there is no α. `shifted` perturbations join those of the analysis."""
        now = forecasts[shared.slot]
        if not self.alpha:
            return [np.zeros(now.mask.shape)] * len(forecasts)
        if shared.is_carried:
            return [self._localised(shared, rows, forecast.perturbations) for forecast in forecasts]
        pooled = np.concatenate([now.perturbations, *shifted]) if shifted else now.perturbations
        return [self._localised(shared, rows, pooled)] * len(forecasts)

    def _filtered(self, rows: slice, perturbations: Array) -> Array:
        """Return the filter's analysis perturbations, and after them its increment: (K + 1, fields, rows, nx)."""
        return _joined(
            [filter(perturbations[:, number : number + 1], rows) for number, filter in enumerate(self.filters)]
        )

    def _ensemble_update(
        self, shared: Shared, rows: slice, forecasts: Sequence[FieldForecast], shifted: Sequence[Array]
    ) -> tuple[list[Array], Array | None]:
        """Return the ensemble's increment at each time, and the filter's analysis perturbations, if there is a filter.

        The increments are those of α, unless the filter makes the analysis. All are on the ensemble's grid.
        """
        increments = self._alpha_increments(shared, rows, forecasts, shifted)
        if not self.filters:
            return increments, None
        if not shared.moves_mean:
            return increments, self._filtered(rows, forecasts[shared.slot].perturbations)[:-1]
        filtered = [self._filtered(rows, forecast.perturbations) for forecast in forecasts]
        return [at_time[-1] for at_time in filtered], filtered[shared.slot][:-1]

    def _static_increment(self, rows: slice, shape: tuple[int, ...]) -> Array:
        """Return the static covariance's weighted share of the increment in these rows, whose `shape` is (rows, nx)."""
        by_field = [
            np.broadcast_to(amplitude * total(pieces, rows)[0], shape)
            for amplitude, pieces in zip(self.amplitudes[0], self.static, strict=True)
        ]
        return np.stack(by_field)

    def _prior(self, shared: Shared, rows: slice, forecast: FieldForecast, host: list) -> Prior:
        """Return what the rescaling steps may know of these rows: their perturbations, and any host's members."""
        host_members = np.where(forecast.mask, 0, np.stack(host, axis=1, dtype=float)) if host else None
        if host_members is not None and not np.isfinite(host_members).all():
            raise InputError("perturbations.host.ensemble: has missing values where the ensemble has none.")
        return replace(
            shared.prior,
            perturbations=forecast.perturbations,
            context=replace(shared.prior.context, host=host_members),
            observed_fields=self.observed,
            reported={},
            rows=rows,
        )

    def _centre_of_members(self, analysis: Array, forecast: FieldForecast) -> Array:
        """Return the analysis on the ensemble's grid. Coarser members keep their mean where it does not reach."""
        if not self.regriddings:
            return analysis
        _, from_fine, reached = self.regriddings
        return np.where(reached, from_fine(analysis), forecast.centre)

    def _analyse_rows(
        self, shared: Shared, rows: slice, stored: list, shifted: list, host: list, states: Array, renewed: Array
    ) -> tuple[Array, Array]:
        """Fill in `states` and `renewed` for some rows. Return the increment at each time, and each field's totals.

        All arguments hold only those rows, and are otherwise as in `__call__`.
        """
        forecasts = [self._forecast(time) for time in stored]
        now = forecasts[shared.slot]
        shifted_perturbations = [self._shifted_perturbations(time, now.mask) for time in shifted]
        from_ensemble, analysed = self._ensemble_update(shared, rows, forecasts, shifted_perturbations)
        masks = [forecast.mask for forecast in forecasts]
        if self.regriddings:
            to_fine = self.regriddings[0]
            from_ensemble = [to_fine(increment) for increment in from_ensemble]
            masks = [np.zeros(now.background.shape, bool)] * len(forecasts)
        if self.ensemble_roots:
            roots = np.stack([root[rows] for root in self.ensemble_roots])
            from_ensemble = [roots * increment for increment in from_ensemble]

        # The analysis at every time, within its bounds.
        backgrounds = [forecast.background for forecast in forecasts]
        static = self._static_increment(rows, now.background.shape[1:])
        analyses = np.stack([state + static + share for state, share in zip(backgrounds, from_ensemble, strict=True)])
        clips = [rescaling.clip(analysis, *self.bounds, mask) for analysis, mask in zip(analyses, masks, strict=True)]
        increments = analyses - backgrounds
        states[0] = analyses[shared.slot]
        states[1] = increments[shared.slot]
        states[2:] = analyses[: len(states) - 2]
        for state, mask in zip(states, [masks[shared.slot], masks[shared.slot], *masks], strict=False):
            _blank(state, mask)

        # The new members, centred on the analysis.
        prior = self._prior(shared, rows, now, host)
        members = None
        members_clip = np.zeros(len(self.fields)), np.zeros(len(self.fields))
        if analysed is not None and shared.has_members:
            members = rescaled(self.steps, analysed, prior)
            members += self._centre_of_members(analyses[shared.slot], now)
            members_clip = rescaling.clip(members, *self.bounds, now.mask)
            renewed[...] = members
            _blank(renewed, now.mask)

        totals = np.empty(len(self.fields), _RECORD)
        sums = field_totals(shared.area[rows], now.mask, increments[shared.slot], now.perturbations, members)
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
