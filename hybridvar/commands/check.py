"""Adjoint, gradient and impulse tests on the user's own set-up."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jax.tree_util import Partial

from hybridvar.arrays import Array
from hybridvar.assimilation.analysis import assimilate
from hybridvar.assimilation.departures import Forecast, departures_of
from hybridvar.assimilation.incremental import Problem
from hybridvar.assimilation.scheme import Scheme
from hybridvar.commands.common.forecasts import forecast_of
from hybridvar.commands.common.inputs import Fields, Inputs, Table
from hybridvar.commands.common.output import Output, command, output_folder
from hybridvar.commands.common.reading import read_date
from hybridvar.commands.common.shown import Shown
from hybridvar.commands.fitting.auto import fit_auto
from hybridvar.config import Config, Source, dump
from hybridvar.covariance.modulated import Interpolated
from hybridvar.diagnostics import checks
from hybridvar.diagnostics.conformance import conformance
from hybridvar.factories.models import build_model
from hybridvar.factories.scheme import scheme_for
from hybridvar.filters.base import CycleContext
from hybridvar.filters.steps import HostMixing
from hybridvar.geometry import Space
from hybridvar.observations import Observations, QualityControl
from hybridvar.observations.networks import scattered
from hybridvar.variational import value_and_gradient


@dataclass(frozen=True)
class CheckResult(Shown):
    table: pd.DataFrame  # name, error, tolerance and passed, for each test
    passed: bool
    summary: dict[str, Any]
    folder: Path | None


def _run(config: Config, scheme: Scheme, forecast: Forecast, candidates: list[Observations]) -> list[checks.Check]:
    space, rng = scheme.space, np.random.default_rng(0)
    for candidate in candidates:
        if len((departures := departures_of(scheme, forecast, candidate)).used):
            break
    operator = departures.operator[departures.used].at_one_time(space)
    covariance = scheme.covariance(forecast.perturbations, forecast.shifted)
    found = [checks.operator_adjoint(space, operator, rng)]
    for name, part in zip(covariance.names, covariance.parts, strict=True):
        found += [
            checks.adjoint(f"{name} covariance: adjoint", Partial(type(part).on_grid, part), part.size, rng),
            checks.points_equal_grid(f"{name} covariance: at points and on the grid", space, part, operator, rng),
        ]
        if name == "static":
            names = [name for name in config.static.variables if name in space.names]
            expected = np.broadcast_to(scheme.static_variance[:, None, None], space.shape)
        else:
            assert forecast.perturbations is not None and scheme.localization is not None
            transformed = scheme.localization.winds != "components"
            names = [n for n in space.names if not (transformed and n in space.components)]
            expected = scheme.localization.variance(forecast.pooled)
        own = (space.of_members, part.covariance) if isinstance(part, Interpolated) else (space, part)
        found += [checks.impulse(f"{name} covariance: variance of {n}", *own, n, expected) for n in names]
    for each in departures_of(replace(scheme, checks=QualityControl()), forecast, candidates[-1]).observer.parts:
        found += checks.derived_quantity(each, forecast.whole.background, rng)
    problem = Problem(scheme, forecast.whole, departures)
    cost = replace(problem.linearised(problem.background), huber=None)
    found.append(checks.gradient("cost function: gradient", cost, rng))
    if config.traits.time == "adjoint" or problem.observer.parts:
        # The gradient that the inner loop starts from, against J with the nonlinear model and operators.
        gradient = np.asarray(value_and_gradient(replace(cost, huber=problem.huber), problem.background.control)[1])
        direction, origin = gradient / np.linalg.norm(gradient), problem.background.control

        def value(control: Array) -> float:
            return problem.value(problem.guess(control))

        found.append(checks.taylor("cost function", value, origin, direction, gradient @ direction))
    return found


def _of_the_filter(config: Config, space: Space, forecast: Forecast, observations: Observations) -> list[checks.Check]:
    """The user's own filter and steps must keep the members centred on the analysis."""
    if not any(section is config.perturbations for section, _ in config.own_code()):
        return []
    scheme = scheme_for(config, space, forecast)
    steps = tuple(step for step in scheme.steps if not isinstance(step, HostMixing))  # which needs a host
    free = np.full(space.shape[0], np.inf)
    scheme = replace(scheme, steps=steps, bounds=(-free, free), checks=QualityControl())
    if (analysis := assimilate(scheme, forecast, observations, CycleContext())).members is None:
        return []
    perturbations = analysis.members - space.centre_of_members(analysis.state)
    error = checks.relative(perturbations.mean(axis=0), perturbations)
    return [checks.Check("new perturbations: mean of zero", error, 1e-8)]


def _variational(config: Config) -> Config:
    """A filter's covariance is the ensemble's, and a Kalman filter's starts as the static one."""
    config = config.model_copy(update={"solver": config.solver.model_copy(update={"precision": "double"})})
    if config.traits.covariance == "kalman":
        return config.model_copy(update={"method": "fgat" if config.is_perturbed else "4dvar"})
    if config.traits.is_variational:
        return config
    localization = config.localization if config.method in ("letkf", "enkf") else None
    hybrid = config.hybrid.model_copy(update={"static_weight": 0, "ensemble_weight": 1, "time_shift": None})
    return config.model_copy(update={"method": "4denvar", "hybrid": hybrid, "localization": localization or "none"})


def check(
    config: Source,
    *,
    ensemble: Fields | Sequence[Fields] | None = None,
    background: Fields | None = None,
    observations: Table | Sequence[Table] | None = None,
    settings: Iterable[str] = (),
    output: Output = None,
    overwrite: bool = False,
    report: bool = True,
) -> CheckResult:
    """Test the covariances, the observation operator and the cost function that this configuration builds."""
    with command() as record:
        inputs = Inputs.gather(config, settings, ensemble=ensemble, background=background, observations=observations)
        folder = None if output is None else output_folder(inputs, output, overwrite)
        date = None if inputs.config.model else read_date(inputs)
        if date and inputs.config.has_auto:
            inputs = replace(inputs, config=fit_auto(inputs.config, [date])[0])
        keys = _variational(inputs.config)
        layout, forecast = (date.layout, date.forecast) if date else forecast_of(inputs, [])
        scheme = scheme_for(keys, layout.space, forecast)
        # Without usable observations of the user's own, random ones exercise the operators.
        candidates = [date.observations(keys.observations)] if date else []
        candidates.append(scattered(scheme.observables, forecast.whole.background))
        found = _run(keys, scheme, forecast, candidates)
        if forecast.perturbations is not None:
            found += _of_the_filter(inputs.config, layout.space, forecast, candidates[-1])
        if keys.model:
            found += conformance(build_model(keys.model), np.random.default_rng(0))
        rows = [vars(each) | {"passed": each.passed} for each in found]
        passed = all(row["passed"] for row in rows)
        summary = record.summary("check", inputs.config.method, 0.0, {"checks": rows, "passed": passed})
        if folder is not None:
            from hybridvar.report.page import page

            text = page("Checks", summary, [], dump(inputs.config)) if report else None
            record.publish(folder, inputs.config, summary, {"report.html": text})
        return CheckResult(pd.DataFrame(rows), passed, summary, folder)
