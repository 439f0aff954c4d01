"""Noticing a column of shape (n, 1) that meets a vector of shape (n,), and gives n² values.

Such a table is often meant, as in a kernel or on a grid. It counts as a slip only if it reaches the
result, or a sum over all its entries, without meeting n² values from anywhere else.
"""

from collections.abc import Sequence
from itertools import permutations
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_alas.core.internals import base_of

PAIRED = (
    "{name} gives a value for each pair of {rows} rows. A column of shape ({rows}, 1) has met a "
    "vector of shape ({rows},): give both the same shape. If the pairs are meant, index the vector "
    "with [None, :]."
)
_MOST_OPERANDS = 4  # An operation on more tensors joins them, and does not broadcast.


class Pairing(TorchFunctionMode):
    """A mode that finds tables in which broadcasting has paired every row with every other.

    If that is given only some of the ``total`` rows, a vector with all of them counts too.

    Attributes:
        sizes: Each n for which a column has met a vector, whatever became of the table.
    """

    def __init__(self, total: int = 0) -> None:
        super().__init__()
        self._total = total
        self.sizes: set[int] = set()
        self._tables: dict[int, tuple[Tensor, int]] = {}  # Kept, so that no id is used again.

    def rows_in(self, *results: Tensor) -> int:
        """Give the n of any such broadcast behind the ``results``, or 0."""
        return max((self._tables.get(id(each), (None, 0))[1] for each in results), default=0)

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        outputs = _tensors([result])
        if not (self._tables or any(_may_be_table(each, self._total) for each in outputs)):
            return result
        inputs = _tensors([*args, *(kwargs or {}).values()])
        for output in outputs:
            rows = _paired_size(inputs, output, self._total)
            self.sizes.add(rows)
            if rows := rows or self._inherited(inputs, output):
                self._tables[id(output)] = output, rows
            else:
                self._tables.pop(id(output), None)  # It may have been changed in place.
        return result

    def _inherited(self, inputs: Sequence[Tensor], output: Tensor) -> int:
        rows = self.rows_in(*inputs)
        if not rows or 1 < output.numel() < rows**2:
            return 0
        is_real = (each.numel() >= rows**2 and not self.rows_in(each) for each in inputs)
        return 0 if any(is_real) else rows


def _tensors(values: Sequence[Any]) -> list[Tensor]:
    lists = (each if isinstance(each, tuple | list) else [each] for each in values)
    return [each for members in lists for each in members if isinstance(each, Tensor)]


def _may_be_table(tensor: Tensor, total: int) -> bool:
    shape = () if tensor.is_nested else tuple(tensor.shape)
    return len(shape) > 1 and (shape[0] in shape[1:] or total in shape[1:])


def _paired_size(inputs: Sequence[Tensor], output: Tensor, total: int) -> int:
    """Give n, if broadcasting has set two inputs' first axes, both of size n, side by side."""
    if not 1 < len(inputs) <= _MOST_OPERANDS or not _may_be_table(output, total):
        return 0
    rows = len(output)
    for column, vector in permutations(
        [t for t in inputs if t.dim() and len(t) in (rows, total)], 2
    ):
        axis = column.dim() - vector.dim()
        is_stretched = (
            axis > 0 and column.shape[axis] == 1 and output.shape[axis:][:1] == (len(vector),)
        )
        # A tensor that meets a view of itself, as in s[:, None] − s, does so on purpose.
        if len(column) == rows > 1 and is_stretched and base_of(column) is not base_of(vector):
            return rows
    return 0
