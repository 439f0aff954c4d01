"""A linear model's features, and the two products with them.

Weights are in float64, with a row for each output and any bias as their last column. Logits and
their adjoints have a column for each sample, which vectorises better with few classes.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_alas.core.devices import narrow, widen
from torch_alas.core.rows import Table, as_matrix, is_sparse, moments, take
from torch_alas.engine.curvature.products import times_transpose
from torch_alas.supervised.heads.whitening import Columns

Loss = Callable[[Tensor], Tensor]  # It takes the logits, and keeps their graph.
# A column's offset magnifies the products' rounding. Past this many standard deviations, that
# spoils the steps on collinear features, and a centred copy is worth its memory.
_FAR = 10
_PIECE = 4096  # Rows that are compared at once, so that no further copy is made.


class Design(NamedTuple):
    """A linear model's design matrix.

    ``matrix`` is the ``features`` as a tensor, less any ``centre``. ``has_bias`` says that one is
    trained. It then takes up the centre, in float64. A sparse ``transposed`` is sorted once, or
    each product with it would sort it again.
    """

    features: Table
    matrix: Tensor
    transposed: Tensor
    has_bias: bool
    columns: Columns
    centre: Tensor | None = None

    @staticmethod
    def of(features: Table, has_bias: bool, columns: Columns | None = None) -> "Design":
        """The ``columns`` are the features' own, unless these are a sample."""
        columns = columns or Columns.of(*moments(features), has_bias)
        centre = None
        is_far = (columns.mean.abs() > _FAR * columns.variance.sqrt()).any()
        if is_far and not is_sparse(features):
            centre = widen(narrow(columns.mean, take(features, slice(0))))
        empty = Design(columns.mean, columns.mean, columns.mean, has_bias, columns, centre)
        return empty.on(features)

    def on(self, features: Table) -> "Design":
        """Give the design for other rows of the same columns."""
        if is_sparse(features) and self.centre is None:
            matrix = as_matrix(features)
            return self._replace(features=features, matrix=matrix, transposed=matrix.t().coalesce())
        matrix = take(features, slice(None))
        matrix = matrix if self.centre is None else matrix - narrow(self.centre, matrix)
        return self._replace(features=features, matrix=matrix, transposed=matrix.T)

    def is_current(self, rows: Tensor | None = None) -> bool:
        """Say whether any centred copy still matches the features, in ``rows`` or else in all."""
        if self.centre is None or is_sparse(self.features):
            return True
        centre = narrow(self.centre, self.matrix)
        every = slice(None) if rows is None else rows
        pairs = zip(
            take(self.features, every).split(_PIECE), self.matrix[every].split(_PIECE), strict=True
        )
        return all(torch.equal(raw - centre, kept) for raw, kept in pairs)

    def split(self, weights: Tensor) -> Sequence[Tensor]:
        """Give the weight and any bias that go with ``matrix``."""
        if self.centre is not None:
            weight = weights[:, :-1]
            bias = weights[:, -1]
            weights = torch.column_stack([weight, bias + weight @ self.centre])
        weights = narrow(weights, self.matrix)
        return (weights[:, :-1], weights[:, -1:]) if self.has_bias else (weights,)

    def join(self, parts: Sequence[Tensor]) -> Tensor:
        """Give the gradient by the weights, from those by the parts of `split`."""
        gradient = widen(torch.cat(list(parts), 1))
        if self.centre is not None:
            gradient[:, :-1] += gradient[:, -1:] * self.centre
        return gradient

    def by_column(self, values: Sequence[float]) -> Tensor:
        """Spread one number for the weight, and one for any bias, over each of their columns."""
        pairs = zip(values, (self.matrix.shape[1], 1), strict=False)
        return torch.cat([self.columns.mean.new_full((width,), value) for value, width in pairs])

    def zeros(self, outputs: int) -> Tensor:
        """Give the logits at zero weights."""
        matrix = self.matrix
        return torch.zeros(outputs, len(matrix), dtype=matrix.dtype, device=matrix.device)

    def logits(self, weights: Tensor) -> Tensor:
        weight, *bias = self.split(weights)
        product = times_transpose(weight, self.matrix)
        return product.add_(bias[0]) if bias else product

    def pulled(self, adjoint: Tensor) -> Tensor:
        """Give the gradient by the weights, from that by the logits."""
        # A confident row's adjoints underflow, and subnormal numbers slow a CPU's products.
        adjoint = torch.nn.functional.hardshrink(adjoint, torch.finfo(adjoint.dtype).tiny ** 0.7)
        parts = [times_transpose(adjoint, self.transposed)]
        return self.join(parts + [adjoint.sum(1, keepdim=True)] * self.has_bias)

    def pulled_apart(self, adjoint: Tensor) -> Tensor:
        """Do as `pulled` does for two logits, whose adjoints are ``adjoint`` and its negative."""
        first = self.pulled(adjoint)
        return torch.cat([first, -first])
