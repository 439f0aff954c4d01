"""A Jacobian held as outer products, which is far smaller than its entries.

Vectors go in and come out in float64. Products are in the factors' own precision.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_alas.core.devices import narrow, widen, work_size
from torch_alas.core.parameters import FlatParameters
from torch_alas.engine.curvature.jacobian.chain import Chain

DENSE_ELEMENTS = 2**22  # The most entries that are written out at once.
_FEWEST_ROWS = 192  # With fewer rows written out at once, their Gram matrix is slow to add.


class Piece(NamedTuple):
    """One use of a parameter. Row i is Σₖ left[i, k] ⊗ right[i, k], or else left[i, 0].

    With a ``chain``, which all the parameter's pieces share, that is by a weight computed from it.
    """

    left: Tensor
    right: Tensor | None
    chain: Chain | None = None


class LayerFactors(NamedTuple):
    """Some rows of a Jacobian. Each parameter's columns are the sum of any pieces that it has."""

    rows: int
    pieces: dict[Tensor, list[Piece]]


def written_out(
    pieces: Sequence[Piece], rows: slice = slice(None), units: slice = slice(None)
) -> Tensor:
    """Give the entries in some ``rows``, for some ``units``, which are the parameter's own rows."""
    lefts = [piece.left[rows, :, units] for piece in pieces]
    rights = [piece.right[rows] for piece in pieces if piece.right is not None]
    if not rights:
        return pieces[0].left[rows, 0]
    if len(lefts) == lefts[0].shape[1] == 1:
        return chained((lefts[0].mT * rights[0]).flatten(1), pieces)
    return chained(torch.bmm(torch.cat(lefts, 1).mT, torch.cat(rights, 1)).flatten(1), pieces)


def chained(rows: Tensor, pieces: Sequence[Piece]) -> Tensor:
    """Turn ``rows`` of the pieces' outer products into those of the parameter's columns."""
    return rows if pieces[0].chain is None else pieces[0].chain.pull(rows)


class Jacobian:
    """J times the diagonal ``scale``, if there is one."""

    def __init__(
        self,
        blocks: Sequence[LayerFactors],
        parameters: FlatParameters,
        scale: Tensor | None = None,
    ) -> None:
        self.blocks = blocks
        self.parameters = parameters
        self.scale = scale
        self.rows = sum(block.rows for block in blocks)
        self.sizes = dict(zip(parameters.tensors, parameters.sizes, strict=True))
        self._like = widen(parameters.zeros(0))

    @staticmethod
    def of_matrix(matrix: Tensor, parameters: FlatParameters) -> "Jacobian":
        pairs = zip(parameters.tensors, matrix[:, None].split(parameters.sizes, -1), strict=True)
        return Jacobian(
            [LayerFactors(len(matrix), {p: [Piece(c, None)] for p, c in pairs})], parameters
        )

    def converted(self, convert: Callable[[Tensor], Tensor], scale: Tensor | None) -> "Jacobian":
        """A factor that several pieces share stays shared."""
        once: Callable[[Any], Any] = cache(lambda each: None if each is None else convert(each))
        blocks = [
            LayerFactors(
                rows,
                {
                    p: [Piece(once(a), once(b), chain) for a, b, chain in each]
                    for p, each in pieces.items()
                },
            )
            for rows, pieces in self.blocks
        ]
        return Jacobian(blocks, self.parameters, scale)

    def factors(self) -> set[Tensor]:
        lists = (pieces for block in self.blocks for pieces in block.pieces.values())
        return {
            each for pieces in lists for piece in pieces for each in piece[:2] if each is not None
        }

    def scaled(self, columns: Tensor) -> Tensor:
        return columns if self.scale is None else columns * self.scale

    def multiply(self, vector: Tensor) -> Tensor:
        parts = dict(
            zip(
                self.sizes, self.scaled(vector).split_with_sizes(self.parameters.sizes), strict=True
            )
        )
        products = []
        for block in self.blocks:
            total = self._like.new_zeros(block.rows)
            for parameter, pieces in block.pieces.items():
                total = total + widen(_times(pieces, narrow(parts[parameter], pieces[0].left)))
            products.append(total)
        return torch.cat([self._like, *products])

    def transposed(self, vector: Tensor) -> Tensor:
        """Give Jᵀ ``vector``."""
        sums: dict[Tensor, Tensor] = {}
        parts = vector.split([block.rows for block in self.blocks])
        for block, part in zip(self.blocks, parts, strict=True):
            for parameter, pieces in block.pieces.items():
                part = narrow(part, pieces[0].left)
                first, *others = (_transposed(piece, part) for piece in pieces)
                new = chained(sum(others, first), pieces).view(-1)
                sums[parameter] = sums[parameter] + new if parameter in sums else new
        pairs = self.sizes.items()
        columns = [widen(sums[p]) if p in sums else self._like.new_zeros(n) for p, n in pairs]
        return self.scaled(torch.cat(columns))

    def dense_rows(self) -> Iterator[Tensor]:
        """Give J's rows, a few at a time."""
        elements = work_size(DENSE_ELEMENTS, self.parameters.device)
        at_once = max(_FEWEST_ROWS, elements // self.parameters.size)
        for block in self.blocks:
            for start in range(0, block.rows, at_once):
                rows = slice(start, min(start + at_once, block.rows))
                columns = [
                    written_out(block.pieces[p], rows)
                    if p in block.pieces
                    else self._like.new_zeros(rows.stop - start, size)
                    for p, size in self.sizes.items()
                ]
                yield self.scaled(torch.cat(columns, 1))


def _times(pieces: Sequence[Piece], entries: Tensor) -> Tensor:
    total = None
    chain = pieces[0].chain
    entries = chain.push(entries) if chain else entries
    for left, right, _ in pieces:
        if right is None:
            return left[:, 0] @ entries
        matrix = entries.reshape(left.shape[2], -1)
        if left.shape[2] < right.shape[2]:  # The narrower side leaves less to add up.
            left, right, matrix = right, left, matrix.T
        moved = (left.flatten(0, 1) @ matrix).view(right.shape)
        if right.shape[1] > 1:
            moved = (moved * right).sum(1, keepdim=True)
            total = moved if total is None else total + moved
        else:
            total = moved.mul_(right) if total is None else total.addcmul_(moved, right)
    assert total is not None
    return total[:, 0].sum(1)


def _transposed(piece: Piece, weights: Tensor) -> Tensor:
    left, right, _ = piece
    if right is None:
        return weights @ left[:, 0]
    if left.shape[2] < right.shape[2]:
        left = left * weights[:, None, None]
    else:
        right = right * weights[:, None, None]
    return (left.flatten(0, 1).T @ right.flatten(0, 1)).view(-1)
