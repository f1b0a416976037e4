"""Options that belong together."""

COMMON = ("threads", "overwrite", "quiet", "verbose")
TASKS = ("jobs", "mpi", "shard", "resume")
RUNNING = ("output", "folder", "list", *TASKS, *COMMON)  # none of them changes a result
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
NOISE = (*NOISE_MODELS, "noise_hits")
BEAM = ("beam", "beam_fwhm", "pixel_window", "keep_beam")
OBSERVATION = ("mask", *BEAM)
UNCERTAINTY = ("uncertainty", "uncertainty_draws")
BY_PRODUCTS = ("report", "plot", "residual", "uncertainty")
TUNING = ("isotropic", "nsigma", "rule", "kappa", "fwhm", "tolerance", "max_iterations", *WAVELETS)

MODELS = (*SIGNAL, *NOISE)
DENOISE = (
    "method",
    "filter",
    "keep_below",
    "inpaint",
    *UNCERTAINTY,
    *OBSERVATION,
    *MODELS,
    *BANDLIMIT,
    *TUNING,
    *READING,
)
DESIGN = ("method", "isotropic", *MODELS, *BEAM[:3], *BANDLIMIT, "like", *READING)
TRANSFORM = ("filter", *BANDLIMIT, *WAVELETS, *READING)

# At most one of each of these may be given.
EXCLUSIVE = (
    BANDLIMIT,
    SIGNAL_MODELS,
    NOISE_MODELS,
    ("jobs", "mpi"),
    ("kappa", "fwhm"),
    ("method", "filter"),
    ("beam", "beam_fwhm"),
    *(("noise_hits", name) for name in NOISE_MODELS if name != "noise_rms"),
)
