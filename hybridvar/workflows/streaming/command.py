"""The command `analyse` on an ensemble that is streamed: from the two passes to the files and the summary."""

import time
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from hybridvar.arrays import one_blas_thread
from hybridvar.config import dump
from hybridvar.errors import InputError, warn
from hybridvar.filters.inflation import Memory
from hybridvar.io.lazy import chunked, lazy_fields, leaving_on_disk
from hybridvar.io.results import Content, publish, staging, start_writing
from hybridvar.workflows.analysed import AnalysisResult, feedback_of, seed_of
from hybridvar.workflows.departures import given_evidence
from hybridvar.workflows.findings import findings
from hybridvar.workflows.forecast import Forecast
from hybridvar.workflows.inputs import NO_SPREAD, Inputs
from hybridvar.workflows.output import Record
from hybridvar.workflows.parallel import graphs_on
from hybridvar.workflows.reading import date_of, observed_names
from hybridvar.workflows.renewal import Occasion
from hybridvar.workflows.scheme import build_scheme
from hybridvar.workflows.step import Analysis, evidence_of
from hybridvar.workflows.streaming.choice import require_streamable
from hybridvar.workflows.streaming.passes import first_pass, minimum_of, renewing_of, second_pass, with_stride


def analyse_streamed(
    inputs: Inputs, record: Record, folder: Path | None, report: bool, memory: Memory, cycle: int | None
) -> AnalysisResult:
    keys = inputs.config
    if folder is None:
        raise InputError("streaming writes its results as it makes them, so it needs an output folder.")
    with graphs_on(keys.parallel, "streaming") as compute, staging(folder) as stage, one_blas_thread():
        tables = inputs.tables()
        with leaving_on_disk():
            ensemble, background = inputs.open(chunked)
            assert ensemble is not None
            lazy = lazy_fields(ensemble, background, inputs.request(observed_names(inputs, tables)))
        layout, space = lazy.layout, lazy.layout.space
        inputs.warn_of_no_time(layout)
        date = date_of(inputs, tables, layout, Forecast(np.zeros(0), None), [])
        scheme, (reports, correction) = build_scheme(keys, space, True), date.corrected(keys.observations)
        require_streamable(scheme, cycle is not None)
        scheme = with_stride(scheme, len(lazy.labels))
        started = time.perf_counter()
        sampled = first_pass(scheme, lazy, reports)
        timing, departures = {"sampling": time.perf_counter() - started}, sampled.departures
        minimum, controls = minimum_of(scheme, sampled, reports) if scheme.weights else (None, {})

        started = time.perf_counter()
        evidence = given_evidence(inputs, len(lazy.labels)) or evidence_of(scheme, reports, departures, None)
        renewing, inflation = renewing_of(scheme, evidence, Occasion(memory, seed_of(layout), cycle))
        timing["transform"], started = time.perf_counter() - started, time.perf_counter()
        stack, totals, moved = second_pass(scheme, lazy, sampled, controls, renewing)
        outputs = {"analysis.nc": layout.state(stack[0]), "increment.nc": layout.increment(stack[1])}
        outputs |= {"members.nc": layout.members(stack[2:])} if scheme.generator else {}
        totals, moved, _ = compute(totals, moved, [start_writing(stage / name, own) for name, own in outputs.items()])
        timing["writing"], by_field = time.perf_counter() - started, np.array(totals)
        if not by_field[:, 2].any():
            warn(NO_SPREAD)

        residual = departures.innovation - sampled.compact(np.concatenate(moved)[:, None, None])
        clipped = {
            "analysis": tuple(by_field[:, 4:6].T),
            **({"members": tuple(by_field[:, 6:].T)} if scheme.generator else {}),
        }
        analysis = Analysis(np.zeros(0), None, departures, residual, controls, minimum, inflation, clipped)
        by_field[:, 3] = by_field[:, 3] if scheme.generator else np.nan
        found: dict[str, Any] = findings(scheme, by_field[:, :4], reports, analysis) | {"streamed": True}
        found |= {} if cycle is None else {"memory": asdict(inflation.memory)}
        summary = record.summary("analysis", keys.method, minimum.seconds if minimum else 0.0, found)
        summary["timing"] |= timing
        feedback = feedback_of(date.table, reports, correction, analysis)
        files: dict[str, Content | None] = {"config.yaml": dump(scheme.config), "feedback.nc": feedback}
        if report:
            from hybridvar.report.analysis import page_without_maps

            files["report.html"] = page_without_maps(
                space, reports, feedback, controls, minimum.terms if minimum else None, summary, dump(scheme.config)
            )
        publish(folder, files, summary, staged=list(outputs))
    opened = {name: xr.open_dataset(folder / name, decode_timedelta=False) for name in outputs}
    return AnalysisResult(
        opened["analysis.nc"], opened["increment.nc"], opened.get("members.nc"), feedback, None, summary, folder
    )
