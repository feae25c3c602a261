"""Read numbers and angles as people write them."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass

from hybridvar.errors import InputError

HEMISPHERES = {"latitude": "NS", "longitude": "EW"}  # the letter of the positive one, then that of the negative
_OTHER_MARK = {".": ",", ",": "."}  # for each decimal mark, the one that separates thousands
_BOOKKEEPING_NEGATIVE = re.compile(r"^\((\d[\d., ]*)\)$|^(\d[\d., ]*)-$")  # (12.5) or 12.5-
_SPACED = re.compile(r"[-+]?\d{1,3}([ '’]\d{3})+([.,]\d*)?")  # 101 325 or 101'325
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")  # 1,013 is about 1, or about a thousand
_GROUPED = {  # by decimal mark, a number whose thousands are separated by the other
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{other}]\d{{3}})+([{mark}]\d*)?") for mark, other in _OTHER_MARK.items()
}
_DECIMAL = re.compile(r"[-+]?\d*([.,])\d+([eE][-+]?\d+)?")
_PART = r"(\d+(?:\.\d*)?)"  # degrees, minutes or seconds
_ANGLE = re.compile(rf"([-+]?) ?{_PART}(?:[°ºo˚d: ]+(?:{_PART}(?:['′’m: ]+(?:{_PART}[\"'′”]*)?)?)?)?")


class AmbiguousNumber(InputError):
    """A number could have decimals or thousands, and its table does not show which."""


def _plain(cell: str) -> str:
    """Return a cell with plain characters, an ordinary minus sign, and no spaces or apostrophes between thousands."""
    cell = unicodedata.normalize("NFKC", cell.replace("˚", "°"))
    cell = cell.replace("\u2212", "-").replace("\u2013", "-").strip()
    cell = _BOOKKEEPING_NEGATIVE.sub(r"-\1\2", cell)
    return re.sub(r"[ '’]", "", cell) if _SPACED.fullmatch(cell) else cell


def _decimal_mark(cell: str) -> str:
    """Return the decimal mark that this number must have, or '' if it does not settle that."""
    if _AMBIGUOUS.fullmatch(cell):
        return ""
    if decimal := _DECIMAL.fullmatch(cell):
        return decimal[1]
    for mark, pattern in _GROUPED.items():
        if pattern.fullmatch(cell):
            return mark
    return ""


def decimal_marks(cells: Iterable[str]) -> frozenset[str]:
    """Return the decimal marks that these cells show beyond doubt: a point, a comma, both or neither."""
    return frozenset(_decimal_mark(_plain(cell)) for cell in cells) - {""}


@dataclass(frozen=True)
class Notation:
    """A Notation holds what a whole table shows of its numbers, by which one such as 1,013 is read."""

    marks: frozenset[str] = frozenset()  # the decimal marks that its other numbers have
    separated_by_commas: bool = True

    def number(self, cell: str, column: frozenset[str]) -> float:
        """Read a cell as a number. `column` holds the decimal marks of the cell's own column, which count first."""
        cell = _plain(cell)
        ambiguous = _AMBIGUOUS.fullmatch(cell)
        mark = self._likely_mark(ambiguous[1], column) if ambiguous else _decimal_mark(cell)
        if mark:
            cell = cell.replace(_OTHER_MARK[mark], "").replace(",", ".")
        return float(cell)

    def _likely_mark(self, written: str, column: frozenset[str]) -> str:
        """Return the decimal mark by which to read a number such as 1,013, whose one separator is `written`.

        `column` holds the decimal marks of its column. An InputError is raised if the table leaves it in doubt.
        """
        marks = column or self.marks
        if len(marks) == 1:
            (mark,) = marks
            usual = "." if self.separated_by_commas else ","
            if column or mark in (written, usual):
                return mark
        elif not marks and (written == "." or not self.separated_by_commas):
            return written
        mixed = ", since the numbers have both commas and points" if marks else ""
        raise AmbiguousNumber(f"could have decimals or thousands{mixed}. Use one decimal mark and no other separator.")


def _spaced_angle(digits: str) -> str:
    """Put spaces between the degrees, minutes and any seconds of an angle such as 4730. Other text is unchanged."""
    compact = re.fullmatch(r"(\d{2,3})(\d\d)", digits) or re.fullmatch(r"(\d{2,3})(\d\d)(\d\d)", digits)
    return " ".join(compact.groups()) if compact else digits


def angle(cell: str, kind: str) -> float:
    """Read an angle such as −47.5, 47,5 S, S47°30′ or 4730S, in degrees. `kind` is 'latitude' or 'longitude'."""
    text = _plain(cell).replace(",", ".")
    letters = HEMISPHERES[kind]
    negative_letter = letters[1]
    lettered = re.fullmatch(rf"([{letters}]?) *(.*?) *([{letters}]?)", text, re.IGNORECASE | re.DOTALL)
    assert lettered is not None
    before, body, after = lettered.groups()
    letter = (before + after).upper()

    parsed = _ANGLE.fullmatch(_spaced_angle(body) if letter else body)
    if not parsed:
        return float(text)
    sign, *parts = parsed.groups()
    degrees, minutes, seconds = (float(part or 0) for part in parts)
    if len(letter) > 1 or (letter and sign == "-") or max(minutes, seconds) > 60:
        raise InputError(f"is not a {kind}. Write it as -47.5 or 47°30'{negative_letter}.")
    size = degrees + minutes / 60 + seconds / 3600
    return -size if sign == "-" or letter == negative_letter else size
