"""This module lists the CF standard names and SI units of the quantities that the package can observe."""

U = "eastward_wind"
V = "northward_wind"
SPEED = "wind_speed"
DIRECTION = "wind_from_direction"

TEMPERATURE = "air_temperature"
VIRTUAL = "virtual_temperature"
DEW_POINT = "dew_point_temperature"

SPECIFIC = "specific_humidity"
MIXING_RATIO = "humidity_mixing_ratio"
RELATIVE = "relative_humidity"

PRESSURE = "surface_air_pressure"
SEA_LEVEL = "air_pressure_at_mean_sea_level"

GEOPOTENTIAL = "geopotential"
HEIGHT = "geopotential_height"

HUMIDITIES = (SPECIFIC, MIXING_RATIO, RELATIVE, DEW_POINT)  # from the most linear in q to the least

SI = {
    U: "m s-1",
    V: "m s-1",
    SPEED: "m s-1",
    TEMPERATURE: "K",
    VIRTUAL: "K",
    DEW_POINT: "K",
    SPECIFIC: "kg kg-1",
    MIXING_RATIO: "kg kg-1",
    RELATIVE: "1",
    PRESSURE: "Pa",
    SEA_LEVEL: "Pa",
    GEOPOTENTIAL: "m2 s-2",
    HEIGHT: "m",
    DIRECTION: "degree",
}
