"""Identify a field, or a variable of a file of reports, against the table. What its file states outranks its name."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

from hybridvar.quantities.row import Medium, Quantity
from hybridvar.quantities.table import BY_FIELD_NAME, TABLE, named, normalised, with_standard_name
from hybridvar.units import is_understood, same_units

BY_STANDARD_NAME = "its standard name"  # the best evidence
# These words of a description say that the values are made from a quantity, and are not that quantity.
_DERIVED = re.compile(
    r"\b(tendency|anomal(y|ies)|increment|perturbation|bias|spread|variance|(standard|std\.?) (dev\w*|error)"
    r"|uncertainty|probability|normal (velocity|wind|component))\b(?! (corr|adj))"
)
# In "10 min mean", min is a unit.
_EXTREME = re.compile(r"(?<!\d[ -])\bmin\b|\b(max|maximum|minimum)\b")
# These parts of a description say only that the quantity is where it is usually observed.
_PLACE = re.compile(
    r"\b(at )?(2|10)[ -]?(m|met(er|re)s?)\b( above (the )?ground| height)?"
    r"|\b(near.surface|screen.level|instantaneous|((on|at) )?(model|pressure) levels?)\b"
)
_CF_SPELLING = re.compile(r"[a-z][a-z0-9]*(_[a-z0-9]+)+")
_SHORTEST_PHRASE = 8  # letters of a name that may be sought within a description


@dataclass(frozen=True, kw_only=True)
class Stated:
    """A Stated holds what a file says of one variable. Whatever it does not say is empty."""

    name: str
    code: str = ""  # the name that its format's table gives it, such as GRIB's short name
    standard_name: str = ""
    description: str = ""  # its long name
    units: str = ""
    over_members: str = ""  # the statistic of an ensemble that it is, such as 'spread'. A mean does not count.
    over_time: str = ""  # the statistic over a period that it is, such as 'maximum'. A mean or a sum does not count.
    medium: Medium | None = None  # in which its levels lie, if they show that
    across_edges: bool = False  # whether it is a velocity across or along the edges of a mesh


@dataclass(frozen=True)
class Identity:
    """An Identity says which quantity a variable is taken for, and on what evidence."""

    name: str  # the CF standard name, which the table may lack; '' if it is not known
    evidence: str
    is_stated: bool = False  # whether the attributes settle it, so that no name or role can make it something else
    is_assumed: bool = False  # whether its form, such as potential or in situ, is only the usual one

    @property
    def row(self) -> Quantity | None:
        """Return the quantity's row, if the table has one."""
        return TABLE.get(self.name)

    def sentence(self, variable: str) -> str:
        """Say in a sentence what the variable of this name is taken for, and why."""
        return f"'{variable}' is taken for {self.name or 'no known quantity'}, by {self.evidence}."


def _fitting(rows: Sequence[Quantity], units: str) -> list[Quantity]:
    """Return the quantities that can be in these units. All can be in units that are blank or not understood."""
    fitting = [row for row in rows if row.is_measured_in(units)]
    return fitting if fitting or is_understood(units) else list(rows)


def _chosen(rows: Sequence[Quantity], stated: Stated, evidence: str, is_stated: bool = False) -> Identity:
    """Choose among the quantities that share a name: by the medium of the levels, by telling units, or by order."""
    if stated.medium is not None:
        in_medium = [row for row in rows if row.medium == stated.medium]
        not_of_the_air = [row for row in rows if row.medium != Medium.AIR]
        if in_medium and in_medium[0] is not rows[0]:
            row = in_medium[0]
            evidence = f"{evidence}, and its levels in the {stated.medium}"
            if row.in_models and "insitu" not in normalised(stated.description):
                evidence = f"{evidence}, where models hold that form"
                return Identity(row.in_models, evidence, is_stated=True, is_assumed=True)
            return Identity(row.name, evidence, is_stated=True)
        if stated.medium != Medium.AIR and not not_of_the_air:
            return Identity("", f"its levels, which are in the {stated.medium}", is_stated=True)
        return Identity((in_medium or not_of_the_air or rows)[0].name, evidence, is_stated)
    for row in rows[1:]:
        if row.telling_units and stated.units and same_units(stated.units, row.telling_units):
            return Identity(row.name, f"{evidence}, and its units", is_stated=True)
    return Identity(rows[0].name, evidence, is_stated)


