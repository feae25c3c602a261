"""Say once what several warnings say alike."""

import re
from collections.abc import Iterable, Sequence

# A detail is the subject before a first colon, such as a run or a file; a quoted name; or a word with a digit in it.
_DETAIL = re.compile(r"^(?:[^.:']|[.:](?! )){1,80}(?=: )|(?<!\w)'.*?'(?!\w)|[^\s(]*\d(?:\S*[^\s.,:;)?])?")
_SLOT = "\0"
_SENTENCE_END = re.compile(r"(?<=[.?]) ")
_MOST_LISTED = 12  # in one sentence; summary.json has them all


def _listed(parts: Sequence[str], are_clauses: bool) -> str:
    """Join two or more parts of a sentence as in "a, b and c", or clauses as in "a; b; and c"."""
    if len(parts) > _MOST_LISTED:
        parts = [*parts[: _MOST_LISTED - 1], f"{len(parts) - _MOST_LISTED + 1} more"]
    return f"{'; '.join(parts[:-1])}; and {parts[-1]}" if are_clauses else f"{', '.join(parts[:-1])} and {parts[-1]}"


def _filled(pattern: str, details: Iterable[str]) -> str:
    """Return a sentence with these details in its slots."""
    return "".join(words + detail for words, detail in zip(pattern.split(_SLOT), [*details, ""], strict=True))


def _sentence_once(pattern: str, variants: Sequence[tuple[str, ...]]) -> str:
    """Return one sentence for all variants, which repeats only the part from their first difference to their last."""
    differing = [slot for slot, details in enumerate(zip(*variants, strict=True)) if len(set(details)) > 1]
    if not differing:
        return _filled(pattern, variants[0])
    first, end = differing[0], differing[-1] + 1
    words = pattern.split(_SLOT)
    part = _SLOT.join(["", *words[first + 1 : end], ""])
    parts = [_filled(part, details[first:end]) for details in variants]
    rest = _SLOT.join([*words[: first + 1], *words[end:]])
    return _filled(rest, [*variants[0][:first], _listed(parts, len(differing) > 1), *variants[0][end:]])


def _message_once(pattern: str, variants: Sequence[Sequence[str]]) -> list[str]:
    """Merge the messages of one pattern. They stay apart if more than one of their sentences differs."""
    sentences = []
    start = 0
    for sentence in _SENTENCE_END.split(pattern):
        end = start + sentence.count(_SLOT)
        sentences.append((sentence, list(dict.fromkeys(tuple(details[start:end]) for details in variants))))
        start = end
    if sum(len(distinct) > 1 for _, distinct in sentences) > 1:  # a merger would not say what goes with what
        return [_filled(pattern, details) for details in variants]
    return [" ".join(_sentence_once(sentence, distinct) for sentence, distinct in sentences)]


def said_once(messages: Iterable[str]) -> list[str]:
    """Merge the messages that differ only in names and numbers. Each stands where the first of its kind did."""
    variants_by_pattern: dict[str, list[list[str]]] = {}
    for message in messages:
        text = message.replace(_SLOT, "")
        variants_by_pattern.setdefault(_DETAIL.sub(_SLOT, text), []).append(_DETAIL.findall(text))
    return [merged for pattern, variants in variants_by_pattern.items() for merged in _message_once(pattern, variants)]
