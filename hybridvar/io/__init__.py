"""Files to xarray to arrays, and back."""