def _narrower(rows: Sequence[Quantity], description: str, units: str) -> list[Quantity]:
    """Return the other quantities whose name a description has in place of a shorter one for any of `rows`.

    So 'temperature' gives way to 'potential temperature'. The longest such name counts.
    """
    text = normalised(description)
    phrases = [name for name in BY_FIELD_NAME if len(name) >= _SHORTEST_PHRASE and name in text]
    for phrase in sorted(phrases, key=len, reverse=True):
        candidates = _fitting(BY_FIELD_NAME[phrase], units)
        if shared := [row for row in candidates if row in rows]:
            return [] if rows[0] in shared else shared
        shorter = [name for name in phrases if name != phrase and name in phrase]
        if candidates and any(row in rows for name in shorter for row in BY_FIELD_NAME[name]):
            return candidates
    return []


def _by_name_and_description(stated: Stated) -> Identity:
    """Identify a variable that has no standard name. Its description overrules its name where the two disagree."""
    description = stated.description.lower().replace("_", " ")
    by_spelling = named(stated.name, of_a_field=True) or named(stated.code, of_a_field=True)
    by_name = _fitting(by_spelling, stated.units)
    without_units = description.replace(f"({stated.units.lower()})", "").replace(f"[{stated.units.lower()}]", "")
    phrase = normalised(_PLACE.sub(" ", without_units))
    by_description = _fitting(BY_FIELD_NAME.get(phrase, []), stated.units)
    long_name = f"its long name '{stated.description}'"

    if by_description:
        # A broad description such as 'temperature' agrees with a name such as sst.
        agreeing = [row for row in by_name if row in by_description or phrase in normalised(row.name)]
        if agreeing:
            return _chosen(agreeing, stated, "its name and its long name")
        return _chosen(by_description, stated, long_name, is_stated=True)
    if narrower := _narrower(by_name, description, stated.units):
        return _chosen(narrower, stated, long_name, is_stated=True)
    if by_name:
        return _chosen(by_name, stated, "its name")
    if by_spelling:
        return Identity("", f"its units '{stated.units}', which {by_spelling[0].name} cannot have", is_stated=True)
    return Identity("", "")


def _by_standard_name(stated: Stated) -> Identity | None:
    """Identify a variable by its standard name, or return None if it has none that is of any use."""
    standard_name = stated.standard_name
    if standard_name in ("", "unknown"):
        return None
    evidence = BY_STANDARD_NAME
    if row := with_standard_name(standard_name):
        return Identity(row.name, evidence, is_stated=True)
    if rows := _fitting(BY_FIELD_NAME.get(normalised(standard_name), []), stated.units):  # not CF's, but a usual one
        return _chosen(rows, stated, evidence, is_stated=True)
    first_word, _, modifier = standard_name.partition(" ")
    if _CF_SPELLING.fullmatch(first_word):
        return Identity("" if modifier else standard_name, f"{evidence} '{standard_name}'", is_stated=True)
    return None


def _statistic(stated: Stated, row: Quantity | None, by_description: bool) -> str:
    """Return the evidence that a variable is a statistic of its quantity, such as an anomaly or a maximum, or ''."""
    is_extreme = row is not None and row.is_extreme
    if stated.over_members:
        return f"its attributes, which call it an ensemble's {stated.over_members}"
    if stated.over_time and not (is_extreme and _EXTREME.fullmatch(stated.over_time)):
        return f"its attributes, which call it the {stated.over_time} of a period"
    description = stated.description.lower().replace("_", " ") if by_description else ""
    if _DERIVED.search(description) or (_EXTREME.search(description) and not is_extreme):
        return f"its long name '{stated.description}'"
    return ""


@lru_cache(maxsize=4096)
def identify(stated: Stated) -> Identity:
    """Return the quantity that a variable is, with the evidence.

    The standard name counts first, then the long name, and last the name. A name counts only if the units fit it. A
    statistic of a quantity, such as its anomaly or its maximum, is not that quantity.
    """
    if stated.across_edges:
        return Identity("", "its place on the edges of a mesh, across or along which it points", is_stated=True)
    by_standard_name = _by_standard_name(stated)
    identity = by_standard_name or _by_name_and_description(stated)
    if evidence := _statistic(stated, identity.row, by_description=by_standard_name is None):
        return Identity("", evidence, is_stated=True)
    return identity
