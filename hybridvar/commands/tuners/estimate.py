"""Estimate parameters from the innovations alone, by likelihood or by cross-validation."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hybridvar.arrays import Array
from hybridvar.commands.auto.fit import fit_auto
from hybridvar.commands.reading.inputs import Inputs
from hybridvar.commands.reading.series import dates
from hybridvar.commands.tuners.outcome import Z_95, Outcome
from hybridvar.commands.tuners.samples import Samples, samples_of_cycling, samples_of_files
from hybridvar.commands.tuners.surfaces import landscapes
from hybridvar.commands.tuners.trial import withheld_departures
from hybridvar.config import Config, settings_of, variant
from hybridvar.config.tuning import Tuning
from hybridvar.cycling.loop import Progress
from hybridvar.errors import DivergenceError, InputError, concerning, quietly, warn
from hybridvar.factories.fitting.keys import STATIC_WEIGHT, check_names, is_tied
from hybridvar.factories.fitting.parameters import Parameter, parameters_of, settings_at
from hybridvar.factories.fitting.profiles import smoothness
from hybridvar.factories.fitting.terms import Terms
from hybridvar.observations import Status
from hybridvar.tuning.batches import batch_of
from hybridvar.tuning.fitting import Fit, FitProblem, confounded, fit, informed, next_trial, standard_errors
from hybridvar.tuning.innovations import InnovationBlock
from hybridvar.tuning.objectives import OBJECTIVES

_WIDE_STEP = 0.5  # between the matrices of a table, in the logarithm
_NARROW_STEP = 0.1
_MOST_CENTRES = 12  # to which a table is moved
_VAGUE = np.log(2) / Z_95  # the standard error at which a 95 % interval reaches from half to twice the value
_VAGUE_WEIGHT = 0.25  # likewise, from 0 to 1
_SETTLED = 0.02, 0.1  # the least and the most of a standard error that a round may move by and count as settled

Row = dict[str, Any]


def _row(parameter: Parameter, x: float, error: float) -> Row:
    """Describe a parameter whose entry of x was fitted with this standard error, in the parameter's units."""
    best = parameter.at(x)
    lowest, highest = np.clip(x + Z_95 * error * np.array([-1, 1]), *parameter.limits)
    if parameter.is_weight:
        is_vague = error > max(_VAGUE_WEIGHT, _VAGUE * x)
    else:
        is_vague = error > _VAGUE or any(np.isclose(best, [parameter.lowest, parameter.highest], atol=0))
    return {
        "parameter": parameter.name,
        "units": parameter.units,
        "start": parameter.value,
        "best": best,
        "standard_error": error if parameter.is_weight else error * best,
        "from": parameter.at(lowest),
        "to": parameter.at(highest),
        "determined": not is_vague,
    }


@dataclass(frozen=True)
class FittedValues:
    """FittedValues holds a fit, with the problem that it solves and its uncertainty."""

    terms: Terms
    problem: FitProblem
    fit: Fit
    hessian: Array
    errors: Array  # of x

    def rows(self) -> list[Row]:
        """Return a row of the result's table for each parameter."""
        return [_row(*entry) for entry in zip(self.terms.parameters, self.fit.x, self.errors, strict=True)]


def _configured_x(parameters: Sequence[Parameter]) -> Array:
    """Return the x at which the parameters have their configured values."""
    return np.array([parameter.coordinate(parameter.value) for parameter in parameters])


def _with_starting_errors(config: Config, tuning: Tuning, samples: Samples) -> Config:
    """Give each error that is to be fitted, but is not configured, the median of the observations' own."""
    given = {f"observations.errors.{name}" for name in config.observations.errors}
    missing = [name for name in tuning.parameters if name.startswith("observations.errors.") and name not in given]
    settings = {}
    for name in missing:
        # Doubling the error shows which observations it applies to.
        unit = variant(config, {name: 1}).observations
        doubled = variant(config, {name: 2}).observations
        for sample in samples.read():
            unit_errors = sample.errors(unit)
            applies = (sample.errors(doubled) > unit_errors) & (sample.departures.status == Status.USED)
            if applies.any():
                settings[name] = float(np.median(sample.observations.error[applies] / unit_errors[applies]))
                break
    return variant(config, settings)


def _problem(terms: Terms, tuning: Tuning, samples: Samples, prior: tuple[Array, Array]) -> FitProblem:
    """Build the objective over the blocks of all samples."""
    blocks: list[InnovationBlock] = []
    for sample in samples.read():
        if "ensemble" in terms.weights and not sample.members:
            raise InputError("tuning.parameters: the weights need an ensemble. Give input.ensemble or cycling.members.")
        blocks += terms.blocks(sample, terms.groups(sample, tuning.exact))
    if not blocks:
        raise InputError("no observation passed the checks, so there is nothing to tune on.")
    return FitProblem(OBJECTIVES[tuning.method], [batch_of(terms.innovations, blocks)], prior)


