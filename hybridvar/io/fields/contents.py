"""Describe what the files of fields hold: the grid, and each variable's levels or why it cannot be analysed.

`analyse` chooses its variables from this description, and `inspect` shows it, so the two cannot disagree.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import xarray as xr

from hybridvar.errors import InputError, suggest
from hybridvar.io.fields import wrf
from hybridvar.io.fields.conventions import formula_terms, long_dimensions
from hybridvar.io.fields.datasets import loaded
from hybridvar.io.fields.frame import Frame
from hybridvar.io.fields.grids import read_frame
from hybridvar.io.fields.heights import gives_heights
from hybridvar.io.fields.identities import identity_of, is_across_edges
from hybridvar.io.fields.layout import variable_like
from hybridvar.io.fields.levels import Levels, beside_pressure_levels, read_levels
from hybridvar.io.fields.members import Ensemble
from hybridvar.io.fields.meshes import EDGES, fields_of_mesh
from hybridvar.io.fields.positions import horizontal_dimensions
from hybridvar.io.fields.quantities import cannot_be_averaged, member_mean
from hybridvar.io.fields.statistics import why_no_state
from hybridvar.quantities import OROGRAPHY, POTENTIAL, TEMPERATURE, named
from hybridvar.quantities.box_cox import BoxCox
from hybridvar.quantities.sea import OF_THE_SURFACE, SALINITIES, SEA_TEMPERATURES

OTHER_LEVELS = "on other levels"


@dataclass(frozen=True)
class Request:
    """A Request holds what the user said about the fields, from which the variables to analyse are chosen."""

    variables: Sequence[str] | None = None  # the variables to analyse, if the user lists them
    static: Sequence[str] = ()  # the variables that have a static entry
    balanced: bool = False  # whether wind and temperature follow the geopotential
    observed: Sequence[str] = ()  # the names in the reports
    roles: Mapping[str, str] = field(default_factory=dict)  # this and the next four are those keys of `input`
    periodic: bool = False
    coriolis: float | None = None
    winds: str | None = None
    orography: str | None = None
    everything: bool = False  # without an ensemble: whether to take all that is on the grid
    reported: bool = False  # whether to take all that is of an observed quantity
    maps: Sequence[str] = ()  # the fields that are a σ or a weight, and so are not analysed
    transforms: Mapping[str, BoxCox] = field(default_factory=dict)  # by variable


def _first_member_with_means(ensemble: Ensemble, background: xr.Dataset | None) -> xr.Dataset:
    """Return the first member, with the ensemble mean for each numeric variable that the background lacks."""
    members = ensemble.dataset
    dim = ensemble.dimension
    member_coords = [name for name, coord in members.coords.items() if dim in coord.dims]
    dataset = members.isel({dim: 0}, drop=True).drop_vars(member_coords, errors="ignore")
    for name, array in members.data_vars.items():
        is_in_background = background is not None and name in background
        if dim not in array.dims or array.dtype.kind not in "fiu" or is_in_background:
            continue
        mean = member_mean(array, loaded(array.variable), str(dim))
        stays_integer = array.dtype.kind != "f" and mean.equals(dataset[name].variable)
        if not stays_integer:
            dataset[name] = variable_like(dataset[name], mean)
    return dataset


def _complete_background(ensemble: Ensemble | None, background: xr.Dataset | None) -> xr.Dataset:
    """Return the background, with the ensemble mean for whatever it lacks. One of the two must be given."""
    if ensemble is None:
        assert background is not None
        return background
    means = _first_member_with_means(ensemble, background)
    if background is None:
        return means
    additions = means[[name for name in means.data_vars if name not in background]]
    additions = additions.drop_vars([name for name in additions.coords if name in background.variables])
    added_variables = {name: array.variable for name, array in additions.data_vars.items()}
    return background.assign_coords(additions.coords).assign(added_variables)


def _with_ground_and_heights(fields: xr.Dataset) -> xr.Dataset:
    """Return the fields with what they lack and `input.mesh` has: the orography, and whatever places their levels."""
    of_mesh = fields_of_mesh(fields)
    if not of_mesh:
        return fields
    terms = {name for coord in fields.coords.values() for name in formula_terms(coord).values()}
    has_orography = any(identity_of(array).name == OROGRAPHY for array in fields.values())
    level_counts = {size + half_level for size in fields.sizes.values() for half_level in (0, 1)}

    def is_needed(array: xr.DataArray) -> bool:
        if identity_of(array).name == OROGRAPHY and not has_orography:
            return True
        return array.name in terms or (array.ndim > 1 and gives_heights(array) and set(array.shape) <= level_counts)

    return fields.assign({name: loaded(array.variable) for name, array in of_mesh.items() if is_needed(array)})


def _require_named_variables(names: list[str], request: Request) -> None:
    """Refuse a request that names a variable which is not among `names`."""
    named_by_key = {
        "input.variables": request.variables or (),
        "static.variables": request.static,
        "input.roles": request.roles.values(),
    }
    for key, requested in named_by_key.items():
        for name in requested or ():
            if name not in names:
                raise InputError(f"{key}: the fields have no variable '{name}'. {suggest(name, names)}")


@dataclass(frozen=True)
class Obstacle:
    """An Obstacle says why a variable passes through an analysis unchanged."""

    label: str  # a few words, for a table
    message: str  # whole sentences, for a warning


@dataclass(frozen=True)
class Contents:
    """Contents describes the fields of one valid time, on the grid that is to be analysed."""

    fields: xr.Dataset  # the background, with the ensemble mean for whatever it lacks
    background: xr.Dataset | None  # as the user gave it
    ensemble: Ensemble | None
    frame: Frame
    leading: str  # the variable whose grid that is
    observed: list[str]  # the variables that the reports name
    of_observed_quantity: list[str]  # the variables that are of a quantity which the reports give
    _levels: dict[str, Levels] = field(default_factory=dict)

    @property
    def names(self) -> list[str]:
        """Return the names of all variables, in the order of the file."""
        return [str(name) for name in self.fields.data_vars]

    def is_on_grid(self, name: str) -> bool:
        """Return whether a variable has the horizontal dimensions of the frame."""
        return set(self.frame.dimensions) <= set(self.fields[name].dims)

    def levels(self, name: str) -> Levels:
        """Return a variable's levels, which are read once. Levels of no known kind are refused."""
        if name not in self._levels:
            self._levels[name] = read_levels(self.fields, name, self.frame)
        return self._levels[name]

    def differs_between_members(self, name: str) -> bool:
        """Return whether the ensemble has this variable, with values that are not the same in all members."""
        ensemble = self.ensemble
        if ensemble is None or name not in ensemble.dataset or ensemble.dimension not in ensemble.dataset[name].dims:
            return False
        variable = ensemble.dataset[name].variable
        first, *others = (variable.isel({ensemble.dimension: member}) for member in range(len(ensemble.labels)))
        last_level = dict.fromkeys(first.dims[:-2], -1)  # one level settles it for most, and spares reading the rest
        if not others[0].isel(last_level).equals(first.isel(last_level)):
            return True
        return any(not other.equals(first) for other in others)

    def _obstacle(self, name: str) -> Obstacle | None:
        """Return why a variable cannot be analysed even alone, or None if it can."""
        if kind := cannot_be_averaged(self.fields[name]):
            message = f"'{name}' is {kind}, which cannot be averaged. It passes through, and is not analysed."
            return Obstacle(kind, message)
        if kind := why_no_state(self.fields[name]):
            return Obstacle(kind, f"'{name}' is {kind}, and no state. It passes through, and is not analysed.")
        try:
            self.levels(name)
        except InputError as error:
            label = OTHER_LEVELS if self.is_on_grid(name) else "on another grid"
            return Obstacle(label, f"{error} It passes through unchanged.")
        return None

    def obstacles(self, candidates: Sequence[str], required: Sequence[str] = ()) -> dict[str, Obstacle]:
        """Return the candidates that cannot be analysed beside the others and the `required` variables, and why.

        A candidate must be a plain number on levels of a known kind, and on pressure levels if others are.
        """
        obstacles = {name: obstacle for name in candidates if (obstacle := self._obstacle(name))}
        possible = [name for name in candidates if name not in obstacles]
        for name in beside_pressure_levels({name: self.levels(name) for name in (*possible, *required)}):
            if name in possible:
                message = (
                    f"'{name}' is not on pressure levels, as others are. It passes through, unless it is asked for."
                )
                obstacles[name] = Obstacle(OTHER_LEVELS, message)
        return obstacles


