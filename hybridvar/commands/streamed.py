"""An analysis of files that are larger than memory."""

import time
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from hybridvar.arrays import Array, one_blas_thread
from hybridvar.assimilation.analysis import Analysis, bias_control, ensemble_departures, left_over
from hybridvar.assimilation.departures import Forecast, less_biases
from hybridvar.assimilation.ensemble import EnsembleOutcome, prior_of
from hybridvar.commands.common.analysed import AnalysisResult, facts_of, feedback_of, seed_of
from hybridvar.commands.common.grib import grib_files, grib_sources
from hybridvar.commands.common.inputs import NO_SPREAD, Inputs
from hybridvar.commands.common.lazily import open_source
from hybridvar.commands.common.output import Record
from hybridvar.commands.common.parallel import graphs_on
from hybridvar.commands.common.reading import date_of, observed_names
from hybridvar.commands.departures import given_departures
from hybridvar.commands.summaries.analysis import summary_of
from hybridvar.config import dump
from hybridvar.errors import InputError, warn
from hybridvar.factories.scheme import build_scheme
from hybridvar.filters.base import CycleContext
from hybridvar.filters.inflation import InflationState
from hybridvar.io.fields.layout import Layout
from hybridvar.io.fields.lazy import OnDisk, leaving_on_disk, state_of
from hybridvar.io.store.biases import BIASES, stored_biases
from hybridvar.io.store.checkpoint import stored_inflation
from hybridvar.io.store.results import Content, publish, staging, write_file, writing_lazily
from hybridvar.observations import Observations, Status
from hybridvar.streaming.sampling import StoredFields, first_pass, problem_of
from hybridvar.streaming.writing import Results, require_streamable, second_pass


def _datasets(layout: Layout, results: Results, times: list[np.datetime64], slot: int) -> dict[str, xr.Dataset]:
    found = {"analysis.nc": layout.state(results.states[0]), "increment.nc": layout.increment(results.states[1])}
    if results.members is not None:
        found["members.nc"] = layout.members(results.members)
    if times:
        hours = (np.array(times) - times[slot]) / np.timedelta64(1, "h")
        found["window.nc"] = layout.window(results.states[2:], hours)
    return found


def _page(
    source: StoredFields,
    written: dict[str, xr.Dataset],
    largest: Array,
    reports: Observations,
    feedback: xr.Dataset,
    *rest: Any,
) -> str:
    """Its maps read their few fields from the disk again."""
    from hybridvar.report.analysis import analysis_page
    from hybridvar.report.fields import AnalysisView

    layout, members = source.now.layout, source.now.members
    with leaving_on_disk():
        states = [
            state_of(layout, written[name].chunk(dict.fromkeys(layout.vertical.values(), 1)))
            for name in ("analysis.nc", "increment.nc")
        ]
    spread = [
        0 * states[0][field] if own is None else source.scale * own.std(axis=0, ddof=1)
        for field, own in enumerate(members)
    ]
    analysis, increment, spreads = OnDisk(states[0]), OnDisk(states[1]), None if layout.coarse else OnDisk(spread)
    return analysis_page(
        AnalysisView(layout.space, analysis, increment, largest, reports, feedback, None, spreads, source.scale), *rest
    )


