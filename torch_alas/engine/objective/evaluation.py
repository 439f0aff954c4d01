"""A closure's loss and derivatives at any point, summed over the parts of the batch."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_alas.core.box import Box
from torch_alas.core.clamping import undone
from torch_alas.core.devices import narrow, widen
from torch_alas.core.internals import moment_of
from torch_alas.core.parameters import FlatParameters
from torch_alas.engine.closures import wrappers
from torch_alas.engine.closures.graph import Graph
from torch_alas.engine.closures.kernels import plain_kernels
from torch_alas.engine.closures.parts import Visit
from torch_alas.engine.closures.runner import Closure, Runner
from torch_alas.engine.closures.trials import TrialErrors
from torch_alas.engine.objective import groups
from torch_alas.engine.objective.ranks import BatchRanks, Shape
from torch_alas.engine.objective.transaction import Transaction

Measure = Callable[[Graph], Sequence[Tensor]]


class Point(NamedTuple):
    """The objective and its gradient at ``x``.

    Attributes:
        precision: The loss's machine epsilon.
        rows: The samples in the batch, on all ranks, as far as the graph shows them.
    """

    x: Tensor
    loss: float
    gradient: Tensor
    grad_norm: float
    precision: float
    rows: int

    @property
    def doubt(self) -> float:
        """Give a change of the loss that is small enough for a long computation's rounding."""
        return self.precision**0.6 * abs(self.loss)


class Findings(NamedTuple):
    """What the first call of a first step showed, for the audit to look into."""

    old_nodes: set[Any]
    custom_functions: set[Any]


