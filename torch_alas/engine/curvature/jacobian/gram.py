"""Solving with JᵀJ + E through a Gram matrix, where E = D + sI is diagonal. All in float64."""

from collections.abc import Callable, Iterator, Sequence
from typing import Protocol

import torch
from torch import Tensor

from torch_alas.core.devices import widen, work_size
from torch_alas.engine.curvature.hessian.dense import cholesky_solver
from torch_alas.engine.curvature.jacobian.factored import (
    DENSE_ELEMENTS,
    Jacobian,
    Piece,
    written_out,
)
from torch_alas.engine.curvature.jacobian.least_squares import LeastSquares

_BLOCK = 192  # Rows of a Gram matrix at once: enough for BLAS, and few wasted entries.


class Matrix(Protocol):
    """A matrix that is known by its products."""

    def multiply(self, vector: Tensor, /) -> Tensor: ...

    def transposed(self, vector: Tensor, /) -> Tensor: ...


class RowInverse:
    """The inverse through JJᵀ, by Woodbury's identity: (JᵀJ + E)⁻¹Jᵀ = E⁻¹Jᵀ(JE⁻¹Jᵀ + I)⁻¹."""

    def __init__(
        self, problem: LeastSquares, jacobian: Matrix, gram_of: Callable[[Sequence[Tensor]], Tensor]
    ) -> None:
        """``gram_of`` gives the lower triangle of JJᵀ, over the columns of some parameters."""
        self._jacobian = jacobian
        self._decay = problem.decay
        pairs = list(zip(problem.parameters.tensors, problem.decays, strict=True))
        self._grams = {
            decay: gram_of([p for p, its in pairs if its == decay])
            for decay in dict.fromkeys(problem.decays)
        }
        self.trace = torch.stack([gram.diagonal().sum() for gram in self._grams.values()]).sum()

    def shift(self, shift: float) -> None:
        first, *others = (gram / (decay + shift) for decay, gram in self._grams.items())
        matrix = sum(others, first)
        matrix.diagonal().add_(1)
        self._solve = cholesky_solver(matrix)
        self._diagonal = self._decay + shift

    def solve(self, vector: Tensor | None, residuals: Tensor | None = None) -> Tensor:
        """Give (JᵀJ + E)⁻¹(``vector`` + Jᵀ``residuals``), where None stands for zeros."""
        if vector is None:
            assert residuals is not None
            return self._jacobian.transposed(self._solve(residuals)) / self._diagonal
        free = vector / self._diagonal
        moved = self._jacobian.multiply(free)
        return free - self.solve(None, moved if residuals is None else moved - residuals)

    def leverages(self, signs: Tensor) -> Tensor:
        """Estimate the diagonal of J(JᵀJ + E)⁻¹Jᵀ, from its products with ``signs``.

        Its sum is the effective dimension.
        """
        return 1 - (signs * self._solve(signs)).mean(1)


class ColumnInverse:
    """The inverse through JᵀJ's lower triangle. J itself is needed only for residuals."""

    def __init__(self, problem: LeastSquares, lower: Tensor, matrix: Matrix | None = None) -> None:
        self.trace = lower.diagonal().sum()
        self._matrix = matrix
        self._lower = lower.tril()
        self._lower.diagonal().add_(problem.decay)

    def shift(self, shift: float) -> None:
        matrix = self._lower.clone()
        matrix.diagonal().add_(shift)
        self._solve = cholesky_solver(matrix)

    def solve(self, vector: Tensor | None, residuals: Tensor | None = None) -> Tensor:
        if residuals is not None:
            assert self._matrix is not None
            pulled = self._matrix.transposed(residuals)
            vector = pulled if vector is None else vector + pulled
        assert vector is not None
        return self._solve(vector)

    def leverages(self, signs: Tensor) -> Tensor:
        assert self._matrix is not None
        return (signs * self._matrix.multiply(self.solve(None, signs))).mean(1)

    def curvature(self, step: Tensor) -> Tensor:
        """Give ``step``ᵀ(JᵀJ + D)``step``."""
        return step.dot(2 * (self._lower @ step) - self._lower.diagonal() * step)


