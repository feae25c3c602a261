"""Turn the stored values of one field into a forecast. Dask sends these objects, so they hold plain data."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hybridvar.arrays import Array
from hybridvar.covariance.empirical import Pairs, pair_sums
from hybridvar.covariance.localization import Bands
from hybridvar.io.fields.amounts import transformed_values
from hybridvar.io.fields.missing import is_missing
from hybridvar.io.fields.state import centre_members
from hybridvar.quantities.box_cox import BoxCox, Transforms

CACHED = 250_000  # values of the members that are worked on at a time, so that they stay in the processor's cache
# One field at one time, as it is stored: its members (K, ny, nx) and its background (ny, nx). Either may be None.
Stored = Sequence[Array | None]


class FieldForecast(NamedTuple):
    """A FieldForecast holds the forecast of one field, or of a few, at one time, transformed. Masked values are 0."""

    background: Array  # (fields, ny, nx)
    state_mask: Array  # of the background
    perturbations: Array  # (K, fields, ny, nx): centred, scaled, and on the ensemble's grid, like the next two
    mask: Array
    centre: Array  # the background, unless the ensemble is coarser: then it is the members' mean


def _at(values: Array | None, points: Array) -> Array | None:
    """Return fields (…, ny, nx) at some flat points, as a grid of one row: (…, 1, points). None stays None."""
    return None if values is None else values.reshape(*values.shape[:-2], 1, -1).take(points, axis=-1)


def joined(fields: Sequence[Array]) -> Array:
    """Join arrays (…, 1, ny, nx) along their axis of fields. A single one is not copied."""
    return fields[0] if len(fields) == 1 else np.concatenate(fields, axis=-3)


@dataclass(frozen=True)
class Field:
    """A Field turns the stored values of one level of one variable into a background and perturbations."""

    name: str  # of its variable
    labels: list[str]  # of the members
    scale: float  # of the perturbations
    coarse: tuple[int, int] | None = None  # the shape of the members' grid, if it is not the background's
    transform: BoxCox | None = None

    def forecast(self, members: Array | None, background: Array | None) -> FieldForecast:
        """Return the forecast of this one field, from its stored members (K, ny, nx) and background (ny, nx)."""
        if not self.coarse:
            return self._forecast_on_one_grid(members, background)
        assert background is not None
        state = transformed_values(self.transform, background)[None]
        if members is None:
            members = np.zeros((len(self.labels), *self.coarse))
        ensemble = self._forecast_on_one_grid(members, None)
        state_mask = is_missing(state)
        return ensemble._replace(background=np.where(state_mask, 0, state), state_mask=state_mask)

    def _forecast_on_one_grid(self, members: Array | None, background: Array | None) -> FieldForecast:
        """Return the forecast. Without members the perturbations are 0, and without a background it is their mean."""
        state = None if background is None else transformed_values(self.transform, background)[None]
        if members is None:
            assert state is not None
            perturbations = np.zeros((len(self.labels), *state.shape))
            mask = is_missing(state)
        else:
            perturbations = transformed_values(self.transform, members)[:, None]
            state, mask = centre_members(perturbations, state, self.name, self.labels)
        if self.scale != 1:
            perturbations *= self.scale
        state = np.where(mask, 0, state)
        return FieldForecast(state, state_mask=mask, perturbations=perturbations, mask=mask, centre=state)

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

    def spread(self, members: Array, background: Array | None) -> Array:
        """Return the standard deviation (ny, nx) of the members as the analysis takes them, in the original units."""
        spread = np.empty(members.shape[1:])
        height = max(CACHED // members[:, 0].size, 1)
        for start in range(0, len(spread), height):
            rows = slice(start, start + height)
            forecast = self.forecast(members[:, rows], None if background is None else background[rows])
            changes = transforms_of_group([self]).change(forecast.centre, forecast.perturbations)
            spread[rows] = changes.std(axis=0, ddof=1)[0]
        return spread

    def background_at(self, points: Array, members: Array | None, background: Array | None) -> Array:
        """Return the background at some flat points, with NaN where it is masked."""
        members_there = None if self.coarse else _at(members, points)
        forecast = self._forecast_on_one_grid(members_there, _at(background, points))
        return np.where(forecast.mask, np.nan, forecast.background).ravel()

    def members_at(
        self, points: Array, bands: Bands | None, members: Array | None, like: Array | None, precision: type
    ) -> Array:
        """Return the perturbations at some flat points, and after them those of each band: (1 + bands, K, points).

        Bands are split on the whole grid, where `like` gives the mask, as in `perturbations`.
        """
        if bands is None or members is None:
            sampled = self.perturbations(_at(members, points), (1, len(points)))[None, :, 0]
            band_count = 1 + len(bands.boundaries) if bands else 0
            return sampled.astype(precision, copy=False).repeat(1 + band_count, axis=0)
        whole = self.perturbations(members, (), like)
        by_band = [band.reshape(len(band), -1)[:, points] for band in (whole, *bands.split(whole))]
        return np.stack(by_band, dtype=precision)

    def pair_sums(self, pairs: Pairs, shape: tuple[int, int], times: Sequence[Array | None]) -> Array:
        """Return the sums for an empirical localisation, from the members of the analysis's time and shifted ones."""
        like = None if times[0] is None else times[0][0]
        pooled = np.concatenate([self.perturbations(members, shape, like) for members in times])
        return pair_sums(pairs, pooled)


def transforms_of_group(fields: Sequence[Field]) -> Transforms:
    """Return the transforms of arrays (…, fields, ny, nx) that hold these fields."""
    return Transforms.of((field.transform for field in fields), axis=-3)


def forecast_of_group(fields: Sequence[Field], stored: Sequence[Stored]) -> FieldForecast:
    """Return the forecast of a few fields at one time, from each one's stored members and background."""
    by_field = [field.forecast(*values) for field, values in zip(fields, stored, strict=True)]
    return FieldForecast(*(joined(arrays) for arrays in zip(*by_field, strict=True)))


def pooled_perturbations(fields: Sequence[Field], now: FieldForecast, shifted: Sequence[Stored]) -> Array:
    """Return the perturbations of a few fields, and after them those of any shifted times, masked as they are `now`.

    `shifted` has each of those times, and within it each field's stored members.
    """
    by_time = [now.perturbations]
    for stored in shifted:
        by_field = [
            field.perturbations(members, now.mask.shape[1:]) for field, members in zip(fields, stored, strict=True)
        ]
        by_time.append(np.stack(by_field, axis=1) * ~now.mask)
    return np.concatenate(by_time) if shifted else now.perturbations
