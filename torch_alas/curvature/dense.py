"""Float64 algebra on a Hessian that is held whole."""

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
        if not self.matrix.sum().isfinite():
            raise NonFiniteCurvature

    def multiply(self, vector: Tensor) -> Tensor:
        return narrow(self.matrix @ widen(vector), self._like)

    def min_eigenvalue(self) -> float:
        # Eigenvalues and a Cholesky factor together cost less than the eigenvectors.
        if self._min_eigenvalue is None:
            self._min_eigenvalue = self.agree(torch.linalg.eigvalsh(self.matrix)[0]).item()
        return self._min_eigenvalue

    def min_eigenvector(self) -> Tensor:
        vector = torch.linalg.eigh(self.matrix).eigenvectors[:, 0]
        return narrow(vector, self._like)

    def solve(self, right_side: Tensor, shift: float) -> Tensor:
        shifted = self.matrix + torch.diag(torch.full_like(self.matrix[0], shift))
        factor, failed = torch.linalg.cholesky_ex(shifted)
        if not failed:
            solution = torch.cholesky_solve(widen(right_side)[:, None], factor)[:, 0]
        else:  # Definite in theory, but not to working precision.
            solution = torch.linalg.pinv(shifted, hermitian=True) @ widen(right_side)
        return narrow(solution, self._like)
