"""This module holds the table's rows for the air.

The default errors of temperature, wind, pressure and relative humidity are NCEP's, as DART's `ncep_obs_err_mod.f90`
lists them. The others are worked out from those, as the manual says.
"""

from hybridvar.quantities.row import FRACTION, NOT_NEGATIVE, WATER_DENSITY, Errors, Medium, Quantity, WithHeight
from hybridvar.units import GRAVITY

U = "eastward_wind"
V = "northward_wind"
SPEED = "wind_speed"
DIRECTION = "wind_from_direction"
TEMPERATURE = "air_temperature"
VIRTUAL = "virtual_temperature"
POTENTIAL = "air_potential_temperature"
DEW_POINT = "dew_point_temperature"
SPECIFIC = "specific_humidity"
MIXING_RATIO = "humidity_mixing_ratio"
RELATIVE = "relative_humidity"
VAPOUR_PRESSURE = "water_vapor_partial_pressure_in_air"
SURFACE_PRESSURE = "surface_air_pressure"
SEA_LEVEL = "air_pressure_at_mean_sea_level"
AIR_PRESSURE = "air_pressure"
PRESSURE_THICKNESS = "air_pressure_thickness"
EXNER = "dimensionless_exner_function"
DENSITY = "air_density"
GEOPOTENTIAL = "geopotential"
HEIGHT = "geopotential_height"
GUST = "wind_speed_of_gust"
CLOUD = "cloud_area_fraction"
VISIBILITY = "visibility_in_air"

HUMIDITIES = (SPECIFIC, MIXING_RATIO, RELATIVE, DEW_POINT)  # from the most linear in q to the least
HUMIDITY_FORMS = (*HUMIDITIES, VAPOUR_PRESSURE)  # from which a column of air can be made
SETTING_SATURATION = (TEMPERATURE, POTENTIAL, SURFACE_PRESSURE, AIR_PRESSURE)  # which limit a humidity

_THERMOMETER = (1.0, 3.0)
_ANEMOMETER = (5.0, 15.0)

_TEMPERATURE_ERRORS = Errors(
    surface={"land": 2.5},
    aloft={
        "sonde": (1.2, 0.8, 0.8, 0.8, 0.8, 0.9, 1.2, 1.2, 1.0, 0.8, 0.9, 1.0, 1.5),
        "aircraft": (1.5, 1.1, *[1.0] * 11),
    },
)
_WIND_ERRORS = Errors(
    surface={"land": 3.5, "sea": 2.5},
    aloft={
        "sonde": (1.4, 1.5, 1.6, 2.1, 2.6, 3.0, 3.2, 2.7, 2.4, 2.1, 2.1, 2.1, 2.1),
        "aircraft": [2.5] * 13,
        "satellite": (1.8, 1.8, 1.9, 2.1, 4.0, 4.6, *[5.0] * 7),
    },
)
_RELATIVE_ERRORS = Errors(surface={"land": 0.2}, aloft={"sonde": [0.2] * 13})
_VAPOUR_ERRORS = Errors(surface=_RELATIVE_ERRORS.surface, aloft=_RELATIVE_ERRORS.aloft, times_saturation=True)
_PRESSURE_ERRORS = Errors(surface={"land": 100, "sea": 160})
_SONDE_HEIGHT_ERRORS = (16, 16, 18, 23, 27, 32, 36, 41, 47, 56, 72, 84, 109)  # m

