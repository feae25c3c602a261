"""What the two passes of a streamed analysis do to one field. These are Dask's tasks, and take only plain data."""

from dataclasses import dataclass, replace

import numpy as np

from hybridvar.arrays import Array
from hybridvar.assimilation.analysis import field_totals
from hybridvar.assimilation.ensemble import rescaled
from hybridvar.covariance.pieces import Piece
from hybridvar.filters import rescaling
from hybridvar.filters.base import FieldUpdate, Prior, Step
from hybridvar.io.fields.missing import is_missing
from hybridvar.io.fields.state import centre_members


@dataclass(frozen=True)
class Field:
    name: str  # of its variable
    labels: list[str]  # of the members
    scale: float  # of the perturbations
    points: Array  # flat, where the observations need it

    def forecast(self, members: Array | None, background: Array | None) -> tuple[Array, Array, Array]:
        """The background, the scaled perturbations and the mask, each with an axis of one field."""
        state = None if background is None else np.array(background, float)[None]
        if members is None:
            assert state is not None
            perturbations, mask = np.zeros((len(self.labels), *state.shape)), is_missing(state)
        else:
            perturbations = np.array(members, float)[:, None]
            state, mask = centre_members(perturbations, state, self.name, self.labels)
        perturbations *= self.scale
        return np.where(mask, 0, state), perturbations, mask

    def sample(self, members: Array | None, background: Array | None) -> Array:
        """The perturbations, then the background, which is NaN where it is masked: (K + 1, points)."""
        own = (
            None if each is None else each.reshape(*each.shape[:-2], 1, -1)[..., self.points]
            for each in (members, background)
        )
        state, perturbations, mask = self.forecast(*own)
        return np.vstack([perturbations[:, 0, 0], np.where(mask, np.nan, state)[0]])


@dataclass(frozen=True)
class Shared:
    """The same for every field."""

    filter: FieldUpdate | None
    moves_mean: bool
    steps: tuple[Step, ...]
    prior: Prior  # without its arrays
    area: Array  # of a row's points, (ny, 1)


@dataclass(frozen=True)
class Update:
    field: Field
    static: list[Piece]
    alpha: Piece | None
    bounds: tuple[Array, Array]
    observed: Array | None  # in cycling: whether any observation touched it
    precision: type  # in which it is written

    def __call__(self, shared: Shared, members: Array | None, background: Array | None) -> tuple[Array, Array, Array]:
        """The analysis, its increment and the members, stacked; the field's totals; and the increment at its points."""
        before, forecast, mask = self.field.forecast(members, background)
        state = before + sum(piece.on_grid() for piece in self.static)
        if self.alpha is not None:
            state += np.einsum("kyx,kfyx->fyx", self.alpha.on_grid(), forecast)
        renewed, prior = None, replace(shared.prior, perturbations=forecast, observed_fields=self.observed, reported={})
        if shared.filter is not None:
            both = shared.filter(forecast)
            state += shared.moves_mean * both[-1]
            renewed = rescaled(shared.steps, both[:-1], prior)
        moves = [rescaling.clip(state, *self.bounds, mask), (np.zeros(1), np.zeros(1))]
        if renewed is not None:
            renewed += state
            moves[1] = rescaling.clip(renewed, *self.bounds, mask)
        increment = state - before
        totals = field_totals(shared.area, mask, increment, forecast, renewed)
        stack: Array = np.concatenate(
            [state[None], increment[None], forecast[:0] if renewed is None else renewed], dtype=self.precision
        )
        np.copyto(stack, np.nan, where=mask)
        return (
            stack,
            np.concatenate([totals[0], np.ravel(moves), [prior.reported.get("inflation", 1)]]),
            increment.ravel()[self.field.points],
        )
