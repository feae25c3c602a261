"""The members' departures from another system, for the ETKF."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from hybridvar.commands.common.inputs import Inputs, PathLike
from hybridvar.config.values import as_list
from hybridvar.errors import InputError, concerning
from hybridvar.filters.base import EnsembleDepartures
from hybridvar.io.observations.departures import MemberDepartures, member_departures
from hybridvar.io.observations.usage import Usage
from hybridvar.io.paths import dated, expand
from hybridvar.observations import Observations, Operator


def read_departures(
    files: PathLike | Sequence[PathLike], *, errors: Mapping[str, float] | None = None
) -> MemberDepartures:
    """The `departures` and `errors` that `etkf_transform` takes.

    `files` is one DART sequence with its prior members, or one ODB-2 file for each member, as a list or a pattern.
    `errors` gives standard deviations by variable, in place of the files'.
    """
    return member_departures(expand([Path(each) for each in as_list(files)]), Usage(errors or {}))


def given_departures(inputs: Inputs, members: int) -> EnsembleDepartures | None:
    """From `perturbations.departures`. The global ETKF needs neither the observations' places nor their operator."""
    config = inputs.config
    if not (config.perturbations.departures and members):
        return None
    with concerning("perturbations.departures"):
        paths = expand([dated(path, inputs.time) for path in config.perturbations.departures])
        found = member_departures(paths, Usage(config.observations.errors, config.observations.error_factors))
        if found.departures.shape[1] != members:
            raise InputError(f"has {found.departures.shape[1]} members, and the ensemble {members}.")
    innovation, nowhere = found.departures.mean(axis=1), np.full(len(found.errors), np.nan)
    reports = Observations.of(np.zeros(len(nowhere), int), nowhere, found.errors, nowhere, nowhere, nowhere)
    operator = Operator(np.zeros((0, 1), int), np.zeros((0, 1)))
    return EnsembleDepartures(
        reports, operator, config.hybrid.ensemble_scale * (innovation[:, None] - found.departures), innovation
    )
