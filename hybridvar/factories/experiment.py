"""Build an experiment from a cycling configuration."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hybridvar.arrays import Array
from hybridvar.assimilation.large_scales import LargeScales
from hybridvar.assimilation.scheme import Scheme
from hybridvar.assimilation.sequential import KalmanFilter
from hybridvar.assimilation.simplified_kalman import SimplifiedKalmanFilter
from hybridvar.config import Config
from hybridvar.config.observations import ObservationKeys
from hybridvar.config.values import distance
from hybridvar.cycling.assessing import Assessing
from hybridvar.cycling.estimating import Estimating
from hybridvar.cycling.experiment import Experiment
from hybridvar.cycling.forecasting import Forecaster
from hybridvar.cycling.methods import Method
from hybridvar.cycling.scoring import Scoring
from hybridvar.cycling.source import Scorer, Source
from hybridvar.cycling.state import Schedule
from hybridvar.cycling.twin import Correlate, Twin
from hybridvar.errors import InputError, concerning, suggest, warn
from hybridvar.factories.adaptive import LikelihoodFollower
from hybridvar.factories.correlations import rules_of
from hybridvar.factories.estimating import unknowns_of
from hybridvar.factories.initialisation import host_update_of, initialisation_of, noise_of
from hybridvar.factories.models import climate, cycled_model, start_of
from hybridvar.factories.networks import are_transformed, assumed_errors, networks_of, regions_of
from hybridvar.factories.operators import observables_of
from hybridvar.factories.scheme import build_scheme
from hybridvar.factories.screening import first_biases
from hybridvar.factories.synthetic_bias import bias_terms
from hybridvar.factories.truth import nature_of
from hybridvar.io.names import lookup
from hybridvar.io.observations.correlating import with_correlations
from hybridvar.io.observations.usage import Usage
from hybridvar.limits import require_few_members, require_small_ensemble
from hybridvar.models import Model
from hybridvar.models.dynamics import require_derivatives
from hybridvar.observations import Observables, Observations
from hybridvar.observations.networks import network_variables

_STEP_ROUNDING = 1e-6  # time steps


def _check_exclusions(
    excluded: Mapping[str, Sequence[str]], twin: Twin, keys: ObservationKeys, observables: Observables
) -> None:
    """Refuse an exclusion by a column, or by a value of it, that the synthetic reports do not have."""
    if not excluded:
        return
    known = {"station": twin.names_of(twin.stations).tolist(), "type": keys.networks, "variable": observables.names}
    for column, values in excluded.items():
        if column not in known:
            raise InputError(f"observations.exclude: synthetic reports have no '{column}'. {suggest(column, known)}")
        for value in values:
            if value not in known[column]:
                advice = suggest(value, known[column])
                raise InputError(f"observations.exclude: there is no {column} '{value}'. {advice}")


def _correlate(keys: ObservationKeys, observables: Observables) -> Correlate | None:
    """Return the function that correlates the errors of synthetic reports, whose `type` is their network's name."""
    rules = rules_of(keys, observables.space.grid)
    for name in rules:
        if lookup(keys.networks, name, None) is None:
            raise InputError(f"observations.correlations: there is no network '{name}'. {suggest(name, keys.networks)}")

    def correlate(columns: Mapping[str, Array], reports: Observations) -> Observations:
        types = {name.lower() for name in columns["type"]}
        reporting = {name: rule for name, rule in rules.items() if name.lower() in types}
        return with_correlations(pd.DataFrame(columns), reports, observables, reporting, keys.error_factors)

    return correlate if rules else None


