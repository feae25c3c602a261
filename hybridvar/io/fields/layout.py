"""Convert between the state array (fields, ny, nx) and datasets that line up with the user's."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from hybridvar.arrays import Array
from hybridvar.geometry import Space
from hybridvar.io.fields import mpas, wrf
from hybridvar.io.fields.conventions import REFERENCES, auxiliary_names
from hybridvar.io.fields.frame import Frame
from hybridvar.io.fields.members import Ensemble
from hybridvar.io.fields.model_dataset import model_dataset

# These attributes describe the stored numbers, and would mask or misdescribe new ones.
_RANGE_ATTRIBUTES = {"valid_range", "valid_min", "valid_max", "actual_range"}


def _is_single_precision(array: xr.DataArray) -> bool:
    """Return whether a variable is stored in single precision, and is not just unpacked to it."""
    return array.dtype == np.float32 and "scale_factor" not in array.encoding


def variable_like(template: xr.DataArray, values: xr.Variable) -> xr.Variable:
    """Return new values with a template's attributes, order of dimensions and precision, but never its packing.

    Dimensions that the template lacks come first.
    """
    added_sizes = {dim: values.sizes[dim] for dim in values.dims if dim not in template.dims}
    values = values.set_dims({**added_sizes, **template.sizes})
    attrs = {key: value for key, value in template.attrs.items() if key not in _RANGE_ATTRIBUTES}
    encoding = {key: template.encoding[key] for key in REFERENCES if key in template.encoding}
    data = values.data.astype(np.float32 if _is_single_precision(template) else np.float64, copy=False)
    if not values.chunks and not data.flags.writeable:
        data = data.copy()
    return xr.Variable(values.dims, data, attrs, encoding)


@dataclass(frozen=True)
class Layout:
    """A Layout remembers how a state was read from the user's datasets, so that arrays can be written like them."""

    space: Space
    frame: Frame
    vertical: Mapping[str, Hashable]  # the level dimension of each variable that has several levels
    background: xr.Dataset  # everything that an analysis holds, analysed or not
    ensemble: xr.Dataset | None
    member: Hashable = "member"  # the ensemble's member dimension
    mask: Array | None = None  # (fields, ny, nx), true where the state has no value
    zeros: Array | None = None  # those masked values that the file has as 0
    # By field, where the background is not that mean, and a member's own forecast limits its humidity.
    ensemble_mean: Mapping[int, Array] = field(default_factory=dict)
    # The layout of an ensemble on a coarser grid, with the state's field for each of that ensemble's fields.
    coarse: "tuple[Layout, Array] | None" = None

    @property
    def of_members(self) -> "Layout":
        """Return the layout of the ensemble: this one, unless the ensemble is on a coarser grid."""
        return self.coarse[0] if self.coarse else self

    @property
    def member_labels(self) -> list[Any]:
        """Return the values of the ensemble's member coordinate, or none if there is no ensemble."""
        return [] if self.ensemble is None else self.ensemble[self.member].values.tolist()

    @property
    def is_single_precision(self) -> bool:
        """Return whether every analysed value is written in single precision."""
        analysed = []
        for dataset in (self.background, self.ensemble):
            if dataset is not None:
                analysed += [dataset[name] for name in self.space.names if name in dataset]
        return all(_is_single_precision(array) for array in analysed)

    def by_level(self, dataset: xr.Dataset | None, *member: Hashable) -> list[Any]:
        """Return a dataset's values for each field of the state, with None for a field that the dataset lacks.

        Each is (ny, nx), or (K, ny, nx) if the name of a member dimension is given. The sea floor's zeros are NaN.
        """
        fields: list[Any] = [None] * self.space.shape[0]
        if dataset is None:
            return fields
        for name in self.space.names:
            if name in dataset:
                member_shape = [dataset.sizes[dim] for dim in member]
                shape = (*member_shape, *self.space.grid.shape)  # all members may share one value of a variable
                levels = self.frame.values(dataset[name], self.vertical.get(name), *member)
                fields[self.space.fields(name)] = [np.broadcast_to(level, shape) for level in levels]
        for number, is_floor in enumerate(() if self.zeros is None else self.zeros):
            if fields[number] is not None and is_floor.any():
                fields[number] = np.where(is_floor, np.nan, fields[number])
        return fields

    def members_of(self, ensemble: Ensemble) -> list[Any]:
        """Return the members (K, ny, nx) on their own grid for each field of the state, or None where they lack it."""
        members = self.of_members.by_level(ensemble.dataset, ensemble.dimension)
        state_fields = self.coarse[1] if self.coarse else range(len(members))
        by_state_field = dict(zip(state_fields, members, strict=True))
        return [by_state_field.get(field) for field in range(self.space.shape[0])]

    def window(self, states: Array, hours: Array, mask: Array | None = None) -> xr.Dataset:
        """Return the analysed variables of states (slots, fields, ny, nx), each some hours from the analysis.

        If each time has its own `mask`, that takes the place of the layout's.
        """
        if mask is not None:
            states = np.where(mask.reshape(states.shape), np.nan, states)
            return replace(self, mask=self.zeros).window(states, hours)
        attrs = {"units": "h", "long_name": "time after that of the analysis"}
        return self.analysed(states, leading=("slot",)).assign_coords(slot=("slot", hours, attrs))

    def analysed(self, states: Array, leading: tuple[Hashable, ...] = ()) -> xr.Dataset:
        """Return states (*leading, fields, ny, nx) as a dataset, without the fields that are only passed through."""
        grid_dims = set(self.frame.dimensions)
        passed_through = [
            name
            for name, array in self.background.data_vars.items()
            if name not in self.space.names and grid_dims <= set(array.dims)
        ]
        template = self.background.drop_vars(passed_through)
        return wrf.as_analysed(self._filled(template, states, leading), self.space.names)

    def _in_file_order(self, name: str, states: Array, leading: tuple[Hashable, ...]) -> xr.Variable:
        """Return one variable of states (*leading, fields, ny, nx) on the file's dimensions.

        A masked value is NaN, or 0 where the file had 0.
        """
        fields = self.space.fields(name)
        values = states[..., fields, :, :]
        if self.mask is not None and self.mask[fields].any():
            values = np.where(self.mask[fields], np.nan, values)
            if self.zeros is not None:
                values = np.where(self.zeros[fields], 0, values)
        level_dims = (self.vertical[name],) if name in self.vertical else ()
        if not level_dims:
            values = values[..., 0, :, :]
        return xr.Variable((*leading, *level_dims, *self.frame.dimensions), self.frame.to_file(values))

    def _filled(self, template: xr.Dataset, states: Array, leading: tuple[Hashable, ...]) -> xr.Dataset:
        """Return the template with the analysed variables of states (*leading, fields, ny, nx).

        A variable or a dimension that the template lacks is modelled on the background's.
        """
        variables = {}
        used_dims: set[Hashable] = set()
        for name in self.space.names:
            original = template[name] if name in template else self.background[name]
            variables[name] = variable_like(original, self._in_file_order(name, states, leading))
            used_dims.update(variables[name].dims)
        new_dims = used_dims - set(template.dims)
        coords = {dim: self.background[dim] for dim in new_dims & set(self.background.coords)}
        return template.assign_coords(coords).assign(variables)

    def _as_output(self, after: xr.Dataset, before: xr.Dataset) -> xr.Dataset:
        """Return the analysis `after` of the fields `before`, with the variables that their model derives from it."""
        return wrf.as_output(mpas.with_edges(after, before, self.space.winds), before)

    def state(self, state: Array) -> xr.Dataset:
        """Return a state (fields, ny, nx) as a dataset like the background, with all that is not analysed unchanged."""
        return self._as_output(self._filled(self.background, state, leading=()), self.background)

    def at(self, time: np.datetime64 | None, state: Array) -> "Layout":
        """Return this layout with a state, valid at this time, as its background."""
        time_coords = {} if time is None else {"time": time.astype("datetime64[ns]")}
        return replace(self, background=self.state(state).assign_coords(time_coords))

    def increment(self, increment: Array, leading: tuple[Hashable, ...] = ()) -> xr.Dataset:
        """Return an increment (*leading, fields, ny, nx) as a dataset. It is zero for fields that are not analysed."""
        not_zeroed = auxiliary_names(self.background) | set(self.space.names)
        zeros = {
            name: variable_like(array, array.variable * 0)
            for name, array in self.background.data_vars.items()
            if name not in not_zeroed and array.dtype.kind in "fiu"
        }
        increments = self._filled(self.background.assign(zeros), increment, leading)
        increments = mpas.increment_with_edges(increments, self.background, self.space.winds)
        return wrf.increment_as_output(self.background, increments, self.space.names)

    def members(self, members: Array) -> xr.Dataset:
        """Return members (K, fields, ny, nx) as a dataset like the ensemble's, on the ensemble's own grid."""
        if self.coarse:
            coarse_layout, state_fields = self.coarse
            return coarse_layout.members(members[:, state_fields])
        template = self.background if self.ensemble is None else self.ensemble
        return self._as_output(self._filled(template, members, leading=(self.member,)), template)

    @classmethod
    def of_model(cls, space: Space, orography: Array | None = None) -> "Layout":
        """Return a layout with CF names for a state that came from no file. Its background is all zeros."""
        dataset, frame, vertical = model_dataset(space, orography)
        return cls(space, frame, vertical, background=dataset, ensemble=None)
