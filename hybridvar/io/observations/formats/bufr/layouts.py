"""Fetch the wanted elements of BUFR messages. Most messages of a file have one of a few layouts, which are listed once.

ecCodes takes longer to find a key than to decode its value. So for a layout that is common, all values of a message are
fetched in one call, and the wanted ones are picked by their positions.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from hybridvar.arrays import Array
from hybridvar.io.observations.formats.bufr import marks
from hybridvar.io.observations.formats.bufr.elements import TO_SI, Decoder, Fingerprint

NEW_REPORT = "subsetNumber"
VERDICT = "verdict"  # on the element before it
VERDICT_ON_PRECEDING = "verdict on preceding"  # on all that was measured on its level since the last such verdict
_SIGNIFICANCE = "associatedFieldSignificance"  # of the associated field that comes next

_STRUCTURE = (  # the elements whose values decide which elements follow
    "dataPresentIndicator",
    "delayedDescriptorReplicationFactor",
    "shortDelayedDescriptorReplicationFactor",
    "extendedDelayedDescriptorReplicationFactor",
)
_MOST_LAYOUTS = 1000  # whose keys are kept at one time
_COMMON = 4  # messages of one layout, from which it pays to learn its positions


class Wanted(NamedTuple):
    """Wanted names the elements that are to be read."""

    elements: frozenset[str]
    measured: frozenset[str]  # those that are values of a quantity
    marked: frozenset[str]  # those whose marks of quality count
    qualifiers: frozenset[str]  # those that say what the values after them are


class Element(NamedTuple):
    """An Element holds one occurrence of an element: a value for each report, or one for them all."""

    name: str
    values: Array  # in SI units, and NaN for a missing number
    units: str = ""  # as it was given, if its template has it in other units than SI


class _Key(NamedTuple):
    """A _Key holds one of ecCodes' keys, such as '#3#airTemperature->percentConfidence', and how it is read."""

    text: str
    element: str  # or the kind of verdict, for a mark
    units: str = ""
    judge: marks.Judge | None = None  # of a mark, unless that follows from a significance


@dataclass(kw_only=True, eq=False)
class MessageLayout:
    """A MessageLayout lists the wanted keys of all messages that have the same template, replications and bitmaps."""

    keys: list[_Key]
    number_keys: list[_Key]  # those of them that hold numbers
    text_keys: list[_Key]
    measured: Array  # whether each of the number keys is the value of a quantity
    qualifying: Array  # and whether it says what the values after it are
    is_compressed: bool
    message_count: int = 0


class Values(NamedTuple):
    """Values hold the wanted elements of one message. Unless it is compressed, all its reports are in one row."""

    layout: MessageLayout
    numbers: Array  # (rows, number keys)
    texts: list[Sequence[str]]  # for each text key, by row or one for all rows


class _Positions(NamedTuple):
    """_Positions say where a layout's numbers are among all those of a message, and how that layout is known."""

    layout: MessageLayout
    of_numbers: Array
    of_structure: Array
    structure: bytes  # the values there


def _judge_of(decoder: Decoder, message: Any, key: str) -> marks.Judge | None:
    """Return the function that turns the values of a mark into verdicts, or None if it is no mark of quality."""
    if key.endswith("->percentConfidence"):  # by far the commonest, so its descriptor is not looked up
        return marks.BY_DESCRIPTOR[33007]
    return marks.BY_DESCRIPTOR.get(decoder.descriptor(message, key))


def _wanted_keys(decoder: Decoder, message: Any, wanted: Wanted) -> Iterator[_Key]:
    """Yield the keys of the wanted elements, each of the marked ones followed by the keys of its marks."""
    template = decoder.template
    waiting: list[_Key] = []  # the marks on the element that comes next
    for text in decoder.key_names(message):
        element, _, mark = text.rpartition("#")[2].partition("->")
        if element == NEW_REPORT:
            yield _Key(text, element)
        elif mark:
            if element in wanted.marked and mark == "associatedField":
                yield _Key(f"{text}->{_SIGNIFICANCE}", _SIGNIFICANCE)
                yield _Key(text, VERDICT)
            elif element in wanted.marked and mark in marks.ATTACHED:
                yield _Key(text, VERDICT, judge=_judge_of(decoder, message, text))
        elif element in marks.OF_THE_FOLLOWING:
            waiting.append(_Key(text, VERDICT, judge=_judge_of(decoder, message, text)))
        elif element == marks.OF_THE_PRECEDING:
            yield _Key(text, VERDICT_ON_PRECEDING, judge=_judge_of(decoder, message, text))
        else:
            if element in wanted.elements and text.startswith("#"):
                is_converted = element in template.converted
                yield _Key(text, element, template.units[decoder.descriptor(message, text)] if is_converted else "")
                yield from waiting if element in wanted.marked else ()
            waiting.clear()


def _layout_of(decoder: Decoder, message: Any, wanted: Wanted) -> MessageLayout:
    """List the wanted keys of a message."""
    keys = list(_wanted_keys(decoder, message, wanted))
    text_keys = [key for key in keys if key.element in decoder.template.texts]
    number_keys = [key for key in keys if key.element not in decoder.template.texts and key.element != NEW_REPORT]
    qualifiers = wanted.qualifiers | {_SIGNIFICANCE}
    return MessageLayout(
        keys=keys,
        number_keys=number_keys,
        text_keys=text_keys,
        measured=np.array([key.element in wanted.measured for key in number_keys], bool),
        qualifying=np.array([key.element in qualifiers for key in number_keys], bool),
        is_compressed=bool(decoder.eccodes.codes_get_long(message, "compressedData")),
    )


