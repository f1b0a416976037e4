"""Real (Stokes) coefficients as text: GRACE Level-2, ICGEM, PDS SHADR and SHTOOLS."""