def _twin(config: Config) -> Twin:
    """Build the source of a twin experiment: the forecast model, the truth's model and the observing networks."""
    assert config.model is not None and config.cycling is not None
    keys = config.observations
    model = cycled_model(config)
    nature = nature_of(config, model)
    observables = observables_of(config, model.space)
    networks = networks_of(keys, observables, window=model.seconds)
    Usage(keys.errors, keys.error_factors).check(observables.names, keys.networks)
    bias = bias_terms(keys, observables, reported={variable for _, variable in network_variables(networks)})
    excluded = {column: list(map(str, np.atleast_1d(values))) for column, values in keys.excluded.items()}
    correlate = _correlate(keys, observables)
    with concerning("truth" if config.truth else "model.truth"):
        twin = Twin(
            model,
            nature,
            observables,
            networks,
            assumed_errors=assumed_errors(keys, network_variables(networks)),
            seed=config.cycling.seed,
            slots=config.cycling.slots,
            bias=bias,
            start=start_of(config),
            excluded=excluded,
            correlate=correlate,
            is_transformed=are_transformed(keys, network_variables(networks)),
        )
    _check_exclusions(excluded, twin, keys, observables)
    return twin


def _impact_method(config: Config, experiment: Experiment) -> Any:
    """Return how the reports' impact is computed: "adjoint", "ensemble", or None for not at all.

    `impact: true` takes the model's adjoint if JAX can give one, and else the ensemble.
    """
    if not config.impact:
        return None
    has_localised_ensemble = experiment.members and experiment.scheme.localization and experiment.scheme.taper
    if config.impact == "ensemble":
        if not has_localised_ensemble:
            raise InputError("impact: ensemble needs members and a localization. Use a hybrid, or impact: adjoint.")
        return "ensemble"
    try:
        with concerning("impact"):
            require_derivatives(experiment.model)
    except InputError:
        if config.impact == "adjoint" or not has_localised_ensemble:
            raise
        warn("JAX cannot give the model's adjoint, so the impact takes the forecast's sensitivity from the ensemble.")
        return "ensemble"
    return "adjoint"


def assessing_of(config: Config, experiment: Experiment) -> Assessing:
    """Return whether and how a run computes the analysis error and the reports' impact."""
    draws = config.error_draws if config.analysis_error else 0
    return Assessing(draws=draws, impact=_impact_method(config, experiment))


def _shift_in_steps(config: Config, model: Model, share: float) -> int:
    """Return `hybrid.time_shift` in time steps. `share` is the part of the cycle that comes before the analysis."""
    steps = (config.time_shift or 0) / model.seconds * model.steps
    if abs(steps - round(steps)) > _STEP_ROUNDING or steps > share * model.steps + _STEP_ROUNDING:
        raise InputError(
            f"hybrid.time_shift: give a multiple of the model's step of {model.hours / model.steps:g} h, and no more "
            f"than the {share * model.hours:g} h from the start of the cycle to the analysis."
        )
    return round(steps)


def _schedule(config: Config, model: Model) -> Schedule:
    """Return the schedule from the keys under `cycling`, with the defaults and the limits of the method."""
    cycling = config.cycling
    traits = config.traits
    assert cycling is not None
    members = cycling.members or 0
    if not traits.has_members and members > 1:
        warn(f"cycling.members has no effect: with method {config.method} no ensemble is run.")
    if traits.needs_model and cycling.analysis_slot is not None:
        warn(f"cycling.analysis_slot has no effect: {config.method} analyses the whole window.")
    default_background = "mean" if traits.covariance == "ensemble" else "control"
    if traits.needs_model and cycling.background not in (None, default_background):
        raise InputError(
            f"cycling.background: {config.method} needs a trajectory of the model, so only '{default_background}'."
        )

    if traits.needs_model:
        slot = cycling.slots
    elif cycling.analysis_slot is None:
        slot = cycling.slots // 2 + 1
    else:
        slot = cycling.analysis_slot
    has_other_times = cycling.slots > 1 or slot == 0
    return Schedule(
        cycles=cycling.cycles,
        spin_up=cycling.spin_up,
        members=members if traits.has_members and members > 1 else 0,
        forecast_cycles=cycling.forecast_cycles,
        slot=slot,
        has_window=traits.needs_model or (traits.time != "ignored" and has_other_times),
        from_mean=(cycling.background or default_background) == "mean",
        initial_error=None if cycling.initial_error == "static" else cycling.initial_error,
        ensemble_scale=config.hybrid.ensemble_scale,
        first_inflation=config.perturbations.adaptive.initial,
        shift=_shift_in_steps(config, model, slot / cycling.slots),
    )


