"""Build the checks, the thinning and the model of the biases from the keys under `observations`."""

import numpy as np

from hybridvar.assimilation.checks.alone import BackgroundCheck, DuplicateCheck, RangeCheck
from hybridvar.assimilation.checks.base import Check, QualityControl
from hybridvar.assimilation.checks.buddies import BuddyCheck
from hybridvar.assimilation.checks.clouds import CloudCheck
from hybridvar.assimilation.checks.crowding import ThinningStep
from hybridvar.assimilation.checks.folding import FoldingCheck
from hybridvar.assimilation.checks.isolation import Isolation, IsolationCheck
from hybridvar.config.checks import VariableChecks
from hybridvar.config.observations import ObservationKeys
from hybridvar.config.values import distance, metres
from hybridvar.errors import InputError, concerning, suggest, warn
from hybridvar.factories.instruments import instruments_of
from hybridvar.factories.similarity import vertical_length
from hybridvar.geometry import Space, Variable
from hybridvar.io.names import lookup
from hybridvar.io.store.biases import biases_from
from hybridvar.io.text import read_text
from hybridvar.observations import Observables
from hybridvar.observations.bias import Biases, BiasModel
from hybridvar.observations.thinning import Thinning
from hybridvar.quantities import TABLE
from hybridvar.quantities.remote import BRIGHTNESS_TEMPERATURE, NYQUIST
from hybridvar.units import conversion, number_and_unit

_BY_VARIABLE = "observations.quality_control.variables"
_DEFAULT_MEMORY = {"station": 400, "type": 10_000, "channel": 10_000}  # the most reports that a bias rests on


def _thinning(keys: ObservationKeys, space: Space) -> Thinning | None:
    """Return how crowded reports are thinned or averaged, or None if they are not."""
    thinning = keys.thinning
    if not thinning:
        return None
    default_depth = type(thinning).model_fields["vertical_length"].default
    thins_profiles = thinning.vertical_length != default_depth  # for which the length need only span one profile
    with concerning("observations.thinning.length"):
        length = distance(thinning.length, space.grid, may_be_short=thins_profiles)
    with concerning("observations.thinning"):
        depth = vertical_length(space, thinning.vertical_length, default_depth)
    return Thinning(length, depth, averages=thinning.method == "average")


def _by_observable(keys: ObservationKeys, observables: Observables) -> list[VariableChecks]:
    """Return the keys of each observable's checks, with the general ones wherever it has none of its own."""
    checks = keys.quality_control
    return [checks.completed(lookup(checks.variables, name, VariableChecks())) for name in observables.names]


def _limit(typed: float | str, variable: Variable) -> float:
    """Return one end of a range in a variable's units. A bare number is in them already."""
    if not isinstance(typed, str):
        return typed
    if not variable.units:
        raise InputError(f"the field has no units, so give '{typed}' as a bare number.")
    value, unit = number_and_unit(typed, "300 mm")
    row = variable.identity.row if variable.identity else TABLE.get(variable.quantity or "")
    scale, offset = (row.conversion if row else conversion)(unit, variable.units)
    return value * scale + offset


def _range_check(by_observable: list[VariableChecks], observables: Observables) -> Check | None:
    """Return the check of the ranges, if any variable has one."""
    limits = np.tile([-np.inf, np.inf], (len(by_observable), 1))
    for number, (keys, variable) in enumerate(zip(by_observable, observables.variables, strict=True)):
        with concerning(f"{_BY_VARIABLE}.{variable.name}.range"):
            for end, typed in enumerate(keys.range or ()):
                if typed is not None:
                    limits[number, end] = _limit(typed, variable)
            if not limits[number, 0] <= limits[number, 1]:
                raise InputError("give the lowest value first, and then the highest.")
    return RangeCheck(*limits.T) if np.isfinite(limits).any() else None


def _folding_check(by_observable: list[VariableChecks], observables: Observables) -> Check | None:
    """Return the check for folded velocities, if it is on for an operator that takes the Nyquist velocity."""
    can_fold = [False] * len(observables.space.names) + [NYQUIST in op.metadata for op in observables.derived]
    is_checked = np.array([bool(keys.folding) for keys in by_observable]) & can_fold
    return FoldingCheck(is_checked) if is_checked.any() else None


