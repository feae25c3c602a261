"""Values from the innovations alone, by likelihood or by cross-validation."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hybridvar.arrays import Array
from hybridvar.commands.common.inputs import Inputs
from hybridvar.commands.fitting.auto import fit_auto
from hybridvar.commands.fitting.dates import dates
from hybridvar.commands.fitting.outcome import Outcome
from hybridvar.commands.fitting.samples import Samples, of_cycling, of_files
from hybridvar.commands.fitting.surfaces import landscapes
from hybridvar.commands.fitting.trial import withheld_departures
from hybridvar.config import Config, settings_of, variant
from hybridvar.config.tuning import Tuning
from hybridvar.cycling.loop import Progress
from hybridvar.errors import DivergenceError, InputError, concerning, quietly, warn
from hybridvar.factories import parameters as named
from hybridvar.factories.terms import Terms
from hybridvar.observations import Status
from hybridvar.tuning.blocks import stack
from hybridvar.tuning.fitting import Fit, Problem, confounded, fit, informed, next_trial, standard_errors
from hybridvar.tuning.innovations import Block
from hybridvar.tuning.objectives import OBJECTIVES

_WIDE, _NARROW = 0.5, 0.1  # steps of a table, in the logarithm
_CENTRES = 12  # at most
_VAGUE = np.log(2) / 1.96  # the standard error at which a 95 % interval reaches from half to twice the value
_VAGUE_WEIGHT = 0.25  # likewise, from 0 to 1
_SETTLED = 0.02, 0.1  # the least and the most of a standard error that a round may move by and count as settled


@dataclass(frozen=True)
class Estimate:
    terms: Terms
    problem: Problem
    fit: Fit
    hessian: Array
    errors: Array  # of x

    def rows(self) -> list[dict[str, Any]]:
        rows = []
        for each, x, error in zip(self.terms.parameters, self.fit.x, self.errors, strict=True):
            ends = np.clip(x + 1.96 * error * np.array([-1, 1]), *each.limits)
            if each.is_weight:
                vague = error > max(_VAGUE_WEIGHT, _VAGUE * x)
            else:
                vague = error > _VAGUE or np.isclose(each.at(x), [each.lowest, each.highest], atol=0).any()
            rows.append(
                {"parameter": each.name, "units": each.units, "start": each.value, "best": each.at(x)}
                | {"standard_error": error * (1 if each.is_weight else each.at(x))}
                | {"from": each.at(ends[0]), "to": each.at(ends[1]), "determined": not vague}
            )
        return rows


def _with_errors(config: Config, keys: Tuning, samples: Samples) -> Config:
    """An error to be fitted that the configuration does not give starts from the observations' own."""
    settings, given = {}, {f"observations.errors.{name}" for name in config.observations.errors}
    for name in (name for name in keys.parameters if name.startswith("observations.errors.") and name not in given):
        one, two = (variant(config, {name: value}).observations for value in (1, 2))
        for sample in samples.each():
            unit = sample.errors(one)
            if (rows := (sample.errors(two) > unit) & (sample.departures.status == Status.USED)).any():
                settings[name] = float(np.median(sample.observations.error[rows] / unit[rows]))
                break
    return variant(config, settings)


def _problem(terms: Terms, keys: Tuning, samples: Samples) -> Problem:
    blocks: list[Block] = []
    for each in samples.each():
        if "ensemble" in terms.weights and each.forecast.perturbations is None:
            raise InputError("tuning.parameters: the weights need an ensemble. Give input.ensemble or cycling.members.")
        blocks += terms.blocks(each, terms.groups(each, keys.exact))
    if not blocks:
        raise InputError("no observation passed the checks, so there is nothing to tune on.")
    return Problem(OBJECTIVES[keys.method], *stack(terms.innovations, blocks))


def _refuse_confounded(keys: Tuning, names: list[str], hessian: Array) -> None:
    if (tied := confounded(hessian)).any():
        reason = "with these observations they can change together and leave the innovations' covariance as it is"
        if keys.method == "cross_validation":
            reason = "they can change together and leave the analysis, which depends only on ratios of errors, as it is"
        listed = " and ".join(dict.fromkeys(name.partition("[")[0] for name in np.array(names)[tied]))
        raise InputError(f"tuning.parameters: {listed} are confounded: {reason}. Leave one out.")


