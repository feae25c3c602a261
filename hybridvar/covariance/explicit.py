"""The root of a plain spectral covariance as products of matrices, which NumPy applies without any compiling.

An analysis that is made once would wait longer for XLA than for its iterations. The root is the same U as in JAX,
with the same control vector, and its adjoint is written out.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import jax
import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator

from hybridvar.arrays import Array, in_threads
from hybridvar.covariance.base import Covariance, HybridCovariance
from hybridvar.covariance.described import DescribedCovariance
from hybridvar.covariance.ensemble import EnsembleCovariance
from hybridvar.covariance.static import StaticCovariance
from hybridvar.geometry import Basis, Points, SpectralRoot

_LEAST_CONTROL = 10_000  # values, under which JAX's iterations are the quicker
_MOST_MEMBERS = 10  # in one term, so that its fields stay small
# Beyond either of these the iterations repay compiling, after which they are quicker and use all cores.
_MOST_FACTORS = 500_000  # at all the points together
_MOST_SYNTHESISED = 2_000_000  # values of all the terms' fields
_ROWS_IN_BLOCK = 32  # of the grid, whose increment is summed at a time


@dataclass(frozen=True)
class _Synthesis:
    """A _Synthesis makes n fields on the rows of a basis, as (nx, rows, n), from some control fields."""

    root: SpectralRoot
    basis: Basis
    controls: slice  # of the whole control vector
    mixing: Array  # (n, control fields)

    @cached_property
    def _spectrum(self) -> csr_array:
        """Return the matrix (M · J, size) from a control field to its coefficients."""
        amplitude = np.asarray(self.root.amplitude).T.ravel()
        slot = np.asarray(self.root.slot).T.ravel()
        return csr_array((amplitude, slot, np.arange(len(slot) + 1)), shape=(len(slot), self.root.size))

    def __call__(self, control: Array) -> Array:
        nx, waves = self.basis.x.shape
        mixed = control[self.controls].reshape(-1, self.root.size).T @ self.mixing.T
        row_spectra = self.basis.y @ (self._spectrum @ mixed).reshape(waves, -1, len(self.mixing))
        return (self.basis.x @ row_spectra.reshape(waves, -1)).reshape(nx, -1, len(self.mixing))

    def adjoint(self, fields: Array) -> Array:
        """Return the gradient in this synthesis's `controls`, from that in its fields."""
        nx, waves = self.basis.x.shape
        row_spectra = (self.basis.x.T @ fields.reshape(nx, -1)).reshape(waves, -1, len(self.mixing))
        coefficients = self.basis.y.mT @ row_spectra
        return (self._spectrum.T @ coefficients.reshape(-1, len(self.mixing)) @ self.mixing).T.ravel()

    def interpolation(self, points: Points) -> tuple[Array, Array]:
        """Return the places in a flat field (nx · rows) that each point reads, and their weights: (points, stencil)."""
        row_starts = points.x.astype(np.int64) * self.basis.y.shape[-2]
        if self.basis.between is None:
            return (row_starts + points.y)[:, None], np.ones((len(points.y), 1))
        first_row, weights = self.basis.between
        return (row_starts + first_row[points.y])[:, None] + np.arange(weights.shape[1]), weights[points.y]


def _sparse(columns: Array, weights: Array, width: int) -> csr_array:
    """Return the matrix whose rows have these weights in these columns, both (rows, stencil)."""
    row_starts = np.arange(len(columns) + 1) * columns.shape[1]
    return csr_array((weights.ravel(), columns.ravel(), row_starts), shape=(len(columns), width))


class _Term(Protocol):
    """A _Term is a share of the increment, which follows from the fields of one synthesis."""

    @property
    def synthesis(self) -> _Synthesis: ...

    @property
    def factors_at_point(self) -> int:
        """Return how many of the synthesis's fields a point of the state takes."""

    def add(self, increment: Array, fields: Array, rows: slice) -> None:
        """Add the term to some rows of the increment, from the synthesis's fields (n, rows, nx) there."""

    def observed(self, operator: csr_array, points: Points) -> LinearOperator:
        """Return the map from the synthesis's flat fields to the reports, where `operator` takes these points."""


