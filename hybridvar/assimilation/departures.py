"""What an analysis starts from, and how far that is from the observations."""

from dataclasses import dataclass, replace

import numpy as np

from hybridvar.arrays import Array
from hybridvar.assimilation.buddies import buddy_check
from hybridvar.assimilation.scheme import Scheme, pooled
from hybridvar.filters.precise import floored_errors
from hybridvar.models.dynamics import Dynamics
from hybridvar.observations import Observations, Observer, Operator, Status, observer, screen
from hybridvar.observations.batch import reject
from hybridvar.observations.bias import Biases
from hybridvar.observations.quality import scoring, standardised
from hybridvar.observations.thinning import averaged, leaders


@dataclass(frozen=True)
class Window:
    """The forecast at several times, stacked along the axis of fields. An observation's `slot` names its time."""

    background: Array  # (times · fields, ny, nx)
    perturbations: Array | None  # (K, times · fields, ny, nx)
    times: int
    slot: int  # at which the analysis and its members are wanted
    dynamics: Dynamics | None = None  # from the first time
    mask: Array | None = None  # stacked likewise, if it is not the same at all times
    shifted: Array | None = None  # as in `Forecast`

    def fields(self, slot: int | None = None) -> slice:
        """Where one time is in the stack; by default the analysis's."""
        count, slot = len(self.background) // self.times, self.slot if slot is None else slot
        return slice(slot * count, (slot + 1) * count)


@dataclass(frozen=True)
class Forecast:
    background: Array  # (fields, ny, nx)
    perturbations: Array | None  # (K, fields, ny, nx): centred, already scaled, and on the ensemble's grid
    mask: Array | None = None
    window: Window | None = None  # without one, every observation counts as valid now
    biases: Biases | None = None  # of the observations, if they are corrected and an earlier analysis has some
    shifted: Array | None = None  # (2K, fields, ny, nx): the perturbations of the times before and after, for α alone

    @property
    def members(self) -> int:
        return 0 if self.perturbations is None else len(self.perturbations)

    @property
    def pooled(self) -> Array:
        """The perturbations that α multiplies."""
        assert self.perturbations is not None
        return pooled(self.perturbations, self.shifted)

    @property
    def whole(self) -> Window:
        return replace(self.window or Window(self.background, self.perturbations, 1, 0), shifted=self.shifted)


@dataclass(frozen=True)
class Departures:
    """The forecast against every observation; NaN for those that cannot be compared with it."""

    observer: Observer  # as the analysis takes it
    operator: Operator  # its linearisation about the background
    status: Array
    innovation: Array
    members: Array | None  # H(x_b + x′) − H(x_b), (p, K)
    observations: Observations  # as they are assimilated: less their biases, and with the value and error of an average
    shift: Array  # what averaging has added to each value
    sharpening: Array  # and its factor on each error
    background_error: Array  # σb: the larger of the static σ and the spread, by which the background check goes
    screening: Array  # like `status`, but a withheld report that a check would reject has that reason
    least_error: float = np.inf  # the smallest error of a report that is used, as a share of the background's σ
    eased: tuple[int, ...] = ()  # the variables whose errors were raised, so that the others could be analysed

    @property
    def exact(self) -> Observer:
        """H itself, without chords."""
        return replace(self.observer, parts=[replace(part, chord=None) for part in self.observer.parts])

    @property
    def used(self) -> Array:
        """The rows that passed every check."""
        return np.flatnonzero(self.status == Status.USED)

    def residual(self, states: Array) -> Array:
        """Observed minus these states, by H itself."""
        return np.where(np.isnan(self.innovation), np.nan, self.observations.value - self.exact(states))

    @property
    def spread(self) -> Array:
        if self.members is None:
            return np.full(len(self.status), np.nan)
        return np.where(np.isnan(self.innovation), np.nan, self.members.std(axis=1, ddof=1))


def less_biases(biases: Biases | None, observations: Observations) -> Observations:
    if not biases or observations.bias_group is None:
        return observations
    return replace(observations, value=observations.value - biases.of(observations))


def departures_of(scheme: Scheme, forecast: Forecast, observations: Observations) -> Departures:
    """d = y − H(x_b), and the status of every observation."""
    whole = forecast.whole
    mask = forecast.mask if whole.mask is None else whole.mask
    observations = less_biases(forecast.biases, observations)
    observe, status = observer(scheme.observables, observations.with_passive(), whole.background, mask)
    observe = observe.along_chords(whole.background, observations.value)
    modelled, operator = observe(whole.background), observe.linearised(whole.background)
    members = whole.perturbations
    members = None if members is None else observe.perturbed(scheme.space, whole.background, members)
    return checked(scheme, observations, observe, operator, status, modelled, members, whole.times > 1)