def _fit(
    config: Config, keys: Tuning, samples: Samples, polish: bool, first: Sequence[named.Parameter] = ()
) -> Estimate:
    """A table holds only near its centre, so that moves until the minimum lies inside. `polish` then narrows it.

    A σ's profile and the bands keep near the shape that they were configured with, in the `first` round.
    """
    parameters = named.parameters_of(_with_errors(config, keys, samples), samples.space, keys.parameters, keys.by_level)
    has_levels = any(own.level for own in parameters)
    read = {
        "by_level": has_levels,
        "roughness": has_levels or sum(own.name.startswith("localization.bands.") for own in parameters) > 1,
    }
    if idle := keys.unread("tuning", read):
        warn(f"No profile is fitted, so these have no effect: {', '.join(idle)}.")
    pairs = zip(parameters, first or parameters, strict=True)
    mean = [0 if own.is_weight else own.coordinate(was.value) for own, was in pairs]
    prior = np.array(mean), named.smoothness(samples.space, parameters, keys.roughness)
    # Away from a weight of 0, at which the lengths of that part have no gradient.
    x = np.array([np.clip(each.value, 0.05, 0.95 * each.highest) if each.is_weight else 0.0 for each in parameters])
    step, limits = _WIDE, [each.limits for each in parameters]
    for attempt in range(_CENTRES):
        terms = Terms(config, samples.space, parameters, x, step)
        problem = replace(_problem(terms, keys, samples), prior=prior)
        hessian = problem.moments(x)[0]
        if not np.isfinite(hessian).all():
            raise InputError("the innovations' covariance is singular. Look for observation errors far too small.")
        if not attempt:
            _refuse_confounded(keys, terms.names, hessian)
        found = fit(problem, x, hessian, terms.lower, terms.upper)
        x = found.x
        held = ((x == terms.lower) | (x == terms.upper)) & ~np.isclose(x[:, None], limits).any(axis=1)
        if not held.any() and (step == _NARROW or not (polish and terms.tabulated.any())):
            break
        step = _WIDE if held.any() and step == _WIDE else _NARROW
    hessian, scatter = problem.moments(x)
    # What the data say nothing about stays as it was configured.
    x = np.where(informed(hessian), x, [each.coordinate(each.value) for each in parameters])
    found = replace(found, x=x, converged=found.converged and not held.any())
    return Estimate(terms, problem, found, hessian, standard_errors(hessian, scatter, found.gradients))


def _recycled(inputs: Inputs, keys: Tuning, progress: Progress | None) -> tuple[Estimate, dict[str, Any]]:
    """The values change the next backgrounds, so cycle with them and fit again, until the fit returns what was run."""
    rounds: list[dict[str, Any]] = []
    tried: list[Array] = []
    config, first = inputs.config, list[named.Parameter]()
    for number in range(1, keys.rounds + 1):
        try:
            samples = of_cycling(replace(inputs, config=config), keys, progress)
        except DivergenceError as error:
            raise DivergenceError(f"in round {number} of the tuning, {error}") from None
        found = _fit(config, keys, samples, False, first)
        parameters, x = found.terms.parameters, found.fit.x
        first = first or list(parameters)
        rounds.append({"round": number, **{each.name: each.value for each in parameters}, "score": samples.score})
        tried.append(np.array([each.coordinate(each.value) for each in parameters]))
        moved = np.abs(x - tried[-1])
        # A run that lost the truth has huge errors, which excuse no move. A flat objective does.
        flat = 1 / np.sqrt(np.maximum(np.diag(found.hessian), 1e-12))
        if settled := bool(np.all(moved <= np.maximum(np.clip(found.errors, *_SETTLED), flat))):
            break
        config = variant(config, named.settings_at(config, parameters, next_trial(tried, x)))
    else:
        warn(f"The values had not settled after {keys.rounds} rounds of cycling. Raise tuning.rounds.")
    return found, {"rounds": rounds, "settled": settled}


