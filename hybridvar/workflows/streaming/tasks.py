"""What the two passes of a streamed analysis do to one field. These are Dask's tasks, and take only plain data."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hybridvar.arrays import Array
from hybridvar.covariance.pieces import Piece
from hybridvar.filters import rescaling
from hybridvar.io.fields import centre_members
from hybridvar.io.missing import is_missing
from hybridvar.workflows.findings import field_totals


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
class Renewing:
    """The same for every field."""

    transform: Callable[[Array], Array] | None  # x′ to the analysis perturbations and, after them, the mean's increment
    moves_mean: bool
    relaxation: tuple[float, float]  # to the perturbations, and to the spread
    mixing: Array  # (K, K): the rotation, times the inflation
    area: Array  # of a row's points, (ny, 1)


@dataclass(frozen=True)
class Global:
    matrix: Array  # (K, K + 1)

    def __call__(self, perturbations: Array) -> Array:
        return np.tensordot(self.matrix.T, perturbations, axes=1)


@dataclass(frozen=True)
class Update:
    field: Field
    static: list[Piece]
    alpha: Piece | None
    bounds: tuple[Array, Array]
    precision: type  # in which it is written

    def __call__(
        self, renewing: Renewing, members: Array | None, background: Array | None
    ) -> tuple[Array, Array, Array]:
        """The analysis, its increment and the members, stacked; the field's totals; and the increment at its points."""
        before, forecast, mask = self.field.forecast(members, background)
        state = before + sum(piece.on_grid() for piece in self.static)
        if self.alpha is not None:
            state += np.einsum("kyx,kfyx->fyx", self.alpha.on_grid(), forecast)
        renewed = None
        if renewing.transform is not None:
            both = renewing.transform(forecast)
            state += renewing.moves_mean * both[-1]
            renewed = rescaling.relax(both[:-1], forecast, *renewing.relaxation)
            if not np.array_equal(renewing.mixing, np.eye(len(renewed))):
                renewed = np.tensordot(renewing.mixing, renewed, axes=1)
        moves = [rescaling.clip(state, *self.bounds, mask), (np.zeros(1), np.zeros(1))]
        if renewed is not None:
            renewed += state
            moves[1] = rescaling.clip(renewed, *self.bounds, mask)
        increment = state - before
        totals = field_totals(renewing.area, mask, increment, forecast, renewed)
        stack: Array = np.concatenate(
            [state[None], increment[None], forecast[:0] if renewed is None else renewed], dtype=self.precision
        )
        np.copyto(stack, np.nan, where=mask)
        return stack, np.concatenate([totals[0], np.ravel(moves)]), increment.ravel()[self.field.points]