ROWS = (
    Quantity(
        name=TEMPERATURE,
        medium=Medium.AIR,
        form_of="temperature of the air",
        units="K",
        names="t ta tt tmp temp temperature tair airtemp",
        screen_names="tas 2t",
        codes={
            "bufr": ["airTemperature"],
            "bufr surface": ["airTemperatureAt2M", "temperature"],
            "odb aloft": [2],
            "odb surface": [39],
            "vobs": ["TT"],
        },
        role="t",
        plausible=(150.0, 350.0),
        sensor_heights=_THERMOMETER,
        with_height=WithHeight.LAPSE_RATE,
        errors=_TEMPERATURE_ERRORS,
        forecast_error=1.0,
    ),
    Quantity(
        name=VIRTUAL,
        medium=Medium.AIR,
        form_of="temperature of the air",
        units="K",
        names="tv",
        codes={"dart air": ["VIRTUAL_TEMPERATURE"]},
        sensor_heights=_THERMOMETER,
        with_height=WithHeight.LAPSE_RATE,
        errors=_TEMPERATURE_ERRORS,
    ),
    Quantity(
        name=POTENTIAL,
        medium=Medium.AIR,
        form_of="temperature of the air",
        units="K",
        names="potential_temperature",
        field_names="theta th pt pot pot_temp",
        sensor_heights=_THERMOMETER,
        with_height=WithHeight.POTENTIAL,
    ),
    Quantity(
        name="air_equivalent_potential_temperature",
        medium=Medium.AIR,
        units="K",
        standard_names="equivalent_potential_temperature",
        field_names="theta_e eqpt",
    ),
    Quantity(
        name="virtual_potential_temperature",
        medium=Medium.AIR,
        units="K",
        field_names="theta_v thv",
    ),
    Quantity(
        name="wet_bulb_temperature",
        medium=Medium.AIR,
        units="K",
        names="wet_bulb",
        sensor_heights=_THERMOMETER,
        with_height=WithHeight.LAPSE_RATE,
    ),
    Quantity(
        name=DEW_POINT,
        medium=Medium.AIR,
        form_of="humidity",
        units="K",
        names="td d dpt dew_point",
        screen_names="2d",
        codes={
            "bufr": ["dewpointTemperature"],
            "bufr surface": ["dewpointTemperatureAt2M"],
            "dart air": ["DEWPOINT"],
            "odb aloft": [59],
            "odb surface": [40],
            "vobs": ["TD"],
        },
        plausible=(100.0, 320.0),
        sensor_heights=_THERMOMETER,
        with_height=WithHeight.SAME_RELATIVE_HUMIDITY,
        errors=Errors(surface={"land": 4.0}, aloft={"sonde": [4.0] * 13}),
        forecast_error=1.5,
    ),
    Quantity(
        name=SPECIFIC,
        medium=Medium.AIR,
        form_of="humidity",
        units="kg kg-1",
        names="q sh hus qv qvapor spfh sphum",
        screen_names="huss 2sh",
        codes={"dart air": ["SPECIFIC_HUMIDITY"], "odb aloft": [7], "vobs": ["QQ"]},
        role="q",
        bounds=NOT_NEGATIVE,
        sensor_heights=_THERMOMETER,
        with_height=WithHeight.SAME_RELATIVE_HUMIDITY,
        errors=_VAPOUR_ERRORS,
        log_offset=1e-7,
        starting_error=1e-3,
    ),
    Quantity(
        name=MIXING_RATIO,
        medium=Medium.AIR,
        form_of="humidity",
        units="kg kg-1",
        names="mixr mixing_ratio water_vapor_mixing_ratio water_vapour_mixing_ratio",
        role="q",
        bounds=NOT_NEGATIVE,
        sensor_heights=_THERMOMETER,
        with_height=WithHeight.SAME_RELATIVE_HUMIDITY,
        errors=_VAPOUR_ERRORS,
        log_offset=1e-7,
        starting_error=1e-3,
    ),
    Quantity(
        name=RELATIVE,
        medium=Medium.AIR,
        form_of="humidity",
        units="1",
        names="r rh relh hur",
        screen_names="hurs 2r",
        field_names="relhum",
        codes={"odb aloft": [29], "odb surface": [58], "vobs": ["RH"]},
        bounds=NOT_NEGATIVE,
        sensor_heights=_THERMOMETER,
        errors=_RELATIVE_ERRORS,
        starting_error=0.2,
    ),
    Quantity(
        name=VAPOUR_PRESSURE,
        medium=Medium.AIR,
        units="Pa",
        standard_names="water_vapor_pressure",
        field_names="e humidity vapour_pressure vapor_pressure",
        bounds=NOT_NEGATIVE,
    ),
    Quantity(
        name=U,
        medium=Medium.AIR,
        units="m s-1",
        grid_names="x_wind grid_eastward_wind",
        names="u ua ugrd u_wind wind_eastward u_component_of_wind zonal_wind",
        screen_names="uas 10u",
        field_names="uwnd ucomp uReconstructZonal zonal_velocity",
        codes={
            "bufr aloft": ["u"],
            "dart air": ["U_WIND_COMPONENT", "U_10_METER_WIND"],
            "odb aloft": [3],
            "odb surface": [41],
        },
        partner=V,
        is_first_component=True,
        plausible=(-200.0, 200.0),
        sensor_heights=_ANEMOMETER,
        errors=_WIND_ERRORS,
        forecast_error=1.5,
    ),
    Quantity(
        name=V,
        medium=Medium.AIR,
        units="m s-1",
        grid_names="y_wind grid_northward_wind",
        names="v va vgrd v_wind wind_northward v_component_of_wind meridional_wind",
        screen_names="vas 10v",
        field_names="vwnd vcomp uReconstructMeridional meridional_velocity",
        codes={
            "bufr aloft": ["v"],
            "dart air": ["V_WIND_COMPONENT", "V_10_METER_WIND"],
            "odb aloft": [4],
            "odb surface": [42],
        },
        partner=U,
        plausible=(-200.0, 200.0),
        sensor_heights=_ANEMOMETER,
        errors=_WIND_ERRORS,
        forecast_error=1.5,
    ),
    Quantity(
        name=SPEED,
        log_offset=0.5,
        medium=Medium.AIR,
        units="m s-1",
        names="speed ff ws wspd wind_spd",
        screen_names="si10 10si sfcWind",
        codes={"bufr": ["windSpeed"], "bufr surface": ["windSpeedAt10M"], "odb aloft": [112], "vobs": ["FF"]},
        bounds=NOT_NEGATIVE,
        sensor_heights=_ANEMOMETER,
        errors=_WIND_ERRORS,
    ),
    Quantity(
        name=DIRECTION,
        medium=Medium.AIR,
        units="degree",
        names="direction dd wd wdir wind_dir wind_direction",
        codes={"bufr": ["windDirection"], "bufr surface": ["windDirectionAt10M"], "odb aloft": [111], "vobs": ["DD"]},
        is_direction=True,
        sensor_heights=_ANEMOMETER,
    ),
    Quantity(
        name=GUST,
        medium=Medium.AIR,
        units="m s-1",
        names="gust wind_gust wind_speed_gust",
        screen_names="10fg i10fg fg10",
        codes={"bufr surface": ["maximumWindGustSpeed"], "vobs": ["GX", "GM"]},
        is_over_a_period=True,
        is_read_on_demand=True,
        log_offset=0.5,
        is_extreme=True,
        bounds=NOT_NEGATIVE,
    ),
    Quantity(
        name=GEOPOTENTIAL,
        medium=Medium.AIR,
        form_of="height",
        units="m2 s-2",
        equivalents={"m": GRAVITY},
        names="z",
        codes={"bufr aloft": ["nonCoordinateGeopotential"], "odb aloft": [1]},
        role="z",
        errors=Errors(aloft={"sonde": [GRAVITY * error for error in _SONDE_HEIGHT_ERRORS]}),
    ),
    Quantity(
        name=HEIGHT,
        medium=Medium.AIR,
        form_of="height",
        units="m",
        equivalents={"m2 s-2": 1 / GRAVITY},
        names="gh zg height",
        role_names="h hgt",
        codes={
            "bufr aloft": ["nonCoordinateGeopotentialHeight"],
            "dart air": ["GEOPOTENTIAL_HGT", "GEOPOTENTIAL_HEIGHT"],
            "vobs": ["FI"],
        },
        role="z",
        errors=Errors(aloft={"sonde": _SONDE_HEIGHT_ERRORS}),
        starting_error=20.0,
    ),
    Quantity(
        name=SURFACE_PRESSURE,
        medium=Medium.AIR,
        units="Pa",
        names="ps sp psfc pressfc surface_pressure station_pressure",
        field_names="aps pres_sfc pressure_surface",
        role_names="lnsp lnps",
        codes={
            "bufr surface": ["nonCoordinatePressure"],
            "dart air": ["SURFACE_PRESSURE"],
            "odb surface": [110],
            "vobs": ["PSS"],
        },
        role="ps",
        plausible=(25_000.0, 112_000.0),
        with_height=WithHeight.HYDROSTATIC,
        errors=_PRESSURE_ERRORS,
        starting_error=100.0,
        forecast_error=80.0,
    ),
    Quantity(
        name=SEA_LEVEL,
        medium=Medium.AIR,
        units="Pa",
        standard_names="air_pressure_at_sea_level",
        names="msl mslp pmsl slp prmsl psl pressure_reduced_to_msl sea_level_pressure mean_sea_level_pressure",
        field_names="pres_msl",
        codes={"bufr surface": ["pressureReducedToMeanSeaLevel"], "vobs": ["PS"]},
        plausible=(85_000.0, 112_000.0),
        errors=_PRESSURE_ERRORS,
        starting_error=100.0,
        forecast_error=80.0,
    ),
    Quantity(
        name=AIR_PRESSURE,
        medium=Medium.AIR,
        units="Pa",
        field_names="p pres pressure prs pfull pl pmid phalf ple pint pres_ifc",
        standard_names="mid_level_pressure edge_pressure",
    ),
    Quantity(
        name=PRESSURE_THICKNESS,
        medium=Medium.AIR,
        units="Pa",
        standard_names="pressure_thickness",
        field_names="delp dpres",
    ),
    Quantity(name=EXNER, medium=Medium.AIR, units="1", field_names="exner exner_pressure exner_function"),
    Quantity(name=DENSITY, medium=Medium.AIR, units="kg m-3", field_names="rho dry_air_density"),
    Quantity(
        name=CLOUD,
        medium=Medium.AIR,
        units="1",
        equivalents={"okta": 1 / 8},
        names="tcc clt clct tcdc cloud_cover total_cloud_cover",
        codes={"bufr surface": ["cloudCoverTotal"], "vobs": ["NN"]},
        is_often_censored=True,
        is_read_on_demand=True,
        log_offset=0.01,
        bounds=FRACTION,
    ),
    Quantity(
        name="cloud_area_fraction_in_atmosphere_layer",
        medium=Medium.AIR,
        units="1",
        field_names="cc clc cldfra cld_amt",
        log_offset=0.01,
        bounds=FRACTION,
    ),
    Quantity(
        name=VISIBILITY,
        medium=Medium.AIR,
        units="m",
        names="vis visibility",
        codes={"bufr surface": ["horizontalVisibility", "prevailingHorizontalVisibility"], "vobs": ["VI"]},
        is_often_censored=True,
        is_read_on_demand=True,
        box_cox=0.0,
        log_offset=50.0,
        bounds=NOT_NEGATIVE,
    ),
    Quantity(
        name="atmosphere_mass_content_of_water_vapor",
        medium=Medium.AIR,
        units="kg m-2",
        equivalents={"m": WATER_DENSITY},
        standard_names="lwe_thickness_of_atmosphere_mass_content_of_water_vapor",
        names="tcwv pwat prw pwv iwv precipitable_water total_column_water_vapour",
        bounds=NOT_NEGATIVE,
    ),
)
