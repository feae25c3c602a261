"""Convert between geometric and geopotential heights, with the normal gravity of the WGS 84 ellipsoid."""

from hybridvar.arrays import Tensor, namespace
from hybridvar.units import GRAVITY


def _gravity_and_radius(latitude: Tensor) -> tuple[Tensor, Tensor]:
    """Return the gravity at sea level over the standard one, and the radius in m by which it falls with height."""
    library = namespace(latitude)
    sine_squared = library.sin(library.radians(latitude)) ** 2
    gravity = 9.7803253359 * (1 + 1.931853e-3 * sine_squared) / library.sqrt(1 - 6.69438e-3 * sine_squared)
    return gravity / GRAVITY, 6378137 / (1.006803 - 0.006706 * sine_squared)


def geometric_height(geopotential_height: Tensor, latitude: Tensor) -> Tensor:
    """Return the height above sea level, in m, of a geopotential height at a latitude in degrees."""
    relative_gravity, radius = _gravity_and_radius(latitude)
    return radius * geopotential_height / (relative_gravity * radius - geopotential_height)


def geopotential_height(height: Tensor, latitude: Tensor) -> Tensor:
    """Return the geopotential height of a height above sea level. This is the inverse of `geometric_height`."""
    relative_gravity, radius = _gravity_and_radius(latitude)
    return relative_gravity * radius * height / (radius + height)
