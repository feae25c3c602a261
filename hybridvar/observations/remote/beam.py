"""Follow a radar's beam, which the air bends as if it were straight above an Earth of 4/3 the radius."""

from typing import NamedTuple

import numpy as np
from pyproj import Geod

from hybridvar.arrays import Array

_EFFECTIVE_RADIUS = 4 / 3 * 6371e3  # m


class Antenna(NamedTuple):
    """An Antenna is the place of a radar."""

    latitude: float
    longitude: float
    height: float  # m above sea level


class Gates(NamedTuple):
    """Gates hold places along beams, and the direction that the beam has there. The names are those of the columns."""

    latitude: Array
    longitude: Array
    height: Array  # m above sea level
    azimuth: Array  # in degrees, clockwise from the north at the gate
    elevation_angle: Array  # in degrees, from the horizontal at the gate


def gates_of(antenna: Antenna, slant_range: Array, azimuth: Array, elevation: Array) -> Gates:
    """Return the gates at these ranges in m, of beams that leave the antenna at these angles in degrees.

    A gate lies √(r² + R² + 2rR sin θ) − R above the antenna. The beam's elevation there has grown by the angle that it
    has covered at the Earth's centre, and its azimuth has turned as the meridians converge.
    """
    along = slant_range * np.cos(np.radians(elevation))
    up = _EFFECTIVE_RADIUS + slant_range * np.sin(np.radians(elevation))
    angle_at_centre = np.arctan2(along, up)
    everywhere = np.ones(len(slant_range))
    longitude, latitude, towards_antenna = Geod(ellps="WGS84").fwd(
        antenna.longitude * everywhere, antenna.latitude * everywhere, azimuth, _EFFECTIVE_RADIUS * angle_at_centre
    )
    return Gates(
        latitude=latitude,
        longitude=longitude,
        height=antenna.height + np.hypot(along, up) - _EFFECTIVE_RADIUS,
        azimuth=(towards_antenna + 180) % 360,
        elevation_angle=elevation + np.degrees(angle_at_centre),
    )
