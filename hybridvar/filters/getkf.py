"""The gain form of the ETKF (Bishop, Whitaker and Lei 2017), which is localised on the model's levels.

Z holds the K M modulated perturbations over √(K − 1). With Y = R^−½ H Z and YᵀY = C Γ Cᵀ, the K real ones become

    x′_a = x′ − Z C F Cᵀ Yᵀ R^−½ H x′        F = 1 / [√(1 + Γ) (1 + √(1 + Γ))]

and the mean moves by Z C (Γ + I)⁻¹ Cᵀ Yᵀ R^−½ d. R⁻¹ is tapered by the horizontal distance as in the LETKF, so one
problem serves a whole column. Its solution, the modal weights (M, K, K + 1), gives each level weights like the LETKF's.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hybridvar.arrays import Array
from hybridvar.filters.base import Prior
from hybridvar.filters.gain import AtElements, FactoredGain, LocalBlocks, whitening_matrix
from hybridvar.filters.letkf import HELD, LETKF, WEIGHTS_IN_TASK
from hybridvar.filters.modulation import VerticalModes
from hybridvar.filters.tapering import Layer, Nodes, Tile, layers
from hybridvar.filters.weights import CoarseWeights, LocalProblems, coarse_rows_around, every
from hybridvar.geometry import Axis, Taper


def _column_weights(taper: Array, modulated: Array, targets: Array) -> Array:
    """Return the modal weights (M K, K + 1) of one column, from its tapers (p,) and Y (p, M K).

    `targets` is (p, K + 1): R^−½ H x′ and then R^−½ d, both over √(K − 1). A function of YᵀY, times Yᵀ, is Yᵀ times
    that function of YYᵀ, so the smaller of the two matrices is factorised.
    """
    reports = np.flatnonzero(taper > 0)
    root_of_taper = np.sqrt(taper[reports, None])
    modulated = root_of_taper * modulated[reports]
    targets = root_of_taper * targets[reports]
    is_among_reports = len(reports) < modulated.shape[1]
    eigenvalues, vectors = np.linalg.eigh(modulated @ modulated.T if is_among_reports else modulated.T @ modulated)
    root = np.sqrt(1 + np.maximum(eigenvalues, 0))[:, None]

    coefficients = vectors.T @ (targets if is_among_reports else modulated.T @ targets)
    coefficients[:, :-1] /= -root * (1 + root)
    coefficients[:, -1:] /= root**2
    weights = vectors @ coefficients
    return modulated.T @ weights if is_among_reports else weights


def _on_level(modal_weights: Array, modes: Array) -> Array:
    """Return a level's weights (…, K, K + 1) from the modal ones (…, M K, K + 1), and the modes there, (…, M)."""
    *points, _, columns = modal_weights.shape
    by_mode = modal_weights.reshape(*points, modes.shape[-1], -1)
    change = (modes[..., None, :] @ by_mode).reshape(*points, columns - 1, columns)
    return np.eye(columns - 1, columns) + change


def _weights_of_level(y: Axis, x: Axis, stride: int, modes: Array, *parts: Array) -> CoarseWeights:
    """Return a level's weights on the whole grid, from the parts of the modal weights and the modes at their nodes."""
    modal_weights = np.concatenate(parts, axis=1 if y.size == 1 else 0)
    return CoarseWeights(y, x, stride, _on_level(modal_weights, modes))


@dataclass(frozen=True)
class ColumnProblems(LocalProblems):
    """ColumnProblems hold all that the modal weights of some columns depend on."""

    modulated: Array  # Y, (p, M K)

    def for_each_tile(self, layer: Layer, work: Callable[[Tile, Array], None], threads: int = 0) -> None:
        """Call `work` with each tile of the nodes, and its modal weights (rows, columns, M K, K + 1)."""
        members = self.scaled.shape[1]
        targets = np.column_stack([self.scaled, self.innovation / np.sqrt(members - 1)])

        def solve_tile(tile: Tile, near: Array | slice, horizontal: Array) -> None:
            near_modulated = self.modulated[near]
            near_targets = targets[near]
            tapers = layer.tapered(horizontal, tile, near)
            weights = np.stack([_column_weights(taper, near_modulated, near_targets) for taper in tapers])
            work(tile, weights.reshape(*self.nodes.points[tile].shape[:2], -1, members + 1))

        self.nodes.for_each_tile(self.correlation, members, solve_tile, threads)

    def solve(self, layer: Layer, threads: int = 0) -> Array:
        """Return the modal weights at all the nodes, (rows, columns, M K, K + 1)."""
        weights = np.empty((*self.nodes.points.shape[:2], self.modulated.shape[1], self.scaled.shape[1] + 1))
        self.for_each_tile(layer, weights.__setitem__, threads)
        return weights


