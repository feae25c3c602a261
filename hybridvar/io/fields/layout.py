"""Between the state array (fields, ny, nx) and datasets that line up with the user's."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from hybridvar.arrays import Array
from hybridvar.geometry import REFERENCE_PRESSURE, Mesh, Space
from hybridvar.geometry.vertical import ABOVE_GROUND, DEPTH, HEIGHT, PRESSURE
from hybridvar.io.fields import wrf
from hybridvar.io.fields.conventions import REFERENCES, describing
from hybridvar.io.fields.frame import Direction, Frame, Scattered
from hybridvar.io.fields.levels import HYBRID
from hybridvar.io.fields.members import Ensemble

# Attributes that describe the stored numbers, and would mask or misdescribe new ones.
_RANGES = {"valid_range", "valid_min", "valid_max", "actual_range"}
_LEVELS = {PRESSURE: {"units": "Pa"}, DEPTH: {"units": "m", "positive": "down", "standard_name": "depth"}}
_LEVELS |= {
    own: {"units": "m", "positive": "up", "standard_name": name}
    for own, name in ((HEIGHT, "altitude"), (ABOVE_GROUND, "height"))
}


def _is_single(array: xr.DataArray) -> bool:
    return array.dtype == np.float32 and "scale_factor" not in array.encoding


def holding(template: xr.DataArray, values: xr.Variable) -> xr.Variable:
    """New values with a variable's attributes, order of dimensions and precision, but never its packing."""
    added = [dim for dim in values.dims if dim not in template.dims]
    values = values.set_dims({**{dim: values.sizes[dim] for dim in added}, **template.sizes})
    attrs = {key: value for key, value in template.attrs.items() if key not in _RANGES}
    encoding = {key: template.encoding[key] for key in REFERENCES if key in template.encoding}
    data = values.data.astype(np.float32 if _is_single(template) else np.float64, copy=False)
    return xr.Variable(values.dims, data if values.chunks or data.flags.writeable else data.copy(), attrs, encoding)


