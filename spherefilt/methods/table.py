"""The table of methods. A new method is one module and one row here.

The module defines `run(obs, **settings) -> Estimate`, and is imported only when it runs. The
row declares the settings, because options are parsed before NumPy may be imported: its thread pools
are sized by one of them. A setting becomes a flag, a config key and a Python keyword by itself;
`make stubs` then tells editors of it.

Every method is offered --keep-below and --mask, whatever its `uses`. `obs.with_kept` honours
the first; a method that neither calls it nor reads `obs.keep_below` ignores that option.
"""

from collections.abc import Mapping
from enum import Enum, auto
from importlib import import_module
from typing import TYPE_CHECKING, Any, NamedTuple

from spherefilt.runtime.option import Option
from spherefilt.runtime.parsers import angle, choice, integer, number
from spherefilt.wavelets.settings import WAVELET_SETTINGS

if TYPE_CHECKING:
    from spherefilt.methods.observation import Estimate, Observation

# What a method can be told in a comparison, from most to least.
KNOWLEDGE = ("true signal", "signal model", "noise level", "nothing")


class Use(Enum):
    """What a method has a use for. The options for anything else are refused."""

    SIGNAL_MODEL = auto()
    NOISE_MODEL = auto()
    NOISE_WEIGHTS = auto()  # how the noise varies between pixels, whatever its level
    COUNTS = auto()  # Poisson noise, as such
    BEAM = auto()
    UNCERTAINTY = auto()
    POSTERIOR = auto()  # maps that are drawn from it


class Method(NamedTuple):
    module: str  # in this package
    summary: str  # when to choose it, in a few words
    uses: tuple[Use, ...] = ()
    knows: tuple[str, ...] = ("nothing",)  # of KNOWLEDGE; `studies.variants` picks the default
    memory: float = 3  # the least that it needs, in sets of coefficients
    settings: Mapping[str, Option] = {}  # the keyword arguments of its `run`
    one_of: tuple[str, ...] = ()  # settings that exclude each other
    sweep: Mapping[str, list[Any]] = {}  # for a comparison that sets none of these or `one_of`

    def run(self, obs: "Observation", **settings: Any) -> "Estimate":
        """The method's estimate. Settings that are not given take their defaults."""
        defaults = {name: option.default for name, option in self.settings.items()}
        module = import_module(f"spherefilt.methods.{self.module}")
        if obs.keep_beam and Use.SIGNAL_MODEL not in self.uses:
            obs = obs.updated(beam=None)  # the signal as it is seen is all that is wanted
        estimate = module.run(obs, **(defaults | settings))
        if obs.beam is not None and obs.keep_beam and Use.BEAM in self.uses:
            return estimate.convolved(obs.beam)
        return estimate


_ALL_MODELS = (Use.SIGNAL_MODEL, Use.NOISE_MODEL, Use.BEAM, Use.UNCERTAINTY)

METHODS = {
    "adaptive": Method(
        "adaptive",
        "the most accurate with no signal model; the default",
        uses=(Use.NOISE_MODEL, Use.COUNTS, Use.BEAM, Use.UNCERTAINTY, Use.POSTERIOR),
        knows=("noise level", "nothing"),
        memory=30,
        settings={"no_network": Option.flag("For adaptive: leave out the learnt stage.")},
    ),
    "optimal": Method(
        "optimal",
        "the paper's filter, for a known signal model",
        uses=_ALL_MODELS,
        knows=KNOWLEDGE,
        settings={"isotropic": Option.flag("For optimal: average both models over each degree.")},
    ),
    "optimal-block": Method(
        "optimal_block",
        "the same, with the correlations within each degree",
        uses=_ALL_MODELS,
        knows=KNOWLEDGE,
    ),
    "wiener": Method(
        "wiener",
        "the exact linear filter, for a Gaussian sky under a mask",
        uses=(*_ALL_MODELS, Use.POSTERIOR),
        knows=("signal model", "noise level", "nothing"),
        memory=12,
        settings={
            "tolerance": Option(number(1e-14, 0.1), "X", "For wiener: the relative error.", 1e-4),
            "max_iterations": Option(integer(1, 10**7), "N", "For wiener: when to give up.", 10000),
        },
    ),
    "threshold": Method(
        "threshold",
        "classic wavelet thresholding",
        uses=(Use.NOISE_MODEL,),
        knows=("noise level", "nothing"),
        memory=6,
        settings={
            "nsigma": Option(number(0), "X", "For threshold: the level, in noise rms.", 3.0),
            "rule": Option(choice("hard", "soft"), "hard|soft", "For threshold.", "hard"),
            **WAVELET_SETTINGS,
        },
    ),
    "smooth": Method(
        "smooth",
        "Gaussian smoothing, of a width that you choose",
        uses=(Use.NOISE_WEIGHTS,),
        settings={
            "kappa": Option(number(0), "K", "For smooth: the gain is exp(−ℓ(ℓ+1)·K)."),
            "fwhm": Option(angle, "ANGLE", "For smooth: the kernel's width, such as 10deg."),
        },
        one_of=("kappa", "fwhm"),
        sweep={"kappa": [1e-5, 1e-4, 1e-3, 1e-2]},
    ),
}

# Methods that name the same setting share its declaration.
SETTINGS = {name: option for each in METHODS.values() for name, option in each.settings.items()}
