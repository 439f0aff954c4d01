"""Tables of data: dense, sparse, or not in memory at all.

The functions here take any `Table`, so that no other module depends on how one is stored.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_alas.core.devices import widen, work_size
from torch_alas.core.internals import tree_map
from torch_alas.core.mapped import read_rows

Rows = Tensor | slice
_AT_ONCE = 2**20  # Numbers that a pass reads at once.
# A sample has so many numbers, or else so many rows, which show each column's range.
_SAMPLED = 2**12
_FEWEST_SAMPLED = 64
_CACHED = 2**18  # Numbers that stay in a CPU's cache.
_MIXER = 0x9E3779B97F4A7C1  # Any odd number serves to join the hashes of a row's parts.


class SparseRows(NamedTuple):
    """A sparse matrix by rows: those of row i are ``starts[i]`` up to ``starts[i + 1]``."""

    starts: Tensor
    columns: Tensor
    values: Tensor
    shape: tuple[int, int]

    @staticmethod
    def of(rows: Tensor, columns: Tensor, values: Tensor, shape: Sequence[int]) -> "SparseRows":
        """Build the table from entries that are sorted by their row."""
        marks = torch.arange(shape[0] + 1, device=rows.device)
        starts = torch.searchsorted(rows.contiguous(), marks)
        return SparseRows(starts, columns, values, (shape[0], shape[1]))

    @property
    def dtype(self) -> torch.dtype:
        return self.values.dtype

    @property
    def device(self) -> torch.device:
        return self.values.device

    def subset(self, rows: Rows) -> "SparseRows":
        device = self.values.device
        if isinstance(rows, slice):
            rows = torch.arange(*rows.indices(self.shape[0]), device=device)
        firsts = self.starts[rows]
        counts = self.starts[rows + 1] - firsts
        owners = torch.repeat_interleave(counts)
        shape = len(rows), self.shape[1]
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


@dataclass(frozen=True, eq=False)
class RowSource:
    """A table that is read as its rows are needed, from a memory map.

    Attributes:
        read: Gives any rows, on the host. They may be a view, which must not be written.
        dtype, device: Those that the rows are then given.
        extremes: Of whole numbers, the rows with the least and the greatest.
    """

    read: Callable[[Rows], Tensor]
    shape: tuple[int, ...]
    dtype: torch.dtype
    device: torch.device
    extremes: tuple[int, ...] = ()

    def view(self, rows: Rows) -> Tensor:
        return self.read(rows).to(self.dtype).to(self.device)

    def take(self, rows: Rows) -> Tensor:
        return self.read(rows).to(self.dtype, copy=isinstance(rows, slice)).to(self.device)

    def subset(self, rows: Rows) -> "RowSource":
        kept = torch.arange(self.shape[0], device="cpu")[rows] if isinstance(rows, slice) else rows
        kept = kept.cpu()

        def read(some: Rows) -> Tensor:
            return self.read(kept[some if isinstance(some, slice) else some.cpu()])

        return replace(self, read=read, shape=(len(kept), *self.shape[1:]), extremes=())

    def recast(self, dtype: torch.dtype, as_column: bool) -> "RowSource":
        if not as_column:
            return replace(self, dtype=dtype)
        shape = (*self.shape, 1)
        return replace(self, read=lambda rows: self.read(rows)[:, None], shape=shape, dtype=dtype)


Table = Tensor | SparseRows | RowSource


def take(data: Table, rows: Rows, copy: bool = False) -> Tensor:
    """Give dense rows. Without ``copy``, those of a tensor may be a view."""
    if not isinstance(data, Tensor):
        return data.take(rows)
    if isinstance(rows, slice):
        return data[rows].clone() if copy else data[rows]
    return data.index_select(0, rows)


def subset(data: Table, rows: Rows) -> Table:
    return take(data, rows) if isinstance(data, Tensor) else data.subset(rows)


def viewed(data: Table, span: slice) -> Table:
    """Give a stretch of rows in memory, dense or sparse as they are. It must not be written."""
    return data.view(span) if isinstance(data, RowSource) else subset(data, span)


def held(data: Table) -> Table:
    """Give the whole table in memory, dense or sparse as it is."""
    return data.take(slice(None)) if isinstance(data, RowSource) else data


def is_held(data: Table) -> bool:
    """Say whether all the rows are in memory already."""
    return not isinstance(data, RowSource)


def is_sparse(data: Table) -> bool:
    """Say whether dense rows would take far more memory than the table does."""
    return isinstance(data, SparseRows)


def as_matrix(data: Table) -> Tensor:
    """Give the table as a tensor that can be multiplied, which is sparse if the table is."""
    return data.matrix() if isinstance(data, SparseRows) else take(data, slice(None))


def recast(data: Table, dtype: torch.dtype, as_column: bool) -> Table:
    """Give dense rows in another ``dtype``, and a vector as one column if that is asked."""
    if isinstance(data, Tensor):
        return (data[:, None] if as_column else data).to(dtype)
    return data.recast(dtype, as_column) if isinstance(data, RowSource) else data


def is_inexact(data: Table) -> bool:
    return data.dtype.is_floating_point or data.dtype.is_complex


def extremes(table: Table) -> list[int]:
    """Give the places of the dense rows with the least entry and the greatest."""
    if isinstance(table, RowSource):
        return list(table.extremes)
    if isinstance(table, SparseRows) or not table.numel() or table.is_complex():
        return []
    table = table.view(torch.uint8) if table.dtype == torch.bool else table
    axes = tuple(range(1, table.dim()))  # A reduction with indices is many times slower.
    low, high = (table.amin(axes), table.amax(axes)) if axes else (table, table)
    return [int(low.argmin()), int(high.argmax())]


def moments(features: Table) -> tuple[Tensor, Tensor]:
    """Give the columns' means and variances, from all the rows, as a feature may be rare."""
    rows, width = features.shape
    if isinstance(features, SparseRows):
        origin = widen(features.values.new_zeros(width))
        places = features.columns.cpu()
        values = features.values.cpu().double()  # On a GPU, these sums would not repeat exactly.
        sums = (origin.cpu().index_add(0, places, each) for each in (values, values.square()))
        first, second = (each.to(origin.device) for each in sums)
    else:  # Measured from one row, so that a large offset does not drown the spread.
        top = take(features, slice(1))[0]
        origin = widen(top)
        first = second = torch.zeros_like(origin)
        for chunk in chunks(features, work_size(_CACHED, features.device)):
            moved = chunk - top
            first = first + widen(moved.sum(0))
            second = second + widen(moved.square_().sum(0))
    return origin + first / rows, (second / rows - (first / rows).square()).clamp(min=0)


