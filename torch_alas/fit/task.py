"""A model, a loss and checked data, as closures on any of the rows."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_alas.closures.parts import Part
from torch_alas.closures.replay import without_side_effects
from torch_alas.closures.runner import Chunks, Closure
from torch_alas.fit.inputs import Inputs, Rows, take
from torch_alas.fit.targets import LossFunction
from torch_alas.fit.weights import weighted_loss

MIN_ROWS = 1000  # Below this, a step's fixed costs outweigh its rows.


class Traits(NamedTuple):
    """What a look at a few rows says of the model and the loss.

    Attributes:
        is_summed: The loss adds its rows up, so that batches of different sizes need rescaling.
        is_linear: The model is linear in its parameters, up to a final softmax or sigmoid.
        has_gauss_newton: The loss, and not the model's last activation, supplies the curvature.
        is_convex: The loss is known to be convex in the model's output.
        is_squares: The loss is a sum of squares.
        chunk_rows: The most rows to run at once, if a batch can be cut up without changing it.
    """

    is_summed: bool = False
    is_linear: bool = False
    has_gauss_newton: bool = False
    is_convex: bool = False
    is_squares: bool = False
    chunk_rows: int | None = None


class Task(NamedTuple):
    """``rows`` lists the rows of the tables that belong to it, or is None for all of them."""

    model: nn.Module
    loss_fn: LossFunction
    x: Inputs
    y: Tensor
    weights: Tensor | None
    traits: Traits
    rows: Tensor | None = None

    @property
    def size(self) -> int:
        return len(self.y if self.rows is None else self.rows)

    def subset(self, rows: Tensor | None) -> "Task":
        """On ``rows`` of the tables alone. For a mean, their weights are scaled to average 1."""
        weights = self.weights
        if weights is not None and not self.traits.is_summed:
            mean = (weights if rows is None else weights[rows]).mean()
            if not mean > 0:
                raise ValueError("sample_weight is 0 in all the training or validation rows.")
            weights = weights / mean
        return self._replace(weights=weights, rows=rows)

    def chunks(self, places: Tensor | None = None) -> Sequence[Rows]:
        """The tables' rows at ``places`` among this task's, or all of this task's."""
        rows = self.rows if places is None else places if self.rows is None else self.rows[places]
        size = self.size if rows is None else len(rows)
        count = -(-size // (self.traits.chunk_rows or size))
        if rows is not None:
            return rows.tensor_split(count)
        return [slice(size * i // count, size * (i + 1) // count) for i in range(count)]

    def closure(self, places: Tensor | None = None, for_curvature: bool = False) -> Closure:
        """The whole set's loss, as estimated from the rows at ``places``."""
        size, chunks = self.size if places is None else len(places), self.chunks(places)

        def part(rows: Rows, x: Inputs | None = None) -> Part:
            output = (x or self.x.take(rows)).feed(self.model)
            is_wanted = for_curvature and self.traits.has_gauss_newton
            return Part(self.loss(output, rows, size), output if is_wanted else None)

        if len(chunks) == 1:
            return partial(part, chunks[0], self.x.take(chunks[0]))
        return partial(Chunks, [partial(part, rows) for rows in chunks])

    def loss(self, output: Any, rows: Rows, batch_size: int) -> Tensor:
        """What the ``output`` for ``rows`` adds to the loss of a batch."""
        target = take(self.y, rows)
        if self.weights is None:
            loss = self.loss_fn(output, target)
        else:
            loss = weighted_loss(self.loss_fn, output, target, take(self.weights, rows))
        share = (self.size if self.traits.is_summed else len(target)) / batch_size
        return loss if share == 1 else loss * share

    def measure(self, closure: Closure) -> float:
        """The value of a `closure`, leaving no trace. Some models need autograd to run at all."""
        with without_side_effects(self.y.device), torch.enable_grad():
            result = closure()
            closures = result.closures if isinstance(result, Chunks) else [lambda: result]
            return sum(each().loss.item() for each in closures)
