"""Whether the rows may be cut into batches and chunks, checked on the real computation.

Chunks are granted only if two different cuts of all the rows give the same loss and gradient. A
batch needs less, since no run converges on one: only that the rows' order does not matter.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from enum import Enum
from functools import partial
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torch_alas.core.internals import tree_map
from torch_alas.core.internals import tree_map_only
from torch_alas.closures.nodes import coarsest_precision
from torch_alas.closures.replay import probing
from torch_alas.closures.replay import without_noise
from torch_alas.closures.trials import error_of
from torch_alas.data.task import MIN_ROWS
from torch_alas.data.task import Chunk
from torch_alas.data.task import Cut
from torch_alas.data.task import Task
from torch_alas.data.weights import as_leaves
from torch_alas.core.parameters import FlatParameters
from torch_alas.core.parameters import random_vector
from torch_alas.core.parameters import widen
from torch_alas.data.rows import Rows

_Result = TypeVar("_Result")

# The fewer the rows, the more it shows when they interact, as the effect goes with 1 / rows.
_SAMPLE_ROWS = 200
_NUDGE = 16  # Roundings by which the parameters are moved, to see what rounding does to the loss.


class Coupling(Enum):
    """How the rows depend on each other, and so what may be cut."""

    NONE = "batches and chunks"
    UNORDERED = "batches alone"  # As under BatchNorm, or the root of a mean.
    TOTAL = "nothing"  # As in a time series, a graph, or a loss that holds a tensor for each row.


class _Total(NamedTuple):
    """A cut's loss and gradient, and beside each, the sum of its chunks' sizes."""

    loss: float
    loss_size: float
    gradient: Tensor
    gradient_size: float
    precision: float


class Cutter:
    """Cuts a task's rows, as far as that leaves its objective as it is.

    Without ``parameters``, it compares losses alone, and keeps no graph.
    """

    def __init__(self, task: Task, parameters: FlatParameters | None) -> None:
        self._task, self._parameters = task, parameters
        self._generator = torch.Generator().manual_seed(2)
        self._whole: Cut | None = None
        self._is_summed = task.is_summed
        self._has_noise = self._is_cut = False
        self.coupling = Coupling.TOTAL
        if task.probe is not None and task.size > min(MIN_ROWS, task.chunk_rows):
            error_of(self._look_at_a_sample)

    def batch(self, rows: Tensor) -> Cut:
        """An estimate of the whole set's loss from ``rows``."""
        pieces = self._task.pieces(rows) if self.coupling is Coupling.NONE else [rows]
        return [
            Chunk(each, (self._task.size if self._is_summed else len(each)) / len(rows))  # type: ignore[arg-type]
            for each in pieces
        ]

    def whole(self) -> Cut:
        """The objective itself."""
        if self._whole is None:
            self._whole = [Chunk(self._task.all_rows)]
            if self.coupling is Coupling.NONE and self._task.size > self._task.chunk_rows:
                self._is_cut = True
                self._confirm(is_first=True)
        return self._whole

    def confirm(self) -> bool:
        """Whether `whole` is right at the present weights. If not, it stops cutting."""
        return not self._is_cut or self._confirm(is_first=False)

    def give_up(self, coupling: Coupling) -> None:
        self._whole, self._is_cut = [Chunk(self._task.all_rows)], False
        self.coupling = coupling

    def _confirm(self, is_first: bool) -> bool:
        task, agrees = self._task, []

        def compare() -> None:
            if is_first:
                self._whole = self._weighed(task.pieces())
            other = self._weighed(task.pieces(task.shuffled(self._generator), spare=1))
            agrees.append(self._agree(self.whole(), other))

        if error_of(compare) is not None:
            self.give_up(Coupling.TOTAL)
        elif not agrees[0]:
            self.give_up(Coupling.UNORDERED)
        return self._is_cut

    def _look_at_a_sample(self) -> None:
        task = self._task
        rows = task.shuffled(self._generator)[: min(_SAMPLE_ROWS, task.chunk_rows)]
        together = [Chunk(rows.sort()[0])]
        with probing(task.y.device) as has_effects, torch.set_grad_enabled(task.has_graph):
            self._is_summed = _Anchor(task).is_summed
        self._has_noise = has_effects()
        if not self._agree(together, [Chunk(rows)]):
            return
        self.coupling = Coupling.UNORDERED
        if self._agree(together, self._weighed(rows.tensor_split([len(rows) // 3]))):
            self.coupling = Coupling.NONE

    def _weighed(self, pieces: Sequence[Rows]) -> Cut:
        """Each piece's share is its part of the loss's denominator. One with none is left out."""
        anchor = self._undisturbed(partial(_Anchor, self._task))
        if anchor.is_summed:
            return [Chunk(rows) for rows in pieces]
        sizes = self._undisturbed(lambda: [anchor.denominator(rows) for rows in pieces])
        pairs = zip(pieces, sizes, strict=True)
        return [Chunk(rows, size / sum(sizes)) for rows, size in pairs if size]

    def _agree(self, first: Cut, second: Cut) -> bool:
        one, other = self._total(first), self._total(second)
        if not math.isfinite(one.loss_size + one.gradient_size):
            return not math.isfinite(other.loss_size + other.gradient_size)
        # These powers leave room for a long sum's rounding, and little for anything else.
        allowed = one.precision ** (2 / 3) * one.loss_size, one.precision**0.5 * one.gradient_size
        differences = _differences(one, other)
        if all(a <= b for a, b in zip(differences, allowed, strict=True)):
            return True
        if self._parameters is None:
            return False
        with _nudged(self._parameters, one.precision):  # Near a perfect fit, rounding is all.
            noise = _differences(one, self._total(first))
        return all(a <= b + c for a, b, c in zip(differences, allowed, noise, strict=True))

    def _total(self, cut: Cut) -> _Total:
        task, parameters = self._task, self._parameters

        def measure() -> _Total:
            losses, norms, gradient, precision = [], [], torch.zeros((), device="cpu"), 0.0
            for rows, share in cut:
                loss = task.loss(task.output(rows), rows)
                losses.append(share * loss.item())
                precision = max(precision, coarsest_precision(loss))
                if parameters is not None and loss.requires_grad:
                    parts = torch.autograd.grad(loss, parameters.tensors, allow_unused=True)
                    part = share * widen(parameters.flatten(parts))
                    gradient = gradient + part
                    norms.append(part.norm().item())
            return _Total(sum(losses), sum(map(abs, losses)), gradient, sum(norms), precision)

        return self._undisturbed(measure)

    def _undisturbed(self, run: Callable[[], _Result]) -> _Result:
        """Dropout is held still, or no two runs would agree."""
        with without_noise() if self._has_noise else nullcontext():
            return self._task.quietly(run)


class _Anchor:
    """Measures a mean's denominator, however the loss computes it: a count, or a sum of weights.

    Joining other rows to the probe's dilutes the loss's gradient at the probe's outputs, by just
    the ratio of the denominators. A sum dilutes nothing.
    """

    def __init__(self, task: Task) -> None:
        assert task.probe is not None
        self._task, self.rows = task, task.probe
        self._output = _detached(task.output(task.probe))
        self._alone: Tensor | None = None
        self.is_summed = task.is_summed
        if error_of(self._measure) is not None:
            self._alone = None

    def denominator(self, rows: Rows) -> float:
        """In units of its own. It is the count of the rows if the probe shows nothing."""
        indices = self._task.indices(rows)
        if self._alone is None:
            return len(indices)
        ratio = self._dilution(_detached(self._task.output(rows)), indices) - 1
        return ratio if ratio > _NUDGE * torch.finfo(self._alone.dtype).eps else 0.0

    def _measure(self) -> None:
        self._alone = self._gradient(None, self.rows[:0])
        dilution = self._dilution(self._output, self.rows)
        if math.isfinite(dilution):
            self.is_summed = dilution < 1.5  # It is 1 for a sum, and 2 for a mean.
        else:
            self._alone = None

    def _dilution(self, output: Any, rows: Tensor) -> float:
        assert self._alone is not None
        alone, joined = widen(self._alone), widen(self._gradient(output, rows))
        return (alone.dot(alone) / alone.dot(joined)).item()

    @torch.enable_grad()
    def _gradient(self, others: Any, rows: Tensor) -> Tensor:
        own, leaves = as_leaves(self._output)
        outputs = [own] if others is None else [own, others]
        joined = tree_map(lambda *t: torch.cat(t) if torch.is_tensor(t[0]) else t[0], *outputs)
        loss = self._task.loss(joined, torch.cat([self.rows, rows]))
        parts = torch.autograd.grad(loss, leaves, materialize_grads=True)
        return torch.cat([part.reshape(-1) for part in parts])


def is_check_due(steps: int) -> bool:
    """After 4, 16, 64 and so on, so that the checks cost ever less beside the steps."""
    return steps > 1 and steps.bit_count() == 1 and steps.bit_length() % 2 == 1


def _detached(output: Any) -> Any:
    return tree_map_only(Tensor, Tensor.detach, output)


def _differences(one: _Total, other: _Total) -> tuple[float, float]:
    return abs(one.loss - other.loss), (one.gradient - other.gradient).norm().item()


@contextmanager
def _nudged(parameters: FlatParameters, precision: float) -> Iterator[None]:
    x = parameters.read()
    try:
        parameters.write(x + x * random_vector(x, seed=0) * (_NUDGE * precision))
        yield
    finally:
        parameters.write(x)
