"""Grids, maps, harmonic coefficients and the transforms between them (private)."""
