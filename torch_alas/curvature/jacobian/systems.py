"""Three ways to solve with G + sI, the shifted Gauss-Newton matrix of a `LeastSquares`."""

import math
from collections.abc import Callable, Sequence
from typing import Protocol

import torch
from torch import Tensor

from torch_alas.curvature.hessian.dense import cholesky_solver
from torch_alas.curvature.jacobian.factored import Jacobian
from torch_alas.curvature.jacobian.least_squares import LeastSquares
from torch_alas.curvature.jacobian.linearisation import Linearised
from torch_alas.parameters import widen

MAX_GRAM = 5120  # The side of the largest matrix held: 200 MiB, and twice that to factor it.
_MAX_NOISY_GRAM = 1024, 2048  # In rows and in columns. One batch of many is not worth more.
_SHARED_ELEMENTS = 2**25  # Of a Jacobian that is written out, to be shared or sampled.
_SAMPLED_ROWS, _ITERATIONS = 1024, 20
_NOISY_EFFORT = 256, 8  # The same two, for one batch of many.


class System(Protocol):
    """Vectors are in float64. A shift too small for the rounding gives NaN."""

    trace: float  # ‖J‖²

    def shift(self, shift: float) -> None:
        """Set s."""

    def step(self, prior: Tensor | None) -> Tensor:
        """The d that minimises gᵀd + ½ dᵀGd + ½ s‖d − ``prior``‖²."""

    def correction(self, moved: Sequence[Tensor], step: Tensor) -> Tensor:
        """−(G + sI)⁻¹ Jᵀ (``moved`` − r − J ``step``), which undoes the residuals' curvature."""

    def curvature(self, step: Tensor) -> Tensor:
        """``step``ᵀ G ``step``."""


def build_system(problem: LeastSquares, is_repeated: bool) -> System:
    """The smaller Gram matrix if it is within bounds, and otherwise products alone."""
    rows, size = problem.rows, problem.parameters.size
    most_rows, most_columns = (MAX_GRAM, MAX_GRAM) if is_repeated else _MAX_NOISY_GRAM
    can_share = problem.ranks.group is None or rows * size <= _SHARED_ELEMENTS
    if rows < size and rows <= most_rows and can_share:
        return _RowSystem(problem)
    if size <= most_columns:
        return _ColumnSystem(problem)
    return _ProductSystem(problem) if is_repeated else _ProductSystem(problem, *_NOISY_EFFORT)


class _Woodbury:
    """(JᵀJ + E)⁻¹Jᵀ = E⁻¹Jᵀ(JE⁻¹Jᵀ + I)⁻¹, where E = D + sI."""

    def __init__(self, problem: LeastSquares, jacobian: Jacobian, weight: float = 1.0) -> None:
        self.jacobian, self._decay, self._weight = jacobian, problem.diagonal(), weight
        pairs = list(zip(problem.parameters.tensors, problem.decays, strict=True))
        self._grams = {
            decay: jacobian.row_gram([p for p, its in pairs if its == decay])
            for decay in dict.fromkeys(problem.decays)
        }
        self.trace = torch.stack([gram.diagonal().sum() for gram in self._grams.values()]).sum()

    def shift(self, shift: float) -> None:
        first, *others = (gram / (decay + shift) for decay, gram in self._grams.items())
        matrix = sum(others, first)
        matrix.diagonal().add_(1 / self._weight)
        self._solve, self.diagonal = cholesky_solver(matrix), self._decay + shift

    def __call__(self, residuals: Tensor) -> Tensor:
        return self.jacobian.transposed(self._solve(residuals)) / self.diagonal


class _RowSystem:
    """With fewer residuals than parameters, JJᵀ is the smaller matrix."""

    def __init__(self, problem: LeastSquares) -> None:
        self._problem, self._decay = problem, problem.diagonal()
        self._jacobian, self._residuals = problem.stacked()
        self._inverse = _Woodbury(problem, self._jacobian)
        self.trace = problem.confirm(
            self._jacobian.transposed(self._residuals), self._inverse.trace
        )

    def shift(self, shift: float) -> None:
        self._shift = shift
        self._inverse.shift(shift)

    def step(self, prior: Tensor | None) -> Tensor:
        free = prior  # The minimiser if J were zero.
        if any(self._problem.decays):
            pull = -self._decay * widen(self._problem.point.x)
            free = (pull if prior is None else pull + self._shift * prior) / self._inverse.diagonal
        if free is None:
            return -self._inverse(self._residuals)
        return free - self._inverse(self._residuals + self._jacobian.multiply(free))

    def correction(self, moved: Sequence[Tensor], step: Tensor) -> Tensor:
        change = self._problem.stack(moved) - self._residuals
        return -self._inverse(change - self._jacobian.multiply(step))

    def curvature(self, step: Tensor) -> Tensor:
        return self._jacobian.multiply(step).square().sum() + step.dot(self._decay * step)


