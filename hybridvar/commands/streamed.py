"""The command `analyse` on an ensemble that is streamed: from the two passes to the files and the summary."""

import time
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from hybridvar.arrays import one_blas_thread
from hybridvar.assimilation.analysis import Analysis, ensemble_departures
from hybridvar.assimilation.departures import Forecast
from hybridvar.assimilation.ensemble import EnsembleOutcome, prior_of
from hybridvar.commands.common.analysed import AnalysisResult, feedback_of, seed_of
from hybridvar.commands.common.inputs import NO_SPREAD, Inputs
from hybridvar.commands.common.output import Record
from hybridvar.commands.common.parallel import graphs_on
from hybridvar.commands.common.reading import date_of, observed_names
from hybridvar.commands.common.streaming import with_stride
from hybridvar.commands.departures import given_departures
from hybridvar.commands.summaries.analysis import summary_of
from hybridvar.config import dump
from hybridvar.errors import InputError, warn
from hybridvar.factories.scheme import build_scheme
from hybridvar.filters.base import CycleContext
from hybridvar.filters.inflation import InflationState
from hybridvar.io.fields.lazy import chunked, lazy_fields, leaving_on_disk
from hybridvar.io.store.checkpoint import stored_inflation
from hybridvar.io.store.results import Content, publish, staging, start_writing
from hybridvar.streaming.passes import first_pass, minimum_of, require_streamable, second_pass, shared_of


def analyse_streamed(
    inputs: Inputs,
    reason: str,
    record: Record,
    folder: Path | None,
    report: bool,
    inflation: InflationState,
    cycle: int | None,
) -> AnalysisResult:
    keys = inputs.config
    if folder is None:
        raise InputError("streaming writes its results as it makes them, so it needs an output folder.")
    with graphs_on(keys.parallel, "streaming") as compute, staging(folder) as stage, one_blas_thread():
        tables = inputs.tables()
        with leaving_on_disk():
            ensemble, background = inputs.open(chunked, reason)
            assert ensemble is not None
            lazy = lazy_fields(ensemble, background, inputs.request(observed_names(inputs, tables)))
        layout, space = lazy.layout, lazy.layout.space
        space.require_plain(reason)
        inputs.warn_of_no_time(layout)
        date = date_of(inputs, tables, layout, Forecast(np.zeros(0), None), [])
        scheme, (reports, correction) = build_scheme(keys, space, True), date.corrected(keys.observations)
        require_streamable(scheme, reason)
        if (strided := with_stride(keys, scheme, len(lazy.labels))) is not keys:
            keys, scheme = strided, build_scheme(strided, space, True, quiet=True)
        started = time.perf_counter()
        sampled = first_pass(scheme, lazy, reports, keys.hybrid.ensemble_scale)
        timing, departures = {"sampling": time.perf_counter() - started}, sampled.departures
        minimum, controls = minimum_of(scheme, sampled) if scheme.weights else (None, {})

        started = time.perf_counter()
        given = given_departures(inputs, len(lazy.labels)) or ensemble_departures(scheme, departures, None)
        prior, at_limit = prior_of(scheme, np.zeros(0), given, CycleContext(inflation, seed_of(layout), cycle))
        shared = shared_of(scheme, prior, len(lazy.labels))
        timing["transform"], started = time.perf_counter() - started, time.perf_counter()
        stack, totals, moved = second_pass(scheme, lazy, sampled, controls, shared)
        outputs = {"analysis.nc": layout.state(stack[0]), "increment.nc": layout.increment(stack[1])}
        outputs |= {"members.nc": layout.members(stack[2:])} if scheme.makes_members else {}
        totals, moved, _ = compute(totals, moved, [start_writing(stage / name, own) for name, own in outputs.items()])
        timing["writing"], by_field = time.perf_counter() - started, np.array(totals)
        if not by_field[:, 2].any():
            warn(NO_SPREAD)

        residual = departures.innovation - sampled.compact(np.concatenate(moved)[:, None, None])
        clipped = {
            "analysis": tuple(by_field[:, 4:6].T),
            **({"members": tuple(by_field[:, 6:8].T)} if scheme.makes_members else {}),
        }
        applied = by_field[0, 8] + np.mean(by_field[:, 8] - by_field[0, 8])
        outcome = EnsembleOutcome(prior.context.inflation, at_limit and scheme.makes_members, applied)
        analysis = Analysis(np.zeros(0), None, departures, residual, controls, minimum, outcome, clipped)
        by_field[:, 3] = by_field[:, 3] if scheme.makes_members else np.nan
        found: dict[str, Any] = summary_of(keys, scheme, by_field[:, :4], analysis) | {"streamed": True}
        found |= {} if cycle is None else {"memory": stored_inflation(outcome.state)}
        summary = record.summary("analysis", keys.method, minimum.seconds if minimum else 0.0, found)
        summary["timing"] |= timing
        feedback = feedback_of(date, reports, correction, analysis)
        files: dict[str, Content | None] = {"config.yaml": dump(keys), "feedback.nc": feedback}
        if report:
            from hybridvar.report.analysis import page_without_maps

            files["report.html"] = page_without_maps(
                space, reports, feedback, controls, minimum.terms if minimum else None, summary, dump(keys)
            )
        publish(folder, files, summary, staged=list(outputs))
    opened = {name: xr.open_dataset(folder / name, decode_timedelta=False) for name in outputs}
    return AnalysisResult(
        opened["analysis.nc"], opened["increment.nc"], opened.get("members.nc"), feedback, None, summary, folder
    )
