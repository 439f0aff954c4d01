"""A closure's loss and derivatives at any point, summed over the parts of the batch."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor

from torch_alas.closures import diagnostics
from torch_alas.closures.graph import Graph
from torch_alas.closures.kernels import plain_kernels
from torch_alas.closures.runner import Closure, Runner
from torch_alas.objective import groups
from torch_alas.objective.ranks import Ranks, Shape
from torch_alas.objective.transaction import Transaction
from torch_alas.parameters import FlatParameters, narrow, widen

Measure = Callable[[Graph], Sequence[Tensor]]


class Point(NamedTuple):
    """The objective and its gradient at ``x``. ``precision`` is the loss's machine epsilon."""

    x: Tensor
    loss: float
    gradient: Tensor
    grad_norm: float
    precision: float


class Objective:
    """One batch's loss plus weight decay, for the length of one step.

    Attributes:
        audited: Whether the closure has passed the checks of a first step.
        closure_loss: The loss at the start, without weight decay.
        notes: Warnings for the user, by cause.
    """

    def __init__(
        self,
        closure: Closure,
        hessian_closure: Closure | None,
        parameters: FlatParameters,
        ranks: Ranks,
        audited: bool,
    ) -> None:
        self.parameters, self.ranks, self.audited = parameters, ranks, audited
        self.closure_loss: Tensor | None = None
        self.notes: dict[str, str] = {}
        self._closures = closure, hessian_closure
        self._graphs: dict[Runner, Graph | None] = {}
        self._transaction = Transaction(parameters)

    @contextmanager
    def opened(self) -> Iterator[None]:
        """Within this, the model may be at any trial point. Only what `commit` says outlasts it."""
        with plain_kernels(self.parameters.device) as call, self._transaction.opened():
            self._runners = [
                Runner(closure, self.parameters, self._transaction.replay, call)
                for closure in self._closures
                if closure is not None
            ]
            try:
                yield
            finally:
                self._graphs.clear()

    def commit(self, x: Tensor | None) -> None:
        self._transaction.commit(None if x is None else self.ranks.agree(x))

    @property
    def calls(self) -> int:
        return sum(runner.calls for runner in self._runners)

    @property
    def is_subsampled(self) -> bool:
        """Whether curvature has a closure of its own."""
        return len(self._runners) > 1

    @property
    def has_custom_functions(self) -> bool:
        return self._runners[0].has_custom_functions

    def expand(self, second_order: bool) -> Point:
        """Evaluate the start. If the closure gives no loss, `closure_loss` stays None."""
        x = self._transaction.start
        x = self._origin = x if self.audited else self.ranks.agree(x)
        runner, dtype = self._runners[0], self.parameters.dtype

        def compute() -> Sequence[Tensor] | None:
            nonlocal dtype
            graph = None
            try:
                self.ranks.check_weight()
                self._move_to(x)
                graph = self._graphs[runner] = runner.graph(audit=not self.audited)
            finally:
                if self.ranks.group is None:
                    seen = self._transaction.replay.wrappers
                    self.ranks.group = groups.group_of(seen, self.parameters, graph is not None)
            if graph is None:
                self.ranks.weight = 0.0
                return None
            dtype = graph.loss.dtype
            return graph.loss.detach().clone(), graph.gradient(second_order)

        mean = self.ranks.mean(compute, (), (self.parameters.size,))
        if mean is None:
            return Point(x, math.nan, x * math.nan, math.nan, math.nan)
        self.closure_loss = narrow(mean[0], x.new_empty((), dtype=dtype))
        if runner.accumulates:
            self.notes["accumulation"] = diagnostics.ACCUMULATION
        if runner.calls_backward:
            self._transaction.gradient = mean[1]
        gradient = self._decayed(mean[1], x)
        scalars = torch.stack([self._penalised(mean[0], x), widen(gradient).norm()])
        loss, grad_norm = scalars.tolist()
        if self.ranks.group is not None:
            dtype = self.parameters.dtype  # A rank without a loss must decide as the others do.
        precision = max(torch.finfo(dtype).eps, torch.finfo(self.parameters.dtype).eps)
        return Point(x, loss, gradient, grad_norm, precision)

    def total(self, own: bool, measure: Measure, *shapes: Shape) -> Sequence[Tensor]:
        """What ``measure`` would give for the whole batch's graph at the start.

        It must be linear in the loss, as a gradient or a Hessian is, since it sees one part of
        the batch at a time. ``own`` asks for the batch itself and not the curvature sample.
        """

        def compute() -> Sequence[Tensor] | None:
            graph = self.graph(own)
            return None if graph is None else measure(graph)

        mean = self.ranks.mean(compute, *shapes)
        assert mean is not None
        return mean

    def graph(self, own: bool) -> Graph | None:
        """This rank's graph at the start."""
        runner = self._runners[0 if own else -1]
        if not self.ranks.weight:
            return None
        if runner not in self._graphs:
            self._graphs.clear()
            self._move_to(self._origin)
            self._graphs[runner] = runner.graph()
            if self._graphs[runner] is None:
                raise ValueError(
                    "A closure gave no loss when asked for curvature. Return the loss from "
                    "hessian_closure, as from closure, on every call."
                )
        return self._graphs[runner]

    def loss_at(self, x: Tensor) -> float:
        """The objective at a trial point, or NaN where the model is not defined."""
        mean = self.ranks.mean(lambda: self._local_loss(x), ())
        return math.nan if mean is None else self._penalised(mean[0], x).item()

    def gradient_at(self, x: Tensor) -> Tensor:
        def compute() -> Sequence[Tensor] | None:
            return [self.local_gradient(x)] if self.ranks.weight else None

        mean = self.ranks.mean(compute, (self.parameters.size,))
        return x * math.nan if mean is None else self._decayed(mean[0], x)

    def local_gradient(self, x: Tensor) -> Tensor:
        """This rank's alone, without weight decay."""
        self._move_to(x)
        graph = self._runners[0].graph()
        return x * math.nan if graph is None else graph.gradient(second_order=False)

    def _move_to(self, x: Tensor) -> None:
        if x is not self._transaction.live:
            self._graphs.clear()
            self._transaction.move_to(x)

    def _local_loss(self, x: Tensor) -> Sequence[Tensor] | None:
        if not self.ranks.weight:
            return None
        self._graphs.clear()
        self._move_to(x)
        try:
            loss = self._runners[0].value()
        except Exception as error:
            if not diagnostics.is_domain_error(error):
                raise
            loss = None
        return [self.parameters.zeros() + math.nan if loss is None else loss]

    def _penalised(self, loss: Tensor, x: Tensor) -> Tensor:
        decay = self.parameters.decay
        if decay is None:
            return widen(loss)
        return widen(loss) + 0.5 * widen(decay).dot(widen(x).square())

    def _decayed(self, gradient: Tensor, x: Tensor) -> Tensor:
        decay = self.parameters.decay
        return gradient if decay is None else gradient.addcmul(decay, x)
