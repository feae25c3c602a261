"""Replace `static: auto` and `localization: auto` by numbers that are learned from the innovations of some dates."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from hybridvar.arrays import Array, one_blas_thread
from hybridvar.assimilation.departures import Departures
from hybridvar.assimilation.scheme import Scheme
from hybridvar.commands.auto.families import fit_families
from hybridvar.commands.auto.gathering import ENOUGH, Gathered, ReportGroup, groups_to_fit
from hybridvar.commands.auto.guesses import first_guess, guessed_length, scaled_to_innovations, written
from hybridvar.commands.auto.settings import LearnedSettings
from hybridvar.commands.auto.transforms import suits_reports, usual_transforms
from hybridvar.commands.reading.date import Date
from hybridvar.commands.reading.sampled import background_of, departures_at, scheme_of, with_transforms_of
from hybridvar.config import Config, settings_of, variant
from hybridvar.errors import InputError, doubt, quietly, warn
from hybridvar.io.observations.defaults import has_default
from hybridvar.observations.plausibility import are_too_many
from hybridvar.progress import working_on

_MOST_OF_A_SERIES = 20_000  # reports that are fitted on
_MOST_OF_ONE_ANALYSIS = 6000


@dataclass(frozen=True)
class _Survey:
    """A _Survey holds all that `auto` takes from the whole of the background."""

    sigma: dict[str, Array]  # a first guess of each variable's, by level
    value_range: dict[str, float]
    mask: Array | None  # (variables, ny, nx): where a variable has no value on any level


def _survey(date: Date) -> _Survey:
    """Look over the background of a date, one variable at a time."""
    sigmas = {}
    ranges = {}
    masks = []
    for variable in date.space.variables:
        values = background_of(date, variable.name)
        sigma = first_guess(variable, values, None)
        sigmas[variable.name] = sigma if sigma.any() else np.ones(variable.levels)
        ranges[variable.name] = float(np.ma.filled(values.max() - values.min(), 0))
        masks.append(np.ma.getmaskarray(values).all(axis=0))
    return _Survey(sigmas, ranges, np.stack(masks) if np.any(masks) else None)


def _compared(config: Config, date: Date, is_guess: bool) -> tuple[Scheme, Departures]:
    """Compare a date's forecast with its reports, with the thinning but without the checks that need a covariance.

    `is_guess` says whether the static covariance only stands in for the one that is to be fitted.
    """
    unchecked = variant(config, {"observations.quality_control": config.observations.quality_control.before_a_fit()})
    scheme = scheme_of(unchecked, date, sigma_only=is_guess)
    return scheme, departures_at(scheme, date, date.observations(config.observations))


def _missing_errors(config: Config, date: Date, survey: _Survey) -> dict[str, float]:
    """Return settings that give a hundredth of its range as the error of each reported variable that has none."""
    if "error" in date.table:
        return {}
    settings = {}
    for variable in date.reported_variables:
        if variable.name not in config.observations.errors and not has_default(variable.quantity):
            settings[f"observations.errors.{variable.name}"] = survey.value_range[variable.name] / 100 or 1
    return settings


def _with_guesses(config: Config, date: Date, survey: _Survey) -> Config:
    """Put defaults in place of `auto`: a σ that suits the innovations, `inspect`'s lengths, and any missing error."""
    space = date.space
    settings: dict[str, Any] = {}
    if config.localization == "auto":
        settings["localization"] = {"length": guessed_length(space.of_members.grid, localization=True)}
    if not config.static.auto:
        return variant(config, settings)
    settings |= _missing_errors(config, date, survey)
    length = guessed_length(space.grid)

    def with_sigmas(sigmas: dict[str, Array]) -> Config:
        terms = {
            name: {"sigma": written(space.variable(name), sigma), "length": length} for name, sigma in sigmas.items()
        }
        return variant(config, settings | {"static": {"variables": terms}})

    scheme, departures = _compared(with_sigmas(survey.sigma), date, is_guess=True)
    return with_sigmas(survey.sigma | scaled_to_innovations(space, np.sqrt(scheme.static_variance), departures))


