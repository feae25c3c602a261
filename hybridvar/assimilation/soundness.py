"""Judge whether an analysis is sound. Each doubt names the variable, the likely cause and what to do."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import chdtri

from hybridvar.arrays import Array, Fields, rms
from hybridvar.assimilation.analysis import Analysis
from hybridvar.assimilation.scheme import Scheme
from hybridvar.geometry import Variable
from hybridvar.observations import Status
from hybridvar.observations.batch import REJECTED
from hybridvar.observations.coverage import Coverage, coverage_of
from hybridvar.observations.plausibility import (
    are_too_many,
    in_another_unit,
    informative,
    physical_range,
    scale_mismatch,
    usual_error,
)

_ENOUGH = 10  # reports of a variable, for their statistics to be judged
_MANY = 0.2  # the share of a variable's reports that may be rejected
_FAR_OFF = 5  # standard deviations of the innovation
_LARGEST = 8  # the fewest reports that count as the large ones
_MOST_OFFSET = 5  # the most usual errors by which the innovations may be offset
_MOST_SCATTER = 8  # and by which they may be scattered
_LARGE_INCREMENT = 0.5  # of the RMS innovation
_CONSISTENT = 1 / 3, 2.5  # 2J/p varies this much with the weather, however many reports there are
_CHANCE = 1e-3  # that 2J/p of a sound analysis lies outside its interval
_OUTLIER = 3  # errors from the analysis, beyond which Huber's norm takes a report for an outlier


@dataclass(frozen=True)
class Evidence:
    """The Evidence is an analysis with all that it is judged by."""

    scheme: Scheme
    analysis: Analysis
    state: Fields
    increment: Fields
    mask: Array | None = None

    @cached_property
    def coverage(self) -> Coverage:
        """Return the part of the grid that is far from every report that was used."""
        departures = self.analysis.departures
        used = departures.observations[departures.used]
        return coverage_of(self.scheme.space.grid, used.y, used.x)

    @cached_property
    def weighted_residual(self) -> Array:
        """Return R⁻¹ (y − H x_a) at the reports that were used, and 0 at the others."""
        analysis = self.analysis.as_analysed
        used = analysis.departures.used
        weighted = np.zeros(len(analysis.residual))
        residual = analysis.residual[used] if analysis.misfit is None else analysis.misfit
        weighted[used] = analysis.departures.error.weigh(residual)
        return weighted

    def unmasked(self, fields: Fields, field: int) -> Array:
        """Return one field as a flat array, with NaN where it is masked."""
        values = np.ravel(fields[field])
        return values if self.mask is None else np.where(self.mask[field].ravel(), np.nan, values)


@dataclass(frozen=True)
class _VariableReports:
    """_VariableReports are the reports of one variable that were offered to the analysis and reached its checks."""

    variable: Variable
    observed: Array
    innovation: Array
    analysed_innovation: Array  # as J has it, and so transformed if the variable is, like the next three
    weighted_residual: Array  # R⁻¹ (y − H x_a), of those that were used
    error: Array
    size: Array  # of the innovation, in standard deviations
    status: Array
    exceeds_limit: Array  # whether it gives a lower limit that the background passes, and so has no departure
    has_huber_norm: bool

    @property
    def modelled(self) -> Array:
        """Return the background at each report."""
        return self.observed - self.innovation

    @property
    def rejected(self) -> Array:
        """Return which reports a check has rejected for their value."""
        return np.isin(self.status, REJECTED)

    @property
    def first_cost(self) -> float:
        """Return twice the J_o of these reports at the background, as if their errors were independent."""
        return np.sum((self.analysed_innovation / self.error)[self.status == Status.USED] ** 2)


def _reports_of(evidence: Evidence, number: int) -> _VariableReports:
    """Gather the reports of the observable with this number."""
    scheme = evidence.scheme
    departures = evidence.analysis.departures
    analysed = evidence.analysis.as_analysed.departures
    checked = np.isin(departures.status, [Status.USED, Status.THINNED, Status.AVERAGED, *REJECTED])
    rows = checked & (departures.observations.variable == number) & ~departures.observations.withheld
    return _VariableReports(
        variable=scheme.observables.variables[number],
        observed=departures.observations.value[rows],
        innovation=departures.innovation[rows],
        analysed_innovation=analysed.innovation[rows],
        weighted_residual=evidence.weighted_residual[rows],
        error=analysed.observations.error[rows],
        size=np.abs(analysed.innovation[rows]) / np.hypot(analysed.background_error, analysed.observations.error)[rows],
        status=departures.status[rows],
        exceeds_limit=analysed.observations.exceeds_limit[rows],
        has_huber_norm=bool(scheme.variational and scheme.variational.huber),
    )


def _amount(value: float, variable: Variable) -> str:
    """Write a value with the variable's units."""
    return f"{value:.3g}" if variable.units in ("", "1") else f"{value:.3g} {variable.units}"


