"""Data as people have it, made into checked tensors. Neither pandas nor SciPy is imported."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_alas.data.inputs import Inputs
from torch_alas.data.mapped import Spool, is_mapped
from torch_alas.data.rows import RowSource, SparseRows, Table, chunks, source_of


def read_inputs(X: Any, rows: int, like: Tensor) -> Inputs:
    """``rows`` is y's count. Whole numbers stay integers, as they may be indices."""
    if isinstance(X, Inputs):  # A dataset's
        names = ["The data's x"] * len(X.tables)
        inputs = X._replace(tables=tuple(map(read_table, names, X.tables, [like] * len(names))))
    elif isinstance(X, Mapping):
        names = [f"X[{key!r}]" for key in X]
        inputs = Inputs(tuple(map(read_table, names, X.values(), [like] * len(X))), dict, tuple(X))
    elif _is_several(X, rows):
        names = [f"X[{index}]" for index in range(len(X))]
        container = list if isinstance(X, list) else tuple
        inputs = Inputs(tuple(map(read_table, names, X, [like] * len(X))), container)
    else:
        names, inputs = ["X"], Inputs((read_table("X", X, like),))
    for name, table in zip(names, inputs.tables, strict=True):
        if table.shape[0] != rows:
            raise ValueError(
                f"{name} has {table.shape[0]} rows but y has {rows}. Give one target for each row."
            )
    if rows == 0 or not inputs.tables:
        raise ValueError("X and y are empty. Give at least one row.")
    return inputs


def read_dense(name: str, data: Any, like: Tensor) -> Tensor:
    """A memory map's rows stay on disk, if the device is the host."""
    table = read_table(name, data, like)
    if isinstance(table, RowSource):
        if like.is_cpu and isinstance(data, Tensor) and data.dtype == table.dtype:
            return _ordinary(data.detach())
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


def is_inexact(table: Tensor | RowSource) -> bool:
    return table.dtype.is_floating_point or table.dtype.is_complex


