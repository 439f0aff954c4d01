"""A random matrix S that adds many residuals up into a few buckets, and its products SJ and Sr.

Each term has buckets of its own, so that a few boundary rows are not lost among many inside ones.
A term's row i goes to its bucket i mod s with a random sign, so with s rows or fewer it is exact.
So has each rank, so that no two ranks make the same row of SJ.
"""

from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from torch_alas.core.devices import narrow, widen, work_size
from torch_alas.core.noise import stored_signs
from torch_alas.engine.curvature.jacobian.factored import Piece, chained
from torch_alas.engine.curvature.jacobian.least_squares import LeastSquares
from torch_alas.engine.curvature.jacobian.linearisation import Linearised

_AT_ONCE = 2**19  # Entries of a sketch that one batched product makes, so that they stay in cache.
_PROBES = 8  # They give the effective dimension to a few percent.


class _Place(NamedTuple):
    """Where a block goes: its term's ``buckets``, from the one at ``offset`` on, and round."""

    buckets: slice
    offset: int
    signs: Tensor


class Sketch:
    """The matrix S, for which ``counts`` has the buckets of each of the problem's terms.

    Attributes:
        table: For each rank, its buckets of each term. That is their order.
        probes: Columns of random signs, with a row for each bucket.
    """

    def __init__(self, problem: LeastSquares, counts: Sequence[int], seed: int) -> None:
        terms = list(zip(counts, problem.rank_rows, strict=True))
        rank = problem.ranks.rank
        self.table = [
            [-(-count * rows[each] // sum(rows)) for count, rows in terms]
            for each in range(problem.ranks.size)
        ]
        self.size = sum(map(sum, self.table))
        self._counts = self.table[rank]
        self._starts = list(accumulate(self._counts, initial=0))
        self._like = problem.gradient
        self._first = sum(map(sum, self.table[:rank]))
        sizes = problem.rows, self.size * _PROBES
        signs, probes = stored_signs(self._like, sum(sizes), seed).split(sizes)
        self.probes = probes.view(-1, _PROBES)
        self._signs = signs.split(problem.term_rows)
        self._positions = list(problem.first_rows)
        self._places: list[list[_Place]] = []

    def add_jacobian(self, linear: Linearised, total: Tensor) -> None:
        """Add this rank's rows of SJ to ``total``, unscaled. Chunks come in order, and once."""
        jacobian = linear.jacobian
        places = []
        for (term, _), block in zip(linear.layout, jacobian.blocks, strict=True):
            term %= len(self._counts)
            first = self._positions[term]
            self._positions[term] += block.rows
            signs = self._signs[term][first : first + block.rows]
            place = _Place(slice(*self._starts[term : term + 2]), first % self._counts[term], signs)
            places.append(place)
            for parameter, pieces in block.pieces.items():
                start = jacobian.parameters.offsets[parameter]
                _add_pieces(pieces, place, total[place.buckets, start:][:, : parameter.numel()])
        self._places.append(places)

    def times(self, chunks: Sequence[Tensor]) -> Tensor:
        """Give this rank's share of S times a vector, which has a part for each of its chunks."""
        total = self._like.new_zeros(self.size)
        own = total[self._first :]
        for places, chunk in zip(self._places, chunks, strict=True):
            parts = chunk.split([len(place.signs) for place in places])
            for place, part in zip(places, parts, strict=True):
                own[place.buckets] += _folded([part[:, None, None]], place, True).sum((1, 2))
        return total


def _add_pieces(pieces: Sequence[Piece], place: _Place, total: Tensor) -> None:
    """It costs one product with J, whatever the number of buckets."""
    left = _folded([piece.left for piece in pieces], place, True)
    rights = [piece.right for piece in pieces if piece.right is not None]
    if not rights:
        total += widen(left.sum(1))
        return
    right = _folded(rights, place, False)
    step = max(1, work_size(_AT_ONCE, total.device) // (left.shape[2] * right.shape[2]))
    for start in range(0, len(total), step):
        some = slice(start, start + step)
        total[some] += widen(chained(torch.bmm(left[some].mT, right[some]).flatten(1), pieces))


def _folded(factors: Sequence[Tensor], place: _Place, is_signed: bool) -> Tensor:
    """Give each bucket its rows of all the ``factors``."""
    like = factors[0]
    count = place.buckets.stop - place.buckets.start
    start = place.offset
    stop = place.offset + len(like)
    depths = [factor.shape[1] for factor in factors]
    table = like.new_empty(sum(depths), stop + -stop % count, like.shape[2])
    table[:, :start], table[:, stop:] = 0, 0
    signs = narrow(place.signs, like)[:, None]
    for factor, first in zip(factors, accumulate(depths, initial=0), strict=False):
        part = table[first : first + factor.shape[1], start:stop]
        if is_signed:
            torch.mul(factor.transpose(0, 1), signs, out=part)
        else:
            part.copy_(factor.transpose(0, 1))
    return table.view(-1, count, like.shape[2]).transpose(0, 1)
