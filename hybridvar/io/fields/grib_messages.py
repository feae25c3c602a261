"""Scan the fields in a GRIB file one by one: where each is, what tells it from the others, and its grid.

A `handle` is ecCodes' handle on one message.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from hybridvar.arrays import Array
from hybridvar.errors import InputError, optional
from hybridvar.io.fields import statistics
from hybridvar.io.fields.grib_surfaces import SURFACE_KEYS, GribSurface, surface_of

MISSING = float(np.finfo(np.float32).max)  # ecCodes is asked to give this where a field has no value

_TEXT_KEYS = ("paramId", "cfVarName", "shortName", "typeOfLevel", "stepType", "dataType")
# These identify a parameter that ecCodes has no paramId for.
_CODE_KEYS = ("discipline", "parameterCategory", "parameterNumber", "table2Version", "indicatorOfParameter")
_MEMBER_KEYS = ("number", "typeOfEnsembleForecast", "dataDate", "dataTime", "centre", "generatingProcessIdentifier")
# These too may differ between two fields of one name, level and member.
_VARIANT_KEYS = (
    "bottomLevel",
    "derivedForecast",
    "percentileValue",
    "probabilityType",
    "scaledValueOfLowerLimit",
    "scaledValueOfUpperLimit",
    "constituentType",
    "aerosolType",
    "tileIndex",
    "directionNumber",
    "frequencyNumber",
    "scaledValueOfCentralWaveNumber",
    "scaledValueOfFirstFixedSurface",
)
_NOT_POSITIONS = ("bitmap", "pv", "bitmapPresent", "NV")  # ecCodes lists these among the keys of the geography
_BY_COLUMNS = "jPointsAreConsecutive"
_BACK_AND_FORTH = "alternativeRowScanning"

# A message of GRIB 2 starts with an indicator section, whose second half is the length of the message. Each further
# section starts with its length in four bytes and its number in one.
_INDICATOR_LENGTH = 16
_SECTION_HEADER_LENGTH = 5
_BITMAP_SECTION = 6
_DATA_SECTION = 7
_BITMAP_AS_BEFORE = 254
_NO_BITMAP = 255
_END_MARK = b"7777"

_Spans = tuple[tuple[int, int], ...]  # offsets and lengths in a file


def library() -> Any:
    """Return the module eccodes, or refuse with the name of the extra that has it."""
    return optional("eccodes", "grib", "reading GRIB")


def keys_of(handle: Any, names: Sequence[str], kind: type | None = None) -> dict[str, Any]:
    """Return the value of each of these keys that a message has, as the type `kind` or else as its own type."""
    eccodes = library()
    values = {}
    for name in names:
        with suppress(eccodes.CodesInternalError):
            if eccodes.codes_is_defined(handle, name):
                is_array = eccodes.codes_get_size(handle, name) > 1
                get = eccodes.codes_get_array if is_array else eccodes.codes_get
                values[name] = get(handle, name, kind)
    return values


@dataclass(frozen=True)
class Place:
    """A Place says where a field's bytes are.

    GRIB 2 may hold several fields in one message, which share some of its sections.
    """

    path: Path
    spans: _Spans  # of the whole message, or of each of the field's sections

    def read(self) -> bytes:
        """Return the field as a message of its own."""
        content = b""
        with self.path.open("rb") as file:
            for offset, length in self.spans:
                file.seek(offset)
                content += file.read(length)
        if len(self.spans) == 1:
            return content
        new_length = (len(content) + len(_END_MARK)).to_bytes(8, "big")
        return content[:8] + new_length + content[_INDICATOR_LENGTH:] + _END_MARK

    @contextmanager
    def opened(self) -> Iterator[Any]:
        """Yield a handle on the field, and release it afterwards."""
        handle = library().codes_new_from_message(self.read())
        try:
            yield handle
        finally:
            library().codes_release(handle)


def _sections_by_field(file: BinaryIO, start: int, size: int) -> list[_Spans]:
    """Return the sections of each field in the GRIB 2 message that starts at this byte and has this size.

    Each data section ends a field, which takes the latest of every other section. One that asks for the earlier
    bitmap takes the last that was defined, even if fields without any have come since.
    """
    latest_sections = {0: (start, _INDICATOR_LENGTH)}
    latest_bitmap = None
    fields = []
    offset = start + _INDICATOR_LENGTH
    while offset < start + size - len(_END_MARK):
        file.seek(offset)
        header = file.read(_SECTION_HEADER_LENGTH + 1)
        length = int.from_bytes(header[:4], "big")
        section = header[4]
        first_byte = header[5]
        if length < _SECTION_HEADER_LENGTH:
            raise InputError(f"the message at byte {start} is damaged.")
        latest_sections[section] = (offset, length)
        if section == _BITMAP_SECTION and first_byte == _BITMAP_AS_BEFORE:
            if latest_bitmap is None:
                raise InputError(f"the message at byte {start} refers to an earlier bitmap, but defines none.")
            latest_sections[section] = latest_bitmap
        elif section == _BITMAP_SECTION and first_byte != _NO_BITMAP:
            latest_bitmap = (offset, length)
        if section == _DATA_SECTION:
            fields.append(tuple(span for _, span in sorted(latest_sections.items())))
        offset += length
    return fields


def _places(path: Path) -> Iterator[Place]:
    """Yield the place of each field in a file."""
    eccodes = library()
    with path.open("rb") as file:
        for start, size in eccodes.codes_extract_offsets_sizes(str(path), eccodes.CODES_PRODUCT_GRIB, True):
            file.seek(start)
            edition = file.read(8)[7]
            fields = _sections_by_field(file, start, size) if edition == 2 else []
            if len(fields) > 1:
                yield from (Place(path, spans) for spans in fields)
            else:
                yield Place(path, ((start, size),))


@dataclass(frozen=True)
class GribMessage:
    """A GribMessage holds all that tells one field of a GRIB file from the others, but not its values."""

    place: Place
    name: str
    kind: tuple[Any, ...]  # the same for all messages of one variable; it starts with the type of level
    grid: str  # a text that is the same for all messages on one grid
    surface: GribSurface
    statistic: str | None  # of an ensemble, such as its spread; None for a forecast itself
    step_type: str  # GRIB's stepType, such as instant or max
    coefficients: tuple[float, ...]  # a and b, if it gives them for its own level alone
    number: int | None  # of its member
    member: tuple[Any, ...]  # all that tells members apart, its number first
    start: np.datetime64  # of the forecast
    valid: np.datetime64
    minutes: int  # over which it is a sum, a mean or an extreme
    variant: tuple[Any, ...]  # all else that may differ between two fields of one name, level and member

    @property
    def level_type(self) -> str:
        """Return GRIB's typeOfLevel, such as isobaricInhPa."""
        return self.surface.type

    @property
    def level(self) -> float:
        """Return the level, or the top of the layer, in the units of its type."""
        return self.surface.level


