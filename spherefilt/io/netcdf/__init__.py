"""Maps in netCDF files."""
