"""One analysis of the user's fields and observations, whether those are held in memory or streamed."""

from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import xarray as xr

from hybridvar.arrays import Fields as StateFields
from hybridvar.assimilation.analysis import Analysis
from hybridvar.assimilation.impact import on_withheld
from hybridvar.assimilation.scheme import Scheme
from hybridvar.assimilation.soundness import Evidence, doubts_about
from hybridvar.commands.auto.fit import fit_auto
from hybridvar.commands.departures import given_departures
from hybridvar.commands.diagnose import diagnostics_of
from hybridvar.commands.reading.inputs import Fields, Inputs, Table
from hybridvar.commands.reading.reporting import warn_of_series
from hybridvar.commands.reading.sampled import scheme_of, with_transforms_of
from hybridvar.commands.reading.streaming import why_stream
from hybridvar.commands.results.analysed import AnalysisResult, error_dataset, facts_of, feedback_of, seeded
from hybridvar.commands.results.grib import grib_files, grib_sources
from hybridvar.commands.results.learned import learned_file_names, learned_files
from hybridvar.commands.results.output import Files, Output, Record, command, output_folder
from hybridvar.commands.storage.base import AnalysedFields, Storage
from hybridvar.commands.storage.disk import streamed
from hybridvar.commands.storage.memory import InMemory
from hybridvar.commands.summaries.analysis import summary_of, wind_figures
from hybridvar.commands.summaries.assessment import assessment, sums_of
from hybridvar.commands.summaries.doubts import unless_doubtful
from hybridvar.config import Config, Source, dump
from hybridvar.diagnostics.scores import rms_by_variable
from hybridvar.errors import InputError, doubt
from hybridvar.factories.unused import warn_of_no_parallel
from hybridvar.filters.base import CycleContext
from hybridvar.filters.inflation import InflationState
from hybridvar.io.fields.layout import Layout
from hybridvar.io.observations.radiances import channel_names
from hybridvar.io.store.checkpoint import LOCAL_INFLATION
from hybridvar.limits import require_few_members
from hybridvar.progress import working_on
from hybridvar.report.reports import Reports


def optional_files(config: Config) -> list[str]:
    """Return the names of the results that this configuration writes, and others do not."""
    files = ["analysis.grib", "members.grib"] if config.grib_output else []
    if config.traits.time != "ignored":
        files.append("window.nc")
    if config.analysis_error:
        files.append("analysis_error.nc")
    return files + learned_file_names(config)


@dataclass(frozen=True, kw_only=True)
class _Findings:
    """_Findings hold all that an analysis has given, without the forecast, whose members make room for the output."""

    config: Config  # with whatever `auto` has fitted
    scheme: Scheme
    layout: Layout
    reports: Reports
    analysis: Analysis
    fields: AnalysedFields
    feedback: xr.Dataset
    diagnostics: xr.Dataset | None
    figures: dict[str, Any]  # for the summary
    spread: StateFields | None  # of the forecast, for the page


def _storage(inputs: Inputs, folder: Path | None, context: CycleContext) -> AbstractContextManager[Storage]:
    """Choose whether the fields are held in memory or stay on the disk."""
    if reason := why_stream(inputs):
        return streamed(inputs, reason, folder)
    if context.cycle is None:
        warn_of_no_parallel(inputs.config)
    return nullcontext(InMemory(inputs))


def _assessment(scheme: Scheme, analysis: Analysis, fields: AnalysedFields, feedback: xr.Dataset) -> dict[str, Any]:
    """Return the summary's figures of the analysis error, the influence and the impact, if any was asked for."""
    error = analysis.uncertainty
    if not (error or analysis.impact):
        return {}
    rms_errors = rms_by_variable(scheme.space, error.error, fields.mask) if error else None
    actual_impact = analysis.impact.actual if analysis.impact else None
    return assessment(sums_of(feedback), rms_errors, error.draws if error else 0, actual_impact, "withheld")


