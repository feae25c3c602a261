"""The same fields and reports give the same analysis, however they are stored."""

import gzip
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.small import analyse, message, saved

pytest.importorskip("eccodes")
RNG = np.random.default_rng(0)
LEVELS, NORTH, EAST = np.array([850, 500]), np.arange(58.0, 62), np.arange(-2.0, 3)  # across Greenwich
MEMBERS = 260 + RNG.standard_normal((4, 2, 4, 5))
REPORTS = pd.DataFrame({"latitude": RNG.uniform(58, 61, 6), "longitude": RNG.uniform(-2, 2, 6)})
REPORTS = REPORTS.assign(pressure=RNG.uniform(500, 850, 6), value=260 + RNG.standard_normal(6), error=0.5)
KELVIN = {"K": (1, 0), "degrees K": (1, 0), "deg C": (1, -273.15), "Fahrenheit": (1.8, -459.67)}
PASCAL = {"hPa": 1, "millibars": 1, "Pascal": 100, "kPa": 0.1}


def as_grib(folder, choose, order):
    edition, south, west, by_column = choose([1, 2]), choose([0, 1]), choose([0, 1]), choose([0, 1])
    zigzag = edition == 2 and choose([0, 1])
    north, east = NORTH[:: 1 - 2 * south], (EAST % 360 if edition == 2 else EAST)[:: 1 - 2 * west]
    keys = {"jScansPositively": 1 - south, "iScansNegatively": west, "jPointsAreConsecutive": by_column}
    for name, entry in ("latitude", north), ("longitude", east):
        keys |= {f"{name}OfFirstGridPointInDegrees": entry[0], f"{name}OfLastGridPointInDegrees": entry[-1]}
    keys |= {"productDefinitionTemplateNumber": 1, "alternativeRowScanning": int(zigzag)} if edition == 2 else {}
    contents = {}
    for member, level in order([(member, level) for member in range(4) for level in range(2)]):
        values = MEMBERS[member, level, :: 1 - 2 * south, :: 1 - 2 * west]
        values = (values.T if by_column else values).copy()
        values[1::2] = values[1::2, ::-1].copy() if zigzag else values[1::2]
        entry = {"shortName": "t", "typeOfLevel": "isobaricInhPa", "level": int(LEVELS[level]), "number": member}
        contents.setdefault(member, []).append(message(values, edition, **keys, **entry))
    files = [b"".join(messages) for messages in contents.values()]
    return (
        [saved(folder / f"{n}.grib", content) for n, content in enumerate(choose([files, [b"".join(files)]]))],
        "t",
        1,
    )


def as_netcdf(folder, choose, order):
    name, units, pascal = choose(["t", "ta", "air_temperature"]), choose(list(KELVIN)), choose(list(PASCAL))
    dims = [
        choose(spellings)
        for spellings in (["member", "number"], ["level", "plev"], ["lat", "latitude"], ["lon", "longitude"])
    ]
    coords = [np.arange(4), (dims[1], LEVELS * PASCAL[pascal], {"units": pascal}), NORTH, choose([EAST, EAST % 360])]
    values = MEMBERS * KELVIN[units][0] + KELVIN[units][1]
    dataset = xr.Dataset({name: (dims, values, {"units": units})}, dict(zip(dims, coords, strict=True)))
    dataset = dataset.isel({dim: order(range(dataset.sizes[dim])) for dim in dims}).transpose(*order(dims))
    parts = choose([[dataset], [dataset.isel({dims[0]: n}) for n in range(4)]])
    kind = choose(["NETCDF3_CLASSIC", "NETCDF4", "zarr"])
    for n, part in enumerate(parts):
        part.to_zarr(folder / f"f{n}", consolidated=False) if kind == "zarr" else part.to_netcdf(
            folder / f"f{n}", format=kind
        )
    return [folder / f"f{n}" for n in range(len(parts))], name, KELVIN[units][0]


def as_table(path, choose, order):
    units, pascal, name = choose(list(KELVIN)), choose(list(PASCAL)), choose(["T", "temperature", "airTemperature"])
    (scale, offset), table = KELVIN[units], REPORTS.iloc[order(range(6))]
    table = table.assign(value=table["value"] * scale + offset, error=table["error"] * scale)
    table = table.assign(pressure=table["pressure"] * PASCAL[pascal], longitude=table["longitude"] + choose([0, 360]))
    names = {"pressure": f"{choose(['pressure', 'PRES', 'level'])} ({pascal})", "latitude": choose(["latitude", "LAT"])}
    if choose([True, False]):
        names |= {"value": f"{name} [{units}]", "error": f"{name}_error"}
    else:
        table = table.assign(variable=name, units=units)
    table = table[order(list(table))].rename(columns=names)
    kind = choose([",", ";", "\t", "gz", "xlsx", "parquet"])
    if kind in ("xlsx", "parquet"):
        getattr(table, "to_excel" if kind == "xlsx" else "to_parquet")(
            path := path.with_suffix(f".{kind}"), index=False
        )
        return path
    text = table.to_csv(index=False, sep="," if kind == "gz" else kind, decimal="," if kind == ";" else ".")
    return saved(path, gzip.compress(text.encode()) if kind == "gz" else text.encode(choose(["utf-8-sig", "utf-16"])))


def increment(ensemble, observations, name, scale):
    """In K, at the reports, and as (level, north, east)."""
    static = {"variables": {name: {"sigma": scale, "length": "150 km"}}}
    keys = {"method": "hybrid", "static": static, "localization": {"length": "200 km"}, "solver": {"tolerance": 1e-6}}
    analysed = analyse(ensemble, observations, **keys).increment[name] / scale
    level, north, east = (
        next(dim for dim in analysed.dims if dim.startswith(prefix)) for prefix in (("lev", "p", "iso"), "lat", "lon")
    )
    return (
        analysed.sortby([-analysed[level], analysed[north], (analysed[east] + 180) % 360])
        .transpose(level, north, east)
        .values
    )


@cache
def reference():
    coords = {"level": ("level", LEVELS, {"units": "hPa"}), "lat": NORTH, "lon": EAST}
    ensemble = xr.Dataset({"t": (("member", *coords), MEMBERS, {"units": "K"})}, coords)
    return increment(ensemble, REPORTS.assign(variable="t", pressure=100 * REPORTS["pressure"]), "t", 1)


@pytest.mark.parametrize("store", [as_grib, as_netcdf])
@settings(max_examples=30)
@given(st.data())
def test_the_analysis_does_not_depend_on_how_its_inputs_are_stored(store, data):
    def choose(options):
        return options[data.draw(st.integers(0, len(options) - 1))]

    def order(items):
        return data.draw(st.permutations(list(items)))

    with tempfile.TemporaryDirectory() as folder:
        files, name, scale = store(Path(folder), choose, order)
        computed = increment(files, as_table(Path(folder, "reports"), choose, order), name, scale)
    assert abs(reference()).max() > 0.3
    np.testing.assert_allclose(computed, reference(), atol=1e-3)