@dataclass(frozen=True)
class _Routed:
    """A _Routed term is a route of a static covariance: each of its fields adds to one field of the state."""

    synthesis: _Synthesis
    fields: Array  # (n,) of the state
    scale: Array  # as in `Route`
    weight: Array  # the root of the hybrid's weight, on each of those fields
    factors_at_point = 1

    def add(self, increment: Array, fields: Array, rows: slice) -> None:
        scale = self.scale[:, rows] if self.scale.shape[1] > 1 else self.scale
        for field, values in zip(self.fields, self.weight[:, None, None] * scale * fields, strict=True):
            increment[field, rows] += values

    def observed(self, operator: csr_array, points: Points) -> LinearOperator:
        count = len(self.fields)
        number_of_field = np.full(max(self.fields.max(), points.field.max()) + 1, -1)
        number_of_field[self.fields] = np.arange(count)
        reached = np.flatnonzero(number_of_field[points.field] >= 0)
        points = Points(points.field[reached], points.y[reached], points.x[reached])
        number = number_of_field[points.field]
        levels, ny, nx = self.scale.shape
        factor = self.weight[number] * self.scale[number % levels, points.y % ny, points.x % nx]
        places, weights = self.synthesis.interpolation(points)
        width = self.synthesis.basis.held * count
        at_points = _sparse(places * count + number[:, None], weights * factor[:, None], width)
        matrix = operator[:, reached] @ at_points
        return LinearOperator(matrix.shape, matrix.dot, matrix.T.dot, dtype=float)


@dataclass(frozen=True)
class _Localised:
    """A _Localised term is Σ_k α_k ∘ x′_k over some of the members, in one vertical mode."""

    synthesis: _Synthesis
    perturbations: Array  # (n, fields, ny, nx)
    weight: Array  # the mode on each field, times the root of the hybrid's weight

    @property
    def factors_at_point(self) -> int:
        return len(self.perturbations)

    def add(self, increment: Array, fields: Array, rows: slice) -> None:
        products = np.einsum("kyx,kfyx->fyx", fields, self.perturbations[:, :, rows])
        increment[:, rows] += self.weight[:, None, None] * products

    def observed(self, operator: csr_array, points: Points) -> LinearOperator:
        held = self.synthesis.basis.held
        at_points = _sparse(*self.synthesis.interpolation(points), held)
        members = self.perturbations[:, points.field, points.y, points.x].T
        factors = np.multiply(members, self.weight[points.field, None], order="C")

        def forward(fields: Array) -> Array:
            return operator @ np.einsum("nk,nk->n", at_points @ fields.reshape(held, -1), factors)

        def adjoint(gradient: Array) -> Array:
            return (at_points.T @ (factors * (gradient @ operator)[:, None])).ravel()

        return LinearOperator((operator.shape[0], held * len(self.perturbations)), forward, adjoint, dtype=float)


def _is_plain(root: object, basis: object) -> bool:
    """Return whether these are the root and the basis of one correlation on a regular grid."""
    return isinstance(root, SpectralRoot) and isinstance(basis, Basis)


def _static_terms(covariance: StaticCovariance, start: int, weight: Array) -> list[_Term] | None:
    """Return a term for each route of a static covariance, whose control vector begins at `start`."""
    terms: list[_Term] = []
    for block in jax.device_get(covariance.blocks):
        controls = slice(start, start + block.size)
        start = controls.stop
        for route in block.routes:
            if not _is_plain(block.root, route.basis):
                return None
            synthesis = _Synthesis(block.root, route.basis, controls, route.mixing)
            terms.append(_Routed(synthesis, route.fields, route.scale, weight[route.fields % len(weight)]))
    return terms