def _find(inputs: Inputs, storage: Storage, context: CycleContext, has_page: bool) -> _Findings:
    """Read a date, analyse it, judge the analysis, and sum it up."""
    date = storage.read()
    config, fitted = fit_auto(inputs.config, [date]) if inputs.config.has_auto else (inputs.config, {})
    date = with_transforms_of(config, date)
    layout = date.layout
    space = date.space
    forecast = date.forecast
    members = len(layout.member_labels)
    if config.diagnostics and members:
        space.of_members.grid.require_regular("diagnostics")
    scheme = scheme_of(config, date, quiet=False)
    reports, height_correction = date.corrected(config.observations)
    require_few_members(members * bool(scheme.filter), config.method)

    context = seeded(context, layout)
    analysis, fields = storage.assimilate(scheme, date, reports, context, given_departures(inputs, members))
    error = None
    if config.analysis_error:
        error = storage.uncertainty(scheme, date, analysis, config.error_draws, context.seed)
    analysis = replace(analysis, uncertainty=error, impact=on_withheld(analysis) if config.impact else None)
    structure = None
    if config.diagnostics and members:
        is_masked = space.mask_of_members(forecast.mask) is not None
        structure = diagnostics_of(config, space.of_members, {0.0: storage.perturbations(date)}, is_masked)

    for message in doubts_about(Evidence(scheme, analysis, fields.state, fields.increment, fields.mask)):
        doubt(message)
    warn_of_series(date, analysis.departures)
    feedback = feedback_of(date, reports, height_correction, analysis)
    figures = summary_of(config, scheme, fields.totals, analysis, channel_names(date.table))
    figures |= wind_figures(scheme, forecast, fields.increment)
    figures |= fitted | fields.figures | facts_of(config, layout, members, analysis, context.cycle)
    return _Findings(
        config=config,
        scheme=scheme,
        layout=layout,
        reports=Reports.of(date.observables, reports, feedback),
        analysis=analysis.without_forecast,
        fields=fields,
        feedback=feedback,
        diagnostics=structure,
        figures=figures | _assessment(scheme, analysis, fields, feedback),
        spread=storage.spread(date) if has_page else None,
    )


def _result_of(findings: _Findings, record: Record, folder: Path | None) -> AnalysisResult:
    """Lay the findings out as datasets, with their summary."""
    analysis = findings.analysis
    error = analysis.uncertainty
    datasets = findings.fields.datasets()
    return AnalysisResult(
        analysis=datasets["analysis"],
        increment=datasets["increment"],
        members=datasets.get("members"),
        feedback=findings.feedback,
        diagnostics=findings.diagnostics,
        summary=record.summary("analysis", findings.config.method, analysis.minimum.seconds, findings.figures),
        folder=folder,
        window=datasets.get("window"),
        analysis_error=error_dataset(findings.layout, error.error, error.draws) if error else None,
        _reports=findings.reports,
    )


@working_on("Drawing the page")
def _page(findings: _Findings, summary: dict[str, Any]) -> str:
    """Return the report of an analysis, as HTML."""
    from hybridvar.report.analysis import analysis_page
    from hybridvar.report.sheets import AnalysisView

    analysis = findings.analysis
    fields = findings.fields
    scale = findings.config.hybrid.ensemble_scale
    view = AnalysisView(
        space=findings.scheme.space,
        analysis=fields.state,
        increment=fields.increment,
        largest=fields.totals["largest"],
        reports=findings.reports,
        mask=fields.mask,
        spread=findings.spread,
        spread_title="forecast spread" if scale == 1 else f"forecast spread × {scale:g}",
        parts=analysis.parts,
        error=analysis.uncertainty.error if analysis.uncertainty else None,
    )
    covariances = list(findings.scheme.weights)
    return analysis_page(
        view, covariances, analysis.minimum.terms, findings.diagnostics, summary, dump(findings.config)
    )


def _files_for_later(findings: _Findings, context: CycleContext) -> Files:
    """Return what a later analysis may start from: what was learned of the reports, and in a run local inflation."""
    files = learned_files(findings.config, findings.scheme, findings.analysis)
    local_inflation = findings.analysis.ensemble.state.local
    if context.cycle and local_inflation is not None:
        files[LOCAL_INFLATION] = xr.Dataset({"local": (("layer", "y", "x"), local_inflation)})
    return files


def analyse_date(
    inputs: Inputs, record: Record, folder: Path | None, report: bool, context: CycleContext
) -> AnalysisResult:
    """Analyse the files of one date, and write the results if there is a folder."""
    messages = grib_sources(inputs)
    has_page = report and folder is not None
    with _storage(inputs, folder, context) as storage:
        findings = _find(inputs, storage, context, has_page)
        result = _result_of(findings, record, folder)
        if folder is None:
            return result
        files = _files_for_later(findings, context)
        files |= grib_files(inputs, messages, findings.layout.member, result.analysis, result.members)
        if has_page:
            files["report.html"] = _page(findings, result.summary)
        return storage.publish(record, findings.config, result, files)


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
