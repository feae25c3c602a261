"""Choose the variables to analyse, from what the user asks for and what the files hold."""

from dataclasses import replace

import xarray as xr

from hybridvar.errors import InputError, warn
from hybridvar.io.fields import conventions, identities, wrf
from hybridvar.io.fields.contents import Contents, Request
from hybridvar.io.fields.levels import Levels
from hybridvar.io.fields.quantities import cannot_be_averaged


def _required_variables(contents: Contents, request: Request) -> set[str]:
    """Return the variables that have a static entry, and the observed ones that the ensemble has and can average."""
    ensemble = contents.ensemble
    in_ensemble = [name for name in contents.observed if ensemble and name in ensemble.dataset]
    return {name for name in in_ensemble if not cannot_be_averaged(contents.fields[name])} | set(request.static)


def _default_variables(contents: Contents, request: Request) -> set[str]:
    """Return the variables to analyse when the user lists none, and warn of each that has to pass through.

    Those that are observed or have a static entry are required. To them come, if they are on the frame's grid, those
    that differ between members and those that the request implies. A wind component brings its partner.
    """
    fields = contents.fields
    required = _required_variables(contents, request)
    wind_pairs = identities.wind_pairs(fields, request.roles)
    implied: set[str | None] = set()
    if request.balanced:
        implied |= {*wind_pairs, identities.find_roles(fields, contents.names, request.roles).get("t")}
    if request.reported:
        implied |= {*contents.observed, *contents.of_observed_quantity}
    settled = {*required, *request.maps, *wrf.diagnosed(fields), *conventions.auxiliary_names(fields)}

    def is_candidate(name: str) -> bool:
        if name in settled or not contents.is_on_grid(name) or name.startswith(wrf.NATIVE):
            return False
        if name in implied:
            return True
        return contents.differs_between_members(name) if contents.ensemble else request.everything

    candidates = [name for name in contents.names if is_candidate(name)]
    obstacles = contents.obstacles(candidates, [name for name in contents.names if name in required])
    for obstacle in obstacles.values():
        warn(obstacle.message)
    chosen = required | (set(candidates) - set(obstacles))
    partners: set[str] = set()
    for u, v in wind_pairs.items():
        if u in chosen or v in chosen:
            partners |= {u, v}
    return chosen | partners


def choose_variables(contents: Contents, request: Request) -> list[str]:
    """Return the variables to analyse, in the order of the file."""
    if request.variables is not None:
        return [name for name in contents.names if name in request.variables]
    chosen = _default_variables(contents, request)
    if not chosen and contents.ensemble:  # the members are identical
        chosen = {contents.leading}
    if not chosen:
        raise InputError("there is nothing to analyse. Give static.variables, or an ensemble.")
    return [name for name in contents.names if name in chosen]


def with_surface_pressure(
    background: xr.Dataset, levels: dict[str, Levels], request: Request
) -> tuple[dict[str, Levels], Request]:
    """Add the surface pressure to the analysed variables' levels and to the roles, if some levels follow it."""
    terrain_following = [name for name, column in levels.items() if column.sigma]
    if not terrain_following:
        return levels, request
    first = terrain_following[0]
    recognised = identities.find_roles(background, list(map(str, background.data_vars)), given={}).get("ps")
    surface_pressure = request.roles.get("ps") or levels[first].ground or recognised
    if not surface_pressure:
        raise InputError(f"the levels of '{first}' need the surface pressure. Name it in input.roles, as ps.")
    return {**levels, surface_pressure: Levels()}, replace(request, roles={**request.roles, "ps": surface_pressure})
