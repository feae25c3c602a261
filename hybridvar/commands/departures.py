"""Read the members' departures from another system, for the ETKF."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from hybridvar.commands.reading.inputs import Inputs, PathLike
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
    """Read the `departures` and `errors` that `etkf_transform` takes.

    `files` is one DART sequence with its prior members, or one ODB-2 file for each member, as a list or a pattern.
    `errors` gives standard deviations by variable, in place of the files'.
    """
    paths = expand([Path(file) for file in as_list(files)])
    return member_departures(paths, Usage(errors or {}))


def given_departures(inputs: Inputs, members: int) -> EnsembleDepartures | None:
    """Read the files of `perturbations.departures` for a filter, or return None without that key or without members.

    The global ETKF needs neither the observations' places nor their operator, so those are left empty.
    """
    config = inputs.config
    if not (config.perturbations.departures and members):
        return None
    with concerning("perturbations.departures"):
        paths = expand([dated(path, inputs.time) for path in config.perturbations.departures])
        stored = member_departures(paths, Usage(config.observations.errors, config.observations.error_factors))
        if stored.departures.shape[1] != members:
            raise InputError(f"has {stored.departures.shape[1]} members, and the ensemble {members}.")
    # A departure is y − H(x_k), so the mean departure less a member's is that member's H x′.
    innovation = stored.departures.mean(axis=1)
    observed_perturbations = config.hybrid.ensemble_scale * (innovation[:, None] - stored.departures)
    unknown = np.full(len(stored.errors), np.nan)
    reports = Observations.of(
        variable=np.zeros(len(unknown), int), value=unknown, error=stored.errors, y=unknown, x=unknown, pressure=unknown
    )
    no_operator = Operator.of(np.zeros((0, 1), int), np.zeros((0, 1)))
    return EnsembleDepartures(reports, no_operator, observed_perturbations, innovation)
