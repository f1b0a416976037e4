"""Options that belong together."""

COMMON = ("threads", "overwrite", "quiet", "verbose")
READING = ("field", "index", "grid", "ordering", "normalization")
BANDLIMIT = ("bandlimit", "lmax")
WAVELETS = ("dilation", "j_min", "directions", "sampling", "full_resolution")
SIGNAL_MODELS = ("signal_spectrum", "signal_template", "signal_samples", "signal_covariance")
NOISE_MODELS = (
    "noise_power",
    "noise_rms",
    "noise_spectrum",
    "noise_variance",
    "noise_samples",
    "noise_covariance",
)
SIGNAL = (*SIGNAL_MODELS, "spectrum_kind")
NOISE = NOISE_MODELS
BY_PRODUCTS = ("report", "plot", "residual")
TUNING = ("isotropic", "nsigma", "rule", "kappa", "fwhm", *WAVELETS)

MODELS = (*SIGNAL, *NOISE)
DENOISE = ("method", "filter", *MODELS, *BANDLIMIT, *TUNING, *READING)
DESIGN = ("method", "isotropic", *MODELS, *BANDLIMIT, "like", *READING)
TRANSFORM = ("filter", *BANDLIMIT, *WAVELETS, *READING)

# At most one of each of these may be given.
EXCLUSIVE = (BANDLIMIT, SIGNAL_MODELS, NOISE_MODELS, ("kappa", "fwhm"), ("method", "filter"))
