"""Sum up one analysis in figures, and give the warnings that they call for."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from hybridvar.arrays import Array, Fields, rms
from hybridvar.assimilation.analysis import Analysis
from hybridvar.assimilation.forecast import Forecast
from hybridvar.assimilation.scheme import Scheme
from hybridvar.config import Config
from hybridvar.diagnostics.winds import imbalance, wind_variance_ratio
from hybridvar.errors import warn
from hybridvar.factories.localization import is_empirical
from hybridvar.geometry import Space
from hybridvar.observations import Status

_COLLAPSE = 0.3  # of the forecast spread
_DEGENERATE = 3  # particles


def warn_of_degeneracy(summary: dict[str, Any]) -> None:
    """Warn if the summary shows that a particle filter has nearly all its weight on very few members."""
    size = summary.get("effective_size", np.inf)
    if size < _DEGENERATE:
        warn(
            f"The particle filter is degenerate: its weight is on {size:.2g} members. The number that it needs "
            "grows exponentially with the observations. Use far more, or letkf."
        )


def _cost(config: Config, scheme: Scheme, analysis: Analysis) -> dict[str, Any]:
    """Return J at the start and at the end, and its terms at the end. What a filter does not have is NaN."""
    if scheme.variational:
        terms = analysis.minimum.terms
        final_terms = dict(zip([*scheme.weights, "observations"], terms[-1], strict=True))
        return {"initial": terms[0].sum(), "final": terms[-1].sum(), "static": 0.0, "ensemble": 0.0, **final_terms}
    departures = analysis.departures
    used = departures.used
    before = departures.error.whiten(departures.innovation[used])
    after = departures.error.whiten(analysis.residual[used])
    # At the minimum of a quadratic J, J = ½ dᵀR⁻¹(d − Hδx). The LETKF minimises no single J.
    final = before @ after / 2 if config.method == "etkf" else np.nan
    fit = after @ after / 2
    return {"initial": before @ before / 2, "final": final, "static": 0.0, "ensemble": final - fit, "observations": fit}


def wind_figures(scheme: Scheme, forecast: Forecast, increment: Fields) -> dict[str, float]:
    """Return the increment's imbalance, and what a localisation of transformed winds does to their variance."""
    figures = {}
    ageostrophic = imbalance(scheme.space, increment)
    if np.isfinite(ageostrophic):
        figures["imbalance"] = ageostrophic
    if scheme.localization and forecast.perturbations is not None and scheme.localization.winds != "components":
        figures["wind_variance_ratio"] = wind_variance_ratio(scheme.space, forecast.pooled, scheme.localization)
    return figures


def clipping(scheme: Scheme, analysis: Analysis) -> dict[str, dict[str, float]]:
    """Return, for each variable that met its bounds, the values moved in analysis and members, and the largest move."""
    by_variable = {}
    for name in scheme.space.names:
        fields = scheme.space.fields(name)
        counts = {where: int(count[fields].sum()) for where, (count, _) in analysis.clipped.items()}
        if any(counts.values()):
            largest = max(move[fields].max() for _, move in analysis.clipped.values())
            by_variable[name] = {**counts, "largest": largest}
    return by_variable


def _status_counts(status: Array) -> dict[str, int]:
    """Count the reports of each status that occurs. The used and the withheld ones are always listed."""
    counts = np.bincount(status, minlength=len(Status))
    return {kind.name.lower(): counts[kind] for kind in Status if counts[kind] or kind <= Status.WITHHELD}


def _in_order_of_channels(name: str) -> list[str]:
    """Return a key by which 'amsua 9' sorts before 'amsua 10'."""
    return [word.zfill(8) if word.isdecimal() else word for word in name.split()]


def _moments(before: Array, after: Array) -> dict[str, Any]:
    """Return the count of some reports, and the mean and the RMS of their departures before and after the analysis."""
    return {
        "count": len(before),
        "background": {"mean": before.mean(), "rms": rms(before)},
        "analysis": {"mean": after.mean(), "rms": rms(after)},
    }


def _departure_scores(scheme: Scheme, analysis: Analysis, channels: Array) -> dict[str, dict[str, Any]]:
    """Return the mean and RMS departures of the used and the withheld reports, by variable and by any channel."""
    departures = analysis.departures
    selections = {
        "used": departures.status == Status.USED,
        "withheld": departures.status == Status.WITHHELD,
        "withheld_screened": departures.screening == Status.WITHHELD,
    }
    scores: dict[str, dict[str, Any]] = {}
    for number, variable in enumerate(scheme.observables.variables):
        for selection, is_selected in selections.items():
            rows = (departures.observations.variable == number) & is_selected
            if not rows.any():
                continue
            before = departures.innovation[rows]
            after = departures.scored(analysis.residual)[rows]
            entry = scores.setdefault(selection, {})[variable.name] = _moments(before, after)
            names = channels[rows]
            for name in sorted(set(names) - {""}, key=_in_order_of_channels):
                entry.setdefault("channels", {})[name] = _moments(before[names == name], after[names == name])
    return scores


def _units(scheme: Scheme, departure_scores: dict[str, dict[str, Any]]) -> dict[str, str]:
    """Return the units of the analysed variables, and of any other observable that was scored."""
    units = {variable.name: variable.units for variable in scheme.space.variables}
    for variable in scheme.observables.variables:
        if any(variable.name in by_variable for by_variable in departure_scores.values()):
            units.setdefault(variable.name, variable.units)
    return units


