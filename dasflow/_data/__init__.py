"""Dates, tables and files of data. pandas and xarray load only when they are needed."""
