"""What a centre uses, streamed: on threads, and on a cluster of two processes of which one is killed."""

import subprocess
import sys
import threading
import time
from contextlib import ExitStack

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hybridvar as hv
from hybridvar.streaming import tasks
from tests import scattered, small
from tests.cases import Case, misfit
from tests.covariance.test_scales import at_three_times, bands
from tests.marks import long
from tests.streaming.test_streaming import assert_same


def plain(kind="limited", **sections):
    case = Case(kind)
    return case.config(**sections), {"ensemble": case.ensemble, "observations": case.table}


def vertical_letkf(folder):
    config, data = plain("sphere", perturbations={"method": "letkf", "stride": 2, "relaxation": {"spread": 0.4}})
    return config | {"localization": config["localization"] | {"vertical_length": 0.4}}, data


def additive_and_host(folder):
    Case(seed=3).ensemble.to_netcdf(folder / "host.nc")
    host = {"width": "35 km", "above": "350 hPa", "ensemble": str(folder / "host.nc")}
    return plain(perturbations={"additive": 0.4, "host": host, "inflation": 1.1})


def humidity_huber_and_bias(folder):
    levels, rng = {"level": ("level", [900.0, 700.0], {"units": "hPa"})}, np.random.default_rng(0)
    ensemble = small.fields(
        levels,
        t=small.field([285, 272], "K", "level"),
        q=small.field([6e-3, 3e-3], "kg kg-1", "level", spread=4e-4, pattern=small.APART),
    )
    table = small.rows(
        ["dew_point", "relative_humidity", "t", "t"],
        [275, 0.7, 281, 284],
        pressure=8e4,
        latitude=rng.uniform(58, 61, 4),
        error=[1, 0.1, 1, 1],
    )
    static = {"variables": {"t": {"sigma": 1, "length": "90 km"}, "q": {"sigma": 4e-4, "length": "90 km"}}}
    usage = {"huber": 1.2, "bias": {"by": "station", "anchors": ["a"]}}
    config = {
        "static": static,
        "localization": {"length": "200 km"},
        "observations": usage,
        "solver": {"tolerance": 1e-7},
    }
    return config, {"ensemble": ensemble, "observations": table.assign(station=list("abcd"))}


def window(method):
    def build(folder):
        _, ensemble = at_three_times(case := Case("periodic"), "periodic")
        table = case.table.assign(time=np.resize(ensemble["time"].values, 30))
        return case.config(method=method, input={"times": "all"}, perturbations={"method": "letkf"}), {
            "ensemble": ensemble,
            "observations": table,
        }

    return build


def bands_and_shifts(folder):
    _, ensemble = at_three_times(case := Case("regional"), "regional")
    localization = {"bands": bands(case, [4], [1.2, 3]), "variables": {"rh": {"length": case.domain.length(2)}}}
    ensemble["sst"][{"time": 1, ensemble["sst"].dims[-1]: slice(3)}] = np.nan  # ice, at the analysis's time alone
    return case.config(hybrid={"time_shift": "3 h"}) | {"localization": localization}, {
        "ensemble": ensemble,
        "observations": case.table,
    }


def empirical_and_wavelets(folder):
    config, data = plain("periodic", perturbations={"method": "letkf", "additive": 0.3})
    keys = {"input": config["input"], "calibration": {"form": "wavelet"}}
    hv.calibrate(keys, ensemble=data["ensemble"], output=folder / "static", report=False)
    return config | {"static": {"file": str(folder / "static")}, "localization": {"length": "empirical"}}, data


