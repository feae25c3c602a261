"""One analysis of the user's fields and observations."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import xarray as xr

from hybridvar.assimilation.analysis import assimilate, field_totals
from hybridvar.assimilation.impact import on_withheld
from hybridvar.assimilation.soundness import Evidence, doubts_about
from hybridvar.assimilation.uncertainty import uncertainty
from hybridvar.commands.auto.fit import fit_auto
from hybridvar.commands.departures import given_departures
from hybridvar.commands.diagnose import diagnostics
from hybridvar.commands.reading.date import read_date
from hybridvar.commands.reading.inputs import Fields, Inputs, Table
from hybridvar.commands.reading.streaming import why_stream
from hybridvar.commands.reading.times import hours_after
from hybridvar.commands.results.analysed import AnalysisResult, error_dataset, facts_of, feedback_of, seeded
from hybridvar.commands.results.grib import grib_files, grib_sources
from hybridvar.commands.results.learned import files_of_what_was_learned, names_of_what_is_learned
from hybridvar.commands.results.output import Output, Record, command, datasets_of, output_folder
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
from hybridvar.io.store.checkpoint import LOCAL_INFLATION
from hybridvar.limits import require_few_members


def optional_files(config: Config) -> list[str]:
    """Return the names of the results that this configuration writes, and others do not."""
    files = ["analysis.grib", "members.grib"] if config.grib_output else []
    if config.traits.time != "ignored":
        files.append("window.nc")
    if config.analysis_error:
        files.append("analysis_error.nc")
    return files + names_of_what_is_learned(config)


def analyse_date(
    inputs: Inputs, record: Record, folder: Path | None, report: bool, context: CycleContext
) -> AnalysisResult:
    """Analyse the files of one date, in memory or streamed, and write the results if there is a folder."""
    if reason := why_stream(inputs):
        return analyse_streamed(inputs, reason, record, folder, report, context)
    if context.cycle is None:
        warn_of_no_parallel(inputs.config)
    return _analyse_in_memory(inputs, record, folder, report and folder is not None, context)


def _analyse_in_memory(
    inputs: Inputs, record: Record, folder: Path | None, has_page: bool, context: CycleContext
) -> AnalysisResult:
    """Read the whole ensemble, analyse it, sum the analysis up, and write it."""
    config = inputs.config
    messages = grib_sources(inputs)
    date = read_date(inputs)
    layout = date.layout
    space = date.space
    forecast = date.forecast
    members = forecast.members
    mask = forecast.mask
    members_mask = space.mask_of_members(mask)
    config, fitted = fit_auto(config, [date]) if config.has_auto else (config, {})
    if config.diagnostics and members:
        space.of_members.require_plain("diagnostics")
    scheme = scheme_for(config, space, forecast, quiet=False)
    reports, height_correction = date.corrected(config.observations)
    require_few_members(members * bool(scheme.filter), config.method)

    context = replace(seeded(context, layout), host=inputs.host(layout, members))
    analysis = assimilate(scheme, forecast, reports, context, given_departures(inputs, members))
    increment = analysis.state - forecast.background
    error = uncertainty(scheme, forecast, analysis, config.error_draws, context.seed) if config.analysis_error else None
    analysis = replace(analysis, uncertainty=error, impact=on_withheld(analysis) if config.impact else None)
    structure = None
    if config.diagnostics and forecast.perturbations is not None:
        structure = diagnostics(config, space.of_members, {0.0: forecast.perturbations}, members_mask)

    for message in doubts_about(Evidence(scheme, analysis, analysis.state, increment, mask)):
        doubt(message)
    totals = field_totals(space.of_members.grid.area, members_mask, increment, forecast.perturbations, analysis.members)
    figures = summary_of(config, scheme, totals, analysis) | of_winds(scheme, forecast, increment) | fitted
    figures |= facts_of(config, layout, members, analysis, context.cycle)
    feedback = feedback_of(date, reports, height_correction, analysis)
    if error or analysis.impact:
        rms_errors = rms_by_variable(space, error.error, mask) if error else None
        actual_impact = analysis.impact.actual if analysis.impact else None
        figures |= assessment(sums_of(feedback), rms_errors, error.draws if error else 0, actual_impact, "withheld")

    hours = hours_after(date.times, forecast.whole.slot)
    window_mask = forecast.whole.mask
    spread = space.spread_of(forecast.perturbations) if has_page and forecast.perturbations is not None else None
    analysis = replace(analysis, gain=None)
    del date, forecast  # the old members make room for the output
    result = AnalysisResult(
        analysis=layout.state(analysis.state),
        increment=layout.increment(increment),
        members=None if analysis.members is None else layout.members(analysis.members),
        feedback=feedback,
        diagnostics=structure,
        summary=record.summary("analysis", config.method, analysis.minimum.seconds, figures),
        folder=folder,
        window=None if analysis.window is None else layout.window(analysis.window, hours, window_mask),
        analysis_error=error_dataset(layout, error.error, error.draws) if error else None,
    )
    if folder is None:
        return result

    files = datasets_of(result) | files_of_what_was_learned(config, scheme, analysis)
    local_inflation = analysis.ensemble.state.local
    if context.cycle and local_inflation is not None:
        files[LOCAL_INFLATION] = xr.Dataset({"local": (("layer", "y", "x"), local_inflation)})
    files |= grib_files(inputs, messages, layout, result.analysis, result.members)
    if has_page:
        from hybridvar.report.analysis import analysis_page
        from hybridvar.report.fields import AnalysisView

        view = AnalysisView(
            space,
            analysis.state,
            increment,
            totals["largest"],
            reports,
            feedback,
            mask,
            spread,
            config.hybrid.ensemble_scale,
            analysis.parts,
            error.error if error else None,
        )
        covariances = list(scheme.weights)
        page = analysis_page(view, covariances, analysis.minimum.terms, structure, result.summary, dump(config))
        files["report.html"] = page
    record.publish(folder, config, result.summary, files)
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
        if inputs.config.model:
            raise InputError("this configuration has a model, so it is a cycling experiment. Use 'hybridvar run'.")
        folder = output_folder(inputs, output, overwrite, optional_files(inputs.config))
        context = CycleContext(InflationState(inputs.config.perturbations.adaptive.initial))
        return unless_doubtful(analyse_date(inputs, record, folder, report, context), strict)