def _ensemble_terms(covariance: EnsembleCovariance, start: int, weight: Array) -> list[_Term] | None:
    """Return a term for each mode and each few members of an ensemble, whose control vector begins at `start`."""
    if covariance.transforms or not _is_plain(covariance.root, covariance.root.basis):
        return None
    root = jax.device_get(covariance.root)
    batches = np.array_split(np.asarray(covariance.perturbations), math.ceil(covariance.members / _MOST_MEMBERS))
    terms: list[_Term] = []
    for mode in np.asarray(covariance.vertical).T:
        for members in batches:
            controls = slice(start, start + len(members) * root.size)
            start = controls.stop
            synthesis = _Synthesis(root, root.basis, controls, mixing=np.eye(len(members)))
            terms.append(_Localised(synthesis, members, mode * np.resize(weight, len(mode))))
    return terms


def _terms_of(covariance: Covariance, start: int, weight: Array) -> list[_Term] | None:
    """Return the terms of one part of a hybrid with the root of its weight, or None if it is not plain."""
    if isinstance(covariance, DescribedCovariance):
        return _terms_of(covariance.covariance, start, weight)
    if type(covariance) is StaticCovariance:
        return _static_terms(covariance, start, weight)
    if type(covariance) is EnsembleCovariance:
        return _ensemble_terms(covariance, start, weight)
    return None


@dataclass(frozen=True)
class ExplicitRoot:
    """An ExplicitRoot is the U of a hybrid covariance, in NumPy."""

    terms: dict[str, Sequence[_Term]]  # of each part, by its name
    size: int  # of the control vector

    @classmethod
    def of(cls, covariance: object) -> "ExplicitRoot | None":
        """Return the root of a covariance, or None if that is not plain, is small, or would run on an accelerator."""
        if not isinstance(covariance, HybridCovariance) or covariance.size < _LEAST_CONTROL:
            return None
        if jax.default_backend() != "cpu":
            return None
        starts = np.cumsum([0, *covariance.sizes[:-1]])
        by_name: dict[str, Sequence[_Term]] = {}
        for name, part, start, weight in zip(covariance.names, covariance.parts, starts, covariance.roots, strict=True):
            terms = _terms_of(part, int(start), np.asarray(weight))
            if terms is None:
                return None
            by_name[name] = terms
        return cls(by_name, covariance.size)

    def increments(self, control: Array, shape: tuple[int, ...]) -> dict[str, Array]:
        """Return each part's share of the increment, by its name, for a state of this shape."""
        blocks = [slice(start, start + _ROWS_IN_BLOCK) for start in range(0, shape[1], _ROWS_IN_BLOCK)]

        def add(term: _Term, increment: Array) -> None:
            fields = term.synthesis(control).T.copy()
            in_threads(lambda rows: term.add(increment, term.synthesis.basis.onto_rows(fields, rows), rows), blocks)

        increments = {name: np.zeros(shape) for name in self.terms}
        for name, terms in self.terms.items():
            for term in terms:
                add(term, increments[name])
        return increments

    def observed(self, operator: csr_array, points: Points) -> LinearOperator | None:
        """Return `operator` times U, where that takes the increment at these points, or None if JAX does it better.

        It does for points so few that whole fields are not worth making, and for a large problem.
        """
        terms = [term for of_part in self.terms.values() for term in of_part]
        point_count = len(points.x)
        factors = point_count * sum(term.factors_at_point for term in terms)
        synthesised = sum(term.synthesis.basis.held * len(term.synthesis.mixing) for term in terms)
        if factors > _MOST_FACTORS or synthesised > _MOST_SYNTHESISED:
            return None
        if not all(term.synthesis.basis.grid_is_cheaper(point_count) for term in terms):
            return None
        steps = [(term.synthesis, term.observed(operator, points)) for term in terms]

        def forward(control: Array) -> Array:
            return np.sum([observed.matvec(synthesis(control).ravel()) for synthesis, observed in steps], axis=0)

        def adjoint(at_reports: Array) -> Array:
            gradient = np.zeros(self.size)
            for synthesis, observed in steps:
                gradient[synthesis.controls] += synthesis.adjoint(observed.rmatvec(at_reports))
            return gradient

        return LinearOperator((operator.shape[0], self.size), forward, adjoint, dtype=float)
