"""Solving with G + sI, the shifted Gauss-Newton matrix of a `LeastSquares`, exactly."""

from collections.abc import Sequence
from functools import partial
from typing import Protocol

import torch
from torch import Tensor

from torch_alas.engine.curvature.jacobian.gram import (
    ColumnInverse,
    RowInverse,
    add_lower_gram,
    row_gram,
)
from torch_alas.engine.curvature.jacobian.least_squares import LeastSquares
from torch_alas.engine.curvature.jacobian.linearisation import Linearised

_FEW_ROWS = 1024  # Without derivatives, their Gram matrix comes cheaply from the factors.
_FEW_COLUMNS = 256  # Their Gram matrix costs less than a sketch's products, for any rows.
_CHEAP = 3e9  # Multiplications in a Gram matrix, up to which it costs about what a sketch does.
_SHARED_ELEMENTS = 2**25  # The largest Jacobian that ranks write out to share: 256 MiB.


class System(Protocol):
    """The shifted Gauss-Newton system of one step.

    Vectors are in float64, and in the problem's scale. Too small a shift gives NaN.
    """

    trace: float  # ‖J‖²

    def shift(self, shift: float) -> None:
        """Set s."""

    def step(self, prior: Tensor | None) -> tuple[Tensor, Tensor]:
        """Give the d that minimises gᵀd + ½ dᵀGd + ½ s‖d − ``prior``‖², and dᵀGd."""

    def correction(self, moved: Sequence[Tensor], step: Tensor) -> Tensor:
        """Give −(G + sI)⁻¹ Jᵀ (``moved`` − r − J ``step``), which undoes r's curvature."""

    def curvature(self, step: Tensor) -> Tensor:
        """Give ``step``ᵀ G ``step``."""


def exact_system(problem: LeastSquares) -> System | None:
    """Build the system on the smaller Gram matrix, or give None if a sketch would be cheaper."""
    rows = problem.rows
    size = problem.parameters.size
    can_share = problem.ranks.group is None or rows * size <= _SHARED_ELEMENTS
    is_factored = rows <= _FEW_ROWS and not problem.has_derivatives
    if rows < size and can_share and (is_factored or rows * rows * size <= _CHEAP):
        return RowSystem(problem)
    return ColumnSystem(problem) if size <= _FEW_COLUMNS or rows * size * size <= _CHEAP else None


class RowSystem:
    """A `System` on JJᵀ, which is the smaller matrix with fewer residuals than parameters."""

    def __init__(self, problem: LeastSquares) -> None:
        self._problem = problem
        self._jacobian, self._residuals = problem.stacked()
        self._inverse = RowInverse(problem, self._jacobian, partial(row_gram, self._jacobian))
        product = self._jacobian.transposed(self._residuals)
        self.trace = problem.confirm(product, self._inverse.trace)

    def shift(self, shift: float) -> None:
        self._shift = shift
        self._inverse.shift(shift)

    def step(self, prior: Tensor | None) -> tuple[Tensor, Tensor]:
        step = self._inverse.solve(self._problem.pull(self._shift, prior), -self._residuals)
        return step, self.curvature(step)

    def correction(self, moved: Sequence[Tensor], step: Tensor) -> Tensor:
        change = self._problem.stack(moved) - self._residuals
        return self._inverse.solve(None, self._jacobian.multiply(step) - change)

    def curvature(self, step: Tensor) -> Tensor:
        return self._jacobian.multiply(step).square().sum() + step.dot(self._problem.decay * step)


class ColumnSystem:
    """A `System` on JᵀJ, which adds up over chunks and ranks, so that J is never held whole."""

    def __init__(self, problem: LeastSquares) -> None:
        self._problem = problem
        product = torch.zeros_like(problem.gradient)
        gram = product.new_zeros(len(product), len(product))

        def add(_: int, linear: Linearised, residuals: Tensor) -> None:
            for rows in linear.jacobian.dense_rows():
                add_lower_gram(gram, rows.T)
            product.add_(linear.jacobian.transposed(residuals))

        gram, product = problem.sum(add, lambda: [gram, product], gram.shape, product.shape)
        self._inverse = ColumnInverse(problem, gram)
        self.trace = problem.confirm(product, self._inverse.trace)

    def shift(self, shift: float) -> None:
        self._shift = shift
        self._inverse.shift(shift)

    def step(self, prior: Tensor | None) -> tuple[Tensor, Tensor]:
        gradient = self._problem.gradient
        step = -self._inverse.solve(gradient if prior is None else gradient - self._shift * prior)
        return step, self.curvature(step)

    def correction(self, moved: Sequence[Tensor], step: Tensor) -> Tensor:
        pulled = self._problem.pulled(lambda i, j, r: moved[i] - r - j.multiply(step))
        return -self._inverse.solve(pulled)

    def curvature(self, step: Tensor) -> Tensor:
        return self._inverse.curvature(step)
