"""Small files of a radar, written as the specifications of ODIM and CfRadial describe them."""

import h5py
import numpy as np
import xarray as xr

RAYS, GATES, SPACING = 180, 40, 500.0
AZIMUTH = (np.arange(RAYS) + 0.5) * 360 / RAYS
RANGE = (np.arange(GATES) + 0.5) * SPACING
SITE = {"lat": 60.0, "lon": 10.0, "height": 100.0}
UNDETECT, NODATA = -np.inf, np.nan


def radial(u, v, elevation=1.0):
    along_rays = (u * np.sin(np.radians(AZIMUTH)) + v * np.cos(np.radians(AZIMUTH))) * np.cos(np.radians(elevation))
    return np.repeat(along_rays[:, None], GATES, axis=1)


def folded(velocity, nyquist):
    return (velocity + nyquist) % (2 * nyquist) - nyquist


def _describe(group, kind, **attributes):
    for name, value in attributes.items():
        group.require_group(kind).attrs[name] = np.bytes_(value) if isinstance(value, str) else value


def odim(path, moments, elevation=1.0, kind="SCAN", packing_above=False, **how):
    """Write one sweep. With `packing_above`, the data inherit their packing from the sweep."""
    with h5py.File(path, "w") as file:
        file.attrs["Conventions"] = np.bytes_("ODIM_H5/V2_2")
        _describe(file, "what", object=kind, date="20240101", time="120000", source="WMO:00000,NOD:notest")
        _describe(file, "where", **SITE)
        _describe(file, "how", beamwidth=1.0, **how)
        sweep = file.create_group("dataset1")
        _describe(sweep, "what", startdate="20240101", starttime="120000", enddate="20240101", endtime="120030")
        _describe(sweep, "where", elangle=elevation, nbins=GATES, nrays=RAYS, rscale=SPACING, rstart=0.0, a1gate=0)
        for number, (quantity, values) in enumerate(moments.items(), 1):
            data = sweep.create_group(f"data{number}")
            packed = np.select([np.isnan(values), values == UNDETECT], [65535, 0], np.round((values + 100) / 0.01))
            data["data"] = packed.astype("u2")
            _describe(data, "what", quantity=quantity)
            _describe(sweep if packing_above else data, "what", gain=0.01, offset=-100.0, nodata=65535.0, undetect=0.0)
    return path


def cfradial(path, moments, nyquist=None, latitude=SITE["lat"]):
    """Write one sweep in version 1. Each moment is its values and its attributes."""
    dataset = xr.Dataset(
        {
            **{name: (("time", "range"), values, attrs) for name, (values, attrs) in moments.items()},
            "azimuth": ("time", AZIMUTH),
            "elevation": ("time", np.ones(RAYS)),
            "latitude": ("time", latitude) if np.ndim(latitude) else latitude,
            "longitude": SITE["lon"],
            "altitude": SITE["height"],
            "sweep_number": ("sweep", [0]),
            "sweep_mode": ("sweep", np.array(["azimuth_surveillance"], "S")),
            "fixed_angle": ("sweep", [1.0]),
            "sweep_start_ray_index": ("sweep", [0]),
            "sweep_end_ray_index": ("sweep", [RAYS - 1]),
        },
        {"time": ("time", np.arange(RAYS) / 6, {"units": "seconds since 2024-01-01T12:00:00Z"}), "range": RANGE},
        {"Conventions": "CF/Radial", "instrument_name": "test", "history": ""},
    )
    if nyquist:
        dataset["nyquist_velocity"] = "time", np.full(RAYS, nyquist)
    dataset.to_netcdf(path)
    return path
