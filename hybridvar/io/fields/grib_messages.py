"""The fields in a GRIB file, one by one: where each is, what tells it from the others, and its grid."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from hybridvar.arrays import Array
from hybridvar.errors import InputError, optional

MISSING = float(np.finfo(np.float32).max)
_NAMING = "paramId", "cfVarName", "shortName", "typeOfLevel", "stepType", "dataType"
_CODE = "discipline", "parameterCategory", "parameterNumber", "table2Version", "indicatorOfParameter"
_MEMBER = "number", "typeOfEnsembleForecast", "dataDate", "dataTime", "centre", "generatingProcessIdentifier"
# What else may differ between two fields of one name, level and member.
_VARIANT = ["bottomLevel", "derivedForecast", "percentileValue", "probabilityType", "scaledValueOfLowerLimit"]
_VARIANT += ["scaledValueOfUpperLimit", "constituentType", "aerosolType", "tileIndex", "directionNumber"]
_VARIANT += ["frequencyNumber", "scaledValueOfCentralWaveNumber", "scaledValueOfFirstFixedSurface"]


def library() -> Any:
    return optional("eccodes", "grib", "reading GRIB")


def keys_of(handle: Any, names: Sequence[str], kind: type | None = None) -> dict[str, Any]:
    """Those that the message has."""
    eccodes, found = library(), {}
    for name in names:
        with suppress(eccodes.CodesInternalError):
            if eccodes.codes_is_defined(handle, name):
                many = eccodes.codes_get_size(handle, name) > 1
                found[name] = (eccodes.codes_get_array if many else eccodes.codes_get)(handle, name, kind)
    return found


@dataclass(frozen=True)
class Place:
    """Where a field's bytes are. GRIB 2 may hold several fields in one message, which share some of its sections."""

    path: Path
    spans: tuple[tuple[int, int], ...]  # offset and length: of the whole message, or of each section

    def read(self) -> bytes:
        with self.path.open("rb") as file:
            content = b""
            for offset, length in self.spans:
                file.seek(offset)
                content += file.read(length)
        if len(self.spans) == 1:
            return content
        return content[:8] + (len(content) + 4).to_bytes(8, "big") + content[16:] + b"7777"

    @contextmanager
    def opened(self) -> Iterator[Any]:
        handle = library().codes_new_from_message(self.read())
        try:
            yield handle
        finally:
            library().codes_release(handle)


def _places(path: Path) -> Iterator[Place]:
    eccodes = library()
    with path.open("rb") as file:
        for start, size in eccodes.codes_extract_offsets_sizes(str(path), eccodes.CODES_PRODUCT_GRIB, True):
            file.seek(start)
            at, sections, fields = start + 16, {0: (start, 16)}, []
            edition = file.read(8)[7]
            while edition == 2 and at < start + size - 4:
                file.seek(at)
                length, number, flag = int.from_bytes((head := file.read(6))[:4], "big"), head[4], head[5]
                if length < 5:
                    raise InputError(f"the message at byte {start} is damaged.")
                if (number, flag) != (6, 254):  # that bitmap is the one before
                    sections[number] = at, length
                fields += [tuple(span for _, span in sorted(sections.items()))] * (number == 7)
                at += length
            yield from (Place(path, spans) for spans in (fields if len(fields) > 1 else [((start, size),)]))


@dataclass(frozen=True)
class Message:
    place: Place
    name: str
    kind: tuple[Any, ...]  # the same for all messages of one variable; it starts with the type of level
    grid: str
    level: float
    coefficients: tuple[float, ...]  # a and b, if it gives them for its own level alone
    number: int | None
    member: tuple[Any, ...]  # all that tells members apart, its number first
    start: np.datetime64
    valid: np.datetime64
    minutes: int  # over which it is a sum, a mean or an extreme
    variant: tuple[Any, ...]


def _time(keys: Mapping[str, Any], name: str) -> np.datetime64:
    date, clock = f"{keys[f'{name}Date']:08d}", f"{keys[f'{name}Time']:04d}"
    return np.datetime64(f"{date[:4]}-{date[4:6]}-{date[6:]}T{clock[:2]}:{clock[2:]}", "ns")


def _grid(handle: Any, known: dict[str, str]) -> str:
    """All that places its points. GRIB 1 has the vertical coefficients in the same section, so its hash will not do."""
    eccodes = library()
    if (section := eccodes.codes_get(handle, "md5GridSection")) not in known:
        names, keys = [], eccodes.codes_keys_iterator_new(handle, "geography")
        while eccodes.codes_keys_iterator_next(keys):
            names.append(eccodes.codes_keys_iterator_get_name(keys))
        eccodes.codes_keys_iterator_delete(keys)
        names = [name for name in names if name not in ("bitmap", "pv", "bitmapPresent", "NV")]
        known[section] = repr({name: np.asarray(own).tolist() for name, own in keys_of(handle, names).items()})
    return known[section]


