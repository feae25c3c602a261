"""Hold the fields of one task to their bounds and to saturation, as `assimilation.bounding` does a whole state."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from hybridvar.arrays import Array
from hybridvar.assimilation.bounding import bound
from hybridvar.assimilation.original_units import within_bounds
from hybridvar.assimilation.saturation import Cap, caps_of
from hybridvar.assimilation.scheme import Scheme
from hybridvar.geometry import Space
from hybridvar.io.fields.lazy import leaving_on_disk
from hybridvar.quantities.box_cox import Transforms


@dataclass(frozen=True)
class Limits:
    """Limits hold what bounds a group of fields, in the analysis or in the members.

    Its caps number the group's fields first, and then the `surroundings`.
    """

    bounds: tuple[Array, Array]
    caps: list[Cap]
    surroundings: list[Any]  # (…, ny, nx) each, which Dask reads before the task runs
    transforms: Transforms

    def original(self, states: Array) -> Array:
        """Return states that have been bounded, in the original units."""
        return within_bounds(self.transforms, self.bounds, states)

    def __call__(
        self, states: Array, forecast: Sequence[Array], mask: Array, rows: slice, is_now: bool = True
    ) -> tuple[Array, Array]:
        """Bound some rows of states (…, fields, rows, nx) in place, given those rows of each field's forecast.

        The states are transformed, and the forecast is in the original units.
        """
        caps = [cap for cap in self.caps if is_now or cap.has_temperature_among(len(forecast))]
        fields = [*forecast, *(values[..., rows, :] for values in self.surroundings)]
        return bound(states, self.bounds, caps, fields.__getitem__, mask, self.transforms)


def with_their_air(groups: Sequence[list[int]], scheme: Scheme) -> list[list[int]]:
    """Return the groups of fields, with each humidity beside the temperature and the pressure that limit it.

    A field that several humidities need, as the surface pressure, is in each of their groups.
    """
    field_count = scheme.space.shape[0]
    needed: dict[int, set[int]] = {}
    for cap in *caps_of(scheme.space, scheme.saturation), *caps_of(scheme.space.of_members, scheme.saturation):
        needed.setdefault(cap.field, set()).update(field for field in cap.fields[1:] if field < field_count)
    joined = set().union(*needed.values())
    return [
        sorted(set(group).union(*(needed.get(field, ()) for field in group)))
        for group in groups
        if not joined.issuperset(group)
    ]


def limits_of(scheme: Scheme, space: Space, groups: Sequence[list[int]], of_members: bool) -> list[Limits]:
    """Return the limits of each group of fields, on the space of the analysis or on that of the members."""
    field_count = space.shape[0]
    cap_by_field = {cap.field: cap for cap in caps_of(space, scheme.saturation)}
    lower, upper = scheme.bounds
    limits = []
    for group in groups:
        caps = [cap_by_field[field] for field in group if field in cap_by_field]
        beyond_state = sorted({field for cap in caps for field in cap.fields if field >= field_count})
        surroundings = []
        if space.surroundings:
            with leaving_on_disk():
                surroundings = [space.surroundings.read(field - field_count, of_members) for field in beyond_state]
        renumbered = [cap.among([*group, *beyond_state]) for cap in caps]
        limits.append(Limits((lower[group], upper[group]), renumbered, surroundings, space.transforms.at(group, -3)))
    return limits
