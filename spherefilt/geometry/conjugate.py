"""Preconditioned conjugate gradients on harmonic coefficients (Hestenes and Stiefel, 1952)."""

from collections.abc import Callable

import numpy as np

from spherefilt.geometry import alm
from spherefilt.geometry.arrays import Array

Operator = Callable[[Array], Array]


class ConjugateGradients:
    """The steps toward the solution x of A·x = b, for a symmetric and positive A.

    The caller adds them up, and decides when to stop.
    """

    def __init__(self, matrix: Operator, residual: Array, preconditioner: Operator = np.copy):
        """`residual` is b − A·x at the start. It is updated in place."""
        self._matrix, self._residual, self._preconditioner = matrix, residual, preconditioner
        self.direction = preconditioner(residual)
        self.norm = alm.dot(residual, self.direction)  # of the residual, squared; 0 once solved
        self.gain = 0.0  # by how much the last step has lowered xᵀ·A·x − 2·bᵀ·x

    def step(self) -> Array:
        """The next change to x."""
        image = self._matrix(self.direction)
        length = self.norm / alm.dot(self.direction, image)
        image *= length
        self._residual -= image
        del image  # the preconditioner is where memory peaks
        direction = self._preconditioner(self._residual)
        norm = alm.dot(self._residual, direction)
        direction += norm / self.norm * self.direction
        step = np.multiply(self.direction, length, out=self.direction)
        self.direction, self.norm, self.gain = direction, norm, length * self.norm
        return step
