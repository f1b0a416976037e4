"""The table of methods. A method's module is imported only when it runs."""

from importlib import import_module
from typing import TYPE_CHECKING, NamedTuple

from spherefilt.options.groups import WAVELETS

if TYPE_CHECKING:
    from spherefilt.methods.problem import Estimate, Problem
    from spherefilt.options.schema import Options

# What a method can be told in a comparison, from most to least.
KNOWLEDGE = ("true signal", "signal model", "noise level", "nothing")


class Method(NamedTuple):
    module: str
    tuning: tuple[str, ...]  # the options that it reads
    knows: tuple[str, ...]  # what it can be told; the first is the default in a comparison

    @property
    def uses_signal(self) -> bool:
        return "signal model" in self.knows

    @property
    def uses_noise(self) -> bool:
        return "noise level" in self.knows

    def run(self, problem: "Problem", options: "Options") -> "Estimate":
        return import_module(f"spherefilt.methods.{self.module}").run(problem, options)


METHODS = {
    "adaptive": Method("adaptive", (), KNOWLEDGE[2:]),
    "optimal": Method("optimal", ("isotropic",), KNOWLEDGE),
    "optimal-block": Method("optimal_block", (), KNOWLEDGE),
    "threshold": Method("threshold", ("nsigma", "rule", *WAVELETS), KNOWLEDGE[2:]),
    "smooth": Method("smooth", ("kappa", "fwhm"), KNOWLEDGE[3:]),
}
