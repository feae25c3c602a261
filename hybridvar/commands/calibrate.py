"""Estimate a static covariance from the user's files or from a cycling run."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from hybridvar.arrays import Array, one_blas_thread
from hybridvar.commands.diagnose import statistics_dataset
from hybridvar.commands.reading.inputs import Fields, Inputs
from hybridvar.commands.results.output import Files, Output, command, output_folder
from hybridvar.commands.results.shown import Shown
from hybridvar.commands.running.real import experiment_of
from hybridvar.config import Config, Source, dump
from hybridvar.config.tuning import Calibration
from hybridvar.config.values import seconds
from hybridvar.covariance.calibration import Moments, estimate_statistics, moments
from hybridvar.cycling.loop import Progress, cycles
from hybridvar.diagnostics.structure import balance, control_names, spectrum
from hybridvar.errors import InputError, warn
from hybridvar.filters.rescaling import centred
from hybridvar.geometry import Space
from hybridvar.geometry.amounts import transformed
from hybridvar.io.fields.datasets import by_valid_time
from hybridvar.io.fields.members import Ensemble, open_ensemble, open_pair
from hybridvar.io.paths import expand
from hybridvar.io.store.covariance import STATIC, to_dataset
from hybridvar.io.times import model_time, show_time

Batch = tuple[Space, Array]  # centred perturbations of one time; a pair of forecasts counts as two members
_FEW_SAMPLES = 10  # independent ones, below which there is a warning


@dataclass(frozen=True)
class CalibrationResult(Shown):
    """A CalibrationResult holds the estimated covariance, as `static.file` reads it, and its spectra and balance."""

    covariance: xr.Dataset
    diagnostics: xr.Dataset
    summary: dict[str, Any]
    folder: Path | None


def _chosen_times(
    available: Iterable[np.datetime64 | None], inputs: Inputs, calibration: Calibration
) -> list[np.datetime64 | None]:
    """Return the available times that `calibration.times` or else `input.time` asks for; by default all of them."""
    available = list(available)
    asked = calibration.times or ([inputs.time] if inputs.time else None)
    if not asked:
        return available
    times = [model_time(time) for time in asked]
    for time in times:
        if time not in available:
            raise InputError(f"calibration: there is no sample valid at {show_time(time)}.")
    return [time for time in available if time in times]


def _ensembles(inputs: Inputs, calibration: Calibration) -> Iterator[Ensemble]:
    """Open, for each chosen time in turn, the pair of forecasts under `calibration.forecasts` or else the ensemble."""
    if not calibration.forecasts:
        sources = by_valid_time(inputs.sources("ensemble"))
        times = _chosen_times(sources, inputs, calibration)
        return (open_ensemble(sources[time], time, inputs.opener()) for time in times)
    long, short = (by_valid_time(expand(paths)) for paths in calibration.forecasts)
    unpaired = len(set(long) ^ set(short))
    if unpaired:
        warn(f"calibration.forecasts: {unpaired} forecasts have no partner at their valid time, and are left out.")
    times = _chosen_times([time for time in long if time in short], inputs, calibration)
    return (open_pair(long[time], short[time], time, inputs.opener()) for time in times)


def _from_files(inputs: Inputs, calibration: Calibration) -> Iterator[Batch]:
    """Yield the samples of each time in the files. They need a regular grid and no mask."""
    for layout, perturbations in inputs.samples(_ensembles(inputs, calibration)):
        layout.space.grid.require_regular("calibrate")
        if layout.mask is not None:
            name = next(name for name in layout.space.names if layout.mask[layout.space.fields(name)].any())
            raise InputError(f"'{name}' is masked, so it has no spectrum. Fill the gaps, or set input.variables.")
        yield layout.space, perturbations


def _from_cycling(config: Config, calibration: Calibration, progress: Progress | None) -> Iterator[Batch]:
    """Run the experiment, and yield the samples of each cycle after the spin-up.

    They are the forecasts at `calibration.leads` that are valid then, or else the ensemble's perturbations.
    """
    experiment = experiment_of(config)
    hours = experiment.model.hours
    leads = [seconds(lead) / 3600 / hours for lead in calibration.leads or ()]  # in cycles
    if any(lead not in experiment.leads for lead in leads) or len(set(leads)) < len(leads):
        raise InputError(
            f"calibration.leads: give two different multiples of the {hours:g} h cycle, within cycling.forecast_cycles."
        )
    if not (leads or experiment.members):
        raise InputError(
            "calibration needs an ensemble, or two forecast ranges, as in calibration.leads: [24 h, 12 h]."
        )
    last_cycle = calibration.cycles or experiment.schedule.cycles
    skipped_cycles = max([experiment.schedule.spin_up, *leads])
    for state, step in cycles(experiment, experiment.start(), last_cycle, progress):
        if state.cycle > skipped_cycles:
            forecasts = transformed(experiment.model.space, step.forecasts)
            samples = forecasts[np.array(leads, int) - 1] if leads else step.prior.perturbations
            assert samples is not None
            yield experiment.model.space, centred(samples)


def _summed_moments(batches: Iterable[Batch], wavelets: bool) -> tuple[Space, Moments, int]:
    """Add up the second moments of all batches. Return the space, the sums and the number of batches."""
    space = None
    sums = None
    count = 0
    for batch_space, samples in batches:
        if space is None:
            space = batch_space
        elif list(batch_space.variables) != list(space.variables):
            raise InputError(
                f"the samples differ in their variables: {space.names}, then {batch_space.names}. Set input.variables."
            )
        batch_sums = moments(space, samples, len(samples) - 1, wavelets)
        sums = batch_sums if sums is None else sums + batch_sums
        count += 1
    if space is None or sums is None:
        raise InputError(
            "there are no samples. Give input.ensemble, calibration.forecasts, or cycles after the spin-up."
        )
    if not sums.square.any():
        raise InputError("the samples are identical, so there is no variance to calibrate.")
    if sums.freedom < _FEW_SAMPLES:
        warn(f"There are only {sums.freedom:g} independent samples, so the largest scales are poorly known.")
    return space, sums, count


def _variable_rows(space: Space, variance: Array, diagnostics: xr.Dataset) -> list[dict[str, Any]]:
    """Return each variable's σ, its control variable, and the share of its `variance` that balance explains."""
    explained = diagnostics["explained"].sum("predictor").values
    rows = []
    for name, control in control_names(space).items():
        fields = space.fields(name)
        rows.append(
            {
                "variable": name,
                "units": space.variable(name).analysed_units,
                "sigma": np.sqrt(variance[fields].mean()),
                "control": control,
                "explained_by_balance": explained[fields].mean(),
            }
        )
    return rows