def _kalman_filter(config: Config, scheme: Scheme) -> KalmanFilter | SimplifiedKalmanFilter:
    """Build the Kalman filter or smoother that the method names."""
    method = config.method
    kalman = config.kalman
    if method == "sekf":
        return SimplifiedKalmanFilter(scheme, kalman.perturbation)
    if method == "rrkf" and kalman.rank is None:
        raise InputError("kalman.rank: rrkf needs the number of modes to keep, as in kalman: {rank: 20}.")
    rank = kalman.rank if method == "rrkf" else None
    return KalmanFilter(scheme, method, kalman.inflation, rank, is_linear=method == "kf", smooths=method == "rts")


def _large_scales(config: Config, model: Model) -> LargeScales | None:
    """Build any constraint towards the long waves of the model's host."""
    keys = config.host and config.host.large_scales
    if not keys:
        return None
    with concerning("host.large_scales"):
        if model.nest is None:
            raise InputError("needs a model with a host, or host.file.")
        return LargeScales.of(model.space, distance(keys.length, model.space.grid), keys.errors)


def _require_needed_derivatives(config: Config, model: Model) -> None:
    """Refuse a model that JAX cannot differentiate, if the method or the singular vectors need that."""
    by_method = config.traits.needs_derivatives
    if (by_method and not config.is_perturbed) or config.perturbations.method == "singular_vectors":
        with concerning(f"method {config.method}" if by_method else "singular_vectors"):
            require_derivatives(model)


def build_experiment(config: Config, quiet: bool = False, real: tuple[Source, Scorer] | None = None) -> Experiment:
    """Build a twin experiment or, if `real` gives real reports and their scoring, a run on those.

    `quiet` leaves out the warning about settings without effect.
    """
    if config.cycling is None:
        raise InputError("this configuration has no model, so it is a single analysis. Use 'hybridvar analyse'.")
    if real:
        if config.cycling.regions:
            raise InputError("cycling.regions is for a twin experiment, which has a truth to score against.")
        source, scoring = real
    else:
        twin = _twin(config)
        source = twin
        regions = regions_of(config.cycling.regions, twin.model.space.grid)
        scoring = Scoring(twin, 1 + np.arange(config.cycling.forecast_cycles), regions)
    model = source.model
    schedule = _schedule(config, model)
    require_small_ensemble((schedule.members + schedule.forecast_cycles) * source.slots, model.space)
    require_few_members(schedule.members, config.method)
    _require_needed_derivatives(config, model)
    scheme = build_scheme(config, model.space, has_ensemble=bool(schedule.members), quiet=quiet)
    if schedule.members and not scheme.makes_members:
        raise InputError("perturbations.method: none leaves no members for the next cycle. Use etkf or letkf.")
    has_adaptive_weight = config.traits.covariance == "hybrid" and config.hybrid.static_weight == "adaptive"
    starts_from_climate = config.cycling.background == "climatology"
    kind: Callable[..., Experiment] = Experiment
    if config.model and config.model.estimate:
        kind = partial(Estimating, unknowns=unknowns_of(config, model))
    initialisation = initialisation_of(config.cycling, model, schedule.slot, scheme.bounds)
    method = Method(
        scheme=scheme,
        schedule=schedule,
        nest=model.nest,
        follower=LikelihoodFollower(config, model.space) if has_adaptive_weight else None,
        kalman_filter=_kalman_filter(config, scheme) if config.traits.covariance == "kalman" else None,
        large_scales=_large_scales(config, model),
    )
    return kind(
        Forecaster(source, schedule, initialisation, host_update_of(config, model)),
        method,
        scoring,
        climate=climate(model, source.start).mean(axis=0) if starts_from_climate else None,
        biases=first_biases(config.observations, source.observables),
        noise=noise_of(config.cycling, model),
    )
