"""An analysis of files that are larger than memory.

The first pass samples the members at the reports. The analysis is made there, just as in memory. The second pass
applies it to one field at a time, and writes each as it goes.
"""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr

from hybridvar.arrays import Array, one_blas_thread
from hybridvar.assimilation.analysis import Analysis, analysed_departures
from hybridvar.assimilation.departures import less_biases
from hybridvar.assimilation.ensemble import EnsembleOutcome, ensemble_departures, prior_of
from hybridvar.assimilation.gain import Gain
from hybridvar.assimilation.impact import on_withheld
from hybridvar.assimilation.reach import within_reach
from hybridvar.assimilation.soundness import Evidence, doubts_about
from hybridvar.commands.auto.fit import fit_auto
from hybridvar.commands.departures import given_departures
from hybridvar.commands.reading.inputs import NO_SPREAD, Inputs
from hybridvar.commands.reading.sampled import controls_of, open_streamed, solve_sampled
from hybridvar.commands.reading.times import hours_after
from hybridvar.commands.results.analysed import AnalysisResult, facts_of, feedback_of, seeded
from hybridvar.commands.results.grib import grib_files, grib_sources
from hybridvar.commands.results.learned import files_of_what_was_learned
from hybridvar.commands.results.output import Record
from hybridvar.commands.running.parallel import graphs_on
from hybridvar.commands.summaries.analysis import summary_of
from hybridvar.commands.summaries.assessment import assessment, sums_of
from hybridvar.config import dump
from hybridvar.errors import InputError, doubt, warn
from hybridvar.factories.scheme import build_scheme
from hybridvar.filters.base import CycleContext, Prior
from hybridvar.io.fields.layout import Layout
from hybridvar.io.fields.lazy import OnDisk, leaving_on_disk
from hybridvar.io.store.results import staging, write_file, writing_lazily
from hybridvar.limits import require_few_members
from hybridvar.streaming.sampling import StoredFields, first_pass
from hybridvar.streaming.writing import Results, require_streamable, second_pass
from hybridvar.variational.lbfgs import NO_MINIMUM


@contextmanager
def _timed(timing: dict[str, float], step: str) -> Iterator[None]:
    """Enter the seconds that a step takes."""
    started = time.perf_counter()
    yield
    timing[step] = time.perf_counter() - started


def _datasets(layout: Layout, results: Results, times: list[np.datetime64], slot: int) -> dict[str, xr.Dataset]:
    """Lay out the results, which are not yet computed, by the names of their files."""
    datasets = {"analysis.nc": layout.state(results.states[0]), "increment.nc": layout.increment(results.states[1])}
    if results.members is not None:
        datasets["members.nc"] = layout.members(results.members)
    if times:
        datasets["window.nc"] = layout.window(results.states[2:], hours_after(times, slot))
    return datasets


def _on_disk(layout: Layout, states: list[xr.Dataset]) -> OnDisk:
    """Return the fields of states that have been written, stacked, and each read when it is asked for."""
    levels = dict.fromkeys(layout.vertical.values(), 1)
    with leaving_on_disk():
        return OnDisk([field for state in states for field in layout.by_level(state.chunk(levels))])


def _spread(source: StoredFields) -> OnDisk | None:
    """Return the members' spread in each field, unless they are on a grid of their own."""
    layout = source.now.layout
    if layout.coarse:
        return None
    none = np.zeros(layout.space.grid.shape)
    members = source.now.members
    return OnDisk([none if field is None else source.scale * field.std(axis=0, ddof=1) for field in members])


def _outcome(prior: Prior, at_limit: bool, totals: Array) -> EnsembleOutcome:
    """Sum up the update of the ensemble, from what each field has reported."""
    factors = totals["inflation"]
    prior.reported["inflation"] = factors[0] + np.mean(factors - factors[0])  # exact if all are equal
    return EnsembleOutcome.of(prior, at_limit)


def _result_in(folder: Path, names: list[str], feedback: xr.Dataset, summary: dict) -> AnalysisResult:
    """Return a result whose large fields are read from its files when they are asked for."""
    with ExitStack() as opened:
        datasets = {
            name: opened.enter_context(xr.open_dataset(folder / name, decode_timedelta=False)) for name in names
        }
        return AnalysisResult(
            analysis=datasets["analysis.nc"],
            increment=datasets["increment.nc"],
            members=datasets.get("members.nc"),
            feedback=feedback,
            diagnostics=None,
            summary=summary,
            folder=folder,
            window=datasets.get("window.nc"),
        )


