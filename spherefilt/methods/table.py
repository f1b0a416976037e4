"""The table of methods. A method's module is imported only when it runs."""

from importlib import import_module
from typing import TYPE_CHECKING, NamedTuple

from spherefilt.options import groups

if TYPE_CHECKING:
    from spherefilt.methods.problem import Estimate, Problem
    from spherefilt.options.schema import Options

# What a method can be told in a comparison, from most to least.
KNOWLEDGE = ("true signal", "signal model", "noise level", "nothing")

_LINEAR = (*groups.SIGNAL_MODELS, *groups.NOISE, *groups.BEAM, *groups.UNCERTAINTY)


class Method(NamedTuple):
    module: str
    tuning: tuple[str, ...]  # its own parameters
    reads: tuple[str, ...]  # the options on models, beams and errors that it has a use for
    knows: tuple[str, ...]  # what it can be told; the first is the default in a comparison
    memory: float  # the least that it needs, in sets of coefficients

    def run(self, problem: "Problem", options: "Options") -> "Estimate":
        estimate = import_module(f"spherefilt.methods.{self.module}").run(problem, options)
        if problem.beam is not None and options.keep_beam and "beam" in self.reads:
            return estimate.convolved(problem.beam)
        return estimate


METHODS = {
    "adaptive": Method("adaptive", (), (*groups.NOISE, *groups.BEAM), KNOWLEDGE[2:], 30),
    "optimal": Method("optimal", ("isotropic",), _LINEAR, KNOWLEDGE, 3),
    "optimal-block": Method("optimal_block", (), _LINEAR, KNOWLEDGE, 3),
    "wiener": Method("wiener", ("tolerance", "max_iterations"), _LINEAR, KNOWLEDGE[1:], 12),
    "threshold": Method(
        "threshold", ("nsigma", "rule", *groups.WAVELETS), groups.NOISE, KNOWLEDGE[2:], 6
    ),
    "smooth": Method(
        "smooth", ("kappa", "fwhm"), ("noise_variance", "noise_hits"), KNOWLEDGE[3:], 3
    ),
}


def default_method(options: "Options", *, uneven: bool) -> str:
    """`uneven` says whether the data have a mask, missing pixels or a variance map."""
    if not options.chosen(groups.SIGNAL_MODELS):
        return "adaptive"
    return "wiener" if uneven and not options.isotropic else "optimal"
