"""Real (Stokes) coefficients as text: ICGEM, PDS SHADR and SHTOOLS."""