def joined(parts: Sequence[Any]) -> Any:
    """Give the rows of ``parts`` in turn. Each is a tensor, or the same structure of them."""
    return tree_map(
        lambda *t: torch.cat(t) if len(t) > 1 and torch.is_tensor(t[0]) else t[0], *parts
    )


def spans(size: int, most: int) -> list[slice]:
    """Give even stretches of ``size`` rows, with at most ``most`` in each."""
    count = -(-size // max(1, most))
    return [slice(size * i // count, size * (i + 1) // count) for i in range(count)]


def chunks(data: Table, numbers: int = _AT_ONCE) -> Iterator[Tensor]:
    """Give all the rows in their order, about so many ``numbers`` at once.

    They must not be written.
    """
    for span in spans(data.shape[0], numbers // (torch.Size(data.shape[1:]).numel() or 1)):
        yield data.view(span) if isinstance(data, RowSource) else take(data, span)


def sample_of(data: Table) -> Tensor:
    """Give rows from all through the table, in the dtype that they are stored in."""
    size = data.shape[0]
    width = torch.Size(data.shape[1:]).numel() or 1
    count = min(size, max(_FEWEST_SAMPLED, _SAMPLED // width))
    rows = torch.arange(count, device="cpu") * (size - 1) // max(1, count - 1)
    return data.read(rows) if isinstance(data, RowSource) else take(data, rows.to(data.device))


def source_of(data: Any) -> RowSource:
    """Make a table of an array or a tensor that is mapped from a file."""
    read = partial(read_rows, data.detach() if isinstance(data, Tensor) else data)
    return RowSource(read, tuple(data.shape), read(slice(1)).dtype, torch.device("cpu"))


def joint_hashes(tables: Sequence[Table]) -> Tensor:
    """Give a number for each row. Sums of integers are exact, so equal rows get equal numbers."""
    total = _hashes(tables[0])
    for table in tables[1:]:
        total = total * _MIXER + _hashes(table)
    return total


def _hashes(table: Table) -> Tensor:
    if isinstance(table, SparseRows):
        sums = _mixed(table.values, _odd_numbers(table.shape[1])[table.columns.cpu()]).cumsum(0)
        return nn.functional.pad(sums, (1, 0))[table.starts.cpu()].diff()
    # Small results that were kept between the chunks' arrays would stop their memory's reuse.
    found = torch.empty(table.shape[0], dtype=torch.long, device="cpu")
    start = 0
    for chunk in chunks(table):
        rows = chunk.reshape(len(chunk), chunk.shape[1:].numel())  # Padding may vary the width.
        found[start : start + len(rows)] = _mixed(rows, _odd_numbers(rows.shape[1])).sum(1)
        start += len(rows)
    return found


@lru_cache(maxsize=4)  # A dataset's tables take turns.
def _odd_numbers(count: int) -> Tensor:
    generator = torch.Generator().manual_seed(0)
    return 2 * torch.randint(2**62, (count,), generator=generator, device="cpu") + 1


def _mixed(values: Tensor, factors: Tensor) -> Tensor:
    values = values.real + 2 * values.imag if values.is_complex() else values
    return values.float().cpu().contiguous().view(torch.int32).long().mul_(factors)