def mesh_sums_and_similarity(folder):
    north, east = scattered.patch(2025)
    ground = "cell", np.random.default_rng(0).uniform(0, 600, 2025), {"units": "m", "standard_name": "surface_altitude"}
    ensemble = scattered.ensemble_at(north, east)
    ensemble = ensemble.assign(orog=(ensemble["t2m"].dims[-1], *ground[1:]))
    alike = {"similarity": {"orography": "400 m"}}
    terms = [{"sigma": 1, "length": "300 km", **alike}, {"sigma": 0.6, "length": "700 km"}]
    config = scattered.hybrid() | {
        "static": {"variables": {"t2m": terms}},
        "localization": {"length": "600 km", **alike},
    }
    table = scattered.reports(north[:20], east[:20], ensemble["t2m"].values[0, :20])
    return config | {"perturbations": {"method": "letkf", "additive": 0.2}}, {
        "ensemble": ensemble,
        "observations": table,
    }


def coarse_and_turned(folder):
    case, rng = Case("lambert"), np.random.default_rng(0)
    place = case.domain.place(*np.indices(case.domain.shape))
    axes = {
        name: np.arange(np.floor(coordinate.min()) - 1, coordinate.max() + 2, 0.7) for name, coordinate in place.items()
    }
    names = {"u": "x_wind", "v": "y_wind", "sst": "sea_surface_temperature"}
    fields = {
        name: (("y", "x"), rng.standard_normal(case.domain.shape), case.domain.attrs | {"standard_name": standard_name})
        for name, standard_name in names.items()
    }
    ensemble = xr.Dataset(
        {name: (("member", *axes), rng.standard_normal((4, *map(len, axes.values())))) for name in names}, axes
    )
    table = pd.DataFrame(
        {
            "variable": np.resize(list(names), 30),
            "value": case.innovation,
            "error": 1.0,
            **case.domain.place(case.y, case.x),
        }
    )
    static = {"variables": {name: {"sigma": 1, "length": "40 km"} for name in names}}
    config = {
        "static": static,
        "localization": {"length": "120 km"},
        "perturbations": {"additive": 0.3},
        "solver": {"tolerance": 1e-7},
    }
    return config, {"ensemble": ensemble, "background": case.domain.template.assign(fields), "observations": table}


def as_grib(folder):
    rng = np.random.default_rng(0)
    members = [
        small.saved(folder / f"m{k}.grib", small.message(280 + rng.standard_normal(20), shortName="2t"))
        for k in range(3)
    ]
    return {"method": "etkf", "grib_output": True}, {"ensemble": members, "observations": small.rows("t2m", 281.0)}


QUICK = {"additive and host": additive_and_host, "operators": humidity_huber_and_bias, "4denvar": window("4denvar")}
OPTIONS = QUICK | {"fgat": window("hybrid_fgat"), "letkf window": window("letkf")}
OPTIONS |= {
    option.__name__: option
    for option in (
        vertical_letkf,
        bands_and_shifts,
        empirical_and_wavelets,
        mesh_sums_and_similarity,
        coarse_and_turned,
        as_grib,
    )
}


def compare(name, folder, *settings):
    folder.mkdir()
    config, data = OPTIONS[name](folder)
    streamed = hv.analyse(config, **data, settings=["streaming=true", *settings], output=folder / "out", report=False)
    assert_same(streamed, hv.analyse(config, **data, output=folder / "plain", report=False))
    assert np.abs(streamed.increment.to_array()).max() > 0.05
    for path in (folder / "plain").glob("*.grib"):
        assert path.read_bytes() == (folder / "out" / path.name).read_bytes()


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[] if name in QUICK else pytest.mark.long) for name in OPTIONS]
)
def test_a_few_rows_at_a_time_give_what_memory_gives(name, tmp_path, monkeypatch):
    monkeypatch.setattr(tasks, "CACHED", 130)
    compare(name, tmp_path / "case")


