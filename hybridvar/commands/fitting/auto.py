"""`static: auto` and `localization: auto`: from the dates' innovations to a configuration with numbers."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from hybridvar.arrays import Array, one_blas_thread
from hybridvar.assimilation.departures import Departures, departures_of
from hybridvar.assimilation.scheme import Scheme
from hybridvar.commands.common.guesses import first_guess, fitted, guessed_length, written
from hybridvar.commands.common.reading import Date
from hybridvar.commands.fitting.gathering import ENOUGH, Gathered, chosen
from hybridvar.commands.fitting.learned import LearnedSettings
from hybridvar.commands.fitting.search import search_of
from hybridvar.config import Config, variant
from hybridvar.errors import InputError, doubt, quietly, warn
from hybridvar.factories.scheme import scheme_for
from hybridvar.geometry.vertical import DEPTH
from hybridvar.io.observations.defaults import has_default
from hybridvar.tuning.learning import learn, padded

_MOST = {True: 20_000, False: 6000}  # reports: of a series, and of one analysis
_ABSURD = 0.05  # the share of reports in another unit from which a fit is in doubt


def _with_guesses(config: Config, date: Date) -> tuple[Config, Scheme, Departures]:
    """The defaults: a σ that fits the innovations, the lengths that `inspect` would guess, and any missing error."""
    space, forecast, settings = date.space, date.forecast, dict[str, Any]()
    if config.localization == "auto":
        settings["localization"] = {"length": guessed_length(space.of_members.grid, localization=True)}
    if not config.static.auto:
        return _compared(variant(config, settings), date)
    for name in space.names if "error" not in date.table else ():
        own = space.variable(name)
        if name not in config.observations.errors and (own.coordinate == DEPTH or not has_default(own.quantity)):
            settings[f"observations.errors.{name}"] = float(np.ptp(forecast.background[space.fields(name)])) / 100 or 1
    sigmas = {}
    for own in space.variables:
        fields = space.fields(own.name)
        values = np.ma.masked_array(forecast.background[fields], forecast.mask is not None and forecast.mask[fields])
        sigmas[own.name] = sigma if (sigma := first_guess(own, values, None)).any() else np.ones(own.levels)

    def guess(sigmas: dict[str, Array]) -> tuple[Config, Scheme, Departures]:
        length = guessed_length(space.grid)
        terms = {name: {"sigma": written(space.variable(name), own), "length": length} for name, own in sigmas.items()}
        return _compared(variant(config, settings | {"static": {"variables": terms}}), date)

    _, scheme, departures = guess(sigmas)
    return guess(sigmas | fitted(space, np.sqrt(scheme.static_variance), departures))


def _compared(config: Config, date: Date) -> tuple[Config, Scheme, Departures]:
    """Without the checks that need a covariance, and with the thinning."""
    unchecked = variant(config, {f"observations.quality_control.{key}": False for key in ("background", "buddy")})
    scheme = scheme_for(unchecked, date.space, replace(date.forecast, shifted=None))
    return config, scheme, departures_of(scheme, date.forecast, date.observations(config.observations))


def fit_auto(config: Config, dates: Iterable[Date], is_series: bool = False) -> tuple[Config, dict[str, Any]]:
    """The configuration with numbers in place of `auto`, and what the summary says of them."""
    gathered = None
    if several := [key for key in ("bands", "variables") if getattr(config.localization, key, None)]:
        raise InputError(f"static: auto cannot be used with localization.{several[0]}. Fit those with hybridvar tune.")
    with one_blas_thread():
        for date in dates:
            with quietly():
                if gathered is None:
                    guessed, scheme, departures = _with_guesses(config, date)
                    gathered = Gathered(date.space, date.forecast.mask)
                else:
                    _, scheme, departures = _compared(guessed, date)
            gathered.add(config, date, scheme, departures)
        assert gathered is not None
        blocks = chosen(gathered.blocks, _MOST[is_series])
        space, known = gathered.space, {own.variable for own in blocks}
        numbers = LearnedSettings(config, guessed, space)
        if blocks:
            search, on = search_of(config, scheme, gathered, blocks)
            learned = learn(search, on, padded(blocks))
            knots = {name: gathered.knots(name) for name in space.names}
            errors = {own.variable: float(gathered.single_errors[own.variable][0]) for own in blocks}
            numbers.take(learned, knots, errors, list(gathered.types))
            reaches = [gathered.reach([number]) for number in known]
            if config.static.auto and (reach := max(filter(None, reaches), default=None)):
                numbers.settings["static"]["reach"] = f"{reach / 1e3:.4g} km" if space.grid.units else round(reach, 1)
    for number, name in enumerate(space.names):
        absurd, offered = gathered.absurd[number], gathered.offered[number]
        if absurd >= max(3, _ABSURD * offered) and is_series:  # a single analysis doubts them itself
            doubt(
                f"auto: {absurd} of {offered} observations of '{name}' are too far from the background to be its "
                "error, and were left out of the fit. Check their units, and give them in a 'units' column."
            )
    guesses = [name for number, name in enumerate(space.names) if number not in known]
    if guesses and (config.static.auto or not blocks):
        warn(
            f"auto: {', '.join(guesses)} have fewer than {ENOUGH} reports of their own, too few for a fit. They take "
            "the defaults in config.yaml: a σ that suits the innovations or the fields, and lengths of a few spacings."
        )
    count = sum(len(own.error) for own in blocks)
    return variant(guessed, numbers.settings), {"auto": numbers.rows, "fitted_on": count}
