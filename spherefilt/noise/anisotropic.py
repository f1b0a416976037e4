"""Noise that differs between the orders of a degree: a model's formal errors, or a full matrix."""

from spherefilt.covariance.base import Covariance
from spherefilt.covariance.uncorrelated import Diagonal
from spherefilt.noise.coloured import ColouredNoise


class AnisotropicNoise(ColouredNoise[Covariance]):
    @property
    def has_quiet_orders(self) -> bool:
        return True

    @property
    def can_be_masked(self) -> bool:
        return False

    def _probed(self) -> Covariance:
        """A filter that weighs each coefficient by itself responds to the variances alone."""
        return Diagonal(self.covariance.diagonal(), self.covariance.kind)
