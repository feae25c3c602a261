"""Estimating a static covariance from the user's files or from a cycling run."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from hybridvar.arrays import Array, one_blas_thread
from hybridvar.commands.common.inputs import Fields, Inputs
from hybridvar.commands.common.output import Files, Output, command, output_folder
from hybridvar.commands.common.real import experiment_of
from hybridvar.commands.common.shown import Shown
from hybridvar.commands.diagnose import described
from hybridvar.config import Config, Source, dump
from hybridvar.config.schema import Calibration
from hybridvar.config.values import seconds
from hybridvar.covariance.calibration import estimate, moments
from hybridvar.cycling.loop import Progress, cycles
from hybridvar.diagnostics.structure import balance, control_names, spectrum
from hybridvar.errors import InputError, warn
from hybridvar.filters.rescaling import centred
from hybridvar.geometry import Space
from hybridvar.io.fields.datasets import by_valid_time
from hybridvar.io.fields.members import open_ensemble, pair
from hybridvar.io.paths import expand
from hybridvar.io.store.covariance import STATIC, to_dataset
from hybridvar.io.times import model_time, show_time

Batch = tuple[Space, Array]  # centred perturbations of one time; a pair of forecasts counts as two members


@dataclass(frozen=True)
class CalibrationResult(Shown):
    covariance: xr.Dataset
    diagnostics: xr.Dataset
    summary: dict[str, Any]
    folder: Path | None


def _chosen(held: Iterable[np.datetime64 | None], inputs: Inputs, keys: Calibration) -> list[np.datetime64 | None]:
    held = list(held)
    asked = keys.times or ([inputs.time] if inputs.time else None)
    times = [model_time(time) for time in asked or ()]
    if lacking := [time for time in times if time not in held]:
        raise InputError(f"calibration: there is no sample valid at {show_time(lacking[0])}.")
    return [time for time in held if not asked or time in times]


def _from_files(inputs: Inputs, keys: Calibration) -> Iterator[Batch]:
    if keys.forecasts:
        long, short = (by_valid_time(expand(paths)) for paths in keys.forecasts)
        if unpaired := len(set(long) ^ set(short)):
            warn(f"calibration.forecasts: {unpaired} forecasts have no partner at their valid time, and are left out.")
        times = _chosen([time for time in long if time in short], inputs, keys)
        ensembles = (pair(long[time], short[time], time, inputs.opener()) for time in times)
    else:
        sources = by_valid_time(inputs.sources("ensemble"))
        times = _chosen(sources, inputs, keys)
        ensembles = (open_ensemble(sources[time], time, inputs.opener()) for time in times)
    for layout, perturbations in inputs.samples(ensembles):
        layout.space.require_plain("calibrate")
        if layout.mask is not None:
            name = next(name for name in layout.space.names if layout.mask[layout.space.fields(name)].any())
            raise InputError(f"'{name}' is masked, so it has no spectrum. Fill the gaps, or set input.variables.")
        yield layout.space, perturbations


def _from_cycling(config: Config, keys: Calibration, progress: Progress | None) -> Iterator[Batch]:
    experiment = experiment_of(config)
    hours, last = experiment.model.hours, keys.cycles or experiment.schedule.cycles
    leads = [seconds(lead) / 3600 / hours for lead in keys.leads or ()]
    if any(lead not in experiment.leads for lead in leads) or len(set(leads)) < len(leads):
        raise InputError(
            f"calibration.leads: give two different multiples of the {hours:g} h cycle, within cycling.forecast_cycles."
        )
    if not (leads or experiment.members):
        raise InputError(
            "calibration needs an ensemble, or two forecast ranges, as in calibration.leads: [24 h, 12 h]."
        )
    for state, step in cycles(experiment, experiment.start(), last, progress):
        if state.cycle > max([experiment.schedule.spin_up, *leads]):
            samples = step.forecasts[np.array(leads, int) - 1] if leads else step.prior.perturbations
            assert samples is not None
            yield experiment.model.space, centred(samples)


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
        keys = inputs.config.calibration or Calibration()
        folder = output_folder(inputs, output, overwrite, suffix="-calibration")
        batches = _from_cycling(inputs.config, keys, progress) if inputs.config.model else _from_files(inputs, keys)
        space, sums, count = None, None, 0
        for own, samples in batches:
            if space is not None and list(own.variables) != list(space.variables):
                raise InputError(
                    f"the samples differ in their variables: {space.names}, then {own.names}. Set input.variables."
                )
            space = space or own
            more = moments(space, samples, len(samples) - 1, keys.form == "wavelet")
            sums, count = more if sums is None else sums + more, count + 1
        if space is None or sums is None:
            raise InputError(
                "there are no samples. Give input.ensemble, calibration.forecasts, or cycles after the spin-up."
            )
        if not sums.square.any():
            raise InputError("the samples are identical, so there is no variance to calibrate.")
        if sums.freedom < 10:
            warn(f"There are only {sums.freedom:g} independent samples, so the largest scales are poorly known.")

        statistics = estimate(space, sums)
        diagnostics = described(space, {"spectrum": (("band", "field"), spectrum(space, sums)), **balance(space, sums)})
        explained = diagnostics["explained"].sum("predictor").values
        table = [
            {"variable": name, "units": space.variable(name).units, "sigma": np.sqrt(statistics.variance[own].mean())}
            | {"control": control, "explained_by_balance": explained[own].mean()}
            for name, control in control_names(space).items()
            for own in [space.fields(name)]
        ]
        content = {"times": count, "samples": sums.freedom, "statistics": table}
        summary = record.summary("calibration", inputs.config.method, 0.0, content)
        result = CalibrationResult(to_dataset(space, statistics, sums.freedom), diagnostics, summary, folder)
        if folder is not None:
            files: Files = {STATIC: result.covariance, "diagnostics.nc": diagnostics}
            if report:
                from hybridvar.report.page import page
                from hybridvar.report.structure import structure_sections

                sections = structure_sections(space, diagnostics)
                files["report.html"] = page("Calibration", summary, sections, dump(inputs.config))
            record.publish(folder, inputs.config, summary, files)
        return result
