"""Run adjoint, gradient and impulse tests on the user's own set-up."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jax.tree_util import Partial

from hybridvar.arrays import Array
from hybridvar.assimilation.checks.base import QualityControl
from hybridvar.assimilation.departures import Departures, departures_of
from hybridvar.assimilation.forecast import Forecast
from hybridvar.assimilation.in_memory import assimilate
from hybridvar.assimilation.incremental import Problem
from hybridvar.assimilation.scheme import Scheme
from hybridvar.commands.auto.fit import fit_auto
from hybridvar.commands.reading.date import Date, read_date
from hybridvar.commands.reading.forecasts import forecast_of
from hybridvar.commands.reading.inputs import Fields, Inputs, Table
from hybridvar.commands.reading.sampled import with_transforms_of
from hybridvar.commands.results.output import Output, command, output_folder
from hybridvar.commands.results.shown import Shown
from hybridvar.commands.running.program_model import with_program
from hybridvar.commands.study import configs_of_runs
from hybridvar.config import Config, Source, dump
from hybridvar.covariance.interpolated import Interpolated
from hybridvar.covariance.scaled import Scaled
from hybridvar.diagnostics import self_tests
from hybridvar.diagnostics.conformance import conformance
from hybridvar.errors import warn
from hybridvar.factories.models import build_model
from hybridvar.factories.networks import networks_of
from hybridvar.factories.scheme import scheme_for
from hybridvar.filters.base import CycleContext
from hybridvar.filters.steps import HostMixing
from hybridvar.geometry import Space
from hybridvar.geometry.amounts import with_transforms
from hybridvar.observations import Observations, Operator
from hybridvar.observations.synthetic import noise_and_exact, scattered
from hybridvar.variational import value_and_gradient

_CENTRING_TOLERANCE = 1e-8  # of the new perturbations' mean, relative to their size


@dataclass(frozen=True)
class CheckResult(Shown):
    """A CheckResult holds the outcome of each test, and whether all of them passed."""

    table: pd.DataFrame  # name, error, tolerance and passed, for each test
    passed: bool
    summary: dict[str, Any]
    folder: Path | None


def _first_usable(scheme: Scheme, forecast: Forecast, candidates: list[Observations]) -> Departures:
    """Return the departures of the first set of reports of which some are used, or else those of the last."""
    for reports in candidates:
        departures = departures_of(scheme, forecast, reports)
        if len(departures.used):
            break
    return departures


def _expected_variance(config: Config, scheme: Scheme, forecast: Forecast, part: str) -> tuple[list[str], Array]:
    """Return the variables whose variance is known in the "static" or "ensemble" `part`, and that variance."""
    space = scheme.space
    if part == "static":
        names = [name for name in config.static.variables if name in space.names]
        return names, scheme.static_variance_on_grid()
    assert forecast.perturbations is not None and scheme.localization is not None
    transformed = space.components if scheme.localization.winds != "components" else ()
    names = [name for name in space.names if name not in transformed]
    variance = scheme.localization.variance(forecast.pooled)
    if scheme.ensemble_root and not space.coarse:
        variance = variance * scheme.ensemble_root.on_grid() ** 2
    return names, variance


def _covariance_checks(
    config: Config, scheme: Scheme, forecast: Forecast, operator: Operator, rng: np.random.Generator
) -> list[self_tests.SelfTest]:
    """Test each covariance in J: its adjoint, its values at the operator's points, and its variances."""
    space = scheme.space
    hybrid = scheme.covariance(forecast.perturbations, forecast.shifted)
    results = []
    for part, covariance in zip(hybrid.names, hybrid.parts, strict=True):
        title = f"{part} covariance"
        on_grid = Partial(type(covariance).on_grid, covariance)
        results.append(self_tests.adjoint_test(f"{title}: adjoint", on_grid, covariance.size, rng))
        results.append(
            self_tests.points_equal_grid(f"{title}: at points and on the grid", space, covariance, operator, rng)
        )
        names, expected = _expected_variance(config, scheme, forecast, part)
        native_space = space
        if part == "ensemble" and space.coarse and isinstance(covariance, Scaled):  # its map is on the finer grid
            covariance = covariance.covariance
        if isinstance(covariance, Interpolated):  # a coarser ensemble's variance is known on its own grid
            native_space = space.of_members
            covariance = covariance.covariance
        for name in names:
            results.append(self_tests.impulse(f"{title}: variance of {name}", native_space, covariance, name, expected))
    return results


