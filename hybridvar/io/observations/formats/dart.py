"""Read DART's observation sequences, as text.

Positions are in radians, errors are variances, times are seconds and days since 1601, and −888888 is missing.
Each record starts with its copies, such as the observed value and the prior members, and then its quality marks.
"""

import re
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from hybridvar.arrays import Array
from hybridvar.errors import InputError
from hybridvar.io.observations.formats.columns import ALTITUDE, NO_PRESSURE, SOURCE_STATUS, WORST_GOOD_MARK, flagged
from hybridvar.io.observations.statements import STATEMENTS, Statement
from hybridvar.io.text import read_bytes, read_text
from hybridvar.quantities import SI, SURFACE_PRESSURE, TEMPERATURE, Medium, coded, medium_of

_MISSING = -888888.0
_EPOCH = np.datetime64("1601-01-01", "us")
_SECONDS_IN_A_DAY = 86400
_MOST_SECONDS = 1e9  # a record with as many seconds, or as many days as the next, has no time
_MOST_DAYS = 3e6
_LINKS = 3  # from a record to others, after its copies and marks
_LOCATION_SIZE = 4  # a longitude, a latitude, a level and its kind
_DEFINITION_SIZE = _LOCATION_SIZE + 4  # and then a type, seconds, days and a variance
# The kinds of vertical coordinate.
_UNDEFINED = -2  # as for a value of a whole column
_SURFACE = -1
_PRESSURE = 2
_HEIGHT = 3  # or a depth, in the sea or the soil
_LAST_GOOD = 3  # of DART's own quality control: assimilated or evaluated, with or without a posterior
_IN_THE_AIR = re.compile(  # platforms whose temperature and pressure are the air's, and not the sea's or the soil's
    r"RADIOSONDE|DROPSONDE|AIRCRAFT|AIREP|ACARS|T?AMDAR|FLIGHT_LEVEL|PROFILER|PILOT|SAT(EM)?|AIRS|ATOV|BOGUS|MESONET"
    r"|METAR|SYNOP|SHIP|BUOY|(LAND|MARINE)_SFC|"
)
_AT_THE_SURFACE = re.compile(r"METAR|SYNOP|SHIP|BUOY|MESONET|_SFC|SURFACE|_(?:2|10)_METER")
_IN_THE_SEA = re.compile(r"ARGO|FLOAT|DRIFTER|GLIDER|MOORING|ADCP|BOTTLE|[XT]?CTD|STD|[XMD]BT|APB|DOPPLER|FERRYBOX")
_IN_THE_SOIL = re.compile(r"(?:^|_)SOIL_")
_OF_THE_AIR = {str(code): name for code, name in coded("dart air").items()}  # on any platform
_OF_THE_SEA = {str(code): name for code, name in coded("dart sea").items()}
_PLATFORM_AND_QUANTITY = re.compile(rf"(?:(.*?)_)??({'|'.join(_OF_THE_AIR)}|TEMPERATURE|PRESSURE)(?:_2_METER)?")
_HEADER = re.compile(
    r"\s*obs_sequence\s+obs_(?:type|kind)_definitions\s+\d+(?P<types>.*?)"
    r"num_copies:\s*(?P<copies>\d{1,9})\s+num_qc:\s*(?P<qc>\d{1,9})\s+"
    r"num_obs:\s*(?P<count>\d{1,12})\s+max_num_obs:\s*\d+[^\n]*\n(?P<labels>.*?)[ \t]*first:",
    re.DOTALL,
)
_RECORD_START = re.compile(r"(?m)^[ \t]*OBS[ \t,]+\d+[ \t]*$")
_REPEATED = re.compile(r"(?<![^\s,])(?P<times>\d{1,4})\*(?P<word>[^\s,]{1,40})")  # Fortran may write -1 -1 -1 as 3*-1


@dataclass(frozen=True)
class DartSequence:
    """A DartSequence holds the observations of a DART file, with the prior members' values of each."""

    table: pd.DataFrame
    priors: Array  # (observations, members); no columns in a file without them
    assimilated: Array  # whether DART assimilated each, and did not just evaluate or reject it


