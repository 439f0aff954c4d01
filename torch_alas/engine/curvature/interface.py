"""What the direction rules may ask of a Hessian."""

import math
from collections.abc import Callable
from typing import Protocol

from torch import Tensor

# Gives every rank the first rank's tensor. It comes before any branch or shared product.
Agree = Callable[[Tensor], Tensor]


class NonFiniteCurvature(ArithmeticError):
    """The Hessian holds NaN or inf. The iteration starts again on a fallback."""


def require_finite(total: float) -> None:
    """``total`` is a sum over the curvature, which any NaN or infinity in it spoils."""
    if not math.isfinite(total):
        raise NonFiniteCurvature


class Curvature(Protocol):
    """A symmetric matrix H. Vectors go in and come out in the gradient's dtype and device."""

    method: str
    agree: Agree

    def multiply(self, vector: Tensor) -> Tensor:
        """Give H times ``vector``."""

    def min_eigenvalue(self) -> float:
        """Give the smallest eigenvalue."""

    def min_eigenvector(self) -> Tensor:
        """Give a unit eigenvector for `min_eigenvalue`."""

    def solve(self, right_side: Tensor, shift: float) -> Tensor:
        """Give (H + shift·I)⁻¹ ``right_side``, for a shift that makes the matrix definite."""