def _nonlinear_operator_checks(
    scheme: Scheme, forecast: Forecast, candidates: list[Observations], rng: np.random.Generator
) -> list[self_tests.SelfTest]:
    """Test the tangent and the adjoint of each nonlinear operator, without rejecting any report.

    The last set of reports serves for all, except those that take columns of a table, which need the first set.
    """
    unchecked = replace(scheme, checks=QualityControl())
    parts = list(departures_of(unchecked, forecast, candidates[-1]).observer.parts)
    if candidates[0].metadata is not None:
        departures = departures_of(unchecked, forecast, candidates[0])
        reached = np.flatnonzero(np.isfinite(departures.innovation))
        parts += [part for part in departures.observer[reached].parts if part.derived.table_columns]
    tested = {part.derived.name for part in parts}
    for operator in scheme.observables.derived:
        if operator.table_columns and not operator.quantity and operator.name not in tested:
            columns = ", ".join(operator.table_columns)
            warn(
                f"The operator '{operator.name}' is not tested: that takes usable reports, with the columns {columns}."
            )
    results = []
    for part in parts:
        results += self_tests.derived_quantity(part, forecast.whole.background, rng)
    return results


def _cost_checks(config: Config, problem: Problem, rng: np.random.Generator) -> list[self_tests.SelfTest]:
    """Test the gradient of the linearised J, and also that of the full J if it has a model or nonlinear operators."""
    cost = replace(problem.linearised(problem.background).cost, huber=None)
    results = [self_tests.gradient("cost function: gradient", cost, rng)]
    if config.traits.time == "adjoint" or problem.observer.parts:
        # The gradient that the inner loop starts from, against J with the nonlinear model and operators.
        origin = problem.background.control
        gradient = np.asarray(value_and_gradient(replace(cost, huber=problem.huber), origin)[1])
        direction = gradient / np.linalg.norm(gradient)

        def full_cost(control: Array) -> float:
            return problem.value(problem.guess(control))

        results.append(self_tests.taylor("cost function", full_cost, origin, direction, slope=gradient @ direction))
    return results


def _variational_checks(
    config: Config, scheme: Scheme, forecast: Forecast, candidates: list[Observations]
) -> list[self_tests.SelfTest]:
    """Test H, the covariances and J, with the first usable set of reports. The last set exercises every operator."""
    rng = np.random.default_rng(0)
    departures = _first_usable(scheme, forecast, candidates)
    operator = departures.operator[departures.used].at_one_time(scheme.space)
    results = [self_tests.operator_adjoint(scheme.space, operator, rng)]
    results += _covariance_checks(config, scheme, forecast, operator, rng)
    results += _nonlinear_operator_checks(scheme, forecast, candidates, rng)
    results += _cost_checks(config, Problem(scheme, forecast.whole, departures), rng)
    return results


