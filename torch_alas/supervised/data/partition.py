"""Whether the rows may be split into batches and chunks, checked on the real computation.

Chunks are allowed only if two different partitions of all the rows give the same loss and gradient.
A batch needs less, since no run converges on one: only that the rows' order does not matter.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from enum import Enum
from functools import partial
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from torch_alas.core.devices import widen
from torch_alas.core.messages import LOG
from torch_alas.core.noise import random_vector
from torch_alas.core.parameters import FlatParameters
from torch_alas.core.records import saved
from torch_alas.core.rows import Rows
from torch_alas.engine.closures.nodes import coarsest_precision
from torch_alas.engine.closures.replay import probing, without_noise
from torch_alas.engine.closures.trials import error_of
from torch_alas.supervised.data.anchor import Anchor
from torch_alas.supervised.data.task import MIN_ROWS, Chunk, Partition, Task

_Result = TypeVar("_Result")

# The fewer the rows, the more it shows when they interact, as the effect goes with 1 / rows.
_SAMPLE_ROWS = 200
_FEWEST_ROWS = 6  # Fewer cannot be cut into two parts on which every model runs.
_SEED = 2  # The batches and the held-out rows have the two before it.
_NUDGE = 16  # Roundings by which the parameters are moved, to see what rounding does to the loss.


@saved
class Coupling(Enum):
    """How the rows depend on each other, and so what may be used."""

    NONE = "batches and chunks"
    UNORDERED = "batches alone"  # BatchNorm causes this, as does the root of a mean.
    TOTAL = "all the rows at once"  # A time series, a graph or a tensor for each row causes this.


@saved
class Splitting(NamedTuple):
    """What the checks have shown so far.

    Attributes:
        is_summed: The loss adds its rows up, and does not average them.
        has_noise: The model draws random numbers, as dropout does.
        whole: The partition that gives the objective itself, or None until that is needed.
        checks: How often all the rows have been compared. It seeds their next order.
        share: What this rank's loss is multiplied by, in the sum over the ranks.
    """

    coupling: Coupling = Coupling.TOTAL
    is_summed: bool = False
    has_noise: bool = False
    whole: Partition | None = None
    checks: int = 0
    share: float = 1.0


class _Total(NamedTuple):
    """A partition's loss and gradient, and beside each, the sum of its chunks' sizes."""

    loss: float
    loss_size: float
    gradient: Tensor
    gradient_size: float
    precision: float


class Splitter(NamedTuple):
    """The checks that allow a task's rows to be split, as far as that keeps its objective.

    Without ``parameters``, it compares losses alone, and keeps no graph.
    """

    task: Task
    parameters: FlatParameters | None

    def first_look(self, fewest: int = MIN_ROWS) -> Splitting:
        """Judge by a sample of the rows, if there are more than the ``fewest`` that a batch has."""
        task = self.task
        found = [Splitting(is_summed=self.task.is_summed)]
        is_shared = task.ranks.size > 1
        if is_shared and task.size < _FEWEST_ROWS:  # The other ranks decide.
            found.append(Splitting(Coupling.NONE))
        elif task.probe is not None and (is_shared or task.size > min(fewest, task.chunk_rows)):
            error_of(lambda: found.append(self._look_at_a_sample()), "batches and chunks")
            LOG.info("A sample of the %d rows allows %s.", task.size, found[-1].coupling.value)
        return self._with_share(self._agreed(found[-1])) if is_shared else found[-1]

    def glance(self) -> Splitting:
        """Say only whether there may be batches, from so few rows that a large net hardly waits."""
        task = self.task
        found = [Splitting(is_summed=self.task.is_summed)]
        if task.probe is not None:
            few = task.few_rows
            shuffled = few.roll(1)
            splitter = self._replace(task=task._replace(probe=few))
            error_of(lambda: found.append(splitter._reordered(few, shuffled)), "batches")
        return self._agreed(found[-1])

    def value(self, known: Splitting, own: float) -> float:
        """Give the objective on all the ranks, from this one's ``own`` loss."""
        return self.task.ranks.sum(known.share and known.share * own)[0]

    def batch(self, known: Splitting, rows: Tensor) -> Partition:
        """Give an estimate of the whole set's loss from ``rows``."""
        pieces = self.task.pieces(rows) if known.coupling is Coupling.NONE else [rows]
        sizes = (self.task.size if known.is_summed else len(each) for each in pieces)  # type: ignore[arg-type]
        return [Chunk(each, size / len(rows)) for each, size in zip(pieces, sizes, strict=True)]

    def with_whole(self, known: Splitting) -> Splitting:
        """Find the chunks for the ``whole`` set, if that has not been done."""
        if known.whole is not None:
            return known
        if known.coupling is Coupling.NONE and self.task.size > self.task.chunk_rows:
            return self._agreed(self._compared(known))
        return self._agreed(self.given_up(known, known.coupling))

    def confirmed(self, known: Splitting) -> Splitting:
        """Check any chunks at the present weights. If that fails, the coupling changes."""
        has_chunks = known.checks and known.coupling is Coupling.NONE
        return self._agreed(self._compared(known) if has_chunks else known)

    def given_up(self, known: Splitting, coupling: Coupling) -> Splitting:
        return known._replace(coupling=coupling, whole=[Chunk(self.task.all_rows)])

    def _agreed(self, known: Splitting) -> Splitting:
        """Adopt the tightest coupling that any rank has found."""
        tightest = max(self.task.ranks.gather(known.coupling), key=list(Coupling).index)
        if tightest is known.coupling:
            return known
        return self.given_up(known, tightest) if known.whole else known._replace(coupling=tightest)

    def _with_share(self, known: Splitting) -> Splitting:
        """A mean's share is that of its denominator. The ranks measure theirs in one unit."""
        task = self.task
        ranks = self.task.ranks
        anchor = Anchor(False)
        size = float(self.task.size)
        if task.probe is not None:
            anchor = self._undisturbed(known, partial(Anchor.of, task))
        anchor = next((each for each in ranks.gather(anchor) if each.rows), Anchor(task.is_summed))
        if anchor.is_summed:
            return known._replace(is_summed=True)
        if known.coupling is Coupling.NONE:
            sizes = (anchor.denominator(task, rows) for rows in task.pieces())
            size = self._undisturbed(known, lambda: sum(sizes))
        (total,) = ranks.sum(size)  # A rank whose loss is NaN must not drop out unseen.
        share = size / total if 0 < total < math.inf else task.size / task.total
        return known._replace(is_summed=False, share=share)

    def _compared(self, known: Splitting) -> Splitting:
        task = self.task
        agreed = list[Partition]()

        def compare() -> None:
            whole = known.whole or self._weighed(known, task.pieces())
            order = task.shuffled(torch.Generator().manual_seed(_SEED + 1 + known.checks))
            if self._agree(known, whole, self._weighed(known, task.pieces(order, spare=1))):
                agreed.append(whole)

        if error_of(compare, "batches and chunks") is not None:
            return self.given_up(known, Coupling.TOTAL)
        if not agreed:
            LOG.info("Refused chunks: two partitions of the rows give different results.")
            return self.given_up(known, Coupling.UNORDERED)
        if not known.checks:
            LOG.info("The %d rows run in %d chunks.", task.size, len(agreed[0]))
        return known._replace(whole=agreed[0], checks=known.checks + 1)

    def _look_at_a_sample(self) -> Splitting:
        task = self.task
        generator = torch.Generator().manual_seed(_SEED)
        rows = task.shuffled(generator)[: min(_SAMPLE_ROWS, task.chunk_rows)]
        together = [Chunk(rows.sort()[0])]
        known = self._reordered(rows.sort()[0], rows)
        if known.coupling is Coupling.TOTAL:
            return known
        if self._agree(known, together, self._weighed(known, rows.tensor_split([len(rows) // 3]))):
            return known._replace(coupling=Coupling.NONE)
        LOG.info("Refused chunks: the rows interact.")
        return known

    def _reordered(self, rows: Tensor, shuffled: Tensor) -> Splitting:
        """Allow batches if the same rows give the same result in two orders."""
        task = self.task
        with probing(task.y.device) as has_effects, torch.set_grad_enabled(task.has_graph):
            is_summed = Anchor.of(task).is_summed
        known = Splitting(Coupling.TOTAL, is_summed, has_effects())
        if self._agree(known, [Chunk(rows)], [Chunk(shuffled)]):
            return known._replace(coupling=Coupling.UNORDERED)
        LOG.info("Refused batches and chunks: the rows' order changes the result.")
        return known

    def _weighed(self, known: Splitting, pieces: Sequence[Rows]) -> Partition:
        """Each piece's share is its part of the loss's denominator. One with none is left out."""
        anchor = self._undisturbed(known, partial(Anchor.of, self.task))
        if anchor.is_summed:
            return [Chunk(rows) for rows in pieces]
        measure = partial(anchor.denominator, self.task)
        sizes = self._undisturbed(known, lambda: list(map(measure, pieces)))
        pairs = zip(pieces, sizes, strict=True)
        total = sum(size for size in sizes if size > 0)
        return [Chunk(rows, size / total) for rows, size in pairs if size > 0]

    def _agree(self, known: Splitting, first: Partition, second: Partition) -> bool:
        one = self._total(known, first)
        other = self._total(known, second)
        if not math.isfinite(one.loss_size + one.gradient_size):
            return not math.isfinite(other.loss_size + other.gradient_size)
        # These powers leave room for a long sum's rounding, and little for anything else.
        allowed = one.precision ** (2 / 3) * one.loss_size, one.precision**0.5 * one.gradient_size
        differences = _differences(one, other)
        if all(a <= b for a, b in zip(differences, allowed, strict=True)):
            return True
        if self.parameters is None:
            return False
        with _nudged(self.parameters, one.precision):  # Near a perfect fit, rounding is all.
            noise = _differences(one, self._total(known, first))
        return all(a <= b + c for a, b, c in zip(differences, allowed, noise, strict=True))

    def _total(self, known: Splitting, chunks: Partition) -> _Total:
        task = self.task
        parameters = self.parameters

        def measure() -> _Total:
            losses = []
            norms = []
            gradient = torch.zeros((), device="cpu")
            precision = 0.0
            for rows, share in chunks:
                loss = task.loss(task.output(rows), rows)
                losses.append(share * loss.item())
                precision = max(precision, coarsest_precision(loss))
                if parameters is not None and loss.requires_grad:
                    parts = torch.autograd.grad(loss, parameters.tensors, allow_unused=True)
                    part = share * widen(parameters.flatten(parts))
                    gradient = gradient + part
                    norms.append(part.norm().item())
            return _Total(sum(losses), sum(map(abs, losses)), gradient, sum(norms), precision)

        return self._undisturbed(known, measure)

    def _undisturbed(self, known: Splitting, run: Callable[[], _Result]) -> _Result:
        """Dropout is switched off, or no two runs would agree."""
        with without_noise() if known.has_noise else nullcontext():
            return self.task.quietly(run)


def adds_rows_up(task: Task) -> bool:
    """Say whether the loss is a sum over the rows and not a mean, however it is written."""
    return task.quietly(lambda: Anchor.of(task).is_summed)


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