@dataclass(frozen=True)
class GETKF(LETKF):
    """The GETKF updates each column by the gain of a modulated ensemble, so that no report needs a level."""

    modes: int | None = None  # M; by default as many as the vertical correlation needs

    name = "getkf"

    def __call__(self, prior: Prior) -> tuple[Array, Array]:
        """Return the increment of the mean, and the analysis perturbations."""
        stride = self._stride(prior)
        updated = self._update_columns(prior) if stride == 1 else self._update_between_columns(prior, stride)
        return updated[-1], updated[:-1]

    @property
    def _horizontal(self) -> Taper:
        """Return the taper of R⁻¹, which is the whole one but for the vertical."""
        alike = tuple(similarity for similarity in self.taper.alike if not similarity.is_vertical)
        return replace(self.taper, vertical=None, alike=alike)

    def _vertical_modes(self, prior: Prior) -> VerticalModes:
        """Return the modes by which the members are modulated."""
        return VerticalModes.of(prior.space, self.taper, self.modes)

    def _layers(self, prior: Prior) -> list[Layer]:
        """Return the one layer that all the fields of a column share."""
        return layers(prior.space, prior.observations, self._horizontal)

    def _levels(self, prior: Prior) -> list[tuple[Array, Array]]:
        """Return the fields of each level, with the modes on that level at every point, (ny, nx, M) or (1, 1, M)."""
        modes = self._vertical_modes(prior)
        positions = modes.positions
        fields_by_level: dict[bytes, list[int]] = {}
        for field, of_field in enumerate(positions):
            fields_by_level.setdefault(of_field.tobytes(), []).append(field)
        return [(np.array(fields), modes.at(positions[fields[0]])) for fields in fields_by_level.values()]

    def _problems(self, prior: Prior, stride: int) -> ColumnProblems:
        """Return the problems of every `stride`-th row and column of the grid."""
        assert prior.departures is not None
        grid = prior.space.grid
        scaled, innovation = prior.scaled
        return ColumnProblems(
            nodes=Nodes.of(grid, prior.observations, every(grid.y, stride), every(grid.x, stride)),
            scaled=np.asarray(scaled, float),
            innovation=np.asarray(innovation, float),
            correlation=self.taper.horizontal,
            transform=self.transform,
            modulated=self._vertical_modes(prior).observed(prior.departures),
        )

    def _update_columns(self, prior: Prior) -> Array:
        """Solve in every column, a tile at a time. Return the analysis perturbations and then the increment."""
        perturbations = np.asarray(prior.perturbations, float)
        updated = np.empty((len(perturbations) + 1, *prior.space.shape))
        levels = self._levels(prior)

        def update_tile(tile: Tile, modal_weights: Array) -> None:
            for fields, modes in levels:
                in_tile = np.broadcast_to(modes, (*prior.space.grid.shape, modes.shape[-1]))[tile]
                by_point = perturbations[:, fields, *tile].transpose(2, 3, 1, 0)  # (rows, columns, fields, K)
                updated[:, fields, *tile] = (by_point @ _on_level(modal_weights, in_tile)).transpose(3, 2, 0, 1)

        (layer,) = self._layers(prior)
        self._problems(prior, stride=1).for_each_tile(layer, update_tile)
        return updated

    def _update_between_columns(self, prior: Prior, stride: int) -> Array:
        """Solve in every `stride`-th column and interpolate, a slab of rows at a time. Return what the last does."""
        grid = prior.space.grid
        perturbations = np.asarray(prior.perturbations, float)
        updated = np.empty((len(perturbations) + 1, *prior.space.shape))
        problems = self._problems(prior, stride)
        levels = self._levels(prior)
        (layer,) = self._layers(prior)

        weights_in_row = problems.nodes.points.shape[1] * problems.modulated.shape[1] * len(perturbations)
        rows_in_slab = stride * max(HELD // weights_in_row, 1)
        for first_row in range(0, grid.y.size, rows_in_slab):
            slab = slice(first_row, first_row + rows_in_slab)
            coarse_rows = coarse_rows_around(grid.y, stride, slab)
            part, layer_of_part = problems.part(layer, coarse_rows)
            modal_weights = part.solve(layer_of_part)
            for fields, modes in levels:
                by_row = dict(zip(coarse_rows, _on_level(modal_weights, modes), strict=True))
                weights = CoarseWeights(grid.y, grid.x, stride, by_row)
                updated[:, fields, slab] = weights(perturbations[:, fields, slab], slab)
        return updated

    def by_field(self, prior: Prior, later: Callable[..., Any]) -> list[Any]:
        """Return each field's `CoarseWeights`, which workers are to make from the modal weights, once for a level."""
        grid = prior.space.grid
        stride = self._stride(prior)
        problems = self._problems(prior, stride)
        rows, columns, _ = problems.nodes.points.shape
        tasks = math.ceil(rows * columns * problems.modulated.shape[1] * problems.scaled.shape[1] / WEIGHTS_IN_TASK)
        threads = 1  # the workers fill the cores
        (layer,) = self._layers(prior)
        parts = [later(ColumnProblems.solve, *part, threads) for part in problems.in_parts(layer, tasks)]

        updates = [None] * prior.space.shape[0]
        for fields, modes in self._levels(prior):
            weights = later(_weights_of_level, grid.y, grid.x, stride, modes, *parts)
            for field in fields:
                updates[field] = weights
        return updates

    def gain(self, prior: Prior, members_at: AtElements) -> FactoredGain:
        """Return K, whose rows in a column with the tapers C are Z (I + YᵀCY)⁻¹ YᵀC R^−½."""
        assert prior.departures is not None
        modes = self._vertical_modes(prior)
        modulated = modes.observed(prior.departures)
        identity = np.eye(modulated.shape[1])

        def inverses(tapers: Array, near: Array) -> Array:
            near_modulated = modulated[near]
            return np.linalg.inv([identity + (near_modulated.T * taper) @ near_modulated for taper in tapers])

        modulated_at = modes.modulating(members_at)
        stride = self._stride(prior)
        blocks = LocalBlocks(prior.space, prior.observations, self._horizontal, modulated_at, inverses, stride)
        members = prior.departures.members.shape[1]
        return FactoredGain(blocks, modulated / np.sqrt(members - 1), whitening_matrix(prior.departures.error))
