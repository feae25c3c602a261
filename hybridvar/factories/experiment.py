"""From a cycling configuration to an experiment."""

import numpy as np

from hybridvar.arrays import Array
from hybridvar.assimilation.columns import Columns
from hybridvar.assimilation.scheme import Scheme
from hybridvar.assimilation.sequential import Sequential
from hybridvar.config import Config
from hybridvar.config.observations import Observations as ObservationKeys
from hybridvar.config.values import pascals
from hybridvar.cycling.assessing import Assessing
from hybridvar.cycling.experiment import Experiment, Schedule
from hybridvar.cycling.scoring import Scoring
from hybridvar.cycling.source import Scorer, Source
from hybridvar.cycling.twin import Twin
from hybridvar.errors import InputError, concerning, suggest, warn
from hybridvar.factories.adaptive import Follower
from hybridvar.factories.models import climate, cycled_model, start_of
from hybridvar.factories.operators import observables_of
from hybridvar.factories.scheme import build_scheme
from hybridvar.factories.screening import bias_model, first_biases
from hybridvar.io.names import lookup
from hybridvar.io.observations.usage import Usage
from hybridvar.limits import require_few_members, require_small_ensemble
from hybridvar.models import Model
from hybridvar.models.dynamics import require_derivatives
from hybridvar.observations.bias import LOG_PRESSURE
from hybridvar.observations.networks import Network, groups
from hybridvar.quantities import RELATIVE


def assumed_errors(keys: ObservationKeys, groups: list[tuple[str, str]]) -> Array:
    """What the analysis is told of each network's variables, which need not be their true errors."""
    return np.array(
        [
            lookup(keys.errors, name, keys.networks[network].errors[name]) * lookup(keys.error_factors, network, 1)
            for network, name in groups
        ]
    )


def _twin(config: Config) -> Twin:
    assert config.model is not None and config.cycling is not None
    model, keys, slots = cycled_model(config), config.observations, config.cycling.slots
    nature = (cycled_model(config, truth=True) if config.model.truth else model).outermost
    observables, networks = observables_of(config, model.space), []
    for name, entry in keys.networks.items():
        with concerning(f"observations.networks.{name}"):
            pressure = entry.pressure and [pascals(level) for level in entry.pressure]
            if not [variable for variable in entry.errors if observables.variable(variable).pressure] and pressure:
                raise InputError("gives pressures, but none of its variables has levels.")
            for variable in map(observables.variable, entry.errors):
                largest = max(entry.errors[variable.name], lookup(keys.errors, variable.name, 0))
                if variable.quantity == RELATIVE and variable.units == "1" and largest > 1:
                    raise InputError(f"{variable.name} is a fraction here, so give its error as 0.1, and not as 10.")
            gross = entry.gross and (entry.gross.share, entry.gross.size)
            networks.append(Network(name, **{**dict(entry), "pressure": pressure, "gross": gross}))
    if not networks:
        raise InputError(
            "observations.networks: give at least one, as in {all: {placement: grid, errors: {state: 1}}}."
        )
    Usage(keys.errors, keys.error_factors).check(observables.names, keys.networks)
    if keys.bias and set(keys.bias.predictors) - {LOG_PRESSURE}:
        raise InputError(f"observations.bias.predictors: synthetic reports have no columns, so only {LOG_PRESSURE}.")
    with concerning("model.truth"):
        errors = assumed_errors(keys, groups(networks))
        excluded = {column: [str(own) for own in np.atleast_1d(values)] for column, values in keys.excluded.items()}
        given = errors, config.cycling.seed, slots, bias_model(keys, observables), start_of(config), excluded
        twin = Twin(model, nature, observables, networks, *given)
    for column, values in excluded.items():
        known = {"station": twin.names_of(twin.stations).tolist(), "type": keys.networks, "variable": observables.names}
        if column not in known:
            raise InputError(f"observations.exclude: synthetic reports have no '{column}'. {suggest(column, known)}")
        for value in (own for own in values if own not in known[column]):
            raise InputError(f"observations.exclude: there is no {column} '{value}'. {suggest(value, known[column])}")
    return twin


