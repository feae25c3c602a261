"""Small inputs whose analysis is known. Four members move together everywhere, with a spread of 1 unless given.

So one report whose error equals the spread moves its variable by half its innovation.
"""

import numpy as np
import pandas as pd
import xarray as xr

import hybridvar

NORTH, EAST = np.arange(58.0, 62.0), np.arange(20.0, 25.0)
TOGETHER, APART = np.array([[1, -1, 1, -1], [1, 1, -1, -1]]) * np.sqrt(0.75)


def field(mean, units, *levels, spread=1.0, pattern=TOGETHER, **attrs):
    """`mean` is a number, one for each level, or a whole field."""
    mean = np.asarray(mean, float)
    mean = mean if mean.ndim > len(levels) else np.multiply.outer(mean, np.ones((len(NORTH), len(EAST))))
    values = mean + spread * pattern.reshape(-1, *[1] * mean.ndim)
    return xr.Variable(("member", *levels, "lat", "lon"), values, {"units": units, **attrs})


def fields(coords=None, **variables):
    return xr.Dataset(variables, {"lat": NORTH, "lon": EAST, **(coords or {})})


def rows(variable, value, **columns):
    usual = {"latitude": 60.0, "longitude": 22.0, "error": 1.0}
    return pd.DataFrame({"variable": variable, "value": np.atleast_1d(value), **usual, **columns})


def analyse(ensemble, observations, usage=None, output=None, **sections):
    config = {"method": "etkf", "observations": usage or {}, **sections}
    return hybridvar.analyse(config, ensemble=ensemble, observations=observations, output=output, report=False)


def statuses(result):
    return result.feedback["status"].values.tolist()


def said(result):
    return " ".join(result.summary["warnings"])


def message(values, edition=2, pv=None, **keys):
    """GRIB on the usual grid, from values in the order in which they are stored."""
    import eccodes

    handle = eccodes.codes_grib_new_from_samples(f"regular_ll_sfc_grib{edition}")
    usual = {"Ni": len(EAST), "Nj": len(NORTH), "jScansPositively": 1, "dataDate": 20240305, "dataTime": 0}
    usual |= {"latitudeOfFirstGridPointInDegrees": NORTH[0], "latitudeOfLastGridPointInDegrees": NORTH[-1]}
    usual |= {"longitudeOfFirstGridPointInDegrees": EAST[0], "longitudeOfLastGridPointInDegrees": EAST[-1]}
    usual |= {"iDirectionIncrementInDegrees": 1.0, "jDirectionIncrementInDegrees": 1.0, "bitsPerValue": 24}
    for key, value in (keys := usual | keys).items():
        eccodes.codes_set(handle, key, value)
    if pv is not None:
        eccodes.codes_set(handle, "PVPresent", 1)
        eccodes.codes_set_array(handle, "pv", np.array(pv, float))
    eccodes.codes_set_values(handle, np.ravel(values) + np.zeros(keys["Ni"] * keys["Nj"]))
    return eccodes.codes_get_message(handle)


def saved(path, *contents):
    path.write_bytes(b"".join(contents))
    return path
