"""Read WMO's and ECMWF's BUFR. Each kind of report has a module here, whose `Template` is listed in `TEMPLATES`."""

from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from hybridvar.errors import InputError, PartlyReadError, optional, warn
from hybridvar.io.observations.formats.bufr.conventional import CONVENTIONAL, CONVERTIBLE
from hybridvar.io.observations.formats.bufr.delays import DELAYS
from hybridvar.io.observations.formats.bufr.elements import Decoder
from hybridvar.io.observations.formats.bufr.layouts import Layouts
from hybridvar.io.observations.formats.bufr.message import Message, Template
from hybridvar.io.observations.formats.bufr.occultations import OCCULTATIONS
from hybridvar.io.observations.formats.bufr.radiances import RADIANCES
from hybridvar.io.observations.formats.bufr.satellite_winds import SATELLITE_WINDS

TEMPLATES: list[Template] = [  # the first that matches a message reads it
    OCCULTATIONS,
    DELAYS,
    CONVENTIONAL,
    RADIANCES,
    SATELLITE_WINDS,
]

_OTHER_CATEGORIES = {  # of table A
    3: "satellite soundings",
    5: "satellite winds",
    6: "radar data",
    7: "synoptic features",
    8: "physical or chemical constituents",
    12: "satellite data of the surface",
    13: "forecasts",
    21: "radiances",
    22: "satellite radar data",
    23: "satellite lidar data",
    24: "scatterometry",
    25: "altimetry",
    31: "oceanographic data",
    32: "lidar data",
}
_NCEP_CENTRE = 7
_TABLES_CATEGORY = 11  # NCEP's files start with their tables
_PREPBUFR_CATEGORIES = range(240, 256)
_MOST_SHOWN = 6  # elements, in a message


def _category(eccodes: Any, message: Any) -> int:
    """Return a message's data category, or raise an InputError if it is in NCEP's own BUFR."""
    category: int = eccodes.codes_get_long(message, "dataCategory")
    is_local = category in _PREPBUFR_CATEGORIES
    is_prepbufr = is_local and eccodes.codes_get_long(message, "bufrHeaderCentre") == _NCEP_CENTRE
    if category == _TABLES_CATEGORY or is_prepbufr:
        raise InputError(
            "is in NCEP's own BUFR, such as PrepBUFR, which carries its own tables and cannot be "
            "decoded here. Convert it to IODA, or to a DART sequence."
        )
    return category


@dataclass
class _Contents:
    """A _Contents holds what has been read of a file, and what has been passed over."""

    parts: dict[Template, list[Any]] = field(default_factory=dict)  # what each template has made of its messages
    layouts: Layouts = field(default_factory=Layouts)
    message_count: int = 0
    unread_messages: Counter[str] = field(default_factory=Counter)  # by what they hold
    unread_elements: dict[str, None] = field(default_factory=dict)  # of the messages that were read, in order
    fault: str = ""  # of the first message that could not be decoded

    def add(self, decoder: Decoder, handle: Any) -> None:
        """Read the next message."""
        category = _category(decoder.eccodes, handle)
        candidates = [template for template in TEMPLATES if category in template.categories]
        is_new_template = bool(candidates) and decoder.unpack(handle)
        message = Message(decoder, self.layouts, handle, category)
        template = next((template for template in candidates if template.matches(message)), None)
        if template is None:
            self.unread_messages[f"{_OTHER_CATEGORIES.get(category, 'other data')} (data category {category})"] += 1
            return
        part = template.read(message)
        has_values = len(part) > 0
        if has_values:
            self.parts.setdefault(template, []).append(part)
        if template.measured and (is_new_template or not has_values):
            others = decoder.measurements(handle, but=template.measured(message))
            if has_values:
                self.unread_elements |= dict.fromkeys(others)
            elif others:
                self.unread_messages[_listed(others)] += 1

    def table(self) -> pd.DataFrame:
        """Return all that has been read, as one long table."""
        tables = [template.table(parts) for template, parts in self.parts.items()]
        return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=["variable", "value"])


def _listed(names: list[str]) -> str:
    """Join the first few of some names, and say how many more there are."""
    more = f" and {len(names) - _MOST_SHOWN} more" if len(names) > _MOST_SHOWN else ""
    return ", ".join(names[:_MOST_SHOWN]) + more


def _read_messages(eccodes: Any, path: Path) -> _Contents:
    """Read all the messages of a file that are whole."""
    contents = _Contents()
    decoder = Decoder(eccodes, convertible=CONVERTIBLE)
    with path.open("rb") as file:
        for number in range(1, path.stat().st_size):  # the end of the file comes sooner, unless its disk is failing
            try:
                message = eccodes.codes_bufr_new_from_file(file)
                if message is None:
                    break
                try:
                    contents.add(decoder, message)
                finally:
                    eccodes.codes_release(message)
            except eccodes.CodesInternalError as error:
                contents.fault = contents.fault or (
                    f"message {number} cannot be decoded ({error}). It may be cut short, or need local tables, as "
                    "NCEP's PrepBUFR does. Convert that to IODA."
                )
            contents.message_count = number
    return contents


def read_bufr(path: Path) -> pd.DataFrame:
    """Read a BUFR file as a long table. What is not read is named in a warning, or refused if there is nothing else."""
    contents = _read_messages(optional("eccodes", "bufr", "reading BUFR"), path)
    if contents.fault:
        raise PartlyReadError(contents.fault, contents.table()) if contents.parts else InputError(contents.fault)
    if contents.unread_messages:
        held = "; ".join(f"{count} with {what}" for what, count in contents.unread_messages.most_common(_MOST_SHOWN))
        reason = (
            f"{contents.unread_messages.total()} of its {contents.message_count} messages are not read: {held}. "
            f"What is read: {'; '.join(template.holds for template in TEMPLATES)}."
        )
        if not contents.parts:
            raise InputError(reason)
        warn(f"{path}: {reason}")
    if contents.unread_elements:
        warn(f"Of the reports in BUFR, these elements are not read: {_listed(list(contents.unread_elements))}.")
    return contents.table()
