"""This module holds the table's rows for the sea.

The default errors are round figures for what a model cannot resolve, which is most in the thermocline.
"""

from hybridvar.quantities.row import NOT_NEGATIVE, Errors, Medium, Quantity

SEA_TEMPERATURE = "sea_water_temperature"  # in situ, as a thermometer reads it
SEA_POTENTIAL = "sea_water_potential_temperature"
SEA_CONSERVATIVE = "sea_water_conservative_temperature"
SEA_SURFACE_TEMPERATURE = "sea_surface_temperature"
PRACTICAL_SALINITY = "sea_water_practical_salinity"
ABSOLUTE_SALINITY = "sea_water_absolute_salinity"
SEA_SURFACE_SALINITY = "sea_surface_salinity"
SEA_SURFACE_HEIGHT = "sea_surface_height_above_geoid"
CELL_THICKNESS = "cell_thickness"
U_CURRENT = "eastward_sea_water_velocity"
V_CURRENT = "northward_sea_water_velocity"

# Operators give each of these from the first that a state holds. The last is that of the surface.
SEA_TEMPERATURES = SEA_POTENTIAL, SEA_CONSERVATIVE, SEA_TEMPERATURE, SEA_SURFACE_TEMPERATURE
SALINITIES = PRACTICAL_SALINITY, ABSOLUTE_SALINITY, SEA_SURFACE_SALINITY
OF_THE_SURFACE = {SEA_SURFACE_TEMPERATURE, SEA_SURFACE_SALINITY}

_TEMPERATURE_ERRORS = Errors(surface={"sea": 0.5}, at_depth=(0.5, 0.8, 0.4, 0.2, 0.1))
_SALINITY_ERRORS = Errors(surface={"sea": 0.15}, at_depth=(0.15, 0.15, 0.08, 0.04, 0.02))

ROWS = (
    Quantity(
        name=SEA_TEMPERATURE,
        medium=Medium.SEA,
        form_of="temperature of the sea",
        units="K",
        names="t temp temperature water_temp water_temperature sea_temperature ocean_temperature insitu_temperature",
        codes={"dart sea": ["TEMPERATURE"]},
        in_models=SEA_POTENTIAL,
        errors=_TEMPERATURE_ERRORS,
    ),
    Quantity(
        name=SEA_POTENTIAL,
        medium=Medium.SEA,
        form_of="temperature of the sea",
        units="K",
        telling_units="degC",
        names="thetao potential_temperature water_potential_temperature",
        field_names="theta votemper pot_temp ptemp",
        errors=_TEMPERATURE_ERRORS,
    ),
    Quantity(
        name=SEA_CONSERVATIVE,
        medium=Medium.SEA,
        form_of="temperature of the sea",
        units="K",
        names="bigthetao conservative_temperature",
        errors=_TEMPERATURE_ERRORS,
    ),
    Quantity(
        name=SEA_SURFACE_TEMPERATURE,
        medium=Medium.SEA,
        units="K",
        standard_names="sea_surface_foundation_temperature",
        names="sst tos analysed_sst",
        field_names="sosstsst",
        codes={"dart sea": ["SST"]},
        errors=_TEMPERATURE_ERRORS,
    ),
    Quantity(
        name=PRACTICAL_SALINITY,
        medium=Medium.SEA,
        form_of="salinity",
        units="psu",
        standard_names="sea_water_salinity",
        names="salt psal salinity practical_salinity",
        field_names="so vosaline",
        codes={"dart sea": ["SALINITY"], "odb sea": [224]},
        errors=_SALINITY_ERRORS,
        bounds=NOT_NEGATIVE,
    ),
    Quantity(
        name=ABSOLUTE_SALINITY,
        medium=Medium.SEA,
        form_of="salinity",
        units="g kg-1",
        names="absolute_salinity",
        errors=_SALINITY_ERRORS,
        bounds=NOT_NEGATIVE,
    ),
    Quantity(
        name=SEA_SURFACE_SALINITY,
        medium=Medium.SEA,
        units="psu",
        names="sss sos",
        field_names="sosaline",
        errors=_SALINITY_ERRORS,
        bounds=NOT_NEGATIVE,
    ),
    Quantity(
        name=U_CURRENT,
        medium=Medium.SEA,
        units="m s-1",
        telling_units="cm s-1",
        grid_names="sea_water_x_velocity",
        names="u uo water_u eastward_current zonal_current",
        field_names="uvel vozocrtx zonal_velocity velocityZonal",
        codes={"dart sea": ["U_CURRENT_COMPONENT"]},
        partner=V_CURRENT,
        is_first_component=True,
    ),
    Quantity(
        name=V_CURRENT,
        medium=Medium.SEA,
        units="m s-1",
        telling_units="cm s-1",
        grid_names="sea_water_y_velocity",
        names="v vo water_v northward_current meridional_current",
        field_names="vvel vomecrty meridional_velocity velocityMeridional",
        codes={"dart sea": ["V_CURRENT_COMPONENT"]},
        partner=U_CURRENT,
    ),
    Quantity(
        name=SEA_SURFACE_HEIGHT,
        medium=Medium.SEA,
        units="m",
        standard_names="sea_surface_height sea_surface_height_above_mean_sea_level sea_surface_height_above_sea_level "
        "sea_surface_height_above_geopotential_datum sea_surface_elevation",
        names="ssh zos",
        field_names="sossheig zeta free_surface",
    ),
    Quantity(
        name=CELL_THICKNESS,
        medium=Medium.SEA,
        units="m",
        equivalents={"Pa": 1 / 9806, "kg m-2": 1 / 1035},  # as HYCOM and MOM6 reckon them
        standard_names="ocean_layer_thickness",
        field_names="thkcello thknss layer_thickness e3t e3t_0 e3t_n e3u e3v",
        bounds=NOT_NEGATIVE,
    ),
    Quantity(
        name="sea_surface_wave_significant_height",
        medium=Medium.SEA,
        units="m",
        names="swh significant_wave_height",
        bounds=NOT_NEGATIVE,
    ),
    Quantity(
        name="sea_surface_wave_from_direction",
        medium=Medium.SEA,
        units="degree",
        field_names="mwd mean_wave_direction",
        is_direction=True,
    ),
)
