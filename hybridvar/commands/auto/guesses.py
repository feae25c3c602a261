"""Make first guesses: lengths from the grid, and σ from the fields alone and then scaled to fit the innovations."""

from typing import Any

import numpy as np

from hybridvar.arrays import Array, spread_out
from hybridvar.assimilation.departures import Departures
from hybridvar.geometry import Grid, Mesh, Space, Variable, vertical
from hybridvar.io.observations.defaults import errors_at_depth
from hybridvar.observations import Status
from hybridvar.observations.plausibility import in_another_unit, informative, usual_error

_ENOUGH = 5  # reports
_LEAST_SHARE = 0.25  # of the innovations' variance, that is put down to the background
_MEDIAN_SQUARE = 0.4549  # of a standard normal number
_FACTORS = np.geomspace(1 / 30, 300, 120)  # on a σ, which are tried
_STATIC_SPACINGS = 5
_LOCALIZATION_SPACINGS = 15
_SYNOPTIC = 1e5  # m: a coarser spacing than this does not lengthen the errors of the weather
_MOST_LEVELS = 8  # at which a σ is written


def _two_digits(value: float) -> float:
    """Round to two significant digits."""
    return float(f"{value:.2g}")


def guessed_length(grid: Grid, localization: bool = False) -> Any:
    """Return a static length, or one for the localisation, as a setting: some spacings, up to a third of the grid."""
    spacing = max(grid.spacing)
    spacings = float(_LOCALIZATION_SPACINGS if localization else _STATIC_SPACINGS)
    if grid.earth:
        spacings = min(spacings, max(spacings * _SYNOPTIC / spacing, spacings / _STATIC_SPACINGS))
    across = round(grid.extent / spacing) if isinstance(grid, Mesh) else max(grid.shape)
    spacings = min(spacings, across // 3 + 1)
    return f"{_two_digits(spacings * spacing / 1e3):g} km" if grid.units else int(spacings)


def first_guess(variable: Variable, values: Array, perturbations: Array | None) -> Array:
    """Guess a variable's σ by level, from its `values` (levels, ny, nx), which may be masked.

    It is the members' spread, or else a fifth of the variability, kept within what short forecasts usually have.
    That is known only in the original units, so it does not bind a variable with a transform.
    """
    if perturbations is not None:
        variance = np.ma.masked_array(perturbations.var(axis=0, ddof=1), np.ma.getmaskarray(values))
        return np.sqrt(np.ma.filled(variance.mean(axis=(1, 2)), 0))
    sigma = np.ma.filled(values.std(axis=(1, 2)) / 5, 0)
    usual: Any = usual_error(variable)
    if variable.coordinate == vertical.DEPTH:  # what a model cannot resolve fades with depth as its errors do
        usual = errors_at_depth(variable.quantity, variable.units, np.array(variable.pressure))
    if usual is not None and variable.transform is None:
        return np.clip(sigma, usual, 2 * usual)
    if variable.minimum == 0:  # as of humidity, whose error grows with it
        return np.maximum(sigma, np.ma.filled(values.mean(axis=(1, 2)), 0) / 10)
    return sigma


def written(variable: Variable, sigma: Array) -> Any:
    """Return a σ by level as a setting: one number, or its values at a few levels if it varies threefold or more."""
    sigma = np.maximum(sigma, 1e-4 * sigma.max())
    if sigma.max() < 3 * sigma.min():
        return _two_digits(np.sqrt(np.mean(sigma**2)))
    chosen = np.argsort(variable.pressure)[spread_out(len(sigma), _MOST_LEVELS)]
    digits = 4 if variable.coordinate == vertical.PRESSURE else 5
    labels = variable.coordinate.written(variable.pressure, digits)
    return {labels[level]: _two_digits(sigma[level]) for level in chosen}


def _telling_rows(space: Space, departures: Departures) -> Array:
    """Return the rows that say something about σ: not in another unit, and not as dry as the background."""
    reports = departures.observations
    is_telling = np.isin(departures.status, [Status.USED, Status.BACKGROUND_CHECK])
    for number, variable in enumerate(space.variables):
        of_variable = is_telling & (reports.variable == number)
        observed = reports.value[of_variable]
        modelled = observed - departures.innovation[of_variable]
        original = variable.transform.inverse if variable.transform else np.asarray
        is_absurd = in_another_unit(variable, original(observed), original(modelled))
        is_telling[of_variable] = informative(observed, modelled) & ~is_absurd
    return np.flatnonzero(is_telling)


def _factor(squared_innovation: Array, error: Array, variance: Array) -> float:
    """Return the factor on σb that gives d² / (σo² + σb²) the right median, so that gross errors have little say."""
    medians = np.array([np.median(squared_innovation / (error**2 + factor**2 * variance)) for factor in _FACTORS])
    matching = _FACTORS[np.abs(medians - _MEDIAN_SQUARE).argmin()] if medians[0] > _MEDIAN_SQUARE else 0
    least = np.sqrt(_LEAST_SHARE * np.median(squared_innovation / variance) / _MEDIAN_SQUARE)
    return max(matching, least)


def scaled_to_innovations(space: Space, sigma: Array, departures: Departures) -> dict[str, Array]:
    """Scale `sigma`, which is by field, to the innovations, with one factor for each variable.

    The result has the σ by level of each variable that has enough reports, or that enough reports mainly depend on.
    """
    rows = _telling_rows(space, departures)
    reports = departures.observations[rows]
    operator = departures.operator[rows]
    squared_innovation = departures.innovation[rows] ** 2
    sigmas = (sigma * (space.by_field(space.names) == name) for name in space.names)
    sigma_by_variable = np.stack([operator.magnitudes(space.by_element(of_variable)) for of_variable in sigmas])
    variance = np.sum(sigma_by_variable**2, axis=0)
    scaled = {}
    for number, name in enumerate(space.names):
        chosen = (reports.variable == number) & (variance > 0)
        if chosen.sum() < _ENOUGH:
            chosen = (sigma_by_variable.argmax(axis=0) == number) & (variance > 0)
        if chosen.sum() < _ENOUGH:
            continue
        factor = _factor(squared_innovation[chosen], reports.error[chosen], variance[chosen])
        if factor > 0:
            scaled[name] = factor * sigma[space.fields(name)]
    return scaled
