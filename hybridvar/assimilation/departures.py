"""Compare a forecast with the reports, and run the checks on their departures from it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from hybridvar.arrays import Array
from hybridvar.assimilation.among_reports import Observed
from hybridvar.assimilation.checks.base import Screening
from hybridvar.assimilation.forecast import Forecast, Window
from hybridvar.assimilation.scheme import Scheme
from hybridvar.covariance import Covariance, HybridCovariance
from hybridvar.errors import warn
from hybridvar.filters.precise import floored_errors
from hybridvar.observations import Observations, Observer, Operator, Status, observer
from hybridvar.observations.batch import reject
from hybridvar.observations.bias import Biases
from hybridvar.observations.errors import ObservationError
from hybridvar.observations.nominal import with_nominal_levels
from hybridvar.observations.quality import reject_unusable, scoring
from hybridvar.observations.vectors import rejected_together
from hybridvar.progress import working_on

_LEAST_ERROR_ON_SECANT = 0.1  # as a share of the background's σ
_MANY_RAISED = 0.1  # the share of a variable's errors that may be more than doubled by that, without a warning


@dataclass(frozen=True)
class Departures:
    """Departures hold the forecast against every report, with NaN for those that cannot be compared with it."""

    observer: Observer  # as the analysis takes it
    operator: Operator  # its linearisation about the background
    status: Array
    innovation: Array
    members: Array | None  # H(x_b + x′) − H(x_b), (p, K)
    ensemble: Callable[[], Covariance | None]  # builds the members' covariance on the window, if J has one there
    observations: Observations  # as they are assimilated: less their biases, and with the value and error of an average
    shift: Array  # what averaging has added to each value
    sharpening: Array  # and its factor on each error
    background_error: Array  # σb: the larger of the static σ and the spread, by which the background check goes
    screening: Array  # like `status`, except that a withheld report which a check would reject has that reason
    least_error: float = np.inf  # the smallest error of a report that is used, as a share of the background's σ
    eased: tuple[int, ...] = ()  # the variables whose errors were raised, so that the others could be analysed

    @property
    def exact(self) -> Observer:
        """Return H itself, without chords."""
        return replace(self.observer, parts=[replace(part, chord=None) for part in self.observer.parts])

    @property
    def used(self) -> Array:
        """Return the rows that passed every check."""
        return np.flatnonzero(self.status == Status.USED)

    @cached_property
    def used_reports(self) -> Observations:
        """Return the reports that are used. Whatever takes them from here shares one inverse root of C."""
        return self.observations[self.used]

    @cached_property
    def error(self) -> ObservationError:
        """Return R among the reports that are used."""
        return self.used_reports.covariance

    def observed(self, rows: Array) -> Observed:
        """Return the reports in these rows, with what their HBHᵀ needs of the forecast."""
        members = None if self.members is None else self.members[rows]
        return Observed(self.observations[rows], self.operator[rows], members, self.ensemble)

    def residual(self, states: Array) -> Array:
        """Return observed minus these states, by H itself."""
        return np.where(np.isnan(self.innovation), np.nan, self.observations.value - self.exact(states))

    def scored(self, residual: Array) -> Array:
        """Return observed minus a state as it is scored, in which passing a lower limit is no error."""
        limit = self.observations.lower_limit
        if limit is None:
            return residual
        return self.observations.censored(residual) + np.where(np.isnan(limit), 0, self.shift)

    @property
    def spread(self) -> Array:
        """Return the members' standard deviation at each report."""
        if self.members is None:
            return np.full(len(self.status), np.nan)
        return np.where(np.isnan(self.innovation), np.nan, self.members.std(axis=1, ddof=1))


def less_biases(biases: Biases | None, observations: Observations) -> Observations:
    """Take what is known of their biases from the reports' values."""
    if not biases or observations.bias_group is None:
        return observations
    corrected = observations.value - biases.of(observations)
    if observations.has_new_bias is None:
        return replace(observations, value=corrected)
    return replace(observations, value=corrected, has_new_bias=observations.has_new_bias & ~biases.knows(observations))


def _ensemble_in(scheme: Scheme, window: Window) -> Covariance | None:
    """Return the members' covariance between all times of a window, or None if a model carries the increment."""
    assert scheme.variational is not None
    covariance = scheme.variational.carry(scheme, window)
    return covariance.parts[-1] if isinstance(covariance, HybridCovariance) else None


@working_on("Comparing the forecast with the reports")
def departures_of(scheme: Scheme, forecast: Forecast, observations: Observations) -> Departures:
    """Return d = y − H(x_b), and the status of every report."""
    window = forecast.whole
    mask = forecast.mask if window.mask is None else window.mask
    observations = less_biases(forecast.biases, observations)
    observe, status = observer(scheme.observables, observations.with_passive(), window.background, mask)
    observe.screen(window.background, status)
    observe = observe.along_chords(window.background, observations.value)
    members = None
    if window.perturbations is not None:
        members = observe.perturbed(scheme.space, window.background, window.perturbations)
    modelled, operator = observe.with_tangent(window.background)
    return checked(
        scheme,
        observations,
        observe,
        operator=operator,
        status=status,
        modelled=modelled,
        members=members,
        ensemble=partial(_ensemble_in, scheme, window),
        has_window=window.times > 1,
    )


