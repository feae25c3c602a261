"""An analysis of files that are larger than memory."""

import time
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from hybridvar.arrays import Array, one_blas_thread
from hybridvar.assimilation.analysis import Analysis, bias_control, ensemble_departures, left_over, on_analysed_levels
from hybridvar.assimilation.departures import Departures, less_biases
from hybridvar.assimilation.ensemble import EnsembleOutcome, prior_of
from hybridvar.assimilation.incremental import Problem
from hybridvar.assimilation.safeguards import solved, within_reach
from hybridvar.assimilation.soundness import Evidence, doubts_about
from hybridvar.commands.common.analysed import AnalysisResult, facts_of, feedback_of, seeded
from hybridvar.commands.common.grib import grib_files, grib_sources
from hybridvar.commands.common.inputs import NO_SPREAD, Inputs
from hybridvar.commands.common.output import Files, Record
from hybridvar.commands.common.parallel import graphs_on
from hybridvar.commands.common.sampled import open_streamed
from hybridvar.commands.common.times import hours_after
from hybridvar.commands.departures import given_departures
from hybridvar.commands.fitting.auto import fit_auto
from hybridvar.commands.summaries.analysis import summary_of
from hybridvar.config import dump
from hybridvar.errors import InputError, doubt, warn
from hybridvar.factories.scheme import build_scheme
from hybridvar.filters.base import CycleContext
from hybridvar.io.fields.layout import Layout
from hybridvar.io.fields.lazy import OnDisk, leaving_on_disk
from hybridvar.io.store.biases import BIASES, stored_biases
from hybridvar.io.store.results import staging, write_file, writing_lazily
from hybridvar.limits import require_few_members
from hybridvar.observations import Observations
from hybridvar.streaming.sampling import StoredFields, first_pass, problem_of
from hybridvar.streaming.writing import Results, require_streamable, second_pass
from hybridvar.variational.lbfgs import NO_MINIMUM


def _datasets(layout: Layout, results: Results, times: list[np.datetime64], slot: int) -> dict[str, xr.Dataset]:
    found = {"analysis.nc": layout.state(results.states[0]), "increment.nc": layout.increment(results.states[1])}
    if results.members is not None:
        found["members.nc"] = layout.members(results.members)
    if times:
        found["window.nc"] = layout.window(results.states[2:], hours_after(times, slot))
    return found


def _reopened(path: Path) -> xr.Dataset:
    return xr.open_dataset(path, decode_timedelta=False, cache=False)


def _on_disk(layout: Layout, states: list[xr.Dataset]) -> OnDisk:
    """Return the fields of states that have been written, stacked, and each read when it is asked for."""
    levels = dict.fromkeys(layout.vertical.values(), 1)
    with leaving_on_disk():
        return OnDisk([field for state in states for field in layout.by_level(state.chunk(levels))])


def _page(
    source: StoredFields,
    analysis: OnDisk,
    increment: OnDisk,
    largest: Array,
    reports: Observations,
    feedback: xr.Dataset,
    *rest: Any,
) -> str:
    """Its maps read their few fields from the disk again."""
    from hybridvar.report.analysis import analysis_page
    from hybridvar.report.fields import AnalysisView

    layout, members = source.now.layout, source.now.members
    spread = [
        np.zeros(layout.space.grid.shape) if own is None else source.scale * own.std(axis=0, ddof=1) for own in members
    ]
    spreads = None if layout.coarse else OnDisk(spread)
    view = AnalysisView(layout.space, analysis, increment, largest, reports, feedback, None, spreads, source.scale)
    return analysis_page(view, *rest)