@dataclass(frozen=True)
class _Header:
    """A _Header holds what the start of a sequence says of its records."""

    types: dict[int, str]  # the name of each type, by its number
    labels: list[str]  # in lower case: those of the copies, and then those of the quality marks
    copy_count: int
    record_count: int

    @classmethod
    def parse(cls, text: str) -> "_Header":
        """Read the text before the first record, or raise an InputError if it is damaged."""
        match = _HEADER.match(text)
        if match is None:
            raise InputError("the header of this DART sequence is damaged or cut short.")
        types = {int(number): name for number, name in re.findall(r"(\d{1,9})[ \t,]+(\S+)", match["types"])}
        labels = [line.strip().lower() for line in match["labels"].splitlines()]
        copy_count = int(match["copies"])
        expected = copy_count + int(match["qc"])
        if len(labels) != expected:
            raise InputError(f"its header has {len(labels)} labels for {expected} copies and marks.")
        return cls(types, labels, copy_count, record_count=int(match["count"]))

    def observed_column(self) -> int:
        """Return the index of the copy that holds the observed values, or raise an InputError if none does."""
        for column in range(self.copy_count):
            if "observation" in self.labels[column]:
                return column
        raise InputError("has no copy named 'observation', so it holds no values. Use an obs_seq.out or obs_seq.final.")

    def prior_columns(self) -> list[int]:
        """Return the indices of the copies that hold the prior members."""
        return [column for column in range(self.copy_count) if self.labels[column].startswith("prior ensemble member")]

    def mark_columns(self) -> tuple[list[int], list[int]]:
        """Return the indices of the quality marks that came with the observations, and those of DART's own."""
        marks = range(self.copy_count, len(self.labels))
        by_dart = [column for column in marks if self.labels[column].startswith("dart")]
        incoming = [column for column in marks if column not in by_dart]
        return incoming, by_dart


def _parse_record(text: str, value_count: int) -> list[float]:
    """Return the numbers of one record, which has `value_count` copies and marks, or raise a ValueError.

    Those come first, and then longitude, latitude, level, kind of level, type, seconds, days and variance.
    """
    if "*" in text:
        text = _REPEATED.sub(lambda run: f"{run['word']} " * int(run["times"]), text)
    words = text.replace(",", " ").split()
    definition = words[value_count + _LINKS :]
    if definition[:2] != ["obdef", "loc3d"]:
        if len(definition) > 1 and definition[0] == "obdef" and definition[1].startswith("loc"):
            raise ValueError(f"its location is {definition[1]}, and only loc3d, on the sphere, can be read")
        raise ValueError(f"expected {value_count} values, three links, and then obdef and loc3d")

    location = definition[2 : 2 + _LOCATION_SIZE]
    # The rest is the word 'kind', the type, whatever belongs to the type's own forward operator, and these last three.
    rest = definition[2 + _LOCATION_SIZE :]
    if len(rest) < 5 or rest[0] != "kind" or not (rest[-3] + rest[-2]).isdigit():
        raise ValueError("expected a location, 'kind', a type, a time and a variance")
    _, type_number, *_, seconds, days, variance = rest
    numbers = [*words[:value_count], *location, type_number, seconds, days, variance]
    return [float(word.replace("D", "E").replace("d", "e")) for word in numbers]  # Fortran's exponent may be a D


def _parse_records(records: list[str], value_count: int) -> Array:
    """Return a row of numbers for each record, in the order of `_parse_record`, with NaN for a missing one."""
    numbers = np.zeros((len(records), value_count + _DEFINITION_SIZE))
    for row, record in enumerate(records):
        try:
            numbers[row] = _parse_record(record, value_count)
        except ValueError as error:
            raise InputError(f"observation {row + 1}: {error}.") from None
    may_be_missing = numbers[:, : value_count + _LOCATION_SIZE]  # a view
    may_be_missing[~np.isfinite(may_be_missing) | (may_be_missing == _MISSING)] = np.nan
    return numbers


def _variable(type_name: str) -> str:
    """Return the standard name for a DART type, which is a platform and a quantity. An unknown one keeps its name."""
    match = _PLATFORM_AND_QUANTITY.fullmatch(type_name)
    if match is None:
        return type_name
    platform, measured = match.groups(default="")
    if measured in _OF_THE_AIR:
        return _OF_THE_AIR[measured]
    if not _IN_THE_AIR.fullmatch(platform):
        return type_name
    if measured == "TEMPERATURE":
        return type_name if type_name == "TEMPERATURE" else TEMPERATURE  # alone, it does not say of what
    return SURFACE_PRESSURE if _AT_THE_SURFACE.search(type_name) else type_name


def _of_the_sea(type_names: Collection[str]) -> dict[str, str]:
    """Return the standard name of each of a file's types that is of the sea.

    A temperature is if its platform is in the water, or if it names none and the file has other types of the sea.
    """
    standard_names = {}
    for type_name in type_names:
        for code, standard_name in _OF_THE_SEA.items():
            is_ambiguous = code == "TEMPERATURE" and not _IN_THE_SEA.fullmatch(type_name.removesuffix(f"_{code}"))
            if f"_{type_name}".endswith(f"_{code}") and not is_ambiguous:
                standard_names[type_name] = standard_name
    if standard_names and "TEMPERATURE" in type_names:
        standard_names["TEMPERATURE"] = _OF_THE_SEA["TEMPERATURE"]
    return standard_names


