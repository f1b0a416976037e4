"""Maps and coefficients in FITS files."""