def analyse_streamed(
    inputs: Inputs, reason: str, record: Record, folder: Path | None, report: bool, context: CycleContext
) -> AnalysisResult:
    """Analyse the files of one date in two passes. `reason` says why they are streamed, for the messages."""
    config = inputs.config
    messages = grib_sources(inputs)
    if folder is None:
        raise InputError("streaming writes its results as it makes them, so it needs an output folder.")
    timing: dict[str, float] = {}
    with (
        graphs_on(config.parallel, "streaming") as compute,
        staging(folder) as stage,
        one_blas_thread(),
        ExitStack() as opened,
    ):
        date = open_streamed(inputs, reason)
        source = date.source
        layout = date.layout
        times = list(date.times)
        members = len(source.now.labels)
        config, fitted = fit_auto(config, [date]) if config.has_auto else (config, {})
        prior_biases = date.forecast.biases
        scheme = build_scheme(config, layout.space, has_ensemble=True)
        require_streamable(scheme, reason)
        require_few_members(members * bool(scheme.filter), config.method)
        reports, height_correction = date.corrected(config.observations)

        with _timed(timing, "sampling"):
            scheme = scheme.for_members(source.pair_sums, members, 1 + len(source.shifted))
            sampled = first_pass(scheme, source, less_biases(prior_biases, reports))
        scheme = within_reach(scheme, sampled.departures)
        solution = solve_sampled(scheme, sampled, source.slot, prior_biases) if scheme.variational else None
        departures = solution.problem.departures if solution else sampled.departures

        with _timed(timing, "transform"):
            prior = None
            at_limit = False
            if scheme.filter:
                states = solution.guess.states if solution else None
                filter_departures = given_departures(inputs, members) or ensemble_departures(scheme, departures, states)
                prior, at_limit = prior_of(scheme, np.zeros(0), filter_departures, seeded(context, layout))
            results = second_pass(scheme, source, sampled, controls_of(scheme, solution), prior)
        with _timed(timing, "writing"):
            outputs = _datasets(layout, results, times, source.slot)
            staged = {stage / name: dataset for name, dataset in outputs.items()}
            with writing_lazily(staged, bool(config.parallel.scheduler)) as writes:
                field_totals, sampled_increments, _ = compute(results.totals, results.moved, writes)
        totals = np.array(field_totals)
        if not totals["background"].any():
            warn(NO_SPREAD)

        written = {
            name: opened.enter_context(xr.open_dataset(stage / name, decode_timedelta=False, cache=False))
            for name in outputs
        }
        state = _on_disk(layout, [written["analysis.nc"]])
        increment = _on_disk(layout, [written["increment.nc"]])
        slots = [written["window.nc"].isel(slot=slot) for slot in range(len(times))]
        residual, biases = analysed_departures(
            scheme,
            prior_biases,
            departures,
            solution,
            background=sampled.background,
            states=sampled.background + np.concatenate(sampled_increments, axis=1)[:, None],
            fields=_on_disk(layout, slots) if slots else state,
            times=len(slots) or 1,
        )
        clipped = ["analysis", "members"] if scheme.makes_members else ["analysis"]
        analysis = Analysis(
            state=np.zeros(0),  # which is on the disk, like the members
            members=None,
            departures=departures,
            residual=residual,
            clipped={name: (totals["clipped"][:, at], totals["moved"][:, at]) for at, name in enumerate(clipped)},
            minimum=solution.minimum if solution else NO_MINIMUM,
            ensemble=_outcome(prior, at_limit and scheme.makes_members, totals)
            if prior
            else EnsembleOutcome(context.inflation),
            biases=biases,
            gain=Gain(solution.problem, solution.guess) if solution and len(departures.used) else None,
            misfit=solution.residual if solution else None,
        )
        if config.impact:
            analysis = replace(analysis, impact=on_withheld(analysis))

        for message in doubts_about(Evidence(scheme, analysis, state, increment)):
            doubt(message)
        feedback = feedback_of(date, reports, height_correction, analysis)
        figures = summary_of(config, scheme, totals, analysis) | fitted | {"streamed": True}
        figures |= facts_of(config, layout, members, analysis, context.cycle)
        if analysis.impact:
            figures |= assessment(sums_of(feedback), None, 0, analysis.impact.actual, "withheld")
        summary = record.summary("analysis", config.method, analysis.minimum.seconds, figures)
        summary["timing"] |= timing

        files = {"feedback.nc": feedback, **files_of_what_was_learned(config, scheme, analysis)}
        as_grib = grib_files(inputs, messages, layout, written["analysis.nc"], written.get("members.nc"))
        for name, write in as_grib.items():
            write_file(stage / name, write)
        if report:
            from hybridvar.report.analysis import analysis_page
            from hybridvar.report.fields import AnalysisView

            view = AnalysisView(
                layout.space,
                state,
                increment,
                totals["largest"],
                reports,
                feedback,
                None,
                _spread(source),
                source.scale,
            )
            covariances = list(scheme.weights)
            files["report.html"] = analysis_page(view, covariances, analysis.minimum.terms, None, summary, dump(config))
        opened.close()  # before the files are moved
        record.publish(folder, config, summary, files, staged=[*outputs, *as_grib])
    return _result_in(folder, list(outputs), feedback, summary)
