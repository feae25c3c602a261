"""This module holds the table's rows for the sea."""

from hybridvar.quantities.row import NOT_NEGATIVE, Medium, Quantity

SEA_TEMPERATURE = "sea_water_temperature"  # in situ, as a thermometer reads it
SEA_POTENTIAL = "sea_water_potential_temperature"
SEA_CONSERVATIVE = "sea_water_conservative_temperature"
SEA_SURFACE_TEMPERATURE = "sea_surface_temperature"
PRACTICAL_SALINITY = "sea_water_practical_salinity"
ABSOLUTE_SALINITY = "sea_water_absolute_salinity"
U_CURRENT = "eastward_sea_water_velocity"
V_CURRENT = "northward_sea_water_velocity"

ROWS = (
    Quantity(
        name=SEA_TEMPERATURE,
        medium=Medium.SEA,
        form_of="temperature of the sea",
        units="K",
        names="t temp temperature water_temp water_temperature sea_temperature ocean_temperature insitu_temperature",
    ),
    Quantity(
        name=SEA_POTENTIAL,
        medium=Medium.SEA,
        form_of="temperature of the sea",
        units="K",
        telling_units="degC",
        names="thetao potential_temperature water_potential_temperature",
        field_names="theta votemper pot_temp ptemp",
    ),
    Quantity(
        name=SEA_CONSERVATIVE,
        medium=Medium.SEA,
        form_of="temperature of the sea",
        units="K",
        names="bigthetao conservative_temperature",
    ),
    Quantity(
        name=SEA_SURFACE_TEMPERATURE,
        medium=Medium.SEA,
        units="K",
        standard_names="sea_surface_foundation_temperature",
        names="sst tos analysed_sst",
        field_names="sosstsst",
    ),
    Quantity(
        name=PRACTICAL_SALINITY,
        medium=Medium.SEA,
        form_of="salinity",
        units="psu",
        standard_names="sea_water_salinity",
        names="salt psal salinity practical_salinity",
        field_names="so vosaline",
        bounds=NOT_NEGATIVE,
    ),
    Quantity(
        name=ABSOLUTE_SALINITY,
        medium=Medium.SEA,
        form_of="salinity",
        units="g kg-1",
        names="absolute_salinity",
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
        partner=U_CURRENT,
    ),
    Quantity(
        name="sea_surface_height_above_geoid",
        medium=Medium.SEA,
        units="m",
        standard_names="sea_surface_height",
        names="ssh zos",
        field_names="sossheig",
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
