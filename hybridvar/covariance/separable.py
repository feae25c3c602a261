"""Give the formula of an analytic covariance, whose variables each have a σ, a length and a vertical correlation."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product
from typing import cast

import numpy as np

from hybridvar.arrays import Array
from hybridvar.covariance.closed_form import ClosedForm, Features
from hybridvar.covariance.kernel import has_kernel
from hybridvar.covariance.static import Route, SpectralBlock
from hybridvar.geometry import Correlation, Points, Similarity, Space, SpectralRoot


@dataclass(frozen=True)
class Separable:
    """A Separable holds the errors of one variable: independent fields that have the same correlations."""

    horizontal: Correlation
    sigma: Array  # by level
    vertical: Array  # (levels, modes), with a variance of 1
    sources: list[list[Route]]  # the routes of each such field. There are two near a pole, one of which moves u and v.


def _on_route(values: Array, route: Route, points: Points, fields: int) -> Array:
    """Pick points from values (levels or 1, ny or 1, nx or 1) on a route's fields. Other fields have 0."""
    row_of_field = np.full(fields, -1)
    row_of_field[route.fields] = np.arange(len(route.fields))
    row = row_of_field[points.field]
    levels, ny, nx = values.shape
    return np.where(row < 0, 0, values[row % levels, points.y % ny, points.x % nx])


def _sigma_at(errors: Separable, fields: int, points: Points) -> Array:
    """Return the σ that each of a variable's independent fields has at some points, (points, sources)."""
    by_source = np.zeros((len(points.field), len(errors.sources)))
    for source, routes in enumerate(errors.sources):
        for route in routes:
            sigma = _on_route(errors.sigma[:, None, None], route, points, fields)
            by_source[:, source] += sigma * _on_route(route.scale, route, points, fields)
    return by_source


@dataclass(frozen=True)
class StaticFormula:
    """A StaticFormula gives the variance of any analytic covariance, and the terms of one without balance."""

    space: Space
    blocks: Sequence[SpectralBlock]
    variables: Mapping[str, Separable] | None  # None with balance
    alike: tuple[Similarity, ...]
    has_variance = True

    @cached_property
    def closed_forms(self) -> list[ClosedForm] | None:
        """Return a term for each variable, unless there is balance or the levels differ from point to point."""
        if self.variables is None or any(similarity.is_vertical for similarity in self.alike):
            return None
        if not all(has_kernel(self.space.grid, [errors.horizontal]) for errors in self.variables.values()):
            return None
        fields = self.space.shape[0]
        forms = []
        for name, errors in self.variables.items():
            vertical = np.zeros((fields, errors.vertical.shape[1]))
            for routes in errors.sources:
                for route in routes:
                    vertical[route.fields] = errors.vertical
            features = Features(errors.horizontal, vertical, partial(_sigma_at, errors, fields))
            forms.append(ClosedForm(self.space.grid, (features,), self.alike, variable=name))
        return forms

    @cached_property
    def _pairs_of_routes(self) -> list[tuple[Route, Route, Array]]:
        """Return each two routes from one block to the same fields, with their horizontal covariance at a point."""
        pairs = []
        for block in self.blocks:
            root = cast(SpectralRoot, block.root)
            for first, second in product(block.routes, repeat=2):
                if not np.array_equal(first.fields, second.fields):
                    continue
                horizontal = np.ones((1, 1))
                if first.basis is not root.basis:  # it is a derivative
                    horizontal = replace(root, basis=first.basis).overlap(replace(root, basis=second.basis))
                pairs.append((first, second, horizontal[None]))
        return pairs

    def variance(self, points: Points) -> Array:
        """Return the variance at some points, which a similarity leaves as it is."""
        total = np.zeros(len(points.field))
        for first, second, horizontal in self._pairs_of_routes:
            vertical = np.sum(first.mixing * second.mixing, axis=1)[:, None, None]
            factors = vertical, horizontal, first.scale, second.scale
            total += np.prod([_on_route(factor, first, points, self.space.shape[0]) for factor in factors], axis=0)
        return total
