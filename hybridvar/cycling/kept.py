"""The states that a run keeps of every cycle, if it is asked to."""

from collections.abc import Sequence

import numpy as np

from hybridvar.arrays import Array
from hybridvar.cycling.experiment import Experiment
from hybridvar.cycling.state import State


def kept_states(experiment: Experiment, truths: Sequence[Array], background: Array, states: Array) -> dict[str, Array]:
    """Return each kind of state that an experiment keeps, for some cycles in a row.

    `truths` are those at the end of every slot. The `background` and the stacked `states` have an axis of cycles.
    """
    members = states[:, 1 : 1 + experiment.members]
    kept = {}
    for kind in experiment.kept:
        if kind == "truth":
            assert experiment.twin is not None
            kept[kind] = np.stack([experiment.twin.on_grid(truth, experiment.model.space.grid) for truth in truths])
        elif kind == "spread":
            kept[kind] = members.std(axis=1, ddof=1)
        else:
            kept[kind] = {"background": background, "analysis": states[:, 0], "members": members}[kind].copy()
    return kept


def kept_of_cycle(experiment: Experiment, state: State, before: State | None = None) -> dict[str, Array]:
    """Return the kept states of the cycle that leads from the state `before` to this one, or else of the start."""
    truths = [] if state.truth is None else [state.truth]
    if before and "truth" in experiment.kept and experiment.slots > 1:
        truths = experiment.forecaster.truths(before)[1:]
    return kept_states(experiment, truths, state.background[None], state.states[None])