def _time(header: Mapping[str, Any], prefix: str) -> np.datetime64:
    """Return the time in a pair of keys such as dataDate (YYYYMMDD) and dataTime (hhmm), given their prefix."""
    date = f"{header[prefix + 'Date']:08d}"
    clock = f"{header[prefix + 'Time']:04d}"
    return np.datetime64(f"{date[:4]}-{date[4:6]}-{date[6:]}T{clock[:2]}:{clock[2:]}", "ns")


def _geography_keys(handle: Any) -> list[str]:
    """Return the names of the keys that place a message's points."""
    eccodes = library()
    names = []
    iterator = eccodes.codes_keys_iterator_new(handle, "geography")
    while eccodes.codes_keys_iterator_next(iterator):
        names.append(eccodes.codes_keys_iterator_get_name(iterator))
    eccodes.codes_keys_iterator_delete(iterator)
    return [name for name in names if name not in _NOT_POSITIONS]


def _grid_description(handle: Any, grids_by_hash: dict[str, str]) -> str:
    """Return as text all that places a message's points. It is kept in `grids_by_hash` for the messages that follow.

    The hash of the grid section will not do by itself, because GRIB 1 has the vertical coefficients in that section.
    """
    section_hash = library().codes_get(handle, "md5GridSection")
    if section_hash not in grids_by_hash:
        geography = keys_of(handle, _geography_keys(handle))
        grids_by_hash[section_hash] = repr({name: np.asarray(value).tolist() for name, value in geography.items()})
    return grids_by_hash[section_hash]