def _users_filter_checks(
    config: Config, space: Space, forecast: Forecast, reports: Observations
) -> list[self_tests.SelfTest]:
    """Test that the user's own filter and steps, if there are any, keep the members centred on the analysis."""
    if not any(section is config.perturbations for section, _ in config.user_functions()):
        return []
    scheme = scheme_for(config, with_transforms(space, {}), forecast)  # so that its members stay transformed
    steps = tuple(step for step in scheme.steps if not isinstance(step, HostMixing))  # which needs a host
    unbounded = np.full(space.shape[0], np.inf)
    scheme = replace(scheme, steps=steps, bounds=(-unbounded, unbounded), saturation=(), checks=QualityControl())
    analysis = assimilate(scheme, forecast, reports, CycleContext())
    if analysis.members is None:
        return []
    perturbations = analysis.members - space.centre_of_members(analysis.state)
    error = self_tests.relative(perturbations.mean(axis=0), perturbations)
    return [self_tests.SelfTest("new perturbations: mean of zero", error, _CENTRING_TOLERANCE)]


def _as_variational(config: Config) -> Config:
    """Return a variational configuration, in double precision, that has the covariance of this one's method.

    A filter's covariance is the ensemble's, and a Kalman filter's starts as the static one.
    """
    solver = config.solver.model_copy(update={"precision": "double"})
    config = config.model_copy(update={"solver": solver})
    if config.traits.covariance == "kalman":
        return config.model_copy(update={"method": "fgat" if config.is_perturbed else "4dvar"})
    if config.traits.is_variational:
        return config
    localization = config.localization if config.method in ("letkf", "getkf", "enkf") else None
    hybrid = config.hybrid.model_copy(update={"static_weight": 0, "ensemble_weight": 1, "time_shift": None})
    return config.model_copy(update={"method": "4denvar", "hybrid": hybrid, "localization": localization or "none"})


def _with_columns(config: Config, scheme: Scheme, forecast: Forecast) -> list[Observations]:
    """Return the reports of those of a twin's networks that have columns, close to the forecast, if there are any."""
    if not config.observations.networks:
        return []
    assert config.model is not None
    networks = networks_of(config.observations, scheme.observables, window=build_model(config.model).seconds)
    networks = [network for network in networks if network.column_names]
    if not networks:
        return []
    noise, exact = noise_and_exact(networks, scheme.observables, forecast.whole.background)
    return [replace(noise, value=exact + noise.value)]


def _all_checks(inputs: Inputs, date: Date | None) -> list[self_tests.SelfTest]:
    """Run every test that applies: on the `date` that was read from files or, without one, on a model's forecast."""
    variational = _as_variational(inputs.config)
    if date:
        layout = date.layout
        forecast = date.forecast
    else:
        layout, forecast = forecast_of(inputs, [])
    scheme = scheme_for(variational, layout.space, forecast)
    candidates = [date.observations(variational.observations)] if date else _with_columns(variational, scheme, forecast)
    # Without usable observations of the user's own, random ones exercise the operators.
    random_reports = scattered(scheme.observables, forecast.whole.background)
    results = _variational_checks(variational, scheme, forecast, [*candidates, random_reports])
    if forecast.perturbations is not None:
        results += _users_filter_checks(inputs.config, layout.space, forecast, random_reports)
    if variational.model:
        results += conformance(build_model(variational.model), np.random.default_rng(0))
    return results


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
        if inputs.config.study:
            configs_of_runs(inputs.config, Path())  # which refuses a faulty key in any of them
        inputs = replace(inputs, config=with_program(inputs.config))
        date = None if inputs.config.model else read_date(inputs)
        if date and inputs.config.has_auto:
            fitted, _ = fit_auto(inputs.config, [date])
            inputs = replace(inputs, config=fitted)
            date = with_transforms_of(fitted, date)
        rows = [vars(result) | {"passed": result.passed} for result in _all_checks(inputs, date)]
        passed = all(row["passed"] for row in rows)
        summary = record.summary("check", inputs.config.method, 0.0, {"checks": rows, "passed": passed})
        if folder is not None:
            from hybridvar.report.page import page

            text = page("Checks", summary, [], dump(inputs.config)) if report else None
            record.publish(folder, inputs.config, summary, {"report.html": text})
        return CheckResult(pd.DataFrame(rows), passed, summary, folder)
