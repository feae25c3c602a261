"""This module holds the table's rows for what satellites and radars measure of the air, and what a radar sees."""

from hybridvar.quantities.air import HUMIDITY_FORMS, POTENTIAL, TEMPERATURE, U, V
from hybridvar.quantities.row import ERROR_LEVELS, NOT_NEGATIVE, Errors, Medium, Quantity

REFRACTIVITY = "refractivity"
BENDING_ANGLE = "bending_angle"
ZENITH_DELAY = "zenith_total_delay"
BRIGHTNESS_TEMPERATURE = "brightness_temperature"
RADIAL_WIND = "radial_wind"
REFLECTIVITY = "reflectivity"
UPWARD_WIND = "upward_air_velocity"
RAIN = "mass_fraction_of_rain_in_air"
SNOW = "mass_fraction_of_snow_in_air"
GRAUPEL = "mass_fraction_of_graupel_in_air"

NO_ECHO = 0.0  # dBZ: the floor of the reflectivity, which stands for any weaker echo and for none
NYQUIST = "nyquist_velocity"  # a column, in m/s, with the fastest radial wind that its radar gives without folding

_COLUMN_OF_AIR = (TEMPERATURE, POTENTIAL), HUMIDITY_FORMS

ROWS = (
    Quantity(
        name=REFRACTIVITY,
        medium=Medium.AIR,
        units="1",
        equivalents={"N": 1.0},
        names="atmospheric_refractivity",
        is_remote=True,
        senses=_COLUMN_OF_AIR,
    ),
    Quantity(
        name=BENDING_ANGLE,
        medium=Medium.AIR,
        units="rad",
        is_remote=True,
        senses=_COLUMN_OF_AIR,
    ),
    Quantity(
        name=ZENITH_DELAY,
        medium=Medium.AIR,
        units="m",
        names="ztd total_zenith_delay",
        is_remote=True,
        senses=_COLUMN_OF_AIR,
    ),
    Quantity(
        name=BRIGHTNESS_TEMPERATURE,
        medium=Medium.AIR,
        units="K",
        standard_names="toa_brightness_temperature",
        is_remote=True,
        senses=_COLUMN_OF_AIR,
    ),
    Quantity(
        name=RADIAL_WIND,
        medium=Medium.AIR,
        units="m s-1",
        standard_names="radial_velocity_of_scatterers_away_from_instrument",
        names="radial_velocity doppler_velocity vrad vradh",
        codes={"radar": ["VRADDH", "VRADDV", "VRADH", "VRAD", "VRADV", "VEL", "VELOCITY", "VR"]},
        errors=Errors(aloft={"radar": [2.0] * len(ERROR_LEVELS)}),
        senses=((U,), (V,)),
        is_remote=True,
    ),
    Quantity(
        name=REFLECTIVITY,
        medium=Medium.AIR,
        units="dBZ",
        standard_names="equivalent_reflectivity_factor",
        names="dbz dbzh radar_reflectivity",
        codes={"radar": ["DBZH", "DBZ", "DBZV", "REFLECTIVITY", "REF"]},
        errors=Errors(aloft={"radar": [5.0] * len(ERROR_LEVELS)}),
        forecast_error=10.0,
        senses=((RAIN,), (SNOW,), (GRAUPEL,)),
        is_remote=True,
    ),
    Quantity(
        name=UPWARD_WIND,
        medium=Medium.AIR,
        units="m s-1",
        field_names="w wa wz dzdt z_wind_component geometric_vertical_velocity",
    ),
    # The offset under each logarithm is about the amount that gives `NO_ECHO`.
    Quantity(
        name=RAIN,
        medium=Medium.AIR,
        units="kg kg-1",
        standard_names="mass_fraction_of_liquid_precipitation_in_air",
        field_names="qr qrain crwc rwmr rainwat rain_mixing_ratio rain_water_mixing_ratio specific_rain_water_content",
        bounds=NOT_NEGATIVE,
        log_offset=3e-6,
        forecast_error=3e-4,
    ),
    Quantity(
        name=SNOW,
        medium=Medium.AIR,
        units="kg kg-1",
        field_names="qs qsnow cswc snmr snowwat snow_mixing_ratio specific_snow_water_content",
        bounds=NOT_NEGATIVE,
        log_offset=2e-5,
        forecast_error=5e-4,
    ),
    Quantity(
        name=GRAUPEL,
        medium=Medium.AIR,
        units="kg kg-1",
        field_names="qg qgraup grle graupel graupel_mixing_ratio",
        bounds=NOT_NEGATIVE,
        log_offset=7e-6,
        forecast_error=3e-4,
    ),
    Quantity(  # which shares the name qs with snow
        name="saturation_specific_humidity",
        medium=Medium.AIR,
        units="kg kg-1",
        field_names="qsat saturation_mixing_ratio",
        bounds=NOT_NEGATIVE,
    ),
)
