"""Files in and out. pandas and xarray load only when a function here needs them."""