def _wrong_unit(reports: _VariableReports) -> str | None:
    """Doubt reports that are absurdly far from the background, or that nearly all lie far from it."""
    name = reports.variable.name
    count = len(reports.observed)
    absurd = np.sum(in_another_unit(reports.variable, reports.observed, reports.modelled) & (reports.size > 1))
    far = np.sum(reports.size > _FAR_OFF)
    advice = "Check their units (Celsius read as kelvin would do this), and give them in a 'units' column."
    if far >= max(3, 0.8 * count):
        return f"Nearly all observations of '{name}' are far from the background. {advice}"
    if are_too_many(int(absurd), count):
        return f"{absurd} of {count} observations of '{name}' are too far from the background to be its error. {advice}"
    factor = scale_mismatch(reports.observed, reports.modelled)
    if factor is not None:
        return (
            f"The observations of '{name}' are about {factor:.2g} times the size of the background. Check that both "
            "have the same units, time and period."
        )
    return None


def _wrong_time_or_level(reports: _VariableReports) -> str | None:
    """Doubt innovations that are offset or scattered far more than a short forecast's, whatever σ was assumed."""
    usual = usual_error(reports.variable)
    if usual is None or len(reports.innovation) < _ENOUGH:
        return None
    offset = np.median(reports.innovation)
    scatter = 1.48 * np.median(np.abs(reports.innovation - offset))  # a robust standard deviation
    if abs(offset) <= _MOST_OFFSET * usual and scatter <= _MOST_SCATTER * usual:
        return None
    return (
        f"The observations of '{reports.variable.name}' differ from the background by {offset:+.3g} ± "
        f"{_amount(scatter, reports.variable)}, far more than a short forecast errs. Check that the fields and the "
        "reports are of the same time and level, and that the stations' heights are given."
    )


def _many_rejected(reports: _VariableReports) -> str | None:
    """Doubt checks that reject a large share of the reports."""
    rejected = reports.rejected.sum()
    count = len(reports.status)
    if rejected < max(_ENOUGH / 2, _MANY * count):
        return None
    return (
        f"The checks rejected {rejected} of {count} observations of '{reports.variable.name}'. Either their unit or "
        "time is wrong, or the assumed errors are too small. Look at them in feedback.nc, and if they are right, raise "
        "the σ or observations.errors."
    )


