"""One analysis of the user's fields and observations."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import xarray as xr

from hybridvar.assimilation.analysis import Impact, assimilate, field_totals
from hybridvar.assimilation.impact import on_withheld
from hybridvar.assimilation.soundness import Evidence, doubts_about
from hybridvar.assimilation.uncertainty import uncertainty
from hybridvar.commands.common.analysed import AnalysisResult, error_dataset, facts_of, feedback_of, seeded
from hybridvar.commands.common.grib import grib_files, grib_sources
from hybridvar.commands.common.inputs import Fields, Inputs, Table
from hybridvar.commands.common.output import Output, Record, command, datasets_of, output_folder
from hybridvar.commands.common.reading import read_date
from hybridvar.commands.common.streaming import why_stream
from hybridvar.commands.common.times import hours_after
from hybridvar.commands.departures import given_departures
from hybridvar.commands.diagnose import diagnostics
from hybridvar.commands.fitting.auto import fit_auto
from hybridvar.commands.streamed import analyse_streamed
from hybridvar.commands.summaries.analysis import of_winds, summary_of
from hybridvar.commands.summaries.assessment import assessment, sums_of
from hybridvar.commands.summaries.doubts import unless_doubtful
from hybridvar.config import Config, Source, dump
from hybridvar.diagnostics.scores import rms_by_variable
from hybridvar.errors import InputError, doubt
from hybridvar.factories.scheme import scheme_for
from hybridvar.factories.unused import warn_of_no_parallel
from hybridvar.filters.base import CycleContext
from hybridvar.filters.inflation import InflationState
from hybridvar.io.store.biases import BIASES, stored_biases
from hybridvar.io.store.checkpoint import LOCAL_INFLATION
from hybridvar.limits import require_few_members


def optional_files(config: Config) -> list[str]:
    files = ["analysis.grib", "members.grib"] * config.grib_output + ["window.nc"] * (config.traits.time != "ignored")
    return files + [BIASES] * bool(config.observations.bias) + ["analysis_error.nc"] * config.analysis_error


def analyse_date(
    inputs: Inputs, record: Record, folder: Path | None, report: bool, context: CycleContext
) -> AnalysisResult:
    if reason := why_stream(inputs):
        return analyse_streamed(inputs, reason, record, folder, report, context)
    keys, sources, cycle = inputs.config, grib_sources(inputs), context.cycle
    if cycle is None:
        warn_of_no_parallel(keys)
    date = read_date(inputs)
    layout, space, forecast, members = date.layout, date.space, date.forecast, date.forecast.members
    keys, learned = fit_auto(keys, [date]) if keys.has_auto else (keys, {})
    its_mask = space.mask_of_members(forecast.mask)
    if keys.diagnostics and forecast.perturbations is not None:
        space.of_members.require_plain("diagnostics")
    scheme = scheme_for(keys, space, forecast, quiet=False)
    reports, correction = date.corrected(keys.observations)

    require_few_members(members * bool(scheme.filter), keys.method)
    context = replace(seeded(context, layout), host=inputs.host(layout, members))
    analysis = assimilate(scheme, forecast, reports, context, given_departures(inputs, members))
    if keys.analysis_error:
        stated = uncertainty(scheme, forecast, analysis, keys.error_draws, context.seed)
        analysis = replace(analysis, uncertainty=stated)
    if keys.impact:
        analysis = replace(analysis, impact=on_withheld(forecast, analysis) or Impact.unknown(len(reports)))
    structure = None
    if keys.diagnostics and forecast.perturbations is not None:
        structure = diagnostics(keys, space.of_members, {0.0: forecast.perturbations}, its_mask)

    increment = analysis.state - forecast.background
    totals = field_totals(space.of_members.grid.area, its_mask, increment, forecast.perturbations, analysis.members)
    for message in doubts_about(Evidence(scheme, analysis, analysis.state, increment, forecast.mask)):
        doubt(message)
    found = summary_of(keys, scheme, totals, analysis) | of_winds(scheme, forecast, increment) | learned
    found |= facts_of(keys, layout, members, analysis, cycle)
    feedback, error = feedback_of(date, reports, correction, analysis), analysis.uncertainty
    if error or analysis.impact:
        sizes = rms_by_variable(space, error.error, forecast.mask) if error else None
        actual = analysis.impact.actual if analysis.impact else None
        found |= assessment(sums_of(feedback), sizes, error.draws if error else 0, actual, "withheld")
    hours = hours_after(date.times, forecast.whole.slot)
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
        record.summary("analysis", keys.method, analysis.minimum.seconds, found),
        folder,
        None if analysis.window is None else layout.window(analysis.window, hours, masks),
        error_dataset(layout, error.error, error.draws) if error else None,
    )
    if folder is not None:
        files = datasets_of(result)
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
            page = list(scheme.weights), analysis.minimum.terms, structure, result.summary, dump(keys)
            files["report.html"] = analysis_page(view, *page)
        record.publish(folder, keys, result.summary, files)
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
    strict: bool = False,
) -> AnalysisResult:
    """Analyse an ensemble with observations, and renew its members.

    `config` is a YAML file or a mapping, and `settings` are overrides of the form `key.path=value`. The data
    arguments replace the configuration's files. Results are written only if `output`, or that key, names a folder.
    With `strict`, a doubt about the analysis raises `DoubtfulResult` once they are written.
    """
    with command() as record:
        inputs = Inputs.gather(config, settings, ensemble=ensemble, background=background, observations=observations)
        keys = inputs.config
        if keys.model:
            raise InputError("this configuration has a model, so it is a cycling experiment. Use 'hybridvar run'.")
        folder = output_folder(inputs, output, overwrite, optional_files(keys))
        context = CycleContext(InflationState(keys.perturbations.adaptive.initial))
        return unless_doubtful(analyse_date(inputs, record, folder, report, context), strict)
