"""Each member's first-guess departures, from the feedback files of another system."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from hybridvar.arrays import Array
from hybridvar.errors import InputError, concerning, warn
from hybridvar.io.names import lookup, quantity
from hybridvar.io.observations.formats import format_of
from hybridvar.io.observations.formats.columns import SOURCE_STATUS
from hybridvar.io.observations.formats.dart import read_sequence
from hybridvar.io.observations.formats.odb import read_odb
from hybridvar.io.observations.usage import Usage

_IDENTITY = ["variable", "station", "type", "time", "latitude", "longitude", "level", "value"]


@dataclass(frozen=True)
class MemberDepartures:
    departures: Array  # observed minus each member, (observations, members)
    errors: Array  # standard deviations
    table: pd.DataFrame  # what each row is


def _of_dart(path: Path) -> tuple[pd.DataFrame, Array]:
    sequence = read_sequence(path)
    if sequence.priors.shape[1] < 2:
        raise InputError("has no prior ensemble members. Set num_output_obs_members in DART's filter_nml.")
    table = sequence.table[sequence.assimilated]
    return table, table["value"].to_numpy()[:, None] - sequence.priors[sequence.assimilated]


def _of_odb(paths: Sequence[Path]) -> tuple[pd.DataFrame, Array]:
    """Matched by what was observed, where, when and by whom, since each member's file has its own order of rows."""
    members = []
    for path in paths:
        with concerning(path):
            if "fg_depar" not in (table := read_odb(path)):
                raise InputError("has no column fg_depar.")
        table = table[(table[SOURCE_STATUS] == "") & table["fg_depar"].notna()]
        table = table.sort_values([*_IDENTITY, "fg_depar"])
        members.append(table.assign(repeat=table.groupby(_IDENTITY, dropna=False).cumcount()))
    common = members[0].drop(columns="fg_depar")
    for number, member in enumerate(members):
        common = common.merge(member[[*_IDENTITY, "repeat", "fg_depar"]].rename(columns={"fg_depar": number}))
    if 0 < len(common) < (most := max(map(len, members))):
        warn(f"{most - len(common)} of {most} observations are not active in every member's file, and are left out.")
    numbers = list(range(len(paths)))
    return common.drop(columns=[*numbers, "repeat"]), common[numbers].to_numpy(float)


def _override(errors: Mapping[str, float], name: str) -> float:
    return lookup(errors, name, {quantity(key): value for key, value in errors.items()}.get(name, np.nan))


def member_departures(paths: Sequence[Path], usage: Usage) -> MemberDepartures:
    """From one DART file with its prior members, or one ODB file for each member, in the members' order."""
    kinds = []
    for path in paths:
        with concerning(path):
            kinds.append(format_of(path))
    if kinds == ["DART"]:
        with concerning(paths[0]):
            table, departures = _of_dart(paths[0])
    elif set(kinds) == {"ODB-2"} and len(set(paths)) == len(paths) > 1:
        table, departures = _of_odb(paths)
    else:
        raise InputError(f"give one DART file, or one ODB-2 file for each member, not: {', '.join(kinds) or 'none'}.")
    complete = np.isfinite(departures).all(axis=1)
    if not complete.any():
        raise InputError("no observation is active in every member, with the same value. Are they of one cycle?")
    table, departures = table[complete].reset_index(drop=True), departures[complete]
    errors = table["variable"].map(lambda name: _override(usage.errors, name)).fillna(table["error"])
    errors *= table["type"].map(lambda name: lookup(usage.error_factors, name, 1.0))
    if len(lacking := table["variable"][~(errors > 0)]):
        raise InputError(
            f"observations of '{lacking.iloc[0]}' have no error. Give one, as in errors: {{{lacking.iloc[0]}: 1.0}}."
        )
    return MemberDepartures(departures, errors.to_numpy(float), table)
