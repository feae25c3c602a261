"""The buddy check beside titanlib's, which it needs, on planted errors: python benchmarks/checks.py [NETWORK …].

Every check gets the same departures from the background, places and elevations. Each is tuned by the same search, on
cases that are not scored, to find the most errors while it loses at most a set share of the good reports. The real
networks are read from the folder that HYBRIDVAR_DATA names.
"""

import os
import sys
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import titanlib
import xarray as xr
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

import hybridvar
from hybridvar.assimilation.checks.outliers import Thresholds, outliers, peers_of

WRONG_SHARE = 0.08
GROUP = 4  # stations side by side that have the sun on their sensors
KM_PER_DEGREE = 111.195
TRIALS = 100  # of each search
PENALTY = 30  # on each share of good reports that is lost beyond the limit, in shares of the errors found


def places_of(table):
    """Return the stations' Cartesian places in km."""
    latitude, longitude = np.radians(table[["latitude", "longitude"]].to_numpy().T)
    directions = [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]
    return np.degrees(KM_PER_DEGREE) * np.column_stack(directions)


def crowded(seed, count):
    """Simulate private stations, a thousand on 100 km by 100 km, of which four fifths are in towns."""
    rng = np.random.default_rng(seed)
    side = 100 * np.sqrt(count / 1000)
    towns = rng.uniform(0, side, (12 * count // 1000, 2))
    in_towns = towns[rng.integers(len(towns), size=count)] + rng.normal(0, 3, (count, 2))
    places = np.where(rng.random((count, 1)) < 0.8, in_towns, rng.uniform(0, side, (count, 2)))
    distance = cdist(places, places)

    def field(length):
        return np.linalg.cholesky(np.exp(-distance / length) + 1e-9 * np.eye(count)) @ rng.standard_normal(count)

    elevation = 200 * np.exp(0.7 * field(20))
    weather = 1.2 * field(30) + 0.003 * field(100) * (elevation - 200)  # the background's lapse rate is wrong too
    siting = 0.4 * rng.standard_t(5, count)  # each station's own small bias
    departure = weather + siting + rng.normal(0, 0.3, count)
    latitude, longitude = places.T / KM_PER_DEGREE
    return pd.DataFrame({"latitude": latitude, "longitude": longitude, "elevation": elevation, "value": departure})


@cache
def real(fields, reports):
    """Return a table for each time, of the departures of 2 m temperature from the ensemble's mean."""
    folder = Path(os.environ["HYBRIDVAR_DATA"])
    forecast = xr.load_dataset(folder / fields)["t2m"].mean("member")
    if "station_name" in forecast.coords:
        forecast = forecast.swap_dims(station="station_name").rename(station_name="station")
    table = pd.read_csv(folder / reports, parse_dates=["time"], dtype={"station": str}).query("variable == 't2m'")
    at_reports = {name: xr.DataArray(table[name].to_numpy()) for name in ("time", "station")}
    table = table.assign(value=table["value"] - forecast.sel(at_reports).values)
    table = table[table["elevation"] > -500].drop_duplicates(["time", "latitude", "longitude"])
    return [rows[["latitude", "longitude", "elevation", "value"]].dropna() for _, rows in table.groupby("time")]


def planted(table, seed, size):
    """Spoil 8 % of the stations: half by sun in groups, a quarter by sun alone, and a quarter by a bias either way."""
    rng = np.random.default_rng(seed)
    places = places_of(table)
    quarter = round(WRONG_SHARE * len(table) / 4)
    error = np.zeros(len(table))
    while np.count_nonzero(error) < 2 * quarter:
        _, group = KDTree(places).query(rng.choice(places), GROUP)
        error[group] = rng.uniform(2, 6) * rng.uniform(0.8, 1.2, GROUP)
    sunny, biased = rng.choice(np.flatnonzero(error == 0), (2, quarter), replace=False)
    error[sunny] = rng.uniform(2, 8, quarter)
    error[biased] = rng.uniform(2, 5, quarter) * rng.choice([-1, 1], quarter)
    return table.assign(value=table["value"] + size * error, wrong=error != 0)


def cases_of(network):
    """Return the cases to tune on, those to score, and the usual distance between stations in km."""
    if network == "crowded":
        tuning = [planted(crowded(seed, 1000), seed, 1) for seed in range(4)]
        return tuning, [planted(crowded(seed, 2000), seed, 1) for seed in range(200, 208)], 3
    if network == "meps":
        times = real("meps/ensemble.nc", "meps/reports.csv")
        tuning = [planted(times[seed % 2], seed, 1.5) for seed in range(4)]
        return tuning, [planted(times[2 + seed % 2], seed, 1.5) for seed in range(100, 112)], 30
    dates = real("uwme/season.nc", "uwme/season.csv")
    tuning = [planted(dates[6 * seed], seed, 2.5) for seed in range(5)]
    return tuning, [planted(table, 100 + seed, 2.5) for seed, table in enumerate(dates[26::2])], 20


def points_of(table):
    return titanlib.Points(*(table[name].to_numpy() for name in ("latitude", "longitude", "elevation")))


def titanlib_buddy(table, radius, fewest, threshold, height, least_std, iterations):
    flags = titanlib.buddy_check(
        points_of(table), table["value"].to_numpy(), [1e3 * radius], [max(round(fewest), 2)], threshold, height, 0.0,
        least_std, max(round(iterations), 1),
    )  # fmt: skip
    return np.array(flags) == 1


def titanlib_sct(table, inner, outer, most, length, height, ratio, above, below, iterations):
    values = table["value"].to_numpy()
    ones = np.ones(len(table))
    most = int(np.clip(most, 6, 150))
    flags, *_ = titanlib.sct(
        points_of(table), values, 5, most, 1e3 * min(inner, outer), 1e3 * outer,
        max(round(iterations), 1), 20, 200, 1e3 * length, height, above * ones, below * ones, ratio * ones,
    )  # fmt: skip
    return np.array(flags) == 1


def ours(table, sigma, length, height, wide_sigma, wide_length, error, below, above):
    """Analyse the departures on the mesh of the stations."""
    columns = {"latitude": "degrees_north", "longitude": "degrees_east", "elevation": "m"}
    fields = xr.Dataset({name: ("station", table[name].to_numpy(), {"units": unit}) for name, unit in columns.items()})
    fields = fields.set_coords(["latitude", "longitude"]).rename(elevation="orography")
    fields["departure"] = "station", np.zeros(len(table))
    terms = [
        {"sigma": sigma, "length": f"{length} km", "similarity": {"orography": f"{height} m"}},
        {"sigma": wide_sigma, "length": f"{wide_length} km"},
    ]
    checks = {"background": False, "buddy": below, "buddy_above": above, "buddy_robust": True}
    config = {
        "method": "3dvar",
        "input": {"variables": ["departure"]},
        "static": {"variables": {"departure": terms}},
        "observations": {"errors": {"departure": error}, "quality_control": checks},
        "solver": {"max_iterations": 1},  # only the checks are wanted
    }
    reports = table.drop(columns="wrong").assign(variable="departure")
    return hybridvar.analyse(config, background=fields, observations=reports).feedback["status"].values != "used"


def ours_dense(table, sigma, length, height, wide_sigma, wide_length, error, below, above):
    """Make the same check from a dense covariance, without an analysis, which is quicker to tune."""
    places = places_of(table)
    count = len(table)
    squared = cdist(places, places, "sqeuclidean")
    rise = np.subtract.outer(*2 * [table["elevation"].to_numpy()])
    covariance = sigma**2 * np.exp(-0.5 * np.minimum(squared / length**2 + (rise / height) ** 2, 60))
    covariance += wide_sigma**2 * np.exp(-0.5 * np.minimum(squared / wide_length**2, 60)) + error**2 * np.eye(count)
    peers = peers_of(places, None, np.zeros(count, int), np.ones(count, bool))
    limits = Thresholds(np.full(count, below), np.full(count, above), peers)
    return outliers(covariance, table["value"].to_numpy(), limits)


def shares(check, cases, settings):
    """Return the shares of the wrong reports and of the good ones that a check rejects."""
    rejected = np.concatenate([check(table, **settings) for table in cases])
    wrong = np.concatenate([table["wrong"] for table in cases])
    return rejected[wrong].mean(), rejected[~wrong].mean()


def tuned(check, cases, settings, limit):
    """Search by random steps in the logarithms of the settings, which shrink, and keep each that is no worse."""

    def merit(trial):
        detected, lost = shares(check, cases, trial)
        return detected - PENALTY * max(lost - limit, 0)

    rng = np.random.default_rng(0)
    best = merit(settings)
    for step in np.geomspace(0.7, 0.15, TRIALS):
        changed = rng.choice(list(settings), rng.integers(1, 4), replace=False)
        trial = settings | {str(name): float(f"{settings[name] * rng.lognormal(0, step):.3g}") for name in changed}
        if (score := merit(trial)) >= best:
            best = score
            settings = trial
    return settings


def compare(network):
    """Tune each check on one network, and print what it finds and loses on the cases that it has not seen."""
    tuning, scored, spacing = cases_of(network)
    size = float(f"{tuning[0].query('not wrong')['value'].std():.2g}")
    reach = {"length": 2 * spacing, "height": 300}
    for_buddy = {"radius": 4 * spacing, "fewest": 4, "threshold": 2.5, "height": 400, "least_std": size / 2}
    for_buddy |= {"iterations": 3}
    for_sct = {"inner": 2 * spacing, "outer": 8 * spacing, "most": 40, **reach, "ratio": 0.5}
    for_sct |= {"above": 6, "below": 14, "iterations": 3}
    for_ours = {"sigma": size / 2, **reach, "wide_sigma": size, "wide_length": 8 * spacing}
    for_ours |= {"error": size / 2, "below": 4, "above": 2.7}
    wrong = np.concatenate([table["wrong"] for table in scored])
    print(f"{network}: {wrong.sum()} wrong and {np.sum(~wrong)} good reports in {len(scored)} cases")
    # Ours may lose fewer, so that chance does not decide whether it loses more than the others on fresh cases.
    for check, to_tune, start, limit in [
        (titanlib_buddy, titanlib_buddy, for_buddy, 0.01),
        (titanlib_sct, titanlib_sct, for_sct, 0.01),
        (ours, ours_dense, for_ours, 0.008),
    ]:
        settings = tuned(to_tune, tuning, start, limit)
        detected, lost = shares(check, scored, settings)
        in_tuning = "{:.1%} and {:.2%}".format(*shares(to_tune, tuning, settings))
        print(f"  {check.__name__} finds {detected:.1%} and loses {lost:.2%} ({in_tuning} in tuning)")
        print(f"    {settings}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", hybridvar.HybridvarWarning)
    for network in sys.argv[1:] or ["crowded", "meps", "uwme"]:
        compare(network)