def assessing_of(config: Config, experiment: Experiment) -> Assessing:
    """`impact: true` takes the model's adjoint if JAX can give one, and else the ensemble."""
    how = config.impact if isinstance(config.impact, str) else "adjoint" if config.impact else None
    has_ensemble = experiment.members and experiment.scheme.localization and experiment.scheme.taper
    try:
        if how == "adjoint":
            with concerning("impact"):
                require_derivatives(experiment.model)
    except InputError:
        if config.impact == "adjoint" or not has_ensemble:
            raise
        warn("JAX cannot give the model's adjoint, so the impact takes the forecast's sensitivity from the ensemble.")
        how = "ensemble"
    if how == "ensemble" and not has_ensemble:
        raise InputError("impact: ensemble needs members and a localization. Use a hybrid, or impact: adjoint.")
    return Assessing(config.error_draws * config.analysis_error, how)  # type: ignore[arg-type]


def _shift(config: Config, model: Model, share: float) -> int:
    """In time steps. `share` is the part of the cycle that comes before the analysis."""
    steps = (config.time_shift or 0) / model.seconds * model.steps
    if abs(steps - round(steps)) > 1e-6 or steps > share * model.steps + 1e-6:
        raise InputError(
            f"hybrid.time_shift: give a multiple of the model's step of {model.hours / model.steps:g} h, and no more "
            f"than the {share * model.hours:g} h from the start of the cycle to the analysis."
        )
    return round(steps)


def _schedule(config: Config, model: Model) -> Schedule:
    keys, traits = config.cycling, config.traits
    assert keys is not None
    if not traits.has_members and (keys.members or 0) > 1:
        warn(f"cycling.members has no effect: with method {config.method} no ensemble is run.")
    if traits.needs_model and keys.analysis_slot is not None:
        warn(f"cycling.analysis_slot has no effect: {config.method} analyses the whole window.")
    if traits.needs_model and keys.background not in (None, "control"):
        raise InputError(f"cycling.background: {config.method} needs a trajectory of the model, so only 'control'.")
    slot = keys.slots // 2 + 1 if keys.analysis_slot is None else keys.analysis_slot
    slot = keys.slots if traits.needs_model else slot
    return Schedule(
        keys.cycles,
        keys.spin_up,
        (keys.members or 0) if traits.has_members and (keys.members or 0) > 1 else 0,
        keys.forecast_cycles,
        slot,
        has_window=traits.needs_model or (traits.time != "ignored" and (keys.slots > 1 or slot == 0)),
        from_mean=(keys.background or ("mean" if traits.covariance == "ensemble" else "control")) == "mean",
        initial_error=None if keys.initial_error == "static" else keys.initial_error,
        ensemble_scale=config.hybrid.ensemble_scale,
        first_inflation=config.perturbations.adaptive.initial,
        shift=_shift(config, model, slot / keys.slots),
    )


def _sequential(config: Config, scheme: Scheme) -> Sequential | Columns:
    name, keys = config.method, config.kalman
    if name == "sekf":
        return Columns(scheme, keys.perturbation)
    if name == "rrkf" and keys.rank is None:
        raise InputError("kalman.rank: rrkf needs the number of modes to keep, as in kalman: {rank: 20}.")
    rank = keys.rank if name == "rrkf" else None
    return Sequential(scheme, name, keys.inflation, rank, is_linear=name == "kf", smooths=name == "rts")


def build_experiment(config: Config, quiet: bool = False, real: tuple[Source, Scorer] | None = None) -> Experiment:
    """A twin experiment, unless the `real` reports and their scoring are given."""
    if config.cycling is None:
        raise InputError("this configuration has no model, so it is a single analysis. Use 'hybridvar analyse'.")
    source, scoring = real or (twin := _twin(config), Scoring(twin, 1 + np.arange(config.cycling.forecast_cycles)))
    schedule, traits, model, space = _schedule(config, source.model), config.traits, source.model, source.model.space
    require_small_ensemble((schedule.members + schedule.forecast_cycles) * source.slots, space)
    require_few_members(schedule.members, config.method)
    if (traits.needs_model and not config.is_perturbed) or config.perturbations.method == "singular_vectors":
        with concerning(f"method {config.method}" if traits.needs_model else "singular_vectors"):
            require_derivatives(model)
    scheme = build_scheme(config, space, bool(schedule.members), quiet=quiet)
    if schedule.members and not scheme.makes_members:
        raise InputError("perturbations.method: none leaves no members for the next cycle. Use etkf or letkf.")
    return Experiment(
        scheme,
        source,
        scoring,
        schedule,
        Follower(config, space) if config.method == "hybrid" and config.hybrid.static_weight == "adaptive" else None,
        _sequential(config, scheme) if traits.covariance == "kalman" else None,
        climate(model, source.start).mean(axis=0) if config.cycling.background == "climatology" else None,
        first_biases(config.observations, source.observables),
    )
