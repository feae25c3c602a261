"""Read the maps that a configuration names, and turn them into factors on the covariances."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from hybridvar.arrays import Array
from hybridvar.config import Config
from hybridvar.config.covariances import Static, StaticVariable
from hybridvar.config.maps import FieldMap
from hybridvar.config.values import as_list
from hybridvar.errors import InputError, concerning
from hybridvar.geometry import Grid, Space
from hybridvar.geometry.maps import Maps
from hybridvar.io.fields.datasets import open_fields
from hybridvar.io.fields.layout import Layout
from hybridvar.io.fields.maps import MaskOf, StoredMap, as_sigma, as_weight, map_of_file, map_of_input

_LONE_WEIGHT = "the lone weight"
_PAIRED_WEIGHT = "one of two weights"
# The labels of the maps of proportional terms, by the value of that key.
_FOLLOWED = {True: "the background's amount", "anomaly": "the background's anomaly"}


def _weight_use(config: Config) -> str:
    """Return what a map of a weight serves as, which decides whether it may exceed 1."""
    is_lone = config.hybrid.static_weight is None or config.hybrid.ensemble_weight is None
    return _LONE_WEIGHT if is_lone else _PAIRED_WEIGHT


def _stored(config: Config, space: Space, field_map: FieldMap, layout: Layout | None) -> StoredMap:
    """Read a map from its file or, if it has none, from the input, which has this layout."""
    if field_map.file is None:
        if layout is None:
            raise InputError("the fields of the input are not at hand here. Name the map's file.")
        return map_of_input(layout, field_map.field)
    opener: Callable[..., xr.Dataset] = partial(open_fields, mesh=config.input.mesh if config.input else None)
    return map_of_file(opener(field_map.file, None, single=True, strict=False), field_map.field, space.grid)


def _read(config: Config, space: Space, field_map: FieldMap, use: str, layout: Layout | None, mask_of: MaskOf) -> Maps:
    """Read and check a map. Its `use` is the name of the variable whose σ it is, or else that of a weight."""
    with concerning(f"the map {field_map.label}"):
        stored = _stored(config, space, field_map, layout)
        if use in (_LONE_WEIGHT, _PAIRED_WEIGHT):
            return as_weight(stored, space, use == _LONE_WEIGHT, mask_of)
        return as_sigma(stored, space, use, mask_of)


def _needed(config: Config, space: Space) -> Iterator[tuple[str, FieldMap, str]]:
    """Yield the key, the map and the use of each one that bears on an analysis in this space."""
    for key, variable, field_map in config.maps():
        if variable is None and config.traits.covariance == "hybrid":
            yield key, field_map, _weight_use(config)
        elif variable in space.names:
            yield key, field_map, variable


def with_maps(config: Config, layout: Layout, mask_of: MaskOf) -> Layout:
    """Return the layout with the configuration's maps in its space. They may have gaps where the state is masked."""
    maps = {}
    for key, field_map, use in _needed(config, layout.space):
        with concerning(key):
            maps[field_map.label, use] = _read(config, layout.space, field_map, use, layout, mask_of)
    return replace(layout, space=replace(layout.space, maps=maps)) if maps else layout


def _map_in(config: Config, space: Space, field_map: FieldMap, use: str) -> Maps:
    """Return a map that was read with the fields. A model's space has none and no mask, so there it is read now."""
    if (field_map.label, use) in space.maps:
        return space.maps[field_map.label, use]
    return _read(config, space, field_map, use, layout=None, mask_of=lambda field: None)


def weight_maps(config: Config, space: Space) -> dict[str, Maps]:
    """Return the "static" and the "ensemble" weight, as far as they are maps. One not given is 1 less the other."""
    if config.traits.covariance != "hybrid":
        return {}
    configured = {"static": config.hybrid.static_weight, "ensemble": config.hybrid.ensemble_weight}
    maps = {}
    for part, weight in configured.items():
        if isinstance(weight, FieldMap):
            with concerning(f"hybrid.{part}_weight"):
                maps[part] = _map_in(config, space, weight, _weight_use(config))
    for part, other in ("static", "ensemble"), ("ensemble", "static"):
        if configured[part] is None and other in maps:
            maps[part] = replace(maps[other], values=1 - maps[other].values)
    return maps


