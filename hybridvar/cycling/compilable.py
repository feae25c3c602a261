"""Which twin experiments the compiled loop can run: the small ones that ask for nothing which it lacks."""

from dataclasses import fields
from typing import Any

import numpy as np

from hybridvar.assimilation.scheme import Scheme, Variational
from hybridvar.cycling.assessing import Assessing
from hybridvar.cycling.experiment import Experiment
from hybridvar.cycling.state import Schedule
from hybridvar.cycling.twin import Twin
from hybridvar.filters.inflation import InflationRule
from hybridvar.filters.steps import Additive
from hybridvar.observations.networks import Network
from hybridvar.variational import minimise
from hybridvar.variational.linear import conjugate_gradients

# The largest sizes for which the dense matrices of the compiled loop pay.
_MOST_VALUES = 400  # in a state
_MOST_MEMBERS = 100
_MOST_CONTROLS = 2000  # in the ensemble's part of a hybrid's control vector
MOST_REPORTS = 4000  # in a cycle

# The fields of each part that the compiled loop implements, or whose values the functions below look at. Any other
# field must be at its default, so a new feature makes a run slow until it is added here, and is never dropped.
_KNOWN_FIELDS = {
    Scheme: "space observables checks bounds weights static static_variance model_error localization taper variational "
    "filter makes_members inflation steps",
    Variational: "carry minimiser tolerance max_iterations outer_loops",
    InflationRule: "factor",
    Schedule: "cycles spin_up members forecast_cycles slot has_window from_mean initial_error ensemble_scale "
    "first_inflation",
    Network: "name places errors placement count stride tracks x y pressure when gross bias site_bias",
}


def _is_default(value: Any, default: Any) -> bool:
    """Return whether a field's value, which may be an array or any object, is its plain default."""
    return value is default or (isinstance(value, int | float | str | tuple) and value == default)


def _is_known(part: Any) -> bool:
    """Return whether a part of an experiment asks for nothing beyond what the compiled loop knows of."""
    if type(part) not in _KNOWN_FIELDS:
        return False
    known = _KNOWN_FIELDS[type(part)].split()
    others = [field for field in fields(part) if field.name not in known]
    return all(_is_default(getattr(part, field.name), field.default) for field in others)


def _is_plain_hybrid(experiment: Experiment) -> bool:
    """Return whether the variational analysis is one small quadratic problem at one time, with fixed weights."""
    scheme = experiment.scheme
    method = scheme.variational
    return bool(
        method
        and _is_known(method)
        and method.minimiser in (minimise, conjugate_gradients)
        and not (experiment.method.follower or experiment.schedule.has_window)
        and not (experiment.assessing != Assessing() or scheme.space.features)
        and not (scheme.localization and scheme.localization.bands)
        and experiment.members * scheme.space.size <= _MOST_CONTROLS
    )


def _has_steady_reports(twin: Twin) -> bool:
    """Return whether every cycle reports the state's own variables at the same places, with independent errors."""
    return not twin.correlate and all(
        _is_known(network)
        and network.placement in ("grid", "fixed")
        and set(network.errors) <= set(twin.model.space.names)
        for network in twin.networks
    )


def _has_plain_models(twin: Twin) -> bool:
    """Return whether the state has no winds, levels, transform or host, and the truth is on its grid."""
    space = twin.model.space
    has_levels = any(variable.pressure for variable in space.variables)
    return bool(
        not (space.winds or space.roles or space.transforms or twin.model.nest or has_levels)
        and not twin.model.dated
        and twin.nature.space.grid is space.grid
    )


def _has_plain_analysis(experiment: Experiment) -> bool:
    """Return whether the analysis has only the parts that `CompiledTwin` has, and learns nothing between cycles."""
    scheme = experiment.scheme
    return bool(
        (scheme.variational is None or _is_plain_hybrid(experiment))
        and all(map(_is_known, [scheme, scheme.inflation, experiment.schedule]))
        and scheme.checks.compiled_threshold(scheme.observables) is not None
        and all(step.is_fieldwise or isinstance(step, Additive) for step in scheme.steps)
        and (experiment.schedule.from_mean or (scheme.variational and experiment.priors.climate is None))
        and not np.isfinite(scheme.bounds).any()
    )


def is_compilable(experiment: Experiment, twin: Twin) -> bool:
    """Return whether every cycle is the same few steps on small arrays."""
    if type(experiment) is not Experiment:  # any other kind does more in a cycle
        return False
    if experiment.forecaster.initialisation or experiment.noise or experiment.method.kalman_filter:
        return False
    if not (experiment.members or experiment.scheme.variational):
        return False
    is_small = experiment.model.space.size <= _MOST_VALUES and experiment.members <= _MOST_MEMBERS
    has_one_time = twin.slots == experiment.schedule.slot == experiment.schedule.forecast_cycles == 1
    is_steady = _has_steady_reports(twin) and _has_plain_models(twin) and _has_plain_analysis(experiment)
    return is_small and has_one_time and is_steady and not getattr(experiment.scoring, "regions", None)