def _static_variance(scheme: Scheme, observe: Observer, operator: Operator) -> Array:
    """Return the static variance at each report. The inputs of a derived quantity count as fully correlated."""
    if not observe.parts:
        return operator.mean(scheme.static_variance_at, power=2)
    variance = operator.magnitudes(lambda index: np.sqrt(scheme.static_variance_at(index))) ** 2
    direct_rows = np.delete(np.arange(len(operator)), np.concatenate([part.rows for part in observe.parts]))
    variance[direct_rows] = operator[direct_rows].mean(scheme.static_variance_at, power=2)
    return variance


@working_on("Checking the reports")
def checked(
    scheme: Scheme,
    observations: Observations,
    observe: Observer,
    operator: Operator,
    status: Array,
    modelled: Array,
    members: Array | None,
    ensemble: Callable[[], Covariance | None],
    has_window: bool = False,
) -> Departures:
    """Compare the reports with H(x_b), which is `modelled`, and run every check on them.

    `status` is what H made of the reports, with the passive ones counted as used. `members` are H's perturbations.
    """
    static_variance = _static_variance(scheme, observe, operator)
    if observe.parts:
        observations = with_nominal_levels(scheme.observables.space, scheme.observables.derived, observations)
        total = modelled + static_variance + (0 if members is None else members.sum(axis=1))
        reject(status, ~np.isfinite(total), Status.OPERATOR_FAILED)
    observations = observations.raised_to(np.where(status == Status.USED, modelled, np.nan))
    innovation = np.where(status == Status.USED, observations.value - modelled, np.nan)
    status = np.where(observations.status == Status.USED, status, observations.status)
    reject_unusable(status, observations)
    status = rejected_together(observations, status)
    reject(status, observations.withheld, Status.WITHHELD)
    variance = static_variance if members is None else np.maximum(static_variance, members.var(axis=1, ddof=1))
    departures = Departures(
        observer=observe,
        operator=operator,
        status=status,
        innovation=innovation,
        members=members,
        ensemble=ensemble,
        observations=observations,
        shift=np.zeros(len(status)),
        sharpening=np.ones(len(status)),
        background_error=np.sqrt(variance),
        screening=status,
    )
    screening = Screening(scheme, departures, has_window)
    for check in scheme.checks.steps:
        if not check.weighs_reports:
            screening = check(screening)
    screening = replace(screening, departures=_with_floored_errors(scheme, screening.departures, static_variance))
    for check in scheme.checks.steps:
        if check.weighs_reports:
            screening = check(screening)
    departures = screening.departures
    status = np.where(scoring(observations, innovation), Status.WITHHELD, departures.status)
    return replace(departures, status=status, screening=departures.status)


def _within_reach_of_secant(error: Array, variance: Array, subject: str) -> Array:
    """Raise errors to a share of the background's σ, and warn if that befalls many.

    A secant is steep where an amount is tiny. Such a report would pin the amount far more closely than the secant
    holds, and the minimisation would not converge.
    """
    floor = _LEAST_ERROR_ON_SECANT * np.sqrt(variance)
    if np.mean(floor > 2 * error) > _MANY_RAISED:
        warn(
            f"The errors of many {subject} are raised to {_LEAST_ERROR_ON_SECANT:g} of the background's standard "
            "deviation, which is large beside their small amounts. Analysing the logarithm of the amount avoids that: "
            "give it {box_cox: 0} under 'transform'."
        )
    return np.maximum(error, floor)


def _with_floored_errors(scheme: Scheme, departures: Departures, static_variance: Array) -> Departures:
    """Raise the errors that are too small beside the background's σ to compute with, and warn of them."""
    reports = departures.observations
    used = departures.used
    is_filter = scheme.filter is not None and scheme.variational is None
    variance = np.zeros(len(used)) if is_filter else static_variance[used]
    if departures.members is not None:
        variance = np.maximum(variance, departures.members.var(axis=1, ddof=1)[used])
    error = reports.error.astype(float)
    for variable in np.unique(reports.variable[used]):
        is_of_variable = reports.variable[used] == variable
        rows = used[is_of_variable]
        subject = f"reports of '{scheme.observables.names[variable]}'"
        error[rows] = floored_errors(error[rows], variance[is_of_variable].astype(float), subject)
        if scheme.observables.has_secant[variable]:
            error[rows] = _within_reach_of_secant(error[rows], variance[is_of_variable], subject)
    has_variance = variance > 0
    least_error = np.min(error[used][has_variance] / np.sqrt(variance[has_variance]), initial=np.inf)
    return replace(departures, observations=replace(reports, error=error), least_error=float(least_error))
