"""Options that belong together."""

from spherefilt.methods import table
from spherefilt.methods.table import METHODS, Use
from spherefilt.wavelets.settings import WAVELET_SETTINGS

COMMON = ("threads", "overwrite", "quiet", "verbose")
TASKS = ("jobs", "mpi", "shard", "resume")
RUNNING = ("output", "folder", "list", *TASKS, *COMMON)  # none of them changes a result
READING = ("field", "index", "grid", "ordering", "normalization")
BANDLIMIT = ("bandlimit", "lmax")
WAVELETS = tuple(WAVELET_SETTINGS)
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
LEVELS_FOR_HITS = ("noise_rms", "noise_power", "noise_spectrum")  # each is that of one hit
NOISE = (*NOISE_MODELS, "noise_hits")
COUNTS = ("noise", "exposure")
BEAM_MODELS = ("beam", "beam_fwhm", "pixel_window")
BEAM = (*BEAM_MODELS, "keep_beam")
OBSERVATION = ("mask", *BEAM)
UNCERTAINTY = ("uncertainty", "draws", "uncertainty_draws", "seed")
GRAVITY = ("low_degrees", "baseline")
BY_PRODUCTS = ("report", "plot", "residual", "uncertainty", "draws")
OUTPUTS = ("output", *BY_PRODUCTS)  # every other option's paths are read
SETTINGS = tuple(table.SETTINGS)  # those of all the methods
BY_USE = {
    Use.SIGNAL_MODEL: SIGNAL_MODELS,
    Use.NOISE_MODEL: NOISE,
    Use.COUNTS: COUNTS,
    Use.NOISE_WEIGHTS: ("noise_variance", "noise_hits"),
    Use.BEAM: BEAM,
    Use.UNCERTAINTY: ("uncertainty", "uncertainty_draws"),
    Use.POSTERIOR: ("draws",),
}

MODELS = (*SIGNAL, *NOISE)
# The options of `denoise`, as its help lists them. Python takes all that concern one result.
DENOISE_SECTIONS = {
    "Output": ("output", *BY_PRODUCTS, "uncertainty_draws", "seed", "inpaint"),
    "Noise model": (*NOISE, *COUNTS, "splits", "despike"),
    "Conditions": OBSERVATION,
    "Signal model": SIGNAL,
    "Method": ("method", "joint", "filter", "keep_below"),
    "Gravity fields": GRAVITY,
    "Settings of the methods": SETTINGS,
    "Band limit": BANDLIMIT,
    "Reading": READING,
    "Many maps": ("list", *TASKS),
}
DENOISE = tuple(
    name
    for names in DENOISE_SECTIONS.values()
    for name in names
    if name not in (*RUNNING, "report", "plot", "residual")
)
DESIGN = ("joint", "method", "isotropic", *MODELS, *BEAM_MODELS, *BANDLIMIT, "like", *READING)
TRANSFORM = ("filter", *BANDLIMIT, *WAVELETS, *READING)

# At most one of each of these may be given.
EXCLUSIVE = (
    BANDLIMIT,
    SIGNAL_MODELS,
    NOISE_MODELS,
    ("jobs", "mpi"),
    *(method.one_of for method in METHODS.values()),
    ("method", "filter"),
    ("beam", "beam_fwhm"),
    *(("noise_hits", name) for name in NOISE_MODELS if name not in LEVELS_FOR_HITS),
)
