"""What the two passes of a streamed analysis do to one field. These are Dask's tasks, and take only plain data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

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

# Of one field at one time, as they are stored: its members (K, ny, nx) and its background (ny, nx). Either may be None.
Stored = Sequence[Array | None]
_CACHED = 250_000  # values of the members that are worked on at a time, so that they stay in the processor's cache
# A task also gives the number of values clipped and the largest move, of the analysis and of the members.
_RECORD = np.dtype([*TOTALS.descr, ("clipped", float, 2), ("moved", float, 2), ("inflation", float)])
_GREATEST = "largest", "moved", "inflation"  # over a field's rows; the others add up


@dataclass(frozen=True)
class Field:
    name: str  # of its variable
    labels: list[str]  # of the members
    scale: float  # of the perturbations
    coarse: tuple[int, int] | None = None  # the shape of the members' grid, if it is not the background's

    def forecast(self, members: Array | None, background: Array | None) -> tuple[Array, Array, Array, Array]:
        """The background, the scaled perturbations, their mask and their centre, each with an axis of one field.

        The centre is the background, unless the ensemble is coarser: then it is the members' mean.
        """
        state = None if background is None else np.array(background, float)[None]
        if self.coarse:
            assert state is not None
            coarse = np.zeros((len(self.labels), *self.coarse)) if members is None else members
            mean, perturbations, mask, _ = replace(self, coarse=None).forecast(coarse, None)
            if mask.any() or is_missing(state).any():
                raise InputError(
                    f"'{self.name}' is masked, so a coarser ensemble cannot be streamed. Set streaming: false."
                )
            return state, perturbations, mask, mean
        if members is None:
            assert state is not None
            perturbations, mask = np.zeros((len(self.labels), *state.shape)), is_missing(state)
        else:
            perturbations = np.array(members, float)[:, None]
            state, mask = centre_members(perturbations, state, self.name, self.labels)
        if self.scale != 1:
            perturbations *= self.scale
        return (state := np.where(mask, 0, state)), perturbations, mask, state

    def perturbations(self, members: Array | None, shape: tuple[int, ...], like: Array | None = None) -> Array:
        """(K, *shape). They are 0 also where `like`, a member at the time of the analysis, is missing."""
        if members is None:
            return np.zeros((len(self.labels), *shape))
        found = replace(self, coarse=None).forecast(members, None)[1][:, 0]
        return found if like is None else found * ~is_missing(np.asarray(like, float))

    def background_at(self, points: Array, members: Array | None, background: Array | None) -> Array:
        """NaN where it is masked."""
        given = None if self.coarse else _at(members, points), _at(background, points)
        state, _, mask, _ = replace(self, coarse=None).forecast(*given)
        return np.where(mask, np.nan, state).ravel()

    def members_at(self, points: Array, bands: Bands | None, members: Array | None, like: Array | None) -> Array:
        """The perturbations, and after them those of each band: (1 + bands, K, points)."""
        if bands is None or members is None:
            found = self.perturbations(_at(members, points), (1, len(points)))[None, :, 0]
            return found.repeat(2 + len(bands.boundaries) if bands else 1, axis=0)
        whole = self.perturbations(members, (), like)
        return np.stack([own.reshape(len(own), -1)[:, points] for own in (whole, *bands.split(whole))])

    def pair_sums(self, pairs: Pairs, shape: tuple[int, int], times: Sequence[Array | None]) -> Array:
        like = None if times[0] is None else times[0][0]
        return pair_sums(pairs, np.concatenate([self.perturbations(own, shape, like) for own in times]))


def _at(values: Array | None, points: Array) -> Array | None:
    return None if values is None else values.reshape(*values.shape[:-2], 1, -1)[..., points]


@dataclass(frozen=True)
class Shared:
    """The same for every field."""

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
    """Of one field, or of the two components of a wind that is turned between two grids."""

    fields: list[Field]
    points: list[Array]  # flat, where the observations need each
    static: list[list[Piece]]
    alpha: list[list[list[Piece]]]  # for each scale and field
    amplitudes: Array  # (2, fields): the roots of the static weight and the ensemble's
    filters: list[FieldUpdate]  # of each field, or none
    steps: list[Step]
    bounds: tuple[Array, Array]
    observed: Array | None  # in cycling: whether any observation touched each
    regriddings: tuple[Regridding, Regridding, Array] | None  # to the state's grid and from it, and where that reaches

    def __call__(
        self,
        shared: Shared,
        stored: Sequence[Sequence[Stored]],
        shifted: Sequence[Sequence[Array | None]],
        host: Sequence[Array],
    ) -> tuple[Array, Array, Array, list[Array]]:
        """The analysis, its increment and any window, stacked; the members; the totals; the increments at the points.

        `stored` and `shifted` have each time, and within it each field.
        """
        first = next(own for own in stored[0][0][::-1] if own is not None)
        (ny, nx), count, members = first.shape[-2:], len(self.fields), len(self.fields[0].labels)
        is_whole = self.regriddings or shared.bands or (self.observed is not None and self.steps)
        stride = getattr(self.filters[0], "stride", 1) if self.filters else 1  # whole cells of the weights are quickest
        step = ny if is_whole else max(_CACHED // (members * nx * count * stride), 1) * stride
        states = np.empty((2 + len(stored) * shared.has_window, count, ny, nx), shared.precision)
        renewed = np.empty((members * shared.has_members, count, *shared.area.shape), shared.precision)
        moved, totals = [np.empty((len(stored), len(own))) for own in self.points], []
        for start in range(0, ny, step):
            rows = slice(None) if is_whole else slice(start, start + step)

            def cut(arrays: Sequence[Array | None], rows: slice = rows) -> list[Array | None]:
                return [None if own is None else own[..., rows, :] for own in arrays]

            given = [[cut(own) for own in time] for time in stored], [cut(time) for time in shifted], cut(host)
            increments, found = self._rows(shared, rows, *given, states[..., rows, :], renewed[..., rows, :])
            for number, points in enumerate(self.points):
                inside = slice(*np.searchsorted(points, [start * nx, (start + step) * nx]))
                flat = increments[:, number].reshape(len(stored), -1)
                moved[number][:, inside] = flat[:, points[inside] - start * nx]
            totals.append(found)
        parts, whole = np.stack(totals), np.empty(count, _RECORD)
        for name in _RECORD.names or ():
            whole[name] = (np.max if name in _GREATEST else np.sum)(parts[name], axis=0)
        return states, renewed, whole, moved

    def _localised(self, shared: Shared, rows: slice, perturbations: Array) -> Array:
        """Σ α x′, on the ensemble's grid."""
        found, bands = np.zeros(perturbations.shape[1:]), shared.bands.split(perturbations) if shared.bands else []
        for band, by_field in zip(shared.band_of, self.alpha, strict=True):
            for number, pieces in (own for own in enumerate(by_field) if own[1]):
                members = (perturbations if band is None else bands[band])[:, number]
                found[number] += np.einsum("kyx,kyx->yx", total(pieces, rows), members)
        return self.amplitudes[1][:, None, None] * found

    def _rows(
        self, shared: Shared, rows: slice, stored: list, shifted: list, host: list, states: Array, renewed: Array
    ) -> tuple[Array, Array]:
        """Fills in `states` and `renewed`. Gives the increment at each time, and each field's totals."""
        read = [[field.forecast(*own) for field, own in zip(self.fields, time, strict=True)] for time in stored]
        before, forecasts, masks = ([_joined([own[part] for own in time]) for time in read] for part in range(3))
        forecast, coarse, mask = forecasts[shared.slot], self.regriddings, masks[shared.slot]
        masks = [np.zeros(before[0].shape, bool)] * len(masks) if coarse else masks
        more = [
            np.stack([f.perturbations(own, mask.shape[1:]) for f, own in zip(self.fields, time, strict=True)], 1)
            * ~mask
            for time in shifted
        ]

        moves, analysed = [np.zeros(mask.shape)] * len(read), None
        if self.alpha:
            members = forecasts if shared.is_carried else [np.concatenate([forecast, *more]) if more else forecast]
            moves = [self._localised(shared, rows, own) for own in members] * (len(read) // len(members))
        for slot, own in enumerate(forecasts if self.filters else ()):
            if shared.moves_mean or slot == shared.slot:
                both = _joined([filter(own[:, n : n + 1], rows) for n, filter in enumerate(self.filters)])
                moves[slot] = both[-1] if shared.moves_mean else moves[slot]
                analysed = both[:-1] if slot == shared.slot else analysed
        shares = zip(self.amplitudes[0], self.static, strict=True)
        static = np.stack([np.broadcast_to(size * total(own, rows)[0], before[0].shape[1:]) for size, own in shares])
        moves = [coarse[0](own) for own in moves] if coarse else moves
        after = np.stack([state + static + own for state, own in zip(before, moves, strict=True)])
        by_time = [rescaling.clip(own, *self.bounds, gaps) for own, gaps in zip(after, masks, strict=True)]
        clipped = [by_time[shared.slot]]
        increments, state = after - before, after[shared.slot]

        hosts = np.where(mask, 0, np.stack(host, axis=1, dtype=float)) if host else None
        if hosts is not None and not np.isfinite(hosts).all():
            raise InputError("perturbations.host.ensemble: has missing values where the ensemble has none.")
        prior = replace(shared.prior, context=replace(shared.prior.context, host=hosts), reported={})
        prior = replace(prior, perturbations=forecast, observed_fields=self.observed, rows=rows)
        if analysed is not None and shared.has_members:
            analysed = rescaled(self.steps, analysed, prior)
            if coarse:
                analysed += np.where(coarse[2], coarse[1](state), _joined([own[3] for own in read[shared.slot]]))
            else:
                analysed += state
            clipped.append(rescaling.clip(analysed, *self.bounds, mask))
            renewed[...] = analysed
        else:
            analysed, clipped = None, [*clipped, (np.zeros(len(mask)),) * 2]
        states[0], states[1], states[2:] = state, increments[shared.slot], after[: len(states) - 2]
        for own, gaps in zip([renewed, *states], [mask, *[masks[shared.slot]] * 2, *masks], strict=False):
            if gaps.any():
                np.copyto(own, np.nan, where=gaps)
        totals = np.empty(len(mask), _RECORD)
        sums = field_totals(shared.area[rows], mask, increments[shared.slot], forecast, analysed)
        totals[list(TOTALS.names or ())] = sums
        totals["clipped"], totals["moved"] = np.stack(clipped, axis=-1)
        totals["inflation"] = prior.reported.get("inflation", 1)
        return increments, totals


def _joined(fields: list[Array]) -> Array:
    return fields[0] if len(fields) == 1 else np.concatenate(fields, axis=-3)
