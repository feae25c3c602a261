"""Search among the forms of a covariance: fit all of its parts, and then drop those that do not pay their way.

A form says for each entry of x whether it is in use. Every entry is a logarithm, and starts at 0.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hybridvar.arrays import Array
from hybridvar.tuning.fitting import Fit, FitProblem, fit, standard_errors

_CANDIDATES = 2  # the least useful parts, which are tried for dropping in each round


class _Effort(NamedTuple):
    """An _Effort says when a minimisation stops."""

    tolerance: float  # of the objective, which a parameter changes by ½ over its standard error
    most_iterations: int


_FIRST = _Effort(0.1, 40)
_TRIAL = _Effort(0.1, 12)
_FINAL = _Effort(0.02, 25)


@dataclass(frozen=True)
class OptionalPart:
    """An OptionalPart of a covariance may be dropped, with all its entries of x. The first says if it is in use."""

    entries: Sequence[int]
    kind: Hashable | None = None  # the last part of a kind stays


@dataclass(frozen=True)
class Search:
    """A Search holds the limits of x, the parts that may be dropped, and the problem that any form makes."""

    lower: Array
    upper: Array
    parts: Sequence[OptionalPart]
    price: float  # by which each parameter of such a part must lower the objective
    on_some: Callable[[Array], FitProblem]  # on the reports by which the form is chosen
    on_all: Callable[[Array], FitProblem]

    def free(self, form: Array) -> Array:
        """Return whether each entry of x is in use and has room to move."""
        return form & (self.lower < self.upper)

    def simpler_forms(self, form: Array) -> Iterator[Array]:
        """Yield the form without each of its parts in turn."""
        in_use = [part for part in self.parts if form[part.entries[0]]]
        kinds = [part.kind for part in in_use]
        for part in in_use:
            if part.kind is None or kinds.count(part.kind) > 1:
                simpler = form.copy()
                simpler[list(part.entries)] = False
                yield simpler

    def minimum(self, problem: FitProblem, form: Array, start: Array, hessian: Array, effort: _Effort) -> Fit:
        """Minimise the problem of a form. The entries that it does not use stay as they are."""
        lower = np.where(form, self.lower, start)
        upper = np.where(form, self.upper, start)
        return fit(problem, start, hessian, lower, upper, effort.tolerance, effort.most_iterations)


@dataclass(frozen=True)
class FittedForm:
    """A FittedForm is the form that was chosen, with its best x."""

    form: Array
    x: Array
    errors: Array  # standard errors of x; NaN for what was not fitted
    value: float


def _simpler(search: Search, form: Array, best: Fit, hessian: Array) -> tuple[Array, Fit] | None:
    """Return the form without one of its least useful parts and its fit, or None if those pay for their parameters."""
    candidates = list(search.simpler_forms(form))
    values = np.array([search.on_some(simpler).by_block(best.x)[0].sum() for simpler in candidates])
    for rank in np.argsort(values)[: min(_CANDIDATES, np.isfinite(values).sum())]:
        simpler = candidates[rank]
        trial = search.minimum(search.on_some(simpler), simpler, best.x, hessian, _TRIAL)
        parameters_saved = search.free(form).sum() - search.free(simpler).sum()
        if trial.value - best.value < search.price * parameters_saved:
            return simpler, trial
    return None


def fit_form(search: Search) -> FittedForm:
    """Choose a form on some of the reports, and fit it to all of them."""
    form = np.ones(len(search.lower), bool)
    x = np.zeros(len(form))
    errors = np.full(len(form), np.nan)
    if not search.free(form).any():
        return FittedForm(form, x, errors, np.nan)
    whole = search.on_some(form)
    hessian, _ = whole.moments(x)
    best = search.minimum(whole, form, x, hessian, _FIRST)
    while simpler := _simpler(search, form, best, hessian):
        form, best = simpler

    free = search.free(form)
    if free.any():
        final = search.on_all(form)
        hessian, scatter = final.moments(best.x)
        best = search.minimum(final, form, best.x, hessian, _FINAL)
        among_free = np.ix_(free, free)
        errors[free] = standard_errors(hessian[among_free], scatter[among_free], best.gradients[:, free])
    return FittedForm(form, best.x, errors, best.value)