def analyse_streamed(
    inputs: Inputs, reason: str, record: Record, folder: Path | None, report: bool, context: CycleContext
) -> AnalysisResult:
    keys, messages = inputs.config, grib_sources(inputs)
    if folder is None:
        raise InputError("streaming writes its results as it makes them, so it needs an output folder.")
    with (
        graphs_on(keys.parallel, "streaming") as compute,
        staging(folder) as stage,
        one_blas_thread(),
        ExitStack() as stack,
    ):
        date = open_streamed(inputs, reason)
        source = date.source
        times = list(date.times)
        layout, members = source.now.layout, len(source.now.labels)
        keys, learned = fit_auto(keys, [date]) if keys.has_auto else (keys, {})
        scheme = build_scheme(keys, layout.space, True)
        require_streamable(scheme, reason)
        require_few_members(members * bool(scheme.filter), keys.method)
        (reports, correction), started = date.corrected(keys.observations), time.perf_counter()
        scheme = scheme.for_members(source.pair_sums, members, 1 + len(source.shifted))
        sampled = first_pass(scheme, source, less_biases(date.forecast.biases, reports))
        timing, departures = {"sampling": time.perf_counter() - started}, sampled.departures
        bias, outcome = bias_control(scheme, date.forecast, departures), EnsembleOutcome(context.inflation)
        minimum, states, controls, of_bias, prior = NO_MINIMUM, None, {}, None, None
        misfit = None
        if scheme.variational:
            scheme = within_reach(scheme, departures)

            def problem_with(given: Departures) -> Problem:
                biases = bias_control(scheme, date.forecast, given)
                return problem_of(scheme, replace(sampled, departures=given), source.slot, biases)

            problem, guess, minimum = solved(problem_with, departures)
            departures, bias = problem.given, problem.bias
            misfit = problem.departures(guess)
            *parts, of_bias = np.split(guess.control, np.cumsum(problem.control.sizes))
            states, controls = guess.states, dict(zip(scheme.weights, parts, strict=True))

        started = time.perf_counter()
        if scheme.filter:
            given = given_departures(inputs, members) or ensemble_departures(scheme, departures, states)
            prior, at_limit = prior_of(scheme, np.zeros(0), given, seeded(context, layout))
        results = second_pass(scheme, source, sampled, controls, prior)
        timing["transform"], started = time.perf_counter() - started, time.perf_counter()
        outputs = _datasets(layout, results, times, source.slot)
        staged = {stage / name: own for name, own in outputs.items()}
        with writing_lazily(staged, bool(keys.parallel.scheduler)) as writes:
            totals, moved, _ = compute(results.totals, results.moved, writes)
        timing["writing"], by_field = time.perf_counter() - started, np.array(totals)
        if not by_field["background"].any():
            warn(NO_SPREAD)

        written = {name: stack.enter_context(_reopened(stage / name)) for name in outputs}
        state, increment = (_on_disk(layout, [written[name]]) for name in ("analysis.nc", "increment.nc"))
        slots = [written["window.nc"].isel(slot=slot) for slot in range(len(times))]
        relocated = on_analysed_levels(scheme, departures, _on_disk(layout, slots) if times else state, len(slots) or 1)
        states = sampled.background + np.concatenate(moved, axis=1)[:, None]
        residual, biases = left_over(departures, states, sampled.background, bias, of_bias, relocated)
        kinds, factors = ("analysis", "members")[: 1 + scheme.makes_members], by_field["inflation"]
        clipped = {own: (by_field["clipped"][:, n], by_field["moved"][:, n]) for n, own in enumerate(kinds)}
        if prior:
            prior.reported["inflation"] = factors[0] + np.mean(factors - factors[0])  # exact if all are equal
            outcome = EnsembleOutcome.of(prior, at_limit and scheme.makes_members)
        analysis = Analysis(
            np.zeros(0), None, departures, residual, clipped, {}, minimum, outcome, biases=biases, misfit=misfit
        )
        for message in doubts_about(Evidence(scheme, analysis, state, increment)):
            doubt(message)
        found = summary_of(keys, scheme, by_field, analysis) | learned | {"streamed": True}
        found |= facts_of(keys, layout, members, analysis, context.cycle)
        summary = record.summary("analysis", keys.method, minimum.seconds, found)
        feedback = feedback_of(date, reports, correction, analysis)
        files: Files = {"feedback.nc": feedback}
        files[BIASES] = stored_biases(biases, scheme.bias) if biases and scheme.bias else None
        as_grib = grib_files(inputs, messages, layout, written["analysis.nc"], written.get("members.nc"))
        for name, write in as_grib.items():
            write_file(stage / name, write)
        if report:
            rest = list(controls), minimum.terms, None, summary, dump(keys)
            files["report.html"] = _page(source, state, increment, by_field["largest"], reports, feedback, *rest)
        stack.close()
        summary["timing"] |= timing
        record.publish(folder, keys, summary, files, staged=[*outputs, *as_grib])
    kept = {name: xr.open_dataset(folder / name, decode_timedelta=False) for name in outputs}
    fields = kept["analysis.nc"], kept["increment.nc"], kept.get("members.nc")
    result = AnalysisResult(*fields, feedback, None, summary, folder, kept.get("window.nc"))
    for dataset in kept.values():
        dataset.close()  # it opens its file again when it is read
    return result
