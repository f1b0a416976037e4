"""Figures of maps, spectra, filters and studies (private)."""
