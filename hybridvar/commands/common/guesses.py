"""First guesses: lengths from the grid, and σ from the fields alone and then scaled to fit the innovations."""

from typing import Any

import numpy as np

from hybridvar.arrays import Array, spread_out
from hybridvar.assimilation.departures import Departures
from hybridvar.geometry import Grid, Mesh, Space, Variable, vertical
from hybridvar.observations import Status
from hybridvar.observations.plausibility import in_another_unit, informative, usual_error

_ENOUGH = 5  # reports
_KEPT = 0.25  # of the innovations' variance: the least that is put down to the background
_MEDIAN = 0.4549  # of the square of a standard normal number
_STATIC, _LOCALIZATION = 5, 15  # grid spacings
_SYNOPTIC = 1e5  # m: a coarser spacing than this does not lengthen the errors of the weather


def guessed_length(grid: Grid, localization: bool = False) -> Any:
    cells, spacing = float(_LOCALIZATION if localization else _STATIC), max(grid.spacing)
    if grid.earth:
        cells = min(cells, max(cells * _SYNOPTIC / spacing, cells / _STATIC))
    cells = min(cells, (round(grid.extent / spacing) if isinstance(grid, Mesh) else max(grid.shape)) // 3 + 1)
    return f"{float(f'{cells * spacing / 1e3:.2g}'):g} km" if grid.units else int(cells)


def first_guess(variable: Variable, values: Array, perturbations: Array | None) -> Array:
    """By level: the spread, or else a fifth of the variability, kept within what short forecasts usually have."""
    if perturbations is not None:
        spread = np.ma.masked_array(perturbations.var(axis=0, ddof=1), np.ma.getmaskarray(values)).mean(axis=(1, 2))
        return np.sqrt(np.ma.filled(spread, 0))
    sigma = np.ma.filled(values.std(axis=(1, 2)) / 5, 0)
    if least := usual_error(variable):
        return np.clip(sigma, least, 2 * least)
    if variable.minimum == 0:  # as of humidity, whose error grows with it
        return np.maximum(sigma, np.ma.filled(values.mean(axis=(1, 2)), 0) / 10)
    return sigma


def written(variable: Variable, sigma: Array) -> Any:
    """One number, or a few levels if it varies much."""
    sigma = np.maximum(sigma, 1e-4 * sigma.max())
    if sigma.max() < 3 * sigma.min():
        return float(f"{np.sqrt(np.mean(sigma**2)):.2g}")
    order = np.argsort(variable.pressure)[spread_out(len(sigma), 8)]
    levels = variable.coordinate.written(variable.pressure, 4 if variable.coordinate == vertical.PRESSURE else 5)
    return {levels[at]: float(f"{sigma[at]:.2g}") for at in order}


def fitted(space: Space, sigma: Array, departures: Departures) -> dict[str, Array]:
    """The σ by level of each variable that enough reports are mainly of: `sigma` times one factor.

    The factor makes the median of d² / (σo² + σb²) what it should be, so that gross errors have little say. Reports
    in another unit have none, and nor have those that are as dry as the background.
    """
    is_offered = np.isin(departures.status, [Status.USED, Status.BACKGROUND_CHECK])
    for number, variable in enumerate(space.variables):
        of_variable = is_offered & (departures.observations.variable == number)
        observed = departures.observations.value[of_variable]
        modelled = observed - departures.innovation[of_variable]
        is_offered[of_variable] = informative(observed, modelled) & ~in_another_unit(variable, observed, modelled)
    rows = np.flatnonzero(is_offered)
    operator = departures.operator[rows]
    square = departures.innovation[rows] ** 2
    error = departures.observations.error[rows]
    fields = operator.fields(space)
    owner = space.by_field(range(len(space.names)))[fields]
    moved = np.abs(operator.weight) * sigma[fields]
    parts = np.stack([np.sum(moved * (owner == own), axis=1) for own in range(len(space.names))])
    found: dict[str, Array] = {}
    factors = np.geomspace(1 / 30, 300, 120)
    variance = np.sum(parts**2, axis=0)
    for number, name in enumerate(space.names):
        own = (departures.observations.variable[rows] == number) & (variance > 0)
        own = own if own.sum() >= _ENOUGH else (parts.argmax(axis=0) == number) & (variance > 0)
        if own.sum() >= _ENOUGH:
            size = np.array([np.median(square[own] / (error[own] ** 2 + each**2 * variance[own])) for each in factors])
            least = np.sqrt(_KEPT * np.median(square[own] / variance[own]) / _MEDIAN)
            factor = max(factors[np.abs(size - _MEDIAN).argmin()] if size[0] > _MEDIAN else 0, least)
            found |= {name: factor * sigma[space.fields(name)]} if factor > 0 else {}
    return found
