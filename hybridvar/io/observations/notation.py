"""Numbers and angles as people write them."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass

from hybridvar.errors import InputError

HEMISPHERES = {"latitude": "NS", "longitude": "EW"}
_SPACED = re.compile(r"[-+]?\d{1,3}([ '’]\d{3})+([.,]\d*)?")
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")  # 1,013 is about 1, or about a thousand
_GROUPED = {  # by decimal mark
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{other}]\d{{3}})+([{mark}]\d*)?") for mark, other in (".,", ",.")
}
_DECIMAL = re.compile(r"[-+]?\d*([.,])\d+([eE][-+]?\d+)?")
_PART = r"(\d+(?:\.\d*)?)"
_ANGLE = re.compile(rf"([-+]?) ?{_PART}(?:[°ºo˚d: ]+(?:{_PART}(?:['′’m: ]+(?:{_PART}[\"'′”]*)?)?)?)?")


def _plain(cell: str) -> str:
    cell = unicodedata.normalize("NFKC", cell.replace("˚", "°")).replace("\u2212", "-").replace("\u2013", "-").strip()
    cell = re.sub(r"^\((\d[\d., ]*)\)$|^(\d[\d., ]*)-$", r"-\1\2", cell)  # as accounts write negatives
    return re.sub(r"[ '’]", "", cell) if _SPACED.fullmatch(cell) else cell


def _decimal_mark(cell: str) -> str:
    """The one that this number must have, if it settles that."""
    if _EITHER.fullmatch(cell):
        return ""
    if found := _DECIMAL.fullmatch(cell):
        return found[1]
    return next((mark for mark, pattern in _GROUPED.items() if pattern.fullmatch(cell)), "")


def decimal_marks(cells: Iterable[str]) -> frozenset[str]:
    return frozenset(_decimal_mark(_plain(cell)) for cell in cells) - {""}


@dataclass(frozen=True)
class Notation:
    """What a whole table shows of its numbers, by which one such as 1,013 is read."""

    marks: frozenset[str] = frozenset()  # the decimal marks that its other numbers have
    separated_by_commas: bool = True

    def number(self, cell: str, column: frozenset[str]) -> float:
        """`column` holds the decimal marks of the cell's own column, which count first."""
        if not (either := _EITHER.fullmatch(cell := _plain(cell))):
            mark = _decimal_mark(cell)
        elif (len(marks := column or self.marks) == 1 and (column or either[1] in marks)) or marks == {
            "." if self.separated_by_commas else ","
        }:
            (mark,) = marks
        elif not marks and (either[1] == "." or not self.separated_by_commas):
            mark = either[1]
        else:
            mixed = ", since the numbers have both commas and points" if marks else ""
            raise InputError(f"could have decimals or thousands{mixed}. Use one decimal mark and no other separator.")
        return float(cell.replace({".": ",", ",": "."}[mark], "").replace(",", ".") if mark else cell)


def angle(cell: str, kind: str) -> float:
    """A latitude or longitude such as −47.5, 47,5 S, S47°30′ or 4730S, in degrees."""
    text, letters = _plain(cell).replace(",", "."), HEMISPHERES[kind]
    side = re.fullmatch(rf"([{letters}]?) *(.*?) *([{letters}]?)", text, re.IGNORECASE | re.DOTALL)
    assert side is not None
    letter = (side[1] + side[3]).upper()
    compact = re.fullmatch(r"(\d{2,3})(\d\d)", side[2]) or re.fullmatch(r"(\d{2,3})(\d\d)(\d\d)", side[2])
    if not (found := _ANGLE.fullmatch(" ".join(compact.groups()) if compact and letter else side[2])):
        return float(text)
    sign, *parts = found.groups()
    degrees, minutes, seconds = (float(part or 0) for part in parts)
    if len(letter) > 1 or (letter and sign == "-") or max(minutes, seconds) > 60:
        raise InputError(f"is not a {kind}. Write it as -47.5 or 47°30'{letters[1]}.")
    return (degrees + minutes / 60 + seconds / 3600) * (-1 if sign == "-" or letter == letters[1] else 1)