def _largest_rejected(reports: _VariableReports) -> str | None:
    """Doubt checks that reject most of the largest tenth of the values, as they do with a shower."""
    above_the_least = np.flatnonzero(reports.observed > reports.observed.min(initial=np.inf))
    count = max(_LARGEST, len(above_the_least) // 10)
    largest = above_the_least[np.argsort(reports.observed[above_the_least])][-count:]
    rejected = reports.rejected[largest].sum()
    if rejected <= count / 2:
        return None
    return (
        f"The checks rejected {rejected} of the {len(largest)} largest observations of '{reports.variable.name}', so "
        "the analysis lacks its extremes. They may be real, as heavy rain is. If so, raise "
        "observations.quality_control.threshold, or turn the check off."
    )


def _consistent_interval(count: int) -> tuple[float, float]:
    """Return the values between which 2J/p lies for this many reports, but for a small chance, if B and R are right."""
    return chdtri(count, 1 - _CHANCE / 2) / count, chdtri(count, _CHANCE / 2) / count


def _inconsistent(reports: _VariableReports) -> str | None:
    """Doubt assumed errors that do not suit the departures. A variable's part of 2J is dᵀR⁻¹(y − Hx_a)."""
    counted = (reports.status == Status.USED) & informative(reports.observed, reports.modelled)
    counted &= ~reports.exceeds_limit
    if reports.has_huber_norm:
        counted &= np.abs(reports.weighted_residual) * reports.error < _OUTLIER
    count = int(counted.sum())
    if count < _ENOUGH:
        return None
    ratio = np.mean((reports.analysed_innovation * reports.weighted_residual)[counted])
    lowest, highest = _consistent_interval(count)
    if not (ratio < min(lowest, _CONSISTENT[0]) or ratio > max(highest, _CONSISTENT[1])):
        return None
    finding = f"2J/p is {ratio:.2g} for the {count} observations of '{reports.variable.name}', where 1 is right"
    if ratio < 0:
        return f"{finding}. The analysis overshoots them: other reports pull it further, or it has not converged."
    return (
        f"{finding}, so the assumed errors are too {'small' if ratio > 1 else 'large'}. Fit the σ and "
        "observations.errors with static: auto or hybridvar tune, and see that an ensemble has the spread of its error."
    )


# From the cause to its symptoms. A variable's reports raise only the first of these doubts that holds.
_CHECKS_OF_REPORTS = _wrong_unit, _wrong_time_or_level, _many_rejected, _largest_rejected, _inconsistent


def _far_increment(evidence: Evidence, reports: _VariableReports) -> str | None:
    """Doubt large increments that no report is near enough to check.

    It goes by their RMS just beyond the network's reach, since any broad covariance leaves a few large values there.
    """
    space = evidence.scheme.space
    name = reports.variable.name
    innovation = reports.innovation[reports.status == Status.USED]
    if len(innovation) < _ENOUGH or not len(evidence.coverage.fringe):
        return None
    far = [evidence.unmasked(evidence.increment, field)[evidence.coverage.fringe] for field in space.indices(name)]
    increments = np.ravel(far)[np.isfinite(np.ravel(far))]
    if not len(increments) or rms(increments) <= _LARGE_INCREMENT * rms(innovation):
        return None
    largest = np.abs(increments).max()
    distance = evidence.coverage.distance
    away = f"{distance / 1e3:,.0f} km" if space.grid.units else f"{distance:.0f} grid points"
    return (
        f"'{name}' moves by {_amount(largest, reports.variable)} over {away} from every observation, where nothing "
        "checks it. A covariance reaches too far. Shorten the longest static length, or the localisation."
    )


def _unphysical(evidence: Evidence, variable: Variable) -> str | None:
    """Doubt values that the weather cannot have, where the background had none such."""
    lowest, highest = physical_range(variable)
    if not np.isfinite(lowest):
        return None
    for field in evidence.scheme.space.indices(variable.name):
        analysed = evidence.unmasked(evidence.state, field)
        outside = np.flatnonzero((analysed < lowest) | (analysed > highest))
        if not len(outside):
            continue
        background = analysed[outside] - evidence.unmasked(evidence.increment, field)[outside]
        moved_out = analysed[outside][(background >= lowest) & (background <= highest)]
        if len(moved_out):
            worst = moved_out[np.abs(moved_out - (lowest + highest) / 2).argmax()]
            return (
                f"The analysis of '{variable.name}' reaches {_amount(worst, variable)}, which is not physical. Look "
                "for observations in a wrong unit or with a gross error, and for members that have blown up."
            )
    return None


def _failed_minimisation(evidence: Evidence, reports: Mapping[str, _VariableReports]) -> str | None:
    """Doubt a minimisation that stopped short, and name the variable whose reports made it hardest."""
    minimum = evidence.analysis.minimum
    eased = [f"'{evidence.scheme.observables.names[number]}'" for number in evidence.analysis.departures.eased]
    if eased:
        return (
            f"The minimisation failed with the errors of {' and '.join(eased)}, which are far smaller than the "
            "background's. They were raised to the error_used of feedback.nc, for the sake of the other variables"
            f"{'' if minimum.converged else ', but it failed again'}. Give larger errors, or raise "
            "solver.max_iterations."
        )
    if minimum.converged:
        return None
    hardest = max(reports, key=lambda name: reports[name].first_cost)
    return (
        f"The minimisation stopped after {minimum.iterations} iterations without converging. The observations of "
        f"'{hardest}' pull hardest, so see whether their errors are far too small. If not, raise "
        "solver.max_iterations, outer_loops or tolerance."
    )


def _nothing_usable(evidence: Evidence, reports: Mapping[str, _VariableReports]) -> str | None:
    """Doubt an analysis that was given reports, none of which came as far as the checks."""
    status = evidence.analysis.departures.status
    any_were_checked = any(len(of_variable.status) for of_variable in reports.values())
    if any_were_checked or not len(status) or np.any(status == Status.WITHHELD):
        return None
    names = ", ".join(f"'{name}'" for name in evidence.scheme.space.names)
    commonest = Status(int(np.bincount(status).argmax())).name.lower()
    return (
        f"None of the {len(status)} observations could be used for {names}. Most have the status {commonest}, so check "
        "that their names, times and places are those of the fields."
    )


def _verdicts(evidence: Evidence) -> Iterator[str | None]:
    """Run every check, and yield its doubt or None."""
    observables = evidence.scheme.observables
    reports = {name: _reports_of(evidence, number) for number, name in enumerate(observables.names)}
    yield _failed_minimisation(evidence, reports)
    yield _nothing_usable(evidence, reports)
    for of_variable in reports.values():
        yield next(filter(None, (check(of_variable) for check in _CHECKS_OF_REPORTS)), None)
    for variable in observables.space.variables:
        yield _far_increment(evidence, reports[variable.name])
        yield _unphysical(evidence, variable)


def doubts_about(evidence: Evidence) -> list[str]:
    """Return a sentence for each reason to think that an analysis is wrong. A sound one has none."""
    return [verdict for verdict in _verdicts(evidence) if verdict]