def _refuse_confounded(tuning: Tuning, names: list[str], hessian: Array) -> None:
    """Refuse parameters that the objective cannot tell apart."""
    is_confounded = confounded(hessian)
    if not is_confounded.any():
        return
    if tuning.method == "cross_validation":
        reason = "they can change together and leave the analysis, which depends only on ratios of errors, as it is"
    else:
        reason = "with these observations they can change together and leave the innovations' covariance as it is"
    without_levels = dict.fromkeys(name.partition("[")[0] for name in np.array(names)[is_confounded])
    raise InputError(f"tuning.parameters: {' and '.join(without_levels)} are confounded: {reason}. Leave one out.")


def _warn_of_no_profile(tuning: Tuning, parameters: Sequence[Parameter]) -> None:
    """Warn of the settings for profiles, if no profile is fitted."""
    has_levels = any(parameter.level for parameter in parameters)
    bands = sum(parameter.name.startswith("localization.bands.") for parameter in parameters)
    unused = tuning.unread("tuning", {"by_level": has_levels, "roughness": has_levels or bands > 1})
    if unused:
        warn(f"No profile is fitted, so these have no effect: {', '.join(unused)}.")


def _starting_x(parameters: Sequence[Parameter]) -> Array:
    """Return the configured x, moved off a weight of 0 for either part, at which its lengths have no gradient."""
    x = np.zeros(len(parameters))
    for index, parameter in enumerate(parameters):
        if parameter.is_weight:
            x[index] = np.clip(parameter.value, 0.05, 0.95 * parameter.highest)
    return x


def _fit(
    config: Config, tuning: Tuning, samples: Samples, polish: bool, first: Sequence[Parameter] = ()
) -> FittedValues:
    """Fit the parameters that `tuning` names to the samples.

    A tabulated covariance holds only near its centre, so the centre moves until the minimum lies inside. `polish` then
    narrows the table. A σ's profile and the bands keep near the shape that they had as the parameters of the `first`
    round of cycling, or else as they are configured.
    """
    with_errors = _with_starting_errors(config, tuning, samples)
    parameters = parameters_of(with_errors, samples.space, tuning.parameters, tuning.by_level)
    _warn_of_no_profile(tuning, parameters)
    prior_mean = [
        0 if parameter.is_weight else parameter.coordinate(original.value)
        for parameter, original in zip(parameters, first or parameters, strict=True)
    ]
    prior = np.array(prior_mean), smoothness(samples.space, parameters, tuning.roughness)
    limits = [parameter.limits for parameter in parameters]

    x = _starting_x(parameters)
    step = _WIDE_STEP
    for attempt in range(_MOST_CENTRES):
        terms = Terms(config, samples.space, parameters, centre=x, step=step)
        problem = _problem(terms, tuning, samples, prior)
        hessian, _ = problem.moments(x)
        if not np.isfinite(hessian).all():
            raise InputError("the innovations' covariance is singular. Look for observation errors far too small.")
        if attempt == 0:
            _refuse_confounded(tuning, terms.names, hessian)
        best = fit(problem, x, hessian, terms.lower, terms.upper)
        x = best.x
        on_bound = (x == terms.lower) | (x == terms.upper)
        held_by_terms = np.any(on_bound & ~np.isclose(x[:, None], limits).any(axis=1))  # and not by its own limit
        needs_narrowing = polish and terms.tabulated.any() and step == _WIDE_STEP
        if not held_by_terms:
            if not needs_narrowing:
                break
            step = _NARROW_STEP

    hessian, scatter = problem.moments(x)
    # What the data say nothing about stays as it was configured.
    x = np.where(informed(hessian), x, _configured_x(parameters))
    best = replace(best, x=x, converged=best.converged and not held_by_terms)
    return FittedValues(terms, problem, best, hessian, standard_errors(hessian, scatter, best.gradients))


def _has_settled(result: FittedValues, run_with: Array) -> bool:
    """Return whether a fit gives back the x that its samples were cycled with, as nearly as it can tell."""
    # A run that lost the truth has huge errors, which excuse no move. A flat objective does.
    flatness = 1 / np.sqrt(np.maximum(np.diag(result.hessian), 1e-12))
    allowed = np.maximum(np.clip(result.errors, *_SETTLED), flatness)
    return bool(np.all(np.abs(result.fit.x - run_with) <= allowed))


def _fit_by_cycling(inputs: Inputs, tuning: Tuning, progress: Progress | None) -> tuple[FittedValues, dict[str, Any]]:
    """Cycle and fit in turn, since the values change the next backgrounds, until the fit returns what was run.

    The second result is what the summary says of the rounds.
    """
    config = inputs.config
    rounds: list[Row] = []
    tried: list[Array] = []
    first: Sequence[Parameter] = ()
    for number in range(1, tuning.rounds + 1):
        try:
            samples = samples_of_cycling(replace(inputs, config=config), tuning, progress)
        except DivergenceError as error:
            raise DivergenceError(f"in round {number} of the tuning, {error}") from None
        result = _fit(config, tuning, samples, polish=False, first=first)
        parameters = result.terms.parameters
        first = first or parameters
        values = {parameter.name: parameter.value for parameter in parameters}
        rounds.append({"round": number, **values, "score": samples.score})
        tried.append(_configured_x(parameters))
        if _has_settled(result, tried[-1]):
            return result, {"rounds": rounds, "settled": True}
        config = variant(config, settings_at(config, parameters, next_trial(tried, result.fit.x)))
    warn(f"The values had not settled after {tuning.rounds} rounds of cycling. Raise tuning.rounds.")
    return result, {"rounds": rounds, "settled": False}