def _withheld(inputs: Inputs, samples: Samples) -> dict[str, Any]:
    """The tuned analysis against the observations that the fit did not see."""
    losses = pd.concat(withheld_departures(inputs, date) for date in samples.dates()).groupby("variable")["loss"]
    return {str(name): {"count": len(own), "rms": np.sqrt(own.mean())} for name, own in losses}


def _by_parameter(rows: list[dict[str, Any]]) -> dict[str, Any]:
    return {key: {row["parameter"]: row[key] for row in rows} for key in ("best", "standard_error", "units")}


def estimate_auto(inputs: Inputs, keys: Tuning) -> Outcome:
    refusal = "auto chooses what to fit and how, and cannot be tuned with"
    if others := {"method", "parameters", "folds", "exact", "by_level", "roughness"} & set(keys.changed()):
        raise InputError(f"{refusal} tuning.{min(others)}.")
    if inputs.config.cycling:
        raise InputError(f"{refusal} 'forecast', each of whose cycles fits its own.")
    config, found = fit_auto(inputs.config, dates(inputs, keys.times), is_series=True)
    summary = _by_parameter(found["auto"])
    if config.observations.withhold:
        with quietly():
            own = replace(inputs, config=config)
            summary["withheld"] = _withheld(own, of_files(own, keys))
    tree = settings_of(config)
    settings = {key: tree.get(key) for key in ("static", "hybrid", "localization", "observations")}
    return Outcome(settings, summary | found | {"tuning": "auto"}, pd.DataFrame(found["auto"]))


def estimate(inputs: Inputs, keys: Tuning, figures: bool, progress: Progress | None) -> Outcome:
    config = inputs.config
    if config.method not in ("hybrid", "3dvar"):
        raise InputError(f"tuning.method: {keys.method} needs method hybrid or 3dvar. Tune {config.method} by a sweep.")
    if maps := config.maps():
        raise InputError(f"{maps[0][0]} is a map, which tuning.method: {keys.method} cannot take. Tune by a sweep.")
    with concerning("tuning.parameters"):
        named.check_names(config, keys.parameters)
    if config.hybrid.static_weight == "adaptive" and named.STATIC_WEIGHT not in keys.parameters:
        raise InputError("tuning.parameters: the static weight is adaptive. List it too, or give it a value.")
    if named.is_tied(keys.parameters) and None not in (config.hybrid.static_weight, config.hybrid.ensemble_weight):
        warn("hybrid.ensemble_weight is replaced by 1 less the static weight. To fit the two apart, list both.")
    if config.cycling:
        found, more = _recycled(inputs, keys, progress)
    else:
        found, more = _fit(config, keys, samples := of_files(inputs, keys), polish=True), {}

    settings, rows = named.settings_at(config, found.terms.parameters, found.fit.x), found.rows()
    if config.observations.withhold and not config.cycling:
        more["withheld"] = _withheld(inputs.varied(settings), samples)
    for row, first in zip(rows, more.get("rounds", [])[:1] * len(rows), strict=False):
        row["start"] = first[row["parameter"]]
    if not found.fit.converged:
        warn("The search for the best values stopped before it converged. Start nearer to them, or fit fewer.")
    if vague := [row for row in rows if not row["determined"] and row["parameter"].endswith("]")]:
        warn(f"{len(vague)} values of the profiles are poorly determined, the first being {vague[0]['parameter']}.")
    for row in (row for row in rows if not row["determined"] and row not in vague):
        value = f"{row['best']:.4g} ± {row['standard_error']:.3g} {row['units']}".strip()
        warn(f"{row['parameter']} is poorly determined by these observations: {value}. Use more, or leave it fixed.")
    summary = {
        **_by_parameter(rows),
        "poorly_determined": [row["parameter"] for row in rows if not row["determined"]],
        "parameters": rows,
        "objective": found.fit.value,
        "converged": found.fit.converged,
        "observations": {"used": found.problem.count},
        "blocks": len(found.fit.gradients),
        **more,
    }
    views = landscapes(keys.method, found.terms, found.problem, found.fit, found.hessian, rows) if figures else []
    return Outcome(settings, summary, pd.DataFrame(rows), views)
