"""`fit`'s data as checked tables, in the model's dtype and on its device."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_alas.core.arrays import as_tensor, labels_of, require_precision, shape_of
from torch_alas.core.limits import (
    MAX_ENTRIES,
    MAX_ROWS,
    require_count,
    require_memory,
    require_rows,
)
from torch_alas.core.mapped import Spool, is_mapped
from torch_alas.core.rows import (
    RowSource,
    SparseRows,
    Table,
    chunks,
    extremes,
    is_inexact,
    sample_of,
    source_of,
)
from torch_alas.supervised.data.inputs import Inputs


def read_inputs(X: Any, rows: int, like: Tensor) -> Inputs:
    """``rows`` is y's count. Whole numbers stay integers, as they may be indices."""
    if isinstance(X, Inputs):  # A dataset gives these.
        names = ["The data's x"] * len(X.tables)
        inputs = X._replace(tables=tuple(map(read_table, names, X.tables, [like] * len(names))))
    elif isinstance(X, Mapping):
        names = [f"X[{key!r}]" for key in X]
        inputs = Inputs(tuple(map(read_table, names, X.values(), [like] * len(X))), dict, tuple(X))
    elif _is_several("X", X, rows):
        names = [f"X[{index}]" for index in range(len(X))]
        container = list if isinstance(X, list) else tuple
        inputs = Inputs(tuple(map(read_table, names, X, [like] * len(X))), container)
    else:
        names = ["X"]
        inputs = Inputs((read_table("X", X, like),))
    for name, table in zip(names, inputs.tables, strict=True):
        if table.shape[0] != rows:
            raise ValueError(
                f"{name} has {table.shape[0]} rows but y has {rows}. Give one target for each row."
            )
    if rows == 0 or not inputs.tables:
        raise ValueError("X and y are empty. Give at least one row.")
    return inputs


def read_targets(y: Any, X: Any, like: Tensor) -> Inputs:
    """Give y's one table, or its several. X's rows decide if a sequence of arrays is several."""
    if isinstance(y, Mapping):
        y = Inputs(tuple(y.values()), dict, tuple(y))
    elif isinstance(y, tuple | list) and not isinstance(y, Inputs) and y:
        rows = _rows_of(X, shape_of(y[0]))
        if _is_several("y", y, rows):
            y = Inputs(tuple(y), type(y))
    if not isinstance(y, Inputs) or y.container is None:
        return Inputs((read_dense("y", y.tables[0] if isinstance(y, Inputs) else y, like),))
    names = [f"y[{key!r}]" for key in y.names or range(len(y.tables))]
    tables = [read_dense(name, table, like) for name, table in zip(names, y.tables, strict=True)]
    lengths = set(map(len, tables))
    if len(lengths) != 1:
        raise ValueError(f"y's parts have {sorted(lengths)} rows. Give each one for each row of X.")
    return y._replace(tables=tuple(tables))


def _rows_of(X: Any, guess: tuple[int, ...]) -> int:
    """X may itself be several tables, whose length the ``guess`` begins with."""
    if isinstance(X, Mapping) and X:
        X = next(iter(X.values()))
    elif guess and _is_several("X", X, guess[0]):
        return guess[0]
    return (*shape_of(X), 0)[0]


def read_dense(name: str, data: Any, like: Tensor) -> Tensor:
    """A memory map's rows stay on disk, if the device is the host."""
    table = read_table(name, data, like)
    if isinstance(table, RowSource):
        if like.is_cpu and isinstance(data, Tensor) and data.dtype == table.dtype:
            return as_tensor(name, data)
        spool = Spool()
        for chunk in chunks(table):
            spool.add(chunk)
        return spool.table().to(like.device)
    return table.take(slice(None)) if isinstance(table, SparseRows) else table


def read_weights(weights: Any, rows: int, like: Tensor) -> Tensor:
    tensor = read_dense("sample_weight", weights, like).to(like.real.dtype)
    if tensor.shape not in ((rows,), (rows, 1)):
        raise ValueError(
            f"sample_weight has shape {tuple(tensor.shape)}. Give one number for each of the "
            f"{rows} rows."
        )
    if (tensor < 0).any():
        raise ValueError(f"sample_weight is negative in {row_of(tensor < 0)}. Use 0 or more.")
    if not tensor.any():
        raise ValueError("sample_weight is 0 in every row. Give some row a weight above 0.")
    return tensor.reshape(rows)


def row_of(is_bad: Tensor) -> str:
    return f"row {is_bad.nonzero()[0, 0].item()}, counting from 0"


def _is_several(name: str, X: Any, rows: int) -> bool:
    """A sequence of arrays is several tables, unless it is simply the rows of one."""
    if not isinstance(X, tuple | list) or not all(getattr(each, "shape", ()) for each in X):
        return False
    if len(X) == rows:
        is_square = isinstance(X, tuple) and all(each.shape[0] == rows for each in X)
        if is_square and rows > 1 and all(len(each.shape) == 1 for each in X):
            raise ValueError(
                f"{name} is a tuple of {rows} vectors, and there are {rows} rows. If those are the "
                f"rows, pass numpy.stack({name}). If they are several tables, pass tuple(x[:, "
                f"None] for x in {name})."
            )
        return is_square and any(len(each.shape) > 1 for each in X)
    return any(each.shape[0] == rows for each in X) and (isinstance(X, tuple) or len(X) < rows)


