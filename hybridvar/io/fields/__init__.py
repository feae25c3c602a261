"""Read fields in NetCDF, GRIB and Zarr into the arrays of a state, and write them back."""