def _has_levels(array: xr.DataArray) -> bool:
    """Return whether a variable has several values at each point of its grid."""
    return len(long_dimensions(array)) > len(horizontal_dimensions(array))


def _rank_of_grid(array: xr.DataArray) -> tuple[int, bool]:
    """Return a key that puts variables with the most horizontal dimensions first, and of those the staggered last."""
    is_staggered = str(array.name).startswith(wrf.NATIVE) or EDGES in array.dims
    return -len(horizontal_dimensions(array)), is_staggered


def _sensed(fields: xr.Dataset, names: Sequence[str], reported: Iterable[str]) -> list[str]:
    """Return the fields on levels that the operators of remote reports take. Of several forms, the first counts."""
    on_levels = {identity_of(fields[name]).name: name for name in reversed(names) if _has_levels(fields[name])}
    choices = [forms for name in reported for row in named(name) for forms in row.senses]
    held = ([on_levels[form] for form in forms if form in on_levels] for forms in choices)
    return list(dict.fromkeys(candidates[0] for candidates in held if candidates))


def contents_of(ensemble: Ensemble | None, background: xr.Dataset | None, request: Request) -> Contents:
    """Describe an ensemble and a background, of which one may be None.

    A file may hold several grids. The frame is that of the first variable that is listed, or else observed, or has a
    static entry, or is of an observed quantity, or has the most horizontal dimensions.
    """
    fields = _with_ground_and_heights(_complete_background(ensemble, background))
    names = [str(name) for name in fields.data_vars]
    _require_named_variables(names, request)
    reported_names = {name.lower() for name in request.observed}
    reported_quantities = {row.name for name in request.observed for row in named(name)}
    held_quantities = {identity_of(fields[name]).name for name in names}
    for forms in set(SEA_TEMPERATURES), set(SALINITIES):  # an operator gives what is not held from another form
        if (reported_quantities & forms) - held_quantities:
            reported_quantities |= forms - OF_THE_SURFACE
    held_aloft = {identity_of(array).name for array in fields.values() if _has_levels(array)}
    if TEMPERATURE in reported_quantities and TEMPERATURE not in held_aloft and POTENTIAL in held_aloft:
        reported_quantities.add(POTENTIAL)
    observed = [name for name in names if name.lower() in reported_names and not is_across_edges(fields[name])]
    gridded_first = sorted(names, key=lambda name: _rank_of_grid(fields[name]))
    of_observed_quantity = [name for name in gridded_first if identity_of(fields[name]).name in reported_quantities]
    of_observed_quantity += _sensed(fields, gridded_first, request.observed)
    by_priority = [*(request.variables or ()), *observed, *request.static, *of_observed_quantity, *gridded_first]
    if not by_priority:
        raise InputError("the fields hold no variable.")
    return Contents(
        fields=fields,
        background=background,
        ensemble=ensemble,
        frame=read_frame(fields, by_priority[0], request.periodic, request.coriolis),
        leading=by_priority[0],
        observed=observed,
        of_observed_quantity=of_observed_quantity,
    )