def analyse_streamed(
    inputs: Inputs,
    reason: str,
    record: Record,
    folder: Path | None,
    report: bool,
    inflation: InflationState,
    cycle: int | None,
) -> AnalysisResult:
    keys, messages = inputs.config, grib_sources(inputs)
    if folder is None:
        raise InputError("streaming writes its results as it makes them, so it needs an output folder.")
    with graphs_on(keys.parallel, "streaming") as compute, staging(folder) as stage, one_blas_thread():
        source, times = open_source(inputs, observed_names(inputs, tables := inputs.tables()))
        layout, members = source.now.layout, len(source.now.labels)
        layout.space.require_pressure(reason)
        date, scheme = (
            date_of(inputs, tables, layout, Forecast(np.zeros(0), None), times),
            build_scheme(keys, layout.space, True),
        )
        require_streamable(scheme, reason)
        (reports, correction), started = date.corrected(keys.observations), time.perf_counter()
        scheme = scheme.for_members(source.pair_sums, members, 1 + len(source.shifted))
        sampled = first_pass(scheme, source, less_biases(date.forecast.biases, reports))
        timing, departures = {"sampling": time.perf_counter() - started}, sampled.departures
        bias = bias_control(
            scheme, date.forecast, departures.observations[np.flatnonzero(departures.status == Status.USED)]
        )
        minimum, states, controls, of_bias, prior, at_limit = None, None, {}, None, None, False
        if scheme.variational:
            guess, minimum = (problem := problem_of(scheme, sampled, source.slot, bias)).solve()
            *parts, of_bias = np.split(guess.control, np.cumsum(problem.control.sizes))
            states, controls = guess.states, dict(zip(scheme.weights, parts, strict=True))

        started = time.perf_counter()
        if scheme.filter:
            given = given_departures(inputs, members) or ensemble_departures(scheme, departures, states)
            prior, at_limit = prior_of(scheme, np.zeros(0), given, CycleContext(inflation, seed_of(layout), cycle))
        results = second_pass(scheme, source, sampled, controls, prior)
        timing["transform"], started, outputs = (
            time.perf_counter() - started,
            time.perf_counter(),
            _datasets(layout, results, times, source.slot),
        )
        with writing_lazily(
            {stage / name: own for name, own in outputs.items()}, bool(keys.parallel.scheduler)
        ) as writes:
            totals, moved, _ = compute(results.totals, results.moved, writes)
        timing["writing"], by_field = time.perf_counter() - started, np.array(totals)
        if not by_field["background"].any():
            warn(NO_SPREAD)

        states = sampled.background + np.concatenate(moved, axis=1)[:, None]
        residual, biases = left_over(departures, states, sampled.background, bias, of_bias)
        kinds, factors = ("analysis", "members")[: 1 + scheme.makes_members], by_field["inflation"]
        clipped = {own: (by_field["clipped"][:, n], by_field["moved"][:, n]) for n, own in enumerate(kinds)}
        applied = factors[0] + np.mean(factors - factors[0])  # exact if all are equal
        outcome = EnsembleOutcome(
            prior.context.inflation if prior else inflation, at_limit and scheme.makes_members, applied
        )
        outcome = replace(outcome, stride=prior.reported.get("stride") if prior else None)
        analysis = Analysis(np.zeros(0), None, departures, residual, controls, minimum, outcome, clipped, biases=biases)
        found = summary_of(keys, scheme, by_field, analysis) | facts_of(keys, layout, members) | {"streamed": True}
        found |= {} if cycle is None else {"memory": stored_inflation(outcome.state)}
        summary = record.summary("analysis", keys.method, minimum.seconds if minimum else 0.0, found)
        feedback = feedback_of(date, reports, correction, analysis)
        files: dict[str, Content | None] = {"config.yaml": dump(keys), "feedback.nc": feedback}
        files[BIASES] = stored_biases(biases, scheme.bias) if biases and scheme.bias else None
        with ExitStack() as opened:
            written = {
                name: opened.enter_context(xr.open_dataset(stage / name, decode_timedelta=False, cache=False))
                for name in outputs
            }
            as_grib = grib_files(inputs, messages, layout, written["analysis.nc"], written.get("members.nc"))
            for name, write in as_grib.items():
                write_file(stage / name, write)
            if report:
                rest = list(controls), minimum.terms if minimum else None, None, summary, dump(keys)
                files["report.html"] = _page(source, written, by_field["largest"], reports, feedback, *rest)
        summary["timing"] |= timing | {"total": record.seconds}
        publish(folder, files, summary, staged=[*outputs, *as_grib])
    kept = {name: xr.open_dataset(folder / name, decode_timedelta=False) for name in outputs}
    return AnalysisResult(
        kept["analysis.nc"],
        kept["increment.nc"],
        kept.get("members.nc"),
        feedback,
        None,
        summary,
        folder,
        kept.get("window.nc"),
    )