def _message(place: Place, grids: dict[str, str]) -> Message:
    with place.opened() as handle:
        grid = _grid(handle, grids)
        named = keys_of(handle, _NAMING, str)
        keys = keys_of(handle, [*_CODE, *_MEMBER, *_VARIANT, "validityDate", "validityTime", "NV"], int)
        level = keys_of(handle, ["level"], float).get("level", 0.0)
        own = keys_of(handle, ["pv"])["pv"].tolist() if keys.get("NV") == 2 else ()
        steps = {}
        if named.get("stepType", "instant") != "instant":
            with suppress(library().CodesInternalError):
                library().codes_set(handle, "stepUnits", "m")
                steps = keys_of(handle, ["startStep", "endStep"], int)
    name = next((named[key] for key in _NAMING[1:3] if named.get(key, "unknown") not in ("unknown", "~")), "unknown")
    code = [keys.get(key, -1) for key in _CODE] if named.get("paramId", "0") == "0" else [int(named["paramId"])]
    origin = named.get("dataType", "").replace("cf", "fc").replace("pf", "fc").replace("cp", "fc")
    return Message(
        place,
        name,
        (named.get("typeOfLevel", "unknown"), *code, named.get("stepType", ""), origin),
        grid,
        level,
        tuple(own),
        keys.get("number"),
        tuple(keys.get(key, -1) for key in _MEMBER),
        _time(keys, "data"),
        _time(keys, "validity"),
        steps.get("endStep", 0) - steps.get("startStep", 0),
        tuple(keys.get(key, -1) for key in _VARIANT),
    )


def messages_in(path: Path) -> list[Message]:
    """Scanning a file is slow, so what it found is kept until the file changes."""
    return _scanned(path.absolute(), path.stat().st_mtime_ns, path.stat().st_size)


@lru_cache(maxsize=32)
def _scanned(path: Path, *stamp: int) -> list[Message]:
    try:
        grids: dict[str, str] = {}
        found = [_message(place, grids) for place in _places(path)]
    except InputError:
        raise
    except (library().CodesInternalError, ValueError, KeyError, IndexError) as error:
        raise InputError(f"cannot be read as GRIB ({error}). Is it cut short?") from None
    if not found:
        raise InputError("cannot be read as GRIB: it holds no whole message.")
    return found


def scanning(handle: Any) -> Array:
    """Where each point is among the message's values: (ny, nx), or one row if the grid is not rectangular."""
    flags = "jPointsAreConsecutive", "alternativeRowScanning"
    keys = keys_of(handle, ["Nx", "Ny", "Ni", "Nj", "numberOfValues", "numberOfPoints", *flags], int)
    ny, nx = keys.get("Ny", keys.get("Nj", 0)), keys.get("Nx", keys.get("Ni", 0))
    if ny * nx != (count := keys.get("numberOfPoints", keys["numberOfValues"])):
        return np.arange(count)
    order = np.arange(count).reshape((nx, ny) if keys.get(flags[0]) else (ny, nx))
    if keys.get(flags[1]):
        order[1::2] = order[1::2, ::-1].copy()
    return order.T if keys.get(flags[0]) else order


def values_of(place: Place) -> Array:
    with place.opened() as handle:
        library().codes_set(handle, "missingValue", MISSING)
        values = library().codes_get_values(handle).astype(np.float32)[scanning(handle)]
    return np.where(values == np.float32(MISSING), np.float32(np.nan), values)


def _as_scanned(handle: Any, latitude: Array, longitude: Array) -> tuple[Array, Array]:
    """On some projections ecCodes runs east and north from the first point, whichever way the message is scanned."""
    keys = keys_of(handle, ["iScansNegatively", "jScansPositively"], int)
    wanted = -1 if keys.get("iScansNegatively") else 1, 1 if keys.get("jScansPositively", 1) else -1
    text = keys_of(handle, ["projString"], str).get("projString")
    if len(cone := keys_of(handle, ["Latin1InDegrees", "Latin2InDegrees", "LoVInDegrees"], float)) == 3:
        text = text or "+proj=lcc +lat_1={} +lat_2={} +lon_0={} +R=1".format(*cone.values())
    if wanted == (1, 1) or not text:
        return latitude, longitude
    import pyproj

    if (projection := pyproj.Proj(text)).crs.is_geographic:
        return latitude, longitude
    x, y = projection(longitude, latitude)
    found = np.sign(x[0, -1] - x[0, 0]), np.sign(y[-1, 0] - y[0, 0])
    if found == wanted:
        return latitude, longitude
    x, y = (own[0, 0] + (own - own[0, 0]) * a * b for own, a, b in zip((x, y), found, wanted, strict=True))
    return projection(x, y, inverse=True)[::-1]


def positions_of(place: Place) -> tuple[tuple[int, ...], tuple[Array, Array] | None]:
    """The shape of a field, and its latitudes and longitudes: one of each for a row or column where that will do."""
    eccodes = library()
    with place.opened() as handle:
        shape, kind = scanning(handle).shape, eccodes.codes_get(handle, "gridType")
        if kind in ("sh", "bifourier") or kind.endswith(("_sh", "_bf")):
            return shape, None
        if len(shape) == 2:  # ecCodes heeds these two on some grids and not on others
            for flag in keys_of(handle, ["jPointsAreConsecutive", "alternativeRowScanning"]):
                with suppress(eccodes.CodesInternalError):
                    eccodes.codes_set(handle, flag, 0)
        try:
            latitude, longitude = (
                eccodes.codes_get_array(handle, k).reshape(shape) for k in ("latitudes", "longitudes")
            )
        except eccodes.CodesInternalError:
            return shape, None
        if kind in ("regular_ll", "regular_gg"):
            return shape, (latitude[:, 0], np.unwrap(longitude[0], period=360))
        turned = len(shape) == 2 and not kind.startswith("rotated")
        return shape, _as_scanned(handle, latitude, longitude) if turned else (latitude, longitude)
