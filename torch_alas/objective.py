"""A closure made into a repeatable function of a flat vector, averaged over ranks."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_alas import distributed
from torch_alas.closures import diagnostics
from torch_alas.closures.graph import Graph
from torch_alas.closures.kernels import plain_kernels
from torch_alas.closures.replay import Replay
from torch_alas.closures.runner import Closure, Runner
from torch_alas.options import is_number
from torch_alas.parameters import FlatParameters, narrow, widen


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
        ranks: distributed.Ranks,
        audited: bool,
    ) -> None:
        self.parameters, self.ranks, self.audited = parameters, ranks, audited
        self.closure_loss: Tensor | None = None
        self.notes: dict[str, str] = {}
        self._closures = closure, hessian_closure
        self._graphs: dict[Runner, Graph | None] = {}
        self._start = self._live = self._end = parameters.read()
        self._point: Point | None = None
        self._closure_gradient: Tensor | None = None
        self._keep_buffers = False

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Within this, the model may be at any trial point. Only what `commit` says outlasts it."""
        self._replay = Replay(self.parameters.device)
        with plain_kernels(self.parameters.device) as call:
            self._runners = [
                Runner(closure, self.parameters, self._replay, call)
                for closure in self._closures
                if closure is not None
            ]
            try:
                yield
                self._move_to(self._end)
                if self._closure_gradient is not None:  # As its backward() would have left it.
                    self.parameters.write_grad(self._closure_gradient)
            except BaseException:
                self._keep_buffers = False
                self.parameters.write(self._start)
                raise
            finally:
                self._graphs.clear()
                self._replay.finish(self._keep_buffers)

    def commit(self, x: Tensor | None) -> None:
        """Keep one call's buffer updates, and end at ``x`` if it is given."""
        self._keep_buffers = True
        if x is not None:
            self._end = self.ranks.agree(x)

    @property
    def calls(self) -> int:
        return sum(runner.calls for runner in self._runners)

    @property
    def is_subsampled(self) -> bool:
        """Whether curvature has a closure of its own."""
        return len(self._runners) > 1

    def expand(self, second_order: bool) -> Point:
        """Evaluate the start. If the closure gives no loss, `closure_loss` stays None."""
        x = self._start if self.audited else self.ranks.agree(self._start)
        self._origin, runner = x, self._runners[0]
        dtype = self.parameters.dtype

        def compute() -> Sequence[Tensor] | None:
            nonlocal dtype
            graph = None
            try:
                self._check_weight()
                self._move_to(x)
                graph = self._graphs[runner] = runner.graph(audit=not self.audited)
            finally:
                self._find_group(closure_ran=graph is not None)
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
            self._closure_gradient = mean[1]
        gradient = self._decayed(mean[1], x)
        scalars = torch.stack([self._penalised(mean[0], x), widen(gradient).norm()])
        loss, grad_norm = scalars.tolist()
        if self.ranks.group is not None:
            dtype = self.parameters.dtype  # A rank without a loss must decide as the others do.
        precision = max(torch.finfo(dtype).eps, torch.finfo(self.parameters.dtype).eps)
        self._point = Point(x, loss, gradient, grad_norm, precision)
        return self._point

    def graph(self, own: bool) -> Graph | None:
        """This rank's graph at the start: the batch's own, or else the curvature sample's."""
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
        if not self.audited:
            self._audit()
        mean = self.ranks.mean(lambda: self._local_loss(x), ())
        return math.nan if mean is None else self._penalised(mean[0], x).item()

    def gradient_at(self, x: Tensor) -> Tensor:
        def compute() -> Sequence[Tensor] | None:
            return [self._local_gradient(x)] if self.ranks.weight else None

        mean = self.ranks.mean(compute, (self.parameters.size,))
        return x * math.nan if mean is None else self._decayed(mean[0], x)

    def unrepeatable(self) -> str | None:
        """Call the closure at the start again; if it disagrees with itself, say so."""
        assert self._point is not None
        again = self.loss_at(self._origin)
        return diagnostics.unrepeatable(self._point.loss, again, self._point.precision)

    def _audit(self) -> None:
        self.audited = True
        complaint = self.unrepeatable()
        if complaint:
            raise RuntimeError(complaint)

        def check_custom_functions() -> None:
            fresh = self.graph(own=True) if self._runners[0].has_custom_functions else None
            complaint = fresh and diagnostics.wrong_curvature(
                fresh, self._origin, self._local_gradient
            )
            if complaint:
                self.notes["curvature"] = complaint

        self.ranks.mean(check_custom_functions)

    def _check_weight(self) -> None:
        weight: Any = self.ranks.weight
        if not (is_number(weight) and weight >= 0):
            raise ValueError(
                "weight must be a finite number, 0 or more, such as this rank's row count, but "
                f"is {weight!r}."
            )
        self.ranks.weight = float(weight)

    def _find_group(self, closure_ran: bool) -> None:
        if self.ranks.group is None:
            wrappers = list(self._replay.wrappers)
            if not wrappers and not closure_ran:
                wrappers = distributed.live_wrappers()
            self.ranks.group = distributed.group_of(wrappers, self.parameters)

    def _move_to(self, x: Tensor) -> None:
        if x is not self._live:
            self._graphs.clear()
            self.parameters.write(x)
            self._live = x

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

    def _local_gradient(self, x: Tensor) -> Tensor:
        self._move_to(x)
        graph = self._runners[0].graph()
        return x * math.nan if graph is None else graph.gradient(second_order=False)

    def _penalised(self, loss: Tensor, x: Tensor) -> Tensor:
        decay = self.parameters.decay
        if decay is None:
            return widen(loss)
        return widen(loss) + 0.5 * widen(decay).dot(widen(x).square())

    def _decayed(self, gradient: Tensor, x: Tensor) -> Tensor:
        decay = self.parameters.decay
        return gradient if decay is None else gradient.addcmul(decay, x)