def _background_check(by_observable: list[VariableChecks], observables: Observables) -> Check | None:
    """Return the background check, if any variable has it."""
    threshold = np.array([keys.threshold if keys.background else np.inf for keys in by_observable])
    return BackgroundCheck(threshold) if np.isfinite(threshold).any() else None


def _duplicate_check(by_observable: list[VariableChecks], observables: Observables) -> Check | None:
    """Return the check for duplicates, if any variable has it."""
    is_checked = np.array([keys.duplicates for keys in by_observable])
    return DuplicateCheck(is_checked) if is_checked.any() else None


def _isolation_check(by_observable: list[VariableChecks], observables: Observables) -> Check | None:
    """Return the check for isolated reports, if any variable has it."""
    rules = {}
    for number, keys in enumerate(by_observable):
        if keys.isolation:
            with concerning(f"{_BY_VARIABLE}.{observables.names[number]}.isolation.length"):
                length = distance(keys.isolation.length, observables.space.grid)
            rules[number] = Isolation(length, keys.isolation.neighbours, tuple(keys.isolation.types or ()))
    return IsolationCheck(rules) if rules else None


def _buddy_check(by_observable: list[VariableChecks], observables: Observables) -> Check | None:
    """Return the buddy check, if any variable has it."""
    below = np.array([keys.buddy or np.inf for keys in by_observable])
    above = np.array([keys.buddy_above or keys.buddy or np.inf for keys in by_observable])
    is_robust = np.array([keys.buddy_robust for keys in by_observable])
    return BuddyCheck(below, above, is_robust) if np.isfinite(below).any() else None


# These build the checks, in their order, from the keys of each observable.
CHECKS = (
    _range_check,
    _folding_check,
    _background_check,
    _duplicate_check,
    _isolation_check,
    _buddy_check,
)


def _warn_of_idle_keys(keys: ObservationKeys, observables: Observables) -> None:
    """Warn of a variable's entry that matches no observable, and of a threshold whose check is off."""
    checks = keys.quality_control
    known = [name.lower() for name in observables.names]
    for name, entry in checks.variables.items():
        if name.lower() not in known:
            advice = suggest(name, observables.names)
            warn(f"{_BY_VARIABLE}: '{name}' is not an analysed variable, and has no operator. {advice}")
        elif entry.threshold and entry.background is None and not checks.background:
            warn(f"{_BY_VARIABLE}.{name}.threshold has no effect without background: true.")


def checks_of(keys: ObservationKeys, observables: Observables) -> QualityControl:
    """Return the checks and the thinning that the reports go through."""
    _warn_of_idle_keys(keys, observables)
    by_observable = _by_observable(keys, observables)
    steps = [step for build in CHECKS if (step := build(by_observable, observables))]
    for number, operator in observables.numbered_operators:
        if operator.quantity == BRIGHTNESS_TEMPERATURE and keys.quality_control.rejects_cloud:
            steps.insert(0, CloudCheck(number, instruments_of(keys)))
    if thinning := _thinning(keys, observables.space):
        # Thinning makes the buddy check cheaper, but an average would hide a gross error from it.
        place = sum(thinning.averages or not step.weighs_reports for step in steps)
        steps.insert(place, ThinningStep(thinning))
    return QualityControl(tuple(steps))


def height_differences(keys: ObservationKeys, observables: Observables) -> list[float]:
    """Return, for each observable, the furthest in m that a reported pressure may be moved."""
    by_observable = _by_observable(keys, observables)
    return [metres(checks.height_difference) if checks.background else np.inf for checks in by_observable]


def bias_model(keys: ObservationKeys, observables: Observables) -> BiasModel | None:
    """Return the model of the reports' biases, or None if they are not corrected."""
    bias = keys.bias
    if not bias:
        return None
    return BiasModel(
        by=bias.by,
        predictors=bias.predictors,
        memory=bias.memory or _DEFAULT_MEMORY[bias.by],
        anchors=bias.anchors,
        others_by=bias.others_by,
        others_memory=bias.memory or _DEFAULT_MEMORY[bias.others_by or bias.by],
        units={variable.name: variable.analysed_units for variable in observables.variables},
    )


def first_biases(keys: ObservationKeys, observables: Observables) -> Biases | None:
    """Read the biases that an earlier analysis left, if the configuration names their file."""
    if not (keys.bias and keys.bias.file):
        return None
    with concerning(f"observations.bias.file: {keys.bias.file}"):
        return biases_from(read_text(keys.bias.file), bias_model(keys, observables))