def anomaly_of(grid: Grid, background: np.ma.MaskedArray) -> Array:
    """Return a variable's background (levels, ny, nx) less each level's mean over the grid, and 0 where masked."""
    values = np.ma.filled(background, 0).astype(float)
    has_value = ~np.ma.getmaskarray(background)
    share_with_value = np.maximum(grid.mean(has_value.astype(float)), np.finfo(float).tiny)
    mean = grid.mean(values) / share_with_value
    return np.where(has_value, values - mean[:, None, None], 0)


def with_amounts(config: Config, space: Space, background_of: Callable[[str], np.ma.MaskedArray]) -> Space:
    """Return the space with a map of the transformed background, or of its anomaly, for each proportional term."""
    maps = {}
    for variable in space.variables:
        name = variable.name
        kinds = {term.proportional for term in as_list(config.static.variables.get(name, []))} - {False}
        if True in kinds and variable.transform and not variable.transform.takes_zero:
            raise InputError(
                f"static.variables.{name}: proportional cannot be used with a logarithm that has no offset, under "
                "which every error is in proportion to the amount already."
            )
        for kind in kinds:
            background = background_of(name)
            values = anomaly_of(space.grid, background) if kind == "anomaly" else np.ma.filled(background, 0)
            maps[_FOLLOWED[kind], name] = Maps(values.astype(float), np.arange(variable.levels))
    return replace(space, maps={**space.maps, **maps}) if maps else space


def _amount_in(space: Space, name: str, entry: StaticVariable) -> Maps:
    """Return the map that a proportional term follows, which only the space of one forecast has."""
    key = _FOLLOWED[entry.proportional], name
    if key not in space.maps:
        raise InputError(
            "proportional follows the background of one analysis of files, so it cannot be used with a 'model', or in "
            "a fit by likelihood or cross-validation. Fit it with 'static: auto', or tune it by a sweep."
        )
    return space.maps[key]


def has_varying_sigma(entry: StaticVariable) -> bool:
    """Return whether a term's σ varies over the grid, by a map or with the background's amount."""
    return bool(entry.proportional) or isinstance(entry.sigma, FieldMap)


def split_sigma(config: Config, space: Space, name: str, entry: StaticVariable) -> tuple[Array, Maps]:
    """Split the varying part of a term's σ into its root mean square at each level, and the factor at each point."""
    if isinstance(entry.sigma, FieldMap):
        sigma = _map_in(config, space, entry.sigma, name)
        if entry.proportional:
            amount = _amount_in(space, name, entry)
            sigma = replace(amount, values=amount.values * sigma.on_grid())
    else:
        sigma = _amount_in(space, name, entry)
    typical = np.sqrt(space.grid.mean(sigma.values**2))
    factor = sigma.values / np.where(typical > 0, typical, 1)[:, None, None]
    return typical[sigma.map_of_field], replace(sigma, values=factor)


def sigma_factors(config: Config, space: Space, keys: Static) -> list[Maps | None]:
    """Return, for each term that has an analysed variable, the factor on every field's σ, or None if it has no map."""
    factors: list[Maps | None] = []
    for term in keys.terms:
        entries = {name: entry for name, entry in term.items() if name in space.names}
        mapped = {name: entry for name, entry in entries.items() if has_varying_sigma(entry)}
        if mapped:
            ones = np.ones((1, *space.grid.shape))
            by_variable = {variable.name: Maps(ones, np.zeros(variable.levels, int)) for variable in space.variables}
            by_variable |= {name: split_sigma(config, space, name, entry)[1] for name, entry in mapped.items()}
            factors.append(Maps.stacked(list(by_variable.values())))
        elif entries:
            factors.append(None)
    return factors
