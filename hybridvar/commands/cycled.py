"""Run or resume a cycling experiment with any model, and save its checkpoints."""

import time
from collections.abc import Callable
from pathlib import Path

import xarray as xr

from hybridvar.arrays import one_blas_thread
from hybridvar.assimilation.forecast import Forecast
from hybridvar.commands.reading.inputs import Inputs
from hybridvar.commands.results.finished import FinishedRun, RunResult, real_reports_of, trajectory_of
from hybridvar.commands.results.output import command
from hybridvar.commands.results.resuming import resumed_state, resuming
from hybridvar.commands.results.trajectory import TRAJECTORY
from hybridvar.commands.running.cycles import FEEDBACK, clear, place_of, refuse_to_replace
from hybridvar.commands.running.real import experiment_of
from hybridvar.config import Config, dump
from hybridvar.cycling.blocks import CycleBlock, blocks
from hybridvar.cycling.experiment import Experiment
from hybridvar.cycling.kept import kept_of_cycle
from hybridvar.cycling.loop import Progress
from hybridvar.cycling.state import State
from hybridvar.diagnostics.scores import Scores
from hybridvar.errors import DivergenceError, InputError, warn
from hybridvar.factories.experiment import assessing_of
from hybridvar.factories.user_code import code_digests
from hybridvar.io.fields.layout import Layout
from hybridvar.io.store import results
from hybridvar.io.store.checkpoint import save_cycles
from hybridvar.io.store.locks import claim

# The most that a run goes on between two checkpoints.
_SECONDS = 3.0
_CYCLES = 2000  # or blocks of compiled cycles


def _require_same_shape(state: State, experiment: Experiment, folder: Path) -> None:
    """Refuse a checkpoint that the model cannot go on from, as after a change within the user's code."""
    shape = experiment.model.space.shape
    stack = experiment.members + len(experiment.leads)
    if state.states.shape != (stack, *shape):
        with resuming():
            raise InputError(
                f"{folder}: its checkpoint has {len(state.states)} states of the shape {state.states.shape[1:]}, and "
                f"this run has {stack} of {shape}."
            )


class _Checkpoints:
    """_Checkpoints gathers the cycles that are not on the disk yet, and saves them."""

    def __init__(
        self, config: Config, experiment: Experiment, folder: Path, state: State, code: dict[str, str]
    ) -> None:
        self._experiment = experiment
        self._folder = folder
        self._configuration = results.located(dump(config), folder)
        self._code = code
        self._done = state.cycle  # the cycles that are on the disk
        self._saved_at = time.monotonic()
        self._records: list[Scores] = []
        self._feedbacks: dict[Path, xr.Dataset] = {}
        self._trajectory = trajectory_of(config, experiment, folder)
        if self._trajectory and state.cycle:
            self._trajectory.read(state.cycle)  # which refuses a damaged one before any work
        elif self._trajectory:
            self._trajectory.add(kept_of_cycle(experiment, state))

    def add(self, block: CycleBlock) -> None:
        """Keep the scores of a block, its kept states and its feedback on real reports for the next save."""
        if real := real_reports_of(self._experiment):
            self._feedbacks[place_of(self._folder, real.time(block.state.cycle)) / FEEDBACK] = block.feedback
        if self._trajectory:
            self._trajectory.add(block.kept)
        self._records.append(block.scores)

    def is_due(self) -> bool:
        """Return whether it is time for the next save."""
        return len(self._records) == _CYCLES or time.monotonic() - self._saved_at > _SECONDS

    def can_save(self, state: State) -> bool:
        """Return whether there are unsaved cycles, and they end at this state. After an interrupt they may not."""
        unsaved = sum(len(record["iterations"][1]) for record in self._records)
        return unsaved > 0 and self._done + unsaved == state.cycle

    def save(self, state: State) -> None:
        """Write the gathered cycles to the disk, with the state that they end at."""
        if self._feedbacks and not self._done:
            clear(self._folder)
        while self._feedbacks:  # before the checkpoint, which says that they are there
            path, feedback = self._feedbacks.popitem()
            results.write_file(path, feedback, sealed=True)
        if self._trajectory:
            self._trajectory.save(self._done, state.cycle)
        labels = self._experiment.labels()
        bias = self._experiment.scheme.bias
        save_cycles(self._folder, self._done, self._records, labels, state, self._configuration, bias, self._code)
        self._records.clear()
        self._done = state.cycle
        self._saved_at = time.monotonic()


def _run_to_the_end(
    config: Config, experiment: Experiment, state: State, code: dict[str, str], folder: Path, progress: Progress | None
) -> tuple[State, float]:
    """Run to the last cycle, and return its state and the seconds spent minimising.

    If a blow-up, a faulty input or an interrupt stops the run, the cycles that were completed are on the disk.
    """
    checkpoints = _Checkpoints(config, experiment, folder, state, code)
    last = experiment.schedule.cycles
    minimising = 0.0
    try:
        for block in blocks(experiment, state):
            state = block.state
            checkpoints.add(block)
            minimising += block.seconds
            if state.cycle == last or checkpoints.is_due():
                checkpoints.save(state)
            if progress:
                progress(state.cycle, last)
    except (DivergenceError, InputError, KeyboardInterrupt):
        if checkpoints.can_save(state):
            checkpoints.save(state)
        raise
    return state, minimising


def run_experiment(
    config: Config, folder: Path, overwrite: bool, report: bool, progress: Progress | None
) -> tuple[RunResult, Callable[[], tuple[Layout, Forecast]]]:
    """Run or resume an experiment in a folder, and publish its results unless they are there already.

    Return the result, and a function that gives the forecast from its last cycle with its layout.
    """
    with command() as record, one_blas_thread():
        experiment = experiment_of(config)
        experiment.assessing = assessing_of(config, experiment)
        experiment.kept = list(dict.fromkeys(config.cycling.keep)) if config.cycling else ()
        claim(folder)
        state, code = (None, {}) if overwrite else resumed_state(folder, config)
        if state is None:
            code = code_digests(config.user_functions())
            if real_reports_of(experiment):
                refuse_to_replace(folder, overwrite, Inputs(config).files())
            if experiment.kept:
                results.check_folder(folder, overwrite, Inputs(config).files(), [TRAJECTORY])
            state = experiment.start()
        _require_same_shape(state, experiment, folder)
        last_state, minimising = _run_to_the_end(config, experiment, state, code, folder, progress)

        finished = FinishedRun(config, experiment, last_state, folder)
        figures = finished.figures()
        structure = finished.diagnostics()
        is_published = (folder / results.SUMMARY).exists()
        if is_published:
            warn("This run is already finished, and was left as it is. Raise cycling.cycles to go on.")
        summary = record.summary("cycling", config.method, minimising, figures)
        result = finished.result(structure, summary)
        if not is_published:
            record.publish(folder, config, summary, finished.files(result, report), keep=results.CYCLING)
        if finished.trajectory:
            finished.trajectory.tidy()
        return result, lambda: (finished.layout, experiment.next_forecast(last_state))