def checked(
    scheme: Scheme,
    observations: Observations,
    observe: Observer,
    operator: Operator,
    status: Array,
    modelled: Array,
    members: Array | None,
    has_window: bool = False,
) -> Departures:
    """From H(x_b) and the members there. `status` is what H made of the observations with the passive ones."""
    share, static = operator.weight**2, scheme.static_variance_at(operator.index)
    variance = np.sum(share * static, axis=1) / np.fmax(share.sum(axis=1), 1e-9)
    for rows in (part.rows for part in observe.parts):
        variance[rows] = np.sum(np.sqrt(share[rows] * static[rows]), axis=1) ** 2  # as if fully correlated
    if observe.parts:
        total = modelled + variance + (0 if members is None else members.sum(axis=1))
        reject(status, ~np.isfinite(total), Status.OPERATOR_FAILED)
    innovation = np.where(status == Status.USED, observations.value - modelled, np.nan)
    size = standardised(innovation, np.where(observations.error > 0, observations.error, np.nan), variance, members)
    status = np.where(observations.status == Status.USED, status, observations.status)
    status, thinning = screen(scheme.observables, observations, status, size, scheme.checks), scheme.checks.thinning
    shift, sharpening = np.zeros(len(status)), np.ones(len(status))
    sigma = np.sqrt(variance if members is None else np.maximum(variance, members.var(axis=1, ddof=1)))
    found = Departures(observe, operator, status, innovation, members, observations, shift, sharpening, sigma, status)
    found = _with_floored_errors(scheme, found, variance)
    if thinning and thinning.averages:  # an average would hide a gross error from the buddy check
        found = _thinned(scheme, _without_outliers(scheme, found, has_window), has_window)
    else:
        found = _without_outliers(scheme, _thinned(scheme, found, has_window), has_window)
    uncensored = np.where(scoring(observations, innovation), Status.WITHHELD, found.status)
    return replace(found, status=uncensored, screening=found.status)


def _with_floored_errors(scheme: Scheme, departures: Departures, static_variance: Array) -> Departures:
    """Raise the errors that are too small beside the background's σ to compute with, and warn of them."""
    reports = departures.observations
    used = departures.used
    is_filter = scheme.filter is not None and scheme.variational is None
    variance = np.zeros(len(used)) if is_filter else static_variance[used]
    if departures.members is not None:
        variance = np.maximum(variance, departures.members[used].var(axis=1, ddof=1))
    error = reports.error.astype(float)
    for variable in np.unique(reports.variable[used]):
        is_of_variable = reports.variable[used] == variable
        rows = used[is_of_variable]
        subject = f"reports of '{scheme.observables.names[variable]}'"
        error[rows] = floored_errors(error[rows], variance[is_of_variable].astype(float), subject)
    has_variance = variance > 0
    least_error = np.min(error[used][has_variance] / np.sqrt(variance[has_variance]), initial=np.inf)
    return replace(departures, observations=replace(reports, error=error), least_error=float(least_error))


def _among(found: Departures, rows: Array, has_window: bool) -> Observations:
    """Without a window, all of these reports count as of one slot."""
    reports = found.observations[rows]
    return replace(reports, slot=reports.slot * has_window)


def _thinned(scheme: Scheme, found: Departures, has_window: bool) -> Departures:
    if not (thinning := scheme.checks.thinning) or not len(rows := found.used):
        return found
    reports, status = found.observations, found.status.copy()
    leader = leaders(scheme.observables, _among(found, rows, has_window), thinning)
    kept = leader == np.arange(len(rows))
    status[rows[~kept]] = Status.AVERAGED if thinning.averages else Status.THINNED
    if not thinning.averages:
        return replace(found, status=status)
    shift, sharpening, before = found.shift.copy(), found.sharpening.copy(), found.innovation[rows]
    mean, error = averaged(leader, before, reports.error[rows])
    shift[rows[kept]], sharpening[rows[kept]] = (mean - before)[kept], (error / reports.error[rows])[kept]
    reports = replace(reports, value=reports.value + shift, error=reports.error * sharpening)
    innovation = found.innovation + shift
    return replace(
        found, status=status, innovation=innovation, observations=reports, shift=shift, sharpening=sharpening
    )


def _without_outliers(scheme: Scheme, found: Departures, has_window: bool) -> Departures:
    """Make the buddy check. Withheld reports are judged in a second round, so that they have no say in the first."""
    threshold = scheme.checks.buddy
    if not threshold or not len(found.used):
        return found
    status = found.status.copy()
    for judged in Status.USED, Status.WITHHELD:
        if np.any(status == judged):
            rows = np.flatnonzero(np.isin(status, [Status.USED, judged]))
            reports = _among(found, rows, has_window)
            members = None if found.members is None else found.members[rows]
            failed = buddy_check(scheme, reports, found.operator[rows], found.innovation[rows], members, threshold)
            status[rows[failed & (status[rows] == judged)]] = Status.BUDDY_CHECK
    return replace(found, status=status)