def _numbers_by_key(decoder: Decoder, message: Any, layout: MessageLayout) -> Array:
    """Fetch the numbers of a message's layout, as (rows, number keys), by asking for their keys."""
    fetch = cache(lambda key: decoder.numbers(message, key))
    row_count = decoder.eccodes.codes_get_long(message, "numberOfSubsets") if layout.is_compressed else 1
    numbers = np.empty((row_count, len(layout.number_keys)))
    for column, key in enumerate(layout.number_keys):
        if layout.is_compressed or key.element in (VERDICT, VERDICT_ON_PRECEDING, _SIGNIFICANCE):
            numbers[:, column] = fetch(key.text)
        else:  # one call fetches every occurrence of an element
            rank = int(key.text.split("#")[1])
            occurrences = fetch(key.element)  # beside some marks, ecCodes lists one more than there are
            numbers[0, column] = occurrences[rank - 1] if rank <= len(occurrences) else np.nan
    return numbers


def _positions_in(decoder: Decoder, message: Any, layout: MessageLayout, all_numbers: Array) -> _Positions | None:
    """Ask ecCodes where a layout's keys are among all numbers. Return None unless each is indeed there."""
    structure_keys = [key for key in decoder.key_names(message) if key.rpartition("#")[2] in _STRUCTURE]
    keys = [key.text for key in layout.number_keys] + structure_keys
    index_keys = [f"{key}->index" for key in keys]
    if not all(decoder.eccodes.codes_is_defined(message, key) for key in index_keys):
        return None
    positions = np.array([decoder.eccodes.codes_get_long(message, key) - 1 for key in index_keys], int)
    by_key = [decoder.numbers(message, key)[0] for key in keys]
    is_within = np.all((positions >= 0) & (positions < len(all_numbers)))
    if not (is_within and np.array_equal(all_numbers[positions], by_key, equal_nan=True)):
        return None
    of_numbers, of_structure = np.split(positions, [len(layout.number_keys)])
    return _Positions(layout, of_numbers, of_structure, all_numbers[of_structure].tobytes())


@dataclass
class Layouts:
    """Layouts remember how the messages of one file are laid out."""

    by_structure: dict[Fingerprint, MessageLayout] = field(default_factory=dict)
    positions: dict[tuple[Fingerprint, int], list[_Positions]] = field(default_factory=dict)  # by count of numbers

    def _layout_and_numbers(self, decoder: Decoder, message: Any, wanted: Wanted) -> tuple[MessageLayout, Array]:
        """Return the layout of the message that was unpacked last, and its wanted numbers."""
        all_numbers = decoder.numbers(message, "numericValues")
        candidates = self.positions.setdefault((decoder.fingerprint, len(all_numbers)), [])
        for positions in candidates:
            if all_numbers[positions.of_structure].tobytes() == positions.structure:
                return positions.layout, all_numbers[None, positions.of_numbers]

        structure = decoder.fingerprint + decoder.values_of(message, _STRUCTURE)
        if structure not in self.by_structure:
            if len(self.by_structure) > _MOST_LAYOUTS:
                self.by_structure.clear()
            self.by_structure[structure] = _layout_of(decoder, message, wanted)
        layout = self.by_structure[structure]
        layout.message_count += 1
        if layout.message_count == _COMMON and not layout.is_compressed:
            learned = _positions_in(decoder, message, layout, all_numbers)
            candidates += [learned] if learned else []
        return layout, _numbers_by_key(decoder, message, layout)

    def values(self, decoder: Decoder, message: Any, wanted: Wanted) -> Values:
        """Return the wanted elements of the message that was unpacked last."""
        layout, numbers = self._layout_and_numbers(decoder, message, wanted)
        texts = [decoder.eccodes.codes_get_string_array(message, key.text) for key in layout.text_keys]
        return Values(layout, numbers, texts)


def elements_of(messages: Sequence[Values]) -> Iterator[Element]:
    """Yield the elements of messages in order, each with a value for all their rows, and any verdicts after it.

    The messages have one layout and the same qualifiers. Unless it is compressed, each report starts with `NEW_REPORT`.
    """
    layout = messages[0].layout
    columns = zip(np.concatenate([message.numbers for message in messages]).T, layout.qualifying, strict=True)
    texts = dict(zip(layout.text_keys, zip(*(message.texts for message in messages), strict=True), strict=True))
    judge_by_significance = None
    for key in layout.keys:
        if key.element == NEW_REPORT:
            yield Element(key.element, np.zeros(0))
            continue
        if key in texts:
            yield Element(key.element, np.array(texts[key], object).ravel())
            continue
        values, is_qualifier = next(columns)
        if is_qualifier and len(np.unique(values)) == 1:
            values = values[:1]
        if key.element == _SIGNIFICANCE:
            judge_by_significance = marks.BY_SIGNIFICANCE.get(values[0])
        elif key.element in (VERDICT, VERDICT_ON_PRECEDING):
            judge = judge_by_significance if key.text.endswith("->associatedField") else key.judge
            if judge and ((verdicts := judge(values)).any() or key.element == VERDICT_ON_PRECEDING):
                yield Element(key.element, verdicts)
        elif key.units in TO_SI:
            scale, offset = TO_SI[key.units]
            yield Element(key.element, scale * values + offset, key.units)
        else:
            yield Element(key.element, values, key.units)