def _gather_first(config: Config, date: Date) -> tuple[Config, Scheme, Gathered]:
    """Return the configuration with a date's guesses, its scheme, and the date's innovations, under its transforms."""
    date = with_transforms_of(config, date)
    with quietly():
        survey = _survey(date)
        guessed = _with_guesses(config, date, survey)
        scheme, departures = _compared(guessed, date, is_guess=config.static.auto)
    gathered = Gathered(date.space, survey.mask)
    gathered.add(config, date, scheme, departures)
    return guessed, scheme, gathered


def _gather_transformed(config: Config, date: Date) -> tuple[Config, Scheme, Gathered]:
    """Gather the first date under those of the usual transforms that suit its reports.

    There are none if another setting or the fields cannot take them. Any other fault shows again without them.
    """
    transforms = usual_transforms(config, date)
    with suppress(InputError):
        while transforms:
            guessed, scheme, gathered = _gather_first(variant(config, {"transform": transforms}), date)
            suitable = {name: transform for name, transform in transforms.items() if suits_reports(gathered, name)}
            if suitable == transforms:
                return guessed, scheme, gathered
            transforms = suitable
    return _gather_first(config, date)


def _gather(config: Config, dates: Iterable[Date]) -> tuple[Config, Scheme, Gathered]:
    """Return the configuration with the first date's guesses, its scheme at the last, and the innovations of all."""
    remaining = iter(dates)
    guessed, scheme, gathered = _gather_transformed(config, next(remaining))
    for date in remaining:
        date = with_transforms_of(guessed, date)
        with quietly():
            scheme, departures = _compared(guessed, date, is_guess=config.static.auto)
        gathered.add(config, date, scheme, departures)
    return guessed, scheme, gathered


def _learned(
    config: Config, guessed: Config, scheme: Scheme, gathered: Gathered, groups: list[ReportGroup]
) -> LearnedSettings:
    """Fit the covariance to the groups, and return its settings, with the reach of the static part."""
    learned = LearnedSettings(config, settings_of(guessed).get("static", {}), gathered)
    reaches = []
    for plan, fitted_form in fit_families(config, scheme, gathered, groups):
        learned.add(plan, fitted_form)
        reaches += [gathered.reach([number]) for number in plan.variables]
    reach = max(filter(None, reaches), default=None)
    if reach:
        learned.settings["static"]["reach"] = f"{reach / 1e3:.4g} km" if gathered.space.grid.units else round(reach, 1)
    return learned


def _doubt_other_units(gathered: Gathered) -> None:
    """Raise a doubt for each variable of which many reports were left out because they seem to be in another unit."""
    for number, name in enumerate(gathered.space.names):
        absurd = gathered.absurd[number]
        offered = gathered.offered[number]
        if are_too_many(absurd, offered):
            doubt(
                f"auto: {absurd} of {offered} observations of '{name}' are too far from the background to be its "
                "error, and were left out of the fit. Check their units, and give them in a 'units' column."
            )


@working_on("Fitting the covariances")
def fit_auto(config: Config, dates: Iterable[Date], is_series: bool = False) -> tuple[Config, dict[str, Any]]:
    """Return the configuration with numbers in place of `auto`, and what the summary says of them."""
    with one_blas_thread():
        guessed, scheme, gathered = _gather(config, dates)
        groups = groups_to_fit(gathered.groups, _MOST_OF_A_SERIES if is_series else _MOST_OF_ONE_ANALYSIS)
        learned = _learned(config, guessed, scheme, gathered, groups) if groups else None
    if is_series:  # a single analysis doubts them itself
        _doubt_other_units(gathered)
    fitted_variables = {group.variable for group in groups}
    unfitted = [name for number, name in enumerate(gathered.space.names) if number not in fitted_variables]
    if unfitted and (config.static.auto or not groups):
        warn(
            f"auto: {', '.join(unfitted)} have fewer than {ENOUGH} reports of their own, too few for a fit. They take "
            "the defaults in config.yaml: a σ that suits the innovations or the fields, and lengths of a few spacings."
        )
    count = sum(len(group.error) for group in groups)
    settings = learned.settings if learned else {}
    if config.static.auto and config.method != "oi" and "method" not in config.solver.model_fields_set:
        settings = settings | {"solver.method": "auto"}  # since a fit often finds the reports to be precise
    return variant(guessed, settings), {"auto": learned.rows if learned else [], "fitted_on": count}
