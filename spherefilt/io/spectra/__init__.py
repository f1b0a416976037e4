"""Power spectra and beams."""