def _withheld_scores(inputs: Inputs, samples: Samples) -> dict[str, Any]:
    """Score the tuned analysis, by variable, against the observations that the fit did not see."""
    table = pd.concat(withheld_departures(inputs, date) for date in samples.dates())
    by_variable = table.groupby("variable")["loss"]
    return {str(name): {"count": len(losses), "rms": np.sqrt(losses.mean())} for name, losses in by_variable}


def _by_parameter(rows: list[Row]) -> dict[str, Any]:
    """Return the best values, their standard errors and their units, each by the parameter's name."""
    return {column: {row["parameter"]: row[column] for row in rows} for column in ("best", "standard_error", "units")}


def estimate_auto(inputs: Inputs, tuning: Tuning) -> Outcome:
    """Fit `auto` to all of the tuning's dates together."""
    refusal = "auto chooses what to fit and how, and cannot be tuned with"
    choices = {"method", "parameters", "folds", "exact", "by_level", "roughness"} & set(tuning.changed())
    if choices:
        raise InputError(f"{refusal} tuning.{min(choices)}.")
    if inputs.config.cycling:
        raise InputError(f"{refusal} 'forecast', each of whose cycles fits its own.")
    config, learned = fit_auto(inputs.config, dates(inputs, tuning.times), is_series=True)
    summary = _by_parameter(learned["auto"])
    if config.observations.withhold:
        with quietly():
            tuned = replace(inputs, config=config)
            summary["withheld"] = _withheld_scores(tuned, samples_of_files(tuned, tuning))
    all_settings = settings_of(config)
    sections = "transform", "static", "hybrid", "localization", "observations", "solver"
    settings = {section: all_settings.get(section) for section in sections}
    return Outcome(settings, summary | learned | {"tuning": "auto"}, pd.DataFrame(learned["auto"]))


def _check_request(config: Config, tuning: Tuning) -> None:
    """Refuse parameters that cannot be fitted, and warn of a weight that the fit replaces."""
    with concerning("tuning.parameters"):
        check_names(config, tuning.parameters)
    is_adaptive = config.hybrid.static_weight == "adaptive" and config.traits.is_variational
    if is_adaptive and STATIC_WEIGHT not in tuning.parameters:
        raise InputError("tuning.parameters: the static weight is adaptive. List it too, or give it a value.")
    if is_tied(tuning.parameters) and None not in (config.hybrid.static_weight, config.hybrid.ensemble_weight):
        warn("hybrid.ensemble_weight is replaced by 1 less the static weight. To fit the two apart, list both.")


def _warn_of_vague(rows: list[Row]) -> None:
    """Warn of each poorly determined parameter, and of the levels of profiles all together."""
    vague = [row for row in rows if not row["determined"]]
    levels = [row["parameter"] for row in vague if row["parameter"].endswith("]")]
    if levels:
        warn(f"{len(levels)} values of the profiles are poorly determined, the first being {levels[0]}.")
    for row in vague:
        name = row["parameter"]
        if name not in levels:
            value = f"{row['best']:.4g} ± {row['standard_error']:.3g} {row['units']}".strip()
            warn(f"{name} is poorly determined by these observations: {value}. Use more, or leave it fixed.")


def estimate(inputs: Inputs, tuning: Tuning, figures: bool, progress: Progress | None) -> Outcome:
    """Fit the named parameters to the innovations of files or of cycling. `figures` adds the report's landscapes."""
    config = inputs.config
    _check_request(config, tuning)
    if config.cycling:
        result, details = _fit_by_cycling(inputs, tuning, progress)
    else:
        samples = samples_of_files(inputs, tuning)
        result = _fit(config, tuning, samples, polish=True)
        details = {}

    settings = settings_at(config, result.terms.parameters, result.fit.x)
    rows = result.rows()
    if config.cycling:
        for row in rows:
            row["start"] = details["rounds"][0][row["parameter"]]
    elif config.observations.withhold:
        details["withheld"] = _withheld_scores(inputs.varied(settings), samples)
    if not result.fit.converged:
        warn("The search for the best values stopped before it converged. Start nearer to them, or fit fewer.")
    _warn_of_vague(rows)
    summary = {
        **_by_parameter(rows),
        "poorly_determined": [row["parameter"] for row in rows if not row["determined"]],
        "parameters": rows,
        "objective": result.fit.value,
        "converged": result.fit.converged,
        "observations": {"used": result.problem.count},
        "blocks": len(result.fit.gradients),
        **details,
    }
    views = landscapes(tuning.method, result.terms, result.problem, result.fit, result.hessian, rows) if figures else []
    return Outcome(settings, summary, pd.DataFrame(rows), views)