@dataclass(frozen=True)
class Layout:
    space: Space
    frame: Frame
    vertical: Mapping[str, Hashable]  # the level dimension of each variable that has several levels
    background: xr.Dataset  # everything that an analysis holds, analysed or not
    ensemble: xr.Dataset | None
    member: Hashable = "member"
    mask: Array | None = None  # (fields, ny, nx), true where the state has no value
    zeros: Array | None = None  # those masked values that the file has as 0
    coarse: "tuple[Layout, Array] | None" = None  # of a coarser ensemble, with the state's field for each of its own

    @property
    def of_members(self) -> "Layout":
        return self.coarse[0] if self.coarse else self

    @property
    def members_named(self) -> list[Any]:
        return [] if self.ensemble is None else self.ensemble[self.member].values.tolist()

    @property
    def is_single(self) -> bool:
        """Whether every analysed value is written in single precision."""
        datasets = [own for own in (self.background, self.ensemble) if own is not None]
        return all(_is_single(own[name]) for own in datasets for name in self.space.names if name in own)

    def by_level(self, dataset: xr.Dataset | None, *member: Hashable) -> list[Any]:
        """Each field (ny, nx), or with the name of a member dimension (K, ny, nx); None if the dataset lacks it."""
        found: list[Any] = [None] * self.space.shape[0]
        for name in self.space.names:
            if dataset is not None and name in dataset:
                shape = *(dataset.sizes[dim] for dim in member), *self.space.grid.shape  # members may share a variable
                own = self.frame.values(dataset[name], self.vertical.get(name), *member)
                found[self.space.fields(name)] = [np.broadcast_to(level, shape) for level in own]
        return found

    def members_of(self, ensemble: Ensemble) -> list[Any]:
        """For each field of the state, on the ensemble's own grid."""
        found = self.of_members.by_level(ensemble.dataset, ensemble.dimension)
        own = dict(zip(self.coarse[1] if self.coarse else range(len(found)), found, strict=True))
        return [own.get(number) for number in range(self.space.shape[0])]

    def window(self, states: Array, hours: Array, mask: Array | None = None) -> xr.Dataset:
        """The analysed variables at several times, each some hours from the time of the analysis."""
        if mask is not None:  # each time has its own
            states = np.where(mask.reshape(states.shape), np.nan, states)
            return replace(self, mask=self.zeros).window(states, hours)
        attrs = {"units": "h", "long_name": "time after that of the analysis"}
        return self.analysed(states, ("slot",)).assign_coords(slot=("slot", hours, attrs))

    def analysed(self, states: Array, leading: tuple[Hashable, ...] = ()) -> xr.Dataset:
        """Without the fields that are only passed through."""
        passing = [name for name in self.background.data_vars if name not in self.space.names]
        passing = [name for name in passing if set(self.frame.dimensions) <= set(self.background[name].dims)]
        return wrf.as_analysed(self._filled(self.background.drop_vars(passing), states, leading), self.space.names)

    def _filled(self, template: xr.Dataset, states: Array, leading: tuple[Hashable, ...]) -> xr.Dataset:
        variables = {}
        for name in self.space.names:
            fields = self.space.fields(name)
            values = states[..., fields, :, :]
            if self.mask is not None and self.mask[fields].any():
                gap = np.nan if self.zeros is None else np.where(self.zeros[fields], 0, np.nan)
                values = np.where(self.mask[fields], gap, values)
            levels = (self.vertical[name],) if name in self.vertical else ()
            values = self.frame.to_file(values if levels else values[..., 0, :, :])
            like = template[name] if name in template else self.background[name]
            variables[name] = holding(like, xr.Variable((*leading, *levels, *self.frame.dimensions), values))
        wanted = {dim for variable in variables.values() for dim in variable.dims} - set(template.dims)
        coords = {dim: self.background[dim] for dim in wanted & set(self.background.coords)}
        return template.assign_coords(coords).assign(variables)

    def state(self, state: Array) -> xr.Dataset:
        """A state, with whatever was not analysed passed through."""
        return wrf.as_output(self._filled(self.background, state, ()), self.background)

    def at(self, time: np.datetime64 | None, state: Array) -> "Layout":
        """With this state as its background."""
        when = {} if time is None else {"time": time.astype("datetime64[ns]")}
        return replace(self, background=self.state(state).assign_coords(when))

    def increment(self, increment: Array, leading: tuple[Hashable, ...] = ()) -> xr.Dataset:
        """An increment, which is zero for the fields that were not analysed."""
        kept = describing(self.background) | set(self.space.names)
        zeros = {
            name: holding(array, array.variable * 0)
            for name, array in self.background.data_vars.items()
            if name not in kept and array.dtype.kind in "fiu"
        }
        increments = self._filled(self.background.assign(zeros), increment, leading)
        return wrf.increment_as_output(self.background, increments, self.space.names)

    def members(self, members: Array) -> xr.Dataset:
        if self.coarse:
            return self.coarse[0].members(members[:, self.coarse[1]])
        template = self.background if self.ensemble is None else self.ensemble
        return wrf.as_output(self._filled(template, members, (self.member,)), template)

    @classmethod
    def of_model(cls, space: Space, orography: Array | None = None) -> "Layout":
        """CF names for a state that came from no file."""
        dataset, frame = _grid_of(space)
        axes = frame.dimensions
        vertical: dict[str, Hashable] = {}
        names: dict[tuple[float, ...], str] = {}
        for variable in space.variables:
            if variable.levels > 1:
                new = f"{variable.coordinate.name.split()[0]}{len(names) or ''}"
                vertical[variable.name] = dim = names.setdefault(variable.pressure, new)
                levels = variable.coordinate.value(np.array(variable.pressure))
                dataset.coords[dim] = (dim, levels, _LEVELS[variable.coordinate])
                if variable.sigma:
                    terms = f"ap: {dim}_ap b: {dim}_b ps: {space.roles['ps']}"
                    dataset[dim].attrs |= {"standard_name": HYBRID, "formula_terms": terms}
                    ap = np.array(variable.pressure) - REFERENCE_PRESSURE * np.array(variable.sigma)
                    dataset[f"{dim}_ap"], dataset[f"{dim}_b"] = (dim, ap, {"units": "Pa"}), (dim, list(variable.sigma))
            dims = (*([vertical[variable.name]] if variable.levels > 1 else []), *axes)
            attrs = {"units": variable.units} if variable.units else {}
            dataset[variable.name] = (dims, np.zeros([dataset.sizes[dim] for dim in dims]), attrs)
        if orography is not None:
            ground = frame.to_file(np.asarray(orography, float))
            name = "model_" * ("orography" in dataset) + "orography"
            dataset[name] = (tuple(axes), ground, {"standard_name": "surface_altitude", "units": "m"})
        return cls(space, frame, vertical, dataset, None)


def _grid_of(space: Space) -> tuple[xr.Dataset, Frame]:
    grid, (north, east) = space.grid, ({"units": f"degrees_{way}"} for way in ("north", "east"))
    if isinstance(grid, Mesh):
        positions = {"latitude": ("point", grid.nodes[0], north), "longitude": ("point", grid.nodes[1], east)}
        return xr.Dataset(coords=positions), Scattered(grid, (), {"point": grid.x.size}, np.arange(grid.x.size))
    if grid.units == "degrees":
        axes = {"latitude": (grid.y.coordinates, north), "longitude": (grid.x.coordinates, east)}
    else:
        scale, attrs = (1e-3, {"units": "km"}) if grid.units else (1.0, {})
        sides = {"y": grid.y, "x": grid.x} if grid.y.size > 1 else {"x": grid.x}
        axes = {name: (axis.coordinates * scale, attrs) for name, axis in sides.items()}
    axes = {name + "_axis" * (name in space.names): own for name, own in axes.items()}  # a variable may be called x
    dataset = xr.Dataset(coords={name: (name, *own) for name, own in axes.items()})
    return dataset, Frame(grid, tuple(Direction.of(dataset[name]) for name in axes))
