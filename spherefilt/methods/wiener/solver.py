"""The exact solve: conjugate gradients, stopped by an estimate of the solution's own error."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from spherefilt.geometry import alm
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.conjugate import ConjugateGradients
from spherefilt.methods.wiener.system import System
from spherefilt.runtime import progress


class Solution(NamedTuple):
    values: Array  # ŝ = R·x
    error: float  # relative, in the component where it is largest
    iterations: int


def solve(
    system: System,
    preconditioner: Callable[[Array], Array],
    right_side: Array,
    tolerance: float,
    max_iterations: int,
) -> Solution:
    """The first iterate whose estimated error is within `tolerance`, or else the last one."""
    solution = Solution(np.zeros_like(right_side), 0.0, 0)
    with progress.task("Solving", -math.log(tolerance)) as update:
        for solution in iterates(system, preconditioner, right_side):
            if solution.error <= tolerance or solution.iterations >= max_iterations:
                break
            update(max(0.0, -math.log(solution.error)))
    return solution


def iterates(
    system: System, preconditioner: Callable[[Array], Array], right_side: Array
) -> Iterator[Solution]:
    """Each iterate, in one array that is updated in place.

    A small residual can hide a large error under the mask. So the error is taken as the length of
    the path over the last eighth of the steps, which exceeds the distance still to go.
    """
    values = np.zeros_like(right_side)
    solver = ConjugateGradients(system.__matmul__, right_side.copy(), preconditioner)
    first = solver.norm
    path: list[Array] = []
    while solver.norm > 0:
        step = system.root @ solver.step()
        values += step
        path.append(_norms(step))
        del step
        # A component that is all but zero, as B is for pure E, is judged against the others.
        sizes = np.maximum(_norms(values), 1e-4 * _norms(values).max())
        moved = float(ratio(np.sum(path[-max(3, len(path) // 8) :], axis=0), sizes).max())
        left = math.sqrt(max(solver.norm, 0) / first)
        yield Solution(values, 0.0 if left < 1e-15 else max(moved, left), len(path))


def _norms(values: Array) -> Array:
    return np.sqrt([alm.dot(row, row) for row in values])
