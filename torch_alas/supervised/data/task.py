"""A model, a loss and checked data, as closures on any of the rows."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from torch_alas.core.ranks import ALONE, Ranks
from torch_alas.core.records import saved
from torch_alas.core.rows import Rows, take
from torch_alas.engine.closures.indices import IndexGuard
from torch_alas.engine.closures.parts import Part
from torch_alas.engine.closures.replay import probing
from torch_alas.engine.closures.runner import Chunks, Closure
from torch_alas.supervised.data.inputs import Inputs
from torch_alas.supervised.data.weights import LossFunction, weighted_loss

_Result = TypeVar("_Result")
MIN_ROWS = 1000  # Below this, a step's fixed costs outweigh its rows.
# With so many activations in a row, a probe costs as much as a step.
_FEW_ROWS = 4
_HEAVY = 2**17


@saved
class Chunk(NamedTuple):
    """Some rows of the tables, and what their loss is multiplied by in a sum of chunks."""

    rows: Rows
    share: float = 1.0


Partition = Sequence[Chunk]


class Task(NamedTuple):
    """A model, a loss and the rows that they are trained on.

    The objective is ``loss_fn(model(x), y)`` on all of ``rows`` at once.

    Attributes:
        probe: A few rows on which the model and the loss ran, or None if they need all.
        chunk_rows: How many rows fit in the memory bound.
        has_graph: Whether the model runs with autograd on.
        is_convex: The loss is one of torch's convex ones, applied to the output as it is.
        is_summed: The loss adds its rows up, as far as the weights' scale is concerned.
        rows: The rows of the tables that belong to it, or None for all of them.
        indexes_rows: On an accelerator, the model or the loss picks rows by index, which may be
            out of range for some of them.
        ranks, total: The ranks, each of which has rows of its own, and how many they have together.
        given_y: The targets in the shape that the user gave them in, if the loss needs another.
        activations: The numbers that the trained layers write for each row.
    """

    model: nn.Module
    loss_fn: LossFunction
    x: Inputs
    y: Tensor
    weights: Tensor | None
    probe: Tensor | None
    chunk_rows: int
    has_graph: bool
    is_convex: bool
    is_summed: bool = False
    rows: Tensor | None = None
    indexes_rows: bool = False
    ranks: Ranks = ALONE
    total: int = 0
    given_y: Tensor | None = None
    activations: float = 0.0

    @property
    def size(self) -> int:
        return len(self.y if self.rows is None else self.rows)

    @property
    def all_rows(self) -> Rows:
        return slice(None) if self.rows is None else self.rows

    @property
    def few_rows(self) -> Tensor:
        """Give some of the probe's rows, for a check that a large net should hardly wait for."""
        assert self.probe is not None
        is_heavy = self.activations > _HEAVY
        return self.probe[:: -(-len(self.probe) // _FEW_ROWS)] if is_heavy else self.probe

    def subset(self, rows: Tensor | None) -> "Task":
        """Keep only those ``rows`` of the tables.

        For a mean, all the ranks' weights then average 1.
        """
        weights = self.weights
        size = len(self.y if rows is None else rows)
        total = round(self.ranks.sum(size)[0])
        if weights is not None and not self.is_summed:
            own = (weights if rows is None else weights[rows]).mean().item()
            (mean,) = self.ranks.sum(own * (size / total))
            if not mean > 0:
                raise ValueError("sample_weight is 0 in all the training or validation rows.")
            weights = weights / mean
        return self._replace(weights=weights, rows=rows, total=total)

    def own(self, count: int) -> int:
        """Give this rank's part of a batch of ``count`` rows."""
        return min(self.size, -(-count * self.size // self.total))

    def rows_at(self, places: Tensor) -> Tensor:
        """Give the tables' rows at ``places`` among this task's."""
        places = places.to(self.y.device)
        return places if self.rows is None else self.rows[places]

    def shuffled(self, generator: torch.Generator) -> Tensor:
        return self.rows_at(torch.randperm(self.size, generator=generator, device="cpu"))

    def pieces(self, rows: Tensor | None = None, spare: int = 0) -> Sequence[Rows]:
        """Split ``rows``, or all of them, in ``spare`` more pieces than memory calls for."""
        rows = self.rows if rows is None else rows
        size = self.size if rows is None else len(rows)
        count = -(-size // self.chunk_rows) + spare
        if rows is not None:
            return rows.tensor_split(count)
        return [slice(size * i // count, size * (i + 1) // count) for i in range(count)]

    def indices(self, rows: Rows) -> Tensor:
        if isinstance(rows, slice):
            return torch.arange(*rows.indices(len(self.y)), device=self.y.device)
        return rows

    def output(self, rows: Rows) -> Any:
        return self.feed(self.x.take(rows))

    def feed(self, x: Inputs) -> Any:
        with self._guarded():
            return x.feed(self.model)

    def loss(self, output: Any, rows: Rows) -> Tensor:
        """Give the user's loss of the ``output`` for ``rows``.

        It may change its arguments in place.
        """
        target = take(self.y, rows, copy=True)
        with self._guarded():
            if self.weights is None:
                return self.loss_fn(output, target)
            return weighted_loss(self.loss_fn, output, target, take(self.weights, rows))

    def probe_loss(self) -> Tensor:
        """Give the loss on a few rows, or on all if it needs them."""
        rows = self.all_rows if self.probe is None else self.few_rows
        return self.loss(self.output(rows), rows)

    def closure(self, chunks: Partition, with_output: bool = False) -> Closure:
        """Make a step's closure.

        ``with_output`` asks for the Gauss-Newton matrix in place of the Hessian.
        """

        def part(chunk: Chunk, x: Inputs | None = None) -> Part:
            output = self.feed(x or self.x.take(chunk.rows))
            loss = self.loss(output, chunk.rows)
            loss = loss if chunk.share == 1 else loss * chunk.share
            return Part(loss, output if with_output else None)

        if len(chunks) > 1:
            return partial(Chunks, [partial(part, chunk) for chunk in chunks])
        return partial(part, chunks[0], self.x.take(chunks[0].rows))

    def value(self, chunks: Partition) -> float:
        """Give the loss, and leave no trace."""
        losses = (self.loss(self.output(rows), rows).detach().reshape(()) for rows, _ in chunks)
        numbers = self.quietly(lambda: torch.stack(list(losses)).tolist())
        return sum(chunk.share * loss for chunk, loss in zip(chunks, numbers, strict=True))

    def quietly(self, run: Callable[[], _Result]) -> _Result:
        """Call ``run`` on a step's kernels, and put the buffers and random streams back."""
        with probing(self.y.device), torch.set_grad_enabled(self.has_graph):
            return run()

    def _guarded(self) -> AbstractContextManager[object]:
        return IndexGuard() if self.indexes_rows else nullcontext()
