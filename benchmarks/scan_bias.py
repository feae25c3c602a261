"""The scan bias of real AMSU-A, before and after its correction: python benchmarks/scan_bias.py FILE.

FILE is IODA with GSI's uncorrected H(x), which an operator hands on. The biases are fitted to half of the footprints.
The score is of all the others, whatever our checks say: the RMS over the scan positions of the mean departure at each.
It is given for every value, and for those that GSI's own checks passed.
"""

import sys
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import xarray as xr

import hybridvar

CHANNELS = range(6, 13)


def simulated(offset, gsi):
    """Return GSI's H(x), which the analysis cannot change: the state is a field of next to no variance."""
    return gsi + offset


def footprints(path):
    """Return a long table of every footprint's channels, with GSI's H(x) and its mark as columns."""
    with netCDF4.Dataset(path) as file:
        names = {"latitude": "latitude", "longitude": "longitude", "scan_position": "sensorScanPosition"}
        names["scan_angle"] = "sensorViewAngle"
        places = pd.DataFrame({column: file[f"MetaData/{name}"][:] for column, name in names.items()})
        groups = {"value": "ObsValue", "error": "ObsError", "gsi": "GsiHofX", "mark": "PreQC"}
        arrays = {
            column: file[f"{group}/brightnessTemperature"][:].astype(float).filled(np.nan)
            for column, group in groups.items()
        }
    tables = [
        places.assign(channel=channel, **{column: values[:, channel - 1] for column, values in arrays.items()})
        for channel in CHANNELS
    ]
    return pd.concat(tables, ignore_index=True).assign(variable="simulated", instrument="amsua")


def scores(table, predictors):
    """Return each channel's score in K on the withheld footprints, before the correction and after it."""
    coordinates = {"lat": np.linspace(-90, 90, 19), "lon": np.arange(0.0, 360, 10)}
    background = xr.Dataset({"offset": (("lat", "lon"), np.zeros((19, 36)), {"units": "K"})}, coordinates)
    operator = {"function": "scan_bias:simulated", "folder": Path(__file__).parent, "variables": "offset", "units": "K"}
    config = {
        "method": "3dvar",
        "static": {"variables": {"offset": {"sigma": 1e-4, "length": "3000 km"}}},
        "observations": {
            "operators": {"simulated": operator},
            "withhold": 0.5,
            "bias": {"by": "channel", "predictors": predictors},
        },
    }
    feedback = hybridvar.analyse(config, background=background, observations=table).feedback.to_dataframe()
    withheld = feedback[feedback["status"] == "withheld"]
    means = withheld.groupby(["channel", "scan_position"])[["fg_depar", "an_depar"]].mean()
    rms = (means**2).groupby("channel").mean() ** 0.5
    return rms["fg_depar"], rms["an_depar"]


if __name__ == "__main__":
    reports = footprints(sys.argv[1])
    for title, table in ("Every value", reports), ("Those that GSI passed", reports[reports["mark"] == 0]):
        rows = {}
        for chosen in [], ["scan_angle"], ["scan_position"]:
            rows["uncorrected"], rows[" ".join(["constant", *chosen])] = scores(table, chosen)
        print(title, pd.DataFrame(rows).T.round(3), sep="\n")
