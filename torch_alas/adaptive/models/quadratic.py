"""A quadratic whose matrix is held whole, and the damped steps that it gives. All in float64."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_alas.curvature.hessian.dense import cholesky_solver, triangular
from torch_alas.parameters import narrow, widen

# If the parameters' scales differ by more than this, the eigensolver's rounding would drown the
# smaller ones, so it works on the matrix with a unit diagonal.
_WIDEST = 1e6


class Quadratic(NamedTuple):
    """A model of the loss, in the coordinates of ``basis`` if there is one.

    Attributes:
        hessian: H, which predicts the decrease.
        absolute: |H|, which has H's eigenvectors and the sizes of its eigenvalues.
        weights: How the damping is shared among the coordinates; their mean is 1.
        basis: Orthonormal rows that span the subspace of a matrix-free step.
        pairs: Recent steps and their changes of gradient, as a 2 × pairs × n tensor.
    """

    hessian: Tensor
    absolute: Tensor
    weights: Tensor
    basis: Tensor | None = None
    pairs: Tensor | None = None

    def project(self, vector: Tensor) -> Tensor:
        return widen(vector if self.basis is None else self.basis @ vector)

    def lift(self, coordinates: Tensor, like: Tensor) -> Tensor:
        vector = narrow(coordinates, like)
        return vector if self.basis is None else vector @ self.basis

    def metric(self, shift: float) -> Tensor:
        return self.absolute + torch.diag(shift * self.weights)

    def direction(self, gradient: Tensor, metric: Tensor, shift: float) -> tuple[Tensor, Tensor]:
        """−metric⁻¹ g, corrected by the pairs, and the model's curvature dᵀHd along it."""
        if self.pairs is None:
            step = -cholesky_solver(metric)(gradient)
            return step, step.dot(self.hessian @ step)
        # The two loops of L-BFGS, written as two triangular solves. The pairs are damped too.
        steps, changes = self.pairs[0], self.pairs[1] + shift * self.weights * self.pairs[0]
        products = steps @ changes.T
        first = triangular(products, steps @ gradient, upper=True)
        inner = cholesky_solver(metric)(gradient - first @ changes)
        second = triangular(products.T, products.diagonal() * first - changes @ inner, upper=False)
        step = -(inner + second @ steps)
        return step, -gradient.dot(step) - shift * step.dot(self.weights * step)


def absolute_value(
    hessian: Tensor, precision: float, may_rescale: bool = False
) -> tuple[Tensor, float | None]:
    """|H|, and H's smallest eigenvalue if that had to be found.

    A matrix that is semidefinite up to its rounding is its own absolute value, and Cholesky shows
    that at a tenth of the eigensolver's cost.
    """
    padded = hessian + torch.diag(4 * precision * hessian.diagonal().abs() + 1e-150)
    if not torch.linalg.cholesky_ex(padded).info:
        return padded, None
    sizes = hessian.diagonal().abs().sqrt()
    is_lopsided = sizes.max() > _WIDEST * torch.where(sizes > 0, sizes, sizes.max()).min()
    sizes = torch.where(is_lopsided & (sizes > 0) & may_rescale, sizes, 1.0)
    values, vectors = torch.linalg.eigh(hessian / sizes / sizes[:, None])
    # A parameter that a hook holds fixed has a row of zeros, which must not pick up rounding.
    vectors = vectors * (sizes * hessian.any(1))[:, None]
    absolute = (vectors * values.abs()) @ vectors.T
    lowest = values[0] / (vectors[:, 0] / sizes.square()).square().sum()
    return absolute + torch.diag(1e-15 * absolute.diagonal()), lowest.item()
