"""The dtype and the shape in which the model takes each table, found by watching it try."""

from collections.abc import Iterator, Sequence
from itertools import islice, product
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from torch_alas.core.arrays import require_precision
from torch_alas.core.internals import tree_leaves, version
from torch_alas.core.rows import (
    Rows,
    Table,
    extremes,
    is_inexact,
    recast,
    sample_of,
    take,
)
from torch_alas.engine.closures.trials import is_out_of_memory
from torch_alas.supervised.data.inputs import Inputs
from torch_alas.supervised.data.targets import Refusal

_MAX_FORMS = 64  # Several inputs' forms multiply, and the likeliest come first.
_EMBEDDINGS = functional.embedding, functional.embedding_bag
# The operations that take indices, and the place of that argument.
_INDEXING: dict[Any, int] = {
    **dict.fromkeys((*_EMBEDDINGS, functional.one_hot), 0),
    Tensor.__getitem__: 1,
    **dict.fromkeys((torch.index_select, Tensor.index_select, torch.gather, Tensor.gather), 2),
}

_Form = tuple[torch.dtype, bool]  # A table's dtype, and whether a vector is made a column.


def run_model(model: nn.Module, x: Inputs, rows: Rows, dtype: torch.dtype) -> tuple[Inputs, Any]:
    """Give ``x`` in the first form that the model takes, and the output for ``rows``."""
    options = [list(_forms(table, dtype)) for table in x.tables]
    errors = []
    pending = _combinations(options)
    while pending:
        forms = pending.pop(0)
        sample = _recast(x.take(rows), forms).copied()
        versions = [version(table) for table in sample.tables]
        watch = _IndexWatch(sample.tables)
        try:
            with watch:
                output = sample.feed(model)
        except Exception as error:
            if is_out_of_memory(error):
                raise
            errors.append(error)
            narrowed = _as_indices(options, watch.indices)
            if narrowed != options:
                options = narrowed
                pending = _combinations(narrowed)
        else:
            _require_precision(x, forms)
            is_written = versions != [version(table) for table in sample.tables]
            return _recast(x, forms)._replace(is_written=is_written), output
    raise next((error for error in errors if isinstance(error, Refusal)), errors[0])


def _combinations(options: Sequence[Sequence[_Form]]) -> list[tuple[_Form, ...]]:
    """List the likeliest forms, then those with vectors as columns, with or without indices."""
    columns = [next((form for form in forms if form[1]), forms[0]) for forms in options]
    pairs = zip(options, columns, strict=True)
    measured = [forms[0] if column[0] == torch.long else column for forms, column in pairs]
    likeliest = islice(product(*options), _MAX_FORMS)
    return list(dict.fromkeys([*likeliest, tuple(measured), tuple(columns)]))


def _as_indices(options: Sequence[list[_Form]], places: set[int]) -> list[list[_Form]]:
    """Keep only the integer forms of the tables at ``places``, if they have any."""
    integers = [[form for form in forms if form[0] == torch.long] for forms in options]
    return [integers[i] or forms if i in places else forms for i, forms in enumerate(options)]


def _forms(table: Table, real: torch.dtype) -> Iterator[_Form]:
    """Give the forms that a table may take, the likeliest first.

    A mask stays boolean if the model takes it so. Whole numbers are measurements, unless the model
    takes them only as indices, or they have more digits than ``real`` holds. A vector is one
    feature, unless the model takes it as it is.
    """
    dtypes = [real, torch.long]
    if is_inexact(table):
        dtypes = [table.dtype]
    elif table.dtype == torch.bool:
        dtypes.insert(0, torch.bool)
    elif rows := extremes(table):
        ends = take(table, torch.tensor(rows, device=table.device))
        if max(-int(ends.min()), int(ends.max())) > 2 / torch.finfo(real).eps:
            dtypes.reverse()
    for as_column in (False, True) if len(table.shape) == 1 else (False,):
        yield from ((dtype, as_column) for dtype in dtypes)


def _require_precision(x: Inputs, forms: Sequence[_Form]) -> None:
    """Whole numbers that are taken as measurements must survive their conversion."""
    for table, (dtype, _) in zip(x.tables, forms, strict=True):
        if table.dtype == torch.long != dtype:
            try:
                require_precision("X", sample_of(table), dtype)
            except ValueError as error:
                raise Refusal(error) from None


def _recast(x: Inputs, forms: Sequence[_Form]) -> Inputs:
    pairs = zip(x.tables, forms, strict=True)
    return x._replace(tables=tuple(recast(table, *form) for table, form in pairs))


class _IndexWatch(TorchFunctionMode):
    """A mode that follows the tables to the operations that take indices.

    Attributes:
        indices: The places of the tables behind floats that such an operation was given.
    """

    def __init__(self, tables: Sequence[Any]) -> None:
        super().__init__()
        self.indices: set[int] = set()
        self._sources = {id(table): {place} for place, table in enumerate(tables)}

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        if func in _INDEXING and len(args) > _INDEXING[func]:
            given = tree_leaves(args[_INDEXING[func]])
            self.indices |= self._behind([t for t in given if torch.is_tensor(t) and is_inexact(t)])
        if func in _EMBEDDINGS and args[0].dtype in (torch.long, torch.int):
            wrong = args[0][(args[0] < 0) | (args[0] >= len(args[1]))]
            if len(wrong):
                raise Refusal(
                    f"An embedding of {len(args[1])} rows is asked for {int(wrong[0])}, so the "
                    "model cannot index this data. Always number classes and embedding rows from 0."
                )
        result = func(*args, **(kwargs or {}))
        if len(self._sources) > 1:  # One table has few enough forms to try them all.
            sources = self._behind(tree_leaves([args, kwargs]))
            self._sources |= {id(t): sources for t in tree_leaves(result) if torch.is_tensor(t)}
        return result

    def _behind(self, values: Sequence[Any]) -> set[int]:
        found = (self._sources.get(id(each), ()) for each in values if torch.is_tensor(each))
        return {place for places in found for place in places}
