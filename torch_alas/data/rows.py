"""Tables of data, dense or sparse, from which any rows can be taken."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

Rows = Tensor | slice


class SparseRows(NamedTuple):
    """A sparse matrix by rows: those of row i are ``starts[i]`` up to ``starts[i + 1]``."""

    starts: Tensor
    columns: Tensor
    values: Tensor
    shape: tuple[int, int]

    @staticmethod
    def of(rows: Tensor, columns: Tensor, values: Tensor, shape: Sequence[int]) -> "SparseRows":
        """From entries that are sorted by their row."""
        marks = torch.arange(shape[0] + 1, device=rows.device)
        starts = torch.searchsorted(rows.contiguous(), marks)
        return SparseRows(starts, columns, values, (shape[0], shape[1]))

    def subset(self, rows: Rows) -> "SparseRows":
        device = self.values.device
        if isinstance(rows, slice):
            rows = torch.arange(*rows.indices(self.shape[0]), device=device)
        firsts = self.starts[rows]
        counts = self.starts[rows + 1] - firsts
        owners, shape = torch.repeat_interleave(counts), (len(rows), self.shape[1])
        starts = nn.functional.pad(counts.cumsum(0), (1, 0))
        places = torch.arange(len(owners), device=device) + (firsts - starts[:-1])[owners]
        return SparseRows(starts, self.columns[places], self.values[places], shape)

    def take(self, rows: Rows) -> Tensor:
        starts, columns, values, shape = self.subset(rows)
        places = torch.repeat_interleave(starts.diff()), columns
        return values.new_zeros(shape).index_put_(places, values, accumulate=True)

    def matrix(self) -> Tensor:
        indices = torch.stack([torch.repeat_interleave(self.starts.diff()), self.columns])
        matrix = torch.sparse_coo_tensor(indices, self.values, self.shape, check_invariants=False)
        return matrix.coalesce()


def take(data: Tensor | SparseRows, rows: Rows, copy: bool = False) -> Tensor:
    """Dense rows. Without ``copy``, they may be a view."""
    if isinstance(data, SparseRows):
        return data.take(rows)
    if isinstance(rows, slice):
        return data[rows].clone() if copy else data[rows]
    return data.index_select(0, rows)


def subset(data: Tensor | SparseRows, rows: Rows) -> Tensor | SparseRows:
    return data.subset(rows) if isinstance(data, SparseRows) else take(data, rows)
