"""Users' tables in, netCDF and CSV out."""
