"""Small cases on every kind of grid, and their dense Kalman solution. Nothing here comes from the package."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyproj
import xarray as xr

RADIUS = 6371.0
LEVELS = np.array([850.0, 500.0, 300.0])
MAPPINGS = {
    "lambert": {
        "grid_mapping_name": "lambert_conformal_conic",
        "standard_parallel": [50.0, 60.0],
        "longitude_of_central_meridian": -30.0,
        "latitude_of_projection_origin": 50.0,
    },
    "stereographic": {
        "grid_mapping_name": "polar_stereographic",
        "straight_vertical_longitude_from_pole": 170.0,
        "latitude_of_projection_origin": 90.0,
        "standard_parallel": 60.0,
    },
    "mercator": {"grid_mapping_name": "mercator", "longitude_of_projection_origin": 100.0, "standard_parallel": 20.0},
    "rotated": {
        "grid_mapping_name": "rotated_latitude_longitude",
        "grid_north_pole_latitude": 35.0,
        "grid_north_pole_longitude": -160.0,
    },
}
KINDS = ["ring", "periodic", "limited", "sphere", "regional", "polar_cap", *MAPPINGS, "positions", "rotated_positions"]


@dataclass
class Domain:
    template: xr.Dataset
    dims: tuple
    shape: tuple
    spacing: float  # km, or grid points on a ring
    periodic: tuple = (False, False)
    place: object = None  # from fractional indices (y, x) to the columns of a table
    attrs: dict = None

    def length(self, cells):
        return cells if self.shape[0] == 1 else f"{cells * self.spacing} km"

    def correlation(self, cells, shape="gaussian"):
        """Between all grid points, from true distances; summed over the images of a periodic plane."""
        function = {"gaussian": lambda r: np.exp(-(r**2) / 2), "gaspari_cohn": gaspari_cohn}[shape]
        where = self.place(*np.indices(self.shape).reshape(2, -1))
        length = cells * self.spacing
        if "latitude" in where:
            lat, lon = np.radians(where["latitude"]), np.radians(where["longitude"])
            points = RADIUS * np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=1)
            return function(np.linalg.norm(points[:, None] - points, axis=-1) / length)
        dy, dx = (where[axis][:, None] - where[axis] for axis in "yx")
        corner = self.place(*np.array(self.shape)[:, None])
        images = [
            np.arange(-8, 9) * corner[axis][0] if on else [0] for axis, on in zip("yx", self.periodic, strict=True)
        ]
        total = sum(function(np.hypot(dy + j, dx + i) / length) for j in images[0] for i in images[1])
        return total / total[0, 0]


def gaspari_cohn(r):
    """Equation 4.10 of Gaspari and Cohn (1999), with r in Daley lengths."""
    z = np.maximum(np.abs(r) / np.sqrt(10 / 3), 1e-30)
    inner = -(z**5) / 4 + z**4 / 2 + 5 * z**3 / 8 - 5 * z**2 / 3 + 1
    outer = z**5 / 12 - z**4 / 2 + 5 * z**3 / 8 + 5 * z**2 / 3 - 5 * z + 4 - 2 / (3 * z)
    return np.where(z <= 1, inner, np.where(z < 2, outer, 0))


def domain(kind, ny=9, nx=12):
    if kind == "ring":
        template = xr.Dataset(coords={"x": np.arange(2 * nx)})
        return Domain(template, ("x",), (1, 2 * nx), 1.0, (False, True), lambda y, x: {"y": 0.0 * y, "x": 1.0 * x})
    if kind in ("periodic", "limited"):
        axes = {"y": ("y", 14.0 * np.arange(ny), {"units": "km"}), "x": ("x", 10.0 * np.arange(nx), {"units": "km"})}
        periodic = (kind == "periodic",) * 2
        return Domain(
            xr.Dataset(coords=axes), ("y", "x"), (ny, nx), 10.0, periodic, lambda y, x: {"y": 14.0 * y, "x": 10.0 * x}
        )
    if kind in ("sphere", "regional", "polar_cap"):
        south, dy, west, dx = {
            "sphere": (-90, 180 / (ny - 1), 0, 360 / nx),
            "regional": (30, 40 / ny, -20, 3.7),
            "polar_cap": (60, 30 / (ny - 1), 150, 7.0),
        }[kind]

        def place(y, x):
            return {"latitude": np.minimum(south + dy * y, 90.0), "longitude": west + dx * x}

        template = xr.Dataset(coords=place(np.arange(ny), np.arange(nx)))
        return Domain(template, ("latitude", "longitude"), (ny, nx), 111.0 * dy, (False, kind == "sphere"), place)

    name = {"positions": "lambert", "rotated_positions": "rotated"}.get(kind, kind)
    mapping = {**MAPPINGS[name], "earth_radius": RADIUS * 1e3}
    crs = pyproj.CRS.from_cf(mapping)
    inverse = pyproj.Transformer.from_crs(crs, crs.source_crs or crs.geodetic_crs, always_xy=True)
    y0, x0, step, units, spacing = {
        "lambert": (3e5, 1.2e6, 2e4, "m", 20.0),
        "stereographic": (-7e4, -1e5, 2e4, "m", 20.0),
        "mercator": (3e6, 0.0, 1e5, "m", 90.0),
        "rotated": (-5.0, -12.0, 3.0, "degrees", 330.0),
    }[name]

    def place(y, x):
        longitude, latitude = inverse.transform(x0 + step * x, y0 + step * y)
        return {"latitude": latitude, "longitude": longitude}

    if kind.endswith("positions"):
        template = xr.Dataset(coords={key: (("y", "x"), value) for key, value in place(*np.indices((ny, nx))).items()})
        return Domain(template, ("y", "x"), (ny, nx), spacing, place=place)
    axes = {
        "y": ("y", y0 + step * np.arange(ny), {"units": units}),
        "x": ("x", x0 + step * np.arange(nx), {"units": units}),
    }
    template = xr.Dataset({"crs": ((), 0, mapping)}, axes)
    return Domain(template, ("y", "x"), (ny, nx), spacing, place=place, attrs={"grid_mapping": "crs"})


def by_level(value, pressure):
    if not isinstance(value, dict):
        return np.full(len(pressure), float(value))
    levels, values = zip(*sorted((float(key.split()[0]), entry) for key, entry in value.items()), strict=True)
    return np.interp(np.log(pressure), np.log(levels), values)


class Case:
    """Two variables on three levels and one at the surface, with observations between grid points and levels."""

    names = ("t", "rh", "sst")
    pressure = np.concatenate([LEVELS, LEVELS, [1e9]])

    def __init__(self, kind="limited", members=5, count=30, seed=0, ny=9, nx=12):
        rng = np.random.default_rng(seed)
        self.domain = grid = domain(kind, ny, nx)
        self.members = rng.standard_normal((members, 7, *grid.shape)) + 3 * rng.standard_normal((7, *grid.shape))
        self.ensemble = self.dataset(self.members, "member")
        y, x = (rng.uniform(0, size - (not on), count) for size, on in zip(grid.shape, grid.periodic, strict=True))
        variable, pressure = rng.integers(3, size=count), rng.uniform(300, 850, count)
        operator = np.zeros((count, 7, *grid.shape))
        for row in range(count):
            vertical = np.zeros(7)
            if variable[row] == 2:
                vertical[6] = 1
            else:
                hats = [np.interp(-np.log(pressure[row]), -np.log(LEVELS), hat) for hat in np.eye(3)]
                vertical[3 * variable[row] : 3 * variable[row] + 3] = hats
            for j in int(y[row]), int(y[row]) + 1:
                for i in int(x[row]), int(x[row]) + 1:
                    weight = (1 - abs(y[row] - j)) * (1 - abs(x[row] - i))
                    operator[row, :, j % grid.shape[0], i % grid.shape[1]] += weight * vertical
        self.H, self.y, self.x = operator.reshape(count, -1), y, x
        self.innovation, self.error = rng.standard_normal(count), rng.uniform(0.4, 1.2, count)
        self.table = pd.DataFrame(
            {
                "variable": np.take(self.names, variable),
                "value": self.H @ self.members.mean(axis=0).ravel() + self.innovation,
                "error": self.error,
                "pressure": np.where(variable == 2, np.nan, 100 * pressure),
                **grid.place(y, x),
            }
        )

    def dataset(self, states, *leading):
        grid = self.domain
        states = states if len(grid.dims) == 2 else states[..., 0, :]
        t, rh, sst = np.split(states, [3, 6], axis=len(leading))
        deep, flat = (*leading, "level", *grid.dims), (*leading, *grid.dims)
        variables = {"t": (deep, t), "rh": (deep, rh), "sst": (flat, sst.squeeze(len(leading)))}
        dataset = grid.template.assign({name: (*entry, dict(grid.attrs or {})) for name, entry in variables.items()})
        return dataset.assign_coords(level=("level", LEVELS, {"units": "hPa"}))

    def flat(self, dataset, *leading):
        """A dataset as (*leading, state)."""
        sizes = [dataset.sizes[dim] for dim in leading]
        ordered = [dataset[name].transpose(*leading, ..., *self.domain.dims).values for name in self.names]
        return np.concatenate([values.reshape(*sizes, -1) for values in ordered], axis=-1)

    @property
    def perturbations(self):
        """(state, members)."""
        return (self.members - self.members.mean(axis=0)).reshape(len(self.members), -1).T

    def config(self, static=1.2, localization=2.0, **sections):
        length = self.domain.length
        variables = {
            "t": {"sigma": {"300 hPa": 0.6, "850 hPa": 1.4}, "length": length(static)},
            "rh": {"sigma": 0.8, "length": length(1.5 * static)},
            "sst": {"sigma": 1.1, "length": length(static)},
        }
        config = {
            "input": {"periodic": all(self.domain.periodic) or self.domain.shape[0] == 1},
            "observations": {"quality_control": False},
            "static": {"variables": variables},
            "localization": {"length": length(localization)} if localization else "none",
            "solver": {"tolerance": 1e-6},
            "perturbations": {"method": "etkf"},
        }
        for key, value in sections.items():
            config[key] = {**config.get(key, {}), **value} if isinstance(value, dict) else value
        return config

    def static_covariance(self, cells=1.2, vertical_length=0.3):
        log = np.log(LEVELS)
        vertical = np.exp(-((log[:, None] - log) ** 2) / (2 * vertical_length**2)) if vertical_length else np.eye(3)
        sigma = by_level({"300 hPa": 0.6, "850 hPa": 1.4}, LEVELS)
        short, long = np.zeros((2, 7, 7))
        short[:3, :3], long[3:6, 3:6], short[6, 6] = np.outer(sigma, sigma) * vertical, 0.8**2 * vertical, 1.1**2
        return np.kron(short, self.domain.correlation(cells)) + np.kron(long, self.domain.correlation(1.5 * cells))

    def ensemble_covariance(self, correlation, vertical=None):
        localization = np.kron(np.ones((7, 7)) if vertical is None else vertical, correlation)
        return localization * np.cov(self.perturbations)

    def weighted(self, covariance, weight):
        root = np.repeat(np.sqrt(by_level(weight, self.pressure)), np.prod(self.domain.shape))
        return root[:, None] * covariance * root

    def hybrid_covariance(self, weight=0.5, static=1.2, localization=2.0):
        ensemble = self.ensemble_covariance(self.domain.correlation(localization))
        return weight * self.static_covariance(static) + (1 - weight) * ensemble

    def gain(self, covariance):
        crossed = covariance @ self.H.T
        return crossed @ np.linalg.inv(self.H @ crossed + np.diag(self.error**2))

    def analyse(self, config=None, **arguments):
        import hybridvar

        return hybridvar.analyse(
            config or self.config(), **{"ensemble": self.ensemble, "observations": self.table, **arguments}
        )

    def write(self, folder, **sections):
        """As files, for the command line. Returns the configuration's path."""
        import yaml

        config = self.config(**sections)
        config["input"]["ensemble"], config["observations"]["files"] = "ensemble.nc", ["reports.csv"]
        folder.mkdir(exist_ok=True)
        self.ensemble.to_netcdf(folder / "ensemble.nc")
        self.table.to_csv(folder / "reports.csv", index=False)
        (folder / "case.yaml").write_text(yaml.safe_dump(config))
        return folder / "case.yaml"


def misfit(obtained, expected):
    """The largest difference, as a share of the largest expected value."""
    return np.abs(np.asarray(obtained) - np.asarray(expected)).max() / np.abs(np.asarray(expected)).max()
