"""Evaluate the objective around its minimum, for the report's figures."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hybridvar.arrays import Array
from hybridvar.factories.fitting.keys import SIZES
from hybridvar.factories.fitting.terms import Terms
from hybridvar.tuning.fitting import Fit, FitProblem
from hybridvar.tuning.landscape import Landscape, Span

_LABELS = {
    "likelihood": "−log likelihood above its least",
    "cross_validation": "½ Σ (withheld departure / σo)² above its least",
}
_POINTS = 7  # along each axis, besides the best
_TOO_NEAR = 0.02  # the share of an axis, around the best, in which it has no other point
_AFFORDABLE = 10_000_000  # entries of all the blocks' matrices, up to which the objective is evaluated again


def _shown(terms: Terms) -> list[int]:
    """Choose two parameters at most: the first weight and the localisation length, or failing those the first ones."""
    weights = [index for index, parameter in enumerate(terms.parameters) if parameter.is_weight]
    lengths = [index for index, parameter in enumerate(terms.parameters) if parameter.name in SIZES]
    in_order = dict.fromkeys([*weights[:1], *lengths, *range(len(terms.parameters))])
    return list(in_order)[:2]


def _axis(terms: Terms, index: int, best: float) -> Array:
    """Return the values of one entry of x to draw: a weight from 0, and anything else within a factor of 3."""
    if terms.parameters[index].is_weight:
        lowest = 0.0
        highest = max(1, 2 * best)
    else:
        lowest = best - np.log(3)
        highest = best + np.log(3)
    even = np.linspace(max(lowest, terms.lower[index]), min(highest, terms.upper[index]), _POINTS)
    return np.sort([best, *even[np.abs(even - best) > _TOO_NEAR * np.ptp(even)]])


def landscapes(
    method: str, terms: Terms, problem: FitProblem, fit: Fit, hessian: Array, rows: Sequence[Mapping[str, Any]]
) -> list[Landscape]:
    """Return the objective above its least along each of two parameters, and then over both."""
    shown = _shown(terms)
    axes = [_axis(terms, index, fit.x[index]) for index in shown]
    spans = []
    for index, axis in zip(shown, axes, strict=True):
        parameter = terms.parameters[index]
        row = rows[index]
        values = [parameter.at(x) for x in axis]
        spans.append(Span(parameter.name, parameter.units, values, row["best"], (row["from"], row["to"])))

    blocks, size = problem.shape
    is_exact = blocks * size**2 <= _AFFORDABLE
    gradient = fit.gradients.sum(axis=0)
    score = np.zeros([len(axis) for axis in axes])
    for place in np.ndindex(score.shape):
        x = fit.x.copy()
        x[shown] = [axis[position] for axis, position in zip(axes, place, strict=True)]
        if is_exact:
            score[place] = problem.by_block(x)[0].sum() - fit.value
        else:
            step = x - fit.x
            score[place] = (gradient + hessian @ step / 2) @ step

    label = _LABELS[method]
    note = "Shaded: the 95 % interval."
    if not is_exact:
        note += " The objective is drawn as its quadratic approximation."
    whole = Landscape(tuple(spans), score, label, note)
    if len(shown) == 1:
        return [whole]
    best_row = np.flatnonzero(axes[0] == fit.x[shown[0]])[0]
    best_column = np.flatnonzero(axes[1] == fit.x[shown[1]])[0]
    along_first = Landscape((spans[0],), score[:, best_column], label, note)
    along_second = Landscape((spans[1],), score[best_row], label, note)
    return [along_first, along_second, whole]