def extremes(table: Tensor | RowSource) -> list[int]:
    """The rows with the least entry and the greatest."""
    if isinstance(table, RowSource):
        return list(table.extremes)
    if not table.numel() or table.is_complex():
        return []
    table = table.view(torch.uint8) if table.dtype == torch.bool else table
    return [int(place) // table[0].numel() for place in (table.argmin(), table.argmax())]


def _is_several(X: Any, rows: int) -> bool:
    """A sequence of arrays is several inputs, unless it is simply the rows of one."""
    if not isinstance(X, tuple | list) or not all(getattr(each, "shape", ()) for each in X):
        return False
    if len(X) == rows:
        return isinstance(X, tuple) and all(len(t.shape) > 1 and t.shape[0] == rows for t in X)
    return any(each.shape[0] == rows for each in X) and (isinstance(X, tuple) or len(X) < rows)


def read_table(name: str, data: Any, like: Tensor) -> Table:
    if isinstance(data, RowSource) or (is_mapped(data) and len(data)):
        return _scanned(name, data if isinstance(data, RowSource) else source_of(data), like)
    if hasattr(data, "tocsr") or (isinstance(data, Tensor) and data.layout != torch.strided):
        return _sparse(name, data, like)
    labels = None
    if hasattr(data, "iloc"):
        labels = list(data.columns) if data.ndim == 2 else [data.name]
        data = _from_pandas(name, data, labels)
    tensor = data if isinstance(data, Tensor) else _from_array(name, data)
    if tensor.dim() == 0:
        raise ValueError(f"{name} is a single value. Give it one row for each sample.")
    if not is_inexact(tensor):
        return _ordinary((tensor if tensor.dtype == torch.bool else tensor.long()).to(like.device))
    tensor = _in_precision(tensor, like)
    _require_finite(name, tensor, labels)
    return tensor


def _scanned(name: str, source: RowSource, like: Tensor) -> RowSource:
    """Checked in one pass, and set to give its rows as a table in memory would have them."""
    whole = source.dtype if source.dtype == torch.bool else torch.long
    dtype = _precision(source.dtype, like) if is_inexact(source) else whole
    if source.is_mapped:  # A dataset's rows were checked as they were first read.
        scan = Scan(name)
        for chunk in chunks(replace(source, dtype=dtype)):
            scan.add(chunk)
        source = replace(source, extremes=scan.extremes)
    return replace(source, dtype=dtype, device=like.device)


class Scan:
    """Checks a table's rows as they pass, and finds its `RowSource.extremes`."""

    def __init__(self, name: str) -> None:
        self._name, self._rows, self._ends = name, 0, list[tuple[int, int]]()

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
        _refuse_gap(name, start + row, labels[column or 0] if labels else column, tensor)


def _precision(dtype: torch.dtype, like: Tensor) -> torch.dtype:
    return torch.promote_types(like.dtype, torch.cfloat) if dtype.is_complex else like.real.dtype


def _in_precision(tensor: Tensor, like: Tensor) -> Tensor:
    return _ordinary(tensor.detach().to(_precision(tensor.dtype, like)).to(like.device))


def _ordinary(tensor: Tensor) -> Tensor:
    """Autograd refuses to save a tensor that was made in inference mode."""
    return tensor.clone() if tensor.is_inference() else tensor


def _refuse_gap(name: str, row: int, column: object, tensor: Tensor) -> None:
    where = "" if column is None else f", in column {column!r}"
    raise ValueError(
        f"{name} has a NaN or an infinity in row {row}, counting from 0{where}, as {tensor.dtype}. "
        "Remove such rows, fill in what is missing, or rescale."
    )


def _from_array(name: str, data: Any) -> Tensor:
    import numpy

    try:
        is_masked = numpy.ma.is_masked(data)
        array = data.astype(float).filled(numpy.nan) if is_masked else numpy.asarray(data)
        if array.dtype.kind in "OUS" and array.size:
            array = _numbers(name, array, None)
        if array.dtype.kind == "u" and array.dtype.itemsize > 1:
            array = array.astype("int64")
        # Copied, as torch refuses reversed or read-only arrays.
        return torch.from_numpy(array.astype(array.dtype.newbyteorder("="), order="C"))
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a tensor or a numeric array ({error})") from None


def _numbers(name: str, array: Any, label: object) -> Any:
    """Objects as floats, with NaN for what is missing."""
    import numpy

    numbers = numpy.empty(array.shape)
    for place, value in numpy.ndenumerate(array):
        is_missing = value is None or type(value).__name__ in ("NAType", "NaTType")
        if not is_missing and (isinstance(value, str | bytes) or not hasattr(value, "__float__")):
            column = label if len(place) < 2 else place[1]
            where = "" if column is None else f" of column {column!r}"
            raise TypeError(
                f"{name} has {str(value)!r} in row {place[0] if place else 0}{where}, which is not "
                "a number. Encode text as numbers, with pandas.get_dummies for features or "
                "pandas.factorize for labels, and dates as standardised days."
            )
        numbers[place] = numpy.nan if is_missing else float(value)
    return numbers


def _from_pandas(name: str, data: Any, labels: Sequence[object]) -> Any:
    import numpy

    columns = [data.iloc[:, index] for index in range(len(labels))] if data.ndim == 2 else [data]
    arrays = []
    for label, column in zip(labels, columns, strict=True):
        array = column.to_numpy()
        if column.dtype.kind in "iub" and not column.hasnans:
            array = column.to_numpy("bool" if column.dtype.kind == "b" else "int64")
        elif array.dtype.kind not in "iubfc":
            array = _numbers(name, column.astype(object).to_numpy(), label)
        arrays.append(array)
    return numpy.stack(arrays, 1) if data.ndim == 2 else arrays[0]


def _sparse(name: str, data: Any, like: Tensor) -> Table:
    if len(data.shape) != 2 or (isinstance(data, Tensor) and data.dense_dim()):
        return read_table(
            name, data.to_dense() if isinstance(data, Tensor) else data.toarray(), like
        )
    if isinstance(data, Tensor):
        entries = data.detach().to_sparse_coo().coalesce()
        (rows, columns), values = entries.indices(), entries.values()
    else:
        entries = data.tocsr().tocoo()
        arrays = entries.row, entries.col, entries.data
        rows, columns, values = (_from_array(name, each) for each in arrays)
    rows, columns = rows.to(like.device).long(), columns.to(like.device).long()
    values = _in_precision(values, like)
    if len(bad := (~values.isfinite()).nonzero()):
        _refuse_gap(name, int(rows[bad[0]]), int(columns[bad[0]]), values)
    return SparseRows.of(rows, columns, values, tuple(data.shape))
