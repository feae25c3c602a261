"""Read the background and the members of the analysed variables into arrays."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from hybridvar.arrays import Array, in_threads, shareable_zeros
from hybridvar.errors import InputError, warn
from hybridvar.geometry.amounts import with_transforms
from hybridvar.io.fields.amounts import transform_in_place
from hybridvar.io.fields.choosing import choose_variables, with_surface_pressure
from hybridvar.io.fields.contents import Contents, Request, contents_of
from hybridvar.io.fields.humidity import sets_saturation, surroundings_of
from hybridvar.io.fields.layout import Layout
from hybridvar.io.fields.members import Ensemble
from hybridvar.io.fields.missing import is_missing, sea_floor, warn_of_fills
from hybridvar.io.fields.spaces import build_space


def centre_members(members: Array, state: Array | None, name: str, labels: Sequence[str]) -> tuple[Array, Array]:
    """Turn members (K, fields, ny, nx) into perturbations in place, and return the state and the mask.

    The state is the members' mean unless it is given. The mask is true where values are missing, which must be at the
    same points in all members and in the state. `name` and `labels` name the variable and the members in a message.
    """
    missing = is_missing(members)
    mask: Any = missing.all(axis=0)
    if missing.any():
        extra_gaps = np.sum(missing & ~mask, axis=(1, 2, 3))
        if extra_gaps.any():
            raise InputError(
                f"member {labels[extra_gaps.argmax()]}: '{name}' is missing at {extra_gaps.max()} points where "
                "other members have values. Mend the member, or leave it out."
            )
        np.copyto(members, 0, where=mask)
    if state is None:
        state = members.mean(axis=0)
    elif differing := np.sum(mask != is_missing(state)):
        raise InputError(f"'{name}' is missing at {differing} points in only one of background and ensemble.")
    members -= members[0].copy()  # first, so that identical members leave exact zeros
    members -= members.mean(axis=0)
    return state, mask


def _check_background_has(background: xr.Dataset, names: list[str]) -> None:
    """Warn of analysed variables that the user's background lacks, and refuse it if it lacks them all."""
    lacking = [name for name in names if name not in background]
    if not lacking:
        return
    if len(lacking) == len(names):
        raise InputError(f"input.background has none of the analysed variables: {', '.join(names)}.")
    warn(f"input.background lacks {', '.join(lacking)}, for which the ensemble mean is used.")


def plan_fields(contents: Contents, request: Request) -> Layout:
    """Choose what is to be analysed, and return its layout. That has no mask yet, because no state has been read."""
    ensemble = contents.ensemble
    levels = {name: contents.levels(name) for name in choose_variables(contents, request)}
    levels, request = with_surface_pressure(contents.fields, levels, request)
    space = with_transforms(build_space(contents, levels, request), request.transforms)
    space = replace(space, surroundings=surroundings_of(contents, space))
    if contents.background is not None:
        _check_background_has(contents.background, list(levels))
    return Layout(
        space,
        contents.frame,
        vertical={name: column.dimension for name, column in levels.items() if column.dimension is not None},
        background=contents.fields,
        ensemble=ensemble.dataset if ensemble else None,
        member=ensemble.dimension if ensemble else "member",
    )


def _fill(members: Array, values: Array) -> None:
    """Copy values into the members on all cores, since memory is slow when it is first touched."""
    by_member = np.broadcast_to(values, members.shape)
    in_threads(lambda member: np.copyto(members[member], by_member[member], "unsafe"), range(len(members)))


def read_contents(contents: Contents, request: Request) -> tuple[Layout, Array, Array | None]:
    """Return the layout, the background (fields, ny, nx), and the ensemble's perturbations (K, fields, ny, nx).

    Masked values are 0. Variables with a transform are transformed first, and the ensemble mean then stands in for
    whatever the background lacks.
    """
    ensemble = contents.ensemble
    background = contents.background
    layout = plan_fields(contents, request)
    space = layout.space
    state = np.empty(space.shape)
    mask = np.zeros(space.shape, bool)
    perturbations = shareable_zeros((len(ensemble.labels), *space.shape)) if ensemble else None
    ensemble_mean: dict[int, Array] = {}
    for name in space.names:
        fields = space.fields(name)
        level_dim = layout.vertical.get(name)
        state[fields] = layout.frame.values(layout.background[name], level_dim)
        mask[fields] = is_missing(state[fields])
        transform = space.variable(name).transform
        transform_in_place(transform, name, state[fields])
        if ensemble and perturbations is not None and name in ensemble.dataset:
            members = perturbations[:, fields]  # a view, which is centred in place
            _fill(members, layout.frame.values(ensemble.dataset[name], ensemble.dimension, level_dim))
            transform_in_place(transform, name, members)
            given_state = state[fields] if background is not None and name in background else None
            if given_state is not None and sets_saturation(space, name):
                ensemble_mean.update(zip(space.indices(name).tolist(), members.mean(axis=0), strict=True))
            state[fields], mask[fields] = centre_members(members, given_state, name, ensemble.labels)

    floor = sea_floor(space, state, mask)
    if floor is not None:
        mask |= floor
        if perturbations is not None:
            perturbations[:, floor] = 0
    for variable in space.variables:
        fields = space.fields(variable.name)
        warn_of_fills(variable, state[fields][~mask[fields]])
    state[mask] = 0
    space.require_ground(state)
    layout = replace(layout, mask=mask if mask.any() else None, zeros=floor, ensemble_mean=ensemble_mean)
    return layout, state, perturbations


def read_fields(
    ensemble: Ensemble | None, background: xr.Dataset | None, request: Request
) -> tuple[Layout, Array, Array | None]:
    """Describe an ensemble and a background, of which one may be None, and read them as `read_contents` does."""
    return read_contents(contents_of(ensemble, background, request), request)
