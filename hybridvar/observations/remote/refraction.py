"""Give the refractivity of moist air for the signals of navigation satellites, after Smith and Weintraub (1953)."""

from hybridvar.arrays import Tensor
from hybridvar.observations.remote.column import AirColumn

PER_N_UNIT = 1e-6  # of the refractive index, above 1


def refractivity_of(column: AirColumn) -> Tensor:
    """Return N = 77.6 p/T + 3.73e5 e/T² on each level, where the pressures are in hPa."""
    return 0.776 * column.pressure / column.temperature + 3730 * column.vapour_pressure / column.temperature**2
