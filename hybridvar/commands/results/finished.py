"""Make the results of a cycling experiment that has run to its last cycle."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from hybridvar.commands.diagnose import diagnostics
from hybridvar.commands.results.analysed import error_dataset
from hybridvar.commands.results.output import Files, datasets_of
from hybridvar.commands.results.shown import Plottable
from hybridvar.commands.results.trajectory import Trajectory
from hybridvar.commands.running.cycles import feedbacks_of
from hybridvar.commands.running.program_model import layout_of
from hybridvar.commands.running.real import RealReports
from hybridvar.commands.summaries.assessment import assessment, mean_sums, sums_in_history
from hybridvar.commands.summaries.doubts import doubt_cycles, doubts_in
from hybridvar.commands.summaries.twin import time_means
from hybridvar.commands.summaries.verification import verification_means, verification_of
from hybridvar.config import Config, dump
from hybridvar.cycling.experiment import Experiment
from hybridvar.cycling.state import State
from hybridvar.diagnostics.winds import wind_variance_ratio
from hybridvar.errors import InputError
from hybridvar.filters.rescaling import centred
from hybridvar.io.store.biases import BIASES, stored_biases
from hybridvar.io.store.checkpoint import HISTORY
from hybridvar.io.store.history import after_spin_up, read_history, with_verification


@dataclass(frozen=True)
class RunResult(Plottable):
    """A RunResult holds the scores of each cycle of an experiment, the fields of its last, and its summary."""

    history: xr.Dataset
    analysis: xr.Dataset  # of the last cycle, like the increment and the members
    increment: xr.Dataset
    members: xr.Dataset | None
    diagnostics: xr.Dataset | None
    summary: dict[str, Any]
    folder: Path | None
    window: xr.Dataset | None = None  # the last analysis at every slot, for a method that has one
    verification: xr.Dataset | None = None  # the scores against real reports
    analysis_error: xr.Dataset | None = None  # the standard deviation of the last analysis's
    trajectory: xr.Dataset | None = None  # the states that `cycling.keep` names, at every cycle


def real_reports_of(experiment: Experiment) -> RealReports | None:
    """Return an experiment's source of real reports, or None for a twin experiment."""
    return experiment.source if isinstance(experiment.source, RealReports) else None


def trajectory_of(config: Config, experiment: Experiment, folder: Path) -> Trajectory | None:
    """Return the keeper of an experiment's states, if it keeps any. Refuse to keep members that it does not have."""
    if not experiment.kept:
        return None
    if not experiment.members and (refused := {"members", "spread"} & set(experiment.kept)):
        raise InputError(f"cycling.keep: this run has no ensemble, and so no {min(refused)}.")
    is_dated = bool(config.cycling and config.cycling.start) or experiment.source.start != 0
    return Trajectory(experiment, layout_of(experiment.model), folder, is_dated)