def add_lower_gram(total: Tensor, matrix: Tensor) -> Tensor:
    """Add ``matrix`` ``matrix``ᵀ to the lower triangle of ``total``."""
    for rows, columns in _lower_blocks(total):
        total[rows, columns].addmm_(matrix[rows], matrix[columns].T)
    return total


def _lower_blocks(gram: Tensor) -> Iterator[tuple[slice, slice]]:
    block = work_size(_BLOCK, gram.device)
    for start in range(0, len(gram), block):
        yield slice(start, start + block), slice(start + block)


def row_gram(jacobian: Jacobian, parameters: Sequence[Tensor]) -> Tensor:
    """Give the lower triangle of JJᵀ, over the columns of ``parameters``."""
    total = widen(jacobian.parameters.zeros(jacobian.rows, jacobian.rows))
    layers: dict[tuple[int, ...], tuple[Tensor, list[Tensor | None]]] = {}
    scales = _scales(jacobian)
    for parameter in parameters:
        lists = [block.pieces.get(parameter) for block in jacobian.blocks]
        found = [piece for pieces in lists for piece in pieces or ()]
        is_single = all(len(pieces or ()) < 2 for pieces in lists) and parameter not in scales
        is_single = is_single and not any(piece.chain for piece in found)
        shapes = {(*piece.left.shape[1:], piece.right is None) for piece in found}
        if found and is_single and len(shapes) == 1 and found[0].left.shape[1] == 1:
            pieces = [each[0] if each else None for each in lists]
            key = tuple(id(piece and piece.left) for piece in pieces)  # A bias shares its weight's.
            if key not in layers:
                layers[key] = _stacked(jacobian, pieces, 0), []
            layers[key][1].append(None if found[0].right is None else _stacked(jacobian, pieces, 1))
        elif found:
            for columns in _dense_columns(jacobian, parameter, scales.get(parameter)):
                add_lower_gram(total, columns)
    for left, rights in layers.values():  # (a ⊗ b) · (c ⊗ d) = (a · c)(b · d)
        if len(rights) == 1 and rights[0] is None:
            add_lower_gram(total, left)
            continue
        ones = left.new_ones(jacobian.rows, 1)
        right = torch.cat([ones if each is None else each for each in rights], 1)
        for rows, others in _lower_blocks(total):
            total[rows, others].addcmul_(left[rows] @ left[others].T, right[rows] @ right[others].T)
    return total


def _scales(jacobian: Jacobian) -> dict[Tensor, Tensor]:
    """Give the scale of each parameter for which it is not 1."""
    if jacobian.scale is None:
        return {}
    parts = jacobian.scale.split(jacobian.parameters.sizes)
    flags = torch.stack([(part - 1).abs().sum() for part in parts]).tolist()
    return {p: part for p, part, flag in zip(jacobian.sizes, parts, flags, strict=True) if flag}


def _stacked(jacobian: Jacobian, pieces: Sequence[Piece | None], side: int) -> Tensor:
    """Stack one side's factors, from a piece for each block."""
    factors = [piece and (piece.left, piece.right)[side] for piece in pieces]
    like = next(factor for factor in factors if factor is not None)
    rows = [
        like.new_zeros(block.rows, like.shape[2]) if factor is None else factor[:, 0]
        for block, factor in zip(jacobian.blocks, factors, strict=True)
    ]
    return rows[0] if len(rows) == 1 else torch.cat(rows)


def _dense_columns(jacobian: Jacobian, parameter: Tensor, scale: Tensor | None) -> Iterator[Tensor]:
    size = jacobian.sizes[parameter]
    like = widen(jacobian.parameters.zeros(0))
    units = len(parameter) if parameter.dim() == 2 else 1
    width = size // units
    step = max(1, DENSE_ELEMENTS // (jacobian.rows * width))
    for start in range(0, units, step):
        columns = slice(start * width, min(start + step, units) * width)
        parts = [
            like.new_zeros(rows, columns.stop - columns.start)
            if parameter not in pieces
            else written_out(pieces[parameter])[:, columns]
            if pieces[parameter][0].right is None or pieces[parameter][0].chain
            else written_out(pieces[parameter], units=slice(start, start + step))
            for rows, pieces in jacobian.blocks
        ]
        yield torch.cat(parts) if scale is None else torch.cat(parts) * scale[columns]
