"""One analysis of the user's fields and observations."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr

from hybridvar.assimilation.analysis import Impact, assimilate, field_totals
from hybridvar.assimilation.impact import on_withheld
from hybridvar.assimilation.uncertainty import uncertainty
from hybridvar.commands.common.analysed import AnalysisResult, error_dataset, facts_of, feedback_of, seed_of
from hybridvar.commands.common.grib import grib_files, grib_sources
from hybridvar.commands.common.inputs import Fields, Inputs, Table
from hybridvar.commands.common.output import Output, Record, command, output_folder
from hybridvar.commands.common.reading import read_date
from hybridvar.commands.common.streaming import why_stream
from hybridvar.commands.departures import given_departures
from hybridvar.commands.diagnose import diagnostics
from hybridvar.commands.fitting.auto import fit_auto
from hybridvar.commands.streamed import analyse_streamed
from hybridvar.commands.summaries.analysis import of_winds, summary_of
from hybridvar.commands.summaries.assessment import assessment, sums_of
from hybridvar.config import Config, Source, dump
from hybridvar.diagnostics.scores import rms_by_variable
from hybridvar.errors import InputError
from hybridvar.factories.scheme import build_scheme
from hybridvar.factories.unused import warn_of_no_parallel
from hybridvar.filters.base import CycleContext
from hybridvar.filters.inflation import InflationState
from hybridvar.io.fields.datasets import time_of
from hybridvar.io.store.biases import BIASES, stored_biases
from hybridvar.io.store.checkpoint import LOCAL_INFLATION, stored_inflation
from hybridvar.io.store.results import Content, publish
from hybridvar.limits import require_few_members


def optional_files(config: Config) -> list[str]:
    files = ["analysis.grib", "members.grib"] * config.grib_output + ["window.nc"] * (config.traits.time != "ignored")
    return files + [BIASES] * bool(config.observations.bias) + ["analysis_error.nc"] * config.analysis_error


def analyse_date(
    inputs: Inputs,
    record: Record,
    folder: Path | None,
    report: bool,
    inflation: InflationState,
    cycle: int | None = None,
) -> AnalysisResult:
    """`cycle` is its number, if it is one of a run."""
    if reason := why_stream(inputs):
        return analyse_streamed(inputs, reason, record, folder, report, inflation, cycle)
    keys, sources = inputs.config, grib_sources(inputs)
    if cycle is None:
        warn_of_no_parallel(keys)
    date = read_date(inputs)
    layout, forecast = date.layout, date.forecast
    keys, learned = fit_auto(keys, [date]) if keys.has_auto else (keys, {})
    space = layout.space
    its_mask = space.coarse.mask if space.coarse else forecast.mask  # the ensemble's
    if keys.diagnostics and forecast.perturbations is not None:
        space.of_members.require_plain("diagnostics")
    scheme = build_scheme(keys, layout.space, forecast.perturbations is not None, forecast.mask)
    scheme = scheme.adapted(forecast.perturbations, forecast.shifted)
    reports, correction = date.corrected(keys.observations)

    valid = time_of(layout.background)
    members = 0 if forecast.perturbations is None else len(forecast.perturbations)
    require_few_members(members * bool(scheme.filter), keys.method)
    context = CycleContext(inflation, seed_of(layout), cycle, inputs.host(layout, members))
    analysis = assimilate(scheme, forecast, reports, context, given_departures(inputs, members))
    if keys.analysis_error:
        analysis = replace(
            analysis, uncertainty=uncertainty(scheme, forecast, analysis, keys.error_draws, context.seed)
        )
    if keys.impact:
        analysis = replace(analysis, impact=on_withheld(forecast, analysis) or Impact.unknown(len(reports)))
    structure = None
    if keys.diagnostics and forecast.perturbations is not None:
        structure = diagnostics(keys, space.of_members, {0.0: forecast.perturbations}, its_mask)

    increment = analysis.state - forecast.background
    totals = field_totals(space.of_members.grid.area, its_mask, increment, forecast.perturbations, analysis.members)
    found = summary_of(keys, scheme, totals, analysis) | of_winds(scheme, forecast, increment) | learned
    found |= facts_of(keys, layout, members)
    found |= {} if cycle is None else {"memory": stored_inflation(analysis.ensemble.state)}
    feedback, error = feedback_of(date, reports, correction, analysis), analysis.uncertainty
    if error or analysis.impact:
        sizes = rms_by_variable(space, error.error, forecast.mask) if error else None
        actual = analysis.impact.actual if analysis.impact else None
        found |= assessment(sums_of(feedback), sizes, error.draws if error else 0, actual, "withheld")
    seconds = analysis.minimum.seconds if analysis.minimum else 0.0
    hours = np.array([(time - valid) / np.timedelta64(1, "h") for time in date.times if valid is not None])
    mask, masks, has_spread = forecast.mask, forecast.whole.mask, report and folder is not None
    spread = space.spread_of(forecast.perturbations) if has_spread and forecast.perturbations is not None else None
    analysis = replace(analysis, gain=None)
    del date, forecast  # the old members make room for the output
    result = AnalysisResult(
        layout.state(analysis.state),
        layout.increment(increment),
        None if analysis.members is None else layout.members(analysis.members),
        feedback,
        structure,
        record.summary("analysis", keys.method, seconds, found),
        folder,
        None if analysis.window is None else layout.window(analysis.window, hours, masks),
        error_dataset(layout, error.error, error.draws) if error else None,
    )
    if folder is not None:
        files: dict[str, Content | None] = {"config.yaml": dump(keys)}
        files |= {
            f"{name}.nc": getattr(result, name)
            for name in ("analysis", "increment", "members", "feedback", "diagnostics", "window", "analysis_error")
        }
        if analysis.biases and scheme.bias:
            files[BIASES] = stored_biases(analysis.biases, scheme.bias)
        if cycle and (local := analysis.ensemble.state.local) is not None:
            files[LOCAL_INFLATION] = xr.Dataset({"local": (("layer", "y", "x"), local)})
        files |= grib_files(inputs, sources, layout, result.analysis, result.members)
        if report:
            from hybridvar.report.analysis import analysis_page
            from hybridvar.report.fields import AnalysisView

            fields = mask, spread, keys.hybrid.ensemble_scale, analysis.parts, error.error if error else None
            view = AnalysisView(space, analysis.state, increment, totals["largest"], reports, feedback, *fields)
            terms = analysis.minimum.terms if analysis.minimum else None
            files["report.html"] = analysis_page(
                view, list(scheme.weights), terms, structure, result.summary, dump(keys)
            )
        result.summary["timing"]["total"] = record.seconds
        publish(folder, files, result.summary)
    return result


def analyse(
    config: Source,
    *,
    ensemble: Fields | Sequence[Fields] | None = None,
    background: Fields | None = None,
    observations: Table | Sequence[Table] | None = None,
    settings: Iterable[str] = (),
    output: Output = None,
    overwrite: bool = False,
    report: bool = True,
) -> AnalysisResult:
    """Analyse an ensemble with observations, and renew its members.

    `config` is a YAML file or a mapping, and `settings` are overrides of the form `key.path=value`. The data
    arguments replace the configuration's files. Results are written only if `output`, or that key, names a folder.
    """
    with command() as record:
        inputs = Inputs.gather(config, settings, ensemble=ensemble, background=background, observations=observations)
        keys = inputs.config
        if keys.model:
            raise InputError("this configuration has a model, so it is a cycling experiment. Use 'hybridvar run'.")
        folder = output_folder(inputs, output, overwrite, optional_files(keys))
        return analyse_date(inputs, record, folder, report, InflationState(keys.perturbations.adaptive.initial))
