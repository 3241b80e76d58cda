"""Read a text table or a sheet as its layout says."""
