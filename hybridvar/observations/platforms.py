"""Say where a scanning instrument looks in a twin experiment: along a polar orbiter's swath, or along radars' beams."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hybridvar.arrays import Array
from hybridvar.geometry.earth import EARTH_RADIUS, degrees, unit_vectors
from hybridvar.observations.remote.beam import Antenna, gates_of

_GRAVITATIONAL_PARAMETER = 3.986004418e14  # m³ s⁻², of the Earth
_DAY = 86400.0  # s


class Looks(NamedTuple):
    """Looks hold the places that an instrument sees in one cycle, with the columns that describe each look."""

    latitude: Array
    longitude: Array
    columns: Mapping[str, Array]
    elapsed: Array | None = None  # the share of the window that has gone by, if the instrument decides that


@dataclass(frozen=True, kw_only=True)
class Orbit:
    """An Orbit is circular and keeps its local solar time. Its instrument scans across the track."""

    altitude: float  # m
    inclination: float  # degrees
    longitude: float  # degrees east, at which it crosses the equator northwards as the run starts
    scan_positions: int
    scan_angle: float  # degrees from the nadir, of the outermost positions
    window: float  # s in a cycle

    columns = "scan_position", "scan_angle", "zenith_angle"

    @property
    def period(self) -> float:
        """Return the time of one revolution in s, by Kepler's third law."""
        return 2 * np.pi * np.sqrt((EARTH_RADIUS + self.altitude) ** 3 / _GRAVITATIONAL_PARAMETER)

    @property
    def horizon(self) -> float:
        """Return the angle from the nadir, in degrees, at which the instrument sees the Earth's edge."""
        return np.degrees(np.arcsin(EARTH_RADIUS / (EARTH_RADIUS + self.altitude)))

    def _frame(self, time: Array) -> tuple[Array, Array]:
        """Return the unit vectors (n, 3) towards the satellite and to the right of its track, at these times in s."""
        node_longitude = self.longitude - 360 * time / _DAY  # the Earth turns under the orbit
        node = unit_vectors(np.zeros(1), node_longitude)
        apex = unit_vectors(np.array(self.inclination), node_longitude + 90)  # a quarter of a revolution later
        phase = 2 * np.pi * time[:, None] / self.period
        return np.cos(phase) * node + np.sin(phase) * apex, np.cross(apex, node)

    def footprints(self, count: int, cycle: int, rng: np.random.Generator) -> Looks:
        """Return so many footprints, evenly in time through a cycle's window and at random positions of the scan.

        The positions count from 1, from the left of the track to its right.
        """
        elapsed = np.arange(0.5, count) / count
        nadir, right = self._frame((cycle - 1 + elapsed) * self.window)
        position = rng.integers(self.scan_positions, size=count)
        scan_angle = self.scan_angle * (2 * position + 1 - self.scan_positions) / max(self.scan_positions - 1, 1)
        zenith_angle = np.arcsin(np.sin(np.radians(scan_angle)) / np.sin(np.radians(self.horizon)))
        arc = (zenith_angle - np.radians(scan_angle))[:, None]  # at the Earth's centre, from the nadir to the footprint
        latitude, longitude = degrees(np.cos(arc) * nadir + np.sin(arc) * right)
        values = position + 1.0, scan_angle, np.abs(np.degrees(zenith_angle))
        return Looks(latitude, longitude, dict(zip(self.columns, values, strict=True)), elapsed)


@dataclass(frozen=True, kw_only=True)
class Radars:
    """Radars stand at sea level, and each sweeps all azimuths at a few elevations."""

    sites: int
    range: float  # m
    elevations: tuple[float, ...]  # degrees, at the antenna

    columns = "height", "azimuth", "elevation_angle"

    def gates(self, count: int, latitude: Array, longitude: Array, rng: np.random.Generator) -> Looks:
        """Return so many gates of the antennas at these places, at random and evenly over the area of each sweep."""
        by_antenna = []
        for number, place in enumerate(zip(latitude, longitude, strict=True)):
            size = len(range(number, count, self.sites))
            slant_range = self.range * np.sqrt(rng.random(size))
            azimuth = rng.uniform(0, 360, size)
            by_antenna.append(gates_of(Antenna(*place, 0.0), slant_range, azimuth, rng.choice(self.elevations, size)))
        gate_latitude, gate_longitude, *values = np.concatenate(by_antenna, axis=1)
        return Looks(gate_latitude, gate_longitude, dict(zip(self.columns, values, strict=True)))
