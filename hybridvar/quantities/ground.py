"""This module holds the table's rows for the ground, for the soil, and for the rain, snow and ice on them."""

from hybridvar.quantities.row import FRACTION, NOT_NEGATIVE, WATER_DENSITY, Medium, Quantity
from hybridvar.units import GRAVITY

OROGRAPHY = "surface_altitude"
SOIL_TEMPERATURE = "soil_temperature"
PRECIPITATION = "precipitation_amount"
SNOW_DEPTH = "surface_snow_thickness"
SKIN_TEMPERATURE = "surface_temperature"
LAND_FRACTION = "land_area_fraction"
SEA_ICE_FRACTION = "sea_ice_area_fraction"

ROWS = (
    Quantity(
        name=OROGRAPHY,
        medium=Medium.SURFACE,
        units="m",
        equivalents={"m2 s-2": 1 / GRAVITY},
        standard_names="surface_geopotential",
        field_names="orog oro orography hsurf ter terrain terrain_height topo topography topography_c hgt_m hgtsfc "
        "phis geopotential_height_surface surface_geopotential_height",
    ),
    Quantity(
        name=SKIN_TEMPERATURE,
        medium=Medium.SURFACE,
        units="K",
        names="skt skin_temperature",
        field_names="tsk skintemp t_g surface_skin_temperature",
    ),
    Quantity(
        name=SOIL_TEMPERATURE,
        medium=Medium.SOIL,
        units="K",
        names="t temp temperature tsoil",
        field_names="st sot stl tsl tslb t_so",
    ),
    Quantity(
        name="volume_fraction_of_condensed_water_in_soil",
        medium=Medium.SOIL,
        units="m3 m-3",
        names="soil_moisture",
        field_names="vsw swvl smois soilw",
        bounds=FRACTION,
    ),
    Quantity(
        name=PRECIPITATION,
        medium=Medium.SURFACE,
        units="kg m-2",
        equivalents={"m": WATER_DENSITY},
        standard_names="lwe_thickness_of_precipitation_amount",
        names="tp apcp prcp precip rain rainfall precipitation total_precipitation",
        field_names="tot_prec",
        codes={
            "bufr surface": [
                "totalPrecipitationOrTotalWaterEquivalent",
                "totalPrecipitationPast1Hour",
                *(f"totalPrecipitationPast{hours}Hours" for hours in (3, 6, 12, 24)),
            ],
            "vobs": ["PE", "PE1", "PE3", "PE6", "PE12", "PE24"],
        },
        is_over_a_period=True,
        is_read_on_demand=True,
        box_cox=0.5,
        log_offset=0.1,
        is_fallen_water=True,
        bounds=NOT_NEGATIVE,
    ),
    Quantity(
        name="precipitation_flux",
        medium=Medium.SURFACE,
        units="kg m-2 s-1",
        equivalents={"m s-1": WATER_DENSITY},
        standard_names="lwe_precipitation_rate",
        names="prate tprate precip rain rainfall precipitation rain_rate precipitation_rate",
        field_names="pr",
        box_cox=0.5,
        log_offset=0.1 / 3600,
        is_fallen_water=True,
        bounds=NOT_NEGATIVE,
    ),
    Quantity(
        name=SNOW_DEPTH,
        medium=Medium.SURFACE,
        units="m",
        names="sde snod snowh snow sd snow_depth",
        field_names="snd h_snow",
        codes={"bufr surface": ["totalSnowDepth"]},
        is_read_on_demand=True,
        box_cox=0.5,
        log_offset=0.01,
        is_fallen_water=True,
        bounds=NOT_NEGATIVE,
    ),
    Quantity(
        name="surface_snow_amount",
        medium=Medium.SURFACE,
        units="kg m-2",
        equivalents={"m": WATER_DENSITY},
        standard_names="lwe_thickness_of_surface_snow_amount liquid_water_content_of_surface_snow",
        names="swe weasd sdwe snow sd snow_water_equivalent",
        field_names="snw w_snow snow_depth",
        box_cox=0.5,
        log_offset=1.0,
        is_fallen_water=True,
        bounds=NOT_NEGATIVE,
    ),
    Quantity(
        name=SEA_ICE_FRACTION,
        medium=Medium.SURFACE,
        units="1",
        names="siconc aice icec sic sea_ice_cover sea_ice_concentration",
        field_names="ci seaice fr_seaice",
        bounds=FRACTION,
    ),
    Quantity(
        name=LAND_FRACTION,
        medium=Medium.SURFACE,
        units="1",
        standard_names="land_binary_mask",
        field_names="lsm land landmask land_sea_mask land_fraction fr_land frland landfrac sftlf",
        bounds=FRACTION,
    ),
)
