"""Fields in NetCDF, GRIB and Zarr, to and from the arrays of a state."""