def _quantities(space: Space) -> dict[str, dict[str, str]]:
    """Return the quantity that each variable was taken for, with the evidence, where there is any."""
    identities = {name: space.identity(name) for name in space.names}
    return {
        name: {"quantity": identity.name, "evidence": identity.evidence}
        for name, identity in identities.items()
        if identity.evidence
    }


def _transforms(space: Space) -> dict[str, dict[str, float]]:
    """Return the power of each variable that has a transform, with the offset of a logarithm."""
    entries = {}
    for variable in space.variables:
        if transform := variable.transform:
            offset = {} if transform.power else {"offset": transform.offset or 0.0}
            entries[variable.name] = {"box_cox": transform.power, **offset}
    return entries


def _spreads(scheme: Scheme, totals: Array) -> dict[str, dict[str, float]]:
    """Return each variable's RMS spread in the background and the analysis, where there are members."""
    spreads: dict[str, dict[str, float]] = {}
    for name in scheme.space.names:
        of_variable = totals[scheme.space.fields(name)]
        for stage in "background", "analysis":
            variance_sum = of_variable[stage].sum()
            if np.isfinite(variance_sum):
                spreads.setdefault(stage, {})[name] = np.sqrt(variance_sum / max(of_variable["area"].sum(), 1e-300))
    return spreads


def summary_of(config: Config, scheme: Scheme, totals: Array, analysis: Analysis, channels: Array) -> dict[str, Any]:
    """Return the figures of an analysis, and warn of any that call for it.

    `totals` has a row for each field, and `channels` the name of each report's channel, or ''.
    """
    space = scheme.space
    departure_scores = _departure_scores(scheme, analysis, channels)
    summary: dict[str, Any] = {
        "variables": space.names,
        "units": _units(scheme, departure_scores),
        "quantities": _quantities(space),
        "observations": _status_counts(analysis.departures.status),
        "cost": _cost(config, scheme, analysis.as_analysed),
        "iterations": analysis.minimum.iterations,
        "converged": analysis.minimum.converged,
        "departures": departure_scores,
        "largest_increment": {name: totals["largest"][space.fields(name)].max() for name in space.names},
        "spread": _spreads(scheme, totals),
        "perturbations": scheme.filter.name if scheme.filter and scheme.makes_members else None,
        "inflation": analysis.ensemble.inflation,
        "clipped": clipping(scheme, analysis),
    }
    if space.transforms:
        summary["transform"] = _transforms(space)
    if analysis.ensemble.stride:
        summary["stride"] = analysis.ensemble.stride
    if analysis.ensemble.effective_size is not None:
        summary["effective_size"] = analysis.ensemble.effective_size
    if scheme.taper and is_empirical(config) and totals["background"].any():
        of_alpha = scheme.localization.scales[0].correlation if scheme.localization else None
        length = (of_alpha or scheme.taper.horizontal).simple.length
        summary["localization_length"] = length / (1e3 if space.grid.units else 1)
    _warn(config, scheme, summary, analysis)
    return summary


def _warn_of_immovable(scheme: Scheme, observed: Iterable[str]) -> None:
    """Warn of each of the `observed` variables that has no variance in J."""
    if not scheme.weights:
        return
    freedom = scheme.weights.get("static", 0) * scheme.static_variance + scheme.weights.get("ensemble", 0)
    for name in observed:
        if name in scheme.space.names and not np.any(freedom[scheme.space.fields(name)]):
            warn(
                f"The observations of '{name}' cannot move the analysis: it has no static entry and no ensemble weight."
            )


def _warn_of_collapse(summary: dict[str, Any]) -> None:
    """Warn of each variable whose members have lost most of their spread."""
    try_letkf = "" if summary["perturbations"] in ("letkf", "getkf") else "perturbations.method: letkf, "
    for name, after in summary["spread"].get("analysis", {}).items():
        before = summary["spread"]["background"][name]
        if after < _COLLAPSE * before:
            warn(
                f"The spread of '{name}' collapsed from {before:.3g} to {after:.3g}, probably to less than the error "
                f"of the analysis. Consider {try_letkf}perturbations.inflation or perturbations.relaxation."
            )


def _warn(config: Config, scheme: Scheme, summary: dict[str, Any], analysis: Analysis) -> None:
    """Give every warning that the figures of an analysis call for."""
    filters_given_departures = config.perturbations.departures and not scheme.weights
    if not summary["observations"]["used"] and not filters_given_departures:
        warn("No observation was used, so the analysis equals the background.")
    warn_of_degeneracy(summary)
    _warn_of_immovable(scheme, summary["departures"].get("used", {}))
    for name, moved in summary["clipped"].items():
        warn(
            f"'{name}' was clipped to its bounds at {moved['analysis']} points of the analysis and "
            f"{moved.get('members', 0)} of the members, by at most {moved['largest']:.3g}."
        )
    _warn_of_collapse(summary)
    if analysis.ensemble.at_limit:
        warn(f"Adaptive inflation was held at its limit of {analysis.ensemble.state.factor:g}.")
    if scheme.makes_members and config.perturbations.transform == "one_sided":
        warn("The one-sided transform spreads the members about the analysis, but their mean is not the analysis.")