class _ParameterSpace:
    """What is common to solving for the parameters directly. It never holds all of J."""

    _solve: Callable[[Tensor], Tensor]
    _shift: float

    def __init__(self, problem: LeastSquares) -> None:
        self._problem, self._decay = problem, problem.diagonal()

    def step(self, prior: Tensor | None) -> Tensor:
        gradient = widen(self._problem.point.gradient)
        return -self._solve(gradient if prior is None else gradient - self._shift * prior)

    def correction(self, moved: Sequence[Tensor], step: Tensor) -> Tensor:
        return -self._solve(self._pulled(lambda i, j, r: moved[i] - r - j.multiply(step)))

    def _pulled(self, vector: Callable[[int, Jacobian, Tensor], Tensor]) -> Tensor:
        """Jᵀ times a ``vector`` that is made from each chunk's number, J and r."""
        total = torch.zeros_like(widen(self._problem.point.x))

        def add(number: int, linear: Linearised, residuals: Tensor) -> None:
            total.add_(linear.jacobian.transposed(vector(number, linear.jacobian, residuals)))

        return self._problem.sum(add, lambda: [total], total.shape)[0]


class _ColumnSystem(_ParameterSpace):
    def __init__(self, problem: LeastSquares) -> None:
        super().__init__(problem)
        product = torch.zeros_like(widen(problem.point.x))
        gram = product.new_zeros(len(product), len(product))

        def add(_: int, linear: Linearised, residuals: Tensor) -> None:
            linear.jacobian.add_column_gram(gram)
            product.add_(linear.jacobian.transposed(residuals))

        gram, product = problem.sum(add, lambda: [gram, product], gram.shape, product.shape)
        self.trace = problem.confirm(product, gram.diagonal().sum())
        self._lower = gram.tril()
        self._lower.diagonal().add_(self._decay)

    def shift(self, shift: float) -> None:
        matrix = self._lower.clone()
        matrix.diagonal().add_(shift)
        self._shift, self._solve = shift, cholesky_solver(matrix)

    def curvature(self, step: Tensor) -> Tensor:
        return step.dot(2 * (self._lower @ step) - self._lower.diagonal() * step)


class _ProductSystem(_ParameterSpace):
    """Past the memory bound: conjugate gradients, preconditioned by a sample of the rows."""

    def __init__(
        self, problem: LeastSquares, rows: int = _SAMPLED_ROWS, iterations: int = _ITERATIONS
    ) -> None:
        super().__init__(problem)
        rows = max(1, min(rows, _SHARED_ELEMENTS // problem.parameters.size))
        stride = math.ceil(problem.rows / rows)
        self._sample = _Woodbury(problem, problem.stacked(stride)[0], stride)
        self.trace = problem.confirm(self._pulled(lambda i, j, r: r), stride * self._sample.trace)
        self._solve, self._iterations = self._conjugate_gradients, iterations

    def shift(self, shift: float) -> None:
        self._shift = shift
        self._sample.shift(shift)

    def curvature(self, step: Tensor) -> Tensor:
        return step.dot(self._multiply(step))

    def _multiply(self, vector: Tensor) -> Tensor:
        vector = self._problem.ranks.agree(vector)
        return self._pulled(lambda i, j, r: j.multiply(vector)) + self._decay * vector

    def _conjugate_gradients(self, residual: Tensor) -> Tensor:
        sample, solution = self._sample, torch.zeros_like(residual)
        direction, previous = solution, residual.new_ones(())
        for _ in range(self._iterations):
            scaled = residual / sample.diagonal
            scaled = scaled - sample(sample.jacobian.multiply(scaled))
            inner = residual.dot(scaled)
            direction, previous = scaled + (inner / previous).nan_to_num(0) * direction, inner
            product = self._multiply(direction) + self._shift * direction
            length = torch.where(inner == 0, 0.0, inner / direction.dot(product))
            solution, residual = solution + length * direction, residual - length * product
        return solution