def _period_in_minutes(handle: Any) -> int:
    """Return the period over which a field is a sum, a mean or an extreme. The handle's step unit becomes minutes."""
    steps = {}
    with suppress(library().CodesInternalError):
        library().codes_set(handle, "stepUnits", "m")
        steps = keys_of(handle, ["startStep", "endStep"], int)
    return steps.get("endStep", 0) - steps.get("startStep", 0)


def _variable_name(texts: Mapping[str, str]) -> str:
    """Return cfgrib's name for a message's variable, or else GRIB's short name, or else 'unknown'."""
    for key in ("cfVarName", "shortName"):
        if texts.get(key, "unknown") not in ("unknown", "~"):
            return texts[key]
    return "unknown"


def _variable_kind(texts: Mapping[str, str], numbers: Mapping[str, int]) -> tuple[Any, ...]:
    """Return what all messages of one variable share beside the type of level: the parameter and the type of data.

    A control forecast and perturbed ones count as one type of data, because they are members of one ensemble.
    """
    has_param_id = texts.get("paramId", "0") != "0"
    parameter = [int(texts["paramId"])] if has_param_id else [numbers.get(key, -1) for key in _CODE_KEYS]
    data_type = texts.get("dataType", "").replace("cf", "fc").replace("pf", "fc").replace("cp", "fc")
    return *parameter, data_type


def _surface(handle: Any, level_type: str) -> GribSurface:
    """Return the level or the layer of a message."""
    values = keys_of(handle, SURFACE_KEYS, float)
    given = {key: value for key, value in values.items() if not library().codes_is_missing(handle, key)}
    return surface_of(level_type, given)


def _read_header(place: Place, grids_by_hash: dict[str, str]) -> GribMessage:
    """Read what identifies the field at a place. `grids_by_hash` keeps the grids that have been described so far."""
    number_keys = [*_CODE_KEYS, *_MEMBER_KEYS, *_VARIANT_KEYS, *statistics.GRIB_NUMBER_KEYS]
    number_keys += ["validityDate", "validityTime", "NV"]
    with place.opened() as handle:
        grid = _grid_description(handle, grids_by_hash)
        texts = keys_of(handle, _TEXT_KEYS, str)
        numbers = keys_of(handle, number_keys, int)
        surface = _surface(handle, texts.get("typeOfLevel", "unknown"))
        has_own_coefficients = numbers.get("NV") == 2
        coefficients = keys_of(handle, ["pv"])["pv"].tolist() if has_own_coefficients else ()
        step_type = texts.get("stepType", "instant")
        minutes = 0 if step_type == "instant" else _period_in_minutes(handle)
    statistic = statistics.in_grib(numbers | texts)
    return GribMessage(
        place=place,
        name=_variable_name(texts),
        kind=(surface.type, *_variable_kind(texts, numbers), step_type, statistic),
        grid=grid,
        surface=surface,
        statistic=statistic,
        step_type=step_type,
        coefficients=tuple(coefficients),
        number=numbers.get("number"),
        member=tuple(numbers.get(key, -1) for key in _MEMBER_KEYS),
        start=_time(numbers, "data"),
        valid=_time(numbers, "validity"),
        minutes=minutes,
        variant=(surface.middle or 0, *(numbers.get(key, -1) for key in _VARIANT_KEYS)),
    )


def messages_in(path: Path) -> list[GribMessage]:
    """Return the fields of a file. Scanning it is slow, so the result is kept until the file changes."""
    status = path.stat()
    return _scan(path.absolute(), status.st_mtime_ns, status.st_size)


@lru_cache(maxsize=32)
def _scan(path: Path, *version: int) -> list[GribMessage]:
    """Read the header of every field in a file. `version` serves only to tell the cache when the file has changed."""
    grids_by_hash: dict[str, str] = {}
    try:
        messages = [_read_header(place, grids_by_hash) for place in _places(path)]
    except InputError:
        raise
    except (library().CodesInternalError, ValueError, KeyError, IndexError) as error:
        raise InputError(f"cannot be read as GRIB ({error}). Is it cut short?") from None
    if not messages:
        raise InputError("cannot be read as GRIB: it holds no whole message.")
    return messages


