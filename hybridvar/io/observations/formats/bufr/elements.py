"""Unpack BUFR messages with ecCodes, and say what their templates hold.

The module `eccodes` is optional, and so is passed in.
"""

from collections.abc import Collection, Hashable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from hybridvar.arrays import Array

_HEADER_KEYS = (  # which, with the descriptors, say how a message is read
    "dataCategory",
    "bufrHeaderCentre",
    "masterTablesVersionNumber",
    "localTablesVersionNumber",
    "compressedData",
    "numberOfSubsets",
)
_OF_A_TEMPLATE = 4  # the first of those keys
_MEASURED_CLASSES = {*range(10, 16), *range(20, 25)}  # of table B
_TEXT = "CCITT IA5"
TO_SI = {  # the scale and the offset for each of table B's other units of temperature, cover, speed and duration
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

Fingerprint = tuple[Hashable, ...]


class _Descriptors(NamedTuple):
    """_Descriptors hold what the descriptors of a message say of its elements."""

    sequences: set[int]  # the descriptors, before they are expanded
    names: set[str]
    units: Mapping[int, str]  # by descriptor
    texts: set[str]  # the names of the elements that are text
    converted: set[str]  # those that it has, at least once, in other units than SI
    measurements: list[str]  # those that measure something


class Decoder:
    """A Decoder reads the messages of one file. It expands each of their templates only once."""

    def __init__(self, eccodes: Any, convertible: Collection[str]) -> None:
        """Start on a file. The elements in `convertible` are brought to SI units."""
        self.eccodes = eccodes
        self.convertible = convertible
        # These are of the message that was unpacked last.
        self.fingerprint: Fingerprint = ()
        self.template = _Descriptors(set(), set(), {}, set(), set(), [])
        self._templates: dict[Fingerprint, _Descriptors] = {}

    def values_of(self, message: Any, keys: tuple[str, ...]) -> Fingerprint:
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
            sequences=set(self.eccodes.codes_get_long_array(message, "unexpandedDescriptors").tolist()),
            names={name for _, name, _ in elements},
            units={int(descriptor): units for descriptor, _, units in elements},
            texts={name for _, name, units in elements if units == _TEXT},
            converted={name for _, name, units in elements if name in self.convertible and units in TO_SI},
            measurements=list(dict.fromkeys(measurements)),
        )

    def descriptor(self, message: Any, key: str) -> int:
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

    def unpack(self, message: Any) -> bool:
        """Unpack a message, and tell whether it is the first of its template. The other methods then work on it."""
        self.eccodes.codes_set(message, "skipExtraKeyAttributes", 1)
        self.eccodes.codes_set(message, "unpack", 1)
        header = tuple(self.eccodes.codes_get_long(message, key) for key in _HEADER_KEYS)
        descriptors = self.eccodes.codes_get_long_array(message, "unexpandedDescriptors").tobytes()
        self.fingerprint = *header, descriptors
        identity = header[:_OF_A_TEMPLATE], descriptors
        is_first = identity not in self._templates
        if is_first:
            self._templates[identity] = self._new_template(message)
        self.template = self._templates[identity]
        return is_first

    def numbers(self, message: Any, key: str) -> Array:
        """Return the values of a key, with NaN for the missing ones."""
        values: Array = self.eccodes.codes_get_double_array(message, key)
        values[values == self.eccodes.CODES_MISSING_DOUBLE] = np.nan
        return values

    def measurements(self, message: Any, but: Collection[str]) -> list[str]:
        """Return the names of the elements that measure something and have a value in a message, `but` for some."""
        names = [name for name in self.template.measurements if name not in but]
        names = [name for name in names if self.eccodes.codes_is_defined(message, name)]
        return [name for name in names if not np.isnan(self.numbers(message, name)).all()]