@pytest.mark.long
def test_so_does_a_cluster_that_loses_a_worker_in_each_analysis(tmp_path):
    distributed = pytest.importorskip("distributed")
    keys = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with distributed.LocalCluster(n_workers=0, **keys) as cluster, ExitStack() as running:

        def start(name):
            worker_options = [
                "--no-nanny",
                "--no-dashboard",
                "--nthreads=1",
                "--host=127.0.0.1",
                f"--local-directory={tmp_path}",
            ]
            command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address, *worker_options]
            running.callback((worker := running.enter_context(subprocess.Popen([*command, f"--name={name}"]))).kill)
            deadline = time.monotonic() + 60
            while name not in cluster.scheduler.aliases:
                assert time.monotonic() < deadline
                time.sleep(0.05)
            return worker

        def kill(worker, killed):
            """As soon as the second pass has been submitted."""
            while not any("read_and_update" in str(key) for key in list(cluster.scheduler.tasks)):
                time.sleep(0.002)
            worker.kill()
            killed.set()

        start("survivor")
        for number, name in enumerate(OPTIONS):
            threading.Thread(target=kill, args=[start(f"w{number}"), killed := threading.Event()], daemon=True).start()
            compare(name, tmp_path / str(number), f"parallel.scheduler={cluster.scheduler_address}")
            assert killed.is_set()


@pytest.mark.parametrize(("count", "error"), [(40, 1.0), *long((400, 0.1))])
def test_the_stride_that_is_chosen_stays_within_a_hundredth(count, error):
    rng, k = np.random.default_rng(0), 2 * np.pi * np.fft.fftfreq(200)
    fields = np.fft.ifft2(
        np.fft.fft2(rng.standard_normal((9, 200, 200))) * np.exp(-100 * np.add.outer(k**2, k**2))
    ).real
    fields, (y, x) = fields / fields.std(), rng.integers(200, size=(2, count))
    ensemble = xr.Dataset(
        {"h": (("member", "y", "x"), fields[1:])}, {name: (name, np.arange(200.0), {"units": "km"}) for name in "yx"}
    )
    table = pd.DataFrame(
        {"variable": "h", "y": y, "x": x, "value": fields[0, y, x] + error * rng.standard_normal(count), "error": error}
    )
    config = {"method": "letkf", "localization": {"length": "25 km"}}
    chosen, exact = (
        hv.analyse(config | {"perturbations": section}, ensemble=ensemble, observations=table)
        for section in ({}, {"stride": 1})
    )
    spreads = [outcome.members["h"].std("member") for outcome in (chosen, exact)]
    assert chosen.summary["stride"] > 1 and "stride" not in exact.summary
    assert (
        misfit(chosen.increment["h"], exact.increment["h"]) < 0.01 and np.abs(spreads[0] / spreads[1] - 1).max() < 0.01
    )


def test_the_stride_suits_the_level_that_needs_the_shortest():
    """Many vague reports near the ground would hide a few precise ones aloft."""
    rng, k = np.random.default_rng(0), 2 * np.pi * np.fft.fftfreq(120)
    fields = np.fft.ifft2(
        np.fft.fft2(rng.standard_normal((9, 2, 120, 120))) * np.exp(-100 * np.add.outer(k**2, k**2))
    ).real
    fields, (y, x), level = fields / fields.std(), rng.integers(120, size=(2, 2004)), np.arange(2004) // 2000
    coords = {name: (name, np.arange(120.0), {"units": "km"}) for name in "yx"} | {
        "level": ("level", [1000, 200], {"units": "hPa"})
    }
    ensemble = xr.Dataset({"h": (("member", "level", "y", "x"), fields[1:])}, coords)
    table = pd.DataFrame({"variable": "h", "y": y, "x": x, "pressure": np.take([1e5, 2e4], level)})
    table = table.assign(value=fields[0, level, y, x], error=np.take([1, 0.2], level))
    config = {"method": "letkf", "localization": {"length": "20 km", "vertical_length": 0.2}}
    chosen, exact = (
        hv.analyse(config | {"perturbations": section}, ensemble=ensemble, observations=table)
        .members["h"]
        .std("member")
        for section in ({}, {"stride": 1})
    )
    assert np.abs(chosen / exact - 1).max() < 0.01