class Objective:
    """One batch's loss plus weight decay, for the length of one step.

    Attributes:
        audited: Whether the closure has passed the checks of a first step.
        closure_loss: The loss at the start, without weight decay.
        notes: Warnings for the user, by cause.
        is_solving: The loss is known to be a PINN's, and to change only a little between steps.
        box: The bounds, outside which the closure is never run.
        last_move, was_undone: The last step's start and end, and whether the user has undone it.
    """

    is_solving = was_undone = False
    box: Box | None = None
    last_move: tuple[Tensor, Tensor] | None = None

    def __init__(
        self,
        closure: Closure,
        hessian_closure: Closure | None,
        parameters: FlatParameters,
        ranks: BatchRanks,
        audited: bool,
    ) -> None:
        self.parameters = parameters
        self.ranks = ranks
        self.audited = audited
        self.closure_loss: Tensor | None = None
        self.notes: dict[str, str] = {}
        self._closures = [closure] if hessian_closure is None else [closure, hessian_closure]
        self._graphs: dict[Runner, list[Graph]] = {}
        self._wrapper: Any = None
        self.findings = Findings(set(), set())
        self._transaction = Transaction(parameters)
        self._errors = TrialErrors()
        self._first_passed: Tensor | None = None  # The closure first ran at this trial point.

    @contextmanager
    def opened(self) -> Iterator[None]:
        """Within this, the model may be at any trial point. Only what `commit` says outlasts it."""
        with plain_kernels(self.parameters.device) as call, self._transaction.opened():
            replay = self._transaction.replay
            self._runners = [Runner(each, self.parameters, replay, call) for each in self._closures]
            try:
                yield
            finally:
                self._graphs.clear()
                self._errors.first = None  # Its traceback would keep a graph alive.
        if self._wrapper is not None and self.closure_loss is not None:
            wrappers.share_buffers(self._wrapper)

    def commit(self, x: Tensor | None) -> None:
        x = self._origin if x is None and self.box is not None else x  # It may have been outside.
        self._transaction.commit(None if x is None else self.ranks.agree(x))

    @property
    def calls(self) -> int:
        return sum(runner.calls for runner in self._runners)

    @property
    def is_subsampled(self) -> bool:
        """Say whether curvature has a closure of its own."""
        return len(self._runners) > 1

    @property
    def is_streamed(self) -> bool:
        """Say whether this rank's graphs are too large to hold, so each use runs the closure."""
        return bool(self._runners[0].is_streamed)

    @property
    def uses_derivatives(self) -> bool:
        return self.is_solving or self._runners[0].uses_derivatives

    def expand(self, second_order: bool) -> Point:
        """Evaluate the start. If the closure gives no loss, `closure_loss` stays None."""
        x = self._transaction.start
        x = x if self.box is None else self.box.clip(x)
        x = self._origin = x if self.audited else self.ranks.agree(x)
        runner = self._runners[0]
        dtype = self.parameters.dtype

        began = moment_of()
        rows = 0

        def inspect(graph: Graph) -> None:
            nonlocal rows
            rows += graph.rows()
            if not self.audited:
                self.findings.old_nodes.update(graph.older_than(began))
                self.findings.custom_functions.update(graph.custom_functions())

        def compute() -> Sequence[Tensor] | None:
            nonlocal dtype
            parts = None
            try:
                self.ranks.check_weight()
                self.move_to(x)
                parts = runner.run(inspect, audit=not self.audited)
            finally:
                self._find_wrapper(closure_ran=parts is not None and parts.loss is not None)
            if parts.loss is None:
                self.ranks.weight = 0.0
                return None
            for graph in parts.graphs():
                inspect(graph)
            if not parts.is_streamed:
                self._graphs[runner] = parts.graphs()
            dtype = parts.dtype
            found = parts.loss, parts.gradient(second_order)
            if self.ranks.group is None:
                return found
            return *found, widen(x.new_ones(())) * rows / self.ranks.weight

        mean = self.ranks.mean(compute, (), (self.parameters.size,), ())
        if mean is None:
            return Point(x, math.nan, x * math.nan, math.nan, math.nan, 0)
        self.closure_loss = narrow(mean[0], x.new_empty((), dtype=dtype))
        if runner.calls_backward:
            self._transaction.gradient = mean[1]
        gradient = self.parameters.decay.added(mean[1], x)
        edits = [] if self.last_move is None else [widen(undone(self.last_move, x))]
        numbers = self.parameters.decay.penalised(mean[0], x), widen(gradient).norm(), *edits
        loss, grad_norm, *count = self.ranks.read(*numbers)
        self.was_undone = any(count)
        if self.ranks.group is not None:
            dtype = self.parameters.dtype  # A rank without a loss must decide as the others do.
            rows = round(mean[2].item() * self.ranks.total_weight)
        precision = max(torch.finfo(dtype).eps, torch.finfo(self.parameters.dtype).eps)
        return Point(x, loss, gradient, grad_norm, precision, rows)

    def total(
        self, own: bool, measure: Measure, *shapes: Shape, keeps_values: bool = False
    ) -> Sequence[Tensor]:
        """Give what ``measure`` would give for the whole batch's graph at the start.

        It must be linear in the loss, as a gradient or a Hessian is, since it sees one chunk of
        one rank at a time. ``own`` asks for the batch itself and not the curvature sample.
        """
        sums: list[Tensor] = []

        def add(graph: Graph) -> None:
            values = measure(graph)
            sums[:] = [a + b for a, b in zip(sums, values, strict=True)] if sums else values

        def compute() -> Sequence[Tensor] | None:
            self.each(own, add, keeps_values)
            return sums or None

        mean = self.ranks.mean(compute, *shapes)
        assert mean is not None
        return mean

    def each(self, own: bool, visit: Visit, keeps_values: bool = False) -> None:
        """Show ``visit`` this rank's graphs at the start, running the closure again if it must."""
        runner = self._runners[0 if own else -1]
        if not self.ranks.weight:
            return
        if runner not in self._graphs or keeps_values:
            self._graphs.clear()
            self.move_to(self._origin)
            parts = runner.run(visit, keeps_values=keeps_values)
            if parts.loss is None:
                raise ValueError(
                    "A closure gave no loss when asked for curvature. Return the loss from "
                    "hessian_closure, as from closure, on every call."
                )
            if parts.is_streamed:
                return
            self._graphs[runner] = parts.graphs()
        for graph in self._graphs[runner]:
            visit(graph)

    def loss_at(self, x: Tensor, visit: Visit | None = None) -> float:
        """Give the objective at a trial point, or NaN where the model is not defined.

        ``visit`` is shown this rank's graphs there.
        """

        def value() -> Tensor | None:
            if visit is None:
                return self._runners[0].value()
            parts = self._runners[0].run(visit)
            for graph in parts.graphs():
                visit(graph)
            return parts.loss

        mean = self.ranks.mean(lambda: self._trial(x, value, ()), ())
        if mean is None:
            return math.nan
        if self.parameters.decay.rates is None:  # The ranks' mean is already the same on each.
            return mean[0].item()
        return self.ranks.read(self.parameters.decay.penalised(mean[0], x))[0]

    def gradient_at(self, x: Tensor) -> Tensor:
        mean = self.ranks.mean(lambda: self._trial(x, self._gradient, (len(x),)), (len(x),))
        return x * math.nan if mean is None else self.parameters.decay.added(mean[0], x)

    def local_gradient(self, x: Tensor) -> Tensor:
        """Give this rank's own gradient, without weight decay."""
        return (self._trial(x, self._gradient, (len(x),)) or [x * math.nan])[0]

    def raise_persistent_error(self) -> None:
        """After a failed search: an error that came at every length is the closure's own."""

        def check() -> None:
            error = self._errors.first
            passed = self._first_passed
            if error is not None and (passed is None or torch.equal(passed, self._origin)):
                raise error

        self.ranks.mean(check)

    def move_to(self, x: Tensor) -> None:
        if x is not self._transaction.live:
            self._graphs.clear()
            self._transaction.move_to(x)

    def _find_wrapper(self, closure_ran: bool) -> None:
        if self.is_solving:  # `solve` runs on one rank alone.
            return
        seen = self._transaction.replay.wrappers
        self._wrapper = groups.wrapper_of(seen, self.parameters, closure_ran)
        if self.ranks.group is None and self._wrapper is not None:
            self.ranks.group = self._wrapper.process_group

    def _gradient(self) -> Tensor | None:
        parts = self._runners[0].run(wants_gradient=True)
        return None if parts.loss is None else parts.gradient()

    def _trial(
        self, x: Tensor, evaluate: Callable[[], Tensor | None], shape: Shape
    ) -> Sequence[Tensor] | None:
        if not self.ranks.weight:
            return None
        x = x if self.box is None or x is self._origin else self.box.clip(x)

        def at(point: Tensor) -> Tensor | None:
            self._graphs.clear()
            self.move_to(point)
            return evaluate()

        value = self._errors.attempt(partial(at, x), partial(at, self._origin))
        self.notes.update(self._errors.notes)
        if value is not None and self._first_passed is None and x is not self._origin:
            self._first_passed = x
        return [self.parameters.zeros(*shape) + math.nan if value is None else value]
