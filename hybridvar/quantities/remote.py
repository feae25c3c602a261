"""This module holds the table's rows for what satellites and radars measure of the air."""

from hybridvar.quantities.row import Medium, Quantity

REFRACTIVITY = "refractivity"
BENDING_ANGLE = "bending_angle"
ZENITH_DELAY = "zenith_total_delay"
BRIGHTNESS_TEMPERATURE = "brightness_temperature"
RADIAL_WIND = "radial_wind"
REFLECTIVITY = "reflectivity"

ROWS = (
    Quantity(
        name=REFRACTIVITY,
        medium=Medium.AIR,
        units="1",
        equivalents={"N": 1.0},
        names="atmospheric_refractivity",
        is_remote=True,
    ),
    Quantity(
        name=BENDING_ANGLE,
        medium=Medium.AIR,
        units="rad",
        is_remote=True,
    ),
    Quantity(
        name=ZENITH_DELAY,
        medium=Medium.AIR,
        units="m",
        names="ztd total_zenith_delay",
        is_remote=True,
    ),
    Quantity(
        name=BRIGHTNESS_TEMPERATURE,
        medium=Medium.AIR,
        units="K",
        standard_names="toa_brightness_temperature",
        is_remote=True,
    ),
    Quantity(
        name=RADIAL_WIND,
        medium=Medium.AIR,
        units="m s-1",
        standard_names="radial_velocity_of_scatterers_away_from_instrument",
        names="radial_velocity",
        is_remote=True,
    ),
    Quantity(
        name=REFLECTIVITY,
        medium=Medium.AIR,
        units="dBZ",
        standard_names="equivalent_reflectivity_factor",
        is_remote=True,
    ),
)
