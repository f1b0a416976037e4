"""Our own formats: filters and wavelet coefficients."""
