"""Fields at points of any kind, and their dense Kalman solution. Nothing here comes from the package."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import ConvexHull

from tests.cases import RADIUS, gaspari_cohn

EXACT = {"observations": {"quality_control": False}, "solver": {"tolerance": 1e-5}, "perturbations": {"method": "none"}}


def vectors(latitude, longitude):
    phi, lam = np.radians(np.ravel(latitude)), np.radians(np.ravel(longitude))
    return np.stack([np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)], axis=1)


def correlation(first, second, length, shape="gaussian"):
    r = RADIUS * np.sqrt(np.maximum(2 - 2 * first @ second.T, 0)) / length
    return np.exp(-(r**2) / 2) if shape == "gaussian" else gaspari_cohn(r)


def spiral(count):
    """Evenly over the globe."""
    rank = np.arange(count) + 0.5
    return np.degrees(np.arcsin(1 - 2 * rank / count)), rank * 137.50776 % 360


def patch(count=300, south=50, west=170, size=20, seed=0):
    """A jittered square, by default over the date line."""
    side, rng = int(np.sqrt(count)), np.random.default_rng(seed)
    y, x = (np.indices((side, side)).reshape(2, -1) + rng.uniform(-0.3, 0.3, (2, side**2))) * size / (side - 1)
    return south + y, (west + x + 180) % 360 - 180


def barycentric(nodes, places, triangles=None):
    """H, by trying every triangle. By default they are the outer faces of the convex hull."""
    if triangles is None:
        hull = ConvexHull(nodes)
        triangles = hull.simplices[hull.equations[:, 3] < 0]
    inverses, operator = np.linalg.inv(nodes[triangles]), np.zeros((len(places), len(nodes)))
    for row, place in zip(operator, places, strict=True):
        weights = place @ inverses
        best = weights.min(axis=1).argmax()
        row[triangles[best]] = weights[best] / weights[best].sum()
    return operator


def ensemble_at(latitude, longitude, members=5, seed=0, name="t2m"):
    values = 280 + np.random.default_rng(seed).standard_normal((members, len(latitude)))
    positions = {
        "lat": ("cell", latitude, {"units": "degrees_north"}),
        "lon": ("cell", longitude, {"units": "degrees_east"}),
    }
    return xr.Dataset({name: (("member", "cell"), values, {"units": "K"})}, positions)


def reports(latitude, longitude, value, name="t2m", error=0.7, **more):
    return pd.DataFrame(
        {"variable": name, "latitude": latitude, "longitude": longitude, "value": value, "error": error, **more}
    )


def hybrid(name="t2m", static=400, localization=700, weight=0.5, sigma=1.2, **sections):
    config = {
        "static": {"variables": {name: {"sigma": sigma, "length": f"{static} km"}}},
        "localization": {"length": f"{localization} km"},
        "hybrid": {"static_weight": weight},
    }
    return EXACT | config | sections


def update(covariance, operator, innovation, error=0.7):
    """`covariance` gives some columns of B, so that a large one is never held whole."""
    used = np.flatnonzero(operator.any(axis=0))
    crossed = covariance(used) @ operator[:, used].T
    return crossed @ np.linalg.solve(operator @ crossed + error**2 * np.eye(len(operator)), innovation)


def blended(nodes, members, static=400, localization=700, weight=0.5, sigma=1.2, shape="gaussian"):
    anomalies = (members - members.mean(axis=0)).T / np.sqrt(len(members) - 1)

    def columns(used):
        ensemble = correlation(nodes, nodes[used], localization, shape) * (anomalies @ anomalies[used].T)
        return weight * sigma**2 * correlation(nodes, nodes[used], static) + (1 - weight) * ensemble

    return columns


def local_etkf(perturbations, observed, innovation, tapers, error=0.7):
    """The increment and new perturbations (K, values), from those at the reports (K, p) and tapers (values, p)."""
    count, increment, renewed = len(perturbations), [], []
    for of_band, taper in zip(perturbations.T, tapers, strict=True):
        weighted = observed * taper / error**2
        values, basis = np.linalg.eigh((count - 1) * np.eye(count) + weighted @ observed.T)
        increment.append(of_band @ (basis / values) @ basis.T @ weighted @ innovation)
        renewed.append(of_band @ (basis * np.sqrt((count - 1) / values)) @ basis.T)
    return np.array(increment), np.array(renewed).T


def misfit(computed, expected):
    return np.nanmax(np.abs(np.ravel(computed) - np.ravel(expected))) / np.nanmax(np.abs(expected))