def _page(space: Space, result: CalibrationResult, config: Config) -> str:
    """Return the report page of a calibration."""
    from hybridvar.report.page import page
    from hybridvar.report.structure import structure_sections

    return page("Calibration", result.summary, structure_sections(space, result.diagnostics), dump(config))


def calibrate(
    config: Source,
    *,
    ensemble: Fields | Sequence[Fields] | None = None,
    settings: Iterable[str] = (),
    output: Output = None,
    overwrite: bool = False,
    report: bool = True,
    progress: Progress | None = None,
) -> CalibrationResult:
    """Estimate Berre's balanced covariance from ensemble perturbations or forecast differences, for `static.file`."""
    with command() as record, one_blas_thread():
        inputs = Inputs.gather(config, settings, ensemble=ensemble)
        calibration = inputs.config.calibration or Calibration()
        folder = output_folder(inputs, output, overwrite, suffix="-calibration")
        if inputs.config.model:
            batches = _from_cycling(inputs.config, calibration, progress)
        else:
            batches = _from_files(inputs, calibration)
        space, sums, times = _summed_moments(batches, wavelets=calibration.form == "wavelet")

        statistics = estimate_statistics(space, sums)
        diagnostics = statistics_dataset(
            space, {"spectrum": (("band", "field"), spectrum(space, sums)), **balance(space, sums)}
        )
        rows = _variable_rows(space, statistics.variance, diagnostics)
        content = {"times": times, "samples": sums.freedom, "statistics": rows}
        summary = record.summary("calibration", inputs.config.method, 0.0, content)
        result = CalibrationResult(to_dataset(space, statistics, sums.freedom), diagnostics, summary, folder)
        if folder is not None:
            files: Files = {STATIC: result.covariance, "diagnostics.nc": diagnostics}
            if report:
                files["report.html"] = _page(space, result, inputs.config)
            record.publish(folder, inputs.config, summary, files)
        return result
