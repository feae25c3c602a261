"""Read each member's first-guess departures from the feedback files of another system."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from hybridvar.arrays import Array
from hybridvar.errors import InputError, concerning, warn
from hybridvar.io.names import lookup
from hybridvar.io.observations.formats import format_of
from hybridvar.io.observations.formats.columns import SOURCE_STATUS
from hybridvar.io.observations.formats.dart import read_sequence
from hybridvar.io.observations.formats.odb import read_odb
from hybridvar.io.observations.usage import Usage
from hybridvar.quantities import quantity

# The columns by which an observation is known again in another member's file.
_IDENTITY = ["variable", "station", "type", "time", "latitude", "longitude", "level", "value"]


@dataclass(frozen=True)
class MemberDepartures:
    """MemberDepartures hold the departures of an ensemble from the observations that all its members have."""

    departures: Array  # observed minus each member, (observations, members)
    errors: Array  # standard deviations
    table: pd.DataFrame  # what each row is


def _from_dart(path: Path) -> tuple[pd.DataFrame, Array]:
    """Return the assimilated observations of a DART sequence, and their departures (observations, members)."""
    sequence = read_sequence(path)
    if sequence.priors.shape[1] < 2:
        raise InputError("has no prior ensemble members. Set num_output_obs_members in DART's filter_nml.")
    table = sequence.table[sequence.assimilated]
    priors = sequence.priors[sequence.assimilated]
    return table, table["value"].to_numpy()[:, None] - priors


def _active_odb_rows(path: Path) -> pd.DataFrame:
    """Return the active rows of an ODB file that have a departure. The column 'repeat' numbers identical ones."""
    with concerning(path):
        table = read_odb(path)
        if "fg_depar" not in table:
            raise InputError("has no column fg_depar.")
    table = table[(table[SOURCE_STATUS] == "") & table["fg_depar"].notna()]
    table = table.sort_values([*_IDENTITY, "fg_depar"])
    return table.assign(repeat=table.groupby(_IDENTITY, dropna=False).cumcount())


def _from_odb(paths: Sequence[Path]) -> tuple[pd.DataFrame, Array]:
    """Return the observations that are active in every member's ODB file, and their departures (observations, members).

    Rows are matched by what was observed, where, when and by whom, since each file has its own order of rows.
    """
    members = [_active_odb_rows(path) for path in paths]
    common = members[0].drop(columns="fg_depar")
    for number, member in enumerate(members):
        departures = member[[*_IDENTITY, "repeat", "fg_depar"]].rename(columns={"fg_depar": number})
        common = common.merge(departures)
    most = max(len(member) for member in members)
    if 0 < len(common) < most:
        warn(f"{most - len(common)} of {most} observations are not active in every member's file, and are left out.")
    member_columns = list(range(len(members)))
    return common.drop(columns=[*member_columns, "repeat"]), common[member_columns].to_numpy(float)


def _read_departures(paths: Sequence[Path]) -> tuple[pd.DataFrame, Array]:
    """Return the observations and their departures (observations, members), with the reader that suits the files."""
    formats = []
    for path in paths:
        with concerning(path):
            formats.append(format_of(path))
    if formats == ["DART"]:
        with concerning(paths[0]):
            return _from_dart(paths[0])
    are_distinct = len(set(paths)) == len(paths)
    if set(formats) == {"ODB-2"} and are_distinct and len(paths) > 1:
        return _from_odb(paths)
    raise InputError(f"give one DART file, or one ODB-2 file for each member, not: {', '.join(formats) or 'none'}.")


def _users_error(errors: Mapping[str, float], name: str) -> float:
    """Return the user's error for a variable, under its name or another name of its quantity, or else NaN."""
    by_quantity = {quantity(key): error for key, error in errors.items()}
    return lookup(errors, name, by_quantity.get(name, np.nan))


def member_departures(paths: Sequence[Path], usage: Usage) -> MemberDepartures:
    """Read the departures from one DART file with its prior members, or from one ODB file for each member, in order.

    Only observations that every member has are kept. The user's errors and their factors apply to them.
    """
    table, departures = _read_departures(paths)
    complete = np.isfinite(departures).all(axis=1)
    if not complete.any():
        raise InputError("no observation is active in every member, with the same value. Are they of one cycle?")
    table = table[complete].reset_index(drop=True)
    departures = departures[complete]

    errors = table["variable"].map(lambda name: _users_error(usage.errors, name)).fillna(table["error"])
    errors *= table["type"].map(lambda name: lookup(usage.error_factors, name, 1.0))
    without_error = table["variable"][~(errors > 0)]
    if len(without_error):
        name = without_error.iloc[0]
        raise InputError(f"observations of '{name}' have no error. Give one, as in errors: {{{name}: 1.0}}.")
    return MemberDepartures(departures, errors.to_numpy(float), table)