def require_size(name: str, data: Any, like: Tensor) -> None:
    """Refuse a table that is past a limit, by its shape alone."""
    shape = shape_of(data)
    require_rows(name, shape[0] if shape else 0)
    if _is_sparse(data) and len(shape) == 2:
        require_count(name, shape[1], "columns", MAX_ROWS, "Hash the features into fewer.")
    elif isinstance(data, RowSource) or is_mapped(data):
        require_count(name, math.prod(shape), "entries", MAX_ENTRIES, "Pass a part of it.")
    else:
        way_out = "Pass it as a memory map or a Dataset, which are read a part at a time."
        require_memory(name, math.prod(shape) * like.element_size(), like.device, way_out)


def _is_sparse(data: Any) -> bool:
    return hasattr(data, "tocsr") or (isinstance(data, Tensor) and data.layout != torch.strided)


def read_table(name: str, data: Any, like: Tensor) -> Table:
    if _is_sparse(data):
        return _sparse(name, data, like)
    if isinstance(data, RowSource) or (is_mapped(data) and len(data)):
        return _scanned(name, data if isinstance(data, RowSource) else source_of(data), like)
    tensor = as_tensor(name, data)
    if tensor.dim() == 0:
        raise ValueError(f"{name} is a single value. Give it one row for each sample.")
    if not isinstance(data, Tensor):  # An array's layout would change how the products round.
        tensor = tensor.contiguous()
    if not is_inexact(tensor):
        return (tensor if tensor.dtype == torch.bool else tensor.long()).to(like.device)
    labels = labels_of(data)
    if tensor.dtype != like.dtype:
        require_precision(name, sample_of(tensor), like.real.dtype, labels)
    tensor = _in_precision(tensor, like)
    _require_finite(name, tensor, labels)
    return tensor


def _scanned(name: str, source: RowSource, like: Tensor) -> RowSource:
    """Check a table in one pass, and set it to give its rows as one in memory would have them."""
    whole = source.dtype if source.dtype == torch.bool else torch.long
    dtype = _precision(source.dtype, like) if is_inexact(source) else whole
    if is_inexact(source) and source.dtype != dtype:
        require_precision(name, sample_of(source), like.real.dtype)
    scan = Scan(name)
    for chunk in chunks(replace(source, dtype=dtype)):
        scan.add(chunk)
    return replace(source, dtype=dtype, device=like.device, extremes=scan.extremes)


class Scan:
    """A check of a table's rows as they pass, which also finds its `RowSource.extremes`."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._rows = 0
        self._ends = list[tuple[int, int]]()

    def add(self, chunk: Tensor) -> None:
        if is_inexact(chunk):
            _require_finite(self._name, chunk, None, self._rows)
        else:
            ends = zip(extremes(chunk), (torch.min, torch.max), strict=False)
            found = self._ends + [(int(end(chunk[row])), self._rows + row) for row, end in ends]
            self._ends = found and [min(found), max(found)]
        self._rows += len(chunk)

    @property
    def extremes(self) -> tuple[int, ...]:
        return tuple(row for _, row in self._ends)


def _require_finite(name: str, tensor: Tensor, labels: Any, start: int = 0) -> None:
    if not tensor.sum().isfinite() and len(bad := (~tensor.isfinite()).nonzero()):
        row, *rest = bad[0].tolist()
        column = rest[0] if rest else None
        _refuse_gap(name, start + row, labels[column] if labels else column, tensor)


def _precision(dtype: torch.dtype, like: Tensor) -> torch.dtype:
    return torch.promote_types(like.dtype, torch.cfloat) if dtype.is_complex else like.real.dtype


def _in_precision(tensor: Tensor, like: Tensor) -> Tensor:
    return tensor.to(_precision(tensor.dtype, like)).to(like.device)


def _refuse_gap(name: str, row: int, column: object, tensor: Tensor) -> None:
    where = "" if column is None else f", in column {column!r}"
    raise ValueError(
        f"{name} has a NaN, an infinity or a masked value in row {row}, counting from 0{where}, "
        f"as {tensor.dtype}. Remove such rows, fill in what is missing, or rescale."
    )


def _sparse(name: str, data: Any, like: Tensor) -> Table:
    if len(data.shape) != 2 or (isinstance(data, Tensor) and data.dense_dim()):
        return read_table(
            name, data.to_dense() if isinstance(data, Tensor) else data.toarray(), like
        )
    if isinstance(data, Tensor):
        entries = as_tensor(name, data).to_sparse_coo().coalesce()
        rows, columns = entries.indices()
        values = entries.values()
    else:
        entries = data.tocsr().tocoo()
        arrays = entries.row, entries.col, entries.data
        rows, columns, values = (as_tensor(name, each) for each in arrays)
    rows = rows.to(like.device).long()
    columns = columns.to(like.device).long()
    values = _in_precision(values, like)
    bad = (~values.isfinite()).nonzero()
    if len(bad):
        _refuse_gap(name, int(rows[bad[0]]), int(columns[bad[0]]), values)
    return SparseRows.of(rows, columns, values, tuple(data.shape))
