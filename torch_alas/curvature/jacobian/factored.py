"""A Jacobian held as outer products, which is far smaller than its entries. All in float64."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_alas.parameters import FlatParameters, cut, widen

_DENSE_ELEMENTS = 2**22  # The most entries that are written out at once.
_TRIANGLE_BLOCK = 192  # Rows of a Gram matrix at once: enough for BLAS, and few wasted entries.


class Piece(NamedTuple):
    """One parameter's columns. Row i is Σᵤ left[i, u] ⊗ right[i, u], or else left[i, 0]."""

    left: Tensor
    right: Tensor | None

    def dense(self, rows: slice = slice(None), units: slice = slice(None)) -> Tensor:
        left = self.left[rows, :, units]
        if self.right is None:
            return left[:, 0]
        if left.shape[1] == 1:
            return (left.mT * self.right[rows]).flatten(1)
        return torch.bmm(left.mT, self.right[rows]).flatten(1)


class Block(NamedTuple):
    """Some rows. A parameter that they do not depend on has no piece."""

    rows: int
    pieces: dict[Tensor, Piece]


class Jacobian:
    def __init__(self, blocks: Sequence[Block], parameters: FlatParameters) -> None:
        self.blocks, self._parameters = blocks, parameters
        self.rows = sum(block.rows for block in blocks)
        self._sizes = dict(zip(parameters.tensors, parameters.sizes, strict=True))
        self._like = widen(parameters.zeros(0))

    @staticmethod
    def of_matrix(matrix: Tensor, parameters: FlatParameters) -> "Jacobian":
        columns = cut(matrix[:, None], parameters.sizes)
        pieces = {p: Piece(c, None) for p, c in zip(parameters.tensors, columns, strict=True)}
        return Jacobian([Block(len(matrix), pieces)], parameters)

    def multiply(self, vector: Tensor) -> Tensor:
        parts = dict(zip(self._sizes, cut(vector, self._parameters.sizes), strict=True))
        products = []
        for block in self.blocks:
            total = self._like.new_zeros(block.rows)
            for parameter, (left, right) in block.pieces.items():
                part = parts[parameter]
                if right is None:
                    total = total.addmv(left[:, 0], part)
                else:
                    total = total + (left @ part.view(left.shape[2], -1) * right).sum((1, 2))
            products.append(total)
        return torch.cat([self._like, *products])

    def transposed(self, vector: Tensor) -> Tensor:
        """Jᵀ ``vector``."""
        sums: dict[Tensor, Tensor] = {}
        parts = cut(vector, [block.rows for block in self.blocks])
        for block, part in zip(self.blocks, parts, strict=True):
            for parameter, (left, right) in block.pieces.items():
                if right is None:
                    new = part @ left[:, 0]
                else:
                    new = ((left * part[:, None, None]).flatten(0, 1).T @ right.flatten(0, 1)).view(
                        -1
                    )
                sums[parameter] = sums[parameter] + new if parameter in sums else new
        pairs = self._sizes.items()
        return torch.cat([sums[p] if p in sums else self._like.new_zeros(n) for p, n in pairs])

    def dense_rows(self, first: int = 0, stride: int = 1) -> Iterator[Tensor]:
        """Every ``stride``-th row from ``first`` on, a few at a time."""
        at_once = stride * max(_TRIANGLE_BLOCK, _DENSE_ELEMENTS // self._parameters.size)
        for block in self.blocks:
            for start in range(first, block.rows, at_once):
                rows = slice(start, start + at_once, stride)
                count = len(range(block.rows)[rows])
                columns = [
                    block.pieces[p].dense(rows)
                    if p in block.pieces
                    else self._like.new_zeros(count, size)
                    for p, size in self._sizes.items()
                ]
                yield torch.cat(columns, 1)
            first = (first - block.rows) % stride

    def add_column_gram(self, total: Tensor) -> None:
        """Add JᵀJ to the lower triangle of ``total``."""
        for rows in self.dense_rows():
            _add_lower_gram(total, rows.T)

    def row_gram(self, parameters: Sequence[Tensor]) -> Tensor:
        """The lower triangle of JJᵀ, over the columns of ``parameters``."""
        total = self._like.new_zeros(self.rows, self.rows)
        layers: dict[tuple[int, ...], tuple[Tensor, list[Tensor | None]]] = {}
        written_out = []
        for parameter in parameters:
            pieces = [block.pieces.get(parameter) for block in self.blocks]
            found = [piece for piece in pieces if piece is not None]
            if not found:
                continue
            if any(p.left.shape[1:] != (1, found[0].left.shape[2]) for p in found) or any(
                (p.right is None) != (found[0].right is None) for p in found
            ):
                written_out.append(parameter)
                continue
            key = tuple(id(piece and piece.left) for piece in pieces)  # A bias shares its weight's.
            if key not in layers:
                layers[key] = self._joined([piece and piece.left for piece in pieces]), []
            is_plain = found[0].right is None
            layers[key][1].append(
                None if is_plain else self._joined([p and p.right for p in pieces])
            )
        for left, rights in layers.values():  # (a ⊗ b) · (c ⊗ d) = (a · c)(b · d)
            if len(rights) == 1 and rights[0] is None:
                _add_lower_gram(total, left)
                continue
            ones = left.new_ones(self.rows, 1)
            right = torch.cat([ones if each is None else each for each in rights], 1)
            for rows, columns in _lower_blocks(self.rows):
                products = left[rows] @ left[columns].T, right[rows] @ right[columns].T
                total[rows, columns].addcmul_(*products)
        for columns_ in self._dense_columns(written_out):
            _add_lower_gram(total, columns_)
        return total

    def _joined(self, factors: Sequence[Tensor | None]) -> Tensor:
        width = next(factor.shape[2] for factor in factors if factor is not None)
        rows = [
            self._like.new_zeros(block.rows, width) if factor is None else factor[:, 0]
            for block, factor in zip(self.blocks, factors, strict=True)
        ]
        return rows[0] if len(rows) == 1 else torch.cat(rows)

    def _dense_columns(self, parameters: Sequence[Tensor]) -> Iterator[Tensor]:
        for parameter in parameters:
            size, pieces = self._sizes[parameter], [b.pieces.get(parameter) for b in self.blocks]
            units = len(parameter) if parameter.dim() == 2 else 1
            width = size // units
            step = max(1, _DENSE_ELEMENTS // (self.rows * width))
            for start in range(0, units, step):
                columns = slice(start * width, min(start + step, units) * width)
                yield torch.cat(
                    [
                        self._like.new_zeros(block.rows, columns.stop - columns.start)
                        if piece is None
                        else piece.left[:, 0, columns]
                        if piece.right is None
                        else piece.dense(units=slice(start, start + step))
                        for block, piece in zip(self.blocks, pieces, strict=True)
                    ]
                )


def _lower_blocks(size: int) -> Iterator[tuple[slice, slice]]:
    for start in range(0, size, _TRIANGLE_BLOCK):
        yield slice(start, start + _TRIANGLE_BLOCK), slice(start + _TRIANGLE_BLOCK)


def _add_lower_gram(total: Tensor, matrix: Tensor) -> None:
    for rows, columns in _lower_blocks(len(matrix)):
        total[rows, columns].addmm_(matrix[rows], matrix[columns].T)
