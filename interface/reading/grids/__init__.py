"""From variables on dimensions, in a NetCDF file or an xarray object, to a table.

Start at `rows.py`. The numbers are decoded in `cf.py`, and the times in `calendars.py`.
"""
