"""Take the elements out of BUFR messages, in their order, with ecCodes.

The module `eccodes` is optional, and so is passed in.
"""

from collections.abc import Collection, Iterator, Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from hybridvar.arrays import Array
from hybridvar.io.observations.formats.bufr import marks

NEW_REPORT = "subsetNumber"
VERDICT = "verdict"  # on the element before it
VERDICT_ON_PRECEDING = "verdict on preceding"  # on all that was measured on its level since the last such verdict

_TEMPLATE_KEYS = (
    "dataCategory",
    "bufrHeaderCentre",
    "masterTablesVersionNumber",
    "localTablesVersionNumber",
    "unexpandedDescriptors",
)
_LAYOUT_KEYS = (
    "compressedData",
    "numberOfSubsets",
    "dataPresentIndicator",
    "delayedDescriptorReplicationFactor",
    "shortDelayedDescriptorReplicationFactor",
    "extendedDelayedDescriptorReplicationFactor",
)
_MOST_LAYOUTS = 1000  # whose keys are kept at one time
_MEASURED_CLASSES = {*range(10, 16), *range(20, 25)}  # of table B
_TEXT = "CCITT IA5"
_TO_SI = {  # the scale and the offset for each of table B's other units of temperature, cover, speed and duration
    **dict.fromkeys(("C", "Cel"), (1.0, 273.15)),
    "%": (0.01, 0.0),
    "kt": (1852 / 3600, 0.0),
    "km/h": (1 / 3.6, 0.0),
    "min": (60.0, 0.0),
    "h": (3600.0, 0.0),
    "d": (86400.0, 0.0),
    "mon": (30 * 86400.0, 0.0),
    "a": (365 * 86400.0, 0.0),
}

_Fingerprint = tuple[tuple[str, bytes], ...]


class Element(NamedTuple):
    """An Element holds one occurrence of an element: one value, or in a compressed message one for each report."""

    name: str
    values: Array  # in SI units, and NaN for a missing number
    units: str = ""  # as it was given, if its template has it in other units than SI


class _Key(NamedTuple):
    """A _Key holds one of ecCodes' keys, such as '#3#airTemperature->percentConfidence', and how it is read."""

    text: str
    element: str  # or the kind of verdict, for a mark
    units: str = ""


class _Descriptors(NamedTuple):
    """_Descriptors hold what the descriptors of a message say of its elements."""

    names: set[str]
    units: Mapping[int, str]  # by descriptor
    texts: set[str]  # the names of the elements that are text
    converted: set[str]  # those that it has, at least once, in other units than SI
    measurements: list[str]  # those that measure something