def _statement(standard_name: str) -> Statement:
    """Return what a type of the sea is. Its temperatures are in °C, and anything else is in its model's units."""
    return Statement(meaning=standard_name, units="degC" if SI[standard_name] == "K" else "")


def _table(definitions: Array, types: dict[int, str], value: Array, is_bad: Array) -> pd.DataFrame:
    """Return a long table of the observed values. `definitions` has the last eight numbers of each record."""
    longitude, latitude, level, level_kind, type_number, seconds, days, variance = definitions.T
    type_name = pd.Series(type_number).map(types).astype(object).fillna("identity").astype(str)
    variable = type_name.map({name: _variable(name) for name in type_name.unique()})

    at_the_surface = (level_kind == _SURFACE) | type_name.str.contains(_AT_THE_SURFACE).to_numpy(bool)
    of_the_sea = _of_the_sea(type_name.unique().tolist())
    is_below = (type_name.isin(list(of_the_sea)) | type_name.str.contains(_IN_THE_SOIL)).to_numpy(bool)
    has_depth = is_below & (level_kind == _HEIGHT) & ~at_the_surface & np.isfinite(level)
    has_no_level = (level_kind == _UNDEFINED) & (variable.map(medium_of) != Medium.AIR).to_numpy()
    pressure_aloft = np.where((level_kind == _PRESSURE) & (level > 0), level, NO_PRESSURE)
    is_dated = (seconds < _MOST_SECONDS) & (days < _MOST_DAYS)
    since_epoch = np.where(is_dated, days * _SECONDS_IN_A_DAY + seconds, np.nan).astype("timedelta64[s]")
    table = pd.DataFrame(
        {
            "variable": variable,
            "value": value,
            "error": np.sqrt(np.where(variance > 0, variance, np.nan)),
            "units": variable.map(SI).fillna(""),
            "latitude": np.degrees(latitude),
            "longitude": np.degrees(longitude),
            "pressure": np.where(at_the_surface | has_depth | has_no_level, np.nan, pressure_aloft),
            "elevation": np.where(at_the_surface & np.isin(level_kind, [_SURFACE, _HEIGHT]), level, np.nan),
            ALTITUDE: np.where(~at_the_surface & ~has_depth & (level_kind == _HEIGHT), level, np.nan),
            "time": _EPOCH + since_epoch,
            "type": type_name,
            SOURCE_STATUS: flagged(is_bad | ~is_dated),
        }
    )
    if has_depth.any():  # most converters count it downwards, and those for some models upwards
        table["depth"] = np.where(has_depth, np.abs(level), np.nan)
    table.attrs[STATEMENTS] = {name: _statement(standard_name) for name, standard_name in of_the_sea.items()}
    return table


def read_sequence(path: Path) -> DartSequence:
    """Read a DART sequence, with its prior members. A row is flagged if its first incoming mark, or DART's, is bad."""
    if b"\0" in read_bytes(path, 8):
        raise InputError(
            "is a binary DART sequence. Convert it to text with DART's obs_sequence_tool, with "
            "write_binary_obs_sequence = .false. in its namelist."
        )
    header_text, *records = _RECORD_START.split(read_text(path))
    header = _Header.parse(header_text)
    if len(records) != header.record_count:
        raise InputError(
            f"holds {len(records)} observations, where its header says {header.record_count}. Is it cut short?"
        )
    observed = header.observed_column()
    numbers = _parse_records(records, value_count=len(header.labels))

    incoming, by_dart = header.mark_columns()
    dart_marks = numbers[:, by_dart]
    is_bad = np.zeros(len(records), bool)
    is_bad |= (numbers[:, incoming[:1]] > WORST_GOOD_MARK).any(axis=1)
    is_bad |= (dart_marks > _LAST_GOOD).any(axis=1)
    assimilated = ~is_bad & (dart_marks % 2 == 0).all(axis=1)  # an odd mark means that it was only evaluated
    table = _table(numbers[:, -_DEFINITION_SIZE:], header.types, numbers[:, observed], is_bad)
    return DartSequence(table, priors=numbers[:, header.prior_columns()], assimilated=assimilated)


def read_dart(path: Path) -> pd.DataFrame:
    """Read the observations of a DART sequence as a long table."""
    return read_sequence(path).table
