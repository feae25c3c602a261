"""Hold what a file states of its variables beyond their names, and let that outrank the names."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from hybridvar.errors import warn
from hybridvar.io.fields.conventions import attribute
from hybridvar.io.fields.statistics import over_time
from hybridvar.io.names import Names, lookup
from hybridvar.io.observations.headings import suffixed_units
from hybridvar.io.observations.vertical_columns import coordinate_kind
from hybridvar.quantities import TABLE, is_same, named, quantity

STATEMENTS = "statements"  # the key of a table's `attrs` under which a reader leaves a Statement for each name
MEAN = "mean"
MAXIMUM = "maximum"
MINIMUM = "minimum"
SUM = "sum"
LONGEST_MOMENT = 3600.0  # s: a mean over no more than this, as every wind is, counts as the value of one moment
_NO_UNIT = re.compile("count|delta", re.IGNORECASE)  # at the end of a name, though pint knows these as units
_STATISTIC_BY_WORD = {  # as tables spell them
    **dict.fromkeys(("mean", "avg", "average"), MEAN),
    **dict.fromkeys(("max", "maximum"), MAXIMUM),
    **dict.fromkeys(("min", "minimum"), MINIMUM),
    **dict.fromkeys(("sum", "total"), SUM),
    **{word: word for word in ("median", "mode", "range", "variance", "standard_deviation")},
}


@dataclass(frozen=True, kw_only=True)
class Statement:
    """A Statement holds what a file says of one variable or column. Whatever it does not say is empty."""

    meaning: str = ""  # a name that says what it is, such as its standard name
    units: str = ""
    statistic: str = ""  # of a period, such as its mean or its maximum
    marks: tuple[str, ...] = ()  # the columns that hold its quality marks
    legend: Callable[[str], str] | None = None  # of a column of marks: it puts a mark into words


def statistic_in(text: str) -> str:
    """Return the statistic that a text such as 'max' or 'time: mean' names, or '' if it names none."""
    words = re.findall(r"[a-z_]+", text.lower())
    return next((_STATISTIC_BY_WORD[word] for word in words if word in _STATISTIC_BY_WORD), "")


def statistic_name(statistic: str, name: str) -> str:
    """Return a name such as time_mean_t2m for a statistic of a variable. No field is taken for it by its quantity."""
    return f"time_{statistic}_{name}" if statistic else name


def _targets(name: str, names: Names | None) -> set[int]:
    """Return the indices of the variables that reports of this name would be compared with, at any height."""
    return set() if names is None else {names.index(name, aloft) for aloft in (False, True)} - {-1}


def _may_be(meaning: str, name: str, index: int, names: Names) -> bool:
    """Tell whether the variable that reports called `name` would be compared with may be what they are said to be."""
    held = names.quantity_at(index)
    if held == meaning or is_same(quantity(meaning) or meaning, held):
        return True
    target = names.targets[index].name
    if target.lower() != name.lower():
        return False
    if target in names.fields and attribute(names.fields[target], "standard_name"):
        return not held
    # Nothing but a name tells what this variable is, and the reports have the same name.
    return not held or meaning in [row.name for row in named(target, of_a_field=True)]


def _by_meaning(name: str, meaning: str, names: Names | None) -> str:
    """Return `name` if it leads to what the reports are said to be, and else their stated meaning."""
    targets = _targets(name, names)
    if names is not None and targets:
        return name if all(_may_be(meaning, name, index, names) for index in targets) else meaning
    return name if quantity(name) == meaning else meaning


def _holds_statistic(statistic: str, index: int, names: Names) -> bool:
    """Tell whether a variable is a field that says it is this statistic over time."""
    target = names.targets[index].name
    return target in names.fields and over_time(names.fields[target]) == statistic


def _by_statistic(name: str, statistic: str, names: Names | None) -> str:
    """Return `name` if it leads to that statistic over time, and else a name of the statistic's own.

    Rain is always a sum or a mean, and a gust a maximum. A name of no known quantity, such as tmax, is left to match.
    """
    targets = _targets(name, names)
    quantities = [quantity(name)]
    if names is not None and targets:
        if all(_holds_statistic(statistic, index, names) for index in targets):
            return name
        quantities = [names.quantity_at(index) for index in targets]
    for row in (TABLE[held] for held in quantities if held in TABLE):
        is_its_nature = statistic in (SUM, MEAN) if row.is_fallen_water else row.is_extreme and statistic == MAXIMUM
        if not is_its_nature:
            return statistic_name(statistic, name)
    return name


def stated_name(name: str, statement: Statement, names: Names | None) -> str:
    """Return the name under which a file's variable is matched with the fields, which `names` has if they are known.

    That is its own name, unless this would lead to something else than the file says that it is. A name that the user
    has mapped is always kept.
    """
    if names is not None and lookup(names.aliases, name, ""):
        return name
    stated = _by_meaning(name, statement.meaning, names) if statement.meaning else name
    return _by_statistic(stated, statement.statistic, names) if statement.statistic else stated


def warn_of_new_name(label: str, name: str, stated: str, names: Names | None) -> None:
    """Warn that a file's variable is taken for something else than its name suggests, if it is."""
    if stated != name and (_targets(name, names) or quantity(name)):
        warn(f"{label}: '{name}' is taken for {stated}, as the file says it is. observations.names can overrule that.")


def unit_in_name(name: str, is_variable: Callable[[str], bool]) -> Statement | None:
    """Return what a name such as temperature_C says, if it is a variable's name and then a unit that fits it.

    After the name of an unknown quantity, a single letter is not taken for a unit.
    """
    if is_variable(name) or coordinate_kind(name):
        return None
    for stem, unit in suffixed_units(name):
        rows = named(stem) or (TABLE.values() if len(unit) > 1 else ())
        if is_variable(stem) and not _NO_UNIT.search(unit) and any(row.is_measured_in(unit) for row in rows):
            return Statement(meaning=stem, units=unit)
    return None


def merged_statements(by_network: Mapping[str, Statement], by_file: Mapping[str, Statement]) -> dict[str, Statement]:
    """Return a file's statements, and its network's for the columns that the file gives no meaning or legend."""
    explained = {name: statement for name, statement in by_file.items() if statement.legend or statement.meaning}
    return {**by_file, **by_network, **explained}
