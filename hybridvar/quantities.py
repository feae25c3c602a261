"""The CF standard names of the quantities that the package knows how to observe."""

U, V, SPEED, DIRECTION = "eastward_wind", "northward_wind", "wind_speed", "wind_from_direction"
TEMPERATURE, VIRTUAL, DEW_POINT = "air_temperature", "virtual_temperature", "dew_point_temperature"
SPECIFIC, MIXING_RATIO, RELATIVE = "specific_humidity", "humidity_mixing_ratio", "relative_humidity"
PRESSURE, SEA_LEVEL = "surface_air_pressure", "air_pressure_at_mean_sea_level"
GEOPOTENTIAL, HEIGHT = "geopotential", "geopotential_height"

HUMIDITIES = SPECIFIC, MIXING_RATIO, RELATIVE, DEW_POINT  # from the most linear in q to the least
SI = dict.fromkeys((U, V, SPEED), "m s-1") | dict.fromkeys((TEMPERATURE, VIRTUAL, DEW_POINT), "K")
SI |= {SPECIFIC: "kg kg-1", MIXING_RATIO: "kg kg-1", RELATIVE: "1", PRESSURE: "Pa", SEA_LEVEL: "Pa"}
SI |= {GEOPOTENTIAL: "m2 s-2", HEIGHT: "m", DIRECTION: "degree"}
