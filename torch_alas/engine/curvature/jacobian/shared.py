"""A matrix whose rows are spread over the ranks, and the products with it. All in float64."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from torch_alas.core.devices import work_size
from torch_alas.engine.curvature.jacobian.gram import add_lower_gram
from torch_alas.engine.curvature.jacobian.least_squares import LeastSquares

_PANEL = 2**20  # Numbers that a rank receives at once. So few stay in its cache.


class SharedRows:
    """A matrix whose rows are spread over the ranks.

    This rank's rows are its ``own``, and ``counts`` has each rank's number of them.
    """

    def __init__(self, problem: LeastSquares, own: Tensor, counts: Sequence[int]) -> None:
        self._parameters = problem.parameters
        self._ranks = problem.ranks
        self._own = own
        self._counts = counts
        self._size = sum(counts)
        self._first = sum(counts[: problem.ranks.rank])

    def multiply(self, vectors: Tensor) -> Tensor:
        product = self._own @ vectors
        after = self._size - self._first - len(self._own)
        return self._summed(
            functional.pad(product, (0, 0) * (vectors.dim() - 1) + (self._first, after))
        )

    def transposed(self, vectors: Tensor) -> Tensor:
        return self._summed(self._own.T @ vectors[self._first : self._first + len(self._own)])

    def column_gram(self) -> Tensor:
        """Give the lower triangle of BᵀB."""
        size = self._parameters.size
        return self._summed(add_lower_gram(self._own.new_zeros(size, size), self._own.T))

    def row_gram(self, parameters: Sequence[Tensor]) -> Tensor:
        """Give the lower triangle of BBᵀ, over the columns of ``parameters``.

        That is a sum over the columns, so the ranks trade their rows for a block of columns each.
        """
        own = self._own
        flat = self._parameters
        if len(parameters) < len(flat.tensors):
            columns = dict(zip(flat.tensors, own.split(flat.sizes, 1), strict=True))
            own = torch.cat([columns[each] for each in parameters], 1)
        total = own.new_zeros(self._size, self._size)
        ranks = self._ranks
        if ranks.group is None:
            return add_lower_gram(total, own)
        for panel in own.split(ranks.size * max(1, work_size(_PANEL, own.device) // self._size), 1):
            add_lower_gram(total, ranks.traded(panel, self._counts))
        return ranks.added_up(total)

    def _summed(self, tensor: Tensor) -> Tensor:
        return self._ranks.summed(lambda: [tensor], tensor.shape)[0]