class Decoder:
    """A Decoder reads the messages of one file. Most of them have the same keys, so it lists those only once."""

    def __init__(self, eccodes: Any, convertible: Collection[str]) -> None:
        """Start on a file. The elements in `convertible` are brought to SI units."""
        self.eccodes = eccodes
        self.convertible = convertible
        self._current: _Fingerprint = ()  # of the template of the message that was unpacked last
        self._templates: dict[_Fingerprint, _Descriptors] = {}
        self._keys_by_layout: dict[_Fingerprint, list[_Key]] = {}

    def _fingerprint(self, message: Any, keys: tuple[str, ...]) -> _Fingerprint:
        """Return the values of those of some keys that a message has."""
        defined = [key for key in keys if self.eccodes.codes_is_defined(message, key)]
        return tuple((key, self.eccodes.codes_get_long_array(message, key).tobytes()) for key in defined)

    def _new_template(self, message: Any) -> _Descriptors:
        """Return what the descriptors of an unpacked message say."""
        expanded = (f"expanded{part}" for part in ("OriginalCodes", "Abbreviations", "Units"))
        elements = list(zip(*(self.eccodes.codes_get_array(message, key) for key in expanded), strict=True))
        measurements = [
            name
            for descriptor, name, units in elements
            if descriptor // 1000 in _MEASURED_CLASSES and "TABLE" not in units.upper() and units != _TEXT
        ]
        return _Descriptors(
            names={name for _, name, _ in elements},
            units={int(descriptor): units for descriptor, _, units in elements},
            texts={name for _, name, units in elements if units == _TEXT},
            converted={name for _, name, units in elements if name in self.convertible and units in _TO_SI},
            measurements=list(dict.fromkeys(measurements)),
        )

    def _descriptor(self, message: Any, key: str) -> int:
        """Return the descriptor of an element or a mark, which tells apart those that share a name."""
        return int(self.eccodes.codes_get(message, f"{key}->code", str))

    def key_names(self, message: Any) -> Iterator[str]:
        """Yield all the keys of an unpacked message, in order."""
        iterator = self.eccodes.codes_bufr_keys_iterator_new(message)
        try:
            while self.eccodes.codes_bufr_keys_iterator_next(iterator):
                yield self.eccodes.codes_bufr_keys_iterator_get_name(iterator)
        finally:
            self.eccodes.codes_bufr_keys_iterator_delete(iterator)

    def _list_keys(self, message: Any, template: _Descriptors, wanted: set[str], marked: set[str]) -> Iterator[_Key]:
        """Yield the keys of the `wanted` elements, each of the `marked` ones followed by the keys of its marks."""
        waiting: list[_Key] = []  # the marks on the element that comes next
        for text in self.key_names(message):
            element, _, mark = text.rpartition("#")[2].partition("->")
            if element == NEW_REPORT:
                yield _Key(text, element)
            elif mark:
                if element in marked and mark in marks.ATTACHED:
                    yield _Key(text, VERDICT)
            elif element in marks.OF_THE_FOLLOWING:
                waiting.append(_Key(text, VERDICT))
            elif element == marks.OF_THE_PRECEDING:
                yield _Key(text, VERDICT_ON_PRECEDING)
            else:
                if element in wanted and text.startswith("#"):
                    is_converted = element in template.converted
                    yield _Key(text, element, template.units[self._descriptor(message, text)] if is_converted else "")
                    yield from waiting if element in marked else ()
                waiting.clear()

    def unpack(self, message: Any) -> bool:
        """Unpack a message, and tell whether it is the first of its template. The other methods then work on it."""
        self.eccodes.codes_set(message, "skipExtraKeyAttributes", 1)
        self.eccodes.codes_set(message, "unpack", 1)
        self._current = self._fingerprint(message, _TEMPLATE_KEYS)
        is_first = self._current not in self._templates
        if is_first:
            self._templates[self._current] = self._new_template(message)
        return is_first

    @property
    def names(self) -> set[str]:
        """Return the names of the elements in the template of the message that was unpacked last."""
        return self._templates[self._current].names

    def numbers(self, message: Any, key: str) -> Array:
        """Return the values of a key, with NaN for the missing ones."""
        values = self.eccodes.codes_get_double_array(message, key)
        return np.where(values == self.eccodes.CODES_MISSING_DOUBLE, np.nan, values)

    def measurements(self, message: Any, but: Collection[str]) -> list[str]:
        """Return the names of the elements that measure something and have a value in a message, `but` for some."""
        names = [name for name in self._templates[self._current].measurements if name not in but]
        names = [name for name in names if self.eccodes.codes_is_defined(message, name)]
        return [name for name in names if not np.isnan(self.numbers(message, name)).all()]

    def _judge(self, message: Any, key: str) -> marks.Judge | None:
        """Return the function that turns the values of a mark into verdicts, or None if it is no mark of quality."""
        if key.endswith("->associatedField"):
            significance = self.numbers(message, f"{key}->associatedFieldSignificance")[0]
            return marks.BY_SIGNIFICANCE.get(significance)
        if key.endswith("->percentConfidence"):  # by far the commonest, so its descriptor is not looked up
            return marks.BY_DESCRIPTOR[33007]
        return marks.BY_DESCRIPTOR.get(self._descriptor(message, key))

    def elements(self, message: Any, wanted: set[str], marked: set[str]) -> Iterator[Element]:
        """Yield the `wanted` elements of a message in order, and after each of the `marked` ones any verdicts on it.

        Each report of a message that is not compressed starts with `NEW_REPORT`.
        """
        template = self._templates[self._current]
        layout = self._current + self._fingerprint(message, _LAYOUT_KEYS)
        if layout not in self._keys_by_layout:
            if len(self._keys_by_layout) > _MOST_LAYOUTS:
                self._keys_by_layout.clear()
            self._keys_by_layout[layout] = list(self._list_keys(message, template, wanted, marked))

        numbers = cache(lambda key: self.numbers(message, key))
        is_compressed = self.eccodes.codes_get(message, "compressedData")
        for key, element, units in self._keys_by_layout[layout]:
            if element == NEW_REPORT:
                yield Element(element, np.zeros(0))
            elif element in (VERDICT, VERDICT_ON_PRECEDING):
                judge = self._judge(message, key)
                if judge and ((verdicts := judge(numbers(key))).any() or element == VERDICT_ON_PRECEDING):
                    yield Element(element, verdicts)
            elif element in template.texts:
                yield Element(element, np.array(self.eccodes.codes_get_string_array(message, key), object))
            else:  # one call fetches every occurrence of an element, unless each has many values
                rank = int(key.split("#")[1])
                values = numbers(key) if is_compressed else numbers(element)[rank - 1 : rank]
                if units in _TO_SI:
                    scale, offset = _TO_SI[units]
                    values = scale * values + offset
                yield Element(element, values, units)
