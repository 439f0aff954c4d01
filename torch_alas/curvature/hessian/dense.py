"""Float64 algebra on a Hessian that is held whole."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_alas.curvature.interface import Agree, NonFiniteCurvature
from torch_alas.parameters import narrow, widen


class DenseCurvature:
    """A `Curvature` backed by a symmetric matrix."""

    def __init__(self, matrix: Tensor, method: str, agree: Agree = Tensor.detach) -> None:
        self.method, self.agree = method, agree
        self.matrix = widen(matrix)
        self._like = matrix.new_empty(())
        self._min_eigenvalue: float | None = None
        if not math.isfinite(self.matrix.sum().item()):
            raise NonFiniteCurvature

    def multiply(self, vector: Tensor) -> Tensor:
        return narrow(self.matrix @ widen(vector), self._like)

    def confined(self, confine: Callable[[Tensor], Tensor]) -> "DenseCurvature":
        """With the rows and columns that ``confine`` sets to zero."""
        other = DenseCurvature(confine(confine(self.matrix).T), self.method, self.agree)
        other._like = self._like
        return other

    def min_eigenvalue(self) -> float:
        # Eigenvalues and a Cholesky factor together cost less than the eigenvectors.
        if self._min_eigenvalue is None:
            self._min_eigenvalue = self.agree(torch.linalg.eigvalsh(self.matrix)[0]).item()
        return self._min_eigenvalue

    def min_eigenvector(self) -> Tensor:
        vector = torch.linalg.eigh(self.matrix).eigenvectors[:, 0]
        return narrow(vector, self._like)

    def solve(self, right_side: Tensor, shift: float) -> Tensor:
        shifted = self.matrix + torch.diag(self.matrix.new_full(right_side.shape, shift))
        solution = cholesky_solver(shifted)(widen(right_side))
        if math.isnan(solution[0].item()):  # Definite in theory, but not to working precision.
            solution = torch.linalg.pinv(shifted, hermitian=True) @ widen(right_side)
        return narrow(solution, self._like)


def cholesky_solver(matrix: Tensor) -> Callable[[Tensor], Tensor]:
    """Solves with ``matrix``, from its lower triangle. It gives NaN if that is not definite."""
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
