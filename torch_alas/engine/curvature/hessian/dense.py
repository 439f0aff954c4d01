"""Float64 algebra on a Hessian that is held whole."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_alas.core.devices import narrow, widen
from torch_alas.engine.curvature.interface import Agree, require_finite

_SURELY_DEFINITE = 1e-10  # At this ratio of the extreme eigenvalues, Cholesky cannot break down.


class DenseCurvature:
    """A `Curvature` backed by a symmetric matrix.

    That may not be finite. Whoever first reads a number from it checks so in the same transfer.
    """

    def __init__(self, matrix: Tensor, method: str, agree: Agree = Tensor.detach) -> None:
        self.method = method
        self.agree = agree
        self.matrix = widen(matrix)
        self._like = matrix.new_empty(())
        self._extremes: list[float] = []

    def multiply(self, vector: Tensor) -> Tensor:
        return narrow(self.matrix @ widen(vector), self._like)

    def confined(self, confine: Callable[[Tensor], Tensor]) -> "DenseCurvature":
        """Set to zero the rows and columns that ``confine`` holds."""
        other = DenseCurvature(confine(confine(self.matrix).T), self.method, self.agree)
        other._like = self._like
        return other

    def min_eigenvalue(self) -> float:
        # Eigenvalues and a Cholesky factor together cost less than the eigenvectors.
        if not self._extremes:
            values = torch.linalg.eigvalsh(self.matrix.nan_to_num(0, 0, 0))
            numbers = torch.stack([values[0], values[-1], self.matrix.sum()])
            *extremes, total = self.agree(numbers).tolist()
            require_finite(total)
            self._extremes = extremes
        return self._extremes[0]

    def min_eigenvector(self) -> Tensor:
        vector = torch.linalg.eigh(self.matrix).eigenvectors[:, 0]
        return narrow(vector, self._like)

    def solve(self, right_side: Tensor, shift: float) -> Tensor:
        shifted = self.matrix + torch.diag(self.matrix.new_full(right_side.shape, shift))
        solution = cholesky_solver(shifted)(widen(right_side))
        lowest, highest = (each + shift for each in self._extremes or (0.0, math.inf))
        # It is definite in theory, but perhaps not to working precision.
        if not lowest > _SURELY_DEFINITE * highest and math.isnan(solution[0].item()):
            solution = torch.linalg.pinv(shifted, hermitian=True) @ widen(right_side)
        return narrow(solution, self._like)


def cholesky_solver(matrix: Tensor) -> Callable[[Tensor], Tensor]:
    """Give a solver for ``matrix``'s lower triangle. It gives NaN unless that is definite."""
    factor, failed = torch.linalg.cholesky_ex(matrix)

    def solve(vector: Tensor) -> Tensor:
        solution = triangular(factor.T, triangular(factor, vector, upper=False), upper=True)
        return solution.masked_fill(failed != 0, torch.nan)

    return solve


def triangular(matrix: Tensor, vector: Tensor, upper: bool) -> Tensor:
    """Solve with one triangle of ``matrix``, for a vector or for each column."""
    if vector.dim() > 1:
        return torch.linalg.solve_triangular(matrix, vector, upper=upper)
    return torch.linalg.solve_triangular(matrix, vector[:, None], upper=upper)[:, 0]