class FinishedRun:
    """A FinishedRun makes the results of an experiment from its last state and its folder."""

    def __init__(self, config: Config, experiment: Experiment, state: State, folder: Path) -> None:
        self.config = config
        self.experiment = experiment
        self.state = state
        self.folder = folder
        self.real = real_reports_of(experiment)
        self.space = experiment.model.space
        self.analysis = state.states[0]
        self.members = state.states[1 : 1 + experiment.members] if experiment.members else None
        self.history = read_history(folder).isel(cycle=slice(state.cycle))
        # The analysis, and so its error, is valid this long before the end of the last cycle.
        self.hours_earlier = experiment.model.hours * (1 - experiment.slot / experiment.slots)
        self.layout = layout_of(experiment.model)
        self.trajectory = trajectory_of(config, experiment, folder)
        self.times: list[np.datetime64] = []  # of the cycles, on real reports
        self.verification = None
        if self.real:
            self.times = [self.real.time(cycle) for cycle in self.history["cycle"].values]
            units = {variable.name: variable.units for variable in self.real.observables.variables}
            self.verification = verification_of(folder, self.times, self.real.leads, units)
            self.layout = self.layout.at(self.times[-1], self.analysis)
        self.scores = with_verification(self.history, self.verification)

    def figures(self) -> dict[str, Any]:
        """Return the figures of the summary, and give the warnings and doubts that they call for."""
        figures = time_means(self.scores, self.experiment.schedule.spin_up)
        spin_up = figures["spin_up"]
        if self.real:
            figures |= verification_means(self.verification, spin_up)
            scored_times = self.times[spin_up:]
            doubt_cycles(scored_times, map(doubts_in, feedbacks_of(self.folder, scored_times)))
        if self.members is not None:
            figures["members"] = self.experiment.members
        figures |= self._error_and_impact(spin_up)
        if self.members is not None:
            perturbations = centred(self.members)
            localization = self.experiment.scheme.adapted(perturbations).localization
            if localization and localization.winds != "components":
                figures["wind_variance_ratio"] = wind_variance_ratio(self.space, perturbations, localization)
        return figures

    def _error_and_impact(self, spin_up: int) -> dict[str, Any]:
        """Return the means after the spin-up of the analysis error and the reports' impact, if the run has them."""
        kept = after_spin_up(self.history, spin_up)
        assessing = self.experiment.assessing
        if self.real and (assessing.draws or assessing.impact):
            sums = mean_sums(feedbacks_of(self.folder, self.times[spin_up:]))
        else:
            sums = sums_in_history(kept)
        errors = None
        draws = 0
        if assessing.draws:
            errors = kept["analysis_error"].mean("cycle").to_series().to_dict()
            draws = int(kept["error_draws"].max())
        actual = float(kept["impact_actual"].to_series().mean()) if assessing.impact else None
        return assessment(sums, errors, draws, actual, assessing.impact or "")

    def diagnostics(self) -> xr.Dataset | None:
        """Return the diagnostics of the last members' perturbations, if they are asked for and there are members."""
        if not (self.config.diagnostics and self.experiment.members):
            return None
        return diagnostics(self.config, self.space, self.experiment.growth(self.state))

    def _window(self) -> xr.Dataset | None:
        """Return the last analysis at every slot, if the method makes one."""
        if self.state.window is None:
            return None
        hours = self.experiment.model.hours * np.linspace(-1, 0, self.experiment.slots + 1)
        return self.layout.window(self.state.window, hours)

    def _analysis_error(self) -> xr.Dataset | None:
        """Return the standard deviation of the last analysis's error, if it was computed."""
        if self.state.error is None:
            return None
        layout = self.layout
        if self.real:
            valid_time = self.times[-1] - np.timedelta64(round(3600 * self.hours_earlier), "s")
            layout = layout.at(valid_time, self.analysis)
        error = error_dataset(layout, self.state.error, int(self.history["error_draws"][-1]))
        error.attrs["hours_earlier"] = self.hours_earlier
        return error

    def result(self, structure: xr.Dataset | None, summary: dict[str, Any]) -> RunResult:
        """Return the result, with these diagnostics and this summary."""
        return RunResult(
            history=self.history,
            analysis=self.layout.state(self.analysis),
            increment=self.layout.increment(self.analysis - self.state.background),
            members=None if self.members is None else self.layout.members(self.members),
            diagnostics=structure,
            summary=summary,
            folder=self.folder,
            window=self._window(),
            verification=self.verification,
            analysis_error=self._analysis_error(),
            trajectory=self.trajectory.read(self.state.cycle) if self.trajectory else None,
        )

    def _page(self, result: RunResult) -> str:
        """Return the text of `report.html`."""
        from hybridvar.report.cycling import cycling_page
        from hybridvar.report.last_cycle import LastCycle
        from hybridvar.report.reports import Reports

        state = self.state
        twin = self.experiment.twin
        last = LastCycle(
            space=self.space,
            truth=twin.on_grid(state.truth, self.space.grid) if twin and state.truth is not None else None,
            background=state.background,
            analysis=self.analysis,
            members=self.members,
            stated=state.error,
            earlier=self.hours_earlier,
        )
        if self.real:
            (feedback,) = feedbacks_of(self.folder, self.times[-1:])
            reports = Reports.of_cycle(self.real.observables, self.layout, feedback)
            orography = self.experiment.model.orography
            maps = last.with_reports(reports, self.real.observables, orography, self.times[-1])
        else:
            maps = last.without_reports()
        return cycling_page(self.scores, self.space, *maps, result.diagnostics, result.summary, dump(self.config))

    def files(self, result: RunResult, report: bool) -> Files:
        """Return the files to publish, by name. The history and the checkpoint are in the folder already."""
        files = datasets_of(result) | {HISTORY: None}
        bias = self.experiment.scheme.bias
        if self.state.biases and bias:
            files[BIASES] = stored_biases(self.state.biases, bias)
        if report:
            files["report.html"] = self._page(result)
        return files
