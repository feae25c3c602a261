"""The gain form of the ETKF (Bishop, Whitaker and Lei 2017), which is localised on the model's levels.

Z holds the K M modulated perturbations over √(K − 1). With Y = R^−½ H Z and YᵀY = C Γ Cᵀ, the K real ones become

    x′_a = x′ − Z C F Cᵀ Yᵀ R^−½ H x′        F = 1 / [√(1 + Γ) (1 + √(1 + Γ))]

and the mean moves by Z C (Γ + I)⁻¹ Cᵀ Yᵀ R^−½ d. R⁻¹ is tapered by the horizontal distance as in the LETKF, so one
problem serves a whole column. Its solution, the modal weights (M, K, K + 1), gives each level weights like the LETKF's.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hybridvar.arrays import Array
from hybridvar.filters.base import Prior
from hybridvar.filters.gain import AtElements, FactoredGain, LocalBlocks
from hybridvar.filters.letkf import LETKF, Keep
from hybridvar.filters.modulation import VerticalModes
from hybridvar.filters.stride import Stride
from hybridvar.filters.tapering import TaperedLayer, Tile, layers
from hybridvar.filters.weights import LocalProblems, Use
from hybridvar.geometry import Taper
from hybridvar.observations.errors import whitening_matrix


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


def _levels(modes: VerticalModes) -> list[tuple[Array, Array]]:
    """Return the fields of each level, with the modes on that level."""
    positions = modes.positions
    fields_by_level: dict[bytes, list[int]] = {}
    for field, of_field in enumerate(positions):
        fields_by_level.setdefault(of_field.tobytes(), []).append(field)
    return [(np.array(fields), modes.at(positions[fields[0]])) for fields in fields_by_level.values()]


@dataclass(frozen=True)
class ColumnProblems(LocalProblems):
    """ColumnProblems hold all that the modal weights of some columns depend on."""

    modulated: Array  # Y, (p, M K)
    # The fields of each level, with the modes on that level at every point, (ny, nx, M) or (1, 1, M).
    levels: list[tuple[Array, Array]]

    @property
    def solution_size(self) -> int:
        """Return the number of values in the modal weights of one column."""
        return self.modulated.shape[1] * (self.scaled.shape[1] + 1)

    def part(self, layer: TaperedLayer, index: Array, axis: int = 0) -> tuple[LocalProblems, TaperedLayer]:
        """Return the problems of only some rows or columns. They go without the levels, which solving does not need."""
        return LocalProblems.part(replace(self, levels=[]), layer, index, axis)

    def uses(self, layer: TaperedLayer) -> list[Use]:
        """Return the fields of each level, whose weights follow from the modal ones by the modes there."""
        return [Use(fields, partial(_on_level, modes=modes)) for fields, modes in self.levels]

    def for_each_tile(self, layer: TaperedLayer, work: Callable[[Tile, Array], None], threads: int = 0) -> None:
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

    def solve(self, layer: TaperedLayer, threads: int = 0) -> Array:
        """Return the modal weights at all the nodes, (rows, columns, M K, K + 1)."""
        weights = np.empty((*self.nodes.points.shape[:2], self.modulated.shape[1], self.scaled.shape[1] + 1))
        self.for_each_tile(layer, weights.__setitem__, threads)
        return weights


@dataclass(frozen=True)
class GETKF(LETKF):
    """The GETKF updates each column by the gain of a modulated ensemble, so that no report needs a level."""

    modes: int | None = None  # M; by default as many as the vertical correlation needs

    name = "getkf"

    @property
    def _horizontal(self) -> Taper:
        """Return the taper of R⁻¹, which is the whole one but for the vertical."""
        alike = tuple(similarity for similarity in self.taper.alike if not similarity.is_vertical)
        return replace(self.taper, vertical=None, alike=alike)

    def _vertical_modes(self, prior: Prior) -> VerticalModes:
        """Return the modes by which the members are modulated."""
        return VerticalModes.of(prior.space, self.taper, self.modes)

    def _layers(self, prior: Prior) -> list[TaperedLayer]:
        """Return the one layer that all the fields of a column share."""
        return layers(prior.space, prior.observations, self._horizontal)

    def _problems(self, prior: Prior, stride: Stride) -> ColumnProblems:
        """Return the problems of the columns at the nodes of a stride."""
        assert prior.departures is not None
        modes = self._vertical_modes(prior)
        return ColumnProblems(
            **vars(super()._problems(prior, stride)), modulated=modes.observed(prior.departures), levels=_levels(modes)
        )

    def _update_every_point(self, prior: Prior, perturbations: Array, keep: Keep) -> None:
        """Solve and update in every column, a tile at a time."""
        grid = prior.space.grid
        problems = self._problems(prior, Stride(grid.y, grid.x))

        def update_tile(tile: Tile, modal_weights: Array) -> None:
            for fields, modes in problems.levels:
                in_tile = np.broadcast_to(modes, (*grid.shape, modes.shape[-1]))[tile]
                by_point = perturbations[:, fields, *tile].transpose(2, 3, 1, 0)  # (rows, columns, fields, K)
                keep(fields, tile, (by_point @ _on_level(modal_weights, in_tile)).transpose(3, 2, 0, 1))

        (layer,) = self._layers(prior)
        problems.for_each_tile(layer, update_tile)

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
