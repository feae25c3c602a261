"""Compute the increment from one observation, which is one column of the covariance, for several weights."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hybridvar.arrays import Array
from hybridvar.assimilation.forecast import Forecast
from hybridvar.assimilation.scheme import Scheme
from hybridvar.commands.auto.fit import fit_auto
from hybridvar.commands.reading.date import read_date
from hybridvar.commands.reading.forecasts import forecast_of
from hybridvar.commands.reading.inputs import Fields, Inputs
from hybridvar.commands.reading.single_report import further_columns, place_report, position_columns
from hybridvar.commands.results.output import Files, Output, Record, command, output_folder
from hybridvar.commands.results.shown import Plottable
from hybridvar.config import Config, Source, dump, variant
from hybridvar.config.values import number
from hybridvar.errors import InputError, concerning, warn
from hybridvar.factories.scheme import scheme_for
from hybridvar.geometry import Space
from hybridvar.io.fields.layout import Layout
from hybridvar.observations import Observations, Operator
from hybridvar.observations.errors import ObservationError
from hybridvar.variational import minimise
from hybridvar.variational.inverse import adjoint
from hybridvar.variational.problem import LinearProblem

Weights = str | Sequence[float | str] | None


@dataclass(frozen=True)
class SingleObsResult(Plottable):
    """A SingleObsResult holds the increment from one observation, and its size there, for each static weight."""

    increment: xr.Dataset  # with a leading static_weight dimension
    table: pd.DataFrame  # for each weight: both errors, the gain, and the expected and obtained increment
    summary: dict[str, Any]
    folder: Path | None


def _static_weights(weights: str | Sequence[float | str]) -> list[float]:
    """Read static weights from numbers or from text such as "1,1/2". They must be distinct, and from 0 to 1."""
    with concerning("weights"):
        entries = weights.split(",") if isinstance(weights, str) else np.atleast_1d(weights)
        values = [number(entry) for entry in entries]
        if not values or not all(0 <= value <= 1 for value in values) or len(set(values)) < len(values):
            raise InputError("give distinct static weights, 1/β_3D, from 0 to 1, as in 1,1/2,1/11.")
    return values


def _variants(config: Config, weights: Weights) -> list[Config]:
    """Return the configuration as a hybrid at each static weight or, without `weights`, as it is."""
    if not config.traits.is_variational:
        raise InputError("a single-observation test shows a covariance, so it needs method hybrid or 3dvar.")
    if config.traits.time != "ignored":
        warn(f"The observation is at the time of the analysis, so the window of {config.method} plays no part.")
    if weights is None:
        return [config]
    values = _static_weights(weights)
    if config.hybrid.ensemble_weight is not None:
        warn("hybrid.ensemble_weight is ignored: each of the weights given is paired with 1 less itself.")
    if config.hybrid.function:
        warn("hybrid.function is ignored: the weights that are given take its place.")
    unweighted = config.hybrid.model_copy(update={"ensemble_weight": None, "function": None})
    hybrids = [unweighted.model_copy(update={"static_weight": value}) for value in values]
    return [config.model_copy(update={"method": "hybrid", "hybrid": hybrid}) for hybrid in hybrids]


def _transformed(
    space: Space, observation: Observations, modelled: Array, innovation: float, error: float
) -> tuple[float, float]:
    """Return the innovation and the error of the observation as they are analysed. `modelled` is H(x_b)."""
    index = observation.variable[0]
    transform = space.variables[index].transform if index < len(space.variables) else None
    if transform is None:
        return innovation, error
    amount = transform.inverse(modelled) + innovation
    if not transform.admits(amount):
        raise InputError(f"the observation would be {amount[0]:.3g}, which its transform cannot take.")
    return (transform.forward(amount) - modelled)[0], transform.error(amount, np.array([error]))[0]


def _static_weight_at(scheme: Scheme, operator: Operator) -> float:
    """Return the static weight of the fields that the observation reads, averaged by |H| if they differ."""
    root = scheme.mapped and scheme.mapped.static_root
    if root:
        return operator.mean(lambda index: root.at(index) ** 2)[0]
    by_field = scheme.weights.get("static", np.zeros(scheme.space.shape[0]))
    weight_at = scheme.space.by_element(by_field)
    weights = np.unique(weight_at(np.append(operator.elements(), operator.strongest())))
    return weights[0] if len(weights) == 1 else operator.mean(weight_at)[0]


def _respond(
    config: Config, layout: Layout, forecast: Forecast, operator: Operator, innovation: float, error: float
) -> tuple[Array, dict[str, Any]]:
    """Analyse one observation. Return the increment, and a row that sets its size there beside the exact one."""
    scheme = scheme_for(config, layout.space, forecast)
    covariance = scheme.covariance(forecast.perturbations, forecast.shifted)
    problem = LinearProblem(
        layout.space, B=covariance, H=operator, R=ObservationError(np.array([error])), d=np.array([innovation])
    )
    cost = problem.cost
    minimum = minimise(cost, config.solver.tolerance, config.solver.max_iterations)
    increment = np.sum(list(covariance.increments(minimum.control).values()), axis=0)
    impulse = np.eye(len(cost.weight))[0]  # the other rows are padding
    ratio = float(np.sum(adjoint(cost, impulse) ** 2))  # H B Hᵀ / R
    return increment, {
        "static_weight": _static_weight_at(scheme, operator),
        "background_error": error * np.sqrt(ratio),
        "observation_error": error,
        "gain": ratio / (ratio + 1),
        "expected": innovation * ratio / (ratio + 1),
        "obtained": operator(increment)[0],
        "seconds": minimum.seconds,
    }


@dataclass(frozen=True)
class SingleObsTest:
    """A SingleObsTest holds one report and the configurations to try it in, checked before any forecast is made."""

    config: Config
    variants: list[Config]
    row: dict[str, Any]  # as in an observation table
    innovation: float
    columns: dict[str, float | str] = field(default_factory=dict)  # that its operator takes

    @classmethod
    def of(
        cls, config: Config, variable: str, innovation: float, error: float, weights: Weights, **place: Any
    ) -> "SingleObsTest":
        """Check the arguments of `single_obs`, and return their test.

        `place` has those that say where it is, and `columns`.
        """
        if not (np.isfinite(innovation) and 0 < error < np.inf):
            raise InputError("the innovation must be finite, and the error greater than 0.")
        columns = further_columns(place.pop("columns", None))
        row = {"variable": variable, "error": error, **position_columns(place)}
        return cls(config, _variants(config, weights), row, innovation, columns)

    def run(
        self, layout: Layout, forecast: Forecast, record: Record, folder: Path | None, report: bool
    ) -> SingleObsResult:
        """Analyse the observation against this forecast in each variant, and write the results if there is a folder."""
        space = layout.space
        row = {**self.row, "value": 1.0}
        observation, operator, main_variable = place_report(
            self.config, layout, forecast, row, self.columns, self.innovation
        )
        modelled = operator(forecast.background)
        innovation, error = _transformed(space, observation, modelled, self.innovation, self.row["error"])
        responses = [_respond(config, layout, forecast, operator, innovation, error) for config in self.variants]
        increments = space.transforms.change(forecast.background, np.stack([increment for increment, _ in responses]))
        table = pd.DataFrame([row for _, row in responses])
        seconds = table.pop("seconds").sum()
        described = {**self.row, **self.columns, "innovation": self.innovation}
        content = {"observation": described, "single_obs": table.to_dict("records")}
        summary = record.summary("single_obs", self.variants[0].method, seconds, content)
        dataset = layout.increment(increments, ("static_weight",))
        dataset = dataset.assign_coords(static_weight=table["static_weight"].values)
        if folder is not None:
            files: Files = {"increment.nc": dataset}
            if report:
                from hybridvar.report.single_obs import single_obs_page

                files["report.html"] = single_obs_page(
                    space=layout.space,
                    mask=forecast.mask,
                    background=space.transforms.inverse(forecast.background),
                    increments=increments,
                    observation=observation,
                    observed=main_variable,
                    summary=summary,
                    configuration=dump(self.config),
                )
            record.publish(folder, self.config, summary, files)
        return SingleObsResult(dataset, table, summary, folder)


def single_obs(
    config: Source,
    *,
    variable: str,
    innovation: float = 1.0,
    error: float = 1.0,
    lat: float | None = None,
    lon: float | None = None,
    x: float | None = None,
    y: float | None = None,
    pressure: str | None = None,
    height: str | None = None,
    depth: str | None = None,
    columns: Mapping[str, float | str] | None = None,
    weights: str | Sequence[float | str] | None = None,
    ensemble: Fields | Sequence[Fields] | None = None,
    background: Fields | None = None,
    settings: Iterable[str] = (),
    output: Output = None,
    overwrite: bool = False,
    report: bool = True,
) -> SingleObsResult:
    """Return the increment from one observation that is `innovation` above the background, in the variable's units.

    `weights` are static weights to compare, the configuration's by default. No check or bound is applied.
    `columns` are those of a table that the variable's operator takes, such as `{"elevation": 120}`, in SI units.
    """
    with command() as record:
        inputs = Inputs.gather(config, settings, ensemble=ensemble, background=background)
        folder = output_folder(inputs, output, overwrite, suffix="-single-obs")
        if inputs.config.has_auto:
            fitted, _ = fit_auto(inputs.config, [read_date(inputs)])
            overrides = {"hybrid.ensemble_weight": None} if weights else {}
            inputs = replace(inputs, config=variant(fitted, overrides))
        place = {"lat": lat, "lon": lon, "x": x, "y": y, "pressure": pressure, "height": height, "depth": depth}
        test = SingleObsTest.of(inputs.config, variable, innovation, error, weights, columns=columns, **place)
        if not inputs.config.model:  # the weights may make a hybrid of it, which reads the shifted members too
            inputs = replace(inputs, config=inputs.config.model_copy(update={"method": test.variants[0].method}))
        layout, forecast = forecast_of(inputs, [variable])
        return test.run(layout, forecast, record, folder, report)
