"""The figures that sum up one analysis, and the warnings that they call for."""

from typing import Any

import numpy as np

from hybridvar.arrays import Array, rms
from hybridvar.assimilation.analysis import Analysis
from hybridvar.assimilation.departures import Forecast
from hybridvar.assimilation.scheme import Scheme
from hybridvar.config import Config
from hybridvar.diagnostics.winds import imbalance, wind_variance_ratio
from hybridvar.errors import warn
from hybridvar.factories.localization import is_empirical
from hybridvar.observations import Observations, Status

_COLLAPSE = 0.3  # of the forecast spread
_DEGENERATE = 3  # particles


def warn_of_degeneracy(found: dict[str, Any]) -> None:
    if (size := found.get("effective_size", np.inf)) < _DEGENERATE:
        warn(
            f"The particle filter is degenerate: its weight is on {size:.2g} members. The number that it needs "
            "grows exponentially with the observations. Use far more, or letkf."
        )


def _cost(config: Config, scheme: Scheme, observations: Observations, analysis: Analysis) -> dict[str, Any]:
    if scheme.variational:
        terms = analysis.minimum.terms
        last = dict(zip([*scheme.weights, "observations"], terms[-1], strict=True))
        return {"initial": terms[0].sum(), "final": terms[-1].sum(), "static": 0.0, "ensemble": 0.0, **last}
    used = analysis.departures.used
    before, after = (d[used] / observations.error[used] for d in (analysis.departures.innovation, analysis.residual))
    # At the minimum of a quadratic J, J = ½ dᵀR⁻¹(d − Hδx). The LETKF minimises no single J.
    final = before @ after / 2 if config.method == "etkf" else np.nan
    fit = after @ after / 2
    return {"initial": before @ before / 2, "final": final, "static": 0.0, "ensemble": final - fit, "observations": fit}


def of_winds(scheme: Scheme, forecast: Forecast, increment: Array) -> dict[str, float]:
    found = {}
    if np.isfinite(ageostrophic := imbalance(scheme.space, increment)):
        found["imbalance"] = ageostrophic
    if scheme.localization and forecast.perturbations is not None and scheme.localization.winds != "components":
        found["wind_variance_ratio"] = wind_variance_ratio(scheme.space, forecast.pooled, scheme.localization)
    return found


def clipping(scheme: Scheme, analysis: Analysis) -> dict[str, dict[str, float]]:
    """For each variable that met its bounds: the values moved in the analysis and the members, and the largest move."""
    found = {}
    for name in scheme.space.names:
        fields = scheme.space.fields(name)
        counts = {where: int(count[fields].sum()) for where, (count, _) in analysis.clipped.items()}
        if any(counts.values()):
            found[name] = {**counts, "largest": max(move[fields].max() for _, move in analysis.clipped.values())}
    return found


def summary_of(config: Config, scheme: Scheme, totals: Array, analysis: Analysis) -> dict[str, Any]:
    observations = analysis.departures.observations
    space, status, minimum = scheme.space, analysis.departures.status, analysis.minimum
    counts = np.bincount(status, minlength=len(Status))
    found: dict[str, Any] = {
        "variables": space.names,
        "units": {variable.name: variable.units for variable in space.variables},
        "observations": {each.name.lower(): counts[each] for each in Status if counts[each] or each <= Status.WITHHELD},
        "cost": _cost(config, scheme, observations, analysis),
        "iterations": minimum.iterations,
        "converged": minimum.converged,
        "departures": {},
        "largest_increment": {},
        "spread": {},
        "perturbations": scheme.filter.name if scheme.filter and scheme.makes_members else None,
        "inflation": analysis.ensemble.inflation,
        "clipped": clipping(scheme, analysis),
    }
    scored = {
        "used": status == Status.USED,
        "withheld": status == Status.WITHHELD,
        "withheld_screened": analysis.departures.screening == Status.WITHHELD,
    }
    for number, variable in enumerate(scheme.observables.variables):
        name = variable.name
        for kind, chosen in scored.items():
            if (rows := (observations.variable == number) & chosen).any():
                before, after = analysis.departures.innovation[rows], analysis.residual[rows]
                found["units"].setdefault(name, variable.units)
                found["departures"].setdefault(kind, {})[name] = {
                    "count": rows.sum(),
                    "background": {"mean": before.mean(), "rms": rms(before)},
                    "analysis": {"mean": after.mean(), "rms": rms(after)},
                }
    for name in space.names:
        own = totals[space.fields(name)]
        found["largest_increment"][name] = own["largest"].max()
        for when in "background", "analysis":
            if np.isfinite(total := own[when].sum()):
                found["spread"].setdefault(when, {})[name] = np.sqrt(total / max(own["area"].sum(), 1e-300))
    if analysis.ensemble.stride:
        found["stride"] = analysis.ensemble.stride
    if analysis.ensemble.effective_size is not None:
        found["effective_size"] = analysis.ensemble.effective_size
    if scheme.taper and is_empirical(config) and totals["background"].any():
        first = scheme.localization.scales[0].correlation if scheme.localization else None
        length = (first or scheme.taper.horizontal).simple.length
        found["localization_length"] = length / (1e3 if space.grid.units else 1)
    _warn(config, scheme, found, analysis)
    return found


def _warn(config: Config, scheme: Scheme, found: dict[str, Any], analysis: Analysis) -> None:
    if not found["observations"]["used"] and not (config.perturbations.departures and not scheme.weights):
        warn("No observation was used, so the analysis equals the background.")
    warn_of_degeneracy(found)
    for name in (name for name in found["departures"].get("used", {}) if name in scheme.space.names):
        fields = scheme.space.fields(name)
        static = scheme.weights.get("static", 0) * scheme.static_variance
        if scheme.weights and not np.any((static + scheme.weights.get("ensemble", 0))[fields]):
            warn(
                f"The observations of '{name}' cannot move the analysis: it has no static entry and no ensemble weight."
            )
    for name, moved in found["clipped"].items():
        warn(
            f"'{name}' was clipped to its bounds at {moved['analysis']} points of the analysis and "
            f"{moved.get('members', 0)} of the members, by at most {moved['largest']:.3g}."
        )
    for name, after in found["spread"].get("analysis", {}).items():
        if after < _COLLAPSE * (before := found["spread"]["background"][name]):
            local = "" if found["perturbations"] == "letkf" else "perturbations.method: letkf, "
            warn(
                f"The spread of '{name}' collapsed from {before:.3g} to {after:.3g}, probably to less than the error "
                f"of the analysis. Consider {local}perturbations.inflation or perturbations.relaxation."
            )
    if analysis.ensemble.at_limit:
        warn(f"Adaptive inflation was held at its limit of {analysis.ensemble.state.factor:g}.")
    if scheme.makes_members and config.perturbations.transform == "one_sided":
        warn("The one-sided transform spreads the members about the analysis, but their mean is not the analysis.")