def scanning_order(handle: Any) -> Array:
    """Return the index of each point among a message's values: (ny, nx), or one row if the grid is not rectangular."""
    wanted = ["Nx", "Ny", "Ni", "Nj", "numberOfValues", "numberOfPoints", _BY_COLUMNS, _BACK_AND_FORTH]
    header = keys_of(handle, wanted, int)
    ny = header.get("Ny", header.get("Nj", 0))
    nx = header.get("Nx", header.get("Ni", 0))
    point_count = header.get("numberOfPoints", header["numberOfValues"])
    if ny * nx != point_count:
        return np.arange(point_count)
    by_columns = header.get(_BY_COLUMNS)
    order = np.arange(point_count).reshape((nx, ny) if by_columns else (ny, nx))
    if header.get(_BACK_AND_FORTH):
        order[1::2] = order[1::2, ::-1].copy()
    return order.T if by_columns else order


def values_of(place: Place) -> Array:
    """Read a field in single precision, in the shape that `scanning_order` gives, with NaN where it has no value."""
    with place.opened() as handle:
        library().codes_set(handle, "missingValue", MISSING)
        values = library().codes_get_values(handle).astype(np.float32)[scanning_order(handle)]
    return np.where(values == np.float32(MISSING), np.float32(np.nan), values)


def _proj_string(handle: Any) -> str | None:
    """Return a message's projection as PROJ writes it. A Lambert one that ecCodes omits is made on the unit sphere."""
    proj_string = keys_of(handle, ["projString"], str).get("projString")
    cone = keys_of(handle, ["Latin1InDegrees", "Latin2InDegrees", "LoVInDegrees"], float)
    if not proj_string and len(cone) == 3:
        return "+proj=lcc +lat_1={} +lat_2={} +lon_0={} +R=1".format(*cone.values())
    return proj_string


def _in_scanning_directions(handle: Any, latitude: Array, longitude: Array) -> tuple[Array, Array]:
    """Return ecCodes' positions (ny, nx), mirrored about the first point where they run against the message's scanning.

    On some projections ecCodes runs east and north from the first point, whichever way the message is scanned.
    """
    flags = keys_of(handle, ["iScansNegatively", "jScansPositively"], int)
    wanted_x_sign = -1 if flags.get("iScansNegatively") else 1
    wanted_y_sign = 1 if flags.get("jScansPositively", 1) else -1
    proj_string = _proj_string(handle)
    if wanted_x_sign == wanted_y_sign == 1 or not proj_string:
        return latitude, longitude
    import pyproj

    projection = pyproj.Proj(proj_string)
    if projection.crs.is_geographic:
        return latitude, longitude
    x, y = projection(longitude, latitude)
    x_sign = np.sign(x[0, -1] - x[0, 0])
    y_sign = np.sign(y[-1, 0] - y[0, 0])
    if x_sign == wanted_x_sign and y_sign == wanted_y_sign:
        return latitude, longitude
    x = x[0, 0] + (x - x[0, 0]) * x_sign * wanted_x_sign
    y = y[0, 0] + (y - y[0, 0]) * y_sign * wanted_y_sign
    longitude, latitude = projection(x, y, inverse=True)
    return latitude, longitude


def grid_of(place: Place) -> tuple[tuple[int, ...], tuple[Array, Array] | None]:
    """Return the shape of a field, and its latitudes and longitudes, or None for those if ecCodes has none.

    A regular grid has one latitude for each row and one longitude for each column. Any other has both for each point.
    """
    eccodes = library()
    with place.opened() as handle:
        shape = scanning_order(handle).shape
        grid_type = eccodes.codes_get(handle, "gridType")
        is_spectral = grid_type in ("sh", "bifourier") or grid_type.endswith(("_sh", "_bf"))
        if is_spectral:
            return shape, None
        is_rectangular = len(shape) == 2
        if is_rectangular:  # ecCodes heeds these two flags on some grids and not on others, so they are cleared
            for flag in keys_of(handle, [_BY_COLUMNS, _BACK_AND_FORTH]):
                with suppress(eccodes.CodesInternalError):
                    eccodes.codes_set(handle, flag, 0)
        try:
            latitude = eccodes.codes_get_array(handle, "latitudes").reshape(shape)
            longitude = eccodes.codes_get_array(handle, "longitudes").reshape(shape)
        except eccodes.CodesInternalError:
            return shape, None
        if grid_type in ("regular_ll", "regular_gg"):
            return shape, (latitude[:, 0], np.unwrap(longitude[0], period=360))
        if is_rectangular and not grid_type.startswith("rotated"):
            return shape, _in_scanning_directions(handle, latitude, longitude)
        return shape, (latitude, longitude)
