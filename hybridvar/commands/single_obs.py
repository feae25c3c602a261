"""The increment from one observation, which is one column of the covariance, for several weights."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hybridvar.arrays import Array
from hybridvar.assimilation.departures import Forecast
from hybridvar.commands.common.forecasts import forecast_of
from hybridvar.commands.common.inputs import Fields, Inputs
from hybridvar.commands.common.output import Files, Output, Record, command, output_folder
from hybridvar.commands.common.reading import read_date
from hybridvar.commands.common.shown import Shown
from hybridvar.commands.fitting.auto import fit_auto
from hybridvar.config import Config, Source, dump, variant
from hybridvar.config.values import metres, number, pascals
from hybridvar.errors import InputError, concerning, suggest, warn
from hybridvar.factories.operators import observables_of
from hybridvar.factories.scheme import scheme_for
from hybridvar.io.fields.atmosphere import Atmosphere
from hybridvar.io.fields.layout import Layout
from hybridvar.io.names import Names
from hybridvar.io.observations.formats.columns import ALTITUDE
from hybridvar.io.observations.locating import to_observations
from hybridvar.io.observations.terrain import read_orography
from hybridvar.io.observations.usage import Usage
from hybridvar.observations import Observations, Operator, Status, observer
from hybridvar.variational import cost_function, minimise
from hybridvar.variational.inverse import adjoint

Weights = str | Sequence[float | str] | None
_COLUMNS, _LEVELS = {"lat": "latitude", "lon": "longitude"}, {"pressure": pascals, "height": metres, "depth": metres}
_ADVICE = {
    Status.INVALID_POSITION: "needs a position: --lat and --lon, or --x and --y in the grid's units",
    Status.INVALID_PRESSURE: 'needs a pressure, as in --pressure "850 hPa", or a --height or --depth on its levels',
    Status.UNKNOWN_VARIABLE: "is of a variable that is analysed only at other heights. Add or leave out --pressure",
    Status.OPERATOR_FAILED: "has an operator that gives no number there",
    Status.OUTSIDE_DOMAIN: "is outside the grid",
    Status.ABOVE_TOP: "is above the variable's top level",
    Status.BELOW_BOTTOM: "is below the variable's lowest level",
    Status.BELOW_GROUND: "is below the ground",
    Status.MASKED: "is at a masked point",
}


@dataclass(frozen=True)
class SingleObsResult(Shown):
    increment: xr.Dataset  # with a leading static_weight dimension
    table: pd.DataFrame  # for each weight: both errors, the gain, and the expected and obtained increment
    summary: dict[str, Any]
    folder: Path | None


def _variants(config: Config, weights: Weights) -> list[Config]:
    """The configuration at each static weight."""
    if not config.traits.is_variational:
        raise InputError("a single-observation test shows a covariance, so it needs method hybrid or 3dvar.")
    if config.traits.time != "ignored":
        warn(f"The observation is at the time of the analysis, so the window of {config.method} plays no part.")
    if weights is None:
        return [config]
    with concerning("weights"):
        values = list(map(number, weights.split(",") if isinstance(weights, str) else np.atleast_1d(weights)))
        if not values or not all(0 <= value <= 1 for value in values) or len(set(values)) < len(values):
            raise InputError("give distinct static weights, 1/β_3D, from 0 to 1, as in 1,1/2,1/11.")
    if config.hybrid.ensemble_weight is not None:
        warn("hybrid.ensemble_weight is ignored: each of the weights given is paired with 1 less itself.")
    hybrids = [config.hybrid.model_copy(update={"static_weight": value, "ensemble_weight": None}) for value in values]
    return [config.model_copy(update={"method": "hybrid", "hybrid": hybrid}) for hybrid in hybrids]


def _place(
    config: Config, layout: Layout, forecast: Forecast, row: dict[str, Any]
) -> tuple[Observations, Operator, str]:
    """With H linearised about the background, and the analysed variable that it is mainly of."""
    space, observables = layout.space, observables_of(config, layout.space)
    names = Names(space, layout.background, observables.variables[len(space.names) :], config.observations.names)
    if not names.knows(row["variable"]):
        advice = suggest(row["variable"], observables.names)
        raise InputError(f"'{row['variable']}' is not an analysed variable, and has no operator. {advice}")
    if config.model:
        atmosphere = Atmosphere(layout.at(None, forecast.background), np.zeros(space.grid.shape))
    else:
        atmosphere = Atmosphere(layout, read_orography(layout, config.input.orography if config.input else None))
    table = pd.DataFrame([row]).rename(columns={"height": ALTITUDE})
    observation = to_observations(table, atmosphere, Usage(derived=names.derived, names=names.own))[0]
    observe, status = observer(observables, observation, forecast.background, forecast.mask)
    operator = observe.linearised(forecast.background)
    if status[0] == Status.USED and not np.isfinite(observe(forecast.background) + operator.weight.sum()):
        status[0] = Status.OPERATOR_FAILED
    if status[0] != Status.USED:
        raise InputError(f"the observation {_ADVICE[Status(status[0])]}.")
    main = observe.parts[0].derived.inputs[0] if observe.parts else space.variables[observation.variable[0]]
    return observation, operator, main.name


def _respond(
    config: Config, layout: Layout, forecast: Forecast, operator: Operator, innovation: float, error: float
) -> tuple[Array, dict[str, Any]]:
    scheme = scheme_for(config, layout.space, forecast)
    covariance = scheme.covariance(forecast.perturbations, forecast.shifted)
    cost = cost_function(layout.space, covariance, operator, np.array([innovation]), np.array([error]))
    minimum = minimise(cost, config.solver.tolerance, config.solver.max_iterations)
    increment = np.sum(list(covariance.increments(minimum.control).values()), axis=0)
    ratio = float(np.sum(adjoint(cost, np.eye(len(cost.weight))[0]) ** 2))  # H B Hᵀ / R
    static = scheme.weights.get("static", np.zeros(layout.space.shape[0]))[operator.fields(layout.space)[0]]
    return increment, {
        "static_weight": static[0] if np.ptp(static) == 0 else np.average(static, weights=np.abs(operator.weight[0])),
        "background_error": error * np.sqrt(ratio),
        "observation_error": error,
        "gain": ratio / (ratio + 1),
        "expected": innovation * ratio / (ratio + 1),
        "obtained": operator(increment)[0],
        "seconds": minimum.seconds,
    }


@dataclass(frozen=True)
class Test:
    """An observation and the configurations to try it in, checked before any forecast is read or run."""

    config: Config
    variants: list[Config]
    row: dict[str, Any]  # as in an observation table
    innovation: float

    @classmethod
    def of(
        cls, config: Config, variable: str, innovation: float, error: float, weights: Weights, **place: Any
    ) -> "Test":
        """`place` has the arguments of `single_obs` that say where it is."""
        if not (np.isfinite(innovation) and 0 < error < np.inf):
            raise InputError("the innovation must be finite, and the error greater than 0.")
        given = {key: own for key, own in place.items() if own not in (None, "")}
        if given.keys() & {"lat", "lon"} and given.keys() & {"x", "y"}:
            raise InputError("give the position as lat and lon or as x and y, not both.")
        if len(given.keys() & _LEVELS) > 1:
            raise InputError("give a pressure or a height or a depth, not both.")
        row = {"variable": variable, "error": error}
        for key, own in given.items():
            with concerning(key):
                row[_COLUMNS.get(key, key)] = _LEVELS[key](own) if key in _LEVELS else own
        return cls(config, _variants(config, weights), row, innovation)

    def run(
        self, layout: Layout, forecast: Forecast, record: Record, folder: Path | None, report: bool
    ) -> SingleObsResult:
        observation, operator, shown = _place(self.config, layout, forecast, {**self.row, "value": 0.0})
        given = layout, forecast, operator, self.innovation, self.row["error"]
        responses = [_respond(each, *given) for each in self.variants]
        increments, table = np.stack([each[0] for each in responses]), pd.DataFrame([each[1] for each in responses])
        seconds = table.pop("seconds").sum()
        content = {"observation": {**self.row, "innovation": self.innovation}, "single_obs": table.to_dict("records")}
        summary = record.summary("single_obs", self.variants[0].method, seconds, content)
        increment = layout.increment(increments, ("static_weight",))
        increment = increment.assign_coords(static_weight=table["static_weight"].values)
        if folder is not None:
            files: Files = {"increment.nc": increment}
            if report:
                from hybridvar.report.single_obs import single_obs_page

                fields = layout.space, forecast.mask, forecast.background, increments
                files["report.html"] = single_obs_page(*fields, observation, shown, summary, dump(self.config))
            record.publish(folder, self.config, summary, files)
        return SingleObsResult(increment, table, summary, folder)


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
    weights: str | Sequence[float | str] | None = None,
    ensemble: Fields | Sequence[Fields] | None = None,
    background: Fields | None = None,
    settings: Iterable[str] = (),
    output: Output = None,
    overwrite: bool = False,
    report: bool = True,
) -> SingleObsResult:
    """The increment from one observation that is `innovation` above the background, in the variable's units.

    `weights` are static weights to compare, the configuration's by default. No check or bound is applied.
    """
    with command() as record:
        inputs = Inputs.gather(config, settings, ensemble=ensemble, background=background)
        folder = output_folder(inputs, output, overwrite, suffix="-single-obs")
        if inputs.config.has_auto:
            fitted = fit_auto(inputs.config, [read_date(inputs)])[0]
            inputs = replace(inputs, config=variant(fitted, {"hybrid.ensemble_weight": None} if weights else {}))
        place = {"lat": lat, "lon": lon, "x": x, "y": y, "pressure": pressure, "height": height, "depth": depth}
        test = Test.of(inputs.config, variable, innovation, error, weights, **place)
        if not inputs.config.model:  # the weights may make a hybrid of it, which reads the shifted members too
            inputs = replace(inputs, config=inputs.config.model_copy(update={"method": test.variants[0].method}))
        return test.run(*forecast_of(inputs, [variable]), record, folder, report)
